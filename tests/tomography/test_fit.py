"""The hands-off fit: its accuracy, its intervals and its verdicts."""

import random

import dense
import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from known import BASES, ROWS
from studies.trials import fitted

import torchqst as qst


def measured(rng, rho, shots, dim=2):
    """Shots in random bases, drawn without the package."""
    sites = round(np.log(len(rho)) / np.log(dim))
    table = dense.unitaries(rng, shots, sites, dim=dim)
    return qst.Shots(dense.draw(rng, rho, table), qst.Settings.from_unitaries(table))


def counted(rng, rho, each, bases=BASES, readout=None):
    """Counts in Pauli bases, drawn without the package."""
    chances = [dense.probabilities(rho, [ROWS[letter] for letter in basis]) for basis in bases]
    if readout is not None:
        chances = [dense.kron(readout) @ p for p in chances]
    counts = [rng.multinomial(each, p / p.sum()) for p in chances]
    outcomes = dense.outcomes(len(bases[0]))
    setting = np.arange(len(bases)).repeat(len(outcomes))
    table = qst.Settings.from_bases(bases)
    return qst.Shots(np.tile(outcomes, (len(bases), 1)), table, setting=setting, counts=np.ravel(counts))


def dense_nll(rho, shots):
    """The mean −ln p under a density matrix, without the package."""
    rows = np.take_along_axis(shots.settings.unitaries()[shots.setting], shots.outcomes[..., None, None], 2)
    whole = np.array([dense.kron(row)[0] for row in rows])
    return -shots.counts @ np.log(np.sum(whole @ rho * whole.conj(), 1).real) / shots.total


@pytest.mark.parametrize(("sites", "dim", "parameters"), [(1, 2, 1), (2, 2, 3), (5, 2, 15), (3, 3, 15)])
def test_it_finds_a_state_from_outside_shots(rng, sites, dim, parameters):
    arrays = dense.tensors(rng, sites, dim)
    shots = measured(rng, dense.density(arrays), 5000, dim)
    result = qst.fit(shots, model="pure")
    fitted_rho = dense.density(result.model.arrays())
    assert result.report.nll == pytest.approx(dense_nll(fitted_rho, shots), abs=1e-5)
    # Wilks: a maximum of the likelihood beats the truth by half a χ² with 2P degrees of freedom.
    gain = 5000 * (dense_nll(dense.density(arrays), shots) - result.report.nll)
    assert 1e-4 < scipy.stats.chi2.cdf(2 * gain, 2 * parameters) < 1 - 1e-4
    found = dense.vector(result.model.arrays())
    assert 1 - abs(np.vdot(found, dense.vector(arrays))) ** 2 < dense.shot_noise(parameters, 5000)
    assert (result.report.verdict, result.report.parameters) == ("trusted", parameters)


@pytest.mark.parametrize(
    ("name", "sites", "shots", "bases", "parameters"),
    [
        ("w", 30, 1500, "sphere", 115),
        ("cluster", 16, 5000, "pauli", 59),
        ("dimer", 20, 4000, "sphere", 30),
        ("aklt", 10, 8000, "sphere", 71),
        ("random4", 8, 20_000, "sphere", 79),
    ],
)
def test_shot_ratio_is_near_the_limit(name, sites, shots, bases, parameters):
    ratios = [fitted(seed, name, sites, shots, bases=bases)["ratio"] for seed in range(3)]
    assert np.mean(ratios) < dense.shot_noise(3 * parameters, 3 * parameters)


def test_intervals_are_calibrated():
    cases = [(name, bases) for name in ("w", "cluster", "dimer", "random2") for bases in ("sphere", "pauli")]
    rows = [fitted(seed, name, 8, aim=0.99, bases=bases) for name, bases in cases for seed in range(10)]
    trusted = [row for row in rows if row["trusted"]]
    assert len(trusted) >= dense.fewest(80, 0.97)
    assert sum(row["pure"] for row in rows) >= dense.fewest(80, 0.97)
    covered = sum(row["covered"] for row in trusted)
    assert dense.fewest(len(trusted), 0.9) <= covered < len(trusted)
    # An interval must not cover by being wide. −ln F² is a χ² with 24 degrees or more, whose 90% span a
    # factor of 2.6; the folds' own scatter and the weight beyond the bonds may add half as much again.
    assert np.median([row["span"] for row in trusted]) < 2.6**1.5


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"name": "ghz", "sites": 30}, "loose"),
        ({"name": "cluster", "sites": 6, "bases": "Z"}, "loose"),
        ({"name": "random2", "sites": 6, "bases": "XZ"}, "mirror"),
        ({"name": "random4", "sites": 8, "max_bond": 2}, "entanglement"),
        ({"name": "w", "sites": 20, "noise": {"white": 0.1}}, "white_noise"),
        ({"name": "cluster", "sites": 20, "noise": {"depolarising": 0.02}}, "local_noise"),
    ],
)
def test_each_trap_is_named(case, cause):
    row = fitted(0, shots=10_000, model="pure", **case)
    assert (row["trusted"], row["cause"]) == (False, cause)


