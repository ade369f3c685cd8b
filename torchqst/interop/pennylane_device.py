"""Measuring the state that a quantum function prepares on a PennyLane device."""

import contextlib
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from, require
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
        self._gates, self._device, self.batch_size, self._calls = _gates(prepare), device, batch_size, 0

    def __call__(self, settings: Settings) -> np.ndarray:
        """One shot in each setting, as (settings, sites) bytes."""
        qml, outcomes = (
            require("pennylane", "pennylane"),
            np.empty((len(qubit_angles(settings, self.sites)), self.sites), np.uint8),
        )
        distinct, label = grouped(settings)
        directions, groups = (
            distinct.angles(),
            np.split(np.argsort(label, kind="stable"), np.bincount(label).cumsum()[:-1]),
        )
        for start in range(0, len(groups), self.batch_size):
            batch = slice(start, start + self.batch_size)
            circuits = [
                [
                    *self._gates,
                    *(
                        qml.Rot(-phi, -theta, 0.0, wires=wire)
                        for wire, (theta, phi) in zip(self._wires, angles, strict=True)
                    ),
                ]
                for angles in directions[batch]
            ]
            results = self._sample(circuits, list(map(len, groups[batch])), directions[batch])
            outcomes[np.concatenate(groups[batch])] = np.concatenate(results)
        return outcomes

    def calibrate(self, prepared: np.ndarray, shots: int) -> np.ndarray:
        """Outcomes (states, shots, sites) after preparing bits (states, sites) in place of the state."""
        qml = require("pennylane", "pennylane")
        circuits = [
            [qml.X(wire) for wire, bit in zip(self._wires, bits, strict=True) if bit] for bits in prepared
        ]
        return np.array(self._sample(circuits, [shots] * len(circuits), prepared))

    def pin(self, stored: Mapping[str, np.ndarray] | None) -> dict[str, np.ndarray]:
        """What a run keeps of this device, which a resumed one must match."""
        ours = np.array(f"{self._device.name}, on the wires {self._wires}")
        if stored is not None and stored.get("backend") != ours:
            raise InputError(
                f"was begun on {stored.get('backend')}, and its shots cannot be pooled with those of {ours}"
            )
        return {"backend": ours}

    def _sample(self, circuits: Sequence[Any], shots: Sequence[int], numbers: np.ndarray) -> list[np.ndarray]:
        """(shots, sites) for each list of gates."""
        qml = require("pennylane", "pennylane")
        # Braket's devices sample only observables, and give their eigenvalues.
        signs = comes_from(getattr(self._device, "target_device", self._device), "braket")
        samples = (
            [qml.sample(qml.Z(wire)) for wire in self._wires] if signs else [qml.sample(wires=self._wires)]
        )
        tapes = [
            qml.tape.QuantumScript(gates, samples, shots=n) for gates, n in zip(circuits, shots, strict=True)
        ]
        with self._fresh_seed(numbers):
            results, out = qml.execute(tapes, self._device, diff_method=None, cache=False), []
        for result, count in zip(results, shots, strict=True):
            if (array := np.asarray(result)).size != count * self.sites:
                raise InputError("the device returned another number of shots; do not postselect")
            out.append(array.reshape(self.sites, count).T < 0 if signs else array.reshape(count, self.sites))
        return out

    @contextlib.contextmanager
    def _fresh_seed(self, numbers: np.ndarray) -> Iterator[None]:
        """Qiskit's devices would replay the same random numbers in every execution."""
        arguments = getattr(getattr(self._device, "target_device", self._device), "run_args", {})
        if (seed := arguments.get("seed_simulator")) is None:
            yield
            return
        self._calls += 1
        rng = np.random.default_rng([abs(seed), self._calls, zlib.crc32(numbers.tobytes())])
        arguments["seed_simulator"] = int(rng.integers(2**31))
        try:
            yield
        finally:
            arguments["seed_simulator"] = seed


def _gates(prepare: Any) -> list[Any]:
    """The operations, after a QNode's transforms and with plain numbers for parameters."""
    qml = require("pennylane", "pennylane")
    pipeline = "compile_pipeline" if hasattr(qml.QNode, "compile_pipeline") else "transform_program"
    if isinstance(prepare, qml.QNode) and len(getattr(prepare, pipeline)):
        tapes = qml.workflow.construct_batch(prepare, level="user")()[0]
        if len(tapes) != 1:
            raise InputError(
                f"the QNode's transforms turn it into {len(tapes)} circuits, which prepare no one state; "
                "give it without them"
            )
    else:
        tapes = [qml.tape.make_qscript(prepare.func if isinstance(prepare, qml.QNode) else prepare)()]
    bare = qml.tape.QuantumScript(tapes[0].operations)
    return list(qml.transforms.convert_to_numpy_parameters(bare)[0][0].operations)
