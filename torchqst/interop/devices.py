"""Measuring a Qiskit or PennyLane circuit: on a device, or as circuits to submit yourself."""

import copy
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from, require
from torchqst.interop.circuits import preparation
from torchqst.measurement.settings import Settings
from torchqst.readers.conventions import checksum
from torchqst.readers.reader import read_settings
from torchqst.readers.safe_io import PathLike
from torchqst.readers.sdk_results import REGISTER, unpack_bits


class QiskitDevice:
    """Measures the state of a circuit through a `SamplerV2`. Site k is qubit k.

    A seeded simulator replays its random numbers in every job, and `StatevectorSampler` in every shot.
    Each job therefore runs on a copy of such a sampler, under a new seed that follows from its own.

    Args:
        circuit: Prepares the state. It has no free parameters, and final measurements are dropped.
        sampler: Any `SamplerV2`.
        pass_manager: Compiles the one parameterised circuit for the hardware, once.
        batch_size: The most settings in one job.
    """

    dim = 2

    def __init__(
        self, circuit: Any, sampler: Any, *, pass_manager: Any = None, batch_size: int = 1024
    ) -> None:
        prepared = preparation(circuit)
        if not isinstance(sampler, require("qiskit.primitives", "qiskit").BaseSamplerV2):
            raise InputError(f"sampler must be a Qiskit SamplerV2, got {type(sampler).__name__}")
        limits.check_range("batch_size", batch_size, 1, limits.MAX_RECORDS)
        self.sites: int = prepared.num_qubits
        angles = list(require("qiskit.circuit", "qiskit").ParameterVector("angle", 2 * self.sites))
        measured = _measured(prepared, list(zip(angles[::2], angles[1::2], strict=True)))
        self._circuit = measured if pass_manager is None else pass_manager.run(measured)
        self._columns = [parameter.index for parameter in self._circuit.parameters]
        self._sampler, self.batch_size, self._jobs = sampler, batch_size, 0

    def __call__(self, settings: Settings) -> np.ndarray:
        """One shot in each setting, as (settings, sites) bytes."""
        directions, groups = _distinct_directions(settings, self.sites)
        outcomes = np.empty((len(settings), self.sites), np.uint8)
        # Hardware takes one number of shots for a whole job: first what all rows share, then the rest.
        shared = min(map(len, groups))
        rounds = [(directions, np.array([rows[:shared] for rows in groups]))]
        rest = np.concatenate([rows[shared:] for rows in groups])
        rounds.append((directions.repeat([len(rows) - shared for rows in groups], 0), rest[:, None]))
        if shared == 1:
            rounds = [(np.concatenate([r[0] for r in rounds]), np.concatenate([r[1] for r in rounds]))]
        for angles, rows in rounds:
            for start in range(0, len(rows), self.batch_size):
                batch = slice(start, start + self.batch_size)
                outcomes[rows[batch]] = self._run(angles[batch], rows.shape[1])
        return outcomes

    def _run(self, angles: np.ndarray, shots: int) -> np.ndarray:
        """One job: outcomes (settings, shots, sites) for directions (settings, sites, 2)."""
        values, sampler = angles.reshape(len(angles), -1)[:, self._columns], self._sampler
        if (seed := _seed(sampler)) is not None:
            # The angles keep a resumed run, whose count of jobs starts again, from repeating a seed.
            rng = np.random.default_rng([abs(seed), self._jobs, zlib.crc32(values.tobytes())])
            sampler = _reseeded(sampler, rng)
        self._jobs += 1
        register = sampler.run([(self._circuit, values)], shots=shots).result()[0].data[REGISTER]
        bits = unpack_bits(register.array, register.num_bits)[..., ::-1]
        if bits.shape != (len(angles), shots, self.sites):
            raise InputError(
                f"the sampler was asked for (settings, shots, bits) = {(len(angles), shots, self.sites)} and "
                f"returned {bits.shape}; turn off options that change the number of shots"
            )
        return bits


