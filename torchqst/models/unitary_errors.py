"""The errors that one site can have: Pauli's for a qubit, and Weyl's for a larger site."""

import math
from functools import cache

import numpy as np

from torchqst.models.operators import hermitian_basis

# Sites in rising order, each with the number of its error in `unitary_errors`.
ErrorString = tuple[tuple[int, int], ...]

QUBIT_LETTERS = "IZXY"


@cache
def unitary_errors(dim: int) -> np.ndarray:
    """(q², q, q) orthogonal unitaries, the identity first. For qubits they are the `QUBIT_LETTERS`."""
    if dim == 2:
        return math.sqrt(2) * hermitian_basis(2)
    clock = np.exp(2j * np.pi * np.arange(dim) / dim)
    return np.array([np.roll(np.diag(clock**z), x, 0) for x in range(dim) for z in range(dim)])


@cache
def error_maps(dim: int) -> np.ndarray:
    """(q², q², q², q²) the map ρ → W_a·ρ·W_b† of `unitary_errors` at [a, b], in `hermitian_basis`."""
    errors = unitary_errors(dim)
    basis = hermitian_basis(dim)
    return np.einsum("xus,ast,ytv,buv->abxy", basis, errors, basis, errors.conj(), optimize=True)


def followed_by(first: ErrorString, second: ErrorString, dim: int) -> ErrorString:
    """The product of two strings, up to a phase."""
    errors = unitary_errors(dim)
    letters = dict(first)
    for site, letter in second:
        product = errors[letter] @ errors[letters.get(site, 0)]
        letters[site] = int(np.abs(np.einsum("ast,st->a", errors.conj(), product)).argmax())
    return tuple((site, letter) for site, letter in sorted(letters.items()) if letter)
