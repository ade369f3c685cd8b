"""A number with the named parts of its error. Every interval of the package is made here, by `interval`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from torchqst.verdict.distance import NINETY


class Measure(StrEnum):
    """Which fidelity is meant. The two agree between pure states."""

    UHLMANN = "uhlmann"  # With a pure state on one side, F² = ⟨ψ|ρ|ψ⟩.
    HILBERT_SCHMIDT = "hilbert_schmidt"  # F² = 2·Tr ρσ / (Tr ρ² + Tr σ²).


class Assumption(StrEnum):
    """What a figure takes for granted about the measured state. Each completes the words "It assumes"."""

    NOTHING = "nothing about the noise"
    LOCAL_ERRORS = "that any error which the shots do not single out acts on one site, or on two neighbours"
    INDEPENDENT = (
        "that faults which the shots do not single out are independent, and each of one gate or qubit"
    )
    FAMILY = "that the noise is of the kind that the model has"
    PURE = "that the state is pure"


class Term(NamedTuple):
    """A part of an error: how far it alone would move each end of the 90% interval.

    `random` terms are independent of one another and add in quadrature. The others are allowances, which
    add in full.
    """

    name: str
    below: float
    above: float
    random: bool

    @classmethod
    def error(cls, name: str, standard_error: float) -> "Term":
        """From the standard error of a normal variable."""
        return cls(name, NINETY * standard_error, NINETY * standard_error, True)

    @classmethod
    def allowance(cls, name: str, below: float = 0.0, above: float = 0.0) -> "Term":
        return cls(name, max(below, 0.0), max(above, 0.0), False)


@dataclass(frozen=True)
class Figure:
    """A value and its error.

    Attributes:
        method: How it was found, in words for people.
        measure: Which fidelity it is the square of, if it is one.
        bounded: Whether the shots only bound it. The value is then the lower bound.
    """

    value: float
    terms: tuple[Term, ...]
    assumes: Assumption
    method: str
    measure: Measure = Measure.UHLMANN
    bounded: bool = False

    def interval(self) -> tuple[float, float]:
        """The ends of the 90% interval."""
        random = [term for term in self.terms if term.random]
        allowances = [term for term in self.terms if not term.random]
        below = math.hypot(*(term.below for term in random)) + sum(term.below for term in allowances)
        above = math.hypot(*(term.above for term in random)) + sum(term.above for term in allowances)
        return self.value - below, self.value + above

    @property
    def low(self) -> float:
        return self.interval()[0]

    @property
    def high(self) -> float:
        return self.interval()[1]

    @property
    def error(self) -> float:
        """The standard error of the random terms."""
        return math.hypot(*((term.below + term.above) / 2 for term in self.terms if term.random)) / NINETY

    def reach(self, name: str) -> float:
        """How far the terms of this name would move an end of the interval."""
        return sum(max(term.below, term.above) for term in self.terms if term.name == name)

    def contradicts(self, other: "Figure", errors: float) -> bool:
        """Whether the two values lie further apart than so many standard errors of either allow."""
        lower, higher = sorted((self, other), key=lambda figure: figure.value)
        reach = max(lower.high - lower.value, higher.value - higher.low)
        return higher.value - lower.value > errors / NINETY * reach

    def within(self, least: float, most: float) -> "Figure":
        """With a value that is possible. Its terms stay, so that a lucky value gets no narrower interval."""
        return replace(self, value=min(max(self.value, least), most))

    def plus(self, *terms: Term) -> "Figure":
        return replace(self, terms=(*self.terms, *terms))

    def reaching(self, name: str, *values: float) -> "Figure":
        """With the allowance that the interval needs to hold these values too."""
        low, high = self.interval()
        return self.plus(Term.allowance(name, low - min((low, *values)), max((high, *values)) - high))

    def noting(self, remark: str) -> "Figure":
        """With a further remark on its method."""
        return replace(self, method=f"{self.method}, {remark}")

    def mapped(self, monotonic: Callable[[float], float]) -> "Figure":
        """The figure for a rising or falling function of this one. Each term keeps its share of each side."""
        low, high = self.interval()
        value = monotonic(self.value)
        slope_below = (value - monotonic(low)) / (self.value - low or 1)
        slope_above = (monotonic(high) - value) / (high - self.value or 1)
        terms = []
        for term in self.terms:
            below, above = abs(slope_below) * term.below, abs(slope_above) * term.above
            if slope_below + slope_above < 0:
                below, above = above, below
            terms.append(term._replace(below=below, above=above))
        return replace(self, value=value, terms=tuple(terms))
