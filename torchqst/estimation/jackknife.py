"""Refits that each leave out one fold of the shots.

Their scatter measures shot noise without assuming that the model is regular: it stays right where
Pauli bases forbid outcomes, which the Fisher information misses. Each fold also serves as shots that
its refit has never seen.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchqst.estimation.design import Design
from torchqst.training.chart import Chart
from torchqst.training.descent import Pair, minimise
from torchqst.training.schedule import Progress


@dataclass(frozen=True)
class Jackknife:
    """The refits of one model.

    Attributes:
        points: (folds, size) their coordinates in the model's chart.
        ratios: (2, held) `Chart.noise_ratios` of every left-out record, under the refit that lacks it.
        weights: (held,) those records' counts.
    """

    points: np.ndarray
    ratios: np.ndarray
    weights: np.ndarray


def split(counts: np.ndarray, design: Design, folds: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The counts (records,) of each fold in turn. Designed settings are split shot by shot."""
    if design.groups is not None or counts.max() == 1:
        groups = np.arange(len(counts)) if design.groups is None else design.groups
        fold = (rng.permutation(groups.max() + 1) % folds)[groups]
        yield from (counts * (fold == k) for k in range(folds))
        return
    left = counts.astype(np.int64)
    for k in range(folds):
        taken = rng.binomial(left, 1 / (folds - k))
        left = left - taken
        yield taken.astype(np.float64)


def jackknife(
    chart: Chart,
    design: Design,
    folds: int,
    known: Sequence[Pair],
    rng: np.random.Generator,
    progress: Progress,
) -> Jackknife:
    """Refit the chart's origin once without each fold."""
    records = chart.records
    # A refit gains about parameters/folds nats, and must find nearly all of them.
    tolerance = 2e-3 * max(chart.origin.parameters, 1) / folds / records.total
    points, ratios, weights = [], [], []
    for held in split(records.counts, design, folds, rng):
        progress("resampling")
        x = np.zeros(chart.size)
        if held.sum() < records.total:
            x, _ = minimise(chart.nll(records.counts - held), x, tolerance, 40, known)
        points.append(x)
        ratios.append(chart.noise_ratios(x)[:, held > 0])
        weights.append(held[held > 0])
    return Jackknife(np.array(points), np.concatenate(ratios, 1), np.concatenate(weights))


def scatter(chart: Chart, points: np.ndarray) -> tuple[float, float]:
    """The expected −ln F² between the fit and the truth, and the degrees of freedom of that distance."""
    folds = len(points)
    if chart.origin.pure and not chart.operators:
        products = points @ points.T
    else:
        products = chart.log_closeness([chart.point(x) for x in points]) / 2
    centring = np.eye(folds) - 1 / folds
    gram = centring @ products @ centring
    mean, n = (folds - 1) / folds * max(np.trace(gram), 0.0), folds - 1
    # Unbiased estimates of Tr Σ² and (Tr Σ)² from n samples, up to a common factor.
    squares = n * np.sum(gram**2) - np.trace(gram) ** 2
    square = (n + 1) * np.trace(gram) ** 2 - 2 * np.sum(gram**2)
    freedom = square / squares if squares > 0 else math.inf
    return float(mean), float(np.clip(freedom, 1, max(1, 2 * chart.origin.parameters)))


def draws(points: np.ndarray) -> np.ndarray:
    """The refits (folds, size) spread about the origin as widely as fits to fresh shots would be."""
    return math.sqrt(len(points) - 1) * (points - points.mean(0))


def half_width(refits: np.ndarray) -> float:
    """Half the width of a 90% interval on a number whose values in the refits are (folds,)."""
    return float(math.sqrt((len(refits) - 1) * refits.var()) * special.stdtrit(len(refits) - 1, 0.95))
