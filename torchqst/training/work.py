"""Budgets of work: the records, bonds and refits that each costly step can afford.

Work is counted in multiplications and not in seconds, so that a fit is the same on every machine.
"""

import math

import numpy as np

from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace

_NOISE_SEARCH_PASS = 2e9  # For one pass over all the shots: about a tenth of a second.
_WIDE_PASS = 8e9  # For one pass of a wide state over a sample.
_FAULTS_PASS = 5e8  # For one pass of a target with faults over a sample.
_ADMIXTURE_PASS = 4e9  # For the scores of all local errors on a sample.
_STEP_PASS = 6e10  # For the same in a linear step, whose sample sets the width of an interval.
_LINKS = 3e11  # For all pairs or all triples of sites: about ten seconds.
_RESAMPLING = 4e9  # For all the refits behind an error bar: a few seconds.

_SHORT_CHAIN = 20  # The budget of a linear step grows with the sites beyond so many.

# A sample has at least so many records, whatever they cost.
_LEAST_WIDE_RECORDS = 3000
_LEAST_FAULTS_RECORDS = 15_000

# What a refit costs beside its contractions.
_RECORD_OVERHEAD = 10  # For each site of each record.
_SCORING_OVERHEAD = 2000  # The same where NumPy scores its local errors.
_SITE_OVERHEAD = 1e5  # Python's time for a site.
_CHANNEL_OVERHEAD = 100  # A channel's refits, as a multiple of that.

# An error bar is itself good to 1/√(2·folds): a fifth with the fewest, and a tenth with the most.
_LEAST_FOLDS = 16
_MOST_FOLDS = 50


def operator_work(core: chain.Chain, dim: int) -> int:
    """The multiplications for one record, when a state is a chain of operators (left², q², right²)."""
    bonds = chain.sizes(core) ** 2
    return int(dim**2 * bonds[:-1] @ bonds[1:])


def operator_bond(shots: PackedShots, largest: int) -> float:
    """The bond at which the noise search spends its budget: the inverse of `operator_work`.

    Only the middle of a short chain has large bonds, so only sites that can reach the `largest` count.
    """
    heavy_sites = max(0.1, shots.sites - 2 * math.log(largest, shots.dim) - 2)
    return float((_NOISE_SEARCH_PASS / (len(shots) * heavy_sites * shots.dim**2)) ** 0.25)


def wide_records(core: chain.Chain, dim: int, passes: float = 1) -> int:
    """The records that a wide state can take as operators, in the time of so many usual passes."""
    return int(passes * max(_LEAST_WIDE_RECORDS, _WIDE_PASS / operator_work(core, dim)))


def faults_records(target: chain.Chain, dim: int) -> int:
    """The records to which the faults on a target are fitted."""
    least = min(_LEAST_FAULTS_RECORDS, wide_records(target, dim))
    return int(max(least, _FAULTS_PASS / operator_work(target, dim)))


def admixture_records(ansatz: Ansatz, shots: PackedShots) -> int:
    """The records on which admixtures are sought."""
    return int(max(_LEAST_WIDE_RECORDS, _ADMIXTURE_PASS / _scoring_work(ansatz, shots)))


def step_records(ansatz: Ansatz, shots: PackedShots) -> int:
    """The records that a linear step can score. Only large bonds limit them, and not the number of sites."""
    sites_at_full_cost = min(shots.sites, _SHORT_CHAIN)
    budget = _STEP_PASS * shots.sites / sites_at_full_cost
    return int(max(_LEAST_FAULTS_RECORDS, budget / _scoring_work(ansatz, shots)))


def _scoring_work(ansatz: Ansatz, shots: PackedShots) -> float:
    """The multiplications for the scores of one record."""
    if ansatz.kraus == 1 and not (ansatz.channels or ansatz.others) and shots.sharp:
        bonds = chain.sizes(ansatz.core)
        contraction = 4 * shots.dim * bonds[:-1] @ bonds[1:]
    else:
        bonds = ansatz.memory * np.square(ansatz.part_bonds).sum(0)
        contraction = shots.dim**2 * bonds[:-1] @ bonds[1:]
    return float(contraction + _SCORING_OVERHEAD * shots.sites)


def pair_records(shots: PackedShots) -> int:
    """The records in which all pairs of sites can be searched for links."""
    observables = (shots.dim**2 - 1) * shots.sites
    return int(_LINKS / observables**2)


def triple_records(shots: PackedShots) -> int:
    """The records in which all triples of sites can be searched for links."""
    observables = (shots.dim**2 - 1) * shots.sites
    return int(3 * _LINKS / observables**3)


def resampling_folds(space: TangentSpace) -> int:
    """The refits of the space's origin that a few seconds allow."""
    sites = space.shots.sites
    bonds = space.home.bonds
    per_record = float(bonds @ bonds + _RECORD_OVERHEAD * sites)
    overhead = _SITE_OVERHEAD * sites * (1 + _CHANNEL_OVERHEAD * len(space.origin.channels))
    per_refit = len(space.shots) * per_record + overhead
    return int(np.clip(_RESAMPLING / per_refit, _LEAST_FOLDS, _MOST_FOLDS))
