"""Limited-memory BFGS for chart coordinates.

The libraries' versions cannot be told the starting curvature, which here is known, nor stop on a
gain in likelihood. Both matter when a refit should take ten passes over the shots.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchqst.training.ansatz import Ansatz
from torchqst.training.chart import Chart, Objective
from torchqst.training.records import Records

# A step, and the change of the gradient over it.
Pair = tuple[np.ndarray, np.ndarray]


class Fit(NamedTuple):
    """A state and its mean −ln p on the records it was fitted to."""

    ansatz: Ansatz
    nll: float


def minimise(
    objective: Objective, x: np.ndarray, tolerance: float, limit: int, known: Sequence[Pair] = ()
) -> tuple[np.ndarray, float]:
    """Descend from x until the last few steps gain less than `tolerance` each, or for `limit` passes.

    `known` pairs tell of directions whose curvature is far from the chart's usual 2.
    """
    value, gradient = objective(x)
    pairs: deque[Pair] = deque(maxlen=20)
    passes, small, reach = 1, 0, 0.3
    while passes < limit and small < 2:
        step = -_solve(gradient, [*known, *pairs])
        slope = gradient @ step
        if not slope < 0:
            break
        length = min(1.0, reach / math.sqrt(step @ step))
        while True:
            new_value, new_gradient = objective(x + length * step)
            passes += 1
            if new_value <= value + 1e-4 * length * slope and np.isfinite(new_gradient).all():
                break
            if -length * slope < tolerance / 4 or passes >= limit:
                return x, value
            # The minimum of the parabola through both ends, within limits.
            excess = new_value - value - length * slope
            length *= min(0.5, max(0.1, -length * slope / (2 * excess))) if excess > 0 else 0.1
        step, change = length * step, new_gradient - gradient
        if step @ change > 1e-8 * (step @ step):
            pairs.append((step, change))
        small = small + 1 if value - new_value < tolerance else 0
        x, value, gradient = x + step, new_value, new_gradient
    return x, value


def polish(ansatz: Ansatz, records: Records, *, precision: float = 1e-3, limit: int = 200) -> Fit:
    """The maximum-likelihood state nearest to `ansatz`, at its bonds.

    `precision` is the gain per step at which to stop, as a share of the likelihood that shot noise
    is worth: one nat per complex parameter.
    """
    tolerance = precision * max(ansatz.parameters, 1) / records.total
    # A chart is round only near its origin, so a long way is taken in stages.
    for _ in range(-(-limit // 50)):
        chart = Chart(ansatz, records)
        x, nll = minimise(chart.nll(records.counts), np.zeros(chart.size), tolerance, min(limit, 50))
        ansatz = chart.ansatz(x)
        if x @ x < 0.5 * ansatz.parameters / records.total:
            break
    return Fit(ansatz, nll)


def _solve(gradient: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
    """The two-loop recursion: the inverse Hessian that the pairs imply, times the gradient."""
    out, history = gradient.copy(), []
    for step, change in reversed(pairs):
        curvature = step @ change
        history.append(((step @ out) / curvature, curvature))
        out -= history[-1][0] * change
    out *= 0.5
    for (step, change), (weight, curvature) in zip(pairs, reversed(history), strict=True):
        out += (weight - (change @ out) / curvature) * step
    return out
