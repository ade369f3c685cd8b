"""The bond rule: which Schmidt vectors the shots support.

A Schmidt vector of weight w is worth about V·w nats of likelihood. It must pay a price for each parameter
it adds, and one for existing at all. Whole stretches of the chain are judged together: a spurious vector
that runs a long way carries enough weight to look real at every single bond.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchqst import tuning
from torchqst.kernels.chains import best_stretches
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz


def price(new: Ansatz, old: Ansatz, lenient: bool = False) -> float:
    """The nats that `new` must gain on `old` to justify its parameters; negative if it is the simpler."""
    extra = new.parameters - old.parameters
    if new.kraus > 1 or old.kraus > 1:
        larger = new if extra > 0 else old
        return _noise_price(extra, lenient) if larger.kraus > 1 else tuning.PARAMETER_PRICE * extra
    change = chain.sizes(new.core) - chain.sizes(old.core)
    opened, closed = (np.diff(part.clip(min=0)).clip(min=0).sum() for part in (change, -change))
    in_bonds = chain.parameter_count(new.core) - chain.parameter_count(old.core)
    for_bonds = tuning.PARAMETER_PRICE * in_bonds + tuning.STRETCH_PRICE * float(opened - closed)
    return for_bonds + _noise_price(extra - in_bonds, lenient)


def _noise_price(extra: float, lenient: bool) -> float:
    """Two standard deviations above what chance gains. It is low: too simple a noise model overclaims."""
    nats = max(1.5 * abs(extra), abs(extra) + 2 * math.sqrt(abs(extra)))
    return math.copysign(
        max(tuning.LENIENT_SHARE * nats, nats - tuning.LENIENT_DISCOUNT) if lenient else nats, extra
    )


def with_spares(core: Sequence[np.ndarray]) -> np.ndarray:
    """The bonds (sites − 1,) with room for half as many Schmidt vectors again, and at least one."""
    return np.array([bond + max(1, bond // 2) for bond in chain.bonds(core)], np.int64)


def prune(core: Sequence[np.ndarray], shots: float, least: Any = 1) -> chain.Chain:
    """Drop every stretch that does not pay its price with this many shots, down to the bonds `least`."""
    (out, values), least = chain.schmidt_form(core), np.full(len(core) - 1, least, np.int64)
    while values:
        bonds = chain.sizes(out)
        padded, weights = chain.padded(out), np.zeros((len(out), bonds.max()))
        for k, s in enumerate(values):
            weights[k, : len(s)] = s * s
        gains, ends = best_stretches(
            padded, weights, bonds, least, float(shots), tuning.PARAMETER_PRICE, tuning.STRETCH_PRICE
        )
        if gains.max() <= 0:
            break
        keep, taken = bonds[1:-1].copy(), np.zeros(len(bonds) + 1, bool)
        for start in np.argsort(-gains)[: np.count_nonzero(gains > 0)]:
            # Stretches that share a site change each other's worth, and wait for the next round.
            if not taken[start : ends[start] + 3].any():
                keep[start : ends[start] + 1] -= 1
                taken[start + 1 : ends[start] + 2] = True
        out = [a[: keep[k - 1] if k else 1, :, : keep[k] if k < len(keep) else 1] for k, a in enumerate(out)]
        out, values = chain.schmidt_form(out)
    return out
