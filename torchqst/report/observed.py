"""The parts of the page that show observables: the target's stabilizers, and the entangled pairs."""

import itertools

from torchqst.figures.observation import Questions, pair_questions, sum_of_products
from torchqst.figures.observation_errors import Answers, answers
from torchqst.models.base import along
from torchqst.models.graphs import Edges
from torchqst.models.observables import PAULI, Observables
from torchqst.models.pure import MPSBornMachine
from torchqst.models.stabilizers import stabilizers
from torchqst.report import markup
from torchqst.report.markup import section, table, text
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.observing import with_errors

_ALL_PAIRS = 8  # Up to so many sites every pair is looked at.
_LISTED = 12  # The most rows of a list.
_SPELLED = 6  # A stabilizer on more sites is shortened.
_ENTANGLED = 0.01  # A smaller negativity is not shown, since shot noise gives as much.
_FOLDS = 8  # They fix an error bar to a quarter of itself, and every page has to wait for them.

_WITH_ERRORS = "Each ± is one standard error."
_WITHOUT_ERRORS = "They are the model's values, and have no error bars without a trusted fit and its shots."


def observed_sections(result: Result, coupling: Edges) -> tuple[str, str]:
    """The part on the stabilizers, and that on the pairs."""
    state = Observables.of(result._checkpoint.model())
    stabilized, stabilizer_count = _lowest_stabilizers(result, state)
    candidates = _candidate_pairs(state, coupling)
    negativities = {pair: state.negativity(pair) for pair in candidates}
    entangled = [pair for pair in candidates if negativities[pair] > _ENTANGLED]
    strongest = sorted(entangled, key=lambda pair: -negativities[pair])[:_LISTED]

    wanted = dict(stabilized)
    for first, second in sorted(strongest):
        wanted |= pair_questions(f"{first} and {second}", (first, second), state.dim)
    if wanted and result.shots and result.report.verdict == "trusted":
        found, note = with_errors(result, state, wanted, _FOLDS), _WITH_ERRORS
    else:
        found, note = answers(wanted, state), _WITHOUT_ERRORS

    if strongest:
        pairs = _pairs(found, len(entangled), note)
    elif candidates:
        which = "pair of sites" if state.sites <= _ALL_PAIRS else "pair of neighbours"
        pairs = text(f"No {which} is entangled by itself in the model. Larger groups can still be.")
    else:
        pairs = ""
    return _stabilizers(found, stabilizer_count, note), pairs


def _lowest_stabilizers(result: Result, state: Observables) -> tuple[Questions, int]:
    """Those of the target's stabilizers that are lowest in the model, and how many it has in all."""
    if not isinstance(result.target, MPSBornMachine):
        return {}, 0
    target = along(result.target, state.order)
    if target.order:
        return {}, 0
    every: Questions = {}
    for sign, letters in stabilizers(target.arrays(), state.order):
        operators = {site: PAULI[letter] for site, letter in letters.items()}
        every["stabilizer", _stabilizer_name(sign, letters)] = sum_of_products([(sign, operators)])
    lowest = sorted(every, key=lambda place: every[place].ask(state))[:_LISTED]
    return {place: question for place, question in every.items() if place in lowest}, len(every)


def _stabilizer_name(sign: float, letters: dict[int, str]) -> str:
    words = [f"{letter}{site}" for site, letter in letters.items()]
    if len(words) > _SPELLED:
        words = [*words[:2], "…", words[-1]]
    name = " ".join(words)
    return f"−{name}" if sign < 0 else name


def _stabilizers(found: Answers, count: int, errors_note: str) -> str:
    own = {name: answer for (kind, name), answer in found.items() if kind == "stabilizer"}
    if not own:
        return ""
    which = f"the {_LISTED} lowest" if count > _LISTED else "their values"
    note = f"Each of these products of Pauli operators is 1 in the target. These are {which}. {errors_note}"
    values = {name: answer.value for name, answer in own.items()}
    errors = {name: answer.error for name, answer in own.items()}
    return section(
        "The target's stabilizers", text(note, small=True), markup.bars(values, 1, errors), level=3
    )


def _candidate_pairs(state: Observables, coupling: Edges) -> list[tuple[int, int]]:
    if state.sites <= _ALL_PAIRS:
        return list(itertools.combinations(range(state.sites), 2))
    on_chain = {(min(pair), max(pair)) for pair in itertools.pairwise(state.order or range(state.sites))}
    return sorted(on_chain | set(coupling))


def _pairs(found: Answers, count: int, errors_note: str) -> str:
    rows = []
    for (kind, name), negativity in found.items():
        if kind == "negativity":
            concurrence = found.get(("concurrence", name))
            rows.append(
                [name, markup.number(*negativity), markup.number(*concurrence) if concurrence else "–"]
            )
    note = "A pair is entangled if these are above 0; a Bell pair has 0.5 and 1."
    if count > _LISTED:
        note += f" These are the {_LISTED} strongest of {count} pairs."
    return table(rows, ["Sites", "Negativity", "Concurrence"]) + text(f"{note} {errors_note}", small=True)
