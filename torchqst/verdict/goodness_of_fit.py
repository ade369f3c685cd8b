"""The outcome of a test of fit."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scipy import special

from torchqst import tuning, upgrades
from torchqst.verdict.causes import Finding

_LEAST_P_VALUE = 1e-9  # The approximation by χ² says nothing about smaller ones.


@dataclass(frozen=True)
class GoodnessOfFit:
    """A test of fit: its statistic, the mean that shot noise gives that, and the chance of one as large.

    A test is `cautious` if `expected` is only an upper limit, since the fit takes up some of the statistic.
    """

    statistic: float
    expected: float
    p_value: float
    method: str
    cautious: bool = field(default=False, kw_only=True)

    @classmethod
    def of(
        cls, statistic: float, mean: float, variance: float, method: str, cautious: bool = False
    ) -> "GoodnessOfFit":
        """With the p-value of a multiple of χ² that has this mean and variance."""
        mean = max(float(mean), 1e-9)
        scale = max(float(variance) / mean, 1e-3)
        p_value = float(special.gammaincc(mean / scale, max(statistic, 0) / scale))
        return cls(float(statistic), mean, p_value, method, cautious=cautious)

    @property
    def fails(self) -> bool:
        return self.p_value < tuning.FALSE_ALARMS

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrades.test_of_fit(state))

    def __str__(self) -> str:
        chance = f"p = {self.p_value:.2g}" if self.p_value > _LEAST_P_VALUE else f"p < {_LEAST_P_VALUE}"
        expected = f"up to about {self.expected:,.1f}" if self.cautious else f"{self.expected:,.1f}"
        return f"{self.statistic:,.1f} where {expected} is expected ({chance})"


class Tested(NamedTuple):
    """A test of fit, with the finding if it fails.

    Attributes:
        size: The root-mean-square error of an expectation value beyond shot noise, between −1 and 1.
        jitter: The variance about each axis, in rad², of rotations that err anew in each setting.
    """

    test: GoodnessOfFit
    finding: Finding | None = None
    size: float = 0.0
    jitter: float = 0.0
