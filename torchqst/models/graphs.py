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

# Each attempt at annealing makes this many moves for each pair of sites, within a bound on its work.
_MOVES, _WORK = 60, 4e7
# The shares of one site's cost that the attempts give up at first. The cold ones keep to their start.
_HEATS = (0.05, 0.3, 0.3, 1.0, 1.0, 1.0)


def check_edges(edges: Any, sites: int, name: str = "the coupling") -> Edges:
    """Pairs of sites, each once and with its lower site first."""
    try:
        pairs = np.array(edges if isinstance(edges, np.ndarray) else [tuple(edge) for edge in edges])
    except (TypeError, ValueError):
        pairs = np.zeros(1)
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
    place, across = places(order, sites), np.zeros(sites - 1)
    for link, bits in links.items():
        across[place[list(link)].min() : place[list(link)].max()] += bits
    return across


def arrange(links: Links, sites: int, rng: np.random.Generator) -> Order:
    """An order of low `cost`."""
    if not links:
        return None
    (members, bits), start, found = _arrays(links), _spectral(links, sites), []
    moves = int(min(_MOVES * sites**2, _WORK / (members.size + 4 * sites)))
    for heat in _HEATS:
        found.append(order := start.copy())
        anneal(order, members, bits, rng.random((moves, 4)), heat / sites)
    best = min([np.arange(sites), start, *found], key=lambda order: order_cost(order, members, bits))
    return check_order(best if best[0] < best[-1] else best[::-1], sites)


def order_for(edges: Edges, sites: int) -> Order:
    """An order in which to build a state with gates on these edges: the user's, unless that cuts many."""
    if bits_across(dict.fromkeys(edges, 1.0), None, sites).max(initial=0) <= math.log2(PLAIN_BOND):
        return None
    return arrange(dict.fromkeys(stars(edges), 1.0), sites, np.random.default_rng(0))


def graph_state(edges: Edges, order: Order, sites: int, most: int) -> chain.Chain:
    """CZ along the edges of |+⟩ on every site, with the least bonds that the order allows.

    A bond says which of the later sites have had an odd number of Z from the earlier ones.
    """
    place, later = places(order, sites).tolist(), [0] * sites
    for first, second in (sorted((place[a], place[b])) for a, b in edges):
        later[first] |= 1 << second - first - 1
    arrays, before = [], {0: 0}
    for mask in later:
        steps = [
            (left, bit, flips >> 1 ^ bit * mask, flips & bit)
            for flips, left in before.items()
            for bit in (0, 1)
        ]
        after = {flips: right for right, flips in enumerate(dict.fromkeys(step[2] for step in steps))}
        if len(after) > most:
            raise TooEntangledError(f"the graph state needs a bond above {most}")
        arrays.append(array := np.zeros((len(before), 2, len(after))))
        for left, bit, flips, odd in steps:
            array[left, bit, after[flips]] = 1 - 2 * odd
        before = after
    return arrays


def _arrays(links: Links) -> tuple[np.ndarray, np.ndarray]:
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
    for part in (np.flatnonzero(labels == label) for label in range(count)):
        own = weights[np.ix_(part, part)]
        mode = np.linalg.eigh(np.diag(own.sum(1)) - own)[1][:, min(1, len(part) - 1)]
        parts.append(part[np.argsort(mode)])
    return np.concatenate(parts)
