"""Chains of (left, physical, right) arrays in plain NumPy, site 0 first, written without the package.

A ket has a physical index of size 2. An operator has one of size 4, and holds Tr ρP for P in I, X, Y, Z.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

Chain = list[np.ndarray]

LETTERS = "IXYZ"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Singular values this far below the largest are rounding errors.
ROUNDING = 1e-14
# Below this bond it is cheaper to carry spare dimensions than to remove them after each gate.
ROOMY_BOND = 64


class Gate(NamedTuple):
    """A matrix on one site, or on two in rising order: a unitary for kets, a transfer matrix for ρ."""

    sites: tuple[int, ...]
    matrix: np.ndarray


def transfer_matrix(*kraus: np.ndarray) -> np.ndarray:
    """What Kraus operators on one or two qubits do to the values Tr ρP, as (4, 4) or (16, 16)."""
    basis = PAULIS
    if len(kraus[0]) == 4:
        basis = np.array([np.kron(first, second) for first in PAULIS for second in PAULIS])
    images = sum(operator @ basis @ operator.conj().T for operator in kraus)
    return np.einsum("pab,qba->pq", basis, images).real / len(kraus[0])


def product(vectors: Iterable[Sequence[complex] | np.ndarray]) -> Chain:
    """The chain with one vector for each site."""
    return [np.asarray(vector).reshape(1, -1, 1) for vector in vectors]


def to_dense(chain: Chain) -> np.ndarray:
    """One axis for each site."""
    whole = reduce(lambda left, right: np.tensordot(left, right, 1), chain)
    return whole[0, ..., 0]


def from_vector(vector: np.ndarray, most: int) -> Chain:
    """A normalised ket with bonds of at most `most`, from (2**sites,) amplitudes."""
    chain = []
    rest = vector.reshape(1, -1)
    while rest.shape[1] > 2:
        left, rest = np.linalg.qr(rest.reshape(2 * len(rest), -1))
        chain.append(left.reshape(-1, 2, len(rest)))
    return normalised(compressed([*chain, rest[:, :, None]], most))


def overlap(first: Chain, second: Chain) -> float:
    """The real part of the inner product."""
    environment = np.ones((1, 1))
    for one, other in zip(first, second, strict=True):
        half = (environment @ other.reshape(len(other), -1)).reshape(-1, other.shape[2])
        environment = one.reshape(-1, one.shape[2]).conj().T @ half
    return float(environment[0, 0].real)


def normalised(ket: Chain) -> Chain:
    """The same ket with norm 1."""
    return [ket[0] / math.sqrt(overlap(ket, ket)), *ket[1:]]


def compressed(chain: Chain, most: int | None = None) -> Chain:
    """The same chain with the smallest bonds, or an approximation with bonds of at most `most`."""
    chain = list(chain)
    for site in range(len(chain) - 1):
        left, dim, _ = chain[site].shape
        isometry, rest = np.linalg.qr(chain[site].reshape(left * dim, -1))
        chain[site] = isometry.reshape(left, dim, -1)
        chain[site + 1] = np.tensordot(rest, chain[site + 1], 1)
    for site in range(len(chain) - 1, 0, -1):
        left, dim, right = chain[site].shape
        rest, isometry = _split(chain[site].reshape(left, -1), most)
        chain[site] = isometry.reshape(-1, dim, right)
        chain[site - 1] = chain[site - 1] @ rest
    return chain


def evolved(chain: Chain, gates: Iterable[Gate]) -> Chain:
    """The chain after these gates, exactly."""
    chain = list(chain)
    grown = False
    for gate in gates:
        if len(gate.sites) == 1:
            chain[gate.sites[0]] = gate.matrix @ chain[gate.sites[0]]
            continue
        chain = _after_pair(chain, gate)
        grown = True
        if max(map(len, chain)) > ROOMY_BOND:
            chain = compressed(chain)
            grown = False
    return compressed(chain) if grown else chain


def operator_of(ket: Chain) -> Chain:
    """The real operator chain of |ψ⟩⟨ψ|, whose bonds are the squares of the ket's."""
    chain = []
    for tensor in ket:
        left, _, right = tensor.shape
        doubled = np.einsum("asb,pts,ctd->acpbd", tensor, PAULIS, tensor.conj(), optimize=True)
        doubled = doubled.reshape(left**2, 4, right**2)
        turned = np.tensordot(_hermitian_basis(left).conj().T, doubled, 1) @ _hermitian_basis(right)
        chain.append(np.ascontiguousarray(turned.real))
    return chain


def _hermitian_basis(size: int) -> np.ndarray:
    """A unitary (size², size²) that takes a flattened Hermitian matrix to real numbers."""
    identity = np.eye(size**2)
    transpose = identity.reshape(size, size, -1).swapaxes(0, 1).reshape(size**2, -1)
    return ((1 + 1j) * identity + (1 - 1j) * transpose) / 2


def _split(matrix: np.ndarray, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Two factors of the smallest rank, the second with orthonormal rows."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = np.count_nonzero(values[:most] > ROUNDING * values[0])
    return left[:, :rank] * values[:rank], right[:rank]


def _after_pair(chain: Chain, gate: Gate) -> Chain:
    """The gate is a sum of products, whose index joins each bond between its two sites."""
    first, last = gate.sites
    dim = chain[0].shape[1]
    by_site = gate.matrix.reshape(dim, dim, dim, dim).swapaxes(1, 2).reshape(dim**2, -1)
    on_first, on_last = _split(by_site)
    terms = len(on_last)
    chain = list(chain)
    opened = np.einsum("stk,atb->asbk", on_first.reshape(dim, dim, terms), chain[first])
    chain[first] = opened.reshape(len(opened), dim, -1)
    for site in range(first + 1, last):
        passed = np.einsum("asb,kl->aksbl", chain[site], np.eye(terms))
        chain[site] = passed.reshape(len(passed) * terms, dim, -1)
    closed = np.einsum("kst,atb->aksb", on_last.reshape(terms, dim, dim), chain[last])
    chain[last] = closed.reshape(len(closed) * terms, dim, -1)
    return chain
