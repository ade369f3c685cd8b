"""Qiskit circuits as lists of plain gates."""

import re
from typing import Any

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.models.gates import Gate
from torchqst.models.graphs import Edges, check_edges, order_for
from torchqst.models.order import Order


def preparation(circuit: Any) -> Any:
    """A copy of a circuit that prepares one state, without its final measurements."""
    qiskit = require("qiskit", "qiskit")
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise InputError(f"expected a Qiskit QuantumCircuit, got {type(circuit).__name__}")
    limits.check_range("the number of qubits", circuit.num_qubits, 1, limits.MAX_SITES)
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters)
        raise InputError(f"the circuit has free parameters ({names:.100}); assign them first")
    if circuit.layout is not None:
        raise InputError(
            "the circuit has been laid out for a backend, which renumbers its qubits; give it as it was "
            "before transpiling"
        )
    return circuit.remove_final_measurements(inplace=False)


def plain_gates(circuit: Any, from_zeros: bool = True) -> tuple[list[Gate], float]:
    """A circuit as gates on one qubit and controlled NOTs, and its global phase.

    If it starts `from_zeros`, a reset before any gate does nothing.
    """
    qiskit = require("qiskit", "qiskit")
    prepared = preparation(circuit)
    try:
        flat = qiskit.transpile(
            prepared, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=from_zeros
        )
    except qiskit.QiskitError as error:
        raise InputError(f"the circuit cannot be reduced to plain gates: {error}") from error

    gates = []
    touched: set[int] = set()
    for instruction in flat.data:
        name = instruction.name
        sites = _sites_of(instruction, flat)
        if name in ("barrier", "delay"):
            continue
        if name == "reset" and from_zeros and sites[0] not in touched:
            continue
        if name not in ("u", "cx"):
            raise InputError(
                f"the circuit has a {name!r} on qubits {list(sites)}, so it makes no one pure state or "
                "unitary"
            )
        matrix = instruction.matrix if name == "u" else None
        gates.append(Gate(sites, matrix))
        touched.update(sites)
    return gates, float(flat.global_phase)


def order_of_gates(gates: list[Gate], sites: int) -> Order:
    """An order of the sites along the chain that keeps those of each controlled NOT close together."""
    pairs = [gate.sites for gate in gates if gate.matrix is None]
    return order_for(check_edges(pairs, sites), sites)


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


def _sites_of(instruction: Any, circuit: Any) -> tuple[int, ...]:
    return tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
