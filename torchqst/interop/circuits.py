"""Qiskit's circuits and OpenQASM."""

import re
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.models.circuit import Circuit
from torchqst.models.gates import Gate
from torchqst.models.graphs import Edges, check_edges

_IDLE = ("barrier", "delay", "global_phase")
_NO_GATES = (*_IDLE, "measure", "reset")


def preparation(circuit: Any) -> Any:
    """A copy of a circuit that prepares one state, without its final measurements."""
    _check(circuit)
    if circuit.layout is not None:
        raise InputError(
            "the circuit has been laid out for a backend, which renumbers its qubits; give it as it was "
            "before transpiling"
        )
    return circuit.remove_final_measurements(inplace=False)


def from_qiskit(source: Any, from_zeros: bool = True) -> tuple[Circuit, list[int]]:
    """The circuit on all its qubits, and those that it measures at its end in the order of their bits.

    If it starts `from_zeros`, a reset before any gate does nothing.
    """
    _check(source)
    qiskit = require("qiskit", "qiskit")
    flat = qiskit.QuantumCircuit(source.num_qubits, source.num_clbits, global_phase=source.global_phase)
    gates = []
    touched: set[int] = set()
    measured: dict[int, int] = {}
    for index, instruction in enumerate(source.data):
        bits = [source.find_bit(bit).index for bit in instruction.clbits]
        for operation, wires in _parts(instruction.operation, _sites_of(instruction, source), flat):
            name = operation.name
            if name == "measure":
                measured[wires[0]] = bits[0]
            elif name == "global_phase":
                flat.global_phase += operation.params[0]
                continue
            elif name == "reset" and (wires[0] in touched or not from_zeros):
                raise _no_unitary(name, wires)
            elif name not in _IDLE and measured.keys() & set(wires):
                raise _no_unitary("measure", tuple(measured.keys() & set(wires)))
            elif name not in _NO_GATES:
                angles = tuple(float(value) for value in operation.params if isinstance(value, Real))
                gates.append(Gate(name, wires, _matrix(operation), index, len(flat.data), angles))
                touched.update(wires)
            flat.append(operation, wires, bits, copy=False)

    qubits = tuple(range(source.num_qubits))
    phase = float(flat.global_phase)
    circuit = Circuit(tuple(gates), qubits, len(qubits), phase, _program(flat), len(flat.data))
    return circuit, sorted(measured, key=measured.__getitem__)


def laid_out(source: Any) -> list[int] | None:
    """Where each qubit of the original circuit ends up, if this one was transpiled for a backend."""
    return None if source.layout is None else source.layout.final_index_layout()


def coupled_pairs(circuit: Any) -> Edges:
    """The pairs of qubits that share a gate."""
    pairs = []
    for instruction in circuit.data:
        if instruction.name != "barrier" and len(instruction.qubits) == 2:
            pairs.append(_sites_of(instruction, circuit))
    return check_edges(pairs, circuit.num_qubits)


def read_qasm(text: str) -> Any:
    """The circuit of an OpenQASM 2 or 3 program. It can include no file but the standard gates."""
    qiskit = require("qiskit", "qiskit")
    try:
        if re.search(r"OPENQASM\s+3", text):
            require("qiskit_qasm3_import", "qiskit")
            return require("qiskit.qasm3", "qiskit").loads(text)
        qasm2 = require("qiskit.qasm2", "qiskit")
        return qasm2.loads(text, include_path=(), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    except InputError:
        raise
    except Exception as error:
        # The parsers of version 3 raise errors of several packages.
        cause = error.message if isinstance(error, qiskit.QiskitError) else repr(error)
        raise InputError(f"is not valid OpenQASM: {cause:.200}") from error


def _check(circuit: Any) -> None:
    qiskit = require("qiskit", "qiskit")
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise InputError(f"expected a Qiskit QuantumCircuit, got {type(circuit).__name__}")
    limits.check_range("the number of qubits", circuit.num_qubits, 1, limits.MAX_SITES)
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters)
        raise InputError(f"the circuit has free parameters ({names:.100}); assign them first")


def _parts(operation: Any, wires: tuple[int, ...], flat: Any) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """An operation, or its plain gates if it is no gate on one or two wires. `flat` gets their phase."""
    qiskit = require("qiskit", "qiskit")
    if operation.name in _NO_GATES or (isinstance(operation, qiskit.circuit.Gate) and len(wires) <= 2):
        yield operation, wires
        return
    if operation.num_clbits or isinstance(operation, qiskit.circuit.ControlFlowOp):
        raise _no_unitary(operation.name, wires)
    alone = qiskit.QuantumCircuit(len(wires))
    alone.append(operation, alone.qubits)
    try:
        plain = qiskit.transpile(
            alone, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
        )
    except qiskit.QiskitError as error:
        raise InputError(f"the circuit cannot be reduced to plain gates: {error}") from error
    flat.global_phase += plain.global_phase
    for instruction in plain.data:
        yield instruction.operation, tuple(wires[k] for k in _sites_of(instruction, plain))


def _matrix(gate: Any) -> np.ndarray:
    """With the first qubit as the most significant, which in Qiskit is the least."""
    qiskit = require("qiskit", "qiskit")
    try:
        matrix = require("qiskit.quantum_info", "qiskit").Operator(gate).data
    except qiskit.QiskitError as error:
        raise InputError(f"the circuit cannot be reduced to plain gates: {error}") from error
    if len(matrix) == 2:
        return matrix
    return matrix.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)


def _program(flat: Any) -> str:
    """OpenQASM 2, or nothing if that cannot express the circuit."""
    qasm2 = require("qiskit.qasm2", "qiskit")
    try:
        return qasm2.dumps(flat)
    except qasm2.QASM2ExportError:
        return ""


def _no_unitary(name: str, wires: tuple[int, ...]) -> InputError:
    return InputError(
        f"the circuit has a {name!r} on qubits {list(wires)}, so it makes no one pure state or unitary"
    )


def _sites_of(instruction: Any, circuit: Any) -> tuple[int, ...]:
    return tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
