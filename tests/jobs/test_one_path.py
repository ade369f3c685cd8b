"""`scripts/train.py` does its work through the public torch parts."""

import runpy
import sys
from pathlib import Path

import dense
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import torchqst as qst

SCRIPTS = Path(__file__).parents[2] / "scripts"


def train(monkeypatch, *flags):
    line = (
        "train.py --sites 8 --fidelity 0.98 --max-shots 4000 --model pure --replicas 0 --out out --overwrite"
    )
    monkeypatch.setattr(sys, "argv", [*line.split(), *flags])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(SCRIPTS / "train.py"), run_name="__main__")
    return qst.load_result("out")


@pytest.mark.parametrize("part", [qst.ShotStream, DataLoader])
def test_the_model_is_that_of_the_outcomes_that_are_yielded(monkeypatch, rng, part):
    """Flipping every outcome, along whatever direction, gives the shots of the time-reversed state."""
    state = dense.vector(dense.tensors(rng, 4))
    time_reversed = dense.kron([dense.Y] * 4) @ state.conj()
    np.save("state.npy", state)
    iterate = part.__iter__

    def flipped(self):
        for batch in iterate(self):
            yield batch._replace(outcomes=1 - batch.outcomes)

    monkeypatch.setattr(part, "__iter__", flipped)
    result = train(monkeypatch, "--state", "state.npy", "--sites", "4")
    found = dense.vector(result.model.arrays())
    # Four sites with bond 2 have 11 complex parameters.
    noise = dense.shot_noise(11, result.report.shots)
    assert 1 - abs(np.vdot(found, time_reversed)) ** 2 < noise
    assert 1 - abs(np.vdot(found, state)) ** 2 > noise


def test_only_the_optimizers_steps_grow_the_bonds(monkeypatch, rng):
    np.save("state.npy", dense.gaussian(rng, 64))
    flags = ["--state", "state.npy", "--sites", "6", "--max-shots", "20000", "--fidelity", "0.99"]
    assert max(train(monkeypatch, *flags).report.bond_dimensions) > 4
    step = qst.TwoSiteSweep.step

    def idle(self):
        self.param_groups[0]["lr"] = 0
        return step(self)

    monkeypatch.setattr(qst.TwoSiteSweep, "step", idle)
    assert max(train(monkeypatch, *flags).report.bond_dimensions) <= 4


def test_the_verdict_rests_on_the_models_scores(monkeypatch):
    assert train(monkeypatch).report.verdict == "trusted"
    forward = qst.MPSBornMachine.forward
    monkeypatch.setattr(qst.MPSBornMachine, "forward", lambda self, batch: forward(self, batch) - 2)
    assert train(monkeypatch).report.causes[0] == "white_noise"


def test_the_shots_are_those_that_the_loader_gave(monkeypatch):
    given = []
    iterate = DataLoader.__iter__

    def recorded(self):
        for batch in iterate(self):
            given.append(batch)
            yield batch

    monkeypatch.setattr(DataLoader, "__iter__", recorded)
    shots = train(monkeypatch).shots
    assert torch.equal(shots[:].outcomes, torch.cat([batch.outcomes for batch in given]))


def test_the_paper_in_public_parts():
    runpy.run_path(str(SCRIPTS / "paper.py"), run_name="__main__")
    events = EventAccumulator("runs/paper").Reload()
    real = events.Scalars("R_real")
    successive = events.Scalars("R_succ")
    constant = events.Scalars("C")
    # Forgetting the start costs a stream up to 2.5 times the shots.
    assert 2 * real[-1].value ** 2 < dense.shot_noise(27, real[-1].step / 2.5)
    assert constant[-1].value == pytest.approx(real[-1].value ** 2 / successive[-1].value, rel=1e-4)
