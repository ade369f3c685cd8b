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
        return _qubit_rotation(angles)
    eigenvalues, vectors = np.linalg.eigh(spin_operators(dim)[1])
    projectors = np.einsum("im,jm->mij", vectors, vectors.conj()).reshape(dim, -1)
    levels = torch.from_numpy(np.round(2 * eigenvalues) / 2).to(angles)[:, None]
    # The shots run along the last axis, where torch is fast.
    theta, phi = angles.reshape(-1, 2).T.contiguous()
    y_phases = theta * levels
    z_phases = phi * -levels
    # exp(iθ s_y) is real, so only real products are needed.
    real = torch.from_numpy(projectors.real.T).to(angles)
    imaginary = torch.from_numpy(projectors.imag.T).to(angles)
    wigner = (real @ y_phases.cos() - imaginary @ y_phases.sin()).unflatten(0, (dim, dim))
    parts = [(wigner * factor).flatten(0, 1).T for factor in (z_phases.cos(), z_phases.sin())]
    return torch.complex(*parts).contiguous().view(*angles.shape[:-1], dim, dim)


def _qubit_rotation(angles: torch.Tensor) -> torch.Tensor:
    """The closed form for q = 2, which is three times faster."""
    halves = angles.movedim(-1, 0).contiguous() / 2
    cos_theta, cos_phi = halves.cos()
    sin_theta, sin_phi = halves.sin()
    # U = [[a, b], [−b*, a*]].
    a_real = cos_theta * cos_phi
    a_imag = cos_theta * sin_phi
    b_real = sin_theta * cos_phi
    b_imag = -(sin_theta * sin_phi)
    top = [a_real, a_imag, b_real, b_imag]
    bottom = [-b_real, b_imag, a_real, -a_imag]
    entries = torch.stack(top + bottom).movedim(0, -1).contiguous()
    return torch.view_as_complex(entries.unflatten(-1, (2, 2, 2)))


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
