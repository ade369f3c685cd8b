"""Shots prepared for training: merged, packed once, and bound to an engine."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.shots import Shots
from torchqst.training.branching import MOST_SITES, BranchingEngine
from torchqst.training.engine import Engine, TorchEngine
from torchqst.training.features import pack
from torchqst.training.fused import FusedEngine
from torchqst.training.ranks import Ranks


@dataclass(frozen=True)
class Compute:
    """Where and how the sums over shots run.

    Attributes:
        device: A torch device. Anything but the CPU takes the torch path.
        fused: Whether the CPU uses the fused kernels.
        double: Double precision, which takes the torch path.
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


class Records:
    """Shots with their engines, each built on first use.

    Attributes:
        shots: The records that this rank holds, which are the rows `mine` of all. Engines see only these.
        counts: (records,) as floats: the shots' counts, unless other weights were given.
        readout: (sites, q, q) confusion matrices, or None.
    """

    def __init__(
        self,
        shots: Shots,
        readout: np.ndarray | None = None,
        compute: Compute | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self.readout, self.compute = readout, compute or Compute()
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
        # Rounding errors average out over records but not over counts, and must stay far below one nat.
        self.double = self.compute.double or float(np.linalg.norm(self.counts)) * math.sqrt(self.sites) > 2e4
        self._engines: dict[bool, Engine] = {}
        self._offsets: dict[bool, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.counts)

    def engine(self, operators: bool) -> Engine:
        """The engine for chains of operators, or that for amplitudes, which ignores readout error."""
        if operators not in self._engines:
            readout = self.readout if operators else None
            features = pack(self.shots, operators=operators, readout=readout, double=self.double)
            fused = self.compute.fused and self.compute.device == "cpu" and not self.double
            self._offsets[operators] = self.gather(features.offsets)
            engine: Engine
            if not fused:
                engine = TorchEngine(features, operators=operators, device=self.compute.device)
            elif operators and (labels := self._labels()) is not None:
                engine = BranchingEngine(features, labels)
            else:
                engine = FusedEngine(features)
            self._engines[operators] = engine
        return self._engines[operators]

    def _labels(self) -> np.ndarray | None:
        """What `BranchingEngine` needs, if the chain is short and its records have starts to share."""
        shots, table = self.shots, self.shots.settings
        if not 4 <= self.sites <= MOST_SITES or (table.kind != "bases" and 4 * len(table) > len(shots)):
            return None
        bases = table.table[shots.setting] if table.kind == "bases" else shots.setting[:, None]
        return bases.astype(np.int64) * table.results + shots.outcomes

    def offsets(self, operators: bool) -> np.ndarray:
        """(records,) what to add to that engine's normalised logs to get log-probabilities."""
        self.engine(operators)
        return self._offsets[operators]

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Values (records, ...) from each rank's values for its own."""
        return self.ranks.gather(values, self.mine, len(self))

    def sample(self, size: int, rng: np.random.Generator) -> "Records":
        """At most `size` records, drawn at random. Every rank gets them all, and saves round trips."""
        if size >= len(self):
            return self
        chosen = np.sort(rng.choice(len(self), size, replace=False))
        if self.ranks.size == 1:
            return Records(self.shots.select(chosen), self.readout, self.compute)
        held = (chosen >= self.mine.start) & (chosen < self.mine.stop)
        rows, shots = chosen[held] - self.mine.start, self.shots
        parts = shots.outcomes[rows], shots.settings.table[shots.setting[rows]]
        outcomes, table = (self.ranks.gather(part, held, size) for part in parts)
        drawn = Shots(outcomes, replace(shots.settings, table=table), counts=self.counts[chosen])
        return Records(drawn, self.readout, self.compute.alone())

    def stride(self, bond: int) -> int:
        """1 if the memory budget lets a sweep store every environment, else √sites to store 2·√sites."""
        one, memory = len(self.shots) * bond * (16 if self.double else 8), self.compute.memory
        if memory is None and one * self.sites < 2**26:
            return 1
        free = limits.free_memory()
        # Recomputing adds only a third to a sweep, so the default budget is modest.
        if one * (self.sites + 2) <= min(memory or min(free / 4, 4e9), free):
            return 1
        what = f"a sweep over {len(self.shots):,} records of {self.sites} sites at bond {bond}"
        limits.check_memory(what, one * min(self.sites + 2, 2 * math.isqrt(self.sites) + 4), memory)
        return math.isqrt(self.sites)


def merged(shots: Shots) -> Shots:
    """The same shots with equal settings and equal records joined, in order of first appearance."""
    if not shots.counts.all():
        shots = shots.select(shots.counts > 0)
    first, label = _distinct(shots.settings.table)
    setting = label[shots.setting]
    if np.bincount(setting).max() == 1:
        return shots
    keys = np.concatenate([setting[:, None].view(np.uint8), shots.outcomes], 1)
    kept, record = _distinct(keys)
    counts = np.bincount(record, shots.counts)
    return Shots(shots.outcomes[kept], shots.settings[first], setting=setting[kept], counts=counts)


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first appears, and each row's number among them."""
    raw = np.ascontiguousarray(table).reshape(len(table), -1).view(np.uint8)
    # Random settings already differ in their first bytes, which spares sorting a large table.
    for width in (48, raw.shape[1]):
        part = np.ascontiguousarray(raw[:, :width])
        rows = part.view(f"V{part.shape[1]}")[:, 0]
        _, first, label = np.unique(rows, return_index=True, return_inverse=True)
        if len(first) == len(raw) or width >= raw.shape[1]:
            break
    order = np.argsort(first)
    return first[order], np.argsort(order)[label]
