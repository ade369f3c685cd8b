"""The linear step and the shadow: what each assumes, where it applies, and what happens if they disagree."""

from dataclasses import replace

import dense
import numpy as np
import pytest
import scipy.stats
from figures.test_any_noise import Experiment, X, Z, assert_near, cluster, ghz, string
from studies.drawn_chains import operator_of, product
from studies.drawn_states import State
from studies.drawn_truth import Branch, Mixture

import torchqst as qst
from torchqst.figures import linear_step
from torchqst.figures.figure import Assumption, Figure
from torchqst.figures.linear_step import LinearStep
from torchqst.figures.model_free import model_free_fidelity
from torchqst.figures.shot_noise import Weighted, shot_noise
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import describe
from torchqst.measurement.shots import merged
from torchqst.training.ansatz import Ansatz


@pytest.mark.parametrize("failures", [0, 3, 40])
def test_the_interval_of_a_rare_failure_is_wilsons(failures):
    shots = 1000
    rate = max(failures / shots, 1e-12)
    passed = np.array([1.0, 0.0])
    measured = Weighted(passed, np.array([shots - failures, failures], float))
    terms = shot_noise(measured, rate * (1 - rate) / shots, Weighted(passed, np.array([1 - rate, rate])))
    wilson = scipy.stats.binomtest(shots - failures, shots).proportion_ci(0.9, "wilson")
    # The two differ by terms in the square of 1/shots.
    assert Figure(measured.mean, terms, Assumption.NOTHING, "").low == pytest.approx(wilson.low, abs=1e-4)


@pytest.mark.parametrize("letters", [{1: X, 2: Z}, {0: Z, 2: Z, 4: Z}])
def test_both_estimates_find_an_error_that_their_centre_lacks(rng, letters):
    experiment = Experiment(rng, cluster(5), [string(letters, 0.2)], 60_000)
    shots = merged(experiment.shots)
    target = experiment.target.arrays()
    step = LinearStep(Ansatz(target, white=0.3), PackedShots(shots), describe(shots), rng)
    free = model_free_fidelity(shots, describe(shots), Apparatus(), target, step)
    for figure in (step.overlap(step.core), free):
        assert abs(figure.value - 0.8) < 3.9 * figure.error < 0.04


def test_if_the_two_disagree_the_safer_leads_and_the_verdict_says_so(rng, monkeypatch):
    """The step is made to err by a tenth, as an error that it has no direction for would make it."""
    overlap = LinearStep.overlap

    def too_high(*args, **options):
        figure = overlap(*args, **options)
        return replace(figure, value=figure.value + 0.1)

    monkeypatch.setattr(LinearStep, "overlap", too_high)
    experiment = Experiment(
        rng, cluster(5), [[Branch(0.7), Branch(0.3, (), product([[1.0, 0, 0, 0]] * 5))]], 20_000
    )
    report = experiment.fit().report
    assert (report.verdict, report.causes) == ("misfit", ("target_disagreement",))
    assert report.target.assumes == Assumption.NOTHING
    assert report.target.fidelity_squared == report.target_model_free.fidelity_squared
    dense.assert_holds(report.target_model_free, experiment.square)
    # Nothing that a loop stops on has seen the target.
    assert report.estimate == qst.fit(experiment.shots).report.estimate


def one_error_at_most(state, letter, rate):
    """Each shot has the error on one random site with this chance, and never on two."""
    each = [string({site: letter}, rate / state.sites)[1] for site in range(state.sites)]
    return [Branch(1 - rate), *each]


def test_errors_that_exclude_one_another_prove_no_entanglement(rng):
    """One random qubit is fully dephased. Independent errors at those rates would leave an F² of 0.6."""
    state = cluster(20)
    mixture = Mixture.of(operator_of(state.ket)).after(one_error_at_most(state, Z, 0.5))
    settings = qst.Settings.random("pauli", 20_000, 20, seed=rng)
    shots = qst.Shots(mixture.sample(settings.table, np.arange(20_000), rng), settings)
    report = qst.fit(shots, target="cluster").report
    dense.assert_holds(report.target, 0.5)
    assert_near(0.25 + 0.25 / 20, report.purity, *report.purity_interval)
    assert "does not prove" in report.entanglement()


