"""Photon counts behind polarisers: each row is one projector, at a rate that is not known."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.common import notation, selection
from torchqst.readers.common.notation import Labels, Outcomes, Place, plain
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.tables.columns import Columns, Layout

# A letter that is defined is the first outcome of its basis, and its opposite the second.
_PAIRS = {"H": "V", "D": "A", "P": "M", "R": "L", "+": "-", "0": "1"}
_OPPOSITES = _PAIRS | {second: first for first, second in _PAIRS.items()}
_AGREED = {"H": "Z", "0": "Z", "D": "X", "P": "X", "+": "X"}
_AMOUNTS = {"exposure": "integration times", "accidentals": "accidental counts"}
_NUMBER = re.compile(r"\+?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]{1,2})? ?%?", re.IGNORECASE)
_FEW_ROWS = 3  # So few times may rise by chance.
_ZERO_AMPLITUDE = 1e-9  # Below this an amplitude is rounding, and has no phase.


class _Projector(NamedTuple):
    """One outcome of one setting on one site."""

    basis: Settings
    outcome: int


def read(
    layout: Layout, columns: Columns, labels: Labels, place: Place, options: Options, notes: list[str]
) -> RawShots:
    """The projectors that `labels` name, one for each row."""
    defined = {letter: Settings.from_bases([basis]) for letter, basis in _AGREED.items()}
    defined |= {letter.upper(): one for letter, one in options.letters.items()}
    letters = np.char.upper(labels.letters())
    used, index = np.unique(letters, return_inverse=True)
    index = index.reshape(letters.shape)
    meanings = {}
    for letter in used.tolist():
        first_row = int((letters == letter).any(1).argmax())
        meanings[letter] = _meaning(letter, defined, place(first_row))

    alphabet = Settings.concatenate([projector.basis for projector in meanings.values()])
    table, setting = np.unique(alphabet.table[index, 0], axis=0, return_inverse=True)
    outcome_of_letter = np.array([projector.outcome for projector in meanings.values()], np.int8)
    counts = notation.parse_counts(columns[layout.roles["count"][0]], place)
    for i in layout.unread():
        _check_unread(layout.names[i], columns[i], options)
    kets = ", ".join(f"{letter} = {_describe_ket(projector)}" for letter, projector in meanings.items())
    notes.append(f"Each row is one projector, and the source's rate is fitted. They project on {kets}.")
    return RawShots(
        "csv",
        Outcomes(outcome_of_letter[index]),
        Settings(alphabet.kind, table, alphabet.dim),
        setting.ravel(),
        counts,
        place,
        table_order="paired",
        notes=notes,
        extras=amounts(layout, columns, place, notes),
    )


def amounts(layout: Layout, columns: Columns, place: Place, notes: list[str]) -> dict[str, np.ndarray]:
    """The `exposure` (rows,) of each row, and its `accidentals` if the table has them."""
    found = {"exposure": np.ones(len(columns[0]))}
    for role, description in _AMOUNTS.items():
        if role not in layout.roles:
            continue
        column = layout.roles[role][0]
        name = layout.names[column]
        values = numbers(columns[column], place)
        if role == "exposure" and len(values) > _FEW_ROWS and _only_rises(values):
            raise InputError(
                f"the column {name!r} only rises, like a clock; give each row's integration time, or rename "
                "it"
            )
        notes.append(f"The column {name!r} holds the {description}.")
        found[role] = values
    return found


def numbers(cells: Sequence[str], place: Place) -> np.ndarray:
    """(rows,) numbers that are not negative. A per cent sign divides by 100."""
    out = np.empty(len(cells))
    for row, cell in enumerate(map(plain, cells)):
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"{place(row)}: {cell!r:.40} is not a number from 0 up")
        number = float(cell.rstrip(" %").replace(",", "."))
        out[row] = number / 100 if cell.endswith("%") else number
    return out


def _only_rises(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all())


def _meaning(letter: str, defined: dict[str, Settings], place: str) -> _Projector:
    if letter in defined:
        return _Projector(defined[letter], 0)
    if letter in _OPPOSITES and _OPPOSITES[letter] in defined:
        return _Projector(defined[_OPPOSITES[letter]], 1)
    if letter in "RL":
        raise InputError(
            f"{place}: laboratories differ on the sign of R and L. Give {option('letters', 'R=Y')} if R is "
            "(H + iV)/√2, or R=-Y if it is (H − iV)/√2"
        )
    if letter in "XYZ":
        raise InputError(f"{place}: names a basis and a count, but the table has no column of outcomes")
    raise InputError(
        f"{place}: {letter!r} is none of H, V, D, A, R and L; define it with {option('letters')}"
    )


def _describe_ket(projector: _Projector) -> str:
    """The amplitudes of the state that is projected on, with the first that is not 0 made positive."""
    ket = projector.basis.unitaries()[0, 0, projector.outcome].conj()
    leading = ket[np.argmax(np.abs(ket) > _ZERO_AMPLITUDE)]
    ket = ket * np.exp(-1j * np.angle(leading))
    # Adding 0 turns −0 into 0.
    rounded = np.round(ket, 2) + 0
    return f"({', '.join(map(_describe_amplitude, rounded))})"


def _describe_amplitude(amplitude: complex) -> str:
    if not amplitude.imag:
        return f"{amplitude.real:g}"
    if not amplitude.real:
        return f"{amplitude.imag:g}i"
    return f"{amplitude.real:g}{amplitude.imag:+g}i"


def _check_unread(name: str, cells: Sequence[str], options: Options) -> None:
    """Each projector is counted once or twice, so no test could show such a column to be harmless."""
    chosen_by_user = selection.wanted(name, options) is not None
    is_constant = len(set(cells)) < 2
    is_error_bar = re.search("err|std|sigma", name.lower())
    if chosen_by_user or is_constant or is_error_bar or _only_labels_rows(cells):
        return
    raise InputError(
        f"the column {name!r} varies, and may change what the counts mean. Name it integration_time or "
        f"accidentals if it is one of those, keep one value with --where '{name}={cells[0]:.30}' (where=), "
        f"or ignore it with --where '{name}={selection.POOLED}'"
    )


def _only_labels_rows(cells: Sequence[str]) -> bool:
    """Whether a column holds rising numbers, a different name for each row, or remarks on some."""
    try:
        return _only_rises(numbers(cells, str))
    except InputError:
        all_differ = len(set(cells)) == len(cells)
        some_blank = not all(cell.strip() for cell in cells)
        return all_differ or some_blank
