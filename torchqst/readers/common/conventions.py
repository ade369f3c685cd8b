"""Shots as a source holds them, and the one place where conventions are applied to them."""

import itertools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings, row_keys
from torchqst.measurement.shots import Shots
from torchqst.models.graphs import Edges, check_edges
from torchqst.readers.common import selection
from torchqst.readers.common.letters import describe_letters, settings_from_labels
from torchqst.readers.common.notation import LOST, Labels, Outcomes, Place, widen
from torchqst.readers.common.options import FORMATS, Options, option
from torchqst.readers.common.preparations import take_inputs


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


def checksum(settings: Settings, row: int) -> int:
    """A fingerprint of one setting, which travels with its circuit to catch a wrong settings file."""
    return zlib.crc32(row_keys(settings[row]).tobytes())


def interpret(raw: RawShots, options: Options, name: str) -> Shots:
    """Shots in the project's conventions, whose notes say how the source `name` was read."""
    table = raw.settings
    if table is None:
        raise InputError(
            "does not say in which bases the shots were measured; label each result with its basis, or give "
            f"the list of settings with {option('settings')}"
        )
    if not raw.stored.values.size:
        raise InputError("there are no shots")
    notes = list(raw.notes)
    values, settings, order, extras = _arrange(raw, table, options, notes)
    if not (seen := extras.get("measured", True) & (values != LOST)).all():
        if not seen.any():
            raise InputError("no site has an outcome in any shot")
        values, extras["measured"] = np.where(seen, values, values[seen][0]), seen
    outcomes, sign = _outcomes(raw, values, settings.results, options)
    shots = Shots(outcomes, settings, setting=raw.setting, counts=raw.counts, **extras)  # type: ignore[arg-type]
    shots.coupling = _coupling(raw, options, shots.sites)
    keep = selection.kept(raw.columns, len(shots), options)
    columns = {name: list(itertools.compress(cells, keep)) for name, cells in raw.columns.items()}
    shots = shots if keep.all() else shots.select(keep)
    if shots.exposure is None:
        selection.check_harmless(shots, columns, options)
    if shots.measured is not None:
        share = 1 - shots.counts @ shots.measured.mean(1) / shots.total
        notes.append(
            f"{share:.1%} of the sites' outcomes are missing. They are taken to be lost whatever their state."
        )
    if raw.format != "native" and shots.exposure is None and not shots.counts.all():
        empty = np.bincount(shots.setting, shots.counts)[shots.setting] == 0
        if empty.any():
            raw.alerts.append(
                f"Skipped {len(np.unique(shots.setting[empty]))} empty setting(s) whose counts are all 0, "
                f"the first at {raw.place(int(empty.argmax()))}."
            )
            shots = shots.select(~empty)
    summary = f"Read as {FORMATS[raw.format]}, {shots.total:,} shots on {shots.sites} sites."
    summary += f" {order} {sign}" if shots.exposure is None or raw.format == "native" else f" {order}"
    shots.notes = tuple(f"{name}: {note}" for note in (summary, *notes, *raw.alerts))
    return shots


