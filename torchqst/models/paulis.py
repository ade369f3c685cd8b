"""Pauli strings on n qubits as integers: bit k says that site k has X or Y, and bit n + k that it has Z or Y.

The product of two is their XOR, up to a phase. Arrays of letters have 0, 1, 2 and 3 for I, X, Y and Z.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from torchqst.models import gf2
from torchqst.models.graphs import Edges, check_edges
from torchqst.models.observables import PAULI

LETTERS = "IXYZ"
SIGMA = np.array([PAULI[letter] for letter in LETTERS])
PAIRS = np.array([np.kron(first, second) for first in SIGMA for second in SIGMA])
_LETTER_OF_BITS = np.array([0, 1, 3, 2], np.uint8)
_AT_ONCE = 2**24  # Bits that are unpacked at once.


def from_letters(letters: np.ndarray) -> int:
    """The string with these letters (n,)."""
    return gf2.from_bits(np.concatenate([(letters == 1) | (letters == 2), letters >= 2]))


def to_bits(strings: Sequence[int], n: int) -> np.ndarray:
    """(strings, 2·n) their bits."""
    size = (2 * n + 7) // 8
    raw = np.frombuffer(b"".join(string.to_bytes(size, "little") for string in strings), np.uint8)
    return np.unpackbits(raw.reshape(-1, size), axis=1, count=2 * n, bitorder="little")


def to_letters(strings: Sequence[int], n: int) -> np.ndarray:
    """(strings, n) their letters."""
    bits = to_bits(strings, n)
    return _LETTER_OF_BITS[bits[:, :n] + 2 * bits[:, n:]]


def to_sparse(strings: Sequence[int], n: int) -> sparse.csr_array:
    """(strings, 2·n) their bits."""
    step = _AT_ONCE // n
    parts = [to_bits(strings[start : start + step], n) for start in range(0, len(strings) or 1, step)]
    return sparse.vstack([sparse.csr_array(part) for part in parts], "csr")


def odd(counts: sparse.csr_array) -> sparse.csr_array:
    """A sparse matrix of small integers modulo 2, in place. Sums of bytes may have overflowed."""
    counts.data &= 1
    counts.eliminate_zeros()
    return counts


def support(string: int, n: int) -> int:
    """The sites that do not have I, as bits."""
    return (string | string >> n) & ((1 << n) - 1)


def weight(string: int, n: int) -> int:
    return support(string, n).bit_count()


def lightest(strings: Iterable[int], n: int) -> list[int]:
    """Generators of the same group, of which none gets lighter when another is multiplied in."""
    found = sorted(strings, key=lambda string: weight(string, n))
    supports = [support(string, n) for string in found]
    changed = True
    while changed:
        changed = False
        for k in reversed(range(len(found))):
            for other in [j for j, sites in enumerate(supports) if sites & supports[k] and j != k]:
                product = support(found[k] ^ found[other], n)
                if product.bit_count() < supports[k].bit_count():
                    found[k] ^= found[other]
                    supports[k] = product
                    changed = True
    return found


def span(strings: Iterable[int]) -> list[int]:
    """All products of some independent strings, with the identity first."""
    products = [0]
    for string in strings:
        products += [product ^ string for product in products]
    return products


def random_products(strings: Sequence[int], chances: np.ndarray, rng: np.random.Generator) -> list[int]:
    """For each of the chances (products,), a product in which each string takes part with that chance."""
    products = []
    for chance in chances:
        product = 0
        for k in np.flatnonzero(rng.random(len(strings)) < chance).tolist():
            product ^= strings[k]
        products.append(product)
    return products


def likely_coupling(generators: Sequence[int], order: np.ndarray) -> Edges:
    """The edges of a graph state, from its light generators; or else the neighbours along an order (n,)."""
    n = len(order)
    bits = to_bits(generators, n)
    graph = (bits[:, :n].sum(1) == 1).all()
    pairs = np.argwhere(bits[:, :n].T @ bits[:, n:]) if graph else np.column_stack([order[:-1], order[1:]])
    return check_edges(pairs[pairs[:, 0] != pairs[:, 1]], n)


class Sieve:
    """Finds the products of some independent generators that have I or a wanted letter on every site.

    Args:
        letters: (n,) the letter that each site may have besides I. With 0 it may have none.
        free: The sites that may have any letter, as bits.
    """

    def __init__(self, generators: Iterable[int], letters: np.ndarray, free: int = 0) -> None:
        n = self._n = len(letters)
        bound = ((1 << n) - 1) & ~free
        wanted = from_letters(letters)
        self._blank = bound & ~support(wanted, n)
        # A wrong letter anticommutes with the wanted one.
        self._against_x = (wanted >> n) & bound
        self._against_z = (wanted & bound) | self._blank
        self._by_pivot: dict[int, int] = {}
        self._passed = []
        # Only wrong letters are eliminated, so a generator that has none stays as light as it is.
        for row in map(self._marked, generators):
            while (pivot := gf2.highest_bit(row)) in self._by_pivot:
                row ^= self._by_pivot[pivot]
            if pivot < 2 * n:
                self._passed.append(row)
            else:
                self._by_pivot[pivot] = row

    def passed(self) -> list[int]:
        """Light generators of those products."""
        return lightest(self._passed, self._n)

    def reduced(self, string: int) -> int:
        """A string times generators. Bits past its own are left if no such product has the wanted letters.

        This is linear, so the reduced product of two strings is the product of the reduced ones.
        """
        row = self._marked(string)
        left = 0
        while (pivot := gf2.highest_bit(row)) >= 2 * self._n:
            if pivot in self._by_pivot:
                row ^= self._by_pivot[pivot]
            else:
                row ^= 1 << pivot
                left |= 1 << pivot
        return row | left

    def _marked(self, string: int) -> int:
        """The string, with further bits above its own for each wrong letter."""
        n = self._n
        wrong = (string & self._against_x) ^ (string >> n & self._against_z)
        return string | wrong << 2 * n | (string & self._blank) << 3 * n
