"""The measured state's fidelity to a target, with all the terms of its error."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchqst import tuning
from torchqst.figures.evidence import Evidence, calibrated
from torchqst.figures.figure import Assumption, Figure, Measure, Term
from torchqst.figures.linear_step import UNRESOLVED, LinearStep, as_operators
from torchqst.figures.own_fidelity import HILBERT_SCHMIDT, unseen_noise
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.channels import LocalChannel
from torchqst.models.dense import UHLMANN_LEVELS, uhlmann
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.assessment import Assessment
from torchqst.verdict.causes import Cause, Fault
from torchqst.verdict.goodness_of_fit import Tested
from torchqst.verdict.rival_states import compare, towards_and_away

UNFIXED = 0.25  # Other states that leave F² free over more than this range do not fix it.
_USELESS = 0.75  # Nor does an interval that is wider than this, for any reason.
# A target that guides the search for such states is cut to these bonds, as operators and as amplitudes.
_OPERATOR_BOND = 8
_AMPLITUDE_BOND = 32
_FIRST_NOISE = 0.25  # The root of the share of noise that the search starts with.


def from_target(step: LinearStep, goal: chain.Chain | None, target: chain.Chain) -> Figure:
    """F² from a step whose centre is the target under errors.

    The `goal` is the target without its weakest Schmidt vectors, unless that is the centre's own core.
    """
    figure = step.overlap(step.guide(goal) if goal else step.core)
    cut_off = -math.expm1(chain.log_fidelity_squared(goal or step.centre.core, target))
    figure = figure.plus(Term.allowance("weight beyond the bonds", above=cut_off))
    return replace(figure, method=f"the target under fitted errors, {figure.method}")


def from_model(step: LinearStep | None, target: BornMachine, evidence: Evidence) -> Figure:
    """F² from the fitted model: by its `step` where it has one, and else within its family."""
    assessment = evidence.assessment
    if step and isinstance(target, MPSBornMachine):
        goal = step.guide(target.arrays())

        def overlap(ansatz: Ansatz) -> float:
            state = TangentSpace(ansatz, assessment.space.shots, goal.operators, frozen=True).home
            return math.exp(state.log_product(goal)[0])

        figure = evidence.with_own_error(step.overlap(goal), overlap)
        figure = replace(figure, method=f"the model's overlap, {figure.method}")
        if goal.operators and goal.bonds.max() < max(target.bond_dimensions) ** 2:
            # The target was cut for the step, which therefore only moves the whole target's overlap.
            figure = replace(figure, value=figure.value + square(step.centre, target) - overlap(step.centre))
    else:
        figure = _with_measure(
            evidence.within_family(lambda ansatz: square(ansatz, target)), evidence, target
        )
        if evidence.model.pure:
            figure = figure.reaching("unseen noise", figure.low * (1 - unseen_noise(assessment)))
    # Schmidt vectors too weak to keep may be just what the target has.
    missing = assessment.missing.weight + (assessment.missing.error if evidence.model.pure else 0.0)
    figure = figure.reaching("weight beyond the bonds", figure.high * math.exp(np.clip(missing, 0, 1)))
    return calibrated(figure, evidence.calibration)


def with_rivals(
    figure: Figure, target: BornMachine, evidence: Evidence, rng: np.random.Generator
) -> Figure | None:
    """The figure where other states explain the shots as well, or None if those leave it open."""
    assessment = evidence.assessment
    if assessment.faults(Fault.COVERAGE) and not assessment.has(Cause.TOO_FEW_SHOTS):
        if not isinstance(target, MPSBornMachine):
            return None
        states = [rival.ansatz for rival in assessment.equals] + _extremes(assessment, target, rng)
        squares = [square(state, target) for state in states]
        # Each of them has as much shot noise as the fit.
        ends = [one + side * figure.reach("shot noise") for one in squares for side in (-1, 1)]
        widened = figure.reaching("rival states", *ends)
        if np.ptp([figure.value, *squares]) > UNFIXED and figure.assumes is Assumption.FAMILY:
            return None if evidence.tested.finding is None else widened
        figure = widened.noting("widened to the other states found that explain the shots")
    return None if useless(figure) and evidence.tested.finding is None else figure


def useless(figure: Figure) -> bool:
    """Whether its interval is too wide to tell anything, or rests on errors that the shots do not see."""
    return min(figure.high, 1) - max(figure.low, 0) > _USELESS or figure.reach(UNRESOLVED) > UNFIXED / 2


def with_faulty_data(figure: Figure, target: BornMachine, evidence: Evidence) -> Figure:
    """The figure where a test of fit has found that the counts contradict one another."""
    if evidence.tested.jitter and isinstance(target, MPSBornMachine):
        exact = figure.high * evidence.without_jitter(as_operators(target.arrays()))
        return figure.reaching("exact rotations", exact).noting("widened to what exact rotations would give")
    return with_failed_test(figure, evidence.tested)


def with_failed_test(figure: Figure, tested: Tested) -> Figure:
    """The figure with room for what a test of fit has found, if it failed."""
    test, failure, size, _ = tested
    if failure is None:
        return figure
    # The counts err by so many times their shot noise, and by an offset that no averaging removes.
    excess = math.sqrt(max(1.0, test.statistic / test.expected)) - 1 if size else 0.0
    offset = 1.0 if failure.cause is Cause.REVERSED_LABELS else size
    below = excess * (figure.value - figure.low) + offset
    above = excess * (figure.high - figure.value) + offset
    figure = figure.plus(Term.allowance("disagreement within the counts", below, above))
    return figure.noting("widened by the disagreement within the counts")


def square(ansatz: Ansatz, target: BornMachine) -> float:
    """F² between a model and a target; Uhlmann's wherever that can be computed."""
    if ansatz.pure and isinstance(target, MPSBornMachine):
        return math.exp(chain.log_fidelity_squared(ansatz.core, target.arrays()))
    model = ansatz.model(canonical=False)
    with torch.no_grad():
        return (uhlmann(model, target) or float(model.fidelity(target))) ** 2


