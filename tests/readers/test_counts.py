"""Counts keyed by basis, and the options that settle conventions."""

import argparse
import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from known import COUNTS, CSV, backwards, invert, rekey, save, tally

from torchqst.cli import reading
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.reader import read_shots
from torchqst.storage.files import write_shots

QISKIT = rekey(backwards, backwards)
MEMORY = {b: [o for o, n in counts.items() for _ in range(n)] for b, counts in COUNTS.items()}
LAYOUTS = {
    "braket": (COUNTS, {"qubit0": "left"}),
    "braket by name": (COUNTS, {"format": "braket"}),
    "qiskit": (QISKIT, {"qubit0": "right"}),
    "qiskit by name": (QISKIT, {"format": "qiskit"}),
    "registers": (rekey(backwards, lambda o: f"{o[:0:-1]} {o[0]}"), {"qubit0": "right"}),
    "hex": (rekey(backwards, lambda o: hex(int(o[::-1], 2))), {"qubit0": "right"}),
    "hex with a spare bit": (
        rekey(backwards, lambda o: hex(2 * int(o[::-1], 2))),
        {"qubit0": "right", "bits": "1-3"},
    ),
    "labels against outcomes": (rekey(str, backwards), {"qubit0": "right", "label_qubit0": "left"}),
    "flipped": (rekey(str, lambda o: f"{7 - int(o, 2):03b}"), {"qubit0": "left", "outcome0": 1}),
    "prefixes": (rekey(lambda b: f"tomo_{b.lower()}"), {"qubit0": "left"}),
    "tuples": (rekey(lambda b: str(tuple(b)), lambda o: str(tuple(map(int, o)))), {"qubit0": "left"}),
    "wrapped": ({"backend": "lab", "qubits": [0, 1, 2], "counts": COUNTS}, {"qubit0": "left"}),
    "listed": ([{"basis": b, "shots": 12, "counts": c} for b, c in COUNTS.items()], {"qubit0": "left"}),
    "pairs": (list(COUNTS.items()), {"qubit0": "left"}),
    "parallel": ({"bases": list(COUNTS), "counts": list(COUNTS.values())}, {"qubit0": "left"}),
    "memory": (MEMORY, {"qubit0": "left"}),
    "both": ({b: {"counts": COUNTS[b], "memory": MEMORY[b]} for b in COUNTS}, {"qubit0": "left"}),
    "arrays": ({b: [list(map(int, o)) for o in shots] for b, shots in MEMORY.items()}, {"qubit0": "left"}),
    "in order": (list(COUNTS.values()), {"qubit0": "left", "settings": Settings.from_bases(list(COUNTS))}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_in_memory_and_in_files(tmp_path, name):
    data, options = LAYOUTS[name]
    assert tally(read_shots(data, **options)) == COUNTS
    assert tally(read_shots(save(tmp_path, json.dumps(data).encode("utf-16")), **options)) == COUNTS


def test_json_lines(tmp_path):
    text = "\n".join(json.dumps({basis: counts}) for basis, counts in COUNTS.items())
    assert tally(read_shots(save(tmp_path, text), qubit0="left")) == COUNTS


def test_the_order_of_counts_is_never_guessed():
    with pytest.raises(InputError, match=r"--qubit0 right \(qubit0='right'\)"):
        read_shots(QISKIT)


def test_bit_order():
    """|1⟩|+⟩|0⟩ has Z0 = −1, X1 = +1 and Z2 = +1, as Qiskit counts and as arrays."""
    counts = read_shots({"ZXZ": {"001": 8}}, qubit0="right")
    arrays = read_shots({"bases": ["ZXZ"], "outcomes": [[1, 0, 0]], "counts": [8]})
    for shots in (counts, arrays):
        paulis = (np.diag([1, -1]), np.array([[0, 1], [1, 0]]), np.diag([1, -1]))
        # Inversion assumes that each Pauli is measured a third of the time.
        values = [np.trace(invert(shots, [site]) @ pauli).real / 3 for site, pauli in enumerate(paulis)]
        np.testing.assert_allclose(values, [-1, 1, 1])


def test_spare_register():
    counts = {"XZ": {"01 1": 5}}
    with pytest.raises(InputError, match=r"3 bits.*2 sites.*--bits"):
        read_shots(counts, qubit0="right")
    assert tally(read_shots(counts, qubit0="right", bits=[1, 2])) == {"ZX": {"10": 5}}


def test_bits_take_their_letters_with_them():
    assert tally(read_shots({"XIZ": {"110": 5}}, qubit0="left", bits="2,0")) == {"ZX": {"01": 5}}


def test_empty_setting():
    with pytest.warns(UserWarning, match="empty setting.*'YY'"):
        shots = read_shots({"XZ": {"01": 5}, "YY": {}}, qubit0="left")
    assert tally(shots) == {"XZ": {"01": 5}}
    assert len(shots.settings) == 1
    assert "'YY'" in shots.notes[-1]
    with pytest.raises(InputError, match="every setting is empty"):
        read_shots({"XZ": {}, "YY": {}}, qubit0="left")


def test_an_empty_result_keeps_its_row_of_the_settings():
    with pytest.warns(UserWarning, match="empty"):
        shots = read_shots([{}, {"01": 2}], qubit0="left", settings=Settings.from_bases(["XX", "YZ"]))
    assert tally(shots) == {"YZ": {"01": 2}}


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ('{"XZ": {"01": 1}, "XZ": {"10": 1}}', {}, "'XZ' occurs twice"),
        ('{"XZ": {"01": 1}, "XQ": {"10": 1}}', {}, "'XQ'.*--letters"),
        ('{"XZ": {"01": 1}, "-XZ": {"10": 1}}', {}, "'-XZ'"),
        ('{"XZ": {"01": 1}, "ZZ": {"1": 1}}', {}, "'ZZ'.*1 bits"),
        ('{"XZ": {"01": 1}, "ZZ": null}', {}, "'ZZ'.*expected counts"),
        ('{"XZ": {"01": 0.5}}', {}, "'XZ'.*'01'.*probabilities"),
        ('{"XZ": {"01": true}}', {}, "count"),
        ('{"XZ": {"0x4": 1}}', {}, "3 bits"),
        ('{"XZ": {"counts": {"01": 2}, "memory": ["01"]}}', {}, "different shots"),
        ('{"XZ": {"01": 1},\n}', {}, "line 2.*comma"),
        ("{'XZ': {'01': 1}}", {}, "single quotes"),
        ('{"01": 1}', {}, "--settings"),
        ('[{"01": 1}]', {"settings": Settings.from_bases(["XX", "YZ"])}, "1 results but 2 settings"),
        ('{"XZ": {"01": 1}}', {"bits": [2]}, "bit 2"),
        ('{"XZ": {"01": 1}}', {"bits": "0,0"}, "different bit numbers"),
        ('{"XZ": {"01": 1}}', {"format": "huang"}, "does not agree"),
        ('{"XZ": {"01": 1}}', {"format": "qasm"}, "one of native"),
        pytest.param("[" * 100_000, {}, "nested", id="deep"),
        pytest.param('{"X": {"0x' + "f" * 30_000 + '": 1}}', {}, "100,000", id="wide"),
    ],
)
def test_refusals(tmp_path, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read_shots(save(tmp_path, text), qubit0="left", **options)


def test_braket_results_must_measure_the_same_qubits():
    def result(counts, qubits=(0, 1, 2)):
        return SimpleNamespace(measurement_counts=counts, measured_qubits=list(qubits))

    assert tally(read_shots({basis: result(counts) for basis, counts in COUNTS.items()})) == COUNTS
    saved = {"measurements": [[0, 1]], "measuredQubits": [0, 1]}
    assert tally(read_shots({"XZ": saved})) == {"XZ": {"01": 1}}
    with pytest.raises(InputError, match="qubits 1, 2 against qubits 0, 2"):
        read_shots({"XZ": result({"01": 1}, [0, 2]), "ZX": result({"01": 1}, [1, 2])})


def test_several_files_add_up_and_arrays_keep_their_order(tmp_path):
    write_shots(read_shots(save(tmp_path, CSV)), tmp_path / "old.npz")
    paths = [tmp_path / "old.npz", save(tmp_path, QISKIT, "new.json")]
    with pytest.warns(UserWarning, match="count twice"):
        shots = read_shots(paths, qubit0="right")
    assert tally(shots) == {b: {o: 2 * n for o, n in counts.items()} for b, counts in COUNTS.items()}
    _warning, about_old, about_new = shots.notes
    assert about_old.startswith(str(paths[0]))
    assert about_new.startswith(str(paths[1]))
    assert "old.npz" not in about_new
    with pytest.warns(UserWarning, match="shots.dat.*against the usual order"):
        read_shots([paths[1], tmp_path / "shots.dat"], qubit0="right")
    with pytest.raises(InputError, match="given twice"):
        read_shots([paths[0], paths[0]])
    with pytest.raises(InputError, match=r"other: has 1 sites.*old.npz has 3"):
        read_shots([paths[0], save(tmp_path, "basis,outcome\nX,0", "other")])


def test_the_flags_reach_the_reader(tmp_path):
    parser = argparse.ArgumentParser()
    reading.add_arguments(parser)
    path = str(save(tmp_path, {"HX": {"01 1": 5}}))
    flags = "--qubit0 right --label-qubit0 left --bits 1-2 --letters H=Z --outcome0 1"
    arguments = parser.parse_args([path, *flags.split()])
    assert tally(reading.read(arguments)) == {"ZX": {"01": 5}}


def test_the_flags_need_no_arrays():
    code = "import sys, torchqst.cli.reading; sys.exit('numpy' in sys.modules or 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
