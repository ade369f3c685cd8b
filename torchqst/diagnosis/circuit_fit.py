"""The faults of any circuit whose state is a narrow chain.

A fault that is carried to the end changes the state only within its light cone. `diagnosis/fault_scores.py`
turns those states into rates. They overcount shots with two faults, so F² is not taken from them, and what
they have too much is taken off them all evenly.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from torchqst.diagnosis.attribution import Rates, source_rates
from torchqst.diagnosis.fault_list import FaultList
from torchqst.diagnosis.fault_scores import HARMLESS, FaultScores, Group, Spoilt
from torchqst.diagnosis.parity_fit import least_error
from torchqst.diagnosis.turns import Places
from torchqst.diagnosis.unknowns import Unknowns
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.circuit import Circuit
from torchqst.models.gates import Gate, apply_gates
from torchqst.models.order import Order, places
from torchqst.models.paulis import PAIRS, SIGMA
from torchqst.training.schedule import Progress

_MOST_STEPS = 60_000  # Of applying a gate to a site, over all faults: about ten seconds.
_MOST_WORK = 5e10  # Multiplications for all faults and records...
_MOST_RATIOS = 6e7  # ...and the amplitudes that are kept.
_LEAST_RECORDS = 10_000
_SPARE_BOND = 4  # On the way, a state may have so many times the target's bond.
_PASSES = 4  # Each has the rotations of the one before in the circuit.
_SETTLED = 0.015  # The passes end once no angle moves by more.


class CircuitFit:
    """The rates and rotations of a circuit, on shots whose sites are in `order`.

    Args:
        bond: The target's, once the Schmidt vectors that do not matter are cut.
    """

    def __init__(self, circuit: Circuit, order: Order, bond: int) -> None:
        self._circuit = circuit
        self._faults = FaultList.of(circuit.sites, circuit)
        self._places = places(order, circuit.sites).tolist()
        self._bond = bond

    @property
    def affordable(self) -> bool:
        """Whether the light cones are short enough."""
        steps = 0
        for group in self._groups(self._gates(np.zeros(len(self._faults)))):
            spans = sum(np.ptp([self._places[wire] for wire in gate.wires]) for gate in group.cone)
            steps += spans * (group.faults.stop - group.faults.start)
            if steps > _MOST_STEPS:
                return False
        return True

    def fit(self, shots: PackedShots, progress: Progress) -> tuple[Rates, chain.Chain]:
        """What the shots show, and the circuit's state with the rotations that stand out."""
        faults = self._faults
        rotations = Places(faults, self._circuit)
        angles = np.zeros(len(faults))
        for _ in range(_PASSES):
            progress("following the faults through the circuit")
            scores = self._scores(angles, shots)
            harmful = scores.harm > HARMLESS
            cell = np.where(harmful, harmful.cumsum() - 1, -1)
            unknowns = Unknowns(faults, cell, least_error(shots.total))
            if (fault := scores.half_turn()) is not None:
                angles[fault] += math.pi
                scores = self._scores(angles, shots)
            # Some faults imitate a rotation, so all have the same rate while those are sought.
            rates = scores.even_rates(unknowns)
            matrix, pull = scores.of_angles(rates)
            turns = rotations.stand_out(
                matrix, pull + matrix @ angles, least_angle=scores.double_faults(rates) / 2
            )
            change = turns.about_faults.sum(1) - angles
            angles += change
            if np.abs(change).max() < _SETTLED:
                break
        posterior = scores.fit_rates(unknowns)
        turned = turns.losses(scores.harm, len(faults.sources))
        usual = unknowns.expected(posterior.amounts).unknowns
        no_decay = np.zeros(self._circuit.sites)
        found = Rates(unknowns, posterior, usual, scores.harm, scores.harm, turns, turned, turned, no_decay)
        return found, self._state(self._gates(angles))

    def _gates(self, angles: np.ndarray) -> list[tuple[int, Gate]]:
        """The gates and the rotations by `angles` (faults,), each with the `after` of the next faults."""
        faults = self._faults
        gates = [(position + 1, gate) for position, gate in enumerate(self._circuit.gates)]
        for own in self._slices():
            if angles[own].any():
                wires = faults.sources[faults.source[own.start]]
                generator = np.tensordot(angles[own], (SIGMA if len(wires) == 1 else PAIRS)[1:], 1)
                gates.append((int(faults.after[own.start]), Gate("", wires, linalg.expm(-0.5j * generator))))
        return sorted(gates, key=lambda entry: entry[0])

    def _state(self, gates: Sequence[tuple[int, Gate]]) -> chain.Chain:
        zero = np.array([1, 0], dtype=complex).reshape(1, 2, 1)
        start = [zero] * len(self._places)
        return apply_gates(
            start, (gate for _, gate in gates), self._places, _SPARE_BOND * self._bond, math.inf
        )

    def _slices(self) -> Iterator[slice]:
        """The faults of each source at each point."""
        faults = self._faults
        starts = np.flatnonzero(np.diff(faults.source, prepend=-1) | np.diff(faults.after, prepend=-1))
        return itertools.starmap(slice, itertools.pairwise([*starts.tolist(), len(faults)]))

    def _groups(self, gates: Sequence[tuple[int, Gate]]) -> Iterator[Group]:
        faults = self._faults
        for own in self._slices():
            reached = set(faults.sources[faults.source[own.start]])
            start = faults.after[own.start]
            cone = []
            for after, gate in gates:
                if after > start and not reached.isdisjoint(gate.wires):
                    reached.update(gate.wires)
                    cone.append(gate)
            along = [self._places[wire] for wire in reached]
            yield Group(own, cone, min(along), max(along))

    def _spoilt(self, group: Group, clean: chain.Chain) -> Spoilt:
        """Undo the light cone, put each fault in, and do it again. `clean` has its centre first."""
        within = [place - group.first for place in self._places]

        def applied(state: chain.Chain, gates: Sequence[Gate]) -> chain.Chain:
            return apply_gates(state, gates, within, 2 * self._bond, math.inf)

        before = chain.canonical(applied(clean, [gate.inverse() for gate in reversed(group.cone)]), 0)
        faulty = []
        for wires, letters in zip(
            self._faults.wires[group.faults], self._faults.letters[group.faults], strict=True
        ):
            error = [Gate("", (wire,), SIGMA[letter]) for wire, letter in zip(wires, letters, strict=True)]
            faulty.append(applied(before, [*error, *group.cone]))
        return Spoilt(clean, faulty)

    def _scores(self, angles: np.ndarray, shots: PackedShots) -> FaultScores:
        gates = self._gates(angles)
        state, _ = chain.schmidt_form(self._state(gates), [self._bond] * len(self._places))
        right = chain.canonical(state, 0)
        left = []
        centres = right[:1]
        for tensor in right[1:]:
            isometry, centre = chain.canonical([centres[-1], tensor], 1)
            left.append(isometry)
            centres.append(centre)

        groups = list(self._groups(gates))
        spoilt = [
            self._spoilt(one, [centres[one.first], *right[one.first + 1 : one.last + 1]]) for one in groups
        ]
        work = sum(tensor.size for one in spoilt for state in one.faulty for tensor in state)
        records = max(_LEAST_RECORDS, min(_MOST_WORK / work, _MOST_RATIOS / len(self._faults)))
        sample = shots.thinned(int(records), np.random.default_rng(0), everywhere=True)
        return FaultScores(groups, spoilt, (left, centres, right), sample)


def levelled(found: Rates, square: float) -> Rates:
    """With an even part taken off all sites, and then off all gates, until the rates leave this F²."""
    rates = (source_rates(found) - found.turned).clip(0)
    excess = rates.sum() + found.turned.sum() + found.other_states + math.log(square)
    taken = np.zeros_like(rates)
    sites = len(found.decay)
    for own in (slice(sites), slice(sites, None)):
        if len(rates[own]) and excess > 0:
            taken[own] = min(excess / len(rates[own]), np.quantile(rates[own], 0.5, method="lower"))
            excess -= np.minimum(taken[own], rates[own]).sum()
    return found._replace(uncounted=found.uncounted - np.minimum(taken, rates))
