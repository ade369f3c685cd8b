"""Gates on a chain of qubits, applied exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain

# A controlled NOT as a sum of two products: (term, out, in) on the control, the target and the sites between.
_CONTROL = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]]])
_TARGET = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]]])
_BETWEEN = np.array([np.eye(2), np.eye(2)])
# Schmidt values below this are rounding in double precision.
_CUTOFF = 1e-12


class Gate(NamedTuple):
    """A matrix (2, 2) on one qubit; or with none, a controlled NOT on (control, target)."""

    sites: tuple[int, ...]
    matrix: np.ndarray | None


def apply_gates(state: chain.Chain, gates: Sequence[Gate], places: Sequence[int]) -> chain.Chain:
    """A canonical chain with its centre on site 0, after gates whose qubit k is at `places[k]`."""
    state = list(state)
    centre = 0
    for sites, matrix in gates:
        if matrix is None:
            control, target = sites
            centre = _controlled_not(state, centre, places[control], places[target])
        else:
            place = places[sites[0]]
            state[place] = matrix @ state[place]
    return state


def _controlled_not(state: chain.Chain, centre: int, control: int, target: int) -> int:
    """Apply the gate in place, and return the new orthogonality centre."""
    first, last = sorted((control, target))
    _move(state, centre, min(max(centre, first), last))
    factors = {target: _TARGET, control: _CONTROL}
    for site in range(first, last + 1):
        limits.check_memory("simulating the circuit", 16 * state[site].nbytes)
        factor = factors.get(site, _BETWEEN)
        # The term's index runs along the bonds from one end of the gate to the other.
        left = np.ones((1, 2)) if site == first else np.eye(2)
        right = np.ones((1, 2)) if site == last else np.eye(2)
        tensor = np.einsum("at,bt,tos,lsr->laorb", left, right, factor, state[site])
        state[site] = tensor.reshape(tensor.shape[0] * len(left), 2, -1)
    _compress(state, first, last)
    return last


def _compress(state: chain.Chain, first: int, last: int) -> None:
    """Drop the idle directions of the bonds between two sites, in place. The centre ends on the last."""
    _move(state, last, first)
    for site in range(first, last):
        u, s, vh = chain.svd(state[site].reshape(-1, state[site].shape[2]))
        rank = int(np.count_nonzero(s > _CUTOFF))
        if rank > limits.MAX_BOND:
            raise InputError(
                f"the circuit is too entangled: the bond after qubit {site} passes {limits.MAX_BOND}"
            )
        state[site] = u[:, :rank].reshape(-1, 2, rank)
        state[site + 1] = np.tensordot(s[:rank, None] * vh[:rank], state[site + 1], 1)


def _move(state: chain.Chain, start: int, end: int) -> None:
    """Carry the orthogonality centre from one site to another, in place."""
    if start != end:
        low, high = sorted((start, end))
        state[low : high + 1] = chain.canonical(state[low : high + 1], end - low)
