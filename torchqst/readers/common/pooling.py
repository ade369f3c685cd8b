"""Refusing to pool records that were taken under conditions on which their outcomes depend."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse, special

from torchqst.errors import InputError
from torchqst.measurement.shots import Shots, grouped
from torchqst.models.operators import effects
from torchqst.readers.common.options import Options
from torchqst.readers.common.selection import POOLED, canonical_value, wanted

# The share of harmless columns that are refused. The test's tail is only approximate, so it is set low.
_FALSE_REFUSALS = 1e-5
# A column of measured numbers is cut into so many groups.
_BINS = 8
# With more shots than this for each record, the records are counts and not single shots.
_SHOTS_PER_COUNT = 2
# So few repeated records could share a column's value by chance.
_FEW_REPEATS = 20
# A column that rises in a larger share of its steps is a row number or a clock.
_CLOCK_RISES = 0.75
# From so many shots for each setting, groups are compared within each setting.
_SHOTS_PER_SETTING = 4
# Up to so many sites, every parity is tested.
_ALL_SUBSETS = 5
# A bound on the work: the numbers in the table of parities.
_MOST_NUMBERS = 2e7
# Runs of one, two and three sites have about so many products of directions for each site: 3 + 9 + 27.
_PRODUCTS_PER_SITE = 40
# Plain parities are about so many times fewer.
_PRODUCTS_PER_PARITY = 10
# Plain parities are thinned out only once they pass the bound so many times over.
_EXCESS_ALLOWED = 4
_VALUES_SHOWN = 6


def check_harmless(shots: Shots, columns: Mapping[str, Sequence[str]], options: Options) -> None:
    """Refuse a column, with a cell for each record, on which the outcomes depend."""
    for name, cells in columns.items():
        if wanted(name, options) is not None:
            continue
        groups = _groups(shots, cells)
        if groups is None or not _outcomes_depend_on(groups, shots):
            continue
        values = list(dict.fromkeys(map(canonical_value, dict.fromkeys(cells))))
        more = ", ..." if len(values) > _VALUES_SHOWN else ""
        raise InputError(
            f"the outcomes depend on the column {name!r}, which has the values "
            f"{', '.join(values[:_VALUES_SHOWN]):.80}{more}, so its rows are not of one "
            f"state. Keep one value with --where '{name}={values[0]:.30}' (where=), fit each with "
            f"--each '{name}', or pool them on purpose with --where '{name}={POOLED}'"
        )


def _groups(shots: Shots, cells: Sequence[str]) -> np.ndarray | None:
    """(records,) the group that a column puts each record in, or None if it cannot split the shots."""
    values, groups = np.unique(np.array(cells, str), return_inverse=True)
    if len(values) < 2:
        return None
    setting = _distinct_setting(shots)
    outcome = np.unique(shots.outcomes, axis=0, return_inverse=True)[1].ravel()
    event = setting * (outcome.max() + 1) + outcome
    events = len(np.unique(event))
    counted = shots.total > _SHOTS_PER_COUNT * len(shots)

    # A column that follows from the setting and the outcome, such as an error bar, pools nothing.
    if counted or len(shots) - events > _FEW_REPEATS:
        events_with_values = len(np.unique(event * len(values) + groups))
        if events_with_values == events:
            return None

    stratum = setting if _settings_repeat(shots) else 0
    groups_in_strata = len(np.unique(stratum * len(values) + groups))
    if 2 * groups_in_strata <= len(shots) or len(values) <= _BINS:
        return groups

    # Nearly every row has a value of its own. Row numbers and clocks only rise, and say nothing more.
    try:
        numbers = np.char.replace(values, ",", ".").astype(float)[groups]
    except ValueError:
        return None
    if counted or np.mean(np.diff(numbers) >= 0) > _CLOCK_RISES:
        return None
    edges = np.nanquantile(numbers, np.arange(1, _BINS) / _BINS)
    return np.searchsorted(edges, numbers)


def _distinct_setting(shots: Shots) -> np.ndarray:
    """(records,) one number for all equal rows of the table."""
    _, distinct_row = grouped(shots.settings)
    return distinct_row[shots.setting]


def _settings_repeat(shots: Shots) -> bool:
    distinct_settings, _ = grouped(shots.settings)
    return shots.total >= _SHOTS_PER_SETTING * len(distinct_settings)


def _outcomes_depend_on(groups: np.ndarray, shots: Shots) -> bool:
    """Whether the groups' mean parities scatter beyond chance, within each setting if settings repeat."""
    products = len(shots) * shots.sites * _PRODUCTS_PER_SITE
    excess = products / _MOST_NUMBERS
    if _settings_repeat(shots):
        rows = np.arange(len(shots))
        stratum = _distinct_setting(shots)
        parities = _parities(shots, math.ceil(excess / _PRODUCTS_PER_PARITY))
    else:
        rows = np.arange(0, len(shots), math.ceil(excess))
        stratum = np.zeros(len(rows), int)
        parities = _directed_parities(shots, rows)
    counts = shots.counts[rows]
    groups = groups[rows]

    order = np.argsort(stratum, kind="stable")
    boundaries = np.flatnonzero(np.diff(stratum[order])) + 1
    totals = np.zeros(3)
    for members in np.split(order, boundaries):
        occurred = members[counts[members] > 0]
        totals += _scatter_of_groups(parities[occurred], counts[occurred], groups[occurred])
    scatter, mean, variance = totals
    if variance <= 0:
        return False
    # The tail of the gamma distribution that has this mean and variance.
    p_value = special.gammaincc(mean**2 / variance, scatter * mean / variance)
    return p_value < _FALSE_REFUSALS


