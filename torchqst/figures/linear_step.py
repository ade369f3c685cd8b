"""One linear step that frees an overlap Tr ρσ from the noise that was fitted.

The measured state ρ is written as a fitted one, plus a small amount, of either sign, of each direction of
`LiftedState`. With s a shot's scores, I the mean of s·sᵀ and c the overlap's change along each direction,

    step = mean over the measured shots of s·I⁻¹c.

That is unbiased whatever those amounts are. Nothing is held positive, so nothing is biased towards mixture.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.figures.figure import Assumption, Figure, Term
from torchqst.figures.lifted_state import LiftedState, Scored
from torchqst.figures.shot_noise import Weighted, shot_noise
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.design import Design
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.network import Network
from torchqst.training import work
from torchqst.training.ansatz import Ansatz

UNRESOLVED = "unresolved errors"

_SIMULATED = (8000, 24_000)  # I is simulated from as many shots as were measured, within these limits...
_PER_DIRECTION = 25  # ...and from at least so many for each direction that is solved with the others.
_AT_ONCE = 2e6  # Sites of all simulated shots that are held at once, which is about 100 MB.
_KEPT_SCORES = 3e7  # No more scores than this are kept, of the measured shots or of the simulated ones.
# Up to so many sites I is solved whole. A longer chain is solved in stretches of so many, each with such a
# margin on either side, so that the cost stays linear in the sites.
_WHOLE = 128
_STRETCH = 48
_MARGIN = 10
_ROUNDING = 1e-5  # The share of a diagonal entry of I that single precision leaves uncertain.
_HIDDEN_ERRORS = 5  # An error of so many standard errors would have been fitted.
_GUIDE_BOND = 16  # A state that only gives directions is cut to this bond, since its operators cost D⁴.


class Stretch(NamedTuple):
    """The directions of some sites, and those with their neighbours'."""

    own: slice
    wide: slice


class _Response(NamedTuple):
    """One overlap. All of it is linear in the other state.

    Attributes:
        value: That of the lifted centre.
        measured: (records,) what each measured shot would add to that, and `simulated` likewise.
        undone: (directions,) what the ridge leaves undone of a plausible amount of each.
    """

    value: float
    measured: np.ndarray
    simulated: np.ndarray
    undone: np.ndarray


