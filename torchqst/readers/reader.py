"""One way in for shots of every format."""

import dataclasses
import itertools
import operator
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots, in_runs, repeats
from torchqst.readers.common import native
from torchqst.readers.common.conventions import RawShots, checksum, interpret
from torchqst.readers.common.letters import define_letters
from torchqst.readers.common.notation import Labels, Place, find_label, parse_labels
from torchqst.readers.common.options import ENDS, FORMATS, STORED_VALUES, Options, option
from torchqst.readers.common.safe_io import PathLike, naming
from torchqst.readers.common.selection import NoRowsError, kept, parse_where
from torchqst.readers.plans import read_plan
from torchqst.readers.recognition import recognise

Named = list[tuple[str, RawShots]]
# Every pair of sources is compared for shared shots, which a long list of single results would not repay.
_MOST_COMPARED = 50


def read_shots(
    source: Any,
    *,
    format: str | None = None,
    qubit0: str | None = None,
    label_qubit0: str | None = None,
    outcome0: int | str | None = None,
    bits: Iterable[int] | str | None = None,
    letters: Mapping[Any, Any] | PathLike | None = None,
    settings: Settings | PathLike | None = None,
    where: Mapping[str, Any] | Sequence[str] | str | None = None,
) -> Shots:
    """Read shots from files or from objects in memory. The `notes` of the result say how each was read.

    Args:
        source: A path or a list of them; the arrays of a shot file; counts keyed by basis; the rows of a
            table; or results of Qiskit, qiskit-experiments, PennyLane, Cirq or Braket.
        format: What the source must be. By default its contents decide.
        qubit0: `left` or `right`: the end of basis labels and outcomes at which qubit 0 stands.
        label_qubit0: The same for labels alone, where they run against their outcomes.
        outcome0: The stored value that means outcome 0, which is |0⟩ in Z: 0, 1, -1, or the name of a level.
        bits: The bits that become sites 0, 1, ..., counted from qubit 0, such as `[1, 2]` or `"1-4,7"`.
        letters: Basis letters of your own. Each maps to a Pauli letter such as `X` or `-Y`, to (θ, φ), or
            to a unitary (outcomes, q). Text such as `"H=Z D=X"` and a `.npz` file do too.
        settings: What was measured, for results that do not say: a table or a settings file.
        where: The rows to keep, as {column: value} or texts such as `"herald=1"`. The value `*`
            pools a column on purpose. One experiment of a batch is its `child`, counted from 0.

    >>> shots = qst.read_shots({"XZ": {"01": 60}}, qubit0="right")
    >>> shots.settings.bases().tolist(), shots.outcomes.tolist()
    (['ZX'], [[1, 0]])
    """
    for name, value, choices in (
        ("format", format, tuple(FORMATS)),
        ("qubit0", qubit0, ENDS),
        ("label_qubit0", label_qubit0, ENDS),
        (
            "outcome0",
            None if isinstance(outcome0, str) and not outcome0.lstrip("+-").isdigit() else outcome0,
            STORED_VALUES,
        ),
    ):
        if value is not None and value not in choices:
            raise InputError(f"{option(name)} must be one of {', '.join(map(str, choices))}, got {value!r}")
    table = None if settings is None else read_plan(settings)[0]
    options = Options(
        format,
        qubit0,
        label_qubit0,
        outcome0,
        _bits(bits),
        define_letters(letters),
        table,
        parse_where(where),
    )
    if isinstance(source, Shots) and options == Options(None, None, None, None, None, {}, None):
        return source
    sources, earlier = _sources(source, options)
    if table is not None:
        _attach(sources, table)
    if options.letters and not any(
        isinstance(one.settings, Labels) or "exposure" in one.extras for _, one in sources
    ):
        raise InputError(f"{option('letters')} is given, but the shots have no basis letters to define")
    parts = []
    for name, raw in sources:
        with naming(name):
            parts.append(interpret(raw, _options_for(raw, sources, options), name))
        for alert in raw.alerts:
            warnings.warn(f"{name}: {alert}", stacklevel=2)
        sizes = [(part.sites, part.dim, part.settings.results) for part in (parts[0], parts[-1])]
        if sizes[0] != sizes[1]:
            first, last = ("{} sites of dimension {} with {} outcomes each".format(*size) for size in sizes)
            raise InputError(f"{name}: has {last}, but {sources[0][0]} has {first}")
    _check_where(options)
    if len(parts) > 1 and any(part.calibration is not None for part in parts):
        earlier.append(
            "The readout calibrations among the sources are added up, and apply to all their shots."
        )
    for i, j in itertools.permutations(range(len(parts)) if len(parts) <= _MOST_COMPARED else (), 2):
        if sources[i][0] != sources[j][0] and repeats(parts[i], parts[j]):
            earlier.append(
                f"{sources[i][0]}: WARNING: the same shots are in {sources[j][0]}. They now count "
                "twice, which makes every interval too narrow; leave one of the two out."
            )
            warnings.warn(earlier[-1], stacklevel=2)
            break
    shots = Shots.concatenate(parts)
    shots.notes = (*earlier, *shots.notes)
    return shots


