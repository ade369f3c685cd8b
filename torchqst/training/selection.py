"""The choice between a pure model and the families of noise, by likelihood and price."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torchqst import tuning
from torchqst.models import chain
from torchqst.training import wide
from torchqst.training.admixtures import Grown, grow
from torchqst.training.ansatz import Ansatz
from torchqst.training.dense_fit import overrules
from torchqst.training.lbfgs import Fit
from torchqst.training.missing_weight import find_missing
from torchqst.training.noise_search import LEAST_WHITE, depolarising, fit_mixed, noisy_bond, with_bursts
from torchqst.training.problem import Problem
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace


class Contest(NamedTuple):
    """The mixed fits against the pure one.

    Attributes:
        winner: The best mixed fit if it has earned its place, and else the pure one.
        fits: All mixed fits.
        alternatives: Those that are likelier than the winner, and that the shots do not clearly reject.
    """

    winner: Fit
    fits: list[Fit]
    alternatives: list[Ansatz]

    @property
    def dense(self) -> Fit | None:
        return next((fit for fit in self.fits if fit.ansatz.dense), None)


def hold_contest(problem: Problem, pure: Fit) -> Contest:
    """Fit the families of noise, starting from the pure fit, and judge them as the user's `model` allows."""
    model = problem.options.model
    # Where some observables were never measured, the simpler model is no safer a guess than the richer.
    schedule = replace(problem.schedule, lenient=problem.design.blind_pair is not None)
    fits = fit_mixed(schedule, pure.ansatz.core)
    if model == "pure":
        margin = tuning.OVERRULING_MARGIN
    elif schedule.lenient:
        margin = tuning.LENIENT_MARGIN
    else:
        margin = tuning.MIXED_MARGIN
    winner = fits[0] if model == "mixed" or schedule.gain(fits[0], pure) > margin else pure
    alternatives = [
        fit.ansatz
        for fit in fits
        if fit.nll < winner.nll and problem.schedule.gain(fit, winner) > -tuning.NOT_REJECTED
    ]
    return Contest(winner, fits, alternatives)


def finalists(problem: Problem, contest: Contest) -> tuple[Fit, Fit]:
    """The mixed fit to assess, and the same with bursts of errors where those were tried."""
    schedule = problem.schedule
    plain = bursty = contest.winner
    if problem.design.blind_pair is None:
        plain, bursty = _offer_bursts(schedule, contest.winner, contest.fits)
    local = functools.reduce(
        schedule.better, (fit for fit in (*contest.fits, bursty) if fit.ansatz.kraus == 1)
    )
    if contest.dense and overrules(contest.dense, local, schedule.shots.total):
        return contest.dense, contest.dense
    return plain, bursty


def with_admixtures(problem: Problem, fit: Fit) -> Grown:
    """A fit with all the admixtures that pay, and with no more other noise than it then needs."""
    schedule = replace(problem.schedule, max_bond=noisy_bond(problem.schedule))
    grown = grow(problem, fit, lambda start: schedule.settle(start, fit))
    if grown.fit is fit:
        return grown
    best = grown.fit
    for start in _plainer(best.ansatz, schedule):
        best = schedule.better(best, schedule.attempt(start, best))
    if best.ansatz.white is not None:
        best = schedule.better(best, schedule.attempt(replace(best.ansatz, white=None), best))
    return grown._replace(fit=schedule.improve(best) if best.ansatz.kraus == 1 else best)


def best_admixed(problem: Problem, chosen: Fit, fits: Sequence[Fit]) -> Grown:
    """`with_admixtures` of the chosen fit. A purification may only imitate them, and so must compete."""
    schedule = problem.schedule
    if chosen.ansatz.kraus > 1:
        grown = with_admixtures(problem, schedule.best([fit for fit in fits if fit.ansatz.kraus == 1]))
        overruled = chosen.ansatz.dense and overrules(chosen, grown.fit, schedule.shots.total)
        if grown.fit.ansatz.admixed and schedule.gain(grown.fit, chosen) > 0 and not overruled:
            return grown
    return with_admixtures(problem, chosen)


def _plainer(admixed: Ansatz, schedule: Schedule) -> Iterator[Ansatz]:
    """The same admixtures with simpler noise beside them, which may only have stood in for them."""
    local = admixed.with_strings({}).channels
    if not local:
        return
    white = replace(admixed, channels=(), white=max(LEAST_WHITE, abs(admixed.white or 0)))
    yield white.with_strings(admixed.strings)
    if len(local) > 1 or local[0].values.size > 1:
        yield replace(white, channels=depolarising(schedule.shots)).with_strings(admixed.strings)


def too_wide_for_noise(problem: Problem, pure: Ansatz) -> bool:
    """Whether a state is plainly noisy, and has bonds that a chain of operators cannot afford."""
    shots = problem.schedule.shots
    if not (problem.mixed and problem.design.random) or pure.parameters >= tuning.TOO_UNCERTAIN * shots.total:
        return False
    noisy = (
        problem.options.model == "mixed"
        or not shots.sharp
        or problem.noise(pure).evidence > tuning.PLAIN_NOISE_EVIDENCE
    )
    return noisy and wide.too_wide(problem.schedule, pure.core)


def held_back(problem: Problem, noisy: Ansatz) -> bool:
    """Whether the cap on the bonds of operators may have cost a noisy fit something."""
    schedule = problem.schedule
    if problem.process or not problem.design.random or noisy.kraus > 1:
        return False
    cap = noisy_bond(schedule)
    if max(chain.bonds(noisy.core), default=1) < cap or cap >= schedule.max_bond:
        return False
    # Where the cap is just enough, a wide fit would spend minutes on bonds that imitate the local noise.
    return not noisy.channels or find_missing(TangentSpace(noisy, schedule.shots), schedule.rng).stands_out(0)


def likeliest(fits: Sequence[Fit]) -> Ansatz:
    """The model with the highest likelihood, whatever its price."""
    return min(fits, key=lambda fit: fit.nll).ansatz


def _offer_bursts(schedule: Schedule, winner: Fit, fits: Sequence[Fit]) -> tuple[Fit, Fit]:
    """A fit and the same with bursts. Local noise with bursts may beat a general purification."""
    if winner.ansatz.kraus == 1:
        return winner, with_bursts(schedule, winner) or winner
    local = functools.reduce(schedule.better, (fit for fit in fits if fit.ansatz.channels))
    bursty = with_bursts(schedule, local, winner)
    handicap = 0.0
    if not winner.ansatz.dense:
        handicap = tuning.FREE_CHOICE * (winner.ansatz.parameters - local.ansatz.parameters)
    if bursty and schedule.gain(bursty, winner) > -handicap:
        return local, bursty
    return winner, winner
