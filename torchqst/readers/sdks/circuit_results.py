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
from torchqst.readers.common.notation import Outcomes, as_text
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.outcome_text import parse_outcomes
from torchqst.readers.common.raw_shots import RawShots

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
        if len(outcomes):
            stored = parse_outcomes(outcomes, lambda _: place)
        else:
            stored = Outcomes(np.zeros((0, 0), np.int8))
        return cls(place, stored, np.ones(len(outcomes), np.int64), format)

    @classmethod
    def from_array(cls, outcomes: np.ndarray, place: str, format: str = "counts") -> "CircuitResult":
        """From numbers (shots, width)."""
        stored = notation.stored_numbers(outcomes, f"{place}: the outcomes")
        # An SDK's numbers are known to be bits.
        stored = stored._replace(listed=format == "counts")
        return cls(place, stored, np.ones(len(outcomes), np.int64), format)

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
    chosen = _chosen(circuits, names, options)
    calibration = [circuit for circuit in chosen if circuit.prepared]
    tomography = [circuit for circuit in chosen if not circuit.prepared]
    full = [circuit for circuit in tomography if circuit.counts.any()]
    if not full:
        raise InputError("there are no shots: every setting is empty" if tomography else "holds no shots")
    _check_alike(full)
    first = full[0]
    if first.qubits:
        notes.append(f"The bits of an outcome are {first.qubits:.200}, in that order.")

    format = first.format
    if format == "counts" and options.format in ("qiskit", "braket", "cirq"):
        format = options.format
    stored = _stack(full)
    # (records,) which of the full circuits each came from.
    owner = np.repeat(np.arange(len(full)), [len(circuit.counts) for circuit in full])
    raw = RawShots(
        format,
        stored,
        settings=None,
        setting=owner,
        counts=np.concatenate([circuit.counts for circuit in full]),
        place=lambda record: full[owner[record]].place,
        qubit0=_QUBIT0.get(format),
        outcome0=stored.outcome0(),
        notes=notes,
        coupling=first.coupling,
    )
    if empty := [circuit.place for circuit in tomography if not circuit.counts.any()]:
        raw.alerts.append(f"Skipped {len(empty)} empty setting(s), with no shots: {', '.join(empty):.200}.")
    for name, cells in _conditions(full, names).items():
        if len(set(cells)) > 1:
            raw.columns[name] = [cells[k] for k in owner]
    if calibration:
        raw.extras["calibration"] = _tally(calibration, stored.values.shape[1])
        notes.append("The readout calibration circuits are kept with the shots, and a fit corrects for them.")
    if format == "qiskit-experiments":
        raw.codes = "ZXY"
        raw.table_order = "paired"
    _identify_settings(raw, tomography, owner, options)
    return raw


def _conditions(circuits: list[CircuitResult], names: list[str]) -> dict[str, list[str]]:
    """For each name, a column with a cell for each circuit."""
    return {name: [circuit.conditions.get(name, "") for circuit in circuits] for name in names}


def _chosen(circuits: list[CircuitResult], names: list[str], options: Options) -> list[CircuitResult]:
    """The circuits that `where` keeps. It must choose among the children of a composite experiment."""
    columns = _conditions(circuits, names)
    children = list(dict.fromkeys(columns.get(CHILD, ())))
    if len(children) > 1 and selection.wanted(CHILD, options) is None:
        raise InputError(
            f"holds the experiments {', '.join(children):.100} of a batch or a parallel experiment; choose "
            f"one with --where {CHILD}={children[0]} (where=), or fit all with --each {CHILD}"
        )
    keep = selection.kept(columns, len(circuits), options)
    return list(itertools.compress(circuits, keep))


def _check_alike(circuits: list[CircuitResult]) -> None:
    first = circuits[0]
    for attribute in ("format", "qubits"):
        expected = getattr(first, attribute)
        for circuit in circuits:
            found = getattr(circuit, attribute)
            if found != expected:
                raise InputError(
                    f"{circuit.place} and {first.place} differ in their {attribute}: "
                    f"{found} against {expected}"
                )


def _identify_settings(
    raw: RawShots, circuits: list[CircuitResult], owner: np.ndarray, options: Options
) -> None:
    """Say what each record measured: by its row of a settings file, by its label, or else by its turn.

    `owner` (records,) counts only the circuits that have shots.
    """
    has_shots = [circuit.counts.any() for circuit in circuits]
    full = list(itertools.compress(circuits, has_shots))
    rows = [circuit.row for circuit in full if circuit.row]
    labels = [circuit.label for circuit in full if circuit.label]
    if len(rows) == len(full):
        raw.setting = np.array([row for row, _ in rows])[owner]
        raw.checksums = dict(rows)
    elif len(labels) == len(full):
        raw.settings = notation.parse_labels(labels, lambda i: full[i].place)
    elif labels and options.settings is None:
        unlabelled = next(circuit for circuit in full if not circuit.label)
        raise InputError(
            f"{unlabelled.place}: has no basis label, as the others "
            f"have; label it, or give the list of settings with {option('settings')}"
        )
    else:
        # An empty result still takes up its row of the settings file.
        raw.setting = np.flatnonzero(has_shots)[owner]
        raw.slots = len(circuits)


def _tally(calibration: list[CircuitResult], width: int) -> np.ndarray:
    """(width, read, prepared) counts, in the order of the stored outcomes."""
    if any(len(circuit.prepared or "") != width for circuit in calibration):
        raise InputError(
            f"{calibration[0].place}: calibrates other qubits than the {width} that are measured"
        )
    prepared = []
    read = []
    for circuit in calibration:
        bits = [int(bit) for bit in circuit.prepared or ""]
        prepared.append(np.tile(bits, (len(circuit.counts), 1)))
        read.append(notation.widen(circuit.stored.values, width)[:, -width:])
    counts = np.concatenate([circuit.counts for circuit in calibration])
    return tally_readout(np.vstack(prepared), np.vstack(read), counts)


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
