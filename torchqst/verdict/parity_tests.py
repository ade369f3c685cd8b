"""Tests of whether checks fail as independent faults would make them.

All but the first look at single shots, and take their variances from the shots themselves. So they stay right
where failures are rare, and where a model's own variance is off.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse, special

from torchqst import tuning
from torchqst.likelihood.parity_checks import Checks
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.goodness_of_fit import GoodnessOfFit, Tested

_LEAST_VARIANCE = 0.05  # It is added to a check's own, so that a few that never fail do not decide a test.
_STRETCHES = 8  # Drift is sought between so many stretches of the file...
_RUNS = 100  # ...and jumps between so many.
_AT_ONCE = 2e7  # Numbers in one dense array.
_MOST_PAIRS = 20  # Of sites with crosstalk, in one search.


class Failures:
    """How far each shot's value of each generator lies below its prediction, weighted by what that tells.

    Args:
        predicted: (checks,) the means, and `variances` (checks,) those of one shot.
        neighbours: (checks, checks) not 0 where two checks of a setting share a fault or a site.
    """

    def __init__(
        self, checks: Checks, predicted: np.ndarray, variances: np.ndarray, neighbours: sparse.csr_array
    ) -> None:
        self._checks = checks
        self._counts = checks.shots.counts
        self._predicted = predicted
        self._variances = variances
        self._near = neighbours.astype(bool)
        self._weights = predicted / (variances + _LEAST_VARIANCE)
        self._failures = checks.residuals(predicted)
        self._failures.data *= -self._weights.astype(np.float32)[self._failures.indices]

    @cached_property
    def clustering(self) -> float:
        """The standard errors by which checks that share no fault fail together more often than by chance."""
        of_neighbours = (self._failures @ self._near).multiply(self._failures).sum(1)
        # Single precision leaves a little where all checks are neighbours, and the difference is 0.
        products = (self._loads**2 - of_neighbours).round(2)
        return float(self._counts @ products / math.sqrt(self._counts @ products**2 + 1))

    def crosstalk(self, flips: sparse.csr_array) -> list[tuple[int, int]]:
        """The pairs among X, Y and Z on each site that happen together, by their flips (strings, 3·sites)."""
        by_check = flips[self._checks.string].astype(np.float32)
        together = self._failures.T @ self._failures.multiply(self._counts[:, None].astype(np.float32))
        far = together - together.multiply(self._near)
        sums = (by_check.T @ (far @ by_check)).toarray()
        if self.clustering > tuning.BURST_ERRORS:
            # Bursts raise all pairs, each in proportion to what its two faults flip.
            totals = sums.sum(1)
            sums -= np.outer(totals, totals) / max(totals.sum(), np.abs(totals).sum() / 2)

        variances = np.ones_like(sums)
        records = np.arange(len(self._counts))
        for part in np.array_split(records, math.ceil(len(records) * len(sums) / _AT_ONCE)):
            squares = (self._failures[part] @ by_check).toarray() ** 2
            squares *= np.sqrt(self._counts[part, None])
            variances += squares.T @ squares
        errors = np.triu(sums / np.sqrt(variances), 1)
        least = -special.ndtri(tuning.FALSE_CROSSTALK / errors.size)

        pairs: list[tuple[int, int]] = []
        while len(pairs) < _MOST_PAIRS and errors.max() > least:
            first, second = np.unravel_index(errors.argmax(), errors.shape)
            pairs.append((int(first), int(second)))
            # Other faults flip some of the same checks, and would only repeat this pair.
            like_first, like_second = (by_check[:, [first, second]].T @ by_check).toarray() > 0
            errors[np.ix_(like_first, like_second)] = errors[np.ix_(like_second, like_first)] = 0
            errors[first, second] = 0
        return pairs

    def tested(self, whitened: np.ndarray) -> Tested:
        """Whether the settings agree. `whitened` has what the fit leaves of the generators' means."""
        count = len(whitened)
        method = "the parity checks against the fitted faults"
        plain = GoodnessOfFit.of(whitened @ whitened, count, 2 * count, method, cautious=True)
        smooth = self._along_the_file(_STRETCHES, "the parity checks along the file")
        abrupt = self._along_the_file(_RUNS, "the parity checks from one setting to the next")

        checks = self._checks
        excess = checks.uses * (checks.means - self._predicted) ** 2 - self._variances
        size = math.sqrt(max(0.0, excess.sum() / checks.uses.sum()))
        if smooth.fails and smooth.statistic - smooth.expected > (abrupt.statistic - abrupt.expected) / 2:
            return Tested(smooth, Finding.of(Cause.DRIFT, test=smooth, size=size), size)
        for test in (abrupt, smooth, plain):
            if test.fails:
                return Tested(test, Finding.of(Cause.INCONSISTENT, test=test, size=size), size)
        return Tested(plain)

    @cached_property
    def _loads(self) -> np.ndarray:
        """(records,) the sum of each shot's failures."""
        return self._failures.sum(1).astype(float)

    def _along_the_file(self, parts: int, method: str) -> GoodnessOfFit:
        """Whether checks fail equally often in so many stretches of whole settings."""
        checks = self._checks
        shots = checks.shots
        stretch = (parts * (shots.uses.cumsum() - shots.uses / 2) // shots.total).astype(int)
        of_record = stretch.repeat(np.diff(shots.starts))
        sums = np.bincount(of_record, self._counts * self._loads, parts)
        # A stretch in which no check happened to fail has no scatter of its own.
        least = np.bincount(stretch[checks.setting], checks.uses * self._weights**2 * self._variances, parts)
        variances = np.maximum(np.bincount(of_record, self._counts * self._loads**2, parts), least)
        used = variances > 0
        statistic = np.sum(sums[used] ** 2 / variances[used])
        return GoodnessOfFit.of(statistic, used.sum(), 2 * used.sum(), method, cautious=True)
