"""Named pure states."""

import math
from collections.abc import Callable

import numpy as np

from torchqst.errors import InputError
from torchqst.models import chain
from torchqst.models.base import check_size
from torchqst.models.pure import MPSBornMachine

W_PHASE = 0.1


def named_state(
    name: str, sites: int, *, bond: int = 2, dim: int | None = None, seed: int = 0
) -> MPSBornMachine:
    """A normalised state in double precision.

    | Name | State |
    |---|---|
    | `w` | Σ_k exp(0.1·i·k) with site k in 1 and the rest in 0 |
    | `cluster` | CZ on neighbours of + on every site, open ends |
    | `dimer` | Singlets (01 − 10) on sites (0, 1), (2, 3), ... |
    | `ghz` | 00...0 + 11...1 |
    | `aklt` | Spin 1, with both edge spins fixed to index 0 of the bond |
    | `neel` | 0101... |
    | `random` | Complex Gaussian tensors with `bond`, `dim` and `seed` |
    """
    key = name.lower()
    if key not in NAMES:
        raise InputError(f"unknown state {name!r}; the names are {', '.join(NAMES)}")
    check_size(sites, dim or 2, bond)
    if key == "random":
        arrays = chain.random_chain([bond] * (sites - 1), dim or 2, np.random.default_rng(seed))
    else:
        arrays = _BUILDERS[key](sites)
        if dim not in (None, arrays[0].shape[1]):
            raise InputError(f"the {key} state has local dimension {arrays[0].shape[1]}, not {dim}")
    return MPSBornMachine.from_tensors(chain.canonical([a.astype(np.complex128) for a in arrays], 0))


def _closed(arrays: chain.Chain, left: list[float], right: list[float]) -> chain.Chain:
    arrays[0] = np.tensordot(left, arrays[0], 1)[None]
    arrays[-1] = np.tensordot(arrays[-1], right, 1)[..., None]
    return arrays


def _w(sites: int) -> chain.Chain:
    # The bond says whether the excitation has been placed.
    arrays = [np.zeros((2, 2, 2), complex) for _ in range(sites)]
    for k, array in enumerate(arrays):
        array[0, 0, 0] = array[1, 0, 1] = 1
        array[0, 1, 1] = np.exp(1j * W_PHASE * k)
    return _closed(arrays, [1, 0], [0, 1])


def _cluster(sites: int) -> chain.Chain:
    # The bond carries the previous site's bit.
    array = np.einsum("ls,sr->lsr", [[1.0, 1.0], [1.0, -1.0]], np.eye(2))
    return _closed([array] * sites, [1, 0], [1, 1])


def _dimer(sites: int) -> chain.Chain:
    if sites % 2:
        raise InputError(f"the dimer state needs an even number of sites, got {sites}")
    return [np.eye(2)[None], np.array([[0.0, 1.0], [-1.0, 0.0]])[..., None]] * (sites // 2)


def _ghz(sites: int) -> chain.Chain:
    return _closed([np.einsum("ls,sr->lsr", np.eye(2), np.eye(2))] * sites, [1, 1], [1, 1])


def _aklt(sites: int) -> chain.Chain:
    array = np.zeros((2, 3, 2))
    array[0, 0, 1], array[1, 2, 0] = math.sqrt(2), -math.sqrt(2)
    array[0, 1, 0], array[1, 1, 1] = -1, 1
    return _closed([array] * sites, [1, 0], [1, 0])


def _neel(sites: int) -> chain.Chain:
    return [np.eye(2)[k % 2].reshape(1, 2, 1) for k in range(sites)]


_BUILDERS: dict[str, Callable[[int], chain.Chain]] = {
    "w": _w,
    "cluster": _cluster,
    "dimer": _dimer,
    "ghz": _ghz,
    "aklt": _aklt,
    "neel": _neel,
}
NAMES = (*_BUILDERS, "random")
