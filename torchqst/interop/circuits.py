"""Qiskit circuits as states, simulated as a chain so that width costs nothing."""

from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.models import chain

# A controlled NOT as a sum of two products: (term, out, in) on the control, the target and the sites between.
_CONTROL = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]]])
_TARGET = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]]])
_BETWEEN = np.array([np.eye(2), np.eye(2)])
# Schmidt values below this are rounding in double precision.
_CUTOFF = 1e-12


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
            centre = _controlled_not(state, centre, *sites)
        else:
            raise InputError(
                f"the circuit has a {name!r} on qubits {sites}, so its state is not one pure state"
            )
        touched.update(sites)
    state[0] = state[0] * np.exp(1j * float(flat.global_phase))
    return state


def _controlled_not(state: chain.Chain, centre: int, control: int, target: int) -> int:
    """Apply the gate in place, and return the new orthogonality centre."""
    first, last = sorted((control, target))
    _move(state, centre, min(max(centre, first), last))
    for site in range(first, last + 1):
        limits.check_memory("simulating the circuit", 16 * state[site].nbytes)
        factor = _CONTROL if site == control else _TARGET if site == target else _BETWEEN
        # The term's index runs along the bonds from one end of the gate to the other.
        left = np.ones((1, 2)) if site == first else np.eye(2)
        right = np.ones((1, 2)) if site == last else np.eye(2)
        tensor = np.einsum("at,bt,tos,lsr->laorb", left, right, factor, state[site])
        state[site] = tensor.reshape(tensor.shape[0] * len(left), 2, -1)
    _move(state, last, first)
    for site in range(first, last):
        u, s, vh = chain.svd(state[site].reshape(-1, state[site].shape[2]))
        rank = int(np.count_nonzero(s > _CUTOFF))
        if rank > limits.MAX_BOND:
            raise InputError(
                f"the circuit is too entangled: the bond after qubit {site} passes {limits.MAX_BOND}"
            )
        state[site] = u[:, :rank].reshape(-1, 2, rank)
        state[site + 1] = np.tensordot(s[:rank, None] * vh[:rank], state[site + 1], 1)
    return last


def _move(state: chain.Chain, start: int, end: int) -> None:
    """Carry the orthogonality centre from one site to another, in place."""
    if start != end:
        low, high = sorted((start, end))
        state[low : high + 1] = chain.canonical(state[low : high + 1], end - low)
