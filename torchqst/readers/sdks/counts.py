"""Nested data from JSON or from memory: counts keyed by basis, and the results of SDKs within them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import as_array
from torchqst.readers.common.notation import as_text, find_label, plain
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.sdks import sdk_results
from torchqst.readers.sdks.circuit_results import CircuitResult, join

_LABEL_KEYS = ("basis", "bases", "setting", "settings", "pauli", "label", "labels")
# The first of these that a mapping has is read.
_SHOT_KEYS = (
    "counts",
    "measurement_counts",
    "histogram",
    "data",
    "results",
    "result",
    "memory",
    "samples",
    "measurements",
    "outcomes",
    "bitstrings",
)
# No list is as long as 2 to this power, so a longer label need not be raised to it.
_MOST_HISTOGRAM_SITES = 40
_SCALAR = str | int | float | np.generic | None


def read_nested(data: Any, options: Options) -> RawShots:
    """All shots within mappings and lists."""
    notes: list[str] = []
    circuits = list(_walk(data, "", options, notes, 0))
    if options.label and len(circuits) == 1 and not (circuits[0].label or circuits[0].row):
        circuits[0].label = options.label
        notes.append(f"The basis {options.label} is from the file's name.")
    return join(circuits, options, list(dict.fromkeys(notes)))


def _walk(data: Any, path: str, options: Options, notes: list[str], depth: int) -> Iterator[CircuitResult]:
    limits.check_range("the depth of nesting", depth, 0, limits.MAX_JSON_DEPTH)
    place = path or "the data"
    found = sdk_results.read_results(data, path, options, notes)
    if found is not None:
        yield from found
    elif isinstance(data, Mapping):
        if not data or _is_counts(data):
            yield CircuitResult.from_counts(data, place)
        else:
            yield from _walk_mapping(data, path, options, notes, depth + 1)
    elif hasattr(data, "__array__") and not isinstance(data, np.generic):
        array = as_array(data, place)
        if array.dtype.kind in "biuf":
            yield CircuitResult.from_array(array, place)
        else:
            yield from _walk(array.tolist(), path, options, notes, depth + 1)
    elif not isinstance(data, list | tuple):
        raise InputError(f"{place}: expected counts or a list of shots, got {data!r:.60}")
    elif all(isinstance(item, str) for item in data):
        yield CircuitResult.from_strings(data, place)
    elif len(data) == 2 and isinstance(data[0], str):
        label, shots = data
        yield from _labelled(label, _walk(shots, path, options, notes, depth + 1))
    elif _starts_with_number(data[0]):
        yield CircuitResult.from_array(as_array(data, place), place)
    else:
        for i, item in enumerate(data):
            yield from _walk(item, f"{path}[{i}]", options, notes, depth + 1)


def _walk_mapping(
    data: Mapping[Any, Any], path: str, options: Options, notes: list[str], depth: int
) -> Iterator[CircuitResult]:
    """The shots under a key such as `counts`, and those under keys that are bases."""

    def path_of(key: Any) -> str:
        return f"{path}[{key!r:.60}]"

    def inside(key: Any) -> Iterator[CircuitResult]:
        return _walk(data[key], path_of(key), options, notes, depth)

    key_named = {plain(key).lower(): key for key in data if isinstance(key, str)}
    label_key = next((key_named[name] for name in _LABEL_KEYS if name in key_named), None)
    shot_keys = [key_named[name] for name in _SHOT_KEYS if name in key_named]
    shot_keys = [key for key in shot_keys if not isinstance(data[key], _SCALAR)]
    used: set[Any] = set()
    if shot_keys:
        main_key, *other_keys = shot_keys
        used.add(main_key)
        circuits = list(inside(main_key))
        # Counts and memory are the same shots twice.
        for key in other_keys:
            if _total(list(inside(key))) != _total(circuits):
                raise InputError(f"{path or 'the data'}: {main_key!r} and {key!r} hold different shots")
        scalars = {
            str(key): as_text(value)
            for key, value in data.items()
            if isinstance(value, _SCALAR) and key != label_key
        }
        for circuit in circuits:
            circuit.conditions = scalars | circuit.conditions
        labels = _label_for_each(circuits, data.get(label_key))
        if labels is None:
            yield from circuits
        else:
            used.add(label_key)
            for label, circuit in zip(labels, circuits, strict=True):
                yield from _labelled(label, [circuit])

    for key, value in data.items():
        if key in used:
            continue
        if basis := find_label(key, options.letters):
            yield from _labelled(basis, _histogram(value, basis, path_of(key)) or inside(key))
        elif key not in shot_keys and _holds_shots(value, depth):
            raise InputError(
                f"{path_of(key)} holds shots, but its key is not a basis of X, Y and Z; other letters "
                f"can be defined with {option('letters')}"
            )
        else:
            notes.append(f"The key {key!r:.60} was not read.")


def _label_for_each(circuits: list[CircuitResult], labels: Any) -> list[str] | None:
    """The labels in the value of a key such as `basis`, or None if it does not fit the circuits."""
    if isinstance(labels, str):
        return [labels] * len(circuits)
    if not isinstance(labels, list | tuple):
        return None
    if len(labels) == len(circuits) and not circuits[0].label:
        return [as_text(label) for label in labels]
    if len(circuits) == 1:
        # The list holds the letters of one label.
        return [as_text(labels)]
    return None


def _starts_with_number(row: Any) -> bool:
    return isinstance(row, list | tuple) and len(row) > 0 and isinstance(row[0], int | float | np.number)


def _histogram(value: Any, label: str, place: str) -> list[CircuitResult] | None:
    """A flat list with one count for each outcome of a basis, in the order of their numbers."""
    values = value.tolist() if isinstance(value, np.ndarray) else value
    sites = len(label)
    if not isinstance(values, list | tuple) or len(values) != 2 ** min(sites, _MOST_HISTOGRAM_SITES):
        return None
    if not all(isinstance(item, int | float) for item in values):
        return None
    counts = {f"{outcome:0{sites}b}": count for outcome, count in enumerate(values)}
    return [CircuitResult.from_counts(counts, place)]


def _total(circuits: list[CircuitResult]) -> int:
    return sum(int(circuit.counts.sum()) for circuit in circuits)


def _labelled(label: str, circuits: Iterable[CircuitResult]) -> Iterator[CircuitResult]:
    for circuit in circuits:
        if circuit.label and not _same_basis(circuit.label, label):
            raise InputError(f"{circuit.place}: is labelled both {label!r:.60} and {circuit.label!r:.60}")
        circuit.label = label
        yield circuit


def _same_basis(earlier: str, label: str) -> bool:
    """Whether two labels differ only in case and punctuation. Every letter of `label` counts as defined."""
    return find_label(earlier.upper(), defined=label) == find_label(label.upper(), defined=label)


def _is_outcome(key: Any) -> bool:
    return bool(re.fullmatch(r"0x[0-9a-fA-F]+|(0b)?[\d\s,+\-_|>⟩()\[\]?]+|[ge]+", plain(as_text(key))))


def _is_counts(data: Mapping[Any, Any]) -> bool:
    return any(isinstance(value, _SCALAR) and _is_outcome(key) for key, value in data.items())


def _holds_shots(value: Any, depth: int) -> bool:
    """Whether leaving this value unread could lose shots."""
    if depth > limits.MAX_JSON_DEPTH:
        return True
    if isinstance(value, Mapping):
        return _mapping_holds_shots(value, depth)
    if isinstance(value, list | tuple):
        return _list_holds_shots(value, depth)
    return not isinstance(value, _SCALAR)


def _mapping_holds_shots(data: Mapping[Any, Any], depth: int) -> bool:
    is_cirq_record = "packed_digits" in data
    keys_are_bits = any(re.fullmatch(r"0x\w+|[01 +-]{2,}", as_text(key)) for key in data)
    values_are_whole = all(isinstance(value, int) for value in data.values())
    if is_cirq_record or (_is_counts(data) and (keys_are_bits or values_are_whole)):
        return True
    return any(_holds_shots(value, depth + 1) for value in data.values())


def _list_holds_shots(items: Sequence[Any], depth: int) -> bool:
    if not items:
        return False
    if all(isinstance(item, list | tuple) and item for item in items):
        rows_are_bits = all(bit in (0, 1, -1) for row in items for bit in row)
        return rows_are_bits or _holds_shots(items[0], depth + 1)
    if all(isinstance(item, str) and _is_outcome(item) for item in items):
        return True
    return any(_holds_shots(item, depth + 1) for item in items)
