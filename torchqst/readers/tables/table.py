"""Finding a table's header and cells, in CSV, TSV, rows and data frames. `cells` says what they mean."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.readers.common import notation
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import Place, as_text, plain
from torchqst.readers.common.options import Options
from torchqst.readers.common.text import is_comment, numbered_lines
from torchqst.readers.tables import projectors
from torchqst.readers.tables.cells import SUM_ROUNDING, raw_shots
from torchqst.readers.tables.columns import Layout, find_layout

_DELIMITERS = (",", ";", "\t", "|", " ")
_DEFAULT_NAMES = ("basis", "outcome", "count")
_LINES_SEARCHED = 200
_END = "\uffff"


def read_text(text: str, options: Options) -> RawShots | None:
    """The table in a text, or None if it has none."""
    head = list(itertools.islice(numbered_lines(text), _LINES_SEARCHED))
    # Spaces come last, so that a title such as "basis and outcome of run 3" is not taken for the header.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        for position, (number, line) in enumerate(head):
            for delimiter in delimiters:
                if delimiter in line and find_layout(_split(line, delimiter), options.label).complete:
                    notes = [f"Skipped {position} line(s) above the header."] if position else []
                    return _read_rows(text, delimiter, number, None, options, notes)
    data = [line for _, line in head if not is_comment(line)]
    for delimiter in _DELIMITERS if data else ():
        if names := _names_without_header([_split(line, delimiter) for line in data], options):
            notes = [f"There is no header; the columns were taken as {', '.join(names)}."]
            return _read_rows(text, delimiter, head[0][0], names, options, notes)
    return None


def read_columns(text: str) -> tuple[Layout, list[list[str]], Place]:
    """The layout and the columns of a table whose header is the first line that names its settings."""
    for number, line in itertools.islice(numbered_lines(text), _LINES_SEARCHED):
        for delimiter in _DELIMITERS[:-1]:
            layout = find_layout(header := _split(line, delimiter))
            if "basis" in layout.roles or layout.has_angles:
                rows = [(n, row) for n, row in _rows(text, delimiter) if n > number and "".join(row).strip()]
                if odd := next((n for n, row in rows if len(row) != len(header)), None):
                    raise InputError(f"line {odd}: does not have the table's {len(header)} columns")
                return (
                    layout,
                    [[row[i] for _, row in rows] for i in range(len(header))],
                    [f"line {n}" for n, _ in rows].__getitem__,
                )
    raise InputError(
        "is neither a .npz file of settings nor a table with a column basis, or theta_0, phi_0, ..."
    )


def missing_columns(text: str) -> str | None:
    """For a text that begins like a table, what its header lacks."""
    for number, line in itertools.islice(numbered_lines(text), _LINES_SEARCHED):
        layout = find_layout(max((_split(line, delimiter) for delimiter in _DELIMITERS[:-1]), key=len))
        if layout.roles:
            return (
                f"line {number}: found the columns {', '.join(map(repr, layout.names)):.200}; expected basis "
                "(or theta_0, phi_0, ...), outcome and optionally count"
            )
    return None


def read_memory(data: Any, options: Options) -> RawShots | None:
    """The table in a data frame, a mapping of columns or a list of rows, or None if it is none of them."""
    if hasattr(data, "columns") and hasattr(data, "to_dict"):
        names, columns = list(data.columns), [list(column) for _, column in data.items()]
        # A frame's index often holds its bases.
        if not find_layout([as_text(name) for name in names]).complete:
            names, columns = [data.index.name or "", *names], [list(data.index), *columns]
    elif isinstance(data, Mapping) and all(_is_list(column) for column in data.values()):
        names, columns = list(data), list(data.values())
    elif _is_list(data) and len(data) and all(isinstance(row, Mapping) for row in data):
        names = list(dict.fromkeys(name for row in data for name in row))
        columns = [[row.get(name) for row in data] for name in names]
    elif _is_list(data) and len(data) and all(_is_list(row) and len(row) for row in data):
        if not all(_is_cell(cell) for cell in data[0]):
            return None
        names = [as_text(cell) for cell in data[0]]
        if find_layout(names).complete:
            data = data[1:]
        elif len(names) in (2, 3) and _is_label(names[0], options):
            names = list(_DEFAULT_NAMES[: len(names)])
        else:
            return None
        if (odd := next((i for i, row in enumerate(data) if len(row) != len(names)), None)) is not None:
            raise InputError(f"row {odd} has {len(data[odd])} values; expected {', '.join(names)}")
        columns = [[row[i] for row in data] for i in range(len(names))]
    else:
        return None
    layout = find_layout([as_text(name) for name in names])
    if not layout.complete or not all(
        _is_cell(cell)
        for i in layout.roles.get("outcome", list(layout.histogram) or layout.roles.get("count", []))
        for cell in columns[i][:1]
    ):
        return None
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{name} {len(column)}" for name, column in zip(names, columns, strict=True))
        raise InputError(f"the columns differ in length: {lengths:.200}")
    texts = [[cell if type(cell) is str else as_text(cell) for cell in column] for column in columns]
    return raw_shots(layout, texts, "row {}".format, options, [])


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


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its first line."""
    text = text.replace(_END, "\ufffd")
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text.replace("\t", " "), flags=re.MULTILINE)
    # A quote that is never closed would swallow the rows after it, and this last one with them.
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if row == [_END]:
                return
            if reader.line_num > number and any(_swallows(cell, delimiter, len(row)) for cell in row):
                break
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {number}: a quote is not closed, or a field is too long ({error})") from error
    raise InputError(f"line {number}: a quote is not closed")


