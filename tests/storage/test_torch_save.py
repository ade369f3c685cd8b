"""Whole objects that releases wrote with `torch.save`, beside the values that they gave for them."""

from pathlib import Path

import pytest
import torch

import torchqst as qst

STATE = qst.named_state("random", 4, seed=3)


def load(name, version=1):
    return torch.load(Path(__file__).parents[1] / f"stored/v{version}/torch/{name}.pt", weights_only=False)


def test_models():
    stored = load("models")
    for model, expected in zip(stored["models"], stored["log_probabilities"], strict=True):
        assert torch.allclose(model(stored["batch"]), expected, atol=1e-5)


def test_an_ordered_model_and_a_process():
    stored = load("models", 2)
    for model, batch, expected in zip(
        stored["models"], stored["batches"], stored["log_probabilities"], strict=True
    ):
        assert torch.allclose(model(batch), expected, atol=1e-5)
    assert [report.process for report in stored["reports"]] == [False, True]
    assert all(report.headline() in str(report) for report in stored["reports"])


def test_datasets():
    stored = load("datasets")
    assert stored["shots"].total == stored["total"]
    assert torch.equal(stored["shots"][:].outcomes, qst.simulate(STATE, 400, "pauli", seed=1)[:].outcomes)
    streamed = [batch.outcomes for batch in stored["stream"]]
    assert torch.equal(torch.cat(streamed), torch.cat(stored["streamed"]))


@pytest.mark.parametrize("name", ["state_dicts", "optimizer"])
def test_an_optimizer_goes_on(name):
    stored = load(name)
    shots = load("datasets")["shots"]
    if name == "state_dicts":
        model = qst.MPSBornMachine(4)
        optimizer = qst.TwoSiteSweep(model)
        model.load_state_dict(stored["model"])
        optimizer.load_state_dict(stored["optimizer"])
    else:
        model = stored["model"]
        optimizer = stored["optimizer"]
    group = optimizer.param_groups[0]
    before = -model(shots[:]).mean().item()
    assert (group["lr"], group["max_bond"], group["smoothing"]) == (0.7, 3, pytest.approx(0.3 * 0.75**3))
    loss = optimizer.step(shots).item()
    assert -model(shots[:]).mean().item() == pytest.approx(loss, abs=1e-5)
    assert loss < before


def test_results_plans_and_a_job_under_way():
    stored = load("results")
    result = stored["result"]
    job = stored["job"]
    assert result.report == qst.Report.from_dict(stored["report"])
    assert result._checkpoint.ansatz.model().fidelity(result.model).item() == pytest.approx(1)
    assert qst.observe(result, pauli="Z0")["pauli"]["Z0"]["error"] > 0
    assert stored["plan"].shots_needed == qst.plan(result, 0.98).shots_needed
    for seed in range(100):
        if not job.done:
            job.tell(qst.simulate(STATE, bases=job.ask(), seed=seed).outcomes)
    assert job.result().report.stopped == "reached"
