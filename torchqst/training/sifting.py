"""A better order for the sites of a fitted state: by moving single sites, or by joining loose pieces."""

import itertools
from collections.abc import Callable

import numpy as np

from torchqst import tuning
from torchqst.models import chain
from torchqst.models.order import Swapping, TooEntangledError

_REACH, _ROUNDS = 4, 4  # Places that a site may move at once, and passes along the chain.
_NEGLIGIBLE = 0.2  # Schmidt vectors that are worth fewer shots are dropped on the way.
_LEAST_GAIN = 1.0  # Nats. A move that gains less follows noise.
_FAINTEST = 18.0  # Nats, the price of a second Schmidt vector between two pieces.


def sift(core: chain.Chain, shots: float) -> tuple[list[int], chain.Chain, float, float]:
    """The old places in their new order, the state in it, and the nats that its bonds cost before and after.

    A Schmidt vector costs the price of its parameters, or the likelihood that it is worth if that is less.
    """

    def cost(values: np.ndarray) -> float:
        return float(
            np.minimum(shots * values**2, tuning.PARAMETER_PRICE * (2 * np.arange(len(values)) + 1)).sum()
        )

    state = Swapping(core, (_NEGLIGIBLE / shots) ** 0.5, 4 * max(chain.bonds(core)) + 8)
    before = sum(map(cost, state.values))
    for _ in range(_ROUNDS):
        start = state
        for site in range(len(core)):
            place, best, gain = state.sites.index(site), state, _LEAST_GAIN
            for steps in (range(place, len(core) - 1), range(place - 1, -1, -1)):
                trial, gained = state.copy(), 0.0
                for step in steps[:_REACH]:
                    gained += cost(trial.values[step])
                    try:
                        trial.swap(step)
                    except TooEntangledError:
                        break
                    if (gained := gained - cost(trial.values[step])) > gain:
                        best, gain = trial.copy(), gained
            state = best
        if state is start:
            break
    return state.sites, state.arrays, before, sum(map(cost, state.values))


def rejoin(core: chain.Chain, gains: Callable[[list[int]], np.ndarray]) -> tuple[list[int], chain.Chain]:
    """The old places in their new order and the state in it, with linked ends of its pieces side by side.

    The pieces are parted by bonds of 1, so they can be turned and moved freely. `gains` gives the nats
    (ends, ends) of a link between any two of some places.
    """
    cuts = [0, *(k + 1 for k, bond in enumerate(chain.bonds(core)) if bond == 1), len(core)]
    pieces = [(list(range(a, b)), core[a:b]) for a, b in itertools.pairwise(cuts)]
    ends = sorted({places[side] for places, _ in pieces for side in (0, -1)})
    nats = np.triu(gains(ends), 1) if len(pieces) > 1 else np.zeros((0, 0))
    for i, j in sorted(np.argwhere(nats > _FAINTEST).tolist(), key=lambda pair: -nats[tuple(pair)]):
        owners = {places[side]: k for k, (places, _) in enumerate(pieces) for side in (0, -1)}
        first, second = owners.get(ends[i]), owners.get(ends[j])
        if first is None or second is None or first == second:
            continue
        left, right = (
            piece if piece[0][side] == end else (piece[0][::-1], chain.mirrored(piece[1]))
            for piece, side, end in ((pieces[first], -1, ends[i]), (pieces[second], 0, ends[j]))
        )
        pieces[first] = left[0] + right[0], left[1] + right[1]
        del pieces[second]
    return [k for places, _ in pieces for k in places], [a for _, arrays in pieces for a in arrays]
