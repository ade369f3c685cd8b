"""The families of states that a fit chooses among, from a pure chain to a general mixed one."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchqst.models import chain
from torchqst.models.bursts import Bursts
from torchqst.models.channels import Channel, LocalChannel
from torchqst.models.error_strings import ErrorStrings
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.pure import MPSBornMachine
from torchqst.models.unitary_errors import ErrorString

_LARGEST_EXPONENT = 64  # q to this power is beyond any model's parameters, and still fits a float.


class OtherState(NamedTuple):
    """A pure state (left, q, right) that is made in place of the core, with these odds against it."""

    core: chain.Chain
    odds: float


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A state, together with which of its parts are free to change.

    Attributes:
        core: (left, q·kraus, right) for each site: a pure state, or a purification if kraus > 1.
        kraus: The Kraus dimension of the core.
        white: The angle whose squared sine is the white noise ε, or None if there is none.
        channels: Noise that acts in turn.
        others: States that are mixed with the core, before that noise.
    """

    core: chain.Chain
    kraus: int = 1
    white: float | None = None
    channels: tuple[Channel, ...] = ()
    others: tuple[OtherState, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Results stored with `torch.save` may have one local channel, as the array `jumps`.
        jumps = state.pop("jumps", None)
        if jumps is not None:
            state["channels"] = (LocalChannel(jumps),)
        self.__dict__.update(state)

    @property
    def dim(self) -> int:
        return self.core[0].shape[1] // self.kraus

    @property
    def pure(self) -> bool:
        return self.kraus == 1 and self.white is None and not self.channels and not self.others

    @property
    def strings(self) -> dict[ErrorString, float]:
        """The error strings among the channels, each with its odds."""
        odds: dict[ErrorString, float] = {}
        for channel in self.channels:
            if isinstance(channel, ErrorStrings):
                odds.update(zip(channel.strings, (channel.values**2).tolist(), strict=True))
        return odds

    @property
    def admixed(self) -> bool:
        """Whether it has error strings or other states."""
        return bool(self.strings or self.others)

    @property
    def part_bonds(self) -> np.ndarray:
        """(1 + others, sites + 1) all bonds of the core and of each other state."""
        return np.array([chain.sizes(self.core), *(chain.sizes(other.core) for other in self.others)])

    @property
    def memory(self) -> int:
        """The factor by which the channels multiply the bonds."""
        return math.prod(channel.memory for channel in self.channels)

    @property
    def dense(self) -> bool:
        """Whether this is the family of all mixed states, as `charts.full_rank` makes it."""
        sites = len(self.core)
        if self.kraus == 1 or self.kraus != self.dim**sites or self.white is not None:
            return False
        full_bonds = [self.dim ** min(cut, sites - cut) for cut in range(1, sites)]
        return chain.bonds(self.core) == full_bonds

    @property
    def white_noise(self) -> float:
        return math.sin(self.white or 0.0) ** 2

    @property
    def parameters(self) -> float:
        """Free complex parameters; a real one counts as half."""
        real = sum(channel.values.size for channel in self.channels)
        if self.white is not None:
            real += 1
        count = chain.parameter_count(self.core) + real / 2
        count += sum(chain.parameter_count(other.core) + 1 / 2 for other in self.others)
        if self.kraus == 1:
            return count
        for tensor in self.core:
            # Rotating a Kraus index changes nothing, and its rank cannot pass the size of the other axes.
            others = tensor.size // self.kraus
            rank = min(self.kraus, others)
            count -= (self.kraus - rank) * others + (rank**2 - 1) / 2
        entries_of_rho = self.dim ** min(2 * len(self.core), _LARGEST_EXPONENT)
        return min(count, (entries_of_rho - 1) / 2)

    @property
    def noise_model(self) -> str | None:
        """The family in words, or None for a pure state."""
        parts = [channel.name for channel in self.channels]
        if self.kraus > 1:
            parts.insert(0, "general purification")
        if self.others:
            parts.append("another state mixed in" if len(self.others) == 1 else "other states mixed in")
        if parts:
            return ", and ".join(parts)
        return None if self.pure else "white noise"

    def with_core(self, core: chain.Chain) -> "Ansatz":
        return replace(self, core=core)

    def with_strings(self, odds: dict[ErrorString, float]) -> "Ansatz":
        """With these error strings in place of its own. They act last."""
        channels = tuple(channel for channel in self.channels if not isinstance(channel, ErrorStrings))
        if odds:
            channels += (ErrorStrings(np.sqrt(list(odds.values())), tuple(odds), len(self.core)),)
        return replace(self, channels=channels)

    def without_bursts(self) -> "Ansatz":
        """The state without its bursts, whose shot noise is much the same and far cheaper to find."""
        return replace(self, channels=tuple(c for c in self.channels if not isinstance(c, Bursts)))

    def model(self, canonical: bool = True) -> MPSBornMachine | MixedBornMachine:
        """The state as a torch module in double precision."""
        arrays = self.core if self.pure else self.purification()
        if canonical:
            arrays = chain.canonical(arrays, 0)
        if self.pure:
            return MPSBornMachine.from_tensors(arrays)
        return MixedBornMachine.from_tensors(arrays, self.white_noise)

    def purification(self) -> chain.Chain:
        """(left, q, kraus, right) for each site, not normalised, without the white noise."""
        arrays = [a.reshape(len(a), self.dim, self.kraus, -1) for a in self.core]
        if self.others:
            arrays = _mixture(arrays, self.others)
        for channel in self.channels:
            arrays = channel.apply(arrays)
        return arrays


def _mixture(core: chain.Chain, others: tuple[OtherState, ...]) -> chain.Chain:
    """Purified sites (left, q, kraus, right) of a core together with other states."""
    kraus = core[0].shape[2]
    parts = [_with_kraus(chain.canonical(core, 0), kraus + len(others), 0)]
    # Each state has a Kraus index of its own on the first site, which keeps them from interfering.
    for index, other in enumerate(others, kraus):
        first, *rest = (tensor[:, :, None] for tensor in chain.canonical(other.core, 0))
        rest = [np.pad(tensor, [(0, 0), (0, 0), (0, kraus - 1), (0, 0)]) for tensor in rest]
        parts.append(_with_kraus([math.sqrt(other.odds) * first, *rest], kraus + len(others), index))
    return chain.summed(parts)


def _with_kraus(arrays: chain.Chain, size: int, start: int) -> chain.Chain:
    """The first site's Kraus axis filled up with zeros to `size`, with its own entries from `start` on."""
    first, *rest = arrays
    after = size - start - first.shape[2]
    return [np.pad(first, [(0, 0), (0, 0), (start, after), (0, 0)]), *rest]
