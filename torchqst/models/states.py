"""Named pure states."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain, graphs
from torchqst.models.base import check_size
from torchqst.models.order import PLAIN_BOND, TooEntangledError
from torchqst.models.pure import MPSBornMachine

W_PHASE = 0.1
_BELL = {
    "bell": [1, 0, 0, 1],
    "phi+": [1, 0, 0, 1],
    "phi-": [1, 0, 0, -1],
    "psi+": [0, 1, 1, 0],
    "psi-": [0, 1, -1, 0],
}
_KETS = {"0": [1, 0], "1": [0, 1], "+": [1, 1], "-": [1, -1]}
_DESCRIBED = re.compile(
    r"bell|p[hs]i[+-]|plain-w|dicke:[0-9]{1,6}|graph:([0-9]{1,6}-[0-9]{1,6}[, ]*)+|\|?[01+-]+[>⟩]?"
)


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
    | `dicke:K` | All strings with K ones, with equal phases; `plain-w` is `dicke:1` |
    | `bell` or `phi+`, `phi-`, `psi+`, `psi-` | 00 + 11, 00 − 11, 01 + 10 and 01 − 10 |
    | A string such as `0110` or `0+-` | That product state, site 0 first |
    | `graph:0-1,1-2` | CZ along these edges of + on every site |

    >>> qst.named_state("psi+", 2).to_dense().abs().square().round(decimals=2).tolist()
    [0.0, 0.5, 0.5, 0.0]
    """
    key = name.lower()
    if not is_name(key):
        raise InputError(f"unknown state {name!r}; the names are {ALL_NAMES}")
    check_size(sites, dim or 2, bond)
    if key.startswith("graph:"):
        if dim not in (None, 2):
            raise InputError(f"a graph state has local dimension 2, not {dim}")
        pairs = np.array(re.findall("[0-9]+", key), int).reshape(-1, 2)
        return graph(pairs.tolist(), sites)
    if key == "random":
        arrays = chain.random_chain([bond] * (sites - 1), dim or 2, np.random.default_rng(seed))
    else:
        arrays = _BUILDERS[key](sites) if key in _BUILDERS else _described(key.strip("|>⟩"), sites)
        if len(arrays) != sites:
            raise InputError(f"the state {name} has {len(arrays)} sites, not {sites}")
        if dim not in (None, arrays[0].shape[1]):
            raise InputError(f"the {key} state has local dimension {arrays[0].shape[1]}, not {dim}")
    return MPSBornMachine.from_tensors(chain.canonical([a.astype(np.complex128) for a in arrays], 0))


def is_name(text: str) -> bool:
    """Whether `named_state` takes this."""
    return text.lower() in NAMES or bool(_DESCRIBED.fullmatch(text.lower()))


def own_sites(name: str) -> int | None:
    """The number of sites, where the name fixes it."""
    key = name.lower().strip("|>⟩")
    if key.startswith("graph:"):
        return 1 + max(map(int, re.findall("[0-9]+", key)))
    if key in _BELL:
        return 2
    if set(key) <= set(_KETS):
        return len(key)
    return None


def _described(key: str, sites: int) -> chain.Chain:
    if key in _BELL:
        return chain.from_vector(np.array(_BELL[key]), 2, 2)
    if set(key) <= set(_KETS):
        return [np.reshape(_KETS[letter], (1, 2, 1)) for letter in key]
    if key == "plain-w":
        return _dicke(1, sites)
    return _dicke(int(key.removeprefix("dicke:")), sites)


def _dicke(ones: int, sites: int) -> chain.Chain:
    limits.check_range("the number of ones in a Dicke state", ones, 0, sites)
    check_size(sites, 2, ones + 1)
    # The bond counts the ones so far.
    array = np.stack([np.eye(ones + 1), np.eye(ones + 1, k=1)], 1)
    none_yet = [1.0] + [0.0] * ones
    all_placed = [0.0] * ones + [1.0]
    arrays, _ = chain.schmidt_form(_closed([array] * sites, none_yet, all_placed))
    return arrays


def graph(pairs: Sequence[Sequence[int]], sites: int) -> MPSBornMachine:
    """The graph state, in another order of its sites if their own needs large bonds."""
    edges = graphs.check_edges(pairs, sites, "each edge of a graph")
    if len(edges) < len(pairs):
        raise InputError("each edge of a graph must come once")
    try:
        order = None
        arrays = graphs.graph_state(edges, order, sites, PLAIN_BOND)
    except TooEntangledError:
        order = graphs.order_for(edges, sites)
        arrays = graphs.graph_state(edges, order, sites, limits.MAX_BOND)
    return MPSBornMachine.from_tensors(chain.canonical([a + 0j for a in arrays], 0), order=order)


def _closed(arrays: chain.Chain, left: list[float], right: list[float]) -> chain.Chain:
    """The chain with a vector on each of its two end bonds."""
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
    array[0, 0, 1] = math.sqrt(2)
    array[1, 2, 0] = -math.sqrt(2)
    array[0, 1, 0] = -1
    array[1, 1, 1] = 1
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
ALL_NAMES = (
    f"{', '.join(NAMES)}, plain-w, dicke:K, bell, phi-, psi+, psi-, graph:0-1,1-2, and strings such as 0110"
)
