"""Results of Qiskit, qiskit-experiments, Cirq and Braket, live or saved. None of them is imported."""

import base64
import math
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from
from torchqst.measurement.settings import as_array
from torchqst.readers.arrays import unpack_npy
from torchqst.readers.circuit_results import CircuitResult
from torchqst.readers.notation import Outcomes, find_label, whole_numbers
from torchqst.readers.options import Options, option

# What `measurement_circuits` calls its classical register, and its key in a circuit's metadata.
REGISTER = "torchqst"
_SAMPLER_TYPES = ("PrimitiveResult", "SamplerPubResult", "PubResult", "DataBin", "BitArray")
# Bytes of memory for each packed byte: eight bits, each a byte, and one copy of them.
_UNPACKED = 16


def read_results(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult] | None:
    """The shots in a result of one of the SDKs, or None for other data."""
    if (circuits := _qiskit(data, path, options, notes)) is not None:
        return circuits
    place = path or "the result"
    circuit = _cirq(data, place, options, notes) or _braket(data, place)
    return [circuit] if circuit else None


def _qiskit(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult] | None:
    """The shots of anything that Qiskit made, or None for other data."""
    if type(data) in (list, tuple):
        return None
    if type(data) is not dict:
        if comes_from(data, "qiskit", "Counts"):
            return [CircuitResult.from_counts(data, path or "the counts", "qiskit")]
        if comes_from(data, "qiskit_experiments", "ExperimentData"):
            return _experiment(data, path, options, notes)
        if comes_from(data, "qiskit", "Result"):
            data = data.to_dict()
        elif any(comes_from(data, "qiskit", name) for name in _SAMPLER_TYPES):
            return _sampler(data, path, options)
    if not isinstance(data, Mapping):
        return None
    if data.get("__type__") in _SAMPLER_TYPES:
        return _sampler(data, path, options)
    if isinstance(results := data.get("results"), list) and any(map(_is_circuit_result, results)):
        return [_circuit_result(one, f"{path}['results'][{i}]", options) for i, one in enumerate(results)]
    if _is_circuit_result(data):
        return [_circuit_result(data, path or "the result", options)]
    if isinstance(metadata := data.get("metadata"), Mapping) and (
        {"m_idx", "p_idx", "composite_metadata", "state_label"} & metadata.keys()
    ):
        return _tomography_circuit(data, path or "the data", notes)
    return None


def unpack_bits(packed: np.ndarray, width: int) -> np.ndarray:
    """The bytes (..., shots, bytes) of a `BitArray` as bits (..., shots, width), with bit 0 last."""
    if packed.dtype != np.uint8 or packed.ndim < 2 or not 0 < width <= 8 * packed.shape[-1] < width + 8:
        raise InputError(f"{packed.dtype} with shape {packed.shape} is not a BitArray of {width} bits")
    limits.check_memory("unpacking the bits", _UNPACKED * packed.size)
    return np.unpackbits(packed, axis=-1)[..., -width:]


def _is_circuit_result(data: Any) -> bool:
    return isinstance(data, Mapping) and {"data", "success"} <= data.keys() and "shots" in data


def _circuit_result(result: Mapping[str, Any], place: str, options: Options) -> CircuitResult:
    header, data = result.get("header") or {}, result["data"]
    if not result["success"]:
        raise InputError(f"{place}: the circuit failed, with status {result.get('status')!r:.100}")
    if "counts" in data:
        circuit = CircuitResult.from_counts(data["counts"], place, "qiskit")
    elif data.get("memory") and isinstance(data["memory"][0], str):
        circuit = CircuitResult.from_strings(data["memory"], place, "qiskit")
    else:
        raise InputError(f"{place}: has no counts; the circuit must end in measurements that give bits")
    circuit.fix_width(header.get("memory_slots"))
    name, size = (header.get("creg_sizes") or [(None, 0)])[-1]
    if name == REGISTER:
        circuit.stored = Outcomes(circuit.stored.values[:, : int(size)])
    return _identify(circuit, header.get("metadata"), header.get("name"), options)


