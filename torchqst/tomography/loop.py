"""The paper's loop, as steps from one checkpoint to the next: train, estimate, stop or choose settings."""

import itertools
import math
from dataclasses import replace
from time import perf_counter

import numpy as np

from torchqst.estimation import planning, virtual
from torchqst.estimation.assessment import Assessment
from torchqst.measurement.settings import Distribution, Settings
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine
from torchqst.tomography.checkpoint import Checkpoint, Goal
from torchqst.tomography.findings import Report, Step
from torchqst.tomography.fitting import one_by_one
from torchqst.tomography.reconstruct import Options, Problem, choose, search
from torchqst.tomography.summary import summarise
from torchqst.training.schedule import Progress

_FIRST_BATCH, _FIRST_PER_SITE = 100, 25  # About the least that finds an entangled state.
_TRUSTED_GROWTH, _DOUBTFUL_GROWTH = 2, 1.2  # Of the shots, between two searches from scratch.
_SHOTS_TO_JUDGE = 50  # For each parameter. With fewer, a misfit may be a bond that has yet to grow.
# A batch takes this share of a need that is over so much of the shots, and at least so much of them.
_CAUTION, _FAR, _LEAST_BATCH = 0.75, 0.15, 0.03


def begin(sites: int, dim: int, options: Options, goal: Goal, custom: Distribution | None) -> Checkpoint:
    """A loop with nothing measured."""
    count = goal.batch or min(max(_FIRST_BATCH, _FIRST_PER_SITE * sites * (dim - 1)), -(-goal.max_shots // 4))
    rng = np.random.default_rng([options.seed, 0, 1])
    pending = Settings.random(custom or _kind(goal), min(count, goal.max_shots), sites, dim, seed=rng)
    return Checkpoint(options, goal, pending=pending, aiming=goal.bases == "adaptive")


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
    target: BornMachine | None,
    progress: Progress,
) -> Checkpoint:
    """Train on all shots so far, and either stop or choose the next batch. `target` only gets a figure."""
    started, options, last, total = perf_counter(), state.options, state.report, shots.total
    problem = Problem.of(shots, options, progress).after(state.trained)
    # Early batches may have led to a local optimum, so the search starts afresh now and then.
    fresh = (
        total
        >= (_TRUSTED_GROWTH if last and last.verdict == "trusted" else _DOUBTFUL_GROWTH) * state.searched
    )
    found = choose(problem, search(problem, state.pure, fresh), options.model)
    report, ansatz = summarise(problem, found, target), found.fit.ansatz
    history = tuple(step for step in (last.history if last else ()) if step.shots < total)
    step = Step(total, report.nll, max(report.bond_dimensions, default=1), report.verdict, report.estimate)
    stopped = _stop(goal, report, (*history, step))
    if last and last.history and last.shots == total and report.verdict == "trusted":
        # Only the goal has changed.
        step = replace(last.history[-1], verdict=report.verdict, estimate=report.estimate)
        report = replace(report, paper_estimate=last.paper_estimate)
    elif state.ansatz is not None and state.trained < total:
        r_succ = virtual.distance(state.ansatz, ansatz)
        step = replace(step, r_succ=r_succ)
        # Mixed replicas cost several times the fit, so they wait for the end.
        wanted = options.replicas and report.verdict == "trusted" and (ansatz.pure or stopped)
        # Counts can stand for more shots than can be simulated one by one.
        if wanted and total <= max(10**6, 10 * len(shots)):
            settings, sizes = shots.settings[shots.setting[one_by_one(shots)]], (state.trained, total)
            copies = virtual.run_replicas(ansatz, problem.schedule, settings, sizes, options.replicas)
            step = replace(step, c=copies.constant(), r_est=math.sqrt(copies.constant() * r_succ))
            report = replace(report, paper_estimate=copies.estimate(r_succ))
    if stopped and report.verdict != "trusted":
        # The later shots have overturned what earlier batches seemed to show.
        history = tuple(replace(earlier, estimate=None, c=None, r_est=None) for earlier in history)
    aiming = state.aiming or bool({"loose", "mirror", "rival"} & set(report.causes))
    pending = None
    if not stopped:
        count = min(goal.batch or _batch(report, found.assessment, goal), goal.max_shots - total)
        rng = np.random.default_rng([options.seed, total, 1])
        if aiming and goal.bases in ("sphere", "pauli", "adaptive"):
            pending = planning.next_settings(found.assessment, _kind(goal), count, goal.fidelity, rng)
        else:
            pending = Settings.random(custom or goal.bases, count, shots.sites, shots.dim, seed=rng)
    report = replace(
        report,
        seconds=(last.seconds if last else 0.0) + perf_counter() - started,
        reasons=(*report.reasons, _ending(stopped, goal, report, found.assessment)),
        notes=shots.notes,
        stopped=stopped,
        history=(*history, step),
    )
    searched = total if fresh else state.searched
    return Checkpoint(options, goal, found.pure, ansatz, report, pending, searched, aiming)


def _kind(goal: Goal) -> str:
    return "sphere" if goal.bases == "adaptive" else goal.bases


def _stop(goal: Goal, report: Report, history: tuple[Step, ...]) -> str | None:
    if report.estimate and report.estimate.low >= goal.fidelity:
        return "reached"
    # A misfit that outlasts a doubling of the shots is not one that more of them will mend.
    misfits = list(itertools.takewhile(lambda step: step.verdict == "misfit", reversed(history)))
    if len(misfits) >= 3 and report.shots >= max(2 * misfits[-1].shots, _SHOTS_TO_JUDGE * report.parameters):
        return "misfit"
    return "max_shots" if report.shots >= goal.max_shots else None


def _batch(report: Report, assessment: Assessment, goal: Goal) -> int:
    """Double while the goal is far, and stop a little short of it, since the extrapolation is rough."""
    total, needed = report.shots, planning.shots_needed(assessment, report.estimate, goal.fidelity)
    if report.verdict != "trusted":
        return math.ceil(total / 2)
    return math.ceil(
        min(total, max(_LEAST_BATCH * total, _CAUTION * needed if needed > _FAR * total else needed))
    )


def _ending(stopped: str | None, goal: Goal, report: Report, assessment: Assessment) -> str:
    wanted = f"F ≥ {goal.fidelity:g}"
    if stopped == "reached":
        meaning = (
            " That is the model against the noisy state that the device makes; it says nothing of how near "
            "that state is to an ideal one."
        )
        mixed = meaning if report.model == "mixed" else ""
        return f"Measuring stopped: {wanted} holds with 95% confidence.{mixed}"
    if stopped == "misfit":
        return f"Measuring stopped without reaching {wanted}: more shots do not mend the misfit."
    where = (
        f"Measuring stopped at the cap of {goal.max_shots:,} shots" if stopped else "The run is not finished"
    )
    if report.verdict != "trusted":
        return f"{where}: {wanted} is not reached."
    needed = planning.shots_needed(assessment, report.estimate, goal.fidelity)
    return f"{where}: {wanted} is not reached, and needs about {needed:,} shots more."
