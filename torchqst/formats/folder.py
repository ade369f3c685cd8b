"""The folder of a job: who may write to it, and how shots get there before anything else happens."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from torchqst.errors import InputError
from torchqst.formats import checkpoints, native, storage
from torchqst.formats.storage import PathLike
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine
from torchqst.tomography.checkpoint import Checkpoint, Result

RUNS = Path("runs")
EVENTS = "events.out.tfevents.0.torchqst"
# In the order of removal: what is left at any moment still belongs together.
_RESULTS = ("report.html", "report.json", "model.npz", EVENTS, "checkpoint.npz")
_STATES = ("simulated.npz", "target.npz")


class Folder:
    """A folder that this job alone writes to, until `close`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        # Not tied to a thread, so that a lab's control loop may ask in one and tell in another.
        self._lock = filelock.FileLock(self.path / ".lock", timeout=0, thread_local=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout as error:
            raise InputError(f"{path}: another job is using this folder") from error
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"{path}: cannot be used as a folder: {error.strerror}") from error
        for leftover in self.path.glob(".*.partial"):
            leftover.unlink()

    @classmethod
    def new(cls, name: str) -> "Folder":
        """`runs/<name>-<n>`, numbered past all others of that name."""
        for number in itertools.count(_last_number(name) + 1):
            try:
                (RUNS / f"{name}-{number}").mkdir(parents=True)
                break
            except FileExistsError:
                continue
        return cls(RUNS / f"{name}-{number}")

    def close(self) -> None:
        self._lock.release()

    def claim(self, overwrite: bool, shots: Shots | None = None) -> None:
        """Make room for a new job. Earlier results go only if asked; a copy of `shots` may stay."""
        found = [self.path / name for name in _RESULTS if (self.path / name).exists()]
        found += sorted(self.path.glob("measured-*.npz"), reverse=True)
        if (self.path / "shots.npz").exists() and not (shots is not None and self.holds(shots)):
            found.append(self.path / "shots.npz")
        if found and not overwrite:
            raise InputError(
                f"{self.path}: holds earlier results ({', '.join(path.name for path in found[:6])}). "
                "Choose another folder, go on from them with --resume, or replace them with --overwrite"
            )
        for path in found + [self.path / name for name in _STATES if found]:
            path.unlink(missing_ok=True)

    def holds(self, shots: Shots) -> bool:
        """Whether `shots.npz` has exactly these shots."""
        try:
            theirs = native.load_shots(self.path / "shots.npz")
        except InputError:
            return False
        pairs = zip(
            *((s.outcomes, s.setting, s.counts, s.settings.table) for s in (shots, theirs)), strict=True
        )
        return all(np.array_equal(*pair) for pair in pairs)

    def append(self, part: Shots, before: int) -> None:
        """Keep shots that follow the first `before`, without rewriting those."""
        native.write_shots(part, self.path / f"measured-{before:013d}.npz")

    def save_shots(self, shots: Shots) -> None:
        """Write all shots, and drop the parts that they include."""
        native.write_shots(shots, self.path / "shots.npz")
        for part in self.path.glob("measured-*.npz"):
            part.unlink()

    def save_checkpoint(self, state: Checkpoint) -> None:
        storage.write_archive(self.path / "checkpoint.npz", checkpoints.checkpoint_arrays(state))

    def save_rejected(self, settings: Settings, outcomes: Any) -> Path:
        """Keep what a device returned although it is not valid, as numbers if it can be and else as text."""
        try:
            raw = np.asarray(outcomes)
        except (ValueError, TypeError, RuntimeError):
            raw = np.array(None)
        if raw.dtype.hasobject:
            with np.printoptions(threshold=2**62):
                raw = np.array(repr(outcomes))
        path = self.path / f"rejected-{len(list(self.path.glob('rejected-*.npz'))) + 1}.npz"
        storage.write_archive(path, native.shot_arrays(settings) | {"returned": raw})
        return path


def rescue(shots: Shots) -> str:
    """Write shots that their folder would not take to the temporary folder, and say what happened."""
    try:
        path = Path(tempfile.mkdtemp(prefix="torchqst-")) / "shots.npz"
        native.write_shots(shots, path)
    except OSError:
        return f"The last of the {shots.total:,} shots could not be written anywhere."
    return f"All {shots.total:,} shots are in {path}; copy that file into the run's folder before you resume."


def latest(name: str) -> Path | None:
    """The newest folder that `Folder.new` made under this name."""
    number = _last_number(name)
    return RUNS / f"{name}-{number}" if number else None


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """A folder's checkpoint, if it has one."""
    path = folder / "checkpoint.npz"
    if not path.exists():
        return None
    with storage.naming(path):
        return checkpoints.checkpoint_from_arrays(storage.read_archive(path, storage.archive_keys(path)))


def read_measured(folder: Path) -> Shots | None:
    """All shots in a folder, those of an unfinished batch included."""
    parts = [native.load_shots(folder / "shots.npz")] if (folder / "shots.npz").exists() else []
    for path in sorted(folder.glob("measured-[0-9]*.npz")):
        before, have = int(path.stem.partition("-")[2]), sum(part.total for part in parts)
        if before > have:
            raise InputError(f"{path}: follows shot {before:,}, but the folder has only the first {have:,}")
        if before == have:
            parts.append(native.load_shots(path))
    return Shots.concatenate(parts) if parts else None


def read_state(folder: Path, name: str) -> BornMachine | None:
    """The folder's `simulated` or `target` state, if it has one."""
    return native.load_model(folder / f"{name}.npz") if (folder / f"{name}.npz").exists() else None


def load_result(folder: PathLike) -> Result:
    """The result that `fit` or `run` wrote to a folder, with the shots it was fitted to."""
    path = Path(folder)
    state = read_checkpoint(path)
    if state is None or state.report is None:
        raise InputError(
            f"{path}: " + ("holds no result of fit or run" if path.is_dir() else "no such folder")
        )
    shots = read_measured(path)
    if shots is not None and shots.total > state.trained:
        shots = shots.select(np.cumsum(shots.counts) <= state.trained)
    if shots is not None and (shots.total, shots.sites) != (state.trained, state.report.sites):
        raise InputError(f"{path}: shots.npz does not hold the {state.trained:,} shots that were fitted")
    return Result._of(state, shots, read_state(path, "target"), path)


def _last_number(name: str) -> int:
    ends = (path.name.rpartition("-") for path in RUNS.glob("*-*"))
    return max((int(number) for stem, _, number in ends if stem == name and number.isdecimal()), default=0)