@pytest.mark.parametrize("model", ["auto", "pure"])
def test_ghz_in_z_alone_is_undetermined(model):
    shots = qst.Shots([[0] * 3, [1] * 3], qst.Settings.from_bases(["ZZZ"] * 2), counts=[507, 493])
    result = qst.fit(shots, model=model, target="ghz", replicas=4)
    report = result.report
    assert (report.verdict, report.causes[0]) == ("undetermined", "loose")
    assert report.estimate is None
    assert report.target is None
    assert report.paper_estimate is None
    assert "paper_estimate" in report.unavailable
    seen = qst.observe(result, pauli="XXX")
    assert seen["pauli"]["XXX"]["error"] is None
    assert "not trusted" in seen["note"]


@pytest.mark.parametrize("shots", [1, 2, 10])
def test_a_few_shots_claim_nothing(shots):
    report = qst.fit(qst.simulate(qst.named_state("w", 6), shots), target="w").report
    assert (report.verdict, report.estimate, report.target) == ("undetermined", None, None)


def test_a_product_state_is_fixed_by_its_own_basis():
    result = qst.fit(qst.Shots([[0, 1] * 5], qst.Settings.from_bases(["Z" * 10]), counts=[1000]))
    real = abs(dense.vector(result.model.arrays())[int("01" * 5, 2)])
    # Each of the 10 sites could hide a tilt that 3 shots in 1,000 would show.
    assert 1 - 10 * 3 / 1000 < result.report.estimate.low <= real
    # A tilt of 1/√V would not have shown.
    assert qst.observe(result, pauli="X0")["pauli"]["X0"]["error"] > 1000**-0.5


def test_a_povm_is_fitted_and_planned(rng):
    arrays = dense.tensors(rng, 2)
    rows = dense.unitaries(rng, 1, 2, dim=6)[..., :2]
    outcomes = dense.draw(rng, dense.density(arrays), rows.repeat(3000, 0))
    result = qst.fit(qst.Shots(outcomes, qst.Settings.from_unitaries(rows), setting=[0] * 3000), model="pure")
    overlap = abs(np.vdot(dense.vector(arrays), dense.vector(result.model.arrays())))
    # One random POVM is less even than fresh bases for each shot; allow twice the noise.
    assert 1 - overlap**2 < 2 * dense.shot_noise(3, 3000)
    assert np.array_equal(qst.plan(result, 0.9999).settings.table[-1], rows[0])


def test_a_classical_mixture(rng):
    rho = np.diag([0.5, 0, 0, 0, 0, 0, 0, 0.5])
    shots = measured(rng, rho, 6000)
    assert qst.fit(shots, model="pure").report.verdict == "misfit"
    result = qst.fit(shots)
    assert (result.report.model, result.report.verdict) == ("mixed", "trusted")
    found = result.model.to_dense().detach().numpy()
    assert dense_nll(found, shots) == pytest.approx(result.report.nll, abs=1e-5)
    # A state of rank 2 on 8 levels has 27 real parameters, each of which may cost half a nat.
    assert abs(6000 * (dense_nll(rho, shots) - result.report.nll)) < scipy.stats.chi2.isf(1e-4, 27) / 2
    assert np.linalg.norm(found - rho) ** 2 < 2 * dense.shot_noise(27 / 2, 6000)


def test_white_noise_is_found_and_the_target_gets_its_true_fidelity():
    row = fitted(0, "w", 10, 20_000, noise={"white": 0.2}, compare=True)
    assert (row["pure"], row["trusted"]) == (False, True)
    assert row["white_noise"] == pytest.approx(0.2, abs=0.02)
    assert row["dominant"] >= 0.995


def test_a_parity_scan_fixes_the_fidelity_but_not_the_state():
    row = fitted(0, "ghz", 12, 3000, bases="parity", noise={"dephasing": 0.03, "white": 0.1}, compare=True)
    assert not row["trusted"]
    # Half the error of the parity's amplitude, from 1,500 shots, four times over.
    assert abs(row["target_error"]) < 4 * (2 / 1500) ** 0.5 / 2


def test_readout_error_is_undone(rng):
    readout = np.array([[[0.98, 0.10], [0.02, 0.90]]])
    shots = counted(rng, np.diag([0, 1]), 40_000, ["X", "Y", "Z"], readout)
    for given_readout, expected in ((None, [0.08, 0.08, -0.80]), (readout, [0, 0, -1])):
        seen = qst.observe(qst.fit(shots, readout=given_readout).model, pauli=["X", "Y", "Z"])["pauli"]
        assert [entry["value"] for entry in seen.values()] == pytest.approx(expected, abs=4 / 0.88 / 200)
    with pytest.raises(qst.InputError, match="transposed"):
        qst.fit(shots, readout=readout.swapaxes(1, 2))


