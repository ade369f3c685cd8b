"""Numbers about the measured state, with intervals: its fidelity to a target, and its purity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchqst import tuning
from torchqst.figures.bounds import Bounds
from torchqst.figures.correction import GUIDE_BOND, Corrected, guide
from torchqst.figures.figure import Assumption, Figure, Measure, Term
from torchqst.figures.own_fidelity import HILBERT_SCHMIDT, unseen_noise
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.channels import LocalChannel
from torchqst.models.dense import UHLMANN_LEVELS, uhlmann
from torchqst.models.network import Network
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.assessment import Assessment
from torchqst.verdict.causes import Cause, Fault
from torchqst.verdict.distance import NINETY
from torchqst.verdict.goodness_of_fit import Tested
from torchqst.verdict.jackknife import half_width
from torchqst.verdict.rival_states import compare, towards_and_away
from torchqst.verdict.shadow_checks import Check

_UNFIXED = 0.25  # A fidelity F² that the shots leave free over more than this range is not fixed by them.


@dataclass(frozen=True)
class Evidence:
    """What the numbers about the measured state rest on.

    Attributes:
        model: The model that is reported. It may have bursts, which the assessed one lacks.
        alternatives: Richer noise models that the shots do not clearly reject.
        calibration: The standard error that the readout calibration gives ln F².
    """

    assessment: Assessment
    model: Ansatz
    alternatives: Sequence[Ansatz]
    tested: Tested
    calibration: float = 0.0

    def figure(
        self, measure: Callable[[Ansatz], float], corrected: Corrected | None, power: int = 1
    ) -> Figure:
        """A number from its correction, or else from the model, stretched to its values under other noise.

        It is of degree `power` in the state.
        """
        space = self.assessment.space
        points = self.assessment.refits
        refits = np.array([measure(space.ansatz(x)) for x in points])
        readout = Term.error("readout calibration", power * self.calibration * refits.mean())
        width = half_width(refits)
        if corrected is None:
            value = measure(self.model)
            # A fit's own error lowers its overlap with anything near the truth; the refits show by how much.
            bias = (len(refits) - 1) * (measure(space.origin) - float(refits.mean()))
            terms = Term("shot noise", width, width, True), readout, Term.allowance("bias", -bias, bias)
            method = f"the model's overlap; jackknife over {len(refits)} folds"
            figure = Figure(value, terms, Assumption.FAMILY, method)
            return figure.reaching("richer noise", value, *map(measure, self.alternatives))
        # The correction has the error of the noise, and a pure core's own error adds to that.
        own = 0.0
        if space.origin.kraus == 1:
            own = half_width(np.array([measure(space.ansatz(space.core_only(x))) for x in points]))
        width = max(width, math.hypot(NINETY * corrected.error, own))
        scattered = Term.allowance("scattered faults", above=corrected.lacking)
        method = "the model's overlap, corrected for errors on one or two sites that the model lacks"
        terms = Term("shot noise", width, width, True), readout, scattered
        return Figure(corrected.value, terms, Assumption.LOCAL_ERRORS, method)

    def without_jitter(self, other: Network | None) -> float:
        """The factor on Tr ρσ, or with no other state on the purity, if the rotations were exact."""
        state = TangentSpace(self.assessment.space.origin, self.assessment.space.shots, operators=True).home
        exact = state.shrunk(np.full(len(state.tensors), math.exp(self.tested.jitter)))
        return math.exp(exact.log_product(other or exact)[0] - state.log_product(other or state)[0])


def purity(evidence: Evidence, corrected: Corrected | None) -> tuple[float, tuple[float, float] | None]:
    """The purity of the measured state, and if the fit is trusted a 90% interval on it."""
    assessment = evidence.assessment
    if evidence.model.pure:
        return 1.0, None if assessment.findings else ((1 - unseen_noise(assessment)) ** 2, 1.0)

    def measure(ansatz: Ansatz) -> float:
        return math.exp(TangentSpace(ansatz, assessment.space.shots).home.log_purity)

    if corrected:
        # A fit flatters its own shots by its own error. An overlap loses as much again; a purity does not.
        corrected = corrected._replace(value=corrected.value * math.exp(-2 * assessment.variance))
    figure = evidence.figure(measure, corrected, 2)
    value, low, high = np.clip([figure.value, *figure.interval()], 0, 1).tolist()
    return value, None if assessment.findings else (low, high)


def from_bounds(bounds: Bounds) -> Figure | None:
    """The target's fidelity from its bounds, or None if these say next to nothing."""
    if bounds.low == 0 and bounds.high > _UNFIXED:
        return None
    method = "bounds from the target's stabilizers, which hold for any state; the value is the lower bound"
    terms = (
        Term("shot noise", bounds.least - bounds.low, bounds.high - bounds.most, random=True),
        Term(
            "unmeasured stabilizers", 0.0, max(bounds.most - bounds.least, bounds.most - bounds.high), False
        ),
    )
    return Figure(bounds.least, terms, Assumption.NOTHING, method, bounded=True)


