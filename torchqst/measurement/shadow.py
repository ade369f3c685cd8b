"""Local observables straight from shots in random settings, with no model of the state.

Each site's outcome gives a snapshot: an operator whose mean over the shots is that site's state, as in a
classical shadow. Products of snapshots do the same for a few sites.
"""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import Design, split
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models.observables import Local
from torchqst.models.operators import hermitian_basis

_FOLDS = 32  # They fix an error bar to an eighth of itself.
_CACHED = 32  # Sites and products whose numbers for each record are kept.
_EXPECTED = 20  # An observable needs about so many shots that measure all its sites along its own axes.


class Direct(Local):
    """What `Observables` gives for a model, estimated from shots whose sites have independent settings."""

    def __init__(self, shots: Shots, apparatus: Apparatus) -> None:
        self.sites, self.dim, self.weights = shots.sites, shots.dim, shots.counts / shots.total
        self.total, self._shots, self._apparatus = shots.total, shots, apparatus
        # The copies of `resampled` share these.
        self._tables, self._terms = map(functools.lru_cache(_CACHED), (self._table, self._term))

    def resampled(self, design: Design, rng: np.random.Generator) -> Iterator["Direct"]:
        """Copies whose values scatter about these as those of fresh shots would about the truth."""
        for held in split(self._shots.counts.astype(float), design, _FOLDS, rng):
            other, rest = copy.copy(self), self._shots.counts - held
            other.weights = self.weights + (_FOLDS - 1) ** 0.5 * (rest / rest.sum() - self.weights)
            yield other

    def snapshots(self, site: int) -> np.ndarray:
        """(records, q²) in `hermitian_basis`."""
        _, duals, rows = self._tables(site)
        return duals[rows, self._shots.outcomes[:, site]] * self._seen(site)[:, None]

    def surprises(self, site: int) -> np.ndarray:
        """(q² − 1, records) the snapshots less what each record's setting lets one expect of them.

        They are scaled as Pauli operators are. In a product state, the mean of a product of them is 0.
        """
        (effects, duals, rows), snapshots = self._tables(site), self.snapshots(site)
        expected = np.einsum("sm,sma->sa", effects @ (self.weights @ snapshots).astype(np.float32), duals)
        return (snapshots - expected[rows] * self._seen(site)[:, None])[:, 1:].T * self.dim**0.5

    def product(self, operators: Mapping[int, np.ndarray]) -> complex:
        """⟨⊗ O_k⟩. It is divided by how well the settings happened to see it, which removes much noise."""
        self._check_reach(len(operators))
        basis = hermitian_basis(self.dim)
        factors = tuple((site, tuple(np.einsum("ast,ts->a", basis, o))) for site, o in operators.items())
        values, seen = self._terms(factors)
        return complex(self.weights @ values / (self.weights @ seen or 1))

    def correlations(self, operator: np.ndarray) -> np.ndarray:
        vector = np.einsum("ast,ts->a", hermitian_basis(self.dim), operator).real
        values = np.array([self.snapshots(site) @ vector for site in range(self.sites)])
        pairs, means = values * self.weights @ values.T, values @ self.weights
        np.fill_diagonal(pairs, [self.product({k: operator @ operator}).real for k in range(self.sites)])
        return pairs - np.outer(means, means)

    def reduced(self, sites: Sequence[int]) -> np.ndarray:
        """The linear estimate, whose eigenvalues may be a little below 0."""
        self._check_reach(len(sites))
        means, rho = moments([self.snapshots(site).T for site in sites], self.weights), np.ones((1, 1, 1))
        limits.check_memory("that density matrix", 16 * means.size**2)
        for _ in sites:
            rho = np.einsum("aij,bkl->abikjl", rho, hermitian_basis(self.dim))
            rho = rho.reshape(-1, rho.shape[2] * self.dim, rho.shape[2] * self.dim)
        return np.tensordot(means / np.einsum("a,aii", means, rho).real, rho, 1)

    def purity(self, sites: Sequence[int]) -> float:
        """Tr ρ², without the products of each shot with itself."""
        self._check_reach(len(sites))
        factors = [self.snapshots(site).T for site in sites]
        own = self.weights @ np.prod([np.square(factor).sum(0) for factor in factors], 0)
        return float((self.total * np.square(moments(factors, self.weights)).sum() - own) / (self.total - 1))

    def reaches(self, sites: int) -> bool:
        """Whether the shots are enough for an observable on so many sites."""
        return _EXPECTED * (self.dim + 1) ** min(sites, 100) <= self.total

    def _check_reach(self, sites: int) -> None:
        if not self.reaches(sites):
            raise InputError(
                f"without a model, {self.total:,} shots do not fix an observable on {sites} sites"
            )

    def _seen(self, site: int) -> np.ndarray:
        return np.ones(1, bool) if self._shots.measured is None else self._shots.measured[:, site]

    def _term(self, factors: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each record's estimate of a product of (site, coordinates), and how well its setting sees that."""
        values, seen = np.ones(len(self.weights), np.complex64), np.ones(len(self.weights), np.float32)
        for site, coordinates in factors:
            vector, (effects, duals, rows) = np.array(coordinates, np.complex64), self._tables(site)
            each = np.einsum("sma,a->sm", duals, vector)
            values *= each[rows, self._shots.outcomes[:, site]] * self._seen(site)
            own = np.einsum("sm,sma,a->s", each, effects, vector.conj()).real / (
                np.vdot(vector, vector).real or 1
            )
            seen *= own[rows] * self._seen(site)
        return values, seen

    def _table(self, site: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effects and the snapshots (settings, outcomes, q²) of one site, and each record's setting."""
        shots, readout = self._shots, self._apparatus.readout
        table, rows = shots.settings.on_sites([site]), shots.setting
        if table.kind == "bases":
            table, rows = Settings.from_bases(["X", "Y", "Z"], self.dim), table.table[rows, 0]
        effects = Apparatus(None if readout is None else readout[site : site + 1]).effects(
            table, True, np.float32
        )[:, 0]
        scaled = effects / effects[..., :1].clip(1e-9)
        shares = np.bincount(rows, shots.counts * self._seen(site) / shots.total, len(effects))
        flat = effects.reshape(-1, self.dim**2)
        frame = (scaled * shares[:, None, None]).reshape(flat.shape).T @ flat
        duals = scaled.reshape(flat.shape) @ np.linalg.pinv(frame, 1e-5).astype(np.float32)
        return effects, duals.reshape(effects.shape), rows


def moments(factors: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The weighted sum over the records of the outer product of factors (width, records), flattened."""
    halves = [weights[None].astype(factors[0].dtype), np.ones((1, len(weights)), factors[0].dtype)]
    for k, factor in enumerate(factors):
        side = int(2 * k >= len(factors))
        halves[side] = (halves[side][:, None] * factor).reshape(-1, len(weights))
    return (halves[0] @ halves[1].T).ravel().astype(float)
