"""Estimates that need no model: classical shadows and randomized-measurement purities, for qubits.

They hold for settings spread evenly over directions. Their variance grows exponentially with the
number of sites, so they serve as a check on small systems and blocks.
"""

import functools
import math

import numpy as np

from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import Design, split
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.operators import effects

# Past these sizes a few rare shots decide the mean, and its error bar is itself unreliable.
MOST_SITES, MOST_SITES_SINGLE_SHOT, LARGEST_ERROR = 12, 3, 0.15
_REPEATS = 8  # With fewer shots in a setting, their pairs tell less than shadows do.
_AT_ONCE = 2**16  # Numbers in one site's arrays, which then stay in the cache.
_INVERSE = np.array([[2.0, -1.0], [-1.0, 2.0]])


def shadow_fidelity(
    shots: Shots, design: Design, target: chain.Chain, apparatus: Apparatus
) -> tuple[float, float]:
    """The classical-shadow estimate of ⟨target|ρ|target⟩ and its standard error."""
    tensors = [a.astype(np.complex64) for a in chain.canonical(target, 0)]
    kernels, values = apparatus.unmixing(shots.sites) @ _INVERSE, []
    step = max(64, _AT_ONCE // max(a.size for a in tensors))
    for start in range(0, len(shots), step):
        rows = shots.settings[shots.setting[start : start + step]].unitaries(np.complex64)
        weights = kernels[np.arange(shots.sites), shots.outcomes[start : start + step]].astype(np.float32)
        # The records run along the last axis, where NumPy vectorises.
        rows, weights = rows.transpose(1, 2, 3, 0).copy(), weights.transpose(1, 2, 0).copy()
        env = np.ones((1, 1, rows.shape[3]), np.complex64)
        for tensor, row, weight in zip(tensors, rows, weights, strict=True):
            snapshot = ((row.conj() * weight[:, None])[:, :, None] * row[:, None]).sum(0)
            half = (tensor.reshape(len(tensor), -1).T @ env).reshape(len(env), 1, 2, tensor.shape[2], -1)
            half = snapshot[:, 0, None] * half[:, :, 0] + snapshot[:, 1, None] * half[:, :, 1]
            env = (tensor.reshape(-1, tensor.shape[2]).conj().T @ half.reshape(2 * len(env), -1)).reshape(
                -1, *half.shape[2:]
            )
        values.append(env.real.ravel())
    each = np.concatenate(values).astype(np.float64)
    mean = float(shots.counts @ each) / shots.total
    if design.groups is not None:
        variance = np.sum(np.bincount(design.groups, shots.counts * (each - mean)) ** 2)
    elif design.random:
        variance = shots.counts @ (each - mean) ** 2
    else:
        means = np.bincount(shots.setting, shots.counts * each) / np.bincount(
            shots.setting, shots.counts
        ).clip(1)
        variance = shots.counts @ (each - means[shots.setting]) ** 2
    return mean, math.sqrt(variance) / shots.total


def block_purities(
    shots: Shots, design: Design, apparatus: Apparatus, rng: np.random.Generator
) -> list[tuple[float, float]]:
    """Tr ρ² of the first 1, 2, ... sites with standard errors, as far as the shots give useful ones."""
    uses = np.bincount(shots.setting, shots.counts)
    repeated = design.groups is not None and uses[uses > 0].min() >= _REPEATS
    most = min(shots.sites, MOST_SITES if repeated else MOST_SITES_SINGLE_SHOT)
    unmix, out = apparatus.unmixing(shots.sites), []
    if repeated:
        for k in range(1, most + 1):
            if len(uses) * 2**k < 2**25:
                out.append(_from_repeats(shots, uses, unmix[:k]))
    else:
        chosen = shots.select(slice(100_000)) if design.groups is None and design.random else shots
        out = _from_shadows(chosen, design, unmix[:most], rng)
    return [pair for k, pair in enumerate(out) if all(error < LARGEST_ERROR for _, error in out[: k + 1])]


def _from_repeats(shots: Shots, uses: np.ndarray, unmix: np.ndarray) -> tuple[float, float]:
    """Brydges et al.'s estimator, from pairs of shots in one setting. It never looks at the unitaries."""
    sites = len(unmix)
    index = shots.outcomes[:, :sites].astype(np.int64) @ (1 << np.arange(sites)[::-1])
    tally = np.bincount((shots.setting << sites) + index, shots.counts, len(uses) << sites).reshape(
        len(uses), -1
    )
    kernels = unmix @ _INVERSE @ unmix.swapaxes(1, 2)
    mixed = tally
    for kernel in kernels:
        mixed = (mixed.reshape(len(uses), 2, -1).swapaxes(1, 2) @ kernel).reshape(tally.shape)
    with_itself = functools.reduce(np.kron, kernels.diagonal(0, 1, 2))
    each = (np.sum(tally * mixed, 1) - tally @ with_itself)[uses > 0] / (uses * (uses - 1))[uses > 0]
    return float(each.mean()), float(each.std(ddof=1) / math.sqrt(len(each)))


def _from_shadows(
    shots: Shots, design: Design, unmix: np.ndarray, rng: np.random.Generator
) -> list[tuple[float, float]]:
    """Overlaps of the mean shadows of different folds, with a jackknife error."""
    folds, sites = 32, len(unmix)
    vectors = effects(shots.settings.on_sites(slice(sites))[shots.setting].unitaries(np.complex64))
    weights = (unmix @ _INVERSE)[np.arange(sites), shots.outcomes[:, :sites]]
    snapshots = np.einsum("vkm,vkma->kva", weights, vectors).astype(np.float32)
    held = np.array(
        [part.astype(np.float32) for part in split(shots.counts.astype(float), design, folds, rng)]
    )
    sizes, product, out = held.sum(1, dtype=float), np.ones((len(shots), 1), np.float32), []
    for snapshot in snapshots:
        product = (product[:, :, None] * snapshot[:, None]).reshape(len(shots), -1)
        sums = (held @ product).astype(float)
        top, bottom = (
            (gram - np.diag(gram.diagonal())).sum(1) for gram in (sums @ sums.T, np.outer(sizes, sizes))
        )
        without = (top.sum() - 2 * top) / (bottom.sum() - 2 * bottom)
        out.append((float(top.sum() / bottom.sum()), math.sqrt((folds - 1) * without.var())))
    return out
