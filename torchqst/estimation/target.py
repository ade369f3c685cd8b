"""Numbers about the measured state, with intervals: its fidelity to a target, and its purity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchqst.estimation import rivals, shadows
from torchqst.estimation.assessment import MIXED_MEASURE, Assessment, Finding
from torchqst.estimation.design import Design
from torchqst.estimation.intervals import Estimate
from torchqst.estimation.jackknife import half_width
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.channels import LocalChannel
from torchqst.models.observables import Observables
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish

# A fidelity F² that the shots leave free over more than this range is not fixed by them.
_UNFIXED = 0.25
# Uhlmann's fidelity between two mixed states needs their matrices.
_DENSE_QUBITS = 8
_NINETY = 1.645  # Standard errors on either side of a 90% interval.


def purity_checks(ansatz: Ansatz, purities: Sequence[tuple[float, float]]) -> list[shadows.Check]:
    """The model's purities of the first 1, 2, ... sites beside `shadows.block_purities`."""
    state = Observables(ansatz.purification(), ansatz.white_noise)
    pairs = enumerate(purities, 1)
    return [shadows.Check.of("purity", k, state.purity(range(k)), *pair) for k, pair in pairs]


def shadow_check(
    ansatz: Ansatz, shots: Shots, design: Design, apparatus: Apparatus, target: BornMachine
) -> list[shadows.Check]:
    """The model's F² to a pure target beside the classical shadow's, if that has a useful error bar."""
    if not isinstance(target, MPSBornMachine):
        return []
    value, error = shadows.shadow_fidelity(shots, design, target.arrays(), apparatus)
    check = shadows.Check.of("fidelity_squared", shots.sites, _square(ansatz, target), value, error)
    return [check] if error < shadows.LARGEST_ERROR else []


def disagreement(checks: Sequence[shadows.Check]) -> Finding | None:
    """The finding for the purity check that fails worst, if any does. A verdict never rests on the target."""
    failed = [check for check in checks if not check.agrees and check.quantity == "purity"]
    if not failed:
        return None
    worst = max(failed, key=lambda check: abs(check.model - check.value) / max(check.error, 1e-9))
    reason = (
        f"The model gives the first {worst.sites} sites a purity of {worst.model:.3f}, but an estimate "
        f"that uses no model gives {worst.value:.3f} ± {worst.error:.3f}. Noise that the model lacks does "
        "this, and so do rotations that differ from the recorded ones. Check the calibration of the settings."
    )
    return Finding("disagreement", reason)


def purity_interval(assessment: Assessment, alternatives: Sequence[Ansatz]) -> tuple[float, float] | None:
    """A 90% interval on the purity of the measured state, if the fit is trusted."""
    if assessment.findings:
        return None
    if assessment.space.origin.pure:
        return (1 - assessment.unseen_noise) ** 2, 1.0
    with torch.no_grad():
        _, low, high = _interval(assessment, lambda ansatz: float(ansatz.model().purity()), alternatives)
    return max(0.0, low), min(1.0, high)


def target_fidelity(
    assessment: Assessment,
    target: BornMachine,
    alternatives: Sequence[Ansatz],
    checks: Sequence[shadows.Check],
    rng: np.random.Generator,
) -> Estimate | None:
    """The measured state against a target, or None if the shots do not fix that number."""
    origin, method = (
        assessment.space.origin,
        f"the model's overlap; jackknife over {len(assessment.refits)} folds",
    )
    square, low, high = _interval(assessment, lambda ansatz: _square(ansatz, target), alternatives)
    if _mixed_pair(origin, target) and target.sites * math.log2(target.dim) > _DENSE_QUBITS:
        method += f"; {MIXED_MEASURE}"
    if assessment.missing:
        # Channels too weak to keep may be just what the target has.
        high *= math.exp(min(1.0, max(0.0, assessment.missing.weight + assessment.missing.error)))
    if origin.pure:
        low *= 1 - assessment.unseen_noise
    causes = {finding.cause for finding in assessment.findings}
    if causes & {"loose", "mirror", "rival", "incomplete", "too_few_shots"}:
        if not isinstance(target, MPSBornMachine) or "too_few_shots" in causes:
            return None
        states = [rival.ansatz for rival in assessment.equals] + _extremes(assessment, target, rng)
        values = [low, high, *(_square(ansatz, target) for ansatz in states)]
        low, high = min(values), max(values)
        if high - low > _UNFIXED:
            return None
        method += ", widened to the other states found that explain the shots"
    shadow = next((check for check in checks if check.quantity == "fidelity_squared"), None)
    if not assessment.explains or (shadow and not shadow.agrees):
        if shadow is None:
            return None
        low, high = (
            min(low, shadow.value - _NINETY * shadow.error),
            max(high, shadow.value + _NINETY * shadow.error),
        )
        method = "the overlap of a model that misfits, widened to the classical shadow's interval"
    return Estimate.from_squares(square, low, high, method)


def _square(ansatz: Ansatz, target: BornMachine) -> float:
    if ansatz.pure and isinstance(target, MPSBornMachine):
        return math.exp(chain.log_fidelity_squared(ansatz.core, target.arrays()))
    model = ansatz.model()
    with torch.no_grad():
        if _mixed_pair(ansatz, target) and target.sites * math.log2(target.dim) <= _DENSE_QUBITS:
            roots = [_root(state.to_dense().numpy(force=True)) for state in (model, target)]  # type: ignore[operator]
            return float(np.linalg.norm(roots[0] @ roots[1], "nuc")) ** 2
        return float(model.fidelity(target)) ** 2


def _mixed_pair(ansatz: Ansatz, target: BornMachine) -> bool:
    return not ansatz.pure and not isinstance(target, MPSBornMachine)


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T


def _interval(
    assessment: Assessment, measure: Callable[[Ansatz], float], alternatives: Sequence[Ansatz]
) -> tuple[float, float, float]:
    """A number and its jackknife interval, stretched to its values under other noise models."""
    space = assessment.space
    value, others = measure(space.origin), [measure(ansatz) for ansatz in alternatives]
    refits = np.array([measure(space.ansatz(x)) for x in assessment.refits])
    # A fit's own error lowers its overlap with anything near the truth; the refits show by how much.
    corrected, width = value + (len(refits) - 1) * (value - float(refits.mean())), half_width(refits)
    return value, min([min(value, corrected) - width, *others]), max([max(value, corrected) + width, *others])


def _extremes(assessment: Assessment, target: MPSBornMachine, rng: np.random.Generator) -> list[Ansatz]:
    """States that explain the shots as well as the fit, sought with the target as a guide."""
    space = assessment.space
    goal, _ = chain.schmidt_form(target.arrays(), [8 if space.operators else 32] * target.sites)
    # The fit may lack bonds that the target has and the shots cannot see, so start from the target too.
    start = Ansatz([a + 1e-3 * chain.gaussian(a.shape, rng) for a in goal])
    if not space.origin.pure:
        jumps = 0.3 / target.sites**0.5 * np.eye(target.dim**2 - 1).reshape(1, -1)
        start = replace(start, white=0.2, channels=(LocalChannel(jumps),) * space.operators)
    (nearby,) = rivals.compare(space, [polish(start, space.shots).ansatz])
    return rivals.towards_and_away(space, goal, rng) + [nearby.ansatz] * (nearby.loss < rivals.AS_WELL)
