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


def fit_each(
    fit: Callable[..., Result], source: Any, column: str, reading: dict[str, Any], options: dict[str, Any]
) -> dict[str, Result]:
    """The results by value. `reading` holds keywords of `read_shots`, and `options` those of `fit`."""
    source = source() if callable(source) else source
    if not 0 < len(values := values_of(source, column, **reading)) <= _MOST_VALUES:
        raise InputError(
            f"--each (each=) needs a column with 1 to {_MOST_VALUES:,} values, and {column!r} has "
            f"{len(values):,}"
        )
    with contextlib.suppress(ValueError):
        values = sorted(values, key=float)
    again, results = [options.get(name, False) for name in ("resume", "overwrite")], {}
    folder = (
        output.open_folder(options.get("out"), "scan", *again)
        if Ranks(options.get("group")).rank == 0
        else None
    )
    with contextlib.closing(folder) if folder else contextlib.nullcontext():
        if folder and not again[0]:
            folder.claim(again[1], {})
        for number, value in enumerate(values):
            where: Any = parse_where(reading.get("where")) | {column: value}
            # A value is the user's text, and must not choose the place of a folder.
            place = folder and folder.path / f"{number}-{re.sub(r'[^A-Za-z0-9.+-]', '_', value)[:40]}".rstrip(
                "."
            )
            with contextlib.suppress(NoRowsError):
                results[value] = fit(
                    read_shots(source, **reading | {"where": where}), **options | {"out": place}
                )
        if not results:
            raise InputError("no row has the values of --where (where=)")
        for name, text in scan.files(column, results).items() if folder else ():
            with files.atomic(folder.path / name) as stream:  # type: ignore[union-attr]
                stream.write(text.encode(errors="backslashreplace"))
    return results