def _scatter_of_groups(
    parities: np.ndarray, counts: np.ndarray, groups: np.ndarray
) -> tuple[float, float, float]:
    """The scatter of parities (records, subsets) between groups, and its mean and variance by chance."""
    present, group = np.unique(groups, return_inverse=True)
    freedom = len(present) - 1
    if freedom < 1:
        return 0.0, 0.0, 0.0
    weights = counts.astype(float)
    centred = parities - weights @ parities / weights.sum()
    membership = sparse.csr_array((weights, (group, np.arange(len(group)))))
    group_sums = membership @ centred
    scatter = (np.square(group_sums).sum(1) / np.bincount(group, weights)).sum()
    # Either product has the covariance's eigenvalues, so the smaller one is made.
    scaled = centred * np.sqrt(weights / (weights.sum() - 1))[:, None]
    gram = scaled @ scaled.T if len(scaled) < scaled.shape[1] else scaled.T @ scaled
    return scatter, freedom * gram.trace(), 2 * freedom * np.square(gram).sum()


def _parities(shots: Shots, excess: int) -> np.ndarray:
    """(records, subsets) products of signs. The subsets thin out with the `excess` over the bound on work."""
    sites = range(shots.sites)
    subsets: list[Sequence[int]] = []
    if shots.sites <= _ALL_SUBSETS:
        for size in range(1, shots.sites + 1):
            subsets += itertools.combinations(sites, size)
    else:
        stride = math.ceil(excess / _EXCESS_ALLOWED)
        subsets += _short_runs(shots.sites)[::stride]
        subsets.append(sites)
    return _products(_signs(shots, np.arange(len(shots))), subsets)


def _directed_parities(shots: Shots, rows: np.ndarray) -> np.ndarray:
    """(rows, products) of signs, each multiplied by the direction that it was measured in."""
    first_outcomes = shots.settings[shots.setting[rows]].unitaries()[:, :, 0]
    directions = effects(first_outcomes)[..., 1:4]
    # For random directions on a qubit, √6 gives each component a mean square of 1.
    directed_signs = _signs(shots, rows) * directions * 6**0.5
    return _products(directed_signs, _short_runs(shots.sites))


def _signs(shots: Shots, rows: np.ndarray) -> np.ndarray:
    """(rows, sites, 1) outcomes as numbers from +1 down to −1, and 0 at a lost site."""
    signs = np.linspace(1, -1, shots.settings.results)[shots.outcomes[rows]]
    if shots.measured is not None:
        signs = signs * shots.measured[rows]
    return signs[..., None]


def _short_runs(sites: int) -> list[range]:
    """Every run of one, two or three neighbouring sites."""
    return [range(start, start + size) for size in (1, 2, 3) for start in range(sites - size + 1)]


def _products(factors: np.ndarray, subsets: Sequence[Sequence[int]]) -> np.ndarray:
    """(rows, products): for each subset of sites, the tensor product of factors (rows, sites, components)."""
    blocks = []
    for first, *rest in subsets:
        product = factors[:, first]
        for site in rest:
            product = (product[:, :, None] * factors[:, site, None]).reshape(len(product), -1)
        blocks.append(product)
    return np.hstack(blocks)
