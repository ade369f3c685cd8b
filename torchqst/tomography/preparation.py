"""Shots made ready for a fit: what they allow, and the checks that need them all in one place."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchqst import limits
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import Design, describe
from torchqst.measurement.inputs import choi_shots
from torchqst.measurement.shadow_estimates import MOST_SITES, block_purities
from torchqst.measurement.shots import Shots, grouped, merged
from torchqst.models.order import Order, listed
from torchqst.training.capabilities import Capabilities, Feature, Obstacle
from torchqst.training.problem import Options, Problem
from torchqst.training.schedule import SEARCH_BOND, Progress, Schedule, silent
from torchqst.verdict.goodness_of_fit import Tested
from torchqst.verdict.settings_agreement import compare_settings

_PROCESS_BOND = 16  # A process is always fitted as operators, whose cost grows as the bond's fourth power.
_SHADOW_SHOTS = 500  # With fewer, the error bars of estimates that need no model cannot be believed.
_LISTED_OUTCOMES = 2**18  # The deviance needs at most so many outcomes of all settings...
_SHOTS_PER_OUTCOME = 2  # ...with so many shots for each.
_MOST_SCORED_LEVELS = 4  # A site has q⁴ ways to change, and each needs a score.
_COUNTED_SITES = 12  # No experiment has every combination of settings on more sites.


@dataclass(frozen=True, kw_only=True)
class Prepared(Problem):
    """A problem with what is known of it before any model.

    Attributes:
        purities: Model-free purities of the first sites, with their errors.
        agreement: The test of whether the settings agree with one another.
        shots: All shots in the problem's order, if a feature needs them. Otherwise a rank keeps its share.
    """

    purities: list[tuple[float, float]]
    agreement: Tested | None
    shots: Shots | None


class Problems:
    """Shots prepared in any order. What a diagnosis has prepared, the fit need not prepare again."""

    def __init__(self, prepare: Callable[[Order], Prepared]) -> None:
        self._prepare = prepare
        self._lent: dict[Order, Prepared] = {}

    def lend(self, order: Order) -> Prepared:
        """For work that draws none of the problem's random numbers."""
        self._lent[order] = self.take(order)
        return self._lent[order]

    def take(self, order: Order) -> Prepared:
        return self._lent.pop(order, None) or self._prepare(order)


def prepare(
    shots: Shots, options: Options, progress: Progress = silent, order: Order = None, checks: bool = True
) -> Prepared:
    """Randomness depends only on the seed and the number of shots, so a resumed run repeats itself.

    The `checks` that need no model serve only a verdict, and can take a second.
    """
    given = merged(shots)
    apparatus = Apparatus.of(shots.settings, options.readout, shots.calibration)
    rng = np.random.default_rng([options.seed, shots.total])
    if given.preparations is None:
        ordered, packed, design = _of_state(given, apparatus, options, order)
        usual_bond = limits.MAX_BOND
    else:
        ordered, packed, design = _of_process(given, apparatus, options, order)
        usual_bond = _PROCESS_BOND

    # The checks that need no model take only the shots that have all their sites.
    whole = _without_lost_sites(given)
    design_of_whole = design if whole is given or whole is None else describe(whole)
    capabilities = _capabilities(given, apparatus, design, options).facing(
        {
            Obstacle.MOSTLY_LOST: whole is None,
            Obstacle.UNEVEN_SETTINGS: not design_of_whole.isotropic,
            Obstacle.FEW_SHOTS: (whole or given).total < _SHADOW_SHOTS,
        }
    )
    purities = []
    if checks and whole and capabilities.has(Feature.PURITY_CHECKS):
        purities = block_purities(whole, design_of_whole, apparatus, rng)
    agreement = None
    if checks and whole and capabilities.has(Feature.SETTINGS_AGREEMENT):
        agreement = compare_settings(whole, rng.spawn(1)[0])

    needed = capabilities.has(Feature.TARGET_MODEL_FREE) or capabilities.has(Feature.DEVIANCE)
    return Prepared(
        schedule=Schedule(packed, rng, options.max_bond or usual_bond, progress),
        design=design,
        capabilities=capabilities,
        options=options,
        order=order,
        coupling=options.coupling or shots.coupling,
        purities=purities,
        agreement=agreement,
        shots=ordered if needed else None,
    )


def _of_state(
    shots: Shots, apparatus: Apparatus, options: Options, order: Order
) -> tuple[Shots, PackedShots, Design]:
    if order:
        shots = shots.on_sites(order)
        apparatus = apparatus.on_sites(order)
    packed = PackedShots(shots, apparatus, options.compute)
    # This refuses at once a job whose search would not fit in memory.
    packed.stride(min(SEARCH_BOND, options.max_bond or SEARCH_BOND))
    return shots, packed, describe(shots, order)


def _of_process(
    shots: Shots, apparatus: Apparatus, options: Options, order: Order
) -> tuple[Shots, PackedShots, Design]:
    """The process's own shots, and those of its Choi state with their design. `order` is the Choi state's."""
    sites = listed(order, 2 * shots.sites)[::2] // 2
    shots = shots.on_sites(sites.tolist())
    choi = merged(choi_shots(shots))
    design = describe(choi, tuple(sites.repeat(2).tolist()))
    choices = (len(grouped(choi.settings.on_sites([k]))[0]) for k in range(min(choi.sites, _COUNTED_SITES)))
    if design.settings == math.prod(choices):
        # Every combination was measured, and each may be needed.
        design = replace(design, groups=None, random=False)
    return shots, PackedShots(choi, apparatus.on_sites(sites.tolist()).for_choi(), options.compute), design


def _without_lost_sites(shots: Shots) -> Shots | None:
    """The shots that have all their sites, if those are most."""
    if shots.measured is None:
        return shots
    complete = shots.measured.all(1)
    return shots.select(complete) if 2 * shots.counts @ complete > shots.total else None


def of_the_data(shots: Shots, apparatus: Apparatus) -> Capabilities:
    """What the kind of the shots allows, whatever their settings."""
    process = shots.preparations is not None
    return Capabilities().facing(
        {
            Obstacle.PROCESS: process,
            Obstacle.PROJECTORS: shots.exposure is not None,
            Obstacle.JOINT_READOUT: apparatus.joint is not None,
            Obstacle.LOST_SITES: shots.measured is not None,
            Obstacle.QUDITS: shots.dim != 2,
            Obstacle.MORE_OUTCOMES: shots.settings.results != shots.dim,
            Obstacle.LARGE_SITES: shots.dim > _MOST_SCORED_LEVELS,
            Obstacle.ONE_SITE: shots.sites == 1 and not process,
            Obstacle.LONG_CHAIN: shots.sites * math.log2(shots.dim) > MOST_SITES,
        }
    )


def _capabilities(shots: Shots, apparatus: Apparatus, design: Design, options: Options) -> Capabilities:
    outcomes = len(shots.settings) * float(shots.settings.results) ** min(shots.sites, 64)
    independent = design.isotropic or (design.random and not design.aimed)
    return of_the_data(shots, apparatus).facing(
        {
            Obstacle.FEW_RECORDS: len(shots) < options.compute.ranks.size,
            Obstacle.MANY_OUTCOMES: outcomes > min(_LISTED_OUTCOMES, shots.total / _SHOTS_PER_OUTCOME),
            Obstacle.CHOSEN_SETTINGS: not independent,
            Obstacle.BLIND_SETTINGS: design.blind_pair is not None,
        }
    )
