"""Exact sampling, site by site from the left, in a fused CPU kernel or in torch."""

from collections.abc import Sequence

import numpy as np
import torch

from torchqst.kernels.exact_sampling import sample
from torchqst.models import chain
from torchqst.models.order import Order

_CHUNK = 2**21  # Sites of all shots drawn at once, which bounds the memory to some tens of megabytes.
_FEWEST_SHOTS = 64  # In a chunk, so that the kernel's lanes are filled even on a very long chain.


class Sampler:
    """Draws outcomes of a fixed state.

    A mixed state is sampled through its purification: each Kraus index is measured too, and forgotten.

    Args:
        arrays: (left, physical, kraus, right) for each site, in any gauge.
        white_noise: The share of shots that see the maximally mixed state instead.
        order: The site of each of those arrays.
    """

    order: Order = None

    def __init__(self, arrays: Sequence[np.ndarray], white_noise: float, order: Order = None) -> None:
        self.order = order
        self.arrays = chain.canonical(arrays, 0)
        self.white_noise = white_noise
        self._flat = np.concatenate([a.ravel() for a in self.arrays]).astype(np.complex64)
        self._shapes = np.array([a.shape for a in self.arrays])

    def __call__(self, unitaries: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
        """Outcomes (shots, sites) as uint8, for unitaries (shots, sites, outcomes, q)."""
        outcomes = torch.empty(unitaries.shape[:2], dtype=torch.uint8, device=unitaries.device)
        step = max(_FEWEST_SHOTS, _CHUNK // unitaries.shape[1])
        sites = list(self.order) if self.order else slice(None)
        for start in range(0, len(unitaries), step):
            table = unitaries[start : start + step, sites]
            uniform = rng.random(table.shape[:2], dtype=np.float32)
            draw = self.fused if table.device.type == "cpu" else self.reference
            drawn = draw(table, uniform)
            if self.white_noise > 0:
                hit = torch.from_numpy(rng.random(len(table)) < self.white_noise).to(table.device)
                weights = table[hit].abs().square().sum(-1)
                numbers = torch.from_numpy(uniform).to(table.device)[hit]
                drawn[hit] = _pick(weights, numbers).to(drawn)
            outcomes[start : start + step, sites] = drawn
        return outcomes

    def reference(self, unitaries: torch.Tensor, uniform: np.ndarray) -> torch.Tensor:
        """The torch path: outcomes (shots, sites) from uniform numbers (shots, sites)."""
        unitaries = unitaries.to(torch.promote_types(unitaries.dtype, torch.complex64))
        numbers = torch.from_numpy(uniform).to(unitaries.device)
        shots = torch.arange(len(unitaries), device=unitaries.device)
        env = unitaries.new_ones(len(unitaries), 1)
        drawn = []
        for k, array in enumerate(self.arrays):
            tensor = unitaries.new_tensor(np.ascontiguousarray(array))
            opened = (env @ tensor.flatten(1)).unflatten(1, (array.shape[1], -1))
            branches = (unitaries[:, k] @ opened).reshape(len(env), -1, array.shape[-1])
            choice = _pick(branches.abs().square().sum(-1), numbers[:, k])
            env = branches[shots, choice]
            env = env / env.norm(dim=-1, keepdim=True)
            drawn.append(choice // array.shape[2])
        return torch.stack(drawn, 1).to(torch.uint8)

    def fused(self, unitaries: torch.Tensor, uniform: np.ndarray) -> torch.Tensor:
        """The same outcomes from the CPU kernel."""
        table = np.ascontiguousarray(unitaries.numpy(force=True), dtype=np.complex64)
        return torch.from_numpy(sample(self._flat, self._shapes, table, uniform))


def _pick(weights: torch.Tensor, uniform: torch.Tensor) -> torch.Tensor:
    """Indices (...) drawn from unnormalised weights (..., choices) by inverting their running sum."""
    running = weights.cumsum(-1)
    return (running[..., :-1] <= uniform.unsqueeze(-1) * running[..., -1:]).sum(-1)
