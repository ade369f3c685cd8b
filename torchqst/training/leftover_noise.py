"""Signs that the shots are not what the model would produce: white or local noise."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchqst.likelihood.packed import PackedShots
from torchqst.models.network import LARGEST_LOG
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace

ONE_SIDED = 1.353  # The nats lost at a one-sided 95% bound: 1.645²/2.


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
    with torch.no_grad():
        logs = space.ansatz(x).model(canonical=False)(shots).numpy()
    white = np.exp(np.minimum(network.log_white + engine.effects.offsets - logs, LARGEST_LOG))
    return shots.gather(np.stack([white, network.depolarised(engine)], 1)).T


def find_noise(ratios: np.ndarray, weights: np.ndarray, expected: float = 0.0) -> Noise:
    """Fit λ in p·(1 − λ + λ·ratio) to records (held,), beyond the share `expected` of a fit's own error."""
    excess, expected = ratios.astype(np.float64) - 1, min(expected, 0.9)

    def gain(share: float) -> float:
        return float(weights @ np.log1p(share * excess))

    # The gain is concave, so its slope changes sign once.
    low, high = 0.0, 0.999
    if weights @ excess > 0:
        for _ in range(16):
            middle = math.sqrt(max(low, 1e-7) * high)
            low, high = (middle, high) if weights @ (excess / (1 + middle * excess)) > 0 else (low, middle)
    share, best = low, gain(low)
    low, high = max(share, 1e-9), 0.999
    for _ in range(10):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if gain(middle) > best - ONE_SIDED else (low, middle)
    return Noise(share, high, best - gain(expected) if share > expected else 0.0)


def own_noise(ansatz: Ansatz, shots: PackedShots) -> Noise:
    """The clearer of white and local noise on the very shots that a model was fitted to.

    The fit hides some noise there, so this is quick and errs towards finding none.
    """
    space = TangentSpace(ansatz, shots)
    ratios = noise_ratios(space, np.zeros(space.size))
    found = [find_noise(row, shots.counts) for row in ratios]
    return max(found, key=lambda noise: noise.evidence)
