"""From a reconstruction to the report on it."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchqst.figures.correction import Corrected, correct
from torchqst.figures.entanglement import entanglement_threshold
from torchqst.figures.estimate import Estimate, GateEstimate
from torchqst.figures.own_fidelity import own_fidelity, unseen_noise
from torchqst.figures.target import Evidence, purity
from torchqst.models.base import BornMachine
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.process import Process
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography import comparison
from torchqst.tomography.preparation import Prepared
from torchqst.tomography.reconstruction import Reconstruction
from torchqst.tomography.report import Report
from torchqst.training.capabilities import Feature, Obstacle
from torchqst.training.links import strong
from torchqst.training.order_search import LEAST_SITES, missed_links
from torchqst.training.problem import Problem
from torchqst.training.schedule import FEW_SITES
from torchqst.training.wide import affordable, fits_in_memory
from torchqst.verdict import decision
from torchqst.verdict.causes import Cause
from torchqst.verdict.shadow_checks import Check, disagreement, purity_checks
from torchqst.verdict.tests_of_fit import UNTESTED, Trial, examine
from torchqst.wording import findings, obstacles, remarks
from torchqst.wording.subject import Subject

_VERY_MIXED = 0.3  # Bits of entropy for each site. Depolarising noise of 13% gives as much.
_CORRECTING = 5  # The correction of a wide state takes this many times the records that its noise did.


def summarise(problem: Prepared, found: Reconstruction, target: BornMachine | None = None) -> Report:
    """The report, with the tests of fit and the checks that need no model. The caller sets `seconds`.

    The target has its sites numbered along the problem's chain.
    """
    # A generator of its own, so that a target cannot change what is measured next.
    rng = np.random.default_rng(0)
    evidence, checks = _tested(problem, found)
    corrected_purity, corrected_square = _corrected(problem, found, evidence, target, rng)
    state_purity, purity_interval = purity(evidence, corrected_purity)

    shots = problem.schedule.shots
    ansatz = found.fit.ansatz
    model = ansatz.model()
    # A Choi state's probabilities include those of the inputs, which are given.
    input_nats = len(problem.sites) * math.log(shots.dim) if problem.process else 0.0
    report = Report(
        sites=len(problem.sites),
        dim=shots.dim,
        shots=round(shots.total),
        seconds=0.0,
        model="pure" if ansatz.pure else "mixed",
        bond_dimensions=tuple(model.bond_dimensions),
        parameters=math.ceil(ansatz.parameters),
        nll=found.fit.nll - input_nats,
        purity=state_purity,
        verdict=evidence.assessment.verdict,
        reasons=tuple(_reasons(problem, found, evidence, state_purity)),
        causes=tuple(finding.cause.value for finding in evidence.assessment.findings),
        estimate=own_fidelity(evidence.assessment),
        purity_interval=purity_interval,
        noise_model=ansatz.noise_model,
        white_noise=ansatz.white_noise,
        kraus_dimensions=tuple(model.kraus_dimensions) if isinstance(model, MixedBornMachine) else None,
        checks=tuple(checks),
        goodness_of_fit=evidence.tested.test,
        order=problem.sites,
        trace_error=Process(model).trace_error() if problem.process else None,
        unavailable=obstacles.stored(_absent(problem)),
    )
    if target is None:
        return report
    compared = comparison.compare(target, problem, evidence, corrected_square, rng)
    return _with_comparison(report, problem, target, compared)


def with_faults(report: Report, problem: Problem, target: BornMachine | None) -> Report:
    """The report with what a finished job says of the target beyond its fidelity."""
    if target is None:
        return report
    budget = comparison.find_faults(problem, target, report.target)
    if isinstance(budget, Obstacle):
        report = lacking(report, {Feature.BUDGET: budget})
    else:
        report = replace(report, budget=budget, site_errors=tuple(fault.loss for fault in budget.sites))
    obstacle = comparison.with_target(problem, target).why_not(Feature.ENTANGLEMENT_THRESHOLD)
    threshold = None if obstacle else entanglement_threshold(target.arrays())
    if threshold is None:
        return lacking(report, {Feature.ENTANGLEMENT_THRESHOLD: obstacle or Obstacle.UNKNOWN_THRESHOLD})
    return replace(report, entanglement_threshold=threshold)


def lacking(report: Report, absent: Mapping[Feature, Obstacle | None]) -> Report:
    """The report with the reasons why it lacks these features, for those that have one."""
    return replace(report, unavailable=report.unavailable | obstacles.stored(absent))


def _absent(problem: Prepared) -> dict[Feature, Obstacle | None]:
    """The obstacles to those features that concern this job, whatever its target."""
    options = problem.options
    why_not = problem.capabilities.why_not
    absent = {Feature.CORRECTION: why_not(Feature.CORRECTION)}
    if options.order == "auto" and len(problem.sites) >= LEAST_SITES:
        absent[Feature.ORDER_SEARCH] = why_not(Feature.ORDER_SEARCH)
    if options.compute.ranks.size > 1:
        absent[Feature.SHARED_WORK] = why_not(Feature.SHARED_WORK)
    if not problem.purities:
        absent[Feature.PURITY_CHECKS] = why_not(Feature.PURITY_CHECKS) or Obstacle.LARGE_ERROR
    if not problem.agreement:
        absent[Feature.SETTINGS_AGREEMENT] = (
            why_not(Feature.SETTINGS_AGREEMENT) or Obstacle.UNREPEATED_SETTINGS
        )
    return absent


def _with_comparison(
    report: Report, problem: Problem, target: BornMachine, compared: comparison.Comparison
) -> Report:
    estimate = Estimate.of_square(compared.figure) if compared.figure else None
    if estimate and problem.process and isinstance(target, MPSBornMachine):
        estimate = GateEstimate.of(estimate, report.sites, report.dim)
    report = replace(
        report,
        target=estimate,
        reasons=(*report.reasons, *compared.sentences),
        other_convention=compared.other_convention,
    )
    if compared.shadow:
        return replace(report, checks=(*report.checks, compared.shadow))
    obstacle = comparison.with_target(problem, target).why_not(Feature.TARGET_MODEL_FREE)
    return lacking(report, {Feature.TARGET_MODEL_FREE: obstacle or Obstacle.LARGE_ERROR})


def _corrected(
    problem: Problem,
    found: Reconstruction,
    evidence: Evidence,
    target: BornMachine | None,
    rng: np.random.Generator,
) -> tuple[Corrected | None, Corrected | None]:
    """The purity and the target's F² after the linear step, for a model that needs it and can have it."""
    ansatz = found.fit.ansatz
    if ansatz.pure or ansatz.dense or evidence.assessment.has(Cause.TOO_FEW_SHOTS):
        return None, None
    if not (problem.capabilities.has(Feature.CORRECTION) and fits_in_memory(found.smoothest)):
        return None, None
    problem.schedule.progress("correcting for errors that the model lacks")
    shots = problem.schedule.shots
    design = problem.design
    if found.wide:
        shots = affordable(shots, ansatz, rng, _CORRECTING)
        design = replace(design, groups=None)
    targets = [target] if isinstance(target, MPSBornMachine) and not target.order else []
    steps = correct(found.smoothest, shots, design, targets, rng)
    if _leaves_the_chain(problem):
        steps = [step.off_the_chain() for step in steps]
    return steps[0], steps[1] if targets else None


