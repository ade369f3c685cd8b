"""How many shots a loop asks for at a time. An eager loop asks for few, large batches."""

import math
from collections.abc import Sequence

import numpy as np

from torchqst import tuning
from torchqst.planning.goal import Goal
from torchqst.planning.purity_goal import PurityCheck
from torchqst.planning.stopping import Standing

# About the least that finds an entangled state: so many shots in all, and for each site.
_FIRST_BATCH = 100
_FIRST_PER_SITE = 25
_FIRST_SETTINGS = 48  # Enough to look random, and to see every pair of neighbours in all bases.
_EAGER_MARGIN = 1.25  # An eager loop multiplies its shots by the need with this margin...
_EAGER_GROWTH = (1.35, 6.0)  # ...within these limits...
_EAGER_BLIND = 3.0  # ...or by this if it knows no need.
_FAR = 0.15  # A need that is over this share of the shots so far...
_CAUTION = 0.75  # ...is met only to this share, since the extrapolation is rough.
_LEAST_BATCH = 0.03  # Of the shots so far.


def expected_shots(sites: int, dim: int, goal: Goal) -> int:
    """What the goal takes if the bonds are 2, which is all that can be said before any shot."""
    per_site = 4 * (dim - 1)
    if goal.preparations:
        # A process has twice the sites, and twice the bond within each pair of them.
        sites *= 2
        per_site *= 2
    parameters = min(per_site * sites, dim ** min(sites, 20) - 1)
    return min(goal.max_shots, math.ceil(tuning.NOISY_SHOT_RATIO * parameters / goal.distance))


def first_batch(sites: int, dim: int, goal: Goal, eager: bool) -> int:
    per_site = _FIRST_PER_SITE * (dim - 1)
    if goal.preparations:
        per_site *= 4
    shots = max(_FIRST_BATCH, per_site * sites, _FIRST_SETTINGS * goal.shots_per_setting)
    if eager:
        shots = max(shots, expected_shots(sites, dim, goal) // 2)
    return min(shots, math.ceil(goal.max_shots / 4))


def next_batch(history: Sequence[Standing], goal: Goal, purity: PurityCheck | None, eager: bool) -> int:
    """Double while the goal is far, and stop a little short of it."""
    now = history[-1]
    if eager:
        return _eager_batch(now, goal, purity)
    if purity and purity.batch:
        return purity.batch
    if now.estimate is None:
        return math.ceil(now.shots / 2)
    # As shares of the shots so far.
    by_last = hoped([now]) / goal.distance - 1
    by_last_two = hoped(history) / goal.distance - 1
    needed = min(by_last, max(by_last_two, _FAR))
    if needed > _FAR:
        needed *= _CAUTION
    return math.ceil(now.shots * np.clip(needed, _LEAST_BATCH, 1))


def settings_for(shots: int, goal: Goal, measured: int) -> int:
    """The number of settings for about so many shots more, or for the user's own batch, within the cap."""
    wanted = math.ceil((goal.batch or shots) / goal.shots_per_setting)
    allowed = (goal.max_shots - measured) // goal.shots_per_setting
    return max(1, min(wanted, allowed))


def hoped(history: Sequence[Standing]) -> float:
    """The upper end of −ln F² now, or as the step before predicts it if that is lower.

    A few very unlikely shots can make one interval far too wide, and a batch that followed it far too large.
    """
    nats = [-2 * math.log(max(one.estimate.low, 1e-9)) * one.shots for one in history[-2:] if one.estimate]
    return min(nats) / history[-1].shots


def _eager_batch(now: Standing, goal: Goal, purity: PurityCheck | None) -> int:
    """All that the goal should take, and a little more, since another job costs more than spare shots."""
    low = now.estimate.low if now.estimate else None
    if purity and purity.fidelity:
        low = purity.fidelity
    growth = _EAGER_BLIND
    if low:
        growth = _EAGER_MARGIN * math.log(max(low, 1e-9)) / math.log(goal.fidelity)
    return math.ceil(now.shots * (np.clip(growth, *_EAGER_GROWTH) - 1))
