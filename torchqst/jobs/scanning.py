"""A scan: one fit for each value of a column, and one page that compares them."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

from torchqst.errors import InputError
from torchqst.jobs import output
from torchqst.likelihood.ranks import Ranks
from torchqst.readers.common.selection import NoRowsError, parse_where
from torchqst.readers.reader import read_shots, values_of
from torchqst.report import scan
from torchqst.storage import files
from torchqst.tomography.checkpoint import Result

_MOST_VALUES = 1000  # A column with more numbers the shots, and is no scan.
_NAME_LENGTH = 40  # The characters of a value that go into the name of its folder.


def fit_each(
    fit: Callable[..., Result], source: Any, column: str, reading: dict[str, Any], options: dict[str, Any]
) -> dict[str, Result]:
    """The results by value. `reading` holds keywords of `read_shots`, and `options` those of `fit`."""
    if callable(source):
        source = source()
    values = _values(source, column, reading)
    resume = options.get("resume", False)
    overwrite = options.get("overwrite", False)

    with contextlib.ExitStack() as stack:
        folder = None
        if Ranks(options.get("group")).rank == 0:
            folder = output.open_folder(options.get("out"), "scan", resume, overwrite)
        if folder:
            stack.callback(folder.close)
            if not resume:
                folder.claim(overwrite, {})

        results = {}
        for number, value in enumerate(values):
            where: Any = parse_where(reading.get("where")) | {column: value}
            place = folder.path / _folder_name(number, value) if folder else None
            selection = reading | {"where": where}
            keywords = options | {"out": place}
            with contextlib.suppress(NoRowsError):
                results[value] = fit(read_shots(source, **selection), **keywords)
        if not results:
            raise InputError("no row has the values of --where (where=)")

        if folder:
            for name, text in scan.files(column, results).items():
                files.write_text(folder.path / name, text)
    return results


def _values(source: Any, column: str, reading: dict[str, Any]) -> list[str]:
    """The different values of the column, sorted if they are all numbers."""
    values = values_of(source, column, **reading)
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(
            f"--each (each=) needs a column with 1 to {_MOST_VALUES:,} values, and {column!r} has "
            f"{len(values):,}"
        )
    try:
        return sorted(values, key=float)
    except ValueError:
        return values


def _folder_name(number: int, value: str) -> str:
    # A value is the user's text, and must not choose the place of a folder.
    harmless = re.sub(r"[^A-Za-z0-9.+-]", "_", value)
    return f"{number}-{harmless[:_NAME_LENGTH]}".rstrip(".")
