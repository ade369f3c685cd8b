"""Local noise on a state whose bonds are too wide to fit as a chain of operators, at their fourth power.

Such a state scrambles a local error, which then looks much like white noise. So its core is fitted to all
shots under white noise, at the bonds' second power. The few numbers of the local noise need only a sample.
"""

import math
from dataclasses import replace

import numpy as np

from torchqst import limits
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit, minimise
from torchqst.training.noise_search import WHITE, depolarising, generalised, noisy_bond
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace

_BEYOND = 0.02  # To lose so much F² beyond the affordable bonds costs more than exact local noise gains.
_WORK, _LEAST_RECORDS = 8e9, 3000  # Multiplications for a pass over the sample, and its least size.
_COPIES, _MOST_BYTES = 8, 1.2e10  # A pass holds so many padded chains of operators. Larger ones take hours.
_TOLERANCE, _PASSES = 0.1, 12  # The nats and passes at which the noise has converged.


def too_wide(schedule: Schedule, core: chain.Chain) -> bool:
    """Whether much of a pure state lies beyond the bonds that a fit of operators can afford."""
    if (
        max(chain.bonds(core), default=1) <= (bond := noisy_bond(schedule))
        or schedule.shots.apparatus.process
    ):
        return False
    return -chain.log_fidelity_squared(core, chain.schmidt_form(core, [bond] * len(core))[0]) > _BEYOND


def fit_core(schedule: Schedule, core: chain.Chain) -> Fit:
    """The core with white noise, which also stands in for the readout error."""
    sharp = replace(schedule, shots=schedule.shots.sharpened())
    return sharp.improve(sharp.settle(Ansatz(core, white=WHITE)))


def affordable(
    shots: PackedShots, ansatz: Ansatz, rng: np.random.Generator, passes: float = 1
) -> PackedShots:
    """As many of the records as a chain of operators can take in the time of so many usual passes."""
    sizes = chain.sizes(ansatz.core) ** 2
    return shots.sample(
        int(passes * max(_LEAST_RECORDS, _WORK / (shots.dim**2 * sizes[:-1] @ sizes[1:]))), rng
    )


def fits_in_memory(ansatz: Ansatz) -> bool:
    """Whether the state can be held as a chain of operators."""
    size = len(ansatz.core) * ansatz.dim**2 * max(chain.bonds(ansatz.core), default=1) ** 4
    return _COPIES * 8 * size < min(_MOST_BYTES, limits.free_memory())


def with_local_noise(schedule: Schedule, white: Ansatz) -> Ansatz:
    """The same core under the noise that explains a sample best."""
    shots = schedule.shots
    some = replace(schedule, shots=affordable(shots, white, schedule.rng))

    def fitted(start: Ansatz) -> Fit:
        schedule.progress("fitting noise")
        space = TangentSpace(start, some.shots, frozen=True)
        x, nll = minimise(
            space.nll(some.shots.counts), np.zeros(space.size), _TOLERANCE / some.shots.total, _PASSES
        )
        return Fit(space.ansatz(x), nll)

    rate = -math.log1p(-min(white.white_noise, 0.9))
    local = fitted(replace(white, white=WHITE / 3, channels=depolarising(shots, max(rate, 0.01))))
    best = some.better(fitted(white), local)
    return (
        some.better(best, fitted(generalised(local.ansatz, 1, schedule.rng))) if best is local else best
    ).ansatz
