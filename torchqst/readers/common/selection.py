"""Columns that say under which conditions a record was taken: choosing by them, and refusing to pool."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse, special

from torchqst.errors import InputError
from torchqst.measurement.shots import Shots, grouped
from torchqst.models.operators import effects
from torchqst.readers.common.notation import as_text, plain
from torchqst.readers.common.options import Options

POOLED = "*"  # As a value of `where`, it keeps every row and vouches for the column.
_FALSE_REFUSALS = 1e-5  # Of harmless columns. The test's tail is only approximate, so it is set low.
_BINS = 8  # Of a column of measured numbers.
_ALL_SUBSETS, _MOST_NUMBERS = 5, 2e7  # Up to so many sites every parity is tested; and a bound on the work.


class NoRowsError(InputError):
    """Nothing in a source has the wanted value. `matched` holds the values that there are."""

    def __init__(self, message: str, matched: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.matched = matched or {}


def parse_where(where: Mapping[Any, Any] | Sequence[str] | str | None) -> dict[str, str]:
    """From a mapping, or from texts such as `herald=1`."""
    if isinstance(where, Mapping | None):
        return {as_text(name): as_text(value) for name, value in (where or {}).items()}
    parts = [str(text).partition("=") for text in ([where] if isinstance(where, str) else where)]
    if not all(name.strip() and sign for name, sign, _ in parts) or len({part[0] for part in parts}) < len(
        parts
    ):
        raise InputError(f"--where (where=) takes COLUMN=VALUE, once for each column; got {where!r:.80}")
    return {name.strip(): value for name, _, value in parts}


def wanted(name: str, options: Options) -> str | None:
    """The key of `where` that names this column."""
    return next((key for key in options.where if plain(key).lower() == plain(name).lower()), None)


def kept(columns: Mapping[str, Sequence[str]], rows: int, options: Options) -> np.ndarray:
    """(rows,) whether each has the values that `where` asks for."""
    keep = np.ones(rows, bool)
    for name, cells in columns.items():
        if (key := wanted(name, options)) is not None:
            values, goal = dict.fromkeys(cells), _value(options.where[key])
            options.matched.setdefault(key, {}).update({_value(cell): None for cell in values})
            matching = {cell for cell in values if goal in (POOLED, _value(cell))}
            keep &= np.fromiter((cell in matching for cell in cells), bool, rows)
    if rows and not keep.any():
        found = "; ".join(f"{key} has {', '.join(list(seen)[:12])}" for key, seen in options.matched.items())
        asked = " and ".join(f"{key}={value}" for key, value in options.where.items())
        raise NoRowsError(f"no row has {asked}; {found:.300}")
    return keep


def _value(cell: str) -> str:
    """One spelling for each value, so that 1, 1.0 and True are the same."""
    text = plain(cell)
    try:
        number = float({"true": "1", "false": "0"}.get(text.lower(), text).replace(",", "."))
    except ValueError:
        return text
    return text if re.fullmatch(r"[0-9]{16,}|.*_.*", text) else f"{number + 0:.15g}"


def check_harmless(shots: Shots, columns: Mapping[str, Sequence[str]], options: Options) -> None:
    """Refuse a column, with a cell for each record, on which the outcomes depend."""
    for name, cells in columns.items():
        if wanted(name, options) is None and (levels := _levels(shots, cells)) is not None:
            statistic, mean, variance = _dependence(shots, levels)
            if (
                variance > 0
                and special.gammaincc(mean**2 / variance, statistic * mean / variance) < _FALSE_REFUSALS
            ):
                values = list(dict.fromkeys(map(_value, dict.fromkeys(cells))))
                raise InputError(
                    f"the outcomes depend on the column {name!r}, which has the values "
                    f"{', '.join(values[:6]):.80}{', ...' * (len(values) > 6)}, so its rows are not of one "
                    f"state. Keep one value with --where '{name}={values[0]:.30}' (where=), fit each with "
                    f"--each '{name}', or pool them on purpose with --where '{name}={POOLED}'"
                )


def _levels(shots: Shots, cells: Sequence[str]) -> np.ndarray | None:
    """(records,) the group that a column puts each record in, or None if it cannot split the shots."""
    values, levels = np.unique(np.array(cells, str), return_inverse=True)
    if len(values) < 2:
        return None
    setting = grouped(shots.settings)[1][shots.setting]
    outcome = np.unique(shots.outcomes, axis=0, return_inverse=True)[1].ravel()
    cell = setting * (outcome.max() + 1) + outcome
    counted, repeated = shots.total > 2 * len(shots), len(shots) - len(np.unique(cell))
    # A column that follows from the setting and the outcome, such as an error bar, pools nothing.
    if (counted or repeated > 20) and len(np.unique(cell * len(values) + levels)) == len(shots) - repeated:
        return None
    strata = setting if _repeats(shots) else 0
    if 2 * len(np.unique(strata * len(values) + levels)) <= len(shots) or len(values) <= _BINS:
        return levels
    # Nearly every row has a value of its own. Row numbers and clocks only rise, and say nothing more.
    try:
        numbers = np.char.replace(values, ",", ".").astype(float)[levels]
    except ValueError:
        return None
    if counted or np.mean(np.diff(numbers) >= 0) > 0.75:
        return None
    return np.searchsorted(np.nanquantile(numbers, np.arange(1, _BINS) / _BINS), numbers)


def _repeats(shots: Shots) -> bool:
    return shots.total >= 4 * len(grouped(shots.settings)[0])


def _dependence(shots: Shots, levels: np.ndarray) -> tuple[float, float, float]:
    """The scatter of the groups' mean parities within each setting, and its mean and variance by chance.

    Where settings hardly repeat, each outcome is first multiplied by the direction that it was measured in.
    """
    sites, step = (
        shots.sites,
        math.ceil(len(shots) * shots.sites * 40 / _MOST_NUMBERS / (1 + 9 * _repeats(shots))),
    )
    rows = np.arange(len(shots)) if _repeats(shots) else np.arange(0, len(shots), step)
    signs = np.linspace(1, -1, shots.settings.results)[shots.outcomes[rows]]
    signs = (signs if shots.measured is None else signs * shots.measured[rows])[..., None]
    stratum = grouped(shots.settings)[1][shots.setting] if _repeats(shots) else np.zeros(len(rows), int)
    if not _repeats(shots):
        signs = signs * effects(shots.settings[shots.setting[rows]].unitaries()[:, :, 0])[..., 1:4] * 6**0.5
    subsets = [range(k, k + size) for size in (1, 2, 3) for k in range(sites - size + 1)]
    if sites <= _ALL_SUBSETS and _repeats(shots):
        subsets = [s for size in range(1, sites + 1) for s in itertools.combinations(range(sites), size)]  # type: ignore[misc]
    elif _repeats(shots):
        subsets = [*subsets[:: math.ceil(step / 4)], range(sites)]
    features = np.hstack([_product([signs[:, k] for k in subset]) for subset in subsets])
    counts, totals = shots.counts[rows], np.zeros(3)
    order = np.argsort(stratum, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
        part = part[counts[part] > 0]
        group, weights = np.unique(levels[rows][part], return_inverse=True)[1], counts[part].astype(float)
        if len(part) and (freedom := group.max()):
            centred = features[part] - weights @ features[part] / weights.sum()
            sums = sparse.csr_array((weights, (group, np.arange(len(part))))) @ centred
            scaled = centred * np.sqrt(weights / (weights.sum() - 1))[:, None]
            gram = scaled @ scaled.T if len(scaled) < scaled.shape[1] else scaled.T @ scaled
            between = (np.square(sums).sum(1) / np.bincount(group, weights)).sum()
            totals += between, freedom * gram.trace(), 2 * freedom * np.square(gram).sum()
    return totals[0], totals[1], totals[2]


def _product(factors: Sequence[np.ndarray]) -> np.ndarray:
    out = factors[0]
    for factor in factors[1:]:
        out = (out[:, :, None] * factor[:, None]).reshape(len(out), -1)
    return out