def _swallows(cell: str, delimiter: str, size: int) -> bool:
    """Whether the later lines of a quoted cell look like rows of their own."""
    lines = cell.split("\n")[1:]
    return any(line == _END or line.count(delimiter) == size - 1 > 0 for line in lines)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(_rows(line.lstrip("# "), delimiter), (0, []))[1]
    except InputError:
        return []


def _names_without_header(rows: list[list[str]], options: Options) -> Sequence[str] | None:
    first = rows[0]
    label = notation.find_label(first[0], options.letters) if len(first) in (2, 3) else None
    if label is None or not re.fullmatch(r"[01+\- ]+", first[1]):
        return None
    # Under XY, "0,1" could also be one outcome in two columns, and "10,11" a count and an outcome.
    if len(first) == 3 and all(re.fullmatch(r"[01+\- ]*", "".join(row[2:])) for row in rows):
        whole = all(len(row) == 3 and len(row[1].strip()) >= len(label) for row in rows)
        if not whole or all(len(row[2].strip()) == len(label) for row in rows):
            return None
    return _DEFAULT_NAMES[: len(first)]


def _read_rows(
    text: str, delimiter: str, start: int, names: Sequence[str] | None, options: Options, notes: list[str]
) -> RawShots:
    """The table that starts on line `start`, with a header unless `names` are given."""
    body = text.split("\n", start - 1)[-1]
    rows = _rows("\n" * (start - 1) + (body if names else body.lstrip("# ")), delimiter)
    header = list(names) if names else next(row for _, row in rows if row)
    layout, size = find_layout(header, options.label), len(header)
    if not layout.complete:
        raise InputError(f"line {start}: the header has a quote that is not closed")
    # One flat list spares the garbage collector a million small ones.
    flat: list[str] = []
    lines, skipped = [], []
    for number, row in rows:
        if not "".join(row).strip():
            continue
        if row == header or (row[0][:1] == "#" and _is_comment_row(row, layout)):
            skipped.append(number)
            continue
        if len(row) != size:
            if "".join(row[size:]).strip():
                raise InputError(f"line {number}: has {len(row)} fields, but the table has {size} columns")
            row = (row + [""] * size)[:size]
        flat += row
        lines.append(number)
    if skipped:
        notes.append(f"Skipped {len(skipped)} comment(s) or repeated header(s), from line {skipped[0]}.")
    counted = [
        *layout.histogram,
        *layout.bases,
        *layout.roles.get("count", layout.roles.get("probability", ())),
    ]
    if lines and counted and _is_total(flat, size, counted[0]):
        notes.append(f"Skipped the total on line {lines.pop()}, which is the sum of the counts.")
        del flat[-size:]
    columns = [flat[i::size] for i in range(size)]
    return raw_shots(layout, columns, lambda i: f"line {lines[i]}", options, notes)


def _is_comment_row(row: list[str], layout: Layout) -> bool:
    # In a column that is not read, "#3" is only the number of a row.
    return is_comment(",".join(row)) and (len(row) != len(layout.names) or 0 not in layout.unread())


def _is_total(flat: list[str], size: int, column: int) -> bool:
    if not any(re.fullmatch(r"(grand )?totals?:?|sum:?", plain(cell).lower()) for cell in flat[-size:]):
        return False
    try:
        counts = notation.parse_counts(flat[column::size], str)
        return counts[:-1].sum() == counts[-1]
    except InputError:
        pass
    try:
        shares = projectors.numbers(flat[column::size], str)
    except InputError:
        return False
    return abs(shares[:-1].sum() - shares[-1]) <= SUM_ROUNDING
