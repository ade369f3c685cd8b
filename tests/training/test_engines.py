"""The analytic gradients against autograd, and the fused kernels against the torch path."""

import dense
import numpy as np
import pytest
import scipy.linalg
import torch

import torchqst as qst
from torchqst.training.ansatz import Ansatz
from torchqst.training.chart import Chart
from torchqst.training.records import Compute, Records
from torchqst.training.sweep import Sweeper, descent

TORCH = Compute(double=True)


def any_shots(rng, count, sites, dim=2, bases="sphere"):
    settings = qst.Settings.random(bases, count, sites, dim, seed=rng)
    return qst.Shots(rng.integers(dim, size=(count, sites)), settings, counts=rng.integers(1, 4, count))


@pytest.mark.parametrize(("compute", "tolerance"), [(TORCH, 1e-10), (Compute(), 1e-4)])
def test_two_site_gradient_with_penalty_equals_autograd(rng, compute, tolerance):
    shots, arrays = any_shots(rng, 150, 4), qst.MPSBornMachine(4).double().canonicalize_(1).arrays()
    merged = np.einsum("lsm,mtr->lsrt", arrays[1], arrays[2]).reshape(1, 4, 4)
    engine = Records(shots, compute=compute).engine(False)
    left = engine.advance(engine.edge(), 0, arrays[0])
    right = engine.advance(engine.edge(), 3, arrays[3].swapaxes(0, 2))
    pull = engine.bond_gradient(left, right, (1, 2), merged, engine.weigh(shots.counts / shots.total), 0.0)

    theta, batch = torch.tensor(merged[0], requires_grad=True), shots[:]
    unit = theta / theta.norm()
    first, last = torch.tensor(arrays[0][0]), torch.tensor(arrays[3][..., 0])
    psi = torch.einsum("al,lbrc,rd->abcd", first, unit.reshape(2, 2, 2, 2), last)
    rows = torch.take_along_dim(batch.unitaries, batch.outcomes[..., None, None], 2)[:, :, 0]
    logs = torch.einsum("abcd,va,vb,vc,vd->v", psi, *rows.unbind(1)).abs().square().log()
    rho = unit @ unit.mH
    (-(batch.weights * logs).sum() / shots.total - 0.3 * (rho @ rho).trace().real.log()).backward()
    assert np.allclose(descent(pull, merged, 0.3)[0], -theta.grad / 2, atol=tolerance)


@pytest.mark.parametrize("bases", ["sphere", "pauli"])
@pytest.mark.parametrize(
    ("dim", "bond", "kraus", "jumps", "misread"),
    [(2, 3, 1, None, False), (3, 2, 1, None, True), (2, 2, 1, (6, 9), False), (2, 7, 2, None, True)],
)
def test_likelihood_in_both_engines(rng, bases, dim, bond, kraus, jumps, misread):
    shots = any_shots(rng, 70, 6, dim, bases)
    readout = rng.dirichlet(np.ones(dim), (6, dim)).swapaxes(1, 2) if misread else None
    noise = {"white": 0.3, "jumps": jumps and 0.1 * rng.random(jumps)} if jumps or kraus > 1 else {}
    ansatz = Ansatz(dense.tensors(rng, 6, dim * kraus, bond), kraus, **noise)
    exact, fused = (Chart(ansatz, Records(shots, readout, compute)) for compute in (TORCH, Compute()))
    x, step = 0.01 * rng.standard_normal(exact.size), 1e-6 * rng.standard_normal(exact.size)
    objective, there = exact.nll(shots.counts), exact.ansatz(x)
    rho, logs = dense.density(there.purification(), there.white_noise), exact.log_probabilities(x)
    for record in range(3):
        chances = dense.probabilities(rho, shots.settings[record].unitaries()[0])
        chances = dense.kron(readout) @ chances if misread else chances
        assert np.log(chances.reshape([dim] * 6)[*shots.outcomes[record]]) == pytest.approx(logs[record])
    value, gradient = objective(x)
    assert objective(x + step)[0] - objective(x - step)[0] == pytest.approx(2 * gradient @ step, rel=1e-4)
    quick, slope = fused.nll(shots.counts)(x)
    assert quick == pytest.approx(value, abs=1e-4)
    assert np.linalg.norm(slope - gradient) < 1e-3 * np.linalg.norm(gradient)
    assert np.allclose(fused.noise_ratios(x), exact.noise_ratios(x), rtol=1e-2)


