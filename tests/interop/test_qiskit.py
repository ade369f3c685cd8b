"""Round trips through the real Qiskit, Aer and qiskit-experiments."""

import json

import numpy as np
import pytest
import torch
from known import BASES, STATE, assert_same_state, assert_shots_of, save, tally
from scipy.stats import unitary_group

from torchqst.errors import InputError
from torchqst.interop.conversions import from_foreign, to_qiskit
from torchqst.interop.qiskit_device import QiskitDevice, measurement_circuits
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.pure import MPSBornMachine
from torchqst.readers.reader import read_shots
from torchqst.storage.files import write_shots

qiskit = pytest.importorskip("qiskit")
info = pytest.importorskip("qiskit.quantum_info")
primitives = pytest.importorskip("qiskit.primitives")


@pytest.fixture
def aer():
    return pytest.importorskip("qiskit_aer")


@pytest.fixture(scope="module")
def circuit():
    prepared = qiskit.QuantumCircuit(3)
    prepared.prepare_state(STATE, [2, 1, 0])
    return qiskit.transpile(prepared, basis_gates=["u", "cx"], optimization_level=0)


def pauli_circuit(circuit, basis):
    """Measured by textbook gates into two registers, and named in Qiskit's order."""
    measured = circuit.copy(name=basis[::-1])
    measured.add_register(qiskit.ClassicalRegister(1, "b"), qiskit.ClassicalRegister(2, "a"))
    for qubit, letter in enumerate(basis):
        if letter == "Y":
            measured.sdg(qubit)
        if letter != "Z":
            measured.h(qubit)
    measured.measure(range(3), range(3))
    measured.metadata = {"basis": measured.name}
    return measured


def test_results_of_a_backend_and_of_a_sampler(circuit, aer, tmp_path):
    circuits = [pauli_circuit(circuit, basis) for basis in BASES]
    result = aer.AerSimulator().run(circuits, shots=300, seed_simulator=1).result()
    shots = read_shots(result)
    assert_shots_of(shots)
    assert tally(read_shots(save(tmp_path, result.to_dict()))) == tally(shots)
    assert tally(read_shots({c.name: result.get_counts(c) for c in circuits})) == tally(shots)
    sampler = primitives.StatevectorSampler(seed=np.random.default_rng(1))
    assert_shots_of(read_shots(sampler.run(circuits, shots=300).result()))


def test_sampler_results_saved_by_ibm_runtime(circuit, tmp_path):
    encoder = pytest.importorskip("qiskit_ibm_runtime").RuntimeEncoder
    result = primitives.StatevectorSampler(seed=1).run([pauli_circuit(circuit, "XYZ")], shots=50).result()
    assert tally(read_shots(save(tmp_path, json.dumps(result, cls=encoder)))) == tally(read_shots(result))


@pytest.mark.parametrize("kind", ["StateTomography", "MitigatedStateTomography"])
def test_state_tomography(circuit, aer, tmp_path, kind):
    library = pytest.importorskip("qiskit_experiments.library")
    with_own_bit = circuit.copy()
    with_own_bit.add_register(qiskit.ClassicalRegister(1, "own"))
    experiment = getattr(library, kind)(with_own_bit)
    data = experiment.run(aer.AerSimulator(), analysis=None, shots=200, seed_simulator=1).block_for_results()
    assert_shots_of(read_shots(data))
    assert tally(read_shots(save(tmp_path, data.data()))) == tally(read_shots(data))


def test_an_experiment_with_a_state_for_each_value_of_a_bit():
    with pytest.raises(InputError, match="cond_clbits"):
        read_shots([{"counts": {"0": 1}, "metadata": {"m_idx": [0], "clbits": [0], "cond_clbits": [1]}}])


@pytest.mark.parametrize("kind", ["pauli", "sphere", "unitaries"])
def test_device_in_every_kind_of_setting(circuit, aer, kind):
    if kind == "unitaries":
        settings = Settings.from_unitaries(unitary_group.rvs(2, 6000, random_state=1).reshape(-1, 3, 2, 2))
    else:
        settings = Settings.random(kind, 2000, 3, seed=1)
    manager = qiskit.generate_preset_pass_manager(
        1,
        basis_gates=["rz", "sx", "cz"],
        coupling_map=[[0, 1], [1, 2], [2, 3]],
        initial_layout=[3, 1, 2],
        seed_transpiler=1,
    )
    device = QiskitDevice(circuit, aer.primitives.SamplerV2(seed=1), pass_manager=manager, batch_size=700)
    assert (device.sites, device.dim) == (3, 2)
    assert_shots_of(Shots(device(settings), settings))


