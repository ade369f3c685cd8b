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
from torchqst.kernels.parallel import each_in_parallel
from torchqst.kernels.simd import LINE, Room

_CHUNK = 12_500  # Records at once, whose environments stay in the second-level cache.
_SHARED = 40  # A stretch between the ends grows while so many records of a chunk share each matrix.
_END_SHARED = 3  # Likewise an end, for all records.
_LONGEST_END = 10  # Ends are not rescaled, so they must stay short.
_TABLE = 8e6  # Wide bonds need shorter stretches, to keep a table to so many numbers.
_MOST_PATTERNS = (6**4, 6**3, 6**2)  # Few sizes make few plans.

# Rough costs in multiplications.
_FUSED_SITE = 50  # Of a site and a record in the fused kernel.
_STRETCH = 130  # Of a stretch and a record here.
_PYTHON = 1.2e6  # Of Python's time for a site.

# A plan's trees start with its two ends.
_RIGHT_END = 1
_ENDS = 2


class Patterns(NamedTuple):
    """What makes two records alike on a site: the same context (records,), and the same letter there."""

    contexts: np.ndarray
    letters: Callable[[int], np.ndarray]


class _Level(NamedTuple):
    """A sparse map (longer patterns, patterns·width) from each pattern's branches, and its transpose."""

    down: sparse.csr_array
    up: sparse.csr_array


class Tree:
    """The distinct patterns on some sites, taken in the given order while there are at most `most`.

    Attributes:
        levels: For each site, the step from the patterns before it to those that include it.
        leaves: (records,) each record's pattern, among `count`.
    """

    def __init__(self, effects: Effects, patterns: Patterns, sites: range, most: float) -> None:
        self.levels: dict[int, _Level] = {}
        self.leaves = patterns.contexts
        self.count = 1
        for site in sites:
            letters = patterns.letters(site)
            keys = self.leaves * (int(letters.max()) + 1) + letters
            record_of_key = np.full(keys.max() + 1, -1)
            record_of_key[keys] = np.arange(len(keys))
            occurs = record_of_key >= 0
            examples = record_of_key[occurs]
            if self.levels and len(examples) > most:
                break
            # On the first site, all contexts branch from the one root.
            parents = self.leaves[examples] if self.levels else np.zeros(len(examples), np.int64)
            rows = effects.vectors(examples, slice(site, site + 1))[0].T
            self.levels[site] = self._level(rows, parents)
            self.leaves = (np.cumsum(occurs) - 1)[keys]
            self.count = len(examples)

    def _level(self, rows: np.ndarray, parents: np.ndarray) -> _Level:
        """The step to new patterns, from their effects (patterns, width) and their parents (patterns,)."""
        count, width = rows.shape
        columns = parents[:, None] * width + np.arange(width)
        row_starts = width * np.arange(count + 1)
        down = sparse.csr_array((rows.ravel(), columns.ravel(), row_starts), (count, self.count * width))
        return _Level(down, down.T.tocsr())

    def grow(self, tensors: list[np.ndarray]) -> list[np.ndarray]:
        """The patterns' products (patterns, near, far), before each site and after the last."""
        near = len(tensors[0])
        products = [np.eye(near, dtype=tensors[0].dtype)[None]]
        for level, tensor in zip(self.levels.values(), tensors, strict=True):
            patterns, branches = level.down.shape
            opened = products[-1].reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
            opened = opened.reshape(-1, near, *tensor.shape[1:]).swapaxes(1, 2).reshape(branches, -1)
            products.append((level.down @ opened).reshape(patterns, near, -1))
        return products

    def pull_back(
        self, tensors: list[np.ndarray], grown: list[np.ndarray], back: np.ndarray
    ) -> list[np.ndarray]:
        """Gradients in the tensors, from one in the last of `grown`."""
        steps = list(zip(self.levels.values(), tensors, grown[:-1], strict=True))
        gradients = []
        for level, tensor, product in reversed(steps):
            parents, near, _ = product.shape
            bond, width, _ = tensor.shape
            back = level.up @ back.reshape(level.up.shape[1], -1)
            back = back.reshape(parents, width, near, -1).swapaxes(1, 2).reshape(-1, tensor[0].size)
            gradients.append((product.reshape(-1, bond).T @ back).reshape(tensor.shape))
            back = back @ tensor.reshape(bond, -1).T
        return gradients[::-1]