@pytest.mark.parametrize("bases", ["sphere", "pauli"])
def test_trees_of_repeated_settings_equal_the_torch_path(rng, monkeypatch, bases):
    table = qst.Settings.random(bases, 30, 7, seed=rng)
    shots = qst.Shots(rng.integers(2, size=(4000, 7)), table, setting=rng.integers(30, size=4000))
    ansatz = Ansatz(dense.tensors(rng, 7, 4, 4), 2, white=0.3)
    exact, trees = (Chart(ansatz, Records(shots, compute=compute)) for compute in (TORCH, Compute()))
    monkeypatch.delattr("torchqst.training.kernels.likelihood")
    x = 0.01 * rng.standard_normal(exact.size)
    assert np.allclose(trees.log_probabilities(x), exact.log_probabilities(x), atol=1e-4)
    assert np.allclose(*(chart.nll(shots.counts)(x)[1] for chart in (trees, exact)), atol=1e-5)


def swept(shots, start, compute):
    sweeper = Sweeper(Records(shots, compute=compute), start, 4)
    for _ in range(3):
        sweeper.sweep(lambda *_: 4, 0.5, 0.1, 0.01)
    return sweeper.state()


def test_sweeps_agree_and_do_not_depend_on_threads_or_memory(rng):
    shots, start = qst.simulate(qst.named_state("random", 16), 60_000), dense.tensors(rng, 16)
    threads, ends = torch.get_num_threads(), []
    try:
        for count, memory in ((1, None), (3, None), (1, 13 * 60_000 * 4 * 8)):
            torch.set_num_threads(count)
            ends.append(swept(shots, start, Compute(memory=memory)))
    finally:
        torch.set_num_threads(threads)
    assert Records(shots, compute=Compute(memory=memory)).stride(4) == 4
    assert all(all(map(np.array_equal, ends[0], end)) for end in ends[1:])
    reference = dense.vector(swept(shots, start, Compute(fused=False)))
    assert abs(np.vdot(reference, dense.vector(ends[0]))) == pytest.approx(1, abs=1e-6)


def test_a_job_that_cannot_fit_is_refused_with_its_need(rng):
    with pytest.raises(qst.InputError, match=r"needs 384 kB of memory, but 1 kB is the budget"):
        qst.fit(any_shots(rng, 1000, 16), memory=1000)


@pytest.mark.parametrize(
    ("sites", "dtype"), [(1, torch.complex64), (4, torch.complex64), (4, torch.complex128)]
)
def test_the_optimizer_learns_a_state_and_its_bonds(rng, sites, dtype):
    pair = dense.vector(dense.tensors(rng, 2))
    truth = np.kron(pair, np.array([0, 1, 1j, 0]) / 2**0.5) if sites == 4 else np.array([0.6, 0.8j])
    table = dense.unitaries(rng, 4000, sites)
    outcomes = dense.draw(rng, np.outer(truth, truth.conj()), table)
    model = qst.MPSBornMachine(sites, dtype=dtype)
    shots = qst.Shots(outcomes, qst.Settings.from_unitaries(table))
    optimizer = qst.TwoSiteSweep(model, shots, min_bond=1)
    losses = [optimizer.step() for _ in range(15)]
    assert losses[-1].item() == pytest.approx(-model(shots[:]).mean().item(), abs=1e-4)
    assert model.bond_dimensions == [2, 1, 2][: sites - 1]
    assert 1 - abs(np.vdot(truth, dense.vector(model.arrays()))) ** 2 < dense.shot_noise(6, 4000)
    other = qst.TwoSiteSweep(model)
    other.load_state_dict(optimizer.state_dict())
    assert other.param_groups[0]["smoothing"] == pytest.approx(0.3 * 0.75**15)
    assert other.step(shots[:]).item() == pytest.approx(losses[-1].item(), abs=1e-3)


def test_a_failed_svd_gives_way_to_the_next_driver(monkeypatch):
    ghz = qst.named_state("ghz", 20)
    ends = [(14 * (k > 0), 14 * (k < 19)) for k in range(20)]
    padded = [np.pad(a, [(0, n), (0, 0), (0, m)]) for a, (n, m) in zip(ghz.arrays(), ends, strict=True)]
    model = qst.MPSBornMachine.from_tensors(padded)
    optimizer = qst.TwoSiteSweep(model, qst.simulate(ghz, 100), lr=0)

    def fail(*_, error=np.linalg.LinAlgError, **__):
        raise error("did not converge")

    for library in (np, scipy):
        monkeypatch.setattr(library.linalg, "svd", fail)
        optimizer.step()
        assert model.fidelity(ghz).item() == pytest.approx(1)
    before = model.arrays()
    monkeypatch.setattr(torch.linalg, "svd", lambda *_, **__: fail(error=torch.linalg.LinAlgError))
    with pytest.raises(np.linalg.LinAlgError, match="every SVD driver"):
        optimizer.step()
    assert all(map(np.array_equal, before, model.arrays()))
