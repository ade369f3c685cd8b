"""A density matrix as a real chain: each (bond, bond*) and (physical, physical*) pair becomes one
index. Probabilities are then linear in the chain, whatever the Kraus dimension, and a measurement with
readout error costs no more than a perfect one.

The physical index runs over `hermitian_basis`. Along the bonds a Hermitian matrix H is stored as the real
matrix Re H + Im H, which loses nothing and keeps inner products.
"""

import math
from functools import cache

import numpy as np


@cache
def hermitian_basis(size: int) -> np.ndarray:
    """An orthonormal basis (size², size, size) of Hermitian matrices. For qubits it is (I, Z, X, Y)/√2."""
    basis = np.zeros((size * size, size, size), complex)
    basis[0] = np.eye(size) / math.sqrt(size)
    for j in range(1, size):
        basis[j * j] = np.diag([1] * j + [-j] + [0] * (size - j - 1)) / math.sqrt(j * (j + 1))
        for i in range(j):
            x_like = j * j + 2 * i + 1
            y_like = x_like + 1
            for index, entry in ((x_like, 1), (y_like, -1j)):
                basis[index, i, j] = entry / math.sqrt(2)
                basis[index, j, i] = np.conj(entry) / math.sqrt(2)
    return basis


def effects(rows: np.ndarray) -> np.ndarray:
    """The coordinates (..., q²) of the projectors that rows (..., q) measure."""
    dim = rows.shape[-1]
    products = (rows[..., :, None] * rows.conj()[..., None, :]).reshape(-1, dim * dim)
    basis = hermitian_basis(dim).reshape(dim * dim, -1).T.astype(np.result_type(rows, 1j))
    return (products @ basis).real.reshape(*rows.shape[:-1], -1)


def to_operator(tensors: np.ndarray) -> np.ndarray:
    """Padded purified sites (sites, bond, q, kraus, bond) as real (sites, bond², q², bond²)."""
    sites, bond, dim = tensors.shape[:3]
    pairs = _turned(tensors) @ _flat(tensors).conj().swapaxes(1, 2)
    pairs = pairs.reshape(sites, dim**2, bond, bond, bond, bond)  # (..., left, right, left*, right*)
    both = (pairs.real + pairs.imag.swapaxes(2, 4)).transpose(0, 2, 4, 1, 3, 5)
    operator = both.reshape(sites, bond**2, dim**2, bond**2)
    return operator.take(_order(bond), 1).take(_order(bond), 3)


def pull_back(gradient: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """Turn a gradient in `to_operator(tensors)` into one in `tensors`, as ∂/∂Re + i·∂/∂Im."""
    sites, bond, dim, kraus, _ = tensors.shape
    back = np.argsort(_order(bond))
    both = gradient.take(back, 1).take(back, 3).reshape(sites, bond, bond, dim**2, bond, bond)
    both = both.transpose(0, 3, 1, 4, 2, 5)
    # The Hermitian part of both − i·(both with its left pair exchanged), axes (left, right, left*, right*).
    exchanged = both.swapaxes(2, 4)
    pairs = np.empty(both.shape, complex)
    np.add(both, exchanged.swapaxes(3, 5), out=pairs.real)
    np.subtract(both.swapaxes(3, 5), exchanged, out=pairs.imag)
    out = pairs.reshape(sites, -1, bond**2).swapaxes(1, 2) @ _turned(tensors)
    return out.reshape(sites, bond, bond, dim, kraus).transpose(0, 1, 3, 4, 2)


def _flat(tensors: np.ndarray) -> np.ndarray:
    """(sites, left·right, q·kraus)."""
    return tensors.transpose(0, 1, 4, 2, 3).reshape(len(tensors), tensors.shape[1] ** 2, -1)


def _turned(tensors: np.ndarray) -> np.ndarray:
    """(sites, q²·left·right, q·kraus), with each basis matrix applied to the physical index."""
    turned = np.tensordot(hermitian_basis(tensors.shape[2]), tensors, (2, 2)).transpose(2, 0, 3, 5, 1, 4)
    return turned.reshape(len(tensors), -1, tensors.shape[2] * tensors.shape[3])


@cache
def _order(bond: int) -> np.ndarray:
    """The pairs of bond indices, with the d² below d first: padding a bond then pads its pairs too."""
    return np.argsort(np.maximum(*np.indices((bond, bond))), axis=None, kind="stable")
