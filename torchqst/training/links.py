"""Which sites are correlated with which, found without a model and so in any order of the sites.

A link is a pair of sites, a triple, or a site with its neighbours on the device. Its strength T is the sum
of the squares of its connected correlations: 3 for a Bell pair, and 1 for a stabilizer. It counts as
log₂(1 + T) bits.
"""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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

_RECORDS = 30_000  # The most for pairs and triples.
_STAR_RECORDS = 200_000  # The most for the larger stars.
_LEAST_RECORDS = 6000  # Triples are left out if the budget of work allows them fewer.
_FALSE_LINKS = 0.01  # The number that chance is expected to give, of each size.
_MOST_COMPONENTS = 3**6  # A larger star takes millions of shots to show.
_KEPT = 8  # Of the strongest links, so many for each site.
_ROUNDING = 1e-4  # A weaker link may be the rounding of single precision.
_STRONG = 0.4  # A link is strong from this T.
# A site in more strong links than this shares one collective correlation, as in a GHZ state, and such links
# say nothing about a bond.
_COLLECTIVE = 12
_UNEXPLAINED = 0.25  # A site is unexplained if the shots are likelier with this share depolarised there...
_GLANCE = 4000  # ...which so many records show.
_LARGEST_RESPONSE = 20.0  # A squared response has the mean 1, and is held below this.
_RIDGE = 1e-3  # Directions with a smaller squared response fade out.


@dataclass(frozen=True)
class Link:
    """The connected correlations (components,) of some sites, and T less what shot noise adds to it."""

    sites: tuple[int, ...]
    correlations: np.ndarray
    strength: float

    @property
    def bits(self) -> float:
        return math.log2(1 + self.strength)


class _Sample(NamedTuple):
    """The records in which links are sought.

    Attributes:
        surprises: (sites, q² − 1, records) each record's estimate of each local observable, less the mean.
        weights: (records,) each record's share of the shots.
        variances: (sites,) the mean square of a site's surprises, summed over its observables.
        per_shot: 1/shots. The noise of a link is this times the variances of its sites.
    """

    surprises: np.ndarray
    weights: np.ndarray
    variances: np.ndarray
    per_shot: float


def leaves_sites_unexplained(ansatz: Ansatz, shots: PackedShots) -> bool:
    """Whether some site is far more mixed than a pure model has it, as one with a distant partner is."""
    some = shots.sample(_GLANCE, np.random.default_rng(0), everywhere=True)
    errors = hermitian_basis(shots.dim) / shots.dim**0.5

    def gains(part: Surroundings) -> np.ndarray:
        """(sites,) the nats that some records gain when one site is depolarised."""
        ratios = np.array([np.square(np.abs(part.responses(k, errors))).sum(0) for k in range(shots.sites)])
        return np.log1p(_UNEXPLAINED * (ratios - 1)) @ some.counts[part.records]

    return bool(np.max(sum(_by_parts(ansatz, some, gains))) > 0)


def faint_links(ansatz: Ansatz, shots: PackedShots, ends: Sequence[int]) -> np.ndarray:
    """(ends, ends) the nats that one more Schmidt vector between two places of a pure model would gain.

    This holds for places that the model leaves uncorrelated, and sees far weaker links than `find_links`.
    """
    some = shots.sample(_STAR_RECORDS, np.random.default_rng(0), everywhere=True)
    turns = hermitian_basis(shots.dim)[1:] * shots.dim**0.5

    def second_moments(part: Surroundings) -> np.ndarray:
        """(2, n, n) the means of r·rᵀ and r·r†, where r holds every end's responses and then a 1."""
        responses = np.array([part.responses(k, turns) for k in ends])
        # An outcome that the model all but forbids would outweigh all others.
        squares = np.square(np.abs(responses)).mean(1, keepdims=True)
        responses /= np.sqrt(1 + squares / _LARGEST_RESPONSE)
        flat = np.vstack([responses.reshape(-1, responses.shape[-1]), np.ones_like(responses[0, :1])])
        weighted = flat * (some.counts[part.records] / some.total).astype(np.float32)
        return np.array([weighted @ flat.T, weighted @ flat.conj().T], complex)

    raw = np.sum(list(_by_parts(ansatz, some, second_moments)), 0)
    # The last row and column hold the means.
    centred = (raw - raw[:, :, -1:] * raw[:, -1:])[:, :-1, :-1]
    products, covariances = centred.reshape(2, len(ends), len(turns), len(ends), len(turns))
    variances, directions = np.linalg.eigh(np.einsum("kakb->kab", covariances))
    whiten = directions.conj() / np.sqrt(variances.clip(0) + _RIDGE)[:, None]
    correlations = np.einsum("jac,jakb,kbd->jkcd", whiten, products, whiten, optimize=True)
    strongest = np.linalg.norm(correlations, ord=2, axis=(2, 3))
    return some.total * strongest**2


