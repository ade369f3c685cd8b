"""Basis labels and counts as people write them, and the forms in which readers hold labels and outcomes."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchqst import limits
from torchqst.errors import InputError

# Names where item i came from, such as "line 12".
Place = Callable[[int], str]

PUNCTUATION = str.maketrans("", "", " \t\n\0,;_'\"=()[]|>⟩")
LOST = -128  # Stands for a site that gave no outcome.
# A count such as "1 234", or "1,234,567", whose marks can only separate thousands.
_GROUPED_DIGITS = re.compile(r"[1-9][0-9]{0,2}([ '’][0-9]{3})+|[1-9][0-9]{0,2}([.,])[0-9]{3}(\2[0-9]{3})+")
# A count such as "12.000", which is twelve or twelve thousand.
_AMBIGUOUS_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,]000")
# More different counts than this are not all whole thousands, so then ".000" is a number format.
_FEW_COUNTS = 4


class Labels(NamedTuple):
    """Basis labels as character codes (settings, sites), left to right as written."""

    characters: np.ndarray
    place: Place

    def letters(self) -> np.ndarray:
        """The characters (settings, sites) as strings of one letter."""
        return self.characters.astype("<u4").view("<U1")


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
        if self.listed and self.values.size and self.values.min() == self.values.max() == 1:
            return None
        return 0


def plain(text: str) -> str:
    """Trimmed text with ordinary digits, letters, spaces and minus signs."""
    if not text.isascii():
        text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).replace("\u200b", "")
    return text.strip()


def is_digits(text: str) -> bool:
    """Whether a text has only the digits 0 to 9, and at least one."""
    return text.isascii() and text.isdigit()


def as_text(value: Any) -> str:
    """A value in memory as a table would hold it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return " ".join(map(as_text, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else str(value)


def distinct(texts: Sequence[str], place: Place) -> tuple[list[str], np.ndarray, Place]:
    """The different texts in order of appearance, which of them each text is, and where each first stood."""
    seen: dict[str, int] = {}
    index = np.fromiter((seen.setdefault(text, len(seen)) for text in texts), np.int64, len(texts))
    return list(seen), index, lambda i: place(int(np.argmax(index == i)))


def clean_label(text: str) -> str:
    """The letters of a label such as `XYZ`, `X Y Z` or `('X', 'Y', 'Z')`."""
    return text if text.isascii() and text.isalpha() else plain(text).translate(PUNCTUATION)


def find_label(text: Any, defined: Iterable[str]) -> str | None:
    """The basis label in a key or name such as `XYZ` or `tomo_XYZ`, if it has exactly one."""
    alphabet = set("XYZI" + "".join(defined).upper())
    text = plain(as_text(text))
    whole = clean_label(text)
    if whole and set(whole.upper()) <= alphabet:
        return whole
    # A sign belongs to the label, and is refused with it.
    words = re.findall(r"(?:^-)?[^\W_]+", text)
    labels = [word for word in words if set(word.upper()) <= alphabet | {"-"}]
    return labels[0] if len(labels) == 1 else None


def parse_labels(texts: Sequence[str], place: Place) -> Labels:
    """Labels, which must all have one length."""
    cleaned = [clean_label(text) for text in texts]
    if not all(cleaned):
        raise InputError(f"{place(cleaned.index(''))}: the basis is empty")
    check_same_length(cleaned, texts, place, "basis", "letters")
    joined = "".join(cleaned)
    if joined.isascii():
        characters = np.frombuffer(joined.encode("ascii"), "u1")
    else:
        characters = np.frombuffer(joined.encode("utf-32-le", "replace"), "<u4")
    return Labels(characters.reshape(len(texts), -1), place)


def parse_label_rows(texts: Sequence[str], place: Place) -> Labels:
    """One label for each text, of which most are repeats."""
    different, index, first_place = distinct(texts, place)
    return Labels(parse_labels(different, first_place).characters[index], place)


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


def parse_counts(values: Sequence[Any], place: Place) -> np.ndarray:
    """Whole numbers (records,) from numbers or their text."""
    texts = [value if isinstance(value, str) else str(value) for value in values]
    fixed_point = len(set(texts)) > _FEW_COUNTS and all(re.search(r"[.,]000$", text) for text in texts)
    counts = np.empty(len(texts), np.int64)
    for row, text in enumerate(texts):
        number = _count(plain(text), fixed_point)
        if number is None or not _is_whole(number, limits.MAX_SHOTS):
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
    whole = [int(number) for number in numbers if number is not None and _is_whole(number, high)]
    if not whole or len(whole) < len(numbers):
        raise InputError(f"{name} must hold whole numbers from 0 to {high:,}, got {values!r:.60}")
    return whole


def check_size(records: int, width: int) -> None:
    """Refuse outcomes that are too wide or too many, before they are laid out."""
    limits.check_range("the number of bits in an outcome", width, 1, limits.MAX_SITES)
    limits.check_memory(f"{records:,} outcomes of {width:,} bits", 4 * records * width)


def check_same_length(
    cleaned: Sequence[str], texts: Sequence[str], place: Place, what: str, unit: str
) -> None:
    """Refuse the first of the cleaned texts that does not have the usual length."""
    lengths = np.fromiter(map(len, cleaned), np.int64, len(cleaned))
    limits.check_range(f"the number of {unit} in one {what}", int(lengths.max()), 1, limits.MAX_SITES)
    usual = np.bincount(lengths).argmax()
    if (lengths != usual).any():
        odd_row = int(np.argmax(lengths != usual))
        usual_row = int(np.argmax(lengths == usual))
        raise InputError(
            f"{place(odd_row)}: the {what} {texts[odd_row]!r:.60} has {lengths[odd_row]} {unit}, "
            f"but {texts[usual_row]!r:.60} ({place(usual_row)}) has {usual}"
        )


def _is_whole(number: float, high: int) -> bool:
    return 0 <= number <= high and number.is_integer()


def _count(text: str, fixed_point: bool) -> float | None:
    """The number in a text, if it is clear. With `fixed_point`, a final ".000" is known to be decimals."""
    if is_digits(text):
        return float(text)
    if _GROUPED_DIGITS.fullmatch(text):
        text = re.sub(r"[^0-9]", "", text)
    elif _AMBIGUOUS_THOUSANDS.fullmatch(text) and not fixed_point:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