def _leaves_the_chain(problem: Problem) -> bool:
    """Whether gates join sites that lie apart along the chain. Without a coupling, the links tell."""
    linked = [link.sites for link in strong(problem.links or ()) if problem.order]
    place = np.argsort(problem.sites)
    return any(np.ptp(place[list(group)]) >= len(group) for group in problem.coupling or linked)


def _tested(problem: Prepared, found: Reconstruction) -> tuple[Evidence, list[Check]]:
    """The evidence after the tests of fit, and the checks of the purities."""
    problem.schedule.progress("testing the fit")
    ansatz = found.fit.ansatz
    if problem.beyond:
        return Evidence(found.assessment, ansatz, (), problem.agreement or UNTESTED), []
    assessment = decision.with_missed_links(found.assessment, missed_links(problem, ansatz))
    counts = problem.shots if problem.capabilities.has(Feature.DEVIANCE) else None
    tested = examine(Trial(assessment, problem.agreement, counts, found.likeliest))
    checks = purity_checks(assessment.space, ansatz, problem.purities, tested.jitter, problem.order)
    assessment = decision.after_tests(assessment, tested.finding, disagreement(checks))
    calibration = problem.schedule.shots.apparatus.scatter
    if calibration:
        assessment = assessment.widened("readout calibration", calibration**2, calibration**2)
    return Evidence(assessment, ansatz, found.alternatives, tested, calibration), checks


def _reasons(problem: Problem, found: Reconstruction, evidence: Evidence, state_purity: float) -> list[str]:
    """The sentences on the verdict and on the model."""
    assessment = evidence.assessment
    shots = problem.schedule.shots
    subject = Subject.of(problem.process)
    trusted = not assessment.findings
    pure = evidence.model.pure

    reasons = [findings.reason(finding, subject) for finding in assessment.findings]
    if trusted:
        reasons.append(remarks.trusted(subject))
    if found.choice and (trusted or not pure):
        reasons.append(found.choice.value)
    if trusted and pure:
        reasons.append(remarks.unseen_noise(subject, unseen_noise(assessment)))
    if evidence.calibration:
        reasons.append(remarks.calibration(evidence.calibration))
    if problem.process:
        reasons.append(remarks.INPUT_ERRORS)
    elif not pure:
        reasons.append(remarks.apparatus_counts(readout_given=not shots.apparatus.sharp))
        bits = -math.log2(state_purity + 1e-300)
        if shots.sites > FEW_SITES and bits > _VERY_MIXED * max(shots.sites, 10):
            reasons.append(remarks.VERY_MIXED)
    if evidence.tested.jitter:
        exact = min(1.0, state_purity * evidence.without_jitter(None))
        reasons.append(remarks.purity_without_jitter(exact, state_purity))
    return reasons
