"""Text with one shot on each line and no header: Huang's format, and QuCumber's pairs of files."""

import re

from torchqst.errors import InputError
from torchqst.readers.common import notation
from torchqst.readers.common.notation import Labels, Outcomes, Place, distinct, plain
from torchqst.readers.common.outcome_text import parse_outcomes
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.common.text import is_comment, numbered_lines

_HUANG_SHOT = re.compile(r"([^\W\d_]\s+[+-]?1(\s+|$))+")
_SAMPLE = re.compile(r"([+-]?[0-9]+(\.0*(e[+-]?0+)?)?([\s,;]+|$))+", re.IGNORECASE)
_BASIS = re.compile(r"([^\W\d_]([\s,;]+|$))+|[XYZxyz]+")


def read_text(text: str) -> RawShots | Labels | None:
    """Huang's shots, QuCumber's samples or its bases, or None if the text is none of them."""
    data = (plain(line) for _, line in numbered_lines(text) if not is_comment(line))
    first = next(data, "")
    second = next(data, "")
    # Huang's files may begin with the number of qubits.
    first_shot = second if first.isdigit() else first
    if _HUANG_SHOT.fullmatch(first_shot):
        return _read_huang(text)
    if first.isdigit() and re.search(r"\s", second):
        raise InputError(
            f"begins like Huang's format, but {second!r:.60} is not a shot such as 'X 1 Z -1'; "
            "lists of observables and subsystems hold no shots"
        )
    if _SAMPLE.fullmatch(first):
        return _read_qucumber(text)
    if _BASIS.fullmatch(first):
        lines, place, _ = _lines(text)
        return notation.parse_label_rows(lines, place)
    return None


def _lines(text: str) -> tuple[list[str], Place, list[str]]:
    """The lines that hold data, where each stood, and a note on the others."""
    lines = []
    numbers = []
    comments = 0
    for number, line in numbered_lines(text):
        if is_comment(line):
            comments += 1
        else:
            lines.append(line)
            numbers.append(number)
    notes = [f"Skipped {comments} comment(s)."] if comments else []
    return lines, lambda i: f"line {numbers[i]}", notes


def _outcome_rows(texts: list[str], place: Place) -> Outcomes:
    """One outcome for each text, of which most are repeats."""
    different, index, first_place = distinct(texts, place)
    stored = parse_outcomes(different, first_place)
    return stored._replace(values=stored.values[index])


def _read_qucumber(text: str) -> RawShots:
    lines, place, notes = _lines(text)
    stored = _outcome_rows(lines, place)
    return RawShots(
        "qucumber",
        stored,
        settings=None,
        place=place,
        outcome0=stored.outcome0(),
        slots=len(lines),
        notes=notes,
    )


def _read_huang(text: str) -> RawShots:
    lines, place, notes = _lines(text)
    if plain(lines[0]).isdigit():
        header_lines = 1
        sites = int(lines[0])
    else:
        header_lines = 0
        sites = len(lines[0].split()) // 2

    def shot_place(shot: int) -> str:
        return place(shot + header_lines)

    bases = []
    signs = []
    for shot, line in enumerate(lines[header_lines:]):
        # From "X 1 Z -1" to "X+Z-".
        compact = plain(line).replace("-1", "-").replace("+1", "+").replace("1", "+")
        compact = compact.replace(" ", "").replace("\t", "")
        if len(compact) != 2 * sites:
            raise InputError(
                f"{shot_place(shot)}: has {len(line.split())} fields, {line!r:.60}; expected a letter and "
                f"±1 for each of {sites} qubits"
            )
        bases.append(compact[0::2])
        signs.append(compact[1::2])
    different, setting, first_place = distinct(bases, shot_place)
    labels = notation.parse_labels(different, first_place)
    stored = Outcomes(_outcome_rows(signs, shot_place).values, signed=True)
    return RawShots(
        "huang", stored, labels, setting, place=shot_place, outcome0=1, table_order="paired", notes=notes
    )
