"""A state as the padded tensor network that the engines contract, with its norm and its gradients.

    p(record) = (1 − ε)·|chain(record)|² / ⟨ψ|ψ⟩ + ε/q^N        for a chain of amplitudes
    p(record) = (1 − ε)·chain(record) / Tr ρ + ε/q^N            for a chain of operators

`model(batch)` and the L-BFGS of a fit both come here.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchqst.kernels.chains import log_overlap
from torchqst.kernels.fused import FusedEngine
from torchqst.models import chain
from torchqst.models.operators import pull_back, to_operator
from torchqst.models.unitary_errors import ErrorString, error_maps, unitary_errors

LARGEST_LOG = 60.0  # Ratios of probabilities stop at e⁶⁰, so that their sums stay within single precision.
_TINY = 1e-300  # Keeps a logarithm or a quotient finite.
_LEAST_SIGNAL = 1e-12  # Stands in for 1 − ε in a gradient, where all is white noise.
_LOG_OF_ZERO = -1e100  # Unlike −∞, it can be subtracted from itself.


class Gradient(NamedTuple):
    """A gradient in a network's `tensors`, as ∂/∂Re + i·∂/∂Im, and in its white noise ε."""

    tensors: np.ndarray
    white: float = 0.0


class Slopes(NamedTuple):
    """A gradient in the `sites`, the `transfer` and the `others` that a network was made from."""

    sites: np.ndarray
    transfer: np.ndarray | None
    others: list[np.ndarray]


