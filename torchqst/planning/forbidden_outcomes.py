"""Settings in which a pure model forbids the outcomes that noise would give."""

from typing import NamedTuple

import numpy as np

from torchqst.figures.noise_bound import as_maps, spin_errors
from torchqst.measurement.settings import PAULI_ANGLES, Settings
from torchqst.models import chain
from torchqst.models.operators import effects, hermitian_basis, to_operator
from torchqst.models.rotations import spin_operators
from torchqst.training.ansatz import Ansatz

_LARGEST_BOND = 4  # Past this, a state has too few product vectors in its kernels to be worth a search.
_TRIES = 4  # Settings that are optimised for each axis.
_KEPT = 2  # Those of them that are used.
_SAMPLES = 200  # Outcomes that stand for each setting's distribution.
# The λ that each sweep aims at: large ones give a smooth landscape, and the last is that of a usual goal.
_SHARES = (1.0, 1.0, 0.5, 0.3, 0.1, 0.05, 0.03, 0.01, 0.01)
_CANDIDATES = 6  # Directions of each kind that are tried at a site.
_TINY = 1e-30  # It keeps a forbidden outcome from dividing by 0 in single precision.
_LEAST_DETECTION = 1e-6  # It keeps the need for shots finite, on an axis that no setting shows.


class Aim(NamedTuple):
    """Settings that show noise, the share (settings,) of shots for each, and how well they show it."""

    settings: Settings
    shares: np.ndarray
    detection: float


def aim(
    state: Ansatz, bases: str, rng: np.random.Generator, emphasis: np.ndarray | None = None
) -> Aim | None:
    """Settings of the kind `sphere` or `pauli` in which a pure state's errors give outcomes that it forbids.

    Outcomes are drawn from σ. Then each site in turn takes the direction in which most of them could only
    have come from σ, and its outcome is drawn again. The `emphasis` is that of `spin_errors`.
    """
    if max(chain.bonds(state.core), default=1) > _LARGEST_BOND:
        return None
    search = _Search(state, bases, rng, emphasis)
    # The first sweep turns no site, and only draws outcomes.
    search.sweep(None)
    for share in _SHARES:
        detection = search.sweep(share)
    return _best(search.angles.swapaxes(0, 1), detection, bases, state.dim)


class _Search:
    """Some settings for each axis of error, improved one site at a time.

    Attributes:
        angles: (sites, settings, 2) the directions so far.
        rows: (sites, settings, samples, q²) the effects of the outcomes drawn in them.
        maps: (sites, settings, q², q²) the error that each setting is to show.
        tensors: (sites, bond, q², bond) the state, each facing the way that the next sweep goes.
        order: The sites in the order of the next sweep.
    """

    def __init__(
        self, state: Ansatz, bases: str, rng: np.random.Generator, emphasis: np.ndarray | None
    ) -> None:
        self.bases = bases
        self.dim = state.dim
        self.rng = rng
        sites = len(state.core)
        errors = spin_errors(state, emphasis)
        harmful = errors.any((0, 2, 3))
        self.maps = as_maps(errors[:, harmful]).repeat(_TRIES, 1).astype(np.float32)
        self.tensors = to_operator(chain.padded(chain.canonical(state.purification(), 0))).astype(np.float32)
        self.order = list(range(sites))
        count = self.maps.shape[1]
        self.angles = Settings.random(bases, count, sites, self.dim, seed=rng).angles().swapaxes(0, 1).copy()
        # Before the first sweep nothing is measured, so that it draws the outcomes from σ itself.
        self.rows = np.zeros((sites, count, _SAMPLES, self.dim**2), np.float32)
        self.rows[..., 0] = 1

    def sweep(self, share: float | None) -> np.ndarray:
        """Go along the chain once, aiming at this λ. Give (settings,) how well each then shows its error."""
        edge = np.zeros((2, self.maps.shape[1], _SAMPLES, self.tensors.shape[1]), np.float32)
        edge[0, ..., 0] = 1
        ahead = [edge]
        for site in reversed(self.order[1:]):
            opened = _opened(ahead[-1], self.tensors[site].T, self.maps[site])
            ahead.append(_advanced(opened, self.rows[site]))
        behind = edge
        for site in self.order:
            opened = _opened(behind, self.tensors[site], self.maps[site])
            clean_ahead, spoilt_ahead = ahead.pop()[..., None]
            clean = (opened[0] @ clean_ahead)[..., 0]
            # The one error lies either up to this site or ahead of it.
            spoilt = (opened[1] @ clean_ahead + opened[0] @ spoilt_ahead)[..., 0]
            detection = self._turn(site, clean, spoilt, share)
            behind = _advanced(opened, self.rows[site])
        self.tensors = self.tensors.swapaxes(1, 3)
        self.order.reverse()
        return detection

    def _turn(self, site: int, clean: np.ndarray, spoilt: np.ndarray, share: float | None) -> np.ndarray:
        """Give a site its best direction and a new outcome. Give (settings,) how well that shows the error.

        Args:
            clean: (settings, samples, q²) the site's state in the model, given the other sites' outcomes.
            spoilt: The same in σ.
        """
        dim = self.dim
        count = len(clean)
        if share is None:
            menu = self.angles[site][:, None]
        else:
            menu = _menu(self.angles[site], clean, self.bases, share, dim, self.rng)
        table = effects(Settings("angles", menu, dim).unitaries(np.complex64))
        outcomes = table.reshape(count, -1, dim * dim).swapaxes(1, 2)
        allowed = (clean @ outcomes).clip(_TINY)
        chances = (spoilt @ outcomes).clip(_TINY)
        trace = dim**0.5 * spoilt[..., :1].clip(_TINY)
        # An outcome's chance under σ, times the share of its occurrences that are due to σ.
        shown = chances / trace * chances / (chances + allowed / (share or 1))
        detection = shown.clip(0, 1).mean(1).reshape(count, -1, dim).sum(2)

        each = np.arange(count)
        best = detection.argmax(1)
        self.angles[site] = menu[each, best]
        odds = chances.reshape(count, _SAMPLES, -1, dim)[each, :, best]
        drawn = (odds / self.rng.exponential(size=odds.shape)).argmax(2)
        self.rows[site] = table[each, best][each[:, None], drawn]
        return detection.max(1)


