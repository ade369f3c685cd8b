"""What kind of experiment a table of settings is, judged without looking at any outcome."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from torchqst.measurement.shots import Shots, grouped
from torchqst.models.operators import effects, hermitian_basis
from torchqst.models.order import Order, listed
from torchqst.models.rotations import spin_operators

_BLIND = 1e-5  # An observable that is seen less than this is lost in single precision's rounding.
_MANY = 40  # Fewer settings cannot be resampled whole.
_LARGEST_SHARE = 0.05  # Nor can settings of which one has more of the shots.
_RARE = 8  # Rare settings have under so many times the usual shots.
_RARE_SHARE = 0.1  # Together they need this share of the shots, to count as a random part.
_UNEVEN = 20  # A setting with so many times the mean number of shots was chosen on purpose.
_LINKED = 0.02  # Neighbours' settings count as independent up to this covariance, beyond chance.
_LINK_BY_CHANCE = 1.5  # The covariance that chance adds, in units of the norm of the settings' shares.
_PLANAR = 0.01  # Settings within about 6° of a plane lie in it.
_SURVEYED = 1000  # An even spread of so many settings tells as much as the whole table.
_SITES_AT_ONCE = 32  # Their effects take little memory.
_LARGEST_PAIRED_DIM = 4  # A pair's frame has q⁸ entries, so larger sites are judged one by one.
_ISOTROPY_SITES = 12  # The estimates that need even directions reach no further.
_ISOTROPY_SETTINGS = 30_000  # Enough to show a bias of a hundredth.
_BIAS_BY_CHANCE = 1.9  # Four standard deviations for random Pauli bases, the most uneven of the fair draws.
_DESIGNED_BIAS = 0.005  # A designed set has no chance to excuse it.
_FAVOURED = 4  # Draws that reach every setting hardly ever give one so many times the median's shots.


@dataclass(frozen=True)
class Design:
    """The facts about the settings that resampling and the checks depend on.

    Attributes:
        groups: (records,) each record's setting where whole settings are the independent draws, which
            is so for many random settings that are each repeated. Otherwise None: the draws are shots.
        settings: How many different ones were measured.
        pool: How many there are to choose from if each qubit has three, as with Pauli bases. Otherwise None.
        random: Whether the settings look like many random draws rather than a designed set, or at least
            those do that hardly repeat. Draws that reach the whole pool leave no setting to chance, and
            are fitted and resampled as a designed set is.
        aimed: Whether only those do, beside some that were chosen and repeated.
        isotropic: Whether the first 12 sites are qubits, measured evenly in all directions and each
            regardless of the others, up to chance. Where that leaves the counts of a pool uneven, a plain
            mean over the shots errs by `variance_in_pool`.
        blind_pair: The first neighbours, by the user's numbers, with an observable that no setting measures.
        normals: (sites, 3) the spin direction that each site's settings are most nearly orthogonal to.
        planar: (sites,) whether they all but lie in the plane with that normal.
    """

    groups: np.ndarray | None
    settings: int
    pool: int | None
    random: bool
    aimed: bool
    isotropic: bool
    blind_pair: tuple[int, ...] | None
    normals: np.ndarray
    planar: np.ndarray

    def variance(self, values: np.ndarray, counts: np.ndarray) -> float:
        """The variance of the mean of values (records,), over the independent draws."""
        total = counts.sum()
        deviations = values - counts @ values / total
        if self.groups is None:
            return float(counts @ deviations**2 / total**2)
        return float(np.sum(np.bincount(self.groups, counts * deviations) ** 2) / total**2)

    def variance_in_pool(self, values: np.ndarray, shots: Shots) -> float:
        """The variance of the mean of values (records,) over the shots, about their mean over the pool.

        The differences between the settings count as far as their shots are uneven. So this holds for a
        designed set, and for draws of any number of shots each, which merged records no longer show.
        """
        assert self.pool
        _, setting = np.unique(shots.setting, return_inverse=True)
        uses = np.bincount(setting, shots.counts)
        deviations = values - shots.counts @ values / shots.total
        offsets = np.bincount(setting, shots.counts * deviations) / uses
        squares = np.bincount(setting, shots.counts * (deviations - offsets[setting]) ** 2)
        # A lone shot cannot tell its own noise from its setting's offset, so all counts as noise.
        within = np.where(uses > 1, squares / (uses - 1).clip(1), offsets**2)
        between = offsets**2 - within / uses
        even = shots.total / self.pool
        from_uneven = (uses - even) ** 2 @ between
        from_absent = (self.pool - len(uses)) * even**2 * between.mean()
        return float((uses @ within + max(from_uneven + from_absent, 0.0)) / shots.total**2)


def describe(shots: Shots, order: Order = None) -> Design:
    """The design of shots whose equal settings have been merged, and whose sites stand in this order."""
    uses = np.bincount(shots.setting, shots.counts, len(shots.settings))
    used = np.flatnonzero(uses)
    picked = used[np.linspace(0, len(used) - 1, min(len(used), _SURVEYED)).astype(int)]
    shares = (uses[picked] / uses[picked].sum()).astype(np.float32)
    spreads, least_seen, links = _survey(_frames(shots, uses, picked), shares, shots.sites, shots.dim)

    blind_sites = np.flatnonzero(least_seen < _BLIND)
    blind_pair = None
    if len(blind_sites):
        first = max(0, blind_sites[0] - 1)
        blind_pair = tuple(listed(order, shots.sites)[first : first + 2].tolist())

    whole_bases = shots.exposure is None
    pool = _pool(shots, used)
    complete = len(used) == pool
    many = len(used) >= _MANY
    even = uses.max() <= min(_LARGEST_SHARE * uses.sum(), _UNEVEN * uses[used].mean())
    independent = links.max() < _LINKED + _LINK_BY_CHANCE * _chance(shares, pool if complete else None)
    random = bool(whole_bases and many and even and independent and not complete and blind_pair is None)
    if complete:
        isotropic = whole_bases and independent and _covers_evenly(shots, uses, len(used))
    else:
        isotropic = random and _even_in_direction(shots, uses, None)
    aimed = whole_bases and not random and _partly_random(shots, uses)
    extents, directions = np.linalg.eigh(spreads)
    return Design(
        groups=shots.setting if random and uses.max() > 1 else None,
        settings=len(used),
        pool=pool,
        random=random or aimed,
        aimed=aimed,
        isotropic=bool(isotropic),
        blind_pair=blind_pair,
        normals=directions[:, :, 0],
        planar=extents[:, 0] < _PLANAR * extents[:, 2],
    )


def _pool(shots: Shots, used: np.ndarray) -> int | None:
    """3 to the power of the sites, if the `used` settings are combinations of three for each qubit."""
    if shots.settings.results != 2 or shots.sites >= _ISOTROPY_SITES or len(used) > 3**shots.sites:
        return None
    pool = 3**shots.sites
    settings = shots.settings[used]
    if all(len(grouped(settings.on_sites([site]))[0]) == 3 for site in range(shots.sites)):
        return pool
    # Calibrated angles, or flipped ones, give one axis several spellings.
    if len(used) == pool and _even_in_direction(
        shots, np.bincount(used, minlength=len(shots.settings)), pool
    ):
        return pool
    return None


def _chance(shares: np.ndarray, pool: int | None) -> float:
    """The norm of the settings' shares (settings,), or of their differences from an even spread on a pool."""
    square = np.square(shares, dtype=float).sum()
    return math.sqrt(max(0.0, square - 1 / pool) if pool else square)


