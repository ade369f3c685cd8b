"""Outcomes as people write them: bits, signs, hexadecimal numbers and the names of levels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.readers.common.notation import (
    LOST,
    PUNCTUATION,
    Outcomes,
    Place,
    check_same_length,
    check_size,
    is_digits,
    plain,
)

_POINT_ZERO = re.compile(r"(?<=[0-9])\.0*(e[+-]?0+)?(?![0-9e])", re.IGNORECASE)
_OUTCOME = re.compile(r"[0-9+?-]+")
_HEX = re.compile(r"0x[0-9a-f]+", re.IGNORECASE)
_EXPONENT_NOTATION = re.compile(r"[0-9][.,]?[0-9]*e\+?[0-9]+", re.IGNORECASE)
_LOST_MARKS = re.compile(r"nan|none|null|n/?a|lost|[?x*.·]", re.IGNORECASE)
# Here a point or an x belongs to a number, and marks no lost site.
_FRACTION_OR_HEX = re.compile(r"[0-9]\.[0-9]{4}|^0x")
_LISTED_MINUS_ONE = re.compile(r"[\s,;]-1|^-1[\s,;]")
# The value of each character of a cleaned outcome, by its code.
_VALUES = np.zeros(128, np.int8)
_VALUES[list(b"0123456789")] = range(10)
_VALUES[ord("+")] = 1
_VALUES[ord("-")] = -1
_VALUES[ord("?")] = LOST
# Names that mean the same in every laboratory.
_LEVELS = ({"false": "0", "true": "1"}, {"g": "0", "e": "1"}, {"g": "0", "r": "1"}, {"h": "0", "v": "1"})
# A spreadsheet keeps this many digits of a number, and makes the rest zeros.
_SPREADSHEET_DIGITS = 15


def parse_outcomes(
    written: Sequence[str], place: Place, *, spreadsheet: bool = False, outcome0: Any = None
) -> Outcomes:
    """Outcomes such as `0110`, `011 0`, `0x6`, `+1 -1`, `+--+`, `gee` or `0?1`.

    Args:
        spreadsheet: The texts may have passed through numbers, and so lost their leading zeros.
        outcome0: The name of the level that is |0⟩, if the user has given one.
    """
    if _HEX.fullmatch(plain(written[0])):
        return _parse_hex(written, place)
    texts = written if all(map(is_digits, written)) else _in_digits(written, outcome0)
    cleaned = [text if is_digits(text) else _clean_outcome(text) for text in texts]
    joined = "".join(cleaned)
    if not all(cleaned) or not _OUTCOME.fullmatch(joined):
        row = next(i for i, text in enumerate(cleaned) if not _OUTCOME.fullmatch(text))
        if _EXPONENT_NOTATION.fullmatch(plain(texts[row])):
            cause = "was rounded to exponent notation, which loses bits; save the column as text"
        else:
            cause = "is not a string of bits or of ±1; if it names levels, say which is |0⟩ with --outcome0"
        raise InputError(f"{place(row)}: the outcome {written[row]!r:.60} {cause}")

    signed = "-" in joined or "+" in joined
    entries = re.findall(r"[0-9]+|[?]", _POINT_ZERO.sub("", texts[0]))
    listed = len(entries) > 1 and len(entries) == len(cleaned[0])
    may_be_numbers = spreadsheet and not (signed or listed or "?" in joined)
    # One leading zero shows that none were dropped, and then a short outcome is a fault.
    open_width = may_be_numbers and not any(len(text) > 1 and text[0] == "0" for text in cleaned)
    if open_width:
        _check_not_rounded(cleaned, place)
        width = max(map(len, cleaned))
        check_size(len(cleaned), width)
        joined = "".join([text.zfill(width) for text in cleaned])
    else:
        check_same_length(cleaned, texts, place, "outcome", "bits")
    values = _VALUES[np.frombuffer(joined.encode(), np.uint8)].reshape(len(texts), -1)
    return Outcomes(values, signed, listed, open_width)


def as_integers(texts: Sequence[str], sites: int) -> list[str] | None:
    """Outcomes that are written as decimal numbers below 2**sites, in hexadecimal; or None for others."""
    bare = [_POINT_ZERO.sub("", plain(text)) for text in texts]
    if not all(re.fullmatch(r"0|[1-9][0-9]{0,18}", text) for text in bare):
        return None
    numbers = [int(text) for text in bare]
    if max(numbers) >= 2**sites:
        return None
    only_bits = not re.search("[2-9]", "".join(bare))
    # Strings of one digit for each site may number their levels 1 and 2.
    digit_for_each_site = all(len(text) == sites for text in bare)
    if only_bits or digit_for_each_site:
        return None
    return [hex(number) for number in numbers]


def _in_digits(texts: Sequence[str], outcome0: Any) -> Sequence[str]:
    """Outcomes with the names of levels as 0 and 1, and each mark of a lost site as `?`."""
    bare = [_POINT_ZERO.sub("", plain(text).removeprefix("0b")) for text in texts]
    if any(map(_EXPONENT_NOTATION.search, bare)):
        return texts
    # Among bits, a minus that stands for a whole site is no sign.
    has_zeros = any("0" in text for text in bare)
    has_signs = any("+" in text or _LISTED_MINUS_ONE.search(text) for text in bare)
    dash_is_lost = has_zeros and not has_signs
    if levels := _find_levels(" ".join(bare), outcome0):
        pattern = _any_of(levels)
        bare = [pattern.sub(lambda name: levels[name[0].lower()], text) for text in bare]
        dash_is_lost = True
    marked = [text if _FRACTION_OR_HEX.search(text) else _LOST_MARKS.sub("?", text) for text in bare]
    if dash_is_lost:
        return [text.replace("-", "?") for text in marked]
    return marked


def _find_levels(text: str, outcome0: Any) -> dict[str, str]:
    """The digit for each name of a level in the text of all outcomes. It is empty if they name none."""
    names = set(re.findall(r"[^\W\d_]+|[↑↓]", _LOST_MARKS.sub(" ", text).lower()))
    if not names or re.search(r"[0-9]", text):
        return {}
    if not isinstance(outcome0, str):
        return next((levels for levels in _LEVELS if _spells_all(levels, names)), {})
    if len(outcome0) > 1:
        words = set(re.findall(r"[^\W\d_]+", text.lower()))
        return _two_levels(words, outcome0.lower())
    letters = set("".join(names))
    levels = _two_levels(letters, outcome0.lower())
    return levels if _spells_all(levels, names) else {}


def _two_levels(names: set[str], zero: str) -> dict[str, str]:
    """The name `zero` as 0 and another as 1, or nothing if `zero` is not among the names."""
    if zero not in names:
        return {}
    levels = dict.fromkeys(sorted(names)[:2], "1")
    levels[zero] = "0"
    return levels


def _spells_all(levels: Mapping[str, str], names: set[str]) -> bool:
    """Whether each name is made of the levels' names, as `gee` is of g and e."""
    pattern = _any_of(levels)
    return not any(pattern.sub("", name) for name in names)


