"""`report.html`: the answers to an experimenter's questions, in the order in which they are asked."""

import itertools
import math
from html import escape

import numpy as np

from torchqst.models.graphs import Edges
from torchqst.models.observables import Observables
from torchqst.report import drawing, markup
from torchqst.report.markup import section, table, text
from torchqst.report.observed import observed_sections
from torchqst.tomography import report_text
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.report import Report
from torchqst.verdict.causes import Cause

_VERDICTS = {
    "trusted": "Trusted: the shots fix the {subject}",
    "undetermined": "Undetermined: the shots do not fix the {subject}",
    "misfit": "Misfit: the model does not explain the shots",
}
_DRAWN_LEVELS = 32  # The largest density matrix that is drawn.
_LISTED = 12  # The most rows of a list.
_FAINT = 30  # A part of a matrix that is so many times smaller than its largest entry is not drawn.
_NAMED = 6  # The most sites that are named.
_PLOTTED = 4  # From this many sites on, plots along the chain say more than the density matrix does.


def render(result: Result) -> str:
    """The page."""
    report = result.report
    title = report.headline() or report.verdict
    if Cause.NO_ORDER in report.causes:
        # The model is no likeness of the state, so nothing of it is shown.
        entangled = section("Is it entangled?", text(report.entanglement()))
        return markup.document(title, [_lead(report), entangled, _details(report)])
    coupling = _coupling(result)
    if report.process:
        stabilized = pairs = ""
        matrices = _transfer(result)
    else:
        stabilized, pairs = observed_sections(result, coupling)
        matrices = _matrices(result)
    parts = [
        _lead(report),
        section("Where is it bad?", _sites(report, coupling), stabilized),
        section("What kind of error is it?", *_kinds(report)),
        section("Is it entangled?", text(report.entanglement()), pairs),
        section("What does it look like?", matrices, _plots(result)),
        section("How good is this reconstruction?", *_reconstruction(report)),
        _details(report),
    ]
    return markup.document(title, parts)


def _coupling(result: Result) -> Edges:
    """The device's graph as the options give it, or else as the shots do."""
    if given := result._checkpoint.options.coupling:
        return given
    return result.shots.coupling if result.shots else ()


def _subject(report: Report) -> str:
    return "process" if report.process else "state"


def _lead(report: Report) -> str:
    if report.target:
        number, ends = report.target.squared()
        sentences = [
            f"This is the fidelity to the target, {report.target_name or 'as it was given'}.",
            f"It lies from {ends} with 90% confidence, and 1 is perfect.",
            report.average(),
            report.assumption(),
        ]
        meaning = " ".join(filter(None, sentences))
        if report.target.ranged:
            number = f"F² from {ends}"
    else:
        number = f"Purity {report.purity:.3f}" if report.model == "mixed" else "No noise was found"
        meaning = report.headline() or "Without noise, the purity is 1. Give --target to get a fidelity."
    warning = text(report.convention())
    if report.verdict != "trusted":
        warning += _verdict(report) + text("All that follows is of a model that is not trusted.")
        if not report.target:
            number = "Not known"
    heading = f"<h1>How good is your {_subject(report)}?</h1>"
    return f'{heading}<p class="lead">{escape(number)}</p>{text(meaning)}{warning}'


def _verdict(report: Report) -> str:
    title = _VERDICTS[report.verdict].format(subject=_subject(report))
    body = f"<b>{title}</b>{markup.bullets(report.reasons)}"
    return f'<div class="verdict {escape(report.verdict)}">{body}</div>'


def _sites(report: Report, coupling: Edges) -> str:
    if report.budget is None:
        return ""
    if not report.faults():
        return text("Nowhere that these shots can show: they do not tell the state from the target.")
    faults = report.budget.sites
    losses = [fault.loss for fault in faults]
    errors = [fault.error for fault in faults]
    marks = [bool(fault.kind) or fault.shared for fault in faults]
    label = "F² lost on each site, with one standard error. Orange marks a loss beyond chance."
    chart = markup.columns(losses, errors, marks, label)
    if coupling:
        label = "The same on the device's graph. The area of each disc is the F² lost there."
        chart += drawing.graph(coupling, losses, marks, label)
    culprits = report_text.culprits(report)[:_NAMED]
    sentences = [f"{phrase[0].upper()}{phrase[1:]}." for phrase in culprits]
    return chart + markup.bullets(sentences or ["No single site stands out."])


