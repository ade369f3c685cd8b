"""A state with a little of every local error, and the directions in which the truth may differ from it.

A shot's score for a direction is the relative change of its probability along that direction. Scores have
long tails wherever a state makes an error much rarer than it is. So every error is first given a small rate,
which a step along the directions takes out again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from torchqst.likelihood.local_errors import Overlap
from torchqst.likelihood.packed import PackedShots
from torchqst.likelihood.scores import Surroundings
from torchqst.measurement.shots import Shots
from torchqst.models.bursts import Bursts
from torchqst.models.channels import LocalChannel
from torchqst.models.network import LARGEST_LOG, Network
from torchqst.models.observables import Observables
from torchqst.models.unitary_errors import unitary_errors
from torchqst.training.admixtures import resolution
from torchqst.training.ansatz import Ansatz
from torchqst.training.string_search import local_errors
from torchqst.training.tangent import TangentSpace

_MOST_LIFT = 0.1  # Past this, shots with two of the added errors would matter.
_WHITE_LIFT = 0.2  # White noise is lifted by this share of what the local errors are.
_MOST_WHITE = 0.999  # The scores need some signal.
_COHERENT_SITES = 16  # On more sites only errors with a rate are directions, which quarters the work.
_AMPLIFIED = 2.5  # One direction leads to so many times the noise.
_MORE_ODDS = 0.05  # An admixture's direction leads to the state that has so much more of it...
_LONG_BURSTS = 0.8  # ...and that of bursts to one in which they go on with this chance.
# Rare errors weigh most in the mean of squared scores. So simulated shots get a local error, and are white
# noise, with these chances, and are weighted to undo that.
_SPOILT = 0.6
_WHITENED = 0.1

_Done = TypeVar("_Done")


class Scored(NamedTuple):
    """Some records, or one overlap, under the lifted state.

    Attributes:
        value: (records,) the probability or the overlap, in any unit.
        changes: (directions, records) its change along each direction, in that unit.
        simulated: (records,) the same as `value`, for the state that simulated shots are drawn from.
    """

    value: np.ndarray
    changes: np.ndarray
    simulated: np.ndarray


class LiftedState:
    """`centre` with as much more noise as the shots cannot resolve.

    The directions are the `errors` of each site in turn, then white noise, then the `_variants` of the
    centre's own noise, and then the pure states that it may lean `towards`.

    Attributes:
        state: The centre with its lifted white noise.
        local: How many of the `directions` belong to sites.
    """

    def __init__(self, centre: Ansatz, shots: PackedShots, towards: Sequence[Ansatz] = ()) -> None:
        # A change to one site that is no rate would change what a process is conditioned on.
        coherent = shots.sites <= _COHERENT_SITES and not shots.apparatus.process
        self.errors = local_errors(shots, coherent)
        self._rate = min(resolution(shots), _MOST_LIFT)
        lifted = _whitened(centre, _WHITE_LIFT * self._rate)
        self.state = TangentSpace(lifted, shots, frozen=True).home
        self._lifted = lifted
        self._shots = shots
        variants = [*_variants(lifted, self._rate, shots.apparatus.process), *towards]
        self._variants = [
            TangentSpace(one, shots, self.state.operators, frozen=True).home for one in variants
        ]
        self._source = _whitened(lifted, _WHITENED).model()
        reduced = Observables(self._source.purification()[0], 0.0).single_sites()
        self._traces = self.errors.traces(reduced).reshape(-1, 1)
        self.local = len(self._traces)
        self.directions = self.local + 1 + len(self._variants)

    def as_operators(self) -> Network:
        """The `state` as a chain of operators."""
        return TangentSpace(self._lifted, self._shots, operators=True, frozen=True).home

    def overlap(self, other: Network) -> Scored:
        """Tr ρσ with a state that has no white noise."""
        overlap = Overlap(self.state, other)
        white = self.state.white * math.exp(self.state.log_white)
        variants = [math.exp(variant.log_product(other)[0]) for variant in self._variants]
        signal = np.array([overlap.signal])
        return self._scored(
            self.errors.values(overlap), signal, np.array([white]), np.reshape(variants, (-1, 1))
        )

    def each(self, shots: PackedShots, work: Callable[[np.ndarray, Scored], _Done]) -> Iterator[_Done]:
        """`work` on the numbers of this rank's records and what they score, a chunk at a time, in order."""
        engine = shots.engine(self.state.operators)
        records = np.arange(len(shots.shots))
        variants = np.empty((0, len(records)), np.float32)
        if self._variants:
            own, *others = (one.log_probabilities(engine)[0] for one in (self.state, *self._variants))
            variants = np.exp(np.minimum(np.array(others) - own, LARGEST_LOG), dtype=np.float32)

        def scored(part: Surroundings) -> _Done:
            values = self.errors.values(part)
            return work(
                part.records, self._scored(values, part.signal, part.white, variants[:, part.records])
            )

        return Surroundings.each(self.state, engine.effects, records, scored)

    def simulate(self, like: PackedShots, records: np.ndarray, rng: np.random.Generator) -> PackedShots:
        """One shot in the setting of each of some records (shots,), from the state of `Scored.simulated`."""
        shots = like.shots
        settings = shots.settings[shots.setting[records]]
        unitaries = settings.unitaries(np.complex64).copy()
        rows = np.flatnonzero(rng.random(len(records)) < _SPOILT)
        sites, kinds = rng.choice(np.argwhere(self.errors.happen), len(rows)).T
        own, partners = unitary_errors(shots.dim).astype(np.complex64)[self.errors.letters(kinds, rng)]
        unitaries[rows, sites] @= own
        unitaries[rows, np.minimum(sites + self.errors.reach, shots.sites - 1)] @= partners
        true = self._source.sample(torch.from_numpy(unitaries), seed=rng).byte().numpy()
        outcomes = like.apparatus.record(true, rng)
        simulated = Shots(outcomes, settings, measured=shots.extras(records).get("measured"))
        return PackedShots(simulated, like.apparatus, like.compute.alone())

    def _scored(
        self, spoilt: np.ndarray, signal: np.ndarray, white: np.ndarray, variants: np.ndarray
    ) -> Scored:
        """From values under the `state`: its two parts (records,), the signal after each change of `errors`
        (sites, kinds, records), and the whole under each variant (variants, records).
        """
        happen = self.errors.happen.ravel()
        spoilt = spoilt.reshape(self.local, -1)
        # Rounding can leave a probability just below 0.
        with_an_error = ((happen / happen.sum()).astype(spoilt.dtype) @ spoilt).clip(0)
        all_white = white / self.state.white
        all_signal = signal / (1 - self.state.white)

        changes = np.empty((self.directions, len(signal)), spoilt.dtype)
        np.subtract(spoilt, self._traces.astype(spoilt.dtype) * signal, out=changes[: self.local])
        changes[self.local] = all_white - all_signal
        changes[self.local + 1 :] = variants - (signal + white)

        def with_rate(rate: float) -> np.ndarray:
            return signal + rate * (with_an_error - signal) + white

        return Scored(
            with_rate(self._rate), changes, (1 - _WHITENED) * with_rate(_SPOILT) + _WHITENED * all_white
        )


