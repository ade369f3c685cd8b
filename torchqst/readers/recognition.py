"""Which reader a file or an object belongs to, judged by its contents."""

import contextlib
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import as_array
from torchqst.measurement.shots import Shots
from torchqst.readers.common import native, packed_files, safe_io, text
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import Labels, Outcomes
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.safe_io import PathLike
from torchqst.readers.sdks import arrays, counts, pastaq
from torchqst.readers.tables import samples, table

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, and nothing is ever unpickled",
    (b"\x28\xb5\x2f\xfd",): "is compressed with zstd; unpack it first",
    (b"\xd0\xcf\x11\xe0",): "is an old Office file; save the sheet as CSV or .xlsx",
    (b"MATLAB ",): "is a MATLAB file; save the shots as CSV",
}
_MALFORMED = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
    *(OSError, EOFError, RuntimeError, SyntaxError, zlib.error, zipfile.BadZipFile),
)


def recognise(source: Any, options: Options) -> RawShots | Labels:
    """What one file or object holds: shots, or the bases that go with another file's samples."""
    try:
        if isinstance(source, str | os.PathLike):
            return _from_file(source, options)
        return _from_memory(source, options)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError("is too large for the free memory") from error
    except _MALFORMED as error:
        # Readers name the faults that people make. This is for a wrong type or a lost key deep inside.
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"is damaged, or not laid out as its format requires: {cause:.200}") from error


def _from_file(path: PathLike, options: Options) -> RawShots | Labels:
    with safe_io.open_input(path) as stream:
        start = stream.read(8)
        if start.startswith(b"PK") and start[2:4] in (b"\x03\x04", b"\x05\x06"):
            keys = safe_io.archive_keys(path)
            if "xl/workbook.xml" in keys:
                return _from_text(packed_files.sheet(stream, options), options)
            pickled = any(key.endswith((".pkl", ".pickle")) for key in keys)
            inside = None if pickled else packed_files.only_member(stream)
            return (
                _from_archive(path, options) if inside is None else _from_text(text.decode(inside), options)
            )
        if start.startswith(b"\x93NUMPY"):
            return _from_memory(safe_io.read_array(path), options)
        if start.startswith(b"\x89HDF"):
            return pastaq.read_file(path)
        for marks, cause in _REFUSED.items():
            if start.startswith(marks):
                raise InputError(cause)
        return _from_text(text.decode(packed_files.unpacked(packed_files.read_all(stream, start))), options)


def _from_text(content: str, options: Options) -> RawShots | Labels:
    if text.is_json(content):
        return _from_structure(text.load_json(content), options)
    if options.format == "csv":
        found: RawShots | Labels | None = table.read_text(content, options)
    elif options.format in ("huang", "qucumber"):
        found = samples.read_text(content)
    else:
        found = table.read_text(content, options) or samples.read_text(content)
    if found is None:
        number, line = next(text.numbered_lines(content))
        raise InputError(
            table.missing_columns(content)
            or f"line {number}: {line!r:.60} does not begin a known format; expected JSON, a table with the "
            "columns basis, outcome and optionally count, or the text of Huang or QuCumber"
        )
    return found


def _from_archive(path: PathLike, options: Options) -> RawShots | Labels:
    keys = safe_io.archive_keys(path)
    if any(key.endswith(("data.pkl", ".pickle")) for key in keys):
        raise InputError("holds a pickle, and nothing is ever unpickled")
    if "[Content_Types].xml" in keys or "mimetype" in keys:
        raise InputError("is an Office file of another kind than .xlsx; save the sheet as CSV")
    if "site_0" in keys and "outcomes" not in keys:
        raise InputError("is a model, and holds no shots")
    wanted = arrays.wanted_keys(keys) if options.format != "pennylane" else []
    named = safe_io.read_archive(path, wanted or keys)
    for key in set(keys) - set(named) if "outcomes" in named else ():
        # An array that cannot be read was never needed.
        with contextlib.suppress(InputError):
            named |= safe_io.read_archive(path, [key])
    if found := arrays.read_named(named, options) or table.read_memory(named, options):
        return found
    if any(key in keys for key in (*native.TABLES, *arrays.RANDOMMEAS_TABLES)):
        raise InputError(
            "has no `outcomes`: it lists settings and holds no shots. Give it beside the results, with "
            + option("settings")
        )
    if len(named) == 1 and (only := next(iter(named.values()))).ndim == 3:
        return arrays.read_array(only, options)
    if all(set(key.upper()) <= set("XYZ" + "".join(options.letters).upper()) for key in named):
        return counts.read_nested(named, options)
    raise InputError(
        f"has the arrays {keys!r:.200}; expected `outcomes` and a table of settings (unitaries, angles, "
        f"bases). For PennyLane's arrays under other names, give {option('format', 'pennylane')}"
    )


def _from_memory(data: Any, options: Options) -> RawShots | Labels:
    if isinstance(data, Shots):
        # They are in the project's conventions already, but options may still apply to them.
        stored = Outcomes(data.outcomes)
        return RawShots(
            "native",
            stored,
            data.settings,
            data.setting,
            data.counts,
            strings=False,
            extras=data.extras(),
            coupling=data.coupling,
        )
    if hasattr(data, "bits") and hasattr(data, "recipes") and not hasattr(data, "columns"):
        return arrays.read_shadow(as_array(data.bits, "bits"), as_array(data.recipes, "recipes"))
    if hasattr(data, "__array__") and not hasattr(data, "columns"):
        array = as_array(data, "the array")
        if array.dtype.names:
            return _from_structure({name: array[name] for name in array.dtype.names}, options)
        if array.dtype.kind in "biuf":
            return arrays.read_array(array, options)
        rows = table.read_memory(array.tolist(), options) if array.ndim == 2 and array.size else None
        return rows if rows and any(map(str.isdigit, str(array[-1]))) else arrays.read_array(array, options)
    return _from_structure(data, options)


def _from_structure(data: Any, options: Options) -> RawShots:
    """From JSON, or the like of it in memory."""
    if isinstance(data, Mapping) and not _has_mappings(data) and (found := arrays.read_named(data, options)):
        return found
    if isinstance(data, list | tuple) and len(data) == 2 and options.settings is None:
        first, second = (_numeric_or_text(half) for half in data)
        if first is not None and second is not None and len(first) == len(second):
            kinds = [half.dtype.kind in "US" for half in (first, second)]
            if not any(kinds) and first.ndim == second.ndim == 2:
                return arrays.read_shadow(first, second)
            bases, outcomes = (first, second) if _is_letters(first) else (second, first)
            if _is_letters(bases) and not _is_letters(outcomes):
                return _from_structure({"bases": bases, "outcomes": outcomes}, options)
    return table.read_memory(data, options) or counts.read_nested(data, options)


def _has_mappings(data: Mapping[Any, Any]) -> bool:
    """Whether what would be arrays are counts instead."""
    value = data.get("outcomes", data.get("measurement_results"))
    return isinstance(value[0] if isinstance(value, list) and value else value, Mapping)


def _numeric_or_text(value: Any) -> np.ndarray | None:
    if not (isinstance(value, list | tuple) or hasattr(value, "__array__")):
        return None
    try:
        array = as_array(value, "the array")
    except InputError:
        return None
    return array if array.dtype.kind in "biufUS" and array.ndim and array.size else None


def _is_letters(array: np.ndarray) -> bool:
    return array.dtype.kind in "US" and bool(np.strings.isalpha(array.ravel()[:1000]).all())
