"""Round trips through the real PennyLane, Cirq, quimb and TeNPy."""

import json

import numpy as np
import pytest
import torch
from known import BASES, STATE, assert_same_state, assert_shots_of, save, tally

from torchqst.errors import InputError
from torchqst.interop.conversions import from_foreign, to_quimb, to_tenpy
from torchqst.interop.pennylane_device import PennyLaneDevice
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.pure import MPSBornMachine
from torchqst.models.rotations import spin_operators
from torchqst.readers.reader import read_shots

SIZES = [(1, 2, 1), (2, 2, 2), (4, 2, 1), (5, 2, 3), (3, 3, 2)]


def random_model(sites, dim, bond):
    model = MPSBornMachine(sites, dim, bond, seed=3, dtype=torch.complex128)
    return model, model.to_dense().detach().numpy()


def test_pennylane_shadow():
    qml = pytest.importorskip("pennylane")

    @qml.set_shots(4000)
    @qml.qnode(qml.device("default.qubit", seed=1))
    def shadow():
        qml.StatePrep(STATE, wires=range(3))
        return qml.classical_shadow(wires=range(3), seed=1)

    both = shadow()
    assert_shots_of(read_shots(both))
    assert tally(read_shots(qml.ClassicalShadow(*both))) == tally(read_shots(both))


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_pennylane_device(name):
    qml = pytest.importorskip("pennylane")
    backend = qml.device(name, wires=["c", "a", "b"], seed=1)
    device = PennyLaneDevice(
        lambda: qml.StatePrep(STATE, wires=list("abc")), backend, wires="abc", batch_size=10
    )
    settings = Settings.random("pauli", 4000, 3, seed=1)
    assert (device.sites, device.dim) == (3, 2)
    outcomes = device(settings)
    assert_shots_of(Shots(outcomes, settings))
    assert not np.array_equal(device(settings), outcomes)
    assert device(Settings.random("sphere", 2, 3, seed=1)).shape == (2, 3)


def test_cirq_results(tmp_path):
    cirq = pytest.importorskip("cirq")
    qubits = cirq.LineQubit.range(3)
    simulator = cirq.Simulator(seed=1)

    def run(basis, *measurements):
        circuit = cirq.Circuit(cirq.StatePreparationChannel(STATE).on(*qubits))
        for qubit, letter in zip(qubits, basis, strict=True):
            if letter == "Y":
                circuit.append(cirq.S(qubit) ** -1)
            if letter != "Z":
                circuit.append(cirq.H(qubit))
        return simulator.run(circuit + cirq.Circuit(measurements), repetitions=51)

    results = [run(basis, cirq.measure(*qubits, key=basis)) for basis in BASES]
    assert_shots_of(read_shots(results))
    assert tally(read_shots(save(tmp_path, cirq.to_json(results)))) == tally(read_shots(results))
    assert_shots_of(read_shots({basis: run(basis, *cirq.measure_each(*qubits[::-1])) for basis in BASES}))
    with pytest.raises(InputError, match="--settings"):
        read_shots(run("XYZ", cirq.measure(*qubits)))


@pytest.mark.parametrize("size", SIZES)
def test_quimb_round_trip(size):
    pytest.importorskip("quimb")
    model, vector = random_model(*size)
    state = to_quimb(model)
    assert not state.cyclic
    assert_same_state(state.to_dense(), vector)
    assert_same_state(from_foreign(state).to_dense().detach(), vector)


def test_states_that_quimb_made():
    tensor = pytest.importorskip("quimb.tensor")
    for state in (tensor.MatrixProductState.from_dense(STATE), tensor.MPS_computational_state("1+0")):
        assert_same_state(from_foreign(state).to_dense().detach(), np.ravel(state.to_dense()))
    with pytest.raises(InputError, match="open chain"):
        from_foreign(tensor.MPS_rand_state(4, 2, cyclic=True, seed=1))


@pytest.mark.parametrize("size", SIZES)
def test_tenpy_round_trip(size):
    pytest.importorskip("tenpy")
    model, vector = random_model(*size)
    state = to_tenpy(model)
    first = vector.reshape(model.dim, -1)
    for name, operator in zip(("Sx", "Sy", "Sz"), spin_operators(model.dim), strict=True):
        assert state.expectation_value(name)[0] == pytest.approx(np.vdot(first, operator @ first))
    assert_same_state(from_foreign(state).to_dense().detach(), vector)


