"""The purity Tr ρ² of the measured state."""

import math
from typing import NamedTuple

import numpy as np

from torchqst.figures.evidence import Evidence
from torchqst.figures.figure import Figure, Term
from torchqst.figures.own_fidelity import unseen_noise
from torchqst.models.network import Network
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.assessment import Assessment


class Purity(NamedTuple):
    """The value, and a 90% interval on it if the fit is trusted."""

    value: float
    interval: tuple[float, float] | None


def purity(evidence: Evidence) -> Purity:
    """A pure model has the value 1, and an interval that allows for the noise that would not show."""
    assessment = evidence.assessment
    shots = assessment.space.shots
    if evidence.model.pure and assessment.findings:
        return Purity(1.0, None)
    if evidence.model.pure and evidence.step is None:
        return Purity(1.0, ((1 - unseen_noise(assessment)) ** 2, 1.0))

    def measure(ansatz: Ansatz) -> float:
        return math.exp(TangentSpace(ansatz, shots, frozen=True).home.log_purity)

    if evidence.step and evidence.overlap:
        figure = evidence.with_own_error(
            _stepped(evidence.step.lifted.state, evidence.overlap, assessment), measure
        )
    else:
        figure = evidence.within_family(measure)
    least = math.exp(-shots.sites * math.log(shots.dim))
    figure = evidence.calibrated(figure, power=2).within(least, 1)
    value, low, high = np.clip([figure.value, *figure.interval()], least, 1).tolist()
    if evidence.model.pure:
        value = high = 1.0
    return Purity(value, None if assessment.findings else (low, high))


def _stepped(model: Network, overlap: Figure, assessment: Assessment) -> Figure:
    """Tr ρ² is near (Tr ρσ)²/Tr σ² for a model σ that is near ρ. The `overlap` lacks σ's white noise."""
    white = model.white * math.exp(model.log_white)
    # A fit flatters its own shots by its own error. An overlap loses as much again; a purity does not.
    scale = math.exp(-2 * assessment.variance - model.log_purity)
    figure = overlap.mapped(lambda value: scale * max(0.0, (1 - model.white) * value + white) ** 2)
    # That error may be larger or smaller than it is on average.
    low, middle, high = 2 * figure.value * np.array(assessment.from_refits)
    return figure.plus(Term("the fit's own error", high - middle, middle - low, random=True))
