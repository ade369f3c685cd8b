"""Which reader a file or an object belongs to, judged by its contents."""

import contextlib
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import as_array
from torchqst.measurement.shots import Shots
from torchqst.readers.common import native, packed_files, safe_io, text
from torchqst.readers.common.notation import Labels, Outcomes
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.common.safe_io import PathLike
from torchqst.readers.sdks import arrays, counts, pastaq
from torchqst.readers.tables import in_memory, samples, table

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, and nothing is ever unpickled",
    (b"\x28\xb5\x2f\xfd",): "is compressed with zstd; unpack it first",
    (b"\xd0\xcf\x11\xe0",): "is an old Office file; save the sheet as CSV or .xlsx",
    (b"MATLAB ",): "is a MATLAB file; save the shots as CSV",
}
_MALFORMED = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    OSError,
    EOFError,
    RuntimeError,
    SyntaxError,
    zlib.error,
    zipfile.BadZipFile,
)
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")  # With members, and without.
_MARK_BYTES = 8  # Enough for the longest mark at the start of a file.
_ENTRIES_SAMPLED = 1000  # Enough to tell an array of bases from one of outcomes.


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
        start = stream.read(_MARK_BYTES)
        if start.startswith(_ZIP_MARKS):
            return _from_zip(path, stream, options)
        if start.startswith(b"\x93NUMPY"):
            return _from_memory(safe_io.read_array(path), options)
        if start.startswith(b"\x89HDF"):
            return pastaq.read_file(path)
        for marks, cause in _REFUSED.items():
            if start.startswith(marks):
                raise InputError(cause)
        content = text.decode(packed_files.unpacked(packed_files.read_all(stream, start)))
        return _from_text(content, options)


def _from_zip(path: PathLike, stream: IO[bytes], options: Options) -> RawShots | Labels:
    """From a workbook, one zipped text file, or a `.npz` file."""
    keys = safe_io.archive_keys(path)
    if "xl/workbook.xml" in keys:
        return _from_text(packed_files.sheet(stream, options), options)
    pickled = any(key.endswith((".pkl", ".pickle")) for key in keys)
    member = None if pickled else packed_files.only_member(stream)
    if member is not None:
        return _from_text(text.decode(member), options)
    return _from_archive(path, options)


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
    named = _read_arrays(path, keys, options)
    if found := arrays.read_named(named, options) or in_memory.read_memory(named, options):
        return found
    if any(key in keys for key in (*native.TABLES, *arrays.RANDOMMEAS_TABLES)):
        raise InputError(
            "has no `outcomes`: it lists settings and holds no shots. Give it beside the results, with "
            + option("settings")
        )
    if len(named) == 1:
        (only,) = named.values()
        if only.ndim == 3:
            return arrays.read_array(only, options)
    alphabet = set("XYZ" + "".join(options.letters).upper())
    if all(set(key.upper()) <= alphabet for key in named):
        return counts.read_nested(named, options)
    raise InputError(
        f"has the arrays {keys!r:.200}; expected `outcomes` and a table of settings (unitaries, angles, "
        f"bases). For PennyLane's arrays under other names, give {option('format', 'pennylane')}"
    )


def _read_arrays(path: PathLike, keys: list[str], options: Options) -> dict[str, np.ndarray]:
    """The arrays that a known format needs, or else all. Beside `outcomes`, others may be columns."""
    wanted = [] if options.format == "pennylane" else arrays.wanted_keys(keys)
    named = safe_io.read_archive(path, wanted or keys)
    if "outcomes" in named:
        for key in set(keys) - set(named):
            # An array that cannot be read was never needed.
            with contextlib.suppress(InputError):
                named |= safe_io.read_archive(path, [key])
    return named


def _from_memory(data: Any, options: Options) -> RawShots | Labels:
    if isinstance(data, Shots):
        # They are in the project's conventions already, but options may still apply to them.
        return RawShots(
            "native",
            Outcomes(data.outcomes),
            data.settings,
            data.setting,
            data.counts,
            strings=False,
            extras=data.extras(),
            coupling=data.coupling,
        )
    is_frame = hasattr(data, "columns")
    if not is_frame and hasattr(data, "bits") and hasattr(data, "recipes"):
        return arrays.read_shadow(as_array(data.bits, "bits"), as_array(data.recipes, "recipes"))
    if not is_frame and hasattr(data, "__array__"):
        return _from_array(as_array(data, "the array"), options)
    return _from_structure(data, options)


def _from_array(array: np.ndarray, options: Options) -> RawShots | Labels:
    if array.dtype.names:
        return _from_structure({name: array[name] for name in array.dtype.names}, options)
    if array.dtype.kind not in "biuf" and array.ndim == 2 and array.size:
        as_table = in_memory.read_memory(array.tolist(), options)
        # Rows without any digit are the letters of bases.
        if as_table and any(map(str.isdigit, str(array[-1]))):
            return as_table
    return arrays.read_array(array, options)


def _from_structure(data: Any, options: Options) -> RawShots:
    """From JSON, or the like of it in memory."""
    found = None
    if isinstance(data, Mapping) and not _has_mappings(data):
        found = arrays.read_named(data, options)
    elif isinstance(data, list | tuple) and len(data) == 2 and options.settings is None:
        found = _from_pair(data, options)
    return found or in_memory.read_memory(data, options) or counts.read_nested(data, options)


def _from_pair(pair: Sequence[Any], options: Options) -> RawShots | None:
    """From PennyLane's (bits, recipes), or from bases and outcomes in either order."""
    first, second = map(_numeric_or_text, pair)
    if first is None or second is None or len(first) != len(second):
        return None
    numeric = first.dtype.kind in "biuf" and second.dtype.kind in "biuf"
    if numeric and first.ndim == second.ndim == 2:
        return arrays.read_shadow(first, second)
    for bases, outcomes in ((first, second), (second, first)):
        if _is_letters(bases) and not _is_letters(outcomes):
            return _from_structure({"bases": bases, "outcomes": outcomes}, options)
    return None


def _has_mappings(data: Mapping[Any, Any]) -> bool:
    """Whether what would be arrays are counts instead."""
    value = data.get("outcomes", data.get("measurement_results"))
    if isinstance(value, list) and value:
        value = value[0]
    return isinstance(value, Mapping)


def _numeric_or_text(value: Any) -> np.ndarray | None:
    if not (isinstance(value, list | tuple) or hasattr(value, "__array__")):
        return None
    try:
        array = as_array(value, "the array")
    except InputError:
        return None
    return array if array.dtype.kind in "biufUS" and array.ndim and array.size else None


def _is_letters(array: np.ndarray) -> bool:
    return array.dtype.kind in "US" and bool(np.strings.isalpha(array.ravel()[:_ENTRIES_SAMPLED]).all())
