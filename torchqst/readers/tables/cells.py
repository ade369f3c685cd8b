"""From the cells of a table to its shots."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.common import notation, selection
from torchqst.readers.common.notation import Labels, Place, distinct, plain
from torchqst.readers.common.options import Options
from torchqst.readers.common.outcome_text import as_integers, parse_outcomes
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.tables import angles, projectors
from torchqst.readers.tables.columns import Columns, Layout, ignore_empty

SUM_ROUNDING = 0.02  # How far the typed probabilities of one setting may be from adding up.
# No header has 2 to this power of columns, so a wider outcome need not be raised to it.
_MOST_HISTOGRAM_SITES = 60
# Fewer steps than this may all rise by chance.
_STEPS_OF_A_CLOCK = 3
_SHARE = re.compile(r"0?[.,][0-9]+|[01]([.,]0*)?|.*(%|e-[0-9]+)")
_MAY_NAME_COUNTS = re.compile(r"(n|num)?_?shots|n|weight")


def raw_shots(layout: Layout, columns: Columns, place: Place, options: Options, notes: list[str]) -> RawShots:
    """The shots of the rows that `where` keeps."""
    if not columns[0]:
        raise InputError("there are no shots: the table has a header and no rows")
    ignore_empty(layout, columns)
    columns, place = _kept_rows(layout, columns, place, options, notes)
    if layout.projectors:
        role = "projector" if "projector" in layout.roles else "basis"
        labels = notation.parse_label_rows(_joined(layout, columns, role, place), place)
        return projectors.read(layout, columns, labels, place, options, notes)
    if layout.histogram:
        _check_histogram(layout, columns)
    if layout.histogram or layout.bases:
        layout, columns, place = _lengthened(layout, columns, place)
    return _from_long_table(layout, columns, place, options, notes)


def _kept_rows(
    layout: Layout, columns: Columns, place: Place, options: Options, notes: list[str]
) -> tuple[Columns, Place]:
    named_columns = dict(zip(layout.names, columns, strict=True))
    keep = selection.kept(named_columns, len(columns[0]), options)
    if keep.all():
        return columns, place
    notes.append(f"Kept {keep.sum():,} of {len(keep):,} rows, those with the values of --where.")
    kept_columns = [list(itertools.compress(column, keep)) for column in columns]
    return kept_columns, _through(place, np.flatnonzero(keep))


def _from_long_table(
    layout: Layout, columns: Columns, place: Place, options: Options, notes: list[str]
) -> RawShots:
    """The shots of a table in which each row has one setting and one outcome."""
    settings, setting = table_of_settings(layout, columns, place, options, notes)
    sites = _sites(settings)
    outcomes = list(_joined(layout, columns, "outcome", place))
    # Sums over a setting must not depend on how each row spells it.
    group = setting
    if "probability" in layout.roles or "accidentals" in layout.roles:
        group = _merged_spellings(settings, setting, options)
    counts = _counts(layout, columns, group, outcomes, place, notes)

    texts, index, first_place = distinct(outcomes, place)
    one_column = "outcome" not in layout.numbered
    integers = as_integers(texts, sites) if one_column and not options.letters else None
    stored = parse_outcomes(integers or texts, first_place, spreadsheet=one_column, outcome0=options.outcome0)
    notation.check_size(len(index), stored.values.shape[1])

    unread = {layout.names[i]: columns[i] for i in layout.unread() if any(columns[i])}
    if unused := [repr(name) for name in unread if selection.wanted(name, options) is None]:
        notes.append(f"Columns not read: {', '.join(unused):.200}.")

    extras = {}
    if "accidentals" in layout.roles and counts is not None:
        if len(outcomes) != (group.max() + 1) * 2**sites:
            raise InputError(
                "with accidentals, every basis needs one row for each outcome, those with no count too"
            )
        extras = projectors.amounts(layout, columns, place, notes)
        if "exposure" not in layout.roles:
            true_counts = counts - extras["accidentals"]
            extras["exposure"] = np.bincount(group, true_counts)[group]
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
        numbered_outcomes=not one_column,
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
    texts, index, first_place = distinct(_joined(layout, columns, "basis", place), place)
    if options.settings is not None and plain(texts[0]).isdigit():
        return None, notation.parse_counts(texts, first_place)[index]
    return notation.parse_labels(texts, first_place), index


def _sites(settings: Settings | Labels | None) -> int:
    """The number of sites, or 0 where the table only numbers the rows of a settings file."""
    if settings is None:
        return 0
    return settings.characters.shape[1] if isinstance(settings, Labels) else settings.sites


def _merged_spellings(
    settings: Settings | Labels | None, setting: np.ndarray, options: Options
) -> np.ndarray:
    """(rows,) one number for all spellings of a setting. A user's own letters may differ by their case."""
    if not isinstance(settings, Labels):
        return setting
    letters = settings.letters()
    if not options.letters:
        letters = np.char.upper(letters)
    _, group = np.unique(letters, axis=0, return_inverse=True)
    return group.ravel()[setting]


