"""Shots of a Clifford circuit with noisy gates, of any size, from Stim."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import stim

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import grouped
from torchqst.models.circuit import Circuit, Noise
from torchqst.models.clifford import Clifford

_AT_ONCE = 2**14  # Shots.


def with_gate_errors(circuit: Circuit, gate_error: float, bad_gates: Mapping[Any, float]) -> Circuit:
    """After each gate on two qubits, one of the 15 Pauli errors happens with some chance.

    That is the `gate_error`, unless `bad_gates` has another for the gate's pair of qubits.
    """
    of_pair = {frozenset(pair): chance for pair, chance in bad_gates.items()}
    coupled = {frozenset(circuit.qubits[wire] for wire in pair) for pair in circuit.coupling}
    if missing := of_pair.keys() - coupled:
        raise InputError(f"the circuit has no gate on the qubits {sorted(missing.pop())}")
    for chance in (gate_error, *of_pair.values()):
        limits.check_range("the error of a gate", chance, 0, 15 / 16)
    noise = list(circuit.noise)
    for position, gate in enumerate(circuit.gates):
        chance = of_pair.get(frozenset(circuit.qubits[wire] for wire in gate.wires), gate_error)
        if len(gate.wires) == 2 and chance:
            noise.append(Noise(position + 1, "DEPOLARIZE2", gate.wires, (chance,)))
    return replace(circuit, noise=tuple(noise))


def with_site_errors(circuit: Circuit, depolarising: float = 0.0, dephasing: float = 0.0) -> Circuit:
    """With noise on every site of the finished state, as `add_noise` means it."""
    limits.check_range("depolarising", depolarising, 0, 1)
    limits.check_range("dephasing", dephasing, 0, 1)
    sites = tuple(range(circuit.sites))
    channels = {"Z_ERROR": dephasing / 2, "DEPOLARIZE1": 3 * depolarising / 4}
    noise = (Noise(len(circuit.gates) + 1, name, sites, (chance,)) for name, chance in channels.items())
    return replace(circuit, noise=(*circuit.noise, *noise))


def sample(circuit: Circuit, settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """One outcome (settings, sites) in each setting.

    It is a faultless outcome of that setting, flipped by the shot's errors and by a random stabilizer.
    """
    clifford = Clifford.of_circuit(circuit)
    if clifford is None:
        raise InputError("noisy gates can be simulated only in a Clifford circuit; use Qiskit Aer for others")
    if settings.kind != "bases" or (settings.sites, settings.dim) != (circuit.sites, 2):
        raise InputError(
            f"a noisy Clifford circuit needs Pauli bases on {circuit.sites} qubits, got {settings}"
        )
    distinct, setting = grouped(settings)
    outcomes = _faultless(clifford, distinct.table)[setting]
    program = _program(clifford, circuit.noise)
    for start in range(0, len(settings), _AT_ONCE):
        codes = settings.table[start : start + _AT_ONCE]
        frames = stim.FlipSimulator(batch_size=len(codes), num_qubits=circuit.wires, seed=rng.integers(2**63))
        frames.do(program)
        xs, zs, *_ = frames.to_numpy(transpose=True, output_xs=True, output_zs=True)
        sites = slice(circuit.sites)
        outcomes[start : start + _AT_ONCE] ^= (xs[:, sites] & (codes != 0)) ^ (zs[:, sites] & (codes != 2))
    return outcomes


def _faultless(clifford: Clifford, codes: np.ndarray) -> np.ndarray:
    """One possible outcome (settings, sites) of each setting, whose codes 0, 1 and 2 are X, Y and Z."""
    prepared = stim.TableauSimulator()
    prepared.set_inverse_tableau(clifford.tableau.inverse())
    outcomes = np.empty(codes.shape, np.uint8)
    for row, own in zip(outcomes, codes, strict=True):
        simulator = prepared.copy(seed=0)
        simulator.h(*np.flatnonzero(own == 0).tolist())
        simulator.h_yz(*np.flatnonzero(own == 1).tolist())
        row[:] = simulator.measure_many(*range(clifford.sites))
    return outcomes


def _program(clifford: Clifford, noise: tuple[Noise, ...]) -> stim.Circuit:
    lines = []
    for step in clifford.steps:
        for gate in step.tableau.to_circuit():
            wires = (step.wires[target.value] for target in gate.targets_copy())
            lines.append((step.gates, f"{gate.name} {' '.join(map(str, wires))}"))
    for gates, name, qubits, chances in noise:
        arguments = f"({', '.join(map(str, chances))})" if chances else ""
        lines.append((gates, f"{name}{arguments} {' '.join(map(str, qubits))}"))
    # The sort is stable, so noise follows the steps that come with the same gate.
    return stim.Circuit("\n".join(line for _, line in sorted(lines, key=lambda entry: entry[0])))
