"""The fidelity to a target where the noise is not of the model's family, or the settings only bound it."""

import dense
import numpy as np
import pytest
import scipy.linalg
from known import needs_shared
from studies.circuits import circuit
from tomography.test_fit import counted

import torchqst as qst
from torchqst.figures.figure import Assumption


@needs_shared
def test_gate_noise_leaves_no_bias():
    rows = [circuit(seed, "brickwork4", 10, readout=seed % 2 == 1) for seed in range(4)]
    assert all(row["trusted"] for row in rows)
    for error, spread in (("error", 0.011), ("purity_error", 0.017)):
        # The model alone is low by about 0.03. The study `gates` gives `spread`, and four runs have half.
        assert abs(np.mean([row[error] for row in rows])) < 3.3 * spread / 2


def test_intervals_cover_under_noise_that_no_family_holds(rng):
    """Intervals of half the right width would cover 59%, and pass here once in 300 times."""
    runs = 60
    target = qst.named_state("cluster", 3)
    vector = dense.vector(target.arrays())
    rho = np.outer(vector, vector.conj())
    for word, rate in (("ZZI", 0.05), ("IXY", 0.03), ("IIZ", 0.03), ("YII", 0.02)):
        error = dense.kron([dense.PAULI[letter] for letter in word])
        rho = (1 - rate) * rho + rate * error @ rho @ error
    truth = np.vdot(vector, rho @ vector).real

    found = [qst.fit(counted(rng, rho, 200), target=target).report.target for _ in range(runs)]
    covered = sum(one.low_squared <= truth <= one.high_squared for one in found)
    assert covered >= dense.fewest(runs, 0.9)
    # Nor may they cover by being wide: 90% span 3.3 standard errors, and these runs give that error to 9%.
    scatter = np.sqrt(np.mean([(one.fidelity_squared - truth) ** 2 for one in found]))
    assert np.median([one.high_squared - one.low_squared for one in found]) < 1.5 * 3.3 * scatter


def flipped_cluster(rng, sites, rate, each, misread=0):
    """Shots in the two colourings, in which Z errors flip the outcomes of the sites measured in X."""
    bases = qst.Settings.from_bases(["XZ" * (sites // 2), "ZX" * (sites // 2)])
    setting = np.arange(2).repeat(each)
    outcomes = rng.integers(2, size=(2 * each, sites + 2))
    outcomes[:, [0, -1]] = 0
    checks = outcomes[:, :-2] ^ outcomes[:, 2:] ^ (rng.random((2 * each, sites)) < rate)
    outcomes = np.where(bases.table[setting] == 0, checks, outcomes[:, 1:-1])
    flips = rng.random(outcomes.shape) < misread
    return qst.Shots(outcomes ^ flips, bases, setting=setting)


@pytest.mark.parametrize(("sites", "rate", "misread"), [(12, 0.039, 0), (16, 0.02, 0), (6, 0.04, 0.02)])
def test_two_colourings_only_bound_the_fidelity(rng, sites, rate, misread):
    readout = np.tile(misread + (1 - 2 * misread) * np.eye(2), (sites, 1, 1)) if misread else None
    shots = flipped_cluster(rng, sites, rate, 8192, misread)
    report = qst.fit(shots, target="cluster", readout=readout).report
    passing = (1 - rate) ** (sites // 2)
    error = (passing * (1 - passing) / 8192) ** 0.5 * (2 if misread else 1)
    error_of_sum = 2**0.5 * error
    lowest = 2 * passing - 1 - 1.645 * error_of_sum
    assert report.target.low_squared == pytest.approx(lowest, abs=4 * error_of_sum)
    assert report.target.high_squared == pytest.approx(passing + 1.645 * error, abs=4 * error)
    assert report.verdict != "trusted"
    assert report.target.bounded
    assert report.headline().startswith("F² lies from")
    assert report.target.assumes == Assumption.NOTHING
    assert report.target.terms["unmeasured stabilizers"] > 0.01


def test_a_plan_closes_the_bounds(rng):
    first = qst.fit(flipped_cluster(rng, 6, 0.08, 4000), target="cluster")
    noisy = qst.add_noise(qst.named_state("cluster", 6), dephasing=0.16)
    more = qst.simulate(noisy, bases=qst.plan(first, 0.998).settings)
    before = first.report.target
    after = qst.fit(qst.Shots.concatenate([first.shots, more]), target="cluster").report.target
    assert after.high_squared - after.low_squared < (before.high_squared - before.low_squared) / 3
    # Twice the half width is 3.3 standard errors.
    assert abs(after.fidelity_squared - 0.92**6) < after.high_squared - after.low_squared


def test_three_settings_fix_a_bell_states_fidelity(rng):
    bell = np.array([1, 0, 0, 1]) / 2**0.5
    rho = 0.8 * np.outer(bell, bell) + 0.2 * np.diag([0, 1, 0, 0])
    report = qst.fit(counted(rng, rho, 10_000, ["XX", "YY", "ZZ"]), target=bell).report
    assert report.target.fidelity_squared == pytest.approx(0.8, abs=4 * 0.003)
    # The ends come from two estimates with errors of 0.003 and 0.004, whose difference has one of 0.003.
    assert report.target.high_squared - report.target.low_squared < 1.645 * 0.007 + 4 * 0.003
    assert report.target.terms.get("unmeasured stabilizers", 0) <= 0.01


def test_a_wrong_model_does_not_move_the_fidelity_and_advice_is_new(rng):
    vector = dense.vector(dense.tensors(rng, 4))
    shots = qst.simulate(qst.add_noise(qst.MPSBornMachine.from_dense(vector), white=0.3), 10_000)
    report = qst.fit(shots, model="pure", target=vector).report
    (shadow,) = (check for check in report.checks if check.quantity == "fidelity_squared")
    assert report.verdict == "misfit"
    assert report.target_model_free.fidelity_squared == shadow.value
    dense.assert_holds(report.target, 0.7 + 0.3 / 16)
    dense.assert_holds(report.target_model_free, 0.7 + 0.3 / 16)
    mixed = qst.fit(shots, model="mixed", target=vector).report
    assert report.target.fidelity_squared == pytest.approx(mixed.target.fidelity_squared)
    assert "--model auto" in report.reasons[0]
    assert not any("--model auto" in reason for reason in qst.fit(shots, max_bond=1).report.reasons)


def test_the_measure_between_mixed_states_is_named():
    state = qst.add_noise(qst.named_state("w", 3), depolarising=0.1)
    result = qst.run(state, fidelity=0.99, replicas=0, out=False)
    roots = [scipy.linalg.sqrtm(model.to_dense().detach().numpy()) for model in (state, result.model)]
    uhlmann = np.linalg.norm(roots[0] @ roots[1], "nuc")
    assert result.report.real_uhlmann_fidelity == pytest.approx(uhlmann, abs=1e-6)
    assert result.report.estimate.measure == "hilbert_schmidt"
    rows = dict(result.report.rows())
    assert rows["Model vs measured state"].startswith("Hilbert–Schmidt F")
    assert f"Uhlmann's F = {uhlmann:.3f}"[:-1] in rows["Model vs simulated state"]
    assert float(rows[""].split()[-1]) <= uhlmann
    assert "Hilbert–Schmidt F ≥ 0.99 holds" in result.report.reasons[-1]