def read_settings(settings: Settings | PathLike) -> Settings:
    """A table of settings, or that of a file: the project's, RandomMeas.jl's, or a CSV with repetitions.

    >>> qst.write_shots(qst.Settings.from_bases(["XZ", "YY"]), "plan.csv")
    >>> qst.read_settings("plan.csv").bases().tolist()
    ['XZ', 'YY']
    """
    table, repetitions = read_plan(settings)
    return table if (repetitions == 1).all() else table.repeated(repetitions)


def values_of(source: Any, column: str, **options: Any) -> list[str]:
    """The different values of a column, among the rows that `where` leaves or not."""
    options["where"] = parse_where(options.get("where")) | {column: "\0"}
    try:
        read_shots(source, **options)
    except NoRowsError as error:
        return list(error.matched.get(column, ()))
    return []


def _check_where(options: Options) -> None:
    if missing := [name for name in options.where if name not in options.matched]:
        raise InputError(f"{option('where')} names the column {missing[0]!r}, which the shots do not have")


def _bits(bits: Iterable[int] | str | None) -> tuple[int, ...] | None:
    if bits is None:
        return None
    chosen: list[int] = []
    try:
        if isinstance(bits, str):
            for part in re.split(r"[,\s]+", bits.strip()):
                ends = [int(end) for end in part.split("-", 1)]
                limits.check_range("a bit", max(*ends, len(chosen)), 0, limits.MAX_SITES)
                step = 1 if ends[0] <= ends[-1] else -1
                chosen += range(ends[0], ends[-1] + step, step)
        else:
            chosen = [operator.index(bit) for bit in bits]
    except (TypeError, ValueError):
        chosen = []
    if not chosen or min(chosen) < 0 or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{option('bits')} must be different bit numbers such as 0,2 or 1-4, got {bits!r:.60}"
        )
    return tuple(chosen)


def _is_source(item: Any) -> bool:
    """Whether an item of a list is complete in itself, and not a row or the result of one circuit."""
    if isinstance(item, Mapping):
        return "outcomes" in item and native.has_table(item)
    return isinstance(item, str | os.PathLike | Shots) or getattr(item, "ndim", 0) == 3


def _sources(source: Any, options: Options) -> tuple[Named, list[str]]:
    """Every source under its name, and the notes of those that had been read before."""
    several = isinstance(source, list | tuple) and any(map(_is_source, source))
    sources: Named = []
    notes: list[str] = []
    bases, seen, empty = [], set(), []
    for i, item in enumerate(source if several else [source]):
        name = f"source {i}" if several else "data in memory"
        if isinstance(item, str | os.PathLike):
            name = os.fspath(item)
            if (real := os.path.realpath(name)) in seen:
                raise InputError(f"{name}: is given twice, which would count its shots twice")
            seen.add(real)
        notes += item.notes if isinstance(item, Shots) else ()
        with naming(name):
            label = _label_in(name, options) if isinstance(item, str | os.PathLike) else None
            try:
                found = recognise(item, dataclasses.replace(options, label=label))
                if isinstance(found, RawShots):
                    kept(found.columns, len(found.stored.values), options)
            except NoRowsError as error:
                empty.append(f"{name}: {error}")
                continue
            if isinstance(found, Labels):
                bases.append((name, found))
                continue
            if options.format not in (None, found.format, found.format.partition("-")[0]):
                raise InputError(
                    f"holds {FORMATS[found.format]}, which does not agree with "
                    f"{option('format', options.format)}"
                )
            sources.append((name, found))
    if empty and not sources:
        raise NoRowsError(empty[-1], options.matched)
    notes += [f"{text}. It was left out." for text in empty]
    _pair(sources, bases, options)
    return sources, notes


