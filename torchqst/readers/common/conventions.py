"""The one place where conventions are applied to what a reader found."""

import itertools
import zlib

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings, row_keys
from torchqst.measurement.shots import Shots
from torchqst.readers.common import selection
from torchqst.readers.common.notation import LOST
from torchqst.readers.common.options import FORMATS, Options, option
from torchqst.readers.common.pooling import check_harmless
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.common.site_order import arrange, arranged_coupling


def checksum(settings: Settings, row: int) -> int:
    """A fingerprint of one setting, which travels with its circuit to catch a wrong settings file."""
    return zlib.crc32(row_keys(settings[row]).tobytes())


def interpret(raw: RawShots, options: Options, name: str) -> Shots:
    """Shots in the project's conventions, whose notes say how the source `name` was read."""
    if raw.settings is None:
        raise InputError(
            "does not say in which bases the shots were measured; label each result with its basis, or give "
            f"the list of settings with {option('settings')}"
        )
    if not raw.stored.values.size:
        raise InputError("there are no shots")
    notes = list(raw.notes)
    values, settings, extras, order_sentence = arrange(raw, raw.settings, options, notes)

    measured = extras.get("measured", True) & (values != LOST)
    if not measured.all():
        values = _fill_lost(values, measured)
        extras["measured"] = measured
    zero = _value_of_outcome0(raw, options)
    outcomes = _outcomes(raw, values, zero, settings.results)
    shots = Shots(outcomes, settings, setting=raw.setting, counts=raw.counts, **extras)  # type: ignore[arg-type]
    shots.coupling = arranged_coupling(raw, options, shots.sites)
    shots = _selected(shots, raw, options)

    if shots.measured is not None:
        share = 1 - shots.counts @ shots.measured.mean(1) / shots.total
        notes.append(
            f"{share:.1%} of the sites' outcomes are missing. They are taken to be lost whatever their state."
        )
    if raw.format != "native" and shots.exposure is None and not shots.counts.all():
        shots = _without_empty_settings(shots, raw)

    summary = f"Read as {FORMATS[raw.format]}, {shots.total:,} shots on {shots.sites} sites. {order_sentence}"
    if shots.exposure is None or raw.format == "native":
        meaning = (
            "the +1 eigenvalue, |0> in Z" if settings.results == 2 else "the highest projection or first row"
        )
        summary += f" A stored {zero} is outcome 0 ({meaning})."
    shots.notes = tuple(f"{name}: {note}" for note in (summary, *notes, *raw.alerts))
    return shots


def _fill_lost(values: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """(records, sites) values, with one that did occur standing in at each lost site."""
    if not measured.any():
        raise InputError("no site has an outcome in any shot")
    stand_in = values[measured][0]
    return np.where(measured, values, stand_in)


def _selected(shots: Shots, raw: RawShots, options: Options) -> Shots:
    """The records that `where` keeps, which must be of one state."""
    keep = selection.kept(raw.columns, len(shots), options)
    if not keep.all():
        shots = shots.select(keep)
    if shots.exposure is None:
        columns = {name: list(itertools.compress(cells, keep)) for name, cells in raw.columns.items()}
        check_harmless(shots, columns, options)
    return shots


def _without_empty_settings(shots: Shots, raw: RawShots) -> Shots:
    """Drop the settings whose counts are all 0, with an alert."""
    shots_by_setting = np.bincount(shots.setting, shots.counts)
    empty = shots_by_setting[shots.setting] == 0
    if not empty.any():
        return shots
    raw.alerts.append(
        f"Skipped {len(np.unique(shots.setting[empty]))} empty setting(s) whose counts are all 0, "
        f"the first at {raw.place(int(empty.argmax()))}."
    )
    return shots.select(~empty)


def _value_of_outcome0(raw: RawShots, options: Options) -> int:
    """The stored value that means outcome 0, from the user or else from the format."""
    if isinstance(options.outcome0, int):
        return options.outcome0
    if raw.outcome0 is not None:
        return raw.outcome0
    if raw.format == "randommeas":
        cause = "RandomMeas.jl 0.3 stores |0⟩ as 1, while files made in Python often store it as 0"
    else:
        cause = "every outcome is 1, which could be the bit 1 or the eigenvalue +1"
    raise InputError(
        f"does not show which value means |0⟩: {cause}. Give {option('outcome0', 1)} if 1 means |0⟩, "
        f"or {option('outcome0', 0)} if 0 does"
    )


def _outcomes(raw: RawShots, values: np.ndarray, zero: int, results: int) -> np.ndarray:
    """Outcomes (records, sites) counted from 0, from values among which `zero` means outcome 0."""
    if zero == 0:
        # `Shots` checks the project's own arrays, without a copy of them.
        if raw.format != "native":
            expected = "0 or 1" if results == 2 else f"0 to {results - 1}"
            if values.min() == 1 and values.max() == 2:
                expected += f"; if 1 means |0⟩ and 2 means |1⟩, give {option('outcome0', 1)}"
            _check_values(raw, values, list(range(results)), expected)
        return np.ascontiguousarray(values)
    if results != 2:
        raise InputError(f"with {results} outcomes per site, they must be numbered from 0")
    if raw.stored.signed or zero == -1:
        other = -zero
        expected = "+1 or -1"
        has_negative = (raw.stored.values == -1).any(1)
        if has_negative.any():
            expected += f", because {raw.place(int(has_negative.argmax()))} has -1"
    else:
        other = 2 if values.max() == 2 else 0
        expected = f"1 or {other}"
    _check_values(raw, values, [zero, other], expected)
    return np.ascontiguousarray(values != zero).view(np.uint8)


def _check_values(raw: RawShots, values: np.ndarray, allowed: list[int], expected: str) -> None:
    valid = np.zeros(values.shape, bool)
    for value in allowed:
        valid |= values == value
    if not valid.all():
        row, site = np.unravel_index(valid.argmin(), valid.shape)
        raise InputError(
            f"{raw.place(int(row))}: the outcome at site {site} is {values[row, site]}; expected {expected}"
        )
