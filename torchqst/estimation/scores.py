"""How each shot's probability responds to a small change of the state on one or two sites.

The derivative of ln p in some direction is a shot's score. Under the true state its mean is zero.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from torchqst.kernels.effects import Effects
from torchqst.models.network import Network
from torchqst.models.operators import hermitian_basis
from torchqst.models.rotations import spin_operators

_CHUNK = 2**23  # Numbers held for one chunk of records, so that they stay near the cache.
# The signs that I, Z, X, Y (columns) take under the errors I, Z, X, Y (rows), in `hermitian_basis` order.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
_PAIR_SIGNS = np.kron(_SIGNS[1:], _SIGNS[1:])


class Surroundings:
    """The environments of some records at every bond of a network, in single precision.

    Attributes:
        records: The records' numbers.
        rows: For each site (records, width): the effects, or complex rows for a chain of amplitudes.
        left: For each bond (records, bond), the sites before it, of unit length; and `right` those after.
        signal: (records,) the share of each probability that is not white noise.
    """

    def __init__(self, network: Network, effects: Effects, records: np.ndarray) -> None:
        dtype, bonds = torch.float32 if network.operators else torch.complex64, network.bonds
        vectors = torch.from_numpy(effects.vectors(slice(None), records).astype(np.float32, order="C"))
        self.records, self.rows = records, vectors.view(dtype).transpose(0, 1).contiguous()
        self.tensors = [
            torch.tensor(a[: bonds[k], :, : bonds[k + 1]]).to(dtype) for k, a in enumerate(network.tensors)
        ]
        self.left, self.right = ([torch.ones(len(records), 1, dtype=dtype)] for _ in range(2))
        log = torch.zeros(len(records), dtype=torch.float64)
        for k in range(len(self.tensors)):
            env = self.before(k) @ self.tensors[k].flatten(0, 1)
            length = _length(env)
            self.left.append(env / length)
            log += length[:, 0].log() * (1 if network.operators else 2)
        for k in reversed(range(len(self.tensors))):
            env = _outer(self.rows[k], self.right[0]) @ self.tensors[k].flatten(1).T
            self.right.insert(0, env / _length(env))
        self.signal = torch.sigmoid(log - network.levels()[1]).float()

    @classmethod
    def of(cls, network: Network, effects: Effects, records: np.ndarray) -> Iterator["Surroundings"]:
        """The records a chunk at a time."""
        step = max(256, _CHUNK // int(network.bonds.sum() * 2 + 16 * len(network.bonds)))
        return (
            cls(network, effects, records[start : start + step]) for start in range(0, len(records), step)
        )

    def before(self, site: int) -> torch.Tensor:
        """(records, left·width) all before a site, times its effect."""
        return _outer(self.left[site], self.rows[site])

    def after(self, site: int) -> torch.Tensor:
        """(records, width·right) a site's effect, times all after it."""
        return _outer(self.rows[site], self.right[site + 1])

    def slopes(self, site: int) -> torch.Tensor:
        """(records, width) the derivative of ln(chain) in a site's row, times the share of the signal."""
        opened = (self.left[site] @ self.tensors[site].flatten(1)).unflatten(1, (self.rows.shape[2], -1))
        slopes = (opened * self.right[site + 1].unsqueeze(1)).sum(2)
        return slopes * self.inverse((slopes * self.rows[site]).sum(1)).unsqueeze(1)

    def inverse(self, value: torch.Tensor) -> torch.Tensor:
        """signal/value for values (records,) of the chain, kept finite where rounding hides them."""
        return self.signal * value.conj() / (value.abs().square() + 1e-14)

    def rotation_scores(self) -> torch.Tensor:
        """(records, sites, 3) the derivatives of ln p in a turn of each site about x, y and z."""
        amplitudes, width = self.rows.is_complex(), self.rows.shape[2]
        generators = 2j * spin_operators(width) if amplitudes else _adjoint_spins(math.isqrt(width))
        turned = self.rows @ self.rows.new_tensor(generators).transpose(0, 1).flatten(1)
        slopes = torch.stack([self.slopes(k) for k in range(len(self.tensors))])
        return (turned.unflatten(2, (3, -1)) * slopes.unsqueeze(2)).sum(3).real.transpose(0, 1)

    def error_scores(self) -> torch.Tensor:
        """(records, 12·sites − 9) p(shot | PρP)/p(shot) − 1 for Pauli errors P on one qubit, then on two."""
        singles = [self.slopes(k) * self.rows[k] for k in range(len(self.tensors))]
        pairs = []
        for k, (a, b) in enumerate(zip(self.tensors, self.tensors[1:], strict=False)):
            first = (self.left[k] @ a.flatten(1)).unflatten(1, (4, -1))
            second = (self.right[k + 2] @ b.permute(2, 0, 1).flatten(1)).unflatten(1, (-1, 4))
            terms = (first @ second).flatten(1) * _outer(self.rows[k], self.rows[k + 1])
            pairs.append(terms * self.inverse(terms.sum(1)).unsqueeze(1))
        return _changes(singles, pairs)


def error_slopes(state: Network, other: Network) -> np.ndarray:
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
    pairs = [
        torch.from_numpy((first @ second.T).reshape(1, 16) * math.exp(log + before + after))
        for (first, before), (second, after) in zip(sides[0], sides[1][-2::-1], strict=False)
    ]
    singles = [pair.view(1, 4, 4).sum(2) for pair in pairs] + [pairs[-1].view(1, 4, 4).sum(1)]
    return _changes(singles, pairs)[0].numpy()


def _adjoint_spins(dim: int) -> np.ndarray:
    """(3, q², q²) the maps ρ → i·[s, ρ] in `hermitian_basis`."""
    basis = hermitian_basis(dim)
    return 2 * np.einsum("aij,xjk,bki->xab", basis, 1j * spin_operators(dim), basis).real


def _changes(singles: list[torch.Tensor], pairs: list[torch.Tensor]) -> torch.Tensor:
    """What each error adds to a sum that is split by the Pauli on a site (n, 4), or on two (n, 16)."""
    parts = (singles, _SIGNS[1:]), (pairs, _PAIR_SIGNS)
    return torch.cat([(torch.stack(t, 1) @ t[0].new_tensor(signs.T - 1)).flatten(1) for t, signs in parts], 1)


def _length(vectors: torch.Tensor) -> torch.Tensor:
    """(records, 1). Torch's norm of complex numbers is far slower than that of their parts."""
    return vectors.view(torch.float32).norm(dim=1, keepdim=True) + 1e-20


def _outer(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    return (first.unsqueeze(2) * second.unsqueeze(1)).flatten(1)
