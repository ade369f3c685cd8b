"""The folder of a job: who may write to it, and how shots get there before anything else happens."""

import itertools
import sys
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
from torchqst.models.target import Target
from torchqst.readers.common import native, safe_io
from torchqst.readers.common.safe_io import PathLike
from torchqst.storage import checkpoints, files
from torchqst.storage.circuit_files import circuit_arrays, circuit_from_arrays
from torchqst.tomography.checkpoint import Checkpoint, Result

RUNS = Path("runs")
EVENTS = "events.out.tfevents.0.torchqst"
TICKETS = "job-*.npz"
DEVICE = "device.npz"
CALIBRATION = "calibration.npz"
CORRECTED = "corrected.qasm"
_CIRCUIT = "target-circuit.npz"
# In the order of removal: what is left at any moment still belongs together.
_REPORTS = ("report.html", "report.json", "diagnosis.html", "diagnosis.json", CORRECTED)
_RESULTS = (*_REPORTS, "model.npz", EVENTS, "checkpoint.npz", DEVICE, CALIBRATION, _CIRCUIT)
# A part is named after the number of shots before it, with enough digits for the most that are allowed.
_PART_DIGITS = 13
_PARTS = f"measured-{'[0-9]' * _PART_DIGITS}.npz"
# The infidelity that rounding may leave between a state and its saved copy.
_SAME_STATE = 1e-7
# The most files that a message names.
_NAMED_FILES = 6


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
        shot_file = self.path / "shots.npz"
        parts = sorted(self.path.glob(_PARTS))
        same_shots = shots is not None and not parts and self.holds(shots)
        # The simulated state marks the shots as simulated, so it goes only when they do.
        if not same_shots:
            states = {"simulated": None, **states}
        paths = {name: self.path / f"{name}.npz" for name in states}
        stale = [name for name, state in states.items() if not self.has_state(name, state)]

        earlier_results = [self.path / name for name in _RESULTS if (self.path / name).exists()]
        earlier_states = [paths[name] for name in stale if paths[name].exists()]
        earlier_shots = parts
        if shot_file.exists() and not same_shots:
            earlier_shots = [shot_file, *parts]
        self._refuse_open_jobs()
        if not overwrite:
            self._refuse_to_replace(earlier_results + earlier_states + earlier_shots)

        if parts:
            self._join_parts()
        for path in earlier_results:
            path.unlink()
        if earlier_shots:
            shot_file.rename(self._next("replaced"))

        for name, state in states.items():
            if state is None:
                paths[name].unlink(missing_ok=True)
            elif name in stale:
                files.save_model(state, paths[name])
        if shots is not None and not same_shots:
            self.save_shots(shots)

    def check_reports_may_go(self, overwrite: bool) -> None:
        """Refuse to replace earlier reports unless asked, and those of a fit or a run in any case."""
        if (self.path / "checkpoint.npz").exists():
            raise InputError(
                f"{self.path}: holds a fit or a run, whose report would be lost. Choose another folder"
            )
        if earlier := [name for name in _REPORTS if (self.path / name).exists() and not overwrite]:
            raise InputError(
                f"{self.path}: holds earlier results ({', '.join(earlier)}). Choose another folder, or "
                "replace them with --overwrite"
            )

    def save_circuit(self, target: Target | None) -> None:
        if target and target.circuit:
            files.write_archive(self.path / _CIRCUIT, circuit_arrays(target.circuit))

    def has_target(self, target: Target | None) -> bool:
        """Whether the folder's target is this one. A circuit that has no state is compared gate by gate."""
        if target is None or target.circuit is None or target.state:
            no_other = target is not None or not (self.path / _CIRCUIT).exists()
            return no_other and self.has_state("target", target and target.state)
        theirs = read_target(self.path, None)
        if theirs is None or theirs.circuit is None:
            return theirs is not None and self.has_state("target", target.exact())
        return _same_arrays(circuit_arrays(theirs.circuit), circuit_arrays(target.circuit))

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
        return _same_arrays(_contents(shots), _contents(theirs))

    def append(self, part: Shots, before: int) -> None:
        """Keep shots that follow the first `before`, without rewriting those."""
        files.write_shots(part, self.path / f"measured-{before:0{_PART_DIGITS}d}.npz")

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
            with np.printoptions(threshold=sys.maxsize):
                raw = np.array(repr(outcomes))
        arrays = files.shot_arrays(settings) if settings else {}
        arrays["returned"] = raw
        path = self._next("rejected")
        files.write_archive(path, arrays)
        return path

    def _refuse_open_jobs(self) -> None:
        tickets = sorted(self.path.glob(TICKETS))
        if tickets:
            raise InputError(
                f"{tickets[0]}: is the record of a job whose shots were not yet collected. Go on with "
                "--resume, or delete it to give them up"
            )

    def _refuse_to_replace(self, earlier: list[Path]) -> None:
        if earlier:
            names = ", ".join(path.name for path in earlier[:_NAMED_FILES])
            raise InputError(
                f"{self.path}: holds earlier results ({names}). "
                "Choose another folder, go on from them with --resume, or replace them with --overwrite"
            )

    def _join_parts(self) -> None:
        measured = read_measured(self.path)
        if measured:
            self.save_shots(measured)

    def _next(self, name: str) -> Path:
        return self.path / f"{name}-{_last_number(self.path, name) + 1}.npz"


