"""From a reconstruction to the report on it."""

import math
from dataclasses import replace

import numpy as np

from torchqst.estimation import goodness
from torchqst.estimation.checks import disagreement, purity_checks
from torchqst.estimation.correction import Corrected, correct
from torchqst.estimation.intervals import GateEstimate
from torchqst.estimation.links import strong
from torchqst.estimation.shadows import Check
from torchqst.estimation.target import Evidence, purity
from torchqst.models.base import BornMachine
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.process import Process
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography import comparison
from torchqst.tomography.findings import Report
from torchqst.tomography.ordering import missed_links
from torchqst.tomography.problem import Problem
from torchqst.tomography.reconstruct import Reconstruction
from torchqst.training.schedule import FEW_SITES
from torchqst.training.wide import affordable, fits_in_memory

_VERY_MIXED = 0.3  # Bits of entropy for each site. Depolarising noise of 13% gives as much.
_INPUT_ERRORS = (
    "Errors in the preparation of the inputs count as the process's, and so does readout error that is "
    "not given."
)
_CORRECTING = 5  # The correction of a wide state takes this many times the records that its noise did.


def summarise(problem: Problem, found: Reconstruction, target: BornMachine | None = None) -> Report:
    """The report, with the tests of fit and the checks that need no model. The caller sets `seconds`.

    The target has its sites numbered along the problem's chain.
    """
    # A generator of its own, so that a target cannot change what is measured next.
    shots, rng, ansatz = problem.schedule.shots, np.random.default_rng(0), found.fit.ansatz
    evidence, checks = _tested(problem, found)
    assessment, model = evidence.assessment, ansatz.model()
    corrected: list[Corrected | None] = [None, None]
    causes = tuple(finding.cause for finding in assessment.findings)
    qubits = shots.dim == 2 and shots.sites > 1 and not shots.listed and not ansatz.dense
    if qubits and not ansatz.pure and problem.design.blind_pair is None and "too_few_shots" not in causes:
        problem.schedule.progress("correcting for errors that the model lacks")
        targets = [target] if isinstance(target, MPSBornMachine) and not target.order else []
        some, design = shots, problem.design
        if found.wide:
            some, design = affordable(shots, ansatz, rng, _CORRECTING), replace(design, groups=None)
        if fits_in_memory(found.smoothest):
            steps = correct(found.smoothest, some, design, targets, rng)
            corrected[: len(steps)] = (
                [step.off_the_chain() for step in steps] if _leaves_the_chain(problem) else steps
            )
    state_purity, purity_interval = purity(evidence, corrected[0])
    reasons, on_target = _reasons(evidence, found.why, shots.apparatus.sharp), None
    if (
        shots.sites > FEW_SITES
        and not problem.process
        and -math.log2(state_purity + 1e-300) > _VERY_MIXED * max(shots.sites, 10)
    ):
        reasons.append(
            "The model is very mixed. A pure state looks the same if its correlations each span four sites "
            "or more that are far apart along the chain. If the sites do not form a chain, give --coupling."
        )
    if evidence.scatter:
        exact = min(1.0, state_purity * evidence.without_scatter(None))
        reasons.append(
            f"With exact rotations the purity would be about {exact:.3f} in place of {state_purity:.3f}."
        )
    if target is not None:
        on_target, shadow, sentences = comparison.compare(target, problem, evidence, corrected[1], rng)
        checks, reasons = [*checks, shadow] if shadow else checks, reasons + sentences
    if problem.process:
        reasons = [
            reason.replace("the state", "the process").replace("pure state", "unitary process")
            for reason in reasons
        ]
        reasons.append(_INPUT_ERRORS)
        if on_target and isinstance(target, MPSBornMachine):
            on_target = GateEstimate.of(on_target, len(problem.sites), shots.dim)
    return Report(
        sites=len(problem.sites),
        dim=shots.dim,
        shots=round(shots.total),
        seconds=0.0,
        model="pure" if ansatz.pure else "mixed",
        bond_dimensions=tuple(model.bond_dimensions),
        parameters=math.ceil(ansatz.parameters),
        nll=found.fit.nll - problem.process * len(problem.sites) * math.log(shots.dim),
        purity=state_purity,
        verdict=assessment.verdict,
        reasons=tuple(reasons),
        causes=causes,
        estimate=assessment.estimate,
        target=on_target,
        purity_interval=purity_interval,
        noise_model=ansatz.noise_model,
        white_noise=ansatz.white_noise,
        kraus_dimensions=tuple(model.kraus_dimensions) if isinstance(model, MixedBornMachine) else None,
        checks=tuple(checks),
        goodness_of_fit=evidence.inconsistency.test,
        order=problem.sites,
        trace_error=Process(model).trace_error() if problem.process else None,
    )


