"""Tables of settings as the rotations that a qubit device applies."""

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings


def qubit_angles(settings: Settings, sites: int) -> np.ndarray:
    """(θ, φ) as (settings, sites, 2). Rz(−φ) and then Ry(−θ) turn each direction onto z."""
    if not isinstance(settings, Settings) or not len(settings):
        raise InputError(f"expected a table of Settings with at least one row, got {settings!r:.60}")
    if (settings.sites, settings.dim, settings.results) != (sites, 2, 2):
        raise InputError(
            f"the circuit has {sites} qubits with 2 outcomes each, but the settings have {settings.sites} "
            f"sites of dimension {settings.dim} with {settings.results} outcomes"
        )
    return settings.angles().astype(np.float64, copy=False)


def distinct_directions(settings: Settings, sites: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The different settings as angles (distinct, sites, 2), and for each the rows that ask for it."""
    angles, index, repeats = np.unique(
        qubit_angles(settings, sites), axis=0, return_inverse=True, return_counts=True
    )
    return angles, np.split(np.argsort(index.ravel(), kind="stable"), np.cumsum(repeats)[:-1])
