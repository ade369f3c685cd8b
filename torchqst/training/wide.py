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
from torchqst.training import work
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit, polish_noise
from torchqst.training.noise_search import WHITE, depolarising, generalised, noisy_bond
from torchqst.training.schedule import Schedule

_BEYOND = 0.02  # To lose so much F² beyond the affordable bonds costs more than exact local noise gains.
_COPIES = 8  # A pass holds so many padded chains of operators.
_MOST_BYTES = 1.2e10  # Larger chains take hours.
_CONVERGED_NATS = 0.1  # The noise has converged at steps that gain less...
_PASSES = 12  # ...or after so many passes.
_MOST_WHITE = 0.9  # The rate of local errors that goes with white noise diverges at 1.
_LEAST_RATE = 0.01  # Noise of size 0 has no gradient.


def too_wide(schedule: Schedule, core: chain.Chain) -> bool:
    """Whether much of a pure state lies beyond the bonds that a fit of operators can afford."""
    bond = noisy_bond(schedule)
    if max(chain.bonds(core), default=1) <= bond or schedule.shots.apparatus.process:
        return False
    narrowed, _ = chain.schmidt_form(core, [bond] * len(core))
    return -chain.log_fidelity_squared(core, narrowed) > _BEYOND


def fit_core(schedule: Schedule, core: chain.Chain) -> Fit:
    """The core with white noise, which also stands in for the readout error."""
    sharp = replace(schedule, shots=schedule.shots.sharpened())
    return sharp.improve(sharp.settle(Ansatz(core, white=WHITE)))


def affordable(
    shots: PackedShots, ansatz: Ansatz, rng: np.random.Generator, passes: float = 1
) -> PackedShots:
    """As many of the records as a chain of operators can take in the time of so many usual passes."""
    return shots.sample(work.wide_records(ansatz.core, shots.dim, passes), rng)


def fits_in_memory(ansatz: Ansatz) -> bool:
    """Whether the state can be held as a chain of operators."""
    bond = max(chain.bonds(ansatz.core), default=1)
    entries = len(ansatz.core) * ansatz.dim**2 * bond**4
    needed_bytes = _COPIES * entries * np.dtype(float).itemsize
    return needed_bytes < min(_MOST_BYTES, limits.free_memory())


def with_local_noise(schedule: Schedule, white: Ansatz) -> Ansatz:
    """The same core under the noise that explains a sample best."""
    on_sample = replace(schedule, shots=affordable(schedule.shots, white, schedule.rng))

    def fitted(start: Ansatz) -> Fit:
        schedule.progress("fitting noise")
        return polish_noise(start, on_sample.shots, nats=_CONVERGED_NATS, limit=_PASSES)

    # Local errors at this rate spare as many shots as the white noise does.
    rate = -math.log1p(-min(white.white_noise, _MOST_WHITE))
    channels = depolarising(schedule.shots, max(rate, _LEAST_RATE))
    depolarised = fitted(replace(white, white=WHITE / 3, channels=channels))
    best = on_sample.better(fitted(white), depolarised)
    if best is depolarised:
        general = fitted(generalised(depolarised.ansatz, 1, schedule.rng))
        best = on_sample.better(best, general)
    return best.ansatz
