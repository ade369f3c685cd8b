"""The faults of single qubits as an experimenter names them: a rotation, Pauli errors and decay."""

import math
from typing import Self

import numpy as np
import torch

from torchqst.models.channels import Channel
from torchqst.models.paulis import SIGMA

# The columns of a qubit's values.
_ROTATION = slice(0, 3)
_FLIPS = slice(3, 6)
_DECAY = 6
_COLUMNS = 7
_TINY = 1e-20  # Keeps the gradient of the rotation's angle finite at 0.
_FIRST_ANGLE = 0.01  # A start has random rotations of this size, since none at all may have no gradient.
_ALWAYS = 1.5  # An error whose odds have a larger root happens more often than not by far.


class Faults(Channel):
    """On each qubit a rotation exp(−i·θ·σ/2), then decay to |0⟩, then X, Y or Z at random.

    A row of the values (sites, 7) holds θ, then three numbers whose squares are the odds of X, Y and Z
    against no error, and then an angle whose squared sine is the chance to decay.
    """

    key = "faults"

    @classmethod
    def near(cls, sites: int, rate: float, rng: np.random.Generator) -> Self:
        """Faults to start a fit from, which happen on each free qubit at about this rate."""
        values = np.full((sites, _COLUMNS), (rate / 6) ** 0.5)
        values[:, _ROTATION] = _FIRST_ANGLE * rng.standard_normal((sites, 3))
        return cls(values * cls(values).free[:, None])

    @property
    def free(self) -> np.ndarray:
        """(sites,) whether a fit may change each qubit's values."""
        return self.unit(len(self.values), 2)[::_COLUMNS] > 0

    @property
    def name(self) -> str:
        return "faults of single qubits"

    def kraus(self, values: torch.Tensor, dim: int) -> torch.Tensor:
        turned = _decay(values[:, _DECAY]) @ _rotation(values[:, _ROTATION])[:, None]
        products = _flips(values[:, _FLIPS])[:, :, None] @ turned[:, None]
        return products.flatten(1, 2)[:, None, None]

    def unit(self, sites: int, dim: int) -> np.ndarray:
        return np.tile([2.0, 2.0, 2.0, 1.0, 1.0, 1.0, math.sqrt(2)], sites)

    def amplified(self, factor: float) -> Self:
        values = super().amplified(factor).values
        values[:, _ROTATION] = self.values[:, _ROTATION]
        return type(self)(values)

    def with_half_turns(self, fresh: np.ndarray) -> Self | None:
        """With a half turn for each Pauli error that nearly always happens, or None if none does.

        Those qubits' other values are taken from `fresh` (sites, 7).
        """
        sites, axes = np.nonzero(np.abs(self.values[:, _FLIPS]) > _ALWAYS)
        if not len(sites):
            return None
        values = self.values.copy()
        values[sites] = fresh[sites]
        values[sites, axes] = math.pi
        return type(self)(values)

    def rates(self) -> np.ndarray:
        """(sites, 7) θ, the chances of X, Y and Z, and the chance to decay."""
        odds = self.values[:, _FLIPS] ** 2
        flips = odds / (1 + odds.sum(1, keepdims=True))
        decay = np.sin(self.values[:, _DECAY]) ** 2
        return np.column_stack([self.values[:, _ROTATION], flips, decay])


class OutputFaults(Faults):
    """The same on a Choi state, of which only the outputs' rows are free."""

    def unit(self, sites: int, dim: int) -> np.ndarray:
        is_output = np.arange(sites) % 2 == 1
        return super().unit(sites, dim) * is_output.repeat(_COLUMNS)


def _rotation(theta: torch.Tensor) -> torch.Tensor:
    """exp(−i·θ·σ/2) as (sites, 2, 2), for θ (sites, 3)."""
    angle = (theta.square().sum(1, keepdim=True) + _TINY).sqrt()
    of_identity = (angle / 2).cos() + 0j
    of_paulis = -1j * (angle / 2).sin() * theta / angle
    return torch.tensordot(torch.cat([of_identity, of_paulis], 1), torch.from_numpy(SIGMA), 1)


def _decay(angle: torch.Tensor) -> torch.Tensor:
    """The Kraus operators (sites, 2, 2, 2) of decay with the chances sin²(angle) (sites,)."""
    zero = torch.zeros(len(angle))
    one = torch.ones(len(angle))
    survives = [one, zero, zero, angle.cos()]
    decays = [zero, angle.sin(), zero, zero]
    return torch.stack(survives + decays, 1).view(-1, 2, 2, 2) + 0j


def _flips(root_odds: torch.Tensor) -> torch.Tensor:
    """The Kraus operators (sites, 4, 2, 2) of I, X, Y and Z, from the roots (sites, 3) of their odds."""
    amplitudes = torch.cat([torch.ones(len(root_odds), 1), root_odds], 1)
    amplitudes = amplitudes / amplitudes.norm(dim=1, keepdim=True)
    return amplitudes[..., None, None] * torch.from_numpy(SIGMA)
