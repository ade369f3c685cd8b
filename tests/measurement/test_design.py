"""What kind of experiment Pauli settings are, and the errors that follow for the checks without a model."""

import itertools

import dense
import numpy as np
import pytest
import scipy.stats

import torchqst as qst
from torchqst.figures import model_free
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import describe
from torchqst.measurement.shadow_estimates import block_purities
from torchqst.measurement.shots import merged

RUNS = 50
RARE = 1e-4  # The chance that a right estimator fails one assertion.


def all_bases(sites):
    return ["".join(letters) for letters in itertools.product("XYZ", repeat=sites)]


def design_of(settings, counts):
    outcomes = np.zeros((len(settings), settings.sites), int)
    return describe(merged(qst.Shots(outcomes, settings, counts=counts)))


def assert_calibrated(estimates, truth, may_be_wide=False):
    """Estimates (runs, 2) with their errors are unbiased, and scatter as far as those errors say."""
    values, errors = np.transpose(estimates)
    assert scipy.stats.ttest_1samp(values, truth).pvalue > RARE
    low, high = scipy.stats.chi2.ppf([RARE / 2, 1 - RARE / 2], len(values))
    chi_squared = np.sum((values - truth) ** 2) / np.mean(errors**2)
    assert chi_squared < high
    assert may_be_wide or chi_squared > low


@pytest.mark.parametrize("sites", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("repeats", [1, 20])
def test_draws_that_reach_every_setting_are_isotropic(sites, repeats):
    draws = 20 * 3**sites
    design = design_of(qst.Settings.random("pauli", draws, sites, seed=0), np.full(draws, repeats))
    assert design.settings == design.pool == 3**sites
    assert design.isotropic
    assert not design.random
    assert design.groups is None


@pytest.mark.parametrize(
    ("favoured", "factor"),
    [(lambda b: b == "ZZZZZ", 10), (lambda b: b[0] == "Z", 2), (lambda b: b[0] == b[1], 3)],
    ids=["one setting", "one axis", "linked neighbours"],
)
def test_a_complete_set_with_favourites_is_not_isotropic(favoured, factor):
    bases = all_bases(5)
    counts = [100 * factor if favoured(basis) else 100 for basis in bases]
    assert not design_of(qst.Settings.from_bases(bases), counts).isotropic


def test_uneven_counts_do_not_excuse_skewed_axes(rng):
    axes = np.array([[0, 0], [1.3, 0], [np.pi / 2, np.pi / 2]])
    angles = axes[rng.integers(3, size=(200, 2))]
    assert not design_of(qst.Settings.from_angles(angles), np.full(200, 10)).isotropic


def test_random_directions_are_no_complete_set_by_their_number():
    design = design_of(qst.Settings.random("sphere", 243, 5, seed=0), np.full(243, 20))
    assert design.pool is None
    assert design.random
    assert design.isotropic


@pytest.mark.parametrize(
    ("sites", "total", "repeats"), [(2, 6000, 100), (3, 6000, 1), (4, 6000, 6), (5, 6000, 1), (6, 3000, 1)]
)
def test_the_checks_are_unbiased_and_their_errors_right(rng, sites, total, repeats, monkeypatch):
    # To leave out the runs with large errors would bias the rest.
    monkeypatch.setattr(model_free, "LARGEST_ERROR", np.inf)
    state = qst.named_state("random", sites)
    block = min(sites, 3)
    weights = np.linalg.svdvals(dense.vector(state.arrays()).reshape(2**block, -1)) ** 2
    squares = []
    purities = []
    for _ in range(RUNS):
        shots = merged(qst.simulate(state, total, "pauli", shots_per_setting=repeats, seed=rng))
        design = describe(shots)
        square = model_free.model_free_fidelity(shots, design, Apparatus(), state.arrays(), None)
        squares.append((square.value, square.error))
        purities.append(block_purities(shots, design, Apparatus(), rng)[block - 1])
    # The snapshots level each site's own settings, and the error takes no credit for that.
    assert_calibrated(squares, 1, may_be_wide=repeats > 1)
    assert_calibrated(purities, weights @ weights)


def test_a_report_keeps_its_checks_when_every_setting_occurs():
    shots = qst.simulate(qst.named_state("w", 5), 6000, "pauli")
    assert len(set(shots.settings.bases())) == 243
    checks = qst.fit(shots, target="w", model="pure").report.checks
    assert [check.quantity for check in checks] == ["purity"] * 3 + ["fidelity_squared"]
    assert all(check.agrees for check in checks)
