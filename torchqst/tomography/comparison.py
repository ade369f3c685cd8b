"""The measured state against a target: which estimates are made, and which of them leads."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.diagnosis.faulty_target import FaultyTarget, as_it_is, with_errors, with_white_noise
from torchqst.figures.bounds import generator_bounds, stabilizer_bounds
from torchqst.figures.evidence import Evidence
from torchqst.figures.figure import Figure, Term
from torchqst.figures.linear_step import UNRESOLVED, LinearStep, as_operators
from torchqst.figures.model_free import model_free_fidelity
from torchqst.figures.target import (
    from_bounds,
    from_model,
    from_target,
    square,
    with_faulty_data,
    with_rivals,
)
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.shadow import Direct
from torchqst.models import chain
from torchqst.models.base import BornMachine, along
from torchqst.models.order import Order, check_order, listed, places
from torchqst.models.pure import MPSBornMachine
from torchqst.models.stabilizers import stabilizers
from torchqst.tomography.preparation import Prepared
from torchqst.training import wide
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Capabilities, Feature, Obstacle
from torchqst.training.problem import Problem
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.causes import Cause, Fault, Finding
from torchqst.verdict.hidden_phases import hidden_phase
from torchqst.verdict.shadow_checks import Check
from torchqst.wording import remarks

_OPEN = 0.01  # Bounds that are further apart than this leave the fidelity open.
_FAR_BETTER = 0.05  # A variant of the target is named if it gains so much F², and half of what is lost.
_BONDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # To cut a target to, if it then loses...
_NEGLECTED = 0.2  # ...less F² than this over √V, which is a tenth of a usual standard error.
_OVERLOOKED = 0.1  # The model has overlooked the target if this share of the shots more come from that.
_UNRELATED = 0.995  # If this share of the shots is noise to the target, the state is no faulty copy of it.


class Comparison(NamedTuple):
    """The fidelity to the target.

    Attributes:
        figure: The estimate that leads.
        model_free: The one that assumes nothing, and `check` the same beside the other.
        disagreement: The finding if those two disagree.
        faulty: The target under errors, if it was fitted.
        outdone: Whether the fitted model explains the shots clearly better than that.
    """

    figure: Figure | None = None
    model_free: Figure | None = None
    check: Check | None = None
    disagreement: Finding | None = None
    faulty: FaultyTarget | None = None
    outdone: bool = False
    sentences: tuple[str, ...] = ()
    other_convention: str | None = None


def with_target(problem: Problem, target: BornMachine) -> Capabilities:
    """What can be said of this target, which has its sites numbered along the problem's chain."""
    mixed = not isinstance(target, MPSBornMachine)
    return problem.capabilities.facing({Obstacle.MIXED_TARGET: mixed, Obstacle.WIDE_TARGET: target.order})


def compare(target: BornMachine, problem: Prepared, evidence: Evidence) -> Comparison:
    # A generator of its own, so that a target cannot change what is measured next.
    rng = np.random.default_rng(0)
    if bounded := _from_parity_checks(target, problem, evidence, rng):
        return bounded
    compared, step = _grown(target, problem, evidence, rng)
    if with_target(problem, target).has(Feature.TARGET_MODEL_FREE):
        compared = _beside_model_free(compared, target, problem, evidence, step)

    figure = compared.figure and with_rivals(compared.figure, target, evidence, rng)
    if figure is None:
        return _without_a_figure(compared, target, problem, evidence, rng)
    figure = with_faulty_data(figure.within(0, 1), target, evidence)
    model_free = compared.model_free and with_faulty_data(compared.model_free.within(0, 1), target, evidence)
    compared = compared._replace(figure=figure, model_free=model_free)
    if not isinstance(target, MPSBornMachine):
        return compared

    sentences = []
    if evidence.tested.jitter:
        exact = figure.value * evidence.without_jitter(as_operators(target.arrays()))
        sentences.append(remarks.fidelity_without_jitter(min(1.0, exact)))
    convention = None if problem.process else _other_convention(evidence, target, figure.value, problem.order)
    if convention:
        sentences.append(convention)
    return compared._replace(sentences=tuple(sentences), other_convention=convention)


def narrowed(target: chain.Chain, shots: PackedShots) -> chain.Chain | None:
    """The target without the Schmidt vectors that no figure would miss, or None if it is still too wide."""
    for bond in _BONDS:
        cut, _ = chain.schmidt_form(target, [bond] * len(target))
        if -chain.log_fidelity_squared(cut, target) < _NEGLECTED / math.sqrt(shots.total):
            return cut
    return None


def may_be_admixed(evidence: Evidence) -> bool:
    """False if the search for admixtures has found none beside noise on single sites."""
    model = evidence.model
    return model.admixed or model.kraus > 1 or not evidence.assessment.explains