def target_fidelity(
    evidence: Evidence,
    target: BornMachine,
    corrected: Corrected | None,
    shadow: Check | None,
    rng: np.random.Generator,
) -> Figure | None:
    """The measured state against a target, or None if the shots do not fix that number."""
    assessment, model = evidence.assessment, evidence.model
    narrow = corrected and assessment.space.operators and max(target.bond_dimensions) <= GUIDE_BOND
    goal = guide(target) if isinstance(target, MPSBornMachine) and narrow else None

    def measure(ansatz: Ansatz) -> float:
        if goal is None:
            return square(ansatz, target)
        return math.exp(TangentSpace(ansatz, assessment.space.shots).home.log_product(goal)[0])

    figure = evidence.figure(measure, corrected)
    if not (corrected or model.pure or isinstance(target, MPSBornMachine)):
        if target.dim**target.sites <= UHLMANN_LEVELS:
            figure = replace(figure, method=f"{figure.method}; Uhlmann's fidelity")
        else:
            method = f"{figure.method}; {HILBERT_SCHMIDT}"
            figure = replace(figure, method=method, measure=Measure.HILBERT_SCHMIDT)
    # Schmidt vectors too weak to keep may be just what the target has.
    missing = assessment.missing.weight + (assessment.missing.error if model.pure else 0.0)
    figure = figure.reaching("weight beyond the bonds", figure.high * math.exp(np.clip(missing, 0, 1)))
    if model.pure:
        figure = figure.reaching("unseen noise", figure.low * (1 - unseen_noise(assessment)))
    test, failure, size, jitter = evidence.tested
    if assessment.faults(Fault.COVERAGE):
        if not isinstance(target, MPSBornMachine) or assessment.has(Cause.TOO_FEW_SHOTS):
            return None
        states = [rival.ansatz for rival in assessment.equals] + _extremes(assessment, target, rng)
        figure = figure.reaching("rival states", figure.value, *(square(one, target) for one in states))
        if figure.high - figure.low > _UNFIXED and not failure:
            return None
        figure = figure.noting("widened to the other states found that explain the shots")
    # The correction mends a wrong family of noise, but not a wrong state.
    wrong = assessment.faults(Fault.STATE) or (assessment.faults(Fault.NOISE) and not corrected)
    if shadow:
        method = "the classical shadow, since the model is wrong"
        free = Figure(shadow.value, (Term.error("shot noise", shadow.error),), Assumption.NOTHING, method)
        if wrong:
            figure = free
        elif not shadow.agrees:
            # A shadow's error bar has long tails, so it does not overrule a model that passed its tests.
            figure = figure.reaching("the shadow", *free.interval()).noting("widened to the classical shadow")
    elif wrong and not failure:
        return None
    if jitter and isinstance(target, MPSBornMachine):
        figure = figure.reaching("exact rotations", figure.high * evidence.without_jitter(guide(target)))
        return figure.noting("widened to what exact rotations would give")
    if failure:
        # The counts err by so many times their shot noise, and by an offset that no averaging removes.
        excess = math.sqrt(max(1.0, test.statistic / test.expected)) - 1 if size else 0.0
        offset = 1.0 if failure.cause is Cause.REVERSED_LABELS else size
        below = excess * (figure.value - figure.low) + offset
        above = excess * (figure.high - figure.value) + offset
        figure = figure.plus(Term.allowance("disagreement within the counts", below, above))
        return figure.noting("widened by the disagreement within the counts")
    return figure


def square(ansatz: Ansatz, target: BornMachine) -> float:
    """F² between a model and a target; Uhlmann's wherever that can be computed."""
    if ansatz.pure and isinstance(target, MPSBornMachine):
        return math.exp(chain.log_fidelity_squared(ansatz.core, target.arrays()))
    model = ansatz.model(canonical=False)
    with torch.no_grad():
        return (uhlmann(model, target) or float(model.fidelity(target))) ** 2


def _extremes(assessment: Assessment, target: MPSBornMachine, rng: np.random.Generator) -> list[Ansatz]:
    """States that explain the shots as well as the fit, sought with the target as a guide."""
    space = assessment.space
    goal, _ = chain.schmidt_form(target.arrays(), [8 if space.operators else 32] * target.sites)
    # The fit may lack bonds that the target has and the shots cannot see, so start from the target too.
    start = Ansatz([a + 1e-3 * chain.gaussian(a.shape, rng) for a in goal])
    if not space.origin.pure:
        jumps = 0.3 / target.sites**0.5 * np.eye(target.dim**2 - 1).reshape(1, -1)
        start = replace(start, white=0.2, channels=(LocalChannel(jumps),) * space.operators)
    (nearby,) = compare(space, [polish(start, space.shots).ansatz])
    return towards_and_away(space, goal, rng) + [nearby.ansatz] * (nearby.loss < tuning.AS_WELL)
