"""The apparatus: what turns a record into one effect for each site, and a true outcome into a record."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import TYPED_ROUNDING, Settings, as_array
from torchqst.models.observables import check_sites
from torchqst.models.operators import effects

# A site's contrast, off by δ, moves ln F² by δ/2 in a product state and by 3δ/4 in an entangled one. The
# asymmetry of its errors adds a little.
_SENSITIVITY = 0.8
_LEAST_CONTRAST = 0.01  # It keeps the error of a site that reads at random finite.
# This count keeps an error possible that was never seen. A larger one would overcorrect all sites alike.
_NEVER_SEEN = 0.02
_MOST_JOINT = 2**10  # Outcomes of all sites together that a joint matrix may have.


@dataclass(frozen=True)
class Apparatus:
    """What is known of the measurement besides its settings. By default it is perfect.

    Attributes:
        readout: P(read i | prepared j) as [site, i, j], or as [i, j] for all sites together; or None.
        scatter: If that came from a calibration, the standard error that it gives ln F².
        process: Whether the sites are a Choi state's, so that the outcomes of the even ones are given inputs.
    """

    readout: np.ndarray | None = None
    scatter: float = 0.0
    process: bool = False

    @classmethod
    def of(cls, settings: Settings, readout: Any, calibration: np.ndarray | None = None) -> "Apparatus":
        """The apparatus that a user describes, or else that the counts (sites, read, prepared) measure."""
        if readout is not None:
            return cls(check_readout(readout, settings.sites, settings.results))
        if calibration is None:
            return cls()
        matrices, errors = calibrated(calibration)
        return cls(matrices, _SENSITIVITY * float(np.linalg.norm(errors)))

    @property
    def sharp(self) -> bool:
        """Whether every effect has rank one, so that a pure state needs only amplitudes."""
        return self.readout is None

    @property
    def joint(self) -> np.ndarray | None:
        """The readout matrix, if it is one for all sites together."""
        return self.readout if self.readout is not None and self.readout.ndim == 2 else None

    def for_choi(self) -> "Apparatus":
        """The same apparatus behind a process, whose inputs are taken as exact."""
        if self.joint is not None:
            raise InputError(
                "a process takes one readout matrix for each site, and none for several together"
            )
        if self.readout is None:
            return replace(self, process=True)
        readout = self.readout.repeat(2, 0)
        readout[::2] = np.eye(readout.shape[1])
        return Apparatus(readout, self.scatter, True)

    def on_sites(self, order: Sequence[int]) -> "Apparatus":
        """The same apparatus, with its sites in another order."""
        if self.readout is None:
            return self
        if self.joint is None:
            return replace(self, readout=self.readout[list(order)])
        sites = len(order)
        by_site = self.joint.reshape(_site_axes(self.joint, sites) * 2)
        return Apparatus(by_site.transpose(*order, *np.add(order, sites)).reshape(self.joint.shape))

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
        shots, sites = outcomes.shape
        # What is read is the number of cumulative probabilities that a uniform draw has passed.
        if self.joint is not None:
            shape = _site_axes(self.joint, sites)
            cumulative = self.joint.cumsum(0).T[np.ravel_multi_index(outcomes.T, shape), :-1]
            read = (cumulative <= rng.random((shots, 1))).sum(1)
            return np.stack(np.unravel_index(read, shape), 1).astype(np.uint8)
        cumulative = self.readout.cumsum(1).transpose(0, 2, 1)[np.arange(sites), outcomes, :-1]
        return (cumulative <= rng.random(outcomes.shape)[..., None]).sum(-1, dtype=np.uint8)

    def unmixing(self, sites: int) -> np.ndarray:
        """(sites, read, true) quasi-probabilities of a qubit's true outcome."""
        readout = np.tile(np.eye(2), (sites, 1, 1)) if self.readout is None else self.readout
        return np.linalg.pinv(readout).swapaxes(1, 2)


