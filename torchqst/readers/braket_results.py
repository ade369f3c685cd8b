"""Amazon Braket task results, live or as the service's `results.json`. The SDK is not imported."""

from collections.abc import Mapping
from typing import Any

from torchqst.errors import InputError
from torchqst.measurement.settings import as_array
from torchqst.readers.circuit_results import CircuitResult
from torchqst.readers.options import Options


def read_results(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult] | None:
    """The shots of a Braket result, or None for other data."""
    place = path or "the result"
    if isinstance(data, Mapping) and "measuredQubits" in data:
        if not data.get("measurements"):
            raise InputError(f"{place}: has no `measurements`; save the task's measurement_counts instead")
        circuit = CircuitResult.from_array(as_array(data["measurements"], place), place, "braket")
        qubits = data["measuredQubits"]
    elif hasattr(data, "measurement_counts") and hasattr(data, "measured_qubits"):
        if data.measurement_counts is None:
            raise InputError(f"{place}: has no measurements; run the task with shots above 0")
        circuit = CircuitResult.from_counts(data.measurement_counts, place, "braket")
        qubits = data.measured_qubits
    else:
        return None
    # Braket leaves out a qubit that no gate touches, so the columns can differ from basis to basis.
    circuit.qubits = "qubits " + ", ".join(str(int(qubit)) for qubit in qubits)
    return [circuit]
