"""Questions to a finished job: what to measure next, and how sure an observable is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.inputs import with_inputs
from torchqst.measurement.settings import Settings
from torchqst.measurement.shadow import Direct
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.observables import Local, Observables
from torchqst.models.operators import effects
from torchqst.models.order import places
from torchqst.planning.goal import check_fidelity
from torchqst.planning.next_settings import aimed_shots, next_settings, shots_needed
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.preparation import prepare
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Feature
from torchqst.training.lbfgs import polish
from torchqst.training.noise_search import WHITE, noisy_bond
from torchqst.training.problem import Problem
from torchqst.training.pure_search import search
from torchqst.training.schedule import silent
from torchqst.training.tangent import TangentSpace
from torchqst.training.work import resampling_folds
from torchqst.verdict.assessment import Assessment, assess
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.jackknife import draws, jackknife
from torchqst.wording import endings

_SAFETY = 0.05  # The next interval scatters about its extrapolation, and a second visit is dear.
_STILL = 0.3  # Refits that scatter by less than this share of the usual have outcomes that never vary.


@dataclass(frozen=True)
class Plan:
    """What to measure next.

    Attributes:
        shots_needed: How many more shots the wanted fidelity should take.
        settings: One row for each of those shots.
        verdict: On the shots so far.
        reasons: Sentences on how the settings were chosen, and on what to do with them.
    """

    shots_needed: int
    settings: Settings
    verdict: str
    reasons: tuple[str, ...]


def make_plan(
    result: Result, fidelity: float, bases: str | None, seed: int, repeats: int = 1, waiting: int = 0
) -> Plan:
    """The shots that should bring the lower end of the interval to `fidelity`.

    Each setting is measured `repeats` times. `waiting` shots are measured already, and not yet fitted.
    """
    check_fidelity(fidelity)
    report = result.report
    problem, shots, ansatz = _reopened(result)
    bases = bases or ("pauli" if shots.settings.kind == "bases" else "sphere")
    if bases not in ("sphere", "pauli"):
        raise InputError(f"a plan's bases must be sphere or pauli, got {bases!r}")
    nothing = Settings.random(bases, 1, shots.sites, shots.dim, seed=0)[:0]
    if report.estimate and report.estimate.low >= fidelity:
        reason = endings.holds_already(report.estimate.symbol, fidelity, ansatz.pure)
        return Plan(0, nothing, report.verdict, (reason,))

    assessment = _reassessed(problem, ansatz, [Cause(code) for code in report.causes])
    needed = shots_needed(assessment, report.estimate, fidelity)
    count = max(0, math.ceil(needed + _SAFETY * (needed + shots.total)) - waiting)
    counted = [endings.waiting(waiting)] if waiting else []
    if not count:
        return Plan(0, nothing, report.verdict, (*counted, endings.ENOUGH_WAITING))

    rows = math.ceil(count / repeats)
    count = rows * repeats
    rng = np.random.default_rng([seed, shots.total + waiting, 2])
    reasons = [endings.more_shots(count, fidelity), *counted]
    if shots.preparations is None:
        settings = next_settings(assessment, bases, rows, fidelity, rng, repeats)
        settings = settings.on_sites(places(problem.order, shots.sites))
        aimed = min(count // 2, aimed_shots(assessment, fidelity))
    else:
        # Inputs that span too little are no guide to the next ones.
        spanning = np.linalg.matrix_rank(effects(shots.preparations), 1e-6) == shots.dim**2
        settings = Settings.random(bases, rows, shots.sites, shots.dim, seed=rng)
        settings = with_inputs(settings, shots.preparations if spanning else "pauli", rng)
        aimed = 0
    if shots.settings.results != shots.dim:
        settings = shots.settings[rng.choice(shots.setting, rows, p=shots.counts / shots.total)]
        reasons.append(endings.SAME_POVMS)
    elif aimed:
        reasons.append(endings.aimed(aimed))
    reasons += endings.what_to_do(report.verdict)
    return Plan(count, settings.repeated(repeats), report.verdict, tuple(reasons))


def resampled(result: Result) -> Iterator[Local]:
    """States that scatter about the model as fits to fresh shots would scatter about the truth."""
    problem, shots, ansatz = _reopened(result)
    rng = problem.schedule.rng
    space = TangentSpace(ansatz, problem.schedule.shots)
    spread = draws(jackknife(space, problem.design, resampling_folds(space), (), rng, silent).points)
    usual = max(ansatz.parameters, 1) / shots.total
    # Outcomes that never vary give no scatter, yet resolve no more than other shots do.
    if ansatz.pure and np.square(spread).sum(1).mean() < _STILL * usual:
        spread += rng.standard_normal(spread.shape) / math.sqrt(2 * shots.total)
    copies = map(space.ansatz, spread)
    return (Observables(copy.purification(), copy.white_noise, problem.order) for copy in copies)


def without_a_model(result: Result) -> tuple[Local, Iterator[Local]] | None:
    """Estimates straight from the shots and copies that scatter about them, if the settings allow that."""
    in_users_order = replace(result, _checkpoint=replace(result._checkpoint, order=None))
    problem, _, _ = _reopened(in_users_order)
    if not problem.capabilities.has(Feature.PLAIN_MEANS):
        return None
    direct = Direct(problem.schedule.shots.shots, problem.schedule.shots.apparatus)
    return direct, direct.resampled(problem.design, problem.schedule.rng)


def _reassessed(problem: Problem, ansatz: Ansatz, causes: list[Cause]) -> Assessment:
    """The stored verdict and interval stand; the new assessment only gives the directions."""
    rivals = [fit.ansatz for fit in search(problem)] if Cause.RIVAL in causes else []
    assessment = assess(ansatz.without_bursts(), problem.schedule, problem.design, rivals)
    return replace(assessment, findings=tuple(Finding.of(cause) for cause in causes))


def _reopened(result: Result) -> tuple[Problem, Shots, Ansatz]:
    """The problem of a finished job, its shots, and the model whose refits give its shot noise."""
    state = result._checkpoint
    if result.shots is None or state.ansatz is None:
        raise InputError("this result does not hold its shots; give the folder that it was written to")
    options = replace(state.options, compute=state.options.compute.alone())
    problem = prepare(result.shots, options, order=state.order)
    ansatz = state.ansatz
    wide = max(chain.bonds(ansatz.core), default=1) > noisy_bond(problem.schedule)
    if wide and ansatz.channels and not problem.process:
        # As in the fit, the shot noise of a wide state is found under white noise.
        problem = problem.sharpened()
        ansatz = polish(Ansatz(ansatz.core, white=WHITE), problem.schedule.shots).ansatz
    return problem, result.shots, ansatz
