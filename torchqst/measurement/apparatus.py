"""The apparatus: what turns a record into one effect for each site, and a true outcome into a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import TYPED_ROUNDING, Settings, as_array
from torchqst.models.operators import effects


@dataclass(frozen=True)
class Apparatus:
    """What is known of the measurement besides its settings. By default it is perfect.

    Attributes:
        readout: (sites, outcomes, outcomes) holding P(read i | prepared j) at [site, i, j], or None.
    """

    readout: np.ndarray | None = None

    @classmethod
    def of(cls, settings: Settings, readout: ArrayLike | None) -> "Apparatus":
        """The apparatus that a user describes, checked against the settings."""
        return cls(None if readout is None else check_readout(readout, settings.sites, settings.results))

    @property
    def sharp(self) -> bool:
        """Whether every effect has rank one, so that a pure state needs only amplitudes."""
        return self.readout is None

    def effects(self, settings: Settings, operators: bool, real: Any) -> np.ndarray:
        """(settings, sites, outcomes, width) the vectors of `kernels.Effects`, not yet scaled."""
        rows = np.ascontiguousarray(settings.unitaries(np.result_type(real, 1j)))
        if not operators:
            return rows.view(real)
        return effects(rows) if self.readout is None else self.readout.astype(real) @ effects(rows)

    def record(self, outcomes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What is read (shots, sites) when these are the true outcomes."""
        if self.readout is None:
            return outcomes
        running = self.readout.cumsum(1).transpose(0, 2, 1)[np.arange(outcomes.shape[1]), outcomes, :-1]
        return (running <= rng.random(outcomes.shape)[..., None]).sum(-1, dtype=np.uint8)

    def unmixing(self, sites: int) -> np.ndarray:
        """(sites, read, true) quasi-probabilities of a qubit's true outcome."""
        readout = np.tile(np.eye(2), (sites, 1, 1)) if self.readout is None else self.readout
        return np.linalg.pinv(readout).swapaxes(1, 2)


def check_readout(readout: ArrayLike, sites: int, results: int) -> np.ndarray:
    """The matrices as (sites, results, results) floats, or an error that says what is wrong."""
    matrices = as_array(readout, "readout")
    if matrices.shape != (sites, results, results) or matrices.dtype.kind not in "iuf":
        raise InputError(
            f"readout must be real with shape ({sites}, {results}, {results}), "
            f"got {matrices.dtype} with shape {matrices.shape}"
        )
    matrices = matrices.astype(np.float64)
    if not (valid := (matrices >= 0) & (matrices <= 1)).all():
        site, i, j = np.argwhere(~valid)[0]
        raise InputError(f"readout[{site}, {i}, {j}] is {matrices[site, i, j]}, which is not a probability")
    sums = matrices.sum(1)
    if (wrong := np.argwhere(np.abs(sums - 1) > TYPED_ROUNDING)).size:
        site, j = wrong[0]
        transposed = np.allclose(matrices[site].sum(1), 1, atol=TYPED_ROUNDING)
        hint = "; its rows do, so it looks transposed" * transposed
        raise InputError(
            f"readout[site, i, j] is P(read i | prepared j), so each column sums to 1, but column {j} "
            f"of site {site} sums to {sums[site, j]:.4g}{hint}"
        )
    return matrices / sums[:, None]


def estimate_readout(prepared: ArrayLike, read: ArrayLike, counts: ArrayLike | None = None) -> np.ndarray:
    """Confusion matrices (sites, q, q) from calibration shots of computational basis states.

    Args:
        prepared: (records, sites) the levels that were prepared.
        read: (records, sites) the levels that were read.
        counts: (records,) how often each record occurred. By default once.
    """
    sent, seen = as_array(prepared, "prepared"), as_array(read, "read")
    weights = np.ones(len(sent)) if counts is None else as_array(counts, "counts")
    if sent.ndim != 2 or sent.size == 0 or seen.shape != sent.shape or weights.shape != sent.shape[:1]:
        raise InputError(
            "prepared and read must both be (records, sites) and counts (records,), "
            f"got {sent.shape}, {seen.shape} and {weights.shape}"
        )
    for name, levels in (("prepared", sent), ("read", seen)):
        if levels.dtype.kind not in "biu" or levels.min() < 0 or int(levels.max()) >= limits.MAX_OUTCOMES:
            raise InputError(f"{name} must hold levels 0, 1, ..., got {levels.dtype} values")
    if weights.dtype.kind not in "iuf" or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("counts must be finite and not negative")
    dim = max(2, int(sent.max()) + 1, int(seen.max()) + 1)
    tally = np.zeros((sent.shape[1], dim, dim))
    np.add.at(tally, (np.arange(sent.shape[1]), seen.astype(int), sent.astype(int)), weights[:, None])
    totals = tally.sum(1)
    if (missing := np.argwhere(totals == 0)).size:
        raise InputError(f"site {missing[0, 0]} was never prepared in level {missing[0, 1]}")
    return tally / totals[:, None]
