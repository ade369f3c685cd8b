"""`model(batch)` on the fused kernels, against the plain torch path and under torch's transforms."""

from unittest.mock import Mock

import dense
import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchqst as qst
from torchqst.kernels import contraction

pytestmark = pytest.mark.parametrize("kraus", [None, 2])


@pytest.fixture
def model(rng, kraus):
    arrays = dense.tensors(rng, 3, kraus=kraus)
    if kraus:
        return qst.MixedBornMachine.from_tensors(arrays, 0.1)
    return qst.MPSBornMachine.from_tensors(arrays)


@pytest.fixture
def batch(rng):
    table = torch.tensor(dense.unitaries(rng, 6, 3))
    return qst.Batch(torch.tensor(rng.integers(2, size=(6, 3))), table, torch.ones(6))


def plain(model, batch):
    """A gradient in the unitaries forces the plain torch path."""
    return model(batch._replace(unitaries=batch.unitaries.clone().requires_grad_()))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
def test_the_kernels_do_the_work_and_agree_with_plain_torch(model, batch, monkeypatch, dtype, tolerance):
    model.to(dtype)
    kernel = Mock(wraps=contraction.likelihood)
    monkeypatch.setattr(contraction, "likelihood", kernel)
    found = []
    for logs in (plain(model, batch), model(batch)):
        assert logs.dtype == dtype
        found.append([logs, *torch.autograd.grad(logs, model.parameters(), torch.linspace(-1, 2, 6))])
    assert kernel.call_count == 2  # Once for the values, and once for the gradient.
    for first, second in zip(*found, strict=True):
        torch.testing.assert_close(first, second, atol=tolerance, rtol=tolerance)


def test_first_and_second_derivatives(model, batch):
    names, values = zip(*model.named_parameters(), strict=True)

    def call(*values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (batch,))

    assert torch.autograd.gradcheck(call, values, check_batched_grad=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, values, fast_mode=True)


def test_a_forward_derivative_in_the_unitaries_is_not_lost(model, batch):
    with forward_ad.dual_level():
        logs = model(batch._replace(unitaries=forward_ad.make_dual(batch.unitaries, batch.unitaries)))
        # p grows as the sixth power of a common factor on three sites' rows.
        assert np.allclose(forward_ad.unpack_dual(logs).tangent.detach(), 6)


def test_leading_axes_broadcast(model, batch):
    shaped = qst.Batch(batch.outcomes.view(2, 3, 3), batch.unitaries[:2, None], torch.ones(2, 3))
    assert torch.allclose(model(shaped), plain(model, shaped))
    assert model(qst.Batch(*(part[0] for part in batch))).shape == ()
    assert model(qst.Batch(*(part[:0] for part in batch))).shape == (0,)


def test_vmap_gives_each_shots_gradient(model, batch):
    def one(parameters, shot):
        return torch.func.functional_call(model, parameters, (shot,))

    parameters = dict(model.named_parameters())
    assert torch.allclose(torch.vmap(model)(batch), model(batch))
    each = torch.vmap(torch.func.grad(one), (None, 0))(parameters, batch)
    model(batch).sum().backward()
    assert all(torch.allclose(each[name].sum(0), value.grad) for name, value in parameters.items())


def test_it_compiles_as_one_graph_with_layers_and_in_either_precision(rng, model, batch):
    network = nn.Sequential(qst.LocalUnitary(rng.random((3, 2)), learnable=True), model)
    expected = network(batch)
    assert network.to(torch.complex64)[0].angles.dtype == torch.float32
    assert network.to(torch.complex128)(batch).dtype == torch.float64
    logs = torch.compile(network, fullgraph=True, backend="aot_eager")(batch)
    assert torch.allclose(logs, expected, atol=1e-4)
    logs.sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())


def test_an_impossible_outcome(kraus):
    state = qst.named_state("neel", 2)
    model = qst.add_noise(state, dephasing=0.5) if kraus else state
    batch = qst.Batch(torch.tensor([[0, 1], [1, 1]]), torch.eye(2).expand(2, 2, 2), torch.ones(2))
    assert model(batch).exp().tolist() == pytest.approx([1, 0], abs=1e-14)
    if not kraus:
        assert model(batch)[1] == -torch.inf
