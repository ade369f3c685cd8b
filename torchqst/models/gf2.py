"""Linear algebra over GF(2). A vector is a Python integer, and the sum of two is their XOR."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np


def from_bits(bits: np.ndarray) -> int:
    """The vector whose bit k is `bits[k]`."""
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def highest_bit(vector: int) -> int:
    """The position of a non-zero vector's highest 1."""
    return vector.bit_length() - 1


def lowest_bit(vector: int) -> int:
    """The position of a non-zero vector's lowest 1."""
    return highest_bit(vector & -vector)


def echelon(vectors: Iterable[int], pivot: Callable[[int], int] = highest_bit) -> list[int]:
    """A basis of the span in which no two vectors share a `pivot`, by Gaussian elimination.

    Each vector in turn has earlier ones added to it, until its pivot is new or nothing is left.
    """
    by_pivot: dict[int, int] = {}
    for vector in vectors:
        while vector and pivot(vector) in by_pivot:
            vector ^= by_pivot[pivot(vector)]
        if vector:
            by_pivot[pivot(vector)] = vector
    return list(by_pivot.values())


def rank(vectors: Iterable[int]) -> int:
    """The dimension of the span."""
    return len(echelon(vectors))


def reduced_basis(vectors: Iterable[int]) -> list[int]:
    """The one basis of the span in which no vector has a 1 at another's highest bit, smallest first."""
    basis: list[int] = []
    for vector in sorted(echelon(vectors)):
        for smaller in basis:
            if (vector >> highest_bit(smaller)) & 1:
                vector ^= smaller
        basis.append(vector)
    return basis


def coordinates(vector: int, basis: Sequence[int]) -> int:
    """Which members of a `reduced_basis` add up to a vector of its span: bit k stands for `basis[k]`."""
    return from_bits(np.array([(vector >> highest_bit(member)) & 1 for member in basis], np.uint8))
