"""What a target's own structure offers: its stabilizers, and a threshold of genuine entanglement."""

import numpy as np
import torch

from torchqst.models import chain
from torchqst.models.graphs import graph_state
from torchqst.models.network import Network
from torchqst.models.observables import PAULI, Observables
from torchqst.models.order import Order, TooEntangledError
from torchqst.models.sampling import Sampler

_LARGEST_BOND, _MOST_SITES = 8, 400  # Of a target whose stabilizers are sought.
_SPARE_SAMPLES = 30  # Beyond one for each site. They miss a generator once in 2³⁰.
_LETTERS = "IZXY"  # The order of `hermitian_basis`, in which a product of Paulis is the XOR of their numbers.


def stabilizers(target: chain.Chain, order: Order = None) -> list[tuple[int, dict[int, str]]]:
    """Generators of the shortest spans, as (sign, letter by site); none unless it is a stabilizer state."""
    if order:
        return [
            (sign, dict(sorted((order[k], p) for k, p in word.items()))) for sign, word in stabilizers(target)
        ]
    state, sites = Observables([a[:, :, None] for a in target], 0), len(target)
    if state.dim != 2 or sites > _MOST_SITES or any(np.ptp(values) > 1e-4 for values in state.values):
        return []
    if max(map(len, state.values), default=1) > 2 and (of_graph := _of_graph_state(state.arrays)):
        return of_graph
    if max(map(len, state.values), default=1) > _LARGEST_BOND:
        return []
    # A pure state's squared Pauli coefficients are a distribution, here the even one over its stabilizers.
    network = Network.of(state.arrays, True)
    sites_of = [
        a[: network.bonds[k], :, None, : network.bonds[k + 1]] + 0j for k, a in enumerate(network.tensors)
    ]
    table = torch.eye(4, dtype=torch.complex64).expand(sites + _SPARE_SAMPLES, sites, 4, 4)
    drawn = Sampler(sites_of, 0)(table, np.random.default_rng(0)).tolist()
    rows = _reduced([sum(letter << 2 * k for k, letter in enumerate(row)) for row in drawn])
    if len(rows) != sites:
        return []
    # With different first sites and different last ones, no product of the rows is shorter.
    lowest: dict[int, int] = {}
    for row in sorted(rows):
        while row & -row in lowest:
            row ^= lowest[row & -row]
        lowest[row & -row] = row
    found = []
    for row in sorted(lowest.values(), key=lambda row: (row & -row).bit_length() + row.bit_length()):
        letters = {k: _LETTERS[row >> 2 * k & 3] for k in range(sites) if row >> 2 * k & 3}
        found.append((state.product({k: PAULI[letter] for k, letter in letters.items()}).real, letters))
    return (
        [(round(sign), letters) for sign, letters in found]
        if min(abs(sign) for sign, _ in found) > 0.999
        else []
    )


def _of_graph_state(arrays: chain.Chain) -> list[tuple[int, dict[int, str]]]:
    """X on each site with Z on its neighbours, if this is a graph state. Its edges are the pairs of sites
    whose two 1s change the sign of the amplitude of all 0s."""
    target, sites = [a[:, :, 0] for a in arrays], len(arrays)
    rights, edges, lefts = [np.ones(1)], [], np.ones((1, 1))
    for tensor in target[:0:-1]:
        rights.insert(0, tensor[:, 0] @ rights[0] * 2**0.5)
    for site, (tensor, right) in enumerate(zip(target, rights, strict=True)):
        # Row 0 has had no 1 so far, and row k + 1 has had one on site k.
        signs = lefts @ tensor[:, 1] @ right
        edges += [(k, site) for k in np.flatnonzero((signs[1:] * signs[0].conj()).real < 0).tolist()]
        lefts = np.vstack([lefts @ tensor[:, 0], lefts[:1] @ tensor[:, 1]]) * 2**0.5
    try:
        if (
            chain.log_fidelity_squared(
                graph_state(tuple(edges), None, sites, max(chain.sizes(target))), target
            )
            < -1e-6
        ):
            return []
    except TooEntangledError:
        return []
    words = [{site: "X"} for site in range(sites)]
    for a, b in edges:
        words[a][b] = words[b][a] = "Z"
    return [(1, dict(sorted(word.items()))) for word in words]


def _reduced(rows: list[int]) -> list[int]:
    """The reduced echelon form of bit strings."""
    basis: list[int] = []
    for row in rows:
        for other in basis:
            row = min(row, row ^ other)
        if row:
            basis = [min(other, other ^ row) for other in basis] + [row]
    return basis
