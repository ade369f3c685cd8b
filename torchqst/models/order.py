"""Putting the sites of a chain into another order.

An order lists the user's site numbers along the chain, and None stands for 0, 1, 2, ...
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.models import chain

Order = tuple[int, ...] | None

PLAIN_BOND = 64  # Up to this bond, a model is handed out with its sites in the user's own order.
DETOUR = 512  # The largest bond on the way to another order. One more doubling takes seconds for each swap.
_ROUNDING = 1e-7  # Schmidt values below this are those of single precision, in which a state may be given.
_MOST_BITS = 64  # A bond of more bits is hopeless, and its size might overflow.


class TooEntangledError(InputError):
    """A state has bonds that are too large in the order that is asked for."""


def check_order(order: Any, sites: int) -> Order:
    """The order as a tuple, or None if it is the user's own."""
    values = np.asarray(range(sites) if order is None else order)
    if values.shape != (sites,) or values.dtype.kind not in "iu" or set(values.tolist()) != set(range(sites)):
        raise InputError(
            f"the order must list each of the sites 0 to {sites - 1} once, got {values.tolist()!r:.200}"
        )
    return None if values.tolist() == list(range(sites)) else tuple(values.tolist())


def listed(order: Order, sites: int) -> np.ndarray:
    """(sites,) the site at each place along the chain."""
    return np.array(order or range(sites))


def places(order: Order, sites: int) -> np.ndarray:
    """(sites,) the place of each site along the chain."""
    return np.argsort(listed(order, sites))


class Swapping:
    """A state as left isometries (left, physical, right) with its Schmidt values, whose neighbours can swap.

    Attributes:
        sites: Which of the sites that were given stands at each place.
    """

    def __init__(self, arrays: Sequence[np.ndarray], cutoff: float, most: int = DETOUR) -> None:
        self.arrays, self.values = chain.schmidt_form(arrays, cutoff=cutoff)
        self.values.append(np.ones(1))
        self.sites = list(range(len(arrays)))
        self._cutoff = cutoff
        self._most = most

    def copy(self) -> "Swapping":
        other = copy.copy(self)
        other.arrays = list(self.arrays)
        other.values = list(self.values)
        other.sites = list(self.sites)
        return other

    def swap(self, place: int) -> None:
        """Exchange this site and the next. Only the bond between them changes."""
        theta = np.tensordot(self.arrays[place], self.arrays[place + 1], 1).swapaxes(1, 2)
        left, first, second, right = theta.shape
        u, s, _ = chain.svd((theta * self.values[place + 1]).reshape(left * first, -1))
        rank = max(1, int(np.count_nonzero(s > self._cutoff)))
        if rank > self._most:
            raise TooEntangledError(f"in that order of its sites, the state needs a bond above {self._most}")
        u = u[:, :rank]
        self.values[place] = s[:rank]
        self.arrays[place] = u.reshape(left, first, rank)
        self.arrays[place + 1] = (u.conj().T @ theta.reshape(len(u), -1)).reshape(rank, second, right)
        self.sites[place : place + 2] = self.sites[place + 1], self.sites[place]


def reordered(arrays: Sequence[np.ndarray], old: Order, new: Order, most: int = DETOUR) -> chain.Chain:
    """The same state, pure or purified, with its sites in a new order and its bonds at most `most`."""
    if old == new:
        return list(arrays)
    wanted = places(old, len(arrays))[listed(new, len(arrays))]
    from_middle = np.arange(len(wanted)) - (len(wanted) - 1) / 2
    mostly_reversed = np.sum(wanted * from_middle) < 0
    if mostly_reversed:
        # Reading the chain from its other end costs nothing, and leaves fewer swaps.
        arrays = chain.mirrored(arrays)
        wanted = len(wanted) - 1 - wanted
    legs, cores = zip(*map(_without_idle_levels, arrays), strict=True)
    state = Swapping(cores, _ROUNDING, max(most, DETOUR))
    for place, site in enumerate(wanted):
        for step in range(state.sites.index(site) - 1, place - 1, -1):
            state.swap(step)
        if len(state.values[place]) > most:
            raise TooEntangledError(f"in that order of its sites, the state needs a bond above {most}")
    return [
        np.moveaxis(np.tensordot(legs[site], core, (-1, 1)), -2, 0)
        for site, core in zip(wanted, state.arrays, strict=True)
    ]


def generic_bond(arrays: Sequence[np.ndarray], order: Order) -> float:
    """The largest bond, in the user's order, of a chain whose entries are in no special relation.

    It is the cheapest way to part the network, by cutting bonds or by cutting sites off.
    """
    sites = listed(order, len(arrays))
    # For each cut of the user's order, the cost if the chain so far ends on its left side, and on its right.
    costs = np.zeros((2, len(arrays)))
    for site, array in zip(sites, arrays, strict=True):
        _, core = _without_idle_levels(array)
        leg_bits = math.log2(core.shape[1])
        bond_bits = math.log2(len(array))
        belongs_left = site <= np.arange(len(arrays))
        # Changing sides cuts the bond, and a site on the wrong side has its leg cut.
        costs = np.minimum(costs, costs[::-1] + bond_bits)
        costs += leg_bits * np.array([~belongs_left, belongs_left])
    # Rounding must not lift a whole number past a limit that it equals.
    bits = costs.min(0).max() - 1e-9
    return float(2 ** min(bits, _MOST_BITS))


def _without_idle_levels(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A site as an isometry (physical, ..., rank) on a smaller site (left, rank, right)."""
    legs = np.moveaxis(array, 0, -2).reshape(-1, len(array) * array.shape[-1])
    u, s, vh = chain.svd(legs)
    rank = max(1, int(np.count_nonzero(s > _ROUNDING * s[0])))
    core = (s[:rank, None] * vh[:rank]).reshape(rank, len(array), -1).swapaxes(0, 1)
    return u[:, :rank].reshape(*array.shape[1:-1], rank), core
