"""The analytic gradients against autograd, and the fused kernels against the torch path."""

import dense
import numpy as np
import pytest
import torch

import torchqst as qst
from torchqst.likelihood.packed import Compute, PackedShots
from torchqst.measurement.apparatus import Apparatus
from torchqst.models.channels import LocalChannel
from torchqst.training.ansatz import Ansatz
from torchqst.training.leftover_noise import noise_ratios
from torchqst.training.sweep import Sweeper, descent
from torchqst.training.tangent import TangentSpace

TORCH = Compute(fused=False, double=True)


def logs_at(space, x):
    return space.network(x)[0].log_probabilities(space.shots.engine(space.operators))[0]


def any_shots(rng, count, sites, dim=2, bases="sphere"):
    settings = qst.Settings.random(bases, count, sites, dim, seed=rng)
    return qst.Shots(rng.integers(dim, size=(count, sites)), settings, counts=rng.integers(1, 4, count))


@pytest.mark.parametrize(
    ("compute", "tolerance"), [(TORCH, 1e-10), (Compute(double=True), 1e-10), (Compute(), 1e-4)]
)
def test_two_site_gradient_with_penalty_equals_autograd(rng, compute, tolerance):
    shots = any_shots(rng, 150, 4)
    arrays = qst.MPSBornMachine(4).double().canonicalize_(1).arrays()
    merged = np.einsum("lsm,mtr->lsrt", arrays[1], arrays[2]).reshape(1, 4, 4)
    engine = PackedShots(shots, compute=compute).engine(False)
    left = engine.advance(engine.edge(), 0, arrays[0])
    right = engine.advance(engine.edge(), 3, arrays[3].swapaxes(0, 2))
    pull = engine.bond_gradient(left, right, (1, 2), merged, engine.weigh(shots.counts / shots.total), 0.0)

    theta = torch.tensor(merged[0], requires_grad=True)
    batch = shots[:]
    unit = theta / theta.norm()
    first, last = torch.tensor(arrays[0][0]), torch.tensor(arrays[3][..., 0])
    psi = torch.einsum("al,lbrc,rd->abcd", first, unit.reshape(2, 2, 2, 2), last)
    rows = torch.take_along_dim(batch.unitaries, batch.outcomes[..., None, None], 2)[:, :, 0]
    logs = torch.einsum("abcd,va,vb,vc,vd->v", psi, *rows.unbind(1)).abs().square().log()
    rho = unit @ unit.mH
    nll = -(batch.weights * logs).sum() / shots.total
    entropy = -(rho @ rho).trace().real.log()
    (nll + 0.3 * entropy).backward()
    assert np.allclose(descent(pull, merged, 0.3)[0], -theta.grad / 2, atol=tolerance)


@pytest.mark.parametrize("bases", ["sphere", "pauli"])
@pytest.mark.parametrize(
    ("dim", "bond", "kraus", "jumps", "misread"),
    [(2, 3, 1, None, False), (3, 2, 1, None, True), (2, 2, 1, (6, 9), False), (2, 7, 2, None, True)],
)
def test_likelihood_in_both_engines(rng, bases, dim, bond, kraus, jumps, misread):
    shots = any_shots(rng, 70, 6, dim, bases)
    readout = rng.dirichlet(np.ones(dim), (6, dim)).swapaxes(1, 2) if misread else None
    noise = {}
    if jumps or kraus > 1:
        noise["white"] = 0.3
    if jumps:
        noise["channels"] = (LocalChannel(0.1 * rng.random(jumps)),)
    ansatz = Ansatz(dense.tensors(rng, 6, dim * kraus, bond), kraus, **noise)
    computes = TORCH, Compute(), Compute(double=True)
    exact, fused, double = (TangentSpace(ansatz, PackedShots(shots, Apparatus(readout), c)) for c in computes)
    x = 0.01 * rng.standard_normal(exact.size)
    step = 1e-6 * rng.standard_normal(exact.size)
    objective = exact.nll(shots.counts)
    there = exact.ansatz(x)
    rho = dense.density(there.purification(), there.white_noise)
    logs = logs_at(exact, x)
    assert np.allclose(there.model()(exact.shots).detach(), logs)
    for record in range(3):
        chances = dense.probabilities(rho, shots.settings[record].unitaries()[0])
        chances = dense.kron(readout) @ chances if misread else chances
        assert np.log(chances.reshape([dim] * 6)[*shots.outcomes[record]]) == pytest.approx(logs[record])
    value, gradient = objective(x)
    assert objective(x + step)[0] - objective(x - step)[0] == pytest.approx(2 * gradient @ step, rel=1e-4)
    quick, slope = fused.nll(shots.counts)(x)
    assert quick == pytest.approx(value, abs=1e-4)
    assert np.linalg.norm(slope - gradient) < 1e-3 * np.linalg.norm(gradient)
    assert np.allclose(double.nll(shots.counts)(x)[1], gradient, rtol=0, atol=1e-9)
    assert np.allclose(noise_ratios(fused, x), noise_ratios(exact, x), rtol=1e-2)


