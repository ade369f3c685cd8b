"""From the scatter of refits to a 90% interval on the fidelity."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchqst.estimation.misfit import Missing

_GRID = (np.arange(120) + 0.5) / 120
# The jackknife overstates the variance, by more the fewer shots there are for each parameter: by this
# share, plus this multiple of the distance, up to this cap.
_EXCESS, _EXCESS_SLOPE, _MOST_EXCESS = 0.03, 1.2, 0.2


@dataclass(frozen=True)
class Estimate:
    """A fidelity F with a 90% interval on it, and how it was found."""

    fidelity: float
    fidelity_squared: float
    low: float
    high: float
    method: str

    @classmethod
    def from_squares(cls, square: float, low: float, high: float, method: str) -> "Estimate":
        """From values of F², which are brought into [0, 1] and into order."""
        square, low, high = (min(1.0, max(0.0, float(value))) for value in (square, low, high))
        return cls(
            math.sqrt(square), square, math.sqrt(min(low, square)), math.sqrt(max(high, square)), method
        )

    def __str__(self) -> str:
        digits = min(8, max(2, 1 - math.floor(math.log10(max(self.high - self.low, 1e-9)))))
        return (
            f"F = {self.fidelity:.{digits}f} (90%: {self.low:.{digits}f} to {self.high:.{digits}f}), "
            f"F² = {self.fidelity_squared:.{digits}f}"
        )


def distance_quantiles(mean: float, freedom: float, folds: int, missing: Missing | None) -> np.ndarray:
    """The 5%, 50% and 95% points of −ln F² between a fit and the truth.

    Shot noise gives a χ² with `freedom` degrees, whose mean the folds estimate. Weight beyond the
    model's bonds is added to that.
    """
    # The correction is first order, so all of it counts as uncertain.
    excess = min(_MOST_EXCESS, _EXCESS + _EXCESS_SLOPE * mean)
    freedom = 1 / (1 / freedom + excess**2 / 2)
    noise = mean * (1 - excess) * special.fdtri(freedom, freedom * (folds - 1), _GRID)
    return np.quantile(np.add.outer(noise, _missing_quantiles(missing)), [0.05, 0.5, 0.95])


def _missing_quantiles(missing: Missing | None) -> np.ndarray:
    """The posterior of the missing weight. Beforehand it is 0, or as likely anything of about `scale`."""
    if missing is None or missing.scale == 0:
        return np.zeros(1)
    weight, error, scale = missing
    grid = (max(weight, 0) + 4 * error) * _GRID
    logs = -0.5 * ((np.append(0, grid) - weight) / error) ** 2
    prior = np.append(1, (grid[1] - grid[0]) * scale / (scale + grid) ** 2)
    running = np.cumsum(prior * np.exp(logs - logs.max()))
    return np.append(0, grid)[np.searchsorted(running, _GRID * running[-1])]
