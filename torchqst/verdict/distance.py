"""How far a fit lies from the truth, from the scatter of its refits and the weight that it misses."""

import numpy as np
from scipy import special

from torchqst import tuning
from torchqst.training.missing_weight import Missing

_GRID = (np.arange(120) + 0.5) / 120  # Equally likely quantiles, which stand for a distribution.
_TAIL = 4  # Standard errors beyond which the posterior of the missing weight is negligible.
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
    grid = (max(weight, 0) + _TAIL * error) * _GRID
    spacing = grid[1] - grid[0]
    candidates = np.append(0, grid)
    prior = np.append(1, spacing * scale / (scale + grid) ** 2)
    log_likelihoods = -0.5 * ((candidates - weight) / error) ** 2
    cumulative = np.cumsum(prior * np.exp(log_likelihoods - log_likelihoods.max()))
    return candidates[np.searchsorted(cumulative, _GRID * cumulative[-1])]
