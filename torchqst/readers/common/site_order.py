"""Outcomes, settings and whatever else has an axis of sites, turned so that site 0 comes first."""

from typing import NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.models.graphs import Edges, check_edges
from torchqst.readers.common.letters import describe_letters, settings_from_labels
from torchqst.readers.common.notation import Labels, widen
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.preparations import take_inputs
from torchqst.readers.common.raw_shots import RawShots


class Arranged(NamedTuple):
    """A source with site 0 first.

    Attributes:
        values: (records, sites) outcomes, still with their stored values.
        extras: Further keywords of `Shots`.
        sentence: Says where qubit 0 stood.
    """

    values: np.ndarray
    settings: Settings
    extras: dict[str, np.ndarray]
    sentence: str


class _Ends(NamedTuple):
    """Where qubit 0 stands, `left` or `right`: in outcomes, in the table, and in any text like a label."""

    outcomes: str
    table: str
    labels: str


def arrange(raw: RawShots, table: Settings | Labels, options: Options, notes: list[str]) -> Arranged:
    """The source's sites in the project's order, and only those that `bits` asks for."""
    bits = options.bits
    grid = table.table if isinstance(table, Settings) else table.characters
    sites = grid.shape[1]
    ends = _find_ends(raw, options)

    values = raw.stored.values
    if raw.stored.open_width:
        values = _with_leading_zeros(raw, sites, bits, ends.outcomes, notes)
    width = values.shape[1]
    values = _from_qubit0(values, ends.outcomes)
    grid = _from_qubit0(grid, ends.table)
    stored_columns = _from_qubit0(np.arange(width)[None], ends.outcomes)[0]

    extras = dict(raw.extras)
    input_end = _add_inputs(extras, raw, sites, ends, options)
    if "prepared" in extras and extras["prepared"].shape[1:] == (sites,):
        prepared = _from_qubit0(extras["prepared"], input_end)
        if bits and sites == width and max(bits) < width:
            prepared = prepared[:, list(bits)]
        extras["prepared"] = prepared
        notes.append("The shots say which state was put into each site, so they are those of a process.")

    _check_width(raw, width, sites, bits)
    if bits:
        values = values[:, list(bits)]
        stored_columns = stored_columns[list(bits)]
        if sites == width:
            grid = grid[:, list(bits)]
        notes.append(f"The sites are bits {', '.join(map(str, bits))} of {width}, counted from qubit 0.")

    if "measured" in extras:
        _check_measured(extras["measured"], raw.stored.values.shape)
        extras["measured"] = extras["measured"][:, stored_columns].astype(bool)
    if "calibration" in extras and extras["calibration"].shape[:1] == (width,):
        extras["calibration"] = extras["calibration"][stored_columns]

    if isinstance(table, Settings):
        settings = Settings(table.kind, np.ascontiguousarray(grid), table.dim)
    else:
        skipped = _skipped_sites(grid, options)
        if skipped.any() and not raw.codes:
            grid = np.where(skipped, ord("Z"), grid)
            extras["measured"] = ~_for_each_record(skipped, raw)
        settings = settings_from_labels(Labels(grid, table.place), options.letters, raw.codes)
        notes += _notes_on_labels(raw, options)
    return Arranged(values, settings, extras, _describe_order(raw, ends))


def arranged_coupling(raw: RawShots, options: Options, sites: int) -> Edges:
    """The source's coupling between the sites that are read."""
    width = max(sites, raw.stored.values.shape[1])
    mirrored = options.qubit0 not in (None, raw.qubit0) and not raw.numbered_outcomes
    site_of_qubit = {}
    for site, bit in enumerate(options.bits or range(sites)):
        qubit = width - 1 - bit if mirrored else bit
        site_of_qubit[qubit] = site
    edges = [
        (site_of_qubit[a], site_of_qubit[b])
        for a, b in check_edges(raw.coupling, width)
        if a in site_of_qubit and b in site_of_qubit
    ]
    return check_edges(edges, sites)


def _find_ends(raw: RawShots, options: Options) -> _Ends:
    end = options.qubit0 or raw.qubit0
    if end is None:
        raise InputError(
            f"does not show which end of a string is qubit 0. Give {option('qubit0', 'right')} for Qiskit's "
            f"order, or {option('qubit0', 'left')} for that of Braket, Cirq and PennyLane"
        )
    if options.label_qubit0 and raw.table_order != "label":
        raise InputError(f"ties each basis to its qubit, so {option('label_qubit0')} does not apply")
    label_end = options.label_qubit0 or end
    return _Ends(
        outcomes="left" if raw.numbered_outcomes else end,
        table="left" if raw.table_order == "numbered" else label_end,
        labels=label_end,
    )


def _from_qubit0(array: np.ndarray, end: str) -> np.ndarray:
    """A view of (rows, sites, ...) that starts at qubit 0, which stood at `end`."""
    return array[:, ::-1] if end == "right" else array


