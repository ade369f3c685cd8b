"""A finished job, opened again to say what to measure next."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.inputs import with_inputs
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.operators import effects
from torchqst.models.order import Order, places
from torchqst.planning.goal import check_fidelity
from torchqst.planning.next_settings import aimed_shots, next_settings, shots_needed
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.preparation import prepare
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish
from torchqst.training.noise_search import WHITE, noisy_bond
from torchqst.training.problem import Problem
from torchqst.training.pure_search import search
from torchqst.verdict.assessment import Assessment, assess
from torchqst.verdict.causes import Cause, Finding
from torchqst.wording import endings

_SAFETY = 0.05  # The next interval scatters about its extrapolation, and a second visit is dear.


@dataclass(frozen=True)
class Plan:
    """What to measure next.

    Attributes:
        shots_needed: How many more shots the wanted fidelity should take.
        settings: One row for each of those shots.
        verdict: On the shots so far.
        reasons: Sentences on how the settings were chosen, and on what to do with them.
        precision: In a plan for a target, half the width of the 90% interval that F² should get.
        reconstructable: In such a plan, whether a noisy state like the target can be reconstructed.
    """

    shots_needed: int
    settings: Settings
    verdict: str
    reasons: tuple[str, ...]
    precision: float | None = None
    reconstructable: bool | None = None


def make_plan(
    result: Result, fidelity: float, bases: str | None, seed: int, repeats: int = 1, waiting: int = 0
) -> Plan:
    """The shots that should bring the lower end of the interval to `fidelity`.

    Each setting is measured `repeats` times. `waiting` shots are measured already, and not yet fitted.
    """
    check_fidelity(fidelity)
    report = result.report
    # The checks draw random numbers, and a seed's plan stays the same from one release to the next.
    problem, shots, ansatz = reopened(result, checks=True)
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


def _reassessed(problem: Problem, ansatz: Ansatz, causes: list[Cause]) -> Assessment:
    """The stored verdict and interval stand; the new assessment only gives the directions."""
    rivals = [fit.ansatz for fit in search(problem)] if Cause.RIVAL in causes else []
    assessment = assess(ansatz.without_bursts(), problem.schedule, problem.design, rivals)
    return replace(assessment, findings=tuple(Finding.of(cause) for cause in causes))


def problem_of(result: Result, order: Order, checks: bool = False) -> Problem:
    """The shots of a finished job, made ready again with their sites in some order."""
    if result.shots is None:
        raise InputError("this result does not hold its shots; give the folder that it was written to")
    options = result._checkpoint.options
    return prepare(
        result.shots, replace(options, compute=options.compute.alone()), order=order, checks=checks
    )


def reopened(result: Result, checks: bool = False) -> tuple[Problem, Shots, Ansatz]:
    """The problem of a finished job, its shots, and the model whose refits give its shot noise."""
    state = result._checkpoint
    problem = problem_of(result, state.order, checks)
    assert result.shots is not None and state.ansatz is not None
    ansatz = state.ansatz
    wide = max(chain.bonds(ansatz.core), default=1) > noisy_bond(problem.schedule)
    if wide and ansatz.channels and not problem.process:
        # As in the fit, the shot noise of a wide state is found under white noise.
        problem = problem.sharpened()
        ansatz = polish(Ansatz(ansatz.core, white=WHITE), problem.schedule.shots).ansatz
    return problem, result.shots, ansatz
