"""The exact noisy state, as a dense array or as a mixture of chains, and shots drawn from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from studies.drawn_chains import Chain, Gate, evolved, overlap, to_dense

# Shots that are sampled together: enough to share prefixes, few enough to stay in the cache.
CHUNK = 4096


class Branch(NamedTuple):
    """With this probability the gates act on the state, or on the operator chain that replaces it."""

    probability: float
    gates: Sequence[Gate] = ()
    replacement: Chain | None = None


Channel = list[Branch]


@dataclass(frozen=True)
class Dense:
    """A density matrix as its values Tr ρP, with one axis of size 4 for each site."""

    values: np.ndarray

    @classmethod
    def of(cls, operator: Chain) -> "Dense":
        return cls(to_dense(operator))

    def after(self, channel: Channel) -> "Dense":
        total = np.zeros(self.values.shape)
        for branch in channel:
            values = self.values if branch.replacement is None else to_dense(branch.replacement)
            for gate in branch.gates:
                values = _after_gate(values, gate)
            total += branch.probability * values
        return Dense(total)

    def overlap(self, other: "Dense") -> float:
        """Tr ρσ."""
        return float(np.vdot(self.values, other.values)) / 2**self.values.ndim

    def expectation(self, string: Sequence[int]) -> float:
        """Tr ρP, where P has 0, 1, 2 or 3 for I, X, Y or Z on each site."""
        return float(self.values[tuple(string)])


@dataclass(frozen=True)
class Mixture:
    """A density matrix as operator chains, each with its probability."""

    parts: list[tuple[float, Chain]]

    @classmethod
    def of(cls, operator: Chain) -> "Mixture":
        return cls([(1.0, operator)])

    def after(self, channel: Channel) -> "Mixture":
        parts = []
        for branch in channel:
            before = self.parts if branch.replacement is None else [(1.0, branch.replacement)]
            parts += [(branch.probability * share, evolved(chain, branch.gates)) for share, chain in before]
        return Mixture(parts)

    def overlap(self, other: "Mixture") -> float:
        """Tr ρσ."""
        total = 0.0
        for share, chain in self.parts:
            total += share * sum(weight * overlap(chain, second) for weight, second in other.parts)
        return total / 2 ** len(self.parts[0][1])

    def expectation(self, string: Sequence[int]) -> float:
        """Tr ρP, where P has 0, 1, 2 or 3 for I, X, Y or Z on each site."""
        total = 0.0
        for share, chain in self.parts:
            row = np.ones(1)
            for tensor, letter in zip(chain, string, strict=True):
                row = row @ tensor[:, letter]
            total += share * row[0]
        return float(total)

    def sample(self, table: np.ndarray, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Outcomes (shots, sites), where 0 is the spin along the measured axis.

        Args:
            table: (settings, sites) with 0, 1, 2 for X, Y, Z, or (settings, sites, 2) with angles (θ, φ).
            setting: (shots,) rows of the table.
        """
        axes, labels = _axes(table)
        part = rng.choice(len(self.parts), len(setting), p=[share for share, _ in self.parts])
        # Shots whose settings begin alike go into the same chunk.
        rank = np.argsort(np.lexsort(labels.T[::-1]))
        order = np.argsort(rank[setting], kind="stable")
        outcomes = np.empty((len(setting), table.shape[1]), np.uint8)
        for number, (_, chain) in enumerate(self.parts):
            own = order[part[order] == number]
            for start in range(0, len(own), CHUNK):
                shots = own[start : start + CHUNK]
                outcomes[shots] = _sample_chain(chain, axes[setting[shots]], labels[setting[shots]], rng)
        return outcomes


def misread(outcomes: np.ndarray, readout: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Outcomes (shots, sites) after errors with P(read i | prepared j) at `readout[site, i, j]`."""
    chance_of_one = readout[np.arange(len(readout)), 1, outcomes]
    return (rng.random(outcomes.shape) < chance_of_one).astype(np.uint8)


def _after_gate(values: np.ndarray, gate: Gate) -> np.ndarray:
    first, last = gate.sites[0], gate.sites[-1]
    size = len(gate.matrix)
    if last - first > 1:
        turned = np.tensordot(gate.matrix.reshape(4, 4, 4, 4), values, ((2, 3), gate.sites))
        return np.moveaxis(turned, (0, 1), gate.sites)
    behind = 4 ** (values.ndim - 1 - last)
    if behind <= 4:
        # One large product is much faster than very many tiny ones.
        widened = np.kron(gate.matrix, np.eye(behind))
        return (values.reshape(-1, len(widened)) @ widened.T).reshape(values.shape)
    return (gate.matrix @ values.reshape(-1, size, behind)).reshape(values.shape)


def _axes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (settings, sites, 3), and labels (settings, sites) that differ where a site's axes do."""
    if table.ndim == 2:
        return np.eye(3)[table], table.astype(np.int64)
    theta, phi = table[..., 0], table[..., 1]
    axes = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
    return axes, np.broadcast_to(np.arange(len(table))[:, None], theta.shape)


def _sample_chain(chain: Chain, axes: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Site by site. Shots with the same axes and outcomes so far share a prefix, which is worked out once."""
    traces = [np.ones(1)]
    for tensor in chain[:0:-1]:
        traces.insert(0, tensor[:, 0] @ traces[0])
    outcomes = np.empty(labels.shape, np.uint8)
    prefix = np.zeros(len(labels), np.int64)
    conditioned = np.ones((1, 1))
    label_count = labels.max() + 1
    for site, (tensor, trace) in enumerate(zip(chain, traces, strict=True)):
        moments = conditioned @ (tensor @ trace)
        bloch = moments[:, 1:] / moments[:, :1]
        mean_spin = np.einsum("sa,sa->s", bloch[prefix], axes[:, site])
        down = rng.uniform(-1, 1, len(prefix)) > mean_spin
        outcomes[:, site] = down

        key = 2 * (prefix * label_count + labels[:, site]) + down
        _, example, longer_prefix = np.unique(key, return_index=True, return_inverse=True)
        parent = prefix[example]
        spin = np.where(down[example, None], -1, 1) * axes[example, site]
        projector = np.column_stack([np.ones(len(spin)), spin]) / moments[parent, :1]
        opened = (conditioned @ tensor.reshape(len(tensor), -1)).reshape(len(conditioned), 4, -1)
        conditioned = np.einsum("sp,spb->sb", projector, opened[parent])
        prefix = longer_prefix
    return outcomes
