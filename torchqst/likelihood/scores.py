"""How each shot's probability responds to a small change of the state on one or two sites.

The derivative of ln p in some direction is a shot's score. Under the true state its mean is zero.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from torchqst.kernels.effects import Effects
from torchqst.kernels.parallel import each_in_parallel
from torchqst.models.network import LARGEST_LOG, Network
from torchqst.models.operators import hermitian_basis
from torchqst.models.rotations import spin_operators

_CHUNK = 2048  # Records at once: enough to hide NumPy's overhead, and one site's arrays stay in the cache.
_MOST_NUMBERS = 2**24  # Fewer records are taken where their environments would pass this.
_SMALLEST_CHUNK = 256  # But not fewer than this.
_ROUNDING = 1e-14  # A squared value of the chain below this is lost in single precision.
_TINY = 1e-300  # It keeps the log of 0 finite.
# The signs that I, Z, X, Y (columns) take under the errors I, Z, X, Y (rows), in `hermitian_basis` order.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
# What errors add to a sum that is split by the Paulis on two sites: three errors on the first site alone,
# nine on both, and three on the second.
_NO_ERROR = _SIGNS[:1]
_ERRORS = _SIGNS[1:]
_CHANGES = (
    np.vstack([np.kron(_ERRORS, _NO_ERROR), np.kron(_ERRORS, _ERRORS), np.kron(_NO_ERROR, _ERRORS)]) - 1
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
        self.records = records
        rows = effects.vectors(records).astype(np.float32, copy=False)
        self.rows = rows if network.operators else rows[:, ::2] + 1j * rows[:, 1::2]
        self.tensors = [tensor.astype(self.rows.dtype) for tensor in _unpadded(network)]

        power = 1 if network.operators else 2  # An amplitude is squared.
        log = np.zeros(len(records))
        self.left = [np.ones((1, len(records)), self.rows.dtype)]
        for site, tensor in enumerate(self.tensors):
            env = tensor.reshape(-1, tensor.shape[2]).T @ self.before(site)
            log += np.log(_normalise(env)) * power
            self.left.append(env)

        self.right = [np.ones((1, len(records)), self.rows.dtype)]
        for tensor, row in zip(self.tensors[::-1], self.rows[::-1], strict=True):
            env = tensor.reshape(len(tensor), -1) @ _outer(row, self.right[0])
            _normalise(env)
            self.right.insert(0, env)

        _, floor = network.levels()
        noise_to_signal = np.exp(np.minimum(floor - log, LARGEST_LOG).astype(np.float32))
        self.signal = 1 / (1 + noise_to_signal)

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

    def error_scores(self, reach: int = 1) -> np.ndarray:
        """(12·sites − 9, records) p(shot | PρP)/p(shot) − 1 for the Pauli errors P on one or two qubits.

        Each site has its three own, in the order Z, X, Y, and then the nine with the site `reach` further
        on, which are 0 where there is none.
        """
        sites = len(self.tensors)
        changes = _CHANGES.astype(np.float32)
        scores = np.zeros((ERRORS_PER_SITE * (sites - 1) + 3, len(self.records)), np.float32)
        for first in range(sites - reach):
            second = first + reach
            terms = self._pauli_terms(first, second)
            np.matmul(changes[:ERRORS_PER_SITE], terms, out=scores[_all_errors(first)])
            starts_no_pair = second + reach >= sites
            if starts_no_pair:
                scores[_own_errors(second)] = changes[ERRORS_PER_SITE:] @ terms
        return scores

    def _pauli_terms(self, first: int, second: int) -> np.ndarray:
        """(16, records) the signal, split by the Paulis on two qubits."""
        head = self._opened(first)
        for site in range(first + 1, second):
            between = self.tensors[site]
            with_effect = (head[:, :, None] * self.rows[site]).reshape(4, -1, len(self.records))
            head = between.reshape(-1, between.shape[2]).T @ with_effect
        tensor = self.tensors[second]
        tail = (tensor.reshape(-1, tensor.shape[2]) @ self.right[second + 1]).reshape(len(tensor), 4, -1)
        terms = np.einsum("amv,mbv->abv", head, tail)
        terms *= self.rows[second]
        total = np.einsum("abv,av->v", terms, self.rows[first])
        terms *= (self.rows[first] * self.inverse(total))[:, None]
        return terms.reshape(16, -1)

    def _opened(self, site: int) -> np.ndarray:
        """(width, right, records) all before a site, and its tensor."""
        tensor = self.tensors[site]
        return (tensor.reshape(len(tensor), -1).T @ self.left[site]).reshape(*tensor.shape[1:], -1)


def error_slopes(state: Network, other: Network, reach: int = 1) -> np.ndarray:
    """(12·sites − 9,) Tr(PρP·σ) − Tr ρσ for the errors of `error_scores`, between chains of operators."""
    ours = _unpadded(state)
    theirs = _unpadded(other)
    sites = len(ours)
    log_signal = math.log((1 - state.white) * (1 - other.white) + _TINY) - state.log_norm - other.log_norm
    from_left = _open_overlaps(ours, theirs)
    from_right = _open_overlaps(_mirrored(ours), _mirrored(theirs))[::-1]
    slopes = np.zeros(ERRORS_PER_SITE * (sites - 1) + 3)
    for first in range(sites - reach):
        second = first + reach
        head, log_head = from_left[first]
        tail, log_tail = from_right[second]
        for site in range(first + 1, second):
            head = head.reshape(4, len(ours[site]), -1)
            head = np.einsum("plm,lsr,mst->prt", head, ours[site], theirs[site], optimize=True).reshape(4, -1)
        changes = _CHANGES @ (head @ tail.T).ravel() * math.exp(log_signal + log_head + log_tail)
        slopes[_all_errors(first)] = changes[:ERRORS_PER_SITE]
        slopes[_own_errors(second)] = changes[ERRORS_PER_SITE:]
    return slopes


def _open_overlaps(ours: list[np.ndarray], theirs: list[np.ndarray]) -> list[tuple[np.ndarray, float]]:
    """For each site, two chains' overlap (4, bond·bond) up to its open Pauli, and the log of its scale."""
    env = np.ones((1, 1))
    log_scale = 0.0
    overlaps = []
    for our, their in zip(ours, theirs, strict=True):
        opened = our.transpose(1, 2, 0) @ (env @ their.swapaxes(0, 1))
        overlaps.append((opened.reshape(4, -1), log_scale))
        size = np.abs(opened).max() + _TINY
        env = opened.sum(0) / size
        log_scale += math.log(size)
    return overlaps


def _unpadded(network: Network) -> list[np.ndarray]:
    """Each site's tensor (left, width, right)."""
    bonds = network.bonds
    return [tensor[: bonds[k], :, : bonds[k + 1]] for k, tensor in enumerate(network.tensors)]


def _mirrored(tensors: list[np.ndarray]) -> list[np.ndarray]:
    return [tensor.T for tensor in tensors[::-1]]


def _all_errors(site: int) -> slice:
    """Where a site's three own errors and the nine of its pair stand among all errors."""
    return slice(ERRORS_PER_SITE * site, ERRORS_PER_SITE * (site + 1))


def _own_errors(site: int) -> slice:
    return slice(ERRORS_PER_SITE * site, ERRORS_PER_SITE * site + 3)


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
