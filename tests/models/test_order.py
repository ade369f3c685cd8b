"""Models whose tensors stand in another order than the sites' numbers, against dense algebra."""

import copy
import io
from pathlib import Path

import dense
import numpy as np
import pytest
import torch

import torchqst as qst
from torchqst.models.order import generic_bond

ORDER = [3, 0, 4, 1, 2]
WHITE = 0.1  # Of the mixed models.


def shuffled(rng, kraus):
    """A model with an order, and its density matrix in the user's numbers."""
    arrays = dense.tensors(rng, 5, kraus=kraus)
    white = WHITE if kraus else 0
    rho = dense.reduced(dense.density(arrays, white), np.argsort(ORDER).tolist(), 5)
    if kraus:
        return qst.MixedBornMachine.from_tensors(arrays, white, order=ORDER), rho
    return qst.MPSBornMachine.from_tensors(arrays, order=ORDER), rho


def matrix(model):
    array = model.to_dense().numpy(force=True)
    return array if array.ndim == 2 else np.outer(array, array.conj())


@pytest.mark.parametrize("kraus", [None, 2])
def test_every_method_takes_and_gives_the_users_numbers(rng, kraus):
    model, rho = shuffled(rng, kraus)
    setting = dense.unitaries(rng, 5)
    assert matrix(model) == pytest.approx(rho)
    batch = qst.Batch(torch.tensor(dense.outcomes(5)), torch.tensor(setting), torch.ones(32))
    assert model(batch).exp().numpy(force=True) == pytest.approx(dense.probabilities(rho, setting))
    dense.assert_drawn_from(model.sample(setting, 20_000, seed=0).numpy(), dense.probabilities(rho, setting))
    arrays = dense.tensors(rng, 5)
    other = qst.MPSBornMachine.from_tensors(arrays)
    square = np.trace(rho @ dense.density(arrays)).real
    assert model.fidelity(other).item() ** 2 == pytest.approx(square)
    assert other.fidelity(model).item() ** 2 == pytest.approx(square)
    for order in (None, [4, 3, 2, 1, 0], [1, 0, 2, 4, 3]):
        assert matrix(model.reordered(order)) == pytest.approx(rho)
    assert dense.density(model.reordered().arrays(), WHITE if kraus else 0) == pytest.approx(rho)
    assert matrix(qst.add_noise(model, white=0.5)) == pytest.approx(rho / 2 + np.eye(32) / 64)
    seen = qst.observe(model, pauli="X0 Y3", reduced=[[4, 1]], purity=[[0, 2]], correlation="Z", entropy=True)
    assert seen["reduced"]["4,1"]["value"] == pytest.approx(dense.reduced(rho, [4, 1], 5))
    assert seen["pauli"]["X0 Y3"]["value"] == pytest.approx(
        np.trace(dense.reduced(rho, [0, 3], 5) @ np.kron(dense.X, dense.Y))
    )
    assert seen["purity"]["0,2"]["value"] == pytest.approx(np.linalg.norm(dense.reduced(rho, [0, 2], 5)) ** 2)
    purities = [np.linalg.norm(dense.reduced(rho, range(k), 5)) ** 2 for k in range(1, 5)]
    assert seen["renyi2"]["value"] == pytest.approx(-np.log2(purities))
    spins = 1 - 2 * dense.outcomes(5)
    assert seen["correlation"]["Z"]["value"] == pytest.approx(
        np.cov(spins.T, aweights=rho.diagonal().real, ddof=0)
    )


@pytest.mark.parametrize("kraus", [None, 2])
def test_the_order_is_stored_with_the_model(rng, kraus):
    model, rho = shuffled(rng, kraus)
    qst.save_model(model, "model.npz")
    assert np.load("model.npz")["format_version"] == 2
    assert np.load("model.npz")["order"].tolist() == ORDER
    stream = io.BytesIO()
    torch.save(model.state_dict(), stream)
    stream.seek(0)
    fresh = type(model)(5).double()
    fresh.load_state_dict(torch.load(stream))
    for other in (qst.load_model("model.npz"), fresh, copy.deepcopy(model)):
        assert matrix(other) == pytest.approx(rho)
    fresh.load_state_dict(model.reordered().state_dict())
    assert fresh.order is None
    assert matrix(fresh) == pytest.approx(rho)


def test_exports_have_the_users_numbers(rng):
    for library in ("quimb", "tenpy", "qiskit"):
        pytest.importorskip(library)
    model, rho = shuffled(rng, None)
    for export in (qst.to_qiskit, qst.to_quimb, qst.to_tenpy):
        assert matrix(qst.from_foreign(export(model))) == pytest.approx(rho)
    # Each site is joined to the one 8 further on, so that the user's order has the bond 256.
    wide = qst.named_state("graph:" + ",".join(f"{k}-{k + 8}" for k in range(8)), 16)
    assert wide.order is not None
    bits = dense.outcomes(16)
    signs = (-1) ** (bits[:, :8] * bits[:, 8:]).sum(1) / 256
    for vector in (qst.to_quimb(wide).to_dense().ravel(), qst.to_qiskit(wide).reverse_qargs().data):
        assert abs(np.vdot(signs, vector)) == pytest.approx(1)


def test_a_wide_circuit_is_simulated_in_a_good_order(rng):
    qiskit = pytest.importorskip("qiskit")
    numbers = rng.permutation(60).tolist()
    circuit = qiskit.QuantumCircuit(60)
    circuit.h(range(60))
    circuit.cz(numbers[:-1], numbers[1:])
    Path("chip.qasm").write_text(pytest.importorskip("qiskit.qasm2").dumps(circuit))
    word = "Z{} X{} Z{}".format(*numbers[20:23])
    assert qst.observe("chip.qasm", pauli=word)["pauli"][word]["value"] == pytest.approx(1)


def test_a_sweep_trains_in_the_models_order(rng):
    state, _ = shuffled(rng, None)
    model = qst.MPSBornMachine.from_tensors(dense.tensors(rng, 5), order=ORDER)
    optimizer = qst.TwoSiteSweep(model, qst.simulate(state.reordered(), 5000), max_bond=2)
    for _ in range(15):
        optimizer.step()
    assert 1 - model.fidelity(state).item() ** 2 < dense.shot_noise(15, 5000)


def test_the_bond_in_the_users_order_is_foreseen(rng):
    for _ in range(5):
        arrays = dense.tensors(rng, 10)
        order = rng.permutation(10).tolist()
        ranks = qst.MPSBornMachine.from_tensors(arrays, order=order).reordered().bond_dimensions
        assert generic_bond(arrays, tuple(order)) == pytest.approx(max(ranks))


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 1, 2, 3, 3], [0, 1, 2, 3, 5], [0.5, 1, 2, 3, 4]])
def test_a_bad_order_is_refused(rng, order):
    with pytest.raises(qst.InputError, match="each of the sites 0 to 4 once"):
        qst.MPSBornMachine.from_tensors(dense.tensors(rng, 5), order=order)
