"""Operator chains on Pauli bases or repeated settings, where many records are alike on a few sites.

The chain is cut into stretches. Each is contracted once for every distinct pattern of effects, as a tree.
A record then costs one vector at either end and one matrix for each stretch between, in place of q²
matrices for each site.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchqst.kernels import tiles
from torchqst.kernels.effects import Effects
from torchqst.kernels.fused import Evaluation, FusedEngine
from torchqst.kernels.lookup import Tables
from torchqst.kernels.simd import LINE, Room, each_in_parallel

_CHUNK = 12_500  # Records at once, whose environments stay in the second-level cache.
_SHARED = 40  # A stretch between the ends grows while so many records of a chunk share each matrix.
_END_SHARED, _LONGEST_END = 3, 10  # Likewise an end, for all records. Ends are not rescaled.
# Wide bonds need shorter stretches, to keep a table to so many numbers. Few sizes make few plans.
_TABLE, _MOST_PATTERNS = 8e6, (6**4, 6**3, 6**2)
# Rough costs in multiplications: of a site and a record in the fused kernel, of a stretch and a record
# here, and of Python's time for a site.
_FUSED_SITE, _STRETCH, _PYTHON = 50, 130, 1.2e6


class Patterns(NamedTuple):
    """What makes two records alike on a site: the same context (records,), and the same letter there."""

    contexts: np.ndarray
    letters: Callable[[int], np.ndarray]


class Tree:
    """The distinct patterns on some sites, taken in the given order while there are at most `most`.

    Attributes:
        levels: For each site, a sparse map from each pattern's branches so far to the longer patterns.
        leaves: (records,) each record's pattern, among `count`.
    """

    def __init__(self, effects: Effects, patterns: Patterns, sites: range, most: float) -> None:
        self.levels: dict[int, Any] = {}
        self.leaves, self.count = patterns.contexts, 1
        for site in sites:
            letters = patterns.letters(site)
            keys = self.leaves * (int(letters.max()) + 1) + letters
            examples = np.full(keys.max() + 1, -1)
            examples[keys] = np.arange(len(keys))
            first = examples[examples >= 0]
            if self.levels and len(first) > most:
                break
            rows = effects.vectors(first, slice(site, site + 1))[0].T
            width, parents = rows.shape[1], self.leaves[first, None] * bool(self.levels)
            entries = (
                rows.ravel(),
                (parents * width + np.arange(width)).ravel(),
                width * np.arange(len(first) + 1),
            )
            level = sparse.csr_array(entries, (len(first), self.count * width))
            self.levels[site] = level, level.T.tocsr()
            self.leaves, self.count = (np.cumsum(examples >= 0) - 1)[keys], len(first)

    def grow(self, tensors: list[np.ndarray]) -> list[np.ndarray]:
        """The patterns' products (patterns, near, far), before each site and after the last."""
        near = len(tensors[0])
        out = [np.eye(near, dtype=tensors[0].dtype)[None]]
        for (level, _), tensor in zip(self.levels.values(), tensors, strict=True):
            opened = out[-1].reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
            opened = opened.reshape(-1, near, *tensor.shape[1:]).swapaxes(1, 2).reshape(level.shape[1], -1)
            out.append((level @ opened).reshape(level.shape[0], near, -1))
        return out

    def pull_back(
        self, tensors: list[np.ndarray], grown: list[np.ndarray], back: np.ndarray
    ) -> list[np.ndarray]:
        """Gradients in the tensors, from one in the last of `grown`."""
        out = []
        for (_, up), tensor, env in reversed(list(zip(self.levels.values(), tensors, grown, strict=False))):
            back = (up @ back.reshape(up.shape[1], -1)).reshape(len(env), tensor.shape[1], env.shape[1], -1)
            back = back.swapaxes(1, 2).reshape(-1, tensor[0].size)
            out.append((env.reshape(-1, len(tensor)).T @ back).reshape(tensor.shape))
            back = back @ tensor.reshape(len(tensor), -1).T
        return out[::-1]


