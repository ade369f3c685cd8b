"""What the likeliest of all mixed states, the dense fit, says about a simpler one."""

import math

import numpy as np

from torchqst import tuning
from torchqst.training.lbfgs import Fit

_ZERO = 0.03  # An eigenvalue counts as 0 below this share of its shot noise.


def overrules(dense: Fit, local: Fit, shots: float) -> bool:
    """Whether the dense fit is very mixed, and clearly no pure state with local noise.

    Much of such a state lies in Pauli strings that few settings measure. A smaller model can lose those at
    little cost in likelihood, and its refits do not show the loss.
    """
    nats, error = beyond_chance(dense, local, shots)
    very_mixed = np.square(_spectrum(dense)).sum() < tuning.VERY_MIXED_PURITY
    return bool(very_mixed and nats > tuning.OVERRULING_ERRORS * error)


def beyond_chance(dense: Fit, other: Fit, shots: float) -> tuple[float, float]:
    """The nats that the dense fit gains on another beyond what chance would, and their standard error."""
    zeros = np.count_nonzero(held_at_zero(dense, shots))
    # Chance gains a nat for each complex parameter, but none among the eigenvalues that are held at 0.
    chance = max(1.0, dense.ansatz.parameters - zeros**2 / 2 - other.ansatz.parameters)
    return (other.nll - dense.nll) * shots - chance, math.sqrt(chance)


def held_at_zero(dense: Fit, shots: float) -> np.ndarray:
    """(levels,) which eigenvalues positivity holds at 0."""
    return _spectrum(dense) < _ZERO / math.sqrt(shots)


def _spectrum(dense: Fit) -> np.ndarray:
    return np.linalg.eigvalsh(dense.ansatz.model().to_dense().numpy(force=True))
