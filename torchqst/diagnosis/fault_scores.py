"""The scores of a circuit's faults, from each shot's amplitude under each of them.

With z a shot's amplitude under a fault as a multiple of the faultless one, a rate λ adds λ·(|z|² − 1) to the
shot's relative probability, and a rotation by θ adds θ·Im z. Faults far away multiply both amplitudes alike,
so each score needs only the rates of the faults nearby. A shot with two of those counts as several faults.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchqst.diagnosis.parity_fit import least_error
from torchqst.diagnosis.posterior import Information, Posterior
from torchqst.diagnosis.unknowns import Pattern, Unknowns
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.gates import Gate

_AT_ONCE = 4096  # Records, whose environments then stay in the cache.
_NEARBY = 6  # Faults count as nearby if their light cones are at most so many sites apart...
_SHORT_CHAIN = 20  # ...or on so few sites. Outcomes can tie the far ends of a small grid together.
_TILT = 1e-4  # Each row of a measurement is changed so much at random, so that no amplitude is exactly 0.
HARMLESS = 1e-6  # A fault that costs less F² changes nothing.
_MOST_ODDS = 100.0  # No one shot speaks for or against a fault by more.
_HALF_TURN_ERRORS = 5  # The standard errors from which a fault happens more often than not.
_ALIKE = 0.999  # Faults that gain this share of the best one act alike.
_STEPS = 3  # Of fitting the rates...
_ROUNDS = 2  # ...and of adapting their prior in each step.
_FIRST_RATE = 0.01  # Of each source, at the start.
_LIFT = 0.3  # A score has long tails unless its fault has at least this share of the mean rate.


class Group(NamedTuple):
    """The faults of one source at one point, with the gates of their light cone and its ends on the chain."""

    faults: slice
    cone: list[Gate]
    first: int
    last: int


class Spoilt(NamedTuple):
    """The sites of a light cone, without any fault and with each of a group's."""

    clean: chain.Chain
    faulty: list[chain.Chain]


