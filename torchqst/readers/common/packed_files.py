"""Compressed files and spreadsheets, as the plain bytes or text inside them."""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import zipfile
from typing import IO, Any

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.readers.common import selection
from torchqst.readers.common.notation import as_text
from torchqst.readers.common.options import Options

# Python's strings and lists take about this many bytes for each byte of a text file.
_TEXT_OVERHEAD = 24
# The same for each unpacked byte of a workbook, most of which is markup.
_WORKBOOK_OVERHEAD = 4
_BLOCK_BYTES = 2**24  # Memory is checked after each block.
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def read_all(stream: IO[bytes], start: bytes = b"") -> bytes:
    """The rest of a stream. A pipe or a compressed file has no size to check beforehand."""
    blocks = [start]
    while block := stream.read(_BLOCK_BYTES):
        blocks.append(block)
        limits.check_memory("reading it as text", _TEXT_OVERHEAD * sum(map(len, blocks)))
    return b"".join(blocks)


def unpacked(raw: bytes) -> bytes:
    """The contents of a gzip, bzip2 or xz file, or else the bytes as they are."""
    for mark, opener in _OPENERS.items():
        if raw.startswith(mark):
            try:
                with opener(io.BytesIO(raw)) as stream:
                    return read_all(stream)
            except lzma.LZMAError as error:
                raise InputError(f"is a damaged xz file ({error})") from error
    return raw


def only_member(stream: IO[bytes]) -> bytes | None:
    """The one file in a zip archive, unless that is an array or there are several."""
    with zipfile.ZipFile(stream) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1 or names[0].endswith(".npy"):
            return None
        with archive.open(names[0]) as member:
            return read_all(member)


def sheet(stream: IO[bytes], options: Options) -> str:
    """The sheet of an Excel workbook that has cells, as CSV. Among several, `where` chooses."""
    texts = _sheets_as_csv(stream)
    if not texts:
        raise InputError("is empty")
    if len(texts) > 1 and selection.wanted("sheet", options) is None:
        raise InputError(
            f"has the sheets {', '.join(texts):.200}; choose one with --where sheet=NAME (where=)"
        )
    keep = selection.kept({"sheet": list(texts)}, len(texts), options)
    return "".join(itertools.compress(texts.values(), keep))


def _sheets_as_csv(stream: IO[bytes]) -> dict[str, str]:
    """Each sheet that has cells, by its title."""
    with zipfile.ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check_memory("reading the workbook", _WORKBOOK_OVERHEAD * size)
    book = require("openpyxl", "excel").load_workbook(stream, read_only=True, data_only=True)
    texts = {}
    for page in book.worksheets:
        page.reset_dimensions()
        rows = [[as_text(cell) for cell in row] for row in page.iter_rows(values_only=True)]
        if any(map(any, rows)):
            out = io.StringIO()
            csv.writer(out, lineterminator="\n").writerows(rows)
            texts[page.title] = out.getvalue()
    return texts
