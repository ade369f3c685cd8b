"""Fits of published data and of files that other tools wrote, against their authors' figures."""

import dense
import numpy as np
import pytest
from known import SHARED, needs_shared

import torchqst as qst

pytestmark = needs_shared


@pytest.mark.parametrize(
    "arguments",
    [
        "qiskit_experiments.json",
        "qiskit_counts.json --qubit0 right",
        "qiskit_counts_two_registers.json --qubit0 right",
        "qiskit_result.json",
        "pennylane_shadow.npy",
        "pennylane_shadow.npz",
        "cirq_results.json",
        "braket_counts.json --qubit0 left",
        "lab_counts.csv",
    ],
)
def test_every_format_gives_its_state(cli, arguments):
    name, *options = arguments.split()
    report = cli("fit", SHARED / "formats" / name, *options, "--target", SHARED / "formats/truth.npy")
    assert report["target"]["fidelity"] >= 0.99


def test_qucumber_tutorial():
    folder = SHARED / "data/qucumber"
    truth = np.loadtxt(folder / "qubits_psi.txt") @ [1, 1j]
    report = qst.fit([folder / "qubits_train.txt", folder / "qubits_train_bases.txt"], target=truth).report
    assert 1 - report.target.fidelity_squared < dense.shot_noise(3, report.shots)


def test_huang_entropies():
    folder = SHARED / "data/huang"
    subsystems = [line.split()[1:] for line in (folder / "subsystems.txt").read_text().splitlines()[1:]]
    seen = qst.observe(qst.fit(folder / "measurement.txt"), purity=subsystems)["purity"].values()
    for entry, bits in zip(seen, [0, 2, 0, 2, 1, 0], strict=True):
        assert entry["value"] == pytest.approx(2.0**-bits, abs=5 * entry["error"] + 1e-9)


@pytest.mark.parametrize("name", ["a1", "a3", "b2", "c1", "mixed"])
def test_three_ions_match_the_dense_fits(name):
    theirs = np.load(SHARED / f"data/ions3/{name}_dense_fit.npy")
    ideal = np.load(SHARED / f"data/ions3/{name}_ideal.npy")
    report = qst.fit(SHARED / f"data/ions3/{name}.npz", target=ideal).report
    assert report.purity == pytest.approx(np.trace(theirs @ theirs).real, abs=0.05)
    if ideal.ndim == 1:
        assert report.target.fidelity_squared == pytest.approx(np.vdot(ideal, theirs @ ideal).real, abs=0.03)


@pytest.mark.parametrize(
    ("model", "held_out", "square"), [("pure", 5.979 + 0.015, None), ("auto", 5.966, 0.742)]
)
def test_ten_ions_after_one_millisecond(model, held_out, square):
    shots = qst.read_shots(SHARED / "data/ions10/t1ms.npz")
    ideal = np.load(SHARED / "data/ions10/t1ms_ideal.npy")
    result = qst.fit(shots.select(shots.setting % 5 != 4), model=model, target=ideal)
    batch = shots.select(shots.setting % 5 == 4)[:]
    assert -(batch.weights * result.model(batch)).sum() / batch.weights.sum() <= held_out
    if square:
        assert result.report.target.fidelity_squared == pytest.approx(square, abs=3 * 0.035)
    else:
        assert result.report.verdict == "misfit"
        assert abs(np.vdot(ideal, dense.vector(result.model.arrays()))) ** 2 >= 0.97
