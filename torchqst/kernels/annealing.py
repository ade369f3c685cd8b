"""Simulated annealing of the order of sites that are joined by weighted links."""

import math

import numpy as np

from torchqst.kernels.simd import compiled

_MOST_BITS = 60.0  # More across one cut would overflow, and is hopeless either way.
_TINY = 1e-300  # Keeps the logarithm of a draw finite.
# The kinds of move, of which the third carries a site back.
_REVERSE = 0
_CARRY_FORWARD = 1
_KINDS = 3


@compiled
def order_cost(order: np.ndarray, members: np.ndarray, bits: np.ndarray) -> float:
    """Σ 2**(bits across a cut) over the cuts, plus Σ bits·length² over the links.

    `members` (links, size) holds each link's sites, with repeats if it has fewer, and `bits` is (links,).
    """
    place = np.empty_like(order)
    for k in range(len(order)):
        place[order[k]] = k
    changes = np.zeros(len(order))  # In the bits across, from the cut before each place to the one after.
    cost = 0.0
    for link in range(len(bits)):
        first = last = place[members[link, 0]]
        for k in range(1, members.shape[1]):
            here = place[members[link, k]]
            first = min(first, here)
            last = max(last, here)
        changes[first] += bits[link]
        changes[last] -= bits[link]
        cost += bits[link] * (last - first) ** 2
    across = 0.0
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
    sites = len(order)
    cost = order_cost(order, members, bits)
    trial = order.copy()
    for move in range(len(draws)):
        length = min(sites, 1 + int(sites ** draws[move, 0]))
        first = int(draws[move, 1] * (sites - length + 1))
        kind = int(_KINDS * draws[move, 2])
        for k in range(length):
            if kind == _REVERSE:
                source = length - 1 - k
            elif kind == _CARRY_FORWARD:
                source = (k + 1) % length
            else:
                source = (k + length - 1) % length
            trial[first + k] = order[first + source]
        trial_cost = order_cost(trial, members, bits)
        temperature = heat * (1 - move / len(draws)) ** 2
        if trial_cost <= cost * (1 - temperature * math.log(draws[move, 3] + _TINY)):
            cost = trial_cost
            for k in range(first, first + length):
                order[k] = trial[k]
        else:
            for k in range(first, first + length):
                trial[k] = order[k]
