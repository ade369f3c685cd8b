"""The hands-off fit of a mixed state: ever richer noise, kept for as long as it pays its price."""

import functools
from dataclasses import replace

import numpy as np

from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.descent import Fit, polish
from torchqst.training.schedule import Schedule


def fit_mixed(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Noisy models of the records, starting from a pure fit. The first is the best for its price.

    The ladder is white noise; then one depolarising rate, one channel for all sites, and a channel for
    each site; then a general purification. The early rungs have few parameters, so where one is right it
    pins the state far better than the general form, whose positivity biases it towards mixture.
    """
    records = schedule.records
    narrow = replace(
        schedule, max_bond=min(schedule.max_bond, _affordable(len(records) * records.sites, records.dim))
    )
    core = _coarse(core)
    for _ in range(3):
        fits = _ladder(narrow, core)
        best = functools.reduce(schedule.better, fits)
        grown = (schedule if best.ansatz.jumps is None else narrow).improve(best)
        fits.append(grown)
        if chain.bonds(grown.ansatz.core) == chain.bonds(core):
            break
        core = grown.ansatz.core
    general = fits[-2]
    for _ in range(3):
        schedule.progress("fitting a general mixed state")
        trial = narrow.settle(polish(_widened(general.ansatz, narrow), records).ansatz)
        fits.append(trial)
        # A richer purification is worth trying only if this one found something.
        if schedule.gain(trial, general if general.ansatz.kraus > 1 else grown) <= 0:
            break
        general = trial
    best = functools.reduce(schedule.better, fits)
    return [best, *(fit for fit in fits if fit is not best)]


def simplest_noise(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Quick fits of white noise alone and of local noise alone, which tell which kind the shots have."""
    records, core = schedule.records, chain.schmidt_form(_coarse(core), [4] * len(core))[0]
    starts = Ansatz(core, white=0.3), Ansatz(core, jumps=np.full((1, 1), (0.1 / records.sites) ** 0.5))
    return [polish(start, records, limit=30) for start in starts]


def _coarse(core: chain.Chain) -> chain.Chain:
    """Without the weak channels by which a pure fit imitates noise. Real ones grow back later."""
    return chain.schmidt_form(core, cutoff=0.15)[0]


def _ladder(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Every rung that has a pure core, at this core's bonds."""
    records, n = schedule.records, schedule.records.dim**2 - 1
    schedule.progress("fitting noise")
    fits = [polish(Ansatz(core, white=0.3), records)]
    core = chain.schmidt_form(fits[0].ansatz.core, [schedule.max_bond] * records.sites)[0]
    rung = Ansatz(core, white=fits[0].ansatz.white, jumps=np.full((1, 1), (0.1 / records.sites) ** 0.5))
    for rows in (0, *sorted({1, records.sites})):
        schedule.progress("fitting noise")
        if rows and rung.jumps is not None:
            jumps = rung.jumps
            if jumps.size == 1:
                jumps = np.abs(jumps).clip((0.05 / records.sites) ** 0.5) * np.eye(n).reshape(1, -1)
            # A jump of size 0 has no gradient, so each rung starts a little away from the last.
            rung = replace(
                rung, jumps=jumps + 0.03 / records.sites**0.5 * schedule.rng.standard_normal((rows, n * n))
            )
        fits.append(polish(replace(rung, white=max(0.05, abs(rung.white or 0))), records))
        rung = fits[-1].ansatz
    return fits


def _affordable(size: int, dim: int) -> int:
    """The largest bond for operator chains, whose cost grows as its fourth power."""
    return int(np.clip((2e9 / (size * dim**2)) ** 0.25, 8, 16))


def _widened(ansatz: Ansatz, schedule: Schedule) -> Ansatz:
    """Nearly the same state as a general purification, with one more Kraus index and bond channel."""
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
    return Ansatz(core, kraus, white=max(0.05, abs(ansatz.white or 0)))
