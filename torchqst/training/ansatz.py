"""The families of states that a fit chooses among, from a pure chain to a general mixed one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchqst.models import chain
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.noise import apply_channel
from torchqst.models.operators import hermitian_basis
from torchqst.models.pure import MPSBornMachine


@dataclass(frozen=True)
class Ansatz:
    """A state, together with which of its parts are free to change.

    Attributes:
        core: (left, q·kraus, right) for each site: a pure state, or a purification if kraus > 1.
        kraus: The Kraus dimension of the core.
        white: The angle whose squared sine is the white noise ε, or None if there is none.
        jumps: A channel ρ → ρ + Σ_j L_j ρ L_j† on each site of a pure core, or None. With T_b the
            n = q² − 1 traceless Hermitian matrices, L_j = Σ_b C_jb T_b. Shape (1, 1) makes C a multiple of
            the identity, which is depolarising noise. Otherwise a row of n² numbers holds a triangular
            complex C, and there is one row for all sites or one for each. Any channel near the identity
            has this form once the core absorbs its leading Kraus operator.
    """

    core: chain.Chain
    kraus: int = 1
    white: float | None = None
    jumps: np.ndarray | None = None

    @property
    def dim(self) -> int:
        return self.core[0].shape[1] // self.kraus

    @property
    def pure(self) -> bool:
        return self.kraus == 1 and self.white is None and self.jumps is None

    @property
    def white_noise(self) -> float:
        return math.sin(self.white or 0.0) ** 2

    @property
    def parameters(self) -> float:
        """Free complex parameters; a real one counts as half."""
        real = (self.white is not None) + (0 if self.jumps is None else self.jumps.size)
        count = chain.parameter_count(self.core) + real / 2
        if self.kraus == 1:
            return count
        for tensor in self.core:
            # Rotating a Kraus index changes nothing, and its rank cannot pass the size of the other axes.
            others = tensor.size // self.kraus
            rank = min(self.kraus, others)
            count -= (self.kraus - rank) * others + (rank**2 - 1) / 2
        return min(count, (self.dim ** min(2 * len(self.core), 64) - 1) / 2)

    def with_core(self, core: chain.Chain) -> "Ansatz":
        return replace(self, core=core)

    def model(self) -> MPSBornMachine | MixedBornMachine:
        """The state as a torch module in double precision."""
        if self.pure:
            return MPSBornMachine.from_tensors(chain.canonical(self.core, 0))
        return MixedBornMachine.from_tensors(chain.canonical(self.purification(), 0), self.white_noise)

    def purification(self) -> chain.Chain:
        """(left, q, kraus, right) for each site, not normalised, without the white noise."""
        arrays = [a.reshape(len(a), self.dim, self.kraus, -1) for a in self.core]
        if self.jumps is None:
            return arrays
        operators = kraus_operators(self.jumps, self.dim)
        return [apply_channel(operators[k % len(operators)], a) for k, a in enumerate(arrays)]


def kraus_operators(jumps: np.ndarray, dim: int) -> np.ndarray:
    """The identity and the L_j of `Ansatz.jumps`, as (rows, q², q, q)."""
    n = dim * dim - 1
    if jumps.size == 1:
        mixing = jumps[..., None] * np.eye(n)
    else:
        square = jumps.reshape(-1, n, n)
        mixing = np.tril(square) + 1j * np.tril(square.swapaxes(1, 2), -1)
    operators = np.tensordot(mixing, hermitian_basis(dim, identity_first=True)[1:], 1)
    return np.concatenate([np.broadcast_to(np.eye(dim), (len(operators), 1, dim, dim)), operators], 1)


def jump_gradient(gradient: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Turn a gradient (sites, q², q, q) in each site's `kraus_operators` into one in `jumps`."""
    basis = hermitian_basis(gradient.shape[-1], identity_first=True)[1:]
    mixing = np.tensordot(gradient[:, 1:], basis.conj(), ((2, 3), (1, 2)))
    if jumps.size == 1:
        return np.einsum("kjj", mixing.real).sum().reshape(1, 1)
    square = np.tril(mixing.real) + np.tril(mixing.imag, -1).swapaxes(1, 2)
    return square.reshape(-1, *jumps.shape).sum(0)
