"""`report.html`: the answers to an experimenter's questions, in the order in which they are asked."""

import itertools
import math
from html import escape

import numpy as np

from torchqst.models.base import along
from torchqst.models.graphs import Edges
from torchqst.models.observables import PAULI, Observables
from torchqst.models.pure import MPSBornMachine
from torchqst.models.stabilizers import stabilizers
from torchqst.report import drawing, markup
from torchqst.report.markup import section, table, text
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.report import Report

_VERDICTS = {
    "trusted": "Trusted: the shots fix the state",
    "undetermined": "Undetermined: the shots do not fix the state",
    "misfit": "Misfit: the model does not explain the shots",
}
_DRAWN_LEVELS = 32  # The largest density matrix that is drawn.
_ALL_PAIRS, _LISTED = 8, 12  # Up to so many sites every pair is looked at; and the most rows of a list.
_ENTANGLED = 0.01  # A smaller negativity is not shown, since shot noise gives as much.
_NAMED = 6  # The most sites that are named.
_PLOTTED = 4  # From this many sites on, plots along the chain say more than the density matrix does.


def render(result: Result) -> str:
    """The page."""
    report, model = result.report, result._checkpoint.model()
    state = Observables.of(model)
    coupling = result._checkpoint.options.coupling or (result.shots.coupling if result.shots else ())
    if "no_order" in report.causes:
        # The model is no likeness of the state, so nothing of it is shown.
        entangled = section("Is it entangled?", text(report.entanglement()))
        return markup.document(
            report.headline() or report.verdict, [_lead(report), entangled, _details(report)]
        )
    stabilized, pairs = ("", "") if report.process else (_stabilizers(result, state), _pairs(state, coupling))
    return markup.document(
        report.headline() or report.verdict,
        [
            _lead(report),
            section("Where is it bad?", _sites(report, coupling), stabilized),
            section("What kind of error is it?", *_kinds(report)),
            section("Is it entangled?", text(report.entanglement()), pairs),
            section(
                "What does it look like?",
                (_transfer if report.process else _matrices)(result),
                _plots(result),
            ),
            section("How good is this reconstruction?", *_reconstruction(report)),
            _details(report),
        ],
    )


def _lead(report: Report) -> str:
    if report.target:
        number, ends = report.target.squared()
        meaning = (
            f"This is the fidelity to the target, {report.target_name or 'as it was given'}. It lies from "
            f"{ends} with 90% confidence, and 1 is perfect. {report.average() or ''}"
        )
    else:
        number = f"Purity {report.purity:.3f}" if report.model == "mixed" else "No noise was found"
        meaning = report.headline() or "Without noise, the purity is 1. Give --target to get a fidelity."
    warning, subject = text(report.convention()), "process" if report.process else "state"
    if report.verdict != "trusted":
        number = number if report.target else "Not known"
        warning += f"{_verdict(report)}{text('All that follows is of a model that is not trusted.')}"
    return f'<h1>How good is your {subject}?</h1><p class="lead">{escape(number)}</p>{text(meaning)}{warning}'


def _verdict(report: Report) -> str:
    title = _VERDICTS[report.verdict].replace("state", "process" if report.process else "state")
    body = f"<b>{title}</b>{markup.bullets(report.reasons)}"
    return f'<div class="verdict {escape(report.verdict)}">{body}</div>'


def _sites(report: Report, coupling: Edges) -> str:
    if report.budget is None:
        return ""
    if not report.faults():
        return text("Nowhere that these shots can show: they do not tell the state from the target.")
    faults = report.budget.sites
    named, marks = (
        report.budget.culprits(report.order),
        [bool(fault.kind) or fault.shared for fault in faults],
    )
    chart = markup.columns(
        [fault.loss for fault in faults],
        [fault.error for fault in faults],
        marks,
        "F² lost on each site, with one standard error. Orange marks a loss beyond chance.",
    )
    sentences = [f"{phrase[0].upper()}{phrase[1:]}." for phrase in named[:_NAMED]] or [
        "No single site stands out."
    ]
    if coupling:
        label = "The same on the device's graph. The area of each disc is the F² lost there."
        chart += drawing.graph(coupling, [fault.loss for fault in faults], marks, label)
    return chart + markup.bullets(sentences)


def _stabilizers(result: Result, state: Observables) -> str:
    target, found = result.target, []
    if isinstance(target, MPSBornMachine):
        chained = along(target, state.order)
        found = [] if chained.order else stabilizers(chained.arrays(), state.order)
    values = {}
    for sign, letters in found:
        words = [f"{letter}{site}" for site, letter in letters.items()]
        name = "−" * (sign < 0) + " ".join(words if len(words) < 7 else [*words[:2], "…", words[-1]])
        values[name] = sign * state.product({site: PAULI[letter] for site, letter in letters.items()}).real
    shown = set(sorted(values, key=lambda name: values[name])[:_LISTED])
    which = f"the {_LISTED} lowest" if len(values) > _LISTED else "their values"
    note = f"Each of these products of Pauli operators is 1 in the target. These are {which} in the model."
    bars = markup.bars({name: value for name, value in values.items() if name in shown}, 1)
    return section("The target's stabilizers", text(note, True), bars, level=3) if values else ""


