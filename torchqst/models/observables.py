"""Exact expectation values, reduced states and entropies of a pure or mixed chain."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain
from torchqst.models.order import Order, places, reordered

PAULI = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], complex),
}
_TERM = re.compile(
    r"\s*(?P<sign>[+-])?\s*"
    r"(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:E[+-]?[0-9]+)?)\s*\*?)?"
    r"(?P<factors>(?:\s*[IXYZ][0-9]*)*)\s*",
    re.ASCII,
)
_TINY = 1e-300  # Keeps the logarithm of a purity finite.
_COMPLEX_BYTES = 16


def parse_pauli(text: str, sites: int) -> list[tuple[float, dict[int, np.ndarray]]]:
    """The terms of a sum such as `X0 Z3 - 0.5*Y1`, or of one with a letter for every site, as in `XIIZ`."""
    terms: list[tuple[float, dict[int, np.ndarray]]] = []
    rest = text.upper().replace("−", "-")
    while rest or not terms:
        match = _TERM.match(rest)
        # Every term after the first needs a sign.
        if not match or not (match["number"] or match["factors"]) or (terms and not match["sign"]):
            raise InputError(
                f"cannot read the Pauli sum {text!r} from {rest[:12]!r} on; write it like 'X0 Z3 - 0.5*Y1'"
            )
        coefficient = float(match["number"] or 1)
        if match["sign"] == "-":
            coefficient = -coefficient
        terms.append((coefficient, _parse_factors(match["factors"], sites, text)))
        rest = rest[match.end() :]
    return terms


def _parse_factors(term: str, sites: int, text: str) -> dict[int, np.ndarray]:
    """The Pauli matrix (2, 2) of each site in one term of the sum `text`."""
    factors = re.findall(r"([IXYZ])([0-9]*)", term)
    if not factors:
        return {}
    letters, indices = zip(*factors, strict=True)
    if all(indices):
        where = check_sites([int(index) for index in indices], sites, repr(text))
    elif not any(indices) and len(letters) == sites:
        where = list(range(sites))
    else:
        raise InputError(
            f"in {text!r}, give each letter its site, as in 'X0 Z3', or give all {sites} letters"
        )
    return {site: PAULI[letter] for site, letter in zip(where, letters, strict=True)}


def check_sites(chosen: Sequence[int], sites: int, what: str = "the list of sites") -> list[int]:
    """The sites as a list, or an error if there is none, or one is repeated or off the chain."""
    out = [int(site) for site in chosen]
    if not out or len(set(out)) != len(out) or min(out) < 0 or max(out) >= sites:
        raise InputError(f"{what} must name sites from 0 to {sites - 1}, each at most once; got {out}")
    return out


class Local:
    """Whatever gives the density matrices of a few sites, and what follows from those."""

    sites: int
    dim: int

    def reduced(self, sites: Sequence[int]) -> np.ndarray:
        """The density matrix (q**k, q**k) of k sites, the first one named being the most significant."""
        raise NotImplementedError

    def product(self, operators: Mapping[int, np.ndarray]) -> complex:
        """⟨⊗ O_k⟩ for (q, q) operators on some sites."""
        raise NotImplementedError

    def negativity(self, pair: Sequence[int]) -> float:
        """(‖ρ^Γ‖₁ − 1)/2 of two sites, where Γ transposes the second. Above 0 they are entangled."""
        transposed = self.reduced(pair).reshape([self.dim] * 4).swapaxes(1, 3).reshape(self.dim**2, -1)
        trace_norm = np.abs(np.linalg.eigvalsh(transposed)).sum()
        return max(0.0, float(trace_norm - 1) / 2)

    def concurrence(self, pair: Sequence[int]) -> float:
        """Wootters' concurrence of two qubits: 0 if they are not entangled, and 1 for a Bell pair."""
        weights, vectors = np.linalg.eigh(self.reduced(pair))
        root = vectors * np.sqrt(weights.clip(0))
        values = np.linalg.svd(root.T @ np.kron(PAULI["Y"], PAULI["Y"]) @ root, compute_uv=False)
        return max(0.0, float(2 * values[0] - values.sum()))


