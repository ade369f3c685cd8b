"""Compiled loops along padded chains, whose matrices are too small to pay NumPy's overhead."""

import math
from typing import Any

import numpy as np

from torchqst.kernels.simd import compiled

_BLAS_FROM = 200  # Multiplications from which a call of BLAS beats three loops.
_TINY = 1e-300  # Keeps a logarithm or a quotient finite.


@compiled
def _dot(a: Any, b: Any) -> Any:
    if a.size * b.shape[1] >= _BLAS_FROM:
        return np.dot(a, b)
    out = np.zeros((a.shape[0], b.shape[1]), a.dtype)
    for i, j, k in np.ndindex(a.shape[0], a.shape[1], b.shape[1]):
        out[i, k] += a[i, j] * b[j, k]
    return out


@compiled
def log_overlap(bra: Any, wide: Any, ket: Any, narrow: Any, slope: bool) -> tuple[float, np.ndarray]:
    """ln |⟨bra|ket⟩| of padded chains (sites, bond, q, bond), and if `slope` its gradient in `bra`.

    `wide` and `narrow` (sites + 1,) are their true bonds. Neither chain need be normalised.
    """
    sites, _, dim, _ = bra.shape
    env = np.ones((1, 1), bra.dtype)
    scales = np.empty(sites)
    steps = []
    for k in range(sites):
        a = np.conj(bra[k, : wide[k], :, : wide[k + 1]]).reshape(wide[k] * dim, -1)
        b = ket[k, : narrow[k], :, : narrow[k + 1]].copy().reshape(narrow[k], -1)
        half = _dot(env, b).reshape(wide[k] * dim, -1)
        env = _dot(a.T, half)
        scales[k] = np.sum(np.abs(env.real) + np.abs(env.imag)) + _TINY
        env *= 1 / scales[k]
        steps.append((a, b, half))
    total = np.log(scales).sum() + np.log(abs(env[0, 0]))
    gradient = np.zeros_like(bra)
    if not slope:
        return total, gradient
    back = np.conj(env) / (abs(env[0, 0]) ** 2 + _TINY)
    for k in range(sites - 1, -1, -1):
        a, b, half = steps[k]
        back *= 1 / scales[k]
        gradient[k, : wide[k], :, : wide[k + 1]] = _dot(half, back.T).reshape(wide[k], dim, -1)
        back = _dot(_dot(a, back).reshape(wide[k], -1), b.T)
    return total, gradient


@compiled
def best_stretches(
    tensors: Any, weights: Any, bonds: Any, least: Any, shots: float, per_parameter: float, per_stretch: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each first bond, the best net gain from dropping the weakest Schmidt vector up to some last bond.

    `tensors` (sites, bond, q, bond) are in Schmidt form with `weights` (sites, bond). `bonds` (sites + 1,)
    are their true bonds, and `least` (sites − 1,) the smallest allowed.
    """
    _, most, dim, _ = tensors.shape
    count = len(bonds) - 2
    gains = np.zeros(count)
    ends = np.arange(count)
    for start in range(count):
        env = np.eye(most, dtype=np.complex128)
        saved = 0
        for k in range(start, count):
            left = bonds[k]
            bond = bonds[k + 1]
            right = bonds[k + 2]
            if bond <= least[k]:
                break
            if k > start:
                left -= 1  # That bond has lost its vector already.
                half = np.dot(env, tensors[k].reshape(most, dim * most)).reshape(most * dim, most)
                env = np.dot(np.conj(tensors[k]).reshape(most * dim, most).T, half)
            kept = 0.0
            for i in range(bond - 1):
                kept += env[i, i].real * weights[k, i]
            env[bond - 1, :] = 0
            env[:, bond - 1] = 0
            saved += dim * (left + right) - 2 * bond + 1
            gain = per_parameter * saved + per_stretch + shots * math.log(kept + _TINY)
            if gain > gains[start]:
                gains[start] = gain
                ends[start] = k
            # Half the state is gone, which no saving makes up for.
            if kept < 0.5:
                break
    return gains, ends
