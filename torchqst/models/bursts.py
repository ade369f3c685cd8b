"""Errors that come in bursts along the chain, as a faulty gate's do once later gates have spread them."""

import math

import numpy as np
import torch

from torchqst.models.channels import Channel
from torchqst.models.operators import hermitian_basis

BURST_BOND = 8  # The largest bond to put bursts on: they double it, and observables cost its fifth power.


class Bursts(Channel):
    """A Markov chain of two states runs along the sites, and its second state depolarises its site fully.

    The squared sines of the two values are the chances to start a burst, and to stay in one. The memory
    doubles the bonds of the purification.
    """

    key = "bursts"

    @classmethod
    def of(cls, start: float, stay: float) -> "Bursts":
        """From the two chances."""
        return cls(np.arcsin(np.sqrt(np.clip([start, stay], 0, 1))))

    @property
    def name(self) -> str:
        return "bursts of errors"

    @property
    def memory(self) -> int:
        return 2

    def kraus(self, values: torch.Tensor, dim: int) -> torch.Tensor:
        # What happens to a site depends on the memory after it: nothing, or full depolarisation.
        operators = torch.zeros(2, dim * dim, dim, dim, dtype=torch.complex128)
        operators[0, 0] = torch.eye(dim)
        operators[1] = torch.from_numpy(hermitian_basis(dim) / math.sqrt(dim))
        transitions = torch.stack([values.cos(), values.sin()], 1)  # (memory before, memory after)
        return (transitions[..., None, None, None] * operators)[None]

    def amplified(self, factor: float) -> "Bursts":
        start, stay = np.sin(self.values) ** 2
        return Bursts.of(factor * start, stay)

    def unit(self, sites: int, dim: int) -> np.ndarray:
        # A burst can start on every site, but only the few shots that have one show its length.
        return np.array([sites**-0.5, 3.0])
