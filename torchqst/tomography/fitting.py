"""The fit of recorded shots, with the paper's estimate after the fact."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from torchqst import limits
from torchqst.estimation import virtual
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine, along
from torchqst.models.process import Process, state_of
from torchqst.tomography.checkpoint import Checkpoint
from torchqst.tomography.findings import Report, Step
from torchqst.tomography.ordering import first_order, search_in_order
from torchqst.tomography.problem import Problem
from torchqst.tomography.reconstruct import choose
from torchqst.tomography.summary import summarise, with_faults
from torchqst.training.ansatz import Ansatz
from torchqst.training.schedule import Progress
from torchqst.training.tangent import TangentSpace


def fit_stages(
    state: Checkpoint, shots: Shots, given: BornMachine | Process | None, progress: Progress
) -> Iterator[Checkpoint]:
    """The job after the search for a pure state, and at its end."""
    started, options, notes = perf_counter(), state.options, shots.notes
    problem, searched = search_in_order(
        partial(Problem.of, shots, options, progress),
        state.order or first_order(shots, options),
        state.pure,
        None,
    )
    replay = options.replicas and shots.measured is None and shots.exposure is None and not problem.process
    ordered = (shots.on_sites(problem.order) if problem.order else shots) if replay else None
    # Under several ranks, the problem keeps only a share.
    del shots
    state = replace(state, pure=searched[0].ansatz.core, order=problem.order)
    seconds = perf_counter() - started
    yield state
    started = perf_counter()
    found, target = (
        choose(problem, searched, options.model),
        along(state_of(given), problem.order) if given else None,
    )
    report = with_faults(summarise(problem, found, target), problem, target)
    if ordered is not None and report.verdict == "trusted":
        report = _replayed(report, problem, found.fit.ansatz, ordered, options.replicas)
    report = replace(report, seconds=seconds + perf_counter() - started, notes=notes)
    yield replace(state, ansatz=found.fit.ansatz, report=report)


def one_by_one(shots: Shots) -> np.ndarray:
    """The record of each single shot, (shots,)."""
    row = shots.settings.table[:1].nbytes + 20 * shots.sites * shots.dim
    limits.check_memory(
        f"virtual tomography of {shots.total:,} shots (0 replicas skip it)", shots.total * row
    )
    return np.arange(len(shots)).repeat(shots.counts)


def _replayed(report: Report, problem: Problem, ansatz: Ansatz, shots: Shots, replicas: int) -> Report:
    """The report with the last fifth of the shots replayed in four batches."""
    schedule, order = problem.schedule, one_by_one(shots)
    # Counts have lost the order of their shots, and a designed set lacks whole settings before its end.
    if shots.counts.max() > 1 or not problem.design.random:
        order = schedule.rng.permutation(order)
    singles = Shots(shots.outcomes[order], shots.settings[shots.setting[order]])
    sizes = [shots.total - k * max(1, shots.total // 20) for k in range(4, -1, -1)]
    if sizes[0] < 1:
        return report
    packed = PackedShots(singles, schedule.shots.apparatus, schedule.shots.compute)
    fits = virtual.replay(TangentSpace(ansatz, packed), sizes)
    copies = virtual.run_replicas(ansatz, schedule, singles.settings, sizes, replicas)
    steps, bond = [], max(report.bond_dimensions, default=1)
    for k, size in enumerate(sizes[1:]):
        r_succ, c = virtual.distance(fits[k].ansatz, fits[k + 1].ansatz), copies.constant(k)
        steps.append(Step(size, fits[k + 1].nll, bond, r_succ=r_succ, c=c, r_est=math.sqrt(c * r_succ)))
    steps[-1] = replace(steps[-1], verdict=report.verdict, estimate=report.estimate)
    return replace(report, history=tuple(steps), paper_estimate=copies.estimate(r_succ, ansatz.pure))
