"""The default CPU engine: buffers and threads around the fused kernels."""

import math
import weakref
from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np

from torchqst.models.simd import PARTIAL, WIDTH, aligned, in_parallel
from torchqst.training import kernels
from torchqst.training.engine import Evaluation
from torchqst.training.features import Features


class FusedEngine:
    """An `Engine` in single precision, with environments of shape (blocks, 2·bond, WIDTH)."""

    def __init__(self, features: Features) -> None:
        self.data = (features.values, features.codes, features.table)
        self.records = len(features.offsets)
        self.blocks = -(-self.records // WIDTH)
        # A power of two shares out evenly, and 24 blocks outweigh the cost of closing a chunk.
        self.chunks = min(64, 2 ** max(0, (self.blocks // 24).bit_length() - 1))
        self._spare: deque[np.ndarray] = deque(maxlen=3)

    def _environment(self, bond: int) -> np.ndarray:
        """A buffer that comes back when its last user drops it. Fresh pages cost as much as filling them."""
        shape = (self.blocks, 2 * bond, WIDTH)
        if math.prod(shape) < 2**21:
            return aligned(*shape)
        buffer = self._spare.pop() if self._spare else None
        if buffer is None or buffer.shape != shape:
            buffer = aligned(*shape)
        view = buffer[:]
        weakref.finalize(view, self._spare.append, buffer)
        return view

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.blocks, WIDTH), np.float32)
        padded.ravel()[: self.records] = weights
        return padded

    def edge(self) -> np.ndarray:
        env = aligned(self.blocks, 2, WIDTH)
        env[:, 0], env[:, 1] = 1, 0
        return env

    def advance(self, env: np.ndarray, site: int, tensor: np.ndarray) -> np.ndarray:
        near, dim, far = tensor.shape
        out, floats = self._environment(far), _floats(tensor)

        def task(first: int, last: int) -> None:
            scratch = aligned(2 * dim * (near + 1) * WIDTH)
            kernels.advance(*self.data, site, floats, env, out, scratch, first, last)

        in_parallel(task, self.blocks, self.records * (8.0 * tensor.size + 100))
        return out

    def bond_gradient(
        self, left: Any, right: Any, sites: tuple[int, int], theta: np.ndarray, weights: Any, smoothing: float
    ) -> np.ndarray:
        states, m, n = theta.shape
        out, floats = np.empty((self.chunks, 2 * theta.size)), _floats(theta)
        rows = self.data[2].shape[2] + 2 * (m + n + states * m + states)

        def task(first: int, last: int) -> None:
            scratch = aligned(rows * WIDTH + floats.size * PARTIAL)
            arguments = (floats, left, right, weights, float(smoothing), out, scratch, first, last)
            kernels.bond_gradient(*self.data, *sites, *arguments)

        in_parallel(task, self.chunks, self.records * (16.0 * theta.size + 100))
        return out.sum(0).view(np.complex128).conj().reshape(theta.shape)

    def evaluate(
        self,
        tensors: np.ndarray,
        bonds: np.ndarray,
        weights: Any = None,
        log_floor: float = -np.inf,
        blur: bool = False,
    ) -> Evaluation:
        sites, most, dim, _ = tensors.shape
        parts = 2 if np.iscomplexobj(tensors) else 1
        filled = _filled(tensors.shape, bonds.tobytes())
        out = np.empty((self.chunks, 0 if weights is None else parts * len(filled)))
        logs = np.empty((self.blocks, WIDTH))
        blurred = np.empty((self.blocks if blur else 0, WIDTH), np.float32)
        given = self.weigh(np.ones(())) if weights is None else weights
        rows = parts * (dim + most * (dim + sites + 2)) + sites + 1 + WIDTH
        floats = _floats(tensors)

        def task(first: int, last: int) -> None:
            scratch = aligned(rows * WIDTH + out.shape[1] * PARTIAL)
            arguments = (given, float(log_floor), logs, blurred, out, scratch, first, last)
            kernels.likelihood(*self.data, floats, bonds, parts, *arguments)

        in_parallel(task, self.chunks, self.records * (6.0 * parts**2 * len(filled) + 100 * sites))
        gradient = np.zeros(0 if weights is None else tensors.shape, tensors.dtype)
        if weights is not None:
            gradient.ravel()[filled] = parts * out.sum(0).view(tensors.dtype).conj()
        return Evaluation(logs.ravel()[: self.records], gradient, blurred.ravel()[: self.records])


def _floats(array: np.ndarray) -> np.ndarray:
    single = np.complex64 if np.iscomplexobj(array) else np.float32
    return np.ascontiguousarray(array, dtype=single).view(np.float32)


@lru_cache(maxsize=4)
def _filled(shape: tuple[int, ...], bonds: bytes) -> np.ndarray:
    """The flat positions in a padded chain that are not padding."""
    used = np.arange(shape[1]) < np.frombuffer(bonds, np.int64)[:, None]
    return np.flatnonzero(np.broadcast_to(used[:-1, :, None, None] & used[1:, None, None, :], shape))
