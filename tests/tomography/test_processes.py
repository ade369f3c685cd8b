"""Process tomography from files, commands and devices. The shots come from dense algebra or from Aer."""

import itertools
import json
from pathlib import Path

import dense
import numpy as np
import pytest
import torch
from known import ROWS, SHARED, needs_shared, save

import torchqst as qst

KETS = {"0": [1, 0], "1": [0, 1], "+": [1, 1], "-": [1, -1], "+i": [1, 1j], "-i": [1, -1j]}
KETS = {name: np.array(ket) / np.linalg.norm(ket) for name, ket in KETS.items()}
PAIRS = list(itertools.product("XYZ", repeat=2))
FOUR = ("0", "1", "+", "+i")
GATE = dense.unitaries(np.random.default_rng(3), 2, dim=4)[0]
DECAY = [np.kron(k, np.eye(2)) for k in (np.diag([1, 0.8**0.5]), np.array([[0, 0.2**0.5], [0, 0]]))]
CHANNEL = np.array([k @ GATE for k in DECAY])
SQUARE = sum(abs(np.trace(k)) ** 2 for k in DECAY) / 16
QASM = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; u3(0.7,0.4,1.1) q[0]; cx q[0],q[1]; s q[1];'


def rows(shots=lambda inputs: 400, names=FOUR, readout=None):
    """(inputs, basis, outcome, count) for every combination."""
    rng = np.random.default_rng(0)
    for inputs, basis in itertools.product(itertools.product(names, repeat=2), map("".join, PAIRS)):
        outputs = CHANNEL @ dense.kron([KETS[name] for name in inputs])
        chances = dense.probabilities(outputs.T @ outputs.conj(), [ROWS[letter] for letter in basis])
        if readout is not None:
            chances = dense.kron(readout) @ chances
        for outcome, count in enumerate(rng.multinomial(shots(inputs), chances / chances.sum())):
            yield inputs, basis, f"{outcome:02b}", int(count)


def table(records, spell=" ".join, header="prep", turn=str):
    lines = (f"{spell(inputs)},{turn(basis)},{turn(bits)},{n}\n" for inputs, basis, bits, n in records)
    return f"{header},basis,outcome,count\n" + "".join(lines)


def name_of(ket):
    return next(name for name in KETS if abs(np.vdot(KETS[name], ket)) > 0.9999)


def tally(shots):
    """What was put in, measured and seen, with each ket as its name."""
    names = [name_of(ket) for ket in shots.preparations]
    bases = shots.settings.bases()[shots.setting]
    counts = {}
    for inputs, basis, bits, n in zip(shots.prepared, bases, shots.outcomes, shots.counts, strict=True):
        key = tuple(names[k] for k in inputs), str(basis), "".join(map(str, bits))
        counts[key] = counts.get(key, 0) + int(n)
    return {key: n for key, n in counts.items() if n}


FEW = list(rows(lambda _: 3, KETS))
TALLY = {(inputs, basis, bits): count for inputs, basis, bits, count in FEW if count}
AXES = dict(zip(KETS, ("Z+", "Z-", "X+", "X-", "Y+", "Y-"), strict=True))


def choi(operators):
    vectors = np.array([k.T.ravel() for k in operators])
    return vectors.T @ vectors.conj()


