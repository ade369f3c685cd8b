"""The paper's loop, as steps from one checkpoint to the next: train, estimate, stop or choose settings."""

import itertools
import math
from dataclasses import replace
from time import perf_counter

import numpy as np

from torchqst.estimation import planning, virtual
from torchqst.estimation.assessment import Assessment
from torchqst.measurement.inputs import with_inputs
from torchqst.measurement.settings import Distribution, Settings
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine, along
from torchqst.models.order import listed
from torchqst.models.process import Process, state_of
from torchqst.tomography.checkpoint import AIMABLE, Checkpoint, Goal
from torchqst.tomography.findings import Report, Step
from torchqst.tomography.fitting import one_by_one
from torchqst.tomography.ordering import first_order, search_in_order
from torchqst.tomography.problem import Options, Problem
from torchqst.tomography.purity import PurityCheck
from torchqst.tomography.reconstruct import choose
from torchqst.tomography.summary import summarise, with_faults
from torchqst.training.schedule import Progress

_FIRST_BATCH, _FIRST_PER_SITE = 100, 25  # About the least that finds an entangled state.
_FIRST_SETTINGS = 48  # Enough to look random, and to see every pair of neighbours in all bases.
_USUAL_RATIO = 2.5  # The shots of a run on a noisy device, over the limit for its parameters.
# An eager loop multiplies its shots by the need with this margin, within these limits; or else blindly.
_EAGER_MARGIN, _EAGER_GROWTH, _EAGER_BLIND = 1.25, (1.35, 6.0), 3.0
_TRUSTED_GROWTH, _DOUBTFUL_GROWTH = 2, 1.2  # Of the shots, between two searches from scratch.
_SHOTS_TO_JUDGE = 50  # For each parameter. With fewer, a misfit may be a bond that has yet to grow.
# A batch takes this share of a need that is over so much of the shots, and at least so much of them.
_CAUTION, _FAR, _LEAST_BATCH = 0.75, 0.15, 0.03


def expected_shots(sites: int, dim: int, goal: Goal) -> int:
    """What the goal takes if the bonds are 2, which is all that can be said before any shot."""
    # A process has twice the sites, and twice the bond within each pair of them.
    sites, each = (2 * sites, 8) if goal.preparations else (sites, 4)
    parameters = min(each * (dim - 1) * sites, dim ** min(sites, 20) - 1)
    return min(goal.max_shots, math.ceil(_USUAL_RATIO * parameters / (-2 * math.log(goal.fidelity))))


