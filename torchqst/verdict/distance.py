"""How far a fit lies from the truth, from the scatter of its refits and the weight that it misses."""

import numpy as np
from scipy import special

from torchqst import tuning
from torchqst.training.missing_weight import Missing

_GRID = (np.arange(120) + 0.5) / 120
NINETY = 1.645  # Standard errors on either side of a 90% interval.


def distance_quantiles(mean: float, freedom: float, folds: int, missing: Missing) -> np.ndarray:
    """The 5%, 50% and 95% points of −ln F² between a fit and the truth.

    Shot noise gives a χ² with `freedom` degrees, whose mean the folds estimate. Weight beyond the
    model's bonds is added to that.
    """
    # The correction is first order, so all of it counts as uncertain.
    excess = min(tuning.JACKKNIFE_MOST_EXCESS, tuning.JACKKNIFE_EXCESS + tuning.JACKKNIFE_EXCESS_SLOPE * mean)
    freedom = 1 / (1 / freedom + excess**2 / 2)
    noise = mean * (1 - excess) * special.fdtri(freedom, freedom * (folds - 1), _GRID)
    return np.quantile(np.add.outer(noise, _missing_quantiles(missing)), [0.05, 0.5, 0.95])


def _missing_quantiles(missing: Missing) -> np.ndarray:
    """The posterior of the missing weight. Beforehand it is 0, or as likely anything of about `scale`."""
    if missing.scale == 0:
        return np.zeros(1)
    weight, error, scale = missing
    grid = (max(weight, 0) + 4 * error) * _GRID
    logs = -0.5 * ((np.append(0, grid) - weight) / error) ** 2
    prior = np.append(1, (grid[1] - grid[0]) * scale / (scale + grid) ** 2)
    running = np.cumsum(prior * np.exp(logs - logs.max()))
    return np.append(0, grid)[np.searchsorted(running, _GRID * running[-1])]
