"""The measured state against a target: how near it is, where it falls short, and what that proves."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchqst import tuning
from torchqst.diagnosis.budget import Budget, find_budget, nothing_lost
from torchqst.figures.bounds import generator_bounds, stabilizer_bounds
from torchqst.figures.correction import Corrected, guide
from torchqst.figures.estimate import Estimate
from torchqst.figures.figure import Figure
from torchqst.figures.target import Evidence, from_bounds, square, target_fidelity
from torchqst.measurement.shadow import Direct
from torchqst.models import chain
from torchqst.models.base import BornMachine, along
from torchqst.models.network import LARGEST_LOG
from torchqst.models.order import Order, check_order, listed, places
from torchqst.models.pure import MPSBornMachine
from torchqst.models.stabilizers import stabilizers
from torchqst.tomography.preparation import Prepared
from torchqst.training.capabilities import Capabilities, Feature, Obstacle
from torchqst.training.leftover_noise import find_noise
from torchqst.training.problem import Problem
from torchqst.verdict.shadow_checks import Check, shadow_check
from torchqst.wording import remarks

_OPEN = 0.01  # Bounds that are further apart than this leave the fidelity open.
_FAR_BETTER = 0.05  # A variant of the target is named if it gains so much F², and half of what is lost.
_SIGNIFICANT = 0.25  # A loss counts if the interval leaves at least this share of it.
_BONDS = (2, 4, 6, 8, 12, 16)  # To cut a target to...
_NEGLECTED = 0.02  # ...losing at most this share of the loss.
_GLANCE = 30_000  # A mixed model has overlooked the target if so many records...
_OVERLOOKED = 0.1  # ...are clearly likelier with this share of it.
_UNRELATED = 1e-3  # Below this F², the state is no faulty copy of the target.


class Comparison(NamedTuple):
    """The fidelity to the target, the classical shadow's check of it, and sentences on both."""

    figure: Figure | None = None
    shadow: Check | None = None
    sentences: tuple[str, ...] = ()
    other_convention: str | None = None


def with_target(problem: Problem, target: BornMachine) -> Capabilities:
    """What can be said of this target, which has its sites numbered along the problem's chain."""
    mixed = not isinstance(target, MPSBornMachine)
    return problem.capabilities.facing({Obstacle.MIXED_TARGET: mixed, Obstacle.WIDE_TARGET: target.order})


def find_faults(problem: Problem, target: BornMachine, estimate: Estimate | None) -> Budget | Obstacle:
    """The budget of errors, or why there is none."""
    if obstacle := with_target(problem, target).why_not(Feature.BUDGET):
        return obstacle
    if estimate is None or estimate.bounded or estimate.fidelity_squared < _UNRELATED:
        return Obstacle.NO_FIDELITY
    loss = 1 - estimate.fidelity_squared
    if 1 - estimate.high_squared <= _SIGNIFICANT * loss + 1e-9:
        return nothing_lost(len(problem.sites), 1 - estimate.low_squared)
    # The target's weakest Schmidt vectors are dear, and may go while that is small beside the loss.
    whole = target.arrays()
    cuts = (chain.schmidt_form(whole, [bond] * len(whole))[0] for bond in _BONDS)
    arrays = next((cut for cut in cuts if -chain.log_fidelity_squared(cut, whole) < _NEGLECTED * loss), None)
    if arrays is None:
        return Obstacle.WIDE_TARGET
    problem.schedule.progress("looking for the faults")
    found = find_budget(problem.schedule.shots, arrays, estimate.fidelity_squared, np.random.default_rng(0))
    by_number = enumerate(np.argsort(problem.sites))
    return replace(found, sites=tuple(replace(found.sites[place], site=site) for site, place in by_number))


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


def _overlooked(target: BornMachine, problem: Problem, evidence: Evidence) -> bool:
    """Whether the shots are likelier with far more of the target than a mixed model has."""
    model = evidence.model
    if model.pure or not isinstance(target, MPSBornMachine) or problem.links is None:
        return False
    some = problem.schedule.shots.sharpened().sample(_GLANCE, np.random.default_rng(0), everywhere=True)
    with torch.no_grad():
        logs = target(some) - model.model(canonical=False)(some)
    ratios = logs.clamp(max=LARGEST_LOG).exp().numpy()
    return find_noise(ratios, some.counts, _OVERLOOKED).evidence > tuning.NOISE_EVIDENCE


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
    return Comparison(figure, sentences=(remarks.bounded_by_stabilizers(bounds.least, bounds.most),))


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
    if bounds.most - bounds.least <= _OPEN:
        return Comparison(from_bounds(bounds))
    return Comparison(from_bounds(bounds), sentences=(remarks.only_bounded(bounds.least, bounds.most),))


def compare(
    target: BornMachine,
    problem: Prepared,
    evidence: Evidence,
    corrected: Corrected | None,
    rng: np.random.Generator,
) -> Comparison:
    """`corrected` is the F² after the linear step, if that was taken."""
    if bounded := _from_parity_checks(target, problem, evidence, rng):
        return bounded
    shadow = None
    if with_target(problem, target).has(Feature.TARGET_MODEL_FREE):
        assert problem.shots and isinstance(target, MPSBornMachine)
        value = corrected.value if corrected else square(evidence.model, target)
        shadow = shadow_check(value, problem.shots, problem.design, problem.schedule.shots.apparatus, target)
    overlooked = not (target.order or shadow or problem.beyond) and _overlooked(target, problem, evidence)
    hopeless = target.order or overlooked or (problem.beyond and not shadow)
    figure = None if hopeless else target_fidelity(evidence, target, corrected, shadow, rng)
    sentences = [remarks.TARGET_OVERLOOKED] if overlooked else []
    explains = evidence.assessment.explains

    if figure is None:
        if (hopeless or not explains) and (bounded := _from_generators(target, problem, rng)):
            return bounded._replace(sentences=(*sentences, *bounded.sentences))
        if target.order:
            sentences.append(remarks.TARGET_TOO_WIDE)
        elif not overlooked:
            sentences.append(remarks.TARGET_UNFIXED if explains else remarks.TARGET_UNFIT)
        return Comparison(None, shadow, tuple(sentences))

    if shadow and not shadow.agrees:
        sentences.append(remarks.SHADOW_DISAGREES)
    convention = None
    if isinstance(target, MPSBornMachine):
        found = min(max(figure.value, 0.0), 1.0)
        if evidence.tested.jitter:
            exact = min(1.0, found * evidence.without_jitter(guide(target)))
            sentences.append(remarks.fidelity_without_jitter(exact))
        if not problem.process:
            convention = _other_convention(evidence, target, found, problem.order)
    return Comparison(figure, shadow, tuple(filter(None, [*sentences, convention])), convention)
