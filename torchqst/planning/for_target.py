"""Pauli settings for a stabilizer target, chosen before any data.

Most measure one random stabilizer each, which fixes F² however the faults are spread. The sites that it
leaves free split it into short checks and add others, which locate the faults. The other settings are chosen
for their probes of rotations, of which those with many checks have few.
"""

import itertools
import math
from collections import Counter

import numpy as np

from torchqst.diagnosis.probes import Prober
from torchqst.figures.direct_fidelity import listed_stabilizers
from torchqst.models import paulis
from torchqst.models.clifford import Clifford

_FOR_ROTATIONS = (
    0.3  # Their share of the settings. They have checks too, and widen the interval of F² little.
)
_CANDIDATES = 6  # For each of those.
_CHANGED = (0.0, 0.1, 0.3, 1.0)  # A candidate is another setting with one letter, and this share, drawn anew.
_LEAST_PRECISION = 0.1  # Of a signal that has no probe yet, against 1 for a shot of a noiseless one.


def settings_for(
    target: Clifford, prober: Prober, usual: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The letters (count, wires) in random order, so that drift does not look like a fault.

    `usual` (signals,) says how likely a device is to have each signal of the prober.
    """
    for_rotations = math.floor(_FOR_ROTATIONS * count)
    stabilizers = list(itertools.islice(listed_stabilizers(target), count - for_rotations))
    measured: Counter[int] = Counter()
    # A small group is measured whole, and every member equally often.
    rounds = (count - for_rotations) // len(stabilizers)
    settings = [_filled(string, target, measured, rng) for string in rounds * stabilizers]
    settings += _probing(settings, target.sites, prober, usual, count - len(settings), rng)
    return rng.permutation(settings)


def _filled(
    stabilizer: int, target: Clifford, measured: Counter[int], rng: np.random.Generator
) -> np.ndarray:
    """A setting (wires,) that measures a stabilizer, and as many of the least `measured` others as fit."""
    (letters,) = paulis.to_letters([stabilizer], target.wires)
    free = ((1 << target.sites) - 1) & ~paulis.support(stabilizer, target.wires)
    possible = paulis.Sieve(target.site_generators, letters, free).passed()
    words = paulis.to_letters(possible, target.wires)
    keys = rng.random(len(possible)), np.array([measured[string] for string in possible])
    for k in np.lexsort(keys):
        if not np.any((words[k] != letters) & (words[k] > 0) & (letters > 0)):
            letters = np.maximum(letters, words[k])
            measured[possible[k]] += 1
    blank = np.flatnonzero(letters[: target.sites] == 0)
    letters[blank] = rng.integers(1, 4, len(blank))
    return letters


def _probing(
    settings: list[np.ndarray],
    sites: int,
    prober: Prober,
    usual: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """So many further settings, each of which lowers the summed variance of the signals most."""

    def precisions(letters: np.ndarray) -> np.ndarray:
        probes = prober.of(letters)
        return np.bincount(probes.signal, probes.gains**2 / probes.variances, len(usual))

    candidates = []
    for share in itertools.islice(itertools.cycle(_CHANGED), _CANDIDATES * count):
        letters = settings[rng.integers(len(settings))].copy()
        changed = np.flatnonzero(rng.random(sites) < share)
        letters[changed] = rng.integers(1, 4, len(changed))
        one = rng.integers(sites)
        letters[one] = (letters[one] + rng.integers(2)) % 3 + 1
        candidates.append(letters)

    offered = np.array([precisions(letters) for letters in candidates])
    reached = _LEAST_PRECISION + sum(map(precisions, settings))
    chosen = []
    for _ in range(count):
        best = np.argmin((1 / (reached + offered)) @ usual)
        chosen.append(candidates[best])
        reached = reached + offered[best]
        offered[best] = 0
    return chosen
