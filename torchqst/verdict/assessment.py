"""All that the shots say about the quality of one fit. `decision.py` draws the conclusions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.measurement.design import Design
from torchqst.training.ansatz import Ansatz
from torchqst.training.leftover_noise import Noise, find_noise, noise_ratios
from torchqst.training.missing_weight import Missing, find_missing
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.causes import Cause, Fault, Finding, Verdict, verdict_of
from torchqst.verdict.distance import NINETY, distance_quantiles
from torchqst.verdict.jackknife import Jackknife, jackknife, scatter
from torchqst.verdict.rival_states import Rival, Valley, compare, mirror_images, walk_valley

_NEVER_FAR = 0.05  # A state nearer than this −ln F² is never far...
_ALWAYS_FAR = 0.5  # ...and one past this always is.
# Few parameters make a noisy scatter and cheap refits, so they get more folds: (below so many, folds).
_FOLDS = ((12, 32), (60, 16), (np.inf, 8))
# Forbidden outcomes make refits hop between nearby optima, and a jackknife counts each hop once for every
# fold. So aimed settings get this many times fewer folds, and at least this many.
_AIMED_FOLDS = 4


class Quantiles(NamedTuple):
    """The 5%, 50% and 95% points of a distance −ln F²."""

    low: float
    middle: float
    high: float


class Unrefitted(NamedTuple):
    """A named distance to the truth, with its standard error, that no refit of the model's family shows."""

    name: str
    distance: float
    error: float


@dataclass(frozen=True)
class Assessment:
    """The evidence on one fit. Distances are −ln F².

    Attributes:
        refits: (folds, size) the jackknife's coordinates in `space`.
        held: (folds, records) the counts that each refit lacks.
        variance: The part of the distance to the truth that shot noise is expected to give.
        from_refits: The quantiles of that distance, from the refits and the missing weight.
        white: White noise beyond the model's, and `local` likewise.
        others: Other states that explain the shots as well, by the cause that they would give.
        unusual: A distance that ordinary shot noise does not reach in any one direction.
        far: A distance at which a state is quite another.
        findings: What stands in the way of trust, most serious first.
    """

    space: TangentSpace
    design: Design
    refits: np.ndarray
    held: np.ndarray
    variance: float
    from_refits: Quantiles
    missing: Missing
    white: Noise
    local: Noise
    valley: Valley
    others: dict[Cause, list[Rival]]
    unusual: float
    far: float
    unrefitted: tuple[Unrefitted, ...] = ()
    findings: tuple[Finding, ...] = ()

    def widened(self, name: str, distance: float, error: float) -> "Assessment":
        """With one more `Unrefitted` distance."""
        return replace(self, unrefitted=(*self.unrefitted, Unrefitted(name, max(distance, 0.0), error)))

    @property
    def quantiles(self) -> Quantiles:
        """Those of the whole distance to the truth."""
        low, middle, high = self.from_refits
        margin = math.hypot(high - middle, *(NINETY * part.error for part in self.unrefitted))
        middle += sum(part.distance for part in self.unrefitted)
        return Quantiles(low, middle, middle + margin)

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.findings)

    def has(self, *causes: Cause) -> bool:
        """Whether any of these causes was found."""
        return any(finding.cause in causes for finding in self.findings)

    def faults(self, *faults: Fault) -> bool:
        """Whether a finding faults any of these."""
        return any(finding.cause.fault in faults for finding in self.findings)

    @property
    def explains(self) -> bool:
        """Whether the model explains the shots as far as a state can, be it the only one or not."""
        return not self.faults(Fault.STATE, Fault.NOISE)

    @property
    def equals(self) -> list[Rival]:
        """All states found that explain the shots as well as the fit."""
        return [rival for group in self.others.values() for rival in group]

    @property
    def clearest_noise(self) -> Noise:
        """Whichever of `white` and `local` has more evidence."""
        return max(self.white, self.local, key=lambda noise: noise.evidence)


def assess(
    ansatz: Ansatz, schedule: Schedule, design: Design, searched: Sequence[Ansatz] = (), wrong: bool = False
) -> Assessment:
    """Examine a converged fit. `searched` are the ends of other searches; a `wrong` one misfits already."""
    rng = schedule.rng
    space = TangentSpace(ansatz, schedule.shots)
    unusual = (3 * ansatz.parameters + 6 * tuning.AS_WELL) / schedule.shots.total
    far = float(np.clip(unusual, _NEVER_FAR, _ALWAYS_FAR))

    if wrong and design.random:
        # With random settings, a wrong model's loose directions are its own and say nothing about the shots.
        valley = Valley(states=[], stiffness=1.0, known=[])
    else:
        valley = walk_valley(space, far, rng, schedule.progress)

    folds = _folds(ansatz, design)
    refits = jackknife(space, design, folds, valley.known, rng, schedule.progress)
    variance, freedom = scatter(space, refits.points)
    missing = find_missing(space, rng)
    quantiles = Quantiles(*distance_quantiles(variance, freedom, folds, missing))
    white, local = _leftover_noise(space, refits, quantiles.middle)

    rivals = {
        Cause.LOOSE: valley.states,
        Cause.MIRROR: compare(space, mirror_images(space.origin, design)),
        Cause.RIVAL: compare(space, searched),
    }
    return Assessment(
        space=space,
        design=design,
        refits=refits.points,
        held=refits.counts,
        variance=variance,
        from_refits=quantiles,
        missing=missing,
        white=white,
        local=local,
        valley=valley,
        others={cause: _as_likely(group) for cause, group in rivals.items()},
        unusual=unusual,
        far=far,
    )


def _folds(ansatz: Ansatz, design: Design) -> int:
    folds = next(folds for below, folds in _FOLDS if ansatz.parameters < below)
    return max(_AIMED_FOLDS, folds // _AIMED_FOLDS) if design.aimed else folds


def _leftover_noise(space: TangentSpace, refits: Jackknife, own_error: float) -> list[Noise]:
    """White and local noise beyond the model's.

    A fit flatters its own shots and looks noisy on new ones. Half of each leaves only its own error.
    """
    on_own_shots = noise_ratios(space, np.zeros(space.size))
    ratios = np.concatenate([on_own_shots, refits.ratios], 1)
    weights = np.append(space.shots.counts, refits.counts[refits.counts > 0]) / 2
    return [find_noise(row, weights, own_error) for row in ratios]


def _as_likely(rivals: Sequence[Rival]) -> list[Rival]:
    return [rival for rival in rivals if rival.loss < tuning.AS_WELL]
