"""The command line, as scripts outside the project use it."""

import json
import resource
import subprocess
import sys
import zipfile
from html.parser import HTMLParser
from pathlib import Path

import dense
import numpy as np
import pytest

import torchqst as qst
from torchqst.cli.main import main

GOOD = {"bases": ["XZ", "ZZ"], "outcomes": [[0, 1], [1, 1]]}


def test_from_a_dense_state_to_physics(cli, rng):
    truth = dense.vector(dense.tensors(rng, 4))
    np.save("truth.npy", truth)
    cli("simulate --state truth.npy --shots 4000 --bases pauli --out shots.npz")
    report = cli("fit shots.npz --target truth.npy --model pure --out fit")
    assert report == json.loads(Path("fit/report.json").read_text())
    assert qst.Report.from_dict(report) == qst.load_result("fit").report
    assert (report["sites"], report["dim"], report["shots"], report["verdict"]) == (4, 2, 4000, "trusted")
    stored = np.load("fit/model.npz", allow_pickle=False)
    found = np.einsum("aib,bjc,ckd,dle->ijkl", *(stored[f"site_{k}"] for k in range(4))).ravel()
    assert 1 - abs(np.vdot(found, truth)) ** 2 < dense.shot_noise(11, 4000)
    dense.assert_holds(qst.Report.from_dict(report).target, 1)

    cli("export fit/model.npz --to dense --out dense")
    assert abs(np.vdot(np.load("dense"), found)) == pytest.approx(1)
    seen = cli("observe fit/model.npz --purity 0,2 --reduced 1 --entropy --pauli", "X0 Z3")
    exact = np.vdot(truth, dense.kron([dense.X, np.eye(4), dense.Z]) @ truth).real
    assert seen["pauli"]["X0 Z3"]["value"] == pytest.approx(exact, abs=4 * seen["pauli"]["X0 Z3"]["error"])
    assert set(seen["reduced"]["1"]["value"]) == {"real", "imag"}

    needed = cli("plan fit --fidelity 0.999 --out plan.npz")["shots_needed"]
    assert "outcomes" not in np.load("plan.npz")
    assert cli("simulate --state truth.npy --settings plan.npz --seed 1 --out more.npz")["shots"] == needed
    assert cli("convert fit/shots.npz more.npz --out all.npz")["shots"] == 4000 + needed


def test_every_command_prints_text_too(capsys):
    for line, expected in [
        ("simulate --state ghz --sites 2 --shots 3000 --dephasing 0.3 --out a.npz", "Wrote 3,000 shots"),
        ("fit a.npz --target ghz", "Purity"),
        ("observe runs/fit-1 --pauli XX --entropy --correlation Z --reduced 0 --purity 0-1", "pauli XX:  "),
        ("plan runs/fit-1 --fidelity 0.5 --out p.npz", "holds already"),
        ("export runs/fit-1 --to dominant --out d.npz", "dominant"),
        ("run --state d.npz --fidelity 0.9 --replicas 2", "Measuring stopped"),
    ]:
        assert main(line.split()) == 0
        assert expected in capsys.readouterr().out


def test_nothing_is_overwritten_unasked(cli):
    cli("simulate --state w --sites 3 --shots 500 --out fit/shots.npz")
    assert "exists already" in cli("simulate --state w --shots 5 --out fit/shots.npz", status=2)
    first = cli("fit fit/shots.npz --model pure --out fit")
    assert "earlier results" in cli("fit fit/shots.npz --out fit", status=2)
    assert cli("fit fit/shots.npz --out fit --resume") == first
    assert "another target" in cli("fit fit/shots.npz --out fit --resume --target w", status=2)
    again = cli("fit fit/shots.npz --model pure --out fit --overwrite")
    assert again | {"seconds": 0} == first | {"seconds": 0}


def test_overwriting_keeps_shots_and_other_files(cli):
    for seed, name in enumerate(["fit/shots.npz", "fit/measured-2026-12-21.npz", "own/target.npz"]):
        cli(f"simulate --state w --sites 3 --shots 500 --seed {seed} --out {name}")
    before = Path("fit/shots.npz").read_bytes()
    assert "target.npz" in cli("fit fit/shots.npz --out own --target w", status=2)
    assert "is an input" in cli("fit fit/shots.npz own/target.npz --out fit --overwrite", status=2)
    cli("fit fit/measured-2026-12-21.npz --out fit --overwrite --model pure")
    assert Path("fit/replaced-1.npz").read_bytes() == before
    assert cli("convert fit/measured-2026-12-21.npz own/target.npz --out both.npz")["shots"] == 1000
    assert "count twice" in cli("convert both.npz own/target.npz --out again.npz")["notes"][0]


