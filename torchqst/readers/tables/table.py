"""Finding a table's header and cells, in CSV and its relatives. `cells` says what they mean."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

from torchqst.errors import InputError
from torchqst.readers.common import notation
from torchqst.readers.common.notation import Place, plain
from torchqst.readers.common.options import Options
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.common.text import is_comment, numbered_lines
from torchqst.readers.tables import projectors
from torchqst.readers.tables.cells import SUM_ROUNDING, raw_shots
from torchqst.readers.tables.columns import DEFAULT_NAMES, Layout, find_layout

_DELIMITERS = (",", ";", "\t", "|")
_LINES_SEARCHED = 200  # For a header, which may stand below a title and remarks.
_END = "\uffff"  # A last row of our own, in a character that Unicode leaves unassigned.


def read_text(text: str, options: Options) -> RawShots | None:
    """The table in a text, or None if it has none."""
    head = _head(text)
    # Spaces come last, so that a title such as "basis and outcome of run 3" is not taken for the header.
    for delimiters in (_DELIMITERS, (" ",)):
        for lines_above, (number, line) in enumerate(head):
            for delimiter in delimiters:
                if delimiter in line and find_layout(_split(line, delimiter), options.label).complete:
                    notes = [f"Skipped {lines_above} line(s) above the header."] if lines_above else []
                    return _read_rows(text, delimiter, number, None, options, notes)
    data = [line for _, line in head if not is_comment(line)]
    if not data:
        return None
    first_number, _ = head[0]
    for delimiter in (*_DELIMITERS, " "):
        rows = [_split(line, delimiter) for line in data]
        if names := _names_without_header(rows, options):
            notes = [f"There is no header; the columns were taken as {', '.join(names)}."]
            return _read_rows(text, delimiter, first_number, names, options, notes)
    return None


def read_columns(text: str) -> tuple[Layout, list[list[str]], Place]:
    """The layout and the columns of a table whose header is the first line that names its settings."""
    for number, line in _head(text):
        for delimiter in _DELIMITERS:
            layout = find_layout(_split(line, delimiter))
            if "basis" in layout.roles or layout.has_angles:
                columns, place = _columns_below(text, delimiter, number, len(layout.names))
                return layout, columns, place
    raise InputError(
        "is neither a .npz file of settings nor a table with a column basis, or theta_0, phi_0, ..."
    )


def missing_columns(text: str) -> str | None:
    """For a text that begins like a table, what its header lacks."""
    for number, line in _head(text):
        finest_split = max((_split(line, delimiter) for delimiter in _DELIMITERS), key=len)
        layout = find_layout(finest_split)
        if layout.roles:
            return (
                f"line {number}: found the columns {', '.join(map(repr, layout.names)):.200}; expected basis "
                "(or theta_0, phi_0, ...), outcome and optionally count"
            )
    return None


def _head(text: str) -> list[tuple[int, str]]:
    """The lines among which a header is sought, each with its number."""
    return list(itertools.islice(numbered_lines(text), _LINES_SEARCHED))


def _columns_below(text: str, delimiter: str, header_line: int, size: int) -> tuple[list[list[str]], Place]:
    """The columns under a header, whose every row must be whole."""
    rows = {
        number: row for number, row in _rows(text, delimiter) if number > header_line and not _is_blank(row)
    }
    for number, row in rows.items():
        if len(row) != size:
            raise InputError(f"line {number}: does not have the table's {size} columns")
    columns = [[row[i] for row in rows.values()] for i in range(size)]
    line_numbers = list(rows)
    return columns, lambda i: f"line {line_numbers[i]}"


def _is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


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
            spans_lines = reader.line_num > number
            if spans_lines and any(_swallows(cell, delimiter, len(row)) for cell in row):
                break
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {number}: a quote is not closed, or a field is too long ({error})") from error
    raise InputError(f"line {number}: a quote is not closed")


def _swallows(cell: str, delimiter: str, size: int) -> bool:
    """Whether the later lines of a quoted cell look like rows of their own."""
    later_lines = cell.split("\n")[1:]
    if _END in later_lines:
        return True
    return size > 1 and any(line.count(delimiter) == size - 1 for line in later_lines)


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, which may be marked as a comment. There are none if a quote is left open."""
    with contextlib.suppress(InputError):
        for _, row in _rows(line.lstrip("# "), delimiter):
            return row
    return []


