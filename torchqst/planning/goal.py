"""What a loop measures, and the fidelity at which it stops."""

import math
from dataclasses import dataclass
from functools import partial

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.devices import check_repeats
from torchqst.measurement.inputs import SETS

BASES = ("sphere", "pauli", "fixed", "fixed-rotated", "adaptive", "custom")
AIMABLE = ("sphere", "pauli", "adaptive")  # The loop may replace some of these settings by its own.


@dataclass(frozen=True)
class Goal:
    """What a loop measures, and when it stops. Bases that the user's function draws are `custom`."""

    fidelity: float
    max_shots: int
    bases: str
    batch: int | None
    shots_per_setting: int = 1
    preparations: str | None = None

    def __post_init__(self) -> None:
        check_fidelity(self.fidelity)
        store = partial(object.__setattr__, self)
        store("fidelity", float(self.fidelity))
        store("max_shots", limits.whole("the most shots", self.max_shots, 1, limits.MAX_RECORDS))
        store("shots_per_setting", check_repeats(self.shots_per_setting))
        if self.batch is not None:
            store("batch", limits.whole("the batch size", self.batch, 1, limits.MAX_RECORDS))
        named = isinstance(self.preparations, str) and self.preparations in SETS
        if self.preparations is not None and not named:
            raise InputError(
                f"a loop's preparations are one of {', '.join(SETS)}, got {self.preparations!r:.60}"
            )
        if self.bases not in BASES:
            raise InputError(f"unknown bases {self.bases!r}; choose {', '.join(BASES[:-1])}")

    @property
    def distance(self) -> float:
        """The −ln F² that is allowed."""
        return -2 * math.log(self.fidelity)

    @property
    def kind(self) -> str:
        """The distribution that the settings are drawn from."""
        return "sphere" if self.bases == "adaptive" else self.bases


def check_fidelity(fidelity: float) -> None:
    """Refuse a wanted fidelity that no number of shots can mean."""
    if not 0 < fidelity < 1:
        raise InputError(f"the wanted fidelity must lie above 0 and below 1, got {fidelity}")
