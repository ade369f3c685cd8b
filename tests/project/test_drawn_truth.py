"""The truth of the drawn study: chains against dense arrays, and those against Qiskit."""

import itertools

import dense
import numpy as np
import pytest
from studies import drawn, drawn_noise, drawn_states
from studies.drawn_cases import draw
from studies.drawn_chains import PAULIS, Gate, operator_of, transfer_matrix
from studies.drawn_truth import Branch, Dense, Mixture, misread

import torchqst as qst

SITES = 4
STRINGS = list(itertools.product(range(4), repeat=SITES))
FAMILIES = [
    drawn_states.ghz,
    drawn_states.w,
    drawn_states.graph,
    drawn_states.shallow_circuit,
    drawn_states.ground_state,
]


def matrix_of(state):
    return sum(state.expectation(string) * dense.kron(PAULIS[list(string)]) for string in STRINGS) / 2**SITES


def noisy(form, state, channels):
    result = form.of(operator_of(state.ket))
    for channel in channels:
        result = result.after(channel)
    return result


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("mechanism", drawn_noise.MECHANISMS)
def test_chains_and_dense_arrays_hold_the_same_density_matrix(family, mechanism):
    rng = np.random.default_rng(FAMILIES.index(family))
    state = family(rng, SITES)
    channels = [kind(rng, state).channel(0.2) for kind in (mechanism, drawn_noise.pauli_string)]
    rho = matrix_of(noisy(Dense, state, channels))
    ket = dense.vector(state.ket)
    assert np.trace(rho) == pytest.approx(1)
    assert np.linalg.eigvalsh(rho).min() > -1e-12
    for form in Dense, Mixture:
        truth = noisy(form, state, channels)
        assert np.allclose(matrix_of(truth), rho)
        assert truth.overlap(truth) == pytest.approx(np.trace(rho @ rho))
        assert truth.overlap(noisy(form, state, [])) == pytest.approx(ket.conj() @ rho @ ket)


@pytest.mark.parametrize("sites", [(0,), (2,), (3,), (0, 1), (1, 2), (2, 3), (0, 2), (0, 3)])
def test_a_channel_acts_as_in_qiskit(sites):
    info = pytest.importorskip("qiskit.quantum_info")
    state = drawn_states.shallow_circuit(np.random.default_rng(0), SITES)
    kraus = info.Kraus(info.random_quantum_channel(2 ** len(sites), seed=0))
    truth = noisy(Dense, state, [[Branch(1.0, [Gate(sites, transfer_matrix(*kraus.data))])]])
    expected = info.DensityMatrix(dense.vector(state.ket)).evolve(kraus, qubits(sites))
    assert np.allclose(matrix_of(truth), expected.data)


def qubits(sites):
    """Qiskit's qubit 0 is the least significant, and so is the first that a gate lists."""
    return [SITES - 1 - site for site in reversed(sites)]


@pytest.mark.parametrize("family", [drawn_states.ghz, drawn_states.graph, drawn_states.shallow_circuit])
def test_a_noisy_circuit_runs_as_in_qiskit(family):
    info = pytest.importorskip("qiskit.quantum_info")
    noise = pytest.importorskip("qiskit_aer.noise")
    rng = np.random.default_rng(0)
    state = family(rng, SITES)
    expected = info.DensityMatrix.from_label("0" * SITES)
    for gate in state.circuit:
        expected = expected.evolve(info.Operator(gate.matrix), qubits(gate.sites))
        if len(gate.sites) == 2:
            expected = expected.evolve(
                noise.depolarizing_error(0.1, 2).to_quantumchannel(), qubits(gate.sites)
            )
    truth = noisy(Dense, state, [drawn_noise.gate_noise(rng, state).channel(0.1)])
    assert np.allclose(matrix_of(truth), expected.data)


@pytest.mark.parametrize("bases", ["pauli", "sphere"])
def test_shots_follow_the_density_matrix_in_the_settings_of_the_package(bases):
    rng = np.random.default_rng(0)
    state = drawn_states.shallow_circuit(rng, SITES)
    kinds = drawn_noise.other_state, drawn_noise.decay, drawn_noise.coherent_pair
    channels = [kind(rng, state).channel(0.3) for kind in kinds]
    rho = matrix_of(noisy(Dense, state, channels))
    settings = qst.Settings.random(bases, 8, SITES, seed=rng)
    setting = rng.integers(len(settings), size=160_000)
    false_one, false_zero = rng.uniform(0, 0.2, (2, SITES))
    readout = np.array([[1 - false_one, false_zero], [false_one, 1 - false_zero]]).transpose(2, 0, 1)
    outcomes = noisy(Mixture, state, channels).sample(settings.table, setting, rng)
    read = misread(outcomes, readout, rng)
    for row, unitaries in enumerate(settings.unitaries()):
        expected = dense.probabilities(rho, unitaries)
        dense.assert_drawn_from(outcomes[setting == row], expected)
        dense.assert_drawn_from(read[setting == row], dense.kron(readout) @ expected)


def test_fifty_sites_keep_their_precision():
    """Depolarising after each CX of a GHZ circuit shrinks the parity by 1 − rate each time."""
    rng = np.random.default_rng(0)
    state = drawn_states.ghz(rng, 50)
    truth = noisy(Mixture, state, [drawn_noise.gate_noise(rng, state).channel(0.01)])
    assert truth.expectation([0] * 50) == pytest.approx(1, abs=1e-6)
    assert truth.expectation([1] * 50) == pytest.approx(0.99**49, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_plain_means_of_a_case_agree_with_its_truth(seed):
    case = draw(seed)
    shots = case.shots
    readout = np.array([np.eye(2)] * shots.sites) if case.readout is None else case.readout
    spins = np.array([1, -1]) @ np.linalg.inv(readout)
    for observable in case.observables:
        if observable.plain_error is None:
            continue
        sites = [int(factor[1:]) for factor in observable.text.split()]
        letters = ["XYZ".index(factor[0]) for factor in observable.text.split()]
        records = (shots.settings.table[shots.setting][:, sites] == letters).all(1)
        products = spins[sites, shots.outcomes[records][:, sites]].prod(1)
        mean = np.average(products, weights=shots.counts[records])
        # One stray shot is allowed for, since a value near ±1 has no normal error.
        stray = 2 / shots.counts[records].sum()
        assert abs(mean - observable.value) < 5 * observable.plain_error + stray


def test_the_table_counts_only_the_intervals_that_were_given(capsys):
    columns = {
        "sites": np.array([4, 4, 4, 30]),
        "mechanism": np.array(["white", "white", "separable", "white"]),
        "verdict": np.array(["trusted", "trusted", "trusted", "unexplained"]),
        "separable": np.array([False, False, True, False]),
        "entangled": np.array([True, True, True, False]),
    }
    for name in drawn.FIGURES:
        columns[f"{name}_true"] = np.array([0.85, 0.78, 0.5, 0.85])
        columns[f"{name}_low"] = np.array([0.8, 0.8, 0.8, np.nan])
        columns[f"{name}_high"] = np.array([0.9, 0.9, 0.9, np.nan])

    class Finished:
        def repeat(self, trial, count):
            return columns

    drawn.drawn(Finished())
    cells = ["All", "3/4 (75%)", *["1/3 (33%), 0.100"] * len(drawn.FIGURES), "1/3 (33%)", "1/1"]
    assert f"| {' | '.join(cells)} |" in capsys.readouterr().out
