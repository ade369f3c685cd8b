"""What the errors on one or two sites do to a probability, or to an overlap with another state.

Both are linear in the state, and are given as a chain that can be cut open at any site or pair.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from torchqst.models import chain
from torchqst.models.network import Network
from torchqst.models.unitary_errors import ErrorString, error_maps, unitary_errors

_TINY = 1e-300  # It keeps the log of 0 finite.


class Splittable(Protocol):
    """`Surroundings`, or an `Overlap`."""

    def split(self, site: int) -> np.ndarray: ...

    def split_pair(self, first: int, second: int) -> np.ndarray: ...


@dataclass(frozen=True)
class LocalErrors:
    """The same kinds of change to the state on every site, with W the `unitary_errors`.

    The first kinds are errors that have a rate: W·ρ·W† on the site alone, and then on it together with the
    site `reach` further on. Qubits have nine of those, and larger sites only the mean of all. If `coherent`,
    the kinds go on with the two Hermitian parts of each W_a·ρ·W_b†, which complete all maps of one site.
    """

    sites: int
    dim: int
    reach: int = 1
    coherent: bool = False

    @property
    def singles(self) -> int:
        """The kinds of error on a site alone."""
        return self.dim**2 - 1

    @property
    def rates(self) -> int:
        """The kinds that have a rate."""
        return self.singles + len(self._groups) ** 2

    @property
    def kinds(self) -> int:
        coherent_kinds = self.singles * self.dim**2 if self.coherent else 0
        return self.rates + coherent_kinds

    @cached_property
    def happen(self) -> np.ndarray:
        """(sites, kinds) whether each has a rate, and sites to act on."""
        happen = np.zeros((self.sites, self.kinds), bool)
        happen[:, : self.singles] = True
        happen[: max(0, self.sites - self.reach), : self.rates] = True
        return happen

    def letters(self, kinds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(2, errors) the unitary error on a site and on its partner, for kinds (errors,) with a rate."""
        if self.dim == 2:
            on_pair = 1 + np.array(np.divmod(kinds - self.singles, self.singles))
        else:
            on_pair = 1 + rng.integers(self.singles, size=(2, len(kinds)))
        alone = [1 + kinds, np.zeros_like(kinds)]
        return np.where(kinds < self.singles, alone, on_pair)

    def string(self, site: int, kind: int, rng: np.random.Generator) -> ErrorString:
        """One error with a rate."""
        own, partners = self.letters(np.array([kind]), rng)[:, 0].tolist()
        return ((site, own), (site + self.reach, partners)) if partners else ((site, own),)

    def values(self, whole: Splittable) -> np.ndarray:
        """(sites, kinds, records) the signal after each change; 0 for a pair that the chain does not have."""
        singles = [self._on_site(whole.split(site)) for site in range(self.sites)]
        out = np.zeros((self.sites, self.kinds, singles[0].shape[-1]), singles[0].dtype)
        for site, single in enumerate(singles):
            out[site, : self.singles] = single[: self.singles]
            out[site, self.rates :] = single[self.singles :]
            if site + self.reach < self.sites:
                out[site, self.singles : self.rates] = self._on_pair(
                    whole.split_pair(site, site + self.reach)
                )
        return out

    def traces(self, reduced: np.ndarray) -> np.ndarray:
        """(sites, kinds) the trace after each change, given the sites' density matrices (sites, q, q)."""
        traces = self.happen.astype(float)
        if self.coherent:
            errors = unitary_errors(self.dim)
            products = np.einsum("ast,ntu,bsu->abn", errors, reduced, errors.conj())
            traces[:, self.rates :] = _hermitian_parts(products[self._above]).T
        return traces

    def _on_site(self, split: np.ndarray) -> np.ndarray:
        """(kinds on one site, records)."""
        flat = split.reshape(-1, split.shape[-1])
        if not np.iscomplexobj(flat):
            return self._site_maps.astype(flat.dtype) @ flat
        amplitudes = unitary_errors(self.dim).reshape(len(flat), -1).astype(flat.dtype) @ flat
        rates = _squared(amplitudes[1:])
        if not self.coherent:
            return rates
        first, second = self._above
        return np.concatenate([rates, _hermitian_parts(amplitudes[first] * amplitudes[second].conj())])

    def _on_pair(self, split: np.ndarray) -> np.ndarray:
        """(kinds on a pair, records)."""
        flat = split.reshape(-1, split.shape[-1])
        if not np.iscomplexobj(flat):
            return self._pair_maps.astype(flat.dtype) @ flat
        chances = _squared(self._pair_errors.astype(flat.dtype) @ flat)
        return chances if self.dim == 2 else chances.mean(0, keepdims=True)

    @cached_property
    def _above(self) -> tuple[np.ndarray, ...]:
        """All a < b."""
        return np.triu_indices(self.dim**2, 1)

    @cached_property
    def _groups(self) -> np.ndarray:
        """(groups, singles) the means of errors that count as one on a site of a pair."""
        return np.eye(self.singles) if self.dim == 2 else np.full((1, self.singles), 1 / self.singles)

    @cached_property
    def _site_maps(self) -> np.ndarray:
        maps = error_maps(self.dim)
        kinds = [np.einsum("aaxy->axy", maps)[1:].real]
        if self.coherent:
            kinds.append(_hermitian_parts(maps[self._above]))
        return np.concatenate(kinds).reshape(-1, self.dim**4)

    @cached_property
    def _pair_maps(self) -> np.ndarray:
        diagonals = self._groups @ np.einsum("aaxx->ax", error_maps(self.dim))[1:].real
        return np.kron(diagonals, diagonals)

    @cached_property
    def _pair_errors(self) -> np.ndarray:
        errors = unitary_errors(self.dim)[1:].reshape(self.singles, -1)
        return np.kron(errors, errors)


