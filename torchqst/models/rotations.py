"""Spin-S rotations U = exp(iθ s_y) exp(iφ s_z), which turn the direction (θ, φ) onto z."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models.base import ComplexModule
from torchqst.models.batch import Batch


def spin_operators(dim: int) -> np.ndarray:
    """s_x, s_y and s_z as (3, q, q), with the highest projection first."""
    spin = (dim - 1) / 2
    m = spin - np.arange(dim)
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.stack([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def rotation(angles: torch.Tensor, dim: int) -> torch.Tensor:
    """Unitaries (..., q, q) from angles (..., 2), differentiable and in the angles' precision."""
    if dim == 2:
        # The closed form is three times faster, and most shots are of qubits.
        half = angles.movedim(-1, 0).contiguous() / 2
        (a, c), (b, d) = half.cos(), half.sin()
        ac, ad, bc, bd = a * c, a * d, b * c, b * d
        entries = torch.stack([ac, ad, bc, -bd, -bc, -bd, ac, -ad]).movedim(0, -1).contiguous()
        return torch.view_as_complex(entries.unflatten(-1, (2, 2, 2)))
    m, vectors = np.linalg.eigh(spin_operators(dim)[1])
    projectors = np.einsum("im,jm->mij", vectors, vectors.conj()).reshape(dim, -1)
    # The shots run along the last axis, where torch is fast.
    levels, (theta, phi) = (
        torch.from_numpy(np.round(2 * m) / 2).to(angles)[:, None],
        angles.reshape(-1, 2).T.contiguous(),
    )
    theta, phi = theta * levels, phi * -levels
    # exp(iθ s_y) is real, so only real products are needed.
    wigner = (
        torch.from_numpy(projectors.real.T).to(angles) @ theta.cos()
        - torch.from_numpy(projectors.imag.T).to(angles) @ theta.sin()
    )
    wigner = wigner.unflatten(0, (dim, dim))
    parts = [(wigner * phase).flatten(0, 1).T for phase in (phi.cos(), phi.sin())]
    return torch.complex(*parts).contiguous().view(*angles.shape[:-1], dim, dim)


class LocalUnitary(ComplexModule):
    """One spin rotation per site, fixed or learnable.

    Args:
        angles: (..., sites, 2) holding (θ, φ).
        dim: The local dimension q = 2S + 1.
        learnable: Whether `angles` is a parameter rather than a buffer.

    >>> layer = qst.LocalUnitary(torch.zeros(4, 2), learnable=True)
    >>> layer.matrices().shape
    torch.Size([4, 2, 2])
    """

    angles: torch.Tensor

    def __init__(self, angles: torch.Tensor | ArrayLike, dim: int = 2, *, learnable: bool = False) -> None:
        super().__init__()
        limits.check_range("the local dimension", dim, 2, limits.MAX_DIM)
        values = torch.as_tensor(angles)
        if values.ndim < 2 or values.shape[-1] != 2 or values.is_complex():
            raise InputError(f"angles must be real with shape (..., sites, 2), got {tuple(values.shape)}")
        if not values.is_floating_point():
            values = values.to(torch.get_default_dtype())
        self.dim = dim
        if learnable:
            self.angles = nn.Parameter(values.detach().clone())
        else:
            self.register_buffer("angles", values.clone())

    def matrices(self) -> torch.Tensor:
        """The unitaries, (..., sites, q, q)."""
        return rotation(self.angles, self.dim)

    def forward(self, batch: Batch) -> Batch:
        """The batch with these rotations applied to the state before each shot's own setting."""
        matrices = self.matrices()
        return batch._replace(unitaries=batch.unitaries.to(matrices) @ matrices)
