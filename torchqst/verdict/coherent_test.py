"""A test of whether the shots call for another pure state than the one held fixed under the noise."""

import math

import numpy as np
from scipy import special

from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.design import Design, split
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.goodness_of_fit import GoodnessOfFit

_METHOD = "the pull of the shots away from the target under errors"


def coherent_pull(ansatz: Ansatz, shots: PackedShots, design: Design) -> tuple[GoodnessOfFit, float]:
    """The test, and about the −ln F² between the core and the one that the shots would choose.

    The two halves of the shots pull on the core independently, so their pulls agree only on what is real.
    """
    space = TangentSpace(ansatz, shots)
    halves = list(split(shots.counts, design, 2, np.random.default_rng(0)))
    if not all(half.any() for half in halves):
        return GoodnessOfFit(0.0, 0.0, 1.0, _METHOD), 0.0
    origin = np.zeros(space.size)
    first, second = (space.core_only(space.nll(half)(origin)[1]) for half in halves)
    products = first * second
    size = max(1, int(np.count_nonzero(products)))
    errors = products.sum() / (np.linalg.norm(products) + 1e-300)
    statistic = max(0.0, size + errors * math.sqrt(2 * size))
    test = GoodnessOfFit(float(statistic), float(size), float(special.ndtr(-errors)), _METHOD)
    # The scatter of a pull is also the curvature that it works against.
    curvature = np.square(first - second).sum() / size * shots.total / 4
    return test, max(0.0, float(products.sum() / (curvature**2 + 1e-300)))