def _through(place: Place, rows: np.ndarray) -> Place:
    return lambda i: place(int(rows[i]))


def _joined(layout: Layout, columns: Columns, role: str, place: Place) -> Sequence[str]:
    """One text for each row, from the column or the numbered columns of a role."""
    chosen = layout.roles[role]
    if role not in layout.numbered:
        return columns[chosen[0]]
    for i in chosen:
        if blank := [cell for cell in set(columns[i]) if not cell.strip()]:
            row = columns[i].index(blank[0])
            advice = "; write ? for a site that was lost" if role == "outcome" else ""
            raise InputError(f"{place(row)}: the column {layout.names[i]!r} is empty{advice}")
    return [" ".join(row) for row in zip(*(columns[i] for i in chosen), strict=True)]


def _check_histogram(layout: Layout, columns: Columns) -> None:
    """Refuse a column that may hold the counts of an outcome whose name is damaged."""
    width = max(map(len, layout.histogram.values()))
    has_every_outcome = len(layout.histogram) >= 2 ** min(width, _MOST_HISTOGRAM_SITES)
    decimal_names = "2" in layout.histogram.values()
    if has_every_outcome or decimal_names:
        return
    first, last = min(layout.histogram), max(layout.histogram)
    for i in layout.unread():
        name = plain(layout.names[i])
        inside = first < i < last
        nameless_neighbour = not name and i in (first - 1, last + 1)
        characters_like_bits = len(re.findall("[01OIl]", name))
        named_like_bits = 2 * characters_like_bits >= max(width, len(name))
        if (inside or nameless_neighbour or named_like_bits) and _holds_numbers(columns[i]):
            raise InputError(
                f"the column {layout.names[i]!r} has counts, but its name is not an outcome like "
                f"{layout.names[first]!r}; mend the name, or remove the column"
            )


def _holds_numbers(cells: Sequence[str]) -> bool:
    return any(cells) and all(re.fullmatch(r"[0-9., ]*", plain(cell)) for cell in cells)


def _lengthened(layout: Layout, columns: Columns, place: Place) -> tuple[Layout, Columns, Place]:
    """A table with a column for each outcome or for each basis, as one with a row for each of those cells."""
    if layout.histogram:
        heading_role = "outcome"
        headings = layout.histogram
    else:
        heading_role = "basis"
        headings = {i: layout.names[i] for i in layout.bases}
    wide_rows = len(columns[0])
    origin = np.arange(wide_rows).repeat(len(headings))

    # The old columns keep their positions, and two new ones follow.
    repeated = [
        [""] * len(origin) if i in headings else [column[row] for row in origin.tolist()]
        for i, column in enumerate(columns)
    ]
    heading_cells = list(headings.values()) * wide_rows
    amounts = [columns[i][row] for row in range(wide_rows) for i in headings]
    # A data frame leaves a cell empty where an outcome never came.
    amounts = ["0" if plain(cell).lower() in ("", "nan") else cell for cell in amounts]

    are_shares = "shots" in layout.roles and all(_SHARE.fullmatch(plain(cell)) for cell in amounts)
    amount_role = "probability" if are_shares else "count"
    roles = layout.roles | {heading_role: [len(columns)], amount_role: [len(columns) + 1]}
    names = [*layout.names, heading_role, "count"]
    long_layout = Layout(names, roles, layout.numbered, layout.units, label=layout.label)
    return long_layout, [*repeated, heading_cells, amounts], _through(place, origin)


