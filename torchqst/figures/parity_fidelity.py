"""F² from a fit of parity checks: a value with its error, or the range that the settings leave."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchqst import tuning
from torchqst.diagnosis.parity_fit import ParityFit
from torchqst.diagnosis.posterior import Information, Posterior
from torchqst.figures.bounds import Bounds
from torchqst.figures.figure import Assumption, Figure, Term
from torchqst.figures.linear_step import UNRESOLVED
from torchqst.verdict.distance import NINETY

_UNSEEN_FAULTS = 3  # The rule of three: so many faults may well have left no trace.
_MANY_TIMES = 1e3  # What stays unresolved with so many times the shots is left open by the settings.
_MOST_CONSTRAINTS = 3000  # The best measured stabilizers, which fix the range.
_WELL_MEASURED = 0.1  # The largest relative error of those.
_MISFIT_PRICE = 1.05  # Leaving a unit of an exponent unexplained costs just more than any fault that would.


class Errors(NamedTuple):
    """The standard errors of F², by their cause."""

    shot_noise: float
    unresolved: float
    calibration: float

    @property
    def whole(self) -> float:
        return math.hypot(*self)


def errors_of(fit: ParityFit, measured: bool = True) -> Errors:
    """The estimate is a weighted sum of the checks' means, so each shot has its share in it.

    Before anything is `measured`, the model's own scatter stands in for that of the shots.
    """
    model = fit.model
    solved = fit.posterior.solved(fit.fidelity.amounts)
    weights = fit.weights(solved)
    variance = solved @ fit.posterior.information.matrix @ solved
    if measured:
        checks = fit.checks
        by_check = (weights / fit.uses / fit.linearised.predicted)[fit.pool]
        shares = checks.residuals(fit.predicted[checks.string]) @ by_check
        variance = checks.shots.counts @ shares**2
        variance += _UNSEEN_FAULTS * (2 * fit.fidelity.square / checks.shots.total) ** 2

    left = solved**2 / fit.posterior.variances
    unresolved = left[: model.of_calibration.start].sum() + _of_cells(fit, weights)
    return Errors(math.sqrt(variance), math.sqrt(unresolved), math.sqrt(left[model.of_calibration].sum()))


def from_faults(fit: ParityFit, errors: Errors) -> Figure:
    """The fit's own F²."""
    square = fit.fidelity.square
    # Errors multiply, so the error of ln F² is the one that is symmetric.
    relative = square > errors.whole and not fit.model.half_turns.any()
    names = ("shot noise", UNRESOLVED, "readout calibration")
    unit = square if relative else 1.0
    terms = tuple(Term.error(name, error / unit) for name, error in zip(names, errors, strict=True))
    figure = Figure(math.log(square) if relative else square, terms, Assumption.INDEPENDENT, "parity checks")
    return (figure.mapped(math.exp) if relative else figure).within(0, 1)


def unseen_cells(fit: ParityFit) -> np.ndarray:
    """(cells,) whether a large rate would not show in the checks."""
    shots = np.bincount(fit.string, fit.uses)
    precisions = 4 * (shots * fit.predicted**2 / fit.variances) @ fit.flips
    # Beside a qubit that is wholly random, its neighbours' faults neither show nor matter.
    costs = np.abs(fit.fidelity.cells) / max(fit.fidelity.square, np.abs(fit.fidelity.cells).max())
    return costs**2 > tuning.UNSEEN_RATE**2 * precisions


def left_open(fit: ParityFit, errors: Errors) -> bool:
    """Whether the settings would leave F² uncertain with any number of shots."""
    square = abs(fit.fidelity.square)
    matters = tuning.OPEN_SHARE * square * -math.log(min(max(square, 1e-300), 1))
    if errors.unresolved <= matters:
        return False
    matrix, pull = fit.posterior.information
    sharper = Posterior(Information(_MANY_TIMES * matrix, pull), fit.usual(fit.amounts))
    solved = sharper.solved(fit.fidelity.amounts)
    own = fit.model.of_faults
    variance = np.sum(solved[own] ** 2 / sharper.variances[own])
    return variance + _of_cells(fit, _MANY_TIMES * fit.weights(solved)) > matters**2


def range_of(fit: ParityFit, errors: Errors) -> Bounds:
    """The least and the most F² of any rates of at least 0 that give the checks the same means."""
    unbounded = unseen_cells(fit).any()
    least = 0.0 if unbounded else _extreme(fit, -1)
    most = _extreme(fit, 1)
    relative = math.hypot(errors.shot_noise, errors.calibration) / max(fit.fidelity.square, errors.whole)
    least, most = sorted(np.clip([least, most], 0, 1).tolist())
    return Bounds(
        least, most, least * math.exp(-NINETY * relative), min(1.0, most * math.exp(NINETY * relative))
    )


def _of_cells(fit: ParityFit, weights: np.ndarray) -> float:
    """The variance of F² from cells that have no unknowns of their own, under these weights (pools,)."""
    unknowns = fit.model.unknowns
    if unknowns.with_cells:
        return 0.0
    counted = 2 * np.bincount(fit.string, weights) @ fit.flips
    variances = unknowns.members @ unknowns.expected(fit.amounts[fit.model.of_faults]).faults
    return float(variances @ (counted - fit.fidelity.cells) ** 2)


def _extreme(fit: ParityFit, sign: int) -> float:
    """F² at the lowest total rate (sign 1) or the highest (−1), by a linear program."""
    # It takes a quarter of a second to import, which only these fits should pay.
    from scipy.optimize import linprog

    squared_errors = fit.variances / np.bincount(fit.string, fit.uses) / (fit.predicted**2 + 1e-300)
    best = np.argsort(squared_errors)[:_MOST_CONSTRAINTS]
    flips = fit.flips[best[squared_errors[best] < _WELL_MEASURED**2]].astype(float)
    strings, cells = flips.shape
    if sign < 0 and not flips.sum(0).all():
        return 0.0
    rates = np.zeros(cells)
    if strings:
        slack = sparse.eye_array(strings)
        prices = np.append(np.full(cells, sign), np.full(2 * strings, _MISFIT_PRICE))
        equations = sparse.hstack([flips, slack, -slack])
        rates = linprog(prices, A_eq=equations, b_eq=flips @ fit.model.rates(fit.amounts)).x[:cells]
    return fit.model.fidelity(fit.amounts, rates).square
