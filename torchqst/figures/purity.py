"""The purity Tr ρ² of the measured state."""

import math
from typing import NamedTuple

import numpy as np

from torchqst.figures.evidence import Evidence, calibrated
from torchqst.figures.figure import Figure, Term
from torchqst.figures.linear_step import LinearStep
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

    if evidence.step:
        figure = evidence.with_own_error(_stepped(evidence.step, assessment), measure)
    else:
        figure = evidence.within_family(measure)
    least = math.exp(-shots.sites * math.log(shots.dim))
    figure = calibrated(figure, evidence.calibration, power=2).within(least, 1)
    value, low, high = np.clip([figure.value, *figure.interval()], least, 1).tolist()
    if evidence.model.pure:
        value = high = 1.0
    return Purity(value, None if assessment.findings else (low, high))


def _stepped(step: LinearStep, assessment: Assessment) -> Figure:
    """Tr ρ² is near (Tr ρσ)²/Tr σ² for a σ that is near ρ, and never below it."""
    model = step.lifted.state
    parts, factors = _nearest_mixture(step)
    overlap = step.overlap(*parts, factors=factors)
    # White noise is all that the identity holds of any state.
    white = math.exp(model.log_white)
    trace = sum(factors)
    gram = np.exp([[first.log_product(second)[0] for second in parts] for first in parts])
    spread = max(float(np.dot(factors, gram @ factors)) - white * trace**2, 1e-300)
    # A fit flatters its own shots by its own error. An overlap loses as much again; a purity does not.
    flattery = math.exp(2 * assessment.variance)
    figure = overlap.mapped(lambda value: (white + max(0.0, value - white * trace) ** 2 / spread) / flattery)
    # That error may be larger or smaller than it is on average.
    low, middle, high = 2 * figure.value * np.array(assessment.from_refits)
    return figure.plus(Term("the fit's own error", high - middle, middle - low, random=True))


def _nearest_mixture(step: LinearStep) -> tuple[list[Network], list[float]]:
    """The model, and as much more or less of its core as the step finds in the measured state."""
    model = step.lifted.state.without_white()
    centre = step.centre
    if centre.kraus > 1 or not centre.channels:
        return [model], [1.0]
    core = step.core
    own_core = math.exp(model.log_product(core)[0])
    own_rest = math.exp(model.log_purity) - own_core**2
    of_rest = step.overlap(model, core, factors=(1.0, -own_core))
    of_core = step.overlap(core).value
    # The shots may hardly see a model's faint noise, and then leave it as it is.
    unchanged = (1 - step.lifted.state.white) * own_rest
    trust = own_rest**2 / (own_rest**2 + of_rest.error**2 + 1e-300)
    rest = max(0.0, unchanged + trust * (of_rest.value - unchanged)) / (own_rest + 1e-300)
    return [model, core], [rest, of_core - rest * own_core]
