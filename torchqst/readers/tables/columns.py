"""What the columns of a table mean, from their names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torchqst.errors import InputError
from torchqst.readers.common.notation import plain

# Within a role, an earlier pattern wins, and columns that match a later one are then left unread.
_NAMES = {
    "basis": ("(meas(urement)?|pauli)?bas[ie]s(label|string)?", "(meas(urement)?)?settings?|paulis?(string)?",
              "label|axis|axes"),
    "outcome": ("(meas(urement)?)?outcomes?|bitstrings?", "(meas(urement)?)?results?|bits?",
                "measurements?|samples?|readout|state|q|qubit"),
    "count": ("(n|num|shot)?counts?", "occurrences|coincidences|frequency|freq|multiplicity"),
    "theta": ("thetas?|θ",),
    "phi": ("phis?|φ",),
    "angles": ("angles",),
    "projector": ("projectors?|projections?|analy[sz]ers?|polari[sz](ation|er)s?|pol|photon",),
    "probability": ("probabilit(y|ies)|probs?|populations?|fraction|percent(age)?", "p"),
    "shots": ("(n|num|total)?shots|repetitions|reps|repeats",),
    "exposure": ("((integration|acquisition|acq|exposure|counting|gate)(time)?|duration)(s|ms|sec)?",
                 "time(s|ms|sec)?|seconds|t"),
    "accidentals": ("(accidental|background|dark)s?(counts?|coincidences)?|acc",),
}  # fmt: skip
_UNIT = re.compile(
    r"(?<![a-z])(deg(?:rees?)?|mrad|rad(?:ians?)?|turns?|cycles?|2 ?\*? ?pi|2π|pi|π)(?![a-z])|°"
)
_FILLER = re.compile(r"(?<![a-z])(in|units?|of|over|div|times)(?![a-z])")
# Radians for each unit, by the start of its name.
UNITS = {
    "deg": math.pi / 180,
    "°": math.pi / 180,
    "mrad": 1e-3,
    "rad": 1.0,
    "pi": math.pi,
    "π": math.pi,
    "turn": 2 * math.pi,
    "cycle": 2 * math.pi,
    "2": 2 * math.pi,
}
# The name of a column that counts one outcome, such as "011", "p_+-" or "|ge>".
_BIN = re.compile(
    r"(?:(?:counts?|n|p|prob)[ _]?)?(?:0b)?[|(\['\"]*([01]+|[+-]+|[ge]{2,})[>⟩)\]'\"]*", re.IGNORECASE
)
# The names of the two photons of a pair, for sites 0 and 1.
_PARTIES = (
    re.compile(r"alice|signal|(pol|analy[sz]er|projector)?a"),
    re.compile(r"bob|idler|(pol|analy[sz]er|projector)?b"),
)
_INDEX_NAMES = ("", "unnamed: 0", "index")  # What a saved data frame calls its index.
DEFAULT_NAMES = ("basis", "outcome", "count")  # Of a table without a header.
_COLUMNS_SHOWN = 8
Columns = Sequence[Sequence[str]]


@dataclass
class Layout:
    """Which columns hold what.

    Attributes:
        roles: For each role its column, or its numbered columns in order of site.
        numbered: The roles that have numbered columns.
        units: For the columns that name their unit, its key in `UNITS`.
        histogram: Columns that are named after the outcome they count, and those outcomes.
        bases: Columns that are named after the basis whose counts they hold.
        label: The one basis of all rows, if the file's name gives it.
    """

    names: Sequence[str]
    roles: dict[str, list[int]] = field(default_factory=dict)
    numbered: set[str] = field(default_factory=set)
    units: dict[int, str] = field(default_factory=dict)
    histogram: dict[int, str] = field(default_factory=dict)
    bases: list[int] = field(default_factory=list)
    label: str | None = None

    @property
    def has_angles(self) -> bool:
        """Whether the settings are directions."""
        return "angles" in self.roles or {"theta", "phi"} <= self.roles.keys()

    @property
    def complete(self) -> bool:
        """Whether there are both settings and outcomes."""
        has_settings = bool("basis" in self.roles or self.has_angles or self.bases or self.label)
        return self.projectors or (has_settings and self.has_outcomes)

    @property
    def has_outcomes(self) -> bool:
        """Whether outcomes stand in a column, or head columns of counts."""
        return "outcome" in self.roles or bool(self.histogram)

    @property
    def projectors(self) -> bool:
        """Whether each row counts behind one analyser setting, and names no outcome."""
        named = "projector" in self.roles or "basis" in self.roles
        return named and "count" in self.roles and not self.has_outcomes

    def unread(self) -> list[int]:
        """The columns that have no role."""
        taken = {*self.histogram, *self.bases}
        for columns in self.roles.values():
            taken.update(columns)
        return [column for column in range(len(self.names)) if column not in taken]


class _Name(NamedTuple):
    """A column's name taken apart: `theta_2 (deg)` has the stem `theta`, the site 2 and the unit `deg`."""

    stem: str
    site: int | None
    unit: str | None


