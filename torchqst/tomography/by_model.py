"""What a reconstruction adds to the diagnosis: a figure where the target under errors is a poor centre."""

import functools
import math

import numpy as np

from torchqst import tuning
from torchqst.diagnosis.blame import find_budget
from torchqst.diagnosis.faulty_target import FaultyTarget, as_it_is, with_errors
from torchqst.diagnosis.rotations import Rotation, distance_beyond_site_rotations, pair_rotations
from torchqst.figures.evidence import Evidence
from torchqst.figures.figure import Figure
from torchqst.figures.linear_step import LinearStep, as_operators
from torchqst.figures.target import from_model, square, with_faulty_data, with_rivals
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.base import along
from torchqst.models.order import Order, check_order, listed, places
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography.by_chain import ChainProblem, Explained, linear_step
from torchqst.tomography.comparison import Blame, Comparison
from torchqst.training import wide
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Obstacle
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.causes import Cause, Fault
from torchqst.verdict.hidden_phases import hidden_phase
from torchqst.verdict.shadow_checks import Check
from torchqst.wording import remarks

_FAR_BETTER = 0.05  # A variant of the target is named if it gains so much F², and half of what is lost.
_OVERLOOKED = 0.1  # The model has overlooked the target if this share of the shots more come from that.


def with_model(explained: Explained, task: ChainProblem, evidence: Evidence) -> Comparison:
    """The comparison in the light of the model. The `task` has the model's order, and `explained` any."""
    target = task.target
    # A generator of its own, so that a target cannot change what is measured next.
    rng = np.random.default_rng(0)
    compared = explained.compared
    if explained.faulty and not _poor_centre(explained.faulty, task.problem.schedule.shots, evidence):
        assert compared.figure
        compared = compared._replace(
            figure=task.with_scattered_faults(compared.figure, evidence.off_the_chain)
        )
    else:
        blame = compared.blame if explained.of_gates else functools.partial(_blame, task, evidence)
        own = _from_model(task, evidence, explained.faulty is not None, rng)
        compared = own._replace(blame=blame, absent=(*compared.absent, *own.absent))

    figure = compared.figure
    if figure and not target.order:
        figure = with_rivals(figure, target, evidence, rng)
    if figure is None:
        reasons = compared.sentences or (_why_none(task, evidence),)
        return Comparison(check=compared.check, sentences=reasons, absent=compared.absent)
    if target.order:
        return compared._replace(figure=figure.within(0, 1))
    figure = with_faulty_data(figure.within(0, 1), target, evidence)
    model_free = compared.model_free and with_faulty_data(compared.model_free.within(0, 1), target, evidence)
    return with_remarks(compared._replace(figure=figure, model_free=model_free), task, evidence)


def with_remarks(compared: Comparison, task: ChainProblem, evidence: Evidence) -> Comparison:
    """With what the model says of unsteady rotations, and of another convention for the target."""
    target = task.target
    if compared.figure is None or target.order or not isinstance(target, MPSBornMachine):
        return compared
    value = compared.figure.value
    sentences = list(compared.sentences)
    if evidence.tested.jitter:
        exact = value * evidence.without_jitter(as_operators(target.arrays()))
        sentences.append(remarks.fidelity_without_jitter(min(1.0, exact)))
    problem = task.problem
    convention = None if problem.process else _other_convention(evidence, target, value, problem.order)
    if convention:
        sentences.append(convention)
    return compared._replace(sentences=tuple(sentences), other_convention=convention)


def _poor_centre(faulty: FaultyTarget, shots: PackedShots, evidence: Evidence) -> bool:
    """An admixture that the model does without has only imitated a coherent error."""
    return (faulty.ansatz.admixed and not _may_be_admixed(evidence)) or _outdone(faulty, shots, evidence)


def _may_be_admixed(evidence: Evidence) -> bool:
    """False if the search for admixtures has found none beside noise on single sites."""
    model = evidence.model
    return model.admixed or model.kraus > 1 or not evidence.assessment.explains


def _outdone(faulty: FaultyTarget, shots: PackedShots, evidence: Evidence) -> bool:
    """Whether the model gains more on a core under errors than its further parameters would by chance."""
    model = evidence.model

    def mean_log(ansatz: Ansatz, sample: PackedShots) -> float:
        space = TangentSpace(ansatz, sample, frozen=True)
        return sample.mean(space.home.log_probabilities(sample.engine(space.operators))[0])

    sample = faulty.same_sample(shots)
    nats = (mean_log(model, sample) - mean_log(faulty.ansatz, faulty.shots) - faulty.cut_off) * sample.total
    # On a sample, the model has only a share of what it gains by chance on all the shots.
    by_chance = sample.total / shots.total * model.parameters - faulty.parameters / 2
    return nats > by_chance + tuning.OUTDONE_ERRORS * math.sqrt(model.parameters) + tuning.NOISE_EVIDENCE


