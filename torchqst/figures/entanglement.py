"""The fidelity to a target above which a state has genuine multipartite entanglement."""

import functools
import itertools
import operator

import numpy as np

from torchqst.models import chain, gf2, paulis
from torchqst.models.clifford import Clifford
from torchqst.models.observables import Observables
from torchqst.models.target import Target

_LISTED_SITES = 10  # Up to here every cut into two parts is tried.
_ROUNDING = 1e-6  # A target may be given in single precision.


def entanglement_threshold(target: Target) -> float | None:
    """The largest F² to a pure target of any state that is a product across some cut, or a mixture of those.

    An F² above it proves genuine multipartite entanglement. None if it is 1, or is not known.
    """
    if target.clifford:
        return _of_stabilizer_state(target.clifford)
    return _of_chain(target.state.arrays()) if target.state else None


def _of_chain(target: chain.Chain) -> float | None:
    sites = len(target)
    dim = target[0].shape[1]
    if sites <= _LISTED_SITES and dim**sites <= 2**_LISTED_SITES:
        threshold = _largest_schmidt_weight(target)
    else:
        state = Observables([tensor[:, :, None] for tensor in target], 0)
        threshold = 1 - _excitations(state).min() if _is_w_state(state) else 1.0
    return float(threshold) if threshold < 1 - _ROUNDING else None


def _of_stabilizer_state(target: Clifford) -> float | None:
    """Across any cut, it is a product or holds at least one Bell pair."""
    # No member of the reduced basis spans two factors of a product.
    supports = [paulis.support(string, target.wires) for string in gf2.reduced_basis(target.site_generators)]
    reached = 1
    while crossing := [support for support in supports if support & reached and support & ~reached]:
        reached = functools.reduce(operator.or_, crossing, reached)
    return 0.5 if reached.bit_count() == target.sites > 1 else None


def _largest_schmidt_weight(target: chain.Chain) -> float:
    """The largest squared Schmidt value across any cut into two parts, from the dense state."""
    sites = len(target)
    dim = target[0].shape[1]
    dense, *rest = chain.canonical(target, 0)
    for tensor in rest:
        dense = np.tensordot(dense, tensor, 1)
    weights = []
    for size in range(1, sites // 2 + 1):
        for part in itertools.combinations(range(sites), size):
            matrix = np.moveaxis(dense[0, ..., 0], part, range(size)).reshape(dim**size, -1)
            weights.append(np.linalg.norm(matrix, 2) ** 2)
    return float(max(weights, default=1.0))


def _is_w_state(state: Observables) -> bool:
    """Whether these are qubits with exactly one excitation, of any amplitudes."""
    if state.dim != 2:
        return False
    # A turn of all sites about z changes only the overall phase if the number of excitations is sharp.
    turn = np.diag(np.exp(1j * np.arange(2)))
    overlap = abs(state.product(dict.fromkeys(range(state.sites), turn)))
    return abs(overlap - 1) < _ROUNDING and abs(_excitations(state).sum() - 1) < _ROUNDING


def _excitations(state: Observables) -> np.ndarray:
    """(sites,) the chance that each qubit is in 1."""
    return state.single_sites()[:, 1, 1].real
