"""A density matrix as a real chain: each (bond, bond*) and (physical, physical*) pair becomes one
index over a basis of Hermitian matrices. Probabilities are then linear in the chain, whatever the
Kraus dimension, and a measurement with readout error costs no more than a perfect one.
"""

import math
from functools import cache

import numpy as np


@cache
def hermitian_basis(size: int, *, identity_first: bool = False) -> np.ndarray:
    """An orthonormal basis (size², size, size) of Hermitian matrices.

    By default its first d² elements span the top-left d × d block, so padding a bond pads its operator
    index too. With `identity_first`, element 0 is I/√size and the rest are traceless.
    """
    basis = np.zeros((size * size, size, size), complex)
    for j in range(size):
        if not identity_first:
            basis[j * j, j, j] = 1
        elif j == 0:
            basis[0] = np.eye(size) / math.sqrt(size)
        else:
            basis[j * j] = np.diag([1] * j + [-j] + [0] * (size - j - 1)) / math.sqrt(j * (j + 1))
        for i in range(j):
            for index, entry in ((j * j + 2 * i + 1, 1), (j * j + 2 * i + 2, -1j)):
                basis[index, i, j] = entry / math.sqrt(2)
                basis[index, j, i] = np.conj(entry) / math.sqrt(2)
    return basis


def effects(rows: np.ndarray) -> np.ndarray:
    """The coordinates (..., q²) of the projectors that rows (..., q) measure."""
    dim = rows.shape[-1]
    products = (rows[..., :, None] * rows.conj()[..., None, :]).reshape(*rows.shape[:-1], -1)
    return (products @ hermitian_basis(dim, identity_first=True).reshape(dim * dim, -1).T).real


def to_operator(tensors: np.ndarray) -> np.ndarray:
    """Purified sites (sites, left, q, kraus, right) as real (sites, left², q², right²)."""
    sites, left, dim, kraus, right = tensors.shape
    flat = tensors.swapaxes(3, 4).reshape(sites, -1, kraus)
    pairs = (flat @ flat.conj().swapaxes(1, 2)).reshape(sites, left, dim, right, left, dim, right)
    pairs = pairs.transpose(0, 1, 4, 2, 5, 3, 6).reshape(sites, left**2, dim**2, right**2)
    return _change_basis(pairs, *_bases(left, dim, right)).real


def pull_back(gradient: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """Turn a gradient in `to_operator(tensors)` into one in `tensors`, as ∂/∂Re + i·∂/∂Im."""
    sites, left, dim, kraus, right = tensors.shape
    pairs = _change_basis(gradient, *(basis.conj().T for basis in _bases(left, dim, right)))
    pairs = pairs.reshape(sites, left, left, dim, dim, right, right).transpose(0, 1, 3, 5, 2, 4, 6)
    flat = tensors.swapaxes(3, 4).reshape(sites, -1, kraus)
    out = 2 * pairs.reshape(sites, flat.shape[1], -1) @ flat
    return out.reshape(sites, left, dim, right, kraus).swapaxes(3, 4)


def _bases(left: int, dim: int, right: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    physical = hermitian_basis(dim, identity_first=True).conj()
    bases = (hermitian_basis(left), physical, hermitian_basis(right).conj())
    first, second, third = (basis.reshape(len(basis), -1) for basis in bases)
    return first, second, third


def _change_basis(array: np.ndarray, left: np.ndarray, physical: np.ndarray, right: np.ndarray) -> np.ndarray:
    shape = array.shape
    array = (array.reshape(-1, shape[3]) @ right.T).reshape(shape)
    return (left @ (physical @ array).reshape(*shape[:2], -1)).reshape(shape)
