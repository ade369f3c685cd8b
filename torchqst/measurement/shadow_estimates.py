"""Purities that need no model, from classical shadows or from repeated settings, for qubits.

They hold for settings spread evenly over directions. Their variance grows exponentially with the
number of sites, so they serve as a check on small systems and blocks.
"""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import Design, block_cells, levelled, split
from torchqst.measurement.shots import Shots
from torchqst.measurement.snapshots import isotropic_weights
from torchqst.models.operators import effects

# Past these sizes a few rare shots decide the mean, and its error bar is itself unreliable.
MOST_SITES = 12
MOST_SITES_SINGLE_SHOT = 3
LARGEST_ERROR = 0.15
_REPEATS = 8  # With fewer shots in a setting, their pairs tell less than shadows do.
_LARGEST_TALLY = 2**25  # Outcomes of all settings together, which take some hundred megabytes.
_ENOUGH_RECORDS = 100_000  # More would only slow a check on so few sites.
_FOLDS = 32  # They fix an error bar to an eighth of itself.


def block_purities(
    shots: Shots, design: Design, apparatus: Apparatus, rng: np.random.Generator
) -> list[tuple[float, float]]:
    """Tr ρ² of the first 1, 2, ... sites with standard errors, as far as the shots give useful ones."""
    uses = np.bincount(shots.setting, shots.counts)
    if design.groups is not None and uses[uses > 0].min() >= _REPEATS:
        most = min(shots.sites, MOST_SITES)
        # One shot's snapshot, weighed by the true outcomes that another in the same setting stands for.
        kernels = isotropic_weights(apparatus, most) @ apparatus.unmixing(shots.sites)[:most].swapaxes(1, 2)
        sizes = [size for size in range(1, most + 1) if len(uses) * 2**size < _LARGEST_TALLY]
        purities = [_from_repeats(shots, uses, kernels[:size]) for size in sizes]
    else:
        if design.groups is None and design.random:
            shots = shots.select(slice(_ENOUGH_RECORDS))
        most = min(shots.sites, MOST_SITES_SINGLE_SHOT)
        purities = _from_shadows(shots, design, isotropic_weights(apparatus, most), rng)
    return list(itertools.takewhile(lambda purity: purity[1] < LARGEST_ERROR, purities))


def _from_repeats(shots: Shots, uses: np.ndarray, kernels: np.ndarray) -> tuple[float, float]:
    """Brydges et al.'s estimator, from pairs of shots in one setting. It never looks at the unitaries.

    Args:
        uses: (settings,) the shots of each setting.
        kernels: (sites, read, read) what a pair of outcomes counts for, on each site of the block.
    """
    sites = len(kernels)
    settings = len(uses)
    outcome = shots.outcomes[:, :sites].astype(np.int64) @ (1 << np.arange(sites)[::-1])
    cell = (shots.setting << sites) + outcome
    tally = np.bincount(cell, shots.counts, settings << sites).reshape(settings, -1)
    # Each step applies the leading site's kernel, and moves that site to the end.
    mixed = tally
    for kernel in kernels:
        mixed = (mixed.reshape(settings, 2, -1).swapaxes(1, 2) @ kernel).reshape(tally.shape)
    with_itself = functools.reduce(np.kron, kernels.diagonal(0, 1, 2))
    pair_sums = np.sum(tally * mixed, 1) - tally @ with_itself
    pairs = uses * (uses - 1)
    purities = pair_sums[uses > 0] / pairs[uses > 0]
    return float(purities.mean()), float(purities.std(ddof=1) / math.sqrt(len(purities)))


def _from_shadows(
    shots: Shots, design: Design, by_outcome: np.ndarray, rng: np.random.Generator
) -> list[tuple[float, float]]:
    """Overlaps of the mean shadows of different folds, with a jackknife error.

    Args:
        by_outcome: (sites, read, true) the `isotropic_weights` of the largest block.
    """
    sites = len(by_outcome)
    projectors = effects(shots.settings.on_sites(slice(sites))[shots.setting].unitaries(np.complex64))
    weights = by_outcome[np.arange(sites), shots.outcomes[:, :sites]]
    snapshots = np.einsum("vkm,vkma->kva", weights, projectors).astype(np.float32)
    cells = block_cells(shots, design, sites)
    if cells:
        design = replace(design, groups=None)
    folds = split(shots.counts.astype(float), design, _FOLDS, rng)
    fold_counts = np.array([counts.astype(np.float32) for counts in folds])
    sizes = fold_counts.sum(1, dtype=float)
    pairs = _with_other_folds(np.outer(sizes, sizes))
    product = np.ones((len(shots), 1), np.float32)
    purities = []
    for site, snapshot in enumerate(snapshots):
        product = (product[:, :, None] * snapshot[:, None]).reshape(len(shots), -1)
        values = levelled(product, shots.counts, cells[site]) if cells else product
        shadows = (fold_counts @ values).astype(float)
        overlaps = _with_other_folds(shadows @ shadows.T)
        without_each_fold = (overlaps.sum() - 2 * overlaps) / (pairs.sum() - 2 * pairs)
        error = math.sqrt((_FOLDS - 1) * without_each_fold.var())
        purities.append((float(overlaps.sum() / pairs.sum()), error))
    return purities


def _with_other_folds(gram: np.ndarray) -> np.ndarray:
    """(folds,) the row sums of (folds, folds), without the diagonal."""
    return (gram - np.diag(gram.diagonal())).sum(1)
