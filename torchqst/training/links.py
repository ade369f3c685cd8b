"""Which sites are correlated with which, found without a model and so in any order of the sites.

A link is a pair of sites, a triple, or a site with its neighbours on the device. Its strength T is the sum
of the squares of its connected correlations: 3 for a Bell pair, and 1 for a stabilizer. It counts as
log₂(1 + T) bits.
"""

import collections
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchqst import tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.likelihood.scores import Surroundings
from torchqst.measurement.shadow import Direct, moments
from torchqst.models import graphs
from torchqst.models.observables import Observables
from torchqst.models.operators import hermitian_basis
from torchqst.models.order import Order, places
from torchqst.training import work
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace

_RECORDS, _STAR_RECORDS = 30_000, 200_000  # The most for pairs and triples, and for the larger stars.
_LEAST_RECORDS = 6000  # Triples are left out if the budget of work allows them fewer.
_FALSE_LINKS = 0.01  # The number that chance is expected to give, of each size.
_MOST_COMPONENTS = 3**6  # A larger star takes millions of shots to show.
_KEPT = 8  # Of the strongest links, so many for each site.
# A link is strong from this T. A site in more strong links than this shares one collective correlation, as
# in a GHZ state, and such links say nothing about a bond.
_STRONG, _COLLECTIVE = 0.4, 12
# A site is unexplained if the shots are likelier with this share of them depolarised there.
_UNEXPLAINED, _GLANCE = 0.25, 4000
# A squared response has the mean 1. It is held below the first, and directions below the second fade out.
_LARGEST_RESPONSE, _RIDGE = 20.0, 1e-3


@dataclass(frozen=True)
class Link:
    """The connected correlations (components,) of some sites, and T less what shot noise adds to it."""

    sites: tuple[int, ...]
    correlations: np.ndarray
    strength: float

    @property
    def bits(self) -> float:
        return math.log2(1 + self.strength)


def leaves_sites_unexplained(ansatz: Ansatz, shots: PackedShots) -> bool:
    """Whether some site is far more mixed than a pure model has it, as one with a distant partner is."""
    some = shots.sample(_GLANCE, np.random.default_rng(0), everywhere=True)
    errors = hermitian_basis(shots.dim) / shots.dim**0.5

    def gains(part: Surroundings) -> np.ndarray:
        ratios = np.array([np.square(np.abs(part.responses(k, errors))).sum(0) for k in range(shots.sites)])
        return np.log1p(_UNEXPLAINED * (ratios - 1)) @ some.counts[part.records]

    network, effects = TangentSpace(ansatz, some).home, some.engine(False).effects
    return bool(np.max(sum(Surroundings.each(network, effects, np.arange(len(some)), gains))) > 0)


def faint_links(ansatz: Ansatz, shots: PackedShots, ends: Sequence[int]) -> np.ndarray:
    """(ends, ends) the nats that one more Schmidt vector between two places of a pure model would gain.

    This holds for places that the model leaves uncorrelated, and sees far weaker links than `find_links`.
    """
    some = shots.sample(_STAR_RECORDS, np.random.default_rng(0), everywhere=True)
    turns = hermitian_basis(shots.dim)[1:] * shots.dim**0.5

    def moments_of(part: Surroundings) -> np.ndarray:
        found = np.array([part.responses(k, turns) for k in ends])
        # An outcome that the model all but forbids would outweigh all others.
        found /= np.sqrt(1 + np.square(np.abs(found)).mean(1, keepdims=True) / _LARGEST_RESPONSE)
        flat = np.vstack([found.reshape(-1, found.shape[-1]), np.ones_like(found[0, :1])])
        weighted = flat * (some.counts[part.records] / some.total).astype(np.float32)
        return np.array([weighted @ flat.T, weighted @ flat.conj().T], complex)

    network, effects = TangentSpace(ansatz, some).home, some.engine(False).effects
    raw = np.sum(list(Surroundings.each(network, effects, np.arange(len(some)), moments_of)), 0)
    products, spreads = (raw - raw[:, :, -1:] * raw[:, -1:])[:, :-1, :-1].reshape(
        2, *[len(ends), -1 + shots.dim**2] * 2
    )
    values, vectors = np.linalg.eigh(np.einsum("kakb->kab", spreads))
    whiten = vectors.conj() / np.sqrt(values.clip(0) + _RIDGE)[:, None]
    return (
        some.total
        * np.linalg.norm(np.einsum("jac,jakb,kbd->jkcd", whiten, products, whiten, optimize=True), 2, (2, 3))
        ** 2
    )


