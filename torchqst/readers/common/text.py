"""From the bytes of a text file to its lines or its JSON."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_JSON_COMMENT = re.compile(r"^[ \t]*//.*", re.MULTILINE)
_SPACE = re.compile(r"\s*")
# ASCII in UTF-16 has a zero in every other byte; the slack is for a few other characters.
_UTF16_ZERO_SHARE = 0.8
# Random bytes have about 80 control characters in a thousand, and text next to none.
_MOST_CONTROLS = 20


def decode(raw: bytes) -> str:
    """The text, with plain line ends and without byte-order marks or code fences."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    even, odd = raw[:200:2], raw[1:200:2]
    if encoding == "utf-8" and max(even.count(0), odd.count(0)) > len(odd) * _UTF16_ZERO_SHARE:
        encoding = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    # Shots are ASCII in every code page. A stray byte is harmless in a title, and refused in the data.
    text = raw.decode(encoding, errors="replace").replace("\ufeff", "")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:1000])) > _MOST_CONTROLS:
        raise InputError("is neither text nor a .npz, .npy or HDF5 file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "```" in text:
        text = re.sub(r"^```\w*[ \t]*$", "", text, flags=re.MULTILINE)
    if not text or text.isspace():
        raise InputError("is empty")
    return text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, trimmed, each with its number."""
    for number, match in enumerate(re.finditer(r"(.*)\n?", text), 1):
        if line := match[1].strip():
            yield number, line


def is_comment(line: str) -> bool:
    """Whether a line starts with a comment mark, and not with a spreadsheet's error such as #DIV/0!."""
    return line.startswith("#") and not re.match(r"#[^\s#,;]+[!?]|#N/?[ADV]\b|#{2,}[,;\t]", line)


def is_json(text: str) -> bool:
    """Whether the text starts as JSON does, and not as a title in brackets."""
    return bool(re.match(r"""(?:\s|//.*\n)*+(\{|\[\s*([\[\]{"']|$))""", text))


def load_json(text: str) -> Any:
    """The JSON value, or a list of them where several follow one another."""
    if "//" in text:
        text = _JSON_COMMENT.sub("", text)
    brackets = np.frombuffer(re.sub(r"[^\[\]{}]+", "", _JSON_STRING.sub("", text)).encode(), np.uint8)
    depth = np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0)
    if depth > limits.MAX_JSON_DEPTH:
        raise InputError(f"the JSON is nested {depth:,} deep, past the limit of {limits.MAX_JSON_DEPTH}")
    decoder, values, position = json.JSONDecoder(object_pairs_hook=_without_repeats), [], 0
    try:
        while (space := _SPACE.match(text, position)) and space.end() < len(text):
            value, position = decoder.raw_decode(text, space.end())
            values.append(value)
    except json.JSONDecodeError as error:
        before, at = text[: error.pos].rstrip()[-1:], text[error.pos : error.pos + 1]
        cause = error.msg
        if at == "'":
            cause = "it has single quotes, as Python prints them; write it with json.dump"
        elif before == "," and at in ("}", "]"):
            cause = "a comma follows the last item"
        raise InputError(f"line {error.lineno}, column {error.colno}: is not valid JSON: {cause}") from error
    return values[0] if len(values) == 1 else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    merged = dict(pairs)
    if len(merged) < len(pairs):
        repeated = min(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
        raise InputError(
            f"the key {repeated!r:.60} occurs twice in one JSON object, where the second would replace the "
            "first; merge them, or put them in a list of objects"
        )
    return merged
