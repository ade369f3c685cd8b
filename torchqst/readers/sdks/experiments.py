"""The data of qiskit-experiments, live or saved."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.readers.common.notation import Outcomes, whole_numbers
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.preparations import spell
from torchqst.readers.sdks.circuit_results import CHILD, CircuitResult

_PAULI_INPUTS = ("0", "1", "+", "+i")  # In the order of PauliPreparationBasis.
_LARGEST_CODE = 9  # A label has one digit for each site.
_IMPURITY = 1e-6  # What rounding may take from a pure state's largest eigenvalue.


class _Child(NamedTuple):
    """An innermost experiment's share of one circuit.

    Attributes:
        numbers: Its number within each composite experiment, from the outside in.
        bits: Its classical bits among those of the circuit, or None if it has them all.
    """

    metadata: Mapping[str, Any]
    numbers: tuple[int, ...] = ()
    bits: list[int] | None = None


def read(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult]:
    """The circuits of an `ExperimentData`."""
    keywords = data.experiment.config().kwargs if data.experiment else {}
    basis = keywords.get("measurement_basis")
    if basis is not None and type(basis).__name__ != "PauliMeasurementBasis" and not options.letters:
        raise InputError(
            f"the experiment has its own measurement basis; define its indices with {option('letters')}"
        )
    results = data.block_for_results().data()
    inputs = []
    if preparation_basis := keywords.get("preparation_basis"):
        for index in range(preparation_basis.index_shape([0])[0]):
            state = np.asarray(preparation_basis.matrix([index], [0]))
            inputs.append(_pure_input(state))
    circuits = []
    for i, result in enumerate(results):
        circuits += read_circuit(result, f"{path}[{i}]", notes, inputs)
    return circuits


def _pure_input(state: np.ndarray) -> str:
    weights, vectors = np.linalg.eigh(state)
    if state.shape != (2, 2) or weights[-1] < 1 - _IMPURITY:
        raise InputError("the experiment's preparation basis must hold pure states of one qubit")
    return spell(vectors[:, -1])


def read_circuit(
    data: Mapping[str, Any], place: str, notes: list[str], inputs: Sequence[str] = ()
) -> list[CircuitResult]:
    """One entry of `ExperimentData.data()`. In a parallel experiment it holds a circuit of each child.

    `inputs` names a process's preparations by their index. Saved data does not say what they were.
    """
    children = list(_innermost(_Child(data["metadata"])))
    if not inputs and any("p_idx" in child.metadata for child in children):
        inputs = _PAULI_INPUTS
        notes.append(
            "The inputs were taken as PauliPreparationBasis: 0, 1, + and +i. For any other, read the "
            "experiment's own ExperimentData."
        )
    return [_read_child(data, child, place, notes, inputs) for child in children]


def _innermost(parent: _Child) -> Iterator[_Child]:
    """The experiments within a composite one at any depth, or else the experiment itself."""
    metadata = parent.metadata
    if "composite_metadata" not in metadata:
        yield parent
        return
    for k, inner in enumerate(metadata["composite_metadata"]):
        own_bits = metadata["composite_clbits"][k] if metadata.get("composite_clbits") else None
        if own_bits is None:
            bits = parent.bits
        elif parent.bits is None:
            bits = own_bits
        else:
            bits = [parent.bits[bit] for bit in own_bits]
        numbers = parent.numbers
        # The calibration and the tomography of a mitigated experiment belong together.
        if "Mitigated" not in metadata.get("experiment_type", ""):
            numbers = (*numbers, metadata["composite_index"][k])
        yield from _innermost(_Child(inner, numbers, bits))


def _read_child(
    data: Mapping[str, Any], child: _Child, place: str, notes: list[str], inputs: Sequence[str]
) -> CircuitResult:
    metadata = child.metadata
    if metadata.get("cond_clbits"):
        raise InputError(
            f"{place}: has `cond_clbits`, so it holds a different state for each of their values"
        )
    if "counts" in data:
        circuit = CircuitResult.from_counts(data["counts"], place, "qiskit-experiments")
    else:
        circuit = CircuitResult.from_strings(data["memory"], place, "qiskit-experiments")
    if child.numbers:
        circuit.conditions[CHILD] = "/".join(map(str, child.numbers))
    if "p_idx" in metadata:
        indices = whole_numbers(metadata["p_idx"], len(inputs) - 1, f"{place}: p_idx")
        circuit.conditions["prep"] = " ".join(inputs[index] for index in reversed(indices))
    if "m_idx" in metadata:
        codes = whole_numbers(metadata["m_idx"], _LARGEST_CODE, f"{place}: m_idx")
        circuit.label = "".join(map(str, reversed(codes)))
    else:
        circuit.prepared = metadata["state_label"]
    if circuit.counts.size:
        _keep_own_bits(circuit, child, notes)
    return circuit


def _keep_own_bits(circuit: CircuitResult, child: _Child, notes: list[str]) -> None:
    """Cut the outcomes down to the bits that the child measured, with its qubit 0 on the right."""
    one_for_each_site: Any = circuit.label or circuit.prepared
    bits = child.metadata.get("clbits") or range(len(one_for_each_site))
    if child.bits is not None:
        bits = [child.bits[int(bit)] for bit in bits]
    if circuit.stored.open_width:
        needed = max(map(int, bits)) + 1
        circuit.fix_width(max(circuit.stored.values.shape[1], needed))
    values = circuit.stored.values
    width = values.shape[1]
    bits = whole_numbers(bits, width - 1, f"{circuit.place}: clbits")
    columns = [width - 1 - bit for bit in reversed(bits)]
    circuit.stored = Outcomes(values[:, columns])
    available = len(child.bits) if child.bits else width
    if len(bits) < available:
        notes.append(f"Only the classical bits {bits} belong to the tomography; the others were not read.")
