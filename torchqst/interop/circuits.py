"""Qiskit circuits as states, simulated as a chain so that width costs nothing."""

import re
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.models import chain
from torchqst.models.gates import controlled_not


def preparation(circuit: Any) -> Any:
    """A copy of a circuit that prepares one state, without its final measurements."""
    if not isinstance(circuit, require("qiskit", "qiskit").QuantumCircuit):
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


def simulate_circuit(circuit: Any) -> chain.Chain:
    """The exact state of a circuit as (left, physical, right) arrays, with qubit k on site k."""
    qiskit, prepared = require("qiskit", "qiskit"), preparation(circuit)
    try:
        flat = qiskit.transpile(prepared, basis_gates=["u", "cx"], optimization_level=0)
    except qiskit.QiskitError as error:
        raise InputError(f"the circuit cannot be reduced to plain gates: {error}") from error
    state = [np.array([1, 0], np.complex128).reshape(1, 2, 1) for _ in range(flat.num_qubits)]
    centre, touched = 0, set()
    for instruction in flat.data:
        name, sites = instruction.name, [flat.find_bit(qubit).index for qubit in instruction.qubits]
        if name in ("barrier", "delay") or (name == "reset" and sites[0] not in touched):
            continue
        if name == "u":
            state[sites[0]] = instruction.matrix @ state[sites[0]]
        elif name == "cx":
            centre = controlled_not(state, centre, *sites)
        else:
            raise InputError(
                f"the circuit has a {name!r} on qubits {sites}, so its state is not one pure state"
            )
        touched.update(sites)
    state[0] = state[0] * np.exp(1j * float(flat.global_phase))
    return state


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
