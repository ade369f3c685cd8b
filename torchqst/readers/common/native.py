"""Reading the project's own shot and settings files."""

from collections.abc import Container, Mapping
from typing import Any

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings, as_array
from torchqst.measurement.shots import EXTRAS, Shots
from torchqst.readers.common.safe_io import PathLike, check_version, naming, read_archive

# A file takes version 2 only where an earlier release would get its meaning wrong.
FORMAT_VERSION = 2
TABLES = ("unitaries", "angles", "bases")
INPUTS = ("preparations", "prepared")
SETTINGS_KEYS = (*TABLES, *INPUTS, "dim", "format_version")
SHOT_KEYS = (*SETTINGS_KEYS, "outcomes", "counts", "setting", "coupling", *EXTRAS)


def has_table(keys: Container[Any]) -> bool:
    """Whether one of the keys names a table of settings."""
    return any(key in keys for key in TABLES)


def settings_from_arrays(arrays: Mapping[str, Any]) -> Settings:
    """The table of settings among the arrays of a file. In one without outcomes, it has the inputs."""
    table = _table(arrays)
    if "outcomes" in arrays or not any(key in arrays for key in INPUTS):
        return table
    return table.with_inputs(arrays.get("preparations", ()), arrays.get("prepared", ()))


def _table(arrays: Mapping[str, Any]) -> Settings:
    check_version(arrays, FORMAT_VERSION)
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
    given = {name: arrays.get(name) for name in ("setting", "counts", "coupling", *INPUTS, *EXTRAS)}
    return Shots(arrays["outcomes"], settings, **given)  # type: ignore[arg-type]


def load_shots(path: PathLike) -> Shots:
    """Read a shot file."""
    with naming(path):
        return shots_from_arrays(read_archive(path, SHOT_KEYS))
