"""The product as a laboratory meets it: another library's simulator, and processes that get killed."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import torchqst as qst
from studies.pool import Pool, Row, count, table
from torchqst.storage.folder import read_measured


def aer_loop(seed: int, sites: int, fidelity: float) -> Row:
    """Two layers of CZ between random rotations, on Aer's MPS simulator, judged by Qiskit's state vector."""
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Statevector
    from qiskit_aer.primitives import SamplerV2

    rng, circuit = np.random.default_rng(seed), QuantumCircuit(sites)
    for layer in range(3):
        for qubit in range(sites):
            circuit.u(*rng.uniform(0, np.pi, 3), qubit)
        for qubit in range(layer, sites - 1, 2) if layer < 2 else ():
            circuit.cz(qubit, qubit + 1)
    sampler = SamplerV2(seed=seed, options={"backend_options": {"method": "matrix_product_state"}})
    result = qst.run(
        qst.QiskitDevice(circuit, sampler), fidelity=fidelity, model="pure", seed=seed, replicas=0, out=False
    )
    real, report = abs(Statevector(circuit).inner(qst.to_qiskit(result.model))), result.report
    return {
        "real": real,
        "reached": report.stopped == "reached",
        "shots": report.shots,
    }


def aer(pool: Pool) -> None:
    """The loop through the Qiskit adapter."""
    got = pool.repeat(aer_loop, 4, sites=6 if pool.quick else 20, fidelity=0.99)
    row = [count(got["reached"]), ", ".join(f"{f:.4f}" for f in got["real"]), f"{got['shots'].mean():,.0f}"]
    table(["Stopped by itself", "True F", "Mean shots"], [row])


def killed(seed: int, folder: str, kills: int) -> Row:
    """Kill a run again and again, each time at a random moment after it has opened its folder."""
    rng, place = np.random.default_rng(seed), Path(folder, f"kills-{seed}")
    shutil.rmtree(place, ignore_errors=True)
    line = "-m torchqst run --sites 6 --fidelity 0.9995 --model pure --batch 500 --replicas 2"
    line += f" --seed {seed} --resume --json"

    def command(name: str) -> list[str]:
        return [sys.executable, *line.split(), "--out", str(place / name)]

    def opened() -> int:
        checkpoint = place / "broken/checkpoint.npz"
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0

    seen, hits = [], 0
    for _ in range(kills):
        before = opened()
        with subprocess.Popen(command("broken"), stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and opened() == before:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 1.6))
            process.kill()
        hits += process.returncode == -9
        shots = read_measured(place / "broken")
        seen.append(shots.outcomes if shots else np.empty((0, 6)))
    ends = [
        json.loads(subprocess.check_output(command(name))) | {"seconds": 0} for name in ("broken", "whole")
    ]
    final = qst.read_shots(place / "broken/shots.npz").outcomes
    kept = all(np.array_equal(part, final[: len(part)]) for part in seen)
    return {
        "hits": hits,
        "kept": kept and np.all(np.diff(list(map(len, seen))) >= 0),
        "same": ends[0] == ends[1],
    }


def kills(pool: Pool) -> None:
    """SIGKILL, 25 times in each of two runs."""
    got = pool.repeat(killed, 2, folder=str(pool.out), kills=3 if pool.quick else 25)
    row = [got["hits"].sum(), count(got["kept"]), count(got["same"])]
    table(
        ["Kills of a live process", "Runs that kept every shot", "Runs that ended as the unbroken one"], [row]
    )
