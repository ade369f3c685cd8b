"""The bond rule: which Schmidt vectors the shots support.

A Schmidt vector of weight w is worth about V·w nats of likelihood. It must pay a price for each parameter
it adds, and one for existing at all. Whole stretches of the chain are judged together: a spurious vector
that runs a long way carries enough weight to look real at every single bond.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchqst import tuning
from torchqst.kernels.chains import best_stretches
from torchqst.models import chain
from torchqst.models.unitary_errors import ErrorString
from torchqst.training.ansatz import Ansatz

_LEAST_NOISE_PRICE = 1.5  # Nats for each complex parameter of noise. Chance gains 1.


def price(new: Ansatz, old: Ansatz, lenient: bool = False) -> float:
    """The nats that `new` must gain on `old` to justify its parameters; negative if it is the simpler."""
    return _parameters_price(new, old, lenient) + _strings_price(new) - _strings_price(old)


def string_price(string: ErrorString, sites: int, dim: int) -> float:
    """The nats that chance gains by choosing among all error strings on as many sites, with a margin."""
    choices = math.comb(sites, len(string)) * (dim**2 - 1) ** len(string)
    return math.log(choices) + tuning.STRING_PRICE


def _strings_price(ansatz: Ansatz) -> float:
    return sum(string_price(string, len(ansatz.core), ansatz.dim) for string in ansatz.strings)


def _parameters_price(new: Ansatz, old: Ansatz, lenient: bool) -> float:
    extra = new.parameters - old.parameters
    if new.kraus > 1 or old.kraus > 1:
        larger = new if extra > 0 else old
        if larger.kraus > 1:
            return _noise_price(extra, lenient)
        return tuning.PARAMETER_PRICE * extra
    change = chain.sizes(new.core) - chain.sizes(old.core)
    stretches = _stretches(change) - _stretches(-change)
    in_bonds = chain.parameter_count(new.core) - chain.parameter_count(old.core)
    for_bonds = tuning.PARAMETER_PRICE * in_bonds + tuning.STRETCH_PRICE * stretches
    return for_bonds + _noise_price(extra - in_bonds, lenient)


def _stretches(change: np.ndarray) -> int:
    """The stretches of new Schmidt vectors in a change of the bonds (sites + 1,). Each starts at a rise."""
    added = change.clip(min=0)
    return int(np.diff(added).clip(min=0).sum())


def _noise_price(extra: float, lenient: bool) -> float:
    """Two standard deviations above what chance gains. It is low: too simple a noise model overclaims."""
    parameters = abs(extra)
    nats = max(_LEAST_NOISE_PRICE * parameters, parameters + 2 * math.sqrt(parameters))
    if lenient:
        nats = max(tuning.LENIENT_SHARE * nats, nats - tuning.LENIENT_DISCOUNT)
    return math.copysign(nats, extra)


def with_spares(core: Sequence[np.ndarray]) -> np.ndarray:
    """The bonds (sites − 1,) with room for half as many Schmidt vectors again, and at least one."""
    return np.array([bond + max(1, bond // 2) for bond in chain.bonds(core)], np.int64)


def prune(core: Sequence[np.ndarray], shots: float, least: int | np.ndarray = 1) -> chain.Chain:
    """Drop every stretch that does not pay its price with this many shots, down to the bonds `least`."""
    least = np.full(len(core) - 1, least, np.int64)
    tensors, values = chain.schmidt_form(core)
    if not values:
        return tensors
    while True:
        sizes = chain.sizes(tensors)
        weights = np.zeros((len(tensors), sizes.max()))
        for k, at_bond in enumerate(values):
            weights[k, : len(at_bond)] = at_bond * at_bond
        padded = chain.padded(tensors)
        gains, ends = best_stretches(
            padded, weights, sizes, least, float(shots), tuning.PARAMETER_PRICE, tuning.STRETCH_PRICE
        )
        if gains.max() <= 0:
            return tensors
        sizes = _without_stretches(sizes, gains, ends)
        cut = [tensor[: sizes[k], :, : sizes[k + 1]] for k, tensor in enumerate(tensors)]
        tensors, values = chain.schmidt_form(cut)


def _without_stretches(sizes: np.ndarray, gains: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The bonds (sites + 1,), ends included, after stretches were dropped, the most wasteful first.

    Dropping the stretch from inner bond k to inner bond `ends[k]` gains `gains[k]` nats.
    """
    sizes = sizes.copy()
    dropped = np.zeros(len(sizes), bool)
    for start in np.argsort(-gains)[: np.count_nonzero(gains > 0)]:
        first, last = start + 1, ends[start] + 1
        # Stretches that share a site change each other's worth, and wait for the next round.
        if not dropped[first - 1 : last + 2].any():
            sizes[first : last + 1] -= 1
            dropped[first : last + 1] = True
    return sizes
