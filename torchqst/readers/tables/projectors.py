"""Photon counts behind polarisers: each row is one projector, at a rate that is not known."""

import re
from collections.abc import Sequence

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.common import notation, selection
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import Labels, Outcomes, Place, plain
from torchqst.readers.common.options import Options, option
from torchqst.readers.tables.columns import Columns, Layout

# Each letter is the first outcome of a basis, and its opposite the second.
_OPPOSITES = {"V": "H", "A": "D", "M": "P", "L": "R", "-": "+", "1": "0"}
_AGREED = {"H": "Z", "0": "Z", "D": "X", "P": "X", "+": "X"}


def read(
    layout: Layout, columns: Columns, labels: Labels, place: Place, options: Options, notes: list[str]
) -> RawShots:
    """The projectors that `labels` name, one for each row."""
    defined = {letter: Settings.from_bases([basis]) for letter, basis in _AGREED.items()}
    defined |= {letter.upper(): one for letter, one in options.letters.items()}
    letters = np.char.upper(labels.characters.astype("<u4").view("<U1"))
    used, index = np.unique(letters, return_inverse=True)
    meanings = [
        _meaning(letter, defined, place(int((letters == letter).any(1).argmax()))) for letter in used.tolist()
    ]
    alphabet = Settings.concatenate([one for one, _ in meanings])
    every, setting = np.unique(alphabet.table[index.reshape(letters.shape), 0], axis=0, return_inverse=True)
    counts = notation.parse_counts(columns[layout.roles["count"][0]], place)
    for i in layout.unread():
        _check_unread(layout.names[i], columns[i], options)
    kets = ", ".join(f"{letter} = {_ket(*meaning)}" for letter, meaning in zip(used, meanings, strict=True))
    notes.append(f"Each row is one projector, and the source's rate is fitted. They project on {kets}.")
    return RawShots(
        "csv",
        Outcomes(np.array([outcome for _, outcome in meanings], np.int8)[index.reshape(letters.shape)]),
        Settings(alphabet.kind, every, alphabet.dim),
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
    for role in layout.roles.keys() & {"exposure", "accidentals"}:
        name, values = layout.names[layout.roles[role][0]], numbers(columns[layout.roles[role][0]], place)
        if role == "exposure" and len(values) > 3 and (np.diff(values) > 0).all():
            raise InputError(
                f"the column {name!r} only rises, like a clock; give each row's integration time, or rename "
                "it"
            )
        notes.append(
            f"The column {name!r} holds the "
            f"{'integration times' if role == 'exposure' else 'accidental counts'}."
        )
        found[role] = values
    return found


def numbers(cells: Sequence[str], place: Place) -> np.ndarray:
    """(rows,) numbers that are not negative. A per cent sign divides by 100."""
    out = np.empty(len(cells))
    for row, cell in enumerate(map(plain, cells)):
        if not re.fullmatch(r"\+?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]{1,2})? ?%?", cell, re.IGNORECASE):
            raise InputError(f"{place(row)}: {cell!r:.40} is not a number from 0 up")
        out[row] = float(cell.rstrip(" %").replace(",", ".")) / (100 if cell.endswith("%") else 1)
    return out


def _meaning(letter: str, defined: dict[str, Settings], place: str) -> tuple[Settings, int]:
    """The basis and the outcome."""
    opposite = (_OPPOSITES | {b: a for a, b in _OPPOSITES.items()}).get(letter)
    if letter in defined or opposite in defined:
        return (defined[letter], 0) if letter in defined else (defined[str(opposite)], 1)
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


def _ket(basis: Settings, outcome: int) -> str:
    """The amplitudes of the state that gives an outcome, with the first that is not 0 made positive."""
    ket = basis.unitaries()[0, 0, outcome].conj()
    ket = np.round(ket * np.exp(-1j * np.angle(ket[np.argmax(np.abs(ket) > 1e-9)])), 2) + 0
    parts = (
        f"{a.imag:g}i" if a.imag and not a.real else f"{a.real:g}" + f"{a.imag:+g}i" * bool(a.imag)
        for a in ket
    )
    return f"({', '.join(parts)})"


def _check_unread(name: str, cells: Sequence[str], options: Options) -> None:
    """Each projector is counted once or twice, so no test could show such a column to be harmless."""
    if (
        selection.wanted(name, options) is not None
        or len(set(cells)) < 2
        or re.search("err|std|sigma", name.lower())
    ):
        return
    try:
        if (np.diff(numbers(cells, str)) > 0).all():
            return
    except InputError:
        if len(set(cells)) == len(cells) or not all(cell.strip() for cell in cells):
            return
    raise InputError(
        f"the column {name!r} varies, and may change what the counts mean. Name it integration_time or "
        f"accidentals if it is one of those, keep one value with --where '{name}={cells[0]:.30}' (where=), "
        f"or ignore it with --where '{name}={selection.POOLED}'"
    )