def find_links(shots: PackedShots, coupling: graphs.Edges, order: Order, triples: bool = True) -> list[Link]:
    """The links that are beyond chance, in shots whose sites have independent random settings.

    The shots have their sites in `order`. The coupling and the links have the user's numbers.
    """
    if triples and work.triple_records(shots) >= _LEAST_RECORDS:
        sizes = [2, 3]
        records = work.triple_records(shots)
    else:
        sizes = [2]
        records = work.pair_records(shots)
    sample = _sample(shots, min(_RECORDS, records), order)
    found = {link.sites: link for size in sizes for link in _small_links(sample, size)}

    width = shots.dim**2 - 1
    stars = [star for star in graphs.stars(coupling) if width ** len(star) <= _MOST_COMPONENTS]
    stars = [star for star in stars if star not in found]
    if stars:
        sample = _sample(shots, _STAR_RECORDS, order)
        found |= {link.sites: link for link in _star_links(sample, stars)}
    strongest_first = sorted(found.values(), key=lambda link: -link.strength)
    return strongest_first[: _KEPT * shots.sites]


def strong(links: Sequence[Link]) -> list[Link]:
    """The links that each call for a larger bond."""
    found = [link for link in links if link.strength > _STRONG]
    uses = collections.Counter(site for link in found for site in link.sites)
    return [link for link in found if max(uses[site] for site in link.sites) <= _COLLECTIVE]


def missed(links: Sequence[Link], model: Observables) -> list[Link]:
    """The links of which a model has less than half."""
    return [link for link in links if _connected(model, link.sites) @ link.correlations < link.strength / 2]


def _connected(model: Observables, sites: tuple[int, ...]) -> np.ndarray:
    """(components,) a model's connected correlations of some sites, in the order of `Link.correlations`."""
    dim = model.dim
    basis = hermitian_basis(dim)[1:] * dim**0.5
    # (components so far, levels, levels), from which one site after another is traced out.
    values = model.reduced(sites)[None]
    for site in sites:
        means = np.einsum("ast,ts->a", basis, model.reduced([site])).real
        centred = basis - means[:, None, None] * np.eye(dim)
        rest = values.shape[1] // dim
        values = values.reshape(-1, dim, rest, dim, rest)
        values = np.einsum("vsitj,ats->vaij", values, centred).reshape(-1, rest, rest)
    return values.real.ravel()


def _by_parts(
    ansatz: Ansatz, shots: PackedShots, function: Callable[[Surroundings], np.ndarray]
) -> Iterator[np.ndarray]:
    """A function of the surroundings that a pure model gives each site, for one part of the records each."""
    network = TangentSpace(ansatz, shots).home
    effects = shots.engine(False).effects
    return Surroundings.each(network, effects, np.arange(len(shots)), function)


def _sample(shots: PackedShots, records: int, order: Order) -> _Sample:
    """At most so many records, with the sites in the user's order."""
    some = shots.sample(records, np.random.default_rng(0), everywhere=True)
    direct = Direct(some.shots, some.apparatus)
    surprises = np.array([direct.surprises(place) for place in places(order, shots.sites)])
    weights = direct.weights.astype(np.float32)
    variances = np.einsum("kav,kav,v->k", surprises, surprises, weights).astype(float)
    return _Sample(surprises, weights, variances, 1 / some.total)


def _threshold(components: int, tests: int) -> float:
    """The multiple of its mean that noise passes in hardly any of so many tests."""
    return float(tuning.LINK_TAILS * special.chdtri(components, _FALSE_LINKS / max(tests, 1)) / components)


def _small_links(sample: _Sample, size: int) -> Iterator[Link]:
    """All pairs or all triples that are beyond chance, found one site at a time."""
    surprises, weights, variances, per_shot = sample
    sites, width, records = surprises.shape
    threshold = _threshold(width**size, math.comb(sites, size))
    # This is the first site of a pair, or the middle one of a triple.
    for site in range(size - 2, sites - 1):
        left = surprises[site] * weights
        if size == 3:
            left = (surprises[:site, :, None] * left).reshape(-1, records)
            before = variances[:site]
        else:
            before = np.ones(1)
        right = surprises[site + 1 :].reshape(-1, records)
        after = variances[site + 1 :]

        correlations = (left @ right.T).reshape(len(before), -1, len(after), width)
        squares = np.square(correlations).sum((1, 3))
        noise = np.outer(before, after) * variances[site] * per_shot
        for first, offset in np.argwhere(squares > threshold * noise + _ROUNDING).tolist():
            last = site + 1 + offset
            members = (first, site, last) if size == 3 else (site, last)
            strength = float(squares[first, offset] - noise[first, offset])
            yield Link(members, correlations[first, :, offset].ravel(), strength)


def _star_links(sample: _Sample, stars: Sequence[tuple[int, ...]]) -> Iterator[Link]:
    """Those of the stars that are beyond chance."""
    for star in stars:
        correlations = moments([sample.surprises[k] for k in star], sample.weights)
        square = correlations @ correlations
        noise = sample.per_shot * sample.variances[list(star)].prod()
        if square > noise * _threshold(len(correlations), len(stars)):
            yield Link(star, correlations, square - noise)