def _identify(circuit: CircuitResult, metadata: Any, name: Any, options: Options) -> CircuitResult:
    """Qiskit has no field for the basis, so look where people put it."""
    metadata = metadata if isinstance(metadata, Mapping) else {}
    if REGISTER in metadata:
        row, checksum = metadata[REGISTER]
        circuit.row = int(row), int(checksum)
        return circuit
    keys = [key for key in metadata if any(word in str(key).lower() for word in ("bas", "pauli", "setting"))]
    texts = [metadata[key] for key in keys] or [metadata.get("label"), name]
    labels = {label.upper(): label for text in texts if (label := find_label(text, options.letters))}
    if len(labels) > 1:
        raise InputError(f"{circuit.place}: is labelled both {' and '.join(labels):.120}")
    circuit.label = next(iter(labels.values()), None) or find_label(name, options.letters)
    return circuit


def _sampler(data: Any, path: str, options: Options, metadata: Any = None) -> list[CircuitResult]:
    """A `SamplerV2` result or a part of one, live or as `RuntimeEncoder` writes it."""
    saved = data["__value__"] if isinstance(data, dict) else None
    kind = data["__type__"] if saved else next(n for n in _SAMPLER_TYPES if comes_from(data, "qiskit", n))
    if kind == "PrimitiveResult":
        pubs = saved["pub_results"] if saved else data
        return [circuit for i, pub in enumerate(pubs) for circuit in _sampler(pub, f"{path}[{i}]", options)]
    if kind.endswith("PubResult"):
        inner, about = (saved["data"], saved["metadata"]) if saved else (data.data, data.metadata)
        return _sampler(inner, path, options, about.get("circuit_metadata"))
    registers = {"": data} if kind == "BitArray" else saved["fields"] if saved else dict(data.items())
    chosen = [registers[REGISTER]] if REGISTER in registers else list(registers.values())
    place = path or "the result"
    if not chosen:
        raise InputError(f"{place}: has no classical register; the circuit must end in measurements")
    # Later registers hold the higher bits, which Qiskit prints on the left.
    bits = np.concatenate([_register(register, place) for register in reversed(chosen)], -1)
    sets = bits.reshape(-1, *bits.shape[-2:])
    circuits = [CircuitResult.from_array(one, place, "qiskit") for one in sets]
    # One label cannot describe several sets of parameters.
    return [_identify(circuits[0], metadata, None, options)] if len(circuits) == 1 else circuits


def _register(register: Any, place: str) -> np.ndarray:
    if comes_from(register, "qiskit", "BitArray"):
        return unpack_bits(register.array, register.num_bits)
    if not isinstance(register, dict) or register.get("__type__") != "BitArray":
        raise InputError(f"{place}: holds no bits; shots come from a sampler")
    compressed = base64.b64decode(register["__value__"]["array"]["__value__"])
    size, stream = 0, zlib.decompressobj()
    # A first pass that keeps nothing finds the unpacked size.
    for start in range(0, len(compressed), 4096):
        size += len(stream.decompress(compressed[start : start + 4096]))
        limits.check_range("the unpacked size in bytes", size, 0, limits.MAX_UNPACKED_BYTES)
        limits.check_memory("unpacking it", (_UNPACKED + 2) * size)
    return unpack_bits(unpack_npy(zlib.decompress(compressed)), register["__value__"]["num_bits"])


def _experiment(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult]:
    basis = getattr(data.experiment, "_meas_circ_basis", None)
    if basis is not None and type(basis).__name__ != "PauliMeasurementBasis" and not options.letters:
        raise InputError(
            f"the experiment has its own measurement basis; define its indices with {option('letters')}"
        )
    results = data.block_for_results().data()
    return [c for i, one in enumerate(results) for c in _tomography_circuit(one, f"{path}[{i}]", notes)]


