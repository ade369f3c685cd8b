"""The fidelity to a target above which a state has genuine multipartite entanglement."""

import itertools

import numpy as np

from torchqst.models import chain
from torchqst.models.observables import Observables
from torchqst.models.stabilizers import _LETTERS, _reduced, stabilizers

_LISTED_SITES = 10  # Up to here every cut into two parts is tried.


def entanglement_threshold(target: chain.Chain) -> float | None:
    """The largest F² to the target of any state that is a product across some cut, or a mixture of those.

    An F² above it proves genuine multipartite entanglement. None if it is 1, or is not known.
    """
    sites, dim, state = len(target), target[0].shape[1], Observables([a[:, :, None] for a in target], 0)
    if dim ** min(sites, 64) <= 2**_LISTED_SITES:
        vector = chain.canonical(target, 0)[0]
        for tensor in chain.canonical(target, 0)[1:]:
            vector = np.tensordot(vector, tensor, 1)
        cuts = (
            part for size in range(1, sites // 2 + 1) for part in itertools.combinations(range(sites), size)
        )
        matrices = (
            np.moveaxis(vector[0, ..., 0], part, range(len(part))).reshape(dim ** len(part), -1)
            for part in cuts
        )
        threshold = max((np.linalg.norm(matrix, 2) ** 2 for matrix in matrices), default=1.0)
    elif generators := stabilizers(target):
        rows = [
            sum(_LETTERS.index(letter) << 2 * k for k, letter in letters.items()) for _, letters in generators
        ]
        threshold = 0.5 if _connected(_reduced(rows), sites) else 1.0
    else:
        # A W state has exactly one excitation, and so none of its phases changes under a turn of all sites.
        excited = state.single_sites()[:, -1, -1].real
        single = (
            abs(abs(state.product(dict.fromkeys(range(sites), np.diag(np.exp(1j * np.arange(dim)))))) - 1)
            < 1e-6
        )
        threshold = 1 - excited.min() if dim == 2 and single and abs(excited.sum() - 1) < 1e-6 else 1.0
    return float(threshold) if threshold < 1 - 1e-6 else None


def _connected(rows: list[int], sites: int) -> bool:
    """Whether rows in reduced form join all sites. Those of a product state would keep to its factors."""
    every = (4**sites - 1) // 3
    supports, reached = [(row | row >> 1) & every for row in rows], 1
    while more := [support for support in supports if support & reached and support & ~reached]:
        for support in more:
            reached |= support
    return reached == every
