"""The faults of single qubits as an experimenter names them: a rotation, Pauli errors and decay."""

import math

import numpy as np
import torch

from torchqst.models.channels import Channel
from torchqst.models.observables import PAULI

SIGMA = np.array([PAULI[letter] for letter in "IXYZ"])


class Faults(Channel):
    """On each qubit a rotation exp(−i·θ·σ/2), then decay to |0⟩, then X, Y or Z at random.

    A row of the values (sites, 7) holds θ, then three numbers whose squares are the odds of X, Y and Z
    against no error, and then an angle whose squared sine is the chance to decay.
    """

    key = "faults"

    @property
    def name(self) -> str:
        return "faults of single qubits"

    def kraus(self, values: torch.Tensor, dim: int) -> torch.Tensor:
        sigma, zero, one = torch.from_numpy(SIGMA), torch.zeros(len(values)), torch.ones(len(values))
        angle = (values[:, :3].square().sum(1, keepdim=True) + 1e-20).sqrt()
        parts = torch.cat([(angle / 2).cos() + 0j, -1j * (angle / 2).sin() * values[:, :3] / angle], 1)
        kept, lost = values[:, 6].cos(), values[:, 6].sin()
        decay = torch.stack([one, zero, zero, kept, zero, lost, zero, zero], 1).view(-1, 2, 2, 2) + 0j
        odds = torch.cat([one[:, None], values[:, 3:6]], 1)
        flips = (odds / odds.norm(dim=1, keepdim=True))[..., None, None] * sigma
        turned = decay @ torch.tensordot(parts, sigma, 1)[:, None]
        return (flips[:, :, None] @ turned[:, None]).flatten(1, 2)[:, None, None]

    def unit(self, sites: int, dim: int) -> np.ndarray:
        return np.tile([2.0, 2.0, 2.0, 1.0, 1.0, 1.0, math.sqrt(2)], sites)

    def rates(self) -> np.ndarray:
        """(sites, 7) θ, the chances of X, Y and Z, and the chance to decay."""
        odds = self.values[:, 3:6] ** 2
        return np.hstack(
            [self.values[:, :3], odds / (1 + odds.sum(1, keepdims=True)), np.sin(self.values[:, 6:]) ** 2]
        )


class OutputFaults(Faults):
    """The same on a Choi state, of which only the outputs' rows are free."""

    def unit(self, sites: int, dim: int) -> np.ndarray:
        return super().unit(sites, dim) * (np.arange(sites) % 2).repeat(7)