def assert_near_the_channel(result, square=SQUARE):
    """The Choi states differ by less than linear inversion is expected to: 20 of variance for each site."""
    found = result.model.to_dense().detach().numpy()
    assert np.linalg.norm(found - choi(CHANNEL)) / 4 < (20**2 / result.report.shots) ** 0.5
    target = result.report.target
    assert result.report.verdict == "trusted"
    # Twice the 90% interval is 3.3 standard errors.
    assert abs(target.fidelity_squared - square) < target.high_squared - target.low_squared
    # In random settings, one shot gives this F² a standard error of under 2.
    assert target.high_squared - target.low_squared < 3.3 * 2 / result.report.shots**0.5


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table(FEW), {}),
        (table(FEW, "".join, "input"), {}),
        (table(FEW, lambda names: " ".join(f"|{name}>" for name in names), "Preparation"), {}),
        (table(FEW, lambda names: "".join(map(AXES.get, names))), {}),
        (table(FEW, ",".join, "prep_0,prep_1"), {}),
        (table(FEW, lambda names: " ".join(names[::-1]), turn=lambda t: t[::-1]), {"qubit0": "right"}),
        (table(FEW, ",".join, "prep0,prep1", lambda t: t[::-1]), {"qubit0": "right"}),
    ],
    ids=range(7),
)
def test_a_table_with_inputs(tmp_path, text, options):
    assert tally(qst.read_shots(save(tmp_path, text), **options)) == TALLY


@pytest.mark.parametrize("name", ["shots.npz", "shots.csv"])
def test_what_is_written_reads_back(tmp_path, name):
    qst.write_shots(qst.read_shots(save(tmp_path, table(FEW))), name)
    assert tally(qst.read_shots(name)) == TALLY
    if name.endswith("npz"):
        assert np.load(name)["format_version"] == 2


def test_one_input_is_a_state_and_a_wrong_one_is_named(tmp_path):
    path = save(tmp_path, table(FEW))
    assert qst.read_shots(path, where={"prep": "+ 0"}).preparations is None
    with pytest.raises(qst.InputError, match=r"line 3.*'0 q'"):
        qst.read_shots(save(tmp_path, "prep,basis,outcome\n0 1,XX,00\n0 q,XZ,01\n+ 0,ZZ,11\n"))
    qst.write_shots(qst.simulate(qst.named_state("bell", 2), 10, "pauli"), "state.npz")
    with pytest.raises(qst.InputError, match="process"):
        qst.read_shots(["state.npz", written(FEW)])


def written(records, name="process.csv"):
    Path(name).write_text(table(records))
    return name


def test_pastaq(tmp_path):
    h5py = pytest.importorskip("h5py")
    singles = [(inputs, basis, bits) for inputs, basis, bits, count in FEW for _ in range(count)]
    words = {
        "bases": [list(basis) for _, basis, _ in singles],
        "inputs": [[AXES[name] for name in inputs] for inputs, _, _ in singles],
    }
    with h5py.File("samples.h5", "w") as file:
        file["outcomes"] = np.array([list(map(int, bits)) for _, _, bits in singles]).T
        for key, cells in words.items():
            file.create_dataset(key, data=np.array(cells, object).T, dtype=h5py.string_dtype())
    assert tally(qst.read_shots("samples.h5")) == TALLY


def test_inputs_that_are_used_unequally_bias_nothing():
    result = qst.fit(written(rows(lambda inputs: 200 * 4 ** inputs.count("0"))), target=GATE, out="fit")
    assert_near_the_channel(result)
    report = json.loads(Path("fit/report.json").read_text())
    square = report["target"]["fidelity_squared"]
    assert report["target"]["average_gate_fidelity"] == pytest.approx((4 * square + 1) / 5)
    assert np.argmax(report["site_errors"]) == 0
    assert len(report["site_errors"]) == 2
    marginal = np.einsum("iaja->ij", result.model.to_dense().detach().numpy().reshape(4, 4, 4, 4))
    assert report["trace_error"] == pytest.approx(np.linalg.norm(marginal - np.eye(4)) / 2, abs=1e-6)
    page = Path("fit/report.html").read_text()
    assert "transfer matrix" in page
    assert "preparation" in page
    assert qst.load_result("fit").report == result.report
    torch.save(result.model, "whole.pt")
    for model in (qst.load_model("fit/model.npz"), torch.load("whole.pt", weights_only=False)):
        assert torch.allclose(model.to_dense(), result.model.to_dense())


