"""Which coherent errors of a circuit explain what either engine has measured.

A rotation exp(−i·θ·P/2) after any gate is a sum of the circuit's faults, with real coefficients. The engines
measure the angles about those faults. Many rotations act alike, so the fewest and the most usual are chosen.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchqst import tuning
from torchqst.diagnosis.fault_list import FaultList, Stage
from torchqst.diagnosis.rotations import Rotation
from torchqst.models.circuit import Circuit
from torchqst.models.paulis import LETTERS, PAIRS, SIGMA

_MOST = 100  # Rotations that are named.
_MOST_ALIKE = 4  # Those that are named beside each.
_SAME = 0.98  # Rotations whose signals have this squared correlation act alike.
_LARGEST_ERROR = 0.5  # An angle that is known no better hardly changes the state.
_ROUNDING = 1e-6  # Of the coefficients that a gate's matrix gives.
# The nats by which a rotation must beat one of the finished state: a gate's own axis, any other axis of one
# qubit, and any other of two.
_OWN_AXIS = 0.5
_ONE_QUBIT = 2.0
_TWO_QUBITS = 3.0


class Place(NamedTuple):
    """A rotation that could be there.

    Attributes:
        position: That of the gate that it follows, or None at the end.
        source: The source of faults that it counts against.
        price: The nats that it costs for being unusual.
    """

    wires: tuple[int, ...]
    axis: str
    position: int | None
    source: int
    price: float


class Turn(NamedTuple):
    """A rotation that was found, with others of which any would explain the same."""

    place: Place
    angle: float
    error: float
    alike: tuple["Turn", ...] = ()

    def rotation(self, circuit: Circuit | None) -> Rotation:
        """As a report holds it."""
        wires, axis, position, *_ = self.place
        qubits = tuple(circuit.qubits[wire] for wire in wires) if circuit else wires
        after = circuit.gates[position].index if circuit and position is not None else None
        alike = tuple(turn.rotation(circuit) for turn in self.alike)
        return Rotation(qubits, axis, self.angle, self.error, after, alike)


@dataclass(frozen=True, eq=False)
class Turns:
    """The rotations that stand out, largest first.

    Attributes:
        about_faults: (faults, turns) the angle that each has about each fault.
        end_errors: (sites,) the standard error of a rotation of each site of the finished state.
    """

    found: tuple[Turn, ...]
    about_faults: sparse.csr_array
    end_errors: np.ndarray

    def at_end(self, site: int) -> tuple[tuple[float, float, float], float]:
        """The vector of the rotation of one site of the finished state, and the error of its angle."""
        own = [turn for turn in self.found if turn.place.position is None and turn.place.wires == (site,)]
        x, y, z = (sum((turn.angle for turn in own if turn.place.axis == axis), 0.0) for axis in "XYZ")
        return (x, y, z), max((turn.error for turn in own), default=float(self.end_errors[site]))

    def losses(self, harm: np.ndarray, sources: int) -> np.ndarray:
        """(sources,) the −ln F² of their rotations. Each fault leaves 1 − `harm` (faults,) of the target."""
        losses = np.zeros(sources)
        for turn, square in zip(self.found, harm @ self.about_faults.power(2), strict=True):
            lost = math.sin(turn.angle / 2) ** 2 * square / turn.angle**2
            losses[turn.place.source] -= math.log1p(-min(lost, 0.999))
        return losses


class Places:
    """Every rotation that a circuit could have.

    Args:
        frames: As in `Clifford`. Without them, each gate's faults follow it directly.

    Attributes:
        about_faults: (faults, places) the coefficients of each.
    """

    def __init__(
        self, faults: FaultList, circuit: Circuit | None, frames: Mapping[int, np.ndarray] | None = None
    ) -> None:
        self._faults = faults
        entries = [*self._at_end(), *(self._after_gates(circuit, frames) if circuit else ())]
        self.places = [place for place, _, _ in entries]
        rows = np.concatenate([own for _, own, _ in entries])
        values = np.concatenate([coefficients for _, _, coefficients in entries])
        columns = np.arange(len(entries)).repeat([len(own) for _, own, _ in entries])
        kept = np.abs(values) > _ROUNDING
        self.about_faults = sparse.csc_array(
            (values[kept], (rows[kept], columns[kept])), (len(faults), len(entries))
        )

    def stand_out(
        self,
        information: Any,
        pull: np.ndarray,
        signals: sparse.csr_array | None = None,
        least_angle: float = 0.0,
    ) -> Turns:
        """From the log-likelihood −x·information·x/2 + pull·x of the angles x about the faults.

        With `signals` (count, faults), x is those sums of the angles. The information may be sparse.
        No angle below `least_angle` is named.
        """
        columns = self.about_faults if signals is None else (signals @ self.about_faults).tocsc()
        weighted = information @ columns
        squares = np.asarray(columns.multiply(weighted).sum(0)).ravel()
        pull = pull @ columns
        prices = np.array([place.price for place in self.places])
        least = math.log(np.count_nonzero(information.diagonal()) + 1) + tuning.TURN_NATS
        search = _Search(columns, weighted, squares, pull, prices, least, least_angle)
        chosen = search.chosen()

        gram = np.array([search.overlaps(k) for k in chosen]).reshape(len(chosen), len(prices))
        covariance = np.linalg.inv(gram[:, chosen])
        angles = covariance @ pull[chosen]
        errors = np.sqrt(covariance.diagonal())
        found = []
        for k, overlaps, angle, error in zip(chosen, gram, angles.tolist(), errors.tolist(), strict=True):
            turn = Turn(self.places[k], angle, error)
            found.append(turn._replace(alike=self._alike(turn, overlaps, search.squares, k)))

        at_end = search.squares[: np.count_nonzero(self._faults.at(Stage.END))].reshape(-1, 3)
        end_errors = at_end.max(1).clip(math.pi**-2) ** -0.5
        turns = Turns(
            tuple(found), sparse.csr_array(self.about_faults[:, chosen].multiply(angles)), end_errors
        )
        order = np.argsort(-np.abs(angles))
        return replace(turns, found=tuple(found[k] for k in order), about_faults=turns.about_faults[:, order])

    def _alike(self, turn: Turn, overlaps: np.ndarray, squares: np.ndarray, own: int) -> tuple[Turn, ...]:
        """The most usual rotations that act alike, with one for each other choice of wires."""
        same = np.flatnonzero(overlaps**2 > _SAME * squares * squares[own])
        others: dict[frozenset[int], Turn] = {}
        for k in sorted(same.tolist(), key=lambda k: self.places[k].price):
            ratio = float(overlaps[k] / squares[k])
            other = Turn(self.places[k], ratio * turn.angle, abs(ratio) * turn.error)
            others.setdefault(frozenset(other.place.wires), other)
        others.pop(frozenset(turn.place.wires), None)
        return tuple(others.values())[:_MOST_ALIKE]

    def _at_end(self) -> Iterator[tuple[Place, np.ndarray, np.ndarray]]:
        """Each place with some faults, and its coefficients of those. The sites come first."""
        faults = self._faults
        for fault in np.flatnonzero(
            faults.at(Stage.END, Stage.NEIGHBOURS, Stage.SPECTATORS, Stage.CROSSTALK)
        ):
            axis = "".join(LETTERS[letter] for letter in faults.letters[fault] if letter)
            wires = tuple(faults.wires[fault, : len(axis)].tolist())
            price = 0.0 if len(axis) == 1 else _ONE_QUBIT if axis == "ZZ" else _TWO_QUBITS
            yield Place(wires, axis, None, int(faults.source[fault]), price), np.array([fault]), np.ones(1)

    def _after_gates(
        self, circuit: Circuit, frames: Mapping[int, np.ndarray] | None
    ) -> Iterator[tuple[Place, np.ndarray, np.ndarray]]:
        # For each wire, its latest faults X, Y and Z, and the turn that it has had since those.
        latest = {wire: (3 * wire + np.arange(3), np.eye(2)) for wire in range(circuit.wires)}
        for position, gate in enumerate(circuit.gates):
            if len(gate.wires) == 1:
                (wire,) = gate.wires
                if wire in latest:
                    own, since = latest[wire]
                    latest[wire] = own, gate.matrix @ since
                    rows = _pulled_back(latest[wire][1], SIGMA)
                    for axis, row, kept in zip("XYZ", rows, _kept(gate.matrix, SIGMA), strict=True):
                        yield (
                            Place(gate.wires, axis, position, wire, _OWN_AXIS if kept else _ONE_QUBIT),
                            own,
                            row,
                        )
                continue
            turns = np.tile(np.eye(2), (2, 1, 1)) if frames is None else frames.get(position)
            if turns is None:
                latest = {wire: entry for wire, entry in latest.items() if wire not in gate.wires}
                continue
            own = np.searchsorted(self._faults.after, position + 1) + np.arange(15)
            latest[gate.wires[0]] = own[[3, 7, 11]], turns[0]
            latest[gate.wires[1]] = own[:3], turns[1]
            rows = _pulled_back(np.kron(*turns), PAIRS)
            for fault, row, kept in zip(own.tolist(), rows, _kept(gate.matrix, PAIRS), strict=True):
                yield self._of_pair(fault, position, kept), own, row

    def _of_pair(self, fault: int, position: int, own_axis: bool) -> Place:
        """The rotation about a fault's letters, just after its gate."""
        faults = self._faults
        acting = faults.letters[fault] > 0
        wires = tuple(faults.wires[fault, acting].tolist())
        axis = "".join(LETTERS[letter] for letter in faults.letters[fault, acting])
        if len(wires) == 1:
            return Place(wires, axis, position, wires[0], _ONE_QUBIT)
        return Place(wires, axis, position, int(faults.source[fault]), _OWN_AXIS if own_axis else _TWO_QUBITS)