def _label_in(path: str, options: Options) -> str | None:
    """The basis that a file is named after, such as `XZ.csv` or `run3_XZ.json.gz`."""
    label = find_label(os.path.basename(path).partition(".")[0], options.letters)
    return label if label and (label.isupper() or len(label) > 1) and options.settings is None else None


def _pair(sources: Named, bases: list[tuple[str, Labels]], options: Options) -> None:
    """Give each file of samples the first file of bases that has as many lines."""
    samples = [(name, one) for name, one in sources if one.format == "qucumber"]
    all_z = options.format == "qucumber" and not bases
    for name, raw in samples if options.settings is None else ():
        shots, sites = raw.stored.values.shape
        match = next((i for i, (_, labels) in enumerate(bases) if len(labels.characters) == shots), None)
        if match is not None:
            other, labels = bases.pop(match)
            raw.settings = Labels(labels.characters, _within(other, labels))
            raw.notes.append(f"The bases are from {other}, line for line.")
        elif bases:
            raise InputError(
                f"{name}: has {shots:,} samples, but {bases[0][0]} has {len(bases[0][1].characters):,} "
                "bases; one is needed for each sample, and a list of the distinct bases will not do"
            )
        elif all_z and shots:
            raw.settings, raw.setting = parse_labels(["Z" * sites], str), np.zeros(shots, int)
            raw.notes.append("There is no file of bases, so every qubit was measured in Z.")
        else:
            raise InputError(
                f"{name}: holds outcomes without bases. Give the file of bases beside it, or "
                f"{option('settings')}, or {option('format', 'qucumber')} if every qubit was measured in Z"
            )
    for name, labels in bases:
        if not samples or len(np.unique(labels.characters, axis=0)) < len(labels.characters):
            raise InputError(f"{name}: holds bases without outcomes; give the file of samples beside it")
        samples[0][1].notes.append(f"{name} lists distinct bases, and was not needed.")


def _within(name: str, labels: Labels) -> Place:
    return lambda row: f"{labels.place(row)} of {name}"


def _attach(sources: Named, table: Settings) -> None:
    """Give the rows of a settings file to the results that lack a table, by number or in turn."""
    waiting = [(name, one) for name, one in sources if one.settings is None]
    if not waiting:
        raise InputError(f"{option('settings')} is given, but the shots already say what was measured")
    slots = sum(one.slots for _, one in waiting)
    # A plan lists a setting once for each shot, and a laboratory gives one result for them all.
    if slots not in (0, len(table)) and slots == len(runs := in_runs(table)[0]):
        table = runs
    if slots not in (0, len(table)):
        raise InputError(
            f"{waiting[0][0]}: there are {slots:,} results but {len(table):,} settings, and they can only "
            "be matched in order"
        )
    start = 0
    for name, raw in waiting:
        rows = np.arange(raw.slots) if raw.setting is None else raw.setting
        if rows.dtype.kind not in "iu" or not rows.size or rows.min() < 0 or rows.max() >= len(table):
            raise InputError(f"{name}: its settings must be row numbers from 0 to {len(table) - 1:,}")
        for row, expected in raw.checksums.items():
            if checksum(table, row) != expected:
                raise InputError(f"{name}: the circuit for setting {row} was made from another settings file")
        used, raw.setting = np.unique(rows + (start if raw.slots else 0), return_inverse=True)
        raw.settings, raw.table_order = table[used], "numbered"
        how = "in order" if raw.slots else "by row number"
        raw.notes.append(f"The results were matched {how} to {len(used):,} of {len(table):,} settings.")
        start += raw.slots


def _options_for(raw: RawShots, everything: Named, options: Options) -> Options:
    """Among sources of several formats, an option is meant for those that can need it."""
    others = [one for _, one in everything if one.format != raw.format]
    if not raw.strings and any(one.strings for one in others):
        options = dataclasses.replace(options, qubit0=None, label_qubit0=None)
    if raw.table_order != "label" and any(one.table_order == "label" for one in others):
        options = dataclasses.replace(options, label_qubit0=None)
    if raw.outcome0 is not None and any(one.outcome0 is None for one in others):
        options = dataclasses.replace(options, outcome0=None)
    if others and options.qubit0 and raw.qubit0 not in (None, options.qubit0):
        raw.alerts.append(
            f"{option('qubit0', options.qubit0)} applies to this source too, against the usual order of its "
            "format. Convert sources one by one if their orders differ."
        )
    return options
