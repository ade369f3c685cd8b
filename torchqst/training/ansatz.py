"""The families of states that a fit chooses among, from a pure chain to a general mixed one."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torchqst.models import chain
from torchqst.models.bursts import Bursts
from torchqst.models.channels import Channel, LocalChannel
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.pure import MPSBornMachine

_LARGEST_EXPONENT = 64  # q to this power is beyond any model's parameters, and still fits a float.


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A state, together with which of its parts are free to change.

    Attributes:
        core: (left, q·kraus, right) for each site: a pure state, or a purification if kraus > 1.
        kraus: The Kraus dimension of the core.
        white: The angle whose squared sine is the white noise ε, or None if there is none.
        channels: Noise that acts in turn on a pure core.
    """

    core: chain.Chain
    kraus: int = 1
    white: float | None = None
    channels: tuple[Channel, ...] = ()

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
        return self.kraus == 1 and self.white is None and not self.channels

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
        if self.kraus > 1:
            return "general purification"
        if self.channels:
            return ", and ".join(channel.name for channel in self.channels)
        return None if self.pure else "white noise"

    def with_core(self, core: chain.Chain) -> "Ansatz":
        return replace(self, core=core)

    def without_memory(self) -> "Ansatz":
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
        for channel in self.channels:
            arrays = channel.apply(arrays)
        return arrays
