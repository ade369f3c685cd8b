"""`diagnose` on two-dimensional chips, whose exact fidelity comes from a simulator that is not ours."""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import stim

import torchqst as qst
from studies.circuits import SIMULATOR, simulator
from studies.pool import Pool, Row, count, table

SHOTS = 50_000
READOUT = 0.015
BAD = 0.05
CIRCUITS = {
    "grid7": "Graph state, 7 by 7",
    "hex129": "Graph state, heavy-hex 129",
    "ghz6": "GHZ grown over 6 by 6",
    "deep5": "Depth 8 on 5 by 5",
    "surface5": "Surface code, distance 5",
}


@functools.cache
def chips() -> Any:
    return simulator("noisy_chip")


def surface_code(distance: int) -> list[list[tuple[Any, ...]]]:
    """The logical 0 of the rotated code. Each X check spreads from a qubit that no gate has touched yet."""
    layers: list[list[tuple[Any, ...]]] = [[]]
    for column, row in itertools.product(range(distance - 1), range(-1, distance)):
        if (row + column) % 2:
            continue
        corners = itertools.product((row, row + 1), (column, column + 1))
        qubits = [r * distance + c for r, c in corners if 0 <= r < distance]
        touched = {qubit for layer in layers for gate in layer for qubit in gate[1:]}
        root = max(set(qubits) - touched)
        layers[0].append(("H", root))
        layers += [[("CX", root, qubit)] for qubit in qubits if qubit != root]
    return _side_by_side(layers)


def _side_by_side(layers: list[list[tuple[Any, ...]]]) -> list[list[tuple[Any, ...]]]:
    """Each gate as early as its qubits allow."""
    depth: dict[int, int] = {}
    packed: list[list[tuple[Any, ...]]] = []
    for gate in itertools.chain(*layers):
        level = max(depth.get(qubit, 0) for qubit in gate[1:])
        depth.update(dict.fromkeys(gate[1:], level + 1))
        packed += [[]] if level == len(packed) else []
        packed[level].append(gate)
    return packed


