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

_QUBITS = re.compile(r"(q\(-?[0-9]+(, -?[0-9]+)?\)( \(d=[0-9]+\))?,?)+")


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
    for key, record in records.items():
        if record.ndim == 3 and record.shape[1] != 1:
            raise InputError(
                f"{place}: the key {key!r:.60} was measured {record.shape[1]} times in each repetition, and "
                "only one of them can be of the prepared state"
            )
        records[key] = record[:, 0] if record.ndim == 3 else record
    labelled = [key for key in records if find_label(key, options.letters)]
    if len(labelled) == 1:
        keys = labelled
        notes += [f"The measurement key {key!r:.60} was not read." for key in records if key not in keys]
    elif (
        all(_QUBITS.fullmatch(key) for key in records)
        or len({re.sub(r"[0-9]+", "", key) for key in records}) == 1
    ):
        keys = sorted(records, key=lambda key: [int(number) for number in re.findall(r"[0-9]+", key)])
    else:
        raise InputError(
            f"{place}: the measurement keys {list(records)!r:.100} do not show the order of the qubits; "
            "measure under one key, or number the keys"
        )
    circuit = CircuitResult.from_array(np.concatenate([records[key] for key in keys], 1), place, "cirq")
    if len(labelled) == 1:
        # A lone "z" or "x" on several qubits is only a name.
        label = find_label(keys[0], options.letters) or ""
        circuit.label = label if len(label) > 1 or circuit.stored.values.shape[1] == 1 else None
    elif all(_QUBITS.fullmatch(key) for key in keys):
        # Cirq's own keys list their qubits, in the order in which they were measured.
        names = [name for key in keys for name in re.findall(r"q\([^()]*\)", key)]
        places = [tuple(map(int, re.findall(r"-?[0-9]+", name))) for name in names]
        circuit.in_order(places).qubits = ", ".join(
            name for _, name in sorted(zip(places, names, strict=True))
        )
    elif len(keys) > 1 or "(" in keys[0]:
        circuit.qubits = ", ".join(keys)
    return circuit


def _record(record: Mapping[str, Any], place: str) -> np.ndarray:
    raw = bytes.fromhex(record["packed_digits"])
    if not record["binary"]:
        return unpack_npy(raw)
    shape = whole_numbers(record["shape"], limits.MAX_RECORDS, f"{place}: the shape")
    if (math.prod(shape) + 7) // 8 != len(raw):
        raise InputError(f"{place}: has {len(raw)} bytes of bits, which do not fill the shape {shape}")
    return np.unpackbits(np.frombuffer(raw, np.uint8), count=math.prod(shape)).reshape(shape)
