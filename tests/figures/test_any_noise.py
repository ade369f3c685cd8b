"""Figures, verdicts and blame under noise that no family lists, on shots from outside the package."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from studies import drawn_chains as chains
from studies import drawn_noise, drawn_states
from studies.drawn_chains import PAULIS, Gate, operator_of, product, transfer_matrix
from studies.drawn_truth import Branch, Dense, Mixture

import torchqst as qst
from torchqst.figures.figure import Assumption

X, Y, Z = 1, 2, 3
NINETY = 1.645
ERRORS = 3.9  # A normal variable strays further once in ten thousand.


def cluster(sites=8):
    circuit = [Gate((site,), drawn_states.HADAMARD) for site in range(sites)]
    circuit += [Gate(edge, drawn_states.CZ) for edge in pairwise(range(sites))]
    return drawn_states.State("cluster", chains.evolved(product([[1.0, 0.0]] * sites), circuit), circuit)


def ghz(sites=8):
    return drawn_states.ghz(None, sites)


def ising_quench(sites):
    """One step of the transverse Ising model from |0…0⟩."""
    kick = [Gate((site,), scipy.linalg.expm(-0.6j * PAULIS[X])) for site in range(sites)]
    coupling = scipy.linalg.expm(-0.5j * np.kron(PAULIS[Z], PAULIS[Z]))
    circuit = [*kick, *(Gate(edge, coupling) for edge in pairwise(range(sites))), *kick]
    return drawn_states.State("quench", chains.evolved(product([[1.0, 0.0]] * sites), circuit), circuit)


def string(letters, rate):
    gates = [Gate((site,), transfer_matrix(PAULIS[letter])) for site, letter in letters.items()]
    return [Branch(1 - rate), Branch(rate, gates)]


def on_every_site(matrix, sites=8):
    return [Gate((site,), matrix) for site in range(sites)]


def dephasing(rate, sites=8):
    return [Branch(1.0, on_every_site(np.diag([1, 1 - rate, 1 - rate, 1]), sites))]


def zeros_mixed_in(rate):
    return [Branch(1 - rate), Branch(rate, (), operator_of(product([[1.0, 0.0]] * 8)))]


def gate_noise(state, rate):
    return drawn_noise.gate_noise(None, state).channel(rate)


def turned(generator, angle):
    return transfer_matrix(scipy.linalg.expm(-0.5j * angle * generator))


class Experiment:
    """A state after some channels, and its shots in random Pauli settings."""

    def __init__(self, rng, state, channels, shots, repeats=1):
        operator = operator_of(state.ket)
        mixture = Mixture.of(operator)
        self.truth = ideal = Dense.of(operator)
        for channel in channels:
            mixture = mixture.after(channel)
            self.truth = self.truth.after(channel)
        self.square = self.truth.overlap(ideal)
        self.purity = self.truth.overlap(self.truth)
        self.target = qst.MPSBornMachine.from_tensors([tensor.astype(complex) for tensor in state.ket])
        settings = qst.Settings.random("pauli", shots // repeats, state.sites, seed=rng)
        setting = np.arange(len(settings)).repeat(repeats)
        self.shots = qst.Shots(mixture.sample(settings.table, setting, rng), settings, setting=setting)

    def fit(self, **options):
        return qst.fit(self.shots, target=self.target, **options)

    def assert_holds(self, report, width):
        """Both fidelities and the purity lie near the truth, and the first interval is at most so wide."""
        for estimate in filter(None, (report.target, report.target_model_free)):
            assert_near(self.square, estimate.fidelity_squared, estimate.low_squared, estimate.high_squared)
        assert report.target.high_squared - report.target.low_squared < width
        if report.verdict == "trusted":
            assert_near(self.purity, report.purity, *report.purity_interval)


def assert_near(truth, value, low, high):
    stretch = ERRORS / NINETY
    assert value - stretch * (value - low) - 1e-9 <= truth <= value + stretch * (high - value) + 1e-9


def blamed(report):
    return [fault.site for fault in report.budget.sites if fault.kind or fault.shared]


def test_a_dephased_ghz_state_is_reconstructed_as_that_mixture(rng):
    experiment = Experiment(rng, ghz(), [dephasing(0.06)], 5000)
    result = experiment.fit()
    assert experiment.square == pytest.approx(0.805, abs=1e-3)
    # About 98 shots see the coherence, which gives F² a standard error of 0.04.
    experiment.assert_holds(result.report, width=0.25)
    rho = result.model.to_dense().numpy(force=True)
    assert result.report.model == "mixed"
    assert abs(rho[0, -1]) == pytest.approx(0.305, abs=ERRORS * 0.04)
    assert rho[0, 0].real + rho[-1, -1].real > 0.97


@pytest.mark.parametrize("seed", range(4))
def test_a_separable_state_is_neither_pure_nor_entangled(seed):
    experiment = Experiment(np.random.default_rng(seed), ghz(), [dephasing(1)], 5000)
    report = experiment.fit().report
    experiment.assert_holds(report, width=0.35)
    assert report.purity < 0.5 + ERRORS * 0.03
    assert "does not prove" in report.entanglement()


def test_one_dephased_qubit_shows_in_every_figure(rng):
    experiment = Experiment(rng, cluster(), [string({3: Z}, 0.08)], 100_000)
    result = experiment.fit()
    experiment.assert_holds(result.report, width=0.02)
    assert result.report.verdict == "trusted"
    assert blamed(result.report) == [3]
    (stabilizer,) = qst.observe(result, pauli="Z2 X3 Z4")["pauli"].values()
    assert abs(stabilizer["value"] - 0.84) < ERRORS * stabilizer["error"]

    # The fidelity is the same where no mixed model is allowed, and the pure one is not trusted.
    pure = experiment.fit(model="pure").report
    assert pure.verdict == "misfit"
    assert pure.target.fidelity_squared == pytest.approx(result.report.target.fidelity_squared, abs=1e-3)


def test_another_state_is_taken_in_and_blamed_on_no_site(rng):
    experiment = Experiment(rng, cluster(), [zeros_mixed_in(0.15)], 20_000, repeats=40)
    result = experiment.fit(out="fit")
    report = result.report
    experiment.assert_holds(report, width=0.05)
    assert report.verdict == "trusted"
    assert not blamed(report)
    assert report.budget.other_states > 0.1
    # Each shot shows |0…0⟩ almost for certain, so its share is known as a binomial one is.
    weight = result.model.to_dense()[0, 0].real.item()
    assert weight == pytest.approx(0.15 + 0.85 / 256, abs=ERRORS * 2 * (0.15 / 20_000) ** 0.5)

    # An earlier release would drop the other state, so it must refuse the file.
    assert np.load("fit/checkpoint.npz")["format_version"] == 3
    stored = qst.load_result("fit")
    assert stored.report == report
    assert stored._checkpoint.model().fidelity(result.model).item() == pytest.approx(1)


def test_an_error_of_two_far_qubits_is_named(rng):
    state = cluster()
    experiment = Experiment(rng, state, [gate_noise(state, 0.01), string({0: Z, 7: Z}, 0.087)], 20_000, 40)
    result = experiment.fit(out="fit")
    experiment.assert_holds(result.report, width=0.05)
    (error,) = result.report.budget.joint_errors
    assert (error.qubits, error.letters) == ((0, 7), "ZZ")
    assert not blamed(result.report)
    assert qst.load_result("fit")._checkpoint.model().fidelity(result.model).item() == pytest.approx(1)


def test_observables_of_a_nearly_pure_state_allow_for_its_noise(rng):
    state = cluster()
    experiment = Experiment(rng, state, [gate_noise(state, 0.0015)], 10_000)
    seen = qst.observe(experiment.fit(), purity=[range(8), range(4)], entropy=True)
    whole, half = seen["purity"].values()
    assert abs(whole["value"] - experiment.purity) < ERRORS * whole["error"] < 0.15
    half_purity = np.square(experiment.truth.values[..., 0, 0, 0, 0]).sum() / 2**4
    assert abs(half["value"] - half_purity) < ERRORS * half["error"]
    assert abs(seen["renyi2"]["value"][3] + math.log2(half_purity)) < ERRORS * seen["renyi2"]["error"][3]


def test_collective_dephasing_is_not_taken_for_unstable_pulses(rng):
    angles, weights = np.polynomial.hermite_e.hermegauss(15)
    chances = weights / weights.sum()
    collective = [
        Branch(p, on_every_site(turned(PAULIS[Z], 0.3 * x))) for x, p in zip(angles, chances, strict=True)
    ]
    experiment = Experiment(rng, ghz(), [collective], 20_000, repeats=40)
    report = experiment.fit().report
    assert experiment.square == pytest.approx(0.528, abs=1e-3)
    experiment.assert_holds(report, width=0.2)
    assert "rotations" not in report.causes
    assert not any(fault.kind for fault in report.budget.sites)


def test_more_shots_of_a_faint_admixture_narrow_the_interval(rng):
    widths = []
    for shots in (50_000, 1_000_000):
        experiment = Experiment(rng, cluster(), [zeros_mixed_in(0.03)], shots, repeats=shots // 1000)
        report = experiment.fit().report
        experiment.assert_holds(report, width=0.04)
        assert report.verdict == "trusted"
        widths.append(report.target.high_squared - report.target.low_squared)
    assert widths[1] < widths[0] / 2


@pytest.mark.parametrize("rate", [0, 0.007])
def test_the_value_has_no_bias_where_the_shots_are_few(rate):
    """The pure model's own overlap is 0.989 at either rate, where the truth is 1 and 0.955."""
    state = cluster()
    runs = [
        Experiment(np.random.default_rng(seed), state, [gate_noise(state, rate)], 2500) for seed in range(12)
    ]
    errors = [run.fit().report.target.fidelity_squared - run.square for run in runs]
    # A clean state fails no check, and its value scatters only by the simulation's noise.
    assert abs(np.mean(errors)) < max(ERRORS * np.std(errors, ddof=1) / len(runs) ** 0.5, 0.002)
    assert np.std(errors) < 0.025


