"""What the jobs do with their folder."""

from torchqst.errors import InputError
from torchqst.likelihood.ranks import Ranks
from torchqst.measurement.shots import Shots
from torchqst.models.graphs import Edges
from torchqst.readers.common import native
from torchqst.readers.common.safe_io import PathLike
from torchqst.report import board, faults, page, strict_json
from torchqst.storage import checkpoints, files
from torchqst.storage.folder import CORRECTED, EVENTS, Folder, latest
from torchqst.tomography.checkpoint import Checkpoint, Result
from torchqst.tomography.diagnosis import Diagnosis
from torchqst.tomography.report import Report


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
    board.write(folder.path / EVENTS, checkpoints.options_by_name(result._checkpoint), result.report)
    files.save_model(result.model, folder.path / "model.npz")
    _write(folder, result.report, page.render(result), "report")


def publish_diagnosis(folder: Folder, diagnosis: Diagnosis, name: str, coupling: Edges) -> None:
    """Write its page and its JSON under this name."""
    _write(folder, diagnosis, faults.render(diagnosis, coupling), name)


def _write(folder: Folder, report: Report | Diagnosis, html: str, name: str) -> None:
    json = strict_json.dumps(strict_json.of_report(report))
    if report.corrected:
        files.write_text(folder.path / CORRECTED, report.corrected)
    else:
        (folder.path / CORRECTED).unlink(missing_ok=True)
    files.write_text(folder.path / f"{name}.html", html)
    files.write_text(folder.path / f"{name}.json", json)
