"""The results of Amazon Braket, live or as the service's `results.json`."""

from collections.abc import Mapping
from typing import Any

from torchqst.errors import InputError
from torchqst.extras import comes_from
from torchqst.readers.common.notation import as_text
from torchqst.readers.sdks.circuit_results import CircuitResult


def read(data: Any, place: str) -> list[CircuitResult] | None:
    """The shots of a task or of a program set, or None for other data."""
    if isinstance(data, Mapping) and "programResults" in data:
        return _saved_program_set(data, place)
    if isinstance(data, Mapping) and "measuredQubits" in data:
        metadata = data.get("taskMetadata") or {}
        return [_saved(data, place, metadata.get("shots"))]
    if any(comes_from(data, "braket", kind) for kind in ("ProgramSetQuantumTaskResult", "CompositeEntry")):
        circuits: list[CircuitResult] = []
        for i, entry in enumerate(data.entries):
            circuits += read(entry, f"{place}[{i}]") or []
        return circuits
    if comes_from(data, "braket", "MeasuredEntry"):
        circuit = _live(data.counts, data.measured_qubits, place)
        circuit.label = _label(data.observable, data.measured_qubits, place)
        return [circuit]
    if comes_from(data, "braket", "ProgramSetExecutableFailure"):
        return [CircuitResult.from_counts({}, place, "braket")]
    if not (hasattr(data, "measurement_counts") and hasattr(data, "measured_qubits")):
        return None
    if data.measurement_counts is None:
        raise InputError(f"{place}: has no measurements; run the task with shots above 0")
    return [_live(data.measurement_counts, data.measured_qubits, place)]


def _live(counts: Mapping[str, int], measured: Any, place: str) -> CircuitResult:
    return _sorted(CircuitResult.from_counts(counts, place, "braket"), measured)


def _saved_program_set(data: Mapping[str, Any], place: str) -> list[CircuitResult]:
    total_shots = data["taskMetadata"]["requestedShots"]
    programs = data["programResults"]
    if not all(isinstance(program, Mapping) for program in programs):
        raise InputError(f"{place}: only names the files of its programs; give those, or the live result")
    parts = [part for program in programs for part in program["executableResults"]]
    return [_saved(part, f"{place}, program {i}", total_shots // len(parts)) for i, part in enumerate(parts)]


def _saved(data: Mapping[str, Any], place: str, shots: int | None) -> CircuitResult:
    if data.get("measurements"):
        outcomes = [as_text(shot) for shot in data["measurements"]]
        circuit = CircuitResult.from_strings(outcomes, place, "braket")
    elif data.get("measurementProbabilities") and shots:
        counts = {key: round(chance * shots) for key, chance in data["measurementProbabilities"].items()}
        circuit = CircuitResult.from_counts(counts, place, "braket")
    else:
        raise InputError(f"{place}: has no `measurements`, nor probabilities with their number of shots")
    circuit.stored = circuit.stored._replace(listed=False)
    return _sorted(circuit, data["measuredQubits"])


def _sorted(circuit: CircuitResult, measured: Any) -> CircuitResult:
    qubits = [int(qubit) for qubit in measured]
    # Braket leaves out a qubit that no gate touches, so the columns can differ from basis to basis.
    circuit.qubits = "qubits " + ", ".join(map(str, sorted(qubits)))
    return circuit.in_order(qubits)


def _label(observable: Any, measured: Any, place: str) -> str | None:
    """The basis that a product of Paulis asks for. Qubits that it leaves out are measured in Z."""
    if observable is None:
        return None
    factors = getattr(observable, "factors", [observable])
    if not all(factor.name in "XYZI" for factor in factors):
        raise InputError(f"{place}: its observable is not a product of X, Y and Z")
    targets = observable.targets or range(len(factors))
    letter_of = {int(qubit): factor.name for qubit, factor in zip(targets, factors, strict=True)}
    label = "".join(letter_of.get(qubit, "Z") for qubit in sorted(map(int, measured)))
    return label.replace("I", "Z")
