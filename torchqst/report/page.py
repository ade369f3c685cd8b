"""`report.html`: the answers to an experimenter's questions, in the order in which they are asked."""

import itertools
import math

import numpy as np

from torchqst.models.graphs import Edges
from torchqst.models.observables import Observables
from torchqst.report import drawing, faults, markup
from torchqst.report.markup import section, table, text
from torchqst.report.observed import observed_sections
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.report import Report

_VERDICTS = {
    "trusted": "Trusted: the shots fix the {subject}",
    "undetermined": "Undetermined: the shots do not fix the {subject}",
    "misfit": "Misfit: the model does not explain the shots",
}
_DRAWN_LEVELS = 32  # The largest density matrix that is drawn.
_FAINT = 30  # A part of a matrix that is so many times smaller than its largest entry is not drawn.
_PLOTTED = 4  # From this many sites on, plots along the chain say more than the density matrix does.


def render(result: Result) -> str:
    """The page."""
    report = result.report
    title = report.headline() or report.verdict
    coupling = _coupling(result)
    stabilized = pairs = matrices = plots = ""
    # Nothing is shown of a model that only stands in for one.
    if not report.stands_in:
        plots = _plots(result)
        matrices = _transfer(result) if report.process else _matrices(result)
    if not (report.stands_in or report.process):
        stabilized, pairs = observed_sections(result, coupling)
    parts = [
        _lead(report),
        section("Where is it bad?", faults.where(report, coupling), stabilized),
        section("What kind of error is it?", faults.kinds(report)),
        section("Is it entangled?", text(report.entanglement()), pairs),
        section("What does it look like?", matrices, plots),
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
    number = f"Purity {report.purity:.3f}" if report.model == "mixed" else "No noise was found"
    meaning = report.headline() or "Without noise, the purity is 1. Give --target to get a fidelity."
    if report.verdict == "trusted":
        return faults.headline(report, number, meaning)
    lead = faults.headline(report, "Not known", meaning)
    if report.target_verdict == "trusted":
        return lead
    caveat = "" if report.target_verdict else text("All that follows is of a model that is not trusted.")
    return lead + _verdict(report) + caveat


def _verdict(report: Report) -> str:
    title = _VERDICTS[report.verdict].format(subject=_subject(report))
    return markup.verdict(report.verdict, title, report.reasons)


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
        # Beside a trusted fidelity, the verdict on the model has not been given yet.
        verdict = _verdict(report) if report.target_verdict == "trusted" else ""
        return [text("No figure can be given, since the model is not trusted."), verdict]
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