def test_bit_order_is_the_same_from_qiskit_counts_and_arrays(rng):
    state = dense.kron([[0, 1], [0.5**0.5] * 2, [1, 0]])
    shots = counted(rng, np.outer(state, state), 100)
    counts = {basis[::-1]: {} for basis in BASES}
    for setting, outcome, count in zip(shots.setting, shots.outcomes, shots.counts, strict=True):
        counts[BASES[setting][::-1]]["".join(map(str, outcome[::-1]))] = int(count)
    for data in (shots, qst.read_shots(counts, qubit0="right")):
        seen = qst.observe(qst.fit(data).model, pauli=["Z0", "X1", "Z2"])["pauli"]
        values = [entry["value"] for entry in seen.values()]
        assert values == pytest.approx([-1, 1, 1], abs=2 * dense.shot_noise(7, 2700))


def test_error_bars_shrink_with_the_root_of_the_shots(rng):
    errors = []
    for each in (500, 8000):
        result = qst.fit(counted(rng, np.full((2, 2), 0.5), each, ["X", "Y", "Z"]), model="pure")
        errors.append(qst.observe(result, pauli="Z0")["pauli"]["Z0"]["error"])
    # Each error bar comes from 64 folds, and so is good to 9%.
    assert errors[1] / errors[0] == pytest.approx(0.25, rel=4 * 0.09 * 2**0.5)


def test_error_bars_match_the_scatter_of_fits():
    state = qst.named_state("random", 4)
    scores = []
    exact = qst.observe(state, pauli="X0 Y1")["pauli"]["X0 Y1"]["value"]
    for seed in range(16):
        seen = qst.observe(qst.fit(qst.simulate(state, 2000, seed=seed), model="pure"), pauli="X0 Y1")
        scores.append((seen["pauli"]["X0 Y1"]["value"] - exact) / seen["pauli"]["X0 Y1"]["error"])
    # χ² with 16 degrees lies here in all but one case in a thousand.
    assert 3.5 < np.sum(np.square(scores)) < 41.3


@settings(max_examples=5)
@given(st.integers(0, 2**32))
def test_counts_equal_repeated_shots(seed):
    rng = np.random.default_rng(seed)
    shots = counted(rng, dense.density(dense.tensors(rng, 3)), 40)
    each = np.arange(len(shots)).repeat(shots.counts)
    repeated = qst.Shots(shots.outcomes[each], shots.settings[shots.setting[each]])
    first = qst.fit(shots, model="pure").report
    second = qst.fit(repeated, model="pure").report
    assert (first.nll, first.estimate, first.verdict) == (second.nll, second.estimate, second.verdict)


def test_the_target_changes_nothing_and_no_global_state_moves():
    def global_state():
        numbers = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return *numbers, random.getstate(), torch.get_num_threads(), torch.get_default_dtype()

    shots = qst.simulate(qst.named_state("w", 6), 2000)
    before = global_state()
    plain = qst.fit(shots, seed=3)
    wrong = qst.fit(shots, seed=3, target="cluster")
    assert all(map(np.array_equal, plain.model.arrays(), wrong.model.arrays()))
    assert plain.report.estimate == wrong.report.estimate
    assert wrong.report.target.high < 0.6
    assert global_state() == before


def test_a_mixed_target_gets_uhlmanns_fidelity(rng):
    rho = np.diag([0.6, 0.2, 0.1, 0.1])
    target = np.diag([0.1, 0.2, 0.3, 0.4])
    bases = [a + b for a in "XYZ" for b in "XYZ"]
    report = qst.fit(counted(rng, rho, 20_000, bases), target=target).report
    assert report.target.fidelity == pytest.approx(np.sqrt(rho * target).sum(), abs=4 * 0.5 / 20_000**0.5)


def test_the_papers_estimate_after_the_fact():
    report = qst.fit(qst.simulate(qst.named_state("cluster", 12), 6000), replicas=24).report
    last = report.history[-1]
    parameters = 43
    assert [step.shots for step in report.history] == [5100, 5400, 5700, 6000]
    # Theory gives C = √(r·P·(V − ΔV)/(2·V·ΔV)) with r near 1.1; a replica scatters by 17%, their mean by 4%.
    assert last.c == pytest.approx((1.1 * parameters * 5700 / (2 * 6000 * 300)) ** 0.5, rel=0.16)
    assert report.paper_estimate.fidelity_squared == pytest.approx(1 - 2 * last.c * last.r_succ)
