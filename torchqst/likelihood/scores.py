"""How each shot's probability responds to a small change of the state on one or two sites.

The derivative of ln p in some direction is a shot's score. Under the true state its mean is zero.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from torchqst.kernels.effects import Effects
from torchqst.kernels.parallel import each_in_parallel
from torchqst.models import chain
from torchqst.models.network import LARGEST_LOG, Network
from torchqst.models.operators import hermitian_basis
from torchqst.models.rotations import spin_operators

_CHUNK = 2048  # Records at once: enough to hide NumPy's overhead, and one site's arrays stay in the cache.
_MOST_NUMBERS = 2**24  # Fewer records are taken where their environments would pass this.
_SMALLEST_CHUNK = 256  # But not fewer than this.
_ROUNDING = 1e-14  # A squared value of the chain below this is lost in single precision.

_Done = TypeVar("_Done")


class Surroundings:
    """The environments of some records at every bond of a network, in single precision.

    The records run along the last axis of every array, which is where NumPy vectorises.

    Attributes:
        records: The records' numbers.
        rows: (sites, width, records) the effects, or complex rows for a chain of amplitudes.
        left: For each bond (bond, records), the sites before it, of unit length; and `right` those after.
        signal: (records,) the share of each probability that is not white noise, and `white` the rest.
        logs: (records,) the logarithm of each probability, in the engine's scale.
    """

    def __init__(self, network: Network, effects: Effects, records: np.ndarray) -> None:
        self.records = records
        rows = effects.vectors(records).astype(np.float32, copy=False)
        self.rows = rows if network.operators else rows[:, ::2] + 1j * rows[:, 1::2]
        self.tensors = [t.astype(self.rows.dtype) for t in chain.unpadded(network.tensors, network.bonds)]
        self._power = 1 if network.operators else 2  # An amplitude is squared.

        # The logarithms of the lengths that the environments had.
        self._left_logs = [np.zeros(len(records))]
        self.left = [np.ones((1, len(records)), self.rows.dtype)]
        for site, tensor in enumerate(self.tensors):
            env = tensor.reshape(-1, tensor.shape[2]).T @ self.before(site)
            self._left_logs.append(self._left_logs[-1] + np.log(_normalise(env)))
            self.left.append(env)

        self._right_logs = [np.zeros(len(records))]
        self.right = [np.ones((1, len(records)), self.rows.dtype)]
        for tensor, row in zip(self.tensors[::-1], self.rows[::-1], strict=True):
            env = tensor.reshape(len(tensor), -1) @ _outer(row, self.right[0])
            self._right_logs.insert(0, self._right_logs[0] + np.log(_normalise(env)))
            self.right.insert(0, env)

        _, floor = network.levels()
        signal_logs = self._power * self._left_logs[-1]
        self.logs = np.logaddexp(signal_logs, floor)
        self.signal = np.exp(np.maximum(signal_logs - self.logs, -LARGEST_LOG), dtype=np.float32)
        self.white = np.exp(floor - self.logs).astype(np.float32)

    @classmethod
    def each(
        cls, network: Network, effects: Effects, records: np.ndarray, work: Callable[["Surroundings"], _Done]
    ) -> Iterator[_Done]:
        """`work` on the records, a chunk at a time and in order."""
        numbers_per_record = (2 * network.bonds + 16).sum()
        step = int(np.clip(_MOST_NUMBERS // numbers_per_record, _SMALLEST_CHUNK, _CHUNK))
        chunks = [records[start : start + step] for start in range(0, len(records), step)]
        return each_in_parallel(lambda chunk: work(cls(network, effects, chunk)), chunks)

    def before(self, site: int) -> np.ndarray:
        """(left·width, records) all before a site, times its effect."""
        return _outer(self.left[site], self.rows[site])

    def after(self, site: int) -> np.ndarray:
        """(width·right, records) a site's effect, times all after it."""
        return _outer(self.rows[site], self.right[site + 1])

    def responses(self, site: int, maps: np.ndarray) -> np.ndarray:
        """(count, records) the factor on the signal if a site's row is multiplied by each of `maps`."""
        row = self.rows[site]
        slopes = np.einsum("abv,bv->av", self._opened(site), self.right[site + 1])
        slopes *= self.inverse(np.einsum("av,av->v", slopes, row))
        return maps.reshape(len(maps), -1).astype(row.dtype) @ _outer(row, slopes)

    def inverse(self, value: np.ndarray) -> np.ndarray:
        """signal/value for values (records,) of the chain, kept finite where rounding hides them."""
        return self.signal * value.conj() / (np.abs(value) ** 2 + _ROUNDING)

    def rotation_scores(self) -> np.ndarray:
        """(sites, 3, records) the derivatives of ln p in a turn of each site about x, y and z."""
        amplitudes = np.iscomplexobj(self.rows)
        width = self.rows.shape[1]
        generators = 2j * spin_operators(width) if amplitudes else _adjoint_spins(math.isqrt(width))
        return np.array([self.responses(k, generators).real for k in range(len(self.tensors))])

    def split(self, site: int) -> np.ndarray:
        """(width, width, records) the chain with a site cut open, between its effect and the state.

        A matrix that acts on the site multiplies this entry by entry. The sum is then the signal's share of
        the probability, or for a chain of amplitudes a root of that.
        """
        state = np.einsum("abv,bv->av", self._opened(site), self.right[site + 1])
        return self.rows[site][:, None] * (state * self._scale(site, site))

    def split_pair(self, first: int, second: int) -> np.ndarray:
        """The same for two sites: (q, q, q, q, records) for amplitudes, and for operators its diagonals.

        Those are (q², q², records), and serve for errors that only scale each operator of the basis.
        """
        records = len(self.records)
        head = self._opened(first)
        for site in range(first + 1, second):
            between = self.tensors[site]
            with_effect = (head[:, :, None] * self.rows[site]).reshape(len(head), -1, records)
            head = between.reshape(-1, between.shape[2]).T @ with_effect
        tensor = self.tensors[second]
        tail = tensor.reshape(-1, tensor.shape[2]) @ self.right[second + 1]
        state = np.einsum("amv,mbv->abv", head, tail.reshape(len(tensor), -1, records))
        first_row = self.rows[first] * self._scale(first, second)
        if self._power == 1:
            return state * first_row[:, None] * self.rows[second]
        return first_row[:, None, None, None] * (state[:, None] * self.rows[second][:, None])

    def _scale(self, first: int, last: int) -> np.ndarray:
        """(records,) what the environments outside some sites lack of a share of the probability."""
        logs = self._left_logs[first] + self._right_logs[last + 1] - self.logs / self._power
        return np.exp(np.minimum(logs, LARGEST_LOG / self._power), dtype=np.float32)

    def _opened(self, site: int) -> np.ndarray:
        """(width, right, records) all before a site, and its tensor."""
        tensor = self.tensors[site]
        return (tensor.reshape(len(tensor), -1).T @ self.left[site]).reshape(*tensor.shape[1:], -1)


def _adjoint_spins(dim: int) -> np.ndarray:
    """(3, q², q²) the maps ρ → i·[s, ρ] in `hermitian_basis`."""
    basis = hermitian_basis(dim)
    return 2 * np.einsum("aij,xjk,bki->xab", basis, 1j * spin_operators(dim), basis).real


def _normalise(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors (size, records) to unit length in place, and give their lengths."""
    lengths = np.sqrt(np.einsum("av,av->v", vectors, vectors.conj()).real) + 1e-20
    vectors *= 1 / lengths
    return lengths


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, None] * second).reshape(-1, first.shape[1])
