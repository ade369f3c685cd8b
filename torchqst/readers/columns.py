"""What the columns of a table mean, from their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchqst.errors import InputError
from torchqst.readers.notation import plain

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
}  # fmt: skip
_UNIT = re.compile(r"(?<![a-z])(deg(?:rees?)?|rad(?:ians?)?)(?![a-z])|°")


@dataclass
class Layout:
    """Which columns hold what.

    Attributes:
        roles: For each role its column, or its numbered columns in order of site.
        numbered: The roles that have numbered columns.
        units: `deg` or `rad` for the columns that name their unit.
        histogram: Columns that are named after the outcome they count.
    """

    names: Sequence[str]
    roles: dict[str, list[int]] = field(default_factory=dict)
    numbered: set[str] = field(default_factory=set)
    units: dict[int, str] = field(default_factory=dict)
    histogram: list[int] = field(default_factory=list)

    @property
    def has_angles(self) -> bool:
        """Whether the settings are directions."""
        return "angles" in self.roles or {"theta", "phi"} <= self.roles.keys()

    @property
    def complete(self) -> bool:
        """Whether there are both settings and outcomes."""
        return ("basis" in self.roles or self.has_angles) and bool("outcome" in self.roles or self.histogram)

    def unread(self) -> list[int]:
        """The columns that have no role."""
        taken = {column for columns in (*self.roles.values(), self.histogram) for column in columns}
        return [column for column in range(len(self.names)) if column not in taken]


def find_layout(names: Sequence[str]) -> Layout:
    """The layout that a header describes, complete or not."""
    layout, parsed = Layout(names), []
    for column, name in enumerate(names):
        text = plain(name).lower()
        if unit := _UNIT.search(text):
            layout.units[column] = "rad" if unit[0].startswith("rad") else "deg"
        text = re.sub(r"[\W_]+", "", re.sub(r"\([^()0-9]*\)", "", _UNIT.sub("", text)))
        match = re.fullmatch(r"(\D+?)(?:q|qubit|site)?([0-9]{1,6})", text)
        stem, site = match.groups() if match else (text, "")
        if before := re.fullmatch(r"(?:q|qubit|site)([0-9]{1,6})(\D+)", text):
            site, stem = before.groups()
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
        layout.histogram = [i for i, name in enumerate(names) if re.fullmatch(r"[01]+|[+-]+", plain(name))]
    if layout.complete:
        _check_columns(layout, [site for _, site in parsed])
    return layout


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
