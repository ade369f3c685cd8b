"""The data of qiskit-experiments, live or saved."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.readers.common.notation import Outcomes, whole_numbers
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.preparations import spell
from torchqst.readers.sdks.circuit_results import CHILD, CircuitResult

_FOUR = ("0", "1", "+", "+i")


def read(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult]:
    """The circuits of an `ExperimentData`."""
    basis = data.experiment.config().kwargs.get("measurement_basis") if data.experiment else None
    if basis is not None and type(basis).__name__ != "PauliMeasurementBasis" and not options.letters:
        raise InputError(
            f"the experiment has its own measurement basis; define its indices with {option('letters')}"
        )
    results, inputs = data.block_for_results().data(), []
    if given := data.experiment and data.experiment.config().kwargs.get("preparation_basis"):
        states = (given.matrix([index], [0]) for index in range(given.index_shape([0])[0]))
        inputs = [_pure_input(np.asarray(state)) for state in states]
    return [c for i, one in enumerate(results) for c in read_circuit(one, f"{path}[{i}]", notes, inputs)]


def _pure_input(state: np.ndarray) -> str:
    weights, vectors = np.linalg.eigh(state)
    if state.shape != (2, 2) or weights[-1] < 1 - 1e-6:
        raise InputError("the experiment's preparation basis must hold pure states of one qubit")
    return spell(vectors[:, -1])


def read_circuit(
    data: Mapping[str, Any], place: str, notes: list[str], inputs: Sequence[str] = ()
) -> list[CircuitResult]:
    """One entry of `ExperimentData.data()`. In a parallel experiment it holds a circuit of each child.

    `inputs` names a process's preparations by their index. Saved data does not say what they were.
    """
    if not inputs and any("p_idx" in child[0] for child in _children(data["metadata"], (), None)):
        inputs = _FOUR
        notes.append(
            "The inputs were taken as PauliPreparationBasis: 0, 1, + and +i. For any other, read the "
            "experiment's own ExperimentData."
        )
    return [_part(data, *child, place, notes, inputs) for child in _children(data["metadata"], (), None)]


def _children(
    metadata: Mapping[str, Any], numbers: tuple[int, ...], bits: list[int] | None
) -> Iterator[tuple[Mapping[str, Any], tuple[int, ...], list[int] | None]]:
    """Each innermost experiment's metadata, its numbers from the outside in, and its bits among all."""
    if "composite_metadata" not in metadata:
        yield metadata, numbers, bits
        return
    for k, inner in enumerate(metadata["composite_metadata"]):
        own = metadata["composite_clbits"][k] if metadata.get("composite_clbits") else None
        own = bits if own is None else own if bits is None else [bits[bit] for bit in own]
        # The calibration and the tomography of a mitigated experiment belong together.
        number = (
            () if "Mitigated" in metadata.get("experiment_type", "") else (metadata["composite_index"][k],)
        )
        yield from _children(inner, numbers + number, own)


def _part(
    data: Mapping[str, Any],
    metadata: Mapping[str, Any],
    numbers: tuple[int, ...],
    own: list[int] | None,
    place: str,
    notes: list[str],
    inputs: Sequence[str],
) -> CircuitResult:
    if metadata.get("cond_clbits"):
        raise InputError(
            f"{place}: has `cond_clbits`, so it holds a different state for each of their values"
        )
    if "counts" in data:
        circuit = CircuitResult.from_counts(data["counts"], place, "qiskit-experiments")
    else:
        circuit = CircuitResult.from_strings(data["memory"], place, "qiskit-experiments")
    circuit.conditions = {CHILD: "/".join(map(str, numbers))} if numbers else {}
    if "p_idx" in metadata:
        numbers = tuple(whole_numbers(metadata["p_idx"], len(inputs) - 1, f"{place}: p_idx"))
        circuit.conditions["prep"] = " ".join(inputs[number] for number in reversed(numbers))
    if "m_idx" in metadata:
        codes = whole_numbers(metadata["m_idx"], 9, f"{place}: m_idx")
        circuit.label = "".join(map(str, reversed(codes)))
    else:
        codes = circuit.prepared = metadata["state_label"]
    if circuit.counts.size:
        values, bits = circuit.stored.values, metadata.get("clbits") or range(len(codes))
        bits = bits if own is None else [own[int(bit)] for bit in bits]
        if circuit.stored.open_width:
            circuit.fix_width(max(values.shape[1], max(map(int, bits)) + 1))
            values = circuit.stored.values
        bits = whole_numbers(bits, values.shape[1] - 1, f"{place}: clbits")
        circuit.stored = Outcomes(values[:, [-1 - bit for bit in reversed(bits)]])
        if len(bits) < len(own or values[0]):
            notes.append(
                f"Only the classical bits {bits} belong to the tomography; the others were not read."
            )
    return circuit
