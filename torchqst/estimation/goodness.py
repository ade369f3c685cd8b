"""Tests of fit that use the model: for drift, for rotations that scatter, and the deviance of the counts."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from torchqst.estimation.assessment import Finding
from torchqst.estimation.consistency import Inconsistency
from torchqst.estimation.design import Design
from torchqst.estimation.intervals import DEVIANCE, GoodnessOfFit
from torchqst.estimation.scores import Surroundings
from torchqst.likelihood.listed import every_outcome
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.inputs import choi_shots
from torchqst.measurement.shots import Shots
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace

_MOST_SCORES = 2e7  # Past this many, an even spread of the records is scored.
_THINNING, _ENOUGH = 3, 4000  # Of single shots every third is scored, if so many remain, to save time.
_LARGEST_SCORE = 3.0  # A pure state's scores have long tails, which are cut here for the test of drift.
_LEAST_DRAWS = 30  # With fewer independent draws, a trend along the file cannot be told from chance.
_LEAST_REPEATS = 8  # Shots of a setting, on average, from which its own error shows.
_LISTED, _FILLED = 2**18, 2  # The deviance needs few enough outcomes to list, with so many shots for each.
# Scatter counts from this many standard errors and this loss of F². A slightly wrong model feigns less.
_CLEAR_SCATTER, _LEAST_LOSS = 4.0, 0.02
UNTESTED = Inconsistency(
    GoodnessOfFit(0.0, 0.0, 1.0, "none: the settings and shots are too few to check one another")
)


class Scatter(NamedTuple):
    """Rotations that err anew in each setting: their variance about each axis, in rad², and its test."""

    variance: float
    test: GoodnessOfFit
    settings: int

    def mostly(self, drift: GoodnessOfFit) -> bool:
        """Whether a trend along the file accounts for most of the scatter."""
        excess = self.test.statistic / self.test.expected - 1
        # Both tests count in units of one setting's variance, of which the drift's includes the scatter.
        return (drift.statistic / drift.expected - 1) * (1 + excess) > excess * self.settings / 2


def examine(
    space: TangentSpace, design: Design, compared: Inconsistency | None, counts: Shots | None, richest: Ansatz
) -> tuple[Inconsistency, float]:
    """The test of fit to report, and the variance of the rotations' errors or else 0.

    Args:
        compared: What `compare_settings` found.
        counts: The shots, if they may be `listable`.
        richest: The likeliest model that was fitted, so that a simple one's small faults accuse no one.
    """
    # In a designed set the file's order is that of the settings, and a model's faults would look like drift.
    single = space.shots.total < 2 * design.settings
    turns = Turns(space, design) if (design.random or single) and not space.shots.listed else None
    drift, scatter = turns and turns.drift(), turns.scatter() if turns and design.groups is not None else None
    if compared and compared.finding and compared.finding.cause != "inconsistent":
        return compared, 0.0
    trend = f"The state turns along the file, which looks like drift: χ² = {drift}."
    if scatter and not (drift and drift.fails and scatter.mostly(drift)):
        reason = (
            f"The applied rotations differ from the recorded ones, anew in each setting, by about "
            f"{math.sqrt(scatter.variance):.2g} rad about each axis. To the model this looks like "
            f"depolarising noise of {scatter.variance:.1%} on every site. Check that the pulses are stable."
        )
        reason += f" {trend}" * bool(drift and drift.fails)
        return Inconsistency(scatter.test, Finding("rotations", reason)), scatter.variance
    if drift and drift.fails:
        reason = (
            f"{trend} The figures are those of the average state. Measure in shorter runs, or recalibrate."
        )
        return Inconsistency(drift, Finding("drift", reason), compared.size if compared else 0.0), 0.0
    if compared and compared.finding:
        return compared, 0.0
    listed = deviance(richest, counts, space.shots) if counts and listable(counts) else None
    if listed and listed.fails:
        size = math.sqrt((listed.statistic - listed.expected) / space.shots.total)
        if space.shots.apparatus.process and richest.dense:
            reason = (
                f"No process explains these counts: their deviance from the likeliest of all is {listed}, "
                f"and the probabilities are off by about {size:.1%} of themselves. Look for drift, for "
                "crosstalk, and for inputs or bases that differ from the recorded ones."
            )
            return Inconsistency(listed, Finding("inconsistent", reason), size), 0.0
        reason = (
            f"No model that was tried explains these counts: their deviance is {listed}, and the "
            f"probabilities are off by about {size:.1%} of themselves. Counts that call for a negative "
            "probability do this. Check for two bases that are swapped, or one with the wrong sign, on some "
            "of the sites."
        )
        if counts and counts.exposure is not None:
            reason += " For projectors, check too that each row's integration time and accidentals are given."
        return Inconsistency(listed, Finding("unexplained", reason), size), 0.0
    return compared or Inconsistency(listed or drift or UNTESTED.test), 0.0


class Turns:
    """The scores of the records for a small turn of each site, summed over each independent draw.

    Attributes:
        scores: (records, 3·sites) of an even spread of the records, with their `counts` and `groups`.
    """

    def __init__(self, space: TangentSpace, design: Design) -> None:
        shots, effects = space.shots, space.shots.engine(space.operators).effects
        thinned = min(_THINNING, len(shots) // _ENOUGH) if design.groups is None else 1
        chosen = np.arange(
            0, len(shots), max(thinned, math.ceil(3 * shots.sites * len(shots) / _MOST_SCORES))
        )
        held = (chosen >= shots.mine.start) & (chosen < shots.mine.stop)
        parts = Surroundings.each(
            space.home, effects, chosen[held] - shots.mine.start, Surroundings.rotation_scores
        )
        mine = np.concatenate([np.empty((shots.sites, 3, 0), np.float32), *parts], 2)
        self.scores = shots.ranks.gather(mine.reshape(3 * shots.sites, -1).T.copy(), held, len(chosen))
        self.counts = shots.counts[chosen]
        self.groups = np.unique(
            chosen if design.groups is None else design.groups[chosen], return_inverse=True
        )[1]

    def drift(self) -> GoodnessOfFit | None:
        """Whether the scores have a trend along the file."""
        if (draws := self.groups.max() + 1) < _LEAST_DRAWS:
            return None
        sums = self._sums(self.scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE))
        terms = (sums - sums.mean(0)) * np.linspace(-1, 1, draws, dtype=np.float32)[:, None]
        own = np.square(terms).sum(1, dtype=float)
        unit = (own.sum() + 1e-30) / terms.shape[1]
        variance = 2 * _gram_square(terms)
        method = "χ² of a trend, along the file, in the small rotations that each shot would prefer"
        return GoodnessOfFit.of(
            np.square(terms.sum(0)).sum() / unit, own.sum() / unit, variance / unit**2, method
        )

    def scatter(self) -> Scatter | None:
        """The error of the rotations, if shots of one setting prefer the same turn more often than chance."""
        if self.counts.sum() < _LEAST_REPEATS * (self.groups.max() + 1):
            return None
        squares, order = np.square(self.scores).sum(1, dtype=float), np.argsort(self.groups, kind="stable")
        weighted = (self.scores * np.sqrt(self.counts)[:, None])[order]
        blocks = np.split(weighted, np.cumsum(np.bincount(self.groups))[:-1])
        # Over pairs of shots in one setting, the mean of s·s' is the variance times the mean of (s·s')².
        information = sum(map(_gram_square, blocks)) - self.counts @ squares**2
        statistic, expected = np.square(self._sums(self.scores)).sum(dtype=float), self.counts @ squares
        variance, unit = (
            (statistic - expected) / max(information, 1e-30),
            expected / len(blocks) / weighted.shape[1],
        )
        clear = statistic - expected > _CLEAR_SCATTER * math.sqrt(2 * max(information, 0))
        if not clear or variance * weighted.shape[1] / 4 < _LEAST_LOSS:
            return None
        method = "χ² of the small rotations that the shots of each setting prefer together"
        return Scatter(
            variance,
            GoodnessOfFit.of(statistic / unit, expected / unit, 2 * information / unit**2, method),
            len(blocks),
        )

    def _sums(self, scores: np.ndarray) -> np.ndarray:
        return (
            sparse.csr_array((self.counts.astype(np.float32), (self.groups, np.arange(len(scores))))) @ scores
        )


def listable(shots: Shots) -> bool:
    """Whether every outcome of every setting can be listed, with counts large enough for a deviance."""
    cells = len(shots.settings) * float(shots.settings.results) ** min(shots.sites, 64)
    return cells <= _LISTED and shots.total >= _FILLED * cells and shots.measured is None


def deviance(ansatz: Ansatz, shots: Shots, packed: PackedShots) -> GoodnessOfFit:
    """Twice the nats by which the counts' own frequencies beat the model, for `listable` shots.

    Nothing is taken off the expected value for the model's parameters, which makes the test cautious:
    those that only keep forbidden outcomes forbidden gain nothing.
    """
    if shots.exposure is None:
        (cells, places), totals = every_outcome(shots), len(shots.settings)
        observed = np.bincount(places, shots.counts, len(cells))
        uses = np.bincount(shots.setting, shots.counts, totals)[cells.setting]
    else:
        cells, observed, totals, uses = shots, shots.counts, 1, np.array(shots.total)
    process, compute = packed.apparatus.process, replace(packed.compute.alone(), double=True)
    space = TangentSpace(
        ansatz, PackedShots(choi_shots(cells) if process else cells, packed.apparatus, compute)
    )
    chances = np.exp(space.home.log_probabilities(space.shots.engine(space.operators))[0])
    means = uses * chances / (np.bincount(cells.setting, chances)[cells.setting] if process else 1)
    statistic = 2 * special.kl_div(observed, means + 1e-12).sum()
    # The moments of one Poisson count's deviance, which tend to those of χ² as its mean grows.
    grid, counts = np.geomspace(1e-9, 200, 150), np.arange(400)[:, None]
    chances, terms = (
        np.exp(counts * np.log(grid) - grid - special.gammaln(counts + 1)),
        2 * special.kl_div(counts, grid),
    )
    first, second = (
        np.interp(np.log(means + 1e-12), np.log(grid), (chances * terms**n).sum(0)) for n in (1, 2)
    )
    method = DEVIANCE
    return GoodnessOfFit.of(
        statistic, max(first.sum() - totals, 1), max(np.sum(second - first**2), 2), method
    )


def _gram_square(matrix: np.ndarray) -> float:
    """The sum of the squared inner products of all rows."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    return float(np.square(gram, dtype=float).sum())
