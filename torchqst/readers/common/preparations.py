"""A column that says which state was put into each site, which makes the shots those of a process."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.inputs import KETS
from torchqst.measurement.settings import Settings
from torchqst.readers.common import selection
from torchqst.readers.common.notation import Place, plain
from torchqst.readers.common.options import Options, option

_COLUMN = re.compile(r"(prep|prepared|preparations?|inputs?|initial)(?:state)?(?:q|qubit|site)?([0-9]{1,6})?")
_AXES = {"z": ("0", "1"), "x": ("+", "-"), "y": ("+i", "-i")}
_NAMES = {name: name for name in KETS} | {"i": "+i"}
_NAMES |= {axis + sign: kets[sign in "-m"] for axis, kets in _AXES.items() for sign in "+-pm"}
_NUMBER = r"-?[0-9.]+(?:e[+-]?[0-9]+)?"
_WORD = re.compile(rf"{_NUMBER}:{_NUMBER}|tetra[1-4]|[xyz][-+pm]|[-+]?i|[^\s,;|>⟩()\[\]'\"]", re.IGNORECASE)


def take_inputs(
    columns: dict[str, Sequence[str]], sites: int, place: Place, options: Options
) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """Remove the columns of inputs: the kets, their numbers (records, sites), and whether sites are numbered.

    A column that has one value, or that `where` names, describes one state and is left where it is.
    """
    matches = {name: _COLUMN.fullmatch(re.sub(r"[\W_]+", "", name.lower())) for name in columns}
    found = {name: match for name, match in matches.items() if match}
    if not found or any(selection.wanted(name, options) for name in found):
        return None
    names = sorted(found, key=lambda name: int(found[name][2] or -1))
    texts, row = np.unique(
        [" ".join(cells) for cells in zip(*(columns[name] for name in names), strict=True)],
        return_inverse=True,
    )
    words = [_WORD.findall(plain(text)) for text in texts]
    kets = {
        word: _ket(word, options.letters) for word in dict.fromkeys(word for line in words for word in line)
    }
    good = [len(line) == sites and all(kets[word] is not None for word in line) for line in words]
    if len(texts) == 1 or not any(good):
        return None
    if not all(good):
        record = int(np.argmin(np.array(good)[row]))
        raise InputError(
            f"{place(record)}: the input {str(texts[row[record]])!r:.60} must name one state for each of "
            f"the {sites} sites: 0, 1, +, -, +i, -i, Z+ to Y-, tetra1 to tetra4, θ:φ in radians, or a "
            f"letter of {option('letters')}. A spreadsheet drops leading zeros unless the column is text"
        )
    for name in names:
        del columns[name]
    number = {word: k for k, word in enumerate(kets)}
    prepared = np.array([[number[word] for word in line] for line in words])[row]
    return np.array(list(kets.values())), prepared, len(names) > 1


def _ket(word: str, letters: Mapping[str, Settings]) -> np.ndarray | None:
    """A letter of the user's stands for the state that its outcome 0 finds."""
    if word in letters:
        return letters[word].unitaries()[0, 0, 0].conj()
    if re.fullmatch(r"(-?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?(:|$)){2}", word):
        return Settings.from_angles([[list(map(float, word.split(":")))]]).unitaries()[0, 0, 0].conj()
    return np.array(KETS[_NAMES[word.lower()]]) if word.lower() in _NAMES else None


def spell(ket: np.ndarray) -> str:
    """The word for a qubit's ket (2,) that `take_inputs` reads."""
    named = (name for name, known in KETS.items() if abs(np.vdot(known, ket)) > 1 - 1e-12)
    return next(
        named, f"{2 * np.arctan2(abs(ket[1]), abs(ket[0])):.12g}:{np.angle(ket[1] * ket[0].conj()):.12g}"
    )
