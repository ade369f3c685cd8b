"""Shots prepared for training: merged, packed once, and bound to an engine."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from torchqst import limits
from torchqst.errors import InputError
from torchqst.kernels.fused import FusedEngine
from torchqst.likelihood.packing import pack
from torchqst.likelihood.plain import TorchEngine
from torchqst.likelihood.ranks import Ranks
from torchqst.likelihood.trees import Patterns, TreeEngine
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.shots import Shots

# Single precision errs by 1e-7 a site. That averages out over records but not over counts, and past this
# |counts|·√sites it would add up to a few thousandths of a nat, where fits stop.
_DOUBLE_FROM = 2e4
_CACHE_SHARE, _CACHE_BYTES = 0.25, 4e9  # Modest, since recomputing environments adds only a third to a sweep.
_SMALL_CACHE = 2**26  # Bytes that are not worth asking the system about.


@dataclass(frozen=True)
class Compute:
    """Where and how the sums over shots run.

    Attributes:
        device: A torch device. Anything but the CPU takes the torch path.
        fused: Whether the CPU uses the fused kernels.
        double: Whether to sum in double precision even where single would do.
        memory: Bytes that cached environments may take. By default a quarter of what is free, up to 4 GB.
        ranks: The processes that share the shots.
    """

    device: str = "cpu"
    fused: bool = True
    double: bool = False
    memory: float | None = None
    ranks: Ranks = field(default_factory=Ranks)

    def __post_init__(self) -> None:
        if self.memory is not None:
            limits.check_range("the memory budget in bytes", self.memory, 1, 2**60)
        try:
            torch.zeros(1, device=self.device)
        except (RuntimeError, AssertionError, ImportError) as error:
            reason = str(error).partition("\n")[0][:200]
            raise InputError(f"the torch device {self.device!r} cannot be used: {reason}") from error

    def alone(self) -> "Compute":
        """The same, for work that this process does by itself."""
        return replace(self, ranks=Ranks())


class PackedShots:
    """Shots as an apparatus recorded them, with their engines, each built on first use.

    A model takes these in place of a `Batch`, and gives ln p for the records of this rank.

    Attributes:
        shots: The records that this rank holds, which are the rows `mine` of all. Engines see only these.
        counts: (records,) as floats: the shots' counts, unless other weights were given.
        real: The type of the numbers that the engines multiply.
    """

    def __init__(
        self,
        shots: Shots,
        apparatus: Apparatus | None = None,
        compute: Compute | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self.apparatus, self.compute = apparatus or Apparatus(), compute or Compute()
        self.sharp = self.apparatus.sharp
        if len(shots) < self.compute.ranks.size:
            self.compute = self.compute.alone()
        self.ranks = self.compute.ranks
        self.mine = self.ranks.share(len(shots))
        self.shots = shots if self.ranks.size == 1 else shots.select(np.arange(len(shots))[self.mine])
        self.sites, self.dim = shots.sites, shots.dim
        self.counts = (shots.counts if weights is None else weights).astype(np.float64)
        if self.counts.shape != (len(shots),) or not (
            self.counts.min() >= 0 and 0 < self.counts.sum() < np.inf
        ):
            raise InputError(f"expected {len(shots)} finite weights that are not negative and not all 0")
        self.total = float(self.counts.sum())
        large = float(np.linalg.norm(self.counts)) * math.sqrt(self.sites) > _DOUBLE_FROM
        self.real = np.float64 if self.compute.double or large else np.float32
        self._engines: dict[bool, FusedEngine] = {}

    def __len__(self) -> int:
        return len(self.counts)

    def engine(self, operators: bool) -> FusedEngine:
        """The engine for chains of operators, or that for amplitudes, which needs a sharp apparatus."""
        if operators not in self._engines:
            effects = pack(self.shots, self.apparatus, operators, self.real)
            if not self.compute.fused or self.compute.device != "cpu":
                self._engines[operators] = TorchEngine(effects, self.compute.device)
            elif operators and (patterns := self._patterns()):
                self._engines[operators] = TreeEngine(effects, patterns)
            else:
                self._engines[operators] = FusedEngine(effects)
        return self._engines[operators]

    def sharpened(self) -> "PackedShots":
        """The same records as if the apparatus were perfect, which is what sweeps take."""
        return self if self.sharp else self._perfect

    @cached_property
    def _perfect(self) -> "PackedShots":
        other = copy.copy(self)
        other.apparatus, other.sharp, other._engines = Apparatus(), True, {}
        return other

    def _patterns(self) -> Patterns | None:
        """What `TreeEngine` needs, if the records have patterns to share."""
        shots, table = self.shots, self.shots.settings
        if self.sites < 4 or (table.kind != "bases" and 4 * len(table) > len(shots)):
            return None
        if table.kind != "bases":
            return Patterns(shots.setting, lambda site: shots.outcomes[:, site])
        return Patterns(
            np.zeros(len(shots), np.int64),
            lambda site: (
                table.table[:, site][shots.setting] * np.uint8(table.results) + shots.outcomes[:, site]
            ),
        )

    def mean(self, values: np.ndarray) -> float:
        """The mean over all shots of values (records,) that each rank gives for its own."""
        return float(self.ranks.total(np.array([self.counts[self.mine] @ values]))[0]) / self.total

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Values (records, ...) from each rank's values for its own."""
        return self.ranks.gather(values, self.mine, len(self))

    def sample(self, size: int, rng: np.random.Generator, everywhere: bool = False) -> "PackedShots":
        """At most `size` records, drawn at random. Every rank gets them all, and saves round trips.

        If that is all records they stay shared out, unless they are wanted `everywhere`.
        """
        if size >= len(self) and (self.ranks.size == 1 or not everywhere):
            return self
        chosen = (
            np.arange(len(self)) if size >= len(self) else np.sort(rng.choice(len(self), size, replace=False))
        )
        if self.ranks.size == 1:
            return PackedShots(self.shots.select(chosen), self.apparatus, self.compute)
        held = (chosen >= self.mine.start) & (chosen < self.mine.stop)
        rows, shots = chosen[held] - self.mine.start, self.shots
        parts = shots.outcomes[rows], shots.settings.table[shots.setting[rows]]
        outcomes, table = (self.ranks.gather(part, held, len(chosen)) for part in parts)
        drawn = Shots(outcomes, replace(shots.settings, table=table), counts=self.counts[chosen])
        return PackedShots(drawn, self.apparatus, self.compute.alone())

    def stride(self, bond: int) -> int:
        """1 if the memory budget lets a sweep store every environment, else √sites to store 2·√sites."""
        one, memory = len(self.shots) * bond * 2 * self.real().itemsize, self.compute.memory
        if memory is None and one * self.sites < _SMALL_CACHE:
            return 1
        free = limits.free_memory()
        if one * (self.sites + 2) <= min(memory or min(_CACHE_SHARE * free, _CACHE_BYTES), free):
            return 1
        what = f"a sweep over {len(self.shots):,} records of {self.sites} sites at bond {bond}"
        limits.check_memory(what, one * min(self.sites + 2, 2 * math.isqrt(self.sites) + 4), memory)
        return math.isqrt(self.sites)
