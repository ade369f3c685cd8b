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


def read_plan(settings: Settings | PathLike) -> tuple[Settings, np.ndarray]:
    """The rows of a table or a file, and (rows,) how often each is to be measured."""
    if not isinstance(settings, Settings | str | os.PathLike):
        raise InputError(f"settings must be a Settings or the path of a settings file, got {settings!r:.60}")
    if not isinstance(settings, Settings):
        with naming(settings), safe_io.open_input(settings) as stream:
            if (start := stream.read(2)) != b"PK":
                return _from_table(text.decode(packed_files.read_all(stream, start)))
            foreign = arrays.randommeas_settings(safe_io.read_archive(settings, arrays.RANDOMMEAS_TABLES))
            settings = foreign or native.settings_from_arrays(
                safe_io.read_archive(settings, native.SETTINGS_KEYS)
            )
    return settings, np.ones(len(settings), np.int64)


def _from_table(content: str) -> tuple[Settings, np.ndarray]:
    layout, columns, place = table.read_columns(content)
    if not columns[0]:
        raise InputError("there are no settings: the table has a header and no rows")
    found, index = cells.table_of_settings(
        layout, columns, place, Options(None, None, None, None, None, {}, None), []
    )
    assert found is not None
    settings = settings_from_labels(found, {}) if isinstance(found, Labels) else found
    column = layout.roles.get("shots") or layout.roles.get("count")
    repetitions = (
        notation.parse_counts(columns[column[0]], place) if column else np.ones(len(index), np.int64)
    )
    limits.check_range("the number of shots in the plan", int(repetitions.sum()), 1, limits.MAX_RECORDS)
    limits.check_memory("the plan", int(repetitions.sum()) * settings.table[0].nbytes)
    settings = settings[index]
    others: dict[str, Sequence[str]] = {layout.names[i]: columns[i] for i in layout.unread()}
    if inputs := take_inputs(others, settings.sites, place, Options(None, None, None, None, None, {}, None)):
        settings = settings.with_inputs(*inputs[:2])
    return settings, repetitions
