"""F² to a pure target, assuming nothing about the state.

A classical shadow gives each shot a value h whose mean is F². Most of its scatter is the luck of the
settings, which a model σ predicts, so that it can be taken out (Vermersch et al., PRX Quantum 5, 010352):

    F² = ⟨ψ|σ|ψ⟩ + mean over the shots of [h − the mean of h under σ in that setting]

This is unbiased whatever σ is. A poor model only makes the interval wider.
"""

import math
from collections.abc import Iterator

import numpy as np

from torchqst import tuning
from torchqst.figures.figure import Assumption, Figure
from torchqst.figures.linear_step import LinearStep, as_operators
from torchqst.figures.shot_noise import Weighted, shot_noise
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import Design
from torchqst.measurement.settings import Settings
from torchqst.measurement.shadow_estimates import LARGEST_ERROR
from torchqst.measurement.shots import Shots, grouped
from torchqst.measurement.snapshots import inverse_measurement, site_effects, snapshots_with
from torchqst.models import chain
from torchqst.models.network import Network
from torchqst.models.operators import hermitian_basis

_AT_ONCE = 2**17  # Numbers in one site's arrays, which then stay in the cache.
_FEWEST_AT_ONCE = 64  # Records or settings, however wide the bonds, to hide NumPy's overhead.
_MOST_WORK = 2e10  # Multiplications for the model's mean in every setting: a second or two.


def model_free_fidelity(
    shots: Shots, design: Design, apparatus: Apparatus, target: chain.Chain, step: LinearStep | None
) -> Figure | None:
    """None if the settings see too little of the target. The `step` has the model, if there is one."""
    shadow = _Shadow(shots, apparatus)
    values = shadow.overlaps(shots, target)
    measured = expected = Weighted(values, shots.counts.astype(float))
    predicted = 0.0
    if step:
        expected = Weighted(shadow.overlaps(step.simulated, target), step.weights)
        settings = len(shots.settings) + min(len(shots.settings), len(step.simulated))
        if settings * _work(step.lifted.state, target) < _MOST_WORK:
            means = _Means(shadow, step.lifted.as_operators(), as_operators(target))
            predicted = means.overall
            luck = Weighted(means.of(shots), measured.weights)
            # An error in what no setting has measured would leave no scatter either.
            if abs(luck.mean - predicted) > tuning.UNSEEN_TARGET * max(predicted, tuning.UNSEEN_TARGET):
                return None
            measured = measured._replace(values=values - luck.values)
            expected = expected._replace(values=expected.values - means.of(step.simulated))

    variance = design.variance_in_pool(measured.values, shots) if design.pool else design.variance(*measured)
    terms = shot_noise(measured, variance, expected)
    figure = Figure(predicted + measured.mean, terms, Assumption.NOTHING, "the classical shadow")
    return figure if figure.error < LARGEST_ERROR else None


class _Shadow:
    """The snapshots that invert the settings which each site really got."""

    def __init__(self, shots: Shots, apparatus: Apparatus) -> None:
        self._apparatus = apparatus
        shares = np.bincount(shots.setting, shots.counts, len(shots.settings)) / shots.total
        self._inverses = [inverse_measurement(effects, shares) for effects in self._effects(shots.settings)]

    def tables(self, settings: Settings) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each site, the effects and the snapshots (settings, outcomes, q²)."""
        for effects, inverse in zip(self._effects(settings), self._inverses, strict=True):
            yield effects, snapshots_with(inverse, effects)

    def overlaps(self, shots: Shots, target: chain.Chain) -> np.ndarray:
        """(records,) ⟨target|snapshot|target⟩."""
        tensors = [tensor.astype(np.complex64) for tensor in chain.canonical(target, 0)]
        basis = hermitian_basis(shots.dim).astype(np.complex64)
        snapshots = [table for _, table in self.tables(shots.settings)]
        parts = []
        for records in _chunks(len(shots), max(tensor.size for tensor in tensors)):
            setting = shots.setting[records]
            # The records run along the last axis, where NumPy vectorises.
            env = np.ones((1, 1, len(setting)), np.complex64)
            for tensor, table, outcomes in zip(tensors, snapshots, shots.outcomes[records].T, strict=True):
                left, dim, right = tensor.shape
                snapshot = np.tensordot(basis, table[setting, outcomes], (0, 1))
                ket = (tensor.reshape(left, -1).T @ env).reshape(left, 1, dim, right, -1)
                applied = sum(snapshot[:, level, None] * ket[:, :, level] for level in range(dim))
                bra = tensor.reshape(-1, right).conj().T
                env = (bra @ np.reshape(applied, (left * dim, -1))).reshape(right, right, -1)
            parts.append(env.real.ravel())
        return np.concatenate(parts).astype(float)

    def _effects(self, settings: Settings) -> Iterator[np.ndarray]:
        for site in range(settings.sites):
            yield site_effects(settings.on_sites([site]), self._apparatus, site, np.float32)


class _Means:
    """The mean of a shadow's overlap with a target in each setting, under a state. Both are operators.

    Attributes:
        overall: Its mean over all settings, which is Tr ρσ.
    """

    def __init__(self, shadow: _Shadow, state: Network, target: Network) -> None:
        self._shadow = shadow
        self._ours = [t.astype(np.float32) for t in chain.unpadded(state.tensors, state.bonds)]
        self._theirs = [t.astype(np.float32) for t in chain.unpadded(target.tensors, target.bonds)]
        self._scale = (1 - state.white) * math.exp(-state.log_norm - target.log_norm)
        self._white = state.white * math.exp(state.log_white)
        self.overall = math.exp(state.log_product(target)[0])
        pairs = zip(self._ours, self._theirs, strict=True)
        self._largest = max(len(our) * their[0].size for our, their in pairs)

    def of(self, shots: Shots) -> np.ndarray:
        """(records,) in each record's setting."""
        settings, label = grouped(shots.settings)
        # Averaged over its outcomes, a site's snapshot is a map (q², q², settings) of its state.
        maps = [
            np.einsum("sma,smb->abs", snapshots, effects)
            for effects, snapshots in self._shadow.tables(settings)
        ]
        parts = []
        for rows in _chunks(len(settings), self._largest):
            count = len(range(len(settings))[rows])
            env = np.ones((1, 1, count), np.float32)  # (their bond, our bond, settings)
            for our, their, site_map in zip(self._ours, self._theirs, maps, strict=True):
                opened = np.tensordot(their, env, (0, 0))
                mapped = np.einsum("atls,abs->tlbs", opened, site_map[..., rows])
                env = our.reshape(-1, our.shape[2]).T @ mapped.reshape(len(mapped), -1, count)
            parts.append(env.ravel())
        means = self._scale * np.concatenate(parts).astype(float) + self._white
        return means[label[shots.setting]]


def _work(state: Network, target: chain.Chain) -> float:
    """About the multiplications that `_Means` takes for one setting."""
    ours = state.bonds if state.operators else state.bonds**2
    theirs = chain.sizes(target) ** 2
    return float(target[0].shape[1] ** 2 * (ours * theirs) @ (ours + theirs))


def _chunks(count: int, numbers_each: int) -> Iterator[slice]:
    step = max(_FEWEST_AT_ONCE, _AT_ONCE // numbers_each)
    return (slice(start, start + step) for start in range(0, count, step))
