"""From a reconstruction to the report on it. No target is seen here."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchqst.figures.evidence import Evidence
from torchqst.figures.linear_step import LinearStep
from torchqst.figures.own_fidelity import own_fidelity
from torchqst.figures.purity import Purity, purity
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.process import Process
from torchqst.tomography.preparation import Prepared
from torchqst.tomography.reconstruction import Reconstruction
from torchqst.tomography.report import Report
from torchqst.training.capabilities import Feature, Obstacle
from torchqst.training.order_search import LEAST_SITES, missed_links
from torchqst.training.problem import Problem
from torchqst.training.schedule import FEW_SITES
from torchqst.training.tangent import TangentSpace
from torchqst.training.wide import fits_in_memory
from torchqst.verdict import decision
from torchqst.verdict.causes import Cause
from torchqst.verdict.shadow_checks import Check, disagreement, purity_checks
from torchqst.verdict.tests_of_fit import UNTESTED, Trial, examine
from torchqst.wording import findings, obstacles, remarks
from torchqst.wording.subject import Subject

_VERY_MIXED = 0.3  # Bits of entropy for each site. Depolarising noise of 13% gives as much.


def summarise(problem: Prepared, found: Reconstruction) -> tuple[Report, Evidence]:
    """The report, with the tests of fit and the checks that need no model. The caller sets `seconds`."""
    evidence, checks = _tested(problem, found)
    evidence = replace(_with_step(problem, found, evidence), off_the_chain=problem.leaves_the_chain())
    state_purity, purity_interval = purity(evidence)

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
        reasons=tuple(_reasons(problem, found, evidence, Purity(state_purity, purity_interval))),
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
        unavailable=obstacles.stored(_absent(problem, found)),
    )
    return report, evidence


def lacking(report: Report, absent: Mapping[Feature, Obstacle | None]) -> Report:
    """The report with the reasons why it lacks these features, for those that have one."""
    return replace(report, unavailable=report.unavailable | obstacles.stored(absent))


def _absent(problem: Prepared, found: Reconstruction) -> dict[Feature, Obstacle | None]:
    """The obstacles to those features that concern this job, whatever its target."""
    options = problem.options
    why_not = problem.capabilities.why_not
    absent = {feature: why_not(feature) for feature in (Feature.ADMIXTURES, Feature.CORRECTION)}
    if found.wide:
        absent[Feature.ADMIXTURES] = Obstacle.WIDE_MODEL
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


def _with_step(problem: Problem, found: Reconstruction, evidence: Evidence) -> Evidence:
    """The evidence with the linear step from the model, if it can have one."""
    centre = found.smoothest
    shots = problem.schedule.shots
    if problem.beyond or evidence.assessment.has(Cause.TOO_FEW_SHOTS):
        return evidence
    as_amplitudes = centre.pure and shots.sharp
    if not (problem.capabilities.has(Feature.CORRECTION) and (as_amplitudes or fits_in_memory(centre))):
        return evidence
    problem.schedule.progress("correcting for errors that the model lacks")
    step = LinearStep(centre, shots, problem.design, np.random.default_rng(0))
    assessment = evidence.assessment
    if centre.kraus == 1 and centre.channels:
        model = TangentSpace(evidence.model, shots, frozen=True).home
        found_clean = step.overlap(step.core)
        excess = found_clean.value - math.exp(model.log_product(step.core)[0])
        assessment = decision.with_clean_shots(assessment, excess, found_clean.error, problem.mixed)
    return replace(evidence, assessment=assessment, step=step)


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


def _reasons(problem: Problem, found: Reconstruction, evidence: Evidence, state_purity: Purity) -> list[str]:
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
    if pure and state_purity.interval:
        least_purity, _ = state_purity.interval
        reasons.append(remarks.unseen_noise(subject, 1 - math.sqrt(least_purity)))
    if evidence.calibration:
        reasons.append(remarks.calibration(evidence.calibration))
    if problem.process:
        reasons.append(remarks.INPUT_ERRORS)
    elif not pure:
        reasons.append(remarks.apparatus_counts(readout_given=not shots.apparatus.sharp))
        bits = -math.log2(state_purity.value + 1e-300)
        if shots.sites > FEW_SITES and bits > _VERY_MIXED * max(shots.sites, 10):
            reasons.append(remarks.VERY_MIXED)
    if evidence.tested.jitter:
        exact = min(1.0, state_purity.value * evidence.without_jitter(None))
        reasons.append(remarks.purity_without_jitter(exact, state_purity.value))
    return reasons
