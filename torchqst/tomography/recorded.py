"""The fit of recorded shots, with the paper's estimate after the fact."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from torchqst import limits
from torchqst.figures.virtual_tomography import distance, replay, run_replicas
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.shots import Shots
from torchqst.models.target import Target
from torchqst.tomography.checkpoint import Checkpoint
from torchqst.tomography.diagnosing import Diagnoser
from torchqst.tomography.diagnosis import Diagnosis
from torchqst.tomography.preparation import Problems, prepare
from torchqst.tomography.reconstruction import Reconstruction, choose
from torchqst.tomography.report import Report, Step
from torchqst.tomography.summary import lacking, summarise
from torchqst.tomography.target_summary import with_comparison, with_target
from torchqst.tomography.unreconstructed import why_hopeless, without_reconstruction
from torchqst.training.capabilities import Feature, Obstacle
from torchqst.training.order_search import first_order, search_in_order
from torchqst.training.problem import Problem
from torchqst.training.schedule import Progress
from torchqst.training.tangent import TangentSpace

_REPLAYED_BATCHES = 4  # The last shots are replayed in so many batches...
_BATCHES_IN_ALL = 20  # ...each of which is one part in so many of all.


def fit_stages(
    state: Checkpoint,
    shots: Shots,
    target: Target | None,
    progress: Progress,
    announce: Callable[[Diagnosis, bool], None],
) -> Iterator[Checkpoint]:
    """The job after the search for a pure state, and at its end.

    Before that, `announce` gets the target's diagnosis, and whether a reconstruction will follow.
    """
    started = perf_counter()
    options = state.options
    notes = shots.notes
    problems = Problems(partial(prepare, shots, options, progress))
    diagnoser = Diagnoser(shots, target, options, progress, problems.lend) if target else None
    if diagnoser:
        diagnosis = diagnoser.diagnosis()
        hopeless = why_hopeless(diagnoser)
        if diagnosis:
            announce(diagnosis, hopeless is None)
        if hopeless:
            ansatz, report = without_reconstruction(shots, diagnoser.apparatus, hopeless)
            report = with_comparison(report, diagnoser, diagnoser.compared, finished=True, apart=True)
            report = replace(report, seconds=perf_counter() - started, notes=notes)
            yield replace(state, pure=None, ansatz=ansatz, order=None, report=report)
            return

    problem, searched = search_in_order(
        problems.take, state.order or first_order(shots, options), state.pure, None
    )
    to_replay = None
    if options.replicas and problem.capabilities.has(Feature.PAPER_ESTIMATE):
        to_replay = shots.on_sites(problem.order) if problem.order else shots
    # Under several ranks, the problem keeps only a share.
    del shots, problems
    state = replace(state, pure=searched[0].ansatz.core, order=problem.order)
    seconds = perf_counter() - started
    yield state

    started = perf_counter()
    found = choose(problem, searched)
    report, evidence = summarise(problem, found)
    if options.replicas:
        obstacle = why_no_replicas(problem, report)
        if to_replay is None or obstacle:
            report = lacking(report, {Feature.PAPER_ESTIMATE: obstacle})
        else:
            report = _replayed(report, problem, found, to_replay)
    report = with_target(report, problem, evidence, diagnoser)
    report = replace(report, seconds=seconds + perf_counter() - started, notes=notes)
    yield replace(state, ansatz=found.fit.ansatz, report=report)


def why_no_replicas(problem: Problem, report: Report) -> Obstacle | None:
    """What stands in the way of the paper's estimate, if anything does."""
    untrusted = None if report.verdict == "trusted" else Obstacle.NOT_TRUSTED
    return problem.capabilities.why_not(Feature.PAPER_ESTIMATE) or untrusted


def one_by_one(shots: Shots) -> np.ndarray:
    """The record of each single shot, (shots,)."""
    row = shots.settings.table[:1].nbytes + 20 * shots.sites * shots.dim
    limits.check_memory(
        f"virtual tomography of {shots.total:,} shots (0 replicas skip it)", shots.total * row
    )
    return np.arange(len(shots)).repeat(shots.counts)


def _replayed(report: Report, problem: Problem, found: Reconstruction, shots: Shots) -> Report:
    """The report with the last shots replayed as the batches of a loop."""
    schedule = problem.schedule
    ansatz = found.fit.ansatz
    records = one_by_one(shots)
    # Counts have lost the order of their shots, and a designed set lacks whole settings before its end.
    if shots.counts.max() > 1 or not problem.design.random:
        records = schedule.rng.permutation(records)
    singles = Shots(shots.outcomes[records], shots.settings[shots.setting[records]])
    batch = max(1, shots.total // _BATCHES_IN_ALL)
    sizes = [shots.total - k * batch for k in range(_REPLAYED_BATCHES, -1, -1)]
    if sizes[0] < 1:
        return lacking(report, {Feature.PAPER_ESTIMATE: Obstacle.FEW_SHOTS})

    packed = PackedShots(singles, schedule.shots.apparatus, schedule.shots.compute)
    fits = replay(TangentSpace(ansatz, packed), sizes)
    copies = run_replicas(ansatz, schedule, singles.settings, sizes, problem.options.replicas)
    bond = max(report.bond_dimensions, default=1)
    steps = []
    for k, size in enumerate(sizes[1:]):
        r_succ = distance(fits[k].ansatz, fits[k + 1].ansatz)
        c = copies.constant(k)
        steps.append(Step(size, fits[k + 1].nll, bond, r_succ=r_succ, c=c, r_est=math.sqrt(c * r_succ)))
    steps[-1] = replace(steps[-1], verdict=report.verdict, estimate=report.estimate)
    estimate = copies.estimate(r_succ, ansatz.pure, found.assessment.missing)
    return replace(report, history=tuple(steps), paper_estimate=estimate)
