"""Refits that each leave out one fold of the shots.

Their scatter measures shot noise without assuming that the model is regular: it stays right where
Pauli bases forbid outcomes, which the Fisher information misses. Each fold also serves as shots that
its refit has never seen.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchqst.measurement.design import Design, split
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Pair, minimise
from torchqst.training.leftover_noise import noise_ratios
from torchqst.training.schedule import Progress
from torchqst.training.tangent import TangentSpace

_PRECISION = 2e-3  # A refit gains about parameters/folds nats, and stops at steps of this share of them.
_NOISE_PRECISION = 6e-3  # A channel has nearly flat directions, along which the state hardly moves.
_DENSE_PRECISION = 7e-4  # A dense state moves most along the directions that converge last.
_PASSES = 40  # Four times what a refit usually takes.


@dataclass(frozen=True)
class Jackknife:
    """The refits of one model.

    Attributes:
        points: (folds, size) their coordinates in the model's space.
        ratios: (2, held) `noise_ratios` of every left-out record, under the refit that lacks it.
        counts: (folds, records) the counts that each refit lacks.
    """

    points: np.ndarray
    ratios: np.ndarray
    counts: np.ndarray


def jackknife(
    space: TangentSpace,
    design: Design,
    folds: int,
    known: Sequence[Pair],
    rng: np.random.Generator,
    progress: Progress,
) -> Jackknife:
    """Refit the space's origin once without each fold."""
    shots = space.shots
    origin = space.origin
    tolerance = _precision(origin) * max(origin.parameters, 1) / folds / shots.total
    # The refits share their curvature, and a noise family's takes many passes to learn.
    memory: list[Pair] | None = [] if origin.channels or origin.dense else None
    points = []
    ratios = []
    counts = []
    for held in split(shots.counts, design, folds, rng):
        progress("resampling")
        x = np.zeros(space.size)
        if held.sum() < shots.total:
            x, _ = minimise(space.nll(shots.counts - held), x, tolerance, _PASSES, known, memory=memory)
        points.append(x)
        ratios.append(noise_ratios(space, x)[:, held > 0])
        counts.append(held)
    return Jackknife(np.array(points), np.concatenate(ratios, 1), np.array(counts))


def _precision(ansatz: Ansatz) -> float:
    if ansatz.channels:
        return _NOISE_PRECISION
    if ansatz.dense:
        return _DENSE_PRECISION
    return _PRECISION


def scatter(space: TangentSpace, points: np.ndarray) -> tuple[float, float]:
    """The expected −ln F² between the fit and the truth, and the degrees of freedom of that distance.

    `points` (folds, size) are the coordinates of the refits.
    """
    folds = len(points)
    gram = _centred_gram(space, points)
    trace = np.trace(gram)
    mean = (folds - 1) / folds * max(trace, 0.0)
    # Unbiased estimates of Tr Σ² and (Tr Σ)² from so many samples, up to a common factor.
    samples = folds - 1
    trace_of_square = samples * np.sum(gram**2) - trace**2
    square_of_trace = (samples + 1) * trace**2 - 2 * np.sum(gram**2)
    freedom = square_of_trace / trace_of_square if trace_of_square > 0 else math.inf
    real_parameters = max(1, 2 * space.origin.parameters)
    return float(mean), float(np.clip(freedom, 1, real_parameters))


def _centred_gram(space: TangentSpace, points: np.ndarray) -> np.ndarray:
    """(folds, folds) inner products of the refits about their mean, with −ln F² as the squared distance."""
    folds = len(points)
    if space.origin.pure and not space.operators:
        products = points @ points.T
    else:
        # Once centred, −½ of the squared distances are the inner products.
        networks = [space.network(x)[0] for x in points]
        products = np.zeros((folds, folds))
        for i, j in itertools.combinations(range(folds), 2):
            distance, _ = networks[i].separation(networks[j])
            products[i, j] = products[j, i] = -distance / 2
    centring = np.eye(folds) - 1 / folds
    return centring @ products @ centring


def draws(points: np.ndarray) -> np.ndarray:
    """The refits (folds, size) spread about the origin as widely as fits to fresh shots would be."""
    return math.sqrt(len(points) - 1) * (points - points.mean(0))


def half_width(refits: np.ndarray) -> float:
    """Half the width of a 90% interval on a number whose values in the refits are (folds,)."""
    freedom = len(refits) - 1
    error = math.sqrt(freedom * refits.var())
    return float(error * special.stdtrit(freedom, 0.95))
