"""What each basis letter measures."""

import math
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import LETTERS, PAULI_ANGLES, Settings, as_array
from torchqst.readers.common.notation import Labels
from torchqst.readers.common.options import option
from torchqst.readers.common.safe_io import PathLike, read_archive


def define_letters(letters: Mapping[Any, Any] | PathLike | None) -> dict[str, Settings]:
    """One setting on one site for each letter, from a mapping, text such as `H=Z D=X`, or a `.npz` file."""
    if isinstance(letters, str) and "=" in letters and not os.path.isfile(letters):
        letters = _split_definitions(letters)
    elif isinstance(letters, str | os.PathLike):
        letters = read_archive(letters)
    if not isinstance(letters, Mapping | None):
        raise InputError(f"{option('letters')} must map letters to measurements, got {letters!r:.60}")
    defined = {}
    for letter, meaning in (letters or {}).items():
        try:
            if len(str(letter)) != 1 or not str(letter).isalnum():
                raise InputError("a basis letter must be one letter or digit")
            defined[str(letter)] = _measurement(meaning)
        except InputError as error:
            raise InputError(f"{option('letters')}, {letter!r}: {error}") from error
    return defined


def describe_letters(defined: Mapping[str, Settings]) -> str:
    """The definitions, for a note."""

    def describe(one: Settings) -> str:
        if one.kind == "angles":
            return "(theta, phi) = ({:.4g}, {:.4g})".format(*one.table[0, 0])
        if one.kind == "bases":
            return str(one.bases()[0])
        return f"the given {one.results} by {one.dim} matrix"

    return ", ".join(f"{letter} is {describe(one)}" for letter, one in defined.items())


def settings_from_labels(labels: Labels, defined: Mapping[str, Settings], codes: str = "") -> Settings:
    """The table for these labels. `codes` holds the Pauli letters that a format numbers 0, 1 and 2."""
    characters = labels.characters
    present = np.zeros(int(characters.max()) + 1, bool)
    present[characters] = True
    used = [chr(code) for code in np.flatnonzero(present)]
    dim = max((one.dim for one in defined.values()), default=2)
    if codes:
        paulis = {str(code): letter for code, letter in enumerate(codes)}
    else:
        paulis = {letter: letter for letter in LETTERS}

    meanings = []
    for letter in used:
        other_case = letter.swapcase()
        only_other_is_defined = letter not in defined and other_case in defined
        if only_other_is_defined and other_case in used and letter.upper() in paulis:
            raise InputError(
                f"both {other_case!r} and {letter!r} occur, and {option('letters')} defines only "
                f"{other_case!r}; define {letter!r} too"
            )
        own = defined.get(letter, defined.get(other_case))
        if own is not None:
            meanings.append(Settings(own.kind, own.table, own.dim if own.kind == "unitaries" else dim))
        elif letter.upper() in paulis:
            meanings.append(Settings.from_bases([paulis[letter.upper()]], dim))
        else:
            raise _unknown_letter(letter, labels, known=[*paulis, *defined])

    alphabet = Settings.concatenate(meanings)
    limits.check_memory("the table of settings", characters.size * (alphabet.table[0].nbytes + 1))
    row_of_character = np.maximum(np.cumsum(present) - 1, 0)
    by_character = alphabet.table[row_of_character, 0]
    return Settings(alphabet.kind, by_character[characters], alphabet.dim)


def _unknown_letter(letter: str, labels: Labels, known: list[str]) -> InputError:
    row = int((labels.characters == ord(letter)).any(1).argmax())
    label = "".join(map(chr, labels.characters[row]))
    return InputError(
        f"{labels.place(row)}: the basis {label!r:.60} has {letter!r}; "
        f"expected {', '.join(dict.fromkeys(known))}. Other letters can be defined with {option('letters')}"
    )


def _split_definitions(text: str) -> dict[str, str]:
    """From `H=Z D=X` to each letter and the text of its meaning."""
    before_first, *pieces = re.split(r"(?:^|[\s,;]+)(\w+)\s*=", text.strip())
    letters = pieces[0::2]
    meanings = pieces[1::2]
    if before_first or len(set(letters)) < len(letters):
        raise InputError(f"{option('letters')} must define each letter once, as in 'H=Z A=1.571,0.785'")
    return dict(zip(letters, meanings, strict=True))


def _measurement(meaning: Any) -> Settings:
    if isinstance(meaning, str):
        text = meaning.strip().upper()
        if re.fullmatch(r"\+?[XYZ]", text):
            return Settings.from_bases([text[-1]])
        if re.fullmatch(r"-[XYZ]", text):
            theta, phi = PAULI_ANGLES[LETTERS.index(text[-1])]
            return Settings.from_angles([[[math.pi - theta, phi + math.pi]]])
        try:
            meaning = [float(part) for part in text.strip("()").split(",")]
        except ValueError:
            meaning = []
    array = as_array(meaning, "the matrix")
    if array.shape == (2,):
        return Settings.from_angles(array[None, None])
    if array.ndim == 2:
        return Settings.from_unitaries(array[None, None])
    raise InputError("expected a Pauli letter such as X or -Y, two angles θ,φ in radians, or a unitary")
