"""Limited-memory BFGS in tangent coordinates.

The libraries' versions cannot be told the starting curvature, which here is known, nor stop on a
gain in likelihood. Both matter when a refit should take ten passes over the shots.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from torchqst.likelihood.packed import PackedShots
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import Objective, TangentSpace

PRECISION = 1e-3  # A fit stops at gains of this share of what shot noise is worth, which no figure can show.
# R_succ is the difference of two fits, so both must converge to within this share of what a batch can gain.
BATCH_PRECISION = 5e-3
_HISTORY = 100  # Far more than usual: pairs cost little beside a pass over the shots, and refits share them.
_REACH = 0.3  # The longest step. It changes F² by a tenth, and the coordinates are round no further.
_SUFFICIENT = 1e-4  # Armijo's usual constant.
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1  # The usual limits on the factor that shortens a failed step.
_LEAST_CURVATURE = 1e-8  # A flatter pair would make the implied Hessian nearly singular.
_STAGE = 50  # Passes after which the coordinates are centred afresh.
_DENSE_SETTLED = 30  # A dense state has converged once a whole stage gains fewer tolerances.
_RECENT = 4  # From what so many last steps gained...
_PATIENCE = 5  # ...a descent is taken to gain no more than this multiple.

# A step, and the change of the gradient over it.
Pair = tuple[np.ndarray, np.ndarray]


class Fit(NamedTuple):
    """A state and its mean −ln p on the records it was fitted to."""

    ansatz: Ansatz
    nll: float


def minimise(
    objective: Objective,
    x: np.ndarray,
    tolerance: float,
    limit: int,
    known: Sequence[Pair] = (),
    goal: float = math.inf,
    memory: list[Pair] | None = None,
) -> tuple[np.ndarray, float]:
    """Descend from x (size,) until the last few steps gain less than `tolerance` each, or for `limit` passes.

    `known` pairs tell of directions whose curvature is far from the usual 2. The descent gives up once it
    has slowed too much to get below `goal`. It goes on from the pairs in `memory`, and leaves its own there.
    """
    value, gradient = objective(x)
    pairs = [] if memory is None else memory
    values = [value]
    passes = 1
    small_steps = 0
    while passes < limit and small_steps < 2:
        direction = -_solve(gradient, [*known, *pairs])
        slope = gradient @ direction
        # A step gains about half its slope, so a second small one need not be tried. NaN stops here too.
        if not -slope > small_steps * tolerance:
            break

        length = min(1.0, _REACH / math.sqrt(direction @ direction))
        while True:
            new_value, new_gradient = objective(x + length * direction)
            passes += 1
            if new_value <= value + _SUFFICIENT * length * slope and np.isfinite(new_gradient).all():
                break
            if -length * slope < tolerance / 4 or passes >= limit:
                return x, value
            length *= _shrinkage(new_value - value, length * slope)

        step = length * direction
        change = new_gradient - gradient
        if step @ change > _LEAST_CURVATURE * (step @ step):
            pairs.append((step, change))
            del pairs[:-_HISTORY]
        small_steps = small_steps + 1 if value - new_value < tolerance else 0
        x = x + step
        value, gradient = new_value, new_gradient
        values.append(value)
        if _out_of_reach(goal, values):
            break
    return x, value


def polish(
    ansatz: Ansatz,
    shots: PackedShots,
    *,
    precision: float = PRECISION,
    limit: int = 200,
    goal: float = math.inf,
) -> Fit:
    """The maximum-likelihood state nearest to `ansatz`, at its bonds.

    `precision` is the gain per step at which to stop, as a share of the likelihood that shot noise
    is worth: one nat per complex parameter. A fit that will not get below the mean −ln p `goal` ends early.
    """
    tolerance = precision * max(ansatz.parameters, 1) / shots.total
    last_nll = math.inf
    for _ in range(math.ceil(limit / _STAGE)):
        space = TangentSpace(ansatz, shots)
        origin = np.zeros(space.size)
        x, nll = minimise(space.nll(shots.counts), origin, tolerance, min(limit, _STAGE), goal=goal)
        ansatz = space.ansatz(x)
        # A move within half the shot noise has not left the round region. A dense state's is narrower.
        if ansatz.dense:
            converged = last_nll - nll < _DENSE_SETTLED * tolerance
        else:
            converged = x @ x < 0.5 * ansatz.parameters / shots.total
        if nll > goal or converged:
            break
        last_nll = nll
    return Fit(ansatz, nll)


def polish_noise(ansatz: Ansatz, shots: PackedShots, *, nats: float, limit: int) -> Fit:
    """The likeliest noise on a core that stays as it is.

    The fit stops at steps that gain fewer than so many `nats`, or after `limit` passes.
    """
    space = TangentSpace(ansatz, shots, frozen=True)
    x, nll = minimise(space.nll(shots.counts), np.zeros(space.size), nats / shots.total, limit)
    return Fit(space.ansatz(x), nll)


def _shrinkage(actual: float, predicted: float) -> float:
    """The factor on a failed step, from the change of value that it made and the one that its slope gives."""
    excess = actual - predicted
    if excess > 0:
        # The minimum of the parabola through both ends.
        return min(_LEAST_SHRINK, max(_MOST_SHRINK, -predicted / (2 * excess)))
    return _MOST_SHRINK


def _out_of_reach(goal: float, values: Sequence[float]) -> bool:
    """Whether a descent through these values has slowed too much to get below the goal."""
    if len(values) <= _RECENT + 1:
        return False
    recent_gain = values[-1 - _RECENT] - values[-1]
    return values[-1] - goal > _PATIENCE * recent_gain


def _solve(gradient: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
    """The two-loop recursion: the inverse Hessian that the pairs imply, times the gradient (size,)."""
    if not pairs:
        return gradient / 2
    # As two triangular systems, so that Python does not loop over the pairs.
    steps, changes = np.array(pairs).swapaxes(0, 1)
    products = steps @ changes.T
    first_loop, _ = dtrtrs(products, steps @ gradient)
    scaled = (gradient - first_loop @ changes) / 2
    second_loop, _ = dtrtrs(products, products.diagonal() * first_loop - changes @ scaled, trans=1)
    return scaled + second_loop @ steps
