"""From the cells of a table to its shots."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.common import notation, selection
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import Labels, Place, distinct, plain
from torchqst.readers.common.options import Options
from torchqst.readers.tables import angles, projectors
from torchqst.readers.tables.columns import Columns, Layout, ignore_empty

SUM_ROUNDING = 0.02  # How far the typed probabilities of one setting may be from adding up.


def raw_shots(layout: Layout, columns: Columns, place: Place, options: Options, notes: list[str]) -> RawShots:
    """The shots of the rows that `where` keeps."""
    if not columns[0]:
        raise InputError("there are no shots: the table has a header and no rows")
    ignore_empty(layout, columns)
    if not (
        keep := selection.kept(dict(zip(layout.names, columns, strict=True)), len(columns[0]), options)
    ).all():
        notes.append(f"Kept {keep.sum():,} of {len(keep):,} rows, those with the values of --where.")
        columns, place = (
            [list(itertools.compress(c, keep)) for c in columns],
            _through(place, np.flatnonzero(keep)),
        )
    if layout.projectors:
        texts = _joined(layout, columns, "projector" if "projector" in layout.roles else "basis", place)
        return projectors.read(
            layout, columns, notation.parse_label_rows(texts, place), place, options, notes
        )
    if layout.histogram:
        _check_histogram(layout, columns)
    if layout.histogram or layout.bases:
        layout, columns, place = _lengthened(layout, columns, place)
    settings, setting = table_of_settings(layout, columns, place, options, notes)
    outcomes = list(_joined(layout, columns, "outcome", place))
    alike = (
        _alike(settings, setting, options)
        if {"probability", "accidentals"} & layout.roles.keys()
        else setting
    )
    counts = _counts(layout, columns, alike, outcomes, place, notes)
    texts, index, first = distinct(outcomes, place)
    single = "outcome" not in layout.numbered
    sites = (
        settings.characters.shape[1] if isinstance(settings, Labels) else settings.sites if settings else 0
    )
    integers = notation.as_integers(texts, sites) if single and not options.letters else None
    stored = notation.parse_outcomes(integers or texts, first, spreadsheet=single, first=options.outcome0)
    notation.check_size(len(index), stored.values.shape[1])
    unread = {layout.names[i]: columns[i] for i in layout.unread() if any(columns[i])}
    if unused := [repr(name) for name in unread if selection.wanted(name, options) is None]:
        notes.append(f"Columns not read: {', '.join(unused):.200}.")
    extras = {}
    if "accidentals" in layout.roles and counts is not None:
        if len(index) != (alike.max() + 1) * 2**sites:
            raise InputError(
                "with accidentals, every basis needs one row for each outcome, those with no count too"
            )
        extras = projectors.amounts(layout, columns, place, notes)
        if "exposure" not in layout.roles:
            extras["exposure"] = np.bincount(alike, counts - extras["accidentals"])[alike]
    return RawShots(
        "csv",
        stored._replace(values=stored.values[index]),
        settings,
        setting,
        counts,
        place,
        qubit0=None if integers else "left",
        outcome0=stored.outcome0(),
        table_order="numbered" if layout.numbered - {"outcome"} else "label",
        numbered_outcomes=not single,
        notes=notes,
        extras=extras,
        columns=unread,
    )


def table_of_settings(
    layout: Layout, columns: Columns, place: Place, options: Options, notes: list[str]
) -> tuple[Settings | Labels | None, np.ndarray]:
    """The table of settings, and (rows,) which of them each row has."""
    if layout.has_angles:
        if layout.roles.pop("basis", None):
            layout.numbered.discard("basis")
        return angles.directions(layout, columns, place, notes)
    for role in ("theta", "phi"):
        if role in layout.roles:
            raise InputError(f"there is a {role} column, but directions need both theta and phi")
    if layout.label:
        notes.append(f"The basis {layout.label} is from the file's name.")
        return notation.parse_labels([layout.label], place), np.zeros(len(columns[0]), np.int64)
    texts, index, first = distinct(_joined(layout, columns, "basis", place), place)
    if options.settings is not None and plain(texts[0]).isdigit():
        return None, notation.parse_counts(texts, first)[index]
    return notation.parse_labels(texts, first), index


def _alike(settings: Settings | Labels | None, setting: np.ndarray, options: Options) -> np.ndarray:
    """(rows,) one number for all spellings of a setting. A user's own letters may differ by their case."""
    if not isinstance(settings, Labels):
        return setting
    letters = settings.characters.astype("<u4").view("<U1")
    letters = letters if options.letters else np.char.upper(letters)
    return np.unique(letters, axis=0, return_inverse=True)[1].ravel()[setting]


def _through(place: Place, rows: np.ndarray) -> Place:
    return lambda i: place(int(rows[i]))


def _joined(layout: Layout, columns: Columns, role: str, place: Place) -> Sequence[str]:
    """One text for each row, from the column or the numbered columns of a role."""
    chosen = layout.roles[role]
    if role not in layout.numbered:
        return columns[chosen[0]]
    for i in chosen:
        if blank := [cell for cell in set(columns[i]) if not cell.strip()]:
            advice = "; write ? for a site that was lost" * (role == "outcome")
            raise InputError(
                f"{place(columns[i].index(blank[0]))}: the column {layout.names[i]!r} is empty{advice}"
            )
    return [" ".join(row) for row in zip(*(columns[i] for i in chosen), strict=True)]