def _frames(shots: Shots, uses: np.ndarray, picked: np.ndarray) -> Iterator[np.ndarray]:
    """For each site in turn (picked, q⁴), what each picked setting sees of each pair of local observables."""
    for start in range(0, shots.sites, _SITES_AT_ONCE):
        settings = shots.settings.on_sites(slice(start, start + _SITES_AT_ONCE))[picked]
        vectors = effects(settings.unitaries(np.complex64)).astype(np.float32)
        by_outcome = vectors.transpose(2, 1, 0, 3)
        frames = sum(effect[..., :, None] * effect[..., None, :] for effect in by_outcome)
        for site, frame in enumerate(np.reshape(frames, (settings.sites, len(picked), -1)), start):
            if shots.measured is not None:
                # A site that was left out shows only the identity.
                seen = np.bincount(shots.setting, shots.counts * shots.measured[:, site])
                frame[:, 1:] *= (seen[picked] / uses[picked])[:, None]
            yield frame


def _survey(
    frames: Iterator[np.ndarray], shares: np.ndarray, sites: int, dim: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the `_frames` see on average, if their settings have these shares (picked,) of the shots.

    Returns:
        spreads: (sites, 3, 3) how each site's settings spread over the spin directions.
        least_seen: (sites,) how well the worst observable of a site and the one before it is seen.
        links: (sites,) the largest covariance of a site's frame with that of the one before it.
    """
    width = dim**2
    to_spin = np.einsum("aij,bji->ab", hermitian_basis(dim), spin_operators(dim)).real
    spreads = np.empty((sites, 3, 3))
    least_seen = np.empty(sites)
    links = np.zeros(sites)
    previous = np.ones((len(shares), 1), np.float32)
    for site, frame in enumerate(frames):
        mean = shares @ frame
        spreads[site] = to_spin.T @ mean.reshape(width, -1) @ to_spin
        together = (previous.T * shares) @ frame
        links[site] = np.abs(together - np.outer(shares @ previous, mean)).max()
        previous_width = math.isqrt(len(together))
        pair_frame = together.reshape(previous_width, previous_width, width, width).swapaxes(1, 2)
        least_seen[site] = np.linalg.eigvalsh(pair_frame.reshape(previous_width * width, -1))[0]
        if dim <= _LARGEST_PAIRED_DIM:
            previous = frame
    return spreads, least_seen, links


def _partly_random(shots: Shots, uses: np.ndarray) -> bool:
    """Whether the settings that hardly repeat look random, beside others that were chosen."""
    rare_settings = uses < _RARE * np.median(uses[uses > 0])
    rare = rare_settings[shots.setting]
    if not _RARE_SHARE * shots.total < shots.counts[rare].sum() < shots.total:
        return False
    return describe(shots.select(rare)).random


def _covers_evenly(shots: Shots, uses: np.ndarray, pool: int) -> bool:
    """Whether a complete pool is even in direction, with counts no more uneven than draws would leave."""
    used = uses > 0
    if uses.max() > _FAVOURED * np.median(uses[used]):
        return False
    # Uneven counts are no excuse for skewed axes, so these are also judged with equal ones.
    return _even_in_direction(shots, used, pool) and _even_in_direction(shots, uses, pool)


def _even_in_direction(shots: Shots, uses: np.ndarray, pool: int | None) -> bool:
    """Whether settings with these uses (settings,) favour no direction. A complete `pool` has less excuse."""
    if shots.settings.results != 2:
        return False
    step = math.ceil(len(uses) / _ISOTROPY_SETTINGS)
    shares = (uses[::step] / uses[::step].sum()).astype(np.float32)
    angles = shots.settings.on_sites(slice(_ISOTROPY_SITES))[::step].angles()
    theta, phi = angles.astype(np.float32).transpose(2, 1, 0)
    axes = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 1)
    bias = np.abs((axes * shares) @ axes.swapaxes(1, 2) - np.eye(3) / 3).max()
    allowed = max(_DESIGNED_BIAS, _BIAS_BY_CHANCE * _chance(shares, pool))
    return bool(bias < allowed)


def block_cells(shots: Shots, design: Design, sites: int) -> list[np.ndarray]:
    """Each record's setting (records,) on the first 1, 2, ... sites, if `levelled` should go by those.

    That is so where most of a pool was measured, with every combination on the block. Else the list is empty.
    """
    if design.pool is None or 2 * design.settings < design.pool:
        return []
    used, setting = np.unique(shots.setting, return_inverse=True)
    settings = shots.settings[used]
    labels = [grouped(settings.on_sites(slice(size)))[1] for size in range(1, sites + 1)]
    if labels[-1].max() + 1 != 3**sites:
        return []
    return [label[setting] for label in labels]


def levelled(values: np.ndarray, counts: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Values (records, width) changed so that their mean over the shots weighs every cell alike.

    They scatter only as they did within their cells, so folds of shots give that mean's error.
    """
    member = scipy.sparse.csr_array((counts.astype(float), (cell, np.arange(len(cell)))))
    uses = member.sum(1)
    means = (member @ values / uses[:, None]).astype(values.dtype)
    # Deviations from a cell's own mean lack one degree of freedom.
    scales = uses.mean() / np.sqrt(uses * (uses - 1).clip(1))
    return means.mean(0) + (values - means[cell]) * scales.astype(values.dtype)[cell, None]


def split(counts: np.ndarray, design: Design, folds: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The counts (records,) of each fold in turn. Designed settings are split shot by shot."""
    if design.groups is not None or counts.max() == 1:
        groups = np.arange(len(counts)) if design.groups is None else design.groups
        fold = (rng.permutation(groups.max() + 1) % folds)[groups]
        yield from (counts * (fold == k) for k in range(folds))
        return
    left = counts.astype(np.int64)
    for k in range(folds):
        taken = rng.binomial(left, 1 / (folds - k))
        left = left - taken
        yield taken.astype(np.float64)
