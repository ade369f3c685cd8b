"""What `fit` and `run` both do with their folder."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.likelihood.ranks import Ranks
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine
from torchqst.readers.common import native
from torchqst.readers.common.safe_io import PathLike
from torchqst.report import board, page, strict_json
from torchqst.storage import checkpoints, files
from torchqst.storage.folder import EVENTS, Folder, latest
from torchqst.tomography.checkpoint import Checkpoint, Result


def open_folder(out: PathLike | bool | None, name: str, resume: bool, overwrite: bool) -> Folder | None:
    """The folder `out`. For True, a new one under `runs/`, or the newest of that name to resume."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    if not isinstance(out, bool | None):
        return Folder(out)
    if not out:
        if resume:
            raise InputError("there is no folder to resume from; give out=")
        return None
    newest = latest(name) if resume else None
    return Folder(newest) if newest else Folder.new(name)


def named(state: Checkpoint, target: str | None) -> Checkpoint:
    """The checkpoint with the target's name in its report, which is all that the name is for."""
    return replace(state, report=replace(state.report, target_name=target)) if state.report else state


def described(state: Checkpoint) -> dict[str, Any]:
    """A job's options by name."""
    options = {name: getattr(state.options, name) for name in checkpoints.STORED_OPTIONS}
    return options | (asdict(state.goal) if state.goal else {})


def check_same_job(folder: Folder, stored: Checkpoint, new: Checkpoint, target: BornMachine | None) -> None:
    """Refuse to resume a job as another one. Only when to stop, and the replicas, may change."""
    before, now = described(stored), described(new)
    for name in sorted((before.keys() & now.keys()) - {"fidelity", "max_shots", "replicas"}):
        if before[name] != now[name]:
            raise InputError(f"{folder.path}: was begun with {name} = {before[name]}, not {now[name]}")
    first, second = stored.options.readout, new.options.readout
    if first is None or second is None:
        same = first is second
    else:
        same = first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-12)
    if not same:
        raise InputError(f"{folder.path}: was begun with another readout error")
    if not folder.has_state("target", target):
        raise InputError(
            f"{folder.path}: was begun with another target, or none; fit its shots.npz for a new one"
        )


def spread_checkpoint(ranks: Ranks, state: Checkpoint | None) -> Checkpoint | None:
    """Rank 0's checkpoint on every rank."""
    if ranks.size == 1:
        return state
    arrays = ranks.spread(checkpoints.checkpoint_arrays(state) if state else {})
    return checkpoints.checkpoint_from_arrays(arrays) if arrays else None


def spread_shots(ranks: Ranks, shots: Shots | None) -> Shots | None:
    """Rank 0's shots on every rank."""
    if ranks.size == 1:
        return shots
    arrays = ranks.spread(files.shot_arrays(shots) if shots else {})
    return native.shots_from_arrays(arrays) if arrays else None


def publish(folder: Folder, result: Result) -> None:
    """Write the model and the reports. The JSON comes last, so that where it is, all are."""
    board.write(folder.path / EVENTS, described(result._checkpoint), result.report)
    files.save_model(result.model, folder.path / "model.npz")
    texts = {
        "report.html": page.render(result),
        "report.json": strict_json.dumps(strict_json.of_report(result.report)),
    }
    for name, text in texts.items():
        with files.atomic(folder.path / name) as stream:
            stream.write(text.encode(errors="backslashreplace"))
