"""Settings, datasets and simulated devices."""

import dense
import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import torchqst as qst


def test_sphere_is_uniform():
    theta, phi = qst.Settings.random("sphere", 2000, 5, seed=0).angles().reshape(-1, 2).T
    assert scipy.stats.kstest(np.cos(theta), "uniform", (-1, 2)).pvalue > 1e-6
    assert scipy.stats.kstest(phi, "uniform", (0, 2 * np.pi)).pvalue > 1e-6


def test_fixed_bases_are_the_papers():
    fixed = set(qst.Settings.random("fixed", 7, 3, seed=0).bases())
    assert fixed == {"ZZZ", "XZZ", "YZZ", "ZXZ", "ZYZ", "ZZX", "ZZY"}
    rotated = set(qst.Settings.random("fixed-rotated", 21, 3, seed=0).bases())
    assert len(rotated) == 21
    assert rotated > fixed | {"XXX", "YYY"}


def test_a_users_distribution_and_readout_error(rng):
    arrays = dense.tensors(rng, 2)
    setting = dense.unitaries(rng, 2)
    readout = np.array([[[0.9, 0.3], [0.1, 0.7]], [[1.0, 0.2], [0.0, 0.8]]])
    shots = qst.simulate(
        qst.MPSBornMachine.from_tensors(arrays),
        40_000,
        lambda count, sites, rng: np.tile(setting, (count, 1, 1, 1)),
        readout=readout,
    )
    dense.assert_drawn_from(
        shots.outcomes, dense.kron(readout) @ dense.probabilities(dense.density(arrays), setting)
    )


def test_readout_from_calibration_counts():
    found = qst.estimate_readout([[0], [0], [1], [1]], [[0], [1], [0], [1]], [98, 2, 10, 90])
    assert np.allclose(found, [[[0.98, 0.10], [0.02, 0.90]]])


def test_a_loader_fetches_whole_batches_with_counts_as_weights(monkeypatch):
    table = qst.Settings.from_bases(["XZ", "YY"])
    shots = qst.Shots([[0, 1], [1, 1], [1, 0]], table, setting=[1, 0, 1], counts=[5, 0, 7])
    calls = []
    fetch = qst.Shots.__getitem__

    def recording_fetch(self, index):
        calls.append(index)
        return fetch(self, index)

    monkeypatch.setattr(qst.Shots, "__getitem__", recording_fetch)
    (batch,) = DataLoader(shots, batch_size=3)
    assert calls == [[0, 1, 2]]
    assert batch.weights.tolist() == [5, 0, 7]
    assert shots.total == 12
    assert np.array_equal(batch.unitaries, table.unitaries()[[1, 0, 1]])


@pytest.mark.parametrize("whole", [True, False])
def test_workers_and_passes_get_different_streams(whole):
    stream = qst.ShotStream(qst.named_state("w", 4), batch_size=50 if whole else None, shots=200)
    generator = torch.Generator().manual_seed(0)
    loader = DataLoader(stream, batch_size=None if whole else 50, num_workers=2, generator=generator)
    batches = [*loader, *loader]
    assert [batch.outcomes.shape for batch in batches] == [(50, 4)] * 8
    assert len({batch.unitaries.numpy().tobytes() for batch in batches}) == 8


@given(st.integers(0, 2**32), st.sampled_from(["pauli", "sphere", "unitaries"]), st.integers(2, 4))
def test_what_is_written_reads_back(tmp_path_factory, seed, kind, dim):
    rng = np.random.default_rng(seed)
    path = tmp_path_factory.mktemp("files") / "file.npz"
    sites, rows, records = rng.integers(1, 6, 3).tolist()
    if kind == "unitaries":
        table = qst.Settings.from_unitaries(dense.unitaries(rng, rows, sites, dim=dim))
    else:
        table = qst.Settings.random(kind, rows, sites, dim, seed=rng)
    setting = rng.integers(rows, size=records)
    counts = rng.integers(1, 10**9, records)
    shots = qst.Shots(rng.integers(dim, size=(records, sites)), table, setting=setting, counts=counts)
    qst.write_shots(shots, path)
    back = qst.read_shots(path)
    assert all(map(torch.equal, back[:], shots[:]))
    assert np.array_equal(back.counts, counts)
    model = qst.MixedBornMachine(min(sites, 3), dim, white_noise=rng.random(), seed=seed).double()
    qst.save_model(model, path)
    assert torch.allclose(qst.load_model(path).to_dense(), model.to_dense())