def outdone(faulty: FaultyTarget, whole: chain.Chain, evidence: Evidence) -> bool:
    """Whether the model gains more on a fixed core under errors than its further parameters would by chance.

    That core may be cut from a `whole` one.
    """
    sample = faulty.shots
    model = evidence.model

    def mean_log(ansatz: Ansatz) -> float:
        space = TangentSpace(ansatz, sample, frozen=True)
        return sample.mean(space.home.log_probabilities(sample.engine(space.operators))[0])

    cut_off = -chain.log_fidelity_squared(faulty.ansatz.core, whole)
    nats = (mean_log(model) - mean_log(faulty.ansatz) - cut_off) * sample.total
    # On a sample, the model has only a share of what it gains by chance on all the shots.
    sampled = sample.total / evidence.assessment.space.shots.total
    by_chance = sampled * model.parameters - faulty.parameters / 2
    return nats > by_chance + tuning.OUTDONE_ERRORS * math.sqrt(model.parameters) + tuning.NOISE_EVIDENCE


def _grown(
    target: BornMachine, problem: Prepared, evidence: Evidence, rng: np.random.Generator
) -> tuple[Comparison, LinearStep | None]:
    """The estimate from the better of two centres, the target under errors and the model; and its step."""
    if target.order:
        return Comparison(), None
    shots = problem.schedule.shots
    steppable = isinstance(target, MPSBornMachine) and problem.capabilities.has(Feature.CORRECTION)
    core = (narrowed(target.arrays(), shots) or target.arrays()) if steppable else None
    faulty = _under_errors(core, problem, evidence) if core else None
    beaten = faulty is not None and outdone(faulty, target.arrays(), evidence)
    compared = Comparison(faulty=faulty, outdone=beaten)
    if faulty and not beaten:
        step = _step(faulty.ansatz, problem, rng)
        return compared._replace(figure=from_target(step, target.arrays(), evidence)), step

    # A step mends a wrong family of noise, but not a wrong state.
    assessment = evidence.assessment
    model_step = evidence.step
    wrong = assessment.faults(Fault.STATE) or (assessment.faults(Fault.NOISE) and not model_step)
    if problem.beyond or assessment.has(Cause.TOO_FEW_SHOTS) or (wrong and not evidence.tested.finding):
        return compared, model_step
    if core and not faulty and _overlooked(core, target, problem, evidence):
        return compared._replace(sentences=(remarks.TARGET_OVERLOOKED,)), model_step
    if core and assessment.faults(Fault.COVERAGE) and hidden_phase(core, shots, rng):
        # The model may have filled in that phase, or dephased it, as it pleased.
        return compared, model_step
    if model_step and faulty and wide.fits_in_memory(Ansatz(faulty.ansatz.core)):
        # The model may lack a coherence of the target altogether, and then no error of its own changes that.
        model_step = _step(model_step.centre, problem, rng, Ansatz(faulty.ansatz.core))
    return compared._replace(figure=from_model(model_step, target, evidence)), model_step


def _step(centre: Ansatz, problem: Problem, rng: np.random.Generator, *towards: Ansatz) -> LinearStep:
    problem.schedule.progress("correcting for errors that the fit lacks")
    return LinearStep(centre, problem.schedule.shots, problem.design, rng, towards)


def _under_errors(core: chain.Chain, problem: Problem, evidence: Evidence) -> FaultyTarget | None:
    """The target with the errors that the shots show, if it can afford them and is at all like the state."""
    shots = problem.schedule.shots
    affordable = max(chain.bonds(core)) <= _BONDS[-1] and wide.fits_in_memory(Ansatz(core))
    if not (shots.sharp or affordable):
        return None
    bare, loss, noisy = as_it_is(core, shots)
    if not noisy:
        return bare
    if loss > _UNRELATED:
        return None
    if not affordable:
        return with_white_noise(bare, loss)
    return with_errors(problem, core, loss, may_be_admixed(evidence))


def _overlooked(core: chain.Chain, target: BornMachine, problem: Problem, evidence: Evidence) -> bool:
    """Whether the shots, taken as if read without error, show far more of the target than the model has."""
    _, loss, _ = as_it_is(core, problem.schedule.shots.sharpened())
    return 1 - loss > _OVERLOOKED + 2 * square(evidence.model, target)