def _arrange(
    raw: RawShots, table: Settings | Labels, options: Options, notes: list[str]
) -> tuple[np.ndarray, Settings, str, dict[str, np.ndarray]]:
    """Stored values (records, sites), settings, a sentence on their order, and extras; site 0 first."""
    values, bits = raw.stored.values, options.bits
    grid = table.table if isinstance(table, Settings) else table.characters
    sites = grid.shape[1]
    end = options.qubit0 or raw.qubit0
    if end is None:
        raise InputError(
            f"does not show which end of a string is qubit 0. Give {option('qubit0', 'right')} for Qiskit's "
            f"order, or {option('qubit0', 'left')} for that of Braket, Cirq and PennyLane"
        )
    if options.label_qubit0 and raw.table_order != "label":
        raise InputError(f"ties each basis to its qubit, so {option('label_qubit0')} does not apply")
    outcome_end = "left" if raw.numbered_outcomes else end
    table_end = "left" if raw.table_order == "numbered" else options.label_qubit0 or end
    if raw.stored.open_width:
        needed = max(bits) + 1 if bits and len(bits) == sites else sites
        if bits and outcome_end == "left" and max(values.shape[1], needed) > sites and not values[:, 0].all():
            raise InputError(
                f"the outcomes do not show their leading zeros, so {option('bits')} cannot be counted from "
                "the left; save them as text of full width"
            )
        if values.shape[1] < sites or (raw.format == "csv" and not values[:, 0].all()):
            notes.append("Leading zeros that the outcomes had lost were put back.")
        values = widen(values, needed if outcome_end == "right" else sites)
    values = values[:, ::-1] if outcome_end == "right" else values
    grid = grid[:, ::-1] if table_end == "right" else grid
    width, extras = values.shape[1], dict(raw.extras)
    places = np.arange(width)[:: -1 if outcome_end == "right" else 1]
    # The inputs of a process run as the bases do, unless their own columns are numbered.
    input_end = table_end
    if isinstance(table, Settings) and table.prepared is not None and table.preparations is not None:
        rows = slice(None) if raw.setting is None else raw.setting
        extras |= {"preparations": table.preparations, "prepared": table.prepared[rows]}
    elif "prepared" not in extras and (inputs := take_inputs(raw.columns, sites, raw.place, options)):
        extras["preparations"], extras["prepared"], numbered = inputs
        input_end = "left" if numbered else options.label_qubit0 or end
    if "prepared" in extras and extras["prepared"].shape[1:] == (sites,):
        prepared = extras["prepared"][:, :: -1 if input_end == "right" else 1]
        extras["prepared"] = prepared[:, list(bits)] if bits and sites == width > max(bits) else prepared
        notes.append("The shots say which state was put into each site, so they are those of a process.")
    if bits:
        if max(bits) >= width:
            raise InputError(f"{option('bits')} asks for bit {max(bits)}, but outcomes have {width} bits")
        if sites not in (width, len(bits)):
            raise InputError(
                f"{option('bits')} picks {len(bits)} of {width} bits, but the bases have {sites} sites"
            )
        values, grid = values[:, list(bits)], grid[:, list(bits)] if sites == width else grid
        places = places[list(bits)]
        notes.append(f"The sites are bits {', '.join(map(str, bits))} of {width}, counted from qubit 0.")
    elif width != sites:
        advice = f"; choose the bits with {option('bits')}" if width > sites else ""
        raise InputError(
            f"{raw.place(0)}: the outcomes have {width} bits, but the bases have {sites} sites{advice}"
        )
    if "measured" in extras:
        if (
            extras["measured"].shape != raw.stored.values.shape
            or not np.isin(extras["measured"], (0, 1)).all()
        ):
            raise InputError(
                f"measured must be True or False, with the outcomes' shape {raw.stored.values.shape}"
            )
        extras["measured"] = extras["measured"][:, places].astype(bool)
    if "calibration" in extras and extras["calibration"].shape[:1] == (width,):
        extras["calibration"] = extras["calibration"][places]
    if isinstance(table, Settings):
        settings = Settings(table.kind, np.ascontiguousarray(grid), table.dim)
    else:
        skipped = np.isin(grid, [ord(c) for c in "Ii" if c.upper() not in "".join(options.letters).upper()])
        if skipped.any() and not raw.codes:
            grid, extras["measured"] = (
                np.where(skipped, ord("Z"), grid),
                ~skipped[slice(None) if raw.setting is None else raw.setting],
            )
        settings = settings_from_labels(Labels(grid, table.place), options.letters, raw.codes)
        if raw.format == "qiskit" and not (options.qubit0 or options.label_qubit0):
            notes.append(
                "The labels were read in Qiskit's Pauli order; if yours have qubit 0 on the left, give "
                f"{option('label_qubit0', 'left')}."
            )
        if codes := [f"{i} is {c}" for i, c in enumerate(raw.codes) if str(i) not in options.letters]:
            notes.append(f"Basis codes: {', '.join(codes)}.")
        if options.letters and "exposure" not in extras:
            notes.append(f"Basis letters: {describe_letters(options.letters)}.")
    return values, settings, _describe_order(raw, outcome_end, table_end), extras


