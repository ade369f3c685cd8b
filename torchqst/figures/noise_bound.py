"""A bound on a pure model's fidelity that does not assume a pure state, and settings that make it tight.

The state may be (1 − λ)·ψ + λ·σ, where σ is white noise or has one error about x, y or z, on a given
site or on any. The part of an error that lies along ψ is left out, so λ is the fidelity lost. Random settings
bound λ only as 1/√V. A setting in which ψ forbids outcomes that σ allows bounds it as 1/V.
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
_HARMLESS_ALONE = 0.002  # The same for one site. Even in every other shot, its error would cost under 0.4%.


class Certificate(NamedTuple):
    """What the shots say about noise on a pure model.

    Attributes:
        distance: A bound at 95% on −ln⟨ψ|ρ|ψ⟩ between the model and the measured state.
        noise: One on the noise's part of that.
        evidence: The most nats that white noise, or errors about one axis on any site, gain.
        by_site: (sites, 3) the bound on the error of each site about each axis.
    """

    distance: float
    noise: float
    evidence: float
    by_site: np.ndarray


def certify(assessment: Assessment) -> Certificate:
    """The bounds for a pure model."""
    space = assessment.space
    own = own_distance(assessment)
    # Half of the shots' weight is under the fit and half under the refit that lacks them, as in `assess`.
    points = [np.zeros(space.size), *assessment.refits]
    counts = np.vstack([space.shots.counts, assessment.held])
    ratios = np.concatenate([_ratios(space, x, row > 0) for x, row in zip(points, counts, strict=True)])
    weights = counts[counts > 0] / 2
    _, costs = _costs(space.origin)
    # The fit's own error looks like noise on any site only in part, and on a given one hardly at all.
    feigned = own.value / 2
    axes = np.flatnonzero(costs.sum(0) > _HARMLESS)
    anywhere = [assessment.white, *(find_noise(ratios[:, -1, axis], weights, feigned) for axis in axes)]
    # Random settings see all sites alike, and aimed ones need not.
    places = np.nonzero((costs > _HARMLESS_ALONE) & assessment.design.aimed)
    alone = [find_noise(ratios[:, site, axis], weights) for site, axis in zip(*places, strict=True)]

    shares = np.array(
        [max(0.0, noise.share - feigned) for noise in anywhere] + [noise.share for noise in alone]
    )
    margins = tuning.REPEATED_LOOKS * np.array([noise.upper - noise.share for noise in anywhere + alone])
    by_site = np.zeros(costs.shape)
    by_site[places] = (shares + margins)[len(anywhere) :]
    return Certificate(
        distance=own.value + float(np.max(shares + np.hypot(margins, own.high - own.value))),
        noise=float(np.max(shares + margins)),
        evidence=max(noise.evidence for noise in anywhere),
        by_site=by_site,
    )


def spin_errors(state: Ansatz, emphasis: np.ndarray | None = None) -> np.ndarray:
    """(sites, 3, q, q) the spin operators less their means, scaled so that each axis' σ has trace 1.

    With an `emphasis` (sites, 3), each site's error is that much more frequent in σ.
    """
    errors, costs = _costs(state)
    harmful = costs.sum(0) > _HARMLESS
    rates = np.ones(costs.shape) if emphasis is None else emphasis
    totals = (rates * costs).sum(0)
    return errors * np.sqrt(harmful * rates / (totals + 1e-300))[..., None, None]


def _costs(state: Ansatz) -> tuple[np.ndarray, np.ndarray]:
    """The spin operators less their means (sites, 3, q, q), and their variances (sites, 3)."""
    spins = spin_operators(state.dim)
    reduced = Observables(state.purification(), 0.0).single_sites()
    errors = spins - np.einsum("nst,ats->na", reduced, spins)[..., None, None] * np.eye(state.dim)
    return errors, np.einsum("nst,natu,naus->na", reduced, errors, errors).real


def as_maps(errors: np.ndarray) -> np.ndarray:
    """(sites, axes, q², q²) the maps ρ → KρK in `hermitian_basis`."""
    basis = hermitian_basis(errors.shape[-1])
    return np.einsum("ast,nxtu,buv,nxvs->nxab", basis, errors, basis, errors, optimize=True).real


def _ratios(space: TangentSpace, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(chosen records, sites + 1, 3) p under each σ, over p under the model at x; any site comes last."""
    shots = space.shots
    effects = shots.engine(space.operators).effects
    mine = np.flatnonzero(chosen[shots.mine])
    errors, costs = _costs(space.ansatz(x))
    maps = as_maps(errors) if space.operators else errors
    traces = np.vstack([costs, costs.sum(0)]).clip(_HARMLESS_ALONE / 10).astype(np.float32)

    def ratios(part: Surroundings) -> np.ndarray:
        terms = np.array([part.responses(k, here) for k, here in enumerate(maps)])
        by_site = terms.clip(0) if space.operators else np.abs(terms) ** 2
        return np.concatenate([by_site, by_site.sum(0, keepdims=True)]).transpose(2, 0, 1) / traces

    found = [np.empty((0, *traces.shape), np.float32)]
    found += Surroundings.each(space.network(x)[0], effects, mine, ratios)
    start = np.count_nonzero(chosen[: shots.mine.start])
    return shots.ranks.gather(np.concatenate(found), slice(start, start + len(mine)), int(chosen.sum()))
