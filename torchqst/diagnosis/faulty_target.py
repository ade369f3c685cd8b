"""The shots, explained as the target itself under errors. This fit sees the target, and changes no other."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchqst import limits, tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.bursts import Bursts
from torchqst.models.channels import Channel, LocalChannel
from torchqst.models.faults import Faults, OutputFaults
from torchqst.training import work
from torchqst.training.admixtures import grow
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit, polish_noise
from torchqst.training.leftover_noise import own_noise
from torchqst.training.problem import Problem

_BURST_BOND = 4  # The largest bond of a target that can afford bursts.
_BURST_LEAST_SITES = 3
_MOST_BURSTS = 0.1  # The chance to start one, at first.
_TOLERANCE = 0.02  # Nats for each site at which the fit stops...
_PASSES = 40  # ...or after so many passes.
_WHITE = 0.1  # The angle of white noise at first.
_MOST_LOSS = 0.9  # The fit starts with errors that cost at most this F²...
_LEAST_LOSS = 0.002  # ...and at least this, since noise of size 0 has no gradient.


class FaultyTarget(NamedTuple):
    """A fit whose core was held fixed, and the shots that it was fitted to.

    Attributes:
        records: The budget of records, if those shots are a sample.
        cut_off: The −ln F² that the core has lost with its weakest Schmidt vectors.
    """

    ansatz: Ansatz
    shots: PackedShots
    records: int | None = None
    cut_off: float = 0.0

    def same_sample(self, shots: PackedShots) -> PackedShots:
        """Its sample, from all shots with their sites in any order."""
        return shots if self.records is None else shots.thinned(self.records, np.random.default_rng(0))

    @property
    def parameters(self) -> float:
        """Those that were free."""
        return self.ansatz.parameters - chain.parameter_count(self.ansatz.core)


def as_it_is(target: chain.Chain, shots: PackedShots) -> tuple[FaultyTarget, float, bool]:
    """The bare target, the share of the shots that look noisy to it, and whether that is beyond chance."""
    # One shot's worth of white noise keeps an outcome that the target forbids from counting without bound.
    bare = Ansatz(target, white=shots.total**-0.5)
    noise = own_noise(bare, shots)
    return FaultyTarget(bare, shots), noise.share, noise.evidence > tuning.NOISE_EVIDENCE


def with_white_noise(bare: FaultyTarget, loss: float) -> FaultyTarget:
    """For a target too wide for other noise. It scrambles a local error until that looks nearly white."""
    start = replace(bare.ansatz, white=math.asin(math.sqrt(min(loss, _MOST_LOSS))))
    fit = polish_noise(start, bare.shots, nats=_TOLERANCE * bare.shots.sites, limit=_PASSES)
    return bare._replace(ansatz=fit.ansatz)


def with_errors(problem: Problem, core: chain.Chain, loss: float, admixtures: bool) -> FaultyTarget:
    """A pure state with faults on every site, bursts and white noise, which together cost about `loss` of F².

    If it may have `admixtures`, those are grown too. A process has its faults after it.
    """
    problem.schedule.progress("fitting the target's errors")
    rng = np.random.default_rng(0)
    records = work.faults_records(core, problem.schedule.shots.dim)
    shots = problem.schedule.shots.thinned(records, rng)
    refit = partial(polish_noise, shots=shots, nats=_TOLERANCE * shots.sites, limit=_PASSES)

    rate = -math.log1p(-np.clip(loss, _LEAST_LOSS, _MOST_LOSS)) / shots.sites
    channels = [_site_faults(shots, rate, rng)]
    if shots.sites >= _BURST_LEAST_SITES and max(chain.bonds(core)) <= _BURST_BOND:
        channels.append(Bursts.of(min(rate / 6, _MOST_BURSTS), 0.5))
    start = Ansatz(core, white=_WHITE, channels=tuple(channels))
    fit = refit(start)
    if turned := _with_half_turns(fit, start):
        fit = refit(turned)
    if admixtures:
        schedule = replace(problem.schedule, shots=shots, rng=rng, max_bond=limits.MAX_BOND)
        fit = grow(replace(problem, schedule=schedule), fit, refit).fit
    return FaultyTarget(fit.ansatz, shots, records)


def _site_faults(shots: PackedShots, rate: float, rng: np.random.Generator) -> Channel:
    """Faults that happen on each site at about this rate. Larger sites than qubits are only depolarised."""
    if shots.dim > 2:
        return LocalChannel(np.full((shots.sites, 1), (rate / shots.dim) ** 0.5))
    kind = OutputFaults if shots.apparatus.process else Faults
    return kind.near(shots.sites, rate, rng)


def _with_half_turns(fit: Fit, start: Ansatz) -> Ansatz | None:
    """A half turn has no gradient, and is first taken for a Pauli error that always happens."""
    faults = fit.ansatz.channels[0]
    if not isinstance(faults, Faults) or (turned := faults.with_half_turns(start.channels[0].values)) is None:
        return None
    return replace(fit.ansatz, channels=(turned, *start.channels[1:]))
