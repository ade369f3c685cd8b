"""The results of Cirq, live or saved."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from
from torchqst.readers.common.notation import find_label, whole_numbers
from torchqst.readers.common.options import Options
from torchqst.readers.sdks.arrays import unpack_npy
from torchqst.readers.sdks.circuit_results import CircuitResult

# The key that Cirq makes when none is given, such as "q(0),q(1)".
_DEFAULT_KEY = re.compile(r"(q\(-?[0-9]+(, -?[0-9]+)?\)( \(d=[0-9]+\))?,?)+")


def read(data: Any, place: str, options: Options, notes: list[str]) -> CircuitResult | None:
    """The shots of a Cirq result, live or as `cirq.to_json` writes it, or None for other data."""
    if isinstance(data, Mapping) and ("cirq_type" in data or {"params", "records"} <= data.keys()):
        packed = data.get("records", data.get("measurements"))
        if packed is None:
            raise InputError(f"{place}: is a Cirq {data.get('cirq_type')!r:.40}, and not a result")
        records = {key: _record(value, f"{place}, key {key!r:.60}") for key, value in packed.items()}
    elif comes_from(data, "cirq", "Result"):
        records = dict(data.records)
    else:
        return None
    if not records:
        raise InputError(f"{place}: has no measurements")
    records = {key: _only_instance(record, key, place) for key, record in records.items()}

    labelled = [key for key in records if find_label(key, options.letters)]
    if len(labelled) != 1:
        return _from_numbered_keys(records, place)
    (basis_key,) = labelled
    notes += [f"The measurement key {key!r:.60} was not read." for key in records if key != basis_key]
    circuit = _side_by_side(records, [basis_key], place)
    label = find_label(basis_key, options.letters) or ""
    # A lone "z" or "x" on several qubits is only a name.
    if len(label) > 1 or circuit.stored.values.shape[1] == 1:
        circuit.label = label
    return circuit


def _only_instance(record: np.ndarray, key: str, place: str) -> np.ndarray:
    """Outcomes (shots, qubits), from a record that may be (shots, instances, qubits)."""
    if record.ndim != 3:
        return record
    if record.shape[1] != 1:
        raise InputError(
            f"{place}: the key {key!r:.60} was measured {record.shape[1]} times in each repetition, and "
            "only one of them can be of the prepared state"
        )
    return record[:, 0]


def _from_numbered_keys(records: Mapping[str, np.ndarray], place: str) -> CircuitResult:
    """The records of all keys, which must show the order of their qubits."""
    default_keys = all(_DEFAULT_KEY.fullmatch(key) for key in records)
    stems = {re.sub(r"[0-9]+", "", key) for key in records}
    if not default_keys and len(stems) > 1:
        raise InputError(
            f"{place}: the measurement keys {list(records)!r:.100} do not show the order of the qubits; "
            "measure under one key, or number the keys"
        )
    keys = sorted(records, key=lambda key: [int(number) for number in re.findall(r"[0-9]+", key)])
    circuit = _side_by_side(records, keys, place)
    if default_keys:
        # Cirq's own keys list their qubits, in the order in which they were measured.
        names = [name for key in keys for name in re.findall(r"q\([^()]*\)", key)]
        coordinates = [tuple(map(int, re.findall(r"-?[0-9]+", name))) for name in names]
        circuit.in_order(coordinates)
        circuit.qubits = ", ".join(name for _, name in sorted(zip(coordinates, names, strict=True)))
    elif len(keys) > 1 or "(" in keys[0]:
        circuit.qubits = ", ".join(keys)
    return circuit


def _side_by_side(records: Mapping[str, np.ndarray], keys: list[str], place: str) -> CircuitResult:
    outcomes = np.concatenate([records[key] for key in keys], axis=1)
    return CircuitResult.from_array(outcomes, place, "cirq")


def _record(record: Mapping[str, Any], place: str) -> np.ndarray:
    raw = bytes.fromhex(record["packed_digits"])
    if not record["binary"]:
        return unpack_npy(raw)
    shape = whole_numbers(record["shape"], limits.MAX_RECORDS, f"{place}: the shape")
    if (math.prod(shape) + 7) // 8 != len(raw):
        raise InputError(f"{place}: has {len(raw)} bytes of bits, which do not fill the shape {shape}")
    return np.unpackbits(np.frombuffer(raw, np.uint8), count=math.prod(shape)).reshape(shape)
