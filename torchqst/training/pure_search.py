"""The search for the best pure state, from which every fit starts."""

import functools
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

_SMALL_DATA = 100_000  # Below so many records times sites, five more searches take about a second.
_AGREEMENT = 0.1  # Nats a shot within which two searches have found one optimum. A wrong site costs more.
_GLANCE = 20_000  # So many records, or a third of them, show a missing bond beside plain noise.


class Look(NamedTuple):
    """The end of one search from scratch, and the fit that it settles to."""

    start: chain.Chain
    fit: Fit


def first_look(problem: Problem) -> Look:
    """The first search from scratch."""
    problem = problem.sharpened() if _starts_sharp(problem) else problem
    return Look(start := problem.schedule.explore(), _settled(problem, start))


def search(
    problem: Problem, start: chain.Chain | None = None, fresh: bool = True, first: Look | None = None
) -> list[Fit]:
    """Pure fits, best first: one that goes on from `start`, and one from scratch if `fresh`.

    A local optimum looks like noise, and designed settings have many of them, so both earn more tries.
    `first` is the `first_look`, if that was taken already.
    """
    schedule, packed = problem.schedule, problem.schedule.shots
    if _starts_sharp(problem):
        found = search(problem.sharpened(), start, fresh, first)[0]
        if wide.too_wide(schedule, found.ansatz.core):
            return [found]
        start, fresh = found.ansatz.core, False
    fits = [] if start is None else [_settled(problem, start)]
    if fresh or start is None:
        first = first or first_look(problem)
        fits.append(first.fit)
        evidence = min(problem.noise(fit.ansatz).evidence for fit in fits)
        small = len(packed) * packed.sites < _SMALL_DATA
        noisy = (
            _rough_will_do(problem)
            and evidence > tuning.PLAIN_NOISE_EVIDENCE
            and (_dense(problem) or not small)
        )
        for _ in range((5 if small else 2) * (evidence > tuning.NOISE_EVIDENCE or not problem.design.random)):
            other = schedule.explore()
            if (
                noisy
                and abs(mean_nll(Ansatz(other), packed) - mean_nll(Ansatz(first.start), packed)) < _AGREEMENT
            ):
                break
            fits.append(_settled(problem, other))

    def only_noise_is_left(ansatz: Ansatz) -> bool:
        noise = problem.noise(ansatz)
        if noise.evidence < 4 * tuning.NOISE_EVIDENCE:
            return False
        some = replace(schedule, shots=packed.sample(max(_GLANCE, len(packed) // 3), schedule.rng))
        return not missing_weight(ansatz, some).stands_out(noise.share)

    best = functools.reduce(schedule.better, fits)
    return [schedule.improve(best, only_noise_is_left), *(fit for fit in fits if fit is not best)]


def mean_nll(ansatz: Ansatz, shots: PackedShots) -> float:
    with torch.no_grad():
        return -shots.mean(ansatz.model(canonical=False)(shots).numpy())


def missing_weight(pure: Ansatz, schedule: Schedule) -> Missing:
    shots = schedule.shots if schedule.shots.apparatus.process else schedule.shots.sharpened()
    return find_missing(TangentSpace(pure, shots), schedule.rng)


def _starts_sharp(problem: Problem) -> bool:
    """Readout error needs operators. It is only more noise to a search, which amplitudes make far cheaper."""
    packed = problem.schedule.shots
    return not (packed.sharp or packed.listed or problem.process) and problem.mixed and problem.design.random


def _dense(problem: Problem) -> bool:
    return (problem.design.isotropic or problem.schedule.shots.listed or problem.process) and affords_dense(
        problem.schedule
    )


def _rough_will_do(problem: Problem) -> bool:
    """Whether a mixed fit will follow that needs no converged start, as the dense one does not."""
    return problem.mixed and (problem.design.random or _dense(problem))


def _settled(problem: Problem, core: chain.Chain) -> Fit:
    """A pure fit spends most of its time on imitating noise, so where that is plain it stays rough."""
    schedule, packed = problem.schedule, problem.schedule.shots
    core = schedule.relax(core)
    if _rough_will_do(problem) and problem.noise(Ansatz(core)).evidence > tuning.PLAIN_NOISE_EVIDENCE:
        rough = polish(Ansatz(prune(core, packed.total)), packed, limit=ROUGH_PASSES)
        # With very many shots, a state that has yet to converge looks noisy too.
        if problem.noise(rough.ansatz).evidence > tuning.PLAIN_NOISE_EVIDENCE:
            return rough
        core = rough.ansatz.core
    return schedule.settle(Ansatz(core))
