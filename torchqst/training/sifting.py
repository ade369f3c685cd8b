"""A better order for the sites of a fitted state: by moving single sites, or by joining loose pieces."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.models import chain
from torchqst.models.order import Swapping, TooEntangledError

_REACH = 4  # Places that a site may move at once...
_MOVES = 100  # ...or more on a short chain, up to so many for all sites together.
_ROUNDS = 4  # Passes along the chain.
_NEGLIGIBLE = 0.2  # Schmidt vectors that are worth fewer shots are dropped on the way.
_LEAST_GAIN = 1.0  # Nats. A move that gains less follows noise.
_FAINTEST = 18.0  # Nats, the price of a second Schmidt vector between two pieces.


class _Piece(NamedTuple):
    """A stretch of a chain that is not entangled with the rest: its old places, and their tensors."""

    places: list[int]
    tensors: chain.Chain

    def mirrored(self) -> "_Piece":
        return _Piece(self.places[::-1], chain.mirrored(self.tensors))


def sift(core: chain.Chain, shots: float) -> tuple[list[int], chain.Chain, float, float]:
    """The old places in their new order, the state in it, and the nats that its bonds cost before and after.

    A Schmidt vector costs the price of its parameters, or the likelihood that it is worth if that is less.
    """

    def cost(values: np.ndarray) -> float:
        worth = shots * values**2
        parameters = 2 * np.arange(len(values)) + 1
        return float(np.minimum(worth, tuning.PARAMETER_PRICE * parameters).sum())

    cutoff = (_NEGLIGIBLE / shots) ** 0.5
    largest_bond = 4 * max(chain.bonds(core)) + 8
    state = Swapping(core, cutoff, largest_bond)
    before = sum(map(cost, state.values))
    for _ in range(_ROUNDS):
        start = state
        for site in range(len(core)):
            state = _with_site_moved(state, site, cost)
        if state is start:
            break
    after = sum(map(cost, state.values))
    return state.sites, state.arrays, before, after


def _with_site_moved(state: Swapping, site: int, cost: Callable[[np.ndarray], float]) -> Swapping:
    """The state with a site in the nearby place where the bonds cost least, or itself if no move pays."""
    place = state.sites.index(site)
    bonds_to_the_right = range(place, len(state.sites) - 1)
    bonds_to_the_left = range(place - 1, -1, -1)
    best = state
    best_gain = _LEAST_GAIN
    for bonds in (bonds_to_the_right, bonds_to_the_left):
        trial = state.copy()
        gain = 0.0
        for bond in bonds[: max(_REACH, _MOVES // len(state.sites))]:
            gain += cost(trial.values[bond])
            try:
                trial.swap(bond)
            except TooEntangledError:
                break
            gain -= cost(trial.values[bond])
            if gain > best_gain:
                best = trial.copy()
                best_gain = gain
    return best


def rejoin(core: chain.Chain, gains: Callable[[list[int]], np.ndarray]) -> tuple[list[int], chain.Chain]:
    """The old places in their new order and the state in it, with linked ends of its pieces side by side.

    The pieces are parted by bonds of 1, so they can be turned and moved freely. `gains` gives the nats
    (ends, ends) of a link between any two of some places.
    """
    pieces = [_Piece(list(block), core[block.start : block.stop]) for block in unentangled_blocks(core)]
    ends = sorted(_owners(pieces))
    links = _links(ends, gains) if len(pieces) > 1 else []
    for left_end, right_end in links:
        owners = _owners(pieces)
        first, second = owners.get(left_end), owners.get(right_end)
        # An earlier link may have buried an end, or joined these two pieces already.
        if first is None or second is None or first == second:
            continue
        left, right = pieces[first], pieces[second]
        if left.places[-1] != left_end:
            left = left.mirrored()
        if right.places[0] != right_end:
            right = right.mirrored()
        pieces[first] = _Piece(left.places + right.places, left.tensors + right.tensors)
        del pieces[second]
    places = [place for piece in pieces for place in piece.places]
    tensors = [tensor for piece in pieces for tensor in piece.tensors]
    return places, tensors


def unentangled_blocks(core: chain.Chain) -> list[range]:
    """The places of each stretch between bonds of 1."""
    cuts = [k + 1 for k, bond in enumerate(chain.bonds(core)) if bond == 1]
    return [range(start, stop) for start, stop in itertools.pairwise([0, *cuts, len(core)])]


def _owners(pieces: list[_Piece]) -> dict[int, int]:
    """For each place at an end of a piece, the index of that piece."""
    return {end: k for k, piece in enumerate(pieces) for end in (piece.places[0], piece.places[-1])}


def _links(ends: list[int], gains: Callable[[list[int]], np.ndarray]) -> list[tuple[int, int]]:
    """The pairs of ends whose link pays its price, strongest first."""
    nats = np.triu(gains(ends), 1)
    pairs = np.argwhere(nats > _FAINTEST).tolist()
    pairs.sort(key=lambda pair: -nats[tuple(pair)])
    return [(ends[i], ends[j]) for i, j in pairs]
