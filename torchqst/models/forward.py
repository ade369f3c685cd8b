"""The two ways through a chain: `contract` in plain torch, and the fused kernels as an autograd function."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch.autograd import forward_ad

from torchqst.kernels.effects import Effects
from torchqst.kernels.fused import FusedEngine
from torchqst.models import chain
from torchqst.models.network import Network
from torchqst.models.operators import effects


class Packed(Protocol):
    """Shots that are already laid out for an engine. `sharp` says that every effect has rank one."""

    sharp: bool

    def engine(self, operators: bool) -> FusedEngine: ...


def contract(tensors: Sequence[torch.Tensor], rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Sites (left, q, right) contracted with rows (..., sites, q), as m·2**e: the pair (m, e), each (...)."""
    # The batch goes last, so that torch's inner loops are long even at small bonds.
    rows_by_site = rows.movedim((-2, -1), (0, 1)).contiguous().unbind()
    env = rows.new_ones(1, *rows.shape[:-2])
    exponent = rows.real.new_zeros(())
    for tensor, row in zip(tensors, rows_by_site, strict=True):
        env = torch.tensordot(tensor, env.unsqueeze(1) * row, ([0, 1], [0, 1]))
        env, power = rescale(env, (0,))
        exponent = exponent + power
    return env.squeeze(0), exponent


def rescale(env: torch.Tensor, axes: tuple[int, ...]) -> tuple[torch.Tensor, torch.Tensor]:
    """An environment with its largest entry over `axes` brought near 1, and the power of 2 taken out.

    Powers of two rescale without rounding, and their sum is exact.
    """
    scale = env.detach().abs().amax(axes, keepdim=True)
    power = torch.where(scale > torch.finfo(scale.dtype).tiny, scale, 1.0).log2().round()
    return env * torch.exp2(-power), power.squeeze(axes)


def traced() -> bool:
    """Whether torch is compiling, tracing or transforming the call, so that tensors hold no numbers."""
    # Torch has no public test for being inside `vmap` or `torch.func.grad`.
    return (
        torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    )


def fusable(tensors: Sequence[torch.Tensor]) -> bool:
    """Whether the kernels can read these tensors, and no forward-mode derivative would be lost."""
    return all(t.is_cpu and t.numel() and forward_ad.unpack_dual(t).tangent is None for t in tensors)


def batch_engine(outcomes: torch.Tensor, unitaries: torch.Tensor, operators: bool, real: Any) -> FusedEngine:
    """An engine for outcomes (..., sites) in settings that broadcast to (..., sites, outcomes, q)."""
    sites = outcomes.shape[-1]
    table = unitaries.numpy(force=True)
    rows = np.ascontiguousarray(table.reshape(-1, *table.shape[-3:]), np.result_type(table, real, 1j))
    numbers = np.arange(len(rows)).reshape(table.shape[:-3])
    setting = np.broadcast_to(numbers, outcomes.shape[:-1]).ravel()
    vectors = effects(rows) if operators else rows.view(rows.real.dtype)
    packed = Effects.empty(len(setting), sites, vectors.shape[-1], real)
    packed.fill(0, vectors, setting, outcomes.numpy(force=True).reshape(-1, sites), operators)
    return FusedEngine(packed)


class FusedLikelihood(torch.autograd.Function):
    """ln p (records,) from an engine, differentiable in the white noise and the site tensors.

    `plain` gives the same from (white, *tensors) in plain torch, for derivatives of the gradient. Packed
    shots have none.
    """

    @staticmethod
    def forward(ctx: Any, engine: FusedEngine, operators: bool, plain: Any, *inputs: Any) -> Any:
        white, *arrays = (tensor.numpy(force=True) for tensor in inputs)
        sites = chain.padded([array if array.ndim == 4 else array[:, :, None] for array in arrays])
        ctx.scales = np.abs(sites).max((1, 2, 3, 4), keepdims=True, initial=1e-300)
        bonds = chain.sizes(arrays)
        ctx.network = Network(sites / ctx.scales, bonds, operators, float(white), real=engine.real)
        ctx.shapes = [array.shape for array in arrays]
        ctx.real = white.dtype
        ctx.engine = engine
        ctx.plain = plain
        ctx.save_for_backward(*inputs)
        logs, _ = ctx.network.log_probabilities(engine, exact=plain is not None)
        return torch.from_numpy(logs).to(inputs[0])

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        inputs = ctx.saved_tensors
        white = inputs[0]
        constants = (None, None, None)  # The engine, `operators` and `plain` have no gradient.
        # Batched gradients arrive as a tensor without storage.
        if torch.is_grad_enabled() or traced() or not torch._C._has_storage(weights):
            pull_back = torch.func.vjp(ctx.plain, *inputs)[1]
            return *constants, *pull_back(weights)
        _, gradient = ctx.network.log_probabilities(ctx.engine, weights.numpy(force=True).astype(float))
        padded = ctx.network.pull_back(gradient.tensors).sites
        padded = (padded / ctx.scales).astype(np.result_type(ctx.real, 1j))
        if len(ctx.shapes[0]) == 3:
            padded = padded[:, :, :, 0]  # A pure state has no Kraus axis.
        by_sites = []
        for slot, shape in zip(padded, ctx.shapes, strict=True):
            unpadded = slot[tuple(map(slice, shape))].copy()
            by_sites.append(torch.from_numpy(unpadded).to(white.device))
        return *constants, white.new_tensor(gradient.white), *by_sites
