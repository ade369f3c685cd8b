"""Old programs and pickles name modules that have since moved."""

import importlib
import subprocess
import sys

import pytest

from torchqst import moved
from torchqst.training.problem import Options

# Every module in which a release has defined a public name.
PUBLIC = {
    "errors": "InputError",
    "formats.folder": "load_result",
    "formats.foreign": "from_foreign to_qiskit to_quimb to_tenpy",
    "formats.native": "load_model save_model write_shots",
    "formats.pennylane_device": "PennyLaneDevice",
    "formats.qiskit_device": "QiskitDevice measurement_circuits",
    "formats.reader": "read_settings read_shots",
    "interop.devices": "QiskitDevice measurement_circuits",
    "interop.pennylane": "PennyLaneDevice",
    "interop.states": "from_foreign to_qiskit to_quimb to_tenpy",
    "jobs.asking": "observe plan",
    "jobs.fitting": "fit",
    "jobs.measuring": "Tomography run",
    "jobs.questions": "observe plan",
    "jobs.running": "run",
    "measurement.apparatus": "estimate_readout",
    "measurement.devices": "ShotStream simulate",
    "measurement.readout": "estimate_readout",
    "measurement.settings": "Settings",
    "measurement.shots": "Shots",
    "models.batch": "Batch",
    "models.mixed": "MixedBornMachine",
    "models.noise": "add_noise",
    "models.process": "Process",
    "models.pure": "MPSBornMachine",
    "models.rotations": "LocalUnitary",
    "models.states": "named_state",
    "readers.reader": "read_settings read_shots",
    "report.plots": "plot",
    "storage.files": "load_model save_model write_shots",
    "storage.folder": "load_result",
    "tomography.checkpoint": "Result",
    "tomography.findings": "Report",
    "training.optimizer": "TwoSiteSweep",
}
# The other classes that public objects have held, or that public calls have returned.
HELD = {
    "estimation.budget": "Budget SiteFault",
    "estimation.intervals": "Estimate GateEstimate GoodnessOfFit",
    "estimation.shadows": "Check",
    "formats.folder": "Folder",
    "likelihood.packed": "Compute",
    "likelihood.ranks": "Ranks",
    "measurement.shots": "_Fetched",
    "models.batch": "ProcessBatch",
    "models.bursts": "Bursts",
    "models.channels": "LocalChannel",
    "models.sampling": "Sampler",
    "storage.folder": "Folder",
    "tomography.checkpoint": "Checkpoint Goal",
    "tomography.findings": "Step",
    "tomography.followup": "Plan",
    "tomography.planning": "Plan",
    "tomography.problem": "Options",
    "tomography.reconstruct": "Options",
    "training.ansatz": "Ansatz",
    "training.minibatch": "Pace",
    "training.ranks": "Ranks",
    "training.records": "Compute",
}
# The public function also loads circuits, and then calls the one that has stayed in its old module.
SAME = {
    "simulate": "w = torchqst.named_state('w', 3); "
    "assert (found(w, 50).outcomes == torchqst.simulate(w, 50).outcomes).all()"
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
    for module, names in PUBLIC.items():
        for name in names.split():
            lines += [
                WAYS[way].format(module=module, name=name),
                SAME.get(name, f"assert found is torchqst.{name}"),
            ]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


@pytest.mark.parametrize("module", HELD)
def test_stored_classes_are_found_under_their_old_modules(module):
    old = importlib.import_module(f"torchqst.{module}")
    for name in HELD[module].split():
        assert getattr(old, name).__name__ == name


def test_options_are_those_of_a_fit_and_not_of_a_reader():
    for module in ("tomography.problem", "tomography.reconstruct"):
        assert importlib.import_module(f"torchqst.{module}").Options is Options


@pytest.mark.parametrize("module", moved.MOVED)
def test_no_file_hides_an_old_path(module):
    assert not hasattr(importlib.import_module(f"torchqst.{module}"), "__file__")


def test_a_path_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchqst.estimation.nothing")