def _best(angles: np.ndarray, detection: np.ndarray, bases: str, dim: int) -> Aim:
    """The best tries for each axis, among directions (settings, sites, 2) with this detection (settings,)."""
    by_axis = detection.reshape(-1, _TRIES)
    kept = np.argsort(-by_axis)[:, :_KEPT]
    # Each axis gets shots in inverse proportion to what one of them shows.
    shown = np.take_along_axis(by_axis, kept, 1).mean(1).clip(_LEAST_DETECTION)
    needs = (1 / shown).repeat(_KEPT) / _KEPT
    first_tries = _TRIES * np.arange(len(kept))
    chosen = angles[(kept + first_tries[:, None]).ravel()]
    if bases == "pauli":
        letters = np.abs(chosen[:, :, None] - PAULI_ANGLES).sum(3).argmin(2).astype(np.uint8)
        settings = Settings("bases", letters, dim)
    else:
        settings = Settings("angles", chosen, dim)
    return Aim(settings, needs / needs.sum(), 1 / needs.sum())


def _opened(envs: np.ndarray, tensor: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Environments (2, settings, samples, bond), without an error and with one, past an open site."""
    flat = envs.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
    opened = flat.reshape(*envs.shape[:3], *tensor.shape[1:])
    opened[1] += maps[:, None] @ opened[0]
    return opened


def _advanced(opened: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`_opened` environments, closed with the site's effects (settings, samples, q²) and rescaled."""
    envs = np.einsum("esvar,sva->esvr", opened, rows)
    return envs / (np.abs(envs).sum((0, 3), keepdims=True) + _TINY)


def _menu(
    now: np.ndarray, clean: np.ndarray, bases: str, share: float, dim: int, rng: np.random.Generator
) -> np.ndarray:
    """Directions (settings, candidates, 2): the present one, some near it, and some along `clean` spins."""
    if bases == "pauli":
        return np.broadcast_to(PAULI_ANGLES, (len(now), 3, 2))
    near = now[:, None] + 0.5 * share**0.5 * rng.standard_normal((len(now), _CANDIDATES, 2))
    to_spin = np.einsum("aij,xji->ax", hermitian_basis(dim), spin_operators(dim)).real
    samples = rng.integers(_SAMPLES, size=_CANDIDATES)
    x, y, z = (clean[:, samples] @ to_spin).transpose(2, 0, 1)
    certain = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)], 2)
    menu = np.concatenate([now[:, None], near, certain], 1)
    # The same directions, with θ from 0 to π and φ from 0 to 2π.
    theta = np.arccos(np.cos(menu[..., 0]))
    past_pole = np.sin(menu[..., 0]) < 0
    phi = (menu[..., 1] + np.pi * past_pole) % (2 * np.pi)
    return np.stack([theta, phi], 2)
