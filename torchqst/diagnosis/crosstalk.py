"""Faults on two sites that a fit of parity checks lacks, from what it leaves of the checks' means.

This finds those whose halves flip checks that the fit already relates. `verdict/parity_tests.py` finds the
others, whose products are not among the checks.
"""

import numpy as np
from scipy import sparse, special

from torchqst import tuning
from torchqst.diagnosis.parity_fit import ParityFit

_SHORTLIST = 400  # Of all pairs, those that look best by a rough error get their exact one.
_MOST = 6  # In one search.


def lacking_pairs(fit: ParityFit, flips: sparse.csr_array) -> list[tuple[int, int]]:
    """Pairs among X, Y and Z on each site, whose flips of the fit's strings are (strings, 3·sites)."""
    flips = flips.astype(float)
    whitening = fit.linearised.whitening
    left = -fit.whitened()
    pulls = np.bincount(fit.string, whitening.times(left, transposed=True))
    precisions = np.bincount(fit.string, fit.uses) * fit.predicted**2 / fit.variances
    # A pair flips what either half does, less twice what both do. Only that last part is new to the fit.
    both, squares = ((flips.T @ flips.multiply(one[:, None])).toarray() for one in (pulls, precisions))
    sites = np.arange(len(both)) // 3
    rough = np.where(sites[:, None] < sites, -both / np.sqrt(squares + 1), 0)
    best = np.argsort(-rough, axis=None)[: min(_SHORTLIST, np.count_nonzero(rough > 0))]
    if not len(best):
        return []
    firsts, seconds = np.unravel_index(best, rough.shape)

    columns = whitening.times((2 * abs(flips[:, firsts] - flips[:, seconds]))[fit.string].toarray())
    absorbed = fit.posterior.root @ (fit.slopes[fit.string].T @ whitening.times(columns, transposed=True))
    information = columns.T @ columns - absorbed.T @ absorbed
    pull = left @ columns
    least = -special.ndtri(tuning.FALSE_CROSSTALK / (rough.size / 2))

    pairs: list[tuple[int, int]] = []
    while len(pairs) < min(_MOST, len(pull)):
        squares = information.diagonal().clip(1.0)
        errors = np.where(pull > tuning.BLAME_LOSS * squares, pull / np.sqrt(squares), 0)
        k = errors.argmax()
        if errors[k] < least:
            break
        pairs.append((int(firsts[k]), int(seconds[k])))
        shares = information[k] / squares[k]
        pull = pull - shares * pull[k]
        information = information - np.outer(shares, information[k])
    return pairs
