"""What the loop does to reach its goal without assuming that the state is pure."""

import math
from dataclasses import dataclass

import numpy as np

from torchqst.estimation.assessment import Assessment
from torchqst.estimation.certificate import Aim, aim, certify
from torchqst.measurement.settings import Settings
from torchqst.tomography.checkpoint import AIMABLE, Goal
from torchqst.training.schedule import Progress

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
        shots, allowed = assessment.space.shots, -2 * math.log(goal.fidelity)
        if hoped > _NEAR * allowed and not assessment.design.aimed:
            return cls()
        progress("bounding the noise")
        distance, noise, _ = certify(assessment)
        if distance <= allowed:
            return cls(math.exp(-distance / 2))
        batch = math.ceil(shots.total * np.clip((distance / allowed - 1) / 2, *_BATCH))
        if noise < _BOUNDED * allowed:
            return cls(math.exp(-distance / 2), shots.total, batch)
        # Without aimed settings the bound falls as 1/√V. With readout error no outcome is forbidden.
        aimed = (
            aim(assessment.space.origin, goal.kind, rng) if goal.bases in AIMABLE and shots.sharp else None
        )
        needed = shots.total * max(noise / allowed, 1) ** 2
        if aimed:
            needed = min(needed, shots.total + _EVENTS / allowed / aimed.detection / _AIMED_SHARE)
        return cls(math.exp(-distance / 2), needed, batch, aimed)

    def mix_into(self, settings: Settings, rng: np.random.Generator) -> None:
        """Replace most rows of a batch by aimed ones."""
        if self.aimed and (count := int(_AIMED_SHARE * len(settings))):
            rows = rng.choice(len(self.aimed.shares), count, p=self.aimed.shares)
            settings.table[rng.choice(len(settings), count, replace=False)] = self.aimed.settings.table[rows]
