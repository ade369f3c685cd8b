"""Results that come one setting at a time, and how they are joined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.formats import cells
from torchqst.formats.cells import Stored, as_text
from torchqst.formats.options import Options, option
from torchqst.formats.recording import Recording

_QUBIT0 = {"qiskit": "right", "qiskit-experiments": "right", "braket": "left", "cirq": "left"}


@dataclass
class Entry:
    """The shots of one setting.

    Attributes:
        stored: Their outcomes, left to right as the source prints them.
        counts: (records,) how often each occurred.
        label: The basis, if the source names it.
        row: The row of a settings file that the circuit was made from, and that row's `checksum`.
        qubits: What the source calls its columns, where it says so.
    """

    place: str
    stored: Stored
    counts: np.ndarray
    format: str = "counts"
    label: str | None = None
    row: tuple[int, int] | None = None
    qubits: str | None = None

    @classmethod
    def from_counts(cls, counts: Mapping[Any, Any], place: str, format: str = "counts") -> "Entry":
        """From a mapping of outcomes to counts. An integer key holds one bit for each site."""
        keys = [hex(key) if isinstance(key, int | np.integer) else as_text(key) for key in counts]
        entry = cls.from_strings(keys, place, format)
        entry.counts = cells.parse_counts(
            list(counts.values()), lambda i: f"{place}, outcome {keys[i]!r:.60}"
        )
        return entry

    @classmethod
    def from_strings(cls, outcomes: Sequence[str], place: str, format: str = "counts") -> "Entry":
        """From one string for each shot."""
        empty = Stored(np.zeros((0, 0), np.int8))
        stored = cells.parse_outcomes(outcomes, lambda _: place) if len(outcomes) else empty
        return cls(place, stored, np.ones(len(outcomes), np.int64), format)

    @classmethod
    def from_array(cls, outcomes: np.ndarray, place: str, format: str = "counts") -> "Entry":
        """From numbers (shots, width)."""
        stored = cells.stored_numbers(outcomes, f"{place}: the outcomes")
        return cls(
            place, stored._replace(listed=format == "counts"), np.ones(len(outcomes), np.int64), format
        )

    def fix_width(self, width: Any) -> None:
        """Give integer outcomes the width that the source states."""
        if self.stored.open_width and width is not None:
            (width,) = cells.whole_numbers([width], limits.MAX_SITES, f"{self.place}: the number of bits")
            if width < self.stored.values.shape[1]:
                raise InputError(f"{self.place}: an outcome does not fit in the stated {width} bits")
            self.stored = Stored(cells.widen(self.stored.values, width))


def join(entries: list[Entry], options: Options, notes: list[str]) -> Recording:
    """One recording of all the entries. Empty ones are skipped with a warning."""
    full = [entry for entry in entries if entry.counts.any()]
    if not full:
        raise InputError("there are no shots: every setting is empty" if entries else "holds no shots")
    alerts = []
    if empty := [entry.place for entry in entries if not entry.counts.any()]:
        alerts.append(f"Skipped {len(empty)} empty setting(s), with no shots: {', '.join(empty):.200}.")
    for what in ("format", "qubits"):
        if odd := next((e for e in full if getattr(e, what) != getattr(full[0], what)), None):
            raise InputError(
                f"{odd.place} and {full[0].place} differ in their {what}: "
                f"{getattr(odd, what)} against {getattr(full[0], what)}"
            )
    if full[0].qubits:
        notes.append(f"The bits of an outcome are {full[0].qubits:.200}, in that order.")
    owner = np.repeat(np.arange(len(full)), [len(entry.counts) for entry in full])
    stored, format = _stack(full), full[0].format
    if format == "counts" and options.format in ("qiskit", "braket", "cirq"):
        format = options.format
    recording = Recording(
        format,
        stored,
        None,
        owner,
        np.concatenate([entry.counts for entry in full]),
        lambda i: full[owner[i]].place,
        qubit0=_QUBIT0.get(format),
        outcome0=stored.outcome0(),
        notes=notes,
        alerts=alerts,
    )
    if format == "qiskit-experiments":
        recording.codes, recording.table_order = "ZXY", "paired"
    labels, rows = [e.label for e in full if e.label], [e.row for e in full if e.row]
    if len(rows) == len(full):
        recording.setting, recording.checksums = np.array([row for row, _ in rows])[owner], dict(rows)
    elif len(labels) == len(full):
        recording.settings = cells.parse_labels(labels, lambda i: full[i].place)
    elif labels and options.settings is None:
        raise InputError(
            f"{next(entry.place for entry in full if not entry.label)}: has no basis label, as the others "
            f"have; label it, or give the list of settings with {option('settings')}"
        )
    else:
        # An empty result still takes up its row of the settings file.
        recording.setting = np.flatnonzero([entry.counts.any() for entry in entries])[owner]
        recording.slots = len(entries)
    return recording


def _stack(entries: list[Entry]) -> Stored:
    widths = [entry.stored.values.shape[1] for entry in entries]
    width = max(widths)
    for entry, own in zip(entries, widths, strict=True):
        if own != width and not entry.stored.open_width:
            raise InputError(
                f"{entry.place}: the outcomes have {own} bits, but those of "
                f"{entries[widths.index(width)].place} have {width}"
            )
    cells.check_size(sum(len(entry.counts) for entry in entries), width)
    return Stored(
        np.concatenate([cells.widen(entry.stored.values, width) for entry in entries]),
        signed=any(entry.stored.signed for entry in entries),
        listed=all(entry.stored.listed for entry in entries),
        open_width=all(entry.stored.open_width for entry in entries),
    )
