"""Reading arrays without unpickling or overrunning memory."""

import contextlib
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from typing import IO, Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError

PathLike = str | os.PathLike[str]
_DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
)


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any complaint about its contents."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}:"):
            raise
        raise InputError(f"{path}: {error}") from error


def open_input(path: PathLike) -> IO[bytes]:
    """Open a file to read, or say why not."""
    try:
        return open(path, "rb")
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def read_array(path: PathLike) -> np.ndarray:
    """The array of a `.npy` file."""
    with open_input(path) as stream, naming(path), _decoding(".npy"):
        return read_npy(stream, os.fstat(stream.fileno()).st_size, "the array")


def archive_keys(path: PathLike) -> list[str]:
    """The names of the arrays in a `.npz` file."""
    with open_input(path) as stream, naming(path), _decoding(".npz"), zipfile.ZipFile(stream) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_archive(path: PathLike, keys: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """Those of `keys` that a `.npz` file has, by default all. Other members are never unpacked."""
    with open_input(path) as stream, naming(path), _decoding(".npz"), zipfile.ZipFile(stream) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        wanted = set(members if keys is None else keys)
        members = {key: member for key, member in members.items() if key in wanted}
        size = sum(member.file_size for member in members.values())
        if size > limits.MAX_UNPACKED_BYTES:
            raise InputError(
                f"unpacks to {limits.format_bytes(size)}, past the limit of "
                f"{limits.format_bytes(limits.MAX_UNPACKED_BYTES)}"
            )
        limits.check_memory("unpacking it", 2 * size)
        arrays = {}
        for key, member in members.items():
            with archive.open(member) as part:
                arrays[key] = read_npy(part, member.file_size, f"`{key}`")
        return arrays


def check_version(arrays: Mapping[str, Any], known: int) -> None:
    """Refuse a `format_version` that a later release wrote."""
    found = arrays.get("format_version", 1)
    version = np.asarray(found)
    if version.size != 1 or version.dtype.kind not in "iu" or version.item() < 1:
        raise InputError(f"format_version must be one positive integer, got {found!r:.40}")
    if version.item() > known:
        raise InputError(
            f"has format_version {version.item()}, which is newer than this torchqst knows ({known}); "
            "upgrade torchqst to open it"
        )


@contextlib.contextmanager
def _decoding(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"is truncated, damaged or not a {kind} file ({error})") from error


def read_npy(stream: IO[bytes], size: int, name: str) -> np.ndarray:
    """The array in a stream of `size` bytes, which messages call `name`."""
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects, which are never unpickled; save numbers or strings")
    needed = math.prod(shape) * max(1, dtype.itemsize)
    if needed > size:
        raise InputError(f"is truncated: {name} has shape {shape}, which needs {needed:,} bytes of {size:,}")
    limits.check_memory(f"reading {name}", needed)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
