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
_NOT_SPACE = re.compile(r"\S")
# ASCII in UTF-16 has a zero in every other byte; the slack is for a few other characters.
_UTF16_ZERO_SHARE = 0.8
_BYTES_SAMPLED = 200  # For that share.
_CHARACTERS_SAMPLED = 1000  # For control characters.
# Random bytes have about 80 control characters in a thousand, and text next to none.
_MOST_CONTROLS = 20


def decode(raw: bytes) -> str:
    """The text, with plain line ends and without byte-order marks or code fences."""
    # Shots are ASCII in every code page. A stray byte is harmless in a title, and refused in the data.
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "")
    controls = re.findall(r"[\x00-\x08\x0e-\x19]", text[:_CHARACTERS_SAMPLED])
    if len(controls) > _MOST_CONTROLS:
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
    _check_depth(text)
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    values = []
    position = 0
    try:
        while next_value := _NOT_SPACE.search(text, position):
            value, position = decoder.raw_decode(text, next_value.start())
            values.append(value)
    except json.JSONDecodeError as error:
        cause = _explain(error, text)
        raise InputError(f"line {error.lineno}, column {error.colno}: is not valid JSON: {cause}") from error
    return values[0] if len(values) == 1 else values


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    sample = raw[:_BYTES_SAMPLED]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    pairs = len(sample) // 2
    if max(even_zeros, odd_zeros) > pairs * _UTF16_ZERO_SHARE:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def _check_depth(text: str) -> None:
    """Refuse JSON that is nested too deep, before the parser recurses into it."""
    without_strings = _JSON_STRING.sub("", text)
    brackets = np.frombuffer(re.sub(r"[^\[\]{}]+", "", without_strings).encode(), np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), 1, -1)
    depth = np.cumsum(steps).max(initial=0)
    if depth > limits.MAX_JSON_DEPTH:
        raise InputError(f"the JSON is nested {depth:,} deep, past the limit of {limits.MAX_JSON_DEPTH}")


def _explain(error: json.JSONDecodeError, text: str) -> str:
    """The cause of an error, in plain words for the two faults that people make most."""
    if text.startswith("'", error.pos):
        return "it has single quotes, as Python prints them; write it with json.dump"
    after_comma = text[: error.pos].rstrip().endswith(",")
    if after_comma and text.startswith(("}", "]"), error.pos):
        return "a comma follows the last item"
    return error.msg


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    merged = dict(pairs)
    if len(merged) < len(pairs):
        occurrences = Counter(key for key, _ in pairs)
        repeated = min(key for key, count in occurrences.items() if count > 1)
        raise InputError(
            f"the key {repeated!r:.60} occurs twice in one JSON object, where the second would replace the "
            "first; merge them, or put them in a list of objects"
        )
    return merged
