"""The algebra of Clifford circuits, against Stim's simulator and dense matrices."""

import itertools

import chips
import dense
import numpy as np
import pytest
import stim

import torchqst as qst
from torchqst.interop.stim_circuits import from_stim
from torchqst.jobs.loading import load_target
from torchqst.models import paulis
from torchqst.models.clifford import Clifford

SITES = 5


@pytest.fixture
def source(rng):
    return chips.scrambled([(0, 1), (1, 2), (4, 2), (2, 3), (3, 4), (0, 3)], 6, rng)


def matrix(letters):
    return dense.kron([dense.PAULI["IXYZ"[letter]] for letter in letters])


def test_images_give_each_strings_syndrome_and_phase(source, rng):
    clifford = Clifford.of_circuit(from_stim(source)[0])
    unitary = source.to_tableau().to_unitary_matrix(endian="big")
    words = rng.integers(4, size=(60, SITES))
    images = clifford.images(paulis.to_sparse([paulis.from_letters(word) for word in words], SITES))
    for word, syndrome, phase in zip(words, images.syndromes.toarray(), images.phases, strict=True):
        pulled_back = unitary.conj().T @ matrix(word) @ unitary[:, 0]
        assert pulled_back[np.ravel_multi_index(syndrome, [2] * SITES)] == pytest.approx(1j**phase, abs=1e-5)


def test_a_sieve_finds_every_stabilizer_that_a_setting_measures(source, rng):
    clifford = Clifford.of_circuit(from_stim(source)[0])
    simulator = stim.TableauSimulator()
    simulator.do(source)
    found_any = 0
    for letters in rng.integers(4, size=(60, SITES)):
        words = (letters * np.array(kept) for kept in itertools.product([0, 1], repeat=SITES))
        certain = (
            word for word in words if simulator.peek_observable_expectation(stim.PauliString(word.tolist()))
        )
        passed = paulis.Sieve(clifford.generators, letters).passed()
        assert set(paulis.span(passed)) == set(map(paulis.from_letters, certain))
        found_any += bool(passed)
    assert found_any > 10


def test_bonds_are_the_schmidt_ranks(source):
    vector = source.to_tableau().to_state_vector(endian="big")
    order = (3, 0, 4, 1, 2)
    tensor = vector.reshape([2] * SITES).transpose(order)
    ranks = [np.linalg.matrix_rank(tensor.reshape(2**cut, -1), 1e-4) for cut in range(1, SITES)]
    assert Clifford.of_circuit(from_stim(source)[0]).bonds(order) == ranks


def test_a_circuit_of_stim_has_its_state_and_its_measurements_name_the_sites(source):
    vector = source.to_tableau().to_state_vector(endian="big").reshape([2] * SITES)
    target = load_target(source + stim.Circuit("TICK\nM 2 0 1 4 3"), SITES, 2, process=False)
    found = target.state.to_dense().detach().numpy()
    assert abs(np.vdot(found, vector.transpose(2, 0, 1, 4, 3).ravel())) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("level", [0, 2, 3])
@pytest.mark.parametrize("backend", ["FakeSherbrooke", "FakeTorino"])
def test_a_transpiled_circuit_is_still_the_same_clifford_circuit(backend, level):
    """Routing adds spare qubits, and the optimiser spreads odd angles over several gates."""
    qiskit = pytest.importorskip("qiskit")
    device = getattr(pytest.importorskip("qiskit_ibm_runtime.fake_provider"), backend)()
    source = chips.ghz_circuit(12) + stim.Circuit("S 3\nH 7\nCZ 7 2")
    circuit = qiskit.QuantumCircuit.from_qasm_str(source.to_qasm(open_qasm_version=2))
    compiled = qiskit.transpile(circuit, device, optimization_level=level, seed_transpiler=1)
    target = load_target(compiled, 12, 2, process=False)
    simulator = stim.TableauSimulator()
    simulator.do_tableau(target.clifford.tableau, range(target.clifford.wires))
    assert all(
        simulator.peek_observable_expectation(one) == 1 for one in source.to_tableau().to_stabilizers()
    )
    assert list(target.circuit.qubits[:12]) == compiled.layout.final_index_layout()
    assert target.state.fidelity(qst.from_foreign(circuit)).item() == pytest.approx(1, abs=1e-5)


def test_a_small_odd_angle_makes_no_clifford_circuit():
    qiskit = pytest.importorskip("qiskit")
    circuit = qiskit.QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.rzz(np.pi / 2, 0, 1)
    assert load_target(circuit, 2, 2, process=False).clifford
    circuit.rzz(0.01, 0, 1)
    assert load_target(circuit, 2, 2, process=False).clifford is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("H 0\nM 0\nCX 0 1", "M on qubits"),
        ("H 0\nR 0\nH 1", "R on qubits"),
        ("H 0\nCX 0 1 1 2\nM 0 1", "entangled with the others"),
        ("H 0\nCX 0", "not a valid circuit"),
        ("H 0 1 2 3", "has 4 qubits, but 2 sites"),
        ("REPEAT 1000000000 {\nH 0 1\n}", "number of gates"),
    ],
)
def test_a_circuit_that_makes_no_such_state_is_refused(tmp_path, text, words):
    (tmp_path / "a.stim").write_text(text)
    with pytest.raises(qst.InputError, match=f"a.stim: .*{words}"):
        load_target(tmp_path / "a.stim", 2, 2, process=False)