class LinearStep:
    """The step from one `centre`, ready for any overlap.

    Attributes:
        lifted: The centre with its directions.
        simulated: Some shots in the measured settings, and the `weights` that make them the lifted state's.
    """

    def __init__(
        self,
        centre: Ansatz,
        shots: PackedShots,
        design: Design,
        rng: np.random.Generator,
        towards: Sequence[Ansatz] = (),
    ) -> None:
        affordable = work.step_records(centre, shots)
        self._shots = shots.thinned(affordable, rng)
        self.centre = centre
        self._design = design
        if self._shots is not shots and design.groups is not None:
            self._design = replace(design, groups=self._shots.shots.setting)
        self.lifted = LiftedState(centre, self._shots, towards)
        self._stretches = _stretches(shots.sites, self.lifted.errors.kinds)
        self._measured_scores: list[np.ndarray] = []
        self._responses: dict[Network, _Response] = {}

        count = min(np.clip(shots.total, *_SIMULATED), affordable)
        widest = max(wide.stop - wide.start for _, wide in self._stretches)
        self._simulate(int(max(count, _PER_DIRECTION * widest)), rng)

    def overlap(self, *others: Network, factors: Sequence[float] = (1.0,)) -> Figure:
        """Tr ρσ for σ = Σ factors·others. Those have no white noise, and are chains of the centre's kind."""
        self._solve_for([other for other in others if other not in self._responses])
        responses = [self._responses[other] for other in others]
        total = _Response(*(np.dot(factors, part) for part in zip(*responses, strict=True)))
        measured = Weighted(total.measured, self._shots.counts)
        expected = Weighted(total.simulated, self.weights)
        noise = shot_noise(measured, self._design.variance(*measured), expected)
        terms = (*noise, Term.error(UNRESOLVED, float(np.linalg.norm(total.undone))))
        method = "corrected for errors on one or two sites"
        return Figure(float(total.value) + measured.mean, terms, Assumption.LOCAL_ERRORS, method)

    @cached_property
    def core(self) -> Network:
        """The centre's pure part, as `overlap` takes it."""
        return self.guide(self.centre.core)

    def guide(self, state: chain.Chain) -> Network:
        """A pure state as `overlap` takes it. As operators, it is cut if it is far wider than the centre."""
        if not self.lifted.state.operators:
            return Network.of(state, False)
        return as_operators(state, max(_GUIDE_BOND, *chain.sizes(self.centre.core)))

    def _solve_for(self, others: Sequence[Network]) -> None:
        """Find the `_Response` of each overlap, in one pass over the shots."""
        if not others:
            return
        overlaps = [self.lifted.overlap(other) for other in others]
        plausible = self._plausible_amounts()
        ridge = 1 / (self._shots.total * plausible**2)
        # On a long chain the changes may be too small for single precision.
        units = np.array([np.abs(overlap.changes).max() + 1e-300 for overlap in overlaps])
        amounts = [
            self._solved(one.changes[:, 0] / unit, ridge) for one, unit in zip(overlaps, units, strict=True)
        ]

        weights = np.array(amounts, np.float32)
        own = np.concatenate([(weights @ scores).T for scores in self._measured()])
        measured = self._shots.gather(own.astype(float)).T
        simulated = (weights @ self._simulated_scores).astype(float)
        for k, (other, unit) in enumerate(zip(others, units, strict=True)):
            undone = ridge * plausible * amounts[k]
            self._responses[other] = _Response(
                overlaps[k].value[0], unit * measured[k], unit * simulated[k], unit * undone
            )

    def _simulate(self, count: int, rng: np.random.Generator) -> None:
        """Find I from so many shots of the lifted state, in settings that are spread as the measured ones."""
        local = self.lifted.local
        some = self._shots.sample(count, rng, everywhere=True)
        records = some.spread(count, rng)

        def products(_: np.ndarray, scored: Scored) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
            scores = scored.changes / scored.value
            weights = scored.value / scored.simulated
            scaled = scores * np.sqrt(weights / count)
            within = [scaled[wide] @ scaled[wide].T for _, wide in self._stretches]
            return scores, weights, [scaled @ scaled[local:].T, *within]

        sums: list[np.ndarray] = []
        kept = []
        most_kept = min(_KEPT_SCORES / self.lifted.directions, _AT_ONCE / some.sites)
        for batch in np.array_split(records, math.ceil(count / most_kept)):
            simulated = self.lifted.simulate(some, batch, rng)
            first = not sums
            for scores, weights, parts in self.lifted.each(simulated, products):
                sums = sums or [np.zeros(part.shape) for part in parts]
                for total, part in zip(sums, parts, strict=True):
                    total += part
                if first:
                    self.simulated: Shots = simulated.shots
                    kept.append((scores, weights))
        self._with_global, *self._within = sums
        self._simulated_scores = np.hstack([scores for scores, _ in kept])
        self.weights = np.concatenate([weights for _, weights in kept]).astype(float)

    def _measured(self) -> Iterator[np.ndarray]:
        """The scores (directions, records) of this rank's records, a chunk at a time."""
        if self._measured_scores:
            return iter(self._measured_scores)
        scores = self.lifted.each(self._shots, lambda _, scored: scored.changes / scored.value)
        if len(self._shots.shots) * self.lifted.directions > _KEPT_SCORES:
            return scores
        self._measured_scores = list(scores)
        return iter(self._measured_scores)

    def _plausible_amounts(self) -> np.ndarray:
        """(directions,) how far the truth may lie along each, which sets the ridge.

        Rates cannot be negative, so local errors cannot hide by cancelling one another. One of them can be
        large only if the shots would not show it by itself.
        """
        amounts = np.full(self.lifted.directions, tuning.LARGEST_AMOUNT)
        for (own, wide), information in zip(self._stretches, self._within, strict=True):
            alone = information.diagonal()[own.start - wide.start : own.stop - wide.start]
            errors = (self._shots.total * alone + 1) ** -0.5
            amounts[own] = np.clip(_HIDDEN_ERRORS * errors, tuning.USUAL_AMOUNT, tuning.LARGEST_AMOUNT)
        return amounts

    def _solved(self, slopes: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """(I + ridge)⁻¹·slopes (directions,). The few directions that span the chain are eliminated last."""
        local = self.lifted.local
        across, among = np.split(self._with_global, [local])
        wanted = np.column_stack([slopes[:local], across])
        solved = np.empty_like(wanted)
        for (own, wide), information in zip(self._stretches, self._within, strict=True):
            here = np.linalg.solve(_with_ridge(information, ridge[wide]), wanted[wide])
            solved[own] = here[own.start - wide.start : own.stop - wide.start]
        alone, explained = solved[:, 0], solved[:, 1:]
        # What the local directions leave of the others cannot be negative, whatever the stretches neglect.
        left, axes = np.linalg.eigh(_with_ridge(among, ridge[local:]) - across.T @ explained)
        rest = axes @ (axes.T @ (slopes[local:] - across.T @ alone) / left.clip(ridge[-1]))
        return np.concatenate([alone - explained @ rest, rest])


def as_operators(state: chain.Chain, bond: int = _GUIDE_BOND) -> Network:
    """A pure state as a chain of operators, with its bonds cut if they are large."""
    return Network.of(chain.schmidt_form(state, [bond] * len(state))[0], True)


def _with_ridge(information: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    return information + np.diag(ridge + _ROUNDING * information.diagonal())


def _stretches(sites: int, kinds: int) -> list[Stretch]:
    parts = 1 if sites <= _WHOLE else math.ceil(sites / _STRETCH)
    ends = [sites * k // parts for k in range(parts + 1)]
    stretches = []
    for start, stop in itertools.pairwise(ends):
        wide = slice(kinds * max(0, start - _MARGIN), kinds * min(sites, stop + _MARGIN))
        stretches.append(Stretch(slice(kinds * start, kinds * stop), wide))
    return stretches
