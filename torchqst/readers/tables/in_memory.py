"""Finding a table's header and cells in rows and data frames. `cells` says what they mean."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.readers.common import notation
from torchqst.readers.common.notation import as_text
from torchqst.readers.common.options import Options
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.tables.cells import raw_shots
from torchqst.readers.tables.columns import DEFAULT_NAMES, Layout, find_layout


class _Table(NamedTuple):
    """Names and columns, with their values as they were given."""

    names: list[Any]
    columns: list[Any]


def read_memory(data: Any, options: Options) -> RawShots | None:
    """The table in a data frame, a mapping of columns or a list of rows, or None if it is none of them."""
    table = _as_table(data, options)
    if table is None:
        return None
    names, columns = table
    layout = _layout(names)
    if not layout.complete or not _starts_with_cells(layout, columns):
        return None
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{name} {len(column)}" for name, column in zip(names, columns, strict=True))
        raise InputError(f"the columns differ in length: {lengths:.200}")
    texts = [[cell if type(cell) is str else as_text(cell) for cell in column] for column in columns]
    return raw_shots(layout, texts, "row {}".format, options, notes=[])


def _layout(names: Sequence[Any]) -> Layout:
    return find_layout([as_text(name) for name in names])


def _as_table(data: Any, options: Options) -> _Table | None:
    if hasattr(data, "columns") and hasattr(data, "to_dict"):
        return _from_frame(data)
    if isinstance(data, Mapping) and all(_is_list(column) for column in data.values()):
        return _Table(list(data), list(data.values()))
    if not _is_list(data) or not len(data):
        return None
    if all(isinstance(row, Mapping) for row in data):
        names = list(dict.fromkeys(name for row in data for name in row))
        return _Table(names, [[row.get(name) for row in data] for name in names])
    if all(_is_list(row) and len(row) for row in data):
        return _from_rows(data, options)
    return None


def _from_frame(frame: Any) -> _Table:
    names = list(frame.columns)
    columns = [list(column) for _, column in frame.items()]
    # A frame's index often holds its bases.
    if not _layout(names).complete:
        names.insert(0, frame.index.name or "")
        columns.insert(0, list(frame.index))
    return _Table(names, columns)


def _from_rows(rows: Sequence[Sequence[Any]], options: Options) -> _Table | None:
    """From rows under a header, or from bare rows of basis, outcome and perhaps count."""
    if not all(_is_cell(cell) for cell in rows[0]):
        return None
    first_row = [as_text(cell) for cell in rows[0]]
    if find_layout(first_row).complete:
        names = first_row
        rows = rows[1:]
    elif len(first_row) in (2, 3) and _is_label(first_row[0], options):
        names = list(DEFAULT_NAMES[: len(first_row)])
    else:
        return None
    for i, row in enumerate(rows):
        if len(row) != len(names):
            raise InputError(f"row {i} has {len(row)} values; expected {', '.join(names)}")
    return _Table(names, [[row[i] for row in rows] for i in range(len(names))])


def _starts_with_cells(layout: Layout, columns: list[Any]) -> bool:
    """Whether the first row holds one outcome or count where it should, and not a whole result."""
    telling = layout.roles.get("outcome") or layout.histogram or layout.roles.get("count", [])
    return all(_is_cell(cell) for i in telling for cell in columns[i][:1])


def _is_label(text: str, options: Options) -> bool:
    # Any letters pass, so that a wrong one gets its own message later.
    return notation.clean_label(text).isalpha() or bool(notation.find_label(text, options.letters))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_cell(value: Any) -> bool:
    """Whether a value is one outcome, label or count, and not a collection of shots."""
    if _is_list(value):
        return all(isinstance(item, int | float | np.number) or _is_letter(item) for item in value)
    return value is None or isinstance(value, str | bytes | int | float | np.generic)


def _is_letter(value: Any) -> bool:
    return isinstance(value, str) and len(value) == 1 and value.isalpha()