class Plan:
    """The stretches of a chain, of which none between the ends has more than `most` patterns.

    Attributes:
        trees: The left end, the right end read backwards, and the stretches between from the left.
        tiles: For each chunk of records, their tiles in each stretch between the ends.
    """

    def __init__(self, effects: Effects, patterns: Patterns, sites: int, most: float) -> None:
        records, half = len(effects.offsets), sites // 2
        count = 1 if records < _CHUNK else 2 * math.ceil(records / _CHUNK / 2)
        self.chunks = [
            slice(*ends) for ends in itertools.pairwise(records * k // count for k in range(count + 1))
        ]
        # A chunk sees only some of the settings.
        seen = np.mean([len(np.unique(patterns.contexts[chunk])) for chunk in self.chunks])
        most = min(most, records / count / _SHARED * (patterns.contexts.max() + 1) / seen)
        ends = range(half), range(sites - 1, half - 1, -1)
        self.trees = [
            Tree(effects, patterns, end[:_LONGEST_END], max(most, records / _END_SHARED)) for end in ends
        ]
        start, stop = len(self.trees[0].levels), sites - len(self.trees[1].levels)
        self.tiles: list[list[np.ndarray]] = [[] for _ in self.chunks]
        while start < stop:
            self.trees.append(tree := Tree(effects, patterns, range(start, stop), most))
            for chunk, listed in zip(self.chunks, self.tiles, strict=True):
                listed.append(tiles.tiled(tree.leaves[chunk]))
            start, tree.leaves = start + len(tree.levels), tree.leaves[:0]

    def cost(self, bonds: np.ndarray, width: int) -> float:
        """The multiplications of a forward pass, with overheads."""
        total, records = _PYTHON * (len(bonds) - 1), self.chunks[-1].stop
        for number, tree in enumerate(self.trees):
            near, far = bonds[min(tree.levels)], bonds[max(tree.levels) + 1]
            roots = near if number > 1 else 1
            for site, (level, _) in tree.levels.items():
                total += level.shape[1] * roots * bonds[site] * bonds[site + 1]
                total += level.shape[0] * roots * bonds[site + 1] * (12 * width + 16 * len(self.chunks))
            total += records * (_STRETCH + near * max(LINE, far))
        return float(total)


class TreeEngine(FusedEngine):
    """The fused engine, with trees wherever they pay."""

    def __init__(self, effects: Effects, patterns: Patterns) -> None:
        super().__init__(effects)
        self._patterns = patterns
        self._plans: dict[int, Plan] = {}
        self._rooms: deque[Room] = deque()
        self._chunk_rooms: deque[Room] = deque()

    def evaluate(
        self, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float, blur: bool, exact: bool
    ) -> Evaluation:
        sites, _, width, _ = tensors.shape
        fused = self.records * (_FUSED_SITE * sites + width * bonds[:-1] @ bonds[1:])
        if not (blur or exact or fused < 2 * _PYTHON * sites):
            most = next((n for n in _MOST_PATTERNS if n * bonds.max() ** 2 <= _TABLE), 1)
            if most not in self._plans:
                self._plans[most] = Plan(self.effects, self._patterns, sites, most)
            if self._plans[most].cost(bonds, width) < fused:
                return self._by_trees(self._plans[most], tensors, bonds, weights, floor)
        return super().evaluate(tensors, bonds, weights, floor, blur, exact)

    def _by_trees(
        self, plan: Plan, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float
    ) -> Evaluation:
        gradient = np.zeros(tensors.shape)

        def views(array: np.ndarray, number: int) -> list[np.ndarray]:
            """(near, width, far) for each site of a tree."""
            slots = (array[k, : bonds[k], :, : bonds[k + 1]] for k in plan.trees[number].levels)
            return [slot.swapaxes(0, 2) if number == 1 else slot for slot in slots]

        numbers = range(len(plan.trees))
        factors = [
            [np.ascontiguousarray(view, self.real) for view in views(tensors, number)] for number in numbers
        ]
        grown = _each(lambda number: plan.trees[number].grow(factors[number]), numbers, bonds)
        room = self._rooms.pop() if self._rooms else Room(self.real)
        tables = Tables([products[-1] for products in grown], [len(t.levels) for t in plan.trees[2:]], room)

        def contract(number: int) -> tuple[np.ndarray, list[np.ndarray], Room]:
            chunk, own = (
                plan.chunks[number],
                self._chunk_rooms.pop() if self._chunk_rooms else Room(self.real),
            )
            ends, shares = (
                [tree.leaves[chunk] for tree in plan.trees[:2]],
                None if weights is None else weights[chunk],
            )
            return *tables.contract(ends, plan.tiles[number], shares, floor, own), own

        logs = []
        for part, slopes, own in each_in_parallel(contract, range(len(plan.chunks))):
            logs.append(part)
            tables.add(slopes)
            self._chunk_rooms.append(own.cleared())

        def pull_back(number: int) -> None:
            back = tables.gradient(number)
            slopes = plan.trees[number].pull_back(factors[number], grown[number], back)
            for slot, slope in zip(views(gradient, number), slopes, strict=True):
                slot[:] = slope

        _each(pull_back, numbers if weights is not None else range(0), bonds)
        self._rooms.append(room.cleared())
        return Evaluation(np.concatenate(logs), np.empty(0) if weights is None else gradient, np.empty(0))


def _each(task: Callable[[int], Any], numbers: range, bonds: np.ndarray) -> list[Any]:
    """With narrow bonds the time goes to Python, and threads would only wait for one another."""
    return list(each_in_parallel(task, numbers) if bonds.max() > LINE else map(task, numbers))
