"""Text with one shot on each line and no header: Huang's format, and QuCumber's pairs of files."""

import itertools
import re

from torchqst.errors import InputError
from torchqst.readers.common import notation
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import Labels, Place, distinct, plain
from torchqst.readers.common.text import is_comment, numbered_lines

_HUANG_SHOT = re.compile(r"([^\W\d_]\s+[+-]?1(\s+|$))+")
_SAMPLE = re.compile(r"([+-]?[0-9]+(\.0*(e[+-]?0+)?)?([\s,;]+|$))+", re.IGNORECASE)
_BASIS = re.compile(r"([^\W\d_]([\s,;]+|$))+|[XYZxyz]+")


def read_text(text: str) -> RawShots | Labels | None:
    """Huang's shots, QuCumber's samples or its bases, or None if the text is none of them."""
    data = (plain(line) for _, line in numbered_lines(text) if not is_comment(line))
    first, second, *_ = [*itertools.islice(data, 2), "", ""]
    if _HUANG_SHOT.fullmatch(second if first.isdigit() else first):
        return _read_huang(*_lines(text))
    if first.isdigit() and re.search(r"\s", second):
        raise InputError(
            f"begins like Huang's format, but {second!r:.60} is not a shot such as 'X 1 Z -1'; "
            "lists of observables and subsystems hold no shots"
        )
    if _SAMPLE.fullmatch(first):
        lines, place, notes = _lines(text)
        texts, index, where = distinct(lines, place)
        stored = notation.parse_outcomes(texts, where)
        stored = stored._replace(values=stored.values[index])
        return RawShots(
            "qucumber", stored, None, place=place, outcome0=stored.outcome0(), slots=len(lines), notes=notes
        )
    if _BASIS.fullmatch(first):
        lines, place, _ = _lines(text)
        return notation.parse_label_rows(lines, place)
    return None


def _lines(text: str) -> tuple[list[str], Place, list[str]]:
    """The lines that hold data, where each stood, and a note on the others."""
    lines, numbers, comments = [], [], 0
    for number, line in numbered_lines(text):
        if is_comment(line):
            comments += 1
        else:
            lines.append(line)
            numbers.append(number)
    return lines, lambda i: f"line {numbers[i]}", [f"Skipped {comments} comment(s)."] if comments else []


def _read_huang(lines: list[str], place: Place, notes: list[str]) -> RawShots:
    start = int(plain(lines[0]).isdigit())
    sites = int(lines[0]) if start else len(lines[0].split()) // 2

    def shot_place(shot: int) -> str:
        return place(shot + start)

    bases, outcomes = [], []
    for shot, line in enumerate(lines[start:]):
        signs = plain(line).replace("-1", "-").replace("+1", "+").replace("1", "+")
        compact = signs.replace(" ", "").replace("\t", "")
        if len(compact) != 2 * sites:
            raise InputError(
                f"{shot_place(shot)}: has {len(line.split())} fields, {line!r:.60}; expected a letter and "
                f"±1 for each of {sites} qubits"
            )
        bases.append(compact[::2])
        outcomes.append(compact[1::2])
    texts, setting, where = distinct(bases, shot_place)
    labels = notation.parse_labels(texts, where)
    texts, index, where = distinct(outcomes, shot_place)
    stored = notation.Outcomes(notation.parse_outcomes(texts, where).values[index], signed=True)
    return RawShots(
        "huang", stored, labels, setting, place=shot_place, outcome0=1, table_order="paired", notes=notes
    )
