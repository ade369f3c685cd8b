"""Coordinates around a state in which the likelihood is nearly round, and the likelihood in them.

Site k is A_k + (1 − A_k A_k†)·X_k·S_k⁻¹, with left isometries A_k and Schmidt values S_k. Then |X|² is
the squared distance moved, and for random bases the Hessian of the mean NLL is close to 2·I. One
pass over the shots gives the gradient in every site at once, with no environment stored.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchqst.models import chain, operators
from torchqst.models.simd import compiled
from torchqst.training.ansatz import Ansatz, jump_gradient, kraus_operators
from torchqst.training.records import Records

# A function of the coordinates: its value and gradient.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Point:
    """The state at some coordinates, in the form that an engine contracts.

    Attributes:
        tensors: The padded chain of amplitudes or operators, not normalised.
        log_norm: ln ⟨ψ|ψ⟩ or ln Tr ρ.
        norm_gradient: Its gradient in `tensors`.
        noise: The white noise ε.
        pull_back: Turns gradients in `tensors` and in ε into one in the coordinates.
    """

    tensors: np.ndarray
    log_norm: float
    norm_gradient: np.ndarray
    noise: float
    pull_back: Callable[[np.ndarray, float], np.ndarray]

    @cached_property
    def log_purity(self) -> float:
        """ln Tr ρ² of a chain of operators, without its white noise."""
        return log_overlap(self.tensors, self.tensors)[0] - 2 * self.log_norm


class Chart:
    """Real coordinates (size,) for the family of `ansatz`, which sits at their origin."""

    def __init__(self, ansatz: Ansatz, records: Records) -> None:
        core, values = chain.schmidt_form(ansatz.core)
        self.origin, self.records = ansatz.with_core(core), records
        self.operators = ansatz.kraus > 1 or ansatz.jumps is not None or records.readout is not None
        self.engine = records.engine(self.operators)
        self.core_bonds = np.array([1, *chain.bonds(core), 1], np.int64)
        self.bonds = self.core_bonds**2 if self.operators else self.core_bonds
        sites, most = len(core), int(self.core_bonds.max())
        self._stretch = np.ones((sites, 1, most))
        for k, s in enumerate(values):
            # A channel too weak for the shots to see must not be stretched without bound.
            self._stretch[k, 0, : len(s)] = 1 / np.sqrt(s * s + 2 / records.total)
        self._base = chain.padded(core).reshape(sites, -1, most)
        self._adjoint = self._base.conj().swapaxes(1, 2).copy()
        self._used = np.flatnonzero(chain.padded([np.ones(tensor.shape) for tensor in core]))
        self._cut = 2 * len(self._used)
        jumps = 0 if ansatz.jumps is None else ansatz.jumps.size
        self.size = self._cut + jumps + (ansatz.white is not None)
        if ansatz.jumps is not None:
            # A number that acts in many places moves the state further.
            places = sites / len(ansatz.jumps) * (ansatz.dim**2 - 1 if jumps == 1 else 1)
            self._jump_scale = math.sqrt(ansatz.dim / places)
        self._log_white = -sites * math.log(records.dim)
        self._trace = np.zeros((sites, 1, records.dim**2, 1))
        self._trace[:, 0, 0] = math.sqrt(records.dim)

    def ansatz(self, x: np.ndarray) -> Ansatz:
        """The state at coordinates x."""
        padded, jumps, white = self._unpack(x)
        sizes = self.core_bonds
        core = [tensor[: sizes[k], :, : sizes[k + 1]] for k, tensor in enumerate(padded)]
        return replace(self.origin, core=core, jumps=jumps, white=white)

    def point(self, x: np.ndarray) -> Point:
        """The state at coordinates x, ready to contract."""
        tensors, jumps, white = self._unpack(x)
        sites, most, dim = len(tensors), tensors.shape[1], self.records.dim
        core = purified = tensors.reshape(sites, most, dim, -1, most)
        if jumps is not None:
            channel = np.broadcast_to(kraus_operators(jumps, dim), (sites, dim * dim, dim, dim))
            purified = np.einsum("njst,nltr->nlsjr", channel, tensors)
        if self.operators:
            tensors = operators.to_operator(purified)
        if not self.records.double:
            # The norm must belong to the very numbers that the engine multiplies.
            tensors = tensors.astype(np.float32 if self.operators else np.complex64).astype(tensors.dtype)
        tensors = np.ascontiguousarray(tensors)
        log_norm, norm_gradient = log_overlap(tensors, self._trace if self.operators else tensors)

        def pull_back(gradient: np.ndarray, by_noise: float) -> np.ndarray:
            tail = [] if white is None else [[by_noise * math.sin(2 * white)]]
            if self.operators:
                gradient = operators.pull_back(gradient, purified)
            if jumps is not None:
                by_channel = np.einsum("nlsjr,nltr->njst", gradient, core[:, :, :, 0].conj())
                tail.insert(0, self._jump_scale * jump_gradient(by_channel, jumps).ravel())
                gradient = np.einsum("njst,nlsjr->nltr", channel.conj(), gradient)
            gradient = self._project(gradient.reshape(self._base.shape))
            return np.concatenate([gradient.ravel()[self._used].view(np.float64), *tail])

        twice = 1 if self.operators else 2
        return Point(tensors, log_norm, twice * norm_gradient, math.sin(white or 0.0) ** 2, pull_back)

    def embed(self, state: chain.Chain) -> Point:
        """Any pure state, as the other side of `separation`."""
        tensors = chain.padded(chain.canonical(state, 0))
        if self.operators:
            tensors = np.ascontiguousarray(operators.to_operator(tensors[:, :, :, None]))
        return Point(tensors, 0.0, np.empty(0), 0.0, lambda *_: np.empty(0))

    def nll(self, weights: np.ndarray) -> Objective:
        """The weighted mean of −ln p over the records."""
        shares = weights / weights.sum()
        offset, shares = shares @ self.records.offsets(self.operators), shares[self.records.mine]
        packed, total = self.engine.weigh(shares), self.records.ranks.total

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            point = self.point(x)
            shift, floor = self._levels(point)
            logs, gradient, _ = self.engine.evaluate(point.tensors, self.bonds, packed, floor)
            # The share of the shots that the model puts down to white noise.
            blamed = shares @ np.exp(floor - logs) if point.noise else 0.0
            mean, blamed = total(np.array([shares @ logs, blamed]))
            by_noise = (1 - blamed) / (1 - point.noise + 1e-12) - blamed / (point.noise + 1e-300)
            gradient = (1 - blamed) * point.norm_gradient - total(gradient)
            return -float(mean + shift + offset), point.pull_back(gradient, by_noise)

        return objective

    def log_probabilities(self, x: np.ndarray) -> np.ndarray:
        """ln p for each record, (records,)."""
        point = self.point(x)
        shift, floor = self._levels(point)
        logs = self.engine.evaluate(point.tensors, self.bonds, None, floor).logs
        return self.records.gather(logs) + shift + self.records.offsets(self.operators)

    def noise_ratios(self, x: np.ndarray) -> np.ndarray:
        """(2, records): the factors by which p changes under white noise, and with one site depolarised."""
        point = self.point(x)
        shift, floor = self._levels(point)
        logs, _, blurred = self.engine.evaluate(point.tensors, self.bonds, None, floor, blur=True)
        logs, blurred = self.records.gather(logs), self.records.gather(blurred)
        white = np.exp(np.minimum(self._log_white - logs - shift, 60))
        return np.stack([white, np.clip(blurred + point.noise * white, 0, 1e26)])

    def separation(self, x: np.ndarray, other: Point) -> tuple[float, np.ndarray]:
        """−ln F² between the state at x and another, with its gradient; white noise is left out.

        Between mixed states F² = 2·Tr ρσ / (Tr ρ² + Tr σ²).
        """
        here = self.point(x)
        cross, gradient = log_overlap(here.tensors, other.tensors)
        if not self.operators:
            value = here.log_norm + other.log_norm - 2 * cross
            return value, here.pull_back(here.norm_gradient - 2 * gradient, 0.0)
        own, own_gradient = log_overlap(here.tensors, here.tensors)
        own -= 2 * here.log_norm
        both = np.logaddexp(own, other.log_purity)
        value = both - math.log(2) - cross + here.log_norm + other.log_norm
        gradient = (
            2 * math.exp(own - both) * (own_gradient - here.norm_gradient) - gradient + here.norm_gradient
        )
        return float(value), here.pull_back(gradient, 0.0)

    def log_closeness(self, points: list[Point]) -> np.ndarray:
        """ln(2·Tr ρσ / (Tr ρ² + Tr σ²)) for every pair, white noise included."""
        logs = np.empty((len(points), len(points)))
        for i, a in enumerate(points):
            for j, b in enumerate(points[: i + 1]):
                cores = (
                    log_overlap(a.tensors, b.tensors)[0] * (1 if self.operators else 2)
                    - a.log_norm
                    - b.log_norm
                )
                kept = (1 - a.noise) * (1 - b.noise)
                white = math.log(max(1 - kept, 1e-300)) + self._log_white
                logs[i, j] = logs[j, i] = np.logaddexp(math.log(max(kept, 1e-300)) + cores, white)
        return logs + math.log(2) - np.logaddexp.outer(logs.diagonal(), logs.diagonal())

    def _levels(self, point: Point) -> tuple[float, float]:
        """What turns the engine's logs into ln p, and white noise as a floor in the engine's scale."""
        shift = math.log(1 - point.noise + 1e-12) - point.log_norm
        return shift, (math.log(point.noise) + self._log_white - shift if point.noise else -math.inf)

    def _project(self, move: np.ndarray) -> np.ndarray:
        return (move - self._base @ (self._adjoint @ move)) * self._stretch

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, float | None]:
        move = np.zeros(self._base.shape, complex)
        move.ravel()[self._used] = x[: self._cut].view(complex)
        sites, _, most = move.shape
        jumps, white = self.origin.jumps, self.origin.white
        if jumps is not None:
            jumps = jumps + self._jump_scale * x[self._cut : self._cut + jumps.size].reshape(jumps.shape)
        tensors = (self._base + self._project(move)).reshape(sites, most, -1, most)
        return tensors, jumps, None if white is None else white + float(x[-1])


@compiled
def log_overlap(bra: Any, ket: Any) -> tuple[float, np.ndarray]:
    """ln |⟨bra|ket⟩| of two padded chains (sites, bond, q, bond), and its gradient in `bra`."""
    sites, wide, dim, narrow = bra.shape[0], bra.shape[1], bra.shape[2], ket.shape[1]
    halves = np.empty((sites, wide * dim, narrow), bra.dtype)
    scales = np.empty(sites)
    env = np.zeros((wide, narrow), bra.dtype)
    env[0, 0] = 1
    conjugate = np.conj(bra)
    for k in range(sites):
        np.dot(env, ket[k].reshape(narrow, dim * narrow), halves[k].reshape(wide, dim * narrow))
        np.dot(conjugate[k].reshape(wide * dim, wide).T, halves[k], env)
        scales[k] = np.abs(env).max() + 1e-300
        env /= scales[k]
    gradient = np.empty_like(bra)
    total = np.log(scales).sum()
    env[0, 0] = np.conj(env[0, 0])
    for k in range(sites - 1, -1, -1):
        env /= scales[k]
        np.dot(halves[k], env.T, gradient[k].reshape(wide * dim, wide))
        half = np.dot(conjugate[k].reshape(wide * dim, wide), env)
        np.dot(half.reshape(wide, dim * narrow), ket[k].reshape(narrow, dim * narrow).T, env)
    return total, gradient
