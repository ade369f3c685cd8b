"""The locally purified Born machine."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain
from torchqst.models.base import BornMachine, check_size, scaled
from torchqst.models.forward import rescale
from torchqst.models.network import LARGEST_LOG
from torchqst.models.pure import MPSBornMachine

_MOST_SWEEPS = (
    40  # Of the search for the dominant state. An even number leaves the chain the right way round.
)
_SETTLED = 1e-12  # The −ln F² between two sweeps at which that search stops.


class MixedBornMachine(BornMachine):
    """A mixed state ρ = (1 − ε)·Tr_kraus |Ψ⟩⟨Ψ| + ε·I/q^N, positive by construction.

    `tensors[k]` is a complex parameter of shape (left, physical, kraus, right). The white noise
    ε = sin²(`noise_angle`) is a parameter too; at exactly 0 its gradient vanishes and it stays there.

    Args:
        sites: The number of sites.
        dim: The local dimension q.
        bond: The starting bond dimension.
        kraus: The starting Kraus dimension.
        white_noise: The starting ε.
        seed: Fixes the starting tensors.

    >>> model = qst.MixedBornMachine(3, kraus=2)
    >>> round(model.to_dense().trace().real.item(), 4), model.purity().item() < 1
    (1.0, True)
    """

    AXES = ("left", "physical", "kraus", "right")

    def __init__(
        self,
        sites: int,
        dim: int = 2,
        bond: int = 2,
        kraus: int = 2,
        *,
        white_noise: float = 0.01,
        seed: int = 0,
        dtype: torch.dtype = torch.complex64,
        device: Any = None,
    ) -> None:
        check_size(sites, dim, bond, kraus)
        start = chain.random_chain([bond] * (sites - 1), dim * kraus, np.random.default_rng(seed))
        super().__init__([a.reshape(a.shape[0], dim, kraus, -1) for a in start], dtype, device)
        self.noise_angle = _angle(white_noise, self.tensors[0])

    @classmethod
    def from_tensors(
        cls, tensors: Sequence[torch.Tensor | ArrayLike], white_noise: float = 0.0, *, order: Any = None
    ) -> Self:
        """A model holding copies of these (left, physical, kraus, right) tensors."""
        model = super().from_tensors(tensors, order=order)
        model.noise_angle = _angle(white_noise, model.tensors[0])
        return model

    @property
    def white_noise(self) -> float:
        """ε, the weight of the maximally mixed state."""
        return math.sin(self.noise_angle.item()) ** 2

    @property
    def kraus_dimensions(self) -> list[int]:
        """The Kraus dimension of each site."""
        return [tensor.shape[2] for tensor in self.tensors]

    def _reference(
        self, rows: torch.Tensor, tensors: list[torch.Tensor], white: torch.Tensor
    ) -> torch.Tensor:
        return purified_log_probability(rows, tensors, white)

    def _white(self) -> torch.Tensor:
        return self.noise_angle.sin().square()

    def fidelity(self, other: BornMachine) -> torch.Tensor:
        """√⟨ψ|ρ|ψ⟩ for a pure state, which is Uhlmann's root fidelity.

        That measure has no efficient form between two mixed states. For those this is
        √(2·Tr ρσ / (Tr ρ² + Tr σ²)), which is 1 only for equal states and |⟨a|b⟩| for pure ones.
        """
        product = self._trace_product(other)
        if isinstance(other, MixedBornMachine):
            product = 2 * product / (self.purity() + other.purity())
        return product.clamp_min(0).sqrt()

    def purity(self) -> torch.Tensor:
        """Tr ρ², a differentiable scalar."""
        return self._trace_product(self)

    def dominant_state(self) -> MPSBornMachine:
        """The pure state with the largest ⟨ψ|ρ|ψ⟩ among those with this model's bonds."""
        state = MPSBornMachine.from_tensors(_dominant(self.arrays()), order=self.order)
        return state.to(self.noise_angle.device, self.noise_angle.dtype)

    def to_dense(self) -> torch.Tensor:
        """The density matrix (q**sites, q**sites), refused past 2**26 entries."""
        limits.check_dense(f"the density matrix of {self.sites} sites", self.dim, 2 * self.sites)
        tensors = scaled(self.tensors)
        left = right = tensors[0].new_ones(1, 1, 1, 1)
        for a in tensors[: self.sites // 2]:
            left = torch.einsum("ijlm,lskr->ijmskr", left, a)
            left = torch.einsum("ijmskr,mtku->isjtru", left, a.conj()).flatten(0, 1).flatten(1, 2)
        for a in reversed(tensors[self.sites // 2 :]):
            right = torch.einsum("ijru,lskr->ijulsk", right, a)
            right = torch.einsum("ijulsk,mtku->sitjlm", right, a.conj()).flatten(0, 1).flatten(1, 2)
        size = self.dim**self.sites
        rho = self._by_number(torch.einsum("ijlm,stlm->isjt", left, right).reshape(size, size))
        noise = self._white()
        return (1 - noise) * rho + noise / size * torch.eye(size, dtype=rho.dtype, device=rho.device)

    def purification(self) -> tuple[list[np.ndarray], float]:
        return self.arrays(), self.white_noise

    def extra_repr(self) -> str:
        kraus = max(self.kraus_dimensions)
        return f"{super().extra_repr()}, largest_kraus={kraus}, white_noise={self.white_noise:.3g}"

    def _trace_product(self, other: BornMachine) -> torch.Tensor:
        own, other = self._alike(other)
        env = self.tensors[0].new_ones(1, 1, 1, 1)
        for a, b in zip(scaled(own.tensors), scaled(other.tensors), strict=True):
            b = b.to(a).reshape(*b.shape[:2], -1, b.shape[-1])
            env = torch.einsum("lmno,lskr->mnoskr", env, a)
            env = torch.einsum("mnoskr,osjw->mnkrjw", env, b.conj())
            env = torch.einsum("mnkrjw,ntjv->mkrwtv", env, b)
            env = torch.einsum("mkrwtv,mtku->ruvw", env, a.conj())
        kept = (1 - self._white()) * (1 - other._white().to(env.real))
        return kept * env.real.squeeze() + (1 - kept) * float(self.dim) ** -self.sites


def purified_log_probability(
    rows: torch.Tensor, tensors: list[torch.Tensor], white: torch.Tensor
) -> torch.Tensor:
    """ln p (...) in plain torch, for rows (..., sites, q) and the sites of a purification of norm 1."""
    env = rows.new_ones(*rows.shape[:-2], 1, 1)
    exponent = white.new_zeros(())
    for tensor, row in zip(tensors, rows.unbind(-2), strict=True):
        branch = torch.einsum("...s,lskr->...klr", row, tensor)
        env = (branch.mH @ env.unsqueeze(-3) @ branch).sum(-3)
        env, power = rescale(env, (-2, -1))
        exponent = exponent + power
    tiny = torch.finfo(white.dtype).tiny
    signal = env[..., 0, 0].real.clamp_min(tiny).log() + math.log(2) * exponent
    maximally_mixed = (rows.abs().square().sum(-1) / rows.shape[-1]).log().sum(-1)
    flat = maximally_mixed + white.clamp_min(tiny).log()
    # Even a tiny ε would outweigh an unlikely outcome of a long chain.
    flat = torch.where(white > 0, flat, signal.detach() - LARGEST_LOG)
    return torch.logaddexp(signal + (1 - white).clamp_min(tiny).log(), flat)


def _angle(white_noise: float, like: torch.Tensor) -> nn.Parameter:
    if not 0 <= white_noise <= 1:
        raise InputError(f"white noise must lie between 0 and 1, got {white_noise}")
    return nn.Parameter(like.detach().real.new_tensor(math.asin(math.sqrt(white_noise))))


def _dominant(arrays: list[np.ndarray]) -> chain.Chain:
    """Maximise ⟨ψ|ρ|ψ⟩ one site at a time, starting from each site's heaviest Kraus branch."""
    rho = chain.canonical(arrays, 0)
    psi = _heaviest_branches(rho)
    ahead = [np.ones((1, 1, 1, 1))]
    for purified, pure in zip(chain.mirrored(rho)[:-1], chain.mirrored(psi)[:-1], strict=True):
        ahead.append(_extended(ahead[-1], purified, pure))
    for sweep in range(_MOST_SWEEPS):
        improved, ahead = _sweep(rho, ahead)
        settled = chain.log_fidelity_squared(psi, improved) > -_SETTLED
        # The next sweep runs the other way.
        rho = chain.mirrored(rho)
        psi = chain.mirrored(improved)
        right_way_round = sweep % 2 == 1
        if settled and right_way_round:
            break
    return psi


def _heaviest_branches(rho: chain.Chain) -> chain.Chain:
    """The pure state that keeps, site after site, the Kraus branch with the most weight."""
    psi = []
    carry = np.ones((1, 1))
    for tensor in rho:
        here = np.tensordot(carry, tensor, 1)
        branch = _top_eigenvector(np.einsum("lskr,lsjr->kj", here.conj(), here))
        pure = np.einsum("lskr,k->lsr", tensor, branch)
        psi.append(pure)
        so_far = (carry @ pure.reshape(len(tensor), -1)).reshape(-1, tensor.shape[-1])
        _, carry = np.linalg.qr(so_far)
        carry = carry / np.linalg.norm(carry)
    return chain.canonical(psi, 0)


def _sweep(rho: chain.Chain, ahead: list[np.ndarray]) -> tuple[chain.Chain, list[np.ndarray]]:
    """The best ψ at each site in turn, and the environments left behind. `ahead` has the nearest one last."""
    psi: chain.Chain = []
    behind = [np.ones((1, 1, 1, 1))]
    for purified, right in zip(rho, reversed(ahead), strict=True):
        left = np.einsum("lnmo,lskr,mtku->nsotru", behind[-1], purified, purified.conj(), optimize=True)
        matrix = np.einsum("nsotru,rvuw->nsvotw", left, right, optimize=True)
        shape = matrix.shape[:3]
        pure = _top_eigenvector(matrix.reshape(math.prod(shape), -1)).reshape(shape)
        if len(psi) < len(rho) - 1:
            isometry, _ = np.linalg.qr(pure.reshape(-1, shape[-1]))
            pure = isometry.reshape(*shape[:2], -1)
            behind.append(_extended(behind[-1], purified, pure))
        psi.append(pure)
    return psi, behind


def _extended(env: np.ndarray, purified: np.ndarray, pure: np.ndarray) -> np.ndarray:
    """An environment (ρ, ψ*, ρ*, ψ) of ⟨ψ|ρ|ψ⟩ past one more site, up to a factor."""
    half = np.einsum("lskr,nsv->lnkrv", purified, pure.conj())
    env = np.einsum("lnmo,lnkrv,mokuw->rvuw", env, half, half.conj(), optimize=True)
    return env / np.abs(env).max()


def _top_eigenvector(matrix: np.ndarray) -> np.ndarray:
    _, vectors = np.linalg.eigh(matrix)
    return vectors[:, -1]
