"""Numbers as labelled tables, with each error beside its value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_TITLES = {
    "renyi2": "Rényi-2 entropy, in bits",
    "entropy": "von Neumann entropy, in bits",
    "schmidt": "Schmidt values",
    "correlation": "Connected correlations of",
    "reduced": "Density matrix of the sites",
}
# Decimals: the most that are shown, those of a value that has no error bar, and those if its error is 0.
_MOST_DECIMALS = 8
_DECIMALS_WITHOUT_ERROR = 6
_DECIMALS_AT_ZERO_ERROR = 3


def table(rows: Sequence[Sequence[str]]) -> str:
    """Cells in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("   ".join(cells).rstrip())
    return "\n".join(lines)


def observed(values: dict[str, Any], dim: int) -> str:
    """What `observe` returned, for sites of this dimension."""
    scalars = []
    grids = []
    for kind, found in values.items():
        for label, entry in _entries(found).items():
            if np.ndim(entry["value"]) == 0:
                scalars.append([f"{kind} {label}:", number(entry["value"], entry["error"])])
            elif np.size(entry["value"]):
                title = f"{_TITLES[kind]} {label}".strip()
                grids.append(title + "\n" + table(_grid(kind, entry, dim)))

    paragraphs = [values["note"]]
    if scalars:
        paragraphs.append(table(scalars))
    return "\n\n".join(paragraphs + grids)


def number(value: Any, error: Any) -> str:
    """A value with the digits that its error supports."""
    decimals = _decimals(error)
    # Adding zero turns -0.0 into 0.0.
    rounded = np.round(value, decimals) + 0
    text = f"{rounded.real: .{decimals}f}"
    if np.iscomplexobj(value):
        text += f"{rounded.imag:+.{decimals}f}i"
    if error is not None:
        text += f" ± {error:.{decimals}f}"
    return text


def _decimals(error: float | None) -> int:
    """Enough for two digits of the error."""
    if error is None:
        return _DECIMALS_WITHOUT_ERROR
    if error == 0:
        return _DECIMALS_AT_ZERO_ERROR
    first_digit = -np.floor(np.log10(error))
    return int(np.clip(first_digit + 1, 1, _MOST_DECIMALS))


def _entries(found: Any) -> dict[str, Any]:
    """The values and errors of one kind by their labels. A kind that has just one gives it no label."""
    if not isinstance(found, dict):
        return {}
    if "value" in found:
        return {"": found}
    return found


def _grid(kind: str, entry: dict[str, Any], dim: int) -> list[list[str]]:
    """The cells of a vector or a matrix, with the names of its rows and a matrix's columns."""
    values = np.reshape(entry["value"], (len(entry["value"]), -1))
    if entry["error"] is None:
        errors = np.full(values.shape, None)
    else:
        errors = np.reshape(entry["error"], values.shape)
    row_names, column_names = _names(kind, values.shape, dim)

    rows = []
    if np.ndim(entry["value"]) > 1:
        # The space lines a name up with numbers, which leave room for a sign.
        rows.append(["", *(f" {name}" for name in column_names)])
    for name, row_values, row_errors in zip(row_names, values, errors, strict=True):
        rows.append([name, *map(number, row_values, row_errors)])
    return rows


def _names(kind: str, shape: tuple[int, ...], dim: int) -> tuple[list[str], list[str]]:
    """What the rows and the columns of a grid stand for."""
    height, width = shape
    if kind == "reduced":
        sites = round(np.log(height) / np.log(dim))
        words = ["".join(map(str, levels)) for levels in np.ndindex(*[dim] * sites)]
        kets = [f"|{word}>" for word in words]
        return kets, kets
    if kind == "correlation":
        names = [f"site {k}" for k in range(height)]
        return names, names
    cuts = [f"cut after site {k}" for k in range(height)]
    ranks = [f"value {k + 1}" for k in range(width)]
    return cuts, ranks