def same_state(first: Any, second: Any) -> bool:
    """Whether two models are one state or one process, up to rounding."""
    first, second = state_of(first), state_of(second)
    # Equal purifications spare the overlap of two mixed states, which costs the fourth power of their bonds.
    if _same_purification(first, second):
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
    parts = []
    if (folder / "shots.npz").exists():
        parts.append(native.load_shots(folder / "shots.npz"))
    for path in sorted(folder.glob(_PARTS)):
        before = int(path.stem.removeprefix("measured-"))
        have = sum(part.total for part in parts)
        if before > have:
            raise InputError(f"{path}: follows shot {before:,}, but the folder has only the first {have:,}")
        if before == have:
            parts.append(native.load_shots(path))
    return Shots.concatenate(parts) if parts else None


def read_state(folder: Path, name: str) -> Any:
    """The folder's `simulated` or `target` state, if it has one."""
    path = folder / f"{name}.npz"
    return files.load_model(path) if path.exists() else None


def read_target(folder: Path, name: str | None) -> Target | None:
    """The folder's target with its circuit, if it has them."""
    state = read_state(folder, "target")
    if not (folder / _CIRCUIT).exists():
        return Target(name, state) if state else None
    with safe_io.naming(folder / _CIRCUIT):
        return Target(name, state, circuit_from_arrays(safe_io.read_archive(folder / _CIRCUIT)))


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
        fault = "holds no result of fit or run" if path.is_dir() else "no such folder"
        raise InputError(f"{path}: {fault}")
    shots = read_measured(path)
    if shots is not None and shots.total > state.trained:
        shots = shots.select(np.cumsum(shots.counts) <= state.trained)
    if shots is not None and (shots.total, shots.sites) != (state.trained, state.report.sites):
        raise InputError(f"{path}: shots.npz does not hold the {state.trained:,} shots that were fitted")
    return Result._of(state, shots, read_state(path, "target"), path)


def _same_purification(first: Any, second: Any) -> bool:
    first_tensors, first_white = first.purification()
    second_tensors, second_white = second.purification()
    # Their bonds may differ, but not their physical and Kraus axes.
    first_axes = [tensor.shape[1:3] for tensor in first_tensors]
    second_axes = [tensor.shape[1:3] for tensor in second_tensors]
    if first.order != second.order or first_axes != second_axes:
        return False
    same_noise = abs(first_white - second_white) < _SAME_STATE
    return same_noise and chain.log_fidelity_squared(first_tensors, second_tensors) > -_SAME_STATE


def _same_arrays(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> bool:
    if ours.keys() != theirs.keys():
        return False
    return all(np.array_equal(ours[name], theirs[name]) for name in ours)


def _contents(shots: Shots) -> dict[str, Any]:
    """The arrays that say what was measured, and what was found."""
    arrays: dict[str, Any] = {"outcomes": shots.outcomes, "counts": shots.counts, **shots.extras()}
    if shots.preparations is None:
        arrays["setting"] = shots.setting
        arrays["table"] = shots.settings.table
    else:
        # A process's table is built anew when it is read, so its rows are spelt out.
        arrays["table"] = shots.settings.table[shots.setting]
        arrays["prepared"] = shots.prepared
        arrays["preparations"] = shots.preparations
    return arrays


def _last_number(folder: Path, name: str) -> int:
    """The highest n of any `<name>-<n>` in the folder, or 0."""
    last = 0
    for path in folder.glob("*-*"):
        stem, _, number = path.stem.rpartition("-")
        if stem == name and number.isdecimal():
            last = max(last, int(number))
    return last