def _names_without_header(rows: list[list[str]], options: Options) -> Sequence[str] | None:
    """The default names, if the rows can only be a basis, an outcome and perhaps a count."""
    first = rows[0]
    if len(first) not in (2, 3):
        return None
    label = notation.find_label(first[0], options.letters)
    if label is None or not re.fullmatch(r"[01+\- ]+", first[1]):
        return None
    # Under XY, "0,1" could also be one outcome in two columns, and "10,11" a count and an outcome.
    if len(first) == 3 and all(re.fullmatch(r"[01+\- ]*", "".join(row[2:])) for row in rows):
        sites = len(label)
        second_fits_outcome = all(len(row) == 3 and len(row[1].strip()) >= sites for row in rows)
        if not second_fits_outcome:
            return None
        third_fits_outcome = all(len(row[2].strip()) == sites for row in rows)
        if third_fits_outcome:
            return None
    return DEFAULT_NAMES[: len(first)]


def _read_rows(
    text: str, delimiter: str, start: int, names: Sequence[str] | None, options: Options, notes: list[str]
) -> RawShots:
    """The table that starts on line `start`, with a header unless `names` are given."""
    lines_above = start - 1
    body = text.split("\n", lines_above)[-1]
    if not names:
        body = body.lstrip("# ")
    # Blank lines in place of those above keep the numbers of the others.
    rows = _rows("\n" * lines_above + body, delimiter)
    header = list(names) if names else next(row for _, row in rows if row)
    layout = find_layout(header, options.label)
    if not layout.complete:
        raise InputError(f"line {start}: the header has a quote that is not closed")

    cells, line_numbers = _gather_cells(rows, layout, notes)
    size = len(header)
    count_roles = layout.roles.get("count") or layout.roles.get("probability", [])
    summable = [*layout.histogram, *layout.bases, *count_roles]
    if line_numbers and summable and _ends_in_total(cells, size, summable[0]):
        total_line = line_numbers.pop()
        del cells[-size:]
        notes.append(f"Skipped the total on line {total_line}, which is the sum of the counts.")
    columns = [cells[i::size] for i in range(size)]
    return raw_shots(layout, columns, lambda i: f"line {line_numbers[i]}", options, notes)


def _gather_cells(
    rows: Iterator[tuple[int, list[str]]], layout: Layout, notes: list[str]
) -> tuple[list[str], list[int]]:
    """The cells of all rows of data in turn, and the line of each row.

    One flat list spares the garbage collector a million small ones.
    """
    header = list(layout.names)
    size = len(header)
    cells: list[str] = []
    line_numbers = []
    skipped = []
    for number, row in rows:
        if _is_blank(row):
            continue
        if row == header or (row[0].startswith("#") and _is_comment_row(row, layout)):
            skipped.append(number)
            continue
        if len(row) != size:
            if not _is_blank(row[size:]):
                raise InputError(f"line {number}: has {len(row)} fields, but the table has {size} columns")
            padded = row + [""] * size
            row = padded[:size]
        cells += row
        line_numbers.append(number)
    if skipped:
        notes.append(f"Skipped {len(skipped)} comment(s) or repeated header(s), from line {skipped[0]}.")
    return cells, line_numbers


def _is_comment_row(row: list[str], layout: Layout) -> bool:
    # In a column that is not read, "#3" is only the number of a row.
    return is_comment(",".join(row)) and (len(row) != len(layout.names) or 0 not in layout.unread())


def _ends_in_total(cells: list[str], size: int, column: int) -> bool:
    """Whether the last row is called a total, and in this column is the sum of the others."""
    last_row = cells[-size:]
    if not any(re.fullmatch(r"(grand )?totals?:?|sum:?", plain(cell).lower()) for cell in last_row):
        return False
    amounts = cells[column::size]
    with contextlib.suppress(InputError):
        counts = notation.parse_counts(amounts, str)
        return counts[:-1].sum() == counts[-1]
    with contextlib.suppress(InputError):
        shares = projectors.numbers(amounts, str)
        return abs(shares[:-1].sum() - shares[-1]) <= SUM_ROUNDING
    return False
