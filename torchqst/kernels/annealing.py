"""Simulated annealing of the order of sites that are joined by weighted links."""

import math

import numpy as np

from torchqst.kernels.simd import compiled

_MOST_BITS = 60.0  # More across one cut would overflow, and is hopeless either way.


@compiled
def order_cost(order: np.ndarray, members: np.ndarray, bits: np.ndarray) -> float:
    """Σ 2**(bits across a cut) over the cuts, plus Σ bits·length² over the links.

    `members` (links, size) holds each link's sites, with repeats if it has fewer, and `bits` is (links,).
    """
    place, changes = np.empty_like(order), np.zeros(len(order))
    for k in range(len(order)):
        place[order[k]] = k
    cost = across = 0.0
    for link in range(len(bits)):
        first = last = place[members[link, 0]]
        for k in range(1, members.shape[1]):
            first, last = min(first, place[members[link, k]]), max(last, place[members[link, k]])
        changes[first] += bits[link]
        changes[last] -= bits[link]
        cost += bits[link] * (last - first) ** 2
    for cut in range(len(order) - 1):
        across += changes[cut]
        cost += 2.0 ** min(across, _MOST_BITS)
    return cost


@compiled
def anneal(order: np.ndarray, members: np.ndarray, bits: np.ndarray, draws: np.ndarray, heat: float) -> None:
    """Improve `order` in place, with one move for each row of uniform `draws` (moves, 4).

    A move reverses a stretch, or carries a site from one end of it to the other. A share `heat` of the cost
    is at first given up readily, and nothing at the end.
    """
    sites, cost, trial = len(order), order_cost(order, members, bits), order.copy()
    for move in range(len(draws)):
        length = min(sites, 1 + int(sites ** draws[move, 0]))
        first, kind = int(draws[move, 1] * (sites - length + 1)), int(3 * draws[move, 2])
        for k in range(length):
            source = length - 1 - k if kind == 0 else (k + (1 if kind == 1 else length - 1)) % length
            trial[first + k] = order[first + source]
        new = order_cost(trial, members, bits)
        accepted = new <= cost * (1 - heat * (1 - move / len(draws)) ** 2 * math.log(draws[move, 3] + 1e-300))
        cost = new if accepted else cost
        for k in range(first, first + length):
            order[k] = trial[k] = trial[k] if accepted else order[k]
