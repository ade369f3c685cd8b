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
_RESOLUTION = 2  # Outcomes that never vary show no noise, yet cannot resolve less than so many shots.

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
    """Measure the pull towards the unused directions of the state at the origin."""
    shots = space.shots
    least_error = _RESOLUTION / shots.total
    if space.origin.dense or shots.listed:
        return Missing(0.0, least_error, 0.0)

    counts = shots.counts.astype(np.int64)
    scrambled = [2.0 * rng.binomial(counts, 0.5) - counts for _ in range(_SCRAMBLES)]
    weights = np.array([shots.counts, *scrambled])[:, shots.mine] / shots.total

    # Bond k lies between the isometries lefts[k] (left·q, bond) and rights[k] (bond, q·right).
    core = space.origin.core
    values = [*space.chart.schmidt_values, np.ones(1)]
    lefts = [tensor.reshape(-1, tensor.shape[2]) for tensor in core[:-1]]
    rights = [_right_isometry(core, values, k).reshape(len(core[k]), -1) for k in range(1, len(core))]
    unused = [_unused_directions(left, right) for left, right in zip(lefts, rights, strict=True)]

    squares = np.zeros(len(weights))
    variance = 0.0
    pulls = _operator_pulls if space.operators else _amplitude_pulls
    for k, pull in pulls(space, values, weights, np.flatnonzero(unused).tolist()):
        outward = _outside(shots.ranks.total(pull), lefts[k], rights[k])
        at_bond = np.square(np.abs(outward)).sum((1, 2))
        squares += at_bond
        variance += at_bond[1:].mean() ** 2 / unused[k]
    noise = float(squares[1:].mean())
    weight = float(squares[0]) - noise
    error = math.sqrt(variance * (1 + 1 / _SCRAMBLES))

    if space.origin.pure and not space.operators:
        seen = 1.0
    else:
        # A noisy state's shots see a direction less well, and the pull is weaker in proportion.
        seen = float(np.clip(noise * shots.total / max(sum(unused), 1), _LEAST_SEEN, 1))
    return Missing(weight / seen**2, max(error / seen**2, least_error), noise / seen**2)


def _right_isometry(core: chain.Chain, values: list[np.ndarray], site: int) -> np.ndarray:
    """(left, q, right) a site of a core in Schmidt form, with the Schmidt `values` moved to its left."""
    return core[site] * values[site] / values[site - 1][:, None, None]


def _unused_directions(left: np.ndarray, right: np.ndarray) -> int:
    """The directions outside both of a bond's isometries, (left·q, bond) and (bond, q·right)."""
    bond = len(right)
    return (left.shape[0] - bond) * (right.shape[1] - bond)


