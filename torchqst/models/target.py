"""What a measured state is compared with: a model, a circuit, or both."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchqst import limits
from torchqst.models.circuit import Circuit
from torchqst.models.clifford import Clifford
from torchqst.models.graphs import Edges
from torchqst.models.order import PLAIN_BOND, TooEntangledError
from torchqst.models.pure import MPSBornMachine
from torchqst.models.stabilizers import stabilizers
from torchqst.models.states import graph

# A circuit is simulated with bonds up to this, and may lose so much weight to that. Past it no fit would do.
_QUICK_BOND = 128
_QUICK_LOSS = 1e-5


@dataclass(frozen=True, eq=False)
class Target:
    """A circuit's state is simulated only once it is asked for, since a chip's may be beyond any chain.

    Attributes:
        name: What the report calls it.
        model: The state or the process, if it was given as one.
        edges: Those of a graph state, whose model needs no simulation of its circuit.
    """

    name: str | None
    model: Any = None
    circuit: Circuit | None = None
    edges: Edges = ()

    def exact(self) -> Any:
        """The model, however long that takes."""
        return self._built(limits.MAX_BOND, 0.0)

    def check(self) -> None:
        """Refuse a circuit whose spare qubits end up entangled with the sites."""
        if self.circuit and self.circuit.wires > self.circuit.sites:
            _ = self.clifford or self.state

    def simulated(self) -> "Target":
        """The same, with a `state` however long that takes, unless parity checks need none."""
        return self if self.state or self.clifford else Target(self.name, self.exact())

    @cached_property
    def clifford(self) -> Clifford | None:
        """The target as a stabilizer state, if it is one."""
        if self.circuit:
            return Clifford.of_circuit(self.circuit)
        state = self.state
        generators = stabilizers(state.arrays(), state.order) if isinstance(state, MPSBornMachine) else []
        return Clifford.of_stabilizers(generators) if generators else None

    @cached_property
    def state(self) -> Any:
        """The model, or None for a circuit that is too entangled to be simulated in seconds."""
        if self.circuit is None or self.model:
            return self.model
        if self.clifford and max(self.clifford.bonds(self.circuit.site_order), default=1) > PLAIN_BOND:
            return None
        try:
            return self._built(_QUICK_BOND, _QUICK_LOSS)
        except TooEntangledError:
            return None

    def _built(self, most: int, tolerance: float) -> Any:
        if self.circuit is None or self.model:
            return self.model
        if self.edges:
            return graph(self.edges, self.circuit.sites)
        return self.circuit.state(PLAIN_BOND, most, tolerance)
