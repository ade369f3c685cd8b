"""The loop: stopping, planning, and never losing a shot."""

import errno
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import dense
import numpy as np
import pytest
from studies.trials import looped
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchqst as qst
from torchqst.measurement.shots import merged
from torchqst.storage import files, folder

STATE = dense.tensors(np.random.default_rng(5), 3)
QUICK = {"fidelity": 0.99, "replicas": 0, "model": "pure"}


class Laboratory:
    """A device that knows nothing of the package, and keeps its own record."""

    sites = 3
    batch_size = 60

    def __init__(self, fail_at=None, error=RuntimeError):
        self.given = []
        self.fail_at = fail_at
        self.error = error

    def __call__(self, settings):
        if len(self.given) == self.fail_at:
            raise self.error("the laser is off")
        rng = np.random.default_rng(int(settings.angles().sum() * 1e6))
        self.given.append(dense.draw(rng, dense.density(STATE), settings.unitaries()))
        return self.given[-1]


def timeless(report):
    return replace(report, seconds=0.0)


def test_it_stops_once_the_fidelity_holds():
    rows = [looped(seed, "cluster", 8, fidelity=0.99, replicas=0, model="pure") for seed in range(16)]
    assert all(row["reached"] and row["trusted"] for row in rows)
    assert sum(row["real"] >= 0.99 for row in rows) >= dense.fewest(16, 0.93)
    # For P = 27: a shot ratio of 1.12, a margin of 1.35 for 95%, and a last batch of up to 15%.
    # Runs scatter about that by a tenth, and so the mean of 16 by 2.5%.
    assert np.mean([row["over_limit"] for row in rows]) < 1.12 * 1.35 * 1.15 * (1 + 3 * 0.025)


@pytest.mark.parametrize(("name", "bases"), [("hidden-ghz", "adaptive"), ("ghz", "pauli")])
def test_aimed_settings_find_a_phase_that_random_ones_miss(name, bases):
    row = looped(0, name, 24, bases=bases, fidelity=0.98, max_shots=15_000, replicas=0)
    assert row["reached"]
    assert 1 - row["real"] ** 2 < dense.shot_noise(2 * 91, row["shots"])


def test_a_plan_mends_an_undetermined_fit():
    ghz = qst.named_state("ghz", 24)
    first = qst.fit(qst.simulate(ghz, 4000), model="pure")
    assert first.report.verdict == "undetermined"
    more = qst.simulate(ghz, bases=qst.plan(first, 0.98).settings, seed=1)
    second = qst.fit(qst.Shots.concatenate([first.shots, more]), model="pure")
    assert second.report.verdict == "trusted"
    assert 1 - second.model.fidelity(ghz).item() ** 2 < dense.shot_noise(2 * 91, second.report.shots)


def test_a_plan_counts_the_shots():
    first = qst.fit(qst.simulate(qst.named_state("cluster", 12), 2000), model="pure")
    assert qst.plan(first, 0.9).shots_needed == 0
    assert 1.1 < (2000 + qst.plan(first, 0.999).shots_needed) / (43 / (1 - 0.999**2)) < 2


@pytest.mark.parametrize(
    ("state", "options", "stopped", "verdict"),
    [
        (qst.named_state("w", 6), {"max_shots": 1000}, "max_shots", "trusted"),
        (qst.named_state("ghz", 4), {"bases": "fixed", "max_shots": 3000}, "max_shots", "undetermined"),
        (qst.add_noise(qst.named_state("w", 6), white=0.3), {"model": "pure"}, "misfit", "misfit"),
        (qst.add_noise(qst.named_state("w", 5), white=0.3), {"fidelity": 0.995}, "reached", "trusted"),
    ],
)
def test_why_it_stops(state, options, stopped, verdict):
    report = qst.run(state, **{"fidelity": 0.999, "replicas": 0, "out": False} | options).report
    assert (report.stopped, report.verdict) == (stopped, verdict)
    assert (report.estimate is None) == (verdict != "trusted")
    assert ("holds with 95%" in report.reasons[-1]) == (stopped == "reached")
    if stopped == "max_shots":
        assert report.shots == options["max_shots"]


def test_tensorboard_reads_the_tags_back():
    result = qst.run(qst.named_state("w", 5), fidelity=0.99, replicas=4, batch=400)
    events = EventAccumulator(str(result.folder)).Reload()
    assert result.folder == Path("runs/run-1")
    fields = {"R_real": "r_real", "R_succ": "r_succ", "C": "c", "R_est": "r_est", "nll": "nll"}
    for tag, field in fields.items():
        values = {step.shots: getattr(step, field) for step in result.report.history}
        expected = {shots: value for shots, value in values.items() if value}
        assert expected
        assert {event.step: event.value for event in events.Scalars(tag)} == pytest.approx(expected)
    assert events.PluginTagToContent("hparams")
    assert events.PluginTagToContent("custom_scalars")
    assert all(step.shots % 400 == 0 for step in result.report.history)


