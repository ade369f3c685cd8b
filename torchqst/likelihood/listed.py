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


def every_outcome(shots: Shots) -> tuple[Shots, np.ndarray]:
    """Each outcome of each setting once, and (records,) where the shots' own records stand among them."""
    shape, settings = (shots.settings.results,) * shots.sites, len(shots.settings)
    limits.check_range("the number of outcomes of all settings", settings * math.prod(shape), 1, _MOST_CELLS)
    every = np.indices(shape, np.uint8).reshape(shots.sites, -1).T
    cells = Shots(
        np.tile(every, (settings, 1)), shots.settings, setting=np.arange(settings).repeat(len(every))
    )
    return cells, shots.setting * len(every) + np.ravel_multi_index(shots.outcomes.T, shape)


class ListedEngine(FusedEngine):
    """An engine for the records, from one that `build` makes for the cells."""

    def __init__(self, shots: Shots, joint: np.ndarray | None, build: Callable[[Shots], FusedEngine]) -> None:
        cells, places = every_outcome(shots)
        self._cells, self._levels = build(cells), len(cells) // len(shots.settings)
        read = places % self._levels
        if joint is None:
            rows, columns = np.ones((len(shots), 1)), places[:, None]
        else:
            limits.check_memory("the joint readout of every record", 32 * len(shots) * self._levels)
            rows, columns = joint[read], (places - read)[:, None] + np.arange(self._levels)
        self._traces, self._background = np.exp(self._cells.effects.offsets), None
        if shots.exposure is not None and shots.accidentals is not None:
            rows, self._background = rows * shots.exposure[:, None], shots.accidentals / shots.total
        entries = rows.ravel(), columns.ravel(), rows.shape[1] * np.arange(len(rows) + 1)
        self._response = sparse.csr_array(entries, (len(rows), len(cells)))
        # As everywhere, the offsets are what a record has under white noise, over what one shot has.
        white = shots.dim**-shots.sites
        offsets = np.log(self._chances(self._traces * white) / white + 1e-300)
        super().__init__(self._cells.effects._replace(offsets=offsets))

    def evaluate(
        self, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float, blur: bool, exact: bool
    ) -> Evaluation:
        logs, _, blurred, _ = self._cells.evaluate(tensors, bonds, None, floor, blur, exact)
        # The cells of one setting add up to the norm.
        cells = np.exp(logs - logs.max()) * self._traces
        norm = cells[: self._levels].sum()
        chances, gradient, blamed = self._chances(cells := cells / norm), np.empty(0), None
        own = np.log(chances + 1e-300) + math.log(norm) + logs.max() - self.effects.offsets
        if weights is not None:
            pulls = self._pulls(cells, weights / (chances + 1e-300)) * cells
            pulls[: self._levels] += (weights.sum() - pulls.sum()) * cells[: self._levels]
            gradient = self._cells.evaluate(tensors, bonds, pulls, floor, False, exact).gradient
            blamed = float(pulls @ np.exp(floor - logs))
        if blur:
            blurred = self._chances(cells * (blurred + np.exp(floor - logs))) / chances - np.exp(floor - own)
        return Evaluation(own, gradient, blurred, blamed)

    def _chances(self, cells: np.ndarray) -> np.ndarray:
        chances = self._response @ cells
        if self._background is None:
            return chances
        return (1 - self._background.sum()) * chances / chances.sum() + self._background

    def _pulls(self, cells: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Derivatives in the `_chances` as derivatives in the cells."""
        if self._background is not None:
            chances = self._response @ cells
            slopes = (
                (slopes - slopes @ chances / chances.sum()) * (1 - self._background.sum()) / chances.sum()
            )
        return self._response.T @ slopes
