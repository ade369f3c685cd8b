"""Signs that the shots are not what the model would produce: white or local noise."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq

from torchqst.likelihood.packed import PackedShots
from torchqst.models.network import LARGEST_LOG
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace

ONE_SIDED = 1.353  # The nats lost at a one-sided 95% bound: 1.645²/2.
_LEAST_SHARE = 1e-7  # A smaller best share counts as none.
_MOST_SHARE = 0.999  # At 1, a record that the noise forbids would cost without bound.
_MOST_EXPECTED = 0.9  # However wrong a fit may be, more noise than this is evidence.
_LEAST_MARGIN = 1e-9  # Between the best share and its bound. It takes a billion shots to get so near.
_LEAST_LOSS = 1e-12  # Nats. Beside the best share a loss may round to 0 or below, and have no logarithm.
_TOLERANCE = 2e-4  # Of a root, as a share of itself.


class Noise(NamedTuple):
    """The share of shots that some noise explains better than the model does.

    Attributes:
        share: Its best value.
        upper: The largest share that the shots leave possible, at 95%.
        evidence: The nats gained over the share that is expected anyway.
    """

    share: float
    upper: float
    evidence: float


def noise_ratios(space: TangentSpace, x: np.ndarray) -> np.ndarray:
    """(2, records) the factors by which p changes at x: under white noise, and with one site depolarised."""
    shots = space.shots
    network, _ = space.network(x)
    engine = shots.engine(space.operators)
    if space.origin.admixed:
        # As a module it would have the square of the bonds that its admixtures add.
        logs, _ = network.log_probabilities(engine)
    else:
        with torch.no_grad():
            logs = space.ansatz(x).model(canonical=False)(shots).numpy()
    white = np.exp(np.minimum(network.log_white + engine.effects.offsets - logs, LARGEST_LOG))
    return shots.gather(np.stack([white, network.depolarised(engine)], 1)).T


def find_noise(ratios: np.ndarray, weights: np.ndarray, expected: float = 0.0) -> Noise:
    """Fit λ in p·(1 − λ + λ·ratio) to records (held,), beyond the share `expected` of a fit's own error."""
    # Rounding can leave a ratio just below 0.
    excess = ratios.astype(np.float64).clip(min=0) - 1
    expected = min(expected, _MOST_EXPECTED)

    def gain(share: float) -> float:
        return float(weights @ np.log1p(share * excess))

    def slope(share: float) -> float:
        return float(weights @ (excess / (1 + share * excess)))

    # The gain is concave, so its slope changes sign once.
    share = _crossing(slope, _LEAST_SHARE, _MOST_SHARE)
    if share == _LEAST_SHARE:
        share = 0.0
    best = gain(share)

    def room(margin: float) -> float:
        """Positive while the shots allow so much more noise. The loss is nearly a power of the margin."""
        loss = best - gain(share + margin)
        return math.log(ONE_SIDED / max(loss, _LEAST_LOSS))

    upper = share + _crossing(room, _LEAST_MARGIN, max(_MOST_SHARE - share, _LEAST_MARGIN))
    evidence = best - gain(expected) if share > expected else 0.0
    return Noise(share, upper, evidence)


def _crossing(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function passes 0 between two positive numbers, or else the nearer of them."""

    # The root may be of any order of magnitude. The cache spares the solver's own look at both ends.
    @functools.cache
    def at_log(log: float) -> float:
        return falling(math.exp(log))

    if not at_log(math.log(low)) > 0:
        return low
    if not at_log(math.log(high)) < 0:
        return high
    return math.exp(brentq(at_log, math.log(low), math.log(high), xtol=_TOLERANCE))


def own_noise(ansatz: Ansatz, shots: PackedShots) -> Noise:
    """The clearer of white and local noise on the very shots that a model was fitted to.

    The fit hides some noise there, so this is quick and errs towards finding none.
    """
    space = TangentSpace(ansatz, shots)
    ratios = noise_ratios(space, np.zeros(space.size))
    found = [find_noise(row, shots.counts) for row in ratios]
    return max(found, key=lambda noise: noise.evidence)