def test_readout_error_counts_as_the_gates_unless_it_is_given():
    readout = np.array([[[0.98, 0.08], [0.02, 0.92]], [[0.95, 0.03], [0.05, 0.97]]])
    path = written(rows(readout=readout))
    assert_near_the_channel(qst.fit(path, target=GATE, readout=readout))
    assert qst.fit(path, target=GATE).report.target.high_squared < SQUARE - 0.05


def test_inputs_that_do_not_fix_the_process_are_not_trusted():
    assert qst.fit(written(rows(names=("0", "1"))), target=GATE).report.verdict != "trusted"


def one_qubit_rows(gate, shots, shrink):
    """Every input and basis, with exactly the counts that the gate gives if Bloch vectors shrink so much."""
    for name, basis in itertools.product(KETS, "XYZ"):
        chances = np.abs(ROWS[basis] @ gate @ KETS[name]) ** 2
        chances = (1 - shrink) * chances + shrink / 2
        for outcome, chance in enumerate(chances):
            yield [name], basis, str(outcome), round(shots * chance)


@pytest.mark.parametrize("shots", [100, 1000, 10_000])
def test_a_mixture_within_shot_noise_is_no_rival_to_a_gate(shots):
    # Each of the 18 settings shows a shrinkage to about 1/√shots, so this is less than one standard error.
    shrink = 0.15 / shots**0.5
    # A third of a turn about a slanted axis leaves no outcome nearly forbidden.
    axis = np.array([[1, 3 - 9j], [3 + 9j, -1]]) / 91**0.5
    gate = np.eye(2) / 2 - 0.75**0.5 * 1j * axis
    report = qst.fit(written(one_qubit_rows(gate, shots, shrink)), target=gate).report
    assert (report.verdict, report.model) == ("trusted", "pure")
    dense.assert_holds(report.target, 1 - 0.75 * shrink)


@needs_shared
def test_a_complete_set_fixes_a_gate():
    folder = SHARED / "more_files"
    report = qst.fit(folder / "complete_process.csv", target=folder / "complete_process_gate.npy").report
    assert report.verdict == "trusted"
    dense.assert_holds(report.target, 1)
    assert report.target.low_squared > 0.98


def test_the_commands(cli):
    qiskit = pytest.importorskip("qiskit")
    Path("gate.qasm").write_text(QASM)
    cli("simulate --state gate.qasm --preparations sic --depolarising 0.1 --shots 4000 --out a.csv")
    report = cli("fit a.csv --target gate.qasm --out fit")
    found = report["target"]
    assert abs(found["fidelity_squared"] - 0.925**2) < found["high_squared"] - found["low_squared"]
    cli("export fit --to dense --out choi.npy")
    ideal = choi([qiskit.quantum_info.Operator(qiskit.qasm2.loads(QASM)).reverse_qargs().data])
    assert np.vdot(ideal, np.load("choi.npy")).real / 16 == pytest.approx(found["fidelity_squared"], abs=0.02)
    needed = cli("plan fit --fidelity 0.999 --shots-per-setting 50 --out plan.csv")["shots_needed"]
    cli("simulate --state gate.qasm --depolarising 0.1 --settings plan.csv --seed 1 --out b.npz")
    assert qst.read_shots(["a.csv", "b.npz"]).total >= 4000 + needed > 4000
    assert "process" in cli("observe fit --pauli Z0", status=2)


def test_the_loop_stops_and_resumes(cli):
    np.save("gate.npy", GATE)
    line = "run --state gate.npy --preparations four --fidelity 0.995 --replicas 0 --out run"
    assert cli(f"{line} --max-shots 300")["stopped"] == "max_shots"
    report = cli("run --resume --out run --max-shots 20000")
    assert report["stopped"] == "reached"
    assert len(qst.read_shots("run/shots.npz").preparations) == 4
    found = qst.load_model("run/model.npz").to_dense().detach().numpy()
    square = np.vdot(choi([GATE]), found).real / 16
    assert square == pytest.approx(report["real_fidelity"] ** 2, abs=0.01)
    assert square > 0.98


