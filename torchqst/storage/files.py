"""The project's own shot, settings and model files, written atomically."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.process import Process
from torchqst.models.pure import MPSBornMachine
from torchqst.readers.common.native import FORMAT_VERSION
from torchqst.readers.common.safe_io import PathLike, archive_keys, check_version, naming, read_archive
from torchqst.storage.csv_files import as_table

# Bases as text are friendlier to read back, but take four bytes a letter.
_MOST_TEXT_LETTERS = 2**26


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream that replaces `path` only once it is complete and on disk."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, final)
    finally:
        partial.unlink(missing_ok=True)
    # The new name survives a power cut only once the folder is flushed too. Windows has no such call.
    with contextlib.suppress(OSError):
        folder = os.open(final.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_archive(path: PathLike, arrays: dict[str, Any]) -> None:
    """Write a `.npz` file atomically, under exactly this name."""
    with atomic(path) as stream:
        np.savez(stream, **arrays)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically, whatever bytes a file's name in the text has."""
    with atomic(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def write_shots(shots: Shots | Settings, path: PathLike) -> None:
    """Write shots, or a table of settings to measure, as a `.npz` file; or as a table to a `.csv` name.

    >>> shots = qst.simulate(qst.named_state("bell", 2), 3000, "pauli")
    >>> qst.write_shots(shots, "bell.csv")
    >>> qst.read_shots("bell.csv").total
    3000
    """
    if os.fspath(path).lower().endswith(".csv"):
        with naming(path):
            text = as_table(shots)
        write_text(path, text)
    else:
        write_archive(path, shot_arrays(shots))


def shot_arrays(shots: Shots | Settings) -> dict[str, Any]:
    """The arrays of a shot or settings file."""
    settings = shots if isinstance(shots, Settings) else shots.settings
    arrays: dict[str, Any] = {"format_version": 1, "dim": settings.dim}
    if settings.kind == "bases":
        arrays["bases"] = _bases_as_text(settings)
    else:
        arrays[settings.kind] = settings.table
    if settings.preparations is not None:
        arrays["preparations"] = settings.preparations
        arrays["prepared"] = shots.prepared
        arrays["format_version"] = FORMAT_VERSION
    if isinstance(shots, Settings) and shots.shots_per_setting > 1:
        arrays["shots_per_setting"] = shots.shots_per_setting
    if isinstance(shots, Shots):
        arrays |= {"outcomes": shots.outcomes, "setting": shots.setting, "counts": shots.counts}
        extras = shots.extras()
        if extras:
            arrays |= extras
            arrays["format_version"] = FORMAT_VERSION
        if shots.coupling:
            arrays["coupling"] = np.array(shots.coupling)
    return arrays


def _bases_as_text(settings: Settings) -> np.ndarray:
    """(settings,) words such as `XZY`: as text, or as bytes if they are many."""
    letters = np.ascontiguousarray(settings.table + ord("X"))
    words = letters.view(f"S{settings.sites}")[:, 0]
    return words if words.nbytes > _MOST_TEXT_LETTERS else words.astype(str)


def save_model(model: BornMachine | Process, path: PathLike) -> None:
    """Write a state or a process as a `.npz` file: normalised, with right isometries after site 0.

    >>> qst.save_model(qst.named_state("ghz", 3), "ghz.npz")
    >>> np.load("ghz.npz")["site_1"].shape
    (2, 2, 2)
    """
    state = model.choi if isinstance(model, Process) else model
    arrays: dict[str, Any] = {"format_version": 1}
    for k, tensor in enumerate(chain.canonical(state.arrays(), 0)):
        arrays[f"site_{k}"] = tensor
    if isinstance(state, MixedBornMachine):
        arrays["white_noise"] = state.white_noise
    if state.order:
        arrays["order"] = np.array(state.order)
        arrays["format_version"] = FORMAT_VERSION
    if isinstance(model, Process):
        arrays["process"] = True
        arrays["format_version"] = FORMAT_VERSION
    write_archive(path, arrays)


def load_model(path: PathLike) -> Any:
    """The pure state, mixed state or process in a model file.

    >>> qst.save_model(qst.named_state("ghz", 5), "ghz.npz")
    >>> qst.load_model("ghz.npz").bond_dimensions
    [2, 2, 2, 2]
    """
    with naming(path):
        names = {key for key in archive_keys(path) if re.fullmatch(r"site_[0-9]+", key)}
        arrays = read_archive(path, [*names, "white_noise", "order", "process", "format_version"])
        check_version(arrays, FORMAT_VERSION)
        for k in range(max(1, len(names))):
            if f"site_{k}" not in names:
                raise InputError(f"has no `site_{k}`; a model file holds site_0, site_1, ...")
        tensors = [arrays[f"site_{k}"] for k in range(len(names))]

        # Version 1 ignores unknown keys, and a user's own file may have some of these names.
        if not np.all(arrays.get("format_version", 1) > 1):
            arrays.pop("order", None)
            arrays.pop("process", None)
        state = _state(tensors, arrays.get("white_noise"), arrays.get("order"))
        return Process(state) if np.any(arrays.get("process", False)) else state


def _state(tensors: chain.Chain, noise: np.ndarray | None, order: Any) -> MPSBornMachine | MixedBornMachine:
    """A mixed state if there is white noise or the tensors are (left, q, Kraus, right), else a pure one."""
    if noise is None:
        if tensors[0].ndim != 4:
            return MPSBornMachine.from_tensors(tensors, order=order)
        noise = np.zeros(())
    if noise.size != 1 or noise.dtype.kind not in "iuf":
        raise InputError(f"white_noise must be one number, got {noise.dtype} with shape {noise.shape}")
    return MixedBornMachine.from_tensors(tensors, float(noise.item()), order=order)
