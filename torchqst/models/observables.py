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
    r"\s*([+-])?\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:E[+-]?[0-9]+)?)\s*\*?)?((?:\s*[IXYZ][0-9]*)*)\s*",
    re.ASCII,
)


def parse_pauli(text: str, sites: int) -> list[tuple[float, dict[int, np.ndarray]]]:
    """The terms of a sum such as `X0 Z3 - 0.5*Y1`, or of one with a letter for every site, as in `XIIZ`."""
    terms: list[tuple[float, dict[int, np.ndarray]]] = []
    rest = text.upper().replace("−", "-")
    while rest or not terms:
        match = _TERM.match(rest)
        if not match or not (match[2] or match[3]) or (terms and not match[1]):
            raise InputError(
                f"cannot read the Pauli sum {text!r} from {rest[:12]!r} on; write it like 'X0 Z3 - 0.5*Y1'"
            )
        factors = re.findall(r"([IXYZ])([0-9]*)", match[3])
        if factors and not any(index for _, index in factors) and len(factors) == sites:
            factors = [(letter, str(k)) for k, (letter, _) in enumerate(factors)]
        if not all(index for _, index in factors):
            raise InputError(
                f"in {text!r}, give each letter its site, as in 'X0 Z3', or give all {sites} letters"
            )
        where = check_sites([int(index) for _, index in factors], sites, repr(text)) if factors else []
        operators = {site: PAULI[letter] for site, (letter, _) in zip(where, factors, strict=True)}
        terms.append((float((match[1] or "") + (match[2] or "1")), operators))
        rest = rest[match.end() :]
    return terms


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
        rho = self.reduced(pair).reshape([self.dim] * 4).swapaxes(1, 3).reshape(self.dim**2, -1)
        return max(0.0, float(np.abs(np.linalg.eigvalsh(rho)).sum() - 1) / 2)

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
        self.order, self._places = order, places(order, len(arrays)).tolist()
        self.arrays, self.values = chain.schmidt_form(arrays)
        self.noise, self.sites, self.dim = white_noise, len(arrays), arrays[0].shape[1]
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
        return complex((1 - self.noise) * (env.diagonal() @ self._weights[last]) + self.noise * white)

    def correlations(self, operator: np.ndarray) -> np.ndarray:
        """⟨O_i O_j⟩ − ⟨O_i⟩⟨O_j⟩ as (sites, sites), for a Hermitian (q, q) operator."""
        out, envs = np.zeros((self.sites, self.sites)), np.zeros((0, 1, 1))
        for k, array in enumerate(self.arrays):
            closed = _transfer(np.concatenate([envs, np.eye(len(array))[None]]), array, operator)
            pairs = closed[:-1].diagonal(0, 1, 2).real @ self._weights[k]
            out[k, :k] = out[:k, k] = (1 - self.noise) * pairs + self.noise * (
                operator.trace().real / self.dim
            ) ** 2
            envs = np.concatenate([_transfer(envs, array, None), closed[-1:]])
        means, squares = (
            np.einsum("kst,ts->k", self.single_sites(), o).real for o in (operator, operator @ operator)
        )
        return out[np.ix_(self._places, self._places)] + np.diag(squares) - np.outer(means, means)

    def single_sites(self) -> np.ndarray:
        """The density matrix of every site, (sites, q, q)."""
        pairs = zip(self.arrays, self._weights, strict=True)
        rho = np.array([np.einsum("lskr,ltkr->st", a * weights, a.conj()) for a, weights in pairs])
        return (1 - self.noise) * rho[self._places] + self.noise * np.eye(self.dim) / self.dim

    def reduced(self, sites: Sequence[int]) -> np.ndarray:
        sites = [self._places[site] for site in sites]
        limits.check_dense(f"the density matrix of {len(sites)} sites", self.dim, 2 * len(sites))
        span = self.arrays[min(sites) : max(sites) + 1]
        limits.check_memory(
            "that density matrix", 48 * self.dim ** (2 * len(sites)) * max(map(len, span)) ** 2
        )
        env = np.eye(len(span[0]))[None, None]
        for k, array in enumerate(span, min(sites)):
            if k in sites:
                weights = self._weights[k] if k == max(sites) else None
                pattern = "ijml,lskr,mtku->isjtur" if weights is None else "ijml,lskr,mtkr->isjt"
                env = np.einsum(
                    pattern, env, array if weights is None else array * weights, array.conj(), optimize=True
                )
                env = env.reshape(len(env) * self.dim, -1, *env.shape[4:])
            else:
                env = _transfer(env, array, None)
        order = np.argsort(np.argsort(sites))
        rho = (
            env.reshape([self.dim] * 2 * len(sites))
            .transpose(*order, *(order + len(sites)))
            .reshape(env.shape)
        )
        return (1 - self.noise) * rho + self.noise * np.eye(len(rho)) / len(rho)

    def purity(self, sites: Sequence[int]) -> float:
        """Tr ρ² of any set of sites, however large."""
        chosen = {self._places[site] for site in sites}
        first, last = min(chosen), max(chosen)
        if self.pure and len(chosen) == last - first + 1 and (first == 0 or last == self.sites - 1):
            core = float(np.sum(self._weights[last if first == 0 else first - 1] ** 2))
        else:
            span = self.arrays[first : last + 1]
            limits.check_memory("that purity", 64 * max(a.size * a.shape[3] * len(a) for a in span))
            env = np.multiply.outer(np.eye(len(span[0])), np.eye(len(span[0])))
            for k, a in enumerate(span, first):
                if k in chosen:
                    env = _swapped(env, a)
                else:
                    env = _transfer(_transfer(env, a, None).transpose(2, 3, 0, 1), a, None)
            core = float(np.einsum("rrvv,r,v", env, self._weights[last], self._weights[last]).real)
        kept = (1 - self.noise) ** 2
        return kept * core + (1 - kept) * float(self.dim) ** -len(chosen)

    def spectra(self, width: int) -> np.ndarray:
        """The Schmidt values (sites − 1, width) of a pure state at each bond, largest first, then zeros."""
        if self.order:
            return self._plain.spectra(width)
        return np.array([np.append(s, np.zeros(width))[:width] for s in self.values]).reshape(-1, width)

    def entropies(self, order: int) -> np.ndarray:
        """Bits (sites − 1,) of von Neumann (order 1) or Rényi-2 entropy in the sites before each bond."""
        if self.order and order == 2:
            return -np.log2([self.purity(range(k)) for k in range(1, self.sites)]) + 0.0
        if self.order:
            return self._plain.entropies(order)
        if self.pure:
            weights = self._weights[:-1]
            return np.array([-(w @ np.log2(w)) if order == 1 else -math.log2(w @ w) for w in weights]) + 0.0
        if order == 1:
            raise InputError("a mixed chain has no efficient von Neumann entropy; ask for order 2")
        env, kept, out = np.ones((1, 1, 1, 1)), (1 - self.noise) ** 2, []
        for k, a in enumerate(self.arrays[:-1]):
            env = _swapped(env, a)
            core = np.einsum("rrvv,r,v", env, self._weights[k], self._weights[k]).real
            out.append(-math.log2(max(kept * core + (1 - kept) * float(self.dim) ** -(k + 1), 1e-300)))
        return np.array(out)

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