class Plan:
    """The stretches of a chain, of which none between the ends has more than `most` patterns.

    Attributes:
        trees: The left end, the right end read backwards, and the stretches between from the left.
        tiles: For each chunk of records, their tiles in each stretch between the ends.
    """

    def __init__(self, effects: Effects, patterns: Patterns, sites: int, most: float) -> None:
        records = len(effects.offsets)
        count = 1 if records < _CHUNK else 2 * math.ceil(records / _CHUNK / 2)
        edges = [records * k // count for k in range(count + 1)]
        self.chunks = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        # A chunk sees only some of the settings.
        seen = np.mean([len(np.unique(patterns.contexts[chunk])) for chunk in self.chunks])
        most = min(most, records / count / _SHARED * (patterns.contexts.max() + 1) / seen)

        half = sites // 2
        most_at_end = max(most, records / _END_SHARED)
        left = Tree(effects, patterns, range(half)[:_LONGEST_END], most_at_end)
        right = Tree(effects, patterns, range(sites - 1, half - 1, -1)[:_LONGEST_END], most_at_end)
        self.trees = [left, right]

        self.tiles: list[list[np.ndarray]] = [[] for _ in self.chunks]
        start = len(left.levels)
        stop = sites - len(right.levels)
        while start < stop:
            tree = Tree(effects, patterns, range(start, stop), most)
            for chunk, chunk_tiles in zip(self.chunks, self.tiles, strict=True):
                chunk_tiles.append(tiles.tiled(tree.leaves[chunk]))
            tree.leaves = tree.leaves[:0]  # The tiles take their place.
            self.trees.append(tree)
            start += len(tree.levels)

    def slots(self, number: int, padded: np.ndarray, bonds: np.ndarray) -> list[np.ndarray]:
        """Views (near, width, far) into a padded chain, for each site of a tree."""
        slots = [padded[k, : bonds[k], :, : bonds[k + 1]] for k in self.trees[number].levels]
        if number == _RIGHT_END:
            return [slot.swapaxes(0, 2) for slot in slots]
        return slots

    def cost(self, bonds: np.ndarray, width: int) -> float:
        """The multiplications of a forward pass, with overheads."""
        records = self.chunks[-1].stop
        per_entry = 12 * width + 16 * len(self.chunks)
        total = _PYTHON * (len(bonds) - 1)
        for number, tree in enumerate(self.trees):
            near = bonds[min(tree.levels)]
            far = bonds[max(tree.levels) + 1]
            roots = 1 if number < _ENDS else near
            for site, level in tree.levels.items():
                patterns, branches = level.down.shape
                total += branches * roots * bonds[site] * bonds[site + 1]
                total += patterns * roots * bonds[site + 1] * per_entry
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
        plan = None if blur or exact else self._paying_plan(bonds, tensors.shape[2])
        if plan is None:
            return super().evaluate(tensors, bonds, weights, floor, blur, exact)
        return self._by_trees(plan, tensors, bonds, weights, floor)

    def _paying_plan(self, bonds: np.ndarray, width: int) -> Plan | None:
        """The plan for these bonds (sites + 1,), if it costs less than the fused kernel."""
        sites = len(bonds) - 1
        fused_cost = self.records * (_FUSED_SITE * sites + width * bonds[:-1] @ bonds[1:])
        if fused_cost < 2 * _PYTHON * sites:
            return None
        most = next((size for size in _MOST_PATTERNS if size * bonds.max() ** 2 <= _TABLE), 1)
        if most not in self._plans:
            self._plans[most] = Plan(self.effects, self._patterns, sites, most)
        plan = self._plans[most]
        return plan if plan.cost(bonds, width) < fused_cost else None

    def _by_trees(
        self, plan: Plan, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float
    ) -> Evaluation:
        numbers = range(len(plan.trees))
        factors = [
            [np.ascontiguousarray(slot, self.real) for slot in plan.slots(number, tensors, bonds)]
            for number in numbers
        ]
        grown = _each(lambda number: plan.trees[number].grow(factors[number]), numbers, bonds)
        room = self._take_room(self._rooms)
        lengths = [len(tree.levels) for tree in plan.trees[_ENDS:]]
        tables = Tables([products[-1] for products in grown], lengths, room)
        logs = self._contract(plan, tables, weights, floor)
        gradient = np.empty(0) if weights is None else np.zeros(tensors.shape)

        def pull_back(number: int) -> None:
            slopes = plan.trees[number].pull_back(factors[number], grown[number], tables.gradient(number))
            for slot, slope in zip(plan.slots(number, gradient, bonds), slopes, strict=True):
                slot[:] = slope

        if weights is not None:
            _each(pull_back, numbers, bonds)
        self._rooms.append(room.cleared())
        return Evaluation(logs, gradient, np.empty(0))

    def _contract(self, plan: Plan, tables: Tables, weights: Any, floor: float) -> np.ndarray:
        """The logs (records,). The derivatives in the tables are added up in `tables`."""

        def contract(number: int) -> tuple[np.ndarray, list[np.ndarray], Room]:
            chunk = plan.chunks[number]
            room = self._take_room(self._chunk_rooms)
            ends = [tree.leaves[chunk] for tree in plan.trees[:_ENDS]]
            chunk_weights = None if weights is None else weights[chunk]
            chunk_logs, slopes = tables.contract(ends, plan.tiles[number], chunk_weights, floor, room)
            return chunk_logs, slopes, room

        logs = []
        for chunk_logs, slopes, room in each_in_parallel(contract, range(len(plan.chunks))):
            logs.append(chunk_logs)
            tables.add(slopes)
            self._chunk_rooms.append(room.cleared())
        return np.concatenate(logs)

    def _take_room(self, spare: deque[Room]) -> Room:
        return spare.pop() if spare else Room(self.real)


def _each(task: Callable[[int], Any], numbers: range, bonds: np.ndarray) -> list[Any]:
    """With narrow bonds the time goes to Python, and threads would only wait for one another."""
    return list(each_in_parallel(task, numbers) if bonds.max() > LINE else map(task, numbers))
