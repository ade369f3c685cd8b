"""Bounds on the fidelity to a stabilizer state, from Pauli settings that do not fix it.

In each setting the target allows only outcomes that pass some parity checks. Any state, pure or mixed, passes
all settings' checks as some mixture of error syndromes would, and the weight of the empty syndrome is F². So
the shares of shots that pass bound F². For a graph state in its two colourings, with shares a and b, this
gives a + b − 1 ≤ F² ≤ min(a, b).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special

from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import Design
from torchqst.measurement.devices import measure
from torchqst.measurement.settings import Settings
from torchqst.measurement.shadow import Direct
from torchqst.measurement.shots import Shots
from torchqst.models import gf2
from torchqst.models.base import BornMachine
from torchqst.models.observables import PAULI
from torchqst.models.pure import MPSBornMachine
from torchqst.models.stabilizers import parity_checks
from torchqst.verdict.distance import NINETY

_MOST_SETTINGS = 64  # Past this many, the settings with the most shots are used.
_LISTED_SITES = 14  # Up to here every syndrome is listed, which makes the bounds tight.
_ALIGNED = 1e-3  # How far axes may be from parallel or orthogonal.
_SIMULATED = 20_000  # Shots of the model that say what readout error costs a setting.


class Bounds(NamedTuple):
    """The least and the most F² that the shares allow, and the same widened by shot noise to 95% each."""

    least: float
    most: float
    low: float
    high: float


def stabilizer_bounds(
    shots: Shots, target: MPSBornMachine, model: BornMachine, apparatus: Apparatus, rng: np.random.Generator
) -> Bounds | None:
    """The bounds, or None for other targets or settings.

    The `model` serves only to take known readout error out of the shares.
    """
    uses = np.bincount(shots.setting, shots.counts)
    numbers = np.argsort(-uses, kind="stable")[: min(_MOST_SETTINGS, np.count_nonzero(uses))]
    if shots.settings.results != 2 or (letters := _letters(shots.settings[numbers])) is None:
        return None
    stabilizers, passing = [], []
    for number, row in zip(numbers, letters, strict=True):
        setting, mine = shots.settings[int(number)], shots.setting == number
        checks = parity_checks(target, torch.from_numpy(setting.unitaries()[0]), rng)
        if checks is None:
            return None
        share = shots.counts[mine] @ checks.passed(shots.outcomes[mine]) / uses[number]
        if not apparatus.sharp:
            true = measure(model, setting[np.zeros(_SIMULATED, int)], Apparatus(), rng)
            share += checks.passed(true).mean() - checks.passed(apparatus.record(true, rng)).mean()
        passing.append(min(1.0, share))
        # A Pauli string as the bits of one number: which sites have X or Y, then which have Z or Y.
        strings = np.hstack([checks.members & (row != 2), checks.members & (row != 0)])
        stabilizers.append([gf2.from_bits(string) for string in strings])
    shares = np.array(passing)
    # Three more failures than were seen keep a share of 1 from looking exact.
    errors = np.sqrt((shares * (1 - shares) + 3 / uses[numbers]) / uses[numbers])
    if shots.sites <= _LISTED_SITES:
        patterns = _patterns(stabilizers, shots.sites)
        return _widened(*(_best_witness(patterns, shares, errors, sign) for sign in (1, -1)))
    # The union bound, over the fewest settings that check every stabilizer.
    chosen: list[int] = []
    checked: list[int] = []
    while (rank := gf2.rank(checked)) < shots.sites:
        ranks = [gf2.rank(checked + group) for group in stabilizers]
        if max(ranks) == rank:
            break
        chosen.append(int(np.argmax(ranks)))
        checked += stabilizers[chosen[-1]]
    lower = (
        (1 - np.sum(1 - shares[chosen]), np.linalg.norm(errors[chosen])) if rank == shots.sites else (0, 0)
    )
    tightest = np.argmin(shares + NINETY * errors)
    return _widened(lower, (shares[tightest], errors[tightest]))


def generator_bounds(
    direct: Direct, design: Design, generators: Sequence[tuple[int, dict[int, str]]], rng: np.random.Generator
) -> Bounds | None:
    """The union bound and the worst generator's, from random settings; None if the shots are too few."""
    if not generators or not all(direct.reaches(len(word)) for _, word in generators):
        return None
    copies = [direct, *direct.resampled(design, rng)]
    means = [
        [sign * one.product({k: PAULI[p] for k, p in word.items()}).real for one in copies]
        for sign, word in generators
    ]
    found, *others = (1 - np.transpose(means)) / 2
    changes = np.array(others) - found
    # Three more failures than were seen keep a generator that never failed from looking exact.
    floors = np.array([3.0 ** (1 + len(word)) / direct.total for _, word in generators])
    errors = np.hypot(np.sqrt(np.square(changes).mean(0)), floors / 2)
    total = math.hypot(np.sqrt(np.square(changes.sum(1)).mean()), floors.max())
    # Among many generators, the worst is likely to be bad by chance.
    margins = -special.ndtri(0.05 / len(generators)) * errors
    worst = np.argmax(found - margins)
    return _widened((1 - found.sum(), total), (1 - found[worst], margins[worst] / NINETY))


