"""The two Born machines and the rotation layer, against dense linear algebra."""

import io
import subprocess
import sys

import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqst as qst

SYSTEMS = [(1, 2, None), (1, 3, 2), (2, 4, None), (4, 2, None), (3, 3, None), (3, 2, 3)]


def build(arrays, white=0.2):
    if arrays[0].ndim == 3:
        return qst.MPSBornMachine.from_tensors(arrays), dense.density(arrays)
    return qst.MixedBornMachine.from_tensors(arrays, white), dense.density(arrays, white)


def everything(setting):
    outcomes = torch.tensor(dense.outcomes(*setting.shape[:2]))
    return qst.Batch(outcomes, torch.as_tensor(setting), torch.ones(len(outcomes)))


@pytest.mark.parametrize(("sites", "dim", "kraus"), SYSTEMS)
def test_probabilities_samples_and_dense_forms(rng, sites, dim, kraus):
    model, rho = build(dense.tensors(rng, sites, dim, 3, kraus))
    setting = dense.unitaries(rng, sites, dim=dim)
    expected = dense.probabilities(rho, setting)
    assert model(everything(setting)).exp().detach().numpy() == pytest.approx(expected, abs=1e-12)
    dense.assert_drawn_from(model.sample(setting, 40_000, seed=1).numpy(), expected, dim)
    array = model.to_dense().detach().numpy()
    assert np.allclose(array if kraus else np.outer(array, array.conj()), rho)
    assert model.purity().item() == pytest.approx(np.trace(rho @ rho).real)


@pytest.mark.parametrize("kraus", [None, 2])
def test_a_povm_has_more_outcomes_than_levels(rng, kraus):
    model, rho = build(dense.tensors(rng, 2, kraus=kraus))
    setting = dense.unitaries(rng, 2, dim=4)[..., :2]
    expected = dense.probabilities(rho, setting)
    assert np.allclose(model(everything(setting)).exp().detach(), expected)
    dense.assert_drawn_from(model.sample(setting, 40_000, seed=1).numpy(), expected, 4)


def test_fused_and_torch_sampling_agree(rng):
    sampler = build(dense.tensors(rng, 6, 3, 3, 2))[0].sampler()
    table = torch.tensor(dense.unitaries(rng, 2000, 6, dim=3))
    uniform = rng.random((2000, 6), np.float32)
    # Rounding decides a draw only where its number is within about 1e-6 of a boundary.
    assert (sampler.fused(table, uniform) != sampler.reference(table, uniform)).any(1).sum() <= 3


def test_overlaps(rng):
    first, second = dense.tensors(rng, 4, 3, 2), dense.tensors(rng, 4, 3, 3)
    a, pure = build(first)
    b, _ = build(second)
    assert a.overlap(b).item() == pytest.approx(np.vdot(dense.vector(first), dense.vector(second)))
    m, rho = build(dense.tensors(rng, 4, 3, 2, 2))
    n, sigma = build(dense.tensors(rng, 4, 3, 2, 2))
    assert a.fidelity(m).item() ** 2 == pytest.approx(np.trace(pure @ rho).real)
    expected = 2 * np.trace(rho @ sigma) / np.trace(rho @ rho + sigma @ sigma)
    assert m.fidelity(n).item() ** 2 == pytest.approx(expected.real)


def test_dominant_state_is_the_top_eigenvector(rng):
    model, rho = build(dense.tensors(rng, 3, 2, 4, 2))
    found = model.dominant_state().to_dense().detach().numpy()
    assert abs(np.vdot(found, np.linalg.eigh(rho)[1][:, -1])) == pytest.approx(1, abs=1e-6)


@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(2, 3), st.sampled_from([None, 2]))
def test_probabilities_sum_to_one_in_any_gauge(seed, sites, dim, kraus):
    rng = np.random.default_rng(seed)
    arrays = dense.tensors(rng, sites, dim, 3, kraus)
    batch = everything(dense.unitaries(rng, sites, dim=dim))
    moved = [a * 10.0 ** rng.integers(-30, 30) for a in arrays]
    for k in range(sites - 1):
        gauge = dense.gaussian(rng, 3, 3)
        moved[k] = moved[k] @ gauge
        moved[k + 1] = np.tensordot(np.linalg.inv(gauge), moved[k + 1], 1)
    first, second = build(arrays)[0], build(moved)[0]
    assert first(batch).exp().sum().item() == pytest.approx(1)
    assert torch.allclose(first(batch), second(batch), atol=1e-6)
    assert first.fidelity(second).item() == pytest.approx(1)
    entropies = [qst.observe(model, entropy=True)["renyi2"]["value"] for model in (first, second)]
    assert np.allclose(*entropies, atol=1e-6)