class Observables(Local):
    """A state in the gauge where anything local needs only the sites it spans.

    Args:
        arrays: (left, q, kraus, right) for each site, in any gauge.
        white_noise: ε.
        order: The user's number of each of those sites. Every method takes and gives such numbers.
    """

    def __init__(self, arrays: Sequence[np.ndarray], white_noise: float, order: Order = None) -> None:
        self.order = order
        self.noise = white_noise
        self.sites = len(arrays)
        self.dim = arrays[0].shape[1]
        self._places = places(order, len(arrays)).tolist()
        self.arrays, self.values = chain.schmidt_form(arrays)
        self.pure = white_noise == 0 and all(a.shape[2] == 1 for a in arrays)
        self._weights = [*(s * s for s in self.values), np.ones(1)]

    @classmethod
    def of(cls, model: Any) -> "Observables":
        """Those of a pure or mixed model."""
        arrays, white_noise = model.purification()
        return cls(arrays, white_noise, model.order)

    def product(self, operators: Mapping[int, np.ndarray]) -> complex:
        if not operators:
            return 1.0
        operators = {self._places[site]: operator for site, operator in operators.items()}
        first, last = min(operators), max(operators)
        env = np.eye(len(self.arrays[first]))
        for k in range(first, last + 1):
            env = _transfer(env, self.arrays[k], operators.get(k))
        white = math.prod(np.trace(operator) / self.dim for operator in operators.values())
        core = env.diagonal() @ self._weights[last]
        return complex((1 - self.noise) * core + self.noise * white)

    def correlations(self, operator: np.ndarray) -> np.ndarray:
        """⟨O_i O_j⟩ − ⟨O_i⟩⟨O_j⟩ as (sites, sites), for a Hermitian (q, q) operator."""
        white = (operator.trace().real / self.dim) ** 2
        products = np.zeros((self.sites, self.sites))
        # One environment for each earlier site, with the operator on that site.
        envs = np.zeros((0, 1, 1))
        for k, array in enumerate(self.arrays):
            fresh = np.eye(len(array))[None]
            closed = _transfer(np.concatenate([envs, fresh]), array, operator)
            core = closed[:-1].diagonal(0, 1, 2).real @ self._weights[k]
            products[k, :k] = products[:k, k] = (1 - self.noise) * core + self.noise * white
            envs = np.concatenate([_transfer(envs, array, None), closed[-1:]])
        singles = self.single_sites()
        means = np.einsum("kst,ts->k", singles, operator).real
        squares = np.einsum("kst,ts->k", singles, operator @ operator).real
        return products[np.ix_(self._places, self._places)] + np.diag(squares) - np.outer(means, means)

    def single_sites(self) -> np.ndarray:
        """The density matrix of every site, (sites, q, q)."""
        pairs = zip(self.arrays, self._weights, strict=True)
        rho = np.array([np.einsum("lskr,ltkr->st", a * weights, a.conj()) for a, weights in pairs])
        return (1 - self.noise) * rho[self._places] + self.noise * np.eye(self.dim) / self.dim

    def reduced(self, sites: Sequence[int]) -> np.ndarray:
        chosen = [self._places[site] for site in sites]
        count = len(chosen)
        first, last = min(chosen), max(chosen)
        limits.check_dense(f"the density matrix of {count} sites", self.dim, 2 * count)
        span = self.arrays[first : last + 1]
        entries = self.dim ** (2 * count) * max(map(len, span)) ** 2
        limits.check_memory("that density matrix", 3 * _COMPLEX_BYTES * entries)
        env = np.eye(len(span[0]))[None, None]  # (row, column, bra, ket)
        for k, array in enumerate(span[:-1], first):
            if k in chosen:
                env = np.einsum("ijml,lskr,mtku->isjtur", env, array, array.conj(), optimize=True)
                env = env.reshape(len(env) * self.dim, -1, *env.shape[4:])
            else:
                env = _transfer(env, array, None)
        weighted = span[-1] * self._weights[last]
        rho = np.einsum("ijml,lskr,mtkr->isjt", env, weighted, span[-1].conj(), optimize=True)
        # From the order along the chain to the order in which the sites were named.
        axes = np.argsort(np.argsort(chosen))
        size = self.dim**count
        rho = rho.reshape([self.dim] * 2 * count).transpose(*axes, *(axes + count)).reshape(size, size)
        return (1 - self.noise) * rho + self.noise * np.eye(size) / size

    def purity(self, sites: Sequence[int]) -> float:
        """Tr ρ² of any set of sites, however large."""
        chosen = {self._places[site] for site in sites}
        first, last = min(chosen), max(chosen)
        contiguous = len(chosen) == last - first + 1
        if self.pure and contiguous and (first == 0 or last == self.sites - 1):
            cut = last if first == 0 else first - 1
            return self._whitened_purity(float(np.sum(self._weights[cut] ** 2)), len(chosen))
        span = self.arrays[first : last + 1]
        entries = max(array.size * array.shape[0] * array.shape[3] for array in span)
        limits.check_memory("that purity", 4 * _COMPLEX_BYTES * entries)
        env = np.multiply.outer(np.eye(len(span[0])), np.eye(len(span[0])))
        for k, array in enumerate(span, first):
            if k in chosen:
                env = _swapped(env, array)
            else:
                one_copy_done = _transfer(env, array, None)
                env = _transfer(one_copy_done.transpose(2, 3, 0, 1), array, None)
        return self._whitened_purity(self._closed(env, last), len(chosen))

    def spectra(self, width: int) -> np.ndarray:
        """The Schmidt values (sites − 1, width) of a pure state at each bond, largest first, then zeros."""
        if self.order:
            return self._plain.spectra(width)
        rows = [np.append(values, np.zeros(width))[:width] for values in self.values]
        return np.array(rows).reshape(-1, width)

    def entropies(self, order: int) -> np.ndarray:
        """Bits (sites − 1,) of von Neumann (order 1) or Rényi-2 entropy in the sites before each bond."""
        # Adding 0.0 turns the −0.0 of a product state into 0.0.
        if self.order and order == 2:
            return -np.log2([self.purity(range(k)) for k in range(1, self.sites)]) + 0.0
        if self.order:
            return self._plain.entropies(order)
        if self.pure and order == 1:
            return np.array([-(weights @ np.log2(weights)) for weights in self._weights[:-1]]) + 0.0
        if self.pure:
            return np.array([-math.log2(weights @ weights) for weights in self._weights[:-1]]) + 0.0
        if order == 1:
            raise InputError("a mixed chain has no efficient von Neumann entropy; ask for order 2")
        bits = []
        env = np.ones((1, 1, 1, 1))
        for k, array in enumerate(self.arrays[:-1]):
            env = _swapped(env, array)
            purity = self._whitened_purity(self._closed(env, k), k + 1)
            bits.append(-math.log2(max(purity, _TINY)))
        return np.array(bits)

    def _closed(self, env: np.ndarray, place: int) -> float:
        """Two copies (bra, ket, bra, ket), with the sites after `place` traced out of each."""
        weights = self._weights[place]
        return float(np.einsum("rrvv,r,v", env, weights, weights).real)

    def _whitened_purity(self, core: float, count: int) -> float:
        """The purity of `count` sites, from what it is without the white noise."""
        kept = (1 - self.noise) ** 2
        return kept * core + (1 - kept) * float(self.dim) ** -count

    @cached_property
    def _plain(self) -> "Observables":
        return Observables(reordered(self.arrays, self.order, None), self.noise)


def _transfer(env: np.ndarray, array: np.ndarray, operator: np.ndarray | None) -> np.ndarray:
    """Carry environments (..., bra, ket) over a site, with an operator on it or none."""
    left, dim, _, right = array.shape
    ket = array if operator is None else operator @ array.reshape(left, dim, -1)
    half = (env @ ket.reshape(left, -1)).reshape(*env.shape[:-2], array.size // right, right)
    return array.reshape(-1, right).conj().T @ half


def _swapped(env: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Carry two copies (bra, ket, bra, ket) over a site whose physical indices they exchange."""
    env = np.tensordot(np.tensordot(env, a, (1, 0)), a.conj(), ((1, 3), (0, 1)))  # m, n, k, r, j, w
    env = np.tensordot(env, a, ((1, 4), (0, 2)))  # m, k, r, w, t, v
    return np.tensordot(a.conj(), env, ((0, 1, 2), (0, 4, 1)))
