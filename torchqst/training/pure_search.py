"""The search for the best pure state, from which every fit starts."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchqst import tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.training import wide
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit, polish
from torchqst.training.missing_weight import Missing, find_missing
from torchqst.training.noise_search import affords_dense
from torchqst.training.problem import Problem
from torchqst.training.schedule import ROUGH_PASSES, Schedule
from torchqst.training.tangent import TangentSpace
from torchqst.training.truncation import prune

_RESTARTS = 2  # Further searches from scratch, where the first may have found a local optimum.
_RESTARTS_WHEN_SMALL = 5  # These take about a second...
_SMALL_DATA = 100_000  # ...below so many records times sites.
_AGREEMENT = 0.1  # Nats a shot within which two searches have found one optimum. A wrong site costs more.
_GLANCE = 20_000  # So many records, or a third of them, show a missing bond beside plain noise.
_CLEAR_NOISE = 4  # Bonds stop growing for noise only at this multiple of the usual evidence.


class Look(NamedTuple):
    """The end of one search from scratch, and the fit that it settles to."""

    start: chain.Chain
    fit: Fit


def first_look(problem: Problem) -> Look:
    """The first search from scratch."""
    if _starts_sharp(problem):
        problem = problem.sharpened()
    start = problem.schedule.explore()
    return Look(start, _settled(problem, start))


def search(
    problem: Problem, start: chain.Chain | None = None, fresh: bool = True, first: Look | None = None
) -> list[Fit]:
    """Pure fits, best first: one that goes on from `start`, and one from scratch if `fresh`.

    A local optimum looks like noise, and designed settings have many of them, so both earn more tries.
    `first` is the `first_look`, if that was taken already.
    """
    schedule = problem.schedule
    if _starts_sharp(problem):
        found = search(problem.sharpened(), start, fresh, first)[0]
        if wide.too_wide(schedule, found.ansatz.core):
            return [found]
        start = found.ansatz.core
        fresh = False

    fits = []
    if start is not None:
        fits.append(_settled(problem, start))
    if fresh or start is None:
        first = first or first_look(problem)
        fits.append(first.fit)
        evidence = min(problem.noise(fit.ansatz).evidence for fit in fits)
        if evidence > tuning.NOISE_EVIDENCE or not problem.design.random:
            fits += _restarts(problem, first, evidence)

    best, *others = schedule.best_first(fits)
    return [schedule.improve(best, lambda ansatz: _only_noise_is_left(problem, ansatz)), *others]


def mean_nll(ansatz: Ansatz, shots: PackedShots) -> float:
    """The mean of −ln p over the shots."""
    with torch.no_grad():
        return -shots.mean(ansatz.model(canonical=False)(shots).numpy())


def missing_weight(pure: Ansatz, schedule: Schedule) -> Missing:
    """The weight just outside a pure state's bonds, with a state's apparatus taken as perfect."""
    shots = schedule.shots if schedule.shots.apparatus.process else schedule.shots.sharpened()
    return find_missing(TangentSpace(pure, shots), schedule.rng)


def _restarts(problem: Problem, first: Look, evidence: float) -> list[Fit]:
    """More fits from scratch. `evidence` is that for noise, in the fit so far that has least."""
    shots = problem.schedule.shots
    small = len(shots) * shots.sites < _SMALL_DATA
    plainly_noisy = _rough_will_do(problem) and evidence > tuning.PLAIN_NOISE_EVIDENCE
    agreement_will_do = plainly_noisy and (_dense(problem) or not small)
    fits = []
    for _ in range(_RESTARTS_WHEN_SMALL if small else _RESTARTS):
        other = problem.schedule.explore()
        if agreement_will_do:
            gap = mean_nll(Ansatz(other), shots) - mean_nll(Ansatz(first.start), shots)
            if abs(gap) < _AGREEMENT:
                break
        fits.append(_settled(problem, other))
    return fits


def _only_noise_is_left(problem: Problem, ansatz: Ansatz) -> bool:
    """Whether a pure state is clearly noisy, and larger bonds would only imitate that."""
    noise = problem.noise(ansatz)
    if noise.evidence < _CLEAR_NOISE * tuning.NOISE_EVIDENCE:
        return False
    schedule = problem.schedule
    some = schedule.shots.sample(max(_GLANCE, len(schedule.shots) // 3), schedule.rng)
    missing = missing_weight(ansatz, replace(schedule, shots=some))
    return not missing.stands_out(noise.share)


def _starts_sharp(problem: Problem) -> bool:
    """Readout error needs operators. It is only more noise to a search, which amplitudes make far cheaper."""
    shots = problem.schedule.shots
    if shots.sharp or shots.listed or problem.process:
        return False
    return problem.mixed and problem.design.random


def _dense(problem: Problem) -> bool:
    """Whether the settings and the shots allow a fit of every mixed state."""
    complete = problem.design.isotropic or problem.schedule.shots.listed or problem.process
    return complete and affords_dense(problem.schedule)


def _rough_will_do(problem: Problem) -> bool:
    """Whether a mixed fit will follow that needs no converged start, as the dense one does not."""
    return problem.mixed and (problem.design.random or _dense(problem))


def _plainly_noisy(problem: Problem, ansatz: Ansatz) -> bool:
    return problem.noise(ansatz).evidence > tuning.PLAIN_NOISE_EVIDENCE


def _settled(problem: Problem, core: chain.Chain) -> Fit:
    """A pure fit spends most of its time on imitating noise, so where that is plain it stays rough."""
    schedule = problem.schedule
    core = schedule.relax(core)
    if _rough_will_do(problem) and _plainly_noisy(problem, Ansatz(core)):
        pruned = prune(core, schedule.shots.total)
        rough = polish(Ansatz(pruned), schedule.shots, limit=ROUGH_PASSES)
        # With very many shots, a state that has yet to converge looks noisy too.
        if _plainly_noisy(problem, rough.ansatz):
            return rough
        core = rough.ansatz.core
    return schedule.settle(Ansatz(core))