@functools.cache
def layers_of(name: str, variant: int = 0) -> list[list[tuple[Any, ...]]]:
    """Such as `grid7`. Only a deep circuit has variants."""
    module = chips()
    kind = name.rstrip("0123456789")
    size = int(name.removeprefix(kind))
    if kind == "hex":
        shapes = {27: (3, 8), 65: (5, 11), 129: (7, 15), 1000: (20, 41)}
        return module.graph_circuit(module.heavy_hex(*shapes[size]))
    if kind == "surface":
        return surface_code(size)
    edges = module.grid(size, size)
    if kind == "ghz":
        return module.ghz_circuit(edges, size * (size // 2) + size // 2)
    if kind == "deep":
        return module.scrambling_circuit(edges, 8, np.random.default_rng(variant))
    return module.graph_circuit(edges)


@functools.cache
def planned(name: str, variant: int) -> tuple[np.ndarray, int]:
    """The bases of a plan, and the shots of each."""
    circuit = chips().Chip(layers_of(name, variant), np.random.default_rng(0)).circuit
    settings = qst.plan(target=circuit, shots=SHOTS, readout=READOUT, seed=variant).settings
    return settings[:: settings.shots_per_setting].bases(), settings.shots_per_setting


def measure(chip: Any, bases: Any, each: int, rng: np.random.Generator) -> qst.Shots:
    outcomes = np.concatenate([chip.measure(basis, each, rng) for basis in bases])
    return qst.Shots(outcomes, qst.Settings.from_bases(bases), setting=np.arange(len(bases)).repeat(each))


def colourings(layers: list[list[tuple[Any, ...]]]) -> list[str]:
    """The two settings of a graph state whose graph has two colours."""
    edges = [gate[1:] for layer in layers for gate in layer if len(gate) == 3]
    colour = {0: 0}
    while len(colour) < len(layers[0]):
        for a, b in [*edges, *(edge[::-1] for edge in edges)]:
            if a in colour:
                colour.setdefault(b, 1 - colour[a])
    return ["".join("XZ"[colour[site] ^ first] for site in sorted(colour)) for first in (0, 1)]


def experiment(seed: int, name: str, settings: str, fault: str | None) -> tuple[Any, qst.Shots, Any]:
    """The chip, its shots, and where the fault was put."""
    rng = np.random.default_rng([seed, *name.encode()])
    # Ten plans, and ten deep circuits, take turns.
    variant = seed % 10
    layers = layers_of(name, variant)
    pairs = [gate[1:] for layer in layers for gate in layer if len(gate) == 3]
    sites = 1 + max(map(max, pairs))
    where: Any = None
    options: dict[str, Any] = {}
    if fault == "gate":
        where = pairs[rng.integers(len(pairs))]
        options["bad"] = {where: BAD}
    elif fault == "burst":
        options["burst"] = float(np.exp(rng.uniform(np.log(0.001), np.log(0.1))))
    elif fault == "crosstalk":
        far = rng.choice(sites, (rng.integers(1, 5), 2), replace=False).tolist()
        options["crosstalk"] = {tuple(pair): rng.uniform(0.005, 0.08) for pair in far}
    elif fault == "turn":
        where = options["turned"] = (int(rng.integers(sites)), "XYZ"[rng.integers(3)], 0.25)
    chip = chips().Chip(layers, rng, readout=READOUT, **options)
    if settings == "planned":
        bases, each = planned(name, variant)
    else:
        bases = (
            colourings(layers)
            if settings == "colourings"
            else qst.Settings.random("pauli", 500, sites, seed=rng).bases()
        )
        each = SHOTS // len(bases)
    return chip, measure(chip, bases, each, rng), where


def board(seed: int, name: str, settings: str = "planned", fault: str | None = None) -> Row:
    chip, shots, where = experiment(seed, name, settings, fault)
    started = time.process_time()
    found = qst.diagnose(shots, chip.circuit, readout=chip.readout)
    seconds = time.process_time() - started
    square = chip.fidelity(2000)
    target, free = found.target, found.target_model_free
    by_index = {gate.index: gate for gate in found.gate_errors}
    first = found.gate_errors[0]
    group = [first, *(by_index[index] for index in first.alike)]
    return {
        "square": square,
        "trusted": found.verdict == "trusted",
        "bounded": target.bounded,
        "error": target.fidelity_squared - square,
        "standard_error": (target.high_squared - target.low_squared) / 3.29,
        "covered": target.low_squared <= square <= target.high_squared,
        "free": free is not None,
        "free_covered": bool(free and free.low_squared <= square <= free.high_squared),
        "first": first.qubits == where,
        "in_group": any(gate.qubits == where for gate in group),
        "group": len(group),
        "named": any(gate.stands_out and gate.qubits == where for gate in found.gate_errors),
        "accused": any(gate.stands_out for gate in found.gate_errors),
        "rotations": len(found.rotations),
        "seconds": seconds,
    }


def _joined(*parts: dict[str, Any]) -> dict[str, np.ndarray]:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _figures(got: dict[str, np.ndarray]) -> list[str]:
    valued = ~got["bounded"]
    if not valued.any():
        return [count(got["trusted"]), count(got["covered"]), "–", "–"]
    scatter = np.sqrt(np.mean(got["error"][valued] ** 2))
    return [
        count(got["trusted"]),
        count(got["covered"]),
        f"{np.median(got['standard_error'][valued]):.4f}",
        f"{scatter:.4f}",
    ]


_FIGURES = ["Trusted", "Interval holds", "Standard error", "Real error"]


def boards(pool: Pool) -> None:
    """Half of the planned runs have one gate at 5%, and the others none."""
    if not SIMULATOR.exists():
        print(f"The study of chips needs {SIMULATOR.parent}.")
        return

    def of_plan(name: str) -> list[Any]:
        bad, sound = (pool.repeat(board, 50, name=name, fault=fault) for fault in ("gate", None))
        got = _joined(bad, sound)
        free = count(got["free_covered"][got["free"]])
        blame = [
            count(bad["first"]),
            count(bad["in_group"]),
            f"{bad['group'].mean():.1f}",
            count(bad["named"]),
        ]
        invented = count(got["rotations"] > 0)
        return [
            CIRCUITS[name],
            f"{got['square'].mean():.2f}",
            *_figures(got),
            free,
            *blame,
            count(sound["accused"]),
            invented,
            f"{np.median(got['seconds']):.1f}",
        ]

    blame = ["Bad gate first", "In first group", "Its size", "Stands out", "Sound chip accused"]
    table(
        ["Circuit", "F²", *_FIGURES, "Second F² holds", *blame, "Rotation invented", "Seconds"],
        map(of_plan, CIRCUITS),
    )

    def of_others(case: tuple[str, str]) -> list[Any]:
        name, settings = case
        got = pool.repeat(board, 16, name=name, settings=settings, fault="gate")
        return [CIRCUITS[name], settings, *_figures(got), count(got["bounded"]), count(got["in_group"])]

    others = [*((name, "random") for name in CIRCUITS), ("grid7", "colourings"), ("hex129", "colourings")]
    table(
        ["Circuit", "Settings", *_FIGURES, "Only a range", "Bad gate in first group"], map(of_others, others)
    )


def misled(pool: Pool) -> None:
    """Bursts in 0.1 to 10% of the shots, and ZZ errors of 0.5 to 8% on one to four random pairs."""
    if not SIMULATOR.exists():
        print(f"The study of chips needs {SIMULATOR.parent}.")
        return

    def row(case: tuple[str, str]) -> list[Any]:
        fault, name = case
        got = pool.repeat(board, 16, name=name, fault=fault)
        worst = np.abs(got["error"] / got["standard_error"])[got["trusted"]].max(initial=0)
        return [fault, CIRCUITS[name], *_figures(got), f"{worst:.1f}"]

    cases = itertools.product(("burst", "crosstalk"), CIRCUITS)
    table(["Fault", "Circuit", *_FIGURES, "Worst trusted, in standard errors"], map(row, cases))


def command(seed: int, name: str, settings: str, job: str) -> Row:
    """One whole command in a process of its own, on shots from `simulate`."""
    layers = layers_of(name)
    circuit = stim.Circuit("\n".join(" ".join(map(str, gate)) for layer in layers for gate in layer))
    if settings == "planned":
        bases: Any = qst.plan(target=circuit, shots=SHOTS, readout=READOUT).settings
    elif settings == "colourings":
        bases = qst.Settings.from_bases(colourings(layers))
    else:
        bases = "pauli"
    each = 100 if settings == "random" else 1
    shots = qst.simulate(
        circuit, SHOTS, bases, shots_per_setting=each, gate_error=0.007, readout=READOUT, seed=seed
    )
    with tempfile.TemporaryDirectory() as folder:
        qst.write_shots(shots, Path(folder, "shots.npz"))
        circuit.to_file(Path(folder, "chip.stim"))
        line = [
            sys.executable,
            "-m",
            "torchqst",
            job,
            "shots.npz",
            "--target",
            "chip.stim",
            "--readout",
            str(READOUT),
        ]
        started = time.perf_counter()
        process = subprocess.Popen(
            line, cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{job} failed on {name}")
    return {"seconds": time.perf_counter() - started, "gigabytes": usage.ru_maxrss / 1e6}


def chip_times(pool: Pool) -> None:
    """Whole commands on graph states, with their imports and their pages."""
    cases = [("diagnose", "hex129", settings) for settings in ("planned", "random", "single shots")]
    cases += [
        ("fit", *case) for case in itertools.product(("grid5", "hex65", "hex129"), ("random", "colourings"))
    ]
    cases += [("diagnose", name, "planned") for name in ("hex1000", "grid32")]

    def row(case: tuple[str, str, str]) -> list[str]:
        job, name, settings = case
        got = pool.repeat(command, 1, name=name, settings=settings, job=job)
        return [job, name, settings, f"{got['seconds'][0]:.0f}", f"{got['gigabytes'][0]:.1f}"]

    table(["Command", "Chip", "Settings", "Seconds", "GB"], map(row, cases))
