"""The model against the measured state: a report's `estimate`."""

import math

from torchqst import tuning
from torchqst.figures.estimate import Estimate
from torchqst.figures.figure import Assumption, Figure, Measure, Term
from torchqst.training.leftover_noise import ONE_SIDED
from torchqst.verdict.assessment import Assessment
from torchqst.verdict.distance import NINETY

HILBERT_SCHMIDT = "the Hilbert–Schmidt fidelity F² = 2·Tr ρσ / (Tr ρ² + Tr σ²)"
_ROUNDING = 0.01  # In shots' worth. It lets the interval of an exact fit reach F = 1.


def own_fidelity(assessment: Assessment) -> Estimate | None:
    """None where no honest figure exists."""
    if assessment.findings:
        return None
    return Estimate.of_square(own_distance(assessment).mapped(lambda distance: math.exp(-distance)))


def own_distance(assessment: Assessment) -> Figure:
    """−ln F² between the model and the measured state."""
    model = assessment.space.origin
    shots = assessment.space.shots.total
    refits = assessment.from_refits
    _, middle, high = assessment.quantiles
    excess = tuning.FAMILY_ERROR - 1 if model.channels else 0.0
    value = middle * (1 + excess)
    least = max(0.0, refits.low - _ROUNDING / shots)
    terms = (
        Term("shot noise", value - least, refits.high - refits.middle, random=True),
        *(Term(part.name, 0.0, NINETY * part.error, random=True) for part in assessment.unrefitted),
        Term.allowance("errors that no family holds", above=excess * (high - middle)),
    )
    method = f"jackknife over {len(assessment.refits)} folds"
    if model.pure:
        figure = Figure(value, terms, Assumption.PURE, method)
    else:
        figure = Figure(
            value, terms, Assumption.FAMILY, f"{method}; {HILBERT_SCHMIDT}", Measure.HILBERT_SCHMIDT
        )
    rivals = [value + rival.distance for rival in assessment.equals if rival.loss < ONE_SIDED]
    # Outcomes that never vary give no scatter; then the rule of three bounds what they could hide.
    unseen = max(value, 3 / shots)
    return figure.reaching("rival states", value, *rivals).reaching("outcomes never seen", unseen)


def unseen_noise(assessment: Assessment) -> float:
    """The fidelity F² that noise beyond the model's could cost without having shown."""
    own_error = assessment.quantiles.middle
    white, local = (
        noise.upper - min(noise.share, own_error) for noise in (assessment.white, assessment.local)
    )
    harmful_share = 1 - assessment.space.shots.dim**-2
    return max(white, harmful_share * local)
