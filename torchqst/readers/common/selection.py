"""Columns that say under which conditions a record was taken, and choosing records by them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.readers.common.notation import as_text, plain
from torchqst.readers.common.options import Options

POOLED = "*"  # As a value of `where`, it keeps every row and vouches for the column.
_VALUES_SHOWN = 12
# Digits that a float would round, or a name with an underscore that `float` would accept.
_NOT_A_NUMBER = re.compile(r"[0-9]{16,}|.*_.*")
_TRUTH_VALUES = {"true": "1", "false": "0"}


class NoRowsError(InputError):
    """Nothing in a source has the wanted value. `matched` holds the values that there are."""

    def __init__(self, message: str, matched: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.matched = matched or {}


def parse_where(where: Mapping[Any, Any] | Sequence[str] | str | None) -> dict[str, str]:
    """From a mapping, or from texts such as `herald=1`."""
    if isinstance(where, Mapping | None):
        return {as_text(name): as_text(value) for name, value in (where or {}).items()}
    texts = [where] if isinstance(where, str) else where
    values: dict[str, str] = {}
    for text in texts:
        name, equals, value = str(text).partition("=")
        if not name.strip() or not equals or name in values:
            raise InputError(f"--where (where=) takes COLUMN=VALUE, once for each column; got {where!r:.80}")
        values[name] = value
    return {name.strip(): value for name, value in values.items()}


def wanted(name: str, options: Options) -> str | None:
    """The key of `where` that names this column."""
    return next((key for key in options.where if plain(key).lower() == plain(name).lower()), None)


def kept(columns: Mapping[str, Sequence[str]], rows: int, options: Options) -> np.ndarray:
    """(rows,) whether each has the values that `where` asks for."""
    keep = np.ones(rows, bool)
    for name, cells in columns.items():
        key = wanted(name, options)
        if key is None:
            continue
        goal = canonical_value(options.where[key])
        value_of = {cell: canonical_value(cell) for cell in dict.fromkeys(cells)}
        options.matched.setdefault(key, {}).update(dict.fromkeys(value_of.values()))
        if goal != POOLED:
            keep &= np.fromiter((value_of[cell] == goal for cell in cells), bool, rows)
    if rows and not keep.any():
        found = "; ".join(
            f"{key} has {', '.join(list(seen)[:_VALUES_SHOWN])}" for key, seen in options.matched.items()
        )
        asked = " and ".join(f"{key}={value}" for key, value in options.where.items())
        raise NoRowsError(f"no row has {asked}; {found:.300}")
    return keep


def canonical_value(cell: str) -> str:
    """One spelling for each value, so that 1, 1.0 and True are the same."""
    text = plain(cell)
    if _NOT_A_NUMBER.fullmatch(text):
        return text
    try:
        number = float(_TRUTH_VALUES.get(text.lower(), text).replace(",", "."))
    except ValueError:
        return text
    # Adding 0 turns −0 into 0.
    return f"{number + 0:.15g}"
