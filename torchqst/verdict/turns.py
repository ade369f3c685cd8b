"""Tests for drift and for rotations that jitter, from the small turns that the shots prefer."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchqst import tuning
from torchqst.likelihood.scores import Surroundings
from torchqst.measurement.design import Design
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.goodness_of_fit import GoodnessOfFit

_MOST_SCORES = 2e7  # Past this many, an even spread of the records is scored.
_THINNING = 3  # Of single shots every third is scored, to save time...
_ENOUGH = 4000  # ...if so many remain.
_LARGEST_SCORE = 3.0  # A pure state's scores have long tails, which are cut here for the test of drift.
_LEAST_DRAWS = 30  # With fewer independent draws, a trend along the file cannot be told from chance.
_LEAST_REPEATS = 8  # Shots of a setting, on average, from which its own error shows.


class Jitter(NamedTuple):
    """Rotations that err anew in each setting: their variance about each axis, in rad², and its test."""

    variance: float
    test: GoodnessOfFit
    settings: int

    def mostly(self, drift: GoodnessOfFit) -> bool:
        """Whether a trend along the file accounts for most of the jitter."""
        excess = self.test.statistic / self.test.expected - 1
        excess_of_drift = drift.statistic / drift.expected - 1
        # Both tests count in units of one setting's variance, of which the drift's includes the jitter.
        return excess_of_drift * (1 + excess) > excess * self.settings / 2


class Turns:
    """The scores of the records for a small turn of each site.

    Attributes:
        scores: (records, 3·sites) of an even spread of the records.
        counts: (records,) their counts.
        draws: (records,) the independent draw that each belongs to, numbered along the file.
    """

    def __init__(self, space: TangentSpace, design: Design) -> None:
        shots = space.shots
        step = math.ceil(3 * shots.sites * len(shots) / _MOST_SCORES)
        if design.groups is None:
            step = max(step, min(_THINNING, len(shots) // _ENOUGH))
        chosen = np.arange(0, len(shots), step)
        is_mine = (chosen >= shots.mine.start) & (chosen < shots.mine.stop)
        records = chosen[is_mine] - shots.mine.start

        effects = shots.engine(space.operators).effects
        parts = Surroundings.each(space.home, effects, records, Surroundings.rotation_scores)
        mine = np.concatenate([np.empty((shots.sites, 3, 0), np.float32), *parts], 2)
        self.scores = shots.ranks.gather(mine.reshape(3 * shots.sites, -1).T.copy(), is_mine, len(chosen))
        self.counts = shots.counts[chosen]
        groups = chosen if design.groups is None else design.groups[chosen]
        _, self.draws = np.unique(groups, return_inverse=True)

    def drift(self) -> GoodnessOfFit | None:
        """Whether the scores have a trend along the file."""
        draws = self.draws.max() + 1
        if draws < _LEAST_DRAWS:
            return None
        sums = self._by_draw(self.scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE))
        ramp = np.linspace(-1, 1, draws, dtype=np.float32)[:, None]
        terms = (sums - sums.mean(0)) * ramp
        statistic = np.square(terms.sum(0)).sum()
        expected = np.square(terms).sum(1, dtype=float).sum()
        variance = 2 * _gram_square(terms)
        unit = (expected + 1e-30) / terms.shape[1]
        method = "χ² of a trend, along the file, in the small rotations that each shot would prefer"
        return GoodnessOfFit.of(statistic / unit, expected / unit, variance / unit**2, method)

    def jitter(self) -> Jitter | None:
        """The error of the rotations, if shots of one setting prefer the same turn more often than chance."""
        settings = self.draws.max() + 1
        if self.counts.sum() < _LEAST_REPEATS * settings:
            return None
        turns = self.scores.shape[1]
        squares = np.square(self.scores).sum(1, dtype=float)
        weighted = self.scores * np.sqrt(self.counts)[:, None]
        in_order = weighted[np.argsort(self.draws, kind="stable")]
        by_setting = np.split(in_order, np.cumsum(np.bincount(self.draws))[:-1])

        # Over pairs of shots in one setting, the mean of s·s' is the variance times the mean of (s·s')².
        information = sum(map(_gram_square, by_setting)) - self.counts @ squares**2
        statistic = np.square(self._by_draw(self.scores)).sum(dtype=float)
        expected = self.counts @ squares
        variance = (statistic - expected) / max(information, 1e-30)

        clear = statistic - expected > tuning.JITTER_ERRORS * math.sqrt(2 * max(information, 0))
        if not clear or variance * turns / 4 < tuning.JITTER_LOSS:
            return None
        unit = expected / settings / turns
        method = "χ² of the small rotations that the shots of each setting prefer together"
        test = GoodnessOfFit.of(statistic / unit, expected / unit, 2 * information / unit**2, method)
        return Jitter(variance, test, int(settings))

    def _by_draw(self, scores: np.ndarray) -> np.ndarray:
        """Scores (records, turns) summed over the shots of each draw, (draws, turns)."""
        places = self.draws, np.arange(len(scores))
        return sparse.csr_array((self.counts.astype(np.float32), places)) @ scores


def _gram_square(matrix: np.ndarray) -> float:
    """The sum of the squared inner products of all rows."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    return float(np.square(gram, dtype=float).sum())
