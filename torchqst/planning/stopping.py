"""When a loop has measured enough. Neither the target nor a simulated state is seen here."""

import itertools
from collections.abc import Sequence
from enum import StrEnum, auto
from typing import NamedTuple

from torchqst.figures.estimate import Estimate
from torchqst.planning.goal import Goal
from torchqst.planning.purity_goal import PurityCheck
from torchqst.verdict.causes import Verdict

_MISFITS = 3  # In a row, before a loop gives up.
_SHOTS_TO_JUDGE = 50  # For each parameter. With fewer, a misfit may be a bond that has yet to grow.


class Stop(StrEnum):
    """Why a loop has ended. Reports store its string."""

    REACHED = auto()
    REACHED_IF_PURE = auto()
    MISFIT = auto()
    MAX_SHOTS = auto()


class Standing(NamedTuple):
    """Where a loop stood after one batch."""

    shots: int
    verdict: Verdict | None
    estimate: Estimate | None

    def reaches(self, goal: Goal) -> bool:
        return self.estimate is not None and self.estimate.low >= goal.fidelity


def stop(
    goal: Goal, history: Sequence[Standing], parameters: int, purity: PurityCheck | None = None
) -> Stop | None:
    """Why to stop after the last batch of the history, or None to go on."""
    now = history[-1]
    if now.reaches(goal):
        if purity is None or purity.fidelity >= goal.fidelity:
            return Stop.REACHED
        if purity.needed > goal.max_shots:
            return Stop.REACHED_IF_PURE
    # A misfit that outlasts a doubling of the shots is not one that more of them will mend.
    misfits = list(itertools.takewhile(lambda step: step.verdict == "misfit", reversed(history)))
    if len(misfits) >= _MISFITS and now.shots >= max(2 * misfits[-1].shots, _SHOTS_TO_JUDGE * parameters):
        return Stop.MISFIT
    if now.shots + goal.shots_per_setting > goal.max_shots:
        return Stop.MAX_SHOTS
    return None
