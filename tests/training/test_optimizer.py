"""`TwoSiteSweep` as torch users expect it to behave."""

import copy
import io
import itertools
import subprocess
import sys

import dense
import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchqst as qst

STATE = qst.named_state("random", 5, seed=4)


def loader(shots, size, seed=0):
    return DataLoader(shots, batch_size=size, shuffle=True, generator=torch.Generator().manual_seed(seed))


def infidelity(model, state=STATE):
    return 1 - abs(np.vdot(dense.vector(model.arrays()), dense.vector(state.arrays()))) ** 2


def same(first, second):
    return all(map(torch.equal, first.parameters(), second.parameters()))


@pytest.mark.parametrize(("size", "epochs"), [(64, 3), (256, 6), (1000, 12)])
def test_minibatches_reach_the_limit_of_all_the_shots(size, epochs):
    state = qst.named_state("cluster", 10)
    model = qst.MPSBornMachine(10)
    optimizer = qst.TwoSiteSweep(model)
    batches = loader(qst.simulate(state, 8000), size)
    for batch in itertools.chain.from_iterable([batches] * epochs):
        optimizer.step(batch)
    assert model.bond_dimensions == [2] * 9
    assert infidelity(model, state) < 1 - 0.992**2


def test_minibatches_grow_the_bonds_but_many_epochs_do_not_inflate_them():
    state = qst.MPSBornMachine.from_dense(dense.vector(dense.tensors(np.random.default_rng(1), 6, bond=3)))
    model = qst.MPSBornMachine(6, bond=1)
    shots = qst.simulate(state, 6000)
    optimizer = qst.TwoSiteSweep(model)
    for batch in itertools.chain.from_iterable([loader(shots, 1500)] * 40):
        optimizer.step(batch)
    assert model.bond_dimensions == [2, 3, 3, 3, 2]
    assert infidelity(model, state) < dense.shot_noise(32, 6000)


@pytest.mark.parametrize("bases", ["sphere", "pauli"])
def test_an_endless_stream_keeps_improving(bases):
    model = qst.MPSBornMachine(5)
    optimizer = qst.TwoSiteSweep(model)
    stream = DataLoader(qst.ShotStream(STATE, bases, batch_size=500), batch_size=None)
    for step, batch in zip(range(1, 401), stream, strict=False):
        optimizer.step(batch)
        if step in (40, 400):
            # Forgetting the start costs up to 2.5 times the shots.
            assert infidelity(model) < dense.shot_noise(15, 500 * step / 2.5)


def test_one_batch_given_every_time_is_all_the_data():
    model = qst.MPSBornMachine(5)
    batch = qst.simulate(STATE, 3000)[:]
    optimizer = qst.TwoSiteSweep(model)
    for _ in range(15):
        optimizer.step(batch)
    assert optimizer.param_groups[0]["smoothing"] == pytest.approx(0.3 * 0.75**15)
    assert infidelity(model) < dense.shot_noise(15, 3000)


def test_copies_and_stored_states_go_on_exactly():
    batches = list(loader(qst.simulate(STATE, 1200), 200))
    model = qst.MPSBornMachine(5)
    optimizer = qst.TwoSiteSweep(model, lr=0.7)
    for batch in batches[:3]:
        optimizer.step(batch)
    stream = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], stream)
    stream.seek(0)
    model_state, optimizer_state = torch.load(stream, weights_only=True)
    loaded_model = qst.MPSBornMachine(5, bond=1)
    loaded_optimizer = qst.TwoSiteSweep(loaded_model)
    loaded_model.load_state_dict(model_state)
    loaded_optimizer.load_state_dict(optimizer_state)
    copied_model, copied_optimizer = copy.deepcopy((model, optimizer))

    before = copy.deepcopy(model)
    for each in (optimizer, copied_optimizer, loaded_optimizer):
        for batch in batches[3:]:
            each.step(batch)
    assert same(model, copied_model)
    assert same(model, loaded_model)
    assert not same(model, before)


def test_a_model_that_was_changed_from_outside_is_not_overwritten():
    model = qst.MPSBornMachine(5)
    optimizer = qst.TwoSiteSweep(model, qst.simulate(STATE, 500))
    optimizer.step()
    model.assign(qst.named_state("ghz", 5).arrays())
    optimizer.param_groups[0]["lr"] = 0
    optimizer.step()
    assert infidelity(model, qst.named_state("ghz", 5)) < 1e-6


