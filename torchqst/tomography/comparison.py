"""The measured state against a target: how near it is, where it falls short, and what that proves."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchqst.estimation import budget, witnesses
from torchqst.estimation.bounds import generator_bounds, stabilizer_bounds
from torchqst.estimation.checks import shadow_check
from torchqst.estimation.correction import Corrected, guide
from torchqst.estimation.direct import Direct
from torchqst.estimation.intervals import Estimate
from torchqst.estimation.misfit import NOISE_EVIDENCE, find_noise
from torchqst.estimation.shadows import Check
from torchqst.estimation.target import Evidence, from_bounds, square, target_fidelity
from torchqst.models import chain
from torchqst.models.base import BornMachine, along
from torchqst.models.network import LARGEST_LOG
from torchqst.models.order import Order, check_order, listed, places
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography.findings import OTHER_CONVENTION
from torchqst.tomography.problem import Problem

_OPEN = 0.01  # Bounds that are further apart than this leave the fidelity open.
_FAR_BETTER = 0.05  # A variant of the target is named if it gains so much F², and half of what is lost.
_SIGNIFICANT = 0.25  # A loss counts if the interval leaves at least this share of it.
_BONDS, _NEGLECTED = (2, 4, 6, 8, 12, 16), 0.02  # To cut a target to, losing at most this share of the loss.
# A mixed model has overlooked the target if so many records are clearly likelier with this share of that.
_GLANCE, _OVERLOOKED = 30_000, 0.1
_UNRELATED = 1e-3  # Below this F², the state is no faulty copy of the target.


class Comparison(NamedTuple):
    """The fidelity to the target, the classical shadow's check of it, and sentences on both."""

    estimate: Estimate | None
    shadow: Check | None
    sentences: list[str]


def find_faults(problem: Problem, target: BornMachine, estimate: Estimate | None) -> budget.Budget | None:
    """The budget of errors, for qubits and a pure target whose fidelity the shots fix."""
    if not isinstance(target, MPSBornMachine) or target.dim != 2 or target.order or estimate is None:
        return None
    if estimate.method.startswith("bounds") or estimate.fidelity_squared < _UNRELATED:
        return None
    if 1 - estimate.high**2 <= _SIGNIFICANT * (1 - estimate.fidelity_squared) + 1e-9:
        return budget.nothing_lost(len(problem.sites), 1 - estimate.low**2)
    # The target's weakest Schmidt vectors are dear, and may go while that is small beside the loss.
    whole, allowed = target.arrays(), _NEGLECTED * (1 - estimate.fidelity_squared)
    cuts = (chain.schmidt_form(whole, [bond] * len(whole))[0] for bond in _BONDS)
    if (
        arrays := next((cut for cut in cuts if -chain.log_fidelity_squared(cut, whole) < allowed), None)
    ) is None:
        return None
    problem.schedule.progress("looking for the faults")
    found = budget.find_budget(
        problem.schedule.shots, arrays, estimate.fidelity_squared, np.random.default_rng(0)
    )
    by_number = enumerate(np.argsort(problem.sites))
    return replace(found, sites=tuple(replace(found.sites[place], site=site) for site, place in by_number))


def threshold(target: BornMachine) -> float | None:
    """The F² to the target above which a state has genuine multipartite entanglement, if that is known."""
    return witnesses.entanglement_threshold(target.arrays()) if isinstance(target, MPSBornMachine) else None


def _other_conventions(evidence: Evidence, target: MPSBornMachine, found: float, order: Order) -> list[str]:
    """A sentence if the target fits far better when it is mirrored or conjugated."""
    if found > 1 - _FAR_BETTER:
        return []
    sites, words = target.sites, "its sites in the other order; for a dense vector, see --target-qubit0"
    mirrored = along(target, check_order(places(order, sites)[sites - 1 - listed(order, sites)], sites))
    arrays, variants = target.arrays(), {}
    if not mirrored.order:
        variants[f"with {words}"] = mirrored.arrays()
    variants["as its complex conjugate; check the sign of the Y basis"] = [a.conj() for a in arrays]
    if not mirrored.order:
        variants[f"as its complex conjugate and with {words}"] = [a.conj() for a in mirrored.arrays()]
    model = evidence.assessment.space.origin
    others = {
        text: square(model, MPSBornMachine.from_tensors(variant))
        for text, variant in variants.items()
        if chain.log_fidelity_squared(variant, arrays) < math.log1p(-_FAR_BETTER)
    }
    best = max(others, key=lambda text: round(others[text], 6), default="")
    if not best or others[best] - found < max(_FAR_BETTER, min(found, (1 - found) / 2)):
        return []
    return [f"{OTHER_CONVENTION}, at F² = {others[best]:.3f}, {best}."]


