"""Coherent errors and their correction, on both engines, against Qiskit's dense states."""

import chips
import dense
import numpy as np
import pytest

import torchqst as qst

qiskit = pytest.importorskip("qiskit")
from qiskit.quantum_info import DensityMatrix, Kraus, Pauli, Statevector, state_fidelity  # noqa: E402

SITES = 6
PAIR = (1, 4)


def circuit_of(gate):
    """On a grid of 2 by 3."""
    circuit = qiskit.QuantumCircuit(SITES)
    circuit.h(range(SITES))
    for pair in chips.grid(2, 3):
        {"cz": circuit.cz, "rzz": lambda *p: circuit.rzz(1.0, *p), "cp": lambda *p: circuit.cp(2.0, *p)}[
            gate
        ](*pair)
    circuit.rx(np.pi / 2 if gate == "cz" else 0.7, range(SITES))
    return circuit


def spoilt(circuit, over=0.0, turn=0.0, errors=None):
    """The gates on `PAIR` turn too far about ZZ, qubit 2 ends turned about Y, and all gates depolarise."""
    paulis = [Pauli(a + b).to_matrix() for a in "IXYZ" for b in "IXYZ"]
    state = DensityMatrix.from_label("0" * SITES)
    for instruction in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        state = state.evolve(instruction.operation, qubits)
        if tuple(qubits) == PAIR:
            state = state.evolve(qiskit.circuit.library.RZZGate(over), qubits)
        if len(qubits) == 2:
            error = (errors or {}).get(tuple(qubits), 0.003)
            weights = np.sqrt([1 - error, *[error / 15] * 15])
            state = state.evolve(Kraus([w * p for w, p in zip(weights, paulis, strict=True)]), qubits)
    return state.evolve(qiskit.circuit.library.RYGate(turn), [2])


def measured(state, circuit, rng):
    settings = qst.plan(target=circuit, shots=40_000).settings
    table = settings[:: settings.shots_per_setting]
    rho = state.reverse_qargs().data
    chances = np.array([dense.probabilities(rho, rows) for rows in table.unitaries()]).clip(0)
    counts = rng.multinomial(settings.shots_per_setting, chances / chances.sum(1, keepdims=True))
    setting, outcome = np.nonzero(counts)
    return qst.Shots(dense.outcomes(SITES)[outcome], table, setting=setting, counts=counts[setting, outcome])


@pytest.mark.parametrize("gate", ["cz", "rzz", "cp"])
def test_rotations_are_found_and_undone(rng, gate):
    circuit = circuit_of(gate)
    target = Statevector(circuit)
    state = spoilt(circuit, over=0.4, turn=-0.3)
    found = qst.diagnose(measured(state, circuit, rng), circuit, out="found")
    dense.assert_holds(found.target, state_fidelity(state, target))

    assert len(found.rotations) == 2
    index = SITES + chips.grid(2, 3).index(PAIR)
    for rotation, planted in zip(
        found.rotations, [(PAIR, "ZZ", index, 0.4), ((2,), "Y", None, -0.3)], strict=True
    ):
        (same,) = (
            one for one in (rotation, *rotation.alike) if (one.qubits, one.axis, one.after) == planted[:3]
        )
        assert abs(same.angle - planted[3]) < 4 * same.error < 0.12

    corrected = qiskit.QuantumCircuit.from_qasm_file("found/corrected.qasm")
    assert {one.name for one in corrected.data if len(one.qubits) == 2} == {gate}
    before, after, best = (
        state_fidelity(one, target) for one in (state, spoilt(corrected, 0.4, -0.3), spoilt(circuit))
    )
    assert after - before > 0.8 * (best - before)


def test_a_bad_coupler_of_a_chain_is_not_taken_for_two_qubits(rng):
    circuit = circuit_of("rzz")
    state = spoilt(circuit, errors={(3, 4): 0.08})
    found = qst.diagnose(measured(state, circuit, rng), circuit)
    assert [gate.qubits for gate in found.gate_errors if gate.stands_out] == [(3, 4)]
    assert not any(fault.kind for fault in found.budget.sites)
    assert (found.rotations, found.corrected) == ((), None)
    dense.assert_holds(found.target, state_fidelity(state, Statevector(circuit)))


def test_a_flipped_qubit_is_one_half_turn(rng):
    circuit = circuit_of("rzz")
    found = qst.diagnose(measured(spoilt(circuit, turn=np.pi), circuit, rng), circuit)
    assert [(one.qubits, one.axis) for one in found.rotations] == [((2,), "Y")]
    assert abs(abs(found.rotations[0].angle) - np.pi) < 4 * found.rotations[0].error


def test_decay_is_no_rotation(rng):
    circuit = circuit_of("cz")
    decay = Kraus([np.diag([1, 0.8**0.5]), np.array([[0, 0.2**0.5], [0, 0]])])
    found = qst.diagnose(measured(spoilt(circuit).evolve(decay, [4]), circuit, rng), circuit)
    assert [(fault.site, fault.kind) for fault in found.budget.sites if fault.kind] == [(4, "decay")]
    assert found.rotations == ()


def test_a_circuit_that_neither_engine_can_take_is_told_what_is_left(rng):
    circuit = qiskit.QuantumCircuit(20)
    for _ in range(8):
        circuit.ry(1.0, range(20))
        for pair in chips.grid(4, 5):
            circuit.rzz(1.0, *pair)
    shots = qst.simulate(qst.named_state("0" * 20, 20), 3000, "pauli")
    with pytest.raises(qst.InputError, match=r"no Clifford circuit.*observe"):
        qst.diagnose(shots, circuit)
    # The advice works.
    seen = qst.observe(qst.fit(shots, target=circuit), pauli="Z3 Z4")["pauli"]["Z3 Z4"]
    assert abs(seen["value"] - 1) < 4 * seen["error"] < 0.3