def _with_measure(figure: Figure, evidence: Evidence, target: BornMachine) -> Figure:
    """The figure with the name of the fidelity that `square` takes between two mixed states."""
    if evidence.model.pure or isinstance(target, MPSBornMachine):
        return figure
    if target.dim**target.sites <= UHLMANN_LEVELS:
        return replace(figure, method=f"{figure.method}; Uhlmann's fidelity")
    return replace(figure, method=f"{figure.method}; {HILBERT_SCHMIDT}", measure=Measure.HILBERT_SCHMIDT)


def _extremes(assessment: Assessment, target: MPSBornMachine, rng: np.random.Generator) -> list[Ansatz]:
    """States that explain the shots as well as the fit, sought with the target as a guide."""
    space = assessment.space
    bond = _OPERATOR_BOND if space.operators else _AMPLITUDE_BOND
    goal, _ = chain.schmidt_form(target.arrays(), [bond] * target.sites)
    # The fit may lack bonds that the target has and the shots cannot see, so start from the target too.
    start = Ansatz([tensor + 1e-3 * chain.gaussian(tensor.shape, rng) for tensor in goal])
    if assessment.design.blind_pair and space.origin.pure:
        # These settings can pass a mixture off as a pure state.
        space = TangentSpace(polish(_with_noise(space.origin, local=True), space.shots).ansatz, space.shots)
    if not space.origin.pure:
        start = _with_noise(start, local=space.operators)
    extremes = towards_and_away(space, goal, rng)
    (nearby,) = compare(space, [polish(start, space.shots).ansatz])
    return [*extremes, nearby.ansatz] if nearby.loss < tuning.AS_WELL else extremes


def _with_noise(pure: Ansatz, local: bool) -> Ansatz:
    """A start with some white noise, and with a `local` channel that any fit can turn into any other."""
    jumps = _FIRST_NOISE / len(pure.core) ** 0.5 * np.eye(pure.dim**2 - 1).reshape(1, -1)
    return replace(pure, white=_FIRST_NOISE, channels=(LocalChannel(jumps),) if local else ())
