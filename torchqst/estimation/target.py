"""Numbers about the measured state, with intervals: its fidelity to a target, and its purity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torchqst.estimation import rivals, shadows
from torchqst.estimation.assessment import Assessment
from torchqst.estimation.bounds import Bounds
from torchqst.estimation.consistency import Inconsistency
from torchqst.estimation.correction import GUIDE_BOND, Corrected, guide
from torchqst.estimation.intervals import MIXED_MEASURE, NINETY, Estimate
from torchqst.estimation.jackknife import half_width
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.channels import LocalChannel
from torchqst.models.network import Network
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish
from torchqst.training.tangent import TangentSpace

_UNFIXED = 0.25  # A fidelity F² that the shots leave free over more than this range is not fixed by them.
_DENSE_LEVELS = 256  # Uhlmann's fidelity between two mixed states needs their matrices.


class Interval(NamedTuple):
    """A number with the ends of its 90% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Evidence:
    """What the numbers about the measured state rest on.

    Attributes:
        model: The model that is reported. It may have bursts, which the assessed one lacks.
        alternatives: Richer noise models that the shots do not clearly reject.
        scatter: The variance of the rotations' errors.
        calibration: The standard error that the readout calibration gives ln F².
    """

    assessment: Assessment
    model: Ansatz
    alternatives: Sequence[Ansatz]
    inconsistency: Inconsistency
    scatter: float
    calibration: float = 0.0

    def interval(
        self, measure: Callable[[Ansatz], float], corrected: Corrected | None, power: int = 1
    ) -> Interval:
        """A number from its correction, or else from the model, stretched to its values under other noise.

        It is of degree `power` in the state.
        """
        space, points = self.assessment.space, self.assessment.refits
        refits = np.array([measure(space.ansatz(x)) for x in points])
        readout = NINETY * power * self.calibration * refits.mean()
        width = math.hypot(half_width(refits), readout)
        if corrected is None:
            value, others = measure(self.model), [measure(ansatz) for ansatz in self.alternatives]
            # A fit's own error lowers its overlap with anything near the truth; the refits show by how much.
            unbiased = value + (len(refits) - 1) * (measure(space.origin) - float(refits.mean()))
            ends = [min(value, unbiased) - width, max(value, unbiased) + width, *others]
            return Interval(value, min(ends), max(ends))
        # The correction has the error of the noise, and a pure core's own error adds to that.
        cores = (
            [measure(space.ansatz(space.core_only(x))) for x in points] if space.origin.kraus == 1 else [0, 0]
        )
        width = max(width, math.hypot(NINETY * corrected.error, half_width(np.array(cores)), readout))
        return Interval(corrected.value, corrected.value - width, corrected.value + width + corrected.lacking)

    def without_scatter(self, other: Network | None) -> float:
        """The factor on Tr ρσ, or with no other state on the purity, if the rotations were exact."""
        state = TangentSpace(self.assessment.space.origin, self.assessment.space.shots, operators=True).home
        exact = state.shrunk(np.full(len(state.tensors), math.exp(self.scatter)))
        return math.exp(exact.log_product(other or exact)[0] - state.log_product(other or state)[0])


def purity(evidence: Evidence, corrected: Corrected | None) -> tuple[float, tuple[float, float] | None]:
    """The purity of the measured state, and if the fit is trusted a 90% interval on it."""
    assessment = evidence.assessment
    if evidence.model.pure:
        return 1.0, None if assessment.findings else ((1 - assessment.unseen_noise) ** 2, 1.0)

    def measure(ansatz: Ansatz) -> float:
        return math.exp(TangentSpace(ansatz, assessment.space.shots).home.log_purity)

    if corrected:
        # A fit flatters its own shots by its own error. An overlap loses as much again; a purity does not.
        corrected = corrected._replace(value=corrected.value * math.exp(-2 * assessment.variance))
    value, low, high = np.clip(evidence.interval(measure, corrected, 2), 0, 1).tolist()
    return value, None if assessment.findings else (low, high)


def from_bounds(bounds: Bounds) -> Estimate | None:
    """The target's fidelity from its bounds, or None if these say next to nothing."""
    if bounds.low == 0 and bounds.high > _UNFIXED:
        return None
    method = "bounds from the target's stabilizers, which hold for any state; the value is the lower bound"
    return Estimate.from_squares(bounds.least, bounds.low, bounds.high, method)


