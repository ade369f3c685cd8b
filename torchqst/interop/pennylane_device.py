"""Measuring the state that a quantum function prepares on a PennyLane device."""

import contextlib
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from, require
from torchqst.interop.samplers import SEED_RANGE
from torchqst.measurement.devices import qubit_angles
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import grouped


class PennyLaneDevice:
    """Measures the state that a quantum function prepares on a PennyLane device.

    Args:
        prepare: A quantum function without arguments that applies the gates, or a QNode with its transforms.
            What it returns is ignored.
        device: Any PennyLane qubit device that can sample.
        wires: The wires that are sites 0, 1, ... By default those of the device.
        batch_size: The most settings in one execution.

    >>> import pennylane as qml
    >>> device = qst.PennyLaneDevice(lambda: qml.X(0), qml.device("default.qubit", wires=2))
    >>> device(qst.Settings.from_bases(["ZZ"])).tolist()
    [[1, 0]]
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
        self._gates = _gates(prepare)
        self._device = device
        self.batch_size = batch_size
        self._calls = 0

    def __call__(self, settings: Settings) -> np.ndarray:
        """One shot in each setting, as (settings, sites) bytes."""
        # This refuses settings that do not suit the device.
        qubit_angles(settings, self.sites)
        distinct, label = grouped(settings)
        directions = distinct.angles()
        ends = np.bincount(label).cumsum()
        rows_by_setting = np.split(np.argsort(label, kind="stable"), ends[:-1])

        outcomes = np.empty((len(settings), self.sites), np.uint8)
        for start in range(0, len(rows_by_setting), self.batch_size):
            batch = slice(start, start + self.batch_size)
            circuits = [self._gates + self._turns_onto_z(angles) for angles in directions[batch]]
            shots = [len(rows) for rows in rows_by_setting[batch]]
            results = self._sample(circuits, shots, directions[batch])
            outcomes[np.concatenate(rows_by_setting[batch])] = np.concatenate(results)
        return outcomes

    def calibrate(self, prepared: np.ndarray, shots: int) -> np.ndarray:
        """Outcomes (states, shots, sites) after preparing bits (states, sites) in place of the state."""
        qml = require("pennylane", "pennylane")
        circuits = []
        for bits in prepared:
            circuits.append([qml.X(wire) for wire, bit in zip(self._wires, bits, strict=True) if bit])
        return np.array(self._sample(circuits, [shots] * len(circuits), prepared))

    def pin(self, stored: Mapping[str, np.ndarray] | None) -> dict[str, np.ndarray]:
        """What a run keeps of this device, which a resumed one must match."""
        ours = np.array(f"{self._device.name}, on the wires {self._wires}")
        if stored is not None and stored.get("backend") != ours:
            raise InputError(
                f"was begun on {stored.get('backend')}, and its shots cannot be pooled with those of {ours}"
            )
        return {"backend": ours}

    @property
    def _backend(self) -> Any:
        """The device itself, without the wrapper that PennyLane puts around one of the older kind."""
        return getattr(self._device, "target_device", self._device)

    def _turns_onto_z(self, angles: np.ndarray) -> list[Any]:
        """The gates that turn each site's direction (sites, 2), given as (θ, φ), onto z."""
        qml = require("pennylane", "pennylane")
        turns = []
        for wire, (theta, phi) in zip(self._wires, angles, strict=True):
            turns.append(qml.Rot(-phi, -theta, 0.0, wires=wire))
        return turns

    def _sample(self, circuits: Sequence[Any], shots: Sequence[int], salt: np.ndarray) -> list[np.ndarray]:
        """Outcomes (shots, sites) for each list of gates. `salt`, of any shape, enters the seed."""
        qml = require("pennylane", "pennylane")
        # Braket's devices sample only observables, and give their eigenvalues.
        gives_signs = comes_from(self._backend, "braket")
        if gives_signs:
            measurements = [qml.sample(qml.Z(wire)) for wire in self._wires]
        else:
            measurements = [qml.sample(wires=self._wires)]
        tapes = []
        for gates, count in zip(circuits, shots, strict=True):
            tapes.append(qml.tape.QuantumScript(gates, measurements, shots=count))
        with self._fresh_seed(salt):
            results = qml.execute(tapes, self._device, diff_method=None, cache=False)

        outcomes = []
        for result, count in zip(results, shots, strict=True):
            values = np.asarray(result)
            if values.size != count * self.sites:
                raise InputError("the device returned another number of shots; do not postselect")
            if gives_signs:
                outcomes.append(values.reshape(self.sites, count).T < 0)
            else:
                outcomes.append(values.reshape(count, self.sites))
        return outcomes

    @contextlib.contextmanager
    def _fresh_seed(self, salt: np.ndarray) -> Iterator[None]:
        """Qiskit's devices would replay the same random numbers in every execution."""
        arguments = getattr(self._backend, "run_args", {})
        seed = arguments.get("seed_simulator")
        if seed is None:
            yield
            return
        self._calls += 1
        rng = np.random.default_rng([abs(seed), self._calls, zlib.crc32(salt.tobytes())])
        arguments["seed_simulator"] = int(rng.integers(SEED_RANGE))
        try:
            yield
        finally:
            arguments["seed_simulator"] = seed


def _gates(prepare: Any) -> list[Any]:
    """The operations, after a QNode's transforms and with plain numbers for parameters."""
    qml = require("pennylane", "pennylane")
    bare = qml.tape.QuantumScript(_tape(prepare).operations)
    tapes, _ = qml.transforms.convert_to_numpy_parameters(bare)
    return list(tapes[0].operations)


def _tape(prepare: Any) -> Any:
    """The one circuit of a quantum function or a QNode."""
    qml = require("pennylane", "pennylane")
    if not isinstance(prepare, qml.QNode):
        return qml.tape.make_qscript(prepare)()

    # PennyLane has renamed this attribute.
    pipeline = "compile_pipeline" if hasattr(qml.QNode, "compile_pipeline") else "transform_program"
    transforms = getattr(prepare, pipeline)
    if len(transforms) == 0:
        return qml.tape.make_qscript(prepare.func)()

    tapes, _ = qml.workflow.construct_batch(prepare, level="user")()
    if len(tapes) != 1:
        raise InputError(
            f"the QNode's transforms turn it into {len(tapes)} circuits, which prepare no one state; "
            "give it without them"
        )
    return tapes[0]
