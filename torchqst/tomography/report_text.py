"""A report as text, from its fields alone."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from torchqst.diagnosis.gate_errors import accused
from torchqst.figures.estimate import Estimate, GateEstimate
from torchqst.figures.figure import Assumption
from torchqst.wording import obstacles
from torchqst.wording.subject import Subject

if TYPE_CHECKING:
    from torchqst.tomography.diagnosis import Diagnosis
    from torchqst.tomography.report import Report

    Findings = Report | Diagnosis

Row = tuple[str, str]

_NAMED = 4  # Sites that the text names.
_VISIBLE = 5e-4  # A smaller number would print as 0.000.
_WIDTH = 100


def whole(report: "Findings", labelled: list[Row]) -> str:
    lines = [*lead(report), ""] if headline(report) else []
    lines.append(f"Verdict: {report.verdict}")
    lines += _bullets(reason for reason in report.reasons if reason != report.other_convention)
    lines.append("")
    label_width = len(f"Measured {_noun(report)} vs target  ")
    lines += [f"{label:<{label_width}}{text}" for label, text in labelled]
    if report.unavailable:
        lines += ["", "Left out", *_bullets(obstacles.sentences(report.unavailable))]
    return "\n".join(lines)


def lead(report: "Findings") -> list[str]:
    """The lines on the target."""
    verdict = f" [{report.target_verdict or report.verdict}]" if report.target else ""
    remarks = [
        report.other_convention,
        assumption(report),
        average(report),
        *faults(report),
        entanglement(report),
    ]
    return [f"Your {_noun(report)}: {headline(report)}{verdict}", *_bullets(remarks)]


def headline(report: "Findings") -> str | None:
    if report.target is None:
        return report.target_name and f"These shots give no fidelity to the target, {report.target_name}."
    name = report.target_name or "as it was given"
    value, ends = report.target.squared()
    if report.target.ranged:
        return f"F² lies from {ends} (90%) to the target, {name}"
    return f"{value} (90%: {ends}) to the target, {name}"


def assumption(report: "Findings") -> str | None:
    """What the headline takes for granted, and the figure that takes nothing for granted."""
    target, free = report.target, report.target_model_free
    if target is None or target.assumes is None:
        return None
    sentence = f"This assumes {target.assumes}."
    if free is None or target.assumes == Assumption.NOTHING:
        return sentence
    value, ends = free.squared()
    if free.ranged:
        return f"{sentence} Assuming nothing, F² lies from {ends} (90%)."
    return f"{sentence} Assuming nothing, {value} (90%: {ends})."


def average(report: "Findings") -> str | None:
    gate = report.target
    if not isinstance(gate, GateEstimate):
        return None
    return (
        f"That is the process fidelity. The average gate fidelity is {gate.average_gate_fidelity:.4f} "
        f"(90%: {gate.average_gate_low:.4f} to {gate.average_gate_high:.4f})."
    )


def culprits(report: "Findings") -> list[str]:
    if report.budget is None:
        return []
    # The budget itself has the rotations of single qubits at the end, for the sites that it names.
    named = {fault.site for fault in report.budget.sites if fault.kind and fault.turned}
    qubits = {(report.qubits[site] if report.qubits else site,) for site in named}
    further = [
        one for one in report.rotations if one.after is not None or one.alike or one.qubits not in qubits
    ]
    losses = sorted([*accused(report.gate_errors), *report.budget.named(report.order)], reverse=True)
    return [*(phrase for _, phrase in losses), *(f"there is {rotation}" for rotation in further)]


def faults(report: "Findings") -> list[str]:
    if report.budget is None:
        return []
    kinds = {name: loss for name, loss in report.budget.kinds().items() if loss >= _VISIBLE}
    if not kinds:
        return []
    named = culprits(report)
    if len(named) > _NAMED:
        named = [*named[:_NAMED], f"{len(named) - _NAMED} more cost less"]
    where = "; ".join(named) or nothing_stands_out(report)
    largest_first = sorted(kinds, key=lambda name: -kinds[name])
    shares = ", ".join(f"{name} {kinds[name]:.3f}" for name in largest_first)
    return [f"Where F² is lost: {where}.", f"What it is lost to: {shares}."]


def nothing_stands_out(report: "Findings") -> str:
    if not report.gate_errors:
        return "no single site stands out"
    worst = report.gate_errors[0]
    cost = f"{worst.loss:.3f} ± {worst.error:.3f}"
    return f"no gate or site clearly stands out; the costliest gate is {worst.name}, with {cost}"


def entanglement(report: "Findings") -> str | None:
    threshold = report.entanglement_threshold
    if report.target is None or threshold is None:
        return None
    if report.sites == 2:
        claim = "the two sites are entangled"
    else:
        claim = f"all {report.sites} sites are entangled together"
    limit = f"{threshold:.3g}, the most that a state with less entanglement can have"
    free = report.target_model_free
    if free and free.clearly_above(threshold):
        proof, condition = free, ""
    elif report.target.clearly_above(threshold):
        proof = report.target
        condition = f", assuming {proof.assumes or 'that the noise is of the kind that the model has'}"
    else:
        return f"This F² does not prove that {claim}. It would have to be clearly above {limit}."
    if (report.target_verdict or report.verdict) != "trusted" and proof.assumes != Assumption.NOTHING:
        condition += ", and that this fidelity holds in spite of the verdict"
    return f"{claim.capitalize()}{condition}: F² lies clearly above {limit}."


def rows(report: "Report") -> list[Row]:
    return [
        ("Data", f"{report.shots:,} shots of {report.sites} sites, local dimension {report.dim}"),
        *_model_rows(report),
        *_fidelity_rows(report),
        *_noise_rows(report),
        *_check_rows(report),
        *_simulation_rows(report),
        ("Time", f"{report.seconds:.1f} s"),
    ]


def diagnosis_rows(diagnosis: "Diagnosis") -> list[Row]:
    method = [("Method", diagnosis.target.method)] if diagnosis.target else []
    return [
        ("Data", f"{diagnosis.shots:,} shots of {diagnosis.sites} sites"),
        *method,
        *_check_rows(diagnosis),
        ("Time", f"{diagnosis.seconds:.1f} s"),
    ]


def _model_rows(report: "Report") -> Iterator[Row]:
    kind = f"mixed, {report.noise_model}" if report.noise_model else report.model
    bond = max(report.bond_dimensions, default=1)
    yield "Model", f"{kind}; largest bond {bond}, {report.parameters:,} parameters"
    if report.order and report.order != tuple(range(report.sites)):
        yield "Sites along the chain", ", ".join(map(str, report.order))


def _fidelity_rows(report: "Report") -> Iterator[Row]:
    yield f"Model vs measured {_noun(report)}", str(report.estimate or "no figure: the model is not trusted")
    if report.estimate and report.model == "mixed":
        yield "", _uhlmann_bound(report, report.estimate)
    if report.paper_estimate:
        yield "The paper's estimate", str(report.paper_estimate)
    if report.target:
        text = str(report.target)
        if report.verdict != "trusted" or report.target.bounded:
            text += f" ({report.target.method})"
        yield f"Measured {_noun(report)} vs target", text


def _noise_rows(report: "Report") -> Iterator[Row]:
    caveat = "" if report.verdict == "trusted" else f" (of a model that is not trusted: {report.verdict})"
    if report.purity_interval:
        low, high = report.purity_interval
        yield "Purity", f"{report.purity:.3f} (90%: {low:.3f} to {high:.3f})"
    elif report.model == "mixed":
        yield "Purity", f"{report.purity:.3f}{caveat}"
    if report.white_noise >= _VISIBLE:
        yield "White noise", f"ε = {report.white_noise:.3f}{caveat}"
    if report.process:
        yield "Trace", f"the model preserves it to within {report.trace_error:.2g} (root mean square)"


def _check_rows(report: "Findings") -> Iterator[Row]:
    purities = [check for check in report.checks if check.quantity == "purity"]
    for check in report.checks:
        # Of the purities that agree, the largest block's stands for all.
        if check in purities[:-1] and check.agrees:
            continue
        name = f"purity of the first {check.sites} sites" if check in purities else "F² to the target"
        text = f"{name} {check.value:.3f} ± {check.error:.3f}; the model has {check.model:.3f}"
        yield "Without a model", text if check.agrees else f"{text}, which DISAGREES"
    if report.goodness_of_fit and report.goodness_of_fit.expected:
        yield "Test of fit", f"χ² = {report.goodness_of_fit}"


def _simulation_rows(report: "Report") -> Iterator[Row]:
    real = report.real_fidelity
    if real is None:
        return
    # Against a pure state the model's measure is Uhlmann's own.
    uhlmann = report.real_uhlmann_fidelity
    symbol = "Hilbert–Schmidt F" if report.model == "mixed" and uhlmann != real else "F"
    text = f"{symbol} = {real:.5f}, F² = {real**2:.5f}"
    if uhlmann and uhlmann != real:
        text += f"; Uhlmann's F = {uhlmann:.5f}"
    yield f"Model vs simulated {_noun(report)}", text


def _uhlmann_bound(report: "Report", estimate: Estimate) -> str:
    """What the interval implies for Uhlmann's F ≥ 1 − ‖ρ − σ‖₁/2, with ‖·‖₁ ≤ √levels·‖·‖₂."""
    sites = 2 * report.sites if report.process else report.sites
    distance = math.sqrt(2 * report.purity * (1 - estimate.low_squared))
    least = 1 - distance * report.dim ** (min(sites, 64) / 2) / 2
    known = f"it is at least {least:.3f}" if least > 0.5 else "these shots give no useful bound on it"
    return f"Uhlmann's F can be much lower; {known}"


def _noun(report: "Findings") -> str:
    return Subject.of(report.process).noun


def _bullets(sentences: Iterable[str | None]) -> list[str]:
    return [
        textwrap.fill(one, _WIDTH, initial_indent="  - ", subsequent_indent="    ")
        for one in sentences
        if one
    ]