def _widened(lower: tuple[Any, Any], upper: tuple[Any, Any]) -> Bounds:
    """From each bound with its standard error."""
    ends = lower[0], upper[0], lower[0] - NINETY * lower[1], upper[0] + NINETY * upper[1]
    return Bounds(*np.clip(ends, 0, 1).tolist())


def _letters(settings: Settings) -> np.ndarray | None:
    """(settings, sites) 0, 1 or 2, if every site is measured along at most three orthogonal axes."""
    theta, phi = settings.angles().transpose(2, 1, 0)
    axes = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 2)
    products = np.abs(axes @ axes.swapaxes(1, 2))
    if np.minimum(products, np.sqrt((1 - products**2).clip(0))).max() > _ALIGNED:
        return None
    return np.array([np.unique(row, return_inverse=True)[1] for row in (products > 0.5).argmax(2)]).T


def _patterns(stabilizers: list[list[int]], sites: int) -> np.ndarray:
    """(patterns, 1 + settings) for each syndrome, whether it is empty and then which settings it passes."""
    basis = gf2.reduced_basis(stabilizer for group in stabilizers for stabilizer in group)
    # Where some stabilizers are never checked, one more bit stands for all of them.
    syndromes, columns = np.arange(2 ** min(sites, len(basis) + 1)), []
    for group in stabilizers:
        failed = np.zeros(len(syndromes), bool)
        for stabilizer in group:
            mask = gf2.coordinates(stabilizer, basis)
            failed |= np.bitwise_count(syndromes & mask) % 2 == 1
        columns.append(~failed)
    return np.unique(np.stack([syndromes == 0, *columns], 1), axis=0).astype(float)


def _best_witness(patterns: np.ndarray, shares: np.ndarray, errors: np.ndarray, sign: int) -> tuple[Any, Any]:
    """The best lower bound on F² (sign 1) or upper bound (−1) that is linear in the shares, and its error."""
    # It takes a quarter of a second to import, which only these fits should pay.
    from scipy.optimize import linprog

    count = len(shares)
    # The weights are split by sign, so that each can pay for its shot noise.
    cost = -np.concatenate([[1], shares - NINETY * errors, -shares - NINETY * errors])
    matrix = np.hstack([np.ones((len(patterns), 1)), patterns[:, 1:], -patterns[:, 1:]])
    best = linprog(cost, matrix, sign * patterns[:, 0], bounds=[(None, None)] + [(0, 2)] * 2 * count).x
    weights = best[1 : 1 + count] - best[1 + count :]
    return sign * (best[0] + weights @ shares), np.linalg.norm(weights * errors)
