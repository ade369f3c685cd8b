"""What independent faults do to the stabilizers of a target, and so to its F².

With a rate λ for each fault, a stabilizer S has the mean exp(−2·Σ λ) over the faults that flip it, and F² is
the mean of that over all S. Bursts and a miscalibrated readout add further terms to the exponent.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from torchqst.diagnosis.fault_list import FaultList, Stage
from torchqst.diagnosis.unknowns import Unknowns
from torchqst.likelihood.parity_checks import Checks
from torchqst.measurement.shots import distinct_rows
from torchqst.models import paulis
from torchqst.models.clifford import Clifford

_SAMPLED_BITS = 16  # F² is the mean over a random subgroup of 2 to this power stabilizers.
_LEAST_SPOILT = 1.5  # The weakest burst spoils about so many sites, and each further one twice as many.
_BURST_RATE = 0.3  # The rate of each kind of burst is expected to be within this.


class Fidelity(NamedTuple):
    """F², and its derivatives in the rates of the `cells` (cells,) and in all `amounts` (amounts,)."""

    square: float
    cells: np.ndarray
    amounts: np.ndarray


class ParityModel:
    """The amounts are those of the `unknowns`, then the rates of bursts, then the errors of the calibration.

    Args:
        least: As for `Unknowns`.
        calibration: (sites,) the standard error of the logarithm of each site's contrast, if it was measured.
        bursts: Whether to allow for events that depolarise each site with some chance, all in one shot.

    Attributes:
        images: Those of the faults.
        syndromes: (cells, wires).
        half_turns: (cells,) whether the cell's fault happens more often than not. Its rate is then that of
            the shots which lack it.
    """

    def __init__(
        self,
        target: Clifford,
        faults: FaultList,
        least: float,
        calibration: np.ndarray | None = None,
        bursts: bool = False,
    ) -> None:
        self.target = target
        self.images = target.error_images(faults.after, faults.wires, faults.letters)
        self._generators = target.images(paulis.to_sparse(target.site_generators, target.wires)).products
        harmful = np.flatnonzero(paulis.odd(self.images.syndromes @ self._generators.T).sum(1))
        first, label = distinct_rows(np.packbits(self.images.syndromes[harmful].toarray(), axis=1))
        cell = np.full(len(faults), -1)
        cell[harmful] = label
        self.syndromes = self.images.syndromes[harmful[first]]
        self.unknowns = Unknowns(faults, cell, least)
        self.half_turns = np.zeros(len(first), bool)

        strengths = 0.5 ** np.arange(max(1, math.log2(2 * target.sites / _LEAST_SPOILT) // 1))
        self._spared = 1 - strengths if bursts else np.empty(0)
        self._calibration = np.empty(0) if calibration is None else calibration
        self.of_faults = slice(len(self.unknowns))
        self.of_bursts = slice(self.of_faults.stop, self.of_faults.stop + len(self._spared))
        self.of_calibration = slice(self.of_bursts.stop, self.of_bursts.stop + len(self._calibration))

    def evenly(self, total: float, on_sites: float = 0.5) -> np.ndarray:
        """As `Unknowns.evenly`, with no bursts."""
        return np.append(self.unknowns.evenly(total, on_sites), np.zeros_like(self.further_variances))

    @property
    def further_variances(self) -> np.ndarray:
        """Those of the prior of the amounts beyond the `unknowns`."""
        return np.append(np.full(len(self._spared), _BURST_RATE), self._calibration) ** 2

    def rates(self, amounts: np.ndarray) -> np.ndarray:
        """(cells,)."""
        return self.unknowns.to_cells @ amounts[self.of_faults]

    def slopes(self, checks: Checks) -> sparse.csr_array:
        """(strings, amounts) what a unit of each amount adds to the exponent of each string."""
        of_faults = 2 * checks.flips(self.syndromes) @ self.unknowns.to_cells
        of_bursts = sparse.csr_array(self._in_bursts(checks.supports.sum(1)))
        return sparse.hstack([of_faults, of_bursts, checks.supports[:, : len(self._calibration)]], "csr")

    def signs(self, flips: sparse.csr_array) -> np.ndarray:
        """(strings,) what the half turns make of strings with these flips (strings, cells)."""
        return 1.0 - 2 * (flips @ self.half_turns.astype(int) % 2)

    def means(self, products: sparse.csr_array, weights: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """(strings,) of stabilizers with these `products` (strings, wires), on so many sites (strings,)."""
        flips = paulis.odd(products @ self.syndromes.T)
        exponents = 2 * (flips @ self.rates(amounts)) + self._in_bursts(weights) @ amounts[self.of_bursts]
        return self.signs(flips) * np.exp(-exponents)

    def fidelity(self, amounts: np.ndarray, rates: np.ndarray | None = None) -> Fidelity:
        """At these amounts, or with other `rates` (cells,) in place of theirs."""
        hashes, shares, weights = self._sample
        rates = self.rates(amounts) if rates is None else rates
        in_bursts = self._in_bursts(weights)
        exponents = rates.sum() - _walsh(np.bincount(hashes, rates, len(shares)))
        exponents += in_bursts @ amounts[self.of_bursts]
        frame = np.bitwise_xor.reduce(hashes[self.half_turns])
        signs = (-1.0) ** np.bitwise_count(frame & np.arange(len(shares)))
        parts = shares * signs * np.exp(-exponents)

        square = float(parts.sum())
        by_cell = _walsh(parts)[hashes] - square
        by_amount = [by_cell @ self.unknowns.to_cells, -parts @ in_bursts, np.zeros_like(self._calibration)]
        return Fidelity(square, by_cell, np.concatenate(by_amount))

    def _in_bursts(self, weights: np.ndarray) -> np.ndarray:
        """(strings, bursts) the chance that each kind of burst spoils a string on so many sites."""
        return 1 - self._spared ** weights[:, None]

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A random subgroup of the stabilizers, or the whole of a small group.

        Returns:
            hashes: (cells,) which of its generators each cell flips, as bits.
            shares: (stabilizers,) how much of the whole group each stands for.
            weights: (stabilizers,) how many sites each acts on.
        """
        sites = self.target.sites
        bits = min(sites, _SAMPLED_BITS)
        picks = np.eye(bits, sites, dtype=np.uint8)
        if sites > bits:
            picks = np.random.default_rng(0).integers(2, size=(bits, sites), dtype=np.uint8)
        generators = (picks @ self._generators) & 1

        def hashed(syndromes: sparse.csr_array) -> np.ndarray:
            return ((syndromes @ generators.T) & 1) @ (1 << np.arange(bits))

        shares = np.full(2**bits, (1 - 0.5**sites) / (2**bits - 1))
        shares[0] = 0.5**sites
        # Of X, Y and Z on a site, two flip a stabilizer that acts there, and none flips any other.
        on_sites = hashed(self.images.syndromes[self.unknowns.faults.at(Stage.END)])
        weights = (3 * sites - _walsh(np.bincount(on_sites, minlength=2**bits))) / 4
        return hashed(self.syndromes), shares, weights.round()


def _walsh(values: np.ndarray) -> np.ndarray:
    """The Walsh–Hadamard transform of values (2**bits,)."""
    rows = 2 ** (len(values).bit_length() // 2)
    square = values.reshape(rows, -1)
    return (linalg.hadamard(rows, float) @ square @ linalg.hadamard(square.shape[1], float)).ravel()
