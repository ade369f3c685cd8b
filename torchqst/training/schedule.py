"""The hands-off fit of a pure state: search for a start, let the shots choose the bonds, converge."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchqst import limits
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import PRECISION, Fit, polish
from torchqst.training.optimizer import TwoSiteSweep
from torchqst.training.truncation import price, prune, with_spares

SEARCH_BOND = 4  # Twice what W and cluster states need, since a search with no spare room gets stuck.
# The search takes 100 records a site, but at least 3,000; past 220 sites it adds only 10 for each.
_SEARCH_SITES = [30, 220, limits.MAX_SITES]
_SEARCH_RECORDS = [3000, 22_000, 20_000 + 10 * limits.MAX_SITES]
_MOST_STEPS = 15  # The search ends after so many steps...
_STILL = 3.0  # ...or once a sweep moves each site by so many shots' worth.
_CYCLING = 0.8  # On noisy shots long steps may swing to and fro, each more than this share of the last.
# Options of `TwoSiteSweep`: long, smooth steps to find a state, and ever shorter ones to settle on it.
_SEARCHING = {"lr": 1.5, "smoothing": 0.3, "mixture": 2}
_RELAXING = ({"lr": 1.0, "smoothing": 0.1, "mixture": 1}, {"lr": 0.7, "smoothing": 0.03})
FEW_SITES = 6  # Up to here fits are so cheap that none is given up early.
ROUGH_PASSES = 8  # Enough to rank fits that are far from explaining the shots.
_MOST_ROUNDS = 20  # Of growth, which is enough to reach the largest bond allowed.
_NEAR = 6  # Nats for each parameter of the ceiling: four times its price, to leave room for later growth.
_LAST_GAIN = 2.0  # A round of growth that gains fewer nats is the last.
# Cuts are tried as if the shots were this many times fewer. A purification's vectors are harder to see.
_BOLDEST_PURE = 8
_BOLDEST_MIXED = 32
_MOST_FAILURES = 2  # Cuts that do not pay, after which no more are tried.

# Told what a job is doing, once for each small step.
Progress = Callable[[str], None]


def silent(message: str) -> None:
    """The default `Progress`."""


@dataclass(frozen=True)
class Schedule:
    """Training on one set of records, with bonds up to `max_bond`.

    `lenient` lowers the price of noise, and `precision` is that of `polish`. A fit is given up once it
    cannot come near the `ceiling`, which is the likeliest state of all. A search from scratch has the bond
    `start_bond`.
    """

    shots: PackedShots
    rng: np.random.Generator
    max_bond: int = limits.MAX_BOND
    progress: Progress = silent
    lenient: bool = False
    precision: float = PRECISION
    ceiling: Fit | None = None
    start_bond: int = SEARCH_BOND

    def explore(self) -> chain.Chain:
        """A pure state near the best one, from a sample of the records. Its bonds are not yet chosen.

        Product states are true local optima of the pure likelihood, for W among others. A mixture of
        two states has no such trap, so the search runs on one and then collapses it.
        """
        sites = self.shots.sites
        bond = min(self.start_bond, self.max_bond)
        start = chain.random_chain([bond] * (sites - 1), self.shots.dim, self.rng)
        if sites == 1:
            return start
        records = np.interp(sites, _SEARCH_SITES, _SEARCH_RECORDS) * (self.start_bond / SEARCH_BOND) ** 2
        few = self.shots.sharpened().sample(int(records), self.rng)
        model = MPSBornMachine.from_tensors(start)
        optimizer = TwoSiteSweep(model, few, penalty=0, anneal=1, min_bond=bond, max_bond=bond)
        optimizer.param_groups[0] |= _SEARCHING
        last = math.inf
        for step in range(_MOST_STEPS):
            self.progress("searching for a start")
            optimizer.step()
            moved = optimizer.state[model.tensors[0]]["moved"] * len(few) / sites
            cycling = _CYCLING * last < moved < 3 * _STILL
            if step > 0 and (moved < _STILL or cycling):
                break
            last = moved
        optimizer.param_groups[0] |= _RELAXING[0]
        optimizer.step()
        return self.shots.filtered(model.arrays(), -1)

    def improve(self, best: Fit, hopeless: Callable[[Ansatz], bool] = lambda _: False) -> Fit:
        """Offer every bond spare Schmidt vectors while some pay their price, unless that is `hopeless`."""
        for _ in range(_MOST_ROUNDS):
            if hopeless(best.ansatz):
                break
            core = best.ansatz.core
            grown = prune(self.relax(core, widen=True), self.shots.total)
            same_bonds = chain.bonds(grown) == chain.bonds(core)
            if same_bonds and (best.nll > self._reach() or self._near(grown, core)):
                break
            rival = None if best.ansatz.pure else best
            trial = self.settle(best.ansatz.with_core(grown), rival)
            gain = self.gain(trial, best)
            if gain <= 0:
                break
            best = trial
            if gain < _LAST_GAIN:
                break
        return best

    def settle(self, ansatz: Ansatz, rival: Fit | None = None) -> Fit:
        """Converge, and drop the Schmidt vectors that the likelihood does not miss.

        Pruning by weight assumes that the shots see every direction equally well. Where they see less,
        noise leaves heavier vectors, so bolder cuts are tried too and judged by refitting. A fit that
        will not beat a `rival` is not taken to its end.
        """
        self.progress("converging")
        pruned = ansatz.with_core(prune(ansatz.core, self.shots.total))
        best = self.attempt(pruned, rival)
        tried = [chain.bonds(best.ansatz.core)]
        boldest = _BOLDEST_PURE if ansatz.kraus == 1 else _BOLDEST_MIXED
        boldness = 1
        if rival and self.gain(best, rival) < 0:
            # Most of the new vectors are noise, and a timid cut would not change that.
            boldness = 2
        failures = 0
        while boldness <= boldest and failures < _MOST_FAILURES:
            cut = prune(best.ansatz.core, self.shots.total / boldness)
            if rival and chain.bonds(cut) == chain.bonds(rival.ansatz.core) and self.gain(best, rival) < 0:
                # This cut would only find the rival again.
                break
            if chain.bonds(cut) in tried:
                boldness *= 2
                continue
            self.progress("choosing bonds")
            tried.append(chain.bonds(cut))
            trial = self.attempt(best.ansatz.with_core(cut), rival)
            if self.gain(trial, best) > 0:
                best = trial
            else:
                failures += 1
        return best

    def attempt(self, start: Ansatz, rival: Fit | None) -> Fit:
        """`polish`, given up if it will not pay its price against a rival."""
        goal = math.inf
        if rival and self.shots.sites > FEW_SITES and not self.lenient:
            goal = rival.nll - price(start, rival.ansatz) / self.shots.total
        goal = min(goal, self._reach())
        return polish(start, self.shots, precision=self.precision, goal=goal)

    def gain(self, new: Fit, old: Fit) -> float:
        """The nats by which `new` is the better fit, after the price of its parameters."""
        return (old.nll - new.nll) * self.shots.total - price(new.ansatz, old.ansatz, self.lenient)

    def better(self, old: Fit, new: Fit) -> Fit:
        """Whichever is the better fit for its price; the old one in a tie."""
        return new if self.gain(new, old) > 0 else old

    def best(self, fits: Sequence[Fit]) -> Fit:
        """The best fit for its price; the earliest in a tie."""
        return functools.reduce(self.better, fits)

    def best_first(self, fits: Sequence[Fit]) -> list[Fit]:
        """The `best` fit, and then the others as they come."""
        best = self.best(fits)
        return [best, *(fit for fit in fits if fit is not best)]

    def relax(self, core: chain.Chain, *, widen: bool = False) -> chain.Chain:
        """A few smoothed sweeps on all records; with `widen`, every bond gets spare vectors."""
        if len(core) == 1:
            return core
        wanted = with_spares(core) if widen else chain.bonds(core)
        bonds = np.minimum(self.max_bond, wanted).tolist()
        model = MPSBornMachine.from_tensors(self.shots.filtered(core))
        optimizer = TwoSiteSweep(model, self.shots.sharpened(), penalty=0, min_bond=bonds, max_bond=bonds)
        for options in _RELAXING:
            self.progress("choosing bonds")
            optimizer.param_groups[0] |= options
            optimizer.step()
        return self.shots.filtered(model.arrays(), -1)

    def _reach(self) -> float:
        """The mean −ln p above which a fit is far from the ceiling."""
        if self.ceiling is None:
            return math.inf
        return self.ceiling.nll + _NEAR * self.ceiling.ansatz.parameters / self.shots.total

    def _near(self, first: chain.Chain, second: chain.Chain) -> bool:
        """Whether two states are closer than half the shot noise."""
        distance = -chain.log_fidelity_squared(first, second)
        return 2 * distance * self.shots.total < chain.parameter_count(first)