@pytest.mark.parametrize(("fail_at", "error"), [(0, RuntimeError), (1, OSError), (5, KeyboardInterrupt)])
def test_a_failing_device_loses_nothing(fail_at, error):
    unbroken = qst.run(Laboratory(), out=False, **QUICK)
    assert unbroken.report.real_fidelity is None
    broken = Laboratory(fail_at, error)
    mended = Laboratory()
    with pytest.raises(error, match="laser"):
        qst.run(broken, out="run", **QUICK)
    resumed = qst.run(mended, out="run", resume=True, **QUICK)
    assert np.array_equal(
        qst.read_shots("run/shots.npz").outcomes, np.concatenate(broken.given + mended.given)
    )
    assert timeless(resumed.report) == timeless(unbroken.report)
    assert qst.run(Laboratory(0), out="run", resume=True, **QUICK).report == resumed.report
    further = qst.run(Laboratory(), out="run", resume=True, **QUICK | {"fidelity": 0.998})
    assert further.report.estimate.low >= 0.998


def test_ask_and_tell_from_different_programs():
    device = Laboratory()
    while True:
        with qst.Tomography(3, out="run", resume=True, **QUICK) as job:
            if job.done:
                break
            settings = job.ask()
        with qst.Tomography(3, out="run", resume=True, **QUICK) as job:
            job.tell(qst.Shots(device(settings), settings))
    assert np.array_equal(job.result().shots.outcomes, np.concatenate(device.given))
    assert job.result().report.estimate.low >= 0.99


