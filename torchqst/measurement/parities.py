"""Shots of qubits as values of Pauli strings, with the readout error taken out.

Each bit that was read stands for a number whose mean is the true ±1. The product of those over some sites is
then an unbiased value of the string that the setting has there.
"""

from dataclasses import dataclass

import numpy as np

from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import describe
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots, distinct_rows, merged

_ALIGNED = 1e-5  # 1 − cos of the angle within which an axis counts as X, Y or Z.
_LEAST_SIZE = 1e-6  # It keeps the logarithm of a bit's number finite.


@dataclass(frozen=True, eq=False)
class Parities:
    """Records, sorted by their settings. Those are in the order in which they first occur.

    Attributes:
        letters: (settings, wires) as in `models/paulis.py`, with 0 where nothing was read.
        starts: (settings + 1,) each setting's first record.
        counts: (records,) as floats.
        negative: (records, sites) whether each bit's number is, and `log_sizes` the logarithm of its size.
        log_squares: (wires,) the logarithm of the mean square of each site's numbers.
    """

    letters: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    negative: np.ndarray
    log_sizes: np.ndarray
    log_squares: np.ndarray

    @classmethod
    def of(cls, shots: Shots, apparatus: Apparatus, wires: int) -> "Parities | None":
        """None unless the settings are Pauli bases, or are spread evenly over all directions.

        A random direction counts as the nearest of X, Y and Z, seen with less contrast. What it sees of the
        other two averages out.
        """
        shots = merged(shots)
        if not (in_pauli_bases(shots.settings) or describe(shots).isotropic):
            return None
        letters, cosines = _nearest_letters(shots.settings)
        letters = letters[shots.setting]
        if shots.measured is not None:
            letters = letters * shots.measured
        first, setting = distinct_rows(letters)
        records = np.argsort(setting, kind="stable")

        by_bit = bit_values(apparatus, shots.sites).astype(np.float32)
        values = np.where(shots.outcomes[records], by_bit[:, 1], by_bit[:, 0])
        values /= cosines[shots.setting[records]]
        squares = np.square(by_bit).mean(1) * np.mean(cosines**-2, 0)
        spare = wires - shots.sites
        return cls(
            letters=np.pad(letters[first], [(0, 0), (0, spare)]),
            starts=np.append(0, np.bincount(setting).cumsum()),
            counts=shots.counts[records].astype(float),
            negative=values < 0,
            log_sizes=np.log(np.abs(values).clip(_LEAST_SIZE)),
            log_squares=np.pad(np.log(squares.clip(1)), (0, spare)),
        )

    @classmethod
    def expected(cls, letters: np.ndarray, uses: np.ndarray, apparatus: Apparatus, sites: int) -> "Parities":
        """Settings (settings, wires) that are yet to get their shots (settings,), each as a blank record."""
        squares = np.square(bit_values(apparatus, sites)).mean(1)
        blank = np.zeros((len(letters), sites), np.float32)
        log_squares = np.pad(np.log(squares.clip(1)), (0, letters.shape[1] - sites))
        return cls(letters, np.arange(len(letters) + 1), uses.astype(float), blank > 0, blank, log_squares)

    @property
    def total(self) -> float:
        return float(self.counts.sum())

    @property
    def uses(self) -> np.ndarray:
        """(settings,) the shots of each."""
        return np.add.reduceat(self.counts, self.starts[:-1])

    def records(self, setting: int) -> slice:
        return slice(self.starts[setting], self.starts[setting + 1])

    def products(self, setting: int, members: np.ndarray) -> np.ndarray:
        """(records, sets) the product of a setting's numbers over each set of sites (sets, wires)."""
        records = self.records(setting)
        columns = members[:, : self.negative.shape[1]].T.astype(np.float32)
        negatives = (self.negative[records].astype(np.float32) @ columns).astype(np.int32)
        return np.exp(self.log_sizes[records] @ columns) * (1 - 2 * (negatives & 1)).astype(np.float32)


def in_pauli_bases(settings: Settings) -> bool:
    """Whether all qubits are measured along X, Y or Z, or against them."""
    # Other settings nearly always show in the first rows, which spares looking at a large table.
    parts = (settings[rows] for rows in settings.chunks())
    return all(np.abs(_nearest_letters(part)[1]).min() > 1 - _ALIGNED for part in parts)


def bit_values(apparatus: Apparatus, sites: int) -> np.ndarray:
    """(sites, 2) the number that stands for each bit that is read."""
    return apparatus.unmixing(sites) @ np.array([1.0, -1.0])


def _nearest_letters(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Each site's letter (settings, sites), and the cosine of the angle between that and its axis."""
    if settings.kind == "bases":
        return settings.table + np.uint8(1), np.ones(settings.table.shape, np.float32)
    theta, phi = settings.angles().astype(np.float32).transpose(2, 0, 1)
    axes = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    nearest = np.abs(axes).argmax(0)
    return nearest.astype(np.uint8) + 1, np.take_along_axis(axes, nearest[None], 0)[0]
