"""The hands-off fit of a mixed state: ever richer noise, kept for as long as it pays its price."""

import functools
from dataclasses import replace

import numpy as np

from torchqst.models import chain
from torchqst.models.channels import LocalChannel
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit, polish
from torchqst.training.schedule import SEARCH_BOND, Schedule

# Noise of size 0 has no gradient, so every fit starts with some. These are angles of white noise...
_WHITE, _LEAST_WHITE = 0.3, 0.05
# ...and chances that a shot has a local error: at first, at least, and at random.
_LOCAL, _LEAST_LOCAL, _JITTER = 0.1, 0.05, 1e-3
_ROUNDS = 3  # Of growing the bonds or the Kraus dimension. Each costs several times the last.
_IMITATION = 0.15  # The Schmidt values with which a pure fit imitates noise stay below this.
_WORK, _LEAST_BOND, _MOST_BOND = (
    2e9,
    8,
    16,
)  # Multiplications in a pass of a tenth of a second, and its limits.


def fit_mixed(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Noisy models of the records, starting from a pure fit. The first is the best for its price.

    The families are white noise; then one depolarising rate, one channel for all sites, and a channel for
    each site; then a general purification. The early ones have few parameters, so where one is right it
    pins the state far better than the general form, whose positivity biases it towards mixture.
    """
    shots = schedule.shots
    narrow = replace(
        schedule, max_bond=min(schedule.max_bond, _affordable(len(shots) * shots.sites, shots.dim))
    )
    core = _coarse(core)
    for _ in range(_ROUNDS):
        fits = _with_pure_core(narrow, core)
        best = functools.reduce(schedule.better, fits)
        grown = (narrow if best.ansatz.channels else schedule).improve(best)
        fits.append(grown)
        if chain.bonds(grown.ansatz.core) == chain.bonds(core):
            break
        core = grown.ansatz.core
    general = fits[-2]
    for _ in range(_ROUNDS):
        schedule.progress("fitting a general mixed state")
        trial = narrow.settle(polish(_widened(general.ansatz, narrow), shots).ansatz)
        fits.append(trial)
        # A richer purification is worth trying only if this one found something.
        if schedule.gain(trial, general if general.ansatz.kraus > 1 else grown) <= 0:
            break
        general = trial
    best = functools.reduce(schedule.better, fits)
    return [best, *(fit for fit in fits if fit is not best)]


def simplest_noise(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Quick fits of white noise alone and of local noise alone, which tell which kind the shots have."""
    shots, core = schedule.shots, chain.schmidt_form(_coarse(core), [SEARCH_BOND] * len(core))[0]
    starts = Ansatz(core, white=_WHITE), Ansatz(core, channels=_depolarising(shots.sites))
    return [polish(start, shots, limit=30) for start in starts]


def _depolarising(sites: int) -> tuple[LocalChannel]:
    return (LocalChannel(np.full((1, 1), (_LOCAL / sites) ** 0.5)),)


def _coarse(core: chain.Chain) -> chain.Chain:
    """Without the weak Schmidt vectors by which a pure fit imitates noise. Real ones grow back later."""
    return chain.schmidt_form(core, cutoff=_IMITATION)[0]


def _with_pure_core(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Every family that has a pure core, at this core's bonds."""
    shots, n = schedule.shots, schedule.shots.dim**2 - 1
    schedule.progress("fitting noise")
    fits = [polish(Ansatz(core, white=_WHITE), shots)]
    core = chain.schmidt_form(fits[0].ansatz.core, [schedule.max_bond] * shots.sites)[0]
    start = Ansatz(core, white=fits[0].ansatz.white, channels=_depolarising(shots.sites))
    for rows in (0, *sorted({1, shots.sites})):
        schedule.progress("fitting noise")
        if rows:
            jumps = start.channels[0].values
            if jumps.size == 1:
                jumps = np.abs(jumps).clip((_LEAST_LOCAL / shots.sites) ** 0.5) * np.eye(n).reshape(1, -1)
            jumps = jumps + (_JITTER / shots.sites) ** 0.5 * schedule.rng.standard_normal((rows, n * n))
            start = replace(start, channels=(LocalChannel(jumps),))
        fits.append(polish(replace(start, white=max(_LEAST_WHITE, abs(start.white or 0))), shots))
        start = fits[-1].ansatz
    return fits


def _affordable(size: int, dim: int) -> int:
    """The largest bond for operator chains, whose cost grows as its fourth power."""
    return int(np.clip((_WORK / (size * dim**2)) ** 0.25, _LEAST_BOND, _MOST_BOND))


def _widened(ansatz: Ansatz, schedule: Schedule) -> Ansatz:
    """Nearly the same state as a general purification, with one more Kraus index and Schmidt vector."""
    kraus = ansatz.kraus + 1
    wanted = [min(schedule.max_bond, bond + 1) for bond in chain.bonds(ansatz.core)]
    sizes = chain.feasible(wanted, ansatz.dim * kraus)
    core = []
    for k, tensor in enumerate(chain.canonical(ansatz.purification(), 0)):
        shape = (sizes[k], ansatz.dim, kraus, sizes[k + 1])
        new = 0.1 * chain.gaussian(shape, schedule.rng) / (np.prod(shape[1:]) * len(sizes)) ** 0.5
        tensor = tensor[: shape[0], :, :kraus, : shape[3]]
        new[: len(tensor), :, : tensor.shape[2], : tensor.shape[3]] += tensor
        core.append(new.reshape(shape[0], -1, shape[3]))
    return Ansatz(core, kraus, white=max(_LEAST_WHITE, abs(ansatz.white or 0)))
