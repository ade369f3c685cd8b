"""Noise channels on a state."""

import math
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.models import chain
from torchqst.models.mixed import MixedBornMachine


def add_noise(
    state: Any,
    *,
    white: float = 0.0,
    depolarising: float = 0.0,
    dephasing: float = 0.0,
    damping: float = 0.0,
) -> Any:
    """The state after damping, dephasing and depolarising on every site, then white noise.

    Args:
        state: A pure or mixed state. White noise that it already has stays white. A `Process` gets
            the noise on its outputs.
        white: ε in (1 − ε)ρ + ε·I/q^N, the paper's noise.
        depolarising: p in (1 − p)ρ + p·I/q.
        dephasing: p in (1 − p)ρ + p·diag(ρ), so coherences shrink by 1 − p.
        damping: The probability that a level above 0 decays to level 0.

    >>> state = qst.named_state("bell", 2)
    >>> round(qst.add_noise(state, white=0.2).fidelity(state).item() ** 2, 3)
    0.85
    """
    rates = {"white noise": white, "depolarising": depolarising, "dephasing": dephasing, "damping": damping}
    for name, rate in rates.items():
        limits.check_range(name, rate, 0, 1)
    process, state = (type(state), state.choi) if hasattr(state, "choi") else (None, state)
    arrays, earlier = state.purification()
    dim = state.dim
    identity, units = np.eye(dim), np.eye(dim * dim).reshape(dim, dim, dim, dim)
    survive = np.diag([1.0] + [math.sqrt(1 - damping)] * (dim - 1))
    channels = [
        [survive, *(math.sqrt(damping) * units[0, 1:])],
        [math.sqrt(1 - dephasing) * identity, *(math.sqrt(dephasing) * units[i, i] for i in range(dim))],
        [
            math.sqrt(1 - depolarising) * identity,
            *(math.sqrt(depolarising / dim) * units.reshape(-1, dim, dim)),
        ],
    ]
    for operators in channels:
        for k in range(1, len(arrays), 2) if process else range(len(arrays)):
            arrays[k] = apply_channel(np.array(operators)[None, ..., None], arrays[k])
    noisy = MixedBornMachine.from_tensors(arrays, 1 - (1 - white) * (1 - earlier), order=state.order)
    return process(noisy) if process else noisy


def apply_channel(operators: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Kraus operators (memory, count, q, q, memory) on a site (left, q, kraus, right), with none idle."""
    joint = np.einsum("hjstg,ltkr->lhsrgjk", operators, array)
    left, dim, right = len(array) * len(operators), array.shape[1], array.shape[3] * operators.shape[4]
    branches = joint.reshape(left * dim * right, -1)
    u, s, _ = chain.svd(branches)
    rank = max(1, int(np.count_nonzero(s > 1e-12 * s[0])))
    return (u[:, :rank] * s[:rank]).reshape(left, dim, right, rank).transpose(0, 1, 3, 2)