def test_canonical_form(rng):
    arrays = dense.tensors(rng, 5, 2, 3)
    after = build(arrays)[0].canonicalize_(2).arrays()
    assert abs(np.vdot(dense.vector(after), dense.vector(arrays))) == pytest.approx(1)
    left_isometries = [a.reshape(-1, a.shape[2]) for a in after[:2]]
    right_isometries = [a.reshape(len(a), -1).T for a in after[3:]]
    for matrix in left_isometries + right_isometries:
        assert np.allclose(matrix.conj().T @ matrix, np.eye(matrix.shape[1]))
    assert np.linalg.norm(after[2]) == pytest.approx(1)


@pytest.mark.parametrize("kraus", [None, 2])
def test_gradcheck_in_tensors_and_angles(rng, kraus):
    model = build(dense.tensors(rng, 3, kraus=kraus))[0]
    network = torch.nn.Sequential(qst.LocalUnitary(rng.random((3, 2)), learnable=True), model)
    names, values = zip(*network.named_parameters(), strict=True)
    batch = everything(dense.unitaries(rng, 3))

    def call(*values):
        return torch.func.functional_call(network, dict(zip(names, values, strict=True)), (batch,))

    assert torch.autograd.gradcheck(call, values)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_spin_rotations(rng, dim):
    angles = rng.uniform(-4, 4, (5, 2))
    expected = [dense.rotation(*pair, dim) for pair in angles]
    assert np.allclose(qst.LocalUnitary(angles, dim).matrices(), expected)
    assert np.allclose(qst.Settings.from_angles(angles[None], dim).unitaries()[0], expected)


def test_outcome_0_is_the_plus_one_eigenvalue():
    for letter, rows in zip("XYZ", qst.Settings.from_bases(["XYZ"]).unitaries()[0], strict=True):
        assert np.allclose(rows @ dense.PAULI[letter] @ rows.conj().T, dense.Z)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_no_underflow_on_a_long_chain(dtype):
    model = qst.MPSBornMachine.from_tensors([np.ones((1, 2, 1), dtype)] * 1200)
    log = model(qst.Shots(np.zeros((1, 1200)), qst.Settings.from_bases(["Z" * 1200]))[:])
    assert log.item() == pytest.approx(-831.777, abs=2e-3)
    log.backward()
    assert all(tensor.grad.isfinite().all() and tensor.grad.any() for tensor in model.parameters())


def test_a_dense_vector_of_40_sites_is_refused_with_its_size():
    with pytest.raises(qst.InputError, match=r"2\^40 entries \(17.6 TB\)"):
        qst.named_state("w", 40).to_dense()


@pytest.mark.parametrize("kind", [qst.MPSBornMachine, qst.MixedBornMachine])
def test_changing_precision_keeps_the_imaginary_part(kind):
    model = kind(3, seed=1)
    before = model.to_dense().detach()
    assert model.double().tensors[0].dtype == torch.complex128
    assert torch.allclose(model.to(torch.float32).to_dense(), before, atol=1e-6)
    assert model.to("meta").tensors[0].is_meta


def test_grown_bonds_load_in_a_new_process(rng):
    shapes = [(1, 2, 2), (2, 2, 4), (4, 2, 2), (2, 2, 1)]
    model = qst.MPSBornMachine.from_tensors([dense.gaussian(rng, *shape) for shape in shapes])
    batch = everything(dense.unitaries(rng, 4))
    qst.save_model(model, "model.npz")
    torch.save([model.state_dict(), tuple(batch)], "saved.pt")
    code = """if True:
        import sys, numpy, torch, torchqst as qst
        state, batch = torch.load("saved.pt")
        fresh = qst.MPSBornMachine(4, bond=1, dtype=torch.complex128)
        fresh.load_state_dict(state)
        models = fresh, qst.load_model("model.npz")
        numpy.savetxt(sys.stdout, [model(qst.Batch(*batch)).detach() for model in models])
    """
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert np.allclose(np.loadtxt(io.BytesIO(printed)), model(batch).detach())


def test_plain_adam_trains_it(rng):
    rho = dense.density(dense.tensors(rng, 3))
    table = dense.unitaries(rng, 3000, 3)
    batch = qst.Shots(dense.draw(rng, rho, table), qst.Settings.from_unitaries(table))[:]
    model = qst.MPSBornMachine(3)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(300):
        optimizer.zero_grad()
        (-model(batch).mean()).backward()
        optimizer.step()
    found = model.to_dense().detach().numpy()
    assert 1 - np.vdot(found, rho @ found).real < dense.shot_noise(7, 3000)
