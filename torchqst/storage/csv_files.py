"""Shots and plans as CSV tables, for a laboratory that has no SDK."""

from dataclasses import replace

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots, grouped, merged
from torchqst.readers.common.preparations import spell


def as_table(shots: Shots | Settings) -> str:
    """Each different setting with its repetitions, or each different record with its count."""
    settings = shots if isinstance(shots, Settings) else shots.settings
    extras = set(shots.extras()) - {"measured"} if isinstance(shots, Shots) else set()
    if extras or settings.results != 2:
        lacking = " or ".join(sorted(extras)) or "sites with more than two outcomes"
        raise InputError(f"a table cannot hold {lacking}; choose a name that ends in .npz")
    names = ["basis"]
    if settings.kind != "bases":
        names = [f"{angle}_{site} (rad)" for site in range(settings.sites) for angle in ("theta", "phi")]
    names = ["prep"] * (settings.preparations is not None) + names
    if isinstance(shots, Settings):
        distinct, index = grouped(settings) if len(settings) else (settings, np.zeros(0, int))
        rows = [
            f"{label},{count}" for label, count in zip(_labels(distinct), np.bincount(index), strict=True)
        ]
        return "\n".join([",".join([*names, "repetitions"]), *rows, ""])
    shots = merged(shots)
    marks = np.where(True if shots.measured is None else shots.measured, shots.outcomes + ord("0"), ord("?"))
    outcomes, labels = (
        np.ascontiguousarray(marks, np.uint8).view(f"S{shots.sites}")[:, 0],
        _labels(shots.settings),
    )
    rows = [
        f"{labels[k]},{o.decode()},{n}" for k, o, n in zip(shots.setting, outcomes, shots.counts, strict=True)
    ]
    return "\n".join([",".join([*names, "outcome", "count"]), *rows, ""])


def _labels(settings: Settings) -> list[str]:
    if not len(settings):
        return []
    if settings.preparations is not None:
        words = np.array([spell(ket) for ket in settings.preparations])[settings.prepared]
        rest = _labels(replace(settings, preparations=None, prepared=None))
        # In brackets, since a spreadsheet takes a cell that starts with + or - for a formula.
        return [f"({' '.join(row)}),{label}" for row, label in zip(words, rest, strict=True)]
    if settings.kind == "bases":
        return settings.bases().tolist()
    return [",".join(map(repr, row)) for row in settings.angles().reshape(len(settings), -1).tolist()]
