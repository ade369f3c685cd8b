"""The circuit of a job's target, as the arrays of `target-circuit.npz`."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.models.circuit import Circuit
from torchqst.models.gates import Gate
from torchqst.readers.common.safe_io import check_version

_VERSION = 3


def circuit_arrays(circuit: Circuit) -> dict[str, Any]:
    """The gates' matrices as one flat array, and the rest as the bytes of one JSON object."""
    plain = {
        "gates": [[gate.name, gate.wires, gate.index, gate.line, gate.angles] for gate in circuit.gates],
        "qubits": circuit.qubits,
        "sites": circuit.sites,
        "phase": circuit.phase,
        "program": circuit.program,
        "statements": circuit.statements,
    }
    return {
        "format_version": _VERSION,
        "json": np.frombuffer(json.dumps(plain).encode(), np.uint8),
        "matrices": np.concatenate([np.empty(0, complex), *(gate.matrix.ravel() for gate in circuit.gates)]),
    }


def circuit_from_arrays(arrays: Mapping[str, Any]) -> Circuit:
    """The inverse of `circuit_arrays`."""
    check_version(arrays, _VERSION)
    try:
        plain = json.loads(arrays["json"].tobytes())
        entries = arrays["matrices"]
        gates = []
        for name, wires, index, line, angles in plain.pop("gates"):
            size = 2 ** len(wires)
            matrix, entries = np.split(entries, [size**2])
            gates.append(Gate(name, tuple(wires), matrix.reshape(size, size), index, line, tuple(angles)))
        return Circuit(tuple(gates), tuple(plain.pop("qubits")), **plain)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"is damaged, or is not a circuit ({error!r})") from error
