"""The amounts of many unknowns, of which most are as small as usual and any one may be far larger.

The shots enter as a Gaussian likelihood. Each amount has a prior with long tails, which is a mixture of
Gaussians of growing width. It is replaced by the one Gaussian that shrinks the amount as much, given what the
shots and all the other priors say of it. A few rounds of that settle.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from torchqst import tuning

_WIDER = 3.0 ** np.arange(1, 13)  # The widths of the tails, as multiples of the usual one.
_WIDEST = 3.0  # No rate needs a wider one.
_DAMPING = 0.6  # The share of each change of a variance that is made, so that rivals for one fault settle.
_TINY = 1e-30


class Information(NamedTuple):
    """A log-likelihood −x·`matrix`·x/2 + `pull`·x of the amounts x (unknowns,)."""

    matrix: np.ndarray
    pull: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """Under a Gaussian prior of mean 0 and these `variances` (unknowns,)."""

    information: Information
    variances: np.ndarray

    @cached_property
    def root(self) -> np.ndarray:
        """(unknowns, unknowns) whose product `root.T @ root` is the covariance."""
        widths = np.sqrt(self.variances)
        scaled = self.information.matrix * widths * widths[:, None]
        scaled[np.diag_indices_from(scaled)] += 1
        lower = linalg.cholesky(scaled, lower=True, overwrite_a=True, check_finite=False)
        inverse, _ = linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)
        inverse *= widths
        return inverse

    @cached_property
    def amounts(self) -> np.ndarray:
        return self.solved(self.information.pull)

    def solved(self, vector: np.ndarray) -> np.ndarray:
        """The covariance times a vector (unknowns,)."""
        return (self.root @ vector) @ self.root

    def adapted(self, usual: np.ndarray, rarity: np.ndarray) -> np.ndarray:
        """New variances, for amounts with these `usual` ones and this chance (unknowns,) of their tails."""
        left = np.einsum("ij,ij->j", self.root, self.root) / self.variances
        # What the shots say of each amount without its own prior, as a precision and that times a mean.
        precision = ((1 - left) / (left * self.variances)).clip(_TINY)
        pull = self.amounts / (left * self.variances)

        variances = np.column_stack([usual, np.outer(usual, _WIDER**2)])
        chances = np.column_stack([1 - rarity, np.outer(rarity, (_WIDER / _WIDER[0]) ** -tuning.TAIL_POWER)])
        chances[:, 1:] *= variances[:, 1:] <= _WIDEST**2
        kept = 1 / (1 + variances * precision[:, None])
        logs = np.log(chances + _TINY) + (np.log(kept) + pull[:, None] ** 2 * variances * kept) / 2
        weights = special.softmax(logs, 1)
        matched = (weights * variances * kept).sum(1) / (weights * kept).sum(1)
        return matched**_DAMPING * self.variances ** (1 - _DAMPING)
