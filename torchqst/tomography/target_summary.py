"""What the report of a fit says of the target. It is added last, so that nothing else can depend on it."""

from dataclasses import replace

from torchqst.figures.evidence import Evidence
from torchqst.figures.target import UNFIXED
from torchqst.models.base import along
from torchqst.models.process import state_of
from torchqst.tomography.by_chain import ChainProblem
from torchqst.tomography.by_model import with_model, with_remarks
from torchqst.tomography.comparison import Comparison
from torchqst.tomography.diagnosing import Diagnoser
from torchqst.tomography.preparation import Prepared
from torchqst.tomography.report import Report
from torchqst.verdict.causes import Fault, verdict_of
from torchqst.wording import findings, remarks
from torchqst.wording.subject import Subject


def with_target(
    report: Report, problem: Prepared, evidence: Evidence, diagnoser: Diagnoser | None, finished: bool = True
) -> Report:
    """The report with its fidelity to a target.

    Only a `finished` job also gets the faults, the threshold for entanglement, and any verdict that follows.
    """
    if diagnoser is None:
        return report
    target = diagnoser.target
    if target.state is None:
        return with_comparison(report, diagnoser, diagnoser.compared, finished, apart=True)
    task = ChainProblem(problem, along(state_of(target.state), problem.order), target.circuit)
    by_parities = diagnoser.by_parities if diagnoser.parities_first or problem.design.blind_pair else None
    if by_parities and _stands(by_parities, problem, evidence):
        return with_comparison(
            report, diagnoser, with_remarks(by_parities, task, evidence), finished, apart=True
        )

    explained = diagnoser.explained
    assert explained
    compared = with_model(explained, task, evidence)
    if compared.figure is None and (fallback := diagnoser.by_parities) and fallback.figure:
        return with_comparison(report, diagnoser, fallback, finished, apart=True)
    if by_parities and target.circuit and by_parities.blame:
        compared = compared._replace(blame=by_parities.blame)
    return with_comparison(report, diagnoser, compared, finished, apart=False)


def with_comparison(
    report: Report, diagnoser: Diagnoser, compared: Comparison, finished: bool, apart: bool
) -> Report:
    """A comparison that stands `apart` from the model has a verdict of its own."""
    figure = compared.figure
    if figure and figure.bounded and figure.low <= 0 < figure.high - UNFIXED and not diagnoser.target.circuit:
        # Such bounds say next to nothing. A circuit keeps them, since its gates go with them.
        compared = compared._replace(figure=None, model_free=None)
    values = diagnoser.reported(compared, finished)
    subject = Subject.of(report.process)
    said = set(report.causes)
    found = [finding for finding in compared.findings if finished and finding.cause not in said]
    own_reasons = [findings.reason(finding, subject) for finding in found]
    reasons = list(report.reasons)

    misfits = [finding.cause for finding in found if finding.cause.fault is not Fault.COVERAGE]
    verdict = report.verdict
    if misfits and verdict == "trusted":
        # The first reason of a trusted report says only that it is trusted.
        verdict = misfits[0].verdict
        reasons = [*own_reasons, *reasons[1:]]
    else:
        reasons += own_reasons
    if apart and compared.figure and not compared.findings and verdict != "trusted":
        reasons.append(remarks.TARGET_TRUSTED)

    values["reasons"] = (*reasons, *values["reasons"])
    values["checks"] = (*report.checks, *values["checks"])
    values["unavailable"] = report.unavailable | values["unavailable"]
    return replace(
        report,
        verdict=verdict,
        causes=(*report.causes, *(cause.value for cause in misfits)),
        target_verdict=verdict_of(compared.findings) if apart and compared.figure else None,
        other_convention=compared.other_convention,
        **values,
    )


def _stands(by_parities: Comparison, problem: Prepared, evidence: Evidence) -> bool:
    """Whether the parity checks have the last word. Where they only bound F², the model may do better."""
    figure = by_parities.figure
    if figure is None or not figure.bounded:
        return figure is not None
    if problem.design.blind_pair is None or evidence.tested.finding:
        return False
    # Settings that check no stabilizer of the target may still fix a pure state.
    return figure.value > 0 or bool(evidence.assessment.findings)
