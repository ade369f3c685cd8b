"""Whole fits, side by side with the first release, and how their cost grows."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torchqst as qst
from studies import circuits, few
from studies.pool import Pool, Row, table

ROOT, RELEASE = Path(__file__).parents[2], "eef17e2"
# Shots, a target and the true F² to it.
Case = tuple[qst.Shots, Any, float]


def circuit(seed: int, name: str, sites: int, **options: Any) -> Case:
    device, (shots, ideal, noisy, _) = circuits.simulator(), circuits.measured(seed, name, sites, **options)
    return shots, qst.MPSBornMachine.from_tensors(ideal), device.overlap(device.pauli_chain(ideal), noisy)


def full_rank(seed: int, sites: int) -> Case:
    shots, _, rho, vector = few.measured(seed, sites, 10**6, "wishart")
    return shots, qst.MPSBornMachine.from_dense(vector), (vector.conj() @ rho @ vector).real


def named(seed: int, name: str, sites: int, shots: int, bases: str, bond: int = 2, rate: float = 0) -> Case:
    ideal = qst.named_state(name, sites, bond=bond, seed=seed)
    state = qst.add_noise(ideal, depolarising=rate) if rate else ideal
    return qst.simulate(state, shots, bases, seed=seed), ideal, state.fidelity(ideal).item() ** 2


def _fitted(pool: Pool, label: str, make: Callable[[int], Case], package: Path = ROOT) -> Row:
    """One fit in a process of its own. Cases and finished rows are kept in the study's folder."""
    path = pool.out / f"{''.join(filter(str.isalnum, label))}-{pool.first_seed}.npz"
    if not path.exists():
        shots, target, square = make(pool.first_seed)
        qst.save_model(target, path.with_suffix(".target"))
        path.with_suffix(".true").write_text(str(square))
        qst.write_shots(shots, path)
    if not (kept := path.with_suffix(f".{package.name}.json")).exists():
        command = [sys.executable, str(Path(__file__).with_name("one_fit.py")), str(path)]
        environment = os.environ | {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1"}
        kept.write_text(subprocess.check_output(command, env=environment, text=True))
    row, square = json.loads(kept.read_text()), float(path.with_suffix(".true").read_text())
    low, middle, high = row["target"] or [float("nan")] * 3
    return row | {"true": f"{square:.3f}", "found": f"{middle:.3f} ({low:.3f} to {high:.3f})"}


def release(pool: Pool) -> None:
    """CPU seconds on one thread, and F² to the target. It needs the git history."""
    if not (old := pool.out.resolve() / RELEASE).exists():
        subprocess.run(
            ["git", "archive", "-o", f"{old}.tar", f"--prefix={RELEASE}/", RELEASE], cwd=ROOT, check=True
        )
        subprocess.run(["tar", "xf", f"{old}.tar"], cwd=old.parent, check=True)
    cases = {
        "Depth 4 on 12 qubits": partial(circuit, name="brickwork4", sites=12),
        "Depth 4 with CX on 20": partial(circuit, name="cx4", sites=20),
        "Cluster on 50": partial(circuit, name="cluster", sites=50),
        "Kicked Ising on 96": partial(circuit, name="ising1", sites=96),
        "Full rank on 4, 10⁶ shots a basis": partial(full_rank, sites=4),
        "Full rank on 5, 10⁶ shots a basis": partial(full_rank, sites=5),
        "Clean cluster on 30, 12,000 shots": partial(
            named, name="cluster", sites=30, shots=12_000, bases="sphere"
        ),
    }

    def row(label: str) -> list[Any]:
        then, now = (_fitted(pool, label, cases[label], package) for package in (old, ROOT))
        times = [f"{then['seconds']:.1f}", f"{now['seconds']:.1f}", f"{then['seconds'] / now['seconds']:.1f}"]
        return [label, *times, now["true"], then["found"], now["found"]]

    header = ["Work", f"Seconds, {RELEASE}", "Seconds now", "Times faster", "True F²"]
    table(
        [*header, f"`target`, {RELEASE}", "`target` now"], map(row, list(cases)[: 1 if pool.quick else None])
    )


def noisy(pool: Pool) -> None:
    """Large noisy fits on one thread. Clusters have 0.3% gate error, and random states 2% depolarising."""
    cluster, random = (
        partial(circuit, name="cluster", error=0.003),
        partial(named, name="random", sites=12, rate=0.02),
    )
    cases = {
        "Cluster on 30, 20,000 shots": partial(cluster, sites=30, settings=200),
        "Cluster on 30, 200,000 shots": partial(cluster, sites=30, settings=2000),
        "Cluster on 300, 200,000 shots": partial(cluster, sites=300, settings=2000),
        "Random bond 16 on 12, 200,000 shots": partial(random, shots=200_000, bases="pauli", bond=16),
        "Random bond 32 on 12, 1,000,000 shots": partial(random, shots=10**6, bases="pauli", bond=32),
    }

    def row(label: str) -> list[Any]:
        got = _fitted(pool, label, cases[label])
        return [
            label,
            f"{got['seconds']:.0f}",
            f"{got['memory']:.1f}",
            got["verdict"],
            got["bond"],
            got["true"],
            got["found"],
        ]

    header = ["Work", "Seconds", "Peak GB", "Verdict", "Largest bond", "True F²", "`target`"]
    table(header, map(row, list(cases)[: 1 if pool.quick else None]))


def start(pool: Pool) -> None:
    """A whole process that fits two noisy qubits and writes its report, the best of five."""
    shots = pool.out / "two.npz"
    qst.write_shots(qst.simulate(qst.add_noise(qst.named_state("ghz", 2), white=0.05), 9000, "pauli"), shots)
    commands = (
        ["-c", "import torch"],
        ["-m", "torchqst", "fit", shots, "--out", pool.out / "two", "--overwrite"],
    )

    def seconds(command: list[Any]) -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, *command], check=True, capture_output=True)
        return time.perf_counter() - started

    bare, whole = map(min, zip(*([seconds(command) for command in commands] for _ in range(5)), strict=True))
    table(
        ["`import torch`, seconds", "`torchqst fit`", "Ratio"],
        [[f"{bare:.1f}", f"{whole:.1f}", f"{whole / bare:.2f}"]],
    )


STUDIES = (release, noisy, start)
