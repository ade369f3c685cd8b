"""Files that list settings to measure."""

import os
from collections.abc import Sequence

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.common import native, notation, packed_files, safe_io, text
from torchqst.readers.common.letters import settings_from_labels
from torchqst.readers.common.notation import Labels
from torchqst.readers.common.options import Options
from torchqst.readers.common.preparations import take_inputs
from torchqst.readers.common.safe_io import PathLike, naming
from torchqst.readers.sdks import arrays
from torchqst.readers.tables import cells, table

_ZIP_MARK = b"PK"


def read_plan(settings: Settings | PathLike) -> tuple[Settings, np.ndarray]:
    """The rows of a table or a file, and (rows,) how often each is to be measured."""
    if isinstance(settings, Settings):
        return _once_each(settings)
    if not isinstance(settings, str | os.PathLike):
        raise InputError(f"settings must be a Settings or the path of a settings file, got {settings!r:.60}")
    path = settings
    with naming(path), safe_io.open_input(path) as stream:
        start = stream.read(len(_ZIP_MARK))
        if start == _ZIP_MARK:
            return _once_each(_from_archive(path))
        return _from_table(text.decode(packed_files.read_all(stream, start)))


def _once_each(settings: Settings) -> tuple[Settings, np.ndarray]:
    return settings, np.ones(len(settings), np.int64)


def _from_archive(path: PathLike) -> Settings:
    randommeas = arrays.randommeas_settings(safe_io.read_archive(path, arrays.RANDOMMEAS_TABLES))
    if randommeas:
        return randommeas
    return native.settings_from_arrays(safe_io.read_archive(path, native.SETTINGS_KEYS))


def _from_table(content: str) -> tuple[Settings, np.ndarray]:
    layout, columns, place = table.read_columns(content)
    if not columns[0]:
        raise InputError("there are no settings: the table has a header and no rows")
    found, index = cells.table_of_settings(layout, columns, place, Options(), notes=[])
    assert found is not None
    settings = settings_from_labels(found, {}) if isinstance(found, Labels) else found

    shot_columns = layout.roles.get("shots") or layout.roles.get("count")
    if shot_columns:
        repetitions = notation.parse_counts(columns[shot_columns[0]], place)
    else:
        repetitions = np.ones(len(index), np.int64)
    total = int(repetitions.sum())
    limits.check_range("the number of shots in the plan", total, 1, limits.MAX_RECORDS)
    limits.check_memory("the plan", total * settings.table[0].nbytes)

    settings = settings[index]
    unread: dict[str, Sequence[str]] = {layout.names[i]: columns[i] for i in layout.unread()}
    if inputs := take_inputs(unread, settings.sites, place, Options()):
        settings = settings.with_inputs(inputs.kets, inputs.prepared)
    return settings, repetitions
