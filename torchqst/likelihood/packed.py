"""Shots prepared for training: merged, packed once, and bound to an engine."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import brentq

from torchqst import limits
from torchqst.errors import InputError
from torchqst.kernels.fused import FusedEngine
from torchqst.likelihood.conditional import ConditionalEngine
from torchqst.likelihood.listed import ListedEngine
from torchqst.likelihood.packing import pack
from torchqst.likelihood.plain import TorchEngine
from torchqst.likelihood.ranks import Ranks
from torchqst.likelihood.trees import Patterns, TreeEngine
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.inputs import balanced
from torchqst.measurement.shots import Shots
from torchqst.models import chain

# Single precision errs by 1e-7 a site. That averages out over records but not over counts, and past this
# |counts|·√sites it would add up to a few thousandths of a nat, where fits stop.
_DOUBLE_FROM = 2e4
# The cache is modest, since recomputing environments adds only a third to a sweep.
_CACHE_SHARE = 0.25
_CACHE_BYTES = 4e9
_COMPLETE = 0.25  # A start needs only the records with no lost site, if they are this share of the shots.
_SMALL_CACHE = 2**26  # Bytes that are not worth asking the system about.
_SHARE_TOLERANCE = 0.02  # A budget of records need not be met more closely.
_TREE_SITES = 4  # A shorter chain has no stretches worth sharing.
_TREE_RECORDS = 4  # Beyond Pauli bases, records share patterns only if a setting has so many.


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
        sharp: Whether every record's effect has rank one.
        listed: Whether the effects are no products over the sites, so that all outcomes must be listed.
        real: The type of the numbers that the engines multiply.
    """

    def __init__(
        self,
        shots: Shots,
        apparatus: Apparatus | None = None,
        compute: Compute | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self.apparatus = apparatus or Apparatus()
        self.compute = compute or Compute()
        self.sites = shots.sites
        self.dim = shots.dim
        lost = shots.measured is not None
        joint = self.apparatus.joint is not None
        if shots.preparations is not None:
            raise InputError(
                "these are shots of a process; give them to `fit`, or train a `Process` on their batches"
            )
        if joint and lost:
            raise InputError("a joint readout matrix cannot be applied to shots with lost sites")
        self.listed = joint or shots.exposure is not None
        plain = not (lost or self.listed or self.apparatus.process)
        self.sharp = plain and self.apparatus.sharp
        self._whole = None if plain else shots

        # Only plain records are shared out among the ranks.
        if not plain or len(shots) < self.compute.ranks.size:
            self.compute = self.compute.alone()
        self.ranks = self.compute.ranks
        self.mine = self.ranks.share(len(shots))
        self.shots = shots if self.ranks.size == 1 else shots.select(np.arange(len(shots))[self.mine])

        self.counts = _checked_weights(shots.counts if weights is None else weights, len(shots))
        self.total = float(self.counts.sum())
        large = float(np.linalg.norm(self.counts)) * math.sqrt(self.sites) > _DOUBLE_FROM
        self.real = np.float64 if self.compute.double or large or self.listed else np.float32
        self._engines: dict[bool, FusedEngine] = {}

    def __len__(self) -> int:
        return len(self.counts)

    def engine(self, operators: bool) -> FusedEngine:
        """The engine for chains of operators, or that for amplitudes, which needs a sharp apparatus."""
        if not (operators or self.sharp):
            raise InputError("a sweep cannot take lost sites or single projectors; give these shots to `fit`")
        if operators not in self._engines:
            self._engines[operators] = self._new_engine(operators)
        return self._engines[operators]

    def _new_engine(self, operators: bool) -> FusedEngine:
        if self.apparatus.process:
            inner = replace(self.apparatus, process=False)
            compute = replace(self.compute, double=self.real == np.float64)
            return ConditionalEngine(self.shots, lambda part: PackedShots(part, inner, compute).engine(True))
        if self.listed:
            joint = self.apparatus.joint
            inner = self.apparatus if joint is None else Apparatus()
            compute = replace(self.compute, double=True)
            return ListedEngine(
                self.shots, joint, lambda cells: PackedShots(cells, inner, compute).engine(True)
            )
        effects = pack(self.shots, self.apparatus, operators, self.real)
        if not self.compute.fused or self.compute.device != "cpu":
            return TorchEngine(effects, self.compute.device)
        patterns = self._patterns() if operators else None
        return TreeEngine(effects, patterns) if patterns else FusedEngine(effects)

    def sharpened(self) -> "PackedShots":
        """The records as if the apparatus were perfect, which is what sweeps take to find a start."""
        return self if self.sharp else self._perfect

    def filtered(self, core: chain.Chain, power: int = 1) -> chain.Chain:
        """A state as the `sharpened` records of a process see it; or with the power −1, back from that."""
        if not self.apparatus.process:
            return core
        _, filters = self._balanced
        return [np.linalg.matrix_power(f, power) @ tensor for f, tensor in zip(filters, core, strict=True)]

    @cached_property
    def _balanced(self) -> tuple[Shots, np.ndarray]:
        return balanced(_as_plain(self.shots))

    @cached_property
    def _perfect(self) -> "PackedShots":
        if self.apparatus.process:
            shots, _ = self._balanced
            return PackedShots(shots, None, self.compute)
        if self._whole:
            return PackedShots(_as_plain(self._whole), None, self.compute)
        other = copy.copy(self)
        other.apparatus = Apparatus()
        other.sharp = True
        other._engines = {}
        return other

    def _patterns(self) -> Patterns | None:
        """What `TreeEngine` needs, if the records have patterns to share."""
        shots = self.shots
        settings = shots.settings
        pauli = settings.kind == "bases"
        repeated = _TREE_RECORDS * len(settings) <= len(shots)
        if self.sites < _TREE_SITES or not (pauli or repeated):
            return None

        def letters(site: int) -> np.ndarray:
            """(records,) a number for each effect, where 0 is a lost site."""
            codes = shots.outcomes[:, site].astype(np.int16) + 1
            if pauli:
                codes += settings.table[:, site][shots.setting] * np.int16(settings.results)
            return codes if shots.measured is None else codes * shots.measured[:, site]

        contexts = np.zeros(len(shots), np.int64) if pauli else shots.setting
        return Patterns(contexts, letters)

    def mean(self, values: np.ndarray) -> float:
        """The mean over all shots of values (records,) that each rank gives for its own."""
        own_sum = np.array([self.counts[self.mine] @ values])
        return float(self.ranks.total(own_sum)[0]) / self.total

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Values (records, ...) from each rank's values for its own."""
        return self.ranks.gather(values, self.mine, len(self))

    def sample(self, size: int, rng: np.random.Generator, everywhere: bool = False) -> "PackedShots":
        """At most `size` records, drawn at random. Every rank gets them all, and saves round trips.

        If that is all records they stay shared out, unless they are wanted `everywhere`.
        """
        all_records = size >= len(self)
        must_gather = everywhere and self.ranks.size > 1
        if self.listed or (all_records and not must_gather):
            return self
        chosen = np.arange(len(self)) if all_records else np.sort(rng.choice(len(self), size, replace=False))
        return self._of_records(chosen, self.counts[chosen])

    def thinned(
        self, size: int, rng: np.random.Generator, everywhere: bool = False, most_share: float = 1.0
    ) -> "PackedShots":
        """As `sample`, but of single shots, so that the records' counts keep their own shot noise.

        It has about `size` records at most, and no more than the `most_share` of the shots.
        """
        share = min(most_share, 1.0)

        def excess(trial: float) -> float:
            return float(np.sum(1 - (1 - trial) ** self.counts)) - size

        if excess(share) > 0:
            share = brentq(excess, 0, share, xtol=1e-15, rtol=_SHARE_TOLERANCE)
        if self.listed or share == 1:
            return self.sample(len(self), rng, everywhere)
        kept = rng.binomial(self.counts.astype(np.int64), share)
        return self._of_records(np.flatnonzero(kept), kept[kept > 0])

    def _of_records(self, chosen: np.ndarray, counts: np.ndarray) -> "PackedShots":
        """Some records (chosen,) with these counts (chosen,), on every rank."""
        shots = self.shots
        if self.ranks.size == 1:
            drawn = shots.select(chosen)
            drawn.counts = counts.astype(shots.counts.dtype)
            return PackedShots(drawn, self.apparatus, self.compute)
        held = (chosen >= self.mine.start) & (chosen < self.mine.stop)
        rows = chosen[held] - self.mine.start
        outcomes = self.ranks.gather(shots.outcomes[rows], held, len(chosen))
        table = self.ranks.gather(shots.settings.table[shots.setting[rows]], held, len(chosen))
        drawn = Shots(outcomes, replace(shots.settings, table=table), counts=counts)
        return PackedShots(drawn, self.apparatus, self.compute.alone())

    def spread(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count,) records in random order, each about as often as its share of the shots says."""
        places = (np.arange(count) + rng.random()) * self.total / count
        return rng.permutation(np.searchsorted(self.counts.cumsum(), places).clip(max=len(self) - 1))

    def stride(self, bond: int) -> int:
        """1 if the memory budget lets a sweep store every environment, else √sites to store 2·√sites."""
        env_bytes = len(self.shots) * bond * 2 * self.real().itemsize
        memory = self.compute.memory
        if memory is None and env_bytes * self.sites < _SMALL_CACHE:
            return 1
        free = limits.free_memory()
        budget = memory or min(_CACHE_SHARE * free, _CACHE_BYTES)
        all_envs = self.sites + 2
        if env_bytes * all_envs <= min(budget, free):
            return 1
        stride = math.isqrt(self.sites)
        stored_envs = min(all_envs, 2 * stride + 4)
        what = f"a sweep over {len(self.shots):,} records of {self.sites} sites at bond {bond}"
        limits.check_memory(what, env_bytes * stored_envs, memory)
        return stride


def _checked_weights(weights: np.ndarray, records: int) -> np.ndarray:
    """The weights (records,) as floats."""
    weights = weights.astype(np.float64)
    if weights.shape == (records,) and weights.min() >= 0 and 0 < weights.sum() < np.inf:
        return weights
    raise InputError(f"expected {records} finite weights that are not negative and not all 0")


def _as_plain(shots: Shots) -> Shots:
    """Shots in whole bases that are near enough to these to start from. Lost outcomes are drawn at random."""
    outcomes = shots.outcomes
    counts = shots.counts
    if shots.exposure is not None:
        counts = np.ceil(counts * shots.exposure.mean() / shots.exposure)
    if shots.measured is not None:
        complete = shots.measured.all(1)
        if counts @ complete >= _COMPLETE * shots.total:
            return shots.select(complete)
        drawn = np.random.default_rng(0).integers(shots.settings.results, size=outcomes.shape, dtype=np.uint8)
        outcomes = np.where(shots.measured, outcomes, drawn)
    return Shots(outcomes, shots.settings, setting=shots.setting, counts=counts)
