"""How each shot's probability responds to a small change of the state on one or two sites.

The derivative of ln p in some direction is a shot's score. Under the true state its mean is zero.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from torchqst.kernels.effects import Effects
from torchqst.kernels.simd import each_in_parallel
from torchqst.models.network import LARGEST_LOG, Network
from torchqst.models.operators import hermitian_basis
from torchqst.models.rotations import spin_operators

_CHUNK = 2048  # Records at once: enough to hide NumPy's overhead, and one site's arrays stay in the cache.
_MOST_NUMBERS = 2**24  # Fewer records are taken where their environments would pass this.
# The signs that I, Z, X, Y (columns) take under the errors I, Z, X, Y (rows), in `hermitian_basis` order.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
# What errors add to a sum that is split by the Paulis on two sites: three errors on the first site alone,
# nine on both, and three on the second.
_CHANGES = (
    np.vstack([np.kron(_SIGNS[a], _SIGNS[b]) for a, b in (np.s_[1:, :1], np.s_[1:, 1:], np.s_[:1, 1:])]) - 1
)
ERRORS_PER_SITE = 12

_Done = TypeVar("_Done")


class Surroundings:
    """The environments of some records at every bond of a network, in single precision.

    The records run along the last axis of every array, which is where NumPy vectorises.

    Attributes:
        records: The records' numbers.
        rows: (sites, width, records) the effects, or complex rows for a chain of amplitudes.
        left: For each bond (bond, records), the sites before it, of unit length; and `right` those after.
        signal: (records,) the share of each probability that is not white noise.
    """

    def __init__(self, network: Network, effects: Effects, records: np.ndarray) -> None:
        rows, bonds = effects.vectors(records).astype(np.float32, copy=False), network.bonds
        self.records, self.rows = records, rows if network.operators else rows[:, ::2] + 1j * rows[:, 1::2]
        self.tensors = [
            a[: bonds[k], :, : bonds[k + 1]].astype(self.rows.dtype) for k, a in enumerate(network.tensors)
        ]
        self.left, self.right = ([np.ones((1, len(records)), self.rows.dtype)] for _ in range(2))
        log = np.zeros(len(records))
        for k, tensor in enumerate(self.tensors):
            env = tensor.reshape(-1, tensor.shape[2]).T @ self.before(k)
            log += np.log(_normalise(env)) * (1 if network.operators else 2)
            self.left.append(env)
        for tensor, row in zip(self.tensors[::-1], self.rows[::-1], strict=True):
            self.right.insert(0, tensor.reshape(len(tensor), -1) @ _outer(row, self.right[0]))
            _normalise(self.right[0])
        self.signal = 1 / (1 + np.exp(np.minimum(network.levels()[1] - log, LARGEST_LOG).astype(np.float32)))

    @classmethod
    def each(
        cls, network: Network, effects: Effects, records: np.ndarray, work: Callable[["Surroundings"], _Done]
    ) -> Iterator[_Done]:
        """`work` on the records, a chunk at a time and in order."""
        step = int(np.clip(_MOST_NUMBERS // (2 * network.bonds + 16).sum(), 256, _CHUNK))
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
        slopes, row = np.einsum("abv,bv->av", self._opened(site), self.right[site + 1]), self.rows[site]
        slopes *= self.inverse(np.einsum("av,av->v", slopes, row))
        return maps.reshape(len(maps), -1).astype(row.dtype) @ _outer(row, slopes)

    def inverse(self, value: np.ndarray) -> np.ndarray:
        """signal/value for values (records,) of the chain, kept finite where rounding hides them."""
        return self.signal * value.conj() / (np.abs(value) ** 2 + 1e-14)

    def rotation_scores(self) -> np.ndarray:
        """(sites, 3, records) the derivatives of ln p in a turn of each site about x, y and z."""
        amplitudes, width = np.iscomplexobj(self.rows), self.rows.shape[1]
        generators = 2j * spin_operators(width) if amplitudes else _adjoint_spins(math.isqrt(width))
        return np.array([self.responses(k, generators).real for k in range(len(self.tensors))])

    def error_scores(self, reach: int = 1) -> np.ndarray:
        """(12·sites − 9, records) p(shot | PρP)/p(shot) − 1 for the Pauli errors P on one or two qubits.

        Each site has its three own, in the order Z, X, Y, and then the nine with the site `reach` further
        on, which are 0 where there is none.
        """
        bonds, changes = len(self.tensors) - 1, _CHANGES.astype(np.float32)
        out = np.zeros((ERRORS_PER_SITE * bonds + 3, len(self.records)), np.float32)
        for k, tensor in enumerate(self.tensors[reach:]):
            first, last = self._opened(k), k + reach
            for site in range(k + 1, last):
                between = self.tensors[site]
                first = between.reshape(-1, between.shape[2]).T @ (
                    first[:, :, None] * self.rows[site]
                ).reshape(4, -1, first.shape[2])
            second = (tensor.reshape(-1, tensor.shape[2]) @ self.right[last + 1]).reshape(len(tensor), 4, -1)
            terms = np.einsum("amv,mbv->abv", first, second)
            terms *= self.rows[last]
            total = np.einsum("abv,av->v", terms, self.rows[k])
            terms *= (self.rows[k] * self.inverse(total))[:, None]
            np.matmul(
                changes[:ERRORS_PER_SITE],
                terms.reshape(16, -1),
                out=out[ERRORS_PER_SITE * k :][:ERRORS_PER_SITE],
            )
            if last + reach > bonds:
                out[ERRORS_PER_SITE * last :][:3] = changes[ERRORS_PER_SITE:] @ terms.reshape(16, -1)
        return out

    def _opened(self, site: int) -> np.ndarray:
        """(width, right, records) all before a site, and its tensor."""
        tensor = self.tensors[site]
        return (tensor.reshape(len(tensor), -1).T @ self.left[site]).reshape(*tensor.shape[1:], -1)


def error_slopes(state: Network, other: Network, reach: int = 1) -> np.ndarray:
    """(12·sites − 9,) Tr(PρP·σ) − Tr ρσ for the errors of `error_scores`, between chains of operators."""
    a, b = ([t[: n.bonds[k], :, : n.bonds[k + 1]] for k, t in enumerate(n.tensors)] for n in (state, other))
    log = math.log((1 - state.white) * (1 - other.white) + 1e-300) - state.log_norm - other.log_norm
    # For each site: all on one side of it, with its own index left open, and the log of what was scaled away.
    sides = []
    for ours, theirs in ((a, b), ([t.T for t in a[::-1]], [t.T for t in b[::-1]])):
        env, scale, side = np.ones((1, 1)), 0.0, []
        for x, y in zip(ours, theirs, strict=True):
            opened = x.transpose(1, 2, 0) @ (env @ y.swapaxes(0, 1))
            side.append((opened.reshape(4, -1), scale))
            size = np.abs(opened).max() + 1e-300
            env, scale = opened.sum(0) / size, scale + math.log(size)
        sides.append(side)
    out = np.zeros(ERRORS_PER_SITE * (len(a) - 1) + 3)
    for k, ((first, before), (second, after)) in enumerate(
        zip(sides[0], sides[1][-1 - reach :: -1], strict=False)
    ):
        for x, y in zip(a[k + 1 : k + reach], b[k + 1 : k + reach], strict=True):
            first = np.einsum("plm,lsr,mst->prt", first.reshape(4, len(x), -1), x, y, optimize=True).reshape(
                4, -1
            )
        changes = _CHANGES @ (first @ second.T).ravel() * math.exp(log + before + after)
        out[ERRORS_PER_SITE * k :][:ERRORS_PER_SITE] = changes[:ERRORS_PER_SITE]
        out[ERRORS_PER_SITE * (k + reach) :][:3] = changes[ERRORS_PER_SITE:]
    return out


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
