"""One way in for shots of every format."""

import dataclasses
import itertools
import operator
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots, repeats
from torchqst.readers.common.conventions import interpret
from torchqst.readers.common.letters import define_letters
from torchqst.readers.common.notation import Labels
from torchqst.readers.common.options import ENDS, FORMATS, STORED_VALUES, Options, option
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.common.safe_io import PathLike, naming
from torchqst.readers.common.selection import NoRowsError, parse_where
from torchqst.readers.plans import read_plan
from torchqst.readers.sources import Source, attach_settings, gather_sources

# Every pair of sources is compared for shared shots, which a long list of single results would not repay.
_MOST_COMPARED = 50
# No cell holds this, so asking for it lists the values that there are.
_ABSENT_VALUE = "\0"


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
    _check_choice("format", format, tuple(FORMATS))
    _check_choice("qubit0", qubit0, ENDS)
    _check_choice("label_qubit0", label_qubit0, ENDS)
    names_a_level = isinstance(outcome0, str) and not outcome0.lstrip("+-").isdigit()
    if not names_a_level:
        _check_choice("outcome0", outcome0, STORED_VALUES)
    table = None
    if settings is not None:
        table, _ = read_plan(settings)
    options = Options(
        format=format,
        qubit0=qubit0,
        label_qubit0=label_qubit0,
        outcome0=outcome0,
        bits=_parse_bits(bits),
        letters=define_letters(letters),
        settings=table,
        where=parse_where(where),
    )
    if isinstance(source, Shots) and options == Options():
        return source

    sources, notes = gather_sources(source, options)
    if table is not None:
        attach_settings(sources, table)
    if options.letters:
        _check_letters_are_needed(sources)

    parts = []
    for name, raw in sources:
        with naming(name):
            part = interpret(raw, _options_for(raw, sources, options), name)
        parts.append(part)
        for alert in raw.alerts:
            warnings.warn(f"{name}: {alert}", stacklevel=2)
        _check_same_sites(name, part, sources[0].name, parts[0])
    _check_where(options)

    if len(parts) > 1 and any(part.calibration is not None for part in parts):
        notes.append("The readout calibrations among the sources are added up, and apply to all their shots.")
    if warning := _warning_of_shared_shots(sources, parts):
        notes.append(warning)
        warnings.warn(warning, stacklevel=2)
    shots = Shots.concatenate(parts)
    shots.notes = (*notes, *shots.notes)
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
    options["where"] = parse_where(options.get("where")) | {column: _ABSENT_VALUE}
    try:
        read_shots(source, **options)
    except NoRowsError as error:
        return list(error.matched.get(column, ()))
    return []


def _check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{option(name)} must be one of {', '.join(map(str, choices))}, got {value!r}")


def _check_letters_are_needed(sources: list[Source]) -> None:
    # A table of projectors, which has an exposure, has used the letters already.
    if not any(isinstance(raw.settings, Labels) or "exposure" in raw.extras for _, raw in sources):
        raise InputError(f"{option('letters')} is given, but the shots have no basis letters to define")


def _check_same_sites(name: str, part: Shots, first_name: str, first: Shots) -> None:
    def describe(shots: Shots) -> str:
        return f"{shots.sites} sites of dimension {shots.dim} with {shots.settings.results} outcomes each"

    if describe(part) != describe(first):
        raise InputError(f"{name}: has {describe(part)}, but {first_name} has {describe(first)}")


def _check_where(options: Options) -> None:
    if missing := [name for name in options.where if name not in options.matched]:
        raise InputError(f"{option('where')} names the column {missing[0]!r}, which the shots do not have")


def _warning_of_shared_shots(sources: list[Source], parts: list[Shots]) -> str | None:
    """A warning about the first source whose shots are in another too."""
    if len(parts) > _MOST_COMPARED:
        return None
    for i, j in itertools.permutations(range(len(parts)), 2):
        if sources[i].name != sources[j].name and repeats(parts[i], parts[j]):
            return (
                f"{sources[i].name}: WARNING: the same shots are in {sources[j].name}. They now count "
                "twice, which makes every interval too narrow; leave one of the two out."
            )
    return None


def _parse_bits(bits: Iterable[int] | str | None) -> tuple[int, ...] | None:
    if bits is None:
        return None
    try:
        chosen = _bits_in_text(bits) if isinstance(bits, str) else [operator.index(bit) for bit in bits]
    except (TypeError, ValueError):
        chosen = []
    if not chosen or min(chosen) < 0 or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{option('bits')} must be different bit numbers such as 0,2 or 1-4, got {bits!r:.60}"
        )
    return tuple(chosen)


def _bits_in_text(text: str) -> list[int]:
    """The numbers in a text such as `1-4,7`. A range may run downwards."""
    chosen: list[int] = []
    for part in re.split(r"[,\s]+", text.strip()):
        ends = [int(end) for end in part.split("-", 1)]
        first, last = ends[0], ends[-1]
        limits.check_range("a bit", max(first, last, len(chosen)), 0, limits.MAX_SITES)
        step = 1 if first <= last else -1
        chosen += range(first, last + step, step)
    return chosen


def _options_for(raw: RawShots, sources: list[Source], options: Options) -> Options:
    """Among sources of several formats, an option is meant for those that can need it."""
    others = [source.raw for source in sources if source.raw.format != raw.format]
    if not raw.strings and any(other.strings for other in others):
        options = dataclasses.replace(options, qubit0=None, label_qubit0=None)
    if raw.table_order != "label" and any(other.table_order == "label" for other in others):
        options = dataclasses.replace(options, label_qubit0=None)
    if raw.outcome0 is not None and any(other.outcome0 is None for other in others):
        options = dataclasses.replace(options, outcome0=None)
    if others and options.qubit0 and raw.qubit0 not in (None, options.qubit0):
        raw.alerts.append(
            f"{option('qubit0', options.qubit0)} applies to this source too, against the usual order of its "
            "format. Convert sources one by one if their orders differ."
        )
    return options
