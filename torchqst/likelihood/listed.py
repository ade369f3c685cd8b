"""Records whose effect is no product over the sites: joint readout error, and single projectors.

On a few sites every true outcome of every setting can be listed. A record's probability is then a known
function of those cells' probabilities c:

    joint readout:   p = Σ P(read | true)·c
    projectors:      p = (1 − f)·t·c / Σ t·c + f·a / Σ a

with exposures t, accidentals a and their share f of all counts. The sum over t·c is Tr ρG, where G holds all
that could have been recorded, so the unknown rate of the source drops out.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from torchqst import limits
from torchqst.kernels.fused import Evaluation, FusedEngine
from torchqst.measurement.shots import Shots

_MOST_CELLS = 2**22  # A pass over more takes seconds.
_TINY = 1e-300  # It keeps the log of an impossible record finite.


def every_outcome(shots: Shots) -> tuple[Shots, np.ndarray]:
    """Each outcome of each setting once, and (records,) where the shots' own records stand among them."""
    shape = (shots.settings.results,) * shots.sites
    settings = len(shots.settings)
    limits.check_range("the number of outcomes of all settings", settings * math.prod(shape), 1, _MOST_CELLS)
    outcomes = np.indices(shape, np.uint8).reshape(shots.sites, -1).T
    setting = np.arange(settings).repeat(len(outcomes))
    cells = Shots(np.tile(outcomes, (settings, 1)), shots.settings, setting=setting)
    return cells, shots.setting * len(outcomes) + np.ravel_multi_index(shots.outcomes.T, shape)


class ListedEngine(FusedEngine):
    """An engine for the records, from one that `build` makes for the cells."""

    def __init__(self, shots: Shots, joint: np.ndarray | None, build: Callable[[Shots], FusedEngine]) -> None:
        cells, places = every_outcome(shots)
        self._cells = build(cells)
        self._levels = len(cells) // len(shots.settings)
        self._traces = np.exp(self._cells.effects.offsets)
        # Each record draws on some cells (records, sources), each with a factor.
        if joint is None:
            sources = places[:, None]
            factors = np.ones((len(shots), 1))
        else:
            limits.check_memory("the joint readout of every record", 32 * len(shots) * self._levels)
            read = places % self._levels
            sources = (places - read)[:, None] + np.arange(self._levels)
            factors = joint[read]
        self._background = None
        if shots.exposure is not None and shots.accidentals is not None:
            factors = factors * shots.exposure[:, None]
            self._background = shots.accidentals / shots.total
        row_starts = factors.shape[1] * np.arange(len(shots) + 1)
        shape = (len(shots), len(cells))
        self._response = sparse.csr_array((factors.ravel(), sources.ravel(), row_starts), shape)
        # As everywhere, the offsets are what a record has under white noise, over what one shot has.
        white = shots.dim**-shots.sites
        offsets = np.log(self._chances(self._traces * white) / white + _TINY)
        super().__init__(self._cells.effects._replace(offsets=offsets))

    def evaluate(
        self, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float, blur: bool, exact: bool
    ) -> Evaluation:
        cell_logs, _, blurred, _ = self._cells.evaluate(tensors, bonds, None, floor, blur, exact)
        unscaled = np.exp(cell_logs - cell_logs.max()) * self._traces
        # The cells of one setting add up to the norm.
        first_setting = slice(self._levels)
        norm = unscaled[first_setting].sum()
        cells = unscaled / norm
        chances = self._chances(cells)
        logs = np.log(chances + _TINY) + math.log(norm) + cell_logs.max() - self.effects.offsets
        gradient = np.empty(0)
        blamed = None
        if weights is not None:
            pulls = self._pulls(cells, weights / (chances + _TINY)) * cells
            pulls[first_setting] += (weights.sum() - pulls.sum()) * cells[first_setting]
            gradient = self._cells.evaluate(tensors, bonds, pulls, floor, False, exact).gradient
            blamed = float(pulls @ np.exp(floor - cell_logs))
        if blur:
            blurred_cells = cells * (blurred + np.exp(floor - cell_logs))
            blurred = self._chances(blurred_cells) / chances - np.exp(floor - logs)
        return Evaluation(logs, gradient, blurred, blamed)

    def _chances(self, cells: np.ndarray) -> np.ndarray:
        """(records,) the records' probabilities, from those (cells,) of the cells."""
        chances = self._response @ cells
        if self._background is None:
            return chances
        return (1 - self._background.sum()) * chances / chances.sum() + self._background

    def _pulls(self, cells: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Derivatives in the `_chances` as derivatives in the cells."""
        if self._background is not None:
            chances = self._response @ cells
            centred = slopes - slopes @ chances / chances.sum()
            slopes = centred * (1 - self._background.sum()) / chances.sum()
        return self._response.T @ slopes