def find_layout(names: Sequence[str], label: str | None = None) -> Layout:
    """The layout that a header describes, complete or not."""
    parsed = [_parse_name(name) for name in names]
    layout = Layout(names)
    layout.units = {column: name.unit for column, name in enumerate(parsed) if name.unit}
    for role, patterns in _NAMES.items():
        if columns := _columns_matching(patterns, parsed):
            layout.roles[role] = columns
            all_numbered = all(parsed[column].site is not None for column in columns)
            if all_numbered and role not in ("count", "angles"):
                layout.numbered.add(role)
    if "outcome" not in layout.roles:
        layout.histogram = _histogram_columns(names)
    if not ("basis" in layout.roles or layout.has_angles):
        _find_bases_elsewhere(layout, label)
    _settle_roles(layout)
    if layout.complete:
        _check_columns(layout, [name.site for name in parsed])
    return layout


def _parse_name(name: str) -> _Name:
    text = plain(name).lower()
    unit = None
    if written_unit := _UNIT.search(text):
        unit = next(key for key in UNITS if written_unit[0].startswith(key))
        text = _FILLER.sub("", text)
    text = _UNIT.sub("", text)
    text = re.sub(r"\([^()0-9]*\)", "", text)  # A remark in brackets.
    text = re.sub(r"[\W_]+", "", text)

    for site, party in enumerate(_PARTIES):
        if party.fullmatch(text):
            return _Name("projector", site, unit)
    site_first = re.fullmatch(r"(?:q|qubit|site)(?P<site>[0-9]{1,6})(?P<stem>\D+)", text)
    site_last = re.fullmatch(r"(?P<stem>\D+?)(?:q|qubit|site)?(?P<site>[0-9]{1,6})", text)
    if numbered := site_first or site_last:
        return _Name(numbered["stem"], int(numbered["site"]), unit)
    return _Name(text, None, unit)


def _columns_matching(patterns: Sequence[str], names: list[_Name]) -> list[int]:
    """In order of site, the columns that match the first pattern that any does."""
    # A bare "qubit" column numbers qubits, and is no outcome.
    candidates = [
        i for i, name in enumerate(names) if name.site is not None or name.stem not in ("q", "qubit")
    ]
    for pattern in patterns:
        if found := [i for i in candidates if re.fullmatch(pattern, names[i].stem)]:
            return sorted(found, key=lambda i: names[i].site or 0)
    return []


def _histogram_columns(names: Sequence[str]) -> dict[int, str]:
    """The columns that are named after an outcome, in bits or as 0, 1, 2, ..., and those outcomes."""
    decimals = {i: plain(name) for i, name in enumerate(names) if plain(name).isdecimal()}
    count_from_zero = list(decimals.values()) == [str(k) for k in range(len(decimals))]
    if len(decimals) > 2 and count_from_zero:
        return decimals
    histogram = {}
    for i, name in enumerate(names):
        if match := _BIN.fullmatch(plain(name)):
            histogram[i] = match[1]
    return histogram


def _find_bases_elsewhere(layout: Layout, label: str | None) -> None:
    """Without a column of their own, bases may head columns, fill a data frame's index, or name the file."""
    names = layout.names
    has_index = bool(names) and plain(names[0]).lower() in _INDEX_NAMES
    bases = [i for i, name in enumerate(names) if re.fullmatch("[XYZ]+", plain(name).upper())]
    if len(bases) > 1 and not layout.histogram and ("outcome" in layout.roles or has_index):
        layout.bases = bases
        layout.roles.setdefault("outcome", [0])
    elif has_index and layout.histogram and not label:
        layout.roles["basis"] = [0]
    else:
        layout.label = label


def ignore_empty(layout: Layout, columns: Columns) -> None:
    """A template's column of times or accidentals that nobody filled in is as good as absent."""
    for role in ("accidentals", "exposure"):
        if role in layout.roles and not any(map(plain, columns[layout.roles[role][0]])):
            del layout.roles[role]
            _settle_roles(layout)


def _settle_roles(layout: Layout) -> None:
    """Take back the roles that mean nothing in a table of this kind. Their columns count as unknown."""
    roles = layout.roles
    if layout.projectors and "projector" in roles:
        roles.pop("basis", None)
    if not layout.projectors:
        roles.pop("projector", None)
        if "accidentals" not in roles:
            roles.pop("exposure", None)
    if "count" in roles or layout.histogram or layout.bases:
        roles.pop("probability", None)
    # A column of shots beside no probability may hold the counts, which its numbers show.
    if "probability" not in roles and not layout.histogram and "outcome" in roles:
        roles.pop("shots", None)
    layout.numbered &= roles.keys()


def _check_columns(layout: Layout, sites: Sequence[int | None]) -> None:
    """Each role needs one column, or one for each of the same sites."""
    numberings = set()
    for role, columns in layout.roles.items():
        numbers = tuple(sites[column] for column in columns)
        one_for_each_site = role in layout.numbered and len(set(numbers)) == len(numbers)
        if len(columns) > 1 and not one_for_each_site:
            listing = ", ".join(repr(layout.names[column]) for column in columns[:_COLUMNS_SHOWN])
            raise InputError(f"the columns {listing} could each be the {role}; rename all but one")
        if role in layout.numbered:
            numberings.add(numbers)
    if len(numberings) > 1:
        raise InputError(f"the {' and '.join(sorted(layout.numbered))} columns are numbered differently")
