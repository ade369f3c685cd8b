"""What kind of experiment a table of settings is, judged without looking at any outcome."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchqst.measurement.shots import Shots
from torchqst.models.operators import effects, hermitian_basis
from torchqst.models.order import Order, listed
from torchqst.models.rotations import spin_operators

_BLIND = 1e-5  # An observable that is seen less than this is lost in single precision's rounding.
_MANY, _LARGEST_SHARE = 40, 0.05  # Fewer settings, or one with more of the shots, cannot be resampled whole.
_RARE, _RARE_SHARE = 8, 0.1  # Rare settings have under so many times the usual shots, and this share.
_UNEVEN = 20  # A setting with so many times the mean number of shots was chosen on purpose.
_LINKED = 0.02  # Neighbours' settings count as independent up to this covariance, beyond chance.
_PLANAR = 0.01  # Settings within about 6° of a plane lie in it.


@dataclass(frozen=True)
class Design:
    """The facts about the settings that resampling and the checks depend on.

    Attributes:
        groups: (records,) each record's setting where whole settings are the independent draws, which
            is so for many random settings that are each repeated. Otherwise None: the draws are shots.
        settings: How many different ones were measured.
        random: Whether the settings look like many random draws rather than a designed set, or at least
            those do that hardly repeat.
        aimed: Whether only those do, beside some that were chosen and repeated.
        isotropic: Whether the first 12 sites are qubits, measured evenly in all directions and each
            regardless of the others.
        blind_pair: The first neighbours, by the user's numbers, with an observable that no setting measures.
        normals: (sites, 3) the spin direction that each site's settings are most nearly orthogonal to.
        planar: (sites,) whether they all but lie in the plane with that normal.
    """

    groups: np.ndarray | None
    settings: int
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


def describe(shots: Shots, order: Order = None) -> Design:
    """The design of shots whose equal settings have been merged, and whose sites stand in this order."""
    sites, dim = shots.sites, shots.dim
    uses = np.bincount(shots.setting, shots.counts, len(shots.settings))
    used = np.flatnonzero(uses)
    # An even spread of the table tells as much as all of it.
    picked = used[np.linspace(0, len(used) - 1, min(len(used), 1000)).astype(int)]
    shares = (uses[picked] / uses[picked].sum()).astype(np.float32)
    basis = hermitian_basis(dim)
    to_spin = np.einsum("aij,bji->ab", basis, spin_operators(dim)).real
    spreads, lowest, links = np.empty((sites, 3, 3)), np.empty(sites), np.zeros(sites)
    previous = np.ones((len(picked), 1), np.float32)
    for start in range(0, sites, 32):
        rows = shots.settings.on_sites(slice(start, start + 32))[picked].unitaries(np.complex64)
        vectors = effects(rows).astype(np.float32).swapaxes(0, 1)
        # What each setting sees of each pair of local observables; identity on average if isotropic.
        frames = sum(v[..., :, None] * v[..., None, :] for v in np.moveaxis(vectors, 2, 0))
        for k, frame in enumerate(np.reshape(frames, (len(vectors), len(picked), -1)), start):
            if shots.measured is not None:
                # A site that was left out shows only the identity.
                seen = np.bincount(shots.setting, shots.counts * shots.measured[:, k])[picked] / uses[picked]
                frame[:, 1:] *= seen[:, None]
            mean = shares @ frame
            spreads[k] = to_spin.T @ mean.reshape(dim**2, -1) @ to_spin
            if dim > 4:
                previous = np.ones((len(picked), 1), np.float32)
            pair = (previous.T * shares) @ frame
            links[k] = np.abs(pair - np.outer(shares @ previous, mean)).max()
            side = round(len(pair) ** 0.5)
            pair = pair.reshape(side, side, dim**2, dim**2).swapaxes(1, 2).reshape(side * dim**2, -1)
            lowest[k], previous = np.linalg.eigvalsh(pair)[0], frame
    values, directions = np.linalg.eigh(spreads)
    blind = np.flatnonzero(lowest < _BLIND)
    complete = shots.settings.results == 2 and sites < 12 and len(used) == 3**sites
    noise = float(np.linalg.norm(shares))
    even = uses.max() <= min(_LARGEST_SHARE * uses.sum(), _UNEVEN * uses[used].mean())
    random = bool(
        shots.exposure is None
        and len(used) >= _MANY
        and even
        and not complete
        and not len(blind)
        and links.max() < _LINKED + 1.5 * noise
    )
    isotropic = (random or (complete and links.max() < _LINKED)) and _even_in_direction(shots, uses, random)
    isotropic = isotropic and shots.exposure is None
    aimed = not random and shots.exposure is None and _partly_random(shots, uses)
    return Design(
        groups=shots.setting if random and uses.max() > 1 else None,
        settings=len(used),
        random=random or aimed,
        aimed=aimed,
        isotropic=bool(isotropic),
        blind_pair=tuple(listed(order, sites)[max(0, blind[0] - 1) :][:2].tolist()) if len(blind) else None,
        normals=directions[:, :, 0],
        planar=values[:, 0] < _PLANAR * values[:, 2],
    )


def _partly_random(shots: Shots, uses: np.ndarray) -> bool:
    rare = (uses < _RARE * np.median(uses[uses > 0]))[shots.setting]
    return (
        _RARE_SHARE * shots.total < shots.counts[rare].sum() < shots.total
        and describe(shots.select(rare)).random
    )


def _even_in_direction(shots: Shots, uses: np.ndarray, random: bool) -> bool:
    if shots.settings.results != 2:
        return False
    step = -(-len(uses) // 30_000)
    shares = (uses[::step] / uses[::step].sum()).astype(np.float32)
    theta, phi = shots.settings.on_sites(slice(12))[::step].angles().astype(np.float32).transpose(2, 1, 0)
    axes = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 1)
    deviation = np.abs((axes * shares) @ axes.swapaxes(1, 2) - np.eye(3) / 3).max()
    # Four standard deviations for random Pauli bases, the most uneven of the fair draws.
    return bool(deviation < (1.9 * np.linalg.norm(shares) if random else 0.005))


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
