"""Outcomes, basis labels and counts, as people write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchqst import limits
from torchqst.errors import InputError

# Names where item i came from, such as "line 12".
Place = Callable[[int], str]

_PUNCTUATION = str.maketrans("", "", " \t\n\0,;_'\"=()[]|>⟩")
_POINT_ZERO = re.compile(r"(?<=[0-9])\.0*(e[+-]?0+)?(?![0-9e])", re.IGNORECASE)
_OUTCOME = re.compile(r"[0-9+?-]+")
_HEX = re.compile(r"0x[0-9a-f]+", re.IGNORECASE)
_VALUES = np.zeros(128, np.int8)
_VALUES[list(b"0123456789+-")] = [*range(10), 1, -1]
LOST = -128  # Stands for a site that gave no outcome.
_VALUES[ord("?")] = LOST
_LOST_MARKS = re.compile(r"nan|none|null|n/?a|lost|[?x*.·]", re.IGNORECASE)
# Names that mean the same in every laboratory.
_LEVELS = ({"false": "0", "true": "1"}, {"g": "0", "e": "1"}, {"g": "0", "r": "1"}, {"h": "0", "v": "1"})
# A spreadsheet keeps this many digits of a number, and makes the rest zeros.
_SPREADSHEET_DIGITS = 15
# More different counts than this are not all whole thousands, so then ".000" is a number format.
_FEW_COUNTS = 4


class Labels(NamedTuple):
    """Basis labels as character codes (settings, sites), left to right as written."""

    characters: np.ndarray
    place: Place


class Outcomes(NamedTuple):
    """Outcomes (records, width) as the source holds them, before any convention is applied.

    Attributes:
        signed: They are eigenvalues ±1.
        listed: Each was a number of its own, so that a 1 could be a bit or an eigenvalue.
        open_width: They were integers, which do not show their leading zeros.
    """

    values: np.ndarray
    signed: bool = False
    listed: bool = False
    open_width: bool = False

    def outcome0(self) -> int | None:
        """The value that stands for outcome 0, or None where the values do not show it."""
        if self.signed:
            return 1
        return None if self.listed and self.values.size and self.values.min() == 1 == self.values.max() else 0


def plain(text: str) -> str:
    """Trimmed text with ordinary digits, letters, spaces and minus signs."""
    if not text.isascii():
        text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).replace("\u200b", "")
    return text.strip()


def as_text(value: Any) -> str:
    """A value in memory as a table would hold it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return " ".join(map(as_text, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def distinct(texts: Sequence[str], place: Place) -> tuple[list[str], np.ndarray, Place]:
    """The different texts in order of appearance, which of them each text is, and where each first stood."""
    seen: dict[str, int] = {}
    index = np.fromiter((seen.setdefault(text, len(seen)) for text in texts), np.int64, len(texts))
    return list(seen), index, lambda i: place(int(np.argmax(index == i)))


def clean_label(text: str) -> str:
    """The letters of a label such as `XYZ`, `X Y Z` or `('X', 'Y', 'Z')`."""
    return text if text.isascii() and text.isalpha() else plain(text).translate(_PUNCTUATION)


def find_label(text: Any, defined: Iterable[str]) -> str | None:
    """The basis label in a key or name such as `XYZ` or `tomo_XYZ`, if it has exactly one."""
    alphabet = set("XYZI" + "".join(defined).upper())
    text = plain(as_text(text))
    if (whole := clean_label(text)) and set(whole.upper()) <= alphabet:
        return whole
    # A sign belongs to the label, and is refused with it.
    words = [word for word in re.findall(r"(?:^-)?[^\W_]+", text) if set(word.upper()) <= alphabet | {"-"}]
    return words[0] if len(words) == 1 else None


def parse_labels(texts: Sequence[str], place: Place) -> Labels:
    """Labels, which must all have one length."""
    cleaned = [clean_label(text) for text in texts]
    if not all(cleaned):
        raise InputError(f"{place(cleaned.index(''))}: the basis is empty")
    _same_length(cleaned, texts, place, "basis", "letters")
    joined = "".join(cleaned)
    encoding, dtype = ("ascii", "u1") if joined.isascii() else ("utf-32-le", "<u4")
    return Labels(np.frombuffer(joined.encode(encoding, "replace"), dtype).reshape(len(texts), -1), place)


def parse_label_rows(texts: Sequence[str], place: Place) -> Labels:
    """One label for each text, of which most are repeats."""
    different, index, first = distinct(texts, place)
    return Labels(parse_labels(different, first).characters[index], place)


def parse_outcomes(
    texts: Sequence[str], place: Place, *, spreadsheet: bool = False, first: Any = None
) -> Outcomes:
    """Outcomes such as `0110`, `011 0`, `0x6`, `+1 -1`, `+--+`, `gee` or `0?1`.

    Args:
        spreadsheet: The texts may have passed through numbers, and so lost their leading zeros.
        first: The name of the level that is |0⟩, if the user has given one.
    """
    if _HEX.fullmatch(plain(texts[0])):
        return _parse_hex(texts, place)
    if not all(text.isascii() and text.isdigit() for text in texts):
        written, texts = texts, _in_digits(texts, first)
    else:
        written = texts
    cleaned = [text if text.isascii() and text.isdigit() else _clean_outcome(text) for text in texts]
    joined = "".join(cleaned)
    if not all(cleaned) or not _OUTCOME.fullmatch(joined):
        row = next(i for i, text in enumerate(cleaned) if not _OUTCOME.fullmatch(text))
        rounded = re.fullmatch(r"[0-9][.,]?[0-9]*e\+?[0-9]+", plain(texts[row]), re.IGNORECASE)
        cause = (
            "was rounded to exponent notation, which loses bits; save the column as text"
            if rounded
            else "is not a string of bits or of ±1; if it names levels, say which is |0⟩ with --outcome0"
        )
        raise InputError(f"{place(row)}: the outcome {written[row]!r:.60} {cause}")
    signed = "-" in joined or "+" in joined
    listed = len(re.findall(r"[0-9]+|[?]", _POINT_ZERO.sub("", texts[0]))) == len(cleaned[0]) > 1
    # One leading zero shows that none were dropped, and then a short outcome is a fault.
    numbers = (
        spreadsheet
        and not (signed or listed or "?" in joined)
        and not any(t[0] == "0" and t[1:] for t in cleaned)
    )
    if numbers:
        _check_not_rounded(cleaned, place)
        width = max(map(len, cleaned))
        check_size(len(cleaned), width)
        joined = "".join([text.zfill(width) for text in cleaned])
    else:
        _same_length(cleaned, texts, place, "outcome", "bits")
    values = _VALUES[np.frombuffer(joined.encode(), np.uint8)].reshape(len(texts), -1)
    return Outcomes(values, signed, listed, numbers)


def stored_numbers(array: np.ndarray, name: str) -> Outcomes:
    """Outcomes that are already numbers (records, width)."""
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be integers with shape (shots, sites), got {array.dtype} with shape {array.shape}"
        )
    return Outcomes(array, signed=bool(array.size and array.min() == -1), listed=True)


def widen(values: np.ndarray, width: int) -> np.ndarray:
    """Outcomes (records, at least `width`), with zeros put back on the left."""
    if width <= values.shape[1]:
        return values
    check_size(len(values), width)
    return np.pad(values, ((0, 0), (width - values.shape[1], 0)))


def as_integers(texts: Sequence[str], sites: int) -> list[str] | None:
    """Outcomes that are written as decimal numbers below 2**sites, in hexadecimal; or None for others."""
    bare = [_POINT_ZERO.sub("", plain(text)) for text in texts]
    if not all(re.fullmatch(r"0|[1-9][0-9]{0,18}", text) for text in bare) or max(map(int, bare)) >= 2**sites:
        return None
    # Strings of one digit for each site may number their levels 1 and 2.
    if not re.search("[2-9]", "".join(bare)) or all(len(text) == sites for text in bare):
        return None
    return [hex(int(text)) for text in bare]


def parse_counts(values: Sequence[Any], place: Place) -> np.ndarray:
    """Whole numbers (records,) from numbers or their text."""
    texts = [value if isinstance(value, str) else str(value) for value in values]
    fixed_point = len(set(texts)) > _FEW_COUNTS and all(re.search(r"[.,]000$", text) for text in texts)
    counts = np.empty(len(texts), np.int64)
    for row, text in enumerate(texts):
        number = _count(plain(text), fixed_point)
        if number is None or not 0 <= number <= limits.MAX_SHOTS or number % 1:
            cause = f"is not a whole number from 0 to {limits.MAX_SHOTS:,}"
            if number is not None and 0 < number < 1:
                cause += "; probabilities will not do, because the fit needs the number of shots"
            elif re.fullmatch(r"[0-9]{1,3}[.,][0-9]{3}", plain(text)):
                cause = "may hold a decimal mark or a thousands separator; write counts as plain integers"
            raise InputError(f"{place(row)}: the count {text!r:.40} {cause}")
        counts[row] = number
    return counts


def whole_numbers(values: Iterable[Any], high: int, name: str) -> list[int]:
    """Sizes or indices from 0 to `high`, which a pass through another tool may have made floats or text."""
    numbers = [_count(as_text(value), fixed_point=True) for value in values]
    whole = [
        int(number) for number in numbers if number is not None and 0 <= number <= high and not number % 1
    ]
    if not whole or len(whole) < len(numbers):
        raise InputError(f"{name} must hold whole numbers from 0 to {high:,}, got {values!r:.60}")
    return whole


def check_size(records: int, width: int) -> None:
    """Refuse outcomes that are too wide or too many, before they are laid out."""
    limits.check_range("the number of bits in an outcome", width, 1, limits.MAX_SITES)
    limits.check_memory(f"{records:,} outcomes of {width:,} bits", 4 * records * width)


def _count(text: str, fixed_point: bool) -> float | None:
    if text.isascii() and text.isdigit():
        return float(text)
    if re.fullmatch(r"[1-9][0-9]{0,2}([ '’][0-9]{3})+|[1-9][0-9]{0,2}([.,])[0-9]{3}(\2[0-9]{3})+", text):
        text = re.sub(r"[^0-9]", "", text)
    elif re.fullmatch(r"[1-9][0-9]{0,2}[.,]000", text) and not fixed_point:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def _in_digits(texts: Sequence[str], first: Any) -> Sequence[str]:
    """Outcomes with the names of levels as 0 and 1, and each mark of a lost site as `?`."""
    bare = [_POINT_ZERO.sub("", plain(text).removeprefix("0b")) for text in texts]
    # Among bits, a minus that stands for a whole site is no sign.
    dashes = any("0" in text for text in bare) and not any(
        "+" in text or re.search(r"[\s,;]-1|^-1[\s,;]", text) for text in bare
    )
    if any(re.search(r"[0-9][.,]?[0-9]*e\+?[0-9]", text, re.IGNORECASE) for text in bare):
        return texts
    names = set(re.findall(r"[^\W\d_]+|[↑↓]", _LOST_MARKS.sub(" ", " ".join(bare)).lower()))
    choices = [*_LEVELS]
    if isinstance(first, str) and names:
        words = (
            set(re.findall(r"[^\W\d_]+", " ".join(bare).lower())) if len(first) > 1 else set("".join(names))
        )
        choices = [dict.fromkeys(sorted(words)[:2], "1") | {first.lower(): "0"}] * (first.lower() in words)
    for levels in choices if names and not re.search(r"[0-9]", "".join(bare)) else ():
        pattern = re.compile("|".join(map(re.escape, levels)), re.IGNORECASE)
        if not any(
            pattern.sub("", name) for name in names if not (isinstance(first, str) and len(first) > 1)
        ):
            bare, dashes = [pattern.sub(lambda m: levels[m[0].lower()], text) for text in bare], True  # noqa: B023
            break
    marked = [
        _LOST_MARKS.sub("?", text) if not re.search(r"[0-9]\.[0-9]{4}|^0x", text) else text for text in bare
    ]
    return [text.replace("-", "?") for text in marked] if dashes else marked


def _clean_outcome(text: str) -> str:
    text = plain(text).removeprefix("0b")
    if "." in text:
        text = _POINT_ZERO.sub("", text)
    return text.replace("-1", "-").replace("+1", "+").translate(_PUNCTUATION)


def _parse_hex(texts: Sequence[str], place: Place) -> Outcomes:
    for row, text in enumerate(texts):
        if not _HEX.fullmatch(plain(text)):
            raise InputError(f"{place(row)}: the outcome {text!r:.60} is not hexadecimal like the first")
    numbers = [int(plain(text), 16) for text in texts]
    width = max(1, max(numbers).bit_length())
    check_size(len(numbers), width)
    packed = np.frombuffer(b"".join(number.to_bytes((width + 7) // 8) for number in numbers), np.uint8)
    return Outcomes(np.unpackbits(packed.reshape(len(numbers), -1), axis=1)[:, -width:], open_width=True)


def _check_not_rounded(numbers: Sequence[str], place: Place) -> None:
    tails = [text[_SPREADSHEET_DIGITS:] for text in numbers]
    if any(tails) and "1" not in "".join(tails) and len(set(map(len, numbers))) > 1:
        row = next(i for i, tail in enumerate(tails) if tail)
        raise InputError(
            f"{place(row)}: the outcomes have lost their leading zeros and hold only zeros after 15 digits, "
            "so a spreadsheet has rounded them; save the column as text, from the original data"
        )


def _same_length(cleaned: Sequence[str], texts: Sequence[str], place: Place, what: str, unit: str) -> None:
    lengths = np.fromiter(map(len, cleaned), np.int64, len(cleaned))
    limits.check_range(f"the number of {unit} in one {what}", int(lengths.max()), 1, limits.MAX_SITES)
    usual = np.bincount(lengths).argmax()
    if (odd := np.flatnonzero(lengths != usual)).size:
        row, other = int(odd[0]), int(np.argmax(lengths == usual))
        raise InputError(
            f"{place(row)}: the {what} {texts[row]!r:.60} has {lengths[row]} {unit}, "
            f"but {texts[other]!r:.60} ({place(other)}) has {usual}"
        )
