"""Results that come one setting at a time, and how they are joined."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.apparatus import tally_readout
from torchqst.readers.common import notation, selection
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import Outcomes, as_text
from torchqst.readers.common.options import Options, option

CHILD = "child"  # What `where` calls the experiments within a composite one.
_QUBIT0 = {"qiskit": "right", "qiskit-experiments": "right", "braket": "left", "cirq": "left"}


@dataclass
class CircuitResult:
    """The shots of one setting.

    Attributes:
        stored: Their outcomes, left to right as the source prints them.
        counts: (records,) how often each occurred.
        label: The basis, if the source names it.
        row: The row of a settings file that the circuit was made from, and that row's `checksum`.
        qubits: What the source calls its columns, where it says so.
        conditions: Whatever else the source says of it, such as a delay.
        prepared: For a readout calibration, the bits that were prepared, written as the outcomes are.
        coupling: The pairs of qubits that the source knows to be coupled.
    """

    place: str
    stored: Outcomes
    counts: np.ndarray
    format: str = "counts"
    label: str | None = None
    row: tuple[int, int] | None = None
    qubits: str | None = None
    conditions: dict[str, str] = field(default_factory=dict)
    prepared: str | None = None
    coupling: Any = ()

    @classmethod
    def from_counts(cls, counts: Mapping[Any, Any], place: str, format: str = "counts") -> "CircuitResult":
        """From a mapping of outcomes to counts. An integer key holds one bit for each site."""
        keys = [hex(key) if isinstance(key, int | np.integer) else as_text(key) for key in counts]
        circuit = cls.from_strings(keys, place, format)
        circuit.counts = notation.parse_counts(
            list(counts.values()), lambda i: f"{place}, outcome {keys[i]!r:.60}"
        )
        return circuit

    @classmethod
    def from_strings(cls, outcomes: Sequence[str], place: str, format: str = "counts") -> "CircuitResult":
        """From one string for each shot."""
        empty = Outcomes(np.zeros((0, 0), np.int8))
        stored = notation.parse_outcomes(outcomes, lambda _: place) if len(outcomes) else empty
        return cls(place, stored, np.ones(len(outcomes), np.int64), format)

    @classmethod
    def from_array(cls, outcomes: np.ndarray, place: str, format: str = "counts") -> "CircuitResult":
        """From numbers (shots, width)."""
        stored = notation.stored_numbers(outcomes, f"{place}: the outcomes")
        return cls(
            place, stored._replace(listed=format == "counts"), np.ones(len(outcomes), np.int64), format
        )

    def in_order(self, qubits: Sequence[Any]) -> "CircuitResult":
        """With the columns, which hold these qubits, put in the qubits' own order."""
        if len(qubits) != self.stored.values.shape[1] or len(set(qubits)) < len(qubits):
            raise InputError(
                f"{self.place}: its outcomes do not have one bit for each of the qubits {qubits!r:.80}"
            )
        order = sorted(range(len(qubits)), key=lambda column: qubits[column])
        self.stored = self.stored._replace(values=self.stored.values[:, order])
        return self

    def fix_width(self, width: Any) -> None:
        """Give integer outcomes the width that the source states."""
        if self.stored.open_width and width is not None:
            (width,) = notation.whole_numbers([width], limits.MAX_SITES, f"{self.place}: the number of bits")
            if width < self.stored.values.shape[1]:
                raise InputError(f"{self.place}: an outcome does not fit in the stated {width} bits")
            self.stored = Outcomes(notation.widen(self.stored.values, width))


