"""The paper's fidelity estimate, from tomography of virtual copies of the model."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchqst.estimation.intervals import MIXED_MEASURE, Estimate
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.devices import measure
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit, minimise
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace

# R_succ is the difference of two fits, so both must converge to within this share of what a batch can gain.
BATCH_PRECISION = 5e-3


@dataclass(frozen=True)
class Replicas:
    """The distances R of the virtual runs, each (replicas, batches).

    Attributes:
        real: From the model after each batch to the virtual target.
        successive: From the model after each batch to the one before it.
    """

    real: np.ndarray
    successive: np.ndarray

    def constant(self, batch: int = -1) -> float:
        """C = R_real²/R_succ."""
        return float(np.mean(self.real[:, batch] ** 2 / self.successive[:, batch].clip(1e-12)))

    def estimate(self, r_succ: float, pure: bool) -> Estimate:
        """The fidelity that R_est = √(C·R_succ) gives after the last batch, with the replicas' spread."""
        each = self.real[:, -1] ** 2 / self.successive[:, -1].clip(1e-12)
        # A squared distance is skewed, and its logarithm nearly normal.
        spread = special.stdtrit(len(each) - 1, 0.95) * np.log(each.clip(1e-30)).std(ddof=1)
        square, low, high = (1 - 2 * r_succ * each.mean() * math.exp(side * spread) for side in (0, 1, -1))
        return Estimate.from_squares(
            square,
            low,
            high,
            f"R_est from {len(each)} virtual replicas; shot noise only" + f"; {MIXED_MEASURE}" * (not pure),
        )


def distance(first: Ansatz, second: Ansatz) -> float:
    """R = √((1 − F²)/2) between two states."""
    if first.pure and second.pure:
        return math.sqrt(max(0.0, -math.expm1(chain.log_fidelity_squared(first.core, second.core))) / 2)
    return math.sqrt(max(0.0, 1 - float(first.model().fidelity(second.model()).detach()) ** 2) / 2)


def replay(space: TangentSpace, sizes: Sequence[int]) -> list[Fit]:
    """The fit to the first so many single shots, for each size in turn, each trained on from the last."""
    ansatz, shots = space.origin, space.shots
    x, fits = np.zeros(space.size), []
    share = np.diff(sizes).min() / sizes[-1]
    for size in sizes:
        weights = (np.arange(len(shots)) < size).astype(float)
        x, nll = minimise(
            space.nll(weights), x, BATCH_PRECISION * share * max(ansatz.parameters, 1) / size, 60
        )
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
    packed, model, space = schedule.shots, ansatz.model(), TangentSpace(ansatz, schedule.shots)
    if settings.kind == "angles" and settings.table.nbytes < 2**28:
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
