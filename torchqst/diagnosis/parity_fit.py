"""The amounts of a `ParityModel`, fitted to the means of the checks by generalised least squares."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from torchqst import limits, tuning
from torchqst.diagnosis.parity_model import Fidelity, ParityModel
from torchqst.diagnosis.posterior import Information, Posterior
from torchqst.likelihood.parity_checks import Checks, apart

MOST_SETTINGS = 3000  # With more, each stabilizer is averaged over its settings and counts as independent.

_AT_ONCE = 2e7  # Numbers in the arrays of one batch of settings.
_BYTES_PER_PAIR = 48  # Of unknowns, in all the matrices that a fit holds at once.
_LARGE_BLOCK = 32  # Checks, from which a setting's matrix is inverted by itself.
_STEPS = 14  # Of Gauss and Newton, at most.
_ROUNDS = 3  # Of adapting the prior, in each step.
_LONGEST_STEP = 1.5  # In any exponent.
_CURVATURE = 0.5  # A step is the last if its neglected square moves no stabilizer by so many standard errors,
_STILL = 0.3  # ...and if that square moves F² by less than so many.
_MOST_EXPONENT = 5.0  # At the start, of a typical check.
_LARGE_RATE = 0.3  # From here on, a rate's prior is...
_ROOM = 4.0  # ...at least so many times as wide as the rate is large.
_MOST_RATE = 10.0  # It keeps a covariance finite.
# A fault that was never seen is still possible. For the weights, each site has at least so many in all.
_LEAST_FAULTS = 12
_JITTER = 1e-7  # It keeps a matrix of correlations positive.
_HALF_TURN_ERRORS = 5  # The standard errors from which a cell's checks fail more often than not.


class Whitening(NamedTuple):
    """A matrix (pools, pools) of blocks: for each batch, its `pools` (settings, size) and its `blocks`."""

    pools: list[np.ndarray]
    blocks: list[np.ndarray]

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For values (pools, ...)."""
        out = np.empty(values.shape)
        for pools, blocks in zip(self.pools, self.blocks, strict=True):
            own = values[pools].reshape(*pools.shape, -1)
            out[pools] = ((blocks.swapaxes(1, 2) if transposed else blocks) @ own).reshape(out[pools].shape)
        return out

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """The inverse covariance times values (pools, ...)."""
        return self.times(self.times(values), transposed=True)


class Linearised(NamedTuple):
    """The likelihood near some amounts.

    Attributes:
        predicted: (pools,) the means there.
        whitening: Makes the means' relative errors independent, each of variance 1.
    """

    predicted: np.ndarray
    whitening: Whitening
    information: Information


