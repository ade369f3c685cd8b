"""Quantum state tomography for many qubits, with matrix product states in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchqst import moved

__version__ = "0.1.0"

moved.install()

if TYPE_CHECKING:
    from torchqst.errors import InputError as InputError
    from torchqst.interop.conversions import from_foreign as from_foreign
    from torchqst.interop.conversions import to_qiskit as to_qiskit
    from torchqst.interop.conversions import to_quimb as to_quimb
    from torchqst.interop.conversions import to_tenpy as to_tenpy
    from torchqst.interop.pennylane_device import PennyLaneDevice as PennyLaneDevice
    from torchqst.interop.qiskit_device import QiskitDevice as QiskitDevice
    from torchqst.interop.qiskit_device import measurement_circuits as measurement_circuits
    from torchqst.jobs.ask_tell import Tomography as Tomography
    from torchqst.jobs.diagnosing import diagnose as diagnose
    from torchqst.jobs.fitting import fit as fit
    from torchqst.jobs.questions import observe as observe
    from torchqst.jobs.questions import plan as plan
    from torchqst.jobs.running import run as run
    from torchqst.jobs.simulating import simulate as simulate
    from torchqst.measurement.apparatus import estimate_readout as estimate_readout
    from torchqst.measurement.devices import ShotStream as ShotStream
    from torchqst.measurement.settings import Settings as Settings
    from torchqst.measurement.shots import Shots as Shots
    from torchqst.models.batch import Batch as Batch
    from torchqst.models.mixed import MixedBornMachine as MixedBornMachine
    from torchqst.models.noise import add_noise as add_noise
    from torchqst.models.process import Process as Process
    from torchqst.models.pure import MPSBornMachine as MPSBornMachine
    from torchqst.models.rotations import LocalUnitary as LocalUnitary
    from torchqst.models.states import named_state as named_state
    from torchqst.readers.reader import read_settings as read_settings
    from torchqst.readers.reader import read_shots as read_shots
    from torchqst.report.plots import plot as plot
    from torchqst.storage.files import load_model as load_model
    from torchqst.storage.files import save_model as save_model
    from torchqst.storage.files import write_shots as write_shots
    from torchqst.storage.folder import load_result as load_result
    from torchqst.tomography.checkpoint import Result as Result
    from torchqst.tomography.diagnosis import Diagnosis as Diagnosis
    from torchqst.tomography.report import Report as Report
    from torchqst.training.optimizer import TwoSiteSweep as TwoSiteSweep

else:
    # Names load on first use, so that `torchqst --help` does not wait for torch.
    _MODULES = {
        "errors": "InputError",
        "interop.qiskit_device": "QiskitDevice measurement_circuits",
        "interop.pennylane_device": "PennyLaneDevice",
        "interop.conversions": "from_foreign to_qiskit to_quimb to_tenpy",
        "jobs.fitting": "fit",
        "jobs.diagnosing": "diagnose",
        "jobs.simulating": "simulate",
        "jobs.ask_tell": "Tomography",
        "jobs.running": "run",
        "jobs.questions": "observe plan",
        "measurement.apparatus": "estimate_readout",
        "measurement.devices": "ShotStream",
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
        "tomography.diagnosis": "Diagnosis",
        "tomography.report": "Report",
        "training.optimizer": "TwoSiteSweep",
    }
    _HOMES = {name: f"torchqst.{module}" for module, names in _MODULES.items() for name in names.split()}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'torchqst' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
