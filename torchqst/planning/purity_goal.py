"""What the loop does to reach its goal without assuming that the state is pure."""

import math
from dataclasses import dataclass

import numpy as np

from torchqst.figures.noise_bound import certify
from torchqst.measurement.settings import Settings
from torchqst.planning.forbidden_outcomes import Aim, aim
from torchqst.planning.goal import AIMABLE, Goal
from torchqst.training.schedule import Progress
from torchqst.verdict.assessment import Assessment

_NEAR = 1.0  # Aiming starts at this multiple of the allowed −ln F². A worse model forbids the wrong outcomes.
_AIMED_SHARE = 0.75  # Of a batch. The rest stays random, and goes on lowering the fit's own error.
# Aiming pauses while the bound on the noise is below this share of the goal. Forbidden outcomes tell the size
# of an amplitude and not its phase, so they do little for the fit itself.
_BOUNDED = 0.5
_EVENTS = 6  # Aimed shots must be able to show about so many errors at the allowed rate, to rule it out.
_BATCH = (0.08, 0.3)  # A batch adds half of what the bound asks for, within these shares of the shots.


@dataclass(frozen=True)
class PurityCheck:
    """Where a trusted pure model stands.

    Attributes:
        fidelity: The F that holds with 95% confidence, noise or not.
        needed: A rough count of all the shots that the goal will take.
        batch: The number of shots to measure next, or 0 to leave that to the loop.
        aimed: Settings that show noise, if the model is good enough to have any.
    """

    fidelity: float = 0.0
    needed: float = 0.0
    batch: int = 0
    aimed: Aim | None = None

    @classmethod
    def of(
        cls, assessment: Assessment, hoped: float, goal: Goal, rng: np.random.Generator, progress: Progress
    ) -> "PurityCheck":
        """The check, which is empty while the fit's own error, `hoped` at best, keeps the goal far away."""
        shots = assessment.space.shots
        if hoped > _NEAR * goal.distance and not assessment.design.aimed:
            return cls()
        progress("bounding the noise")
        bound = certify(assessment)
        fidelity = math.exp(-bound.distance / 2)
        if bound.distance <= goal.distance:
            return cls(fidelity)
        batch = math.ceil(shots.total * np.clip((bound.distance / goal.distance - 1) / 2, *_BATCH))
        if bound.noise < _BOUNDED * goal.distance:
            return cls(fidelity, shots.total, batch)

        # Without aimed settings the bound falls as 1/√V. With readout error no outcome is forbidden.
        needed = shots.total * max(bound.noise / goal.distance, 1) ** 2
        aimed = None
        if goal.bases in AIMABLE and shots.sharp:
            # Sites whose errors earlier batches have hardly shown come first.
            emphasis = (bound.by_site + _BOUNDED * goal.distance) ** 2
            aimed = aim(assessment.space.origin, goal.kind, rng, emphasis)
        if aimed:
            needed = min(needed, shots.total + _EVENTS / goal.distance / aimed.detection / _AIMED_SHARE)
        return cls(fidelity, needed, batch, aimed)

    def mix_into(self, settings: Settings, rng: np.random.Generator) -> None:
        """Replace most rows of a batch by aimed ones."""
        count = int(_AIMED_SHARE * len(settings))
        if self.aimed and count:
            rows = rng.choice(len(self.aimed.shares), count, p=self.aimed.shares)
            settings.table[rng.choice(len(settings), count, replace=False)] = self.aimed.settings.table[rows]
