"""The paper's loop, as steps from one checkpoint to the next: train, estimate, stop or choose settings."""

import math
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from torchqst.figures.virtual_tomography import distance, run_replicas
from torchqst.measurement.inputs import with_inputs
from torchqst.measurement.settings import Distribution, Settings
from torchqst.measurement.shots import Shots
from torchqst.models.target import Target
from torchqst.planning import batches
from torchqst.planning.goal import AIMABLE, Goal
from torchqst.planning.next_settings import next_settings, shots_needed
from torchqst.planning.purity_goal import PurityCheck
from torchqst.planning.stopping import Standing, Stop, stop
from torchqst.tomography.checkpoint import Checkpoint
from torchqst.tomography.diagnosing import Diagnoser
from torchqst.tomography.preparation import prepare
from torchqst.tomography.reconstruction import Reconstruction, choose
from torchqst.tomography.recorded import one_by_one, why_no_replicas
from torchqst.tomography.report import Report, Step
from torchqst.tomography.summary import lacking, summarise
from torchqst.tomography.target_summary import with_target
from torchqst.training.capabilities import Feature, Obstacle
from torchqst.training.order_search import first_order, search_in_order
from torchqst.training.problem import Options, Problem
from torchqst.training.schedule import Progress
from torchqst.verdict.causes import Cause, Verdict
from torchqst.wording.endings import ending

# The shots grow by these factors between two searches from scratch.
_TRUSTED_GROWTH = 2
_DOUBTFUL_GROWTH = 1.2
# Counts can stand for more shots than replicas can simulate one by one: so many, or so many for each record.
_MOST_SIMULATED = 10**6
_MOST_PER_RECORD = 10


def begin(
    sites: int, dim: int, options: Options, goal: Goal, custom: Distribution | None, eager: bool = False
) -> Checkpoint:
    """A loop with nothing measured. An `eager` one asks for few, large batches."""
    rng = np.random.default_rng([options.seed, 0, 1])
    count = batches.settings_for(batches.first_batch(sites, dim, goal, eager), goal, 0)
    pending = _drawn(goal, custom, count, sites, dim, rng).repeated(goal.shots_per_setting)
    return Checkpoint(options, goal, pending=pending[: goal.max_shots], aiming=goal.bases == "adaptive")


def resumed(stored: Checkpoint, options: Options, goal: Goal) -> Checkpoint:
    """A stored job under today's goal. It lacks that goal where an `update` must come first."""
    if stored.pending is None:
        return replace(stored, options=options)
    report = stored.report
    if report and stored.goal != goal:
        now = Standing(report.shots, _own_verdict(report), report.estimate)
        if stop(goal, [now], report.parameters):
            return replace(stored, options=options, goal=None, pending=None)
    pending = stored.pending[: goal.max_shots - stored.trained]
    return replace(stored, options=options, goal=goal, pending=pending)


def update(
    state: Checkpoint,
    goal: Goal,
    shots: Shots,
    custom: Distribution | None,
    target: Target | None,
    progress: Progress,
    eager: bool = False,
) -> Checkpoint:
    """Train on all shots so far, and either stop or choose the next batch. The target only gets a figure."""
    started = perf_counter()
    options = state.options
    fresh = _search_is_due(state, shots.total)
    problem, searched = search_in_order(
        lambda order: prepare(shots, options, progress, order).after(state.trained),
        state.order or first_order(shots, options),
        state.pure,
        fresh,
    )
    found = choose(problem, searched)
    report, evidence = summarise(problem, found)
    report = _with_history(report, state.report)

    rng = np.random.default_rng([options.seed, shots.total, 1])
    history = [Standing(step.shots, step.verdict, step.estimate) for step in report.history]
    purity = None
    if options.model == "auto" and found.fit.ansatz.pure and report.estimate:
        purity = PurityCheck.of(found.assessment, batches.hoped(history), goal, rng, progress)
    stopped = stop(goal, history, report.parameters, purity)
    report = _with_paper_estimate(report, state, problem, found, shots, stopped)

    aiming = state.aiming or any(finding.cause.has_rival for finding in found.assessment.findings)
    pending = None
    if not stopped:
        count = batches.settings_for(batches.next_batch(history, goal, purity, eager), goal, shots.total)
        if aiming and goal.bases in AIMABLE and not problem.process:
            repeats = goal.shots_per_setting
            pending = next_settings(found.assessment, goal.kind, count, goal.fidelity, rng, repeats)
        else:
            pending = _drawn(goal, custom, count, shots.sites, shots.dim, rng).on_sites(_along(problem))
        if purity:
            purity.mix_into(pending, rng)
        pending = pending.on_sites(np.argsort(_along(problem))).repeated(goal.shots_per_setting)

    if target and target.circuit and not (stopped or target.clifford):
        # Following the faults through a circuit takes seconds, and only the last report has them.
        target = Target(target.name, target.state)
    diagnoser = Diagnoser(shots, target, options, progress, lambda _: problem) if target else None
    report = with_target(report, problem, evidence, diagnoser, finished=bool(stopped))
    needed = shots_needed(found.assessment, report.estimate, goal.fidelity)
    last_reason = ending(stopped, goal, history[-1], not found.fit.ansatz.pure, purity, needed)
    earlier_seconds = state.report.seconds if state.report else 0.0
    report = replace(
        report,
        seconds=earlier_seconds + perf_counter() - started,
        reasons=(*report.reasons, last_reason),
        notes=shots.notes,
        stopped=stopped.value if stopped else None,
    )
    return Checkpoint(
        options=options,
        goal=goal,
        pure=found.pure,
        ansatz=found.fit.ansatz,
        report=report,
        pending=pending,
        searched=shots.total if fresh else state.searched,
        aiming=aiming,
        order=problem.order,
    )


