"""Whether repeated settings agree with one another, judged without any model.

The product of the outcomes on a few sites has a mean that is linear in those sites' observables, whatever the
state and whatever is measured elsewhere. So each such mean is regressed on the settings. What is left over
beyond shot noise is a disagreement that no state explains.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchqst.estimation.assessment import Finding
from torchqst.estimation.intervals import GoodnessOfFit
from torchqst.measurement.shots import Shots
from torchqst.models.operators import effects

_LEAST_REPEATS = 8  # With fewer shots, a setting's own variance is too rough for the test.
_MOST_SETTINGS, _MOST_NUMBERS = 2000, 3e7  # An even spread of settings keeps the test to seconds.
_ALL_SUBSETS, _WINDOW = 6, 3  # Up to so many qubits every subset is tested, and past that those of a window.
_DRAWS = 100  # Of shot noise alone. They give its spread to 7%.
_LEAST_VARIANCE, _LEAST_EVENTS = 0.05, 10  # Below these a mean is nearly certain, and not normal.
_EXPLAINED = 0.25  # A cause explains a disagreement if it leaves less than this share of it.
_LEAST_FREEDOM = 0.15  # A trend must leave this share of the test, or it would explain anything.


class Inconsistency(NamedTuple):
    """A test of fit, with the finding if it fails.

    Attributes:
        size: The root-mean-square error of an expectation value beyond shot noise, between −1 and 1.
    """

    test: GoodnessOfFit
    finding: Finding | None = None
    size: float = 0.0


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
        rest = (np.delete(part, row, 0) for part in (self.shots, self.observables, self.numbers))
        return _Means(self.subsets, np.delete(self.values, row, 1), *rest)

    def residuals(self, degree: int = 0) -> tuple[np.ndarray, float]:
        """The χ² (settings, 1 + draws) that no state explains, and the disagreement's size.

        With a `degree`, the state may change along the file as a polynomial of that degree.
        """
        roots, trend = (
            np.sqrt(self.shots)[:, None],
            np.vander(np.linspace(-1, 1, len(self.shots)), degree + 1),
        )
        total, excess, weight = np.zeros(self.values.shape[1:]), 0.0, 1e-9
        for subset, values in zip(self.subsets, self.values, strict=True):
            columns = functools.reduce(_outer, self.observables[:, subset].swapaxes(0, 1), roots * trend)
            basis = _orthonormal(columns).astype(np.float32)
            if basis.shape[1] < len(basis):
                fitted = basis @ (basis.T @ values)
                squares, least = (values - fitted) ** 2, np.maximum(_LEAST_VARIANCE, _LEAST_EVENTS / roots**2)
                total += squares / np.maximum(1 - (fitted[:, :1] / roots) ** 2, least.clip(max=1)).astype(
                    np.float32
                )
                excess += squares[:, 0].sum() - squares[:, 1:].sum(0).mean()
                weight += self.shots @ (1 - np.square(basis).sum(1))
        return total, math.sqrt(max(excess, 0) / weight)


def compare_settings(shots: Shots, rng: np.random.Generator) -> Inconsistency | None:
    """The test of shots whose equal settings were merged, or None if their settings check nothing."""
    if (means := _means(shots, rng)) is None:
        return None
    squares, size = means.residuals()
    statistic, *draws = squares.sum(0)
    if np.mean(draws) < 1e-3 and statistic < 1e-3:
        return None
    method = "χ² of the disagreement between settings on what they both measure; it uses no model"
    # The draws' own spread is uncertain, and is taken two standard errors high.
    test = GoodnessOfFit.of(statistic, np.mean(draws), np.var(draws) * (1 + math.sqrt(8 / _DRAWS)), method)
    if not test.fails:
        return Inconsistency(test)
    cause, looks = _diagnosis(means, squares, shots)
    reason = (
        f"No state explains these counts. Settings disagree on what they both measure by {size:.2g} in an "
        f"expectation value (root mean square), with χ² = {test.statistic:,.0f} where shot noise gives "
        f"{test.expected:,.0f}. {looks}"
    )
    return Inconsistency(test, Finding(cause, reason), size)


def _diagnosis(means: _Means, squares: np.ndarray, shots: Shots) -> tuple[str, str]:
    """The first of the usual causes that explains the disagreement: its code, and sentences on it."""

    def explains(left: np.ndarray) -> bool:
        (now, usual), (before, whole) = (
            (part[:, 0].sum(), part[:, 1:].sum(0).mean()) for part in (left, squares)
        )
        if usual < _LEAST_FREEDOM * whole or usual == 0:
            return False
        # Of a slight disagreement, noise alone may leave a standard deviation more, but never half.
        excess, chance = before / max(whole, 1e-9) - 1, left[:, 1:].sum(0).std() / usual
        return now / usual - 1 < min(_EXPLAINED * excess + chance, excess / 2)

    def name(number: int) -> str:
        letters = f" ({shots.settings[number].bases()[0]:.40})" if shots.settings.kind == "bases" else ""
        return f"{number}{letters}"

    if explains(replace(means, observables=means.observables[:, ::-1]).residuals()[0]):
        return "reversed_labels", (
            "They agree if the labels are read backwards, so the labels run against the outcomes. Read the "
            "file again with --label-qubit0, or reverse one of the two."
        )
    worst = int(np.argmax(squares[:, 0] - squares[:, 1:].mean(1)))
    rest = (others := means.without(worst)).residuals()[0]
    if explains(rest):
        return "bad_setting", (
            f"They agree without setting {name(means.numbers[worst])}, counted from 0 in the order of the "
            "file. Check its label and its rotations, and measure it again or leave it out."
        )
    second = int(np.searchsorted(means.numbers, others.numbers[np.argmax(rest[:, 0] - rest[:, 1:].mean(1))]))
    exchanged = means.observables.copy()
    exchanged[[worst, second]] = exchanged[[second, worst]]
    if explains(replace(means, observables=exchanged).residuals()[0]):
        pair = " and ".join(name(number) for number in sorted(means.numbers[[worst, second]]))
        return "swapped_basis", f"They agree if settings {pair} exchange their labels. Check those two."
    if any(explains(means.residuals(degree)[0]) for degree in (1, 2)):
        return "drift", (
            "They agree if the state changes smoothly along the file, so this looks like drift. Measure the "
            "settings in several short rounds and in random order, so that all see the same average."
        )
    return "inconsistent", (
        "No one setting, no reversal of the labels and no smooth drift accounts for it. Look for crosstalk "
        "between the measurements of different sites, and for changes from one setting to the next."
    )


def _means(shots: Shots, rng: np.random.Generator) -> _Means | None:
    sites, dim, uses = shots.sites, shots.dim, np.bincount(shots.setting, shots.counts)
    whole = sites * math.log2(dim) <= _ALL_SUBSETS
    span = sites if whole else min(sites, _WINDOW if dim == 2 else 2 if dim == 3 else 1)
    subsets = [
        (first, *others)
        for first in range(sites)
        for size in range(min(span, max(1, sites - 1)) if sites > _WINDOW else span)
        for others in itertools.combinations(range(first + 1, min(sites, first + span)), size)
    ]
    numbers = np.flatnonzero(uses >= _LEAST_REPEATS)
    most = min(_MOST_SETTINGS, max(100, int(_MOST_NUMBERS / _DRAWS / len(subsets))))
    if len(numbers := numbers[:: -(-len(numbers) // most) or 1]) < 2:
        return None
    spins = np.linspace(1, -1, shots.settings.results, dtype=np.float32)
    observables = spins @ effects(shots.settings[numbers].unitaries())
    observables[..., 0] = 1
    # Short subsets are filled up with a column of ones.
    columns = np.array([subset + (sites,) * (span - len(subset)) for subset in subsets])
    order, values = np.argsort(shots.setting, kind="stable"), []
    starts = np.searchsorted(shots.setting[order], np.arange(len(uses) + 1))
    for number in numbers:
        rows, total = order[starts[number] : starts[number + 1]], uses[number]
        seen = np.vstack([spins[shots.outcomes[rows].T], np.ones(len(rows), np.float32)])
        products = functools.reduce(np.multiply, (seen[column] for column in columns.T)).T
        mean = shots.counts[rows] @ products / total
        noise = rng.standard_normal((_DRAWS, len(rows))) * np.sqrt(shots.counts[rows] / (total - 1))
        values.append(
            np.vstack(
                [mean * math.sqrt(total), noise.astype(np.float32) @ (products - mean.astype(np.float32))]
            ).T
        )
    return _Means(subsets, np.stack(values, 1, dtype=np.float32), uses[numbers], observables, numbers)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span. Those of Pauli bases are orthogonal already."""
    gram = columns.T @ columns
    values, limit = gram.diagonal(), 1e-12 * gram.max()
    if np.abs(gram - np.diag(values)).max() > limit:
        values, vectors = np.linalg.eigh(gram)
        columns = columns @ vectors
    return columns[:, values > limit] / np.sqrt(values[values > limit])


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)