@pytest.mark.parametrize("kind", ["statevector", "aer", "aer backend", "backend", "runtime"])
def test_seeded_samplers_give_independent_shots_and_repeatable_runs(aer, kind):
    def make():
        seeded = aer.AerSimulator(seed_simulator=1)
        if kind == "runtime":
            return pytest.importorskip("qiskit_ibm_runtime").SamplerV2(seeded)
        return {
            "statevector": primitives.StatevectorSampler(seed=1),
            "aer": aer.primitives.SamplerV2(seed=1),
            "aer backend": aer.primitives.SamplerV2.from_backend(seeded),
            "backend": primitives.BackendSamplerV2(backend=seeded),
        }[kind]

    # Every one of these settings gives six fair coins.
    angles = np.stack([np.full((20, 6), np.pi / 2), np.random.default_rng(0).random((20, 6))], -1)
    settings = Settings.from_angles(angles)
    blank = qiskit.QuantumCircuit(6)
    device = QiskitDevice(blank, make())
    first, second = device(settings), device(settings)
    assert len(np.unique(first, axis=0)) > 10
    assert abs((first == second).mean() - 0.5) < 5 * 0.5 / np.sqrt(first.size)
    assert np.array_equal(QiskitDevice(blank, make())(settings), first)


def test_device_refusals(circuit):
    sampler = primitives.StatevectorSampler()
    free = qiskit.QuantumCircuit(1)
    free.rx(qiskit.circuit.Parameter("t"), 0)
    with pytest.raises(InputError, match=r"free parameters \(t\)"):
        QiskitDevice(free, sampler)
    with pytest.raises(InputError, match="SamplerV2"):
        QiskitDevice(circuit, primitives.StatevectorEstimator())
    with pytest.raises(InputError, match=r"3 qubits.*2 sites"):
        QiskitDevice(circuit, sampler)(Settings.from_bases(["XX"]))


def test_circuits_submitted_by_hand_read_back(circuit, aer, tmp_path):
    plan = tmp_path / "plan.npz"
    write_shots(Settings.from_bases(BASES), plan)
    measured = circuit.copy()
    measured.measure_all()
    circuits = measurement_circuits(measured, plan)
    jobs = [
        aer.AerSimulator().run(part, shots=200, seed_simulator=1).result()
        for part in (circuits[9:], circuits[:9])
    ]
    paths = [save(tmp_path, job.to_dict(), f"job{i}") for i, job in enumerate(jobs)]
    shots = read_shots(paths, settings=plan)
    assert_shots_of(shots)
    assert tally(read_shots(jobs[1].get_counts() + jobs[0].get_counts(), settings=plan)) == tally(shots)
    assert_shots_of(
        read_shots(aer.primitives.SamplerV2(seed=1).run(circuits, shots=200).result(), settings=plan)
    )
    with pytest.raises(InputError, match="another settings file"):
        read_shots(paths, settings=Settings.from_bases(BASES[::-1]))


def test_states_keep_their_qubits(circuit):
    exported = to_qiskit(MPSBornMachine.from_dense(STATE))
    assert exported.equiv(info.Statevector(circuit))
    for state in (exported, info.DensityMatrix(circuit), circuit):
        assert_same_state(from_foreign(state).to_dense().detach(), STATE)
    mixed = MixedBornMachine(3, white_noise=0.1, dtype=torch.complex128)
    rho = mixed.to_dense().detach().numpy()
    first = info.partial_trace(to_qiskit(mixed), [1, 2]).data
    np.testing.assert_allclose(first, np.einsum("iaja->ij", rho.reshape(2, 4, 2, 4)), atol=1e-9)
    np.testing.assert_allclose(from_foreign(to_qiskit(mixed)).to_dense().detach(), rho, atol=1e-9)
    with pytest.raises(InputError, match=r"2\^40"):
        to_qiskit(MPSBornMachine(40))


def test_circuits_with_any_gates_match_their_state_vector():
    circuit = qiskit.QuantumCircuit(6)
    circuit.initialize([0.6, 0, 0, 0.8j], [4, 1])
    random = pytest.importorskip("qiskit.circuit.random").random_circuit(6, 6, max_operands=3, seed=1)
    circuit.compose(random, inplace=True)
    expected = info.Statevector(circuit).reverse_qargs().data
    assert_same_state(from_foreign(circuit).to_dense().detach(), expected)
    circuit.reset(0)
    with pytest.raises(InputError, match="reset"):
        from_foreign(circuit)


def test_a_wide_circuit_is_never_dense():
    circuit = qiskit.QuantumCircuit(60)
    circuit.h(0)
    circuit.s(0)
    for qubit in range(1, 60):
        circuit.cx(0, qubit)
    model = from_foreign(circuit)
    assert model.bond_dimensions == [2] * 59
    zeros, ones = (np.linalg.multi_dot([a[:, bit] for a in model.arrays()]).item() for bit in (0, 1))
    assert ones / zeros == pytest.approx(1j)
