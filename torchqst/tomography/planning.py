"""Questions to a finished job: what to measure next, and how sure an observable is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchqst.errors import InputError
from torchqst.estimation import jackknife, planning
from torchqst.estimation.assessment import Finding, assess
from torchqst.estimation.direct import Direct
from torchqst.measurement.inputs import with_inputs
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.observables import Local, Observables
from torchqst.models.operators import effects
from torchqst.models.order import places
from torchqst.tomography.checkpoint import Result, check_fidelity
from torchqst.tomography.problem import Problem
from torchqst.tomography.searching import search
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish
from torchqst.training.noise_search import WHITE, noisy_bond
from torchqst.training.schedule import silent
from torchqst.training.tangent import TangentSpace

_SAFETY = 0.05  # The next interval scatters about its extrapolation, and a second visit is dear.
_RESAMPLING_WORK = 4e9  # Multiplications that take a few seconds.
_SITE_WORK, _CHANNEL_WORK = 1e5, 100  # Python's time for a site, and a channel's refits as a multiple.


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
    (problem, shots, ansatz), report = _reopened(result), result.report
    bases = bases or ("pauli" if shots.settings.kind == "bases" else "sphere")
    if bases not in ("sphere", "pauli"):
        raise InputError(f"a plan's bases must be sphere or pauli, got {bases!r}")
    nothing = Settings.random(bases, 1, shots.sites, shots.dim, seed=0)[:0]
    if report.estimate and report.estimate.low >= fidelity:
        holds = f"{report.estimate.symbol} ≥ {fidelity:g} holds already, with 95% confidence"
        return Plan(0, nothing, report.verdict, (holds + ", if the state is pure" * ansatz.pure + ".",))
    rivals = [fit.ansatz for fit in search(problem)] if "rival" in report.causes else []
    assessment = assess(ansatz.without_memory(), problem.schedule, problem.design, rivals)
    # The stored verdict and interval stand; the new assessment only gives the directions.
    assessment = replace(assessment, findings=tuple(Finding(cause, "") for cause in report.causes))
    needed = planning.shots_needed(assessment, report.estimate, fidelity)
    count = max(0, math.ceil(needed + _SAFETY * (needed + shots.total)) - waiting)
    counted = [f"{waiting:,} shots were measured after the last fit, and are counted."] * bool(waiting)
    if not count:
        return Plan(
            0, nothing, report.verdict, (*counted, "They should be enough: resume the run to fit them.")
        )
    rows, rng = -(-count // repeats), np.random.default_rng([seed, shots.total + waiting, 2])
    if shots.preparations is None:
        settings = planning.next_settings(assessment, bases, rows, fidelity, rng, repeats)
        settings = settings.on_sites(places(problem.order, shots.sites))
    else:
        # Inputs that span too little are no guide to the next ones.
        spanning = np.linalg.matrix_rank(effects(shots.preparations), 1e-6) == shots.dim**2
        settings = Settings.random(bases, rows, shots.sites, shots.dim, seed=rng)
        settings = with_inputs(settings, shots.preparations if spanning else "pauli", rng)
    count = rows * repeats
    reasons = [f"About {count:,} more shots should give F ≥ {fidelity:g} with 95% confidence.", *counted]
    if shots.settings.results != shots.dim:
        settings = shots.settings[rng.choice(shots.setting, rows, p=shots.counts / shots.total)]
        reasons.append("The settings repeat the POVMs measured so far, since other kinds cannot join those.")
    elif aimed := (not problem.process) * min(count // 2, planning.aimed_shots(assessment, fidelity)):
        reasons.append(f"{aimed:,} of the shots are aimed at what the shots so far leave loose.")
    if report.verdict == "undetermined":
        reasons.append("The state is not yet fixed, so this count is a first guess. Plan again afterwards.")
    if report.verdict == "misfit":
        reasons.append(
            "The model does not explain the shots, and more of them may not mend that: see the report."
        )
    reasons.append(
        "Measure every setting as often as it is listed, and fit the old and the new shots together."
    )
    return Plan(count, settings.repeated(repeats), report.verdict, tuple(reasons))


def resampled(result: Result) -> Iterator[Local]:
    """States that scatter about the model as fits to fresh shots would scatter about the truth."""
    problem, shots, ansatz = _reopened(result)
    space, rng = TangentSpace(ansatz, problem.schedule.shots), problem.schedule.rng
    # The error bar is itself good to 1/√(2·folds), so take as many as a few seconds allow.
    overhead = _SITE_WORK * shots.sites * (1 + _CHANNEL_WORK * len(ansatz.channels))
    work = len(space.shots) * float(space.home.bonds @ space.home.bonds + 10 * shots.sites) + overhead
    folds = int(np.clip(_RESAMPLING_WORK / work, 16, 200))
    points = jackknife.jackknife(space, problem.design, folds, (), rng, silent).points
    draws, usual = jackknife.draws(points), max(ansatz.parameters, 1) / shots.total
    # Outcomes that never vary give no scatter, yet resolve no more than other shots do.
    if ansatz.pure and np.square(draws).sum(1).mean() < 0.3 * usual:
        draws += rng.standard_normal(draws.shape) / math.sqrt(2 * shots.total)
    return (
        Observables(one.purification(), one.white_noise, problem.order) for one in map(space.ansatz, draws)
    )


def without_a_model(result: Result) -> tuple[Local, Iterator[Local]] | None:
    """Estimates straight from the shots and copies that scatter about them, if the settings allow that."""
    problem, _, _ = _reopened(replace(result, _checkpoint=replace(result._checkpoint, order=None)))
    if not problem.independent:
        return None
    direct = Direct(problem.schedule.shots.shots, problem.schedule.shots.apparatus)
    return direct, direct.resampled(problem.design, problem.schedule.rng)


def _reopened(result: Result) -> tuple[Problem, Shots, Ansatz]:
    state = result._checkpoint
    if result.shots is None or state.ansatz is None:
        raise InputError("this result does not hold its shots; give the folder that it was written to")
    options = replace(state.options, compute=state.options.compute.alone())
    problem, ansatz = Problem.of(result.shots, options, order=state.order), state.ansatz
    if (
        ansatz.channels
        and not problem.process
        and max(chain.bonds(ansatz.core), default=1) > noisy_bond(problem.schedule)
    ):
        # As in the fit, the shot noise of a wide state is found under white noise.
        sharp = replace(problem.schedule, shots=problem.schedule.shots.sharpened())
        problem, ansatz = (
            replace(problem, schedule=sharp),
            polish(Ansatz(ansatz.core, white=WHITE), sharp.shots).ansatz,
        )
    return problem, result.shots, ansatz
