"""What programs and stored files rely on. Names and flags may be added here, and never removed."""

import argparse
import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqst as qst
from torchqst.cli.arguments import parser
from torchqst.readers.plans import read_plan
from torchqst.storage.checkpoints import checkpoint_arrays
from torchqst.storage.folder import read_target

STORED = Path(__file__).parents[1] / "stored"
# Those that have a whole fit and a whole run. Version 3 adds only admixtures and circuits.
VERSIONS = ["v1", "v2"]


def call_line(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if not one.name.startswith("_")]
    return f"{name}{inspect.Signature(bare)}"


def member_lines(name, value):
    """The public methods and properties that a class has from this package."""
    for kind in getattr(value, "__mro__", ()):
        if not kind.__module__.startswith("torchqst"):
            continue
        for member in vars(kind):
            if member.startswith("_"):
                continue
            attribute = getattr(value, member)
            if inspect.isroutine(attribute):
                yield call_line(f"{name}.{member}", attribute)
            elif isinstance(attribute, property):
                yield f"{name}.{member}"


def flag_lines():
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        for action in command._actions:
            flag = action.option_strings[-1] if action.option_strings else action.metavar
            choices = " ".join(map(str, action.choices or ()))
            yield f"torchqst {name} {flag} {choices}".strip()


def surface():
    """One line for each public name, method and command."""
    for name in qst.__all__:
        value = getattr(qst, name)
        if dataclasses.is_dataclass(value):
            fields = [one.name for one in dataclasses.fields(value) if not one.name.startswith("_")]
            yield f"{name}: {' '.join(fields)}"
        elif value is qst.InputError:
            yield name
        else:
            yield call_line(name, value)
        yield from member_lines(name, value)
    yield from flag_lines()


def test_the_public_surface_is_pinned():
    now = set(surface())
    pinned = set((STORED / "surface.txt").read_text().splitlines())
    assert now <= pinned
    assert [old for old in pinned - now if not any(extends(new, old) for new in now)] == []


def extends(new, old):
    """Whether all that a line of an earlier release allowed still works under today's line."""
    if old.startswith("torchqst "):
        # A flag may take more choices, or any value.
        same_flag = old.split()[:3] == new.split()[:3]
        old_choices = set(old.split()[3:])
        new_choices = set(new.split()[3:])
        return same_flag and (not new_choices or old_choices <= new_choices)
    if "(" not in old:
        return new.startswith(f"{old} ")
    # A call may gain keywords at its end, and a default may become None, which chooses for itself.
    # An argument that had no default may gain one.
    if not without_defaults(new).startswith(without_defaults(old).removesuffix(")")):
        return False
    defaults = re.findall(r"(\w+)=([^,)]+)", old)
    return all(f"{name}={value}" in new or f"{name}=None" in new for name, value in defaults)


def without_defaults(line):
    return re.sub(r"=[^,)]+", "", line)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("job", ["run", "fit"])
def test_stored_folders_open_whole(cli, version, job):
    shutil.copytree(STORED / version / job, job)
    written = json.loads(Path(job, "report.json").read_text())
    result = qst.load_result(job)
    assert qst.Report.from_dict(written) == result.report
    shots = qst.read_shots(f"{job}/shots.npz")
    readout = dense.kron(np.load(f"{job}/checkpoint.npz").get("readout", [np.eye(2)] * shots.sites))
    index = np.ravel_multi_index(shots.outcomes.T, [2] * shots.sites)
    for model in (qst.load_model(f"{job}/model.npz"), result.model):
        rho = dense.density(model.arrays(), written["white_noise"])
        chances = np.array([readout @ dense.probabilities(rho, rows) for rows in shots.settings.unitaries()])
        nll = -shots.counts @ np.log(chances[shots.setting, index]) / shots.total
        assert nll == pytest.approx(written["nll"])
    assert cli(f"observe {job} --pauli Z0")["pauli"]["Z0"]["error"] > 0


@pytest.mark.parametrize("job", ["ordered", "process", "calibrated", "photons", "repeated"])
def test_what_version_2_adds_opens_whole(job):
    shutil.copytree(STORED / "v2" / job, job)
    written = json.loads(Path(job, "report.json").read_text())
    result = qst.load_result(job)
    assert qst.Report.from_dict(written) == result.report
    assert qst.load_model(f"{job}/model.npz").fidelity(result.model).item() == pytest.approx(1)
    qst.write_shots(result.shots, "again.npz")
    stored = np.load(f"{job}/shots.npz")
    again = np.load("again.npz")
    assert set(stored) <= set(again)
    assert all(np.allclose(stored[key], again[key]) for key in set(stored) - {"bases", "setting"})
    assert np.array_equal(stored["bases"][stored["setting"]], again["bases"][again["setting"]])
    if job in ("ordered", "process", "repeated"):
        batch = result.shots[:]
        nll = -(batch.weights * result.model(batch)).sum() / batch.weights.sum()
        assert nll.item() == pytest.approx(written["nll"], abs=1e-2 if job == "process" else 1e-5)