class Overlap:
    """Tr ρσ without the white noise of either, to be split as `Surroundings` splits a single record.

    Attributes:
        signal: Its value.
    """

    def __init__(self, state: Network, other: Network) -> None:
        self._ours = chain.unpadded(state.tensors, state.bonds)
        self._theirs = [tensor.conj() for tensor in chain.unpadded(other.tensors, other.bonds)]
        self._power = 1 if state.operators else 2
        self._log_weight = math.log(1 - state.white + _TINY) - state.log_norm - other.log_norm
        self._left = _environments(self._ours, self._theirs)
        self._right = _environments(chain.mirrored(self._ours), chain.mirrored(self._theirs))[::-1]
        whole, log_scale = self._left[-1]
        self.signal = abs(whole.item()) ** self._power * math.exp(self._power * log_scale + self._log_weight)

    def split(self, site: int) -> np.ndarray:
        right, _ = self._right[site + 1]
        return self._scale(site, site) * np.tensordot(self._opened(site), right, 2)[..., None]

    def split_pair(self, first: int, second: int) -> np.ndarray:
        right, _ = self._right[second + 1]
        head = self._opened(first)
        tail = _opened(right, self._ours[second].T, self._theirs[second].T)
        if self._power == 1:
            head, tail = (np.einsum("aamr->amr", end) for end in (head, tail))
        for site in range(first + 1, second):
            ours, theirs = self._ours[site], self._theirs[site]
            head = np.einsum("...ml,msn,lsr->...nr", head, theirs, ours, optimize=True)
        return self._scale(first, second) * np.tensordot(head, tail, ([-2, -1], [-2, -1]))[..., None]

    def _opened(self, site: int) -> np.ndarray:
        left, _ = self._left[site]
        return _opened(left, self._ours[site], self._theirs[site])

    def _scale(self, first: int, last: int) -> float:
        return math.exp(self._left[first][1] + self._right[last + 1][1] + self._log_weight / self._power)


def _environments(ours: chain.Chain, theirs: chain.Chain) -> list[tuple[np.ndarray, float]]:
    """For each bond, the overlap (their bond, our bond) of the sites before it, and the log of its scale."""
    envs = [(np.ones((1, 1)), 0.0)]
    for our, their in zip(ours, theirs, strict=True):
        env, log_scale = envs[-1]
        env = np.tensordot(their, np.tensordot(env, our, 1), ([0, 1], [0, 1]))
        size = np.abs(env).max() + _TINY
        envs.append((env / size, log_scale + math.log(size)))
    return envs


def _opened(env: np.ndarray, our: np.ndarray, their: np.ndarray) -> np.ndarray:
    """(their width, our width, their right, our right) an environment, and the next site left open."""
    return np.tensordot(their, np.tensordot(env, our, 1), (0, 0)).transpose(0, 2, 1, 3)


def _hermitian_parts(products: np.ndarray) -> np.ndarray:
    """From (pairs, ...) of W_a·ρ·W_b†, its sums (2·pairs, ...) with its adjoint, and with that times i."""
    return 2 * np.concatenate([products.real, products.imag])


def _squared(amplitudes: np.ndarray) -> np.ndarray:
    return amplitudes.real**2 + amplitudes.imag**2
