"""The stabilizers that the settings measure, and the value that each shot gives them.

A **check** is one stabilizer in one setting, with the sign that makes it 1 in the target.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from torchqst.measurement.parities import Parities
from torchqst.models import paulis
from torchqst.models.clifford import Clifford

_MOST_VARIANCE = 3e3  # Readout error makes a check useless if it multiplies the variance by more.
_PAIRS_EACH = 4  # A setting takes at most so many products of two checks for each of its generators...
_MOST_PAIRS = 300  # ...and no more than so many, or than it has generators.
_WHOLE_GROUP = 5  # It takes all products of up to so many generators, if every two of them share an error.
_LONG_PRODUCTS = 24  # Of any number of generators, in each setting.


class Checks:
    """Some stabilizers for each setting. They are numbered through all settings in turn.

    Attributes:
        strings: The different stabilizers, with their `products` and `supports` (strings, wires).
        string: (checks,) which of them each check is, and `setting` (checks,) where it is measured.
    """

    def __init__(self, shots: Parities, target: Clifford, by_setting: Sequence[Sequence[int]]) -> None:
        self.shots = shots
        numbers: dict[int, int] = {}
        self.string = np.array(
            [numbers.setdefault(one, len(numbers)) for own in by_setting for one in own], int
        )
        self.strings = list(numbers)
        self.sizes = np.array([len(own) for own in by_setting])
        self.setting = np.arange(len(by_setting)).repeat(self.sizes)

        bits = paulis.to_sparse(self.strings, target.wires)
        images = target.images(bits)
        self.products = images.products
        self.supports = bits[:, : target.wires].maximum(bits[:, target.wires :])
        self._signs = (1 - images.phases).astype(np.float32)

    def __len__(self) -> int:
        return len(self.string)

    @cached_property
    def values(self) -> sparse.csr_array:
        """(records, checks), with an entry wherever a record is in a check's setting."""
        starts = np.append(0, self.sizes.cumsum())
        supports = self.supports.toarray()
        entries = [np.empty(0, np.float32)]
        for setting in np.flatnonzero(self.sizes).tolist():
            strings = self.string[starts[setting] : starts[setting + 1]]
            entries.append((self.shots.products(setting, supports[strings]) * self._signs[strings]).ravel())
        records = np.diff(self.shots.starts)
        lengths = self.sizes.repeat(records)
        pointers = np.append(0, lengths.cumsum())
        columns = np.arange(pointers[-1]) + (starts[:-1].repeat(records) - pointers[:-1]).repeat(lengths)
        index = np.int32 if pointers[-1] < 2**31 else np.int64
        return sparse.csr_array(
            (np.concatenate(entries), columns.astype(index), pointers.astype(index)),
            (len(lengths), len(self)),
        )

    @cached_property
    def uses(self) -> np.ndarray:
        """(checks,) the shots of each."""
        return self.shots.uses[self.setting]

    @cached_property
    def means(self) -> np.ndarray:
        """(checks,)."""
        return self.shots.counts @ self.values / self.uses

    def residuals(self, predicted: np.ndarray) -> sparse.csr_array:
        """The `values` less a prediction (checks,)."""
        values = self.values
        left = values.data - predicted.astype(np.float32)[values.indices]
        return sparse.csr_array((left, values.indices, values.indptr), values.shape)

    def flips(self, syndromes: sparse.csr_array) -> sparse.csr_array:
        """(strings, errors) 1 where an error with one of these syndromes (errors, wires) flips a string."""
        return paulis.odd(self.products @ syndromes.T)

    def neighbours(self, syndromes: sparse.csr_array) -> sparse.csr_array:
        """(checks, checks) how many errors and sites each two checks of one setting share."""
        shared = apart(
            sparse.hstack([self.flips(syndromes), self.supports], "csr")[self.string], self.setting
        )
        return shared @ shared.T


def apart(rows: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
    """Rows with columns of their own for each group (rows,), so that products join only rows of one group."""
    columns = rows.indices + rows.shape[1] * groups.repeat(np.diff(rows.indptr))
    used, columns = np.unique(columns, return_inverse=True)
    return sparse.csr_array((rows.data.astype(np.float32), columns, rows.indptr), (len(groups), len(used)))


def measured_generators(shots: Parities, target: Clifford) -> list[list[int]]:
    """For each setting, light generators of the stabilizers that it measures."""
    return [paulis.Sieve(target.generators, letters).passed() for letters in shots.letters]


def readable(strings: Sequence[int], shots: Parities) -> list[int]:
    """Those strings that the readout leaves some use."""
    wires = len(shots.log_squares)
    most_weight = np.log(_MOST_VARIANCE) / (np.median(shots.log_squares) + 1e-9)
    return [string for string in strings if 0 < paulis.weight(string, wires) <= most_weight]


def with_products(
    generators: Checks, neighbours: sparse.csr_array, rng: np.random.Generator | None = None
) -> list[list[int]]:
    """For each setting, its generators and then the products that show which of them fail together.

    With an `rng` there are also products of any number, which show errors that strike many at once.
    """
    pairs = sparse.triu(neighbours, 1, "csr")
    start = 0
    by_setting = []
    for size in generators.sizes.tolist():
        own = [generators.strings[k] for k in generators.string[start : start + size]]
        near = (
            pairs[start : start + size].tocoo() if pairs.indptr[start + size] > pairs.indptr[start] else None
        )
        products = []
        if near is not None and size <= _WHOLE_GROUP and 2 * near.nnz == size * (size - 1):
            products = paulis.span(own)
        elif near is not None:
            closest = np.argsort(-near.data, kind="stable")[: max(min(_PAIRS_EACH * size, _MOST_PAIRS), size)]
            products = [own[near.row[k]] ^ own[near.col[k] - start] for k in closest]
        if rng and size > 1:
            chances = np.geomspace(min(2 / size, 0.5), 1, min(_LONG_PRODUCTS, size))
            products += paulis.random_products(own, chances, rng)
        by_setting.append(list(dict.fromkeys([*own, *readable(products, generators.shots)])))
        start += size
    return by_setting