def _for_each_record(by_setting: np.ndarray, raw: RawShots) -> np.ndarray:
    """From (settings, ...) to (records, ...)."""
    return by_setting if raw.setting is None else by_setting[raw.setting]


def _with_leading_zeros(
    raw: RawShots, sites: int, bits: tuple[int, ...] | None, end: str, notes: list[str]
) -> np.ndarray:
    """(records, width) outcomes that were stored as integers, as wide as the bases or `bits` need."""
    values = raw.stored.values
    width = values.shape[1]
    needed = max(bits) + 1 if bits and len(bits) == sites else sites
    some_are_short = not values[:, 0].all()
    if bits and end == "left" and max(width, needed) > sites and some_are_short:
        raise InputError(
            f"the outcomes do not show their leading zeros, so {option('bits')} cannot be counted from "
            "the left; save them as text of full width"
        )
    if width < sites or (raw.format == "csv" and some_are_short):
        notes.append("Leading zeros that the outcomes had lost were put back.")
    return widen(values, needed if end == "right" else sites)


def _add_inputs(
    extras: dict[str, np.ndarray], raw: RawShots, sites: int, ends: _Ends, options: Options
) -> str:
    """Put the inputs of a process among the extras, and return the end at which they have qubit 0.

    They run as the bases do, unless their own columns are numbered.
    """
    table = raw.settings
    if isinstance(table, Settings) and table.prepared is not None and table.preparations is not None:
        extras["preparations"] = table.preparations
        extras["prepared"] = _for_each_record(table.prepared, raw)
        return ends.table
    if "prepared" in extras:
        return ends.table
    inputs = take_inputs(raw.columns, sites, raw.place, options)
    if inputs is None:
        return ends.table
    extras["preparations"] = inputs.kets
    extras["prepared"] = inputs.prepared
    return "left" if inputs.numbered else ends.labels


def _check_width(raw: RawShots, width: int, sites: int, bits: tuple[int, ...] | None) -> None:
    """The bases must cover all bits of an outcome, or just the chosen ones."""
    if bits:
        if max(bits) >= width:
            raise InputError(f"{option('bits')} asks for bit {max(bits)}, but outcomes have {width} bits")
        if sites not in (width, len(bits)):
            raise InputError(
                f"{option('bits')} picks {len(bits)} of {width} bits, but the bases have {sites} sites"
            )
    elif width != sites:
        advice = f"; choose the bits with {option('bits')}" if width > sites else ""
        raise InputError(
            f"{raw.place(0)}: the outcomes have {width} bits, but the bases have {sites} sites{advice}"
        )


def _check_measured(measured: np.ndarray, shape: tuple[int, ...]) -> None:
    if measured.shape != shape or not np.isin(measured, (0, 1)).all():
        raise InputError(f"measured must be True or False, with the outcomes' shape {shape}")


def _skipped_sites(characters: np.ndarray, options: Options) -> np.ndarray:
    """(settings, sites) where a label has I, unless the user has defined that letter."""
    if "I" in "".join(options.letters).upper():
        return np.zeros(characters.shape, bool)
    return np.isin(characters, [ord("I"), ord("i")])


def _notes_on_labels(raw: RawShots, options: Options) -> list[str]:
    notes = []
    if raw.format == "qiskit" and not (options.qubit0 or options.label_qubit0):
        notes.append(
            "The labels were read in Qiskit's Pauli order; if yours have qubit 0 on the left, give "
            f"{option('label_qubit0', 'left')}."
        )
    codes = [f"{code} is {pauli}" for code, pauli in enumerate(raw.codes) if str(code) not in options.letters]
    if codes:
        notes.append(f"Basis codes: {', '.join(codes)}.")
    if options.letters and "exposure" not in raw.extras:
        notes.append(f"Basis letters: {describe_letters(options.letters)}.")
    return notes


def _describe_order(raw: RawShots, ends: _Ends) -> str:
    in_strings = {"left": "leftmost", "right": "rightmost"}
    in_arrays = {"left": "first", "right": "last"}
    words = in_strings if raw.strings else in_arrays
    outcomes = "as numbered" if raw.numbered_outcomes else words[ends.outcomes]
    bases = "as numbered" if raw.table_order == "numbered" else words[ends.table]
    if raw.table_order == "paired" and "exposure" in raw.extras:
        return f"Site 0 is the {in_arrays[ends.outcomes]} letter of each row."
    if raw.table_order == "paired":
        return f"Qubit 0 is {outcomes} in the outcomes, and each basis goes with its own bit."
    if outcomes == bases:
        return f"Qubit 0 is {outcomes} in bases and outcomes."
    return f"Qubit 0 is {bases} in the bases and {outcomes} in the outcomes."
