"""Circuits with noisy gates, whose exact fidelity and purity come from a simulator that is not ours."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

import torchqst as qst
from studies.pool import Pool, Row, count, table

SIMULATOR = Path(__file__).parents[3] / "shared/noisy_device.py"
# Each family as (circuit, sites); every case runs with and without readout error.
FAMILIES = {
    "Cluster": [("cluster", 10), ("cluster", 16), ("cluster", 24), ("cluster", 50)],
    "Brickwork, depth 2 and 3": [
        ("brickwork2", 14),
        ("brickwork2", 40),
        ("brickwork3", 10),
        ("brickwork3", 20),
    ],
    "Brickwork, depth 4 to 6": [
        ("brickwork4", 12),
        ("brickwork4", 18),
        ("brickwork5", 10),
        ("brickwork6", 10),
    ],
    "Kicked Ising": [("ising1", 12), ("ising1", 30), ("ising2", 10), ("ising2", 16)],
}


def simulator(name: str = "noisy_device") -> Any:
    specification = importlib.util.spec_from_file_location(name, SIMULATOR.with_stem(name))
    specification.loader.exec_module(module := importlib.util.module_from_spec(specification))
    return module


def measured(
    seed: int, name: str, sites: int, readout: bool = False, settings: int = 500, error: float = 0.01
) -> tuple[qst.Shots, list[np.ndarray], list[np.ndarray], Any]:
    """Random Pauli settings with 100 shots each; the ideal state, the noisy one and the readout matrices."""
    device, rng, depth = simulator(), np.random.default_rng([seed, sites, readout]), name[-1]
    if name.startswith(("brickwork", "cx")):
        layers = device.brickwork(sites, int(depth), rng, device.CX if name.startswith("cx") else device.CZ)
    else:
        layers = (
            device.cluster_circuit(sites) if name == "cluster" else device.kicked_ising(sites, int(depth))
        )
    ideal, noisy = device.prepare(sites, layers, rng, error, error / 5)
    matrices = device.readout_errors(sites, rng) if readout else None
    bases, setting = qst.Settings.random("pauli", settings, sites, seed=rng), np.arange(settings).repeat(100)
    outcomes = device.sample(noisy, bases.unitaries(), setting, rng, matrices)
    return qst.Shots(outcomes, bases, setting=setting), ideal, noisy, matrices


def circuit(seed: int, name: str, sites: int, readout: bool = False) -> Row:
    """A default fit at 1% error of the two-qubit gates."""
    device, (shots, ideal, noisy, matrices) = simulator(), measured(seed, name, sites, readout)
    result = qst.fit(shots, target=qst.MPSBornMachine.from_tensors(ideal), readout=matrices)
    square, purity = device.overlap(device.pauli_chain(ideal), noisy), device.overlap(noisy, noisy)
    report, (arrays, white) = result.report, result.model.purification()
    target, ends, estimate, core = (
        report.target,
        report.purity_interval,
        report.estimate,
        device.pauli_chain(arrays),
    )
    # White noise adds nothing that shows to a product of states on ten qubits or more.
    real = (
        2
        * (1 - white)
        * device.overlap(core, noisy)
        / (purity + (1 - white) ** 2 * device.overlap(core, core))
    )
    return {
        "trusted": report.verdict == "trusted",
        "error": target and target.fidelity_squared - square,
        "width": target and target.high**2 - target.low**2,
        "covered": bool(target and target.low**2 <= square <= target.high**2),
        "purity_error": report.purity - purity,
        "purity_covered": bool(ends and ends[0] <= purity <= ends[1]),
        "seconds": report.seconds,
        "distance": 1 - real,
        "most_distance": estimate and 1 - estimate.low**2,
    }


def gates(pool: Pool) -> None:
    """`target` and the purity under gate noise."""
    if not SIMULATOR.exists():
        print(f"The study of gate noise needs {SIMULATOR}.")
        return
    parts = {
        label: [
            pool.repeat(circuit, 2, name=name, sites=sites, readout=readout)
            for name, sites in cases
            for readout in (False, True)
        ]
        for label, cases in FAMILIES.items()
    }
    parts["All"] = [part for group in parts.values() for part in group]

    def row(label: str) -> list[Any]:
        got = {key: np.concatenate([part[key] for part in parts[label]]) for key in parts[label][0]}
        errors = [f"{got['error'].mean():+.4f}", f"{np.sqrt(np.mean(got['error'] ** 2)):.3f}"]
        target = [count(got["covered"]), *errors, f"{np.median(got['width']):.3f}"]
        purity = [count(got["purity_covered"]), f"{got['purity_error'].mean():+.3f}"]
        return [
            label,
            count(got["trusted"]),
            *target,
            *purity,
            count(got["distance"] <= got["most_distance"]),
        ]

    header = [
        "Circuits",
        "Trusted",
        "`target` covers",
        "Mean error of F²",
        "Its root mean square",
        "Median width",
    ]
    table([*header, "Purity covered", "Its mean error", "`estimate` holds"], map(row, parts))
