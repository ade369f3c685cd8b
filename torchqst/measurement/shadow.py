"""Local observables straight from shots in random settings, with no model of the state.

Each site's outcome gives a snapshot: an operator whose mean over the shots is that site's state, as in a
classical shadow. Products of snapshots do the same for a few sites.
"""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import Design, split
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.measurement.snapshots import site_effects, snapshots_of
from torchqst.models.observables import Local
from torchqst.models.operators import hermitian_basis

_FOLDS = 64  # They fix an error bar to a tenth of itself.
_CACHED = 32  # So many sites and products keep their numbers for each record...
_CACHED_NUMBERS = 2e7  # ...or more, as long as they have no more than so many in all.
_UNSEEN = 1e-4  # A smaller visibility is rounding.
ENOUGH_SHOTS = 20  # An observable needs about so many shots that measure all its sites along its own axes.


# A product of operators, as each site with its operator's coordinates in `hermitian_basis`.
_Factors = tuple[tuple[int, tuple[complex, ...]], ...]


class _SiteTable(NamedTuple):
    """One site's effects and snapshots (settings, outcomes, q²), and (records,) each record's setting."""

    effects: np.ndarray
    snapshots: np.ndarray
    setting: np.ndarray


class Direct(Local):
    """What `Observables` gives for a model, estimated from shots whose sites have independent settings."""

    def __init__(self, shots: Shots, apparatus: Apparatus) -> None:
        self.sites = shots.sites
        self.dim = shots.dim
        self.weights = shots.counts / shots.total
        self.total = shots.total
        self._shots = shots
        self._apparatus = apparatus
        # The copies of `resampled` share these.
        self._tables = functools.lru_cache(_CACHED)(self._table)
        self._terms = functools.lru_cache(max(_CACHED, int(_CACHED_NUMBERS / len(shots))))(self._term)

    def resampled(self, design: Design, rng: np.random.Generator) -> Iterator["Direct"]:
        """Copies whose values scatter about these as those of fresh shots would about the truth."""
        for held in split(self._shots.counts.astype(float), design, _FOLDS, rng):
            rest = self._shots.counts - held
            other = copy.copy(self)
            other.weights = self.weights + (_FOLDS - 1) ** 0.5 * (rest / rest.sum() - self.weights)
            yield other

    def snapshots(self, site: int) -> np.ndarray:
        """(records, q²) in `hermitian_basis`."""
        table = self._tables(site)
        return table.snapshots[table.setting, self._shots.outcomes[:, site]] * self._seen(site)[:, None]

    def visibilities(self, site: int) -> np.ndarray:
        """(records, q²) how well each record's setting sees each operator of the basis; 1 on average."""
        table = self._tables(site)
        by_setting = np.einsum("sma,sma->sa", table.snapshots, table.effects)
        return by_setting[table.setting] * self._seen(site)[:, None]

    def surprises(self, site: int) -> np.ndarray:
        """(q² − 1, records) the snapshots less what each record's setting lets one expect of them.

        They are scaled as Pauli operators are. In a product state, the mean of a product of them is 0.
        """
        table = self._tables(site)
        snapshots = self.snapshots(site)
        state = (self.weights @ snapshots).astype(np.float32)
        by_setting = np.einsum("sm,sma->sa", table.effects @ state, table.snapshots)
        expected = by_setting[table.setting] * self._seen(site)[:, None]
        return (snapshots - expected)[:, 1:].T * self.dim**0.5

    def product(self, operators: Mapping[int, np.ndarray]) -> complex:
        """⟨⊗ O_k⟩. It is divided by how well the settings happened to see it, which removes much noise."""
        self._check_reach(len(operators))
        values, visibility = self._terms(self._factors(operators))
        return complex(self.weights @ values / (self.weights @ visibility or 1))

    def correlations(self, operator: np.ndarray) -> np.ndarray:
        vector = np.einsum("ast,ts->a", hermitian_basis(self.dim), operator).real
        factors = [self._terms(((site, tuple(vector)),)) for site in range(self.sites)]
        values, visibilities = np.real(factors).swapaxes(0, 1)
        pairs = _ratio(values * self.weights @ values.T, visibilities * self.weights @ visibilities.T)
        means = _ratio(values @ self.weights, visibilities @ self.weights)
        np.fill_diagonal(pairs, [self.product({k: operator @ operator}).real for k in range(self.sites)])
        return pairs - np.outer(means, means)

    def reduced(self, sites: Sequence[int]) -> np.ndarray:
        """The linear estimate, whose eigenvalues may be a little below 0."""
        self._check_reach(len(sites))
        means = _ratio(*(moments(factors, self.weights) for factors in self._block(sites)))
        limits.check_memory("that density matrix", 16 * means.size**2)
        basis = np.ones((1, 1, 1))
        for _ in sites:
            levels = basis.shape[1] * self.dim
            basis = np.einsum("aij,bkl->abikjl", basis, hermitian_basis(self.dim)).reshape(-1, levels, levels)
        trace = np.einsum("a,aii", means, basis).real
        return np.tensordot(means / trace, basis, 1)

    def purity(self, sites: Sequence[int]) -> float:
        """Tr ρ², without the products of each shot with itself."""
        self._check_reach(len(sites))

        def over_pairs(factors: list[np.ndarray]) -> np.ndarray:
            with_itself = moments([np.square(factor) for factor in factors], self.weights)
            return self.total * np.square(moments(factors, self.weights)) - with_itself

        return float(_ratio(*map(over_pairs, self._block(sites))).sum())

    def reaches(self, sites: int) -> bool:
        """Whether the shots are enough for an observable on so many sites."""
        return self.shots_on(sites) >= ENOUGH_SHOTS

    def shots_on(self, sites: int) -> float:
        """About how many shots measure so many sites along an observable's own axes."""
        return self.total * (self.dim + 1.0) ** -sites

    def shots_of(self, operators: Mapping[int, np.ndarray]) -> float:
        """The same for one product, from the settings that were really measured; 0 if it is out of reach."""
        if not self.reaches(len(operators)):
            return 0.0
        _, visibility = self._terms(self._factors(operators))
        return float(self.total * (self.weights @ visibility) ** 2 / (self.weights @ visibility**2 or 1))

    def _block(self, sites: Sequence[int]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The snapshots and the visibilities of some sites, each (q², records)."""
        return [self.snapshots(site).T for site in sites], [self.visibilities(site).T for site in sites]

    def _factors(self, operators: Mapping[int, np.ndarray]) -> _Factors:
        basis = hermitian_basis(self.dim)
        return tuple((site, tuple(np.einsum("ast,ts->a", basis, o))) for site, o in operators.items())

    def _check_reach(self, sites: int) -> None:
        if not self.reaches(sites):
            raise InputError(
                f"without a model, {self.total:,} shots do not fix an observable on {sites} sites"
            )

    def _seen(self, site: int) -> np.ndarray:
        return np.ones(1, bool) if self._shots.measured is None else self._shots.measured[:, site]

    def _term(self, factors: _Factors) -> tuple[np.ndarray, np.ndarray]:
        """(records,) each record's estimate of a product, and how well its setting sees that."""
        values = np.ones(len(self.weights), np.complex64)
        visibility = np.ones(len(self.weights), np.float32)
        for site, coordinates in factors:
            operator = np.array(coordinates, np.complex64)
            table = self._tables(site)
            estimates = np.einsum("sma,a->sm", table.snapshots, operator)
            values *= estimates[table.setting, self._shots.outcomes[:, site]] * self._seen(site)
            response = np.einsum("sm,sma,a->s", estimates, table.effects, operator.conj()).real
            squared_norm = np.vdot(operator, operator).real or 1
            visibility *= (response / squared_norm)[table.setting] * self._seen(site)
        return values, visibility

    def _table(self, site: int) -> _SiteTable:
        """The snapshots that invert the settings which this site really got."""
        shots = self._shots
        settings = shots.settings.on_sites([site])
        setting = shots.setting
        if settings.kind == "bases":
            setting = settings.table[setting, 0]
            settings = Settings.from_bases(["X", "Y", "Z"], self.dim)
        effects = site_effects(settings, self._apparatus, site, np.float32)
        shares = np.bincount(setting, shots.counts * self._seen(site) / shots.total, len(effects))
        return _SiteTable(effects, snapshots_of(effects, shares), setting)


def _ratio(means: np.ndarray, visibilities: np.ndarray) -> np.ndarray:
    """Means over how well the settings saw them, or 0 for what they did not see."""
    return np.divide(means, visibilities, out=np.zeros(means.shape), where=visibilities > _UNSEEN)


def moments(factors: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The weighted sum over the records of the outer product of factors (width, records), flattened."""
    records = len(weights)
    # Each half is multiplied out by itself, so that one matrix product sums over the records.
    middle = (len(factors) + 1) // 2
    left = weights[None].astype(factors[0].dtype)
    for factor in factors[:middle]:
        left = (left[:, None] * factor).reshape(-1, records)
    right = np.ones((1, records), factors[0].dtype)
    for factor in factors[middle:]:
        right = (right[:, None] * factor).reshape(-1, records)
    return (left @ right.T).ravel().astype(float)