def _any_of(levels: Mapping[str, str]) -> re.Pattern[str]:
    return re.compile("|".join(map(re.escape, levels)), re.IGNORECASE)


def _clean_outcome(text: str) -> str:
    """One character for each site."""
    text = plain(text).removeprefix("0b")
    if "." in text:
        text = _POINT_ZERO.sub("", text)
    return text.replace("-1", "-").replace("+1", "+").translate(PUNCTUATION)


def _parse_hex(texts: Sequence[str], place: Place) -> Outcomes:
    for row, text in enumerate(texts):
        if not _HEX.fullmatch(plain(text)):
            raise InputError(f"{place(row)}: the outcome {text!r:.60} is not hexadecimal like the first")
    numbers = [int(plain(text), 16) for text in texts]
    width = max(1, max(numbers).bit_length())
    check_size(len(numbers), width)
    bytes_each = (width + 7) // 8
    packed = np.frombuffer(b"".join(number.to_bytes(bytes_each) for number in numbers), np.uint8)
    bits = np.unpackbits(packed.reshape(len(numbers), -1), axis=1)
    return Outcomes(bits[:, -width:], open_width=True)


def _check_not_rounded(numbers: Sequence[str], place: Place) -> None:
    tails = [text[_SPREADSHEET_DIGITS:] for text in numbers]
    lengths_differ = len(set(map(len, numbers))) > 1
    if lengths_differ and any(tails) and "1" not in "".join(tails):
        row = next(i for i, tail in enumerate(tails) if tail)
        raise InputError(
            f"{place(row)}: the outcomes have lost their leading zeros and hold only zeros after 15 digits, "
            "so a spreadsheet has rounded them; save the column as text, from the original data"
        )