def _kinds(report: Report) -> list[str]:
    if report.budget is None or not report.faults():
        return []
    kinds = report.budget.kinds()
    rows: list[list[str]] = []
    for fault in sorted(report.budget.sites, key=lambda fault: -math.hypot(*fault.rotation)):
        angle = math.hypot(*fault.rotation)
        if fault.turned and len(rows) < _LISTED:
            # Adding 0 turns −0.00 into 0.00.
            axis = ", ".join(f"{round(part / angle, 2) + 0:.2f}" for part in fault.rotation)
            rows.append([f"Site {fault.site}", f"{angle:.3f} ± {fault.rotation_error:.3f}", f"({axis})"])
    advice = "To correct the pulses, turn each of these qubits back by its angle about its axis."
    return [
        text(f"The lost F² of {sum(kinds.values()):.3f} comes from:"),
        markup.bars(kinds, max(kinds.values())),
        text(advice if rows else ""),
        table(rows, ["", "Turned too far by (rad)", "About the axis (x, y, z)"]),
        text(
            "Dephasing blurs the phase about one axis, decay takes |1⟩ to |0⟩, and depolarising noise "
            "makes one qubit random. White noise makes the whole shot random. Errors that act alike on the "
            "target cannot be told apart, and share their loss.",
            small=True,
        ),
    ]


def _matrices(result: Result) -> str:
    model = result.model
    if model.dim ** min(model.sites, 64) > _DRAWN_LEVELS:
        return ""
    states = {"your state": model}
    if result.target:
        states["the target"] = result.target
    matrices = {name: Observables.of(state).reduced(range(model.sites)) for name, state in states.items()}
    most = max(np.abs(matrix).max() for matrix in matrices.values())
    labels = ["".join(map(str, index)) for index in np.ndindex(*[model.dim] * model.sites)]
    cities = []
    for word, part in (("Real", np.real), ("Imaginary", np.imag)):
        largest = max(np.abs(part(matrix)).max() for matrix in matrices.values())
        if largest > most / _FAINT:
            for name, matrix in matrices.items():
                cities.append(markup.city(part(matrix), most, labels, f"{word} part of {name}"))
    note = f"The density matrix, with site 0 first. Blue is positive, and the largest entry is {most:.2f}."
    if len(cities) == len(matrices):
        note += " Its imaginary part is too small to draw."
    return f'<div class="cities">{"".join(cities)}</div>{text(note, small=True)}'


def _transfer(result: Result) -> str:
    if result.report.dim != 2 or result.report.sites > 2:
        return ""
    labels = ["".join(word) for word in itertools.product("IXYZ", repeat=result.report.sites)]
    processes = {"Your process": result.model, "The target": result.target}
    parts = [drawing.squares(one.transfer_matrix(), labels, name) for name, one in processes.items() if one]
    note = (
        "The Pauli transfer matrix says how much of each Pauli operator that goes in (columns) comes out as "
        "each (rows), with site 0 first. Blue is positive and orange negative, and a full square is 1."
    )
    return f'<div class="cities">{"".join(parts)}</div>{text(note, small=True)}'


def _plots(result: Result) -> str:
    if result.report.sites < _PLOTTED and len(result.report.history) < 2:
        return ""
    from torchqst.report.plots import panels

    return markup.pictures(panels(result, telling=True))


def _reconstruction(report: Report) -> list[str]:
    if report.estimate is None:
        return [text("No figure can be given, since the model is not trusted.")]
    subject = _subject(report)
    # A lower bound is rounded down.
    least = math.floor(1e4 * report.estimate.low**2) / 1e4
    sentences = (
        f"This is not about the target. It says how near our model is to the {subject} that you really made. "
        f"With 95% confidence, the model has {report.estimate.symbol}² ≥ {least:g} to that {subject}."
    )
    return [text(sentences), _verdict(report)]


def _details(report: Report) -> str:
    figures = (("Model", report.estimate), ("Target", report.target), ("Paper", report.paper_estimate))
    methods = " ".join(f"{name}: {estimate.method}." for name, estimate in figures if estimate)
    checks = []
    for check in report.checks:
        label = f"Purity of the first {check.sites}" if check.quantity == "purity" else "F² to the target"
        finding = f"{check.value:.3f} ± {check.error:.3f} without a model, {check.model:.3f} in the model"
        if not check.agrees:
            finding += ": they disagree"
        checks.append((label, finding))
    convention = "Site 0 comes first. Outcome 0 is the highest spin projection, +1 for X, Y or Z."
    reading = section("How the data was read", markup.bullets([*report.notes, convention]))
    details = [
        table(report.rows()),
        text(f"F is the root fidelity |⟨a|b⟩|; most experiments quote F². {methods}", small=True),
        section("Checks that need no model", table(checks), level=3),
    ]
    return f"{reading}<details><summary>Details</summary>{''.join(details)}</details>"
