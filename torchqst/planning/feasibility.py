"""Whether a state like the target can be reconstructed."""

import itertools
from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.models import chain, graphs
from torchqst.models.circuit import Circuit
from torchqst.models.order import Order, check_order, listed
from torchqst.models.pure import MPSBornMachine
from torchqst.models.target import Target

_WEAK = 0.01  # No usual number of shots resolves a smaller Schmidt value.
_MOST_BITS = 60  # Larger bonds are all alike.


class Needs(NamedTuple):
    """The largest bond of a chain that holds the target, and its complex parameters. None means too many."""

    bond: int | None
    parameters: int | None

    @classmethod
    def of(cls, target: Target) -> "Needs | None":
        """None for a mixed target or a process. A model is judged only if it is a stabilizer state."""
        circuit = target.circuit
        if circuit and target.clifford:
            options = [target.clifford.bonds(order) for order in _orders(circuit)]
            return min(map(cls._of_bonds, options), key=lambda needs: needs.parameters or 0)
        state = target.state
        if state is None:
            return cls(None, None)
        if not isinstance(state, MPSBornMachine):
            return None
        if circuit is None and state.order is None and not target.clifford:
            # Another order of the sites may have far smaller bonds, and the fit would find it.
            return None
        core, _ = chain.schmidt_form(state.arrays(), cutoff=_WEAK)
        return cls._of_bonds(chain.bonds(core), state.dim)

    @classmethod
    def _of_bonds(cls, bonds: list[int], dim: int = 2) -> "Needs":
        sizes = [1, *(min(bond, 2**_MOST_BITS) for bond in bonds), 1]
        entries = sum(dim * left * right for left, right in itertools.pairwise(sizes))
        return cls(max(sizes), entries - sum(size**2 for size in sizes[1:]))

    def feasible(self, noisy: bool) -> bool:
        if self.bond is None or self.parameters is None or self.bond > tuning.WIDEST_FIT:
            return False
        return not (
            noisy and self.bond >= tuning.WIDE_NOISY_BOND and self.parameters > tuning.MOST_NOISY_PARAMETERS
        )

    def shots(self, fidelity: float) -> int:
        """About the shots after which a clean state's model has this F to it."""
        shots = tuning.SHOT_RATIO * (self.parameters or 0) / (1 - fidelity**2)
        return round(float(f"{shots:.2g}"))


def _orders(circuit: Circuit) -> list[Order]:
    """Orders of the sites in which the bonds may be small."""
    if circuit.order or circuit.wires > circuit.sites:
        return [None, circuit.site_order]
    stars = dict.fromkeys(graphs.stars(circuit.coupling), 1.0)
    arranged = graphs.arrange(stars, circuit.sites, np.random.default_rng(0))
    return [None, check_order(listed(arranged, circuit.sites), circuit.sites)]
