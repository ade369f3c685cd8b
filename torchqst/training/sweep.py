"""The two-site sweep: merge two sites, step along the gradient, split by SVD."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchqst.kernels.fused import FusedEngine
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain


def descent(pull: np.ndarray, theta: np.ndarray, penalty: float) -> np.ndarray:
    """−∂(NLL + penalty·S₂)/∂θ* at a unit θ (states, m, n), from the engine's weighted mean `pull`.

    S₂ = −ln Tr ρ² is the Rényi-2 entropy across the bond. The terms along θ come from the norm.
    """
    direction = pull - theta * np.vdot(theta, pull).real
    if penalty:
        rho = np.einsum("cmn,cln->ml", theta, theta.conj())
        direction += 2 * penalty * (rho @ theta / np.vdot(rho, rho).real - theta)
    return direction


class Environments:
    """A stack of environments that stores every `stride`-th one and recomputes the rest."""

    def __init__(self, engine: FusedEngine, stride: int) -> None:
        self.engine = engine
        self.stride = stride
        self.stored: list[Any] = [engine.edge()]
        self.steps: list[tuple[int, np.ndarray]] = []

    def top(self) -> Any:
        """The environment of all the sites on the stack."""
        start = len(self.steps)
        while self.stored[start] is None:
            start -= 1
        for k in range(start, len(self.steps)):
            self.stored[k + 1] = self.engine.advance(self.stored[k], *self.steps[k])
        return self.stored[-1]

    def push(self, site: int, tensor: np.ndarray) -> None:
        """Take in one more site, whose tensor (near, q, far) has the stack on its first axis."""
        self.stored.append(self.engine.advance(self.top(), site, tensor))
        if len(self.steps) % self.stride:
            self.stored[-2] = None
        self.steps.append((site, tensor))

    def pop(self) -> None:
        self.stored.pop()
        self.steps.pop()


class Sweeper:
    """A chain under training, with its environments cached from one sweep to the next.

    Args:
        tensors: (left, q, right) for each of at least two sites. If site 0 has a left bond longer than 1,
            the chain is a mixture of that many states, which share all their other tensors.
        bond: The largest bond that the sweeps will make, which decides whether all environments fit.
    """

    def __init__(self, shots: PackedShots, tensors: Sequence[np.ndarray], bond: int) -> None:
        self.shots = shots
        self.bond = bond
        self.stride = shots.stride(bond)
        self.engine = shots.engine(False)
        self.weights = self.engine.weigh(shots.counts[shots.mine] / shots.total)
        self.tensors = chain.canonical(tensors, 0)
        # (states, left, q, right) the site that holds the norm.
        self.centre = self.tensors[0][:, None]
        # Every sweep runs from index 0, and then the lists are mirrored.
        self.order = list(range(len(tensors)))
        self.ahead = Environments(self.engine, self.stride)
        for site in range(len(tensors) - 1, 1, -1):
            self.ahead.push(site, self.tensors[site].swapaxes(0, 2))

    def sweep(
        self, bonds: np.ndarray, rate: float, smoothing: float, penalty: float, cutoff: float | None
    ) -> float:
        """Visit every bond once, in the direction opposite to last time.

        `bonds` (2, sites − 1) holds the least and the most singular values to keep at each. Between these,
        those below `cutoff` times the largest are dropped.

        Returns the sum over bonds of the squared change of the state.
        """
        behind = Environments(self.engine, self.stride)
        moved = 0.0
        for k in range(len(self.order) - 1):
            sites = (self.order[k], self.order[k + 1])
            states, left, dim, _ = self.centre.shape

            # Merge into θ (states, left·q, right·q).
            second = self.tensors[k + 1].swapaxes(1, 2)
            theta = self.centre.reshape(states, left * dim, -1) @ second.reshape(len(second), -1)
            _, rows, columns = theta.shape

            pull = self.engine.bond_gradient(
                behind.top(), self.ahead.top(), sites, theta, self.weights, smoothing / (rows * columns)
            )
            step = rate * descent(self.shots.ranks.total(pull), theta, penalty)
            # One nearly forbidden outcome must not throw the state away.
            step /= max(1.0, math.sqrt(np.vdot(step, step).real))

            # The index of the mixture travels on with the centre.
            stepped = (theta + step).swapaxes(0, 1).reshape(rows, -1)
            least, most = bonds[:, min(sites)]
            isometry, centre = _split(stepped, least, most, cutoff)
            moved += 1 - abs(np.vdot(theta.swapaxes(0, 1), isometry @ centre)) ** 2
            self.tensors[k] = isometry.reshape(left, dim, -1)
            self.centre = centre.reshape(len(centre), states, -1, dim).transpose(1, 0, 3, 2)

            if k < len(self.order) - 2:
                behind.push(sites[0], self.tensors[k])
                self.ahead.pop()
        self.tensors = chain.mirrored(self.tensors)
        self.centre = self.centre.swapaxes(1, 3)
        self.order.reverse()
        self.ahead = behind
        return moved

    def state(self) -> chain.Chain:
        """The chain after an even number of sweeps, in the form that the constructor takes."""
        return [self.centre[:, 0], *self.tensors[1:]]


def _split(matrix: np.ndarray, least: int, most: int, cutoff: float | None) -> tuple[np.ndarray, np.ndarray]:
    """A matrix (m, n) as an isometry (m, kept) times a remainder (kept, n) of norm 1."""
    u, values, vh = chain.svd(matrix)
    wanted = int(np.count_nonzero(values > cutoff * values[0])) if cutoff else most
    keep = min(len(values), most, max(least, wanted))
    kept = values[:keep]
    return u[:, :keep], vh[:keep] * (kept[:, None] / math.sqrt(kept @ kept))


def heaviest(mixture: Sequence[np.ndarray]) -> chain.Chain:
    """The heaviest pure state in what `Sweeper.state` gives."""
    first = mixture[0]
    if len(first) > 1:
        _, _, states = chain.svd(first.reshape(len(first), -1))
        first = states[:1].reshape(1, *first.shape[1:])
    return [first, *mixture[1:]]
