"""`diagnose`: the fidelity to a target and its faults, with no reconstruction."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

from torchqst.errors import InputError
from torchqst.jobs import loading, output
from torchqst.likelihood.packed import Compute
from torchqst.measurement.shots import Shots
from torchqst.readers.common.safe_io import PathLike
from torchqst.readers.reader import read_shots
from torchqst.tomography.diagnosing import Diagnoser
from torchqst.tomography.diagnosis import Diagnosis
from torchqst.tomography.preparation import prepare
from torchqst.tomography.threads import working
from torchqst.training.problem import Options
from torchqst.training.schedule import Progress, silent


def diagnose(
    shots: Shots | Any,
    target: Any,
    *,
    readout: Any = None,
    seed: int = 0,
    out: PathLike | bool | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    torch_device: Any = "cpu",
    memory: float | None = None,
    target_qubit0: str | None = None,
    where: Any = None,
    coupling: Any = None,
) -> Diagnosis:
    """The fidelity of the measured state to a target, and the gates and sites where it was lost.

    The keywords are those of `fit`.

    Args:
        shots: `Shots`, or anything that `read_shots` reads without options.
        target: The circuit that was run, as an object or a file of Qiskit, OpenQASM or Stim, or as a graph's
            edges. It may be a Clifford circuit of any size, or any other whose state is a narrow chain. A
            pure state or a unitary, as `fit` takes it, gives the faults of the sites alone.
        out: A folder for the reports and `corrected.qasm`, or True for a new one under `runs/`.

    >>> graph = "graph:0-1,1-2,2-3,3-0"
    >>> shots = qst.simulate(graph, bases=qst.plan(target=graph, shots=10_000).settings, gate_error=0.02)
    >>> round(qst.diagnose(shots, graph).target.fidelity_squared, 1)
    0.9
    """
    shots = read_shots(shots, where=where)
    options = Options(
        readout=loading.load_readout(readout, shots.sites, shots.settings.results),
        seed=seed,
        compute=Compute(str(torch_device), memory=memory),
        coupling=loading.load_coupling(coupling, shots.sites),
    )
    process = shots.preparations is not None
    loaded = loading.load_target(target, shots.sites, shots.dim, process, seed=seed, qubit0=target_qubit0)
    if loaded is None:
        raise InputError("a diagnosis needs a target")

    progress = progress or silent
    diagnoser = Diagnoser(
        shots, loaded, options, progress, functools.partial(prepare, shots, options, progress)
    )
    with contextlib.ExitStack() as stack:
        folder = output.open_folder(out, "diagnose", resume=False, overwrite=overwrite)
        if folder:
            stack.callback(folder.close)
            folder.check_reports_may_go(overwrite)
        with working():
            diagnosis = diagnoser.diagnosis()
        if diagnosis is None:
            raise InputError(diagnoser.why_none())
        if folder:
            output.publish_diagnosis(folder, diagnosis, "report", options.coupling or shots.coupling)
    return replace(diagnosis, folder=folder.path if folder else None)