def test_tenpy_sites_that_conserve_spin_list_down_first():
    tenpy = pytest.importorskip("tenpy")
    site = tenpy.SpinHalfSite(conserve="Sz")
    state = tenpy.MPS.from_singlets(site, 3, [(0, 1)], lonely=[2], lonely_state="up", unit_cell_width=3)
    assert_same_state(from_foreign(state).to_dense().detach(), np.kron([0, 1, -1, 0], [1, 0]) / np.sqrt(2))


def test_what_cannot_be_converted():
    with pytest.raises(InputError, match="dominant_state"):
        to_quimb(MixedBornMachine(3))
    with pytest.raises(InputError, match="got str"):
        from_foreign("ghz")


def test_the_transforms_of_a_qnode_are_kept():
    qml = pytest.importorskip("pennylane")
    backend = qml.device("default.mixed", wires=1, seed=1)

    @qml.qnode(backend)
    def plain():
        qml.RX(torch.tensor(np.pi), 0)
        return qml.expval(qml.Z(0))

    settings = Settings.from_bases(["Z"] * 2000)
    assert PennyLaneDevice(plain, backend)(settings).all()
    noisy = qml.noise.insert(plain, qml.BitFlip, 0.2, position="end")
    assert abs(PennyLaneDevice(noisy, backend)(settings).mean() - 0.8) < 5 * np.sqrt(0.16 / 2000)
    assert PennyLaneDevice(plain, backend).calibrate(np.array([[0], [1]]), 5).mean((1, 2)).tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("plugin", "name", "options"),
    [
        ("braket.pennylane_plugin", "braket.local.qubit", {}),
        ("pennylane_qiskit", "qiskit.aer", {"seed_simulator": 1}),
    ],
)
def test_the_devices_of_plugins_give_fresh_shots(plugin, name, options):
    qml = pytest.importorskip("pennylane")
    pytest.importorskip(plugin)
    device = PennyLaneDevice(lambda: qml.X(1), qml.device(name, wires=2, **options))
    settings = Settings.from_bases(["XZ"] * 60 + ["ZZ"])
    first = device(settings)
    second = device(settings)
    assert first[:, 1].all()
    assert not first[-1, 0]
    assert not np.array_equal(first, second)


def test_cirq_qubits_take_their_own_order():
    cirq = pytest.importorskip("cirq")
    qubits = cirq.LineQubit.range(-2, 1)
    for measurements in ([cirq.measure(*qubits[::-1])], cirq.measure_each(*qubits)):
        result = cirq.Simulator().run(cirq.Circuit(cirq.X(qubits[0]), measurements), repetitions=3)
        assert tally(read_shots({"ZZZ": result})) == {"ZZZ": {"100": 3}}


def test_braket_results(tmp_path):
    circuits = pytest.importorskip("braket.circuits")
    sets = pytest.importorskip("braket.program_sets")
    simulator = pytest.importorskip("braket.devices").LocalSimulator()
    service = pytest.importorskip("braket.default_simulator").StateVectorSimulator()
    circuit = circuits.Circuit().x(0).i(1).i(2).measure([2, 1, 0])
    expected = {"ZZZ": {"100": 4}}
    saved = json.loads(service.run(circuit.to_ir("OPENQASM"), shots=4).json())
    strings = saved | {"measurements": [list(map(str, shot)) for shot in saved["measurements"]]}
    shares = saved | {"measurements": None, "measurementProbabilities": {"001": 1.0}}
    together = sets.ProgramSet([circuit])
    live = [simulator.run(task, shots=4).result() for task in (circuit, together)]
    saved_together = json.loads(service.run(together.to_ir(), shots=4).json())
    for result in (*live, saved, strings, shares, saved_together):
        assert tally(read_shots({"ZZZ": result})) == expected
    x, z = circuits.observables.X, circuits.observables.Z
    bound = sets.CircuitBinding(circuits.Circuit().x(0).h(1), observables=[x(1) @ z(0)])
    assert tally(read_shots(simulator.run(sets.ProgramSet([bound]), shots=4).result())) == {"ZX": {"10": 4}}


@pytest.mark.parametrize("sites", [4, 5])
def test_grouped_tenpy_sites_keep_their_spins(sites):
    tenpy = pytest.importorskip("tenpy")
    spins = ["up", "up", "up", "down", "up"][:sites]
    state = tenpy.MPS.from_product_state(
        [tenpy.SpinHalfSite(conserve="Sz")] * sites, spins, unit_cell_width=sites
    )
    state.group_sites(2)
    assert from_foreign(state).to_dense().abs().argmax() == 2 ** (sites - 4)
