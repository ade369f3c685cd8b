"""Noise channels on a state."""

import math
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.models import chain
from torchqst.models.mixed import MixedBornMachine

_RANK_CUTOFF = 1e-12  # Kraus branches below this share of the largest are rounding in double precision.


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
    is_process = hasattr(state, "choi")
    model = state.choi if is_process else state
    arrays, earlier_white = model.purification()
    # The outputs of a process are the odd sites of its Choi state.
    noisy_sites = range(1, len(arrays), 2) if is_process else range(len(arrays))
    dim = model.dim
    for operators in (_damping(damping, dim), _dephasing(dephasing, dim), _depolarising(depolarising, dim)):
        for k in noisy_sites:
            arrays[k] = apply_channel(operators[None, ..., None], arrays[k])
    total_white = 1 - (1 - white) * (1 - earlier_white)
    noisy = MixedBornMachine.from_tensors(arrays, total_white, order=model.order)
    return type(state)(noisy) if is_process else noisy


def apply_channel(operators: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Kraus operators (memory, count, q, q, memory) on a site (left, q, kraus, right), with none idle."""
    joint = np.einsum("hjstg,ltkr->lhsrgjk", operators, array)
    left = array.shape[0] * operators.shape[0]
    dim = array.shape[1]
    right = array.shape[-1] * operators.shape[-1]
    branches = joint.reshape(left * dim * right, -1)
    u, s, _ = chain.svd(branches)
    rank = max(1, int(np.count_nonzero(s > _RANK_CUTOFF * s[0])))
    return (u[:, :rank] * s[:rank]).reshape(left, dim, right, rank).transpose(0, 1, 3, 2)


def _damping(rate: float, dim: int) -> np.ndarray:
    """Kraus operators (count, q, q), as for the two channels below."""
    survival = np.diag([1.0] + [math.sqrt(1 - rate)] * (dim - 1))
    decays = math.sqrt(rate) * _matrix_units(dim)[0, 1:]
    return np.array([survival, *decays])


def _dephasing(rate: float, dim: int) -> np.ndarray:
    projectors = [math.sqrt(rate) * _matrix_units(dim)[level, level] for level in range(dim)]
    return np.array([math.sqrt(1 - rate) * np.eye(dim), *projectors])


def _depolarising(rate: float, dim: int) -> np.ndarray:
    jumps = math.sqrt(rate / dim) * _matrix_units(dim).reshape(-1, dim, dim)
    return np.array([math.sqrt(1 - rate) * np.eye(dim), *jumps])


def _matrix_units(dim: int) -> np.ndarray:
    """(q, q, q, q) with |i⟩⟨j| at [i, j]."""
    return np.eye(dim * dim).reshape(dim, dim, dim, dim)