def target_fidelity(
    evidence: Evidence,
    target: BornMachine,
    corrected: Corrected | None,
    shadow: shadows.Check | None,
    rng: np.random.Generator,
) -> Estimate | None:
    """The measured state against a target, or None if the shots do not fix that number."""
    assessment, model = evidence.assessment, evidence.model
    causes = {finding.cause for finding in assessment.findings}
    narrow = corrected and assessment.space.operators and max(target.bond_dimensions) <= GUIDE_BOND
    goal = guide(target) if isinstance(target, MPSBornMachine) and narrow else None

    def measure(ansatz: Ansatz) -> float:
        if goal is None:
            return square(ansatz, target)
        return math.exp(TangentSpace(ansatz, assessment.space.shots).home.log_product(goal)[0])

    value, low, high = evidence.interval(measure, corrected)
    method = f"the model's overlap; jackknife over {len(assessment.refits)} folds"
    if corrected:
        method = "the model's overlap, corrected for errors on one or two sites that the model lacks"
    elif not model.pure and not isinstance(target, MPSBornMachine):
        method += (
            "; Uhlmann's fidelity" if target.dim**target.sites <= _DENSE_LEVELS else f"; {MIXED_MEASURE}"
        )
    # Schmidt vectors too weak to keep may be just what the target has.
    high *= math.exp(np.clip(assessment.missing.weight + assessment.missing.error * model.pure, 0, 1))
    low *= 1 - assessment.unseen_noise * model.pure
    if causes & {"loose", "mirror", "rival", "incomplete", "too_few_shots"}:
        if not isinstance(target, MPSBornMachine) or "too_few_shots" in causes:
            return None
        states = [rival.ansatz for rival in assessment.equals] + _extremes(assessment, target, rng)
        values = [low, high, *(square(ansatz, target) for ansatz in states)]
        low, high = min(values), max(values)
        if high - low > _UNFIXED and not evidence.inconsistency.finding:
            return None
        method += ", widened to the other states found that explain the shots"
    # The correction mends a wrong family of noise, but not a wrong state.
    wrong = not assessment.explains and not (corrected and not causes & {"entanglement", "no_order"})
    ends = (
        (shadow.value - NINETY * shadow.error, shadow.value + NINETY * shadow.error)
        if shadow
        else (low, high)
    )
    if shadow and wrong:
        value, (low, high), method = shadow.value, ends, "the classical shadow, since the model is wrong"
    elif shadow and not shadow.agrees:
        # A shadow's error bar has long tails, so it does not overrule a model that passed its tests.
        low, high, method = (
            min(low, ends[0]),
            max(high, ends[1]),
            f"{method}, widened to the classical shadow",
        )
    elif wrong and not evidence.inconsistency.finding:
        return None
    if evidence.scatter and isinstance(target, MPSBornMachine):
        high *= max(1.0, evidence.without_scatter(guide(target)))
        method += ", widened to what exact rotations would give"
    elif evidence.inconsistency.finding:
        test, finding, size = evidence.inconsistency
        # The counts err by so many times their shot noise, and by an offset that no averaging removes.
        factor = math.sqrt(max(1.0, test.statistic / test.expected)) if size else 1.0
        size = 1.0 if finding and finding.cause == "reversed_labels" else size
        low, high = value - factor * (value - low) - size, value + factor * (high - value) + size
        method += ", widened by the disagreement within the counts"
    return Estimate.from_squares(value, low, high, method)


def square(ansatz: Ansatz, target: BornMachine) -> float:
    """F² between a model and a target; Uhlmann's wherever that can be computed."""
    if ansatz.pure and isinstance(target, MPSBornMachine):
        return math.exp(chain.log_fidelity_squared(ansatz.core, target.arrays()))
    model = ansatz.model(canonical=False)
    with torch.no_grad():
        return (uhlmann(model, target) or float(model.fidelity(target))) ** 2


def uhlmann(first: BornMachine, second: BornMachine) -> float | None:
    """Tr √(√ρ σ √ρ) between two mixed models, or None if one is pure or their matrices are too large."""
    if MPSBornMachine in (type(first), type(second)) or first.dim**first.sites > _DENSE_LEVELS:
        return None
    roots = [_root(state.to_dense().numpy(force=True)) for state in (first, second)]  # type: ignore[operator]
    return min(1.0, float(np.linalg.norm(roots[0] @ roots[1], "nuc")))


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T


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
