"""The measured state against a target: how near it is, where it falls short, and what that proves."""

import math
from typing import NamedTuple

import numpy as np

from torchqst.estimation import budget, witnesses
from torchqst.estimation.bounds import stabilizer_bounds
from torchqst.estimation.checks import shadow_check
from torchqst.estimation.correction import Corrected, guide
from torchqst.estimation.intervals import Estimate
from torchqst.estimation.shadows import Check
from torchqst.estimation.target import Evidence, from_bounds, square, target_fidelity
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography.reconstruct import Problem

_OPEN = 0.01  # Bounds that are further apart than this leave the fidelity open.
_FAR_BETTER = 0.05  # A variant of the target is named if it gains so much F², and half of what is lost.
_SIGNIFICANT = 0.25  # A loss counts if the interval leaves at least this share of it.
_BONDS, _NEGLECTED = (2, 4, 6, 8, 12, 16), 0.02  # To cut a target to, losing at most this share of the loss.
_UNRELATED = 1e-3  # Below this F², the state is no faulty copy of the target.


class Comparison(NamedTuple):
    """The fidelity to the target, the classical shadow's check of it, and sentences on both."""

    estimate: Estimate | None
    shadow: Check | None
    sentences: list[str]


def find_faults(problem: Problem, target: BornMachine, estimate: Estimate | None) -> budget.Budget | None:
    """The budget of errors, for qubits and a pure target whose fidelity the shots fix."""
    if not isinstance(target, MPSBornMachine) or target.dim != 2 or estimate is None:
        return None
    if estimate.method.startswith("bounds") or estimate.fidelity_squared < _UNRELATED:
        return None
    if 1 - estimate.high**2 <= _SIGNIFICANT * (1 - estimate.fidelity_squared) + 1e-9:
        return budget.nothing_lost(target.sites, 1 - estimate.low**2)
    # The target's weakest Schmidt vectors are dear, and may go while that is small beside the loss.
    whole, allowed = target.arrays(), _NEGLECTED * (1 - estimate.fidelity_squared)
    cuts = (chain.schmidt_form(whole, [bond] * len(whole))[0] for bond in _BONDS)
    if (
        arrays := next((cut for cut in cuts if -chain.log_fidelity_squared(cut, whole) < allowed), None)
    ) is None:
        return None
    problem.schedule.progress("looking for the faults")
    return budget.find_budget(
        problem.schedule.shots, arrays, estimate.fidelity_squared, np.random.default_rng(0)
    )


def threshold(target: BornMachine) -> float | None:
    """The F² to the target above which a state has genuine multipartite entanglement, if that is known."""
    return witnesses.entanglement_threshold(target.arrays()) if isinstance(target, MPSBornMachine) else None


def _other_conventions(evidence: Evidence, target: MPSBornMachine, found: float) -> list[str]:
    """A sentence if the target fits far better when it is mirrored or conjugated."""
    if found > 1 - _FAR_BETTER:
        return []
    arrays, order = target.arrays(), "its sites in the other order; for a dense vector, see --target-qubit0"
    variants = {
        f"with {order}": chain.mirrored(arrays),
        "as its complex conjugate; check the sign of the Y basis": [a.conj() for a in arrays],
        f"as its complex conjugate and with {order}": [a.conj() for a in chain.mirrored(arrays)],
    }
    model = evidence.assessment.space.origin
    others = {
        text: square(model, MPSBornMachine.from_tensors(variant))
        for text, variant in variants.items()
        if chain.log_fidelity_squared(variant, arrays) < math.log1p(-_FAR_BETTER)
    }
    best = max(others, key=lambda text: round(others[text], 6), default="")
    if not best or others[best] - found < max(_FAR_BETTER, min(found, (1 - found) / 2)):
        return []
    return [f"The target fits far better, at F² = {others[best]:.3f}, {best}."]


def compare(
    target: BornMachine,
    problem: Problem,
    evidence: Evidence,
    corrected: Corrected | None,
    rng: np.random.Generator,
) -> Comparison:
    """`corrected` is the F² after the linear step, if that was taken."""
    assessment, apparatus, shadow = evidence.assessment, problem.schedule.shots.apparatus, None
    if problem.shots and isinstance(target, MPSBornMachine) and not problem.schedule.shots.listed:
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
        if problem.fair:
            value = corrected.value if corrected else square(evidence.model, target)
            shadow = shadow_check(value, problem.shots, problem.design, apparatus, target)
    estimate, sentences = target_fidelity(evidence, target, corrected, shadow, rng), []
    if estimate is None:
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
    if estimate and isinstance(target, MPSBornMachine):
        sentences += _other_conventions(evidence, target, estimate.fidelity_squared)
    return Comparison(estimate, shadow, sentences)
