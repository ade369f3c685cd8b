"""The Pauli stabilizers of a state that is given as a chain.

A stabilizer state's Pauli strings, drawn by their squared means, are spread evenly over its stabilizers. So a
few more samples than sites span the whole group.
"""

import numpy as np
import torch

from torchqst.models import chain, gf2
from torchqst.models.graphs import Edges, graph_state
from torchqst.models.network import Network
from torchqst.models.observables import PAULI, Observables
from torchqst.models.order import Order, TooEntangledError
from torchqst.models.sampling import Sampler

Word = dict[int, str]  # A Pauli string, as the letter of each site that does not have I.
Stabilizer = tuple[int, Word]  # With its sign.

_LARGEST_BOND = 8  # For sampling Pauli strings, whose chain has the square of the state's bond.
_MOST_SITES = 400  # The search takes a time that grows faster than the square of the sites.
_SPARE_STRINGS = 30  # Beyond one for each site. They miss a generator once in 2³⁰.
_FLAT = 1e-4  # How far the Schmidt values of a bond may differ. A stabilizer state's are equal.
_CERTAIN = 0.999  # A Pauli string whose mean is larger in size counts as a stabilizer.
_SAME_STATE = 1e-6  # The −ln F² up to which a state counts as its graph's.
_LETTERS = "IZXY"  # The order of `hermitian_basis`, in which a product of Paulis is the XOR of their numbers.


def stabilizers(target: chain.Chain, order: Order = None) -> list[Stabilizer]:
    """Generators of the shortest spans, as (sign, letter by site); none unless it is a stabilizer state."""
    if order:
        return [(sign, _renumbered(word, order)) for sign, word in stabilizers(target)]
    state = Observables([tensor[:, :, None] for tensor in target], 0)
    flat = all(np.ptp(values) <= _FLAT for values in state.values)
    if state.dim != 2 or state.sites > _MOST_SITES or not flat:
        return []
    bond = max(map(len, state.values), default=1)
    if bond > 2:
        generators = _of_graph_state([tensor[:, :, 0] for tensor in state.arrays])
        if generators:
            return generators
    if bond > _LARGEST_BOND:
        return []
    return _of_sampled_strings(state)


def _of_sampled_strings(state: Observables) -> list[Stabilizer]:
    """The shortest generators of what `_sample_strings` spans, if they do stabilize the state."""
    basis = gf2.reduced_basis(_sample_strings(state))
    if len(basis) != state.sites:
        return []
    # With different first sites and different last ones, no product of the strings is shorter.
    shortest = gf2.echelon(basis, pivot=gf2.lowest_bit)
    along_chain = sorted(shortest, key=lambda vector: gf2.lowest_bit(vector) + gf2.highest_bit(vector))
    generators = []
    for word in map(_to_word, along_chain):
        mean = state.product({site: PAULI[letter] for site, letter in word.items()}).real
        if abs(mean) <= _CERTAIN:
            return []
        generators.append((round(mean), word))
    return generators


def _sample_strings(state: Observables) -> list[int]:
    """Pauli strings drawn by their squared means, which for a stabilizer state is evenly from its group."""
    network = Network.of(state.arrays, operators=True)
    bonds = network.bonds
    amplitudes = [
        tensor[: bonds[k], :, None, : bonds[k + 1]] + 0j for k, tensor in enumerate(network.tensors)
    ]
    unturned = torch.eye(4, dtype=torch.complex64).expand(state.sites + _SPARE_STRINGS, state.sites, 4, 4)
    drawn = Sampler(amplitudes, 0)(unturned, np.random.default_rng(0))
    return [_to_vector({site: _LETTERS[code] for site, code in enumerate(row)}) for row in drawn.tolist()]


def _of_graph_state(target: chain.Chain) -> list[Stabilizer]:
    """X on each site with Z on its neighbours, if this is a graph state."""
    edges = _edges(target)
    try:
        candidate = graph_state(edges, None, len(target), max(chain.sizes(target)))
    except TooEntangledError:
        return []
    if chain.log_fidelity_squared(candidate, target) < -_SAME_STATE:
        return []
    words = [{site: "X"} for site in range(len(target))]
    for a, b in edges:
        words[a][b] = "Z"
        words[b][a] = "Z"
    return [(1, dict(sorted(word.items()))) for word in words]


def _edges(target: chain.Chain) -> Edges:
    """A graph state's edges: the pairs of sites whose two 1s change the sign of the amplitude of all 0s."""
    # Each site shrinks a graph state's amplitudes by √2, which is made up for.
    rights = [np.ones(1)]
    for tensor in reversed(target[1:]):
        rights.insert(0, tensor[:, 0] @ rights[0] * 2**0.5)
    edges = []
    # Row 0 has had no 1 so far, and row k + 1 has had one on site k.
    lefts = np.ones((1, 1))
    for site, (tensor, right) in enumerate(zip(target, rights, strict=True)):
        amplitudes = lefts @ tensor[:, 1] @ right
        flipped = (amplitudes[1:] * amplitudes[0].conj()).real < 0
        edges += [(earlier, site) for earlier in np.flatnonzero(flipped).tolist()]
        lefts = np.vstack([lefts @ tensor[:, 0], lefts[:1] @ tensor[:, 1]]) * 2**0.5
    return tuple(edges)


def _renumbered(word: Word, order: tuple[int, ...]) -> Word:
    return dict(sorted((order[place], letter) for place, letter in word.items()))


def _to_vector(word: Word) -> int:
    """A Pauli string over GF(2), with two bits for each site and site 0 lowest."""
    return sum(_LETTERS.index(letter) << (2 * site) for site, letter in word.items())


def _to_word(vector: int) -> Word:
    sites = range(gf2.highest_bit(vector) // 2 + 1)
    letters = {site: _LETTERS[(vector >> (2 * site)) & 0b11] for site in sites}
    return {site: letter for site, letter in letters.items() if letter != "I"}
