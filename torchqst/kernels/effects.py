"""What each record measured at each site, laid out in blocks of records for the contraction kernels."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchqst.kernels.simd import WIDTH, aligned, compiled, groups

# A product of traces is moved into its logarithm once it leaves this range, well before it would overflow.
_SMALLEST_PRODUCT = 1e-100
_LARGEST_PRODUCT = 1e100


class Effects(NamedTuple):
    """One real vector for each record and site, scaled to stand for an effect of trace 1.

    An effect is the operator whose mean is an outcome's probability. For a chain of amplitudes the vector is
    the outcome's row as (Re, Im) pairs, and for one of operators it is the effect's q² coordinates. Where a
    site has only a few effects, they are kept as a byte for each record and a lookup table.

    Attributes:
        values: (blocks, sites, width, WIDTH), or empty when there are codes.
        codes: (blocks, sites, WIDTH) rows of `table`, or empty.
        table: (sites, letters, width), with no letters when there are values.
        offsets: (records,) what the scaling took out of each log-probability.
    """

    values: np.ndarray
    codes: np.ndarray
    table: np.ndarray
    offsets: np.ndarray

    @classmethod
    def empty(cls, records: int, sites: int, width: int, real: Any, letters: int = 0) -> "Effects":
        """Room for so many records, as numbers of type `real`."""
        blocks = groups(records, WIDTH)
        values = aligned(real, 0 if letters else blocks, sites, width, WIDTH)
        codes = np.zeros((blocks if letters else 0, sites, WIDTH), np.uint8)
        return cls(values, codes, np.zeros((sites, letters, width), real), np.zeros(records))

    @classmethod
    def identity(cls, sites: int, dim: int) -> "Effects":
        """One record for a chain of operators that measures nothing, and so gives its trace."""
        effects = cls.empty(1, sites, dim * dim, np.float32, 1)
        effects.table[:, 0, 0] = dim**-0.5
        return effects

    def fill(self, start: int, vectors: np.ndarray, setting: Any, outcomes: Any, operators: bool) -> None:
        """From record `start` on, a multiple of WIDTH, store vectors[setting[v], k, outcomes[v, k]].

        `vectors` is (settings, sites, outcomes, width) and not yet scaled.
        """
        _gather(
            np.ascontiguousarray(vectors),
            np.array(setting, np.int64, order="C"),
            np.array(outcomes, np.int64, order="C"),
            operators,
            self.values[start // WIDTH :],
            self.offsets[start:],
        )

    def vectors(self, records: np.ndarray, sites: slice = slice(None)) -> np.ndarray:
        """(sites, width, records)."""
        block, lane = np.divmod(records, WIDTH)
        if not len(self.values):
            pairs = zip(self.table[sites], self.codes[block, sites, lane].T, strict=True)
            return np.array([table.T.take(row, 1) for table, row in pairs])
        used, place = np.unique(block, return_inverse=True)
        rows = self.values[used, sites].transpose(1, 2, 0, 3)
        return rows.reshape(*rows.shape[:2], -1).take(place * WIDTH + lane, 2)


@compiled
def _gather(vectors: Any, setting: Any, outcomes: Any, operators: bool, values: Any, offsets: Any) -> None:
    """Write the scaled vectors into `values`, and the logarithm of each record's traces into `offsets`."""
    records, sites = outcomes.shape
    width = vectors.shape[3]
    identity_trace = width**0.25  # Of I/√q, the first of the q² basis operators.
    for block in range((records + WIDTH - 1) // WIDTH):
        products = np.ones(WIDTH)
        logs = np.zeros(WIDTH)
        for k, lane in np.ndindex(sites, WIDTH):
            # The last block is filled up with repeats of the last record.
            record = min(block * WIDTH + lane, records - 1)
            row = setting[record]
            outcome = outcomes[record, k]
            if operators:
                trace = vectors[row, k, outcome, 0] * identity_trace
                size = trace
            else:
                trace = 0.0
                for i in range(width):
                    trace += np.float64(vectors[row, k, outcome, i]) ** 2
                size = math.sqrt(trace)
            scale = 0.0 if trace == 0 else 1 / size
            for i in range(width):
                values[block, k, i, lane] = vectors[row, k, outcome, i] * scale
            products[lane] *= trace
            # A logarithm for every site would cost more than all the rest.
            if not _SMALLEST_PRODUCT < products[lane] < _LARGEST_PRODUCT:
                logs[lane] += np.log(products[lane])
                products[lane] = 1.0
        for lane in range(min(WIDTH, records - block * WIDTH)):
            offsets[block * WIDTH + lane] = logs[lane] + np.log(products[lane])
