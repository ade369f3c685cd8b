"""What a report says of a target beyond its fidelity: faults, conventions and entanglement."""

import math
from pathlib import Path

import dense
import numpy as np
import pytest
from known import STATE, assert_same_state, draw_counts
from studies.faults import spoilt, turned, with_paulis

import torchqst as qst
from torchqst.cli.main import main
from torchqst.figures.entanglement import entanglement_threshold
from torchqst.jobs.loading import load_state
from torchqst.models.stabilizers import stabilizers
from torchqst.models.target import Target

MIRRORED = STATE.reshape(2, 2, 2).T.ravel()
DECAY = [np.diag([1, 0.8**0.5]), np.array([[0, 0.2**0.5], [0, 0]])]


def test_faults_are_found_with_their_kinds():
    ideal = qst.named_state("cluster", 7)
    faults = {2: with_paulis(0, 0, 0.1), 3: DECAY, 4: turned(0.6, np.array([0.6, 0, 0.8]))}
    result = qst.fit(qst.simulate(spoilt(ideal, faults), 20_000, "pauli"), target="cluster", out="fit")
    found = result.report.budget.sites
    kinds = {fault.site: fault.kind for fault in found if fault.kind}
    assert kinds == {2: "dephasing", 3: "decay", 4: "rotation"}
    assert np.abs(np.subtract(found[4].rotation, [0.36, 0, 0.48])).max() < 4 * found[4].rotation_error
    # The three faults alone would leave these F², and share the loss as their logarithms do.
    logs = np.log([0.9, (1 + 0.8**0.5) ** 2 / 4, math.cos(0.3) ** 2])
    losses = logs / logs.sum() * -np.expm1(logs.sum())
    for site, loss in zip(faults, losses, strict=True):
        assert abs(result.report.site_errors[site] - loss) < 4 * found[site].error < 0.06
    assert qst.load_result("fit").report == result.report
    assert str(result).startswith("Your state: F² = 0.7")
    page = Path("fit/report.html").read_text()
    order = [
        "F² = 0.7",
        "the cluster state",
        "mostly by decay",
        "Z2 X3 Z4",
        "What kind",
        "All 7 sites",
        "Trusted",
    ]
    body = page[page.index("<h1>") :]
    assert sorted(order, key=body.index) == order


def test_sites_whose_errors_act_alike_are_named_together():
    # On a cluster state, Z on site 1 acts as X on site 0, and likewise at the other end.
    faults = {1: with_paulis(0, 0, 0.15), 4: turned(0.6, np.array([0, 0, 1.0]))}
    shots = qst.simulate(spoilt(qst.named_state("cluster", 6), faults), 10_000, "pauli")
    budget = qst.fit(shots, target="cluster").report.budget
    assert [fault.site for fault in budget.sites if fault.shared] == [0, 1, 4, 5]
    assert [phrase[:22] for phrase in budget.culprits(None)] == [
        "sites 0 and 1 together",
        "sites 4 and 5 together",
    ]
    assert budget.dephasing > 0.12
    assert budget.rotation > 0.06
    assert budget.depolarising < 0.02


def test_a_faultless_state_accuses_no_site():
    report = qst.fit(qst.simulate(qst.named_state("plain-w", 5), 5000), target="plain-w").report
    assert not any(fault.kind for fault in report.budget.sites)
    assert max(report.site_errors) < 0.01


@pytest.mark.parametrize(("target", "words"), [(MIRRORED, "other order"), (STATE.conj(), "conjugate;")])
def test_another_convention_of_the_target_is_pointed_out(target, words):
    shots = qst.read_shots(draw_counts(100), qubit0="left")
    report = qst.fit(shots, target=target, model="pure").report
    assert words in report.other_convention
    assert report.reasons.count(report.other_convention) == 1
    # It comes right after the headline.
    assert report.other_convention[:40] in str(report).splitlines()[1]


