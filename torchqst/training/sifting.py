"""A better order for the sites of a fitted state: each in turn is tried at the places nearby."""

import numpy as np

from torchqst.models import chain
from torchqst.models.order import Swapping, TooEntangledError
from torchqst.training.truncation import PARAMETER_PRICE

_REACH, _ROUNDS = 4, 4  # Places that a site may move at once, and passes along the chain.
_NEGLIGIBLE = 0.2  # Schmidt vectors that are worth fewer shots are dropped on the way.
_LEAST_GAIN = 1.0  # Nats. A move that gains less follows noise.


def sift(core: chain.Chain, shots: float) -> tuple[list[int], chain.Chain, float, float]:
    """The old places in their new order, the state in it, and the nats that its bonds cost before and after.

    A Schmidt vector costs the price of its parameters, or the likelihood that it is worth if that is less.
    """

    def cost(values: np.ndarray) -> float:
        return float(np.minimum(shots * values**2, PARAMETER_PRICE * (2 * np.arange(len(values)) + 1)).sum())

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
