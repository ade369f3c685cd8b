"""The weight of the state that lies just outside a model's bonds.

The model was never fitted along a bond's unused directions, so the likelihood's pull there is fresh evidence.
Its square is the missing weight plus noise, and the same pull with the shots' signs scrambled is the noise
alone.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.kernels.effects import Effects
from torchqst.likelihood.conditional import ConditionalEngine
from torchqst.likelihood.scores import Surroundings
from torchqst.models import chain, operators
from torchqst.training.sweep import Environments
from torchqst.training.tangent import TangentSpace

_SCRAMBLES = 3  # They add a third to the variance of the missing weight.
_SMOOTHING = 0.01  # As in a sweep, but so small that its bias does not show.
_LEAST_SEEN = 0.4  # Noise hides a part of every direction, but a Kraus index's idle ones hide all.

# A bond, and the pulls (sets of weights, left·q, q·right) on its two sites, between isometries.
Pulls = Iterator[tuple[int, np.ndarray]]


class Missing(NamedTuple):
    """The weight of the state that lies just outside the model's bonds.

    Attributes:
        weight: An unbiased estimate, which may be negative.
        error: Its standard error.
        scale: The weight that noise alone puts into those directions.
    """

    weight: float
    error: float
    scale: float

    def stands_out(self, noise_share: float) -> bool:
        """Whether the weight is beyond chance, and beyond the slight pull that noise of this share has."""
        return self.weight > max(tuning.MISSING_WEIGHT_ERRORS * self.error, tuning.NOISE_PULL * noise_share)


def find_missing(space: TangentSpace, rng: np.random.Generator) -> Missing:
    """Measure the pull towards the unused directions of the state at the origin, which has no bursts."""
    if space.origin.dense or space.shots.listed:
        return Missing(0.0, 2 / space.shots.total, 0.0)
    shots, left, values = space.shots, space.origin.core, [*space.chart.schmidt_values, np.ones(1)]
    counts = shots.counts.astype(np.int64)
    scrambled = [2.0 * rng.binomial(counts, 0.5) - counts for _ in range(_SCRAMBLES)]
    weights = np.array([shots.counts, *scrambled])[:, shots.mine] / shots.total
    # Site k + 1 as a right isometry (bond, q·right).
    right = [
        (a * values[k + 1] / values[k][:, None, None]).reshape(len(a), -1) for k, a in enumerate(left[1:])
    ]
    rooms = [(a.size // len(b) - len(b)) * (b.shape[1] - len(b)) for a, b in zip(left, right, strict=False)]
    squares, variance = np.zeros(len(weights)), 0.0
    pulls = _operator_pulls if space.operators else _amplitude_pulls
    for k, pull in pulls(space, values, weights, np.flatnonzero(rooms).tolist()):
        isometry, pull = left[k].reshape(-1, len(right[k])), shots.ranks.total(pull)
        pull = pull - isometry @ (isometry.conj().T @ pull)
        here = np.square(np.abs(pull - (pull @ right[k].conj().T) @ right[k])).sum((1, 2))
        squares, variance = squares + here, variance + here[1:].mean() ** 2 / rooms[k]
    noise, error = float(squares[1:].mean()), math.sqrt(variance * (1 + 1 / _SCRAMBLES))
    # A noisy state's shots see a direction less well, and the pull is weaker in proportion.
    sharp = space.origin.pure and not space.operators
    seen = 1.0 if sharp else float(np.clip(noise * shots.total / max(sum(rooms), 1), _LEAST_SEEN, 1))
    # Outcomes that never vary show no noise, yet cannot resolve less than a shot or two.
    return Missing(
        (float(squares[0]) - noise) / seen**2, max(error / seen**2, 2 / shots.total), noise / seen**2
    )


def _amplitude_pulls(
    space: TangentSpace, values: list[np.ndarray], weights: np.ndarray, bonds: list[int]
) -> Pulls:
    shots, core, engine = space.shots, space.origin.core, space.shots.engine(False)
    if space.home.white:
        logs = space.home.log_probabilities(engine)[0] - engine.effects.offsets
        weights = weights * (1 - space.home.white * np.exp(space.home.log_white - logs))
    packed, stride = [engine.weigh(row) for row in weights], shots.stride(int(space.bonds.max()))
    ahead, behind = Environments(engine, stride), engine.edge()
    for site in range(len(core) - 1, 1, -1):
        ahead.push(site, (core[site] * values[site] / values[site - 1][:, None, None]).swapaxes(0, 2))
    for k in range(len(core) - 1):
        if k in bonds:
            after = (core[k + 1] * values[k + 1]).swapaxes(1, 2)
            theta = (core[k].reshape(-1, len(after)) @ after.reshape(len(after), -1))[None]
            arguments = behind, ahead.top(), (k, k + 1), theta
            pull = np.array(
                [engine.bond_gradient(*arguments, row, _SMOOTHING / theta.size) for row in packed]
            )
            yield (
                k,
                pull.reshape(len(pull), theta.shape[1], -1, shots.dim)
                .swapaxes(2, 3)
                .reshape(len(pull), theta.shape[1], -1),
            )
        if k < len(core) - 2:
            behind = engine.advance(behind, k, core[k])
            ahead.pop()


def _operator_pulls(
    space: TangentSpace, values: list[np.ndarray], weights: np.ndarray, bonds: list[int]
) -> Pulls:
    shots, network, core, dim = space.shots, space.home, space.origin.core, space.shots.dim

    def pulled(part: Surroundings, shares: np.ndarray | None = None) -> list[np.ndarray]:
        """The weight of the signal (sets,), and then each bond's sum (sets, left·q², q²·right)."""
        shares = weights[:, part.records].astype(np.float32, order="C") if shares is None else shares
        out = [shares @ part.signal]
        for k in bonds:
            before, after, first, second = part.before(k), part.after(k + 1), *part.tensors[k : k + 2]
            halves = first.reshape(len(before), -1).T @ before, second.reshape(-1, len(after)) @ after
            factors = shares * part.inverse(np.einsum("av,av->v", *halves))
            out.append((before * factors[:, None]).reshape(-1, len(part.records)) @ after.T)
        return out

    totals: list[Any] = [0.0] * (1 + len(bonds))
    engine = shots.engine(True)
    # The likelihood of a process is divided by that of its inputs.
    for sign, one in [
        (1, engine),
        *([(-1, engine.marginal)] if isinstance(engine, ConditionalEngine) else []),
    ]:
        for parts in Surroundings.each(network, one.effects, np.arange(weights.shape[1]), pulled):
            totals = [total + sign * part for total, part in zip(totals, parts, strict=True)]
    # The norm pulls as a record whose every effect is the identity would.
    trace = Surroundings(network, Effects.identity(shots.sites, dim), np.zeros(1, int))
    norms = pulled(trace, -totals[0][:, None] / trace.signal)
    single, both = operators.hermitian_basis(dim), operators.hermitian_basis(dim * dim)
    joined = np.einsum("csuvw,avs,bwu->cab", both.reshape(-1, *[dim] * 4), single, single).real
    for k, total, norm in zip(bonds, totals[1:], norms[1:], strict=True):
        (left, _, _), right, kraus = core[k].shape, core[k + 1].shape[2], space.origin.kraus
        pull = (total.astype(float) + norm).reshape(len(weights), left**2, dim**2, dim**2, right**2)
        noise = [
            np.eye(dim**2) if network.transfer is None else network.transfer[j, 0, :, :, 0]
            for j in (k, k + 1)
        ]
        pull = np.einsum("wlabr,cab->wlcr", pull, noise[0] @ joined @ noise[1].T, optimize=True)
        theta = (
            np.tensordot(core[k], core[k + 1], 1).reshape(left, dim, kraus, dim, kraus, right).swapaxes(2, 3)
        )
        theta = chain.padded([theta.reshape(left, dim**2, kraus**2, right)] * len(weights))
        pull = operators.pull_back(chain.padded(list(pull)).real, theta)[:, :left, :, :, :right] / (
            2 * values[k + 1]
        )
        pull = pull.reshape(len(weights), left, dim, dim, kraus, kraus, right).swapaxes(3, 4)
        yield k, pull.reshape(len(weights), left * dim * kraus, -1)
