"""The parts of a page on the target: the fidelity with its verdict, the chip, the gates and the rotations."""

import math
from collections import Counter
from html import escape
from typing import TYPE_CHECKING

from torchqst.models.graphs import Edges
from torchqst.report import drawing, markup
from torchqst.report.markup import section, table, text
from torchqst.tomography import report_text
from torchqst.tomography.diagnosis import Diagnosis

if TYPE_CHECKING:
    from torchqst.tomography.report_text import Findings

_LISTED = 12  # The most rows of a table that are shown at once.
_NAMED = 6  # The most culprits that are named.


def render(diagnosis: Diagnosis, coupling: Edges) -> str:
    """The page of a diagnosis."""
    verdict = markup.verdict(diagnosis.verdict, f"Verdict: {diagnosis.verdict}", diagnosis.reasons)
    trusted = diagnosis.verdict == "trusted"
    details = table(report_text.diagnosis_rows(diagnosis)) + markup.bullets(diagnosis.notes)
    parts = [
        headline(diagnosis, "Not known", report_text.headline(diagnosis)),
        "" if trusted else verdict,
        section("Where is it bad?", where(diagnosis, coupling)),
        section("What kind of error is it?", kinds(diagnosis)),
        section("Is it entangled?", text(report_text.entanglement(diagnosis))),
        section("How sure is this?", verdict if trusted else "", details),
    ]
    return markup.document(report_text.headline(diagnosis) or diagnosis.verdict, parts)


def headline(report: "Findings", number: str, meaning: str | None) -> str:
    """The fidelity with the verdict beside it. Without one, a `number` and its `meaning` stand there."""
    if report.target:
        number, ends = report.target.squared()
        sentences = [
            f"This is the fidelity to the target, {report.target_name or 'as it was given'}.",
            f"It lies from {ends} with 90% confidence, and 1 is perfect.",
            report_text.average(report),
            report_text.assumption(report),
        ]
        meaning = " ".join(filter(None, sentences))
        if report.target.ranged:
            number = f"F² from {ends}"
    verdict = escape(report.target_verdict or report.verdict)
    heading = f"<h1>How good is your {'process' if report.process else 'state'}?</h1>"
    badge = f'<span class="badge {verdict}">{verdict}</span>'
    return (
        f'{heading}<p class="lead">{escape(number)} {badge}</p>{text(meaning)}{text(report.other_convention)}'
    )


def where(report: "Findings", coupling: Edges) -> str:
    if report.budget is None:
        return ""
    if not report_text.faults(report):
        return text("Nowhere that these shots can show: they do not tell the state from the target.")
    faults = report.budget.sites
    losses = [fault.loss for fault in faults]
    marks = [bool(fault.kind) or fault.shared for fault in faults]
    label = "F² lost on each site, with one standard error. Orange marks a loss beyond chance."
    columns = markup.columns(losses, [fault.error for fault in faults], marks, label)
    phrases = report_text.culprits(report)[:_NAMED] or [report_text.nothing_stands_out(report)]
    sentences = markup.bullets([f"{phrase[0].upper()}{phrase[1:]}." for phrase in phrases])
    if report.gate_errors:
        return sentences + _chip(report, (), losses, marks) + _gates(report) + (columns if any(marks) else "")
    return columns + (_chip(report, coupling, losses, marks) if coupling else "") + sentences


def kinds(report: "Findings") -> str:
    if report.budget is None or not report_text.faults(report):
        return ""
    losses = report.budget.kinds()
    if not report.gate_errors:
        del losses["random errors of gates"]
    rows = []
    for one in report.rotations[:_LISTED]:
        place = "At the end" if one.after is None else f"After gate {one.after}"
        rows.append([", ".join(map(str, one.qubits)), one.axis, markup.number(one.angle, one.error), place])
    advice = "To correct the pulses, turn back by each of these angles about its axis."
    return "".join(
        [
            text(f"The lost F² of {math.fsum(losses.values()):.3f} comes from:"),
            markup.bars(losses, max(losses.values())),
            text(advice if rows else ""),
            table(rows, ["Qubits", "Axis", "Turned too far by (rad)", "Where"]),
            text(
                "Dephasing blurs the phase about one axis, decay takes |1⟩ to |0⟩, and depolarising noise "
                "makes one qubit random. White noise makes the whole shot random. Errors that act alike on "
                "the target cannot be told apart, and share their loss.",
                small=True,
            ),
        ]
    )


def _chip(report: "Findings", coupling: Edges, losses: list[float], marks: list[bool]) -> str:
    qubits = report.qubits or range(report.sites)
    couplers: Counter[tuple[int, int]] = Counter(dict.fromkeys(coupling, 0))
    named = {qubit for qubit, marked in zip(qubits, marks, strict=True) if marked}
    named_couplers = set()
    for gate in report.gate_errors:
        pair = min(gate.qubits), max(gate.qubits)
        couplers.update({pair: gate.loss})
        if gate.stands_out:
            named_couplers.add(pair)
    what = "each qubit and coupler" if report.gate_errors else "each qubit"
    label = f"The F² lost on {what}. A dark outline marks one that stands out."
    return drawing.chip(dict(zip(qubits, losses, strict=True)), couplers, {*named, *named_couplers}, label)


def _gates(report: "Findings") -> str:
    rows = []
    for gate in report.gate_errors:
        alike = ", ".join(map(str, gate.alike[:_NAMED])) + (", …" if len(gate.alike) > _NAMED else "")
        loss = f"{gate.loss:.4f} ± {gate.error:.4f}"
        rows.append(
            [str(gate.index), gate.gate, ", ".join(map(str, gate.qubits)), loss, f"{gate.rate:.1%}", alike]
        )
    header = ["Gate", "Kind", "Qubits", "F² lost", "Shots spoilt", "Alike gates"]
    rest = table(rows[_LISTED:], header)
    more = (
        f"<details><summary>The other {len(rows) - _LISTED} gates</summary>{rest}</details>" if rest else ""
    )
    return section("The gates that cost most", table(rows[:_LISTED], header), more, level=3)