def test_the_page_is_self_contained_and_labels_stay_text(cli):
    name = "<img src=x onerror=alert(1)>.npz"
    np.savez(name, **GOOD)
    cli("fit --out fit", name)
    tags = []
    texts = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(Path("fit/report.html").read_text())
    assert all(values["src"].startswith("data:image/png") for _, values in tags if "src" in values)
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert name in "".join(texts)
    assert "F = " not in "".join(texts)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (GOOD | {"outcomes": [[0, 2], [1, 1]]}, "outcomes[0, 1] is 2, out of range"),
        (GOOD | {"outcomes": [[0, 1, 0], [1, 1, 0]]}, "3 bits, but the bases have 2"),
        (GOOD | {"outcomes": [[0, np.nan], [1, 1]]}, "NaN"),
        (GOOD | {"outcomes": np.zeros((0, 2))}, "no shots"),
        (GOOD | {"counts": [0, 0]}, "no shots"),
        (GOOD | {"counts": [1, 10**13]}, "out of range"),
        (GOOD | {"dim": 1000}, "local dimension must be between"),
        (GOOD | {"format_version": 3}, "newer"),
        (GOOD | {"bases": np.array(["XZ", None])}, "never unpickled"),
        ({"unitaries": np.ones((1, 1, 2, 2)), "outcomes": [[0]]}, "not orthonormal"),
        ({"angles": np.full((1, 1, 2), np.nan), "outcomes": [[0]]}, "NaN"),
    ],
)
def test_a_bad_shot_file_is_named_with_its_fault(cli, arrays, message):
    np.savez("bad.npz", **arrays)
    said = cli("fit bad.npz", status=2)
    assert "bad.npz" in said
    assert message in said
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit missing.npz", "no such file"),
        ("fit cut.npz", "truncated"),
        ("fit good.npz --target aklt", "dimension 3"),
        ("fit good.npz --target nothing", "not the name of a state"),
        ("fit good.npz --readout good.npz", "not a .npy"),
        ("fit good.npz --max-bond 0", "largest bond"),
        ("fit good.npz --torch-device abacus", "cannot be used"),
        ("fit good.npz --out good.npz", "cannot be used as a folder"),
        ("run --fidelity 1", "below 1"),
        ("run --fidelity nan", "below 1"),
        ("run --sites 0", "number of sites"),
        ("run --noise 2", "between 0 and 1"),
        ("run --max-shots 0", "most shots"),
        ("simulate --state dimer --sites 3 --shots 1 --out a.npz", "even"),
        ("simulate --state w --shots 0 --out a.npz", "number of shots"),
        ("simulate --state w --shots 1 --out good.npz/a.npz", "good.npz"),
        ("plan . --fidelity 0.9 --out a.npz", "holds no result"),
        ("observe good.npz --entropy", "site_0"),
        ("export wide.npz --to dense --out a.npy", "17.6 TB"),
    ],
)
def test_bad_arguments(cli, line, message):
    np.savez("good.npz", **GOOD)
    Path("cut.npz").write_bytes(Path("good.npz").read_bytes()[:200])
    qst.save_model(qst.named_state("w", 40), "wide.npz")
    assert message in cli(line, status=2)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce a cap on memory")
def test_limits_hold_under_a_cap_on_memory_and_time():
    Path("deep.json").write_text("[" * 10**6)
    with (
        zipfile.ZipFile("bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("outcomes.npy", "w") as stream,
    ):
        header = {"descr": "|u1", "fortran_order": False, "shape": (10**9, 1000)}
        np.lib.format.write_array_header_1_0(stream, header)
    lines = [
        "fit deep.json",
        "fit bomb.npz",
        "simulate --state w --sites 1000000000 --shots 1 --out a",
        "simulate --state random --sites 5000 --bond 1000 --shots 1 --out a",
        "simulate --state w --sites 1000 --shots 900000000 --out a",
        "run --sites 50000",
    ]
    code = f"from torchqst.cli.main import main; print([main(line.split()) for line in {lines}])"

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, preexec_fn=cap)
    assert done.stdout.strip() == str([2] * len(lines)), done.stderr
    assert "than it can have" not in done.stderr


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchqst", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--target" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not {"torch", "numpy"} & imported


def test_a_fit_resumes_without_its_files_and_keeps_the_name_of_its_target(cli):
    cli("simulate --state bell --shots 500 --out a.npz")
    first = cli("fit a.npz --target bell --model pure --out fit")
    assert cli("fit --resume --out fit") == first
    assert first["target_name"] == "the Bell state"
    assert "give the files" in cli("fit", status=2)


def test_a_dense_export_that_will_not_fit_says_what_it_needs(cli, monkeypatch):
    qst.save_model(qst.MixedBornMachine(13), "model.npz")
    monkeypatch.setattr("torchqst.limits.free_memory", lambda: 2 * 10**9)
    assert "needs 3.76 GB" in cli("export model.npz --to dense --out a.npy", status=2)


def test_progress_reaches_a_file_now_and_then(cli, capsys, monkeypatch):
    cli("simulate --state bell --shots 500 --out a.npz")
    monkeypatch.setattr("torchqst.cli.main._QUIET", 0)
    assert main(["fit", "a.npz", "--model", "pure"]) == 0
    assert "s: searching for a start" in capsys.readouterr().err
