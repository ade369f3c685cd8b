"""The hands-off fit of a pure state: find the basin, let the shots choose the bonds, converge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchqst import limits
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.descent import Fit, polish
from torchqst.training.records import Records
from torchqst.training.sweep import Sweeper
from torchqst.training.truncation import price, prune

# Told what a job is doing, once for each small step.
Progress = Callable[[str], None]


def silent(message: str) -> None:
    """The default `Progress`."""


@dataclass(frozen=True)
class Schedule:
    """Training on one set of records, with bonds up to `max_bond`.

    `lenient` lowers the price of noise, and `precision` is that of `polish`.
    """

    records: Records
    rng: np.random.Generator
    max_bond: int = limits.MAX_BOND
    progress: Progress = silent
    lenient: bool = False
    precision: float = 1e-3

    def explore(self) -> chain.Chain:
        """A pure state in the right basin, with bonds that are not yet chosen.

        Product states are true local optima of the pure likelihood, for W among others. A mixture of
        two states has no such trap, so the search runs on one and then collapses it.
        """
        sites, dim = self.records.sites, self.records.dim
        bond = min(4, self.max_bond)
        start = chain.random_chain([bond] * (sites - 1), dim, self.rng)
        if sites == 1:
            return start
        records = self.records.sample(max(3000, min(100 * sites, 20_000 + 10 * sites)), self.rng)
        centre = chain.gaussian((2, *start[0].shape), self.rng)
        sweeper = Sweeper(records, start, bond, centre)
        for sweep in range(30):
            self.progress("searching for the basin")
            moved = sweeper.sweep(lambda *_: bond, 1.5, 0.3)
            if sweep >= 3 and moved < 3 * sites / len(records):
                break
        sweeper.collapse()
        for _ in range(2):
            sweeper.sweep(lambda *_: bond, 1.0, 0.1)
        return self.relax(sweeper.state())

    def improve(self, best: Fit, hopeless: Callable[[Ansatz], bool] = lambda _: False) -> Fit:
        """Offer every bond spare channels for as long as some pay their price, unless that is `hopeless`."""
        for _ in range(20):
            if hopeless(best.ansatz):
                break
            grown = prune(self.relax(best.ansatz.core, widen=True), self.records.total)
            same = chain.bonds(grown) == chain.bonds(best.ansatz.core)
            if same and self._near(grown, best.ansatz.core):
                break
            trial = self.settle(best.ansatz.with_core(grown))
            if self.gain(trial, best) <= 0:
                break
            best, done = trial, self.gain(trial, best) < 2
            if done:
                break
        return best

    def settle(self, ansatz: Ansatz) -> Fit:
        """Converge, and drop the channels that the likelihood does not miss.

        Pruning by weight assumes that the shots see every direction equally well. Where they see less,
        noise leaves heavier channels, so bolder cuts are tried too and judged by refitting.
        """
        self.progress("converging")
        pruned = ansatz.with_core(prune(ansatz.core, self.records.total))
        best = polish(pruned, self.records, precision=self.precision)
        tried, failures, boldness = [chain.bonds(best.ansatz.core)], 0, 1
        while boldness <= (8 if ansatz.kraus == 1 else 32) and failures < 2:
            cut = prune(best.ansatz.core, self.records.total / boldness)
            if chain.bonds(cut) in tried:
                boldness *= 2
                continue
            self.progress("choosing bonds")
            tried.append(chain.bonds(cut))
            trial = polish(best.ansatz.with_core(cut), self.records, precision=self.precision)
            if self.gain(trial, best) > 0:
                best = trial
            else:
                failures += 1
        return best

    def gain(self, new: Fit, old: Fit) -> float:
        """The nats by which `new` is the better fit, after the price of its parameters."""
        return (old.nll - new.nll) * self.records.total - price(new.ansatz, old.ansatz, self.lenient)

    def better(self, old: Fit, new: Fit) -> Fit:
        """Whichever is the better fit for its price; the old one in a tie."""
        return new if self.gain(new, old) > 0 else old

    def relax(self, core: chain.Chain, *, widen: bool = False) -> chain.Chain:
        """A few smoothed sweeps on all records; with `widen`, every bond gets spare channels."""
        if len(core) == 1:
            return core
        wanted = [min(self.max_bond, bond + widen * max(1, bond // 2)) for bond in chain.bonds(core)]
        sweeper = Sweeper(self.records, core, max(wanted))
        for smoothing, rate in ((0.1, 1.0), (0.1, 1.0), (0.03, 0.8), (0.03, 0.7)):
            self.progress("choosing bonds")
            sweeper.sweep(lambda k, *_: wanted[k], rate, smoothing)
        return sweeper.state()

    def _near(self, first: chain.Chain, second: chain.Chain) -> bool:
        """Whether two states are closer than shot noise."""
        return (
            -chain.log_fidelity_squared(first, second)
            < 0.5 * chain.parameter_count(first) / self.records.total
        )
