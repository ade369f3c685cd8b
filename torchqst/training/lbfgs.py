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
_HISTORY = 100  # Far more than usual: pairs cost little beside a pass over the shots, and refits share them.
_REACH = 0.3  # The longest step. It changes F² by a tenth, and the coordinates are round no further.
_SUFFICIENT = 1e-4  # Armijo's usual constant.
_STAGE = 50  # Passes after which the coordinates are centred afresh.
_RECENT, _PATIENCE = 4, 5  # A descent will gain no more than five times what its last four steps did.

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
    """Descend from x until the last few steps gain less than `tolerance` each, or for `limit` passes.

    `known` pairs tell of directions whose curvature is far from the usual 2. The descent gives up once it
    has slowed too much to get below `goal`. It goes on from the pairs in `memory`, and leaves its own there.
    """
    value, gradient = objective(x)
    pairs = [] if memory is None else memory
    passes, small, values = 1, 0, [value]
    while passes < limit and small < 2:
        step = -_solve(gradient, [*known, *pairs])
        slope = gradient @ step
        # A step gains about half its slope, so a second small one need not be tried.
        if not -slope > small * tolerance:
            break
        length = min(1.0, _REACH / math.sqrt(step @ step))
        while True:
            new_value, new_gradient = objective(x + length * step)
            passes += 1
            if new_value <= value + _SUFFICIENT * length * slope and np.isfinite(new_gradient).all():
                break
            if -length * slope < tolerance / 4 or passes >= limit:
                return x, value
            # The minimum of the parabola through both ends, within limits.
            excess = new_value - value - length * slope
            length *= min(0.5, max(0.1, -length * slope / (2 * excess))) if excess > 0 else 0.1
        step, change = length * step, new_gradient - gradient
        if step @ change > 1e-8 * (step @ step):
            pairs[:] = [*pairs[1 - _HISTORY :], (step, change)]
        small = small + 1 if value - new_value < tolerance else 0
        x, value, gradient = x + step, new_value, new_gradient
        values.append(value)
        if len(values) > _RECENT + 1 and value - goal > _PATIENCE * (values[-1 - _RECENT] - value):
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
    last = math.inf
    for _ in range(-(-limit // _STAGE)):
        space = TangentSpace(ansatz, shots)
        x, nll = minimise(
            space.nll(shots.counts), np.zeros(space.size), tolerance, min(limit, _STAGE), (), goal
        )
        ansatz = space.ansatz(x)
        # A move within half the shot noise has not left the round region. A dense state's is narrower.
        near = last - nll < 30 * tolerance if ansatz.dense else x @ x < 0.5 * ansatz.parameters / shots.total
        if nll > goal or near:
            break
        last = nll
    return Fit(ansatz, nll)


def polish_noise(ansatz: Ansatz, shots: PackedShots, *, nats: float, limit: int) -> Fit:
    """The likeliest noise on a core that stays as it is.

    The fit stops at steps that gain fewer than so many `nats`, or after `limit` passes.
    """
    space = TangentSpace(ansatz, shots, frozen=True)
    x, nll = minimise(space.nll(shots.counts), np.zeros(space.size), nats / shots.total, limit)
    return Fit(space.ansatz(x), nll)


def _solve(gradient: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
    """The two-loop recursion: the inverse Hessian that the pairs imply, times the gradient."""
    if not pairs:
        return gradient / 2
    # As two triangular systems, so that Python does not loop over the pairs.
    steps, changes = np.array(pairs).swapaxes(0, 1)
    products = steps @ changes.T
    weights = dtrtrs(products, steps @ gradient)[0]
    out = (gradient - weights @ changes) / 2
    return out + dtrtrs(products, products.diagonal() * weights - changes @ out, trans=1)[0] @ steps


# R_succ is the difference of two fits, so both must converge to within this share of what a batch can gain.
BATCH_PRECISION = 5e-3
