"""What a user may say about a fit, and the problem that training is given."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.likelihood.packed import Compute
from torchqst.measurement.design import Design
from torchqst.models.graphs import Edges
from torchqst.models.order import Order, listed
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Capabilities
from torchqst.training.lbfgs import BATCH_PRECISION, PRECISION
from torchqst.training.leftover_noise import Noise, own_noise
from torchqst.training.links import Link, strong
from torchqst.training.schedule import Schedule

MODELS = ("auto", "pure", "mixed")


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


class MissedLinks(NamedTuple):
    """Strong correlations that a model lacks, what they would need, and the user's hints."""

    bond: int
    parameters: int
    order_given: bool
    coupling_given: bool


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Shots made ready to train on, as `tomography/preparation.py` does it.

    The schedule and the design have the sites in `order`. All else has the user's site numbers.

    Attributes:
        coupling: The device's graph, from the options or else from the shots.
        links: The correlations between the sites, or None if no site was left unexplained.
        beyond: The links, if no chain will hold them.
    """

    schedule: Schedule
    design: Design
    capabilities: Capabilities
    options: Options
    order: Order
    coupling: Edges
    links: Sequence[Link] | None = None
    beyond: MissedLinks | None = None
    _noise: dict[Ansatz, Noise] = field(default_factory=dict)

    @property
    def process(self) -> bool:
        """Whether the state is the Choi state of a process."""
        return self.schedule.shots.apparatus.process

    @property
    def sites(self) -> tuple[int, ...]:
        """The user's sites along the chain. For a process, each stands for an input and its output."""
        along = listed(self.order, self.schedule.shots.sites)
        return tuple((along[::2] // 2 if self.process else along).tolist())

    @property
    def mixed(self) -> bool:
        """Whether the model may be mixed."""
        return self.options.model != "pure"

    def leaves_the_chain(self, coupling: Edges = ()) -> bool:
        """Whether gates join sites that lie apart along the chain. Without any coupling, the links tell."""
        linked = [link.sites for link in strong(self.links or ()) if self.order]
        place = np.argsort(self.sites)
        return any(np.ptp(place[list(group)]) >= len(group) for group in coupling or self.coupling or linked)

    def sharpened(self) -> Self:
        """The problem as if the apparatus were perfect."""
        if self.schedule.shots.sharp:
            return self
        schedule = replace(self.schedule, shots=self.schedule.shots.sharpened())
        return replace(self, schedule=schedule, _noise={})

    def noise(self, ansatz: Ansatz) -> Noise:
        """`own_noise` of a model, which several steps of a fit ask for."""
        if ansatz not in self._noise:
            self._noise[ansatz] = own_noise(ansatz, self.schedule.shots)
        return self._noise[ansatz]

    def after(self, trained: int) -> Self:
        """Converge well within what the shots past `trained` can gain, so that R_succ measures just that."""
        new_share = 1 - trained / self.schedule.shots.total
        precision = float(np.clip(BATCH_PRECISION * new_share, PRECISION / 100, PRECISION))
        return replace(self, schedule=replace(self.schedule, precision=precision))
