"""The project's own shot, settings and model files."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.formats.storage import (
    PathLike,
    archive_keys,
    check_version,
    naming,
    read_archive,
    write_archive,
)
from torchqst.measurement.settings import Settings, as_array
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.pure import MPSBornMachine

FORMAT_VERSION = 1
TABLES = ("unitaries", "angles", "bases")
SHOT_KEYS = (*TABLES, "dim", "outcomes", "counts", "setting", "format_version")


def settings_from_arrays(arrays: Mapping[str, Any]) -> Settings:
    """The table of settings among the arrays of a shot file."""
    check_version(arrays.get("format_version", 1), FORMAT_VERSION)
    present = [key for key in TABLES if key in arrays]
    if len(present) != 1:
        raise InputError(
            f"needs exactly one table of settings ({', '.join(TABLES)}), found {', '.join(present) or 'none'}"
        )
    dim = as_array(arrays.get("dim", 2), "dim")
    if dim.size != 1 or dim.dtype.kind not in "iuf" or not float(dim.item()).is_integer():
        raise InputError(f"dim must be one integer, got {dim!r:.40}")
    if "bases" in arrays:
        return Settings.from_bases(arrays["bases"], int(dim.item()))
    if "angles" in arrays:
        return Settings.from_angles(arrays["angles"], int(dim.item()))
    settings = Settings.from_unitaries(arrays["unitaries"])
    if "dim" in arrays and dim.item() != settings.dim:
        raise InputError(f"dim is {dim.item()}, but the unitaries act on dimension {settings.dim}")
    return settings


def shots_from_arrays(arrays: Mapping[str, Any]) -> Shots:
    """Shots from the arrays of a shot file."""
    settings = settings_from_arrays(arrays)
    if "outcomes" not in arrays:
        raise InputError("has no `outcomes`: it lists settings to measure, and holds no shots")
    return Shots(arrays["outcomes"], settings, setting=arrays.get("setting"), counts=arrays.get("counts"))


def load_shots(path: PathLike) -> Shots:
    """Read a shot file."""
    with naming(path):
        return shots_from_arrays(read_archive(path, SHOT_KEYS))


def load_settings(path: PathLike) -> Settings:
    """Read the table of settings in a settings or shot file."""
    with naming(path):
        return settings_from_arrays(read_archive(path, (*TABLES, "dim", "format_version")))


def write_shots(shots: Shots | Settings, path: PathLike) -> None:
    """Write shots, or a table of settings to measure, as a `.npz` file."""
    write_archive(path, shot_arrays(shots))


def shot_arrays(shots: Shots | Settings) -> dict[str, Any]:
    """The arrays of a shot or settings file."""
    settings = shots if isinstance(shots, Settings) else shots.settings
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "dim": settings.dim}
    arrays[settings.kind] = settings.table
    if settings.kind == "bases":
        letters = np.ascontiguousarray(settings.table + ord("X")).view(f"S{settings.sites}")[:, 0]
        # Text is friendlier to read back, but takes four bytes a letter.
        arrays["bases"] = letters if letters.nbytes > 2**26 else letters.astype(str)
    if isinstance(shots, Shots):
        arrays |= {"outcomes": shots.outcomes, "setting": shots.setting, "counts": shots.counts}
    return arrays


def model_arrays(model: BornMachine) -> dict[str, Any]:
    """The arrays of a model file: normalised, with right isometries after site 0."""
    arrays: dict[str, Any] = {f"site_{k}": a for k, a in enumerate(chain.canonical(model.arrays(), 0))}
    if isinstance(model, MixedBornMachine):
        arrays["white_noise"] = model.white_noise
    return {"format_version": FORMAT_VERSION, **arrays}


def save_model(model: BornMachine, path: PathLike) -> None:
    """Write a pure or mixed model as a `.npz` file."""
    write_archive(path, model_arrays(model))


def load_model(path: PathLike) -> MPSBornMachine | MixedBornMachine:
    """Read a model file."""
    with naming(path):
        names = {key for key in archive_keys(path) if re.fullmatch(r"site_[0-9]+", key)}
        arrays = read_archive(path, [*names, "white_noise", "format_version"])
        check_version(arrays.get("format_version", 1), FORMAT_VERSION)
        for k in range(max(1, len(names))):
            if f"site_{k}" not in names:
                raise InputError(f"has no `site_{k}`; a model file holds site_0, site_1, ...")
        tensors = [arrays[f"site_{k}"] for k in range(len(names))]
        if tensors[0].ndim != 4 and "white_noise" not in arrays:
            return MPSBornMachine.from_tensors(tensors)
        noise = arrays.get("white_noise", np.zeros(()))
        if noise.size != 1 or noise.dtype.kind not in "iuf":
            raise InputError(f"white_noise must be one number, got {noise.dtype} with shape {noise.shape}")
        return MixedBornMachine.from_tensors(tensors, float(noise.item()))