def _coupling(raw: RawShots, options: Options, sites: int) -> Edges:
    """The source's coupling between the sites that are read."""
    width = max(sites, raw.stored.values.shape[1])
    mirrored = options.qubit0 not in (None, raw.qubit0) and not raw.numbered_outcomes
    site = {width - 1 - bit if mirrored else bit: k for k, bit in enumerate(options.bits or range(sites))}
    return check_edges(
        [(site[a], site[b]) for a, b in check_edges(raw.coupling, width) if a in site and b in site], sites
    )


def _describe_order(raw: RawShots, outcome_end: str, table_end: str) -> str:
    ends = {"left": "leftmost", "right": "rightmost"} if raw.strings else {"left": "first", "right": "last"}
    outcomes = "as numbered" if raw.numbered_outcomes else ends[outcome_end]
    bases = "as numbered" if raw.table_order == "numbered" else ends[table_end]
    if raw.table_order == "paired" and "exposure" in raw.extras:
        return f"Site 0 is the {'first' if outcome_end == 'left' else 'last'} letter of each row."
    if raw.table_order == "paired":
        return f"Qubit 0 is {outcomes} in the outcomes, and each basis goes with its own bit."
    if outcomes == bases:
        return f"Qubit 0 is {outcomes} in bases and outcomes."
    return f"Qubit 0 is {bases} in the bases and {outcomes} in the outcomes."


def _outcomes(raw: RawShots, values: np.ndarray, results: int, options: Options) -> tuple[np.ndarray, str]:
    """Outcomes (records, sites) counted from 0, and a sentence on their sign."""
    zero = options.outcome0 if isinstance(options.outcome0, int) else raw.outcome0
    if zero is None:
        cause = (
            "RandomMeas.jl 0.3 stores |0⟩ as 1, while files made in Python often store it as 0"
            if raw.format == "randommeas"
            else "every outcome is 1, which could be the bit 1 or the eigenvalue +1"
        )
        raise InputError(
            f"does not show which value means |0⟩: {cause}. Give {option('outcome0', 1)} if 1 means |0⟩, "
            f"or {option('outcome0', 0)} if 0 does"
        )
    meaning = "the +1 eigenvalue, |0> in Z" if results == 2 else "the highest projection or first row"
    sentence = f"A stored {zero} is outcome 0 ({meaning})."
    if zero == 0:
        # `Shots` checks the project's own arrays, without a copy of them.
        if raw.format != "native":
            expected = "0 or 1" if results == 2 else f"0 to {results - 1}"
            if values.min() == 1 and values.max() == 2:
                expected += f"; if 1 means |0⟩ and 2 means |1⟩, give {option('outcome0', 1)}"
            _check_values(raw, values, list(range(results)), expected)
        return np.ascontiguousarray(values), sentence
    if results != 2:
        raise InputError(f"with {results} outcomes per site, they must be numbered from 0")
    if raw.stored.signed or zero == -1:
        other, expected = -zero, "+1 or -1"
        if (negative := (raw.stored.values == -1).any(1)).any():
            expected += f", because {raw.place(int(negative.argmax()))} has -1"
    else:
        other = 2 if values.max() == 2 else 0
        expected = f"1 or {other}"
    _check_values(raw, values, [zero, other], expected)
    return np.ascontiguousarray(values != zero).view(np.uint8), sentence


def _check_values(raw: RawShots, values: np.ndarray, allowed: list[int], expected: str) -> None:
    valid = np.zeros(values.shape, bool)
    for value in allowed:
        valid |= values == value
    if not valid.all():
        row, site = np.unravel_index(valid.argmin(), valid.shape)
        raise InputError(
            f"{raw.place(int(row))}: the outcome at site {site} is {values[row, site]}; expected {expected}"
        )
