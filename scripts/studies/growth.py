"""The paper's single experiments: train on as constant batches arrive, and watch the real distance."""

import math
from collections.abc import Iterator

import numpy as np

import torchqst as qst
from studies.pool import Row
from studies.trials import fidelity, parameters, state_of
from torchqst.figures.virtual_tomography import distance, run_replicas
from torchqst.tomography.preparation import prepare
from torchqst.tomography.threads import working
from torchqst.training.ansatz import Ansatz
from torchqst.training.problem import Options, Problem
from torchqst.training.pure_search import search


def growing(state, first: int, batch: int, seed: int) -> Iterator[tuple[qst.Shots, Problem, Ansatz]]:
    """The loop's training of a pure model, without its verdicts. It is given shots and nothing else."""
    rng, core, searched = np.random.default_rng(seed), None, 0
    shots = qst.simulate(state, first, seed=rng)
    while True:
        problem, fresh = prepare(shots, Options("pure", seed=seed)), shots.total >= 2 * searched
        problem = problem.after(shots.total - batch)
        with working():
            ansatz = search(problem, core, fresh)[0].ansatz
        yield shots, problem, ansatz
        core, searched = ansatz.core, shots.total if fresh else searched
        shots = qst.Shots.concatenate([shots, qst.simulate(state, batch, seed=rng)])


def shots_until(seed: int, name: str, sites: int, wanted: float = 0.995, white: float = 0.0) -> Row:
    """The shots from which F stays above `wanted` until the run ends, at least three batches later.

    Batches are a tenth of the limit, and the last crossing is interpolated. None if 4 limits are not enough.
    """
    ideal = state_of(name, sites, seed)
    limit, losses = parameters(ideal) / (1 - wanted**2), []
    batch, goal = round(limit / 10), 1 - wanted**2
    for shots, _, ansatz in growing(
        qst.add_noise(ideal, white=white) if white else ideal, 5 * batch, batch, seed
    ):
        losses.append(1 - fidelity(ansatz.model(), ideal) ** 2)
        if (
            len(losses) >= 3 and max(losses[-3:]) <= goal and shots.total > 1.15 * limit
        ) or shots.total > 4 * limit:
            break
    last = max((k for k, loss in enumerate(losses) if loss > goal), default=None)
    if last is None:
        return {"shots": 5 * batch, "limit": limit}
    if last >= len(losses) - 3:
        return {"shots": None, "limit": limit}
    part = (losses[last] - goal) / (losses[last] - losses[last + 1])
    return {"shots": (5 + last + part) * batch, "limit": limit}


def curves(seed: int, name: str, sites: int, batch: int, end: int, replicas: int, whole: bool = False) -> Row:
    """R_real and R_succ after each batch, and virtual replicas of the last model.

    The replicas cover the last batch, or all of them if `whole`.
    """
    state, real, successive, last = state_of(name, sites, seed), [], [], None
    sizes = list(range(end // 5, end + 1, batch))
    for _, (shots, problem, ansatz) in zip(sizes, growing(state, sizes[0], batch, seed), strict=False):  # noqa: B007
        if last:
            real.append(distance(ansatz, Ansatz(state.arrays())))
            successive.append(distance(ansatz, last))
        last = ansatz
    with working():
        copies = run_replicas(ansatz, problem.schedule, shots.settings, sizes[0 if whole else -2 :], replicas)
    return {
        "sizes": sizes[1:],
        "real": real,
        "successive": successive,
        "virtual_real": copies.real.mean(0).tolist(),
        "virtual_successive": copies.successive.mean(0).tolist(),
        "ratio": math.sqrt(copies.constant() * successive[-1]) / real[-1],
    }
