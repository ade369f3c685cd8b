"""Old programs and pickles name modules that have since moved."""

import subprocess
import sys

import pytest

MOVED = {
    "formats.folder": "load_result",
    "formats.foreign": "from_foreign to_qiskit to_quimb to_tenpy",
    "formats.native": "load_model save_model write_shots",
    "formats.pennylane_device": "PennyLaneDevice",
    "formats.qiskit_device": "QiskitDevice measurement_circuits",
    "formats.reader": "read_settings read_shots",
    "jobs.asking": "observe plan",
}
WAYS = {
    "pickle": "found = pickle.loads(b'ctorchqst.{module}\\n{name}\\n.')",
    "from": "from torchqst.{module} import {name} as found",
    "dotted": "import torchqst.{module}; found = torchqst.{module}.{name}",
}


@pytest.mark.parametrize("way", WAYS)
def test_public_names_are_found_under_their_old_modules(way):
    """In a new process, so that nothing has imported `torchqst.formats` yet."""
    lines = ["import pickle, torchqst"]
    for module, names in MOVED.items():
        for name in names.split():
            lines += [WAYS[way].format(module=module, name=name), f"assert found is torchqst.{name}"]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)
