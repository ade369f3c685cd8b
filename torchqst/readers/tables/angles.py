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
# One or two directions may be round numbers by chance.
_FEW_DIRECTIONS = 2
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
    row_texts = ["\0".join(row) for row in zip(*(columns[i] for i in chosen), strict=True)]
    _, index, first_place = distinct(row_texts, place)
    first_rows = np.unique(index, return_index=True)[1].tolist()

    parts = [_radians(layout, columns, role, first_rows, first_place) for role in roles]
    every_angle = np.concatenate(parts, 1)
    if parts[0].shape != parts[-1].shape or every_angle.shape[1] % 2:
        raise InputError(f"{place(0)}: every site needs one theta and one phi")
    if not any(i in layout.units for i in chosen):
        _check_not_units_of_pi(every_angle)

    units = sorted({_NAMES.get(layout.units.get(i, "rad"), "whole turns") for i in chosen})
    notes.append(f"The settings are directions (theta, phi) in {' and '.join(units)}.")
    return Settings.from_angles(np.stack(parts, -1).reshape(len(first_rows), -1, 2)), index


def _radians(layout: Layout, columns: Columns, role: str, rows: list[int], place: Place) -> np.ndarray:
    """(rows, angles) in the columns of one role."""
    blocks = []
    for i in layout.roles[role]:
        block = _numbers([columns[i][row] for row in rows], role in layout.numbered, place)
        if i not in layout.units:
            _check_radians(layout.names[i], block, place)
        blocks.append(block * UNITS[layout.units.get(i, "rad")])
    return np.concatenate(blocks, 1)


def _numbers(texts: Sequence[str], single: bool, place: Place) -> np.ndarray:
    """(rows, numbers in a cell). In a cell with a single number, a comma is a decimal mark."""
    table: list[list[float]] = []
    for row, text in enumerate(texts):
        words = [plain(text).replace(",", ".")] if single else re.findall(r"[^\s,;()\[\]]+", plain(text))
        try:
            numbers = [_number(word) for word in words]
        except ValueError:
            numbers = []
        same_length = not table or len(numbers) == len(table[0])
        if not (numbers and same_length and math.isfinite(sum(numbers))):
            expected = "an angle" if single else "a list of angles as long as the others"
            raise InputError(f"{place(row)}: {text!r:.60} is not {expected}")
        table.append(numbers)
    return np.array(table)


def _number(word: str) -> float:
    """The value of a decimal number, or of a multiple of π such as `-3pi/4`."""
    multiple = _MULTIPLE.fullmatch(word)
    if not multiple:
        return float(word)
    sign, factor, divisor = multiple.groups()
    numerator = float(sign + (factor or "1"))
    denominator = max(1, int(divisor or 1))
    return numerator * math.pi / denominator


def _check_not_units_of_pi(angles: np.ndarray) -> None:
    """Refuse angles (settings, angles) without a unit that are too round for radians."""
    quarters = 4 * angles
    are_round = np.array_equal(quarters, quarters.round())
    if len(angles) > _FEW_DIRECTIONS and are_round and np.abs(angles).max() <= 2:
        raise InputError(
            "every angle is a multiple of 0.25 up to 2, and so may be in units of π; end the name of each "
            "angle column with (pi) or (rad)"
        )


def _check_radians(name: str, block: np.ndarray, place: Place) -> None:
    """Refuse a column without a known unit that does not look like radians."""
    advice = "end the name of each angle column with (rad), (deg) or (pi)"
    if re.search(r"[(\[][^\W\d_]{2,}[)\]]", name):
        raise InputError(f"the unit of {name!r} is not known; {advice}")
    large = np.abs(block).max(1) > _LARGEST_RADIANS
    if large.any():
        raise InputError(f"{place(int(large.argmax()))}: {name!r} is past 2π and may be in degrees; {advice}")
