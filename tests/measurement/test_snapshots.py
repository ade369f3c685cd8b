"""The snapshot that both classical shadows build on."""

import dense
import numpy as np
import pytest

import torchqst as qst
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.snapshots import isotropic_weights, site_effects, snapshots_of
from torchqst.models.operators import hermitian_basis

READOUT = np.array([[[0.9, 0.3], [0.1, 0.7]], [[1.0, 0.2], [0.0, 0.8]]])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_mean_snapshot_is_the_state_in_uneven_settings_with_readout_error(rng, dim):
    rho = dense.density(dense.tensors(rng, 1, dim))
    unitaries = dense.unitaries(rng, 8, 1, dim=dim)
    shares = rng.dirichlet(np.ones(8))
    readout = 0.7 * np.eye(dim) + 0.3 * rng.dirichlet(np.ones(dim), dim).T
    effects = site_effects(qst.Settings.from_unitaries(unitaries), Apparatus(readout[None]), 0, np.float64)
    chances = [readout @ dense.probabilities(rho, setting) for setting in unitaries]
    mean = np.einsum("s,sm,sma,aij->ij", shares, chances, snapshots_of(effects, shares), hermitian_basis(dim))
    assert np.allclose(mean, rho)


def test_even_settings_give_the_classical_shadow_of_the_unmixed_outcome():
    shadow = 3 * np.eye(2) - 1
    assert np.allclose(isotropic_weights(Apparatus(), 2), shadow)
    assert np.allclose(isotropic_weights(Apparatus(READOUT), 2), np.linalg.inv(READOUT).mT @ shadow)