def _overlooked(target: BornMachine, problem: Problem, evidence: Evidence) -> bool:
    """Whether the shots are likelier with far more of the target than a mixed model has."""
    shots, model = problem.schedule.shots, evidence.model
    if model.pure or not isinstance(target, MPSBornMachine) or problem.links is None:
        return False
    some = shots.sharpened().sample(_GLANCE, np.random.default_rng(0), everywhere=True)
    with torch.no_grad():
        logs = target(some) - model.model(canonical=False)(some)
    return (
        find_noise(logs.clamp(max=LARGEST_LOG).exp().numpy(), some.counts, _OVERLOOKED).evidence
        > NOISE_EVIDENCE
    )


def _without_a_model(target: BornMachine, problem: Problem, rng: np.random.Generator) -> Comparison | None:
    """Bounds from the target's stabilizers, where the settings are random."""
    packed = problem.schedule.shots
    if not (isinstance(target, MPSBornMachine) and problem.independent and packed.ranks.size == 1):
        return None
    generators = witnesses.stabilizers(target.arrays(), target.order)
    bounds = generator_bounds(Direct(packed.shots, packed.apparatus), problem.design, generators, rng)
    if bounds is None or (estimate := from_bounds(bounds)) is None:
        return None
    sentence = (
        f"The target's stabilizers, measured without a model, put its F² between {bounds.least:.3f} and "
        f"{bounds.most:.3f}."
    )
    return Comparison(estimate, None, [sentence])


def compare(
    target: BornMachine,
    problem: Problem,
    evidence: Evidence,
    corrected: Corrected | None,
    rng: np.random.Generator,
) -> Comparison:
    """`corrected` is the F² after the linear step, if that was taken."""
    assessment, apparatus, shadow = evidence.assessment, problem.schedule.shots.apparatus, None
    if (
        problem.shots
        and isinstance(target, MPSBornMachine)
        and not (problem.schedule.shots.listed or problem.process)
    ):
        blind = problem.design.blind_pair is not None and not evidence.inconsistency.finding
        bounds = (
            stabilizer_bounds(problem.shots, target, evidence.model.model(), apparatus, rng)
            if blind
            else None
        )
        # Settings that check no stabilizer of the target may still fix a pure state.
        if bounds and (bounds.least > 0 or assessment.findings):
            sentence = (
                "These settings only bound the fidelity to the target: states with any F² from "
                f"{bounds.least:.3f} to {bounds.most:.3f} could have given these shots. `torchqst plan` "
                "writes settings that close the bounds."
            )
            return Comparison(from_bounds(bounds), None, [sentence] * (bounds.most - bounds.least > _OPEN))
        if problem.fair and not target.order:
            value = corrected.value if corrected else square(evidence.model, target)
            shadow = shadow_check(value, problem.shots, problem.design, apparatus, target)
    overlooked = not (target.order or shadow or problem.beyond) and _overlooked(target, problem, evidence)
    hopeless = target.order or overlooked or (problem.beyond and not shadow)
    estimate, sentences = None if hopeless else target_fidelity(evidence, target, corrected, shadow, rng), []
    if overlooked:
        sentences.append(
            "The shots have correlations of the target that the model lacks, on more sites at once than "
            "the fit could find. So the state is purer than the model. Give --coupling or --order."
        )
    if (
        not estimate
        and (hopeless or not assessment.explains)
        and (bounded := _without_a_model(target, problem, rng))
    ):
        return bounded._replace(sentences=sentences + bounded.sentences)
    if target.order:
        sentences.append("The target is too entangled along the model's chain to be compared with it.")
    elif estimate is None and not overlooked:
        unfixed = "These shots do not fix the fidelity to the target either."
        unfit = "A model that does not explain the shots says nothing sure about the target."
        sentences.append(unfixed if assessment.explains else unfit)
    elif shadow and not shadow.agrees:
        sentences.append("The classical shadow disagrees with the model on the target.")
    if estimate and evidence.scatter and isinstance(target, MPSBornMachine):
        exact = min(1.0, estimate.fidelity_squared * evidence.without_scatter(guide(target)))
        sentences.append(
            f"F² to the target includes the rotations' errors. Without them it is about {exact:.3f}."
        )
    if estimate and isinstance(target, MPSBornMachine) and not problem.process:
        sentences += _other_conventions(evidence, target, estimate.fidelity_squared, problem.order)
    return Comparison(estimate, shadow, sentences)