def test_shots_are_on_disk_before_training(monkeypatch):
    with qst.Tomography(3, out="run", **QUICK) as job:
        first = Laboratory()(job.ask(30))
        job.tell(first)
        assert np.array_equal(folder.read_measured(Path("run")).outcomes, first)
        job.tell(Laboratory()(job.ask(30)))
        assert folder.read_measured(Path("run")).total == 60
        monkeypatch.setattr("torchqst.tomography.loop.update", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            job.tell(Laboratory()(job.ask()))
        assert qst.read_shots("run/shots.npz").total == 100


def test_invalid_outcomes_are_kept_and_can_be_told_again():
    with qst.Tomography(3, out="run", **QUICK) as job:
        good = Laboratory()(job.ask())
        with pytest.raises(qst.InputError, match=r"out of range.*rejected-1\.npz"):
            job.tell(1 - 2 * good)
        assert np.array_equal(np.load("run/rejected-1.npz")["returned"], 1 - 2 * good)
        job.tell(good)
        assert job.result().report.shots == 100


def test_outcomes_are_never_paired_with_other_settings_or_counted_twice():
    with qst.Tomography(3, out="run", **QUICK) as job:
        asked = job.ask()
        own = qst.Settings.random("sphere", 400, 3, seed=9)
        buffer = Laboratory()(own).astype(np.uint8)
        job.tell(qst.Shots(buffer, own))
        with pytest.raises(qst.InputError, match="told before"):
            job.tell(qst.Shots(buffer, own))
        first = buffer.copy()
        buffer[:] = 0
        second = Laboratory()(asked)
        job.tell(second)
        with pytest.raises(qst.InputError, match="no `ask` is open"):
            job.tell(second)
    shots = qst.read_shots("run/shots.npz")
    assert np.array_equal(shots.outcomes, np.concatenate([first, second]))
    assert np.array_equal(shots.settings.table, np.concatenate([own.table, asked.table]))


def test_a_changed_goal_is_judged_before_anything_is_measured():
    options = QUICK | {"out": "run", "resume": True, "replicas": 2}
    with pytest.raises(RuntimeError):
        qst.run(Laboratory(8), **options | {"fidelity": 0.9999, "max_shots": 1e5})
    before = qst.load_result("run").report
    after = qst.run(Laboratory(0), **options | {"fidelity": np.float32(0.9)}).report
    assert (before.stopped, after.stopped, after.shots) == (None, "reached", before.shots)
    assert before.paper_estimate is not None
    assert after.paper_estimate == before.paper_estimate


def test_a_run_goes_on_from_a_fit():
    table = qst.Settings.random("sphere", 200, 3, seed=9)
    first = qst.fit(qst.Shots(Laboratory()(table), table), out="fit")
    second = qst.run(Laboratory(), out="fit", resume=True, fidelity=0.99)
    assert second.report.stopped == "reached"
    assert np.array_equal(second.shots.outcomes[:200], first.shots.outcomes)


def test_a_full_disk_loses_nothing(monkeypatch, tmp_path):
    device = Laboratory()
    write = files.write_shots

    def full(shots, path):
        if Path(path).parent.name == "run" and len(device.given) >= 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(shots, path)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr(files, "write_shots", full)
        patch.setattr("tempfile.tempdir", str(tmp_path))
        qst.run(device, out="run", **QUICK)
    (rescued,) = tmp_path.glob("torchqst-*/shots.npz")
    assert str(rescued) in caught.value.__notes__[0]
    rescued.rename("run/shots.npz")
    result = qst.run(device, out="run", resume=True, **QUICK)
    assert np.array_equal(result.shots.outcomes, np.concatenate(device.given))


def test_a_folder_belongs_to_one_run():
    with qst.Tomography(3, out="run", **QUICK), pytest.raises(qst.InputError, match="another job"):
        qst.Tomography(3, out="run", resume=True, **QUICK)
    for device, options, message in [
        (Laboratory(), {}, "earlier results"),
        (Laboratory(), {"resume": True, "seed": 1}, "seed = 0, not 1"),
        (Laboratory(), {"resume": True, "sites": 4}, "has 3 sites"),
        (Laboratory(), {"resume": True, "target": "w"}, "another target"),
        (qst.named_state("w", 3), {"resume": True}, "must not be mixed"),
    ]:
        with pytest.raises(qst.InputError, match=message):
            qst.run(device, out="run", **QUICK | options)
    assert qst.run(qst.named_state("w", 3), out="run", overwrite=True, **QUICK).report.real_fidelity


def start(arguments, **environment):
    command = [sys.executable, "-m", "torchqst", *arguments.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell that starts the tests in the background has them ignore Ctrl-C, and children inherit that.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(command, env=os.environ | environment, text=True, preexec_fn=heed, **pipes)


def wait_for_a_batch(path, process):
    while True:
        stored = folder.read_checkpoint(Path(path))
        if stored and stored.trained:
            return
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


@pytest.mark.parametrize("sign", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_ends_as_the_unbroken_one(cli, sign):
    line = "run --state cluster --sites 10 --fidelity 0.99 --replicas 4 --batch 500 --out"
    with start(f"{line} broken") as process:
        wait_for_a_batch("broken", process)
        process.send_signal(sign)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (130 if sign == signal.SIGINT else -sign)
    assert cli("run --resume --out broken") | {"seconds": 0} == cli(line, "whole") | {"seconds": 0}
    assert Path("broken/shots.npz").read_bytes() == Path("whole/shots.npz").read_bytes()


def test_small_pieces_wait_for_a_result():
    steps = []
    state = qst.named_state("ghz", 3)
    with qst.Tomography(3, batch=5000, replicas=0, out="job", progress=steps.append) as job:
        for seed in range(20):
            job.tell(qst.simulate(state, 100, seed=seed))
            assert not job.done
        assert not steps
        assert job.result().report.shots == 2000
        job.tell(qst.simulate(state, 100, seed=20))
    assert [step.shots for step in qst.load_result("job").report.history] == [2000, 2100]


def test_settings_repeat_in_the_loop_and_in_its_plan(cli):
    options = {"shots_per_setting": 25, "fidelity": 0.999, "model": "pure", "replicas": 2, "bases": "pauli"}
    state = qst.named_state("random", 2)
    with qst.Tomography(2, out="job", **options) as job:
        for most in (None, 100):
            settings = job.ask(most)
            assert (settings.table.reshape(-1, 25, 2) == settings.table[::25, None]).all()
            job.tell(qst.simulate(state, bases=settings).outcomes)
    assert np.load("job/checkpoint.npz")["format_version"] == 2
    planned = cli("plan job --fidelity 0.9999 --out plan.csv")
    assert planned["reasons"][1].startswith("100 shots were measured")
    header, *rows = [line.split(",") for line in Path("plan.csv").read_text().split()]
    assert header == ["basis", "repetitions"]
    assert len(rows) == 9
    assert sum(int(row[1]) for row in rows) == planned["shots_needed"] == len(qst.read_settings("plan.csv"))
    assert all(int(row[1]) % 25 == 0 for row in rows)


@pytest.mark.parametrize("bases", ["pauli", "sphere"])
def test_tables_that_are_written_read_back(cli, bases):
    for name in ("a.csv", "a.npz"):
        cli(f"simulate --state w --sites 3 --shots 400 --shots-per-setting 8 --bases {bases} --out {name}")
    table = merged(qst.read_shots("a.csv"))
    native = merged(qst.read_shots("a.npz"))
    assert len(native.settings) <= 50
    assert np.array_equal(table.outcomes, native.outcomes)
    assert np.array_equal(table.counts, native.counts)
    assert np.array_equal(table.settings.table[table.setting], native.settings.table[native.setting])


def test_a_running_tensorboard_goes_on_after_a_resume():
    loader = pytest.importorskip("tensorboard.backend.event_processing.event_file_loader")
    options = {
        "model": "pure",
        "replicas": 0,
        "fidelity": 0.99999,
        "batch": 200,
        "out": "job",
        "resume": True,
    }
    qst.run(qst.named_state("w", 2), max_shots=200, **options)
    reader = loader.LegacyEventFileLoader(str(next(Path("job").glob("events*"))))
    assert [event.step for event in reader.Load() if event.step] == [200]
    qst.run(qst.named_state("w", 2), max_shots=600, **options)
    assert [event.step for event in reader.Load() if event.step] == [400, 600]
