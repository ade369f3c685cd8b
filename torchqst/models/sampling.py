"""Exact sampling, site by site from the left, in a fused CPU kernel or in torch."""

from collections.abc import Sequence

import numpy as np
import torch

from torchqst.models import chain
from torchqst.models.simd import (
    WIDTH,
    address,
    aligned,
    choose,
    in_parallel,
    kernel,
    lanes,
    load,
    root,
    store,
)


class Sampler:
    """Draws outcomes of a fixed state.

    A mixed state is sampled through its purification: each Kraus index is measured too, and forgotten.

    Args:
        arrays: (left, physical, kraus, right) for each site, in any gauge.
        white_noise: The share of shots that see the maximally mixed state instead.
    """

    def __init__(self, arrays: Sequence[np.ndarray], white_noise: float) -> None:
        self.arrays = chain.canonical(arrays, 0)
        self.white_noise = white_noise
        self._flat = np.concatenate([a.ravel() for a in self.arrays]).astype(np.complex64)
        self._shapes = np.array([a.shape for a in self.arrays])

    def __call__(self, unitaries: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
        """Outcomes (shots, sites) as uint8, for unitaries (shots, sites, outcomes, q)."""
        outcomes = torch.empty(unitaries.shape[:2], dtype=torch.uint8, device=unitaries.device)
        step = max(WIDTH, 2**21 // unitaries.shape[1])
        for start in range(0, len(unitaries), step):
            table = unitaries[start : start + step]
            uniform = rng.random(table.shape[:2], dtype=np.float32)
            draw = self.fused if table.device.type == "cpu" else self.reference
            drawn = draw(table, uniform)
            if self.white_noise > 0:
                hit = torch.from_numpy(rng.random(len(table)) < self.white_noise).to(table.device)
                weights = table[hit].abs().square().sum(-1)
                drawn[hit] = _pick(weights, torch.from_numpy(uniform).to(table.device)[hit]).to(drawn)
            outcomes[start : start + step] = drawn
        return outcomes

    def reference(self, unitaries: torch.Tensor, uniform: np.ndarray) -> torch.Tensor:
        """The torch path: outcomes (shots, sites) from uniform numbers (shots, sites)."""
        unitaries = unitaries.to(torch.promote_types(unitaries.dtype, torch.complex64))
        numbers = torch.from_numpy(uniform).to(unitaries.device)
        shots = torch.arange(len(unitaries), device=unitaries.device)
        env, drawn = unitaries.new_ones(len(unitaries), 1), []
        for k, array in enumerate(self.arrays):
            tensor = unitaries.new_tensor(np.ascontiguousarray(array))
            branches = unitaries[:, k] @ (env @ tensor.flatten(1)).unflatten(1, (array.shape[1], -1))
            branches = branches.reshape(len(env), -1, array.shape[-1])
            choice = _pick(branches.abs().square().sum(-1), numbers[:, k])
            env = branches[shots, choice]
            env = env / env.norm(dim=-1, keepdim=True)
            drawn.append(choice // array.shape[2])
        return torch.stack(drawn, 1).to(torch.uint8)

    def fused(self, unitaries: torch.Tensor, uniform: np.ndarray) -> torch.Tensor:
        """The same outcomes from the CPU kernel."""
        table = np.ascontiguousarray(unitaries.numpy(force=True), dtype=np.complex64)
        outcomes = np.empty(uniform.shape, np.uint8)
        widest = self._shapes[:, 2:].prod(1).max()

        def task(first: int, last: int) -> None:
            scratch = aligned(5, 2 * table.shape[2] * (table.shape[3] + widest), WIDTH)
            scratch.fill(0)
            _sample(self._flat, self._shapes, table, uniform, outcomes, scratch, first, last)

        in_parallel(
            task, -(-len(table) // WIDTH), len(table) * (8.0 * self._flat.size + 500 * table.shape[1])
        )
        return torch.from_numpy(outcomes)


def _pick(weights: torch.Tensor, uniform: torch.Tensor) -> torch.Tensor:
    """Indices (...) drawn from unnormalised weights (..., choices) by inverting their running sum."""
    running = weights.cumsum(-1)
    return (running[..., :-1] <= uniform.unsqueeze(-1) * running[..., -1:]).sum(-1)


@kernel
def _sample(
    flat: np.ndarray,
    shapes: np.ndarray,
    unitaries: np.ndarray,
    uniform: np.ndarray,
    outcomes: np.ndarray,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    shots, sites, results, dim = unitaries.shape
    env, opened, branches = address(scratch[0]), address(scratch[1]), address(scratch[2])
    # A shot's rows hold its setting, then its uniform number, then its outcome.
    weights, shot = address(scratch[3]), address(scratch[4])
    number, result = 2 * results * dim, 2 * results * dim + 1
    for block in range(first, last):
        start, offset = block * WIDTH, 0
        count = min(WIDTH, shots - start)
        store(env, 0, lanes(1))
        store(env, 1, lanes(0))
        for k in range(sites):
            left, kraus, right = shapes[k, 0], shapes[k, 2], shapes[k, 3]
            for v in range(count):
                for m in range(results):
                    for s in range(dim):
                        entry = unitaries[start + v, k, m, s]
                        shot[2 * (m * dim + s) * WIDTH + v] = entry.real
                        shot[(2 * (m * dim + s) + 1) * WIDTH + v] = entry.imag
                shot[number * WIDTH + v] = uniform[start + v, k]
            columns = dim * kraus * right
            for j in range(columns):
                re, im = lanes(0), lanes(0)
                for i in range(left):
                    entry = flat[offset + i * columns + j]
                    x, y = load(env, 2 * i), load(env, 2 * i + 1)
                    re, im = re + x * entry.real - y * entry.imag, im + x * entry.imag + y * entry.real
                store(opened, 2 * j, re)
                store(opened, 2 * j + 1, im)
            offset += left * columns
            total = lanes(0)
            for choice in range(results * kraus):
                weight = lanes(0)
                for r in range(right):
                    re, im = lanes(0), lanes(0)
                    for s in range(dim):
                        i, j = choice // kraus * dim + s, (s * kraus + choice % kraus) * right + r
                        u, w = load(shot, 2 * i), load(shot, 2 * i + 1)
                        x, y = load(opened, 2 * j), load(opened, 2 * j + 1)
                        re, im = re + u * x - w * y, im + u * y + w * x
                    store(branches, 2 * (choice * right + r), re)
                    store(branches, 2 * (choice * right + r) + 1, im)
                    weight = weight + re * re + im * im
                store(weights, choice, weight)
                total += weight
            # Each branch overwrites the last in the lanes whose number lies at or past its start.
            goal, passed = load(shot, number) * total, lanes(0)
            for choice in range(results * kraus):
                weight = load(weights, choice)
                begins, scale = choose(0, weight, passed, np.inf), 1 / root(weight + 1e-36)
                for i in range(2 * right):
                    branch = load(branches, 2 * choice * right + i) * scale
                    store(env, i, choose(goal, begins, load(env, i), branch))
                store(shot, result, choose(goal, begins, load(shot, result), choice // kraus))
                passed += weight
            for v in range(count):
                outcomes[start + v, k] = shot[result * WIDTH + v]
