"""Signs that the shots are not what the model would produce: noise, and missing entanglement."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.network import LARGEST_LOG
from torchqst.training.ansatz import Ansatz
from torchqst.training.sweep import Environments
from torchqst.training.tangent import TangentSpace

# Nats at which noise counts as found. A clean state gets there in about one test in a thousand.
NOISE_EVIDENCE = 5.0
ONE_SIDED = 1.353  # The nats lost at a one-sided 95% bound: 1.645²/2.
_CLEAR = 5.0  # Standard errors at which missing weight counts as found; its noise has long tails.
_NOISE_PULL = 0.03  # The most missing weight that noise feigns, for each unit of its share of the shots.
_SCRAMBLES = 3  # They add a third to the variance of the missing weight.
_SMOOTHING = 0.01  # As in a sweep, but so small that its bias does not show.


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


class Missing(NamedTuple):
    """The weight of the state that lies just outside the model's bonds.

    Attributes:
        weight: An unbiased estimate, which may be negative.
        error: Its standard error.
        scale: The weight that noise alone puts into those directions.
    """

    weight: float
    error: float
    scale: float

    def stands_out(self, noise_share: float) -> bool:
        """Whether the weight is beyond chance, and beyond the slight pull that noise of this share has."""
        return self.weight > max(_CLEAR * self.error, _NOISE_PULL * noise_share)


def noise_ratios(space: TangentSpace, x: np.ndarray) -> np.ndarray:
    """(2, records) the factors by which p changes at x: under white noise, and with one site depolarised."""
    shots, network, engine = space.shots, space.network(x)[0], space.shots.engine(space.operators)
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


def find_missing(core: Sequence[np.ndarray], shots: PackedShots, rng: np.random.Generator) -> Missing:
    """Measure the likelihood's pull towards each bond's unused directions.

    The model was never fitted along them, so the pull there is fresh evidence. Its square is the missing
    weight plus noise, and the same pull with the shots' signs scrambled is the noise alone.
    """
    tensors, engine = chain.canonical(core, 0), shots.sharpened().engine(False)
    counts = shots.counts.astype(np.int64)
    scrambled = [2.0 * rng.binomial(counts, 0.5) - counts for _ in range(_SCRAMBLES)]
    weights = [engine.weigh(w[shots.mine] / shots.total) for w in (shots.counts, *scrambled)]
    stride = shots.stride(max(chain.bonds(core), default=1))
    ahead, behind = Environments(engine, stride), engine.edge()
    for site in range(len(core) - 1, 1, -1):
        ahead.push(site, tensors[site].swapaxes(0, 2))
    squares, variance, centre = np.zeros(len(weights)), 0.0, tensors[0]
    for k in range(len(core) - 1):
        left, rest = np.linalg.qr(centre.reshape(-1, centre.shape[2]))
        right = tensors[k + 1].swapaxes(1, 2).reshape(len(tensors[k + 1]), -1)
        theta = (left @ rest @ right)[None]
        if room := (len(left) - left.shape[1]) * (right.shape[1] - len(right)):
            here = np.empty(len(weights))
            for i, weight in enumerate(weights):
                pull = engine.bond_gradient(
                    behind, ahead.top(), (k, k + 1), theta, weight, _SMOOTHING / theta.size
                )[0]
                pull = shots.ranks.total(pull)
                pull -= left @ (left.conj().T @ pull)
                pull -= (pull @ right.conj().T) @ right
                here[i] = np.vdot(pull, pull).real
            squares += here
            variance += here[1:].mean() ** 2 / room
        centre = np.tensordot(rest, tensors[k + 1], 1)
        if k < len(core) - 2:
            behind = engine.advance(behind, k, left.reshape(-1, shots.dim, left.shape[1]))
            ahead.pop()
    noise, error = float(squares[1:].mean()), math.sqrt(variance * (1 + 1 / len(scrambled)))
    # Outcomes that never vary show no noise, yet cannot resolve less than a shot or two.
    return Missing(float(squares[0]) - noise, max(error, 2 / shots.total), noise)


def own_noise(ansatz: Ansatz, shots: PackedShots) -> Noise:
    """The clearer of white and local noise on the very shots that a model was fitted to.

    The fit hides some noise there, so this is quick and errs towards finding none.
    """
    space = TangentSpace(ansatz, shots)
    found = (find_noise(row, shots.counts) for row in noise_ratios(space, np.zeros(space.size)))
    return max(found, key=lambda noise: noise.evidence)