def begin(
    sites: int, dim: int, options: Options, goal: Goal, custom: Distribution | None, eager: bool = False
) -> Checkpoint:
    """A loop with nothing measured. An `eager` one asks for few, large batches."""
    count = max(
        _FIRST_BATCH,
        _FIRST_PER_SITE * sites * (dim - 1) * (4 if goal.preparations else 1),
        _FIRST_SETTINGS * goal.shots_per_setting,
    )
    count = min(max(count, eager * expected_shots(sites, dim, goal) // 2), -(-goal.max_shots // 4))
    rng, rows = np.random.default_rng([options.seed, 0, 1]), _rows(goal.batch or count, goal, 0)
    pending = _drawn(goal, custom, rows, sites, dim, rng).repeated(goal.shots_per_setting)
    return Checkpoint(options, goal, pending=pending[: goal.max_shots], aiming=goal.bases == "adaptive")


def _drawn(
    goal: Goal, custom: Distribution | None, rows: int, sites: int, dim: int, rng: np.random.Generator
) -> Settings:
    settings = Settings.random(custom or goal.kind, rows, sites, dim, seed=rng)
    return with_inputs(settings, goal.preparations, rng) if goal.preparations else settings


def _rows(count: int, goal: Goal, total: int) -> int:
    """The settings for about `count` shots more, within the cap."""
    return max(
        1, min(-(-count // goal.shots_per_setting), (goal.max_shots - total) // goal.shots_per_setting)
    )


def resumed(stored: Checkpoint, options: Options, goal: Goal) -> Checkpoint:
    """A stored job under today's goal. It lacks that goal where an `update` must come first."""
    report = stored.report
    if stored.pending is None:
        return replace(stored, options=options)
    if report and stored.goal != goal and _stop(goal, report, ()):
        return replace(stored, options=options, goal=None, pending=None)
    return replace(
        stored, options=options, goal=goal, pending=stored.pending[: goal.max_shots - stored.trained]
    )


def update(
    state: Checkpoint,
    goal: Goal,
    shots: Shots,
    custom: Distribution | None,
    given: BornMachine | Process | None,
    progress: Progress,
    eager: bool = False,
) -> Checkpoint:
    """Train on all shots so far, and either stop or choose the next batch. The target only gets a figure."""
    started, options, last, total = perf_counter(), state.options, state.report, shots.total
    # Early batches may have led to a local optimum, so the search starts afresh now and then.
    growth = _TRUSTED_GROWTH if last and last.verdict == "trusted" else _DOUBTFUL_GROWTH
    fresh = total >= growth * state.searched
    problem, searched = search_in_order(
        lambda order: Problem.of(shots, options, progress, order).after(state.trained),
        state.order or first_order(shots, options),
        state.pure,
        fresh,
    )
    order, sites = problem.order, listed(None if problem.process else problem.order, shots.sites)
    found, target = choose(problem, searched, options.model), along(state_of(given), order) if given else None
    report, ansatz = summarise(problem, found, target), found.fit.ansatz
    history = tuple(step for step in (last.history if last else ()) if step.shots < total)
    step = Step(total, report.nll, max(report.bond_dimensions, default=1), report.verdict, report.estimate)
    rng, purity = np.random.default_rng([options.seed, total, 1]), None
    if options.model == "auto" and ansatz.pure and report.estimate:
        purity = PurityCheck.of(found.assessment, _hoped((*history, step)), goal, rng, progress)
    stopped = _stop(goal, report, (*history, step), purity)
    if last and last.history and last.shots == total and report.verdict == "trusted":
        # Only the goal has changed.
        step = replace(last.history[-1], verdict=report.verdict, estimate=report.estimate)
        report = replace(report, paper_estimate=last.paper_estimate)
    elif state.ansatz is not None and state.trained < total and state.order == order:
        r_succ = virtual.distance(state.ansatz, ansatz)
        step = replace(step, r_succ=r_succ)
        # Mixed replicas cost several times the fit, so they wait for the end.
        wanted = (
            options.replicas
            and shots.measured is None
            and shots.exposure is None
            and not problem.process
            and report.verdict == "trusted"
            and (ansatz.pure or (stopped and not found.wide))
        )
        # Counts can stand for more shots than can be simulated one by one.
        if wanted and total <= max(10**6, 10 * len(shots)):
            settings, sizes = (
                shots.settings.on_sites(sites)[shots.setting[one_by_one(shots)]],
                (state.trained, total),
            )
            copies = virtual.run_replicas(ansatz, problem.schedule, settings, sizes, options.replicas)
            step = replace(step, c=copies.constant(), r_est=math.sqrt(copies.constant() * r_succ))
            report = replace(report, paper_estimate=copies.estimate(r_succ, ansatz.pure))
    report = with_faults(report, problem, target) if stopped else report
    aiming = state.aiming or bool({"loose", "mirror", "rival"} & set(report.causes))
    pending = None
    if not stopped:
        count = (
            _eager_batch(step, goal, purity)
            if eager
            else (purity and purity.batch) or _batch((*history, step), goal)
        )
        rows = _rows(goal.batch or count, goal, total)
        if aiming and goal.bases in AIMABLE and not problem.process:
            pending = planning.next_settings(
                found.assessment, goal.kind, rows, goal.fidelity, rng, goal.shots_per_setting
            )
        else:
            pending = _drawn(goal, custom, rows, shots.sites, shots.dim, rng).on_sites(sites)
        if purity:
            purity.mix_into(pending, rng)
        pending = pending.on_sites(np.argsort(sites)).repeated(goal.shots_per_setting)
    report = replace(
        report,
        seconds=(last.seconds if last else 0.0) + perf_counter() - started,
        reasons=(*report.reasons, _ending(stopped, goal, report, found.assessment, purity)),
        notes=shots.notes,
        stopped=stopped,
        history=(*history, step),
    )
    return Checkpoint(
        options, goal, found.pure, ansatz, report, pending, total if fresh else state.searched, aiming, order
    )


def _stop(
    goal: Goal, report: Report, history: tuple[Step, ...], purity: PurityCheck | None = None
) -> str | None:
    if report.estimate and report.estimate.low >= goal.fidelity:
        if purity is None or purity.fidelity >= goal.fidelity:
            return "reached"
        if purity.needed > goal.max_shots:
            return "reached_if_pure"
    # A misfit that outlasts a doubling of the shots is not one that more of them will mend.
    misfits = list(itertools.takewhile(lambda step: step.verdict == "misfit", reversed(history)))
    if len(misfits) >= 3 and report.shots >= max(2 * misfits[-1].shots, _SHOTS_TO_JUDGE * report.parameters):
        return "misfit"
    return "max_shots" if report.shots + goal.shots_per_setting > goal.max_shots else None


def _hoped(steps: tuple[Step, ...]) -> float:
    """The upper end of −ln F² now, or as the step before predicts it if that is lower.

    A few very unlikely shots can make one interval far too wide, and a batch that followed it far too large.
    """
    return (
        min(-2 * math.log(max(s.estimate.low, 1e-9)) * s.shots for s in steps[-2:] if s.estimate)
        / steps[-1].shots
    )


def _batch(steps: tuple[Step, ...], goal: Goal) -> int:
    """Double while the goal is far, and stop a little short of it, since the extrapolation is rough."""
    total, estimate, allowed = steps[-1].shots, steps[-1].estimate, -2 * math.log(goal.fidelity)
    if estimate is None:
        return math.ceil(total / 2)
    # As shares of the shots so far.
    needed = min(_hoped(steps[-1:]) / allowed - 1, max(_hoped(steps) / allowed - 1, _FAR))
    return math.ceil(total * min(1, max(_LEAST_BATCH, _CAUTION * needed if needed > _FAR else needed)))


def _eager_batch(step: Step, goal: Goal, purity: PurityCheck | None) -> int:
    """All that the goal should take, and a little more, since another job costs more than spare shots."""
    low = purity.fidelity if purity and purity.fidelity else step.estimate.low if step.estimate else None
    factor = _EAGER_MARGIN * math.log(max(low, 1e-9)) / math.log(goal.fidelity) if low else _EAGER_BLIND
    return math.ceil(step.shots * (np.clip(factor, *_EAGER_GROWTH) - 1))


def _ending(
    stopped: str | None, goal: Goal, report: Report, assessment: Assessment, purity: PurityCheck | None
) -> str:
    wanted = f"{'Hilbert–Schmidt F' if report.model == 'mixed' else 'F'} ≥ {goal.fidelity:g}"
    if stopped == "reached":
        meaning = "It assumes that the state is pure, as --model pure does."
        if purity:
            meaning = "It does not assume that the state is pure: white and local noise are allowed for."
        elif report.model == "mixed":
            meaning = (
                "That is the model against the noisy state that the device makes; it says nothing of how "
                "near that state is to an ideal one."
            )
        return f"Measuring stopped: {wanted} holds with 95% confidence. {meaning}"
    if purity and report.estimate and report.estimate.low >= goal.fidelity:
        where = "Measuring stopped" if stopped else "The run is not finished"
        cost = f" To rule that out would take more than the cap of {goal.max_shots:,} shots." * bool(stopped)
        return (
            f"{where}: {wanted} is reached only if the state is pure. Noise that these shots would not show "
            f"could lower it to {math.floor(1e4 * purity.fidelity) / 1e4:g}.{cost}"
        )
    if stopped == "misfit":
        return f"Measuring stopped without reaching {wanted}: more shots do not mend the misfit."
    where = (
        f"Measuring stopped at the cap of {goal.max_shots:,} shots" if stopped else "The run is not finished"
    )
    if report.verdict != "trusted":
        return f"{where}: {wanted} is not reached."
    needed = planning.shots_needed(assessment, report.estimate, goal.fidelity)
    return f"{where}: {wanted} is not reached, and needs about {needed:,} shots more."
