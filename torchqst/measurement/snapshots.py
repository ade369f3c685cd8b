"""A shot's snapshot of one site: the inverse of the measurement, with its readout error.

With E the effect of an outcome, and the mean taken over the settings, the measurement is the map

    M(ρ) = mean of Σ Tr(ρE)·E / Tr E.

The outcome's snapshot is M⁻¹(E / Tr E), so that the mean snapshot is ρ. For a qubit that is measured evenly
in all directions and read without error, it is the classical shadow's 3·|outcome⟩⟨outcome| − 1.
"""

import numpy as np

from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.settings import Settings

_LEAST_TRACE = 1e-9  # It keeps an outcome that can never be read from dividing by 0.
# By the effects' type: what M sees less than this is lost in rounding, and is left out of its inverse.
_BLIND = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-14}


def site_effects(settings: Settings, apparatus: Apparatus, site: int, real: type) -> np.ndarray:
    """(settings, outcomes, q²) the effects of a table for one site, as that site of the apparatus reads."""
    readout = None if apparatus.readout is None else apparatus.readout[site : site + 1]
    return Apparatus(readout).effects(settings, True, real)[:, 0]


def snapshots_of(effects: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(settings, outcomes, q²) the snapshot of each outcome, in `hermitian_basis`.

    Args:
        effects: (settings, outcomes, q²) from `site_effects`.
        shares: (settings,) the share of the shots that each setting gets.
    """
    return snapshots_with(inverse_measurement(effects, shares), effects)


def inverse_measurement(effects: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """M⁻¹ as (q², q²), for the arguments of `snapshots_of`."""
    flat = effects.reshape(-1, effects.shape[2])
    measurement = (_over_traces(effects) * shares[:, None, None]).reshape(flat.shape).T @ flat
    return np.linalg.pinv(measurement, _BLIND[effects.dtype]).astype(effects.dtype)


def snapshots_with(inverse: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The snapshots (settings, outcomes, q²) of any effects of that shape, given M⁻¹."""
    return (_over_traces(effects).reshape(-1, len(inverse)) @ inverse).reshape(effects.shape)


def _over_traces(effects: np.ndarray) -> np.ndarray:
    return effects / effects[..., :1].clip(_LEAST_TRACE)


def isotropic_weights(apparatus: Apparatus, sites: int) -> np.ndarray:
    """(sites, read, true) the snapshots of the first qubits, if they are measured evenly in all directions.

    Such a snapshot is a sum of its own setting's projectors, and these are their weights. They are the same
    in every setting, and for every even spread of settings, so Z among the three Pauli bases stands for all.
    """
    paulis = Settings.from_bases(["Z", "X", "Y"])
    shares = np.full(3, 1 / 3)
    z_projectors = site_effects(paulis, Apparatus(), 0, np.float64)[0]
    weights = []
    for site in range(sites):
        z_snapshots = snapshots_of(site_effects(paulis, apparatus, site, np.float64), shares)[0]
        weights.append(z_snapshots @ z_projectors.T)
    # Without the inverse's rounding error, a perfect readout gives exactly 2 and −1.
    return np.round(weights, 13)
