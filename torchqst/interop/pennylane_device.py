"""Measuring a PennyLane circuit."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.interop.directions import distinct_directions
from torchqst.measurement.settings import Settings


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
        directions, groups = distinct_directions(settings, self.sites)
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
