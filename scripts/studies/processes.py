"""Process tomography: small channels against qiskit-experiments, and shallow circuits on many qubits."""

import itertools
from typing import Any

import numpy as np
import scipy.stats

import torchqst as qst
from studies.few import ROWS
from studies.pool import Pool, Row, count, table

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
FITTERS = ("linear_inversion", "cvxpy_linear_lstsq", "cvxpy_gaussian_lstsq")


def layered(sites, depth, rng):
    """Layers of CX on alternating bonds, between random rotations."""
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(sites)
    for layer in range(depth + 1):
        for site in range(sites):
            circuit.unitary(scipy.stats.unitary_group.rvs(2, random_state=rng), [site])
        for site in range(layer % 2, sites - 1, 2) if layer < depth else ():
            circuit.cx(site, site + 1)
    return circuit


def small_trial(seed: int, sites: int, fitters: list[str]) -> Row:
    """A complex, asymmetric gate with decay and depolarising noise, in qiskit-experiments' own circuits."""
    from qiskit import quantum_info, transpile
    from qiskit_aer import AerSimulator, noise
    from qiskit_experiments.framework import ExperimentData
    from qiskit_experiments.library import ProcessTomography

    rng = np.random.default_rng([seed, sites])
    circuit = layered(sites, 2, rng)
    noisy, truth = circuit.copy(), quantum_info.SuperOp(circuit)
    errors = [(noise.amplitude_damping_error(rng.uniform(0.03, 0.15)), [site]) for site in range(sites)]
    for error, qubits in [*errors, (noise.depolarizing_error(0.03, min(2, sites)), list(range(sites))[:2])]:
        noisy.append(error, qubits)
        truth = truth.compose(error.to_quantumchannel(), qubits)
    experiment = ProcessTomography(noisy, analysis=None)
    data, simulator = ExperimentData(experiment), AerSimulator(method="density_matrix")
    # The circuits of one seeded job would share their random numbers.
    for one in transpile(experiment.circuits(), simulator, optimization_level=0):
        run = simulator.run(one, shots=1000, seed_simulator=rng.integers(2**31))
        data.add_data(run.result())

    def distance(choi: Any) -> float:
        return float(np.linalg.norm(choi.data - quantum_info.Choi(truth).data) / 2**sites)

    theirs = []
    for fitter in fitters:
        analysis = ProcessTomography(noisy).analysis
        analysis.set_options(fitter=fitter)
        found = analysis.run(data.copy()).block_for_results().analysis_results("state", dataframe=True)
        theirs.append(distance(found.iloc[-1].value))
    result = qst.fit(data, target=circuit)
    square, found = quantum_info.process_fidelity(truth, quantum_info.Operator(circuit)), result.report.target
    return {
        "ours": distance(qst.to_qiskit(result.model)),
        "theirs": theirs,
        "trusted": result.report.verdict == "trusted",
        "covered": bool(found and found.low**2 <= square <= found.high**2),
        "seconds": result.report.seconds,
    }


def channels(pool: Pool) -> None:
    """The Frobenius distance of the Choi states, with 1,000 shots a circuit. It needs cvxpy, and 5 GB."""

    def row(sites: int, seeds: int) -> list[Any]:
        got = pool.repeat(small_trial, seeds, sites=sites, fitters=list(FITTERS))
        errors = (
            f"{np.sqrt(np.mean(np.square(part))):.4f}" for part in (got["ours"], *np.transpose(got["theirs"]))
        )
        return [
            sites,
            *errors,
            count(got["trusted"]),
            count(got["covered"]),
            f"{np.median(got['seconds']):.0f}",
        ]

    header = [
        "Qubits",
        "This fit",
        *(f"`{name}`" for name in FITTERS),
        "Trusted",
        "`target` covers",
        "Seconds",
    ]
    table(header, itertools.starmap(row, ((1, 12), (2, 6), (3, 2))))


