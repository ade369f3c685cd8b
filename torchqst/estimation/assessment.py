"""All that the shots say about the quality of one fit. `verdict.judge` draws the conclusions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from torchqst.estimation import rivals
from torchqst.estimation.design import Design
from torchqst.estimation.entanglement import Missing, find_missing
from torchqst.estimation.intervals import MIXED_MEASURE, NINETY, Estimate, distance_quantiles
from torchqst.estimation.jackknife import jackknife, scatter
from torchqst.estimation.misfit import ONE_SIDED, Noise, find_noise, noise_ratios
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace

Verdict = Literal["trusted", "undetermined", "misfit"]
# Causes that lie in the model, and those that lie in the counts themselves. Both make a misfit.
MODEL_FAULTS = {"white_noise", "local_noise", "entanglement", "no_order", "disagreement", "unexplained"}
DATA_FAULTS = {"reversed_labels", "bad_setting", "swapped_basis", "drift", "rotations", "inconsistent"}
_FAR = (0.05, 0.5)  # A state nearer than the first −ln F² is never far, and one past the second always is.
# Refits do not see what a family of local noise leaves out, nor weak Schmidt vectors that run along several
# bonds. On 64 noisy circuits this factor raised the upper end's coverage from 69% to 97%.
_FAMILY_ERROR = 1.25
_ZERO = 0.03  # An eigenvalue counts as 0 below this share of its shot noise.
# Below this purity no pure state dominates, and a gain of so many standard errors rejects a model.
_VERY_MIXED, _REJECTED = 0.25, 3.0
# Few parameters make a noisy scatter and cheap refits, so they get more folds: (below so many, folds).
_FOLDS = ((12, 32), (60, 16), (np.inf, 8))
# Forbidden outcomes make refits hop between nearby optima, and a jackknife counts each hop once for every
# fold. So aimed settings get this many times fewer folds, and at least this many.
_AIMED_FOLDS = 4


class Finding(NamedTuple):
    """Something that stands in the way of trust: a code for programs and a sentence for people."""

    cause: str
    reason: str


@dataclass(frozen=True)
class Assessment:
    """The evidence on one fit. Distances are −ln F².

    Attributes:
        refits: (folds, size) the jackknife's coordinates in `space`.
        held: (folds, records) the counts that each refit lacks.
        variance: The part of the distance to the truth that shot noise is expected to give.
        quantiles: The 5%, 50% and 95% points of that distance, from the refits and the missing weight.
        white: White noise beyond the model's, and `local` likewise.
        others: Other states that explain the shots as well, by the cause that they would give.
        unusual: A distance that ordinary shot noise does not reach in any one direction, and `far` one at
            which a state is quite another.
    """

    space: TangentSpace
    design: Design
    refits: np.ndarray
    held: np.ndarray
    variance: float
    quantiles: np.ndarray
    missing: Missing
    white: Noise
    local: Noise
    valley: rivals.Valley
    others: dict[str, list[rivals.Rival]]
    unusual: float
    far: float
    findings: tuple[Finding, ...] = ()

    @property
    def verdict(self) -> Verdict:
        if not self.findings:
            return "trusted"
        return "misfit" if self.findings[0].cause in MODEL_FAULTS | DATA_FAULTS else "undetermined"

    @property
    def explains(self) -> bool:
        """Whether the model explains the shots as far as a state can, be it the only one or not."""
        return not any(finding.cause in MODEL_FAULTS for finding in self.findings)

    @property
    def equals(self) -> list[rivals.Rival]:
        """All states found that explain the shots as well as the fit."""
        return [rival for group in self.others.values() for rival in group]

    @property
    def distances(self) -> np.ndarray:
        """The `quantiles`, widened to the other states that a 90% interval must hold."""
        (low, middle, high), total = self.quantiles, self.space.shots.total
        middle, high = np.array([middle, high]) * (_FAMILY_ERROR if self.space.origin.channels else 1)
        reach = max((rival.distance for rival in self.equals if rival.loss < ONE_SIDED), default=0.0)
        # Outcomes that never vary give no scatter; then the rule of three bounds what they could hide.
        return np.array([max(0.0, low - 0.01 / total), middle, max(high, middle + reach, 3 / total)])

    def widened(self, distance: float, error: float) -> "Assessment":
        """With a further distance, and its standard error, that no refit of this family shows."""
        low, middle, high = self.quantiles
        most = math.hypot(high - middle, NINETY * error)
        middle += max(distance, 0.0)
        return replace(self, quantiles=np.array([low, middle, middle + most]))

    def beside(self, own: Fit, dense: Fit) -> "Assessment":
        """Widened by what the likeliest of all mixed states gains on this fit, or by that state's bias."""
        total = self.space.shots.total
        if own is dense:
            # Eigenvalues that are held at 0 push the others away from the truth, alike in every refit.
            bias = self.variance * _are_zero(_spectrum(dense), total).mean()
            return self.widened(bias, bias / 2)
        unit, (nats, error) = self.variance / own.ansatz.parameters, _beyond_chance(own, dense, total)
        return self.widened(unit * nats, unit * error)

    @property
    def unseen_noise(self) -> float:
        """The fidelity F² that noise beyond the model's could cost without having shown."""
        white, local = (
            noise.upper - min(noise.share, self.quantiles[1]) for noise in (self.white, self.local)
        )
        return max(white, (1 - self.space.shots.dim**-2) * local)

    @property
    def estimate(self) -> Estimate | None:
        """The model against the measured state, or None where no honest figure exists."""
        if self.findings:
            return None
        method = f"jackknife over {len(self.refits)} folds"
        if not self.space.origin.pure:
            method += f"; {MIXED_MEASURE}"
        high, middle, low = np.exp(-self.distances)
        return Estimate.from_squares(middle, low, high, method)


