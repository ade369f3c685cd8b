"""An over-rotated gate and a rotated qubit on Qiskit Aer: whether they are found, and can be undone."""

import time
from typing import Any

import numpy as np

import torchqst as qst
from studies.pool import Pool, Row, count, table

SITES = 12
SHOTS = 50_000
GATE_ERROR = 0.007
READOUT = 0.015
GATE_ANGLE = 0.3
QUBIT_ANGLE = 0.25
CIRCUITS = {
    "chain": "Chain of 12, three layers of `rzz` between random turns",
    "grid": "Grid of 3 by 4, one step of kicked Ising",
    "graph": "Grid of 3 by 4, graph state from `cz`",
}
_GRID = [(k, k + 1) for k in range(SITES) if k % 4 < 3] + [(k, k + 4) for k in range(SITES - 4)]


def ideal(name: str, rng: np.random.Generator) -> Any:
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(SITES)
    if name == "chain":
        for layer in range(4):
            for qubit in range(SITES):
                circuit.ry(rng.uniform(0.8, 2.3), qubit)
                circuit.rz(rng.uniform(0, 2 * np.pi), qubit)
            for qubit in range(layer % 2, SITES - 1, 2) if layer < 3 else ():
                circuit.rzz(rng.uniform(0.8, 1.4), qubit, qubit + 1)
        return circuit
    circuit.h(range(SITES))
    for pair in _GRID:
        circuit.cz(*pair) if name == "graph" else circuit.rzz(0.9, *pair)
    if name == "grid":
        circuit.rx(0.7, range(SITES))
    return circuit


def noisy(circuit: Any, pair: tuple[int, ...] | None, turn: tuple[int, str] | None) -> Any:
    """With depolarising gates. Those on the `pair` turn too far about ZZ, and a qubit ends with a `turn`."""
    from qiskit_aer.noise import depolarizing_error

    spoilt = circuit.copy_empty_like()
    for instruction in circuit.data:
        spoilt.append(instruction)
        qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
        if qubits == pair:
            spoilt.rzz(GATE_ANGLE, *pair)
        if len(qubits) == 2:
            spoilt.append(depolarizing_error(16 / 15 * GATE_ERROR, 2), qubits)
    if turn:
        getattr(spoilt, f"r{turn[1].lower()}")(QUBIT_ANGLE, turn[0])
    return spoilt


def fidelity(spoilt: Any, target: Any) -> float:
    """F² from Aer's density matrix."""
    from qiskit_aer import AerSimulator

    undone = spoilt.compose(target.inverse())
    undone.save_probabilities()
    return float(
        AerSimulator(method="density_matrix", precision="single")
        .run(undone)
        .result()
        .data()["probabilities"][0]
    )


def measure(spoilt: Any, settings: qst.Settings, rng: np.random.Generator) -> qst.Shots:
    """Shots drawn from Aer's density matrix, with a readout that misreads a 1 more often."""
    from qiskit_aer import AerSimulator

    saved = spoilt.copy()
    saved.save_density_matrix()
    rho = (
        AerSimulator(method="density_matrix", precision="single")
        .run(saved)
        .result()
        .data()["density_matrix"]
        .data
    )
    # Each qubit's two indices become one of I, X, Y and Z, with Qiskit's last qubit first.
    paulis = np.array(
        [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], np.complex64
    )
    means = np.asarray(rho, np.complex64).reshape((2,) * 2 * SITES)
    for left in range(SITES, 0, -1):
        means = np.tensordot(means, paulis, ([0, left], [2, 1]))
    means = means.real.T
    each = settings.shots_per_setting
    table = settings[::each]
    outcomes = []
    for letters in table.table + 1:
        chances = means[np.ix_(*([0, letter] for letter in letters))]
        for _ in range(SITES):
            chances = np.tensordot(chances, np.array([[1, 1], [1, -1]]) / 2, (0, 0))
        chances = chances.ravel().clip(0)
        drawn = rng.choice(len(chances), each, p=chances / chances.sum())
        outcomes.append(np.stack(np.unravel_index(drawn, (2,) * SITES), 1))
    bits = np.concatenate(outcomes)
    bits ^= rng.random(bits.shape) < READOUT * np.where(bits, 1.4, 0.6)
    return qst.Shots(bits, table, setting=np.arange(len(table)).repeat(each))


def trial(seed: int, name: str) -> Row:
    from qiskit import QuantumCircuit

    rng = np.random.default_rng([seed, len(name)])
    circuit = ideal(name, rng)
    pairs = [
        tuple(circuit.find_bit(qubit).index for qubit in one.qubits)
        for one in circuit.data
        if len(one.qubits) == 2
    ]
    once = [pair for pair in pairs if pairs.count(pair) == 1]
    pair = once[rng.integers(len(once))]
    turn = int(rng.integers(SITES)), "XYZ"[rng.integers(3)]
    spoilt = noisy(circuit, pair, turn)
    readout = np.tile([[1 - 0.6 * READOUT, 1.4 * READOUT], [0.6 * READOUT, 1 - 1.4 * READOUT]], (SITES, 1, 1))
    shots = measure(spoilt, qst.plan(target=circuit, shots=SHOTS, readout=readout, seed=seed).settings, rng)

    started = time.process_time()
    found = qst.diagnose(shots, circuit, readout=readout)
    seconds = time.process_time() - started

    def within_three_errors(qubits: tuple[int, ...], axis: str, angle: float) -> bool:
        rotations = [one for first in found.rotations for one in (first, *first.alike)]
        return any(
            (one.qubits, one.axis) == (qubits, axis) and abs(one.angle - angle) < 3 * one.error
            for one in rotations
        )

    square = fidelity(spoilt, circuit)
    best = fidelity(noisy(circuit, None, None), circuit)
    after = (
        fidelity(noisy(QuantumCircuit.from_qasm_str(found.corrected), pair, turn), circuit)
        if found.corrected
        else square
    )
    return {
        "trusted": found.verdict == "trusted",
        "covered": found.target.low_squared <= square <= found.target.high_squared,
        "gate": within_three_errors(pair, "ZZ", GATE_ANGLE),
        "qubit": within_three_errors(turn[:1], turn[1], QUBIT_ANGLE),
        "rotations": len(found.rotations),
        "won": (after - square) / (best - square),
        "seconds": seconds,
    }


def overturned(pool: Pool) -> None:
    """Planned settings. The gate turns 0.3 rad too far, and the qubit is turned by 0.25 rad."""

    def row(name: str) -> list[Any]:
        got = pool.repeat(trial, 3, name=name)
        found = [count(got[key]) for key in ("trusted", "covered", "gate", "qubit")]
        won = f"{got['won'].min():.0%} to {got['won'].max():.0%}"
        return [CIRCUITS[name], *found, count(got["rotations"] > 2), won, f"{np.median(got['seconds']):.0f}"]

    header = [
        "Circuit",
        "Trusted",
        "Interval holds",
        "Gate found",
        "Qubit found",
        "Rotation invented",
        "F² won back",
    ]
    table([*header, "Seconds"], map(row, CIRCUITS))
