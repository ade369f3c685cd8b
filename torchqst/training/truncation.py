"""Which bond channels the shots support.

A channel of Schmidt weight w is worth about V·w nats of likelihood. It must pay a price for each
parameter it adds, and one for existing at all. Channels are judged over whole stretches of the chain:
a spurious one that runs a long way carries enough weight to look real at every single bond.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchqst.models import chain
from torchqst.models.simd import compiled
from torchqst.training.ansatz import Ansatz

# Nats per complex parameter. Noise gains 1 in fixed directions, and about 2.4 where it can choose its own.
PARAMETER_PRICE = 3.0
# Nats per stretch. With the above, noise opens a channel at well under 1% of bonds.
STRETCH_PRICE = 3.5


def above_noise(values: np.ndarray, shape: tuple[int, int], shots: float) -> int:
    """How many singular values of an (m, n) matrix stand 1.3 times above what shot noise gives."""
    kept = np.arange(1, min(len(values), *shape))
    edge = 1.3 * (np.sqrt(shape[0] - kept) + np.sqrt(shape[1] - kept)) / math.sqrt(shots)
    return 1 + int(np.logical_and.accumulate(values[kept] > edge).sum())


def price(new: Ansatz, old: Ansatz, lenient: bool = False) -> float:
    """The nats that `new` must gain on `old` to justify its parameters; negative if it is the simpler."""
    extra = new.parameters - old.parameters
    if new.kraus > 1 or old.kraus > 1:
        larger = new if extra > 0 else old
        return _noise_price(extra, lenient) if larger.kraus > 1 else PARAMETER_PRICE * extra
    change = np.array([0, *chain.bonds(new.core)]) - np.array([0, *chain.bonds(old.core)])
    stretches = (
        np.diff(change.clip(min=0)).clip(min=0).sum() - np.diff((-change).clip(min=0)).clip(min=0).sum()
    )
    in_bonds = chain.parameter_count(new.core) - chain.parameter_count(old.core)
    return (
        PARAMETER_PRICE * in_bonds
        + STRETCH_PRICE * float(stretches)
        + _noise_price(extra - in_bonds, lenient)
    )


def _noise_price(extra: float, lenient: bool) -> float:
    """Two standard deviations above what chance gains. It is low: too simple a noise model overclaims."""
    nats = max(1.5 * abs(extra), abs(extra) + 2 * math.sqrt(abs(extra)))
    return math.copysign(max(0.4 * nats, nats - 5.5) if lenient else nats, extra)


def prune(core: Sequence[np.ndarray], shots: float) -> chain.Chain:
    """Drop every stretch of channel whose weight, with this many shots, does not pay its price."""
    out, values = chain.schmidt_form(core)
    while values:
        bonds = np.array([1, *chain.bonds(out), 1])
        padded, weights = chain.padded(out), np.zeros((len(out), bonds.max()))
        for k, s in enumerate(values):
            weights[k, : len(s)] = s * s
        gains, ends = _best_stretches(padded, weights, bonds, float(shots), PARAMETER_PRICE, STRETCH_PRICE)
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


@compiled
def _best_stretches(
    tensors: Any, weights: Any, bonds: Any, shots: float, per_parameter: float, per_stretch: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each first bond, the best net gain from dropping the weakest channel up to some last bond."""
    count, most, dim = len(bonds) - 2, tensors.shape[1], tensors.shape[2]
    gains, ends = np.zeros(count), np.arange(count)
    for start in range(count):
        env, saved = np.eye(most, dtype=np.complex128), 0
        for k in range(start, count):
            left, bond, right = bonds[k] - (k > start), bonds[k + 1], bonds[k + 2]
            if bond == 1:
                break
            if k > start:
                half = np.dot(env, tensors[k].reshape(most, dim * most)).reshape(most * dim, most)
                env = np.dot(np.conj(tensors[k]).reshape(most * dim, most).T, half)
            kept = 0.0
            for i in range(bond - 1):
                kept += env[i, i].real * weights[k, i]
            env[bond - 1, :] = 0
            env[:, bond - 1] = 0
            saved += dim * (left + right) - 2 * bond + 1
            gain = per_parameter * saved + per_stretch + shots * math.log(kept + 1e-300)
            if gain > gains[start]:
                gains[start], ends[start] = gain, k
            if kept < 0.5:
                break
    return gains, ends