def calibrated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From counts (sites, read, prepared), the readout and the relative error (sites,) of each contrast."""
    totals = counts.sum(1, keepdims=True)
    matrices = (counts + _NEVER_SEEN) / (totals + counts.shape[1] * _NEVER_SEEN)
    # With half a count more, an error that was never seen still has an uncertain rate.
    correct = ((counts + 0.5) / (totals + counts.shape[1] / 2)).diagonal(0, 1, 2)
    contrast = ((correct.sum(1) - 1) / (correct.shape[1] - 1)).clip(_LEAST_CONTRAST)
    return matrices, np.sqrt((correct * (1 - correct) / totals[:, 0]).sum(1)) / contrast


def _site_axes(joint: np.ndarray, sites: int) -> tuple[int, ...]:
    """The shape that splits one axis of a joint matrix into an axis for each site."""
    results = round(len(joint) ** (1 / sites))
    return (results,) * sites


def _joint_outcomes(sites: int, results: int) -> int:
    """The outcomes of all sites together, or for a long chain a number that no array reaches."""
    return results ** min(sites, 64)


def check_readout(readout: Any, sites: int, results: int) -> np.ndarray:
    """The matrices as (sites, results, results) or one joint matrix, or an error that says what is wrong."""
    if isinstance(readout, Mapping):
        return _of_groups(readout, sites, results)
    matrices = as_array(readout, "readout")
    outcomes = _joint_outcomes(sites, results)
    if matrices.shape == (outcomes, outcomes):
        return _of_groups({range(sites): matrices}, sites, results)
    return _stochastic(matrices, sites, results)


def _of_groups(groups: Mapping[Any, Any], sites: int, results: int) -> np.ndarray:
    """From a matrix for each group of sites, whose first site is its most significant. Others are perfect."""
    parts = {}
    for key, matrix in groups.items():
        named = _sites_named(key)
        try:
            parts[tuple(named)] = _stochastic(as_array(matrix, "readout")[None], 1, results ** len(named))[0]
        except InputError as error:
            raise InputError(f"the matrix of the sites {named}, taken as one site: {error}") from error
    order = check_sites([site for group in parts for site in group], sites, "the groups of the readout")
    parts |= {(site,): np.eye(results) for site in range(sites) if site not in order}
    if all(len(group) == 1 for group in parts):
        return np.array([parts[(site,)] for site in range(sites)])
    if _joint_outcomes(sites, results) > _MOST_JOINT:
        raise InputError(
            f"readout matrices for groups of sites need at most {_MOST_JOINT:,} outcomes of all sites "
            "together; on a longer chain, give one matrix for each site"
        )
    axes = np.argsort([site for group in parts for site in group])
    joint = functools.reduce(np.kron, parts.values()).reshape([results] * 2 * sites)
    return joint.transpose(*axes, *(axes + sites)).reshape(results**sites, -1)


def _sites_named(key: Any) -> list[int]:
    if isinstance(key, str):
        named = [int(word) for word in re.findall("[0-9]+", key)]
    else:
        named = np.ravel(key).tolist()
    if not named:
        raise InputError(f"is not a .npy array, and its key {key!r:.40} names no sites, as 0,1 would")
    return named


def _stochastic(matrices: np.ndarray, sites: int, results: int) -> np.ndarray:
    """The matrices (sites, read, prepared), checked, and with columns that sum to exactly 1."""
    if matrices.shape != (sites, results, results) or matrices.dtype.kind not in "iuf":
        raise InputError(
            f"readout must be real with shape ({sites}, {results}, {results}), or one square matrix for all "
            f"sites together, got {matrices.dtype} with shape {matrices.shape}"
        )
    matrices = matrices.astype(np.float64)
    valid = (matrices >= 0) & (matrices <= 1)
    if not valid.all():
        site, i, j = np.argwhere(~valid)[0]
        raise InputError(f"readout[{site}, {i}, {j}] is {matrices[site, i, j]}, which is not a probability")
    sums = matrices.sum(1)
    wrong = np.argwhere(np.abs(sums - 1) > TYPED_ROUNDING)
    if wrong.size:
        site, j = wrong[0]
        transposed = np.allclose(matrices[site].sum(1), 1, atol=TYPED_ROUNDING)
        hint = "; its rows do, so it looks transposed" if transposed else ""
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

    >>> qst.estimate_readout([[0], [0], [1], [1]], [[0], [1], [0], [1]], [980, 20, 80, 920]).round(2).tolist()
    [[[0.98, 0.08], [0.02, 0.92]]]
    """
    tally = tally_readout(prepared, read, counts)
    return tally / tally.sum(1, keepdims=True)


def tally_readout(prepared: ArrayLike, read: ArrayLike, counts: ArrayLike | None = None) -> np.ndarray:
    """The counts (sites, read, prepared) behind `estimate_readout`."""
    sent = as_array(prepared, "prepared")
    seen = as_array(read, "read")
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
    missing = np.argwhere(tally.sum(1) == 0)
    if missing.size:
        raise InputError(f"site {missing[0, 0]} was never prepared in level {missing[0, 1]}")
    return tally
