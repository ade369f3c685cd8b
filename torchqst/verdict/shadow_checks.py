"""The model's values beside the estimates that need no model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchqst import tuning
from torchqst.models.network import Network
from torchqst.models.observables import Observables
from torchqst.models.order import Order, listed
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.causes import Cause, Finding


@dataclass(frozen=True)
class Check:
    """A quantity from the model beside an estimate that uses no model.

    Attributes:
        quantity: `fidelity_squared` to the target, or `purity`.
        sites: The quantity concerns the first `sites` sites.
        model: The model's value.
        value: The model-free value.
        error: Its standard error.
        agrees: Whether the two lie as near each other as their errors allow.
    """

    quantity: str
    sites: int
    model: float
    value: float
    error: float
    agrees: bool

    @classmethod
    def of(cls, quantity: str, sites: int, model: float, value: float, error: float) -> "Check":
        """The check, with its agreement decided."""
        agrees = abs(model - value) < max(tuning.SHADOW_GAP, tuning.SHADOW_ERRORS * error)
        return cls(quantity, sites, model, value, error, bool(agrees))


def purity_checks(
    space: TangentSpace,
    model: Ansatz,
    purities: Sequence[tuple[float, float]],
    jitter: float,
    order: Order = None,
) -> list[Check]:
    """The model's purities of the first 1, 2, ... sites beside those of `block_purities`.

    Rotations can only be found to `jitter` where settings repeat. The model-free purities then never look
    at them, so the model's are given as exact rotations would have made them.
    """
    sizes = range(1, len(purities) + 1)
    if space.operators:
        operators = TangentSpace(model, space.shots, operators=True, frozen=True).home
        values = [_block_purity(operators, size, jitter, order) for size in sizes]
    else:
        state = Observables(model.purification(), model.white_noise, order)
        values = [state.purity(range(size)) for size in sizes]
    return [
        Check.of("purity", size, value, *without_a_model)
        for size, value, without_a_model in zip(sizes, values, purities, strict=True)
    ]


def _block_purity(state: Network, size: int, jitter: float, order: Order) -> float:
    """Tr ρ² of the user's first qubits, from a chain of operators whose other sites are made random."""
    sites = listed(order, len(state.tensors))
    block = state.shrunk(np.where(sites < size, math.exp(jitter), 0.0))
    return math.exp(block.log_purity + (len(sites) - size) * math.log(2))


def disagreement(checks: Sequence[Check]) -> Finding | None:
    """The finding for the purity check that fails worst, if any does."""
    failed = [check for check in checks if not check.agrees]
    if not failed:
        return None
    worst = max(failed, key=lambda check: abs(check.model - check.value) / max(check.error, 1e-9))
    return Finding.of(Cause.DISAGREEMENT, check=worst)
