"""Stim's circuits, and the circuit of a graph state."""

import itertools
import re
from dataclasses import replace

import stim

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models.circuit import Circuit, Noise
from torchqst.models.clifford import exact_matrix
from torchqst.models.gates import Gate
from torchqst.models.graphs import Edges

_RESETS = {"R": "I", "RX": "H", "RY": "H_YZ"}  # On a fresh qubit, each does as this gate.
_MEASUREMENTS = ("M", "MX", "MY", "MR", "MRX", "MRY")
_ANNOTATIONS = ("TICK", "QUBIT_COORDS", "SHIFT_COORDS", "DETECTOR", "OBSERVABLE_INCLUDE")
_MOST_GATES = 10**7  # A loop could ask for more than any memory holds.


def is_stim(text: str) -> bool:
    """Whether the first line that is no comment starts with the name of one of Stim's instructions."""
    first = re.search(r"^[ \t]*([^\s#(\[]+)", text, re.M)
    try:
        return bool(first and stim.gate_data(first[1]))
    except IndexError:
        return False


def read_stim(text: str) -> stim.Circuit:
    try:
        return stim.Circuit(text)
    except ValueError as error:
        raise InputError(f"is not a valid circuit of Stim: {error!s:.200}") from error


def from_stim(source: stim.Circuit) -> tuple[Circuit, list[int]]:
    """The circuit on all its qubits, and those that it measures at its end, in that order."""
    limits.check_range("the number of qubits", source.num_qubits, 1, limits.MAX_SITES)
    limits.check_range("the number of gates", _size(source), 0, _MOST_GATES)
    gates: list[Gate] = []
    noise = []
    touched: set[int] = set()
    measured: dict[int, None] = {}
    for instruction in source.flattened():
        name = instruction.name
        if name in _ANNOTATIONS:
            continue
        for wires in _groups(instruction):
            kind = stim.gate_data(name)
            if name in _MEASUREMENTS and wires[0] not in measured:
                measured[wires[0]] = None
            elif kind.is_noisy_gate and not kind.produces_measurements:
                noise.append(Noise(len(gates), name, wires, tuple(instruction.gate_args_copy())))
            elif measured.keys() & set(wires):
                raise _no_pure_state("M", wires)
            elif kind.is_unitary or (name in _RESETS and wires[0] not in touched):
                gates.append(_gate(_RESETS.get(name, name), wires, len(gates)))
                touched.update(wires)
            else:
                raise _no_pure_state(name, wires)
    return replace(_circuit(gates, source.num_qubits), noise=tuple(noise)), list(measured)


def graph_circuit(edges: Edges, sites: int) -> Circuit:
    """H on every site, and then a CZ for each edge, whose index is its place in the list.

    A device runs gates side by side, so each goes into the first layer that has both its qubits free.
    """
    busy: list[set[int]] = [set() for _ in range(sites)]
    by_layer = []
    for index, (a, b) in enumerate(edges):
        layer = next(layer for layer in itertools.count() if layer not in busy[a] | busy[b])
        busy[a].add(layer)
        busy[b].add(layer)
        by_layer.append((layer, index))
    gates = [_gate("H", (site,), -1) for site in range(sites)]
    gates += [_gate("CZ", edges[index], index) for _, index in sorted(by_layer)]
    return _circuit(gates, sites)


def _size(circuit: stim.Circuit) -> int:
    """The targets of all instructions, with loops unrolled."""
    size = 0
    for part in circuit:
        if isinstance(part, stim.CircuitRepeatBlock):
            size += part.repeat_count * max(1, _size(part.body_copy()))
        else:
            size += len(part.targets_copy())
    return size


def _groups(instruction: stim.CircuitInstruction) -> list[tuple[int, ...]]:
    """The qubits of each gate of an instruction."""
    groups = instruction.target_groups()
    if not all(target.is_qubit_target for group in groups for target in group):
        raise InputError(f"the circuit has {instruction!s:.60}, whose targets are not plain qubits")
    return [tuple(target.value for target in group) for group in groups]


def _gate(name: str, wires: tuple[int, ...], index: int) -> Gate:
    return Gate(name.lower(), wires, exact_matrix(stim.Tableau.from_named_gate(name)), index)


def _circuit(gates: list[Gate], qubits: int) -> Circuit:
    """With its program. That starts with an identity on the last qubit, which sizes the register."""
    lines = [f"{gate.name} {' '.join(map(str, gate.wires))}" for gate in gates]
    program = stim.Circuit("\n".join([f"I {qubits - 1}", *lines])).to_qasm(open_qasm_version=2)
    numbered = tuple(gate._replace(line=line) for line, gate in enumerate(gates))
    return Circuit(numbered, tuple(range(qubits)), qubits, program=program.strip(), statements=len(gates))


def _no_pure_state(name: str, wires: tuple[int, ...]) -> InputError:
    return InputError(
        f"the circuit has {name} on qubits {list(wires)} before its end, so it makes no one pure state"
    )