@pytest.mark.parametrize(("target", "qubit0"), [(STATE, None), (MIRRORED, "right")])
def test_a_target_in_the_right_convention_gets_no_warning(target, qubit0):
    shots = qst.read_shots(draw_counts(100), qubit0="left")
    report = qst.fit(shots, target=target, target_qubit0=qubit0, model="pure").report
    assert report.other_convention is None
    dense.assert_holds(report.target, 1)
    assert report.target.low > 0.9


def test_targets_as_people_have_them():
    bits = dense.outcomes(4)
    star = (-1.0) ** (bits[:, 2] * (bits[:, 0] + bits[:, 3])) / 4
    Path("edges.txt").write_text("# a star\n2 0\n2,3\n")
    for name, expected in {
        "graph:0-2,2-3": star,
        "edges.txt": star,
        "dicke:2": (bits.sum(1) == 2) / 6**0.5,
        "plain-w": (bits.sum(1) == 1) / 2,
        "|0100>": np.eye(16)[4],
    }.items():
        assert_same_state(load_state(name, 4).to_dense().detach(), expected)
    assert_same_state(load_state("psi-").to_dense().detach(), np.array([0, 1, -1, 0]) / 2**0.5)
    with pytest.raises(qst.InputError, match="2 sites, not 3"):
        load_state("bell", 3)
    named = qst.fit(qst.simulate(qst.named_state("w", 2), 300), target="w", model="pure").report.target_name
    assert "phase" in named
    assert "plain-w" in named


@pytest.mark.parametrize(
    "head",
    ['OPENQASM 2.0; include "qelib1.inc"; qreg q[2];', 'OPENQASM 3.0; include "stdgates.inc"; qubit[2] q;'],
)
def test_a_target_in_openqasm(head):
    pytest.importorskip("qiskit_qasm3_import")
    Path("a.qasm").write_text(f"{head} h q[1]; s q[1];")
    assert_same_state(load_state("a.qasm").to_dense().detach(), np.array([1, 1j, 0, 0]) / 2**0.5)
    Path("a.qasm").write_text(f"{head} what q[1];")
    with pytest.raises(qst.InputError, match=r"a\.qasm: is not valid OpenQASM"):
        load_state("a.qasm")


@pytest.mark.parametrize(
    ("name", "sites", "threshold"),
    [
        ("ghz", 3, 0.5),
        ("ghz", 30, 0.5),
        ("cluster", 20, 0.5),
        ("plain-w", 4, 0.75),
        ("w", 20, 0.95),
        ("dimer", 12, None),
        ("random", 12, None),
        ("graph:" + ",".join(f"{k}-{k + 2}" for k in range(10)), 12, None),
    ],
)
def test_thresholds_of_genuine_entanglement(name, sites, threshold):
    assert entanglement_threshold(Target(name, qst.named_state(name, sites))) == pytest.approx(threshold)


def test_stabilizers_are_those_of_the_target():
    found = stabilizers(qst.named_state("psi-", 2).arrays())
    assert len(found) == 2
    assert all(sign == -1 and len(set(letters.values())) == 1 for sign, letters in found)
    assert stabilizers(qst.named_state("plain-w", 2).arrays())
    assert not stabilizers(qst.named_state("w", 2).arrays())


def test_pairs_agree_with_qiskit_and_are_printed_with_their_errors(capsys):
    info = pytest.importorskip("qiskit.quantum_info")
    state = qst.add_noise(qst.MPSBornMachine.from_dense(STATE), white=0.1)
    result = qst.fit(qst.simulate(state, 8000, "pauli"), out="fit")
    found = qst.observe(result, pairs=[[0, 2]])
    for model, slack in ((result.model, 1e-5), (state, 4)):
        pair = info.partial_trace(qst.to_qiskit(model), [1])
        for name, value in (
            ("negativity", info.negativity(pair, [0])),
            ("concurrence", info.concurrence(pair)),
        ):
            assert abs(found[name]["0,2"]["value"] - value) < slack * found[name]["0,2"]["error"] < 0.1
    assert main(["observe", "fit", "--pair", "0,2", "--reduced", "1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].startswith("negativity 0,2:")
    assert lines[-1].startswith("|1>")
    assert lines[-1].count("±") == 2