def _tomography_circuit(data: Mapping[str, Any], place: str, notes: list[str]) -> list[CircuitResult]:
    metadata = data["metadata"]
    while "composite_metadata" in metadata:
        if len(metadata["composite_metadata"]) != 1 or metadata.get("composite_clbits"):
            raise InputError(f"{place}: is from a parallel experiment; read one of its child_data() instead")
        if metadata.get("experiment_type") == "BatchExperiment" and metadata["composite_index"] != [0]:
            raise InputError(f"{place}: is from a batch of experiments; read one of its child_data() instead")
        metadata = metadata["composite_metadata"][0]
    if "p_idx" in metadata:
        raise InputError(f"{place}: has `p_idx`, so this is process tomography and not the data of one state")
    if "state_label" in metadata and "m_idx" not in metadata:
        notes.append("Skipped the readout calibration circuits; the shots are not corrected by them.")
        return []
    if metadata.get("cond_clbits"):
        raise InputError(
            f"{place}: has `cond_clbits`, so it holds a different state for each of their values"
        )
    if "counts" in data:
        circuit = CircuitResult.from_counts(data["counts"], place, "qiskit-experiments")
    else:
        circuit = CircuitResult.from_strings(data["memory"], place, "qiskit-experiments")
    codes = whole_numbers(metadata["m_idx"], 9, f"{place}: m_idx")
    circuit.label = "".join(map(str, reversed(codes)))
    if circuit.counts.size:
        values, bits = circuit.stored.values, metadata.get("clbits") or range(len(codes))
        if circuit.stored.open_width:
            circuit.fix_width(max(values.shape[1], max(map(int, bits)) + 1))
            values = circuit.stored.values
        bits = whole_numbers(bits, values.shape[1] - 1, f"{place}: clbits")
        circuit.stored = Outcomes(values[:, [-1 - bit for bit in reversed(bits)]])
        if len(bits) < values.shape[1]:
            notes.append(
                f"Only the classical bits {bits} belong to the tomography; the others were not read."
            )
    return [circuit]


def _cirq(data: Any, place: str, options: Options, notes: list[str]) -> CircuitResult | None:
    """The shots of a Cirq result, live or as `cirq.to_json` writes it, or None for other data."""
    if isinstance(data, Mapping) and ("cirq_type" in data or {"params", "records"} <= data.keys()):
        packed = data.get("records", data.get("measurements"))
        if packed is None:
            raise InputError(f"{place}: is a Cirq {data.get('cirq_type')!r:.40}, and not a result")
        records = {key: _cirq_record(value, f"{place}, key {key!r:.60}") for key, value in packed.items()}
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
    elif len({re.sub(r"[0-9]+", "", key) for key in records}) == 1:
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
    elif len(keys) > 1 or "(" in keys[0]:
        circuit.qubits = ", ".join(keys)
    return circuit


def _cirq_record(record: Mapping[str, Any], place: str) -> np.ndarray:
    raw = bytes.fromhex(record["packed_digits"])
    if not record["binary"]:
        return unpack_npy(raw)
    shape = whole_numbers(record["shape"], limits.MAX_RECORDS, f"{place}: the shape")
    if (math.prod(shape) + 7) // 8 != len(raw):
        raise InputError(f"{place}: has {len(raw)} bytes of bits, which do not fill the shape {shape}")
    return np.unpackbits(np.frombuffer(raw, np.uint8), count=math.prod(shape)).reshape(shape)


def _braket(data: Any, place: str) -> CircuitResult | None:
    """The shots of a Braket result, live or as the service's `results.json`, or None for other data."""
    if isinstance(data, Mapping) and "measuredQubits" in data:
        if not data.get("measurements"):
            raise InputError(f"{place}: has no `measurements`; save the task's measurement_counts instead")
        circuit = CircuitResult.from_array(as_array(data["measurements"], place), place, "braket")
        qubits = data["measuredQubits"]
    elif hasattr(data, "measurement_counts") and hasattr(data, "measured_qubits"):
        if data.measurement_counts is None:
            raise InputError(f"{place}: has no measurements; run the task with shots above 0")
        circuit = CircuitResult.from_counts(data.measurement_counts, place, "braket")
        qubits = data.measured_qubits
    else:
        return None
    # Braket leaves out a qubit that no gate touches, so the columns can differ from basis to basis.
    circuit.qubits = "qubits " + ", ".join(str(int(qubit)) for qubit in qubits)
    return circuit
