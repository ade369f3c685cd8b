"""Whether repeated settings agree with one another, judged without any model.

The product of the outcomes on a few sites has a mean that is linear in those sites' observables, whatever the
state and whatever is measured elsewhere. So each such mean is regressed on the settings. What is left over
beyond shot noise is a disagreement that no state explains.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchqst.measurement.shots import Shots
from torchqst.models.operators import effects
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.goodness_of_fit import GoodnessOfFit, Tested

_LEAST_REPEATS = 8  # With fewer shots, a setting's own variance is too rough for the test.
# An even spread of the settings, within these limits, keeps the test to seconds.
_LEAST_SETTINGS = 100
_MOST_SETTINGS = 2000
_MOST_NUMBERS = 3e7
_ALL_SUBSETS = 6  # Up to so many qubits every subset is tested...
_WINDOW = 3  # ...and past that those of a window of so many.
_DRAWS = 100  # Of shot noise alone. They give its spread to 7%.
# Below this variance, or so many rare outcomes, a mean is nearly certain, and not normal.
_LEAST_VARIANCE = 0.05
_LEAST_EVENTS = 10
_EXPLAINED = 0.25  # A cause explains a disagreement if it leaves less than this share of it.
_LEAST_FREEDOM = 0.15  # A trend must leave this share of the test, or it would explain anything.


class _Residuals(NamedTuple):
    """The χ² (settings, 1 + draws) that no state explains, measured and drawn, and its size."""

    squares: np.ndarray
    size: float

    @property
    def measured(self) -> float:
        return self.squares[:, 0].sum()

    @property
    def drawn(self) -> np.ndarray:
        """(draws,) what shot noise alone gives."""
        return self.squares[:, 1:].sum(0)

    @property
    def worst(self) -> int:
        """The row of the setting that disagrees most."""
        return int(np.argmax(self.squares[:, 0] - self.squares[:, 1:].mean(1)))

    def explain(self, before: "_Residuals") -> bool:
        """Whether these, which allow for some cause, have lost most of the excess that there was `before`."""
        usual = self.drawn.mean()
        if usual == 0 or usual < _LEAST_FREEDOM * before.drawn.mean():
            return False
        excess = before.measured / max(before.drawn.mean(), 1e-9) - 1
        # Of a slight disagreement, noise alone may leave a standard deviation more, but never half.
        allowed = min(_EXPLAINED * excess + self.drawn.std() / usual, excess / 2)
        return bool(self.measured / usual - 1 < allowed)


@dataclass(frozen=True)
class _Means:
    """For each subset of sites and each setting, √shots times the mean product of the outcomes.

    Attributes:
        values: (subsets, settings, 1 + draws) the measured values, then draws of their shot noise.
        shots: (settings,).
        observables: (settings, sites, q²) what each setting measures, with 1 for the identity.
        numbers: (settings,) their places in the file's order.
    """

    subsets: list[tuple[int, ...]]
    values: np.ndarray
    shots: np.ndarray
    observables: np.ndarray
    numbers: np.ndarray

    def without(self, row: int) -> "_Means":
        kept = np.arange(len(self.numbers)) != row
        return _Means(
            self.subsets, self.values[:, kept], self.shots[kept], self.observables[kept], self.numbers[kept]
        )

    def residuals(self, degree: int = 0) -> _Residuals:
        """With a `degree`, the state may change along the file as a polynomial of that degree."""
        roots = np.sqrt(self.shots)[:, None]
        trend = np.vander(np.linspace(-1, 1, len(self.shots)), degree + 1)
        least_variance = np.maximum(_LEAST_VARIANCE, _LEAST_EVENTS / roots**2).clip(max=1)
        total = np.zeros(self.values.shape[1:])
        excess = 0.0
        free_shots = 1e-9
        for subset, values in zip(self.subsets, self.values, strict=True):
            columns = functools.reduce(_outer, self.observables[:, subset].swapaxes(0, 1), roots * trend)
            basis = _orthonormal(columns).astype(np.float32)
            if basis.shape[1] >= len(basis):
                continue
            fitted = basis @ (basis.T @ values)
            squares = (values - fitted) ** 2
            variance = np.maximum(1 - (fitted[:, :1] / roots) ** 2, least_variance)
            total += squares / variance.astype(np.float32)
            excess += squares[:, 0].sum() - squares[:, 1:].sum(0).mean()
            free_shots += self.shots @ (1 - np.square(basis).sum(1))
        return _Residuals(total, math.sqrt(max(excess, 0) / free_shots))


def compare_settings(shots: Shots, rng: np.random.Generator) -> Tested | None:
    """The test of shots whose equal settings were merged, or None if their settings check nothing."""
    means = _means(shots, rng)
    if means is None:
        return None
    residuals = means.residuals()
    if residuals.drawn.mean() < 1e-3 and residuals.measured < 1e-3:
        return None
    # The draws' own spread is uncertain, and is taken two standard errors high.
    variance = residuals.drawn.var() * (1 + math.sqrt(8 / _DRAWS))
    method = "χ² of the disagreement between settings on what they both measure; it uses no model"
    test = GoodnessOfFit.of(residuals.measured, residuals.drawn.mean(), variance, method)
    if not test.fails:
        return Tested(test)
    cause, rows = _usual_cause(means, residuals)
    facts: dict[str, Any] = {"test": test, "size": residuals.size}
    if rows:
        facts["settings"] = {number: _label(shots, number) for number in sorted(means.numbers[rows].tolist())}
    return Tested(test, Finding(cause, facts), residuals.size)


def _usual_cause(means: _Means, residuals: _Residuals) -> tuple[Cause, list[int]]:
    """The first of the usual causes that explains the disagreement, and the rows that it accuses."""
    backwards = replace(means, observables=means.observables[:, ::-1])
    if backwards.residuals().explain(residuals):
        return Cause.REVERSED_LABELS, []

    worst = residuals.worst
    others = means.without(worst)
    without_worst = others.residuals()
    if without_worst.explain(residuals):
        return Cause.BAD_SETTING, [worst]

    second = int(np.searchsorted(means.numbers, others.numbers[without_worst.worst]))
    exchanged = means.observables.copy()
    exchanged[[worst, second]] = exchanged[[second, worst]]
    if replace(means, observables=exchanged).residuals().explain(residuals):
        return Cause.SWAPPED_BASIS, [worst, second]

    if any(means.residuals(degree).explain(residuals) for degree in (1, 2)):
        return Cause.DRIFT, []
    return Cause.INCONSISTENT, []


def _label(shots: Shots, number: int) -> str | None:
    return shots.settings[number].bases()[0] if shots.settings.kind == "bases" else None


def _subsets(sites: int, dim: int) -> list[tuple[int, ...]]:
    """The sets of sites whose products are tested."""
    few = sites * math.log2(dim) <= _ALL_SUBSETS
    span = sites if few else min(sites, {2: _WINDOW, 3: 2}.get(dim, 1))
    # On more than a few sites, no two settings agree on all of them.
    largest = min(span, sites - 1) if sites > _WINDOW else span
    return [
        (first, *others)
        for first in range(sites)
        for size in range(largest)
        for others in itertools.combinations(range(first + 1, min(sites, first + span)), size)
    ]


def _means(shots: Shots, rng: np.random.Generator) -> _Means | None:
    subsets = _subsets(shots.sites, shots.dim)
    uses = np.bincount(shots.setting, shots.counts)
    numbers = np.flatnonzero(uses >= _LEAST_REPEATS)
    most = int(np.clip(_MOST_NUMBERS / _DRAWS / len(subsets), _LEAST_SETTINGS, _MOST_SETTINGS))
    numbers = numbers[:: max(1, math.ceil(len(numbers) / most))]
    if len(numbers) < 2:
        return None
    spins = np.linspace(1, -1, shots.settings.results, dtype=np.float32)
    observables = spins @ effects(shots.settings[numbers].unitaries())
    observables[..., 0] = 1

    # Short subsets are filled up with a further site, whose outcome is always 1.
    longest = max(map(len, subsets))
    columns = np.array([subset + (shots.sites,) * (longest - len(subset)) for subset in subsets])
    order = np.argsort(shots.setting, kind="stable")
    starts = np.searchsorted(shots.setting[order], np.arange(len(uses) + 1))
    values = []
    for number in numbers:
        rows = order[starts[number] : starts[number + 1]]
        seen = np.vstack([spins[shots.outcomes[rows].T], np.ones(len(rows), np.float32)])
        products = functools.reduce(np.multiply, (seen[column] for column in columns.T)).T
        values.append(_with_draws(products, shots.counts[rows], rng))
    return _Means(subsets, np.stack(values, 1, dtype=np.float32), uses[numbers], observables, numbers)


def _with_draws(products: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(subsets, 1 + draws) √shots times the mean of products (records, subsets), and draws of its noise."""
    total = float(counts.sum())
    mean = counts @ products / total
    noise = rng.standard_normal((_DRAWS, len(counts))) * np.sqrt(counts / (total - 1))
    drawn = noise.astype(np.float32) @ (products - mean.astype(np.float32))
    return np.vstack([mean * math.sqrt(total), drawn]).T


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span. Those of Pauli bases are orthogonal already."""
    gram = columns.T @ columns
    values = gram.diagonal()
    limit = 1e-12 * gram.max()
    if np.abs(gram - np.diag(values)).max() > limit:
        values, vectors = np.linalg.eigh(gram)
        columns = columns @ vectors
    return columns[:, values > limit] / np.sqrt(values[values > limit])


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)
