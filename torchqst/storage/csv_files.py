"""Shots and plans as CSV tables, for a laboratory that has no SDK."""

from dataclasses import replace

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots, grouped, merged
from torchqst.readers.common.preparations import spell


def as_table(shots: Shots | Settings) -> str:
    """Each different setting with its repetitions, or each different record with its count."""
    if isinstance(shots, Settings):
        _check_fits_a_table(shots, extras=set())
        header = [*_setting_columns(shots), "repetitions"]
        rows = _setting_rows(shots)
    else:
        _check_fits_a_table(shots.settings, extras=set(shots.extras()) - {"measured"})
        header = [*_setting_columns(shots.settings), "outcome", "count"]
        rows = _shot_rows(merged(shots))
    lines = [",".join(header), *rows]
    return "\n".join(lines) + "\n"


def _check_fits_a_table(settings: Settings, extras: set[str]) -> None:
    if extras:
        lacking = " or ".join(sorted(extras))
    elif settings.results != 2:
        lacking = "sites with more than two outcomes"
    else:
        return
    raise InputError(f"a table cannot hold {lacking}; choose a name that ends in .npz")


def _setting_columns(settings: Settings) -> list[str]:
    columns = []
    if settings.preparations is not None:
        columns.append("prep")
    if settings.kind == "bases":
        columns.append("basis")
    else:
        for site in range(settings.sites):
            columns += [f"theta_{site} (rad)", f"phi_{site} (rad)"]
    return columns


def _setting_rows(settings: Settings) -> list[str]:
    if not len(settings):
        return []
    distinct, index = grouped(settings)
    repetitions = np.bincount(index)
    return [f"{label},{count}" for label, count in zip(_labels(distinct), repetitions, strict=True)]


def _shot_rows(shots: Shots) -> list[str]:
    characters = shots.outcomes + ord("0")
    if shots.measured is not None:
        characters = np.where(shots.measured, characters, ord("?"))
    # Each row of characters is read as one string.
    outcomes = np.ascontiguousarray(characters, np.uint8).view(f"S{shots.sites}")[:, 0]
    labels = _labels(shots.settings)
    rows = []
    for setting, outcome, count in zip(shots.setting, outcomes, shots.counts, strict=True):
        rows.append(f"{labels[setting]},{outcome.decode()},{count}")
    return rows


def _labels(settings: Settings) -> list[str]:
    """Each setting's cells, joined by commas."""
    if not len(settings):
        return []
    if settings.preparations is not None:
        names = np.array([spell(ket) for ket in settings.preparations])
        inputs = [" ".join(row) for row in names[settings.prepared]]
        measured = _labels(replace(settings, preparations=None, prepared=None))
        # In brackets, since a spreadsheet takes a cell that starts with + or - for a formula.
        return [f"({words}),{label}" for words, label in zip(inputs, measured, strict=True)]
    if settings.kind == "bases":
        return settings.bases().tolist()
    angles = settings.angles().reshape(len(settings), -1).tolist()
    return [",".join(map(repr, row)) for row in angles]
