"""The sources of one call to `read_shots`, each matched with the bases or settings that it lacks."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots, in_runs
from torchqst.readers.common import native
from torchqst.readers.common.conventions import checksum
from torchqst.readers.common.notation import Labels, Place, find_label, parse_labels
from torchqst.readers.common.options import FORMATS, Options, option
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.common.safe_io import naming
from torchqst.readers.common.selection import NoRowsError, kept
from torchqst.readers.recognition import recognise


class Source(NamedTuple):
    """The shots of one file or object, and what messages call it."""

    name: str
    raw: RawShots


class _BasesFile(NamedTuple):
    """Bases that go with another file's samples."""

    name: str
    labels: Labels


def gather_sources(given: Any, options: Options) -> tuple[list[Source], list[str]]:
    """Every source under its name, and notes: those of shots read before, and what was left out."""
    several = isinstance(given, list | tuple) and any(map(_is_source, given))
    items = given if several else [given]
    sources: list[Source] = []
    bases_files: list[_BasesFile] = []
    notes: list[str] = []
    real_paths: set[str] = set()
    without_rows: list[str] = []
    for i, item in enumerate(items):
        name = f"source {i}" if several else "data in memory"
        label = None
        if isinstance(item, str | os.PathLike):
            name = os.fspath(item)
            real_path = os.path.realpath(name)
            if real_path in real_paths:
                raise InputError(f"{name}: is given twice, which would count its shots twice")
            real_paths.add(real_path)
            label = _label_in(name, options)
        elif isinstance(item, Shots):
            notes += item.notes
        with naming(name):
            try:
                found = recognise(item, dataclasses.replace(options, label=label))
                if isinstance(found, RawShots):
                    # Only to learn whether `where` leaves any row.
                    kept(found.columns, len(found.stored.values), options)
            except NoRowsError as error:
                without_rows.append(f"{name}: {error}")
                continue
            if isinstance(found, Labels):
                bases_files.append(_BasesFile(name, found))
            else:
                _check_format(found.format, options.format)
                sources.append(Source(name, found))
    if without_rows and not sources:
        raise NoRowsError(without_rows[-1], options.matched)
    notes += [f"{complaint}. It was left out." for complaint in without_rows]
    _pair_samples_with_bases(sources, bases_files, options)
    return sources, notes


def attach_settings(sources: list[Source], table: Settings) -> None:
    """Give the rows of a settings file to the results that lack a table, by number or in turn."""
    waiting = [source for source in sources if source.raw.settings is None]
    if not waiting:
        raise InputError(f"{option('settings')} is given, but the shots already say what was measured")
    slots = sum(source.raw.slots for source in waiting)
    if slots not in (0, len(table)):
        # A plan lists a setting once for each shot, and a laboratory gives one result for them all.
        runs = in_runs(table)[0]
        if slots != len(runs):
            raise InputError(
                f"{waiting[0].name}: there are {slots:,} results but {len(table):,} settings, and they can "
                "only be matched in order"
            )
        table = runs
    start = 0
    for name, raw in waiting:
        rows = np.arange(raw.slots) if raw.setting is None else raw.setting
        if rows.dtype.kind not in "iu" or not rows.size or rows.min() < 0 or rows.max() >= len(table):
            raise InputError(f"{name}: its settings must be row numbers from 0 to {len(table) - 1:,}")
        for row, expected in raw.checksums.items():
            if checksum(table, row) != expected:
                raise InputError(f"{name}: the circuit for setting {row} was made from another settings file")
        if raw.slots:
            rows = rows + start
        used, raw.setting = np.unique(rows, return_inverse=True)
        raw.settings = table[used]
        raw.table_order = "numbered"
        how = "in order" if raw.slots else "by row number"
        raw.notes.append(f"The results were matched {how} to {len(used):,} of {len(table):,} settings.")
        start += raw.slots


def _is_source(item: Any) -> bool:
    """Whether an item of a list is complete in itself, and not a row or the result of one circuit."""
    if isinstance(item, Mapping):
        return "outcomes" in item and native.has_table(item)
    return isinstance(item, str | os.PathLike | Shots) or getattr(item, "ndim", 0) == 3


def _label_in(path: str, options: Options) -> str | None:
    """The basis that a file is named after, such as `XZ.csv` or `run3_XZ.json.gz`."""
    if options.settings is not None:
        return None
    stem = os.path.basename(path).partition(".")[0]
    label = find_label(stem, options.letters)
    # One small letter, as in `x.csv`, is only a name.
    if label and (label.isupper() or len(label) > 1):
        return label
    return None


def _check_format(found: str, stated: str | None) -> None:
    family = found.partition("-")[0]
    if stated not in (None, found, family):
        raise InputError(f"holds {FORMATS[found]}, which does not agree with {option('format', stated)}")


def _pair_samples_with_bases(sources: list[Source], bases_files: list[_BasesFile], options: Options) -> None:
    """Give each file of samples its bases, and refuse bases that are left over."""
    samples = [source for source in sources if source.raw.format == "qucumber"]
    all_z = options.format == "qucumber" and not bases_files
    if options.settings is None:
        for source in samples:
            _take_bases(source, bases_files, all_z)
    for name, labels in bases_files:
        if not samples or len(np.unique(labels.characters, axis=0)) < len(labels.characters):
            raise InputError(f"{name}: holds bases without outcomes; give the file of samples beside it")
        samples[0].raw.notes.append(f"{name} lists distinct bases, and was not needed.")


def _take_bases(samples: Source, bases_files: list[_BasesFile], all_z: bool) -> None:
    """Move the first file of bases that has as many lines out of the list, and into the samples."""
    name, raw = samples
    shots, sites = raw.stored.values.shape
    lengths = [len(file.labels.characters) for file in bases_files]
    if shots in lengths:
        file = bases_files.pop(lengths.index(shots))
        raw.settings = Labels(file.labels.characters, _place_within(file))
        raw.notes.append(f"The bases are from {file.name}, line for line.")
    elif bases_files:
        raise InputError(
            f"{name}: has {shots:,} samples, but {bases_files[0].name} has {lengths[0]:,} "
            "bases; one is needed for each sample, and a list of the distinct bases will not do"
        )
    elif all_z and shots:
        raw.settings = parse_labels(["Z" * sites], str)
        raw.setting = np.zeros(shots, int)
        raw.notes.append("There is no file of bases, so every qubit was measured in Z.")
    else:
        raise InputError(
            f"{name}: holds outcomes without bases. Give the file of bases beside it, or "
            f"{option('settings')}, or {option('format', 'qucumber')} if every qubit was measured in Z"
        )


def _place_within(file: _BasesFile) -> Place:
    return lambda row: f"{file.labels.place(row)} of {file.name}"
