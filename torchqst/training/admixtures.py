"""Noise that no family lists, grown from the shots as bonds are.

An admixture is an error string on the model, or another state altogether. The likeliest one is mixed in for
as long as that pays its price.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.training import work
from torchqst.training.ansatz import Ansatz, OtherState
from torchqst.training.capabilities import Feature
from torchqst.training.lbfgs import Fit
from torchqst.training.noise_search import noisy_bond
from torchqst.training.problem import Problem
from torchqst.training.state_search import likeliest_state
from torchqst.training.string_search import likeliest_string
from torchqst.training.tangent import TangentSpace

_MOST = 4  # Each admixture makes every later pass dearer.
_MOST_MEMORY = 2  # With admixtures, a chain of operators may have this many times the usual bond.
_NEARLY_AS_GOOD = 0.6  # A string is taken before a state if it gains this share of what that does.
_MOST_SHARE = 0.45  # An admixture starts as the smaller part.
_STAND_IN = 0.5  # A string whose odds fall to this share of themselves may have stood in for the next one.
# Among other noise, an admixture matters from this share of that noise, and in any case from this share.
_BESIDE_NOISE = 0.07
_ALWAYS_MATTERS = 0.015
_SAMPLE_MARGIN = 1.5  # A sample has this many times the shots that just resolve what matters.


class Admixture(NamedTuple):
    """A model with one more admixture, and the share that this seems to have."""

    start: Ansatz
    share: float


class Grown(NamedTuple):
    """A fit with the admixtures that paid, and a further one that it could not afford."""

    fit: Fit
    left_out: Admixture | None = None


def resolution(shots: PackedShots) -> float:
    """About the least share of noise that the shots can tell from none."""
    return tuning.RESOLUTION * math.sqrt(shots.sites / shots.total)


def grow(problem: Problem, fit: Fit, refit: Callable[[Ansatz], Fit]) -> Grown:
    """Mix in one admixture after another."""
    for count in range(_MOST + 1):
        found = find_admixtures(problem, fit.ansatz)
        affordable = [one for one in found if count < _MOST and _affordable(problem, one.start)]
        if not affordable:
            break
        problem.schedule.progress("mixing in other states")
        trials = [refit(one.start) for one in affordable]
        gains = [problem.schedule.gain(trial, fit) for trial in trials]
        if max(gains) <= 0:
            return Grown(fit)
        # The string comes last. A state can imitate it, and a little of the next admixture besides.
        trial = trials[-1] if gains[-1] > _NEARLY_AS_GOOD * max(gains) else trials[0]
        fit = _without_stand_ins(problem, trial, fit.ansatz, refit)
    return Grown(fit, found[0] if found else None)


def find_admixtures(problem: Problem, ansatz: Ansatz) -> list[Admixture]:
    """The other state and then the error string, each if it is worth a fit."""
    if ansatz.dense or not problem.capabilities.has(Feature.ADMIXTURES):
        return []
    problem.schedule.progress("looking for noise that the model lacks")
    # A generator of its own, so that a search which finds nothing changes nothing.
    rng = np.random.default_rng(len(ansatz.strings) + len(ansatz.others))
    whole = problem.schedule.shots
    least_share = _least_share(ansatz, whole)
    enough = _SAMPLE_MARGIN * (resolution(whole) / least_share) ** 2 if least_share else 1.0
    shots = whole.thinned(work.admixture_records(ansatz, whole), rng, everywhere=True, most_share=enough)
    state = TangentSpace(ansatz, shots, frozen=True).home

    found = []
    string_nats = 0.0
    if suspect := likeliest_string(state, shots, least_share, rng):
        odds = ansatz.strings
        odds[suspect.string] = odds.get(suspect.string, 0.0) + _odds(suspect.share)
        string_nats = suspect.gain
        found.append(Admixture(ansatz.with_strings(odds), suspect.share))

    if not problem.process:
        by_setting = problem.design.groups is not None
        core = ansatz.core if ansatz.kraus == 1 else None
        intruder = likeliest_state(state, core, shots, by_setting, problem.schedule.max_bond, rng)
        if intruder and intruder.held_out.evidence > tuning.NOISE_EVIDENCE:
            share, _, half_the_nats = intruder.held_out
            if share > least_share and 2 * half_the_nats > string_nats:
                start = replace(ansatz, others=(*ansatz.others, OtherState(intruder.core, _odds(share))))
                found.insert(0, Admixture(start, share))
    return found


def _least_share(ansatz: Ansatz, shots: PackedShots) -> float:
    """The share from which an admixture matters. A pure model claims that there is none at all."""
    if ansatz.pure:
        return 0.0
    noise = -math.expm1(TangentSpace(ansatz, shots, frozen=True).home.log_purity / 2)
    return max(resolution(shots) / 2, min(_BESIDE_NOISE * noise, _ALWAYS_MATTERS))


def _without_stand_ins(problem: Problem, fit: Fit, before: Ansatz, refit: Callable[[Ansatz], Fit]) -> Fit:
    """A fit without those strings from `before` that only stood in for its new admixture."""
    for string, earlier_odds in before.strings.items():
        odds = fit.ansatz.strings
        if odds.pop(string) < _STAND_IN * earlier_odds:
            fit = problem.schedule.better(fit, refit(fit.ansatz.with_strings(odds)))
    return fit


def _odds(share: float) -> float:
    share = min(share, _MOST_SHARE)
    return share / (1 - share)


def _affordable(problem: Problem, ansatz: Ansatz) -> bool:
    """Whether the model keeps to the user's largest bond, and its chain of operators to the budget."""
    bonds = ansatz.part_bonds
    within_cap = ansatz.memory * bonds.sum(0)[1:-1].max() <= problem.schedule.max_bond
    operator_bond = ansatz.memory * np.square(bonds).sum(0).max()
    return within_cap and operator_bond <= _MOST_MEMORY * noisy_bond(problem.schedule) ** 2