def test_a_state_with_an_error_in_every_shot_is_not_passed_off_as_independent_errors(rng):
    state = State("zeros", product([[1.0, 0.0]] * 20))
    mixture = Mixture.of(operator_of(state.ket)).after(one_error_at_most(state, X, 1.0))
    settings = qst.Settings.random("pauli", 10_000, 20, seed=rng)
    shots = qst.Shots(mixture.sample(settings.table, np.arange(10_000), rng), settings)
    assert qst.fit(shots).report.verdict != "trusted"


def test_a_phase_that_no_setting_sees_is_not_dephased_away(rng):
    noisy = qst.add_noise(qst.named_state("ghz", 22), depolarising=0.01)
    report = qst.fit(qst.simulate(noisy, 8000, "pauli", seed=rng), target="ghz").report
    assert report.verdict == "undetermined"
    assert report.target is None


def test_a_shadow_that_has_not_seen_the_target_is_not_given(rng):
    # One setting in 260 sees the coherence of twelve qubits, and none of these fifty does.
    experiment = Experiment(rng, ghz(12), [string({0: Z}, 0.5)], 2000, repeats=40)
    assert all("Z" in bases or bases.count("Y") % 2 for bases in experiment.shots.settings.bases())
    report = experiment.fit().report
    assert report.target_model_free is None
    assert report.target is None or report.target.low_squared < 0.5
    assert "All 12" not in str(report)


def test_one_error_of_a_qutrit(rng):
    vector = dense.vector(dense.tensors(rng, 3, dim=3))
    shifted = dense.kron([np.eye(3), np.roll(np.eye(3), 1, 0), np.eye(3)]) @ vector
    rho = 0.85 * np.outer(vector, vector.conj()) + 0.15 * np.outer(shifted, shifted.conj())
    settings = qst.Settings.random("sphere", 4000, 3, 3, seed=rng)
    shots = qst.Shots(dense.draw(rng, rho, settings.unitaries()), settings)
    report = qst.fit(shots, target=qst.MPSBornMachine.from_dense(vector, dim=3)).report
    assert report.target.assumes == Assumption.LOCAL_ERRORS
    for estimate in (report.target, report.target_model_free):
        dense.assert_holds(estimate, np.vdot(vector, rho @ vector).real)
    assert report.model == "mixed"


def test_one_error_among_lost_sites(rng):
    experiment = Experiment(rng, cluster(6), [string({2: Z}, 0.1)], 20_000)
    whole = experiment.shots
    lossy = qst.Shots(whole.outcomes, whole.settings, measured=rng.random(whole.outcomes.shape) > 0.1)
    report = qst.fit(lossy, target=experiment.target).report
    experiment.assert_holds(report, width=0.05)
    assert report.model == "mixed"


def test_a_clean_state_is_given_no_admixture():
    """One in two hundred is, so two of eight would be less than once in a thousand times."""
    state = qst.named_state("w", 6)
    reports = [qst.fit(qst.simulate(state, 3000, "pauli", seed=seed)).report for seed in range(8)]
    assert sum(report.model == "mixed" for report in reports) <= 1


@pytest.mark.parametrize("near", [True, False])
def test_a_target_that_is_too_wide_for_operators_is_not_cut_short(rng, monkeypatch, near):
    monkeypatch.setattr(linear_step, "_GUIDE_BOND", 1)
    state = dense.vector(dense.tensors(rng, 6, bond=4 if near else 2))
    target = state if near else state + dense.vector(dense.tensors(rng, 6, bond=8))
    target = target / np.linalg.norm(target)
    noisy = qst.add_noise(qst.MPSBornMachine.from_dense(state), depolarising=0.03)
    report = qst.fit(qst.simulate(noisy, 20_000, seed=rng), target=target).report
    assert report.target.assumes == Assumption.LOCAL_ERRORS
    dense.assert_holds(report.target, np.vdot(target, noisy.to_dense().numpy(force=True) @ target).real)
