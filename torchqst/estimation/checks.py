"""The model's values beside the estimates that need no model."""

import math
from collections.abc import Sequence

from torchqst.estimation import shadows
from torchqst.estimation.assessment import Finding
from torchqst.estimation.design import Design
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.shots import Shots
from torchqst.models.observables import Observables
from torchqst.models.order import Order, listed
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace


def purity_checks(
    space: TangentSpace,
    model: Ansatz,
    purities: Sequence[tuple[float, float]],
    scatter: float,
    order: Order = None,
) -> list[shadows.Check]:
    """The model's purities of the first 1, 2, ... sites beside `shadows.block_purities`.

    Rotations can only be found to `scatter` where settings repeat. The model-free purities then never look
    at them, so the model's are given as exact rotations would have made them.
    """
    sites = listed(order, space.shots.sites)
    if space.operators:
        blocks = (space.home.shrunk((sites < k) * math.exp(scatter)) for k in range(1, len(purities) + 1))
        values = [math.exp(b.log_purity + (len(sites) - k) * math.log(2)) for k, b in enumerate(blocks, 1)]
    else:
        state = Observables(model.purification(), model.white_noise, order)
        values = [state.purity(range(k + 1)) for k in range(len(purities))]
    return [shadows.Check.of("purity", k + 1, values[k], *pair) for k, pair in enumerate(purities)]


def shadow_check(
    square: float, shots: Shots, design: Design, apparatus: Apparatus, target: MPSBornMachine
) -> shadows.Check | None:
    """The model's F² to a pure target beside the classical shadow's, if that has a useful error bar."""
    value, error = shadows.shadow_fidelity(shots, design, target.arrays(), apparatus)
    check = shadows.Check.of("fidelity_squared", shots.sites, square, value, error)
    return check if error < shadows.LARGEST_ERROR else None


def disagreement(checks: Sequence[shadows.Check]) -> Finding | None:
    """The finding for the purity check that fails worst, if any does."""
    if not (failed := [check for check in checks if not check.agrees]):
        return None
    worst = max(failed, key=lambda check: abs(check.model - check.value) / max(check.error, 1e-9))
    reason = (
        f"The model gives the first {worst.sites} sites a purity of {worst.model:.3f}, but an estimate "
        f"that uses no model gives {worst.value:.3f} ± {worst.error:.3f}. Noise that the model lacks does "
        "this, and so do rotations that differ from the recorded ones. Check the calibration of the settings."
    )
    return Finding("disagreement", reason)