def test_a_scheduler_sets_the_step_size():
    model = qst.MPSBornMachine(5)
    optimizer = qst.TwoSiteSweep(model, qst.simulate(STATE, 500), max_bond=2)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=1e-2)
    moves = []
    for _ in range(3):
        before = copy.deepcopy(model)
        optimizer.step()
        scheduler.step()
        moves.append(infidelity(model, before))
    assert moves[0] > 0.1
    assert moves[2] < 1e-6


def test_a_step_does_not_wait_for_torchs_compiler():
    code = (
        "import sys, torchqst as qst\n"
        "shots = qst.simulate(qst.named_state('ghz', 2), 50)\n"
        "qst.TwoSiteSweep(qst.MPSBornMachine(2), shots).step()\n"
        "assert 'torch._dynamo' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_later_groups_get_the_defaults_and_torchs_checks():
    model = qst.MPSBornMachine(2)
    optimizer = qst.TwoSiteSweep(model, lr=0.7)
    optimizer.add_param_group({"params": nn.Parameter(torch.zeros(1))})
    assert [group["lr"] for group in optimizer.param_groups] == [0.7, 0.7]
    with pytest.raises(ValueError, match="more than one parameter group"):
        optimizer.add_param_group({"params": model.tensors[0]})


@pytest.mark.parametrize("frozen", [(0,), (2,), (1, 3)])
def test_frozen_sites_stay_and_the_rest_is_learnt(rng, frozen):
    arrays = []
    for k, array in enumerate(STATE.arrays()):
        error = 0.4 * dense.gaussian(rng, *array.shape)
        arrays.append(array if k in frozen else array + error)
    model = qst.MPSBornMachine.from_tensors(arrays)
    for k in frozen:
        model.tensors[k].requires_grad_(False)
    optimizer = qst.TwoSiteSweep(model, qst.simulate(STATE, 4000))
    assert infidelity(model) > 0.2
    for _ in range(20):
        optimizer.step()
    assert all(np.array_equal(model.arrays()[k], arrays[k]) for k in frozen)
    assert infidelity(model) < dense.shot_noise(15, 4000)


@pytest.mark.parametrize("learn", ["state", "frame"])
def test_it_trains_through_layers(rng, learn):
    angles = rng.uniform(-0.5, 0.5, (5, 2))
    turned = [dense.rotation(*pair, 2) @ a for pair, a in zip(angles, STATE.arrays(), strict=True)]
    shots = qst.simulate(qst.MPSBornMachine.from_tensors(turned), 4000)
    if learn == "state":
        layer = qst.LocalUnitary(angles)
        model = qst.MPSBornMachine(5)
    else:
        layer = qst.LocalUnitary(0 * angles, learnable=True)
        model = copy.deepcopy(STATE).requires_grad_(False)
    optimizer = qst.TwoSiteSweep(nn.Sequential(layer, model), shots)
    for _ in range(15 if learn == "state" else 150):
        optimizer.step()
    found = [u @ a for u, a in zip(layer.matrices().detach().numpy(), model.arrays(), strict=True)]
    assert 1 - abs(np.vdot(dense.vector(found), dense.vector(turned))) ** 2 < dense.shot_noise(15, 4000)
    assert same(model, STATE) == (learn == "frame")


def test_a_closures_likelihood_is_followed_and_any_other_loss_refused():
    batch = qst.simulate(STATE, 500)[:]
    other_shots = qst.simulate(qst.named_state("ghz", 5), 500)
    model = qst.MPSBornMachine(5)
    direct = qst.MPSBornMachine(5)
    optimizer = qst.TwoSiteSweep(model, other_shots)

    def closure():
        optimizer.zero_grad()
        loss = -model(batch).mean()
        loss.backward()
        return loss

    def forgets_to_return():
        closure()

    optimizer.step(closure)
    qst.TwoSiteSweep(direct).step(batch)
    assert same(model, direct)
    for wrong in (
        lambda: model(batch).mean(),
        lambda: closure() + 0.01 * model.tensors[0].abs().sum(),
        lambda: 1 - model.fidelity(STATE),
        forgets_to_return,
    ):
        with pytest.raises(qst.InputError, match="closure returned something else"):
            optimizer.step(wrong)
    assert same(model, direct)


def test_other_modules_are_refused():
    for model in (qst.MixedBornMachine(2), nn.Sequential(nn.Identity(), qst.MPSBornMachine(2))):
        with pytest.raises(qst.InputError, match="takes an MPSBornMachine"):
            qst.TwoSiteSweep(model)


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
    padded = []
    for k, array in enumerate(ghz.arrays()):
        left = 14 if k > 0 else 0
        right = 14 if k < 19 else 0
        padded.append(np.pad(array, [(0, left), (0, 0), (0, right)]))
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