def assess(
    ansatz: Ansatz, schedule: Schedule, design: Design, searched: Sequence[Ansatz] = (), wrong: bool = False
) -> Assessment:
    """Examine a converged fit. `searched` are the ends of other searches; a `wrong` one misfits already."""
    shots, rng = schedule.shots, schedule.rng
    space = TangentSpace(ansatz, shots)
    unusual = (3 * ansatz.parameters + 6 * rivals.AS_WELL) / shots.total
    far, valley = float(np.clip(unusual, *_FAR)), rivals.Valley([], 1.0, [])
    # With random settings, a wrong model's loose directions are its own and say nothing about the shots.
    if not (wrong and design.random):
        valley = rivals.walk_valley(space, far, rng, schedule.progress)
    folds = next(folds for below, folds in _FOLDS if ansatz.parameters < below)
    folds = max(_AIMED_FOLDS, folds // _AIMED_FOLDS) if design.aimed else folds
    refits = jackknife(space, design, folds, valley.known, rng, schedule.progress)
    variance, freedom = scatter(space, refits.points)
    missing = find_missing(space, rng)
    quantiles = distance_quantiles(variance, freedom, folds, missing)
    # A fit flatters its own shots and looks noisy on new ones. Half of each leaves only its own error.
    ratios = np.concatenate([noise_ratios(space, np.zeros(space.size)), refits.ratios], 1)
    white, local = (
        find_noise(row, np.append(shots.counts, refits.counts[refits.counts > 0]) / 2, quantiles[1])
        for row in ratios
    )
    mirrors = rivals.compare(space, rivals.mirror_images(space.origin, design))
    found = {"loose": valley.states, "mirror": mirrors, "rival": rivals.compare(space, searched)}
    others = {
        cause: [rival for rival in group if rival.loss < rivals.AS_WELL] for cause, group in found.items()
    }
    measured = refits.points, refits.counts, variance, quantiles, missing, white, local, valley, others
    return Assessment(space, design, *measured, unusual, far)


def overrules(dense: Fit, local: Fit, total: float) -> bool:
    """Whether the likeliest of all mixed states is very mixed, and clearly no pure state with local noise.

    Much of such a state lies in Pauli strings that few settings measure. A smaller model can lose those at
    little cost in likelihood, and its refits do not show the loss.
    """
    nats, error = _beyond_chance(local, dense, total)
    return bool(np.square(_spectrum(dense)).sum() < _VERY_MIXED and nats > _REJECTED * error)


def _beyond_chance(own: Fit, dense: Fit, total: float) -> tuple[float, float]:
    """The nats that the dense fit gains on another beyond what chance would, and their standard error."""
    zeros = np.count_nonzero(_are_zero(_spectrum(dense), total))
    # Chance gains a nat for each complex parameter, but none among the eigenvalues that are held at 0.
    chance = max(1.0, dense.ansatz.parameters - zeros**2 / 2 - own.ansatz.parameters)
    return (own.nll - dense.nll) * total - chance, math.sqrt(chance)


def _spectrum(dense: Fit) -> np.ndarray:
    return np.linalg.eigvalsh(dense.ansatz.model().to_dense().numpy(force=True))


def _are_zero(spectrum: np.ndarray, total: float) -> np.ndarray:
    return spectrum < _ZERO / math.sqrt(total)
