"""A bound on a pure model's fidelity that does not assume a pure state, and settings that make it tight.

The state may be (1 − λ)·ψ + λ·σ, where σ is white noise or has one error about x, y or z on some site. The
part of an error that lies along ψ is left out, so λ is the fidelity lost. Random settings bound λ only as
1/√V. A setting in which ψ forbids outcomes that σ allows bounds it as 1/V.
"""

from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.figures.own_fidelity import own_distance
from torchqst.likelihood.scores import Surroundings
from torchqst.models.observables import Observables
from torchqst.models.operators import hermitian_basis
from torchqst.models.rotations import spin_operators
from torchqst.training.ansatz import Ansatz
from torchqst.training.leftover_noise import find_noise
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.assessment import Assessment

_HARMLESS = 0.02  # Errors of less total variance leave the state alone, as Z does with |00…0⟩.


class Certificate(NamedTuple):
    """What the shots say about noise on a pure model.

    Attributes:
        distance: A bound at 95% on −ln⟨ψ|ρ|ψ⟩ between the model and the measured state.
        noise: One on the noise's part of that.
        evidence: The most nats that one kind of noise gains.
    """

    distance: float
    noise: float
    evidence: float


def certify(assessment: Assessment) -> Certificate:
    """The bounds for a pure model."""
    space = assessment.space
    own = own_distance(assessment)
    # Half of the shots' weight is under the fit and half under the refit that lacks them, as in `assess`.
    points = [np.zeros(space.size), *assessment.refits]
    counts = np.vstack([space.shots.counts, assessment.held])
    ratios = np.concatenate([_ratios(space, x, row > 0) for x, row in zip(points, counts, strict=True)])
    harmful = spin_errors(space.origin).any((0, 2, 3))
    # The fit's own error looks like that noise only in part.
    feigned = own.value / 2
    kinds = [find_noise(row, counts[counts > 0] / 2, feigned) for row in ratios.T[harmful]]
    kinds.append(assessment.white)

    shares = np.array([max(0.0, noise.share - feigned) for noise in kinds])
    margins = tuning.REPEATED_LOOKS * np.array([noise.upper - noise.share for noise in kinds])
    return Certificate(
        distance=own.value + float(np.max(shares + np.hypot(margins, own.high - own.value))),
        noise=float(np.max(shares + margins)),
        evidence=max(noise.evidence for noise in kinds),
    )


def spin_errors(state: Ansatz) -> np.ndarray:
    """(sites, 3, q, q) the spin operators less their means, scaled so that each axis' σ has trace 1."""
    spins = spin_operators(state.dim)
    reduced = Observables(state.purification(), 0.0).single_sites()
    errors = spins - np.einsum("nst,ats->na", reduced, spins)[..., None, None] * np.eye(state.dim)
    totals = np.einsum("nst,natu,naus->a", reduced, errors, errors).real
    return errors * np.where(totals > _HARMLESS, totals.clip(_HARMLESS) ** -0.5, 0)[:, None, None]


def as_maps(errors: np.ndarray) -> np.ndarray:
    """(sites, axes, q², q²) the maps ρ → KρK in `hermitian_basis`."""
    basis = hermitian_basis(errors.shape[-1])
    return np.einsum("ast,nxtu,buv,nxvs->nxab", basis, errors, basis, errors, optimize=True).real


def _ratios(space: TangentSpace, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(chosen records, 3) p under each axis' σ, over p under the model at x."""
    shots = space.shots
    effects = shots.engine(space.operators).effects
    mine = np.flatnonzero(chosen[shots.mine])
    errors = spin_errors(space.ansatz(x))
    maps = as_maps(errors) if space.operators else errors

    def ratios(part: Surroundings) -> np.ndarray:
        terms = np.array([part.responses(k, here) for k, here in enumerate(maps)])
        return (terms.clip(0) if space.operators else np.abs(terms) ** 2).sum(0).T

    found = [np.empty((0, 3)), *Surroundings.each(space.network(x)[0], effects, mine, ratios)]
    start = np.count_nonzero(chosen[: shots.mine.start])
    return shots.ranks.gather(np.concatenate(found), slice(start, start + len(mine)), int(chosen.sum()))