def _check_histogram(layout: Layout, columns: Columns) -> None:
    """Refuse a column that may hold the counts of an outcome whose name is damaged."""
    width = max(map(len, layout.histogram.values()))
    if len(layout.histogram) >= 2 ** min(width, 60) or "2" in layout.histogram.values():
        return
    for i in layout.unread():
        name, between = plain(layout.names[i]), min(layout.histogram) - 1 <= i <= max(layout.histogram) + 1
        alike = 2 * len(re.findall("[01OIl]", name)) >= max(width, len(name)) or (between and not name)
        inside = min(layout.histogram) < i < max(layout.histogram)
        if (
            (alike or inside)
            and any(columns[i])
            and all(re.fullmatch(r"[0-9., ]*", plain(cell)) for cell in columns[i])
        ):
            raise InputError(
                f"the column {layout.names[i]!r} has counts, but its name is not an outcome like "
                f"{layout.names[min(layout.histogram)]!r}; mend the name, or remove the column"
            )


def _lengthened(layout: Layout, columns: Columns, place: Place) -> tuple[Layout, Columns, Place]:
    """A table with a column for each outcome or for each basis, as one with a row for each of those cells."""
    wide, role = (
        (layout.histogram, "outcome")
        if layout.histogram
        else ({i: layout.names[i] for i in layout.bases}, "basis")
    )
    rows, end = np.arange(len(columns[0])).repeat(len(wide)), len(columns)
    long = [
        [""] * len(rows) if i in wide else [column[row] for row in rows.tolist()]
        for i, column in enumerate(columns)
    ]
    # A data frame leaves a cell empty where an outcome never came.
    cells = [
        "0" if plain(cell).lower() in ("", "nan") else cell
        for row in zip(*(columns[i] for i in wide), strict=True)
        for cell in row
    ]
    shares = "shots" in layout.roles and all(
        re.fullmatch(r"0?[.,][0-9]+|[01]([.,]0*)?|.*(%|e-[0-9]+)", plain(c)) for c in cells
    )
    roles = layout.roles | {role: [end], "probability" if shares else "count": [end + 1]}
    longer = Layout([*layout.names, role, "count"], roles, layout.numbered, layout.units, label=layout.label)
    return longer, [*long, list(wide.values()) * len(columns[0]), cells], _through(place, rows)


def _counts(
    layout: Layout, columns: Columns, setting: np.ndarray, outcomes: list[str], place: Place, notes: list[str]
) -> np.ndarray | None:
    """(rows,) counts, or None if each row is one shot."""
    if "probability" in layout.roles:
        return _from_probabilities(layout, columns, setting, place, notes)
    if (column := _count_column(layout, columns, setting, outcomes)) is None:
        notes.append("There is no count column, so each row is one shot.")
        return None
    layout.roles["count"] = [column]
    if plain(name := layout.names[column]).lower() != "count":
        notes.append(f"The counts are the column {name!r}.")
    texts, which, first = distinct(columns[column], place)
    return notation.parse_counts(texts, first)[which]


def _from_probabilities(
    layout: Layout, columns: Columns, setting: np.ndarray, place: Place, notes: list[str]
) -> np.ndarray:
    name = layout.names[layout.roles["probability"][0]]
    if "shots" not in layout.roles:
        raise InputError(
            f"the column {name!r} holds probabilities, and the fit needs the number of shots; add a column "
            "shots"
        )
    shares = projectors.numbers(columns[layout.roles["probability"][0]], place)
    shares = shares / 100 if shares.max() > 1 + SUM_ROUNDING else shares
    # A setting that was measured several times adds up to that number.
    sums = np.bincount(setting, shares)
    if (wrong := np.abs(sums - sums.round().clip(1)) > SUM_ROUNDING).any():
        row = int(np.argmax(setting == wrong.argmax()))
        raise InputError(
            f"{place(row)}: the probabilities of this setting add up to {sums[wrong][0]:.4g}, and not to 1"
        )
    notes.append(f"The counts are {name!r} times {layout.names[layout.roles['shots'][0]]!r}, rounded.")
    return np.round(shares * notation.parse_counts(columns[layout.roles["shots"][0]], place))


def _count_column(layout: Layout, columns: Columns, setting: np.ndarray, outcomes: list[str]) -> int | None:
    """The column of counts. One under a name that is not known must not pass for single shots."""
    if "count" in layout.roles:
        return layout.roles["count"][0]
    candidates = []
    for i in layout.unread():
        try:
            numbers = np.array([cell.replace(",", ".") for cell in columns[i]], float)
        except ValueError:
            continue
        steps = np.diff(numbers)
        # Shot numbers and clocks only rise.
        if len(steps) < 3 or not (steps.min() >= 0 and steps.max() > 0):
            candidates.append((i, bool(steps.any())))
    if not candidates:
        return None
    repeats = len(set(zip(setting.tolist(), outcomes, strict=True))) < len(outcomes)
    named = [
        i for i, _ in candidates if re.fullmatch(r"(n|num)?_?shots|n|weight", plain(layout.names[i]).lower())
    ]
    varying = [i for i, varies in candidates if varies]
    if len(named) == 1 and (varying == named or not (varying or repeats)):
        return named[0]
    if varying and not repeats and setting.max() + 1 < len(setting):
        raise InputError(
            f"no outcome is repeated within a basis, so the column {layout.names[varying[0]]!r} may hold "
            "counts; name it count if it does, and remove it if each row is one shot"
        )
    return None
