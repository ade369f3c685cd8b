"""The angles of a Clifford circuit's coherent errors, from Pauli strings that are 0 in the target.

A rotation by θ about a fault P gives the string i·P·S the mean ±tan θ·⟨S⟩, for each stabilizer S that
anticommutes with P (Miller et al., arXiv:2504.15128). Such a string is a **probe**. A setting that has no
check which P flips always measures a string with the syndrome of P, and about half of those are probes.

Faults of one cell whose images differ by a factor ±i turn the state in different directions. So each cell has
two **signals**, and a probe measures one of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchqst.diagnosis.fault_list import Stage
from torchqst.diagnosis.parity_model import ParityModel
from torchqst.measurement.parities import Parities
from torchqst.models import paulis

_WORK = 1e6  # Settings times cells. Beyond that, only the settings with the most shots are used...
_SETTINGS = (150, 3000)  # ...whose number stays within these limits.
_MOST_WEIGHT = 60  # A longer probe is lost in the noise of any device.
_LARGE_ANGLE = 0.8  # From here on, the product of two angles is as large as a clear third one.
_REACH = 3  # An upper limit counts as so many standard errors.
_HALF_TURN_ERROR = 0.3  # How far the angle of a half turn may be from π, where no probe tells.


class Probes(NamedTuple):
    """Those of one setting.

    Attributes:
        signal: (probes,) what each measures.
        members: (probes, wires) its sites.
        gains: (probes,) its mean, for each unit of tan θ.
        variances: (probes,) those of its value in one shot.
    """

    signal: np.ndarray
    members: np.ndarray
    gains: np.ndarray
    variances: np.ndarray


class Prober:
    """Finds the probes of a model with some amounts of faults.

    Attributes:
        signals: (signals, faults) the sign with which the angle about each fault enters its signal.
    """

    def __init__(self, model: ParityModel, amounts: np.ndarray, log_squares: np.ndarray) -> None:
        self._model = model
        self._amounts = amounts
        self._log_squares = log_squares
        cell = model.unknowns.cell
        harmful = np.flatnonzero(cell >= 0)
        phases = model.images.phases[harmful]
        signal = 2 * cell[harmful] + phases % 2
        shape = (2 * model.syndromes.shape[0], len(cell))
        self.signals = sparse.csr_array((1.0 - 2 * (phases // 2), (signal, harmful)), shape)
        # The last fault of each signal stands for all.
        self._fault = np.full(shape[0], -1)
        self._fault[signal] = harmful

    def of(self, letters: np.ndarray) -> Probes:
        """The probes of a setting (wires,)."""
        model = self._model
        target = model.target
        cells, members = self._unseen(letters)
        setting = paulis.to_bits([paulis.from_letters(letters)], target.wires)
        images = target.images(sparse.csr_array(np.tile(members, 2) & setting))
        quadrature = (images.phases + 1) % 2
        signal = 2 * cells + quadrature
        kept = np.flatnonzero(self._fault[signal] >= 0)

        stabilizers = paulis.odd(images.products[kept] + model.images.products[self._fault[signal[kept]]])
        means = model.means(stabilizers, members[kept].sum(1), self._amounts)
        signs = 2 - (quadrature - images.phases)[kept] % 4
        return Probes(signal[kept], members[kept], signs * means, np.exp(members[kept] @ self._log_squares))

    def measure(self, shots: Parities, calibration: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each signal's angle (signals,), and the inverse of its variance.

        `calibration` is as for `ParityModel`.
        """
        uses = shots.uses
        count = int(np.clip(_WORK / len(self._model.half_turns), *_SETTINGS))
        along, across = np.zeros((2, self.signals.shape[0]))
        for setting in np.argsort(-uses, kind="stable")[:count].tolist():
            probes = self.of(shots.letters[setting])
            sums = shots.counts[shots.records(setting)] @ shots.products(setting, probes.members)
            across[probes.signal] += probes.gains * sums / probes.variances
            along[probes.signal] += uses[setting] * probes.gains**2 / probes.variances
        angles = np.arctan2(across, along)
        precisions = (along**2 + across**2) / (along + 1e-300)
        precisions /= 1 + precisions * self._imitated(calibration)
        large = np.abs(angles) * (precisions > _HALF_TURN_ERROR**-2) > _LARGE_ANGLE
        if np.count_nonzero(large) > 1:
            # Angles add only while they are small. A missing gate shows as several large ones.
            precisions[large] = 0

        for cell in np.flatnonzero(self._model.half_turns):
            own = 2 * cell + np.flatnonzero(self._fault[2 * cell : 2 * cell + 2] >= 0)
            signal = own[np.lexsort([self._fault[own], np.abs(angles[own]) > _HALF_TURN_ERROR])[-1]]
            angles[signal] += -np.pi if angles[signal] > 0 else np.pi
            precisions[signal] = max(precisions[signal], _HALF_TURN_ERROR**-2)
        return angles, precisions

    def _imitated(self, calibration: np.ndarray | None) -> np.ndarray:
        """(signals,) the variance of each angle from noise that favours one outcome.

        Decay, and a readout that errs more in one direction, give a letter P a mean where it had none. That
        shows as the signal at right angles to a rotation about P. It is at most twice the rate of the flips
        that come with it, which are the faults with the two other letters at the same place.
        """
        model = self._model
        faults = model.unknowns.faults
        cell = model.unknowns.cell
        rates = np.append(model.rates(self._amounts).clip(0), 0)[cell]
        letter = faults.letters.max(1)
        lone = (faults.lone_wire >= 0) & faults.at(Stage.GATE, Stage.END)
        _, place = np.unique(faults.after * model.target.wires + faults.lone_wire * lone, return_inverse=True)
        of_others = np.bincount(place, rates * lone)[place] - rates

        biased = np.flatnonzero(lone & (cell >= 0) & ((letter == 3) | faults.at(Stage.END)))
        signal = 2 * cell[biased] + (model.images.phases[biased] + 1) % 2
        variances = (2 * np.bincount(signal, of_others[biased], self.signals.shape[0]) / _REACH) ** 2
        if calibration is not None:
            at_end = faults.at(Stage.END)[biased]
            np.add.at(variances, signal[at_end], calibration[faults.lone_wire[biased[at_end]]] ** 2)
        return variances

    def _unseen(self, letters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that flip no check of a setting, and few sites (cells, wires) with their syndromes."""
        target = self._model.target
        syndromes = self._model.syndromes
        sieve = paulis.Sieve(target.generators, letters)
        by_bit = np.array([sieve.reduced(string) for string in target.destabilizers], object)
        strings = np.bitwise_xor.reduceat(by_bit[syndromes.indices], syndromes.indptr[:-1])
        cells = np.flatnonzero(strings < 1 << 2 * target.wires)
        members, checks = (
            (paulis.to_letters(some, target.wires) > 0).view(np.uint8)
            for some in (list(strings[cells]), sieve.passed())
        )

        columns = checks.T.astype(np.float32)
        changing = np.arange(len(cells) if len(checks) else 0)
        while len(changing):
            shortening = 2 * members[changing].astype(np.float32) @ columns - columns.sum(0)
            shorter = shortening.max(1) > 0
            changing = changing[shorter]
            members[changing] ^= checks[shortening[shorter].argmax(1)]
        short = members.sum(1) <= _MOST_WEIGHT
        return cells[short], members[short]