def _kinds(report: Report) -> list[str]:
    if report.budget is None or not report.faults():
        return []
    kinds = report.budget.kinds()
    rows: list[list[str]] = []
    for fault in sorted(report.budget.sites, key=lambda fault: -math.hypot(*fault.rotation)):
        angle = math.hypot(*fault.rotation)
        if fault.turned and len(rows) < _LISTED:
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
            True,
        ),
    ]


def _pairs(state: Observables, coupling: Edges) -> str:
    sites = range(state.sites)
    neighbours = {(min(pair), max(pair)) for pair in itertools.pairwise(state.order or sites)} | {*coupling}
    pairs = list(itertools.combinations(sites, 2)) if state.sites <= _ALL_PAIRS else sorted(neighbours)
    values = {pair: value for pair in pairs if (value := state.negativity(pair)) > _ENTANGLED}
    rows = [
        [f"{a} and {b}", f"{values[a, b]:.3f}", f"{state.concurrence((a, b)):.3f}" if state.dim == 2 else "–"]
        for a, b in sorted(sorted(values, key=lambda pair: -values[pair])[:_LISTED])
    ]
    which = "pair of sites" if state.sites <= _ALL_PAIRS else "pair of neighbours"
    if not rows:
        return text(
            f"No {which} is entangled by itself in the model. Larger groups can still be." * bool(pairs)
        )
    note = (
        "A pair is entangled if these are above 0; a Bell pair has 0.5 and 1. They are the model's values"
        f"{f', for the {_LISTED} strongest of {len(values)} pairs' * (len(values) > _LISTED)}. "
        "torchqst observe --pair gives their errors."
    )
    return table(rows, ["Sites", "Negativity", "Concurrence"]) + text(note, True)


def _matrices(result: Result) -> str:
    model = result.model
    if model.dim ** min(model.sites, 64) > _DRAWN_LEVELS:
        return ""
    states = {"your state": model} | ({"the target": result.target} if result.target else {})
    matrices = {name: Observables.of(state).reduced(range(model.sites)) for name, state in states.items()}
    most = max(np.abs(matrix).max() for matrix in matrices.values())
    labels = ["".join(map(str, index)) for index in np.ndindex(*[model.dim] * model.sites)]
    parts = [
        markup.city(part(matrix), most, labels, f"{word} part of {name}")
        for word, part in (("Real", np.real), ("Imaginary", np.imag))
        if max(np.abs(part(matrix)).max() for matrix in matrices.values()) > most / 30
        for name, matrix in matrices.items()
    ]
    note = f"The density matrix, with site 0 first. Blue is positive, and the largest entry is {most:.2f}."
    note += " Its imaginary part is too small to draw." * (len(parts) == len(matrices))
    return f'<div class="cities">{"".join(parts)}</div>{text(note, True)}'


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
    return f'<div class="cities">{"".join(parts)}</div>{text(note, True)}'


def _plots(result: Result) -> str:
    if result.report.sites < _PLOTTED and len(result.report.history) < 2:
        return ""
    from torchqst.report.plots import panels

    return markup.pictures(panels(result, telling=True))


def _reconstruction(report: Report) -> list[str]:
    apart = "This is not about the target. It says how near our model is to the state that you really made."
    if report.estimate is None:
        return [text("No figure can be given, since the model is not trusted.")]
    symbol, least = report.estimate.symbol, math.floor(1e4 * report.estimate.low**2) / 1e4
    figure = f"With 95% confidence, the model has {symbol}² ≥ {least:g} to that state."
    return [
        text(f"{apart} {figure}".replace("state", "process" if report.process else "state")),
        _verdict(report),
    ]


def _details(report: Report) -> str:
    figures = (("Model", report.estimate), ("Target", report.target), ("Paper", report.paper_estimate))
    methods = " ".join(f"{name}: {estimate.method}." for name, estimate in figures if estimate)
    checks = [
        (
            f"Purity of the first {check.sites}" if check.quantity == "purity" else "F² to the target",
            f"{check.value:.3f} ± {check.error:.3f} without a model, {check.model:.3f} in the model"
            + ("" if check.agrees else ": they disagree"),
        )
        for check in report.checks
    ]
    convention = "Site 0 comes first. Outcome 0 is the highest spin projection, +1 for X, Y or Z."
    return (
        section("How the data was read", markup.bullets([*report.notes, convention]))
        + f"<details><summary>Details</summary>{table(report.rows())}"
        + text(f"F is the root fidelity |⟨a|b⟩|; most experiments quote F². {methods}", True)
        + f"{section('Checks that need no model', table(checks), level=3)}</details>"
    )
