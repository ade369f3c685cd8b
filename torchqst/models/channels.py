"""Families of noise that a fit can learn on top of a pure state.

A family is a subclass of `Channel` that says what its Kraus operators are. Its action on a chain and its
gradient follow from those. A channel may carry a classical memory along the chain, to correlate errors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch

from torchqst.models import chain
from torchqst.models.noise import apply_channel
from torchqst.models.operators import hermitian_basis


@dataclass(frozen=True)
class Channel:
    """Noise with the real parameters `values`, which a checkpoint stores under `key`."""

    key: ClassVar[str]
    values: np.ndarray

    @property
    def name(self) -> str:
        """The family in words, for reports."""
        raise NotImplementedError

    @property
    def memory(self) -> int:
        """The states of its memory. The bonds of a chain grow by this factor."""
        return 1

    def kraus(self, values: torch.Tensor, dim: int) -> torch.Tensor:
        """(rows, memory before, memory after, count, q, q) at other values.

        The rows repeat along the chain, and the memory starts at 0.
        """
        raise NotImplementedError

    def unit(self, sites: int, dim: int) -> float | np.ndarray:
        """The change of each value that costs about one nat a shot, as a unit move of the state does."""
        raise NotImplementedError

    def amplified(self, factor: float) -> Self:
        """With its errors about so many times as frequent."""
        return replace(self, values=math.sqrt(factor) * self.values)

    def apply(self, arrays: chain.Chain) -> chain.Chain:
        """Purified sites (left, q, kraus, right) after this noise, not normalised."""
        operators = self.kraus(torch.from_numpy(self.values), arrays[0].shape[1]).numpy()
        out = []
        for k, array in enumerate(arrays):
            here = operators[k % len(operators)]
            if k == 0:
                here = here[:1]
            memory = here.shape[1]
            handed_on = np.ones((memory, 1)) if k == len(arrays) - 1 else np.eye(memory)
            # The Kraus index records the memory too, which keeps it classical.
            joint = np.einsum("hgjst,gf->hgjstf", here, handed_on)
            out.append(apply_channel(joint.reshape(len(joint), -1, *joint.shape[3:]), array))
        return out


def transfer(
    channels: Sequence[Channel], values: Sequence[torch.Tensor], sites: int, dim: int
) -> torch.Tensor:
    """The channels in turn, at these values, as a map (sites, memory, q², q², memory) of operator chains."""
    basis = torch.from_numpy(hermitian_basis(dim))
    total = None
    for channel, value in zip(channels, values, strict=True):
        kraus = channel.kraus(value, dim)
        step = torch.einsum("aus,nhgjst,btv,nhgjuv->nhabg", basis, kraus, basis, kraus.conj()).real
        if 1 < len(step) < sites:
            step = step.repeat(sites // len(step), 1, 1, 1, 1)
        if total is not None:
            step = torch.einsum("nhabg,nibcf->nihacfg", step, total).flatten(5).flatten(1, 2)
        total = step
    assert total is not None
    total = total.expand(sites, *total.shape[1:])
    # The last site hands no memory on.
    last = torch.nn.functional.pad(total[-1:].sum(-1, keepdim=True), (0, total.shape[-1] - 1))
    return torch.cat([total[:-1], last])


class LocalChannel(Channel):
    """ρ → ρ + Σ_j L_j ρ L_j† on each site by itself.

    With T_b the n = q² − 1 traceless Hermitian matrices, L_j = Σ_b C_jb T_b. A row of one value makes C a
    multiple of the identity, which is depolarising noise, and one of n² values holds a triangular complex C.
    There is one row for all sites or one for each; a process may have one for its inputs and one for its
    outputs. Any channel near the identity has this form once the pure state absorbs its leading Kraus
    operator.
    """

    key = "jumps"

    @property
    def _depolarising(self) -> bool:
        return self.values.shape[1] == 1

    @property
    def name(self) -> str:
        if self._depolarising:
            return "local depolarising noise"
        return "one local channel for all sites" if len(self.values) == 1 else "a local channel for each site"

    def kraus(self, values: torch.Tensor, dim: int) -> torch.Tensor:
        n = dim * dim - 1
        traceless = torch.from_numpy(hermitian_basis(dim))[1:]
        square = values[..., None] * torch.eye(n) if values.shape[1] == 1 else values.reshape(-1, n, n)
        # The lower triangle holds the real part of C, and the upper one its imaginary part.
        coefficients = torch.complex(square.tril(), square.mT.tril(-1))
        jumps = torch.tensordot(coefficients, traceless, 1)
        identity = torch.eye(dim).expand(len(jumps), 1, dim, dim)
        return torch.cat([identity, jumps], 1)[:, None, None]

    def unit(self, sites: int, dim: int) -> float:
        # A number that acts in many places moves the state further.
        jumps_per_value = dim**2 - 1 if self._depolarising else 1
        return math.sqrt(dim * len(self.values) / sites / jumps_per_value)
