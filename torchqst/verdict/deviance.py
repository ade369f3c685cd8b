"""The deviance of the counts from a model."""

from dataclasses import replace

import numpy as np
from scipy import special

from torchqst.likelihood.listed import every_outcome
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.inputs import choi_shots
from torchqst.measurement.shots import Shots
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.goodness_of_fit import GoodnessOfFit

_TINY = 1e-12  # It keeps the logarithm of a forbidden outcome's mean finite.
_MEANS = np.geomspace(1e-9, 200, 150)  # Past the last of these, a count's deviance is χ².
_COUNTS = np.arange(400)[:, None]  # Enough for the largest of those means.


def deviance(ansatz: Ansatz, shots: Shots, packed: PackedShots) -> GoodnessOfFit:
    """Twice the nats by which the counts' own frequencies beat the model, where all outcomes can be listed.

    Nothing is taken off the expected value for the model's parameters, which makes the test cautious:
    those that only keep forbidden outcomes forbidden gain nothing.
    """
    if shots.exposure is None:
        cells, places = every_outcome(shots)
        observed = np.bincount(places, shots.counts, len(cells))
        fixed_totals = len(shots.settings)
        totals = np.bincount(shots.setting, shots.counts, fixed_totals)[cells.setting]
    else:
        cells = shots
        observed = shots.counts
        fixed_totals = 1
        totals = np.array(shots.total)
    means = totals * _chances(ansatz, cells, packed) + _TINY
    statistic = 2 * special.kl_div(observed, means).sum()
    first, second = _poisson_moments(means)
    expected = max(first.sum() - fixed_totals, 1)
    variance = max(np.sum(second - first**2), 2)
    method = "the deviance of the counts from the model"
    return GoodnessOfFit.of(statistic, expected, variance, method, cautious=True)


def _chances(ansatz: Ansatz, cells: Shots, packed: PackedShots) -> np.ndarray:
    """(cells,) the model's probabilities, given each setting and any input."""
    process = packed.apparatus.process
    compute = replace(packed.compute.alone(), double=True)
    listed = PackedShots(choi_shots(cells) if process else cells, packed.apparatus, compute)
    space = TangentSpace(ansatz, listed)
    logs, _ = space.home.log_probabilities(listed.engine(space.operators))
    chances = np.exp(logs)
    if process:
        chances /= np.bincount(cells.setting, chances)[cells.setting]
    return chances


def _poisson_moments(means: np.ndarray) -> list[np.ndarray]:
    """The first two moments (cells,) of the deviance of Poisson counts with these means (cells,)."""
    chances = np.exp(_COUNTS * np.log(_MEANS) - _MEANS - special.gammaln(_COUNTS + 1))
    deviances = 2 * special.kl_div(_COUNTS, _MEANS)
    return [np.interp(np.log(means), np.log(_MEANS), (chances * deviances**n).sum(0)) for n in (1, 2)]
