"""The interval of the paper's estimate."""

import dense
import numpy as np
import pytest
import scipy.stats

import torchqst as qst
from torchqst.figures.virtual_tomography import Replicas
from torchqst.training.missing_weight import Missing

NO_ROOM = Missing(0.0, 1e-4, 0.0)
R_SUCC = 0.01


def replicas_with(losses):
    """Replicas whose 1 − F² are these, and whose R_succ is the experiment's."""
    real = np.sqrt(np.asarray(losses) / 2)[:, None]
    return Replicas(real, np.full_like(real, R_SUCC))


def covers(estimate, loss):
    return estimate.low_squared <= 1 - loss <= estimate.high_squared


@pytest.mark.parametrize("count", [2, 4, 24])
def test_the_interval_predicts_one_more_replica(rng, count):
    runs = 2000
    covered = 0
    for own, *others in rng.lognormal(-9, 0.8, (runs, count + 1)):
        covered += covers(replicas_with(others).estimate(R_SUCC, True, NO_ROOM), own)
    assert scipy.stats.binomtest(covered, runs, 0.9).pvalue > 1e-3


def test_missing_weight_lowers_the_interval_and_leaves_the_papers_value(rng):
    replicas = replicas_with(rng.lognormal(-7, 0.2, 24))
    without = replicas.estimate(R_SUCC, True, NO_ROOM)
    lacking = replicas.estimate(R_SUCC, True, Missing(0.005, 0.001, 0.004))
    assert lacking.fidelity_squared == pytest.approx(1 - 2 * replicas.constant() * R_SUCC)
    assert lacking.low_squared < without.low_squared - 0.005
    assert lacking.high == without.high


def test_replicas_that_never_move_give_no_loss():
    estimate = replicas_with([0.0, 0.0]).estimate(0.0, True, NO_ROOM)
    assert estimate.low == estimate.high == 1


def test_the_interval_covers_states_whose_weakest_bonds_are_lost():
    covered = []
    for seed in range(24):
        state = qst.named_state("random", 7, bond=3, seed=seed)
        result = qst.fit(qst.simulate(state, 2500, seed=seed), model="pure", replicas=8)
        if estimate := result.report.paper_estimate:
            covered.append(covers(estimate, 1 - result.model.fidelity(state).item() ** 2))
    assert sum(covered) >= dense.fewest(24, 0.9)
