"""The paper's fidelity estimate, from tomography of virtual copies of the model."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchqst.figures.estimate import Estimate
from torchqst.figures.figure import Assumption, Figure, Measure, Term
from torchqst.figures.own_fidelity import HILBERT_SCHMIDT
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.devices import measure
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import BATCH_PRECISION, Fit, minimise
from torchqst.training.missing_weight import Missing
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.distance import NINETY

_PASSES = 60  # Several times what a batch takes to converge.
_MOST_TABLE_BYTES = 2**28  # Up to here the settings are turned into unitaries once, for all replicas.
_TINY_LOSS = 1e-30  # Stands in for 0, which has no logarithm.


@dataclass(frozen=True)
class Replicas:
    """The distances R of the virtual runs, each (replicas, batches).

    Attributes:
        real: From the model after each batch to the virtual target.
        successive: From the model after each batch to the one before it.
    """

    real: np.ndarray
    successive: np.ndarray

    def constants(self, batch: int = -1) -> np.ndarray:
        """(replicas,) C = R_real²/R_succ."""
        return self.real[:, batch] ** 2 / self.successive[:, batch].clip(1e-12)

    def constant(self, batch: int = -1) -> float:
        """C, as the mean over the replicas."""
        return float(self.constants(batch).mean())

    def estimate(self, r_succ: float, pure: bool, missing: Missing) -> Estimate:
        """The fidelity that R_est = √(C·R_succ) gives after the last batch.

        Replicas of a model cannot show the weight that is `missing` from its bonds, so the interval adds it.
        """
        losses = (2 * r_succ * self.constants()).clip(_TINY_LOSS)
        loss = float(losses.mean())
        least, most = _predicted(losses)
        terms: tuple[Term, ...] = (
            Term("shot noise", max(most - loss, 0.0), max(loss - least, 0.0), random=True),
        )
        # Full bonds leave no direction for more weight.
        if missing.scale > 0:
            terms += (
                Term.allowance("weight beyond the bonds", below=missing.weight),
                Term("unseen weight beyond the bonds", NINETY * missing.error, 0.0, random=True),
            )
        method = f"R_est from {len(losses)} virtual replicas; shot noise and weight beyond the bonds"
        if pure:
            return Estimate.of_square(Figure(1 - loss, terms, Assumption.PURE, method))
        method += f"; {HILBERT_SCHMIDT}"
        return Estimate.of_square(Figure(1 - loss, terms, Assumption.FAMILY, method, Measure.HILBERT_SCHMIDT))


def _predicted(losses: np.ndarray) -> tuple[float, float]:
    """The 90% prediction interval for one more loss 1 − F² like the replicas' (replicas,)."""
    # A squared distance is skewed, and its logarithm nearly normal.
    logs = np.log(losses)
    # The experiment scatters as a replica does, about a centre that is itself uncertain.
    spread = logs.std(ddof=1) * math.sqrt(1 + 1 / len(logs))
    reach = spread * special.stdtrit(len(logs) - 1, 0.95)
    return math.exp(logs.mean() - reach), math.exp(min(logs.mean() + reach, 0.0))


def distance(first: Ansatz, second: Ansatz) -> float:
    """R = √((1 − F²)/2) between two states."""
    if first.pure and second.pure:
        lost = -math.expm1(chain.log_fidelity_squared(first.core, second.core))
    else:
        lost = 1 - float(first.model().fidelity(second.model()).detach()) ** 2
    return math.sqrt(max(0.0, lost) / 2)


def replay(space: TangentSpace, sizes: Sequence[int]) -> list[Fit]:
    """The fit to the first so many single shots, for each size in turn, each trained on from the last."""
    batch_share = np.diff(sizes).min() / sizes[-1]
    x = np.zeros(space.size)
    fits = []
    for size in sizes:
        weights = (np.arange(len(space.shots)) < size).astype(float)
        tolerance = BATCH_PRECISION * batch_share * max(space.origin.parameters, 1) / size
        x, nll = minimise(space.nll(weights), x, tolerance, _PASSES)
        fits.append(Fit(space.ansatz(x), nll))
    return fits


def run_replicas(
    ansatz: Ansatz, schedule: Schedule, settings: Settings, sizes: Sequence[int], count: int
) -> Replicas:
    """Measure and fit virtual copies of a model, with the experiment's own settings and batches.

    Args:
        settings: One row for each shot, in the order measured.
        sizes: The number of shots before the first batch that is wanted, and after each.
    """
    packed = schedule.shots
    model = ansatz.model()
    space = TangentSpace(ansatz, packed)
    if settings.kind == "angles" and settings.table.nbytes < _MOST_TABLE_BYTES:
        settings = Settings("unitaries", settings.unitaries(np.complex64), settings.dim)
    mine = packed.ranks.share(count)
    generators = schedule.rng.spawn(count)[mine]
    distances = np.empty((len(generators), 2, len(sizes) - 1))
    for row, rng in zip(distances, generators, strict=True):
        schedule.progress("virtual tomography")
        shots = Shots(measure(model, settings, packed.apparatus, rng), settings)
        fits = replay(space.on(PackedShots(shots, packed.apparatus, packed.compute.alone())), sizes)
        row[0] = [distance(fit.ansatz, ansatz) for fit in fits[1:]]
        row[1] = [distance(old.ansatz, new.ansatz) for old, new in itertools.pairwise(fits)]
    return Replicas(*packed.ranks.gather(distances, mine, count).swapaxes(0, 1))