def with_faults(report: Report, problem: Problem, target: BornMachine | None) -> Report:
    """The report with what a finished job says of the target beyond its fidelity."""
    if target is None:
        return report
    budget = comparison.find_faults(problem, target, report.target)
    losses = tuple(fault.loss for fault in budget.sites) if budget else None
    return replace(
        report,
        site_errors=losses,
        budget=budget,
        entanglement_threshold=None if problem.process else comparison.threshold(target),
    )


def _leaves_the_chain(problem: Problem) -> bool:
    """Whether gates join sites that lie apart along the chain. Without a coupling, the links tell."""
    linked = [link.sites for link in strong(problem.links or ()) if problem.order]
    place = np.argsort(problem.sites)
    return any(np.ptp(place[list(group)]) >= len(group) for group in problem.coupling or linked)


def _tested(problem: Problem, found: Reconstruction) -> tuple[Evidence, list[Check]]:
    """The evidence after the tests of fit, and the checks of the purities."""
    problem.schedule.progress("testing the fit")
    assessment, findings = found.assessment, found.assessment.findings
    if problem.beyond:
        return Evidence(assessment, found.fit.ansatz, (), problem.compared or goodness.UNTESTED, 0.0), []
    if lacking := missed_links(problem, found.fit.ansatz):
        findings = (lacking, *findings) if all(one.cause != "entanglement" for one in findings) else findings
    tested, scatter = goodness.examine(
        assessment.space, problem.design, problem.compared, problem.shots, found.likeliest
    )
    checks = purity_checks(assessment.space, found.fit.ansatz, problem.purities, scatter, problem.order)
    known = (
        lacking or not assessment.explains or any(finding.cause == "too_few_shots" for finding in findings)
    )
    if known and tested.finding and tested.finding.cause == "unexplained":
        # The model's own fault is known already, and is the likelier cause.
        tested = tested._replace(finding=None)
    if tested.finding:
        # Counts that disagree make any model look noisy or entangled, so their cause comes first.
        findings = (tested.finding, *findings)
    elif not findings and (finding := disagreement(checks)):
        findings = (finding,)
    assessment = replace(assessment, findings=findings)
    if calibration := problem.schedule.shots.apparatus.scatter:
        assessment = assessment.widened(calibration**2, calibration**2)
    return Evidence(assessment, found.fit.ansatz, found.alternatives, tested, scatter, calibration), checks


def _reasons(evidence: Evidence, why: str, sharp: bool) -> list[str]:
    assessment, pure = evidence.assessment, evidence.model.pure
    reasons = [finding.reason for finding in assessment.findings]
    if trusted := not reasons:
        reasons = [
            "The shots fix the state, and the model also predicts shots that were left out of its fit."
        ]
    if why and (trusted or not pure):
        reasons.append(why)
    if trusted and pure:
        reasons.append(
            f"The estimate assumes a pure state. Noise that lowers F² by up to {assessment.unseen_noise:.2g} "
            "would not show in these shots."
        )
    if evidence.calibration:
        reasons.append(
            "The readout is corrected by the calibration among the shots. Its own shot noise is "
            f"{evidence.calibration:.2%} of a fidelity F², and is included in the intervals."
        )
    if not pure and not assessment.space.shots.apparatus.process:
        given = "" if sharp else ", beyond the readout error that was given,"
        reasons.append(f"Errors in the measurement's bases or readout{given} count as noise of the state.")
    return reasons