class ParityFit:
    """A fit to some checks. Those that are averaged before it form a **pool**, and most pools have just one.

    Attributes:
        pool: (checks,) the pool of each, and `string` (pools,) the stabilizer of each pool.
        uses: (pools,) their shots.
        flips: (strings, cells), and `slopes` (strings, amounts).
    """

    amounts: np.ndarray
    linearised: Linearised
    posterior: Posterior

    def __init__(self, model: ParityModel, checks: Checks) -> None:
        unknowns = model.of_calibration.stop
        limits.check_memory(f"a fit of {unknowns:,} unknown rates", _BYTES_PER_PAIR * unknowns**2)
        self.model = model
        self.checks = checks
        pooled = len(checks.sizes) > MOST_SETTINGS
        self.pool = checks.string if pooled else np.arange(len(checks))
        self.string = np.arange(len(checks.strings)) if pooled else checks.string
        self._sizes = np.ones_like(self.string) if pooled else checks.sizes
        self.uses = np.bincount(self.pool, checks.uses)
        self.flips = checks.flips(model.syndromes)
        self.slopes = model.slopes(checks)
        self._causes = sparse.hstack([self.flips, checks.supports], "csr")

    @classmethod
    def measured(cls, model: ParityModel, checks: Checks) -> "ParityFit":
        """The fit to the checks' values. It finds the model's `half_turns`."""
        fit = cls(model, checks)
        model.half_turns = fit._half_turns()
        fit._converge()
        return fit

    @classmethod
    def expected(cls, model: ParityModel, checks: Checks, amounts: np.ndarray) -> "ParityFit":
        """The fit that checks would give if the device had these amounts."""
        fit = cls(model, checks)
        fit.amounts = amounts
        fit.linearised = fit._linearised(amounts, fit.predicted[fit.string])
        fit.posterior = Posterior(fit.linearised.information, fit.usual(amounts))
        return fit

    @cached_property
    def predicted(self) -> np.ndarray:
        """(strings,) their means."""
        return self.model.signs(self.flips) * np.exp(-(self.slopes @ self.amounts))

    @cached_property
    def variances(self) -> np.ndarray:
        """(strings,) those of their values in one shot."""
        return self.predicted**2 * np.expm1(self._causes @ self._spreads(self.amounts))

    @cached_property
    def fidelity(self) -> Fidelity:
        return self.model.fidelity(self.amounts)

    def usual(self, amounts: np.ndarray) -> np.ndarray:
        """(amounts,) the variances of the prior without its tails."""
        of_faults = self.model.unknowns.expected(amounts[self.model.of_faults]).unknowns
        return np.append(of_faults, self.model.further_variances)

    @cached_property
    def means(self) -> np.ndarray:
        """(pools,) as measured."""
        return np.bincount(self.pool, self.checks.uses * self.checks.means) / self.uses

    def whitened(self) -> np.ndarray:
        """(pools,) what the fit leaves of the `means`, as independent numbers of variance 1."""
        left = self.means - self.predicted[self.string]
        return self.linearised.whitening.times(left / self.linearised.predicted)

    def weights(self, solved: np.ndarray) -> np.ndarray:
        """(pools,) how much each exponent counts in the estimate of a sum of the amounts.

        `solved` (amounts,) is the posterior's covariance times the coefficients of that sum.
        """
        return self.linearised.whitening.weighted((self.slopes @ solved)[self.string])

    def _converge(self) -> None:
        amounts = self._start()
        rarity = np.append(self.model.unknowns.rarity, np.zeros_like(self.model.further_variances))
        variances = self.usual(amounts)
        shots = np.bincount(self.string, self.uses)
        for step in range(_STEPS):
            self.linearised = self._linearised(amounts, self.means)
            self.posterior = Posterior(self.linearised.information, variances)
            for _ in range(_ROUNDS):
                variances = self.posterior.adapted(self.usual(self.posterior.amounts), rarity)
                # A large rate makes its checks random. They then say little, and must not let it fall back.
                variances = np.maximum(variances, (amounts > _LARGE_RATE) * (_ROOM * amounts) ** 2)
                self.posterior = Posterior(self.linearised.information, variances)

            change = self.posterior.amounts - amounts
            moved = np.abs(self.slopes @ change)
            errors = np.sqrt(np.expm1(self._causes @ self._spreads(amounts)) / shots)
            settled = (moved**2 / 2 < _CURVATURE * errors).all()
            amounts = amounts + (1 if settled else min(1, _LONGEST_STEP / moved.max())) * change
            if settled and step and self._still(amounts - change, amounts):
                break
        self.amounts = amounts

    def _still(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Whether F² was nearly linear over a step. Beside a dead qubit it is not, though each check fits."""
        start, end = self.model.fidelity(before), self.model.fidelity(after)
        bend = end.square - start.square - start.amounts @ (after - before)
        return bool(bend**2 <= _STILL**2 * start.amounts @ self.posterior.solved(start.amounts))

    def _start(self) -> np.ndarray:
        """Evenly spread amounts that give the checks their average."""
        even = self.model.evenly(1.0)
        exponents = (self.slopes @ even)[self.string]
        weights = self._sharpness()
        measured = weights @ (self.means * self.model.signs(self.flips)[self.string])

        def excess(total: float) -> float:
            return float(weights @ np.exp(-total * exponents) - measured)

        most = _MOST_EXPONENT / np.average(exponents, weights=weights)
        if excess(0) <= 0 or excess(most) >= 0:
            return even * (most if excess(0) > 0 else 0.0)
        return even * optimize.brentq(excess, 0, most)

    def _half_turns(self) -> np.ndarray:
        """(cells,) those whose checks fail more often than not, found one after another."""
        weights = np.bincount(self.string, self._sharpness())
        sums = np.bincount(self.string, self._sharpness() * self.means)
        errors = np.sqrt(weights @ self.flips)
        by_cell = self.flips.T.tocsr()
        turned = np.zeros(len(errors), bool)
        while (gains := -(by_cell @ sums) - _HALF_TURN_ERRORS * errors).max() > 0:
            turned[gains.argmax()] ^= True
            sums[by_cell[[gains.argmax()]].indices] *= -1
        return turned

    def _sharpness(self) -> np.ndarray:
        """(pools,) their shots, less what the readout costs."""
        return self.uses * np.exp(-(self.checks.supports @ self.checks.shots.log_squares))[self.string]

    def _spreads(self, amounts: np.ndarray) -> np.ndarray:
        """(cells + wires,) what a cell or a site adds to ln(⟨a·b⟩/⟨a⟩⟨b⟩) of two checks that share it."""
        shots = self.checks.shots
        of_cells = 4 * self.model.rates(amounts).clip(0, _MOST_RATE)
        return np.append(of_cells, shots.log_squares + 4 * _LEAST_FAULTS / shots.total)

    def _linearised(self, amounts: np.ndarray, means: np.ndarray) -> Linearised:
        exponents = (self.slopes @ amounts)[self.string]
        predicted = self.model.signs(self.flips)[self.string] * np.exp(-exponents)
        measured_exponents = exponents + 1 - means / predicted
        roots = sparse.diags_array(np.sqrt(self._spreads(amounts)))
        causes = (self._causes @ roots).tocsr()

        batches = list(self._batches())
        whitening = Whitening(batches, [self._whitening(causes, pools) for pools in batches])
        matrix = np.zeros((len(amounts), len(amounts)), order="F")
        for pools, blocks in zip(*whitening, strict=True):
            slopes = self.slopes[self.string[pools.ravel()]].toarray().reshape(*pools.shape, -1)
            whitened = (blocks @ slopes).reshape(pools.size, -1)
            matrix = linalg.blas.dsyrk(1.0, whitened.T, 1.0, matrix, overwrite_c=True)
        matrix += np.triu(matrix, 1).T
        by_string = np.bincount(self.string, whitening.weighted(measured_exponents))
        return Linearised(predicted, whitening, Information(matrix, by_string @ self.slopes))

    def _batches(self) -> Iterator[np.ndarray]:
        """The pools (settings, size) of some settings that have the same number."""
        starts = self._sizes.cumsum() - self._sizes
        for size in np.unique(self._sizes[self._sizes > 0]).tolist():
            own = starts[self._sizes == size]
            numbers = len(own) * size * max(size, self.slopes.shape[1])
            for part in np.array_split(own, min(len(own), math.ceil(numbers / _AT_ONCE))):
                yield part[:, None] + np.arange(size)

    def _whitening(self, causes: sparse.csr_array, pools: np.ndarray) -> np.ndarray:
        """(settings, size, size) for a batch. It is triangular, so the first checks need no later ones."""
        settings, size = pools.shape
        own = apart(causes[self.string[pools.ravel()]], np.arange(settings).repeat(size))
        products = (own @ own.T).tocoo()
        shared = np.zeros((pools.size, size))
        shared[products.row, products.col % size] = products.data
        covariances = np.expm1(shared.reshape(settings, size, size))
        errors = np.sqrt(covariances.diagonal(0, 1, 2))
        correlations = covariances / errors[:, None] / errors[:, :, None] + _JITTER * np.eye(size)
        return _inverses(np.linalg.cholesky(correlations)) * (np.sqrt(self.uses[pools]) / errors)[:, None]


def least_error(shots: float) -> float:
    """The lowest typical error of a source that so many shots can lead one to assume."""
    return tuning.LEAST_FAULTS / shots


def _inverses(lower: np.ndarray) -> np.ndarray:
    """Of triangular matrices (count, size, size). NumPy is quicker for many small ones."""
    if lower.shape[1] < _LARGE_BLOCK:
        return np.linalg.inv(lower)
    return np.array([linalg.lapack.dtrtri(one, lower=True)[0] for one in lower])