def _whitened(ansatz: Ansatz, share: float) -> Ansatz:
    """The state after white noise of this share."""
    white = min(1 - (1 - ansatz.white_noise) * (1 - share), _MOST_WHITE)
    return replace(ansatz, white=math.asin(math.sqrt(white)))


def _variants(ansatz: Ansatz, rate: float, process: bool) -> Iterator[Ansatz]:
    """The state with more or less of the noise that it has, in ways that no local error stands for."""
    # The fitted core of a process preserves the trace only together with just its own local channel.
    scalable = not (process and any(isinstance(channel, LocalChannel) for channel in ansatz.channels))
    if ansatz.channels and ansatz.kraus == 1 and scalable:
        # Errors need not be independent. Some shots may have none and others many, or each may have one.
        yield Ansatz(ansatz.core)
        yield replace(ansatz, channels=tuple(channel.amplified(_AMPLIFIED) for channel in ansatz.channels))
    for string, odds in ansatz.strings.items():
        yield ansatz.with_strings(ansatz.strings | {string: odds + _MORE_ODDS})
    for other in ansatz.others:
        more = other._replace(odds=other.odds + _MORE_ODDS)
        yield replace(ansatz, others=tuple(more if one is other else one for one in ansatz.others))
    for channel in ansatz.channels:
        if isinstance(channel, Bursts):
            start, _ = np.sin(channel.values) ** 2
            longer = Bursts.of(start + rate / len(ansatz.core), _LONG_BURSTS)
            yield replace(
                ansatz, channels=tuple(longer if one is channel else one for one in ansatz.channels)
            )
