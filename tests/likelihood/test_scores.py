"""Scores, slopes and noise channels, against dense algebra."""

import itertools

import dense
import numpy as np
import pytest
import scipy.linalg

import torchqst as qst
from torchqst.likelihood.packed import PackedShots
from torchqst.likelihood.scores import Surroundings
from torchqst.measurement.apparatus import Apparatus
from torchqst.models.bursts import Bursts
from torchqst.models.channels import LocalChannel
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish
from torchqst.training.missing_weight import find_missing
from torchqst.training.tangent import TangentSpace


def conjugated(rho, error):
    matrix = dense.kron([dense.PAULI[error.get(k, "I")] for k in range(3)])
    return matrix @ rho @ matrix


def chances(rho, shots):
    index = np.ravel_multi_index(shots.outcomes.T, [2] * 3)
    return np.array(
        [dense.probabilities(rho, u)[i] for u, i in zip(shots.settings.unitaries(), index, strict=True)]
    )


@pytest.fixture
def shots(rng):
    return qst.Shots(rng.integers(2, size=(20, 3)), qst.Settings.random("sphere", 20, 3, seed=rng))


def test_bursts_are_a_markov_chain_of_depolarised_sites(rng, shots):
    core = dense.tensors(rng, 3)
    steps = np.array([[0.8, 0.2], [0.4, 0.6]])
    expected = 0
    for path in itertools.product(range(2), repeat=3):
        rho = dense.density(core)
        for k in np.flatnonzero(path):
            rho = sum(conjugated(rho, {k: letter}) for letter in "IXYZ") / 4
        expected = expected + rho * steps[(0, *path[:-1]), path].prod()
    ansatz = Ansatz(core, channels=(Bursts.of(0.2, 0.6),))
    assert np.allclose(ansatz.model().to_dense().detach(), expected)
    space = TangentSpace(ansatz, PackedShots(shots))
    logs = space.home.log_probabilities(space.shots.engine(True))[0]
    assert np.allclose(np.exp(logs), chances(expected, shots), atol=1e-5)


@pytest.mark.parametrize("operators", [False, True])
def test_rotation_scores(rng, shots, operators):
    core = dense.tensors(rng, 3)
    rho = dense.density(core, np.sin(0.4) ** 2)
    space = TangentSpace(Ansatz(core, white=0.4), PackedShots(shots), operators)
    part = Surroundings(space.home, space.shots.engine(operators).effects, np.arange(20))
    for site, (axis, letter) in itertools.product(range(3), enumerate("XYZ")):
        turn = scipy.linalg.expm(
            0.5e-6j * dense.kron([dense.PAULI["I" if k != site else letter] for k in range(3)])
        )
        slope = np.log(chances(turn @ rho @ turn.conj().T, shots) / chances(rho, shots)) / 1e-6
        assert np.allclose(part.rotation_scores()[site, axis], slope, atol=1e-3)


@pytest.mark.parametrize("kind", ["pure", "white", "local", "readout"])
def test_weight_beyond_the_bonds_is_measured(kind):
    state = qst.MPSBornMachine.from_dense(np.kron([0.98**0.5, 0, 0, 0.02**0.5], [0.6, 0.8]))
    noise = {"white": {"white": 0.2}, "local": {"depolarising": 0.1}}.get(kind, {})
    readout = np.tile([[0.97, 0.06], [0.03, 0.94]], (3, 1, 1)) if kind == "readout" else None
    shots = PackedShots(
        qst.simulate(qst.add_noise(state, **noise), 40_000, readout=readout), Apparatus(readout)
    )
    product = [np.array(v).reshape(1, 2, 1) + 0j for v in ([1, 0], [1, 0], [0.6, 0.8])]
    channels = (LocalChannel(np.full((1, 1), 0.2)),) if kind == "local" else ()
    start = Ansatz(product, white=0.4 if kind == "white" else None, channels=channels)
    missing = find_missing(TangentSpace(polish(start, shots).ansatz, shots), np.random.default_rng(0))
    # The amplitude √0.02 is known to 1/√(2·40,000·0.4), or 8% of the weight. Four of that, and as much again
    # for how well the shots see the direction, which three scrambles of two directions give only roughly.
    assert 0.02 / 2.5 < missing.weight < 0.02 * 2.5
