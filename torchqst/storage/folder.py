"""The folder of a job: who may write to it, and how shots get there before anything else happens."""

import itertools
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.process import state_of
from torchqst.readers.common import native, safe_io
from torchqst.readers.common.safe_io import PathLike
from torchqst.storage import checkpoints, files
from torchqst.tomography.checkpoint import Checkpoint, Result

RUNS = Path("runs")
EVENTS = "events.out.tfevents.0.torchqst"
TICKETS, DEVICE, CALIBRATION = "job-*.npz", "device.npz", "calibration.npz"
# In the order of removal: what is left at any moment still belongs together.
_RESULTS = ("report.html", "report.json", "model.npz", EVENTS, "checkpoint.npz", DEVICE, CALIBRATION)
_PARTS = f"measured-{'[0-9]' * 13}.npz"
# The infidelity that rounding may leave between a state and its saved copy.
_SAME_STATE = 1e-7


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
        for number in itertools.count(_last_number(RUNS, name) + 1):
            try:
                (RUNS / f"{name}-{number}").mkdir(parents=True)
                break
            except FileExistsError:
                continue
        return cls(RUNS / f"{name}-{number}")

    def close(self) -> None:
        self._lock.release()

    def claim(self, overwrite: bool, states: Mapping[str, Any], shots: Shots | None = None) -> None:
        """Make room for a new job, and write its states and shots. What it would write anyway may stay.

        Earlier results go only if asked. Earlier shots are then renamed, and never deleted.
        """
        own, parts = self.path / "shots.npz", sorted(self.path.glob(_PARTS))
        same = shots is not None and not parts and self.holds(shots)
        # Simulated shots that stay must stay marked as such.
        states = dict(states) if same else {"simulated": None, **states}
        paths = {name: self.path / f"{name}.npz" for name in states}
        stale = [name for name, state in states.items() if not self.has_state(name, state)]
        results = [self.path / name for name in _RESULTS if (self.path / name).exists()]
        if jobs := sorted(self.path.glob(TICKETS)):
            raise InputError(
                f"{jobs[0]}: is the record of a job whose shots were not yet collected. Go on with --resume, "
                "or delete it to give them up"
            )
        found = results + [paths[name] for name in stale if paths[name].exists()]
        earlier = [own] * (own.exists() and not same) + parts
        if (found or earlier) and not overwrite:
            names = ", ".join(path.name for path in (found + earlier)[:6])
            raise InputError(
                f"{self.path}: holds earlier results ({names}). "
                "Choose another folder, go on from them with --resume, or replace them with --overwrite"
            )
        if parts and (measured := read_measured(self.path)):
            self.save_shots(measured)
        for path in results:
            path.unlink()
        if earlier:
            own.rename(self._next("replaced"))
        for name, state in states.items():
            if state is None:
                paths[name].unlink(missing_ok=True)
            elif name in stale:
                files.save_model(state, paths[name])
        if shots is not None and not same:
            self.save_shots(shots)

    def has_state(self, name: str, state: Any) -> bool:
        """Whether the folder's `simulated` or `target` state is this one, or is absent for None."""
        try:
            theirs = read_state(self.path, name)
            if theirs is None or state is None:
                return theirs is state
            return same_state(state, theirs)
        except InputError:
            return False

    def holds(self, shots: Shots) -> bool:
        """Whether `shots.npz` has exactly these shots."""
        try:
            theirs = native.load_shots(self.path / "shots.npz")
        except InputError:
            return False
        ours, stored = ((s.outcomes, s.counts, *_rows(s)) for s in (shots, theirs))
        same = shots.extras().keys() == theirs.extras().keys()
        return same and all(
            map(np.array_equal, (*ours, *shots.extras().values()), (*stored, *theirs.extras().values()))
        )

    def append(self, part: Shots, before: int) -> None:
        """Keep shots that follow the first `before`, without rewriting those."""
        files.write_shots(part, self.path / f"measured-{before:013d}.npz")

    def save_shots(self, shots: Shots) -> None:
        """Write all shots, and drop the parts that they include."""
        files.write_shots(shots, self.path / "shots.npz")
        for part in self.path.glob(_PARTS):
            part.unlink()

    def save_checkpoint(self, state: Checkpoint) -> None:
        files.write_archive(self.path / "checkpoint.npz", checkpoints.checkpoint_arrays(state))

    def save_rejected(self, settings: Settings | None, outcomes: Any) -> Path:
        """Keep what a device returned although it is not valid, as numbers if it can be and else as text."""
        try:
            raw = np.asarray(outcomes)
        except (ValueError, TypeError, RuntimeError):
            raw = np.array(None)
        if raw.dtype.hasobject:
            with np.printoptions(threshold=2**62):
                raw = np.array(repr(outcomes))
        path = self._next("rejected")
        files.write_archive(path, (files.shot_arrays(settings) if settings else {}) | {"returned": raw})
        return path

    def _next(self, name: str) -> Path:
        return self.path / f"{name}-{_last_number(self.path, name) + 1}.npz"


