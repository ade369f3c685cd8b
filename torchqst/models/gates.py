"""Gates on a chain of qubits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchqst import limits
from torchqst.models import chain
from torchqst.models.order import TooEntangledError

_CUTOFF = 1e-12  # Schmidt values below this are rounding in double precision.


class Gate(NamedTuple):
    """A gate on one or two wires.

    Attributes:
        matrix: (2, 2) or (4, 4), with the first wire as the most significant.
        index: Its place in the user's circuit. The parts of a gate on more qubits share theirs.
        line: Its place among the statements of the circuit's `program`.
        angles: Its parameters.
    """

    name: str
    wires: tuple[int, ...]
    matrix: np.ndarray
    index: int = 0  # type: ignore[assignment]
    line: int = 0
    angles: tuple[float, ...] = ()

    def inverse(self) -> "Gate":
        return self._replace(matrix=self.matrix.conj().T)


def apply_gates(
    state: chain.Chain,
    gates: Iterable[Gate],
    places: Sequence[int],
    most: int = limits.MAX_BOND,
    tolerance: float = 0.0,
) -> chain.Chain:
    """A canonical chain with its centre on site 0, after gates whose wire k is at `places[k]`.

    Bonds are cut to `most`, for as long as that has lost no more weight than `tolerance` in all.
    """
    state = list(state)
    centre = 0
    lost = 0.0
    for gate in gates:
        sites = [places[wire] for wire in gate.wires]
        if len(sites) == 1:
            state[sites[0]] = gate.matrix @ state[sites[0]]
            continue
        first, last = sorted(sites)
        _move(state, centre, min(max(centre, first), last))
        _join(state, dict(zip(sites, as_products(gate.matrix), strict=True)))
        lost += _compress(state, first, last, most)
        centre = last
        if lost > tolerance:
            raise TooEntangledError(
                f"the circuit is too entangled: after its gate {gate.index}, a bond passes {most}"
            )
    return state


def as_products(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix (4, 4) as the shortest sum of products, by its factors (terms, 2, 2) on each qubit."""
    u, s, vh = chain.svd(matrix.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4))
    kept = s > _CUTOFF
    roots = np.sqrt(s[kept, None])
    return (roots * u.T[kept]).reshape(-1, 2, 2), (roots * vh[kept]).reshape(-1, 2, 2)


def _join(state: chain.Chain, factors: dict[int, np.ndarray]) -> None:
    """Apply a sum of products on two sites, in place. The term's index runs along the bonds between them."""
    first, last = sorted(factors)
    terms = len(factors[first])
    between = np.tile(np.eye(2), (terms, 1, 1))
    for site in range(first, last + 1):
        limits.check_memory("simulating the circuit", 4 * terms**2 * state[site].nbytes)
        left = np.ones((1, terms)) if site == first else np.eye(terms)
        right = np.ones((1, terms)) if site == last else np.eye(terms)
        operator = np.einsum("at,bt,tos->aobs", left, right, factors.get(site, between))
        tensor = np.tensordot(operator, state[site], (3, 1)).transpose(3, 0, 1, 4, 2)
        state[site] = tensor.reshape(len(tensor) * len(left), 2, -1)


def _compress(state: chain.Chain, first: int, last: int, most: int) -> float:
    """Cut the bonds between two sites, in place, and give the weight lost. The centre ends on the last."""
    _move(state, last, first)
    lost = 0.0
    for site in range(first, last):
        u, s, vh = chain.svd(state[site].reshape(-1, state[site].shape[2]))
        s = s[s > _CUTOFF]
        rank = min(len(s), most)
        lost += float(s[rank:] @ s[rank:])
        state[site] = u[:, :rank].reshape(-1, 2, rank)
        state[site + 1] = np.tensordot(s[:rank, None] * vh[:rank], state[site + 1], 1)
    return lost


def _move(state: chain.Chain, start: int, end: int) -> None:
    """Carry the orthogonality centre from one site to another, in place."""
    if start != end:
        low, high = sorted((start, end))
        state[low : high + 1] = chain.canonical(state[low : high + 1], end - low)
