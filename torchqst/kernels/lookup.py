"""A chain in which each record picks a vector at either end, and a matrix at every step, from tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchqst.kernels import tiles
from torchqst.kernels.simd import LINE, Room, groups

_RESCALED = 9  # Sites after which the environments are rescaled, well before single precision underflows.
_TINY = 1e-20  # Keeps a division by a probability finite.
_SIZE_STEP = 4  # Small matrices are padded to a multiple of this, since each size is compiled by itself.


class Tables:
    """The tables as the kernels of `tiles` take them, and the sum of the gradients in them.

    Args:
        products: (count, 1, bond) for the left and the right end, then (count, left, right) for each step.
        lengths: The sites that each step stands for.
    """

    def __init__(self, products: list[np.ndarray], lengths: Sequence[int], room: Room) -> None:
        self._products = products
        self._lengths = lengths
        self._room = room
        widest = max(product.shape[2] for product in products)
        self._width = groups(widest, LINE) * LINE
        # Only its length counts: see `tiles`.
        self._known: tuple[int, ...] = ()
        if widest <= LINE:
            self._known = (0,) * (groups(widest, _SIZE_STEP) * _SIZE_STEP)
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
        records = len(ends[0])
        first, last = self._ends
        env = room.empty(records + 1, self._width)
        env[-1] = 0  # The spare record.
        ones = np.ones(records, env.dtype)
        values = room.empty(records)
        no_sums = first[:0]
        tiles.exchange(env, first, ends[0], ones, no_sums)
        logs, steps = self._forward(env, tiled, room)
        tiles.dots(env, last, ends[1], values)

        # p = |values|·exp(logs), and both it and the floor are taken relative to exp(shift).
        shift = np.maximum(logs, floor)
        sizes = np.abs(values, dtype=float) + _TINY
        kept = np.exp(logs - shift)
        totals = sizes * kept + np.exp(floor - shift)
        floored = np.log(totals) + shift
        if weights is None:
            return floored, []

        pulls = (weights * kept * np.sign(values) / totals).astype(env.dtype)
        by_first = room.zeros(*first.shape)
        by_last = room.zeros(*last.shape)
        slopes = [room.zeros(*table.shape) for table in self._tables]
        tiles.exchange(env, last, ends[1], pulls, by_last)
        spare = room.empty((tiles.TILE + 1) * self._width)
        for turned, step, slope in zip(self._turned[::-1], steps[::-1], slopes[::-1], strict=True):
            tiles.backward(env, turned, *step, slope, spare, self._known)
        tiles.exchange(env, first, ends[0], ones, by_first)
        return floored, [by_first, by_last, *slopes]

    def _forward(
        self, env: np.ndarray, tiled: Sequence[np.ndarray], room: Room
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """Carry `env` over all steps in place.

        Gives the logarithms (records,) that rescaling took out, and what `tiles.backward` needs of each step.
        """
        records = len(env) - 1
        logs = np.zeros(records)
        steps = []
        unscaled_sites = 0
        for table, step_tiles, length in zip(self._tables, tiled, self._lengths, strict=True):
            unscaled_sites += length
            rescale = unscaled_sites >= _RESCALED
            saved = room.empty(len(step_tiles) * tiles.TILE * table.shape[1] + LINE)
            scales = room.empty(records if rescale else 0)
            tiles.forward(env, table, step_tiles, saved, scales, self._known)
            if rescale:
                logs -= np.log(scales)
                unscaled_sites = 0
            steps.append((step_tiles, saved, scales))
        return logs, steps

    def add(self, slopes: list[np.ndarray]) -> None:
        """Add the gradients of some more records."""
        if not self._totals:
            self._totals = [self._room.zeros(*slope.shape) for slope in slopes]
        for total, slope in zip(self._totals, slopes, strict=True):
            total += slope

    def gradient(self, number: int) -> np.ndarray:
        """The gradient in one of the products."""
        total = self._totals[number]
        count, m, n = self._products[number].shape
        return total.reshape(count, -1, total.shape[-1])[:, :m, :n]

    def _padded(self, table: np.ndarray, rows: int = 0) -> np.ndarray:
        """A table (count, m, n) with whole lines, and with `rows` rows or as many as the kernels expect."""
        count, m, n = table.shape
        if not rows:
            rows = len(self._known) if self._known else m
        out = self._room.zeros(count, rows, groups(n, LINE) * LINE)
        out[:, :m, :n] = table
        return out
