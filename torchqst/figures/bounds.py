"""Bounds on the fidelity to a stabilizer state, from a few Pauli settings that do not fix it.

In each setting the target allows only outcomes that pass some parity checks. Any state, pure or mixed, passes
all settings' checks as some mixture of error syndromes would, and the weight of the empty syndrome is F². So
the shares of shots that pass bound F². For a graph state in its two colourings, with shares a and b, this
gives a + b − 1 ≤ F² ≤ min(a, b).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchqst.figures.figure import Assumption, Figure, Term
from torchqst.likelihood.parity_checks import Checks
from torchqst.measurement.parities import Parities
from torchqst.models import gf2, paulis
from torchqst.models.clifford import Clifford
from torchqst.verdict.distance import NINETY

MOST_SETTINGS = 64  # With more, each has too few shots for a bound.
_LISTED_SITES = 14  # Up to here every syndrome is listed, which makes the bounds tight.
_SAMPLED_BITS = 9  # A setting's share is the mean of a random subgroup of at most 2 to this power checks.


class Bounds(NamedTuple):
    """The least and the most F² that the shots allow, and the same widened by shot noise to 95% each."""

    least: float
    most: float
    low: float
    high: float

    def figure(self, assumes: Assumption, method: str) -> Figure:
        gap = max(self.most - self.least, self.most - self.high)
        terms = (
            Term("shot noise", self.least - self.low, self.high - self.most, random=True),
            Term("unmeasured stabilizers", 0.0, gap, random=False),
        )
        return Figure(self.least, terms, assumes, f"{method}; the value is the lower bound", bounded=True)


class _Bound(NamedTuple):
    value: float
    error: float


def witness_bounds(shots: Parities, target: Clifford, generators: Sequence[Sequence[int]]) -> Bounds:
    """The bounds that hold for any state, from the generators of each setting's checks."""
    shares, errors = _passing(shots, target, generators)
    if target.sites <= _LISTED_SITES:
        patterns = _patterns(generators, target.sites)
        lower, upper = (_best_witness(patterns, shares, errors, sign) for sign in (1, -1))
    else:
        lower = _union_bound(generators, target.sites, shares, errors)
        tightest = np.argmin(shares + NINETY * errors)
        upper = _Bound(shares[tightest], errors[tightest])
    ends = lower.value, upper.value, lower.value - NINETY * lower.error, upper.value + NINETY * upper.error
    return Bounds(*np.clip(ends, 0, 1).tolist())


def _passing(
    shots: Parities, target: Clifford, generators: Sequence[Sequence[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The share (settings,) of shots that pass all checks, and its error. It is the mean of all checks."""
    rng = np.random.default_rng(0)
    by_setting = []
    for own in generators:
        if len(own) > _SAMPLED_BITS:
            own = gf2.echelon(paulis.random_products(own, np.full(_SAMPLED_BITS, 0.5), rng))
        by_setting.append(paulis.span(own)[1:])
    checks = Checks(shots, target, by_setting)
    of_identity = 0.5 ** np.array([len(own) for own in generators])
    weights = ((1 - of_identity) / checks.sizes.clip(1))[checks.setting]
    setting = np.arange(len(generators)).repeat(np.diff(shots.starts))
    passed = checks.values @ weights + of_identity[setting]

    uses = shots.uses
    shares = np.bincount(setting, shots.counts * passed) / uses
    variances = np.bincount(setting, shots.counts * (passed - shares[setting]) ** 2) / uses
    # Three more failures than were seen keep a share of 1 from looking exact.
    return shares.clip(0, 1), np.sqrt((variances + 3 / uses) / uses)


def _union_bound(
    generators: Sequence[Sequence[int]], sites: int, shares: np.ndarray, errors: np.ndarray
) -> _Bound:
    """Over the fewest settings that check every stabilizer."""
    chosen: list[int] = []
    checked: list[int] = []
    while (rank := gf2.rank(checked)) < sites:
        ranks = [gf2.rank([*checked, *own]) for own in generators]
        if max(ranks) == rank:
            return _Bound(0.0, 0.0)
        chosen.append(int(np.argmax(ranks)))
        checked += generators[chosen[-1]]
    return _Bound(1 - np.sum(1 - shares[chosen]), float(np.linalg.norm(errors[chosen])))


def _patterns(generators: Sequence[Sequence[int]], sites: int) -> np.ndarray:
    """(patterns, 1 + settings) for each syndrome, whether it is empty and then which settings it passes."""
    basis = gf2.reduced_basis(string for own in generators for string in own)
    # Where some stabilizers are never checked, one more bit stands for all of them.
    syndromes = np.arange(2 ** min(sites, len(basis) + 1))
    columns = [syndromes == 0]
    for own in generators:
        failed = np.zeros(len(syndromes), bool)
        for string in own:
            failed |= np.bitwise_count(syndromes & gf2.coordinates(string, basis)) % 2 == 1
        columns.append(~failed)
    return np.unique(np.stack(columns, 1), axis=0).astype(float)


def _best_witness(patterns: np.ndarray, shares: np.ndarray, errors: np.ndarray, sign: int) -> _Bound:
    """The best lower bound on F² (sign 1) or upper bound (−1) that is linear in the shares."""
    # It takes a quarter of a second to import, which only these fits should pay.
    from scipy.optimize import linprog

    count = len(shares)
    # The weights are split by sign, so that each can pay for its shot noise.
    cost = -np.concatenate([[1], shares - NINETY * errors, -shares - NINETY * errors])
    matrix = np.hstack([np.ones((len(patterns), 1)), patterns[:, 1:], -patterns[:, 1:]])
    best = linprog(cost, matrix, sign * patterns[:, 0], bounds=[(None, None)] + [(0, 2)] * 2 * count).x
    weights = best[1 : 1 + count] - best[1 + count :]
    return _Bound(sign * (best[0] + weights @ shares), float(np.linalg.norm(weights * errors)))