def same_state(first: Any, second: Any) -> bool:
    """Whether two models are one state or one process, up to rounding."""
    first, second = state_of(first), state_of(second)
    (ours, white), (theirs, other) = first.purification(), second.purification()
    # Equal purifications spare the overlap of two mixed states, which costs the fourth power of their bonds.
    alike = first.order == second.order and [a.shape[1:3] for a in ours] == [a.shape[1:3] for a in theirs]
    if alike and abs(white - other) < _SAME_STATE and chain.log_fidelity_squared(ours, theirs) > -_SAME_STATE:
        return True
    return bool(first.fidelity(second) > 1 - _SAME_STATE)


def rescue(shots: Shots) -> str:
    """Write shots that their folder would not take to the temporary folder, and say what happened."""
    try:
        path = Path(tempfile.mkdtemp(prefix="torchqst-")) / "shots.npz"
        files.write_shots(shots, path)
    except OSError:
        return f"The last of the {shots.total:,} shots could not be written anywhere."
    return f"All {shots.total:,} shots are in {path}; copy that file into the run's folder before you resume."


def latest(name: str) -> Path | None:
    """The newest folder that `Folder.new` made under this name."""
    number = _last_number(RUNS, name)
    return RUNS / f"{name}-{number}" if number else None


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """A folder's checkpoint, if it has one."""
    path = folder / "checkpoint.npz"
    if not path.exists():
        return None
    with safe_io.naming(path):
        return checkpoints.checkpoint_from_arrays(safe_io.read_archive(path))


def read_measured(folder: Path) -> Shots | None:
    """All shots in a folder, those of an unfinished batch included."""
    parts = [native.load_shots(folder / "shots.npz")] if (folder / "shots.npz").exists() else []
    for path in sorted(folder.glob(_PARTS)):
        before, have = int(path.stem.partition("-")[2]), sum(part.total for part in parts)
        if before > have:
            raise InputError(f"{path}: follows shot {before:,}, but the folder has only the first {have:,}")
        if before == have:
            parts.append(native.load_shots(path))
    return Shots.concatenate(parts) if parts else None


def read_state(folder: Path, name: str) -> Any:
    """The folder's `simulated` or `target` state, if it has one."""
    return files.load_model(folder / f"{name}.npz") if (folder / f"{name}.npz").exists() else None


def load_result(folder: PathLike) -> Result:
    """The result that `fit` or `run` wrote to a folder, with the shots it was fitted to.

    >>> shots = qst.simulate(qst.named_state("bell", 2), 3000, "pauli")
    >>> result = qst.fit(shots, out="bell")
    >>> qst.load_result("bell").report == result.report
    True
    """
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


def _rows(shots: Shots) -> tuple[Any, ...]:
    """What was measured. A process's table is built anew when it is read, so its rows are spelt out."""
    if shots.preparations is None:
        return shots.setting, shots.settings.table, 0
    return shots.prepared, shots.settings.table[shots.setting], shots.preparations


def _last_number(folder: Path, name: str) -> int:
    ends = (path.stem.rpartition("-") for path in folder.glob("*-*"))
    return max((int(number) for stem, _, number in ends if stem == name and number.isdecimal()), default=0)