def join(circuits: list[CircuitResult], options: Options, notes: list[str]) -> RawShots:
    """The shots of all the circuits. Empty ones are skipped with a warning."""
    names = list(dict.fromkeys(name for circuit in circuits for name in circuit.conditions))
    columns = {name: [circuit.conditions.get(name, "") for circuit in circuits] for name in names}
    if (
        len(children := dict.fromkeys(columns.get(CHILD, ()))) > 1
        and selection.wanted(CHILD, options) is None
    ):
        raise InputError(
            f"holds the experiments {', '.join(children):.100} of a batch or a parallel experiment; choose "
            f"one with --where {CHILD}={next(iter(children))} (where=), or fit all with --each {CHILD}"
        )
    circuits = list(itertools.compress(circuits, selection.kept(columns, len(circuits), options)))
    calibration = [circuit for circuit in circuits if circuit.prepared]
    circuits = [circuit for circuit in circuits if not circuit.prepared]
    full = [circuit for circuit in circuits if circuit.counts.any()]
    if not full:
        raise InputError("there are no shots: every setting is empty" if circuits else "holds no shots")
    alerts = []
    if empty := [circuit.place for circuit in circuits if not circuit.counts.any()]:
        alerts.append(f"Skipped {len(empty)} empty setting(s), with no shots: {', '.join(empty):.200}.")
    for what in ("format", "qubits"):
        if odd := next((c for c in full if getattr(c, what) != getattr(full[0], what)), None):
            raise InputError(
                f"{odd.place} and {full[0].place} differ in their {what}: "
                f"{getattr(odd, what)} against {getattr(full[0], what)}"
            )
    if full[0].qubits:
        notes.append(f"The bits of an outcome are {full[0].qubits:.200}, in that order.")
    owner = np.repeat(np.arange(len(full)), [len(circuit.counts) for circuit in full])
    stored, format = _stack(full), full[0].format
    if format == "counts" and options.format in ("qiskit", "braket", "cirq"):
        format = options.format
    raw = RawShots(
        format,
        stored,
        None,
        owner,
        np.concatenate([circuit.counts for circuit in full]),
        lambda i: full[owner[i]].place,
        qubit0=_QUBIT0.get(format),
        outcome0=stored.outcome0(),
        notes=notes,
        alerts=alerts,
        coupling=full[0].coupling,
    )
    for name in names:
        if len(set(cells := [circuit.conditions.get(name, "") for circuit in full])) > 1:
            raw.columns[name] = [cells[k] for k in owner]
    if calibration:
        raw.extras["calibration"] = _tally(calibration, stored.values.shape[1])
        notes.append("The readout calibration circuits are kept with the shots, and a fit corrects for them.")
    if format == "qiskit-experiments":
        raw.codes, raw.table_order = "ZXY", "paired"
    labels, rows = [c.label for c in full if c.label], [c.row for c in full if c.row]
    if len(rows) == len(full):
        raw.setting, raw.checksums = np.array([row for row, _ in rows])[owner], dict(rows)
    elif len(labels) == len(full):
        raw.settings = notation.parse_labels(labels, lambda i: full[i].place)
    elif labels and options.settings is None:
        raise InputError(
            f"{next(c.place for c in full if not c.label)}: has no basis label, as the others "
            f"have; label it, or give the list of settings with {option('settings')}"
        )
    else:
        # An empty result still takes up its row of the settings file.
        raw.setting = np.flatnonzero([circuit.counts.any() for circuit in circuits])[owner]
        raw.slots = len(circuits)
    return raw


def _tally(calibration: list[CircuitResult], width: int) -> np.ndarray:
    """(width, read, prepared) counts, in the order of the stored outcomes."""
    if any(len(circuit.prepared or "") != width for circuit in calibration):
        raise InputError(
            f"{calibration[0].place}: calibrates other qubits than the {width} that are measured"
        )
    prepared = [np.tile(list(map(int, one.prepared or "")), (len(one.counts), 1)) for one in calibration]
    read = [notation.widen(circuit.stored.values, width)[:, -width:] for circuit in calibration]
    return tally_readout(
        np.vstack(prepared), np.vstack(read), np.concatenate([one.counts for one in calibration])
    )


def _stack(circuits: list[CircuitResult]) -> Outcomes:
    widths = [circuit.stored.values.shape[1] for circuit in circuits]
    width = max(widths)
    for circuit, own in zip(circuits, widths, strict=True):
        if own != width and not circuit.stored.open_width:
            raise InputError(
                f"{circuit.place}: the outcomes have {own} bits, but those of "
                f"{circuits[widths.index(width)].place} have {width}"
            )
    notation.check_size(sum(len(circuit.counts) for circuit in circuits), width)
    return Outcomes(
        np.concatenate([notation.widen(circuit.stored.values, width) for circuit in circuits]),
        signed=any(circuit.stored.signed for circuit in circuits),
        listed=all(circuit.stored.listed for circuit in circuits),
        open_width=all(circuit.stored.open_width for circuit in circuits),
    )
