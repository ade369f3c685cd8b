"""What a user may say about a fit, and shots made ready for one."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.estimation import shadows
from torchqst.estimation.assessment import Finding
from torchqst.estimation.consistency import Inconsistency, compare_settings
from torchqst.estimation.design import Design, describe
from torchqst.estimation.goodness import listable
from torchqst.estimation.links import Link
from torchqst.estimation.misfit import Noise, own_noise
from torchqst.estimation.virtual import BATCH_PRECISION
from torchqst.likelihood.packed import Compute, PackedShots
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.inputs import choi_shots
from torchqst.measurement.shots import Shots, grouped, merged
from torchqst.models.graphs import Edges
from torchqst.models.order import Order, listed
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import PRECISION
from torchqst.training.schedule import SEARCH_BOND, Progress, Schedule, silent

MODELS = ("auto", "pure", "mixed")
_PROCESS_BOND = 16  # A process is always fitted as operators, whose cost grows as the bond's fourth power.
_SHADOW_SHOTS = 500  # With fewer, the error bars of estimates that need no model cannot be believed.


@dataclass(frozen=True)
class Options:
    """What a user may say about a fit. `readout` is (sites, q, q), and `order` a word or the order itself."""

    model: str = "auto"
    max_bond: int | None = None
    readout: np.ndarray | None = None
    seed: int = 0
    replicas: int = 0
    compute: Compute = field(default_factory=Compute)
    order: str | tuple[int, ...] = "auto"
    coupling: Edges = ()

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"unknown model {self.model!r}; choose {', '.join(MODELS)}")
        store = functools.partial(object.__setattr__, self)
        if self.max_bond is not None:
            store("max_bond", limits.whole("the largest bond", self.max_bond, 1, limits.MAX_BOND))
        store("seed", limits.whole("the seed", self.seed, 0, 2**63))
        store("replicas", limits.whole("the number of replicas", self.replicas, 0, 10_000))
        if self.replicas == 1:
            raise InputError("one replica has no spread; ask for none, or for at least 2")
        # JSON gives lists.
        store("order", self.order if isinstance(self.order, str) else tuple(self.order))
        store("coupling", tuple(map(tuple, self.coupling)))


@dataclass(frozen=True)
class Problem:
    """Shots made ready: the schedule that trains on them, and what needs them all in one place.

    The schedule, the design and `shots` have the sites in `order`. All else has the user's site numbers.

    Attributes:
        purities: Model-free purities of the first sites, with their errors.
        compared: The test of whether the settings agree with one another.
        fair: Whether a classical shadow of all the sites can be useful.
        shots: The shots with equal records merged, if that shadow, a deviance or bounds may need them.
        coupling: The device's graph, from the options or else from the shots.
        links: The correlations between the sites, or None if no site was left unexplained.
        beyond: The finding that no chain will hold these links.
    """

    schedule: Schedule
    design: Design
    purities: list[tuple[float, float]]
    compared: Inconsistency | None
    fair: bool
    shots: Shots | None
    options: Options
    order: Order
    coupling: Edges
    links: Sequence[Link] | None = None
    beyond: Finding | None = None
    _noise: dict[Ansatz, Noise] = field(default_factory=dict)

    @classmethod
    def of(
        cls, shots: Shots, options: Options, progress: Progress = silent, order: Order = None
    ) -> "Problem":
        """Randomness depends only on the seed and the number of shots, so a resumed run repeats itself."""
        given, known = merged(shots), Apparatus.of(shots.settings, options.readout, shots.calibration)
        coupling = options.coupling or shots.coupling
        if shots.preparations is not None:
            return cls._of_process(given, known, options, progress, order, coupling)
        shots, apparatus = (given.on_sites(order), known.on_sites(order)) if order else (given, known)
        packed = PackedShots(shots, apparatus, options.compute)
        packed.stride(min(SEARCH_BOND, options.max_bond or SEARCH_BOND))
        rng = np.random.default_rng([options.seed, shots.total])
        design = describe(shots, order)
        # The checks that need no model take whole shots, whose sites are read one by one.
        plain: Shots | None = None if packed.listed else given
        if given.measured is not None:
            complete = given.measured.all(1)
            plain = given.select(complete) if 2 * given.counts @ complete > given.total else None
        own = design if plain is given or plain is None else describe(plain)
        fair = plain is not None and own.isotropic and plain.total >= _SHADOW_SHOTS
        purities = shadows.block_purities(plain, own, known, rng) if plain and fair else []
        fair = fair and shots.sites <= shadows.MOST_SITES and plain is given
        blind = design.blind_pair is not None and plain is given
        return cls(
            Schedule(packed, rng, options.max_bond or limits.MAX_BOND, progress),
            design,
            purities,
            compare_settings(plain, rng.spawn(1)[0]) if plain else None,
            fair,
            shots if fair or listable(shots) or blind else None,
            options,
            order,
            coupling,
        )

    @classmethod
    def _of_process(
        cls,
        shots: Shots,
        known: Apparatus,
        options: Options,
        progress: Progress,
        order: Order,
        coupling: Edges,
    ) -> "Problem":
        """That of the Choi state. Its inputs were chosen, so no estimate that needs no model holds."""
        own = listed(order, 2 * shots.sites)[::2] // 2
        shots, apparatus = shots.on_sites(own.tolist()), known.on_sites(own.tolist()).for_choi()
        choi, rng = merged(choi_shots(shots)), np.random.default_rng([options.seed, shots.total])
        design = describe(choi, tuple(own.repeat(2).tolist()))
        if design.settings == math.prod(
            len(grouped(choi.settings.on_sites([k]))[0]) for k in range(min(choi.sites, 12))
        ):
            # Every combination was measured, and each may be needed.
            design = replace(design, groups=None, random=False)
        schedule = Schedule(
            PackedShots(choi, apparatus, options.compute), rng, options.max_bond or _PROCESS_BOND, progress
        )
        return cls(
            schedule, design, [], None, False, shots if listable(shots) else None, options, order, coupling
        )

    @property
    def process(self) -> bool:
        """Whether the state is the Choi state of a process. `shots` are then still those of the process."""
        return self.schedule.shots.apparatus.process

    @property
    def sites(self) -> tuple[int, ...]:
        """The user's sites along the chain. For a process, each stands for an input and its output."""
        step = 1 + self.process
        return tuple((listed(self.order, self.schedule.shots.sites)[::step] // step).tolist())

    @property
    def mixed(self) -> bool:
        """Whether the model may be mixed."""
        return self.options.model != "pure"

    @property
    def independent(self) -> bool:
        """Whether each site's settings were drawn regardless of the others', as `Direct` needs."""
        random = self.design.isotropic or (self.design.random and not self.design.aimed)
        return random and not (self.schedule.shots.listed or self.process)

    def sharpened(self) -> "Problem":
        """The problem as if the apparatus were perfect."""
        if self.schedule.shots.sharp:
            return self
        return replace(
            self, schedule=replace(self.schedule, shots=self.schedule.shots.sharpened()), _noise={}
        )

    def noise(self, ansatz: Ansatz) -> Noise:
        """`own_noise` of a model, which several steps of a fit ask for."""
        if ansatz not in self._noise:
            self._noise[ansatz] = own_noise(ansatz, self.schedule.shots)
        return self._noise[ansatz]

    def after(self, trained: int) -> "Problem":
        """Converge well within what the shots past `trained` can gain, so that R_succ measures just that."""
        precision = min(
            PRECISION, max(PRECISION / 100, BATCH_PRECISION * (1 - trained / self.schedule.shots.total))
        )
        return replace(self, schedule=replace(self.schedule, precision=precision))
