"""The two-site sweep: merge two sites, step along the gradient, split by SVD."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchqst.models import chain
from torchqst.training.engine import Engine
from torchqst.training.records import Records

# Given a bond's index, the singular values (k,) and the matrix's shape, says how many to keep.
BondRule = Callable[[int, np.ndarray, tuple[int, int]], int]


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

    def __init__(self, engine: Engine, stride: int) -> None:
        self.engine, self.stride = engine, stride
        self.stored: list[Any] = [engine.edge()]
        self.steps: list[tuple[int, np.ndarray]] = []

    def top(self) -> Any:
        start = len(self.steps)
        while self.stored[start] is None:
            start -= 1
        for k in range(start, len(self.steps)):
            self.stored[k + 1] = self.engine.advance(self.stored[k], *self.steps[k])
        return self.stored[-1]

    def push(self, site: int, tensor: np.ndarray) -> None:
        self.stored.append(self.engine.advance(self.top(), site, tensor))
        if len(self.steps) % self.stride:
            self.stored[-2] = None
        self.steps.append((site, tensor))

    def pop(self) -> None:
        self.stored.pop()
        self.steps.pop()


class Sweeper:
    """A chain under training, with its environments cached from one sweep to the next.

    The centre tensor has an extra first axis. Where that is longer than 1, the model is a mixture of
    states that share all their other tensors.

    Args:
        tensors: (left, q, right) for each of at least two sites.
        bond: The largest bond that the sweeps will make, which decides whether all environments fit.
        centre: (states, 1, q, right) to use for site 0, in the gauge where the rest are right isometries.
    """

    def __init__(
        self,
        records: Records,
        tensors: Sequence[np.ndarray],
        bond: int,
        centre: np.ndarray | None = None,
    ) -> None:
        self.stride, self.ranks, self.engine = records.stride(bond), records.ranks, records.engine(False)
        self.weights = self.engine.weigh(records.counts[records.mine] / records.total)
        self.tensors = chain.canonical(tensors, 0)
        self.centre = self.tensors[0][None] if centre is None else centre / np.linalg.norm(centre)
        # Every sweep runs from index 0, and then the lists are mirrored.
        self.order = list(range(len(tensors)))
        self.ahead = Environments(self.engine, self.stride)
        for site in range(len(tensors) - 1, 1, -1):
            self.ahead.push(site, self.tensors[site].swapaxes(0, 2))

    def sweep(self, rule: BondRule, rate: float, smoothing: float, penalty: float = 0.0) -> float:
        """Visit every bond once, in the direction opposite to last time.

        Returns the sum over bonds of the squared change of the state.
        """
        behind, moved = Environments(self.engine, self.stride), 0.0
        for k in range(len(self.order) - 1):
            states, left, dim, _ = self.centre.shape
            after = self.tensors[k + 1].swapaxes(1, 2)
            old = self.centre.reshape(states, left * dim, -1) @ after.reshape(len(after), -1)
            _, m, n = old.shape
            sites = (self.order[k], self.order[k + 1])
            pull = self.engine.bond_gradient(
                behind.top(), self.ahead.top(), sites, old, self.weights, smoothing / (m * n)
            )
            step = rate * descent(self.ranks.total(pull), old, penalty)
            # One nearly forbidden outcome must not throw the state away.
            step /= max(1.0, math.sqrt(np.vdot(step, step).real))
            u, s, vh = chain.svd((old + step).swapaxes(0, 1).reshape(m, -1))
            keep = max(1, min(len(s), rule(min(sites), s, (m, n))))
            u, rest = u[:, :keep], vh[:keep] * (s[:keep, None] / math.sqrt(s[:keep] @ s[:keep]))
            moved += 1 - abs(np.vdot(old.swapaxes(0, 1), u @ rest)) ** 2
            self.tensors[k] = u.reshape(left, dim, keep)
            self.centre = rest.reshape(keep, states, -1, dim).transpose(1, 0, 3, 2)
            if k < len(self.order) - 2:
                behind.push(sites[0], self.tensors[k])
                self.ahead.pop()
        self.tensors, self.centre = chain.mirrored(self.tensors), self.centre.swapaxes(1, 3)
        self.order.reverse()
        self.ahead = behind
        return moved

    def collapse(self) -> None:
        """Keep only the heaviest state of the mixture."""
        self.centre = chain.svd(self.centre.reshape(len(self.centre), -1))[2][:1].reshape(
            1, *self.centre.shape[1:]
        )

    def state(self) -> chain.Chain:
        """The pure state, site 0 first."""
        (centre,) = self.centre
        tensors = [centre, *self.tensors[1:]]
        return tensors if self.order[0] == 0 else chain.mirrored(tensors)
