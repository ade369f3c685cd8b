"""The error of a mean over the shots, where a few rare shots may decide it."""

import math
from typing import NamedTuple

import numpy as np

from torchqst.figures.figure import Term
from torchqst.verdict.distance import NINETY


class Weighted(NamedTuple):
    """The values (records,) that shots give, and how much (records,) each counts."""

    values: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    def moment(self, order: int) -> float:
        """About the mean."""
        return float(np.average((self.values - self.mean) ** order, weights=self.weights))


def shot_noise(measured: Weighted, variance: float, expected: Weighted) -> tuple[Term, Term]:
    """The terms of the error of `measured.mean`, from its `variance` and from a model's own shots.

    A rare error that happened not to show leaves no scatter, so the variance is at least the model's. It also
    grows with the number of such errors. The second term makes this Wilson's interval, which allows for that,
    and which becomes the rule of three where nothing varies.
    """
    shots = float(measured.weights.sum())
    error = math.sqrt(max(variance, expected.moment(2) / shots))
    # What one rare shot typically does to the mean.
    jump = expected.moment(3) / (expected.moment(2) + 1e-300) / shots
    half = NINETY**2 * abs(jump) / 2
    further = half + math.hypot(half, NINETY * error) - NINETY * error
    below, above = (further, 0.0) if jump < 0 else (0.0, further)
    return Term.error("shot noise", error), Term.allowance("errors too rare to have shown", below, above)
