"""Figures with their uncertainty, and the 90% interval on a fidelity from the scatter of refits."""

import math
from dataclasses import astuple, dataclass

import numpy as np
from scipy import special

from torchqst.estimation.entanglement import Missing

_GRID = (np.arange(120) + 0.5) / 120
# The jackknife overstates the variance, by more the fewer shots there are for each parameter: by this
# share, plus this multiple of the distance, up to this cap.
_EXCESS, _EXCESS_SLOPE, _MOST_EXCESS = 0.03, 1.2, 0.2
MIXED_MEASURE = "the Hilbert–Schmidt fidelity F² = 2·Tr ρσ / (Tr ρ² + Tr σ²)"
NINETY = 1.645  # Standard errors on either side of a 90% interval.
_FALSE_ALARMS = 5e-4  # The p-value below which a test of fit fails. Four tests then accuse 1 in 500.
DEVIANCE = "the deviance of the counts from the model"


@dataclass(frozen=True)
class GoodnessOfFit:
    """A test of fit: its statistic, the mean that shot noise gives that, and the chance of one as large."""

    statistic: float
    expected: float
    p_value: float
    method: str

    @classmethod
    def of(cls, statistic: float, mean: float, variance: float, method: str) -> "GoodnessOfFit":
        """With the p-value of a multiple of χ² that has this mean and variance."""
        mean, scale = max(float(mean), 1e-9), max(float(variance) / max(mean, 1e-9), 1e-3)
        return cls(
            float(statistic), mean, float(special.gammaincc(mean / scale, max(statistic, 0) / scale)), method
        )

    @property
    def fails(self) -> bool:
        return self.p_value < _FALSE_ALARMS

    def __str__(self) -> str:
        chance = f"p = {self.p_value:.2g}" if self.p_value > 1e-9 else "p < 1e-09"
        # A fit takes up some of a deviance, and nothing is taken off the expected value for that.
        most = "up to about " * (self.method == DEVIANCE)
        return f"{self.statistic:,.1f} where {most}{self.expected:,.1f} is expected ({chance})"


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

    @property
    def symbol(self) -> str:
        """The measure's name. Reports of every release give the formula of the one for mixed states."""
        return "Hilbert–Schmidt F" if "2·Tr ρσ" in self.method else "F"

    def squared(self) -> tuple[str, str]:
        """F² and the ends of its interval as text, with the digits that these support."""
        low, high = self.low**2, self.high**2
        digits = min(6, max(2, 1 - math.floor(math.log10(max(high - low, 1e-9)))))
        return (
            f"{self.symbol}² = {self.fidelity_squared:.{digits}f}",
            f"{low:.{digits}f} to {high:.{digits}f}",
        )

    def __str__(self) -> str:
        digits = min(8, max(2, 1 - math.floor(math.log10(max(self.high - self.low, 1e-9)))))
        ends = f"{self.low:.{digits}f} to {self.high:.{digits}f}"
        root, square = f"{self.fidelity:.{digits}f}", f"{self.fidelity_squared:.{digits}f}"
        return f"{self.symbol} = {root} (90%: {ends}), F² = {square}"


@dataclass(frozen=True)
class GateEstimate(Estimate):
    """The same against a unitary, where F² is the process fidelity, with the average gate fidelity."""

    average_gate_fidelity: float
    average_gate_low: float
    average_gate_high: float

    @classmethod
    def of(cls, estimate: Estimate, sites: int, dim: int) -> "GateEstimate":
        """With d levels in all, the average over pure inputs is (d·F² + 1)/(d + 1)."""
        inverse = math.exp(-sites * math.log(dim))
        squares = estimate.fidelity_squared, estimate.low**2, estimate.high**2
        return cls(*astuple(estimate), *((square + inverse) / (1 + inverse) for square in squares))


def distance_quantiles(mean: float, freedom: float, folds: int, missing: Missing) -> np.ndarray:
    """The 5%, 50% and 95% points of −ln F² between a fit and the truth.

    Shot noise gives a χ² with `freedom` degrees, whose mean the folds estimate. Weight beyond the
    model's bonds is added to that.
    """
    # The correction is first order, so all of it counts as uncertain.
    excess = min(_MOST_EXCESS, _EXCESS + _EXCESS_SLOPE * mean)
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