def _outside(pull: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The part of a pull (sets, left·q, q·right) that lies outside both isometries."""
    pull = pull - left @ (left.conj().T @ pull)
    return pull - (pull @ right.conj().T) @ right


def _amplitude_pulls(
    space: TangentSpace, values: list[np.ndarray], weights: np.ndarray, bonds: list[int]
) -> Pulls:
    """The pulls on some `bonds` of a chain of amplitudes, for the records' weights (sets, records)."""
    shots = space.shots
    core = space.origin.core
    network = space.home
    engine = shots.engine(False)
    if network.white:
        # A record pulls on the core only as far as the white noise does not explain it.
        logs = network.log_probabilities(engine)[0] - engine.effects.offsets
        weights = weights * (1 - network.white * np.exp(network.log_white - logs))
    packed_weights = [engine.weigh(row) for row in weights]

    ahead = Environments(engine, shots.stride(int(space.bonds.max())))
    behind = engine.edge()
    for site in range(len(core) - 1, 1, -1):
        ahead.push(site, _right_isometry(core, values, site).swapaxes(0, 2))
    for k in range(len(core) - 1):
        if k in bonds:
            # The engine has the second site's axes as (right, q).
            second = (core[k + 1] * values[k + 1]).swapaxes(1, 2)
            theta = (core[k].reshape(-1, len(second)) @ second.reshape(len(second), -1))[None]
            smoothing = _SMOOTHING / theta.size
            gradients = [
                engine.bond_gradient(behind, ahead.top(), (k, k + 1), theta, row, smoothing)
                for row in packed_weights
            ]
            pull = np.array(gradients).reshape(len(weights), theta.shape[1], -1, shots.dim)
            yield k, pull.swapaxes(2, 3).reshape(len(weights), theta.shape[1], -1)
        if k < len(core) - 2:
            behind = engine.advance(behind, k, core[k])
            ahead.pop()


def _operator_pulls(
    space: TangentSpace, values: list[np.ndarray], weights: np.ndarray, bonds: list[int]
) -> Pulls:
    """The pulls on some `bonds` of a chain of operators, for the records' weights (sets, records)."""
    shots = space.shots
    network = space.home

    def pulled_by_records(part: Surroundings) -> list[np.ndarray]:
        shares = weights[:, part.records].astype(np.float32, order="C")
        return _summed_pulls(part, shares, bonds)

    engine = shots.engine(True)
    signed_effects = [(1, engine.effects)]
    if isinstance(engine, ConditionalEngine):
        # The likelihood of a process is divided by that of its inputs.
        signed_effects.append((-1, engine.marginal.effects))
    totals: list[Any] = [0.0] * (1 + len(bonds))
    for sign, effects in signed_effects:
        for parts in Surroundings.each(network, effects, np.arange(weights.shape[1]), pulled_by_records):
            totals = [total + sign * part for total, part in zip(totals, parts, strict=True)]
    signal, *by_records = totals

    # The norm pulls as a record whose every effect is the identity would.
    trace = Surroundings(network, Effects.identity(shots.sites, shots.dim), np.zeros(1, int))
    _, *by_norm = _summed_pulls(trace, -signal[:, None] / trace.signal, bonds)

    joining = _joining(shots.dim)
    for k, from_records, from_norm in zip(bonds, by_records, by_norm, strict=True):
        pull = from_records.astype(float) + from_norm
        yield k, _on_core(space, k, pull, joining, values[k + 1])


def _summed_pulls(part: Surroundings, shares: np.ndarray, bonds: list[int]) -> list[np.ndarray]:
    """The weight of the signal (sets,), and then each bond's sum (sets·left²·q², q²·right²).

    `shares` (sets, records) are the weights of the part's records.
    """
    sums = [shares @ part.signal]
    for k in bonds:
        before, after = part.before(k), part.after(k + 1)
        first, second = part.tensors[k : k + 2]
        left_half = first.reshape(len(before), -1).T @ before
        right_half = second.reshape(-1, len(after)) @ after
        factors = shares * part.inverse(np.einsum("av,av->v", left_half, right_half))
        sums.append((before * factors[:, None]).reshape(-1, len(part.records)) @ after.T)
    return sums


def _joining(dim: int) -> np.ndarray:
    """(q⁴, q², q²) the operator basis of two sites as one, in products of the basis of each."""
    single = operators.hermitian_basis(dim)
    both = operators.hermitian_basis(dim * dim).reshape(-1, dim, dim, dim, dim)
    return np.einsum("csuvw,avs,bwu->cab", both, single, single).real


def _on_core(
    space: TangentSpace, k: int, pull: np.ndarray, joining: np.ndarray, right_values: np.ndarray
) -> np.ndarray:
    """Take a pull on the operators of sites k and k + 1 back through the noise and onto the core.

    It comes as `_summed_pulls` gives it, and goes as (sets, left·q·kraus, q·kraus·right).
    """
    first, second = space.origin.core[k : k + 2]
    left, right = first.shape[0], second.shape[2]
    dim = space.shots.dim
    kraus = space.origin.kraus
    transfer = space.home.transfer
    if transfer is None:
        transfer = np.broadcast_to(
            np.eye(dim**2)[None, None, :, :, None], (space.shots.sites, 1, dim**2, dim**2, 1)
        )
    # The chain's two ends have no memory.
    first_noise = transfer[k, :1] if k == 0 else transfer[k]
    second_noise = transfer[k + 1, ..., :1] if k + 2 == len(transfer) else transfer[k + 1]
    before, after = len(first_noise), second_noise.shape[-1]
    outer_left, _, outer_right = space.home.bonds[k : k + 3]

    pull = pull.reshape(-1, outer_left // before, before, dim**2, dim**2, outer_right // after, after)
    sets = len(pull)
    # The core is the first block of a mixture.
    pull = pull[:, : left**2, :, :, :, : right**2]
    noise = np.einsum("haxm,cxy,mbyg->chabg", first_noise, joining, second_noise, optimize=True)
    pull = np.einsum("wlhabrg,chabg->wlcr", pull, noise, optimize=True)

    # The two sites as one. Each set of weights stands in for a site of a chain, so that one call does all.
    theta = np.tensordot(first, second, 1).reshape(left, dim, kraus, dim, kraus, right)
    theta = theta.swapaxes(2, 3).reshape(left, dim**2, kraus**2, right)
    pull = operators.pull_back(chain.padded(list(pull)).real, chain.padded([theta] * sets))
    pull = pull[:, :left, :, :, :right] / (2 * right_values)
    pull = pull.reshape(sets, left, dim, dim, kraus, kraus, right).swapaxes(3, 4)
    return pull.reshape(sets, left * dim * kraus, -1)
