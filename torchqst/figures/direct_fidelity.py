"""F² to a stabilizer state as the mean of its measured stabilizers, which assumes nothing.

This is direct fidelity estimation (Flammia and Liu, arXiv:1104.4695). It needs stabilizers that were drawn at
random, and a file of shots does not say how its settings came about. So a plan takes them from one fixed
random list, in which they are recognised again. On a few qubits, random settings do as well.

Only what the stabilizers differ from the fitted faults is averaged, which takes out the luck of the draw.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchqst import tuning
from torchqst.diagnosis.parity_fit import ParityFit
from torchqst.figures.figure import Assumption, Figure, Term
from torchqst.likelihood.parity_checks import Checks
from torchqst.measurement.parities import Parities
from torchqst.measurement.shadow_estimates import LARGEST_ERROR
from torchqst.models import gf2, paulis
from torchqst.models.clifford import Clifford

LONGEST_LIST = 400
_SHORTEST_LIST = 16  # With fewer stabilizers, their scatter says too little.
_PLANNED_SHARE = 0.5  # Of a plan's settings, more than this have a stabilizer of the list.
_UNSEEN_FAULTS = 3  # The rule of three: so many faults may well have left no trace.
_AT_ONCE = 2e7  # Pairs of a setting and a string.


def listed_stabilizers(target: Clifford) -> Iterator[int]:
    """All but the identity, in a random order that depends on nothing but the state of the sites."""
    basis = gf2.reduced_basis(target.site_generators)
    seen = {0}
    for number in itertools.count():
        # Unlike NumPy's generators, a hash gives the same bits in every version.
        picks = int.from_bytes(hashlib.shake_128(b"%d" % number).digest(len(basis) // 8 + 1), "little")
        string = 0
        for k, generator in enumerate(basis):
            string ^= generator * (picks >> k & 1)
        if string not in seen:
            seen.add(string)
            yield string
        if len(seen) == 2 ** len(basis):
            return


def planned_stabilizers(shots: Parities, target: Clifford) -> list[int]:
    """The start of that list as far as it was measured, or nothing if that is too short."""
    listed = listed_stabilizers(target)
    strings = list(itertools.islice(listed, _SHORTEST_LIST))
    if len(set().union(*_by_setting(strings, shots))) < len(strings):
        return []
    strings += itertools.islice(listed, LONGEST_LIST - len(strings))
    return list(itertools.takewhile(set().union(*_by_setting(strings, shots)).__contains__, strings))


def direct_fidelity(fit: ParityFit, random_settings: bool, calibration: np.ndarray | None) -> Figure | None:
    """None unless the settings were planned, or are random ones on few qubits, or if the error is too large.

    `calibration` is as for `ParityModel`.
    """
    shots = fit.checks.shots
    target = fit.model.target
    strings = planned_stabilizers(shots, target)
    # Random settings measure the start of the list too, but far more besides.
    random_settings &= len(strings) < _PLANNED_SHARE * len(shots.letters)
    if random_settings:
        strings = paulis.span(target.site_generators)[1:]
    if not strings:
        return None
    checks = Checks(shots, target, _by_setting(strings, shots))
    weights = checks.supports.sum(1).astype(float)
    if random_settings and len(checks.strings) < len(strings):
        draws = len(shots.letters)
        drawn = -np.expm1(draws * np.log1p(-(3.0**-weights)))
        shares = 0.5**target.sites / drawn
    else:
        drawn = len(strings) * 0.5**target.sites / (1 - 0.5**target.sites)
        shares = np.full(len(strings), (1 - 0.5**target.sites) / len(strings))
    if abs(shares.sum() + 0.5**target.sites - 1) > tuning.UNSEEN_TARGET:
        return None

    predicted = fit.model.means(checks.products, weights, fit.amounts)
    uses = np.bincount(checks.string, checks.uses)
    residuals = checks.residuals(predicted[checks.string])
    differences = np.bincount(checks.string, shots.counts @ residuals) / uses
    shot_noise = shots.counts @ (residuals @ (shares / uses)[checks.string]) ** 2
    shot_noise += _UNSEEN_FAULTS * np.max(shares / uses) ** 2
    squared_errors = np.bincount(checks.string, shots.counts @ residuals.power(2)) / uses**2
    luck = max(0.0, np.sum(shares**2 * (1 - drawn) * (differences**2 - squared_errors)))
    terms = [Term.error("shot noise", math.sqrt(shot_noise + luck))]
    if calibration is not None:
        responses = ((shares * predicted) @ checks.supports)[: len(calibration)]
        terms.append(Term.error("readout calibration", float(np.linalg.norm(responses * calibration))))
    square = fit.fidelity.square + float(shares @ differences)
    figure = Figure(square, tuple(terms), Assumption.NOTHING, "the mean of random stabilizers")
    return figure if figure.error < LARGEST_ERROR else None


def _by_setting(strings: Sequence[int], shots: Parities) -> list[list[int]]:
    """Those of the strings that each setting measures."""

    def one_hot(letters: np.ndarray) -> np.ndarray:
        return np.hstack([letters == letter for letter in (1, 2, 3)]).astype(np.float32)

    wanted = one_hot(paulis.to_letters(strings, shots.letters.shape[1]))
    found: list[list[int]] = []
    for part in np.array_split(shots.letters, math.ceil(len(shots.letters) * max(wanted.shape) / _AT_ONCE)):
        matches = one_hot(part) @ wanted.T == wanted.sum(1)
        found += ([strings[k] for k in row.nonzero()[0]] for row in matches)
    return found
