"""The sums over shots, on the CPU: buffers and threads around the contraction kernels."""

import math
import weakref
from collections import deque
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torchqst.kernels import contraction
from torchqst.kernels.effects import Effects
from torchqst.kernels.parallel import in_parallel
from torchqst.kernels.simd import PARTIAL, WIDTH, aligned, groups

_CHUNK_BLOCKS = 24  # So many blocks outweigh the cost of closing a chunk's sums.
_MOST_CHUNKS = 64  # A power of two shares out evenly, and this one is enough for as many threads.
_REUSED_SIZE = 2**21  # From this many numbers on, malloc maps fresh pages, which cost as much as their use.


class Evaluation(NamedTuple):
    """What one pass over the whole chain gives.

    Attributes:
        logs: (records,) ln(p + floor), where p is |chain|² for amplitudes and the chain for operators.
        gradient: Of Σ weights·logs in the padded tensors, as ∂/∂Re + i·∂/∂Im; empty unless asked for.
        blurred: (records,) the factor by which p changes when one site is depolarised, averaged over
            the sites; empty unless asked for.
        blamed: The weight that is put down to the floor, where that is not Σ weights·floor/(p + floor).
    """

    logs: np.ndarray
    gradient: np.ndarray
    blurred: np.ndarray
    blamed: float | None = None


class FusedEngine:
    """Contracts every record with a chain at once, in the precision of the effects.

    Environments are an engine's own affair. Here they are (blocks, 2·bond, WIDTH).
    """

    def __init__(self, effects: Effects) -> None:
        self.effects = effects
        self.real = effects.table.dtype
        self.records = len(effects.offsets)
        self.blocks = groups(self.records, WIDTH)
        self.chunks = min(_MOST_CHUNKS, _power_of_two_up_to(self.blocks // _CHUNK_BLOCKS))
        self._spare: deque[np.ndarray] = deque(maxlen=3)

    def _environment(self, bond: int) -> np.ndarray:
        """A buffer that comes back when its last user drops it."""
        shape = (self.blocks, 2 * bond, WIDTH)
        if math.prod(shape) < _REUSED_SIZE:
            return aligned(self.real, *shape)
        buffer = self._spare.pop() if self._spare else None
        if buffer is None or buffer.shape != shape:
            buffer = aligned(self.real, *shape)
        view = buffer[:]
        weakref.finalize(view, self._spare.append, buffer)
        return view

    def weigh(self, weights: np.ndarray) -> Any:
        """Weights (records,) in the form that `bond_gradient` takes."""
        padded = np.zeros((self.blocks, WIDTH), self.real)
        padded.ravel()[: self.records] = weights
        return padded

    def edge(self) -> Any:
        """The environment beyond either end of the chain."""
        env = aligned(self.real, self.blocks, 2, WIDTH)
        env[:, 0] = 1
        env[:, 1] = 0
        return env

    def advance(self, env: Any, site: int, tensor: np.ndarray) -> Any:
        """The environment past a site whose tensor is (near, q, far), normalised for each record."""
        near, dim, far = tensor.shape
        out = self._environment(far)
        floats = _floats(tensor, self.real)

        def task(first: int, last: int) -> None:
            scratch = aligned(self.real, 2 * dim * (near + 1) * WIDTH)
            contraction.advance(*self.effects[:3], site, floats, env, out, scratch, first, last)

        in_parallel(task, self.blocks, flops=self.records * (8.0 * tensor.size + 100))
        return out

    def bond_gradient(
        self, left: Any, right: Any, sites: tuple[int, int], theta: np.ndarray, weights: Any, smoothing: float
    ) -> np.ndarray:
        """Σ w·conj(a bᵀ)·ψ/(|ψ|² + smoothing) for theta (states, left·q, right·q), in that shape.

        Here a = left ⊗ row, b = right ⊗ row and ψ = aᵀ θ b; |ψ|² is summed over the states.
        """
        states, m, n = theta.shape
        out = np.empty((self.chunks, 2 * theta.size))
        floats = _floats(theta, self.real)
        rows = self.effects.table.shape[2] + 2 * (m + n + states * m + states)

        def task(first: int, last: int) -> None:
            scratch = aligned(self.real, rows * WIDTH + floats.size * PARTIAL)
            arguments = (floats, left, right, weights, float(smoothing), out, scratch, first, last)
            contraction.bond_gradient(*self.effects[:3], *sites, *arguments)

        in_parallel(task, self.chunks, flops=self.records * (16.0 * theta.size + 100))
        return out.sum(0).view(np.complex128).conj().reshape(theta.shape)

    def evaluate(
        self, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float, blur: bool, exact: bool
    ) -> Evaluation:
        """Contract padded tensors (sites, bond, q, bond) whose true bonds are `bonds` (sites + 1,).

        Complex tensors are amplitudes and real ones operators. Weights (records,) ask for the gradient.
        `floor` is a logarithm. Unless `exact`, a probability of 0 becomes tiny, so that a descent can go on.
        """
        sites, most, dim, _ = tensors.shape
        parts = 2 if np.iscomplexobj(tensors) else 1
        filled = _filled(tensors.shape, bonds.tobytes())
        out = np.empty((self.chunks, 0 if weights is None else parts * len(filled)))
        logs = np.empty((self.blocks, WIDTH))
        blurred = np.empty((self.blocks if blur else 0, WIDTH), self.real)
        given = self.weigh(np.ones(()) if weights is None else weights)
        rows = parts * (dim + most * (dim + sites + 2)) + sites + 1 + WIDTH  # As `likelihood` lays them out.
        floats = _floats(tensors, self.real)

        def task(first: int, last: int) -> None:
            scratch = aligned(self.real, rows * WIDTH + out.shape[1] * PARTIAL)
            arguments = (given, float(floor), exact, logs, blurred, out, scratch, first, last)
            contraction.likelihood(*self.effects[:3], floats, bonds, parts, *arguments)

        in_parallel(task, self.chunks, flops=self.records * (6.0 * parts**2 * len(filled) + 100 * sites))
        gradient = np.zeros(0 if weights is None else tensors.shape, tensors.dtype)
        if weights is not None:
            gradient.ravel()[filled] = parts * out.sum(0).view(tensors.dtype).conj()
        return Evaluation(logs.ravel()[: self.records], gradient, blurred.ravel()[: self.records])


def _power_of_two_up_to(number: int) -> int:
    """The largest one, and at least 1."""
    return 2 ** max(0, number.bit_length() - 1)


def _floats(array: np.ndarray, real: Any) -> np.ndarray:
    """The array in the precision `real`, with each complex number as two along the last axis."""
    dtype = np.result_type(real, 1j) if np.iscomplexobj(array) else real
    return np.ascontiguousarray(array, dtype).view(real)


@lru_cache(maxsize=4)
def _filled(shape: tuple[int, ...], bonds: bytes) -> np.ndarray:
    """The flat positions in a padded chain that are not padding."""
    used = np.arange(shape[1]) < np.frombuffer(bonds, np.int64)[:, None]
    left = used[:-1, :, None, None]
    right = used[1:, None, None, :]
    return np.flatnonzero(np.broadcast_to(left & right, shape))
