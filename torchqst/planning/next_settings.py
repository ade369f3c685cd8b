"""How many more shots are needed, and in which settings."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from torchqst import tuning
from torchqst.figures.estimate import Estimate
from torchqst.measurement.settings import Settings
from torchqst.models import chain, operators
from torchqst.training.ansatz import Ansatz
from torchqst.verdict.assessment import Assessment
from torchqst.verdict.causes import Cause

_AIMED = 14  # One loose angle then errs by a tenth of the allowed −ln F² at most, at 90%: 10·1.645²/2.
_STIFF = 0.1  # A valley that is a tenth as stiff as other directions is left to random settings.
# These bound the cost of aiming, which need not be exact.
_BOND = 8
_DIRECTIONS = 256
_MOST_AIMED = 2048
_SHOT_NOISE = 2e-3  # A difference between states with less than this share of the largest may be shot noise.
_JITTER = 2e-3  # It breaks ties at random, so that indifferent sites stay varied.


def shots_needed(assessment: Assessment, estimate: Estimate | None, fidelity: float) -> int:
    """The further shots after which the interval's lower end should reach `fidelity`."""
    measured = assessment.space.shots.total
    allowed = -2 * math.log(fidelity)
    if estimate:
        return max(0, math.ceil(measured * (-2 * math.log(estimate.low) / allowed - 1)))
    # With no interval to scale, take the limit for this many parameters, and its usual margin.
    parameters = max(assessment.space.origin.parameters, 1)
    needed = tuning.SHOT_RATIO * (parameters + 2 * math.sqrt(parameters)) / allowed
    if assessment.design.random:
        needed -= measured
    return math.ceil(max(needed, 2 * aimed_shots(assessment, fidelity), measured / 4))


def aimed_shots(assessment: Assessment, fidelity: float) -> int:
    """The shots to aim at the loose directions, so that they take a tenth of the allowed error at most."""
    wanted = _AIMED / (-2 * math.log(fidelity))
    if assessment.has(Cause.TOO_FEW_SHOTS):
        return 0
    if assessment.has(Cause.MIRROR, Cause.RIVAL):
        return math.ceil(wanted)
    if assessment.valley.stiffness > _STIFF:
        return 0
    return max(0, math.ceil(wanted - assessment.valley.stiffness * assessment.space.shots.total))


def next_settings(
    assessment: Assessment,
    bases: str,
    count: int,
    fidelity: float,
    rng: np.random.Generator,
    repeats: int = 1,
) -> Settings:
    """`count` settings, `sphere` or `pauli`, for `repeats` shots each. Up to half are aimed."""
    origin = assessment.space.origin
    settings = Settings.random(bases, count, len(origin.core), origin.dim, seed=rng)
    aimed = min(count // 2, math.ceil(aimed_shots(assessment, fidelity) / repeats))
    if aimed:
        # Two states along a valley give its bend too, without which a phase is known only up to a reflection.
        along_valley = assessment.valley.states[-2:]
        furthest = sorted(assessment.equals, key=lambda rival: rival.distance)[-1:]
        distinct = dict.fromkeys(rival.ansatz for rival in along_valley + furthest)
        table = telling_apart([origin, *distinct], bases, min(aimed, _MOST_AIMED), rng).table
        settings.table[rng.choice(count, aimed, replace=False)] = table[np.arange(aimed) % len(table)]
    return settings


def telling_apart(states: Sequence[Ansatz], bases: str, count: int, rng: np.random.Generator) -> Settings:
    """Settings in which some similar states give different outcomes.

    Each setting follows one random difference Δ of their density matrices down the chain. At every site
    it takes the direction that leaves the most of Δ to be seen on the sites that remain.
    """
    sites = len(states[0].core)
    dim = states[0].dim
    chains = []
    for state in states:
        core, _ = chain.schmidt_form(state.core, [_BOND] * sites)
        arrays = chain.canonical(state.with_core(core).purification(), 0)
        chains.append(operators.to_operator(chain.padded(arrays)))
    ends = scipy.linalg.block_diag(*(np.eye(1, tensors.shape[1]) for tensors in chains))

    def joined(k: int) -> np.ndarray:
        """(q², bond, bond): site k of all the chains side by side."""
        return np.stack(
            [scipy.linalg.block_diag(*(tensors[k, :, a] for tensors in chains)) for a in range(dim * dim)]
        )

    # grams[k] turns a left vector into the squared norm of the operator that remains from site k on.
    grams = [np.outer(ends.sum(0), ends.sum(0))]
    for k in reversed(range(sites)):
        site = joined(k)
        gram = (site @ grams[0] @ site.swapaxes(1, 2)).sum(0)
        grams.insert(0, gram / np.abs(gram).max())
    differences = ends[1:] - ends[0]
    sizes, mixes = np.linalg.eigh(differences @ grams[0] @ differences.T)
    # Each independent difference is drawn equally often.
    kept = sizes > _SHOT_NOISE * sizes[-1]
    left = rng.standard_normal((count, kept.sum())) @ (mixes[:, kept] / np.sqrt(sizes[kept])).T @ differences
    rows = np.arange(count)
    chosen = []
    for k in range(sites):
        if bases == "pauli":
            menu = Settings("bases", np.arange(3, dtype=np.uint8)[:, None], dim)
        else:
            menu = Settings.random("sphere", _DIRECTIONS, 1, dim, seed=rng)
        effects = operators.effects(menu.unitaries()[:, 0])
        opened = (left @ joined(k)).swapaxes(0, 1)
        overlaps = opened @ grams[k + 1] @ opened.swapaxes(1, 2)
        outer = np.einsum("dma,dmb->abdm", effects, effects).reshape(dim**4, -1)
        norms = np.sqrt((overlaps.reshape(count, -1) @ outer).clip(1e-30)).reshape(count, len(menu), dim)
        best = (norms.sum(2) * (1 + _JITTER * rng.random((count, len(menu))))).argmax(1)
        outcome = (norms[rows, best] / rng.exponential(size=(count, dim))).argmax(1)
        left = np.einsum("va,vab->vb", effects[best, outcome], opened) / norms[rows, best, outcome, None]
        left /= np.linalg.norm(left, axis=1, keepdims=True).clip(1e-300)
        chosen.append(menu.table[best, 0])
    return Settings(menu.kind, np.stack(chosen, 1), dim)