def _beside_model_free(
    compared: Comparison, target: BornMachine, problem: Prepared, evidence: Evidence, step: LinearStep | None
) -> Comparison:
    """With the figure that assumes nothing. It leads where the other is missing or in doubt."""
    assert problem.shots and isinstance(target, MPSBornMachine)
    problem.schedule.progress("estimating without a model")
    apparatus = problem.schedule.shots.apparatus
    free = model_free_fidelity(problem.shots, problem.design, apparatus, target.arrays(), step)
    if free is None:
        return compared
    grown = compared.figure
    if grown:
        # To assume less cannot make an error smaller.
        lacking = math.sqrt(max(0.0, grown.error**2 - evidence.calibrated(free).error ** 2))
        free = free.plus(Term.error(UNRESOLVED, lacking))
    other_value = grown.value if grown else square(evidence.model, target)
    check = Check.of("fidelity_squared", target.sites, other_value, free.value, free.error)
    free = evidence.calibrated(free)
    of_model = compared.outdone or compared.faulty is None
    # A model that the shots do not fix is a poor centre, and the rivals that were found need not reach far.
    if grown is None or (of_model and evidence.assessment.faults(Fault.COVERAGE)):
        return compared._replace(figure=free, model_free=free, check=check)

    check = replace(check, agrees=not grown.contradicts(free, tuning.CONTRADICTION_ERRORS))
    if check.agrees:
        return compared._replace(model_free=free, check=check)
    # A shadow's error has long tails, so the other estimate may yet be the right one.
    safer = free.reaching("the other estimate", grown.value).noting("since the other estimate disagrees")
    finding = Finding.of(Cause.TARGET_DISAGREEMENT, check=check)
    return compared._replace(figure=safer, model_free=free, check=check, disagreement=finding)


def _without_a_figure(
    compared: Comparison, target: BornMachine, problem: Problem, evidence: Evidence, rng: np.random.Generator
) -> Comparison:
    """Bounds if there are any, and else the reason."""
    explains = evidence.assessment.explains
    if (target.order or compared.sentences or not explains) and (
        bounded := _from_generators(target, problem, rng)
    ):
        return bounded
    if target.order:
        reason = remarks.TARGET_TOO_WIDE
    else:
        reason = remarks.TARGET_UNFIXED if explains else remarks.TARGET_UNFIT
    return Comparison(check=compared.check, sentences=compared.sentences or (reason,))


def _other_convention(evidence: Evidence, target: MPSBornMachine, found: float, order: Order) -> str | None:
    """A sentence if the target fits far better when it is mirrored or conjugated."""
    if found > 1 - _FAR_BETTER:
        return None
    sites = target.sites
    mirror = along(target, check_order(places(order, sites)[sites - 1 - listed(order, sites)], sites))
    squares = {}
    for mirrored, conjugated in ((True, False), (False, True), (True, True)):
        if mirrored and mirror.order:
            continue
        variant = (mirror if mirrored else target).arrays()
        if conjugated:
            variant = [tensor.conj() for tensor in variant]
        if chain.log_fidelity_squared(variant, target.arrays()) < math.log1p(-_FAR_BETTER):
            model = evidence.assessment.space.origin
            squares[mirrored, conjugated] = square(model, MPSBornMachine.from_tensors(variant))
    best = max(squares, key=lambda variant: round(squares[variant], 6), default=None)
    if best is None or squares[best] - found < max(_FAR_BETTER, min(found, (1 - found) / 2)):
        return None
    return remarks.other_convention(squares[best], *best)


def _from_generators(target: BornMachine, problem: Problem, rng: np.random.Generator) -> Comparison | None:
    """Bounds from the target's stabilizers, where the settings are random."""
    packed = problem.schedule.shots
    possible = problem.capabilities.has(Feature.PLAIN_MEANS) and packed.ranks.size == 1
    if not (possible and isinstance(target, MPSBornMachine)):
        return None
    generators = stabilizers(target.arrays(), target.order)
    bounds = generator_bounds(Direct(packed.shots, packed.apparatus), problem.design, generators, rng)
    if bounds is None or (figure := from_bounds(bounds)) is None:
        return None
    return Comparison(figure, figure, sentences=(remarks.bounded_by_stabilizers(bounds.least, bounds.most),))


def _from_parity_checks(
    target: BornMachine, problem: Prepared, evidence: Evidence, rng: np.random.Generator
) -> Comparison | None:
    """Bounds from the target's stabilizers, where the settings leave observables unmeasured."""
    if problem.design.blind_pair is None or evidence.tested.finding:
        return None
    if not with_target(problem, target).has(Feature.STABILIZER_BOUNDS):
        return None
    assert problem.shots and isinstance(target, MPSBornMachine)
    apparatus = problem.schedule.shots.apparatus
    bounds = stabilizer_bounds(problem.shots, target, evidence.model.model(), apparatus, rng)
    # Settings that check no stabilizer of the target may still fix a pure state.
    if bounds is None or (bounds.least == 0 and not evidence.assessment.findings):
        return None
    figure = from_bounds(bounds)
    if bounds.most - bounds.least <= _OPEN:
        return Comparison(figure, figure)
    return Comparison(figure, figure, sentences=(remarks.only_bounded(bounds.least, bounds.most),))
