"""Settings in which a pure model forbids the outcomes that noise would give."""

from typing import NamedTuple

import numpy as np

from torchqst.figures.noise_bound import _errors, _maps
from torchqst.measurement.settings import PAULI_ANGLES, Settings
from torchqst.models import chain
from torchqst.models.operators import effects, hermitian_basis, to_operator
from torchqst.models.rotations import spin_operators
from torchqst.training.ansatz import Ansatz

_LARGEST_BOND = 4  # Past this, a state has too few product vectors in its kernels to be worth a search.
_TRIES, _KEPT = 4, 2  # Settings that are optimised for each axis, and those of them that are used.
_SAMPLES = 200  # Outcomes that stand for each setting's distribution.
# The λ that each sweep aims at: large ones give a smooth landscape, and the last is that of a usual goal.
_SHARES = (1.0, 1.0, 0.5, 0.3, 0.1, 0.05, 0.03, 0.01, 0.01)
_CANDIDATES = 6  # Directions of each kind that are tried at a site.


class Aim(NamedTuple):
    """Settings that show noise, the share (settings,) of shots for each, and how well they show it."""

    settings: Settings
    shares: np.ndarray
    detection: float


def aim(state: Ansatz, bases: str, rng: np.random.Generator) -> Aim | None:
    """Settings of the kind `sphere` or `pauli` in which a pure state's errors give outcomes that it forbids.

    Outcomes are drawn from σ. Then each site in turn takes the direction in which most of them could only
    have come from σ, and its outcome is drawn again.
    """
    if max(chain.bonds(state.core), default=1) > _LARGEST_BOND:
        return None
    errors, sites, dim = _errors(state), len(state.core), state.dim
    maps = _maps(errors[:, errors.any((0, 2, 3))]).repeat(_TRIES, 1).astype(np.float32)
    tensors = to_operator(chain.padded(chain.canonical(state.purification(), 0))).astype(np.float32)
    count = maps.shape[1]
    angles = Settings.random(bases, count, sites, dim, seed=rng).angles().swapaxes(0, 1).copy()
    # Before the first sweep nothing is measured, so that it draws the outcomes from σ itself.
    rows = np.zeros((sites, count, _SAMPLES, dim * dim), np.float32)
    rows[..., 0] = 1
    edge = np.zeros((2, count, _SAMPLES, tensors.shape[1]), np.float32)
    edge[0, ..., 0] = 1
    order = list(range(sites))
    for share in (None, *_SHARES):
        ahead = [edge]
        for k in order[:0:-1]:
            ahead.append(_advanced(_opened(ahead[-1], tensors[k].T, maps[k]), rows[k]))
        behind = edge
        for k in order:
            opened, (clean, spoilt) = _opened(behind, tensors[k], maps[k]), ahead.pop()[..., None]
            p, q = (opened[0] @ clean)[..., 0], (opened[1] @ clean + opened[0] @ spoilt)[..., 0]
            menu = angles[k][:, None] if share is None else _menu(angles[k], p, bases, share, dim, rng)
            table = effects(Settings("angles", menu, dim).unitaries(np.complex64))
            outcomes = table.reshape(count, -1, dim * dim).swapaxes(1, 2)
            allowed, chances = ((part @ outcomes).clip(1e-30) for part in (p, q))
            # An outcome's chance under σ, times the share of its occurrences that are due to σ.
            shown = (
                chances / (dim**0.5 * q[..., :1].clip(1e-30)) * chances / (chances + allowed / (share or 1))
            )
            detection = shown.clip(0, 1).mean(1).reshape(count, -1, dim).sum(2)
            best, each = detection.argmax(1), np.arange(count)
            angles[k], odds = menu[each, best], chances.reshape(count, _SAMPLES, -1, dim)[each, :, best]
            rows[k] = table[each, best][each[:, None], (odds / rng.exponential(size=odds.shape)).argmax(2)]
            behind = _advanced(opened, rows[k])
        tensors, order = tensors.swapaxes(1, 3), order[::-1]
    detection = detection.max(1).reshape(-1, _TRIES)
    kept = np.argsort(-detection)[:, :_KEPT]
    # Each axis gets shots in inverse proportion to what one of them shows.
    needs = (1 / np.take_along_axis(detection, kept, 1).mean(1).clip(1e-6)).repeat(_KEPT) / _KEPT
    chosen = angles.swapaxes(0, 1)[(kept + _TRIES * np.arange(len(kept))[:, None]).ravel()]
    if bases == "pauli":
        letters = np.abs(chosen[:, :, None] - PAULI_ANGLES).sum(3).argmin(2).astype(np.uint8)
        return Aim(Settings("bases", letters, dim), needs / needs.sum(), 1 / needs.sum())
    return Aim(Settings("angles", chosen, dim), needs / needs.sum(), 1 / needs.sum())


def _opened(envs: np.ndarray, tensor: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Environments (2, settings, samples, bond), without an error and with one, past an open site."""
    opened = (envs.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)).reshape(
        *envs.shape[:3], *tensor.shape[1:]
    )
    opened[1] += maps[:, None] @ opened[0]
    return opened


def _advanced(opened: np.ndarray, rows: np.ndarray) -> np.ndarray:
    envs = np.einsum("esvar,sva->esvr", opened, rows)
    return envs / (np.abs(envs).sum((0, 3), keepdims=True) + 1e-30)


def _menu(
    now: np.ndarray, p: np.ndarray, bases: str, share: float, dim: int, rng: np.random.Generator
) -> np.ndarray:
    """Directions (settings, candidates, 2): the present one, some near it, and some that make p certain."""
    if bases == "pauli":
        return np.broadcast_to(PAULI_ANGLES, (len(now), 3, 2))
    near = now[:, None] + 0.5 * share**0.5 * rng.standard_normal((len(now), _CANDIDATES, 2))
    to_spin = np.einsum("aij,xji->ax", hermitian_basis(dim), spin_operators(dim)).real
    x, y, z = (p[:, rng.integers(_SAMPLES, size=_CANDIDATES)] @ to_spin).transpose(2, 0, 1)
    certain = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)], 2)
    menu = np.concatenate([now[:, None], near, certain], 1)
    # The same directions, with θ from 0 to π and φ from 0 to 2π.
    theta = np.arccos(np.cos(menu[..., 0]))
    return np.stack([theta, (menu[..., 1] + np.pi * (np.sin(menu[..., 0]) < 0)) % (2 * np.pi)], 2)
