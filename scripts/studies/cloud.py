"""Runs on devices that queue jobs: IBM's fake backends, and a sampler whose jobs outlive the process."""

import multiprocessing
import os
import shutil
import signal
import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import qiskit
from qiskit import primitives

import torchqst as qst
from studies.pool import Pool, Row, count, table


class Service(primitives.BaseSamplerV2):
    """Qiskit's own simulator, with each job's result in a folder as a cloud service would keep it."""

    def __init__(self, folder: Any, delay: float = 0.0) -> None:
        self.folder, self.delay = Path(folder), delay
        self.folder.mkdir(exist_ok=True)

    def run(self, pubs: Any, *, shots: int | None = None) -> "Job":
        simulator = primitives.StatevectorSampler(seed=np.random.default_rng(self.jobs()))
        bits = np.array([pub.data.torchqst.array for pub in simulator.run(pubs, shots=shots).result()])
        path = self.folder / f"{uuid.uuid4().hex}_{pubs[0][0].metadata['torchqst_job']}.npy"
        with open(path.with_suffix(".partial"), "wb") as stream:
            np.save(stream, bits)
        path.with_suffix(".partial").rename(path)
        time.sleep(self.delay)
        return Job(path, pubs[0][0].num_qubits, self.delay)

    def find(self, name: str) -> "Job | None":
        """A job on two qubits by its id or its tag."""
        return next((Job(path, 2, self.delay) for path in self.folder.glob(f"*{name}*.npy")), None)

    def jobs(self) -> int:
        return len(list(self.folder.glob("*.npy")))

    def shots(self) -> int:
        return sum(np.load(path).size for path in self.folder.glob("*.npy"))

    def ones(self) -> int:
        return sum(int(np.unpackbits(np.load(path)).sum()) for path in self.folder.glob("*.npy"))


class Job:
    def __init__(self, path: Path, qubits: int, delay: float) -> None:
        self.path, self.qubits, self.delay = path, qubits, delay

    def job_id(self) -> str:
        return self.path.name.partition("_")[0]

    def status(self) -> str:
        return "DONE"

    def result(self) -> Any:
        time.sleep(self.delay)
        arrays = (primitives.BitArray(bits, self.qubits) for bits in np.load(self.path))
        bins = (primitives.DataBin(torchqst=bits, shape=bits.shape) for bits in arrays)
        return primitives.PrimitiveResult(map(primitives.SamplerPubResult, bins))


def on_fake_backend(seed: int, sites: int, fidelity: float) -> Row:
    """A cluster state with 32 shots a setting and a readout calibration, against Aer's density matrix."""
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime import SamplerV2, fake_provider

    backend = fake_provider.FakeManilaV2() if sites <= 5 else fake_provider.FakeGuadalupeV2()
    line, jobs = range(sites) if sites <= 5 else [0, 1, 2, 3, 5, 8, 11, 14, 13, 12], []
    manager = qiskit.generate_preset_pass_manager(
        1, backend, initial_layout=list(line)[:sites], seed_transpiler=0
    )
    circuit = qiskit.QuantumCircuit(sites)
    circuit.h(range(sites))
    circuit.cz(range(sites - 1), range(1, sites))

    class Counted(SamplerV2):
        def run(self, pubs: Any, **options: Any) -> Any:
            jobs.append(pubs)
            return super().run(pubs, **options)

    device = qst.QiskitDevice(
        circuit, Counted(backend, {"simulator": {"seed_simulator": seed}}), pass_manager=manager
    )
    options = {"shots_per_setting": 32, "readout": "measure", "replicas": 0, "out": False}
    report = qst.run(device, fidelity=fidelity, target=circuit, seed=seed, **options).report
    compiled = manager.run(circuit)
    compiled.save_density_matrix(compiled.layout.final_index_layout())
    rho = (
        AerSimulator.from_backend(backend, method="density_matrix")
        .run(compiled)
        .result()
        .data()["density_matrix"]
    )
    true, found = (
        qiskit.quantum_info.state_fidelity(rho, qiskit.quantum_info.Statevector(circuit)),
        report.target,
    )
    return {
        "reached": report.stopped == "reached",
        "jobs": len(jobs),
        "shots": report.shots,
        "true": true,
        "error": found.fidelity_squared - true,
        "width": found.high**2 - found.low**2,
        "covered": found.low**2 <= true <= found.high**2,
    }


def fake_backends(pool: Pool) -> None:
    """Runs to F = 0.99. The jobs include the one that calibrates the readout."""

    def row(sites: int, seeds: int) -> list[Any]:
        got = pool.repeat(on_fake_backend, seeds, sites=sites, fidelity=0.99)
        cost = [f"{got['jobs'].min()} to {got['jobs'].max()}", f"{got['shots'].mean():,.0f}"]
        return [
            sites,
            count(got["reached"]),
            *cost,
            f"{got['true'][0]:.3f}",
            f"{got['error'].mean():+.3f}",
            count(got["covered"]),
        ]

    header = ["Qubits", "Reached", "Jobs", "Mean shots", "Aer's F²", "Mean error of `target`", "It covers"]
    table(header, (row(*case) for case in ((5, 20), (10, 1))[: 1 if pool.quick else None]))


def _run_on(folder: Path) -> Any:
    circuit, service = qiskit.QuantumCircuit(2), Service(folder / "service", 0.1)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    device = qst.QiskitDevice(circuit, service, find_job=service.find, batch_size=4)
    options = {"shots_per_setting": 10, "batch": 120, "max_shots": 7200, "model": "pure", "replicas": 0}
    return qst.run(device, fidelity=0.99999, out=folder / "run", resume=True, **options), service


def interruptions(pool: Pool) -> None:
    """One run, stopped at 30 random moments by SIGKILL and Ctrl-C in turn, and resumed each time."""
    rng, folder, hits = np.random.default_rng(pool.first_seed), pool.out / "interruptions", 0
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    # Each child starts with everything loaded, so that the moments fall within the run.
    qst.fit(qst.simulate(qst.named_state("w", 2), 100), model="pure", out=folder / "warm")
    for number in range(3 if pool.quick else 30):
        (child := multiprocessing.get_context("fork").Process(target=_run_on, args=(folder,))).start()
        time.sleep(rng.uniform(0.05, 1.5))
        if child.is_alive():
            hits += 1
            os.kill(child.pid, signal.SIGINT if number % 2 else signal.SIGKILL)
        child.join()
    result, service = _run_on(folder)
    same = "yes" if result.shots.outcomes.sum() == service.ones() else "no"
    table(
        ["Stops", "Jobs", "Shots paid for", "Shots in the result", "Same outcomes"],
        [[hits, service.jobs(), service.shots(), result.shots.total, same]],
    )
