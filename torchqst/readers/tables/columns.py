"""What the columns of a table mean, from their names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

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
UNITS = {"deg": math.pi / 180, "°": math.pi / 180, "mrad": 1e-3, "rad": 1.0, "pi": math.pi, "π": math.pi}
UNITS |= dict.fromkeys(("turn", "cycle", "2"), 2 * math.pi)
_BIN = re.compile(
    r"(?:(?:counts?|n|p|prob)[ _]?)?(?:0b)?[|(\['\"]*([01]+|[+-]+|[ge]{2,})[>⟩)\]'\"]*", re.IGNORECASE
)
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
        settings = "basis" in self.roles or self.has_angles or self.bases or self.label
        return self.projectors or bool(settings and ("outcome" in self.roles or self.histogram))

    @property
    def projectors(self) -> bool:
        """Whether each row counts behind one analyser setting, and names no outcome."""
        named = "projector" in self.roles or "basis" in self.roles
        return named and "count" in self.roles and not ("outcome" in self.roles or self.histogram)

    def unread(self) -> list[int]:
        """The columns that have no role."""
        taken = {
            column for columns in (*self.roles.values(), self.histogram, self.bases) for column in columns
        }
        return [column for column in range(len(self.names)) if column not in taken]


def find_layout(names: Sequence[str], label: str | None = None) -> Layout:
    """The layout that a header describes, complete or not."""
    layout, parsed = Layout(names), []
    for column, name in enumerate(names):
        text = plain(name).lower()
        if unit := _UNIT.search(text):
            layout.units[column] = next(key for key in UNITS if unit[0].startswith(key))
            text = _FILLER.sub("", text)
        text = re.sub(r"[\W_]+", "", re.sub(r"\([^()0-9]*\)", "", _UNIT.sub("", text)))
        match = re.fullmatch(r"(\D+?)(?:q|qubit|site)?([0-9]{1,6})", text)
        stem, site = match.groups() if match else (text, "")
        if before := re.fullmatch(r"(?:q|qubit|site)([0-9]{1,6})(\D+)", text):
            site, stem = before.groups()
        if party := re.fullmatch(r"(alice|signal|a|bob|idler|b)|(?:pol|analy[sz]er|projector)(a|b)", text):
            stem, site = "projector", str(int((party[1] or party[2])[0] in "bi"))
        parsed.append((stem, int(site) if site else None))
    for role, patterns in _NAMES.items():
        for pattern in patterns:
            found = [(site, i) for i, (stem, site) in enumerate(parsed) if re.fullmatch(pattern, stem)]
            # A bare "qubit" column numbers qubits, and is no outcome.
            found = [(site, i) for site, i in found if site is not None or parsed[i][0] not in ("q", "qubit")]
            if found:
                layout.roles[role] = [i for _, i in sorted(found, key=lambda pair: pair[0] or 0)]
                if all(site is not None for site, _ in found) and role not in ("count", "angles"):
                    layout.numbered.add(role)
                break
    if "outcome" not in layout.roles:
        layout.histogram = {
            i: named[1] for i, name in enumerate(names) if (named := _BIN.fullmatch(plain(name)))
        }
        numbers = {i: plain(name) for i, name in enumerate(names) if plain(name).isdecimal()}
        if len(numbers) > 2 and list(numbers.values()) == list(map(str, range(len(numbers)))):
            layout.histogram = numbers
    index = bool(names) and re.fullmatch(r"|unnamed: 0|index", plain(names[0]).lower())
    if not ("basis" in layout.roles or layout.has_angles):
        bases = [i for i, name in enumerate(names) if re.fullmatch("[XYZ]+", plain(name).upper())]
        if len(bases) > 1 and not layout.histogram and ("outcome" in layout.roles or index):
            layout.bases, layout.roles["outcome"] = bases, layout.roles.get("outcome", [0])
        elif index and layout.histogram and not label:
            layout.roles["basis"] = [0]
        else:
            layout.label = label
    _settle_roles(layout)
    if layout.complete:
        _check_columns(layout, [site for _, site in parsed])
    return layout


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
    unused = {"probability"} if "count" in roles or layout.histogram or layout.bases else set()
    if not layout.projectors:
        unused |= {"projector"} | ({"exposure"} if "accidentals" not in roles else set())
    # A column of shots beside no probability may hold the counts, which its numbers show.
    if "probability" not in roles.keys() - unused and not layout.histogram and "outcome" in roles:
        unused.add("shots")
    for role in unused:
        roles.pop(role, None)
    layout.numbered &= roles.keys()


def _check_columns(layout: Layout, sites: Sequence[int | None]) -> None:
    starts = set()
    for role, columns in layout.roles.items():
        listing = ", ".join(repr(layout.names[column]) for column in columns[:8])
        numbers = tuple(sites[column] for column in columns)
        if len(columns) > 1 and (role not in layout.numbered or len(set(numbers)) < len(numbers)):
            raise InputError(f"the columns {listing} could each be the {role}; rename all but one")
        if role in layout.numbered:
            starts.add(numbers)
    if len(starts) > 1:
        raise InputError(f"the {' and '.join(sorted(layout.numbered))} columns are numbered differently")