def find_links(shots: PackedShots, coupling: graphs.Edges, order: Order, triples: bool = True) -> list[Link]:
    """The links that are beyond chance, in shots whose sites have independent random settings.

    The shots have their sites in `order`. The coupling and the links have the user's numbers.
    """
    sites, width = shots.sites, shots.dim**2 - 1
    triples = triples and work.triple_records(shots) >= _LEAST_RECORDS
    records = min(_RECORDS, work.triple_records(shots) if triples else work.pair_records(shots))
    found: dict[tuple[int, ...], Link] = {}
    surprises, weights, noise = _surprises(shots, records, order)
    for size in (2, 3) if triples else (2,):
        for group in _candidates(surprises, weights, noise, size):
            found[group.sites] = group
    large = [star for star in graphs.stars(coupling) if width ** len(star) <= _MOST_COMPONENTS]
    if large := [star for star in large if star not in found]:
        surprises, weights, noise = _surprises(shots, _STAR_RECORDS, order)
    for star in large:
        values, floor = moments([surprises[k] for k in star], weights), noise[-1] * noise[list(star)].prod()
        if values @ values > floor * _threshold(len(values), len(large)):
            found[star] = Link(star, values, values @ values - floor)
    return sorted(found.values(), key=lambda link: -link.strength)[: _KEPT * sites]


def strong(links: Sequence[Link]) -> list[Link]:
    """The links that each call for a larger bond."""
    found = [link for link in links if link.strength > _STRONG]
    uses = collections.Counter(site for link in found for site in link.sites)
    return [link for link in found if max(uses[site] for site in link.sites) <= _COLLECTIVE]


def missed(links: Sequence[Link], model: Observables) -> list[Link]:
    """The links of which a model has less than half."""
    basis, out = hermitian_basis(model.dim)[1:] * model.dim**0.5, []
    for link in links:
        values = model.reduced(link.sites)[None]
        for site in link.sites:
            means = np.einsum("ast,ts->a", basis, model.reduced([site])).real
            rest = values.shape[1] // model.dim
            values = values.reshape(-1, model.dim, rest, model.dim, rest)
            centred = basis - means[:, None, None] * np.eye(model.dim)
            values = np.einsum("vsitj,ats->vaij", values, centred).reshape(-1, rest, rest)
        if values.real.ravel() @ link.correlations < link.strength / 2:
            out.append(link)
    return out


def _surprises(shots: PackedShots, records: int, order: Order) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of a sample (sites, q² − 1, records), its weights, and each site's noise followed by 1/shots."""
    some = shots.sample(records, np.random.default_rng(0), everywhere=True)
    direct = Direct(some.shots, some.apparatus)
    surprises = np.array([direct.surprises(place) for place in places(order, shots.sites)])
    weights = direct.weights.astype(np.float32)
    return (
        surprises,
        weights,
        np.append(np.einsum("kav,kav,v->k", surprises, surprises, weights), 1 / some.total),
    )


def _threshold(components: int, tests: int) -> float:
    """The multiple of its mean that noise passes in hardly any of so many tests."""
    return float(tuning.LINK_TAILS * special.chdtri(components, _FALSE_LINKS / max(tests, 1)) / components)


def _candidates(surprises: np.ndarray, weights: np.ndarray, noise: np.ndarray, size: int) -> Iterator[Link]:
    """All pairs or all triples that are beyond chance, found one site at a time."""
    sites, width, records = surprises.shape
    threshold = _threshold(width**size, math.comb(sites, size))
    for site in range(size - 2, sites - 1):
        # This is the first site of a pair, or the middle one of a triple.
        before, after = noise[:site] if size == 3 else np.ones(1), noise[site + 1 : sites]
        left = surprises[site] * weights
        left = (surprises[:site, :, None] * left).reshape(-1, records) if size == 3 else left
        values = (left @ surprises[site + 1 :].reshape(-1, records).T).reshape(
            len(before), -1, len(after), width
        )
        squares, floors = np.square(values).sum((1, 3)), np.outer(before, after) * noise[site] * noise[-1]
        for first, last in np.argwhere(squares > threshold * floors + 1e-4).tolist():
            members = (first, site, site + 1 + last)[3 - size :]
            yield Link(
                members, values[first, :, last].ravel(), float(squares[first, last] - floors[first, last])
            )
