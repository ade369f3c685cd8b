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


@pytest.mark.parametrize(
    ("part", "method"),
    [
        (qst.TwoSiteSweep, "step"),
        (qst.MPSBornMachine, "forward"),
        (DataLoader, "__iter__"),
        (qst.ShotStream, "__iter__"),
    ],
)
def test_it_fails_without(monkeypatch, part, method):
    monkeypatch.setattr(part, method, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train(monkeypatch)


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
    given, iterate = [], DataLoader.__iter__
    monkeypatch.setattr(DataLoader, "__iter__", lambda self: (given.append(b) or b for b in iterate(self)))
    shots = train(monkeypatch).shots
    assert torch.equal(shots[:].outcomes, torch.cat([batch.outcomes for batch in given]))


def test_the_paper_in_public_parts():
    runpy.run_path(str(SCRIPTS / "paper.py"), run_name="__main__")
    events = EventAccumulator("runs/paper").Reload()
    real, successive, constant = (events.Scalars(tag) for tag in ("R_real", "R_succ", "C"))
    # Forgetting the start costs a stream up to 2.5 times the shots.
    assert 2 * real[-1].value ** 2 < dense.shot_noise(27, real[-1].step / 2.5)
    assert constant[-1].value == pytest.approx(real[-1].value ** 2 / successive[-1].value, rel=1e-4)