def _own_verdict(report: Report) -> Verdict:
    """The verdict as it is without a target."""
    return "trusted" if report.causes == (Cause.TARGET_DISAGREEMENT,) else report.verdict


def _search_is_due(state: Checkpoint, shots: int) -> bool:
    """Early batches may have led to a local optimum, so the search starts afresh now and then."""
    trusted = state.report and _own_verdict(state.report) == "trusted"
    return shots >= (_TRUSTED_GROWTH if trusted else _DOUBTFUL_GROWTH) * state.searched


def _along(problem: Problem) -> np.ndarray:
    """(sites,) the user's sites along the chain. Those of a process keep their places in its settings."""
    return np.arange(len(problem.sites)) if problem.process else np.array(problem.sites)


def _drawn(
    goal: Goal, custom: Distribution | None, count: int, sites: int, dim: int, rng: np.random.Generator
) -> Settings:
    settings = Settings.random(custom or goal.kind, count, sites, dim, seed=rng)
    return with_inputs(settings, goal.preparations, rng) if goal.preparations else settings


def _with_history(report: Report, last: Report | None) -> Report:
    earlier: Sequence[Step] = [step for step in last.history if step.shots < report.shots] if last else ()
    bond = max(report.bond_dimensions, default=1)
    step = Step(report.shots, report.nll, bond, report.verdict, report.estimate)
    return replace(report, history=(*earlier, step))


def _with_last_step(report: Report, step: Step) -> Report:
    return replace(report, history=(*report.history[:-1], step))


def _with_paper_estimate(
    report: Report,
    state: Checkpoint,
    problem: Problem,
    found: Reconstruction,
    shots: Shots,
    stopped: Stop | None,
) -> Report:
    """The report with R_succ from the model before, and what virtual replicas make of that."""
    last = state.report
    if last and last.history and last.shots == shots.total and report.verdict == "trusted":
        # Only the goal has changed.
        step = replace(last.history[-1], verdict=report.verdict, estimate=report.estimate)
        report = replace(_with_last_step(report, step), paper_estimate=last.paper_estimate)
        if report.paper_estimate:
            return report

    ansatz = found.fit.ansatz
    r_succ = None
    if state.ansatz is not None and state.trained < shots.total and state.order == problem.order:
        r_succ = distance(state.ansatz, ansatz)
        report = _with_last_step(report, replace(report.history[-1], r_succ=r_succ))
    # Mixed replicas cost several times the fit, so they wait for the end.
    if not problem.options.replicas or not (ansatz.pure or stopped):
        return report

    obstacle = why_no_replicas(problem, report)
    if found.wide:
        obstacle = obstacle or Obstacle.WIDE_MODEL
    if shots.total > max(_MOST_SIMULATED, _MOST_PER_RECORD * len(shots)):
        obstacle = obstacle or Obstacle.MANY_SHOTS
    if obstacle or r_succ is None:
        return lacking(report, {Feature.PAPER_ESTIMATE: obstacle or Obstacle.NO_EARLIER_BATCH})

    settings = shots.settings.on_sites(_along(problem))[shots.setting[one_by_one(shots)]]
    sizes = state.trained, shots.total
    copies = run_replicas(ansatz, problem.schedule, settings, sizes, problem.options.replicas)
    step = replace(report.history[-1], c=copies.constant(), r_est=math.sqrt(copies.constant() * r_succ))
    estimate = copies.estimate(r_succ, ansatz.pure, found.assessment.missing)
    return replace(_with_last_step(report, step), paper_estimate=estimate)
