"""A column that says which state was put into each site, which makes the shots those of a process."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.inputs import KETS
from torchqst.measurement.settings import Settings
from torchqst.readers.common import selection
from torchqst.readers.common.notation import Place, plain
from torchqst.readers.common.options import Options, option

_COLUMN = re.compile(r"(prep|prepared|preparations?|inputs?|initial)(?:state)?(?:q|qubit|site)?([0-9]{1,6})?")
# Each spelling in small letters, and its key in `KETS`.
_NAMES = {
    **{name: name for name in KETS},
    "i": "+i",
    **dict.fromkeys(("z+", "zp"), "0"),
    **dict.fromkeys(("z-", "zm"), "1"),
    **dict.fromkeys(("x+", "xp"), "+"),
    **dict.fromkeys(("x-", "xm"), "-"),
    **dict.fromkeys(("y+", "yp"), "+i"),
    **dict.fromkeys(("y-", "ym"), "-i"),
}
_NUMBER = r"-?[0-9.]+(?:e[+-]?[0-9]+)?"
_WORD = re.compile(rf"{_NUMBER}:{_NUMBER}|tetra[1-4]|[xyz][-+pm]|[-+]?i|[^\s,;|>⟩()\[\]'\"]", re.IGNORECASE)
_TWO_ANGLES = re.compile(r"(-?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?(:|$)){2}")
# Kets whose overlap is this near to 1 differ only by rounding.
_SAME_KET = 1e-12


class Inputs(NamedTuple):
    """The states that were put into a process.

    Attributes:
        kets: (preparations, q) the different states.
        prepared: (records, sites) which of them each site was given.
        numbered: Each site has a column of its own.
    """

    kets: np.ndarray
    prepared: np.ndarray
    numbered: bool


def take_inputs(
    columns: dict[str, Sequence[str]], sites: int, place: Place, options: Options
) -> Inputs | None:
    """Remove the columns of inputs, and return what they say.

    A column that has one value, or that `where` names, describes one state and is left where it is.
    """
    names = _input_columns(columns)
    if not names or any(selection.wanted(name, options) for name in names):
        return None
    joined = [" ".join(cells) for cells in zip(*(columns[name] for name in names), strict=True)]
    texts, text_of_record = np.unique(joined, return_inverse=True)
    lines = [_WORD.findall(plain(text)) for text in texts]
    vocabulary = dict.fromkeys(word for line in lines for word in line)
    kets = {word: _ket(word, options.letters) for word in vocabulary}
    valid = [len(line) == sites and all(kets[word] is not None for word in line) for line in lines]
    if len(texts) == 1 or not any(valid):
        return None
    if not all(valid):
        record = int(np.argmin(np.array(valid)[text_of_record]))
        text = str(texts[text_of_record[record]])
        raise InputError(
            f"{place(record)}: the input {text!r:.60} must name one state for each of "
            f"the {sites} sites: 0, 1, +, -, +i, -i, Z+ to Y-, tetra1 to tetra4, θ:φ in radians, or a "
            f"letter of {option('letters')}. A spreadsheet drops leading zeros unless the column is text"
        )
    for name in names:
        del columns[name]
    number = {word: k for k, word in enumerate(kets)}
    prepared = np.array([[number[word] for word in line] for line in lines])[text_of_record]
    return Inputs(np.array(list(kets.values())), prepared, numbered=len(names) > 1)


def _input_columns(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The names of the columns that hold inputs, in order of site."""
    site_of = {}
    for name in columns:
        if match := _COLUMN.fullmatch(re.sub(r"[\W_]+", "", name.lower())):
            site_of[name] = int(match[2]) if match[2] else -1
    return sorted(site_of, key=lambda name: site_of[name])


def _ket(word: str, letters: Mapping[str, Settings]) -> np.ndarray | None:
    """The state (q,) that a word names, if any."""
    if word in letters:
        return _state_of_outcome0(letters[word])
    if _TWO_ANGLES.fullmatch(word):
        angles = [float(angle) for angle in word.split(":")]
        return _state_of_outcome0(Settings.from_angles([[angles]]))
    if word.lower() in _NAMES:
        return np.array(KETS[_NAMES[word.lower()]])
    return None


def _state_of_outcome0(measurement: Settings) -> np.ndarray:
    """The state (q,) that outcome 0 of one setting on one site finds."""
    return measurement.unitaries()[0, 0, 0].conj()


def spell(ket: np.ndarray) -> str:
    """The word for a qubit's ket (2,) that `take_inputs` reads."""
    for name, known in KETS.items():
        if abs(np.vdot(known, ket)) > 1 - _SAME_KET:
            return name
    theta = 2 * np.arctan2(abs(ket[1]), abs(ket[0]))
    phi = np.angle(ket[1] * ket[0].conj())
    return f"{theta:.12g}:{phi:.12g}"
