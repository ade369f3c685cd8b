"""From a plan to a page, and what `fit` makes of a circuit."""

import json
from pathlib import Path

import chips
import pytest

import torchqst as qst
from torchqst.cli.main import main
from torchqst.tomography import recorded

WIDE = chips.grid(5, 5)


@pytest.fixture
def chip(cli):
    Path("chip.stim").write_text(str(chips.graph_circuit(WIDE)))
    plan = cli("plan --target chip.stim --shots 20000 --readout 0.01 --out plan.csv")
    noise = "--gate-error 0.005 --bad-gate 7,12=0.15 --readout 0.01"
    cli(f"simulate --state chip.stim --settings plan.csv {noise} --out shots.npz")
    return plan


def test_a_chip_from_its_plan_to_its_page(cli, chip):
    assert (chip["shots_needed"], chip["reconstructable"]) == (20_000, False)
    found = cli("diagnose shots.npz --target chip.stim --readout 0.01 --out found")
    worst = found["gate_errors"][0]
    assert (worst["gate"], worst["qubits"], worst["index"]) == ("cz", [7, 12], 25 + WIDE.index((7, 12)))
    assert (found["verdict"], len(found["site_errors"])) == ("trusted", 25)
    assert found["target_model_free"]["assumes"] == "nothing about the noise"
    assert json.loads(Path("found/report.json").read_text()) == found
    assert qst.Diagnosis.from_dict(found).gate_errors[0].qubits == (7, 12)

    page = Path("found/report.html").read_text()
    assert page.count("<title>qubits ") == len(WIDE)
    assert page.index('class="badge trusted"') < page.index("Where is it bad?")
    assert "--overwrite" in cli("diagnose shots.npz --target chip.stim --out found", status=2)


def test_a_hopeless_fit_ends_with_the_diagnosis_and_can_be_resumed(cli, chip):
    diagnosis = cli("diagnose shots.npz --target chip.stim --readout 0.01")
    report = cli("fit shots.npz --target chip.stim --readout 0.01 --out fit")
    assert (report["verdict"], report["causes"], report["target_verdict"]) == (
        "misfit",
        ["no_order"],
        "trusted",
    )
    assert (report["estimate"], max(report["bond_dimensions"])) == (None, 1)
    assert (report["target"], report["gate_errors"]) == (diagnosis["target"], diagnosis["gate_errors"])
    assert cli("fit --resume --out fit") == report
    assert qst.load_result("fit").report.gate_errors[0].stands_out
    assert "another target" in cli("fit --resume --out fit --target ghz", status=2)
    assert "holds a fit" in cli("diagnose shots.npz --target chip.stim --out fit --overwrite", status=2)


def test_an_interrupted_fit_keeps_its_diagnosis_and_a_bond_overrides_the_end(chip, monkeypatch, capsys):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(recorded, "search_in_order", interrupted)
    assert main(["fit", "shots.npz", "--target", "chip.stim", "--max-bond", "2", "--out", "fit"]) == 130
    assert "cz on 7 and 12" in capsys.readouterr().out
    assert json.loads(Path("fit/diagnosis.json").read_text())["gate_errors"][0]["qubits"] == [7, 12]


def test_the_target_changes_no_model():
    graph = "graph:0-1,1-2,2-3"
    shots = qst.simulate(graph, 4000, "sphere", readout=0.01)
    plain, aimed = (qst.fit(shots, target=target).report for target in (None, graph))
    assert (aimed.nll, aimed.estimate) == (plain.nll, plain.estimate)
    assert len(aimed.gate_errors) == 3


@pytest.mark.parametrize("name", ["plan.npz", "plan.csv", None])
def test_a_plan_needs_one_circuit_for_each_setting(name):
    qiskit = pytest.importorskip("qiskit")
    sampler = pytest.importorskip("qiskit_aer.primitives").SamplerV2(seed=1)
    circuit = qiskit.QuantumCircuit.from_qasm_str(
        chips.graph_circuit(chips.grid(2, 4)).to_qasm(open_qasm_version=2)
    )
    settings = qst.plan(target=circuit, shots=3000).settings
    if name:
        qst.write_shots(settings, name)
        assert len(qst.read_settings(name)) == len(settings) == 3000
    circuits = qst.measurement_circuits(circuit, name or settings)
    assert len(circuits) <= 100
    results = sampler.run([(one, None, one.metadata["shots"]) for one in circuits]).result()
    found = qst.diagnose(qst.read_shots(results, settings=name or settings), circuit)
    assert (found.shots, found.target.fidelity_squared > 0.995) == (3000, True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("plan --out a.csv", "or else --target"),
        ("plan --target bell --fidelity 0.9 --out a.csv", "takes no --fidelity"),
        ("plan --target ghz --out a.csv", "give --sites"),
        ("plan --target bell --precision 0 --out a.csv", "the precision must be"),
        ("simulate --state bell --shots 9 --gate-error 0.1 --out a.csv", "need a circuit"),
        (
            "simulate --state graph:0-1 --shots 9 --bad-gate 0,2=0.1 --out a.csv",
            "no gate on the qubits [0, 2]",
        ),
        (
            "simulate --state graph:0-1 --shots 9 --gate-error 0.1 --bases sphere --out a.csv",
            "needs Pauli bases",
        ),
        (
            "simulate --state graph:0-1 --shots 9 --gate-error 0.1 --damping 0.1 --out a.csv",
            "only to a chain",
        ),
    ],
)
def test_bad_input_says_what_is_wrong(cli, line, words):
    assert words in cli(line, status=2)
