"""The fits that take another way for their size: few sites, wide bonds and long chains."""

import logging
from unittest.mock import Mock

import numpy as np
import pytest
from studies import few

import torchqst as qst
from torchqst.figures import linear_step
from torchqst.kernels import simd
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.design import describe
from torchqst.training import noise_search, wide
from torchqst.training.ansatz import Ansatz


@pytest.mark.parametrize("kind", ["wishart", "laboratory"])
def test_a_million_counts_a_basis_give_the_dense_maximum(kind):
    shots, counts, rho, _ = few.measured(0, 3, 10**6, kind)
    result = qst.fit(shots)
    best = few.dense_fit(counts, 3)
    fitted = result.model.to_dense().numpy(force=True)
    # Shot noise is worth 32 nats here. A tenth of a nat moves the state by a twentieth of its error.
    assert counts @ np.log(few.chances(best, 3) / few.chances(fitted, 3)) < 0.1
    # The error has some 30 degrees of freedom, so a factor of 2.5 is beyond three standard deviations.
    assert 0.4 < (1 - result.report.estimate.fidelity_squared) / few.distance(fitted, rho) < 2.5


def test_a_very_mixed_state_with_few_shots_claims_its_true_error():
    found = few.trial(0, 5, 300, "wishart")
    # The error has hundreds of degrees of freedom, so it and its estimate each scatter by under 10%.
    assert found["error"] < 1.05 * found["dense"]
    assert 0.75 < found["claimed"] / found["error"] < 1.33


def test_plain_noise_is_not_given_up_for_the_dense_fit_because_it_is_strong():
    noisy = qst.add_noise(qst.named_state("cluster", 4), depolarising=0.4)
    report = qst.fit(qst.simulate(noisy, 30_000, "pauli")).report
    assert report.purity < 0.25
    assert report.noise_model == "local depolarising noise"


@pytest.fixture
def wide_shots(monkeypatch):
    """Bond 4 where operators are allowed only 2."""
    monkeypatch.setattr(noise_search, "_LEAST_BOND", 2)
    monkeypatch.setattr(noise_search, "_MOST_BOND", 2)
    ideal = qst.named_state("random", 8, bond=4)
    return ideal, qst.add_noise(ideal, depolarising=0.04)


@pytest.mark.parametrize("readout", [None, np.tile([[0.98, 0.04], [0.02, 0.96]], (8, 1, 1))])
def test_bonds_pass_what_operators_can_afford(wide_shots, readout):
    ideal, noisy = wide_shots
    result = qst.fit(qst.simulate(noisy, 30_000, readout=readout), target=ideal, readout=readout)
    report = result.report
    assert (report.verdict, max(report.bond_dimensions)) == ("trusted", 4)
    assert "local" in report.noise_model
    # Twice the half-width of a 90% interval is 3.3 standard errors.
    assert abs(report.target.fidelity - noisy.fidelity(ideal).item()) < report.target.high - report.target.low
    assert 1 - result.model.fidelity(noisy).item() < 2 * (1 - report.estimate.low)


@pytest.mark.parametrize(("weight", "wider"), [(0, False), (0.015, True)])
def test_a_wide_fit_is_tried_only_if_the_cap_leaves_something_out(wide_shots, monkeypatch, weight, wider):
    vector = qst.named_state("cluster", 8).to_dense().numpy(force=True)
    # A weak XX gate across the middle adds Schmidt vectors of this weight, too little to start out wide.
    turned = (1 - weight) ** 0.5 * vector + 1j * weight**0.5 * vector[np.arange(256) ^ 0b00011000]
    noisy = qst.add_noise(qst.MPSBornMachine.from_dense(turned), depolarising=0.02)
    fit_core = Mock(wraps=wide.fit_core)
    monkeypatch.setattr(wide, "fit_core", fit_core)
    report = qst.fit(qst.simulate(noisy, 60_000)).report
    assert report.verdict == "trusted"
    assert fit_core.called == wider


def test_no_cap_binds_in_silence(wide_shots, monkeypatch):
    shots = qst.simulate(wide_shots[1], 30_000)
    capped = qst.fit(shots, max_bond=2).report
    assert capped.causes[0] == "entanglement"
    assert "--max-bond" in capped.reasons[0]
    monkeypatch.setattr(wide, "_MOST_BYTES", 0)
    starved = qst.fit(shots).report
    assert (starved.verdict, starved.causes[0]) == ("misfit", "too_wide")


def test_a_long_chain_is_corrected_in_stretches(monkeypatch):
    ideal = qst.named_state("cluster", 18)
    shots = qst.simulate(qst.add_noise(ideal, depolarising=0.01), 8000, "pauli")
    start = Ansatz(ideal.arrays(), channels=noise_search.depolarising(PackedShots(shots), 0.15))

    def corrected():
        step = linear_step.LinearStep(start, PackedShots(shots), describe(shots), np.random.default_rng(0))
        return step.overlap(step.guide(ideal.arrays()))

    whole = corrected()
    assert abs(whole.value - (1 - 0.0075) ** 18) < 4 * whole.error
    for name, sites in (("_WHOLE", 6), ("_STRETCH", 6), ("_MARGIN", 4)):
        monkeypatch.setattr(linear_step, name, sites)
    assert 0 < abs(corrected().value - whole.value) < whole.error / 2


def test_compiling_is_announced(caplog):
    def double(x):
        return 2 * x

    double.__module__ = "torchqst.kernels.simd"
    kernel = simd.inlined(double)
    for expected in (1, 0):
        caplog.clear()
        with caplog.at_level(logging.WARNING), simd.announcing():
            kernel(1)
        assert caplog.text.count("compiling") == expected
