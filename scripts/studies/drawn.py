"""Default fits of cases whose state, noise and shots are all drawn, so that nothing can be tuned to them."""

from typing import Any

import numpy as np

import torchqst as qst
from studies.drawn_cases import draw
from studies.drawn_states import SMALL
from studies.pool import Pool, Row, count, table

SEEDS = 300
# A 90% interval reaches so many standard errors to each side.
ERRORS = 1.645
# An interval that misses by rounding alone, as at F² = 1, still holds.
ROUNDING = 1e-9
OBSERVABLES = ("one_site", "two_sites", "heavy")
FIGURES = {
    "fidelity": "F²",
    "model_free": "Model-free F²",
    "purity": "Purity",
    "one_site": "One site",
    "two_sites": "Two sites",
    "heavy": "Heavy string or energy",
    "block": "Block purity",
}


def trial(seed: int) -> Row:
    """Each name in `FIGURES` has its reported value, and `_true`, `_low` and `_high` beside it."""
    case = draw(seed)
    result = qst.fit(case.shots, target=case.target, readout=case.readout)
    report = result.report
    model_free = report.target_model_free
    seen = _observe(result, [one.text for one in case.observables], list(case.block))
    (block,) = seen["purity"].values()
    row = {
        "seed": seed,
        "description": case.description,
        "sites": case.shots.sites,
        "mechanism": case.mechanisms[0] if case.mechanisms else "none",
        "verdict": report.verdict,
        "causes": list(report.causes),
        "seconds": report.seconds,
        "separable": case.separable,
        "entangled": any(_above(one, report.entanglement_threshold) for one in (report.target, model_free)),
        **_fidelity("fidelity", case.fidelity_squared, report.target),
        **_fidelity("model_free", case.fidelity_squared, model_free),
        **_figure("purity", case.purity, report.purity, report.purity_interval),
        **_observed("block", case.block_purity, block),
    }
    for name, observable in zip(OBSERVABLES, case.observables, strict=True):
        row |= _observed(name, observable.value, seen["pauli"][observable.text])
        row[f"{name}_text"] = observable.text
        row[f"{name}_plain_error"] = observable.plain_error
    return row


def drawn(pool: Pool) -> None:
    """The coverage of every interval. Each cell has those that held, of those given, and the median width."""
    got = pool.repeat(trial, SEEDS)
    groups = {
        "All": np.ones(len(got["sites"]), bool),
        "Small": got["sites"] <= SMALL,
        "Long": got["sites"] > SMALL,
    }
    for mechanism in np.unique(got["mechanism"]):
        groups[mechanism.replace("_", " ").capitalize()] = got["mechanism"] == mechanism
    header = ["Draws", "Trusted", *FIGURES.values(), "Trusted, F² far outside", "Separable, called entangled"]
    table(header, ([label, *_cells(got, chosen)] for label, chosen in groups.items()))


def _observe(result: qst.Result, words: list[str], block: list[int]) -> dict[str, Any]:
    try:
        return qst.observe(result, pauli=words, purity=[block])
    except qst.InputError:
        # Where no chain holds the state, a heavy string is refused. The bare model's values have no errors.
        return qst.observe(result.model, pauli=words, purity=[block])


def _above(estimate: Any, threshold: float | None) -> bool:
    return estimate is not None and threshold is not None and estimate.clearly_above(threshold)


def _figure(name: str, true: float, value: float | None, interval: tuple[float, float] | None) -> Row:
    low, high = interval or (None, None)
    return {name: value, f"{name}_true": true, f"{name}_low": low, f"{name}_high": high}


def _fidelity(name: str, true: float, estimate: Any) -> Row:
    if estimate is None:
        return _figure(name, true, None, None)
    return _figure(name, true, estimate.fidelity_squared, (estimate.low**2, estimate.high**2))


def _observed(name: str, true: float, answer: dict[str, Any]) -> Row:
    value, error = answer["value"], answer["error"]
    interval = None if error is None else (value - ERRORS * error, value + ERRORS * error)
    return {**_figure(name, true, value, interval), f"{name}_error": error}


def _miss_and_width(got: dict[str, Any], name: str) -> tuple[np.ndarray, np.ndarray]:
    """(runs,) how far the truth lies outside each interval, and its width. Both are NaN without one."""
    low, high = got[f"{name}_low"], got[f"{name}_high"]
    true = got[f"{name}_true"]
    return np.maximum(low - true, true - high) - ROUNDING, high - low


def _cells(got: dict[str, Any], chosen: np.ndarray) -> list[str]:
    trusted = got["verdict"] == "trusted"
    cells = [_share(trusted[chosen])]
    for name in FIGURES:
        miss, width = _miss_and_width(got, name)
        given = chosen & ~np.isnan(width)
        cells.append(f"{_share(miss[given] <= 0)}, {np.median(width[given]):.3f}" if given.any() else "none")
    miss, width = _miss_and_width(got, "fidelity")
    far_outside = miss > width / 2
    return [*cells, _share(far_outside[chosen & trusted]), count(got["entangled"][chosen & got["separable"]])]


def _share(flags: np.ndarray) -> str:
    return f"{count(flags)} ({flags.mean():.0%})" if len(flags) else "none"
