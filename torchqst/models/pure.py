"""The matrix-product-state Born machine."""

import math
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain
from torchqst.models.base import BornMachine, check_size, scaled
from torchqst.models.forward import contract


class MPSBornMachine(BornMachine):
    """A pure state with p(outcome | setting) = |⟨outcome|U|ψ⟩|² / ⟨ψ|ψ⟩.

    `tensors[k]` is a complex parameter of shape (left, physical, right). A new model is drawn from `seed`.

    Args:
        sites: The number of sites.
        dim: The local dimension q.
        bond: The starting bond dimension, lowered near the ends.
        seed: Fixes the starting tensors.

    >>> model = qst.MPSBornMachine(6, bond=4)
    >>> model.bond_dimensions
    [2, 4, 4, 4, 2]
    >>> model(qst.simulate(model, 100)[:]).shape
    torch.Size([100])
    """

    AXES = ("left", "physical", "right")

    def __init__(
        self,
        sites: int,
        dim: int = 2,
        bond: int = 2,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.complex64,
        device: Any = None,
    ) -> None:
        check_size(sites, dim, bond)
        start = chain.random_chain([bond] * (sites - 1), dim, np.random.default_rng(seed))
        super().__init__(start, dtype, device)

    @classmethod
    def from_dense(cls, vector: torch.Tensor | ArrayLike, dim: int = 2) -> Self:
        """The normalised state of a vector (q**sites,), whose most significant index is site 0."""
        values = vector.numpy(force=True) if isinstance(vector, torch.Tensor) else np.asarray(vector)
        limits.check_range("the local dimension", dim, 2, limits.MAX_DIM)
        sites = round(np.log(max(values.size, 1)) / np.log(dim))
        if values.ndim != 1 or sites < 1 or dim**sites != values.size or values.dtype.kind not in "iufc":
            raise InputError(
                f"a state vector must be numbers whose length is a power of {dim}, "
                f"got {values.dtype} with shape {values.shape}"
            )
        if not np.isfinite(values).all() or not values.any():
            raise InputError("a state vector must be finite and not all zero")
        return cls.from_tensors(chain.from_vector(values, dim, sites))

    def _reference(
        self, rows: torch.Tensor, tensors: list[torch.Tensor], white: torch.Tensor
    ) -> torch.Tensor:
        amplitude, exponent = contract(tensors, rows)
        return 2 * (amplitude.abs().log() + math.log(2) * exponent)

    def overlap(self, other: "MPSBornMachine") -> torch.Tensor:
        """⟨self|other⟩ between the normalised states, a differentiable complex scalar."""
        own, other = self._alike(other)
        env = self.tensors[0].new_ones(1, 1)
        for bra, ket in zip(scaled(own.tensors), scaled(other.tensors), strict=True):
            half = (env @ ket.to(bra).flatten(1)).reshape(-1, ket.shape[-1])
            env = bra.flatten(0, 1).mH @ half
        return env.squeeze()

    def fidelity(self, other: BornMachine) -> torch.Tensor:
        """Uhlmann's root fidelity: |⟨self|other⟩|, or √⟨self|ρ|self⟩ for a mixed state."""
        if isinstance(other, MPSBornMachine):
            return self.overlap(other).abs()
        return other.fidelity(self)

    def purity(self) -> torch.Tensor:
        """Tr ρ², which is 1."""
        return self.tensors[0].real.new_ones(())

    def to_dense(self) -> torch.Tensor:
        """The normalised vector (q**sites,), refused past 2**26 entries."""
        limits.check_dense(f"the state vector of {self.sites} sites", self.dim, self.sites)
        tensors = scaled(self.tensors)
        # Meeting in the middle keeps every intermediate below the size of the result.
        left = right = tensors[0].new_ones(1, 1)
        for tensor in tensors[: self.sites // 2]:
            left = (left @ tensor.flatten(1)).reshape(-1, tensor.shape[-1])
        for tensor in reversed(tensors[self.sites // 2 :]):
            right = (tensor.flatten(0, 1) @ right).reshape(tensor.shape[0], -1)
        return self._by_number((left @ right).flatten())

    def purification(self) -> tuple[list[np.ndarray], float]:
        return [array[:, :, None] for array in self.arrays()], 0.0
