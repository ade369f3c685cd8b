"""Clifford circuits and their states, of any size. Stim keeps the tableaus.

With U the circuit, a Pauli string P is described by its image U†·P·U = i^phase·X^syndrome·Z^product. So P
turns the state U|0⟩ into i^phase·U|syndrome⟩, and is a stabilizer up to its sign if its syndrome is 0. A
stabilizer is flipped by an error if its product and the error's syndrome share an odd number of bits.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import stim
from scipy import sparse

from torchqst.models import gf2, paulis
from torchqst.models.circuit import Circuit, SpareQubitsError
from torchqst.models.gates import as_products
from torchqst.models.order import Order, listed
from torchqst.models.stabilizers import Stabilizer

_TOLERANCE = 1e-6  # The infidelity within which a gate counts as another. Angles may be off by 0.001.
_SWAP = np.eye(4)[[0, 2, 1, 3]]
_PHASES = {1: 0, 1j: 1, -1: 2, -1j: 3}


class Step(NamedTuple):
    """A Clifford gate that has acted once so many of the circuit's `gates` have."""

    gates: int
    tableau: stim.Tableau
    wires: tuple[int, ...]


class Images(NamedTuple):
    """Of some Pauli strings: `syndromes` and `products` (strings, wires), and `phases` (strings,)."""

    syndromes: sparse.csr_array
    products: sparse.csr_array
    phases: np.ndarray

    @classmethod
    def of(cls, images: Sequence[stim.PauliString]) -> "Images":
        xs, zs = map(np.array, zip(*(image.to_numpy() for image in images), strict=True))
        # Y = i·X·Z.
        phases = np.array([_PHASES[image.sign] for image in images]) + (xs & zs).sum(1)
        return cls(sparse.csr_array(xs.view(np.uint8)), sparse.csr_array(zs.view(np.uint8)), phases % 4)


