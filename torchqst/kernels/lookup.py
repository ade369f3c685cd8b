"""A chain in which each record picks a vector at either end, and a matrix at every step, from tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
        self._ends = [self._padded(end, 1)[:, 0] for end in products[:2]]
        self._tables = [self._padded(matrix) for matrix in products[2:]]
        self._turned = [self._padded(matrix.swapaxes(1, 2)) for matrix in products[2:]]
        self._totals: list[np.ndarray] = []

    def contract(
        self, ends: Sequence[np.ndarray], tiled: Sequence[np.ndarray], weights: Any, floor: float, room: Room
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """ln(p + floor) of some records, and with weights (records,) the gradients for `add`.

        `ends` holds their rows (records,) in the two end tables, and `tiled` their tiles at each step.
        """
        records, (first, last) = len(ends[0]), self._ends
        env, logs, steps, since = room.empty(records + 1, self._width), np.zeros(records), [], 0
        ones, values = np.ones(records, env.dtype), room.empty(records)
        env[-1] = 0
        tiles.exchange(env, first, ends[0], ones, first[:0])
        for table, listed, length in zip(self._tables, tiled, self._lengths, strict=True):
            since = since * (since < _RESCALED) + length
            saved = room.empty(len(listed) * tiles.TILE * table.shape[1] + LINE)
            scales = room.empty(records * (since >= _RESCALED))
            tiles.forward(env, table, listed, saved, scales, self._known)
            logs[: len(scales)] -= np.log(scales)
            steps.append((listed, saved, scales))
        tiles.dots(env, last, ends[1], values)
        shift = np.maximum(logs, floor)
        sizes, kept = np.abs(values, dtype=float) + _TINY, np.exp(logs - shift)
        totals = sizes * kept + np.exp(floor - shift)
        floored = np.log(totals) + shift
        if weights is None:
            return floored, []
        pulls = (weights * kept * np.sign(values) / totals).astype(env.dtype)
        by_first, by_last, *slopes = (room.zeros(*table.shape) for table in (*self._ends, *self._tables))
        tiles.exchange(env, last, ends[1], pulls, by_last)
        spare = room.empty(5 * self._width)
        for turned, step, slope in zip(self._turned[::-1], steps[::-1], slopes[::-1], strict=True):
            tiles.backward(env, turned, *step, slope, spare, self._known)
        tiles.exchange(env, first, ends[0], ones, by_first)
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

    def _padded(self, table: np.ndarray, rows: int = 0) -> np.ndarray:
        count, m, n = table.shape
        out = self._room.zeros(count, rows or len(self._known) or m, -(-n // LINE) * LINE)
        out[:, :m, :n] = table
        return out