@pytest.mark.parametrize(
    ("bases", "sites", "bond", "records"),
    [
        ("sphere", 7, 4, 4000),
        ("sphere", 16, 5, 2000),
        ("pauli", 7, 4, 4000),
        ("pauli", 24, 2, 13_000),
        ("pauli", 19, 3, 3000),
    ],
)
def test_trees_of_patterns_equal_the_torch_path(rng, monkeypatch, bases, sites, bond, records):
    monkeypatch.setattr("torchqst.likelihood.trees._FUSED_SITE", 1e9)
    table = qst.Settings.random(bases, 30, sites, seed=rng)
    shots = qst.Shots(rng.integers(2, size=(records, sites)), table, setting=rng.integers(30, size=records))
    ansatz = Ansatz(dense.tensors(rng, sites, 4, bond), 2, white=0.3)
    exact = TangentSpace(ansatz, PackedShots(shots, compute=TORCH))
    trees = TangentSpace(ansatz, PackedShots(shots))
    # Without the fused kernel, only the trees can answer.
    monkeypatch.delattr("torchqst.kernels.contraction.likelihood")
    x = 0.01 * rng.standard_normal(exact.size)
    assert np.allclose(logs_at(trees, x), logs_at(exact, x), atol=1e-4)
    assert np.allclose(trees.nll(shots.counts)(x)[1], exact.nll(shots.counts)(x)[1], atol=1e-5)


def swept(shots, start, compute):
    sweeper = Sweeper(PackedShots(shots, compute=compute), start, 4)
    for _ in range(4):
        sweeper.sweep(np.full((2, 15), 4), 0.5, 0.1, 0.01, None)
    return sweeper.state()


def test_sweeps_agree_and_do_not_depend_on_threads_or_memory(rng):
    shots = qst.simulate(qst.named_state("random", 16), 60_000)
    start = dense.tensors(rng, 16)
    thirteen_environments = 13 * 60_000 * 4 * 8
    threads = torch.get_num_threads()
    ends = []
    try:
        for count, memory in ((1, None), (3, None), (1, thirteen_environments)):
            torch.set_num_threads(count)
            ends.append(swept(shots, start, Compute(memory=memory)))
    finally:
        torch.set_num_threads(threads)
    assert PackedShots(shots, compute=Compute(memory=thirteen_environments)).stride(4) == 4
    assert all(all(map(np.array_equal, ends[0], end)) for end in ends[1:])
    reference = dense.vector(swept(shots, start, Compute(fused=False)))
    assert abs(np.vdot(reference, dense.vector(ends[0]))) == pytest.approx(1, abs=1e-6)


def test_a_job_that_cannot_fit_is_refused_with_its_need(rng):
    with pytest.raises(qst.InputError, match=r"needs 384 kB of memory, but 1 kB is the budget"):
        qst.fit(any_shots(rng, 1000, 16), memory=1000)


def test_a_thinned_sample_keeps_the_frequencies_within_each_setting(rng):
    counts = np.array([90_000, 10_000, 50_000, 50_000])
    shots = qst.Shots(
        [[0], [1], [0], [1]], qst.Settings.from_bases(["Z", "X"]), setting=[0, 0, 1, 1], counts=counts
    )
    some = PackedShots(shots).thinned(4, rng, most_share=0.1)
    assert np.all(np.abs(some.counts - 0.1 * counts) < 4 * np.sqrt(0.09 * counts))
    assert np.array_equal(shots.counts, counts)
    singles = qst.simulate(qst.named_state("w", 3), 5000)
    assert len(PackedShots(singles).thinned(1000, rng)) == pytest.approx(1000, abs=4 * 1000**0.5)
