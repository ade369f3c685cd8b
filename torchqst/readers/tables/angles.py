"""Directions in the columns of a table, in whatever unit these name."""

import math
import re
from collections.abc import Sequence

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.common.notation import Place, distinct, plain
from torchqst.readers.tables.columns import UNITS, Columns, Layout

# A full turn, with room for its rounding to two decimals.
_LARGEST_RADIANS = 2 * math.pi + 0.01
_NAMES = {
    "deg": "degrees",
    "°": "degrees",
    "rad": "radians",
    "mrad": "milliradians",
    "pi": "units of π",
    "π": "units of π",
}
_MULTIPLE = re.compile(r"([+-]?)([0-9.]*)\*?(?:np\.)?(?:pi|π)(?:/([0-9]+))?", re.IGNORECASE)


def directions(
    layout: Layout, columns: Columns, place: Place, notes: list[str]
) -> tuple[Settings, np.ndarray]:
    """The table of settings, and (rows,) which of them each row has."""
    roles = ["angles"] if "angles" in layout.roles else ["theta", "phi"]
    chosen = [i for role in roles for i in layout.roles[role]]
    texts, index, first = distinct(
        ["\0".join(row) for row in zip(*(columns[i] for i in chosen), strict=True)], place
    )
    rows = np.unique(index, return_index=True)[1].tolist()
    parts = []
    for role in roles:
        blocks = []
        for i in layout.roles[role]:
            block = _numbers([columns[i][row] for row in rows], role in layout.numbered, first)
            if i not in layout.units:
                _check_radians(layout.names[i], block, first)
            block = block * UNITS[layout.units.get(i, "rad")]
            blocks.append(block)
        parts.append(np.concatenate(blocks, 1))
    if parts[0].shape != parts[-1].shape or sum(part.shape[1] for part in parts) % 2:
        raise InputError(f"{place(0)}: every site needs one theta and one phi")
    quarters = 4 * np.concatenate(parts, 1)
    if (
        not layout.units.keys() & set(chosen)
        and len(texts) > 2
        and np.array_equal(quarters, quarters.round())
        and np.abs(quarters).max() <= 8
    ):
        raise InputError(
            "every angle is a multiple of 0.25 up to 2, and so may be in units of π; end the name of each "
            "angle column with (pi) or (rad)"
        )
    units = sorted({_NAMES.get(layout.units.get(i, "rad"), "whole turns") for i in chosen})
    notes.append(f"The settings are directions (theta, phi) in {' and '.join(units)}.")
    return Settings.from_angles(np.stack(parts, -1).reshape(len(texts), -1, 2)), index


def _numbers(texts: Sequence[str], single: bool, place: Place) -> np.ndarray:
    """(rows, numbers in a cell). In a cell with a single number, a comma is a decimal mark."""
    table: list[list[float]] = []
    for row, text in enumerate(texts):
        words = [plain(text).replace(",", ".")] if single else re.findall(r"[^\s,;()\[\]]+", plain(text))
        try:
            numbers = [_number(word) for word in words]
        except ValueError:
            numbers = []
        if not numbers or not math.isfinite(sum(numbers)) or (table and len(numbers) != len(table[0])):
            expected = "an angle" if single else "a list of angles as long as the others"
            raise InputError(f"{place(row)}: {text!r:.60} is not {expected}")
        table.append(numbers)
    return np.array(table)


def _number(word: str) -> float:
    if multiple := _MULTIPLE.fullmatch(word):
        return float(multiple[1] + (multiple[2] or "1")) * math.pi / max(1, int(multiple[3] or 1))
    return float(word)


def _check_radians(name: str, block: np.ndarray, place: Place) -> None:
    """Refuse a column without a known unit that does not look like radians."""
    advice = "end the name of each angle column with (rad), (deg) or (pi)"
    if re.search(r"[(\[][^\W\d_]{2,}[)\]]", name):
        raise InputError(f"the unit of {name!r} is not known; {advice}")
    if (large := np.abs(block).max(1) > _LARGEST_RADIANS).any():
        raise InputError(f"{place(int(large.argmax()))}: {name!r} is past 2π and may be in degrees; {advice}")
