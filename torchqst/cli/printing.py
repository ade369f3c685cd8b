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


def table(rows: Sequence[Sequence[str]]) -> str:
    """Cells in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def observed(values: dict[str, Any], dim: int) -> str:
    """What `observe` returned, for sites of this dimension."""
    scalars, blocks = [], []
    for kind, found in values.items():
        for label, entry in (
            ({"": found} if "value" in found else found).items() if isinstance(found, dict) else ()
        ):
            if np.ndim(entry["value"]) == 0:
                scalars.append([f"{kind} {label}:", number(entry["value"], entry["error"])])
            elif np.size(entry["value"]):
                blocks.append(f"{_TITLES[kind]} {label}".strip() + "\n" + table(_grid(kind, entry, dim)))
    return "\n\n".join([values["note"], *[table(scalars)] * bool(scalars), *blocks])


def number(value: Any, error: Any) -> str:
    """A value with the digits that its error supports."""
    digits = int(np.clip(1 - np.floor(np.log10(error)), 1, 8)) if error else 6 if error is None else 3
    rounded = np.round(value, digits) + 0
    text = f"{rounded.real: .{digits}f}" + f"{rounded.imag:+.{digits}f}i" * np.iscomplexobj(value)
    return text if error is None else f"{text} ± {error:.{digits}f}"


def _grid(kind: str, entry: dict[str, Any], dim: int) -> list[list[str]]:
    value = np.reshape(entry["value"], (len(entry["value"]), -1))
    error = np.full(value.shape, None) if entry["error"] is None else np.reshape(entry["error"], value.shape)
    if kind == "reduced":
        sites = round(np.log(len(value)) / np.log(dim))
        rows = columns = [f"|{''.join(map(str, index))}>" for index in np.ndindex(*[dim] * sites)]
    elif kind == "correlation":
        rows = columns = [f"site {k}" for k in range(len(value))]
    else:
        rows = [f"cut after site {k}" for k in range(len(value))]
        columns = [f"value {k + 1}" for k in range(value.shape[1])]
    body = [[name, *map(number, *pair)] for name, *pair in zip(rows, value, error, strict=True)]
    return body if np.ndim(entry["value"]) == 1 else [["", *(f" {name}" for name in columns)], *body]
