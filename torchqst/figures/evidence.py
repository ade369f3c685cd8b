"""What the figures about the measured state rest on, and the terms that a fitted model gives them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchqst import tuning
from torchqst.figures.figure import Assumption, Figure, Term
from torchqst.figures.linear_step import LinearStep
from torchqst.models.network import Network
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.assessment import Assessment
from torchqst.verdict.distance import NINETY
from torchqst.verdict.goodness_of_fit import Tested
from torchqst.verdict.jackknife import half_width

# A number that a state has.
Measured = Callable[[Ansatz], float]


@dataclass(frozen=True)
class Evidence:
    """A fitted model, and all that is known of its error. No target has been seen.

    Attributes:
        model: The model that is reported. It may have bursts, which the assessed one lacks.
        alternatives: Richer noise models that the shots do not clearly reject.
        calibration: The standard error that the readout calibration gives ln F².
        step: The linear step from the model, where it can have one.
        off_the_chain: Whether gates join sites that lie apart along the chain.
    """

    assessment: Assessment
    model: Ansatz
    alternatives: Sequence[Ansatz]
    tested: Tested
    calibration: float = 0.0
    step: LinearStep | None = None
    off_the_chain: bool = False

    def within_family(self, measure: Measured) -> Figure:
        """The model's own value, stretched to its values under the other noise that the shots allow."""
        space = self.assessment.space
        refits = self._refitted(measure)
        width = half_width(refits)
        value = measure(self.model)
        # A fit's own error lowers its overlap with anything near the truth; the refits show by how much.
        bias = (len(refits) - 1) * (measure(space.origin) - float(refits.mean()))
        terms = Term("shot noise", width, width, random=True), Term.allowance("bias", -bias, bias)
        method = f"the model's overlap; jackknife over {len(refits)} folds"
        figure = Figure(value, terms, Assumption.FAMILY, method)
        return figure.reaching("richer noise", *map(measure, self.alternatives))

    def with_own_error(self, stepped: Figure, measure: Measured) -> Figure:
        """A figure from the model's `step`, with the shot noise of what the step does not move."""
        space = self.assessment.space
        if space.origin.kraus == 1:
            width = half_width(self._refitted(measure, space.core_only))
        else:
            # No part of a purification is free of noise, so only what exceeds the step's error counts.
            width = math.sqrt(
                max(0.0, half_width(self._refitted(measure)) ** 2 - (NINETY * stepped.error) ** 2)
            )
        figure = stepped.plus(Term("the fitted state", width, width, random=True))
        return with_scattered_faults(figure) if self.off_the_chain else figure

    def without_jitter(self, other: Network | None) -> float:
        """The factor on Tr ρσ, or with no other state on the purity, if the rotations were exact."""
        state = TangentSpace(self.assessment.space.origin, self.assessment.space.shots, operators=True).home
        exact = state.shrunk(np.full(len(state.tensors), math.exp(self.tested.jitter)))
        return math.exp(exact.log_product(other or exact)[0] - state.log_product(other or state)[0])

    def _refitted(
        self, measure: Measured, moved: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray:
        """(folds,) a number in each refit, of which only the part `moved` is taken."""
        space = self.assessment.space
        return np.array([measure(space.ansatz(moved(x))) for x in self.assessment.refits])


def with_scattered_faults(stepped: Figure) -> Figure:
    """A figure from a step, where gates join sites apart along the chain. A fault then counts as several."""
    overcounted = tuning.SCATTERED_FAULTS * float(special.entr(min(max(stepped.value, 0.0), 1.0)))
    return stepped.plus(Term.allowance("scattered faults", above=overcounted))


def calibrated(figure: Figure, scatter: float, power: int = 1) -> Figure:
    """With the `scatter` that a calibration gives ln F², for a figure of degree `power` in the state."""
    return figure.plus(Term.error("readout calibration", power * scatter * abs(figure.value)))