def test_a_coherent_error_of_a_pair_is_called_a_rotation(rng):
    coupling = [Branch(1.0, [Gate((4, 5), turned(np.kron(PAULIS[Z], PAULIS[Z]), 0.4))])]
    experiment = Experiment(rng, cluster(10), [coupling], 20_000)
    report = experiment.fit().report
    experiment.assert_holds(report, width=0.05)
    (rotation,) = report.rotations
    assert (rotation.qubits, rotation.axis, rotation.after) == ((4, 5), "ZZ", None)
    # The error is that of eight refits, for which Student's t is as rare as 3.9 standard errors at 7.9.
    assert abs(rotation.angle - 0.4) < 7.9 * rotation.error < 0.15
    assert report.budget.coherent > 3 * report.budget.dephasing
    assert "ZZ rotation" in str(report)


def test_no_observable_is_much_wider_than_its_plain_mean(rng):
    state = ising_quench(10)
    experiment = Experiment(rng, state, [gate_noise(state, 0.03)], 15_000)
    seen = qst.observe(experiment.fit(), pauli=[f"Z{site} Z{site + 1}" for site in range(9)])["pauli"]
    for site, answer in enumerate(seen.values()):
        truth = experiment.truth.expectation([0] * site + [Z, Z] + [0] * (8 - site))
        assert abs(answer["value"] - truth) < ERRORS * answer["error"]
        # An error bar from 64 folds is itself good to an eleventh.
        assert answer["error"] < (1 + ERRORS / 11) * math.sqrt((1 - truth**2) * 9 / 15_000)


def test_the_headline_says_what_it_assumes(rng):
    short = Experiment(rng, cluster(), [dephasing(0.02)], 10_000).fit(out="fit").report
    assert short.target.assumes == Assumption.LOCAL_ERRORS
    assert short.target_model_free.assumes == Assumption.NOTHING
    assert "This assumes that any error" in str(short).splitlines()[1]
    assert "assuming" not in short.entanglement()
    page = Path("fit/report.html").read_text()
    assert "Assuming nothing" in page
    assert page.partition("Z2 X3 Z4")[2].partition("</div>")[0].count("±") >= 1

    long = qst.fit(qst.simulate(qst.named_state("cluster", 14), 5000), target="cluster").report
    assert long.target_model_free is None
    assert long.entanglement().startswith("All 14 sites are entangled together, assuming that any error")


def test_no_purity_is_below_that_of_white_noise():
    shots = Path(__file__).parents[2] / "docs/examples/bell.csv"
    assert qst.fit(shots, max_bond=1, model="mixed").report.purity >= 1 / 4