def dense_shots(circuit, rate, on_gates, count, rng):
    """Shots from one state vector each, with random Pauli errors after each CX or at the end."""
    sites, rows = circuit.num_qubits, ROWS.reshape(3, 2, 2)
    kets, prepared, bases = (
        ROWS.conj(),
        rng.integers(6, size=(count, sites)),
        rng.integers(3, size=(count, sites)),
    )
    vectors = np.ones((count, 1))
    for site in range(sites):
        vectors = (vectors[:, :, None] * kets[prepared[:, site], None]).reshape(count, -1)

    def turned(matrices, site):
        split = vectors.reshape(count, 2**site, matrices.shape[-1], -1)
        return np.einsum("...st,...ltr->...lsr", matrices, split).reshape(count, -1)

    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        vectors = turned(np.eye(4)[[0, 1, 3, 2]] if step.name == "cx" else step.matrix, qubits[0])
        hit = rng.random(count) < rate
        for site in qubits if on_gates and step.name == "cx" else ():
            vectors = turned(PAULIS[hit * rng.integers(4, size=count)], site)
    for site in range(sites):
        hit = rng.random(count) < rate * (not on_gates)
        vectors = turned(rows[bases[:, site]] @ PAULIS[hit * rng.integers(4, size=count)], site)
    index = (np.abs(vectors) ** 2 / rng.exponential(size=vectors.shape)).argmax(1)
    settings = qst.Settings("bases", bases.astype(np.uint8), 2)
    return qst.Shots(
        np.stack(np.unravel_index(index, [2] * sites), 1), settings, preparations=kets, prepared=prepared
    )


def circuit_trial(seed: int, sites: int, depth: int, rate: float, on_gates: bool, shots: int) -> Row:
    rng = np.random.default_rng([seed, sites])
    circuit = layered(sites, depth, rng)
    if sites <= 6:
        measured = dense_shots(circuit, rate, on_gates, shots, rng)
    else:
        noisy = qst.add_noise(qst.from_foreign(circuit, process=True), depolarising=rate)
        measured = qst.simulate(noisy, shots, "pauli", seed=rng)
    # Two errors that cancel add about 0.00001 to the first.
    square = (1 - 15 * rate / 16) ** circuit.count_ops()["cx"] if on_gates else (1 - 3 * rate / 4) ** sites
    report = qst.fit(measured, target=circuit).report
    found = report.target
    return {
        "true": square,
        "error": found and found.fidelity_squared - square,
        "covered": bool(found and found.low**2 <= square <= found.high**2),
        "trusted": report.verdict == "trusted",
        "trace": report.trace_error,
        "seconds": report.seconds,
    }


def layers(pool: Pool) -> None:
    """Random Pauli inputs and bases, with depolarising noise on every qubit at the end or after each CX."""

    def row(sites: int, depth: int, rate: float, on_gates: bool, shots: int, seeds: int) -> list[Any]:
        got = pool.repeat(
            circuit_trial, seeds, sites=sites, depth=depth, rate=rate, on_gates=on_gates, shots=shots
        )
        case = sites, depth, f"{rate:.1%} {'after each CX' if on_gates else 'on each qubit'}", f"{shots:,}"
        errors = f"{got['true'][0]:.3f}", f"{np.mean(got['error']):+.3f}", f"{np.abs(got['error']).max():.3f}"
        return [
            *case,
            count(got["trusted"]),
            count(got["covered"]),
            *errors,
            f"{np.median(got['seconds']):.0f}",
        ]

    header = ["Qubits", "Layers", "Noise", "Shots", "Trusted", "`target` covers", "True F²", "Mean error"]
    cases = (6, 2, 0.02, False, 20_000, 20), (6, 2, 0.02, True, 20_000, 10), (14, 2, 0.02, False, 60_000, 3)
    table(
        [*header, "Largest error", "Seconds"],
        itertools.starmap(row, (*cases, (50, 1, 0.005, False, 100_000, 1))),
    )


STUDIES = channels, layers
