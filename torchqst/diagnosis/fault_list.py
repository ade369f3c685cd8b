"""The faults that a circuit can have. Both engines, parity checks and the chain, work from this one list.

A **fault** is a Pauli error on one or two wires at some point of the circuit. Its **source** is the part of
the device that is blamed for it: a wire, a gate on two wires, or a pair of sites that share no gate. An error
of a gate on one wire equals a fault just after the last gate on two, and so needs no entry of its own.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from torchqst.models.circuit import Circuit
from torchqst.models.gates import Gate
from torchqst.models.graphs import Edges, stars

_SINGLES = [(letter, 0) for letter in (1, 2, 3)]
_PAIRS = list(itertools.product(range(4), repeat=2))[1:]
_JOINT = list(itertools.product((1, 2, 3), repeat=2))
_LARGEST_STAR = 7  # A qubit with more neighbours is on no chip.

# A Pauli error on two sites of the finished state: the sites, and their letters.
JointFault = tuple[tuple[int, int], tuple[int, int]]


class Stage(IntEnum):
    """Where a fault happens."""

    START = 0  # On a wire, before any gate.
    GATE = 1  # After a gate on two wires.
    END = 2  # On a site of the finished state.
    NEIGHBOURS = 3  # On two coupled sites of a finished state, whose circuit is not known.
    SPECTATORS = 4  # ZZ on two sites of the finished state that are coupled to the same one.
    CROSSTALK = 5  # On any two sites of the finished state, where the shots show it.


@dataclass(frozen=True, eq=False)
class FaultList:
    """Faults in the order in which they can happen.

    Attributes:
        stage: (faults,) each one's `Stage`.
        after: (faults,) how many gates have acted before it. At the end that is one more than there are.
        wires: (faults, 2) with its `letters` (faults, 2). A fault on one wire has I as its second letter.
        source: (faults,) an index into `sources`.
        sources: The wires of each. The single wires come first, and then the gates.
        gates: The gate of each source that has one.
    """

    stage: np.ndarray
    after: np.ndarray
    wires: np.ndarray
    letters: np.ndarray
    source: np.ndarray
    sources: list[tuple[int, ...]]
    gates: dict[int, Gate]

    @classmethod
    def of(
        cls,
        sites: int,
        circuit: Circuit | None,
        neighbours: Edges = (),
        crosstalk: Sequence[JointFault] = (),
        spectators: bool = False,
    ) -> "FaultList":
        """The faults of a circuit; or without one, those of the sites and of their `neighbours`."""
        sources: list[tuple[int, ...]] = [(wire,) for wire in range(circuit.wires if circuit else sites)]
        gates = {}
        rows: list[tuple[int, ...]] = []
        end = len(circuit.gates) + 1 if circuit else 1

        def add(stage: Stage, after: int, source: int, words: Iterable[tuple[int, ...]]) -> None:
            first, second = sources[source][0], sources[source][-1]
            rows.extend((stage, after, source, first, second, *word) for word in words)

        if circuit:
            for wire in range(circuit.wires):
                add(Stage.START, 0, wire, _SINGLES)
            for position, gate in enumerate(circuit.gates):
                if len(gate.wires) == 2:
                    gates[len(sources)] = gate
                    sources.append(gate.wires)
                    add(Stage.GATE, position + 1, len(sources) - 1, _PAIRS)
        for site in range(sites):
            add(Stage.END, end, site, _SINGLES)
        for pair in () if circuit else neighbours:
            sources.append(pair)
            add(Stage.NEIGHBOURS, end, len(sources) - 1, _JOINT)
        for pair in _spectators(circuit.coupling if circuit else neighbours, sites) if spectators else ():
            sources.append(pair)
            add(Stage.SPECTATORS, end, len(sources) - 1, [(3, 3)])
        for pair, word in crosstalk:
            sources.append(pair)
            add(Stage.CROSSTALK, end, len(sources) - 1, [word])
        table = np.array(rows)
        return cls(table[:, 0], table[:, 1], table[:, 3:5], table[:, 5:], table[:, 2], sources, gates)

    def __len__(self) -> int:
        return len(self.stage)

    def at(self, *stages: Stage) -> np.ndarray:
        """(faults,) whether each is at one of these stages."""
        return np.isin(self.stage, stages)

    @property
    def lone_wire(self) -> np.ndarray:
        """(faults,) the one wire that each acts on, or −1 if it acts on two."""
        first, second = self.letters.T > 0
        return np.where(first & second, -1, np.where(first, *self.wires.T))


def _spectators(coupling: Edges, sites: int) -> list[tuple[int, int]]:
    """The pairs of sites that are two couplers apart."""
    near = (itertools.combinations(star, 2) for star in stars(coupling) if len(star) <= _LARGEST_STAR)
    return sorted({pair for pair in itertools.chain(*near) if pair[1] < sites} - set(coupling))