def test_a_model_with_admixtures_opens_whole():
    shutil.copytree(STORED / "v3/admixed", "job")
    written = json.loads(Path("job/report.json").read_text())
    result = qst.load_result("job")
    assert qst.Report.from_dict(written) == result.report
    assert result.report.target_model_free and result.report.budget.joint_errors
    assert result._checkpoint.ansatz.strings and result._checkpoint.ansatz.others
    assert qst.load_model("job/model.npz").fidelity(result._checkpoint.model()).item() == pytest.approx(1)
    batch = result.shots[:]
    nll = -(batch.weights * result.model(batch)).sum() / batch.weights.sum()
    assert nll.item() == pytest.approx(written["nll"], abs=1e-5)


def test_a_fit_of_a_circuit_and_its_diagnosis_open_whole(cli):
    shutil.copytree(STORED / "v3/circuit", "job")
    written = json.loads(Path("job/report.json").read_text())
    report = qst.load_result("job").report
    assert qst.Report.from_dict(written) == report
    assert (report.gate_errors[0].qubits, report.rotations[0].axis) == ((1, 2), "Z")
    first = qst.Diagnosis.from_dict(json.loads(Path("job/diagnosis.json").read_text()))
    assert first == torch.load("job/diagnosis.pt", weights_only=False)
    assert (first.gate_errors, first.corrected) == (
        report.gate_errors,
        Path("job/corrected.qasm").read_text(),
    )

    # The stored circuit is the target still, and gives the same gates again.
    again = qst.diagnose("job/shots.npz", read_target(Path("job"), None))
    assert again.gate_errors[0].qubits == (1, 2)
    assert cli("fit --resume --out job")["gate_errors"] == written["gate_errors"]
    table, repetitions = read_plan("job/plan.npz")
    assert (len(table), set(repetitions)) == (100, {40})


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_run_resumes(cli, version):
    shutil.copytree(STORED / version / "run", "run")
    before = qst.read_shots("run/shots.npz")
    pending = qst.read_settings("run/checkpoint.npz")
    if version == "v2":
        # The noisy run is at the edge of its goal, and gets one more batch.
        report = cli("run --resume --out run --max-shots", before.total + len(pending))
        assert report["stopped"] in ("reached", "max_shots")
    else:
        assert cli("run --resume --out run")["stopped"] == "reached"
    after = qst.read_shots("run/shots.npz")
    assert np.array_equal(after.outcomes[: len(before)], before.outcomes)
    assert np.array_equal(after.settings.table[len(before) :][: len(pending)], pending.table)


@pytest.mark.parametrize(
    ("name", "line"),
    [("model", "export run/model.npz --to dense --out a"), ("checkpoint", "run --resume --out run")],
)
def test_a_newer_version_says_so(cli, name, line):
    shutil.copytree(STORED / "v1/run", "run")
    np.savez(f"run/{name}.npz", **dict(np.load(f"run/{name}.npz")) | {"format_version": 99})
    assert "newer than this torchqst" in cli(line, status=2)


@given(st.sampled_from(["model", "checkpoint", "shots"]), st.data())
def test_a_damaged_file_opens_unchanged_or_is_refused(tmp_path_factory, name, data):
    folder = shutil.copytree(STORED / "v1/fit", tmp_path_factory.mktemp("damaged") / "fit")
    raw = bytearray((folder / f"{name}.npz").read_bytes())
    raw[data.draw(st.integers(0, len(raw) - 1))] ^= data.draw(st.integers(1, 255))
    (folder / f"{name}.npz").write_bytes(raw[: data.draw(st.sampled_from([len(raw), len(raw) // 2]))])
    try:
        model = qst.load_model(folder / "model.npz")
        result = qst.load_result(folder)
    except qst.InputError as error:
        assert str(folder) in str(error)
    else:
        assert model.fidelity(result.model).item() == pytest.approx(1)


@pytest.mark.parametrize("job", ["run", "fit"])
def test_only_a_checkpoint_that_the_first_release_would_misread_has_version_2(job):
    for version in (1, 2):
        state = qst.load_result(STORED / f"v{version}" / job)._checkpoint
        arrays = checkpoint_arrays(state)
        assert arrays["format_version"] == version
        assert ("bursts" in arrays) == (version == 2)
