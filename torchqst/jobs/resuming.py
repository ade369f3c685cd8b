"""Whether what a folder holds belongs to the job that would go on from it."""

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine
from torchqst.models.target import Target
from torchqst.storage.checkpoints import options_by_name
from torchqst.storage.folder import Folder
from torchqst.tomography.checkpoint import Checkpoint

_MAY_CHANGE = {"fidelity", "max_shots", "replicas"}
# Readout matrices that differ by no more than this rounding are the same.
_SAME_READOUT = 1e-12


def check_same_job(folder: Folder, stored: Checkpoint, new: Checkpoint, target: Target | None) -> None:
    """Refuse to resume a job as another one. Only when to stop, and the replicas, may change."""
    before, now = options_by_name(stored), options_by_name(new)
    shared = before.keys() & now.keys()
    for name in sorted(shared - _MAY_CHANGE):
        if before[name] != now[name]:
            raise InputError(f"{folder.path}: was begun with {name} = {before[name]}, not {now[name]}")
    if not _same_readout(stored.options.readout, new.options.readout):
        raise InputError(f"{folder.path}: was begun with another readout error")
    if not folder.has_target(target):
        raise InputError(
            f"{folder.path}: was begun with another target, or none; fit its shots.npz for a new one"
        )


def check_shots_remain(folder: Folder, stored: Checkpoint, shots: Shots | None) -> None:
    """Refuse a folder that has lost shots since its checkpoint was written."""
    have = shots.total if shots else 0
    nothing_to_go_on = have == 0 and stored.pending is None
    if have < stored.trained or nothing_to_go_on:
        raise InputError(f"{folder.path}: shots.npz is missing, or lacks shots that were fitted")


def check_same_system(folder: Folder, old: Settings, new: Settings) -> None:
    """Refuse to pool the settings of a state with those of a process, or those of two sizes."""
    if (old.preparations is None) != (new.preparations is None):
        raise InputError(f"{folder.path}: the shots of a state and of a process must not be mixed")
    if (old.sites, old.dim, old.results) != (new.sites, new.dim, new.results):
        size = f"{old.sites} sites of dimension {old.dim} with {old.results} outcomes each"
        raise InputError(f"{folder.path}: has {size}, unlike this run")


def check_same_source(folder: Folder, simulated: BornMachine | None) -> None:
    """Refuse to pool measured shots with simulated ones, or those of two simulated states."""
    was_simulated = (folder.path / "simulated.npz").exists()
    is_simulated = simulated is not None
    if was_simulated != is_simulated:
        raise InputError(f"{folder.path}: measured and simulated shots must not be mixed")
    if not folder.has_state("simulated", simulated):
        raise InputError(f"{folder.path}: was begun with another simulated state, or other noise")


def _same_readout(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_SAME_READOUT)
