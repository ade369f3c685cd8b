"""The search for the error string that would explain the shots best, if it happened now and then.

It starts from the errors on one site or on any two, and grows the best of them for as long as that pays.
"""

import math
from typing import NamedTuple

import numpy as np

from torchqst.likelihood.local_errors import LocalErrors
from torchqst.likelihood.packed import PackedShots
from torchqst.likelihood.scores import Surroundings
from torchqst.models.network import LARGEST_LOG, Network
from torchqst.models.unitary_errors import ErrorString, followed_by
from torchqst.training import work
from torchqst.training.leftover_noise import Noise, find_noise
from torchqst.training.truncation import string_price

_TRIED = 3  # Of each ranking, so many strings are weighed exactly...
_PROMISING = 3.5  # ...if they seem to come within so many nats of their price.
_PART = 0.5  # A part of a string seems to have about this much of the whole one's share.
_NEAR = 3  # Errors on sites up to this far apart look alike even where the model is right.
_TAMING = 0.1  # A score is ranked as if its error had the rate of this over √V already.
_LARGEST_SCORE = 5.0  # Two scores are cut to this before they are multiplied.


class Suspect(NamedTuple):
    """An error string, the share of the shots that it seems to have, and its nats less its price."""

    string: ErrorString
    share: float
    gain: float


def likeliest_string(
    state: Network, shots: PackedShots, least_share: float, rng: np.random.Generator
) -> Suspect | None:
    """The best string found that seems to have the `least_share` of the shots, which one rank must hold."""
    search = _Search(state, shots, rng)
    best = search.best_after((), _PART * least_share)
    while best:
        longer = search.best_after(best.string, _PART * least_share)
        if longer is None or longer.gain <= best.gain:
            break
        best = longer
    return best if best and best.share > least_share else None


def local_errors(shots: PackedShots, coherent: bool = False) -> LocalErrors:
    """Those that one gate makes. In a process, it spoils two inputs or two outputs."""
    reach = 2 if shots.apparatus.process and shots.sites > 2 else 1
    return LocalErrors(shots.sites, shots.dim, reach, coherent)


class _Search:
    def __init__(self, state: Network, shots: PackedShots, rng: np.random.Generator) -> None:
        self._state = state
        self._shots = shots
        self._rng = rng
        self._errors = local_errors(shots)
        self._engine = shots.engine(state.operators)
        self._logs, _ = state.log_probabilities(self._engine)

    def best_after(self, start: ErrorString, least_share: float) -> Suspect | None:
        """The best string that is `start` with one more error, if any comes near its price."""
        suspects = []
        for error, seeming_nats in self._ranked(start):
            string = followed_by(start, error, self._shots.dim)
            price = string_price(string, self._shots.sites, self._shots.dim)
            if string and seeming_nats > price / 2 - _PROMISING / 2:
                noise = self._weighed(string)
                suspects.append(Suspect(string, noise.share, noise.evidence - price))
        worthy = [one for one in suspects if one.gain > -_PROMISING and one.share > least_share]
        return max(worthy, key=lambda one: one.gain, default=None)

    def _weighed(self, string: ErrorString) -> Noise:
        logs, _ = self._state.spoilt(string).log_probabilities(self._engine)
        return find_noise(np.exp(np.minimum(logs - self._logs, LARGEST_LOG)), self._shots.counts)

    def _ranked(self, start: ErrorString) -> list[tuple[ErrorString, float]]:
        """The errors that are worth adding to `start`, with the nats that they seem to gain."""
        local, paired = self._score_sums(start)
        nats = _seeming_nats(*local) * self._errors.happen
        ranked = [(self._errors.string(*place, self._rng), nats[place]) for place in _largest(nats)]
        if start:
            return ranked

        # Far apart, two errors change a shot's probability by the product of their own factors.
        singles = self._errors.singles
        site, kind = np.divmod(np.arange(self._shots.sites * singles), singles)
        distance = site - site[:, None]
        nats = _seeming_nats(*paired)
        for allowed in (distance > _NEAR, (distance > 0) & (distance <= _NEAR)):
            others = allowed & (distance != self._errors.reach)
            for place in _largest(nats * others):
                pair = tuple((int(site[end]), 1 + int(kind[end])) for end in place)
                ranked.append((pair, nats[place]))
        return ranked

    def _score_sums(self, start: ErrorString) -> tuple[np.ndarray, np.ndarray]:
        """Sums over the shots of scores, and of their squares.

        Returns:
            local: (2, sites, kinds) for each local error after `start`.
            paired: (2, sites·singles, sites·singles) for the products of two errors on single sites.
        """
        shots = self._shots
        errors = self._errors
        spoilt = self._state.spoilt(start)
        shift, _ = spoilt.levels()
        own_logs = self._logs - shift - self._engine.effects.offsets
        taming = np.float32(_TAMING / math.sqrt(shots.total))
        most_paired = 0 if start else work.pair_records(shots)

        def sums(part: Surroundings) -> tuple[np.ndarray, np.ndarray | float]:
            counts = shots.counts[part.records].astype(np.float32)
            factors = np.exp(
                np.minimum(part.logs - own_logs[part.records], LARGEST_LOG / 4), dtype=np.float32
            )
            scores = ((errors.values(part) + part.white) * factors).clip(0) - 1
            scores /= 1 + taming * scores
            local = np.array([scores @ counts, np.square(scores) @ counts], float)
            if part.records[0] >= most_paired:
                return local, 0.0
            singles = scores[:, : errors.singles].reshape(-1, len(counts)).clip(max=_LARGEST_SCORE)
            singles -= (singles @ counts / counts.sum())[:, None]
            squares = np.square(singles)
            return local, np.array([singles * counts @ singles.T, squares * counts @ squares.T], float)

        local = np.zeros((2, shots.sites, errors.kinds))
        paired = np.zeros((2, *[shots.sites * errors.singles] * 2))
        for of_local, of_paired in Surroundings.each(
            spoilt, self._engine.effects, np.arange(len(shots)), sums
        ):
            local += of_local
            paired += of_paired
        return local, paired


def _seeming_nats(scores: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """What a rate of at least 0 would gain, if the likelihood were a parabola with these sums."""
    return scores.clip(0) ** 2 / (2 * squares + 1e-30)


def _largest(nats: np.ndarray) -> list[tuple[int, int]]:
    """The places of the few largest entries of a matrix that are above 0."""
    rows, columns = np.unravel_index(np.argsort(-nats, axis=None)[:_TRIED], nats.shape)
    return [
        (row, column)
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
        if nats[row, column] > 0
    ]