@dataclass(frozen=True, eq=False)
class Clifford:
    """A stabilizer state, with the steps that prepare it. The first of its `wires` are the `sites`.

    Attributes:
        frames: A compiler may split a rotation over both sides of a gate. For each gate on two wires, by its
            position, these are the turns (2, 2, 2) that each wire has had beyond the steps. A gate has none
            if it amounts to a step only together with the next ones on its wires.
    """

    steps: tuple[Step, ...]
    wires: int
    sites: int
    frames: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_circuit(cls, circuit: Circuit) -> "Clifford | None":
        """None unless the gates amount to Clifford gates."""
        steps = []
        frames = {}
        waiting = np.tile(np.eye(2, dtype=complex), (circuit.wires, 1, 1))
        unfinished: dict[tuple[int, ...], np.ndarray] = {}
        for position, gate in enumerate(circuit.gates):
            if len(gate.wires) == 1:
                waiting[gate.wires] = gate.matrix @ waiting[gate.wires]
                tableau, rest = _nearest(waiting[gate.wires])
                if _is_identity(rest) and not any(gate.wires[0] in pair for pair in unfinished):
                    steps.append(Step(position + 1, tableau, gate.wires))
                    waiting[gate.wires] = rest
                continue
            pair = tuple(sorted(gate.wires))
            wires = list(pair)
            matrix = gate.matrix if pair == gate.wires else _SWAP @ gate.matrix @ _SWAP
            block = matrix @ np.kron(*waiting[wires]) @ unfinished.pop(pair, np.eye(4))
            if any(wire in other for other in unfinished for wire in pair):
                return None
            if parted := _parted(block.round(12).tobytes()):
                tableau, turns = parted
                steps.append(Step(position + 1, tableau, pair))
                waiting[wires] = turns
                frames[position] = waiting[list(gate.wires)]
            else:
                unfinished[pair] = block
                waiting[wires] = np.eye(2)
        if unfinished or not all(map(_is_identity, waiting[: circuit.sites])):
            return None

        clifford = cls(tuple(steps), circuit.wires, circuit.sites, frames)
        if len(clifford.site_generators) < circuit.sites:
            raise SpareQubitsError
        return clifford

    @classmethod
    def of_stabilizers(cls, generators: Sequence[Stabilizer]) -> "Clifford":
        sites = len(generators)
        strings = []
        for sign, word in generators:
            strings.append(sign * stim.PauliString([word.get(site, "I") for site in range(sites)]))
        return cls((Step(0, stim.Tableau.from_stabilizers(strings), tuple(range(sites))),), sites, sites)

    @cached_property
    def tableau(self) -> stim.Tableau:
        tableau = stim.Tableau(self.wires)
        for step in reversed(self.steps):
            tableau.prepend(step.tableau, step.wires)
        return tableau

    @cached_property
    def generators(self) -> list[int]:
        """Light generators of the stabilizers of all wires."""
        return paulis.lightest(map(_as_integer, map(self.tableau.z_output, range(self.wires))), self.wires)

    @cached_property
    def site_generators(self) -> list[int]:
        """The same for the sites alone."""
        no_letters = np.zeros(self.wires, np.uint8)
        return paulis.Sieve(self.generators, no_letters, free=(1 << self.sites) - 1).passed()

    @cached_property
    def destabilizers(self) -> list[int]:
        """For each bit of a syndrome, a string that has just that one."""
        return [_as_integer(self.tableau.x_output(wire)) for wire in range(self.wires)]

    @property
    def entangled(self) -> np.ndarray:
        """(sites,) whether each is entangled with any other."""
        letters = paulis.to_letters(self.site_generators, self.wires)[:, : self.sites]
        return sum((letters == letter).any(0) for letter in (1, 2, 3)) > np.ones(self.sites)

    def images(self, bits: sparse.csr_array) -> Images:
        """Of strings (strings, 2·wires) that act on the finished state."""
        factors, exchanges = self._factors
        ys = bits[:, : self.wires].multiply(bits[:, self.wires :]).astype(int).sum(1)
        reordered = (bits @ exchanges).multiply(bits).astype(int).sum(1)
        return Images(
            paulis.odd(bits @ factors.syndromes),
            paulis.odd(bits @ factors.products),
            (bits @ factors.phases + ys + 2 * reordered) % 4,
        )

    def error_images(self, gates: np.ndarray, wires: np.ndarray, letters: np.ndarray) -> Images:
        """Of errors with `letters` (errors, 2) on `wires` (errors, 2), each after so many `gates` (errors,).

        The errors are sorted by that.
        """
        inverse = stim.Tableau(self.wires)
        outputs = (None, inverse.x_output, inverse.y_output, inverse.z_output)
        steps = list(reversed(self.steps))
        images = []
        for done, pair, word in zip(gates.tolist(), wires.tolist(), letters.tolist(), strict=True):
            while steps and steps[-1].gates <= done:
                step = steps.pop()
                inverse.prepend(step.tableau.inverse(), step.wires)
            image = stim.PauliString(self.wires)
            for wire, letter in zip(pair, word, strict=True):
                if output := outputs[letter]:
                    image *= output(wire)
            images.append(image)
        return Images.of(images)

    def bonds(self, order: Order) -> list[int]:
        """The inner bonds of the sites' state as a chain in this order."""
        letters = paulis.to_letters(self.site_generators, self.wires)[:, listed(order, self.sites)]
        # In this numbering of the letters, a product is the XOR.
        pairs = np.stack([letters & 1, letters >> 1], 2).reshape(self.sites, -1)
        shortest = gf2.echelon(gf2.reduced_basis(map(gf2.from_bits, pairs)), pivot=gf2.lowest_bit)
        crossing = np.zeros(self.sites - 1, int)
        for string in shortest:
            crossing[gf2.lowest_bit(string) // 2 : gf2.highest_bit(string) // 2] += 1
        return [2 ** (count // 2) for count in crossing.tolist()]

    @cached_property
    def _factors(self) -> tuple[Images, sparse.csr_array]:
        """The images of X and then Z on each wire, and (2·wires, 2·wires) which pairs of them give a sign."""
        inverse = self.tableau.inverse()
        wires = range(self.wires)
        factors = Images.of([*map(inverse.x_output, wires), *map(inverse.z_output, wires)])
        exchanges = sparse.triu(paulis.odd(factors.products @ factors.syndromes.T), 1, "csr")
        return factors, sparse.csr_array(exchanges)


def exact_matrix(tableau: stim.Tableau) -> np.ndarray:
    """The matrix of a gate on one or two qubits. Stim's is in single precision."""
    parts = tableau.to_unitary_matrix(endian="big").astype(complex).view(float)
    # The square of every real or imaginary part is a multiple of 1/8.
    return (np.sign(parts) * np.sqrt(np.round(8 * parts**2) / 8)).view(complex)


def _as_integer(string: stim.PauliString) -> int:
    return gf2.from_bits(np.concatenate(string.to_numpy()))


@functools.cache
def _turns() -> tuple[list[stim.Tableau], np.ndarray]:
    """The 24 Clifford gates of one qubit, and their matrices (24, 2, 2)."""
    tableaus = list(stim.Tableau.iter_all(1))
    return tableaus, np.array([exact_matrix(tableau) for tableau in tableaus])


def _is_identity(turn: np.ndarray) -> bool:
    return bool(abs(np.trace(turn) / 2) ** 2 > 1 - _TOLERANCE)


def _nearest(turn: np.ndarray) -> tuple[stim.Tableau, np.ndarray]:
    """A matrix (2, 2) as a Clifford gate, and the least turn after that."""
    tableaus, matrices = _turns()
    rests = turn @ matrices.conj().swapaxes(1, 2)
    best = np.abs(np.trace(rests, axis1=1, axis2=2)).argmax()
    return tableaus[best], rests[best]


@functools.lru_cache(maxsize=4096)
def _parted(entries: bytes) -> tuple[stim.Tableau, np.ndarray] | None:
    """The bytes of a matrix (4, 4), as a Clifford gate and then a turn (2, 2, 2) of each qubit, if it is."""
    matrix = np.frombuffer(entries, complex).reshape(4, 4)
    pulled_back = matrix.conj().T @ paulis.PAIRS @ matrix
    shares = np.einsum("aij,bji->ab", pulled_back, paulis.PAIRS).real ** 2 / 16
    xs = []
    zs = []
    # Whatever the turns, just three strings become the Pauli operators of each qubit.
    for own in ([4, 8, 12], [1, 2, 3]):
        totals = shares[own].sum(0)
        strings = np.flatnonzero(totals > 1 - _TOLERANCE)
        if len(strings) != 3:
            return None
        xs.append(stim.PauliString(divmod(int(strings[0]), 4)))
        zs.append(stim.PauliString(divmod(int(strings[1]), 4)))
    inverse = stim.Tableau.from_conjugated_generators(xs=xs, zs=zs)
    factors = as_products(matrix @ exact_matrix(inverse))
    (first, first_turn), (second, second_turn) = (_nearest(terms[0]) for terms in factors)
    return inverse.inverse().then(first + second), np.array([first_turn, second_turn])
