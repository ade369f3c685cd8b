"""Noisy Clifford circuits and their true fidelity, from Stim alone."""

import numpy as np
import stim

import torchqst as qst

TRUTH_SHOTS = 400_000  # They give F² to 0.0008, which is a seventh of the errors that are tested.


def grid(rows, columns):
    across = [(k, k + 1) for k in range(rows * columns) if (k + 1) % columns]
    return across + [(k, k + columns) for k in range((rows - 1) * columns)]


def graph_circuit(edges):
    sites = 1 + max(map(max, edges))
    return stim.Circuit(
        f"H {' '.join(map(str, range(sites)))}\n" + "\n".join(f"CZ {a} {b}" for a, b in edges)
    )


def ghz_circuit(sites):
    """Grown as a binary tree."""
    return stim.Circuit("H 0\n" + "\n".join(f"CX {(k - 1) // 2} {k}" for k in range(1, sites)))


def scrambled(edges, layers, rng):
    sites = 1 + max(map(max, edges))
    circuit = stim.Circuit()
    for layer in range(layers):
        for site in range(sites):
            circuit.append(["H", "SQRT_X", "C_XYZ"][rng.integers(3)], [site])
        for pair in edges[layer % 3 :: 3]:
            circuit.append("CZ", pair)
    return circuit


def noisy(circuit, rng, error=0.007, bad=None, end=""):
    """Each gate on two qubits gets its own lopsided channel. `bad` maps pairs to other errors."""
    spoilt = stim.Circuit()
    for instruction in circuit:
        for group in instruction.target_groups():
            qubits = tuple(target.value for target in group)
            spoilt.append(instruction.name, qubits)
            if len(qubits) == 2:
                chance = (bad or {}).get(qubits, error * rng.uniform(0.5, 1.5))
                spoilt.append("PAULI_CHANNEL_2", qubits, chance * rng.dirichlet(np.full(15, 2.0)))
    return spoilt + stim.Circuit(end)


def fidelity(spoilt):
    """The share of the shots that give all zeros once the faultless circuit is undone."""
    undone = spoilt + spoilt.without_noise().inverse()
    undone.append("M", range(spoilt.num_qubits))
    return float(np.mean(~undone.compile_sampler(seed=0).sample(TRUTH_SHOTS, bit_packed=True).any(1)))


def readout(sites, mean):
    """A 1 is misread more often."""
    return np.tile([[1 - 0.6 * mean, 1.4 * mean], [0.6 * mean, 1 - 1.4 * mean]], (sites, 1, 1))


def measure(spoilt, bases, each, rng, misread=0.0, **extras):
    """`spoilt` may be a function of the setting's number."""
    outcomes = []
    for number, basis in enumerate(bases):
        circuit = spoilt(number) if callable(spoilt) else spoilt
        measured = circuit + stim.Circuit("\n".join(f"M{letter} {k}" for k, letter in enumerate(basis)))
        outcomes.append(measured.compile_sampler(seed=rng.integers(2**63)).sample(each))
    bits = np.concatenate(outcomes)
    bits ^= rng.random(bits.shape) < misread * np.where(bits, 1.4, 0.6)
    setting = np.arange(len(bases)).repeat(each)
    return qst.Shots(bits, qst.Settings.from_bases(bases), setting=setting, **extras)


def planned(target, **options):
    """The different bases of a plan."""
    settings = qst.plan(target=target, **options).settings
    return settings[:: settings.shots_per_setting].bases()