class PennyLaneDevice:
    """Measures the state that a quantum function prepares on a PennyLane device.

    Args:
        prepare: A quantum function without arguments that applies the gates. What it returns is ignored.
        device: Any PennyLane qubit device that can sample.
        wires: The wires that are sites 0, 1, ... By default those of the device.
        batch_size: The most settings in one execution.
    """

    dim = 2

    def __init__(
        self,
        prepare: Callable[[], Any],
        device: Any,
        *,
        wires: Iterable[Any] | None = None,
        batch_size: int = 256,
    ) -> None:
        qml = require("pennylane", "pennylane")
        if not callable(prepare) or not isinstance(device, qml.devices.Device | qml.devices.LegacyDevice):
            raise InputError("PennyLaneDevice takes a quantum function and then a PennyLane device")
        limits.check_range("batch_size", batch_size, 1, limits.MAX_RECORDS)
        chosen = device.wires if wires is None else wires
        if chosen is None:
            raise InputError("the device has no fixed wires, so their order is unknown; give wires=")
        self._wires = list(chosen)
        self.sites = len(self._wires)
        if not self.sites or len(set(self._wires)) < self.sites:
            raise InputError(f"wires must be one or more different wires, got {self._wires!r:.100}")
        function = prepare.func if isinstance(prepare, qml.QNode) else prepare
        self._gates = qml.tape.make_qscript(function)().operations
        self._device, self.batch_size = device, batch_size

    def __call__(self, settings: Settings) -> np.ndarray:
        """One shot in each setting, as (settings, sites) bytes."""
        qml = require("pennylane", "pennylane")
        directions, groups = _distinct_directions(settings, self.sites)
        outcomes = np.empty((len(settings), self.sites), np.uint8)
        for start in range(0, len(groups), self.batch_size):
            batch, tapes = slice(start, start + self.batch_size), []
            for angles, rows in zip(directions[batch], groups[batch], strict=True):
                turns = [
                    qml.Rot(-phi, -theta, 0.0, wires=wire)
                    for wire, (theta, phi) in zip(self._wires, angles, strict=True)
                ]
                sample = qml.sample(wires=self._wires)
                tapes.append(qml.tape.QuantumScript([*self._gates, *turns], [sample], shots=len(rows)))
            results = qml.execute(tapes, self._device, diff_method=None, cache=False)
            for rows, result in zip(groups[batch], results, strict=True):
                if np.size(result) != len(rows) * self.sites:
                    raise InputError("the device returned another number of shots; do not postselect")
                outcomes[rows] = np.reshape(result, (len(rows), self.sites))
        return outcomes


def measurement_circuits(circuit: Any, settings: Settings | PathLike) -> list[Any]:
    """One Qiskit circuit for each row of a table or settings file.

    Run them with any number of shots, and read the results with `read_shots(results, settings=...)`.
    Each circuit carries its row number, so the results may come in several jobs and in any order.
    """
    prepared, table = preparation(circuit), read_settings(settings)
    circuits = []
    for row, angles in enumerate(_qubit_angles(table, prepared.num_qubits)):
        measured = _measured(prepared, angles.tolist())
        measured.name = f"setting_{row}"
        measured.metadata = {**prepared.metadata, REGISTER: [row, checksum(table, row)]}
        circuits.append(measured)
    return circuits


def _measured(prepared: Any, angles: list[Any]) -> Any:
    """The circuit, followed by a measurement of each qubit along its (θ, φ)."""
    circuit = prepared.copy()
    register = require("qiskit", "qiskit").ClassicalRegister(circuit.num_qubits, REGISTER)
    circuit.add_register(register)
    circuit.barrier()
    for qubit, (theta, phi) in enumerate(angles):
        circuit.rz(-phi, qubit)
        circuit.ry(-theta, qubit)
    circuit.measure(circuit.qubits, register)
    return circuit


def _seed(sampler: Any) -> int | None:
    """The fixed seed of a simulator, wherever the samplers of Qiskit, Aer and IBM keep it."""
    options = getattr(sampler, "options", None)
    backend = getattr(sampler, "_backend", None)
    candidates = [
        getattr(sampler, "seed", None),
        getattr(getattr(options, "simulator", options), "seed_simulator", None),
        (getattr(options, "run_options", None) or {}).get("seed_simulator"),
        getattr(getattr(backend, "options", None), "seed_simulator", None),
    ]
    return next((int(seed) for seed in candidates if isinstance(seed, int | np.integer)), None)


def _reseeded(sampler: Any, rng: np.random.Generator) -> Any:
    """A copy of the sampler with fresh random numbers. No sampler has a public way to change its seed."""
    fresh, seed = copy.copy(sampler), int(rng.integers(2**31))
    if comes_from(sampler, "qiskit", "StatevectorSampler"):
        fresh._seed = rng
        if fresh.seed is rng:
            return fresh
    elif hasattr(sampler, "_seed"):
        fresh._seed = seed
    elif hasattr(sampler, "options"):
        options = copy.deepcopy(sampler.options)
        holder = getattr(options, "simulator", options)
        if hasattr(holder, "seed_simulator"):
            holder.seed_simulator = seed
            vars(fresh)["options" if "options" in vars(fresh) else "_options"] = options
    if _seed(fresh) != seed:
        raise InputError(
            f"this {type(sampler).__name__} has a fixed seed, so its jobs would repeat the same random "
            "numbers and correlate the shots; make it without a seed"
        )
    return fresh


def _qubit_angles(settings: Settings, sites: int) -> np.ndarray:
    """(θ, φ) as (settings, sites, 2). Rz(−φ) and then Ry(−θ) turn each direction onto z."""
    if not isinstance(settings, Settings) or not len(settings):
        raise InputError(f"expected a table of Settings with at least one row, got {settings!r:.60}")
    if (settings.sites, settings.dim, settings.results) != (sites, 2, 2):
        raise InputError(
            f"the circuit has {sites} qubits with 2 outcomes each, but the settings have {settings.sites} "
            f"sites of dimension {settings.dim} with {settings.results} outcomes"
        )
    return settings.angles().astype(np.float64, copy=False)


def _distinct_directions(settings: Settings, sites: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The different settings as angles (distinct, sites, 2), and for each the rows that ask for it."""
    angles, index, repeats = np.unique(
        _qubit_angles(settings, sites), axis=0, return_inverse=True, return_counts=True
    )
    return angles, np.split(np.argsort(index.ravel(), kind="stable"), np.cumsum(repeats)[:-1])
