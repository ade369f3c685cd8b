"""Files that list settings to measure."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings, row_keys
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
        return _in_runs(settings)
    if not isinstance(settings, str | os.PathLike):
        raise InputError(f"settings must be a Settings or the path of a settings file, got {settings!r:.60}")
    path = settings
    with naming(path), safe_io.open_input(path) as stream:
        start = stream.read(len(_ZIP_MARK))
        if start == _ZIP_MARK:
            return _in_runs(_from_archive(path))
        return _from_table(text.decode(packed_files.read_all(stream, start)))


def _in_runs(settings: Settings) -> tuple[Settings, np.ndarray]:
    """A table's rows once each, unless it says that they come in runs and they do."""
    each = settings.shots_per_setting
    if each > 1 and len(settings) % each == 0:
        runs = row_keys(settings).reshape(len(settings) // each, each, -1)
        if (runs == runs[:, :1]).all():
            return settings[::each], np.full(len(runs), each)
    return settings, np.ones(len(settings), np.int64)


def _from_archive(path: PathLike) -> Settings:
    randommeas = arrays.randommeas_settings(safe_io.read_archive(path, arrays.RANDOMMEAS_TABLES))
    if randommeas:
        return randommeas
    stored = safe_io.read_archive(path, (*native.SETTINGS_KEYS, "shots_per_setting"))
    each = limits.whole(
        "shots_per_setting", np.asarray(stored.get("shots_per_setting", 1)).tolist(), 1, limits.MAX_RECORDS
    )
    return replace(native.settings_from_arrays(stored), shots_per_setting=each)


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
