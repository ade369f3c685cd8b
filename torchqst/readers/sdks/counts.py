"""Nested data from JSON or from memory: counts keyed by basis, and the results of SDKs within them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import as_array
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import as_text, find_label, plain
from torchqst.readers.common.options import Options, option
from torchqst.readers.sdks import sdk_results
from torchqst.readers.sdks.circuit_results import CircuitResult, join

_LABEL_KEYS = ("basis", "bases", "setting", "settings", "pauli", "label", "labels")
_SHOT_KEYS = (
    *("counts", "measurement_counts", "histogram", "data", "results", "result"),
    *("memory", "samples", "measurements", "outcomes", "bitstrings"),
)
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
    if (found := sdk_results.read_results(data, path, options, notes)) is not None:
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
        yield from _labelled(data[0], _walk(data[1], path, options, notes, depth + 1))
    elif isinstance(data[0], list | tuple) and data[0] and isinstance(data[0][0], int | float | np.number):
        yield CircuitResult.from_array(as_array(data, place), place)
    else:
        for i, item in enumerate(data):
            yield from _walk(item, f"{path}[{i}]", options, notes, depth + 1)


def _walk_mapping(
    data: Mapping[Any, Any], path: str, options: Options, notes: list[str], depth: int
) -> Iterator[CircuitResult]:
    def inside(key: Any) -> Iterator[CircuitResult]:
        return _walk(data[key], f"{path}[{key!r:.60}]", options, notes, depth)

    named = {plain(key).lower(): key for key in data if isinstance(key, str)}
    label_key = next((named[name] for name in _LABEL_KEYS if name in named), None)
    shot_keys = [named[name] for name in _SHOT_KEYS if name in named]
    shot_keys = [key for key in shot_keys if not isinstance(data[key], _SCALAR)]
    used: set[Any] = set(shot_keys[:1])
    if shot_keys:
        circuits, labels = list(inside(shot_keys[0])), data.get(label_key)
        # Counts and memory are the same shots twice.
        for key in shot_keys[1:]:
            if _total(list(inside(key))) != _total(circuits):
                raise InputError(f"{path or 'the data'}: {shot_keys[0]!r} and {key!r} hold different shots")
        for circuit in circuits:
            scalars = {
                str(k): as_text(v) for k, v in data.items() if isinstance(v, _SCALAR) and k != label_key
            }
            circuit.conditions = scalars | circuit.conditions
        if isinstance(labels, list | tuple) and len(labels) == len(circuits) and not circuits[0].label:
            used.add(label_key)
            for label, circuit in zip(labels, circuits, strict=True):
                yield from _labelled(as_text(label), [circuit])
        elif isinstance(labels, str) or (isinstance(labels, list | tuple) and len(circuits) == 1):
            used.add(label_key)
            yield from _labelled(as_text(labels), circuits)
        else:
            yield from circuits
    for key, value in data.items():
        if key in used:
            continue
        if found := find_label(key, options.letters):
            yield from _labelled(found, _histogram(value, found, f"{path}[{key!r:.60}]") or inside(key))
        elif key not in shot_keys and _holds_shots(value, depth):
            raise InputError(
                f"{path}[{key!r:.60}] holds shots, but its key is not a basis of X, Y and Z; other letters "
                f"can be defined with {option('letters')}"
            )
        else:
            notes.append(f"The key {key!r:.60} was not read.")


def _histogram(value: Any, label: str, place: str) -> list[CircuitResult] | None:
    """A flat list with one count for each outcome of a basis, in the order of their numbers."""
    values = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(values, list | tuple) or len(values) != 2 ** min(len(label), 40):
        return None
    if not all(isinstance(item, int | float) for item in values):
        return None
    return [CircuitResult.from_counts({f"{k:0{len(label)}b}": n for k, n in enumerate(values)}, place)]


def _total(circuits: list[CircuitResult]) -> int:
    return sum(int(circuit.counts.sum()) for circuit in circuits)


def _labelled(label: str, circuits: Iterable[CircuitResult]) -> Iterator[CircuitResult]:
    for circuit in circuits:
        if circuit.label and find_label(circuit.label.upper(), label) != find_label(label.upper(), label):
            raise InputError(f"{circuit.place}: is labelled both {label!r:.60} and {circuit.label!r:.60}")
        circuit.label = label
        yield circuit


def _is_outcome(key: Any) -> bool:
    return bool(re.fullmatch(r"0x[0-9a-fA-F]+|(0b)?[\d\s,+\-_|>⟩()\[\]?]+|[ge]+", plain(as_text(key))))


def _is_counts(data: Mapping[Any, Any]) -> bool:
    return any(isinstance(value, _SCALAR) and _is_outcome(key) for key, value in data.items())


def _holds_shots(value: Any, depth: int) -> bool:
    """Whether leaving this value unread could lose shots."""
    if depth > limits.MAX_JSON_DEPTH:
        return True
    if isinstance(value, Mapping):
        bits = any(re.fullmatch(r"0x\w+|[01 +-]{2,}", as_text(key)) for key in value)
        counts = _is_counts(value) and (bits or all(isinstance(item, int) for item in value.values()))
        return counts or "packed_digits" in value or any(_holds_shots(v, depth + 1) for v in value.values())
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, list | tuple) and item for item in value):
            bits = all(bit in (0, 1, -1) for item in value for bit in item)
            return bits or _holds_shots(value[0], depth + 1)
        strings = bool(value) and all(isinstance(item, str) and _is_outcome(item) for item in value)
        return strings or any(_holds_shots(item, depth + 1) for item in value)
    return not isinstance(value, _SCALAR)
