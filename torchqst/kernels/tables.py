"""A chain in which each record picks a vector at either end, and a matrix at every step, from tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from torchqst.kernels import tiles
from torchqst.kernels.simd import LINE, Room

_RESCALED = 9  # Sites after which the environments are rescaled, well before single precision underflows.
_TINY = 1e-20  # Keeps a division by a probability finite.


class Tables:
    """The tables as the kernels of `tiles` take them, and the sum of the gradients in them.

    Args:
        products: (count, 1, bond) for the left and the right end, then (count, left, right) for each step.
        lengths: The sites that each step stands for.
    """

    def __init__(self, products: list[np.ndarray], lengths: Sequence[int], room: Room) -> None:
        self._products, self._lengths, self._room = products, lengths, room
        widest = max(product.shape[2] for product in products)
        self._width = -(-widest // LINE) * LINE
        self._known = (0,) * (-(-widest // 4) * 4 if widest <= LINE else 0)
        self._tables = [self._padded(matrix) for matrix in products[2:]]
        self._turned = [self._padded(matrix.swapaxes(1, 2)) for matrix in products[2:]]
        self._totals: list[np.ndarray] = []

    def contract(
        self, ends: Sequence[np.ndarray], tiled: Sequence[np.ndarray], weights: Any, floor: float, room: Room
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """ln(p + floor) of some records, and with weights (records,) the gradients for `add`.

        `ends` holds their rows (records,) in the two end tables, and `tiled` their tiles at each step.
        """
        records, (first, last) = len(ends[0]), (end[:, 0] for end in self._products[:2])
        env, logs, steps, since = room.zeros(records + 1, self._width), np.zeros(records), [], 0
        start, end = (env[:-1][:, : table.shape[1]] for table in (first, last))
        start[:] = first.take(ends[0], 0, room.empty(*start.shape), "clip")
        for table, listed, length in zip(self._tables, tiled, self._lengths, strict=True):
            since = since * (since < _RESCALED) + length
            saved = room.empty(len(listed) * tiles.TILE * table.shape[1] + LINE)
            scales = room.empty(records * (since >= _RESCALED))
            tiles.forward(env, table, listed, saved, scales, self._known)
            logs[: len(scales)] -= np.log(scales)
            steps.append((listed, saved, scales))
        right = last.take(ends[1], 0, room.empty(*end.shape), "clip")
        values = np.einsum("va,va->v", end, right).astype(float)
        logs += np.log(np.abs(values) + _TINY)
        floored = np.logaddexp(logs, floor)
        if weights is None:
            return floored, []
        pulls = (weights * np.exp(logs - floored) * values / (values**2 + _TINY**2)).astype(env.dtype)
        by_last = _scattered(ends[1], pulls, env[:-1], len(last))
        env.fill(0)
        np.multiply(pulls[:, None], right, out=end)
        slopes, spare = [room.zeros(*table.shape) for table in self._tables], room.empty(5 * self._width)
        for turned, step, slope in zip(self._turned[::-1], steps[::-1], slopes[::-1], strict=True):
            tiles.backward(env, turned, *step, slope, spare, self._known)
        by_first = _scattered(ends[0], np.ones_like(pulls), env[:-1], len(first))
        return floored, [by_first, by_last, *slopes]

    def add(self, slopes: list[np.ndarray]) -> None:
        """Add the gradients of some more records."""
        if not self._totals:
            self._totals = [self._room.zeros(*slope.shape) for slope in slopes]
        for total, slope in zip(self._totals, slopes, strict=True):
            total += slope

    def gradient(self, number: int) -> np.ndarray:
        """The gradient in one of the products."""
        total, (count, m, n) = self._totals[number], self._products[number].shape
        return total.reshape(count, -1, total.shape[-1])[:, :m, :n]

    def _padded(self, table: np.ndarray) -> np.ndarray:
        count, m, n = table.shape
        out = self._room.zeros(count, len(self._known) or m, -(-n // LINE) * LINE)
        out[:, :m, :n] = table
        return out


def _scattered(leaves: np.ndarray, factors: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """(count, n) for each leaf, the sum of its records' rows (records, n) times their factors."""
    return sparse.csc_array((factors, leaves, np.arange(len(leaves) + 1)), (count, len(leaves))) @ rows