@dataclass(frozen=True, eq=False)
class _Search:
    """For the places that explain the signals.

    Attributes:
        columns: (signals, places), and `weighted` the information times those.
        squares: (places,) the information on each, with its `pull` and its `prices`.
        least: The nats that a place must gain.
    """

    columns: sparse.csc_array
    weighted: Any
    squares: np.ndarray
    pull: np.ndarray
    prices: np.ndarray
    least: float
    least_angle: float
    _overlaps: dict[int, np.ndarray] = field(default_factory=dict)

    def overlaps(self, place: int) -> np.ndarray:
        """(places,) the information that each shares with one."""
        if place not in self._overlaps:
            self._overlaps[place] = self.columns[:, [place]].toarray().ravel() @ self.weighted
        return self._overlaps[place]

    def chosen(self) -> list[int]:
        """Add the best place while one pays. An early one may stand in for others, so each is chosen anew."""
        chosen: list[int] = []
        while len(chosen) < _MOST and (best := self._best(chosen)) is not None:
            chosen.append(best)
        for place in list(chosen):
            chosen.remove(place)
            if (best := self._best(chosen)) is not None:
                chosen.append(best)
        return chosen

    def _best(self, chosen: list[int]) -> int | None:
        """The place that gains most beside some others, if it gains enough."""
        gram = np.array([self.overlaps(place) for place in chosen]).reshape(len(chosen), len(self.pull))
        explained = np.linalg.solve(gram[:, chosen], gram)
        squares = self.squares - np.einsum("kp,kp->p", gram, explained)
        known = squares > (1 - _SAME) * self.squares + _LARGEST_ERROR**-2
        angles = np.divide(
            self.pull - self.pull[chosen] @ explained, squares, np.zeros_like(squares), where=known
        )
        gains = squares * angles**2 / 2
        paying = (gains > self.least) & (np.abs(angles) > self.least_angle)
        return int(np.argmax(np.where(paying, gains - self.prices, -np.inf))) if paying.any() else None


def _pulled_back(turn: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(Paulis, Paulis) each Pauli operator after a turn, as a sum of those before it. I is left out."""
    return np.einsum("aij,bji->ab", turn.conj().T @ basis[1:] @ turn, basis[1:]).real / len(turn)


def _kept(gate: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(Paulis,) whether a gate leaves each as it is, up to a sign. It turns about one of those."""
    return np.abs(_pulled_back(gate, basis).diagonal()) > 1 - _ROUNDING