class Network:
    """A state that is ready to contract.

    Args:
        sites: Padded tensors (sites, bond, q, kraus, bond) in any gauge.
        bonds: (sites + 1,) their true bonds.
        operators: Whether to contract operators. Amplitudes are faster, and need a Kraus dimension of 1.
        white: The white noise ε.
        transfer: (sites, memory, q², q², memory) noise to apply to the operators; see `channels.transfer`.
        real: The precision of the engine. The norm must belong to the very numbers that it multiplies.
        others: The padded sites and the bonds of further states, which are added to a chain of operators
            before its noise. Each one's weight is its squared norm.
    """

    def __init__(
        self,
        sites: np.ndarray,
        bonds: np.ndarray,
        operators: bool,
        white: float = 0.0,
        transfer: np.ndarray | None = None,
        real: Any = np.float64,
        others: Sequence[tuple[np.ndarray, np.ndarray]] = (),
    ) -> None:
        self.operators = operators
        self.white = white
        self.transfer = transfer
        self.log_white = -len(sites) * math.log(sites.shape[2])
        self.bonds = bonds**2 if operators else bonds
        self._sites = sites
        self._clean = to_operator(sites) if operators else sites[:, :, :, 0]
        self._others = others
        self._own_bonds = self.bonds.copy()
        if others:
            parts = [chain.unpadded(to_operator(other), sizes**2) for other, sizes in others]
            mixture = chain.summed([chain.unpadded(self._clean, self.bonds), *parts])
            self._clean = chain.padded(mixture).real
            self.bonds = chain.sizes(mixture)
        tensors = self._clean
        if transfer is not None:
            count, size, width, _ = tensors.shape
            memory = transfer.shape[1]
            noisy = np.einsum("nhabg,nibj->nihajg", transfer, tensors, optimize=True)
            tensors = noisy.reshape(count, size * memory, width, -1)
            self.bonds[1:-1] *= memory
        rounded = tensors.astype(real if operators else np.result_type(real, 1j), order="C")
        self.tensors = rounded.astype(tensors.dtype, copy=False)
        self.log_norm, self._norm_gradient = self._norm()

    def _norm(self) -> tuple[float, np.ndarray]:
        """ln ⟨ψ|ψ⟩ or ln Tr ρ, and its gradient in `tensors`."""
        if not self.operators:
            log_norm, by_bra = log_overlap(self.tensors, self.bonds, self.tensors, self.bonds, True)
            return log_norm, 2 * by_bra
        sites, _, dim = self._sites.shape[:3]
        identity = np.zeros((sites, 1, dim * dim, 1))
        identity[:, 0, 0] = math.sqrt(dim)
        return log_overlap(self.tensors, self.bonds, identity, np.ones_like(self.bonds), True)

    @classmethod
    def of(
        cls, arrays: Sequence[np.ndarray], operators: bool, white: float = 0.0, **options: Any
    ) -> "Network":
        """From sites (left, q, right) or (left, q, kraus, right)."""
        sites = chain.padded([a if a.ndim == 4 else a[:, :, None] for a in arrays])
        return cls(sites, chain.sizes(arrays), operators, white, **options)

    def log_probabilities(
        self, engine: FusedEngine, weights: np.ndarray | None = None, exact: bool = False
    ) -> tuple[np.ndarray, Gradient]:
        """ln p (records,), and the gradient of Σ weights·ln p if there are weights (records,)."""
        shift, floor = self.levels()
        logs, gradient, _, blamed = engine.evaluate(self.tensors, self.bonds, weights, floor, False, exact)
        by_white = 0.0
        if weights is not None:
            # The weight that the model puts down to white noise, and the rest.
            if blamed is None:
                blamed = weights @ np.exp(floor - logs) if self.white else 0.0
            rest = weights.sum() - blamed
            gradient -= rest * self._norm_gradient
            by_white = blamed / (self.white + _TINY) - rest / (1 - self.white + _LEAST_SIGNAL)
        return logs + shift + engine.effects.offsets, Gradient(gradient, by_white)

    def depolarised(self, engine: FusedEngine) -> np.ndarray:
        """(records,) the factor by which p changes if one site is depolarised, averaged over the sites."""
        _, floor = self.levels()
        logs, _, blurred, _ = engine.evaluate(self.tensors, self.bonds, None, floor, True, False)
        return np.clip(blurred + np.exp(floor - logs), 0, math.exp(LARGEST_LOG))

    def log_product(self, other: "Network", slope: bool = False) -> tuple[float, np.ndarray]:
        """ln Tr ρσ, and if `slope` its gradient in this network's tensors."""
        value, gradient = log_overlap(self.tensors, self.bonds, other.tensors, other.bonds, slope)
        power = 1 if self.operators else 2
        kept = (1 - self.white) * (1 - other.white)
        # The logarithm of the term in which neither state is white noise.
        cores = math.log(max(kept, _TINY)) + power * max(value, _LOG_OF_ZERO) - self.log_norm - other.log_norm
        total = cores
        if kept < 1:
            total = float(np.logaddexp(cores, math.log(1 - kept) + self.log_white))
        if slope:
            gradient = math.exp(cores - total) * (power * gradient - self._norm_gradient)
        return total, gradient

    @cached_property
    def log_purity(self) -> float:
        """ln Tr ρ²."""
        return self.log_product(self)[0]

    def separation(self, other: "Network", slope: bool = False) -> tuple[float, Gradient]:
        """−ln F² with F² = 2·Tr ρσ / (Tr ρ² + Tr σ²), and if `slope` its gradient at fixed white noise."""
        cross, gradient = self.log_product(other, slope)
        if not (self.operators or self.white or other.white):
            return -cross, Gradient(-gradient)
        own, own_gradient = self.log_product(self, True) if slope else (self.log_purity, 0.0)
        both = float(np.logaddexp(own, other.log_purity))
        return both - math.log(2) - cross, Gradient(2 * math.exp(own - both) * own_gradient - gradient)

    def shrunk(self, factors: np.ndarray) -> "Network":
        """A chain of operators with each site's Bloch vector scaled by factors (sites,), which may pass 1."""
        other = copy.copy(self)
        other.tensors = self.tensors.copy()
        other.tensors[:, :, 1:] *= factors[:, None, None, None]
        vars(other).pop("log_purity", None)
        return other

    def mapped(self, site: int, matrix: np.ndarray) -> "Network":
        """A chain of operators after a map (q², q²) that keeps the trace has acted on one site."""
        other = self.shrunk(np.ones(len(self.tensors)))
        other.tensors[site] = matrix @ other.tensors[site]
        return other

    def without_white(self) -> "Network":
        other = copy.copy(self)
        other.white = 0.0
        vars(other).pop("log_purity", None)
        return other

    def spoilt(self, string: ErrorString) -> "Network":
        """The state after an error."""
        dim = self._sites.shape[2]
        other = copy.copy(self)
        other.tensors = self.tensors.copy()
        for site, letter in string:
            error = error_maps(dim)[letter, letter].real if self.operators else unitary_errors(dim)[letter]
            other.tensors[site] = error @ other.tensors[site]
        return other

    def pull_back(self, gradient: np.ndarray) -> Slopes:
        """Turn a gradient in `tensors` into gradients in all that the network was made from."""
        if not self.operators:
            return Slopes(gradient[:, :, :, None], None, [])
        by_transfer = None
        if self.transfer is not None:
            count, size, width, _ = self._clean.shape
            memory = self.transfer.shape[1]
            noisy = gradient.reshape(count, size, memory, width, size, memory)
            by_transfer = np.einsum("nihajg,nibj->nhabg", noisy, self._clean, optimize=True)
            gradient = np.einsum("nihajg,nhabg->nibj", noisy, self.transfer, optimize=True)
        if not self._others:
            return Slopes(pull_back(gradient, self._sites), by_transfer, [])

        states = [self._sites, *(other for other, _ in self._others)]
        places = chain.blocks([self._own_bonds, *(sizes**2 for _, sizes in self._others)])
        slopes = []
        for state, place in zip(states, places, strict=True):
            block = [site[left, :, right] for site, (left, right) in zip(gradient, place, strict=True)]
            slopes.append(pull_back(chain.padded(block).real, state))
        return Slopes(slopes[0], by_transfer, slopes[1:])

    def levels(self) -> tuple[float, float]:
        """What turns the engine's logs into ln p, and white noise as a floor in the engine's scale."""
        shift = math.log(max(1 - self.white, _TINY)) - self.log_norm
        if not self.white:
            return shift, -math.inf
        return shift, math.log(self.white) + self.log_white - shift
