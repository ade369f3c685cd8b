"""Shots as a source holds them, which is what every reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from torchqst.measurement.settings import Settings
from torchqst.readers.common.notation import Labels, Outcomes, Place


@dataclass
class RawShots:
    """What a reader found, with every axis left to right as written.

    Attributes:
        format: A key of `FORMATS`.
        settings: The table, or None where the source does not say what was measured.
        setting: (records,) rows of the table. By default record i has row i.
        counts: (records,) how often each record occurred.
        place: Names a record in messages.
        qubit0: The end at which the format puts qubit 0, or None if it leaves that open.
        outcome0: The stored value that means outcome 0, or None if the format leaves that open.
        strings: Outcomes were strings of characters, and not arrays.
        table_order: A `label` may run against its outcome. A `paired` table is mirrored only with
            its outcomes. A `numbered` one names its sites, and is never mirrored.
        numbered_outcomes: The outcomes name their sites.
        codes: The Pauli letters that the format numbers 0, 1 and 2.
        slots: Without a table, how many rows of a settings file the source takes up in turn.
            It is 0 where `setting` already holds rows of that file.
        checksums: The `checksum` that rows of the settings file must have.
        alerts: Notes that are raised as warnings too.
        extras: Further keywords of `Shots`, with their sites in the order of the stored outcomes.
        columns: Whatever else the source says of each record.
        coupling: The pairs of qubits that the source knows to be coupled, counted from its own qubit 0.
    """

    format: str
    stored: Outcomes
    settings: Settings | Labels | None
    setting: np.ndarray | None = None
    counts: np.ndarray | None = None
    place: Place = "shot {}".format
    qubit0: str | None = "left"
    outcome0: int | None = 0
    strings: bool = True
    table_order: Literal["label", "paired", "numbered"] = "label"
    numbered_outcomes: bool = False
    codes: str = ""
    slots: int = 0
    checksums: dict[int, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    columns: dict[str, Sequence[str]] = field(default_factory=dict)
    coupling: Any = ()
