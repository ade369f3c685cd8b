"""What a report says of the target. It is added last, so that nothing else can depend on it."""

from dataclasses import replace

import numpy as np

from torchqst.diagnosis.blame import find_budget
from torchqst.diagnosis.budget import Budget, nothing_lost
from torchqst.diagnosis.faulty_target import with_errors
from torchqst.diagnosis.rotations import Rotation, distance_beyond_site_rotations, pair_rotations
from torchqst.figures.entanglement import entanglement_threshold
from torchqst.figures.estimate import Estimate, GateEstimate
from torchqst.figures.evidence import Evidence
from torchqst.figures.figure import Figure
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography import comparison
from torchqst.tomography.comparison import Comparison
from torchqst.tomography.preparation import Prepared
from torchqst.tomography.report import Report
from torchqst.tomography.summary import lacking
from torchqst.training import wide
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Feature, Obstacle
from torchqst.training.problem import Problem
from torchqst.verdict.causes import Finding
from torchqst.wording import findings, remarks
from torchqst.wording.subject import Subject

_SIGNIFICANT = 0.25  # A loss counts if the interval leaves at least this share of it.
_UNRELATED = 1e-3  # Below this F², the state is no faulty copy of the target.


def with_target(
    report: Report, problem: Prepared, evidence: Evidence, target: BornMachine | None, finished: bool = True
) -> Report:
    """The report with its fidelity to a target, whose sites are numbered along the problem's chain.

    Only a `finished` job also gets the faults, the threshold for entanglement, and any verdict that follows.
    """
    if target is None:
        return report
    compared = comparison.compare(target, problem, evidence)
    report = _with_fidelities(report, problem, target, compared)
    if not finished:
        return report
    if compared.disagreement:
        report = _with_finding(report, compared.disagreement)
    report = _with_faults(report, problem, evidence, target, compared)
    obstacle = comparison.with_target(problem, target).why_not(Feature.ENTANGLEMENT_THRESHOLD)
    threshold = None if obstacle else entanglement_threshold(target.arrays())
    if threshold is None:
        return lacking(report, {Feature.ENTANGLEMENT_THRESHOLD: obstacle or Obstacle.UNKNOWN_THRESHOLD})
    return replace(report, entanglement_threshold=threshold)


def _with_fidelities(report: Report, problem: Problem, target: BornMachine, compared: Comparison) -> Report:
    def stored(figure: Figure | None) -> Estimate | None:
        estimate = Estimate.of_square(figure) if figure else None
        if estimate and problem.process and isinstance(target, MPSBornMachine):
            return GateEstimate.of(estimate, report.sites, report.dim)
        return estimate

    report = replace(
        report,
        target=stored(compared.figure),
        target_model_free=stored(compared.model_free),
        checks=(*report.checks, compared.check) if compared.check else report.checks,
        reasons=(*report.reasons, *compared.sentences),
        other_convention=compared.other_convention,
    )
    if compared.model_free:
        return report
    obstacle = comparison.with_target(problem, target).why_not(Feature.TARGET_MODEL_FREE)
    return lacking(report, {Feature.TARGET_MODEL_FREE: obstacle or Obstacle.LARGE_ERROR})


def _with_finding(report: Report, finding: Finding) -> Report:
    subject = Subject.of(report.process)
    reason = findings.reason(finding, subject)
    causes = (*report.causes, finding.cause.value)
    if report.verdict != "trusted":
        return replace(report, causes=causes, reasons=(*report.reasons, reason))
    # The first reason of a trusted report says only that it is trusted.
    return replace(
        report, verdict=finding.cause.verdict, causes=causes, reasons=(reason, *report.reasons[1:])
    )


def _with_faults(
    report: Report, problem: Problem, evidence: Evidence, target: BornMachine, compared: Comparison
) -> Report:
    """The report with the budget of errors and the rotations, or with the reason why it has none."""
    estimate = report.target
    if obstacle := comparison.with_target(problem, target).why_not(Feature.BUDGET):
        return lacking(report, {Feature.BUDGET: obstacle})
    if estimate is None or estimate.bounded or estimate.fidelity_squared < _UNRELATED:
        return lacking(report, {Feature.BUDGET: Obstacle.NO_FIDELITY})
    loss = 1 - estimate.fidelity_squared
    if 1 - estimate.high_squared <= _SIGNIFICANT * loss + 1e-9:
        return _with_budget(report, nothing_lost(len(problem.sites), 1 - estimate.low_squared), [])

    problem.schedule.progress("looking for the faults")
    ideal = comparison.narrowed(target.arrays(), problem.schedule.shots)
    if ideal is None or not wide.fits_in_memory(Ansatz(ideal)):
        return lacking(report, {Feature.BUDGET: Obstacle.WIDE_TARGET})
    faulty = compared.faulty
    rotations: list[Rotation] = []
    core = None
    if (compared.outdone or faulty is None) and _coherently_changed(problem, evidence, ideal):
        rotations, core = _rotations(evidence, ideal)
    unexplained = compared.outdone
    if core or faulty is None or not faulty.ansatz.channels:
        faulty = with_errors(problem, core or ideal, loss, comparison.may_be_admixed(evidence))
        unexplained = comparison.outdone(faulty, core or target.arrays(), evidence)
    own_error = evidence.assessment.variance
    budget = find_budget(faulty, ideal, estimate.fidelity_squared, own_error, np.random.default_rng(0))
    if unexplained:
        report = replace(report, reasons=(*report.reasons, remarks.FAULTS_UNEXPLAINED))
        budget = budget.without_rotations()
    if unexplained or budget.even:
        budget = budget.without_blame()
    return _with_budget(
        report, budget.on_sites(problem.sites), [one.on_sites(problem.sites) for one in rotations]
    )


def _with_budget(report: Report, budget: Budget, of_pairs: list[Rotation]) -> Report:
    rotations = sorted([*of_pairs, *budget.site_rotations()], key=lambda rotation: -abs(rotation.angle))
    site_errors = tuple(fault.loss for fault in budget.sites)
    return replace(report, budget=budget, site_errors=site_errors, rotations=tuple(rotations))


def _coherently_changed(problem: Problem, evidence: Evidence, target: chain.Chain) -> bool:
    """Whether the model's core differs from the target by more than chance and rotations of single sites."""
    assessment = evidence.assessment
    model = assessment.space.origin
    if problem.process or model.kraus > 1 or not assessment.explains or not wide.fits_in_memory(model):
        return False
    return distance_beyond_site_rotations(model.core, target) > assessment.quantiles.high


def _rotations(evidence: Evidence, target: chain.Chain) -> tuple[list[Rotation], chain.Chain]:
    assessment = evidence.assessment
    space = assessment.space
    refits = [space.ansatz(x).core for x in assessment.refits]
    in_one_direction = assessment.variance / (2 * space.origin.parameters)
    return pair_rotations(space.origin.core, refits, target, in_one_direction)