def _from_model(
    task: ChainProblem, evidence: Evidence, related: bool, rng: np.random.Generator
) -> Comparison:
    """The model's figure beside the one that assumes nothing. The state may be `related` to the target."""
    grown, step = _grown(task, evidence, related, rng)
    compared = task.beside_model_free(grown.figure, step)._replace(sentences=grown.sentences)
    free = compared.model_free
    if free is None:
        return compared
    # A model that the shots do not fix is a poor centre, and the rivals that were found need not reach far.
    if grown.figure is None or evidence.assessment.faults(Fault.COVERAGE):
        other = grown.figure.value if grown.figure else square(evidence.model, task.target)
        check = Check.of("fidelity_squared", task.target.sites, other, free.value, free.error)
        return compared._replace(figure=free, check=check, findings=())
    return compared


def _grown(
    task: ChainProblem, evidence: Evidence, related: bool, rng: np.random.Generator
) -> tuple[Comparison, LinearStep | None]:
    """The estimate with the model as its centre, and its step."""
    problem = task.problem
    core = task.core
    assessment = evidence.assessment
    step = evidence.step
    if task.target.order:
        return Comparison(), None
    # A step mends a wrong family of noise, but not a wrong state.
    wrong = assessment.faults(Fault.STATE) or (assessment.faults(Fault.NOISE) and not step)
    if problem.beyond or assessment.has(Cause.TOO_FEW_SHOTS) or (wrong and not evidence.tested.finding):
        return Comparison(), step
    if core and not related and _overlooked(core, task, evidence):
        return Comparison(sentences=(remarks.TARGET_OVERLOOKED,)), step
    if core and assessment.faults(Fault.COVERAGE) and hidden_phase(core, problem.schedule.shots, rng):
        # The model may have filled in that phase, or dephased it, as it pleased.
        return Comparison(), step
    if step and core and related and wide.fits_in_memory(Ansatz(core)):
        # The model may lack a coherence of the target altogether, and then no error of its own changes that.
        step = linear_step(step.centre, problem, rng, Ansatz(core))
    return Comparison(from_model(step, task.target, evidence)), step


def _overlooked(core: chain.Chain, task: ChainProblem, evidence: Evidence) -> bool:
    """Whether the shots, taken as if read without error, show far more of the target than the model has."""
    _, loss, _ = as_it_is(core, task.problem.schedule.shots.sharpened())
    return 1 - loss > _OVERLOOKED + 2 * square(evidence.model, task.target)


def _why_none(task: ChainProblem, evidence: Evidence) -> str:
    if task.target.order:
        return remarks.TARGET_TOO_WIDE
    return remarks.TARGET_UNFIXED if evidence.assessment.explains else remarks.TARGET_UNFIT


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


def _blame(task: ChainProblem, evidence: Evidence, figure: Figure) -> Blame | Obstacle:
    """The faults of the sites, on the model's own core if that differs from the target by more than those."""
    if settled := task.without_a_search(figure):
        return settled
    problem = task.problem
    ideal = task.narrow
    assert ideal
    problem.schedule.progress("looking for the faults")
    rotations, core = (
        _rotations(evidence, ideal) if _coherently_changed(task, evidence, ideal) else ([], ideal)
    )
    faulty = with_errors(problem, core, 1 - figure.value, _may_be_admixed(evidence))
    if core is ideal:
        faulty = faulty._replace(cut_off=-chain.log_fidelity_squared(ideal, task.target.arrays()))
    budget = find_budget(faulty, ideal, figure.value, evidence.assessment.variance, np.random.default_rng(0))
    if _outdone(faulty, problem.schedule.shots, evidence):
        return task.of_sites(
            budget.without_rotations().without_blame(), rotations, remarks.FAULTS_UNEXPLAINED
        )
    return task.of_sites(budget, rotations)


def _coherently_changed(task: ChainProblem, evidence: Evidence, target: chain.Chain) -> bool:
    """Whether the model's core differs from the target by more than chance and rotations of single sites."""
    assessment = evidence.assessment
    model = assessment.space.origin
    if task.problem.process or model.kraus > 1 or not assessment.explains or not wide.fits_in_memory(model):
        return False
    return distance_beyond_site_rotations(model.core, target) > assessment.quantiles.high


def _rotations(evidence: Evidence, target: chain.Chain) -> tuple[list[Rotation], chain.Chain]:
    assessment = evidence.assessment
    space = assessment.space
    refits = [space.ansatz(x).core for x in assessment.refits]
    in_one_direction = assessment.variance / (2 * space.origin.parameters)
    return pair_rotations(space.origin.core, refits, target, in_one_direction)
