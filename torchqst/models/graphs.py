"""Graphs of sites: a good order along a chain, and the graph state."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.kernels.annealing import anneal, order_cost
from torchqst.models import chain
from torchqst.models.order import PLAIN_BOND, Order, TooEntangledError, check_order, listed, places

Edges = tuple[tuple[int, int], ...]
# Sets of sites, each with the bits of information that it shares across any cut through it. A cut that
# carries b bits needs a bond of about 2**(b/2).
Links = Mapping[tuple[int, ...], float]

_MOVES = 60  # Of each attempt at annealing, for each pair of sites.
_WORK = 4e7  # The most operations in one attempt, which keeps a long chain from taking minutes.
# The shares of one site's cost that the attempts give up at first. The cold ones keep to their start.
_HEATS = (0.05, 0.3, 0.3, 1.0, 1.0, 1.0)


def check_edges(edges: Any, sites: int, name: str = "the coupling") -> Edges:
    """Pairs of sites, each once and with its lower site first."""
    try:
        pairs = np.array(edges if isinstance(edges, np.ndarray) else [tuple(edge) for edge in edges])
    except (TypeError, ValueError):
        pairs = np.zeros(1)  # Refused just below.
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu"):
        raise InputError(f"{name} must be pairs of site numbers, such as [(0, 1), (1, 2)]; got {edges!r:.60}")
    for a, b in pairs.tolist():
        if a == b or not 0 <= min(a, b) <= max(a, b) < sites:
            raise InputError(f"{name} must join different sites from 0 to {sites - 1}, but joins {a} and {b}")
    return tuple(sorted({(min(pair), max(pair)) for pair in pairs.tolist()}))


def stars(edges: Iterable[Sequence[int]]) -> list[tuple[int, ...]]:
    """Each site of a graph together with its neighbours."""
    found: dict[int, set[int]] = {}
    for a, b in edges:
        found.setdefault(a, {a}).add(b)
        found.setdefault(b, {b}).add(a)
    return [tuple(sorted(star)) for star in found.values()]


def cost(links: Links, order: Order, sites: int) -> float:
    """About the number of parameters of a chain in this order, plus a charge for links that are long.

    A fit finds a link the sooner, the shorter it is. So a ring is folded flat, and not cut open.
    """
    return float(order_cost(listed(order, sites), *_arrays(links)))


def bits_across(links: Links, order: Order, sites: int) -> np.ndarray:
    """(sites − 1,) the bits that each cut carries."""
    place = places(order, sites)
    across = np.zeros(sites - 1)
    for link, bits in links.items():
        spanned = place[list(link)]
        across[spanned.min() : spanned.max()] += bits
    return across


def arrange(links: Links, sites: int, rng: np.random.Generator) -> Order:
    """An order of low `cost`."""
    if not links:
        return None
    members, bits = _arrays(links)
    start = _spectral(links, sites)
    work_per_move = members.size + 4 * sites
    moves = int(min(_MOVES * sites**2, _WORK / work_per_move))
    candidates = [np.arange(sites), start]
    for heat in _HEATS:
        annealed = start.copy()
        anneal(annealed, members, bits, rng.random((moves, 4)), heat / sites)
        candidates.append(annealed)
    best = min(candidates, key=lambda order: order_cost(order, members, bits))
    return check_order(best if best[0] < best[-1] else best[::-1], sites)


def order_for(edges: Edges, sites: int) -> Order:
    """An order in which to build a state with gates on these edges: the user's, unless that cuts many."""
    edges_cut = bits_across(dict.fromkeys(edges, 1.0), None, sites)
    if edges_cut.max(initial=0) <= math.log2(PLAIN_BOND):
        return None
    return arrange(dict.fromkeys(stars(edges), 1.0), sites, np.random.default_rng(0))


def graph_state(edges: Edges, order: Order, sites: int, most: int) -> chain.Chain:
    """CZ along the edges of |+⟩ on every site, with the least bonds that the order allows.

    A bond says which of the later sites have had an odd number of Z from the earlier ones.
    """
    arrays = []
    # Each value of a bond stands for a mask of flips, whose bit 0 is the site just after the bond.
    before = {0: 0}
    for neighbours in _later_neighbours(edges, order, sites):
        after: dict[int, int] = {}
        entries = {}
        for flips, left in before.items():
            after_zero = after.setdefault(flips >> 1, len(after))
            after_one = after.setdefault((flips >> 1) ^ neighbours, len(after))
            entries[left, 0, after_zero] = 1
            entries[left, 1, after_one] = -1 if flips & 1 else 1
        if len(after) > most:
            raise TooEntangledError(f"the graph state needs a bond above {most}")
        array = np.zeros((len(before), 2, len(after)))
        for index, sign in entries.items():
            array[index] = sign
        arrays.append(array)
        before = after
    return arrays


def _later_neighbours(edges: Edges, order: Order, sites: int) -> list[int]:
    """For each place along the chain, a mask of its neighbours further on. Bit 0 is the next place."""
    place = places(order, sites).tolist()
    masks = [0] * sites
    for a, b in edges:
        first, second = sorted((place[a], place[b]))
        masks[first] |= 1 << (second - first - 1)
    return masks


def _arrays(links: Links) -> tuple[np.ndarray, np.ndarray]:
    """The members (links, size), filled up with repeats of each link's first site, and the bits (links,)."""
    size = max(map(len, links), default=2)
    members = np.array([link + link[:1] * (size - len(link)) for link in links], np.int64)
    return members.reshape(-1, size), np.array(list(links.values()), float)


def _spectral(links: Links, sites: int) -> np.ndarray:
    """Each connected part in turn, sorted along its softest mode of vibration."""
    from scipy.sparse.csgraph import connected_components

    weights = np.zeros((sites, sites))
    for link, bits in links.items():
        weights[np.ix_(link, link)] += bits
    count, labels = connected_components(weights)
    parts = []
    for label in range(count):
        part = np.flatnonzero(labels == label)
        own = weights[np.ix_(part, part)]
        laplacian = np.diag(own.sum(1)) - own
        _, modes = np.linalg.eigh(laplacian)
        # Mode 0 moves all sites alike, and a lone site has no other.
        softest = modes[:, min(1, len(part) - 1)]
        parts.append(part[np.argsort(softest)])
    return np.concatenate(parts)
