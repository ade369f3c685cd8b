"""A fidelity as reports store and print it."""

import math
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from torchqst import tuning, upgrades
from torchqst.figures.figure import Figure, Measure
from torchqst.verdict.distance import NINETY


@dataclass(frozen=True)
class Estimate:
    """A fidelity F with a 90% interval on it, and how it was found.

    Attributes:
        low: The ends of the interval of F, with `high`.
        low_squared: Those of F², with `high_squared`.
        measure: `uhlmann` or `hilbert_schmidt`.
        bounded: Whether the shots only bound it. The value is then the lower bound.
        assumes: What it takes for granted. Reports of early releases do not say.
        terms: For each part of the error, how far it alone would move an end of the interval of F².
    """

    fidelity: float
    fidelity_squared: float
    low: float
    high: float
    method: str
    _: KW_ONLY
    low_squared: float = field(init=False)
    high_squared: float = field(init=False)
    measure: str = Measure.UHLMANN.value
    bounded: bool = False
    assumes: str | None = None
    terms: dict[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "low_squared", self.low**2)
        object.__setattr__(self, "high_squared", self.high**2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrades.estimate(state))

    @classmethod
    def of_square(cls, figure: Figure) -> "Estimate":
        """From a figure for F², which is brought into [0, 1]."""
        square, low, high = (min(1.0, max(0.0, float(end))) for end in (figure.value, *figure.interval()))
        reaches = {term.name: float(figure.reach(term.name)) for term in figure.terms}
        return cls(
            fidelity=math.sqrt(square),
            fidelity_squared=square,
            low=math.sqrt(low),
            high=math.sqrt(high),
            method=figure.method,
            measure=figure.measure.value,
            bounded=figure.bounded,
            assumes=figure.assumes.value,
            terms={name: reach for name, reach in reaches.items() if reach > 0},
        )

    @property
    def symbol(self) -> str:
        """The measure's name."""
        return "Hilbert–Schmidt F" if self.measure == Measure.HILBERT_SCHMIDT else "F"

    @property
    def ranged(self) -> bool:
        """Whether its bounds lie so far apart that no one value stands for it."""
        shot_noise = self.terms.get("shot noise", 0.0)
        return self.bounded and self.high_squared - self.fidelity_squared > 2 * shot_noise

    def clearly_above(self, threshold: float) -> bool:
        """Whether F² exceeds a threshold by far more than a state at the threshold would by chance."""
        error = (self.fidelity_squared - self.low_squared) / NINETY
        return self.fidelity_squared - tuning.ENTANGLEMENT_ERRORS * error > threshold

    def squared(self) -> tuple[str, str]:
        """F² and the ends of its interval as text, with the digits that these support."""
        digits = _digits(self.high_squared - self.low_squared, most=6)
        value = f"{self.symbol}² = {self.fidelity_squared:.{digits}f}"
        return value, f"{self.low_squared:.{digits}f} to {self.high_squared:.{digits}f}"

    def __str__(self) -> str:
        digits = _digits(self.high - self.low, most=8)
        root = f"{self.symbol} = {self.fidelity:.{digits}f}"
        ends = f"{self.low:.{digits}f} to {self.high:.{digits}f}"
        return f"{root} (90%: {ends}), F² = {self.fidelity_squared:.{digits}f}"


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

        def average(square: float) -> float:
            return (square + inverse) / (1 + inverse)

        return cls(
            **{one.name: getattr(estimate, one.name) for one in fields(estimate) if one.init},
            average_gate_fidelity=average(estimate.fidelity_squared),
            average_gate_low=average(estimate.low_squared),
            average_gate_high=average(estimate.high_squared),
        )


def _digits(width: float, most: int) -> int:
    """The decimals that give two digits of an interval's width."""
    return min(most, max(2, 1 - math.floor(math.log10(max(width, 1e-9)))))
