"""Coordinates around a state and its noise, and the likelihood as a function of them.

One pass over the shots gives the gradient in every site at once, with no environment stored.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.channels import transfer
from torchqst.models.network import Gradient, Network
from torchqst.training.ansatz import Ansatz, OtherState
from torchqst.training.charts import ChainChart, Chart, DenseChart, OtherStateChart

# A function of the coordinates: its value and gradient.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Parts(NamedTuple):
    """A point's padded core, each channel's values, each other state's coordinates, and the white angle."""

    core: np.ndarray
    values: list[np.ndarray]
    others: list[np.ndarray]
    angle: float | None


class TangentSpace:
    """Real coordinates (size,) for the family of `ansatz`, which sits at their origin.

    The core's coordinates come first, then those of each channel and of each other state, then the angle of
    the white noise. A `frozen` core has none.
    """

    def __init__(
        self, ansatz: Ansatz, shots: PackedShots, operators: bool = False, frozen: bool = False
    ) -> None:
        self.chart = _chart(ansatz, shots.total, frozen)
        self.origin = ansatz.with_core(self.chart.origin)
        self.shots = shots
        self.bonds = chain.sizes(self.chart.origin)
        mixture = ansatz.kraus > 1 or bool(ansatz.channels or ansatz.others)
        self.operators = operators or mixture or not shots.sharp
        self._units = [channel.unit(shots.sites, shots.dim) for channel in ansatz.channels]
        self._others = [OtherStateChart(other, shots.total) for other in ansatz.others]
        sizes = [channel.values.size for channel in ansatz.channels] + [other.size for other in self._others]
        # Where the coordinates of each channel and other state start, and where the last one's end.
        self._cuts = np.cumsum([self.chart.size, *sizes]).tolist()
        self.size = self._cuts[-1]
        if ansatz.white is not None:
            self.size += 1

    def on(self, shots: PackedShots) -> "TangentSpace":
        """The same coordinates for other shots from the same apparatus."""
        other = copy.copy(self)
        other.shots = shots
        return other

    def core_only(self, x: np.ndarray) -> np.ndarray:
        """x with the noise left as it is at the origin."""
        return x * (np.arange(self.size) < self._cuts[0])

    def ansatz(self, x: np.ndarray) -> Ansatz:
        """The state at coordinates x."""
        padded, values, moves, white = self._unpack(x)
        core = chain.unpadded(padded, self.bonds)
        channels = (replace(c, values=v) for c, v in zip(self.origin.channels, values, strict=True))
        others = []
        for chart, move in zip(self._others, moves, strict=True):
            state = chain.unpadded(chart.core(move), chart.bonds)
            odds = math.exp(chain.log_inner(state, state) - chain.log_inner(core, core))
            others.append(OtherState(state, odds))
        return Ansatz(core, self.origin.kraus, white, tuple(channels), tuple(others))

    def network(self, x: np.ndarray, white: bool = True) -> tuple[Network, Callable[[Gradient], np.ndarray]]:
        """The state at x, with its white noise or without, and what turns its gradients into ones in x."""
        padded, values, moves, angle = self._unpack(x)
        others = list(zip(self._others, moves, strict=True))
        sites, bond = padded.shape[:2]
        dim = self.shots.dim
        leaves = [torch.from_numpy(value).requires_grad_() for value in values]
        noise = None
        if leaves:
            with torch.enable_grad():
                noise = transfer(self.origin.channels, leaves, sites, dim)
        white_noise = math.sin(angle) ** 2 if white and angle is not None else 0.0
        network = Network(
            padded.reshape(sites, bond, dim, -1, bond),
            self.bonds,
            self.operators,
            white_noise,
            None if noise is None else noise.numpy(force=True),
            self.shots.real,
            [(chart.core(move)[:, :, :, None], chart.bonds) for chart, move in others],
        )

        def pull_back(gradient: Gradient) -> np.ndarray:
            by_sites, by_noise, by_others = network.pull_back(gradient.tensors)
            parts = [self.chart.pull_back(by_sites)]
            if noise is not None:
                # Given a vector to pull back, autograd would spend a second on importing SymPy.
                with torch.enable_grad():
                    projection = (noise * torch.as_tensor(by_noise)).sum()
                    slopes = torch.autograd.grad(projection, leaves, retain_graph=True)
                for unit, slope in zip(self._units, slopes, strict=True):
                    parts.append(unit * slope.numpy().ravel())
            for (chart, move), by_other in zip(others, by_others, strict=True):
                parts.append(chart.pull_back(by_other, move))
            if angle is not None:
                parts.append(np.array([gradient.white * math.sin(2 * angle)]))
            return np.concatenate(parts, dtype=float)

        return network, pull_back

    @cached_property
    def home(self) -> Network:
        """The state at the origin."""
        return self.network(np.zeros(self.size))[0]

    def nll(self, weights: np.ndarray) -> Objective:
        """The mean of −ln p over the records, with these weights (records,).

        It calls what `model(batch)` calls, but has value and gradient in one pass; autograd takes two.
        """
        shares = (weights / weights.sum())[self.shots.mine]
        engine = self.shots.engine(self.operators)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            network, pull_back = self.network(x)
            logs, gradient = network.log_probabilities(engine, shares)
            # Value and gradient cross the ranks in one message.
            both = -self.shots.ranks.total(np.append(shares @ logs, pull_back(gradient)))
            return float(both[0]), both[1:]

        return objective

    def separation(self, x: np.ndarray, other: Network) -> tuple[float, np.ndarray]:
        """−ln F² between the state at x, without its white noise, and another; and its gradient."""
        network, pull_back = self.network(x, white=False)
        value, gradient = network.separation(other, slope=True)
        return value, pull_back(gradient)

    def _unpack(self, x: np.ndarray) -> _Parts:
        pieces = [x[start:end] for start, end in itertools.pairwise(self._cuts)]
        values = []
        for k, channel in enumerate(self.origin.channels):
            change = self._units[k] * pieces[k]
            values.append(channel.values + change.reshape(channel.values.shape))
        angle = None if self.origin.white is None else self.origin.white + float(x[-1])
        return _Parts(self.chart.core(x[: self._cuts[0]]), values, pieces[len(values) :], angle)


def _chart(ansatz: Ansatz, shots: float, frozen: bool) -> Chart:
    if frozen:
        return Chart(ansatz, shots)
    if ansatz.dense:
        return DenseChart(ansatz, shots)
    return ChainChart(ansatz, shots)
