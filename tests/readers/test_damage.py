"""A damaged file gives valid shots or the package's own error, whatever its format."""

import contextlib
import copy
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import save

from torchqst.errors import InputError
from torchqst.readers.reader import read_shots

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = settings(max_examples=80, derandomize=True, database=None, deadline=None)
BITS = np.array([[0, 1], [1, 1]])


def written(write, *arrays, **named):
    stream = io.BytesIO()
    write(stream, *arrays, **named)
    return stream.getvalue()


def write_pastaq(stream):
    with pytest.importorskip("h5py").File(stream, "w") as file:
        file["outcomes"] = BITS
        file["bases"] = np.array([[b"X", b"Y"], [b"Z", b"X"]])


HEADER = {"memory_slots": 2, "creg_sizes": [["c", 2]], "name": "XY", "metadata": {"basis": "XY"}}
RECORD = {"packed_digits": "70", "binary": True, "dtype": "int8", "shape": [2, 1, 2]}
TREES = {
    "counts": {"XY": {"01": 3, "1 1": 2}, "ZZ": ["00", "10"], "shots": 5},
    "rows": [{"basis": "XY", "outcome": "01", "count": 2}, {"basis": "ZZ", "outcome": [1, 1], "count": 1}],
    "arrays": {"bases": ["XY", "ZZ"], "outcomes": BITS.tolist(), "setting": [1, 0], "counts": [1, 2]},
    "qiskit": {"results": [{"shots": 3, "success": True, "data": {"counts": {"0x1": 3}}, "header": HEADER}]},
    "experiments": [{"counts": {"011": 2}, "metadata": {"m_idx": [0, 2], "clbits": [1, 2]}}],
    "cirq": [{"cirq_type": "ResultDict", "records": {"XY": RECORD}}],
    "braket": {"XY": {"measurements": BITS.tolist(), "measuredQubits": [0, 1]}},
}
FILES = {
    **{name: lambda tree=tree: json.dumps(tree).encode() for name, tree in TREES.items()},
    "csv": lambda: b'title\nbasis,outcome,count\nXY,01,3\n"ZZ",11,2\n',
    "angles": lambda: b"theta_0;phi_0;q0;time\n0,5;1;-1;3\n2;3;1;4\n",
    "huang": lambda: b"2\nX 1 Y -1\nZ -1 Z 1\n",
    "qucumber": lambda: b"0 1\n1 1\n",
    "native": lambda: written(np.savez_compressed, outcomes=BITS, bases=["XY", "ZZ"]),
    "pennylane": lambda: written(np.save, np.stack([BITS, 2 * BITS])),
    "randommeas": lambda: written(np.savez, measurement_results=BITS + 1, local_unitaries=[np.eye(2)] * 2),
    "pastaq": lambda: written(write_pastaq),
}
PIECES = st.binary(max_size=3) | st.text('01-+.,;"[]{}:XZe9 \n', max_size=4).map(str.encode)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("01XY-x ", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text("01XY", max_size=2), inner, max_size=2)
    ),
    max_leaves=5,
)


def read_and_check(folder, name, content):
    beside = [save(folder, "X Y\nZ Z\n", "bases")] if name == "qucumber" else []
    shots = read_shots([save(folder, content), *beside], qubit0="left")
    assert shots.total > 0
    assert shots.outcomes.max() < shots.settings.results
    assert np.isfinite(shots.settings.unitaries()).all()


@pytest.mark.parametrize("name", FILES)
def test_damaged_bytes(tmp_path, name):
    whole = FILES[name]()
    read_and_check(tmp_path, name, whole)

    @QUICK
    @given(st.integers(0, len(whole)), st.sampled_from([0, 1, 2, 5, len(whole)]), PIECES)
    def check(start, lost, piece):
        with contextlib.suppress(InputError):
            read_and_check(tmp_path, name, whole[:start] + piece + whole[start + lost :])

    check()


def with_value_replaced(tree, steps, value):
    """A copy with the value at the end of a path, each of whose steps picks a child."""
    tree = copy.deepcopy(tree)
    node = tree
    for step in steps:
        if not isinstance(node, list | dict):
            break
        parent = node
        keys = list(parent) if isinstance(parent, dict) else range(len(parent))
        key = keys[step % len(keys)]
        node = parent[key]
    parent[key] = value
    return tree


@pytest.mark.parametrize("name", TREES)
def test_json_with_a_value_replaced(tmp_path, name):
    @QUICK
    @given(st.lists(st.integers(0, 11), min_size=1, max_size=6), VALUES)
    def check(steps, value):
        with contextlib.suppress(InputError):
            read_and_check(tmp_path, name, with_value_replaced(TREES[name], steps, value))

    check()