@pytest.fixture
def circuit():
    qiskit = pytest.importorskip("qiskit")
    noise = pytest.importorskip("qiskit_aer.noise")
    circuit = qiskit.QuantumCircuit(2)
    circuit.unitary(GATE, [1, 0])
    circuit.append(noise.amplitude_damping_error(0.2), [0])
    return circuit


@pytest.mark.parametrize("basis", ["PauliPreparationBasis", "Pauli6PreparationBasis"])
def test_qiskit_experiments(circuit, tmp_path, basis):
    tomography = pytest.importorskip("qiskit_experiments.library.tomography")
    experiment = tomography.ProcessTomography(
        circuit, preparation_basis=getattr(tomography.basis, basis)(), analysis=None
    )
    simulator = pytest.importorskip("qiskit_aer").AerSimulator()
    data = experiment.run(simulator, shots=200, seed_simulator=1).block_for_results()
    if basis == "PauliPreparationBasis":
        saved = qst.read_shots(save(tmp_path, data.data()))
        assert tally(saved) == tally(qst.read_shots(data))
        assert "PauliPreparationBasis" in str(saved.notes)
    else:
        assert_near_the_channel(qst.fit(data, target=GATE))


def test_a_sampler_and_circuits_to_submit(circuit):
    sampler = pytest.importorskip("qiskit_aer.primitives").SamplerV2(seed=1)
    device = qst.QiskitDevice(circuit, sampler, process=True)
    result = qst.run(device, fidelity=0.99, shots_per_setting=32, max_shots=30_000, target=GATE, replicas=0)
    assert_near_the_channel(result)
    settings = result.shots.settings[np.arange(5)]
    results = sampler.run(qst.measurement_circuits(circuit, settings), shots=2000).result()
    again = qst.read_shots(results, settings=settings)
    for row, unitaries in enumerate(settings.unitaries()):
        outputs = CHANNEL @ dense.kron(settings.preparations[settings.prepared[row]])
        own = again.select((again.prepared == settings.prepared[row]).all(1) & (again.setting == row))
        drawn = own.outcomes.repeat(own.counts, 0)
        dense.assert_drawn_from(drawn, dense.probabilities(outputs.T @ outputs.conj(), unitaries))


@needs_shared
def test_the_transmon_agrees_with_a_dense_fit_and_is_inconsistent():
    stored = np.load(SHARED / "data/transmon/process.npz")
    shots = qst.read_shots(SHARED / "data/transmon/process.npz")
    effects = np.take_along_axis(
        shots.settings.unitaries()[shots.setting], shots.outcomes[..., None, None], 2
    )
    kets = stored["preparations"][stored["prepared"]]
    vectors = np.array([dense.kron([*a, *b]) for a, b in zip(kets, effects[:, :, 0], strict=True)])
    # The fixed point of Ježek, Fiurášek and Hradil, Phys. Rev. A 68, 012305, which preserves the trace.
    matrix = np.eye(16, dtype=complex) / 4
    for _ in range(1000):
        chances = np.sum(vectors @ matrix * vectors.conj(), 1).real
        slope = vectors.conj().T @ (vectors * (shots.counts / chances / shots.total)[:, None])
        matrix = slope @ matrix @ slope
        values, axes = np.linalg.eigh(np.einsum("iaja->ij", matrix.reshape(4, 4, 4, 4)))
        root = np.kron(axes / np.sqrt(values) @ axes.conj().T, np.eye(4))
        matrix = root @ matrix @ root
    result = qst.fit(shots)
    found = result.model.to_dense().detach().numpy()
    assert np.vdot(found, matrix).real / np.linalg.norm(found) / np.linalg.norm(matrix) > 0.999
    assert (result.report.verdict, result.report.causes[0]) == ("misfit", "inconsistent")
    assert result.report.goodness_of_fit.p_value < 1e-9
