"""Operator chains on repeated settings, where many records begin or end alike.

Each half of the chain is contracted once for each distinct start, as a tree, and the records only pair
the leaves. On ten ions with 150 shots a setting this is several times less work.
"""

from typing import Any

import numpy as np
from scipy import sparse

from torchqst.kernels.effects import Effects
from torchqst.kernels.fused import Evaluation, FusedEngine
from torchqst.kernels.simd import in_parallel

MOST_SITES = 20  # The trees are not rescaled, and few starts of a longer chain are shared anyway.
_LEAF_COST, _SITE_COST = 30, 2e5  # In multiplications: to gather one number, and Python's time for a site.


class TreeEngine(FusedEngine):
    """The fused engine, with trees wherever they pay.

    Args:
        labels: (records, sites) integers that are equal where two records' effects on a site are.
    """

    def __init__(self, effects: Effects, labels: np.ndarray) -> None:
        super().__init__(effects)
        sites = labels.shape[1]
        self._halves = range(sites // 2), range(sites - 1, sites // 2 - 1, -1)
        self._levels: dict[int, Any] = {}
        self._leaves = []
        for half in self._halves:
            node, count = np.zeros(self.records, np.int64), 1
            for site in half:
                keys = node * (labels[:, site].max() + 1) + labels[:, site]
                _, first, child = np.unique(keys, return_index=True, return_inverse=True)
                rows = effects.vectors(site, first)
                width = rows.shape[1]
                columns = node[first, None] * width + np.arange(width)
                entries = rows.ravel(), columns.ravel(), width * np.arange(len(first) + 1)
                # From each parent's q² branches to its children.
                self._levels[site] = sparse.csr_array(entries, (len(first), count * width))
                node, count = child, len(first)
            self._leaves.append(node)
        self._parents = np.array([self._levels[site].shape[1] / width for site in range(sites)])

    def evaluate(
        self, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float, blur: bool, exact: bool
    ) -> Evaluation:
        sizes = bonds[:-1] * bonds[1:] * tensors.shape[2]
        leaves = self.records * bonds[len(tensors) // 2]
        work = self._parents @ sizes + _LEAF_COST * leaves + _SITE_COST * len(tensors)
        if blur or exact or work > self.records * sizes.sum():
            return super().evaluate(tensors, bonds, weights, floor, blur, exact)
        gradient = np.zeros(tensors.shape)
        envs = [[np.ones((1, 1), self.real)] for _ in range(2)]

        def part(array: np.ndarray, side: int, site: int) -> np.ndarray:
            """A view (near, q², far) of one site."""
            return array[site, : bonds[site], :, : bonds[site + 1]].swapaxes(0, 2 * side)

        def matrix(side: int, site: int) -> np.ndarray:
            tensor = part(tensors, side, site)
            return np.ascontiguousarray(tensor, self.real).reshape(len(tensor), -1)

        def forward(first: int, last: int) -> None:
            for side in range(first, last):
                for site in self._halves[side]:
                    level = self._levels[site]
                    envs[side].append(
                        level @ (envs[side][-1] @ matrix(side, site)).reshape(level.shape[1], -1)
                    )

        def backward(first: int, last: int) -> None:
            for side in range(first, last):
                back = (pairs.T if side else pairs) @ envs[1 - side][-1]
                for site, env in zip(self._halves[side][::-1], envs[side][-2::-1], strict=True):
                    back, slot = (
                        (self._levels[site].T @ back).reshape(len(env), -1),
                        part(gradient, side, site),
                    )
                    slot[:] = (env.T @ back).reshape(slot.shape)
                    back = back @ matrix(side, site).T

        in_parallel(forward, 2, 2 * work)
        left, right = (env[-1].take(leaves, 0) for env, leaves in zip(envs, self._leaves, strict=True))
        chances = np.einsum("va,va->v", left, right).astype(np.float64)
        logs = np.logaddexp(np.log(np.abs(chances) + 1e-30), floor)
        if weights is None:
            return Evaluation(logs, np.empty(0), np.empty(0))
        pull = (weights * np.sign(chances) * np.exp(-logs)).astype(self.real)
        pairs = sparse.coo_array((pull, self._leaves), (len(envs[0][-1]), len(envs[1][-1])))
        in_parallel(backward, 2, 4 * work)
        return Evaluation(logs, gradient, np.empty(0))