def _counts(
    layout: Layout, columns: Columns, setting: np.ndarray, outcomes: list[str], place: Place, notes: list[str]
) -> np.ndarray | None:
    """(rows,) counts, or None if each row is one shot."""
    if "probability" in layout.roles:
        return _from_probabilities(layout, columns, setting, place, notes)
    column = _count_column(layout, columns, setting, outcomes)
    if column is None:
        notes.append("There is no count column, so each row is one shot.")
        return None
    layout.roles["count"] = [column]
    name = layout.names[column]
    if plain(name).lower() != "count":
        notes.append(f"The counts are the column {name!r}.")
    texts, index, first_place = distinct(columns[column], place)
    return notation.parse_counts(texts, first_place)[index]


def _from_probabilities(
    layout: Layout, columns: Columns, setting: np.ndarray, place: Place, notes: list[str]
) -> np.ndarray:
    """(rows,) counts, as each row's share of its shots."""
    share_column = layout.roles["probability"][0]
    name = layout.names[share_column]
    if "shots" not in layout.roles:
        raise InputError(
            f"the column {name!r} holds probabilities, and the fit needs the number of shots; add a column "
            "shots"
        )
    shares = projectors.numbers(columns[share_column], place)
    in_per_cent = shares.max() > 1 + SUM_ROUNDING
    if in_per_cent:
        shares = shares / 100
    # A setting that was measured several times adds up to that number.
    sums = np.bincount(setting, shares)
    times_measured = sums.round().clip(1)
    wrong = np.abs(sums - times_measured) > SUM_ROUNDING
    if wrong.any():
        row = int(np.argmax(setting == wrong.argmax()))
        raise InputError(
            f"{place(row)}: the probabilities of this setting add up to {sums[wrong][0]:.4g}, and not to 1"
        )
    shots_column = layout.roles["shots"][0]
    notes.append(f"The counts are {name!r} times {layout.names[shots_column]!r}, rounded.")
    return np.round(shares * notation.parse_counts(columns[shots_column], place))


def _count_column(layout: Layout, columns: Columns, setting: np.ndarray, outcomes: list[str]) -> int | None:
    """The column of counts. One under a name that is not known must not pass for single shots."""
    if "count" in layout.roles:
        return layout.roles["count"][0]
    named = []
    varying = []
    for i in layout.unread():
        try:
            numbers = np.array([cell.replace(",", ".") for cell in columns[i]], float)
        except ValueError:
            continue
        steps = np.diff(numbers)
        # Shot numbers and clocks only rise.
        if len(steps) >= _STEPS_OF_A_CLOCK and steps.min() >= 0 and steps.max() > 0:
            continue
        if _MAY_NAME_COUNTS.fullmatch(plain(layout.names[i]).lower()):
            named.append(i)
        if steps.any():
            varying.append(i)
    if not named and not varying:
        return None

    # Single shots repeat their outcomes, and a table of counts does not.
    outcomes_repeat = len(set(zip(setting.tolist(), outcomes, strict=True))) < len(outcomes)
    if len(named) == 1 and (varying == named or not (varying or outcomes_repeat)):
        return named[0]
    settings_repeat = setting.max() + 1 < len(setting)
    if varying and settings_repeat and not outcomes_repeat:
        raise InputError(
            f"no outcome is repeated within a basis, so the column {layout.names[varying[0]]!r} may hold "
            "counts; name it count if it does, and remove it if each row is one shot"
        )
    return None
