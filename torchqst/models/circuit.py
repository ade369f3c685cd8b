"""A circuit that prepares a state from |0…0⟩, whichever library it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain
from torchqst.models.base import plain_if_narrow
from torchqst.models.gates import Gate, apply_gates
from torchqst.models.graphs import Edges, check_edges, order_for
from torchqst.models.order import Order, check_order, listed, places
from torchqst.models.pure import MPSBornMachine

_ENTANGLED = 1e-6  # A wire whose state has a larger second eigenvalue is entangled with others.


class Noise(NamedTuple):
    """One of Stim's channels, which acts once so many `gates` have."""

    gates: int
    name: str
    wires: tuple[int, ...]
    chances: tuple[float, ...]


class SpareQubitsError(InputError):
    """The qubits that a circuit leaves unmeasured are entangled with the others."""

    def __init__(self) -> None:
        super().__init__("the qubits that the circuit does not measure end up entangled with the others")


@dataclass(frozen=True, eq=False)
class Circuit:
    """Gates on wires. The first wires are the `sites`. Any others only help, as when qubits are routed.

    Attributes:
        qubits: Each wire's number in the user's circuit.
        phase: The global phase.
        program: The circuit in OpenQASM 2, whose last `statements` lines hold one statement each.
        noise: What only a simulation applies.
    """

    gates: tuple[Gate, ...]
    qubits: tuple[int, ...]
    sites: int
    phase: float = 0.0
    program: str = ""
    statements: int = 0
    noise: tuple[Noise, ...] = ()

    dim = 2

    @property
    def wires(self) -> int:
        return len(self.qubits)

    @cached_property
    def coupling(self) -> Edges:
        """The pairs of wires that share a gate."""
        return check_edges([gate.wires for gate in self.gates if len(gate.wires) == 2], self.wires)

    @cached_property
    def order(self) -> Order:
        """An order of the wires along a chain that keeps those of each gate close together."""
        return order_for(self.coupling, self.wires)

    @property
    def site_order(self) -> Order:
        """The same for the sites alone."""
        wires = listed(self.order, self.wires)
        return check_order(wires[wires < self.sites], self.sites)

    def measuring(self, wires: Sequence[int]) -> "Circuit":
        """The circuit with these wires as its sites. Of the others, only those stay that have a gate."""
        spare = {wire for gate in self.gates for wire in gate.wires} - set(wires)
        kept = [*wires, *sorted(spare)]
        new = {wire: number for number, wire in enumerate(kept)}
        gates = (gate._replace(wires=tuple(new[wire] for wire in gate.wires)) for gate in self.gates)
        noise = (
            one._replace(wires=tuple(new[wire] for wire in one.wires))
            for one in self.noise
            if all(wire in new for wire in one.wires)
        )
        qubits = tuple(self.qubits[wire] for wire in kept)
        return replace(self, gates=tuple(gates), qubits=qubits, sites=len(wires), noise=tuple(noise))

    def state(self, plain: int, most: int = limits.MAX_BOND, tolerance: float = 0.0) -> MPSBornMachine:
        """The state of the sites, with site k on tensor k unless a bond would then pass `plain`.

        `most` and `tolerance` are as for `apply_gates`.
        """
        zero = np.array([1, 0], dtype=complex).reshape(1, 2, 1)
        place = places(self.order, self.wires).tolist()
        arrays = apply_gates([zero] * self.wires, self.gates, place, most, tolerance)
        for spare in sorted(place[self.sites :], reverse=True):
            arrays = _without(arrays, spare)
        arrays[0] = arrays[0] * np.exp(1j * self.phase)
        return plain_if_narrow(MPSBornMachine.from_tensors(arrays, order=self.site_order), plain)


def _without(arrays: chain.Chain, place: int) -> chain.Chain:
    """A chain without a site that is not entangled with the others."""
    arrays = chain.canonical(arrays, place)
    tensor = arrays.pop(place)
    _, s, vh = chain.svd(tensor.swapaxes(0, 1).reshape(2, -1))
    if s[1:] @ s[1:] > _ENTANGLED:
        raise SpareQubitsError
    bridge = vh[0].reshape(len(tensor), -1)
    if place:
        arrays[place - 1] = arrays[place - 1] @ bridge
    else:
        arrays[0] = np.tensordot(bridge, arrays[0], 1)
    return arrays
