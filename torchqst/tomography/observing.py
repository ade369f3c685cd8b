"""Observables of a finished job, with the errors that its shots give them."""

import math
from collections.abc import Iterator

import numpy as np

from torchqst.figures import observation_errors
from torchqst.figures.observation import Questions
from torchqst.figures.observation_errors import Answers, Refits
from torchqst.measurement.shadow import Direct
from torchqst.models.observables import Local, Observables
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.followup import problem_of, reopened
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Feature
from torchqst.training.problem import Problem
from torchqst.training.schedule import silent
from torchqst.training.tangent import TangentSpace
from torchqst.training.work import resampling_folds
from torchqst.verdict.distance import NINETY
from torchqst.verdict.jackknife import draws, jackknife

_STILL = 0.3  # Refits that scatter by less than this share of the usual have outcomes that never vary.


def with_errors(result: Result, state: Observables, wanted: Questions, folds: int | None = None) -> Answers:
    """The answers of a trusted result that holds its shots, whose model is `state`.

    Each is the plain mean of the shots, where that is the safer. `folds` limits the refits of the model.
    """
    problem, _, ansatz = reopened(result)
    refits = _refitted(problem, ansatz, folds)
    found = observation_errors.from_model(wanted, state, refits, _unresolved_noise(result))
    if any(question.shots for question in wanted.values()) and (plain := without_a_model(result)):
        direct, copies = plain
        means = observation_errors.from_shots(observation_errors.within_reach(wanted, direct), direct, copies)
        found |= {place: observation_errors.safer(found[place], mean) for place, mean in means.items()}
    return found


def without_a_model(result: Result) -> tuple[Direct, Iterator[Local]] | None:
    """Estimates straight from the shots and copies that scatter about them, if the settings allow that."""
    problem = problem_of(result, order=None)
    if not problem.capabilities.has(Feature.PLAIN_MEANS):
        return None
    direct = Direct(problem.schedule.shots.shots, problem.schedule.shots.apparatus)
    return direct, direct.resampled(problem.design, problem.schedule.rng)


def _refitted(problem: Problem, ansatz: Ansatz, folds: int | None) -> Refits:
    shots = problem.schedule.shots
    rng = problem.schedule.rng
    space = TangentSpace(ansatz, shots)
    folds = folds or resampling_folds(space)
    spread = draws(jackknife(space, problem.design, folds, (), rng, silent).points)
    usual = max(ansatz.parameters, 1) / shots.total
    # Outcomes that never vary give no scatter, yet resolve no more than other shots do.
    if ansatz.pure and np.square(spread).sum(1).mean() < _STILL * usual:
        spread += rng.standard_normal(spread.shape) / math.sqrt(2 * shots.total)
    # Noise has curved valleys where the state hardly moves. A straight line far past a refit leaves them.
    stretch = 1.0 if ansatz.pure else math.sqrt(folds - 1)
    copies = map(space.ansatz, spread / stretch)
    states = (Observables(copy.purification(), copy.white_noise, problem.order) for copy in copies)
    return Refits(states, stretch, shots.total)


def _unresolved_noise(result: Result) -> float:
    """One standard error of the share of noise that the model lacks, or has too much of.

    It follows from the interval of the purity, which does not take the model's noise for granted.
    """
    ends = result.report.purity_interval
    if ends is None:
        return 0.0
    ansatz = result._checkpoint.ansatz
    assert ansatz is not None
    own = 1.0 if ansatz.pure else float(ansatz.model().purity().detach())
    return min(1.0, max(abs(math.sqrt(end / own) - 1) for end in ends) / NINETY)