class FaultScores:
    """Some shots under each fault.

    Args:
        forms: The state's left isometries, its centre on each site, and its right isometries.

    Attributes:
        harm: (faults,) the F² that each costs where it happens.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        spoilt: Sequence[Spoilt],
        forms: tuple[chain.Chain, chain.Chain, chain.Chain],
        sample: PackedShots,
    ) -> None:
        self._groups = groups
        self._counts = sample.counts.astype(np.float32)
        self.harm = np.array([1 - _overlap(one.clean, state) for one in spoilt for state in one.faulty]).clip(
            0
        )

        shots = sample.shots
        self._ratios = np.empty((len(self.harm), len(shots)), np.complex64)
        flipped = np.empty((shots.sites, len(shots)), np.float32)
        rng = np.random.default_rng(0)
        for records in np.array_split(np.arange(len(shots)), math.ceil(len(shots) / _AT_ONCE)):
            unitaries = shots.settings[shots.setting[records]].unitaries(np.complex64)
            outcomes = shots.outcomes[records, :, None, None]
            rows, other_rows = (
                np.take_along_axis(unitaries, bits, 2)[:, :, 0].transpose(1, 2, 0).copy()
                for bits in (outcomes, 1 - outcomes)
            )
            rows += _TILT * chain.gaussian(rows.shape, rng)
            part = slice(records[0], records[-1] + 1)
            flipped[:, part] = self._fill(part, spoilt, forms, rows, other_rows)

        self._excess = np.square(np.abs(self._ratios)) - 1

        firsts, lasts = np.array([(group.first, group.last) for group in groups]).T
        gaps = np.maximum(firsts[:, None] - lasts, firsts - lasts[:, None])
        reach = shots.sites if shots.sites <= _SHORT_CHAIN else _NEARBY
        self._nearby = (gaps <= reach).astype(np.float32)
        sites = np.arange(shots.sites)
        near_sites = ((firsts[:, None] - sites <= reach) & (sites - lasts[:, None] <= reach)).astype(
            np.float32
        )
        readout = sample.apparatus.readout
        readout = np.tile(np.eye(2), (shots.sites, 1, 1)) if readout is None else readout
        right, wrong = (
            readout[sites, shots.outcomes, bits].T for bits in (shots.outcomes, 1 - shots.outcomes)
        )
        right = right.clip(_TILT)
        self._misread = near_sites @ (flipped * wrong / right).astype(np.float32)
        # Outcomes that are often misread have fewer shots, which therefore count for more.
        logs = np.log(right).astype(np.float32)
        self._kept = np.exp(near_sites @ (logs - logs.mean(1, keepdims=True)))

    def half_turn(self) -> int | None:
        """A fault that explains the shots clearly better than none does. As a rotation, it has no slope."""
        logs = np.log(np.square(np.abs(self._ratios)).clip(1 / _MOST_ODDS, _MOST_ODDS))
        gains = logs @ self._counts
        clear = gains > _HALF_TURN_ERRORS * np.sqrt(np.square(logs) @ self._counts) + 1
        # Of faults that act alike, the last is the plainest.
        return int(np.flatnonzero(clear & (gains > _ALIKE * gains.max()))[-1]) if clear.any() else None

    def double_faults(self, rates: np.ndarray) -> float:
        """The share of the shots with two faults nearby. They can feign an angle of up to half that."""
        by_group = np.array([rates[group.faults].sum() for group in self._groups])
        nearby = float(np.mean(self._nearby @ by_group))
        return nearby**2 / (2 + nearby**2 + 2 * nearby)

    def even_rates(self, unknowns: Unknowns) -> np.ndarray:
        """(faults,) the likeliest rates that are the same for all gates, and for all sites."""
        levels = np.isin(unknowns.pattern, (Pattern.ALL_PAIRS, Pattern.ALL_SITES))
        to_faults = (unknowns.members.T @ unknowns.to_cells)[:, levels].toarray()
        changes = to_faults.T.astype(np.float32)
        amounts = np.full(len(changes), _FIRST_RATE)
        for _ in range(_STEPS):
            scores = changes @ self._scores(self._excess, self._lifted(to_faults @ amounts))
            step, *_ = np.linalg.lstsq(scores.T, np.sqrt(self._counts))
            amounts = (amounts + step).clip(0)
        return to_faults @ amounts

    def fit_rates(self, unknowns: Unknowns) -> Posterior:
        to_faults = unknowns.members.T @ unknowns.to_cells
        rates = self.even_rates(unknowns)
        variances = unknowns.expected(unknowns.evenly(rates.sum())).unknowns
        for _ in range(_STEPS):
            rates = self._lifted(rates)
            matrix, pull = self._information(self._excess, rates)
            information = Information(to_faults.T @ (matrix @ to_faults), (pull + matrix @ rates) @ to_faults)
            posterior = Posterior(information, variances)
            for _ in range(_ROUNDS):
                variances = posterior.adapted(unknowns.expected(posterior.amounts).unknowns, unknowns.rarity)
                posterior = Posterior(information, variances)
            rates = to_faults @ posterior.amounts
        return posterior

    def of_angles(self, rates: np.ndarray) -> Information:
        """On further rotations about the faults, where those have these rates (faults,)."""
        return self._information(self._ratios.imag, self._lifted(rates))

    def _lifted(self, rates: np.ndarray) -> np.ndarray:
        harmful = self.harm > HARMLESS
        least = _LIFT * max(rates[harmful].mean(), least_error(self._counts.sum()))
        return rates.clip(least) * harmful

    def _information(self, changes: np.ndarray, rates: np.ndarray) -> Information:
        scores = self._scores(changes, rates)
        matrix = (scores @ scores.T).astype(float)
        # Single precision must not leave it with a negative eigenvalue.
        matrix[np.diag_indices_from(matrix)] *= 1 + _TILT
        return Information(matrix, (scores @ np.sqrt(self._counts)).astype(float))

    def _scores(self, changes: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """From relative changes (faults, records) of the faultless probability, times the counts' roots."""
        weights = rates.astype(np.float32)
        own = np.array([weights[group.faults] @ self._excess[group.faults] for group in self._groups])
        totals = self._nearby @ np.array([weights[group.faults].sum() for group in self._groups])
        # A rate is the odds of its fault. The excess lacks the 1 that each fault has by itself.
        relative = (1 + totals[:, None] + self._nearby @ own + self._misread) / (1 + totals[:, None])
        factors = np.sqrt(self._counts) / (relative * self._kept)
        scores = np.empty(changes.shape, np.float32)
        for group, factor in zip(self._groups, factors, strict=True):
            scores[group.faults] = changes[group.faults] * factor
        return scores

    def _fill(
        self,
        part: slice,
        spoilt: Sequence[Spoilt],
        forms: tuple[chain.Chain, chain.Chain, chain.Chain],
        rows: np.ndarray,
        other_rows: np.ndarray,
    ) -> np.ndarray:
        """Find the ratios of some records from their rows (sites, 2, records).

        Returns (sites, records) the factor on each probability if one site had the other outcome.
        """
        left, centres, right = forms
        before = _environments(left, rows)
        after = _environments(chain.mirrored(right[1:]), rows[::-1])[::-1]

        def amplitude(state: chain.Chain, first: int, own_rows: np.ndarray) -> np.ndarray:
            env = before[first]
            for tensor, row in zip(state, own_rows[first:], strict=False):
                env = _advanced(env, tensor, row)
            return (env * after[first + len(state) - 1]).sum(0)

        for group, one in zip(self._groups, spoilt, strict=True):
            inverse = 1 / (amplitude(one.clean, group.first, rows) + 1e-12)
            self._ratios[group.faults, part] = [
                amplitude(state, group.first, rows) * inverse for state in one.faulty
            ]
        pairs = [
            [amplitude([centre], k, own) for own in (other_rows, rows)] for k, centre in enumerate(centres)
        ]
        return np.array([np.abs(other / (same + 1e-12)) ** 2 for other, same in pairs])


def _advanced(env: np.ndarray, tensor: np.ndarray, row: np.ndarray) -> np.ndarray:
    """An environment (left, records) after one more site, whose row is (2, records)."""
    matrix = tensor.reshape(-1, tensor.shape[2]).T.astype(np.complex64)
    return matrix @ (env[:, None] * row).reshape(-1, row.shape[1])


def _environments(tensors: chain.Chain, rows: np.ndarray) -> list[np.ndarray]:
    """(bond, records) of unit length, before each of the tensors and after the last."""
    envs = [np.ones((1, rows.shape[2]), np.complex64)]
    for tensor, row in zip(tensors, rows, strict=False):
        env = _advanced(envs[-1], tensor, row)
        envs.append(env / (np.linalg.norm(env, axis=0) + 1e-20))
    return envs


def _overlap(first: chain.Chain, second: chain.Chain) -> float:
    """F² of two states that are given on the same stretch of sites, between the same isometries."""
    env = np.eye(len(first[0]))
    for bra, ket in zip(first, second, strict=True):
        env = np.tensordot(bra.conj(), np.tensordot(env, ket, 1), ([0, 1], [0, 1]))
    return float(abs(np.trace(env)) ** 2)
