"""The results of the SDKs, live or saved, and Qiskit's in particular. No SDK is imported."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from
from torchqst.readers.common.notation import Outcomes, find_label
from torchqst.readers.common.options import Options
from torchqst.readers.sdks import braket_results, cirq_results, experiments
from torchqst.readers.sdks.arrays import unpack_npy
from torchqst.readers.sdks.circuit_results import CircuitResult

# What `measurement_circuits` calls its classical register, and its key in a circuit's metadata.
REGISTER = "torchqst"
LAYOUT = "torchqst_qubits"  # The key of the physical qubits that it measures.
COUPLING = "torchqst_coupling"  # That of the pairs of qubits that its gates couple.
_SAMPLER_TYPES = ("PrimitiveResult", "SamplerPubResult", "PubResult", "DataBin", "BitArray")
# Bytes of memory for each packed byte: eight bits, each a byte, and one copy of them.
_UNPACKED = 16
_BLOCK_BYTES = 4096  # Compressed bytes that are unpacked between two checks of the size.
_EXPERIMENT_KEYS = {"m_idx", "p_idx", "composite_metadata", "state_label"}
_BASIS_WORDS = ("bas", "pauli", "setting")  # A key of metadata with one of these in it holds the basis.


def read_results(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult] | None:
    """The shots in a result of one of the SDKs, or None for other data."""
    circuits = _qiskit(data, path, options, notes)
    if circuits is not None:
        return circuits
    place = path or "the result"
    circuit = cirq_results.read(data, place, options, notes)
    return [circuit] if circuit else braket_results.read(data, place)


def _qiskit(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult] | None:
    """The shots of anything that Qiskit made, or None for other data."""
    if type(data) in (list, tuple):
        return None
    if type(data) is not dict:
        if comes_from(data, "qiskit", "Counts"):
            return [CircuitResult.from_counts(data, path or "the counts", "qiskit")]
        if comes_from(data, "qiskit_experiments", "ExperimentData"):
            return experiments.read(data, path, options, notes)
        if comes_from(data, "qiskit", "Result"):
            data = data.to_dict()
        elif any(comes_from(data, "qiskit", name) for name in _SAMPLER_TYPES):
            return _sampler(data, path, options)
    if not isinstance(data, Mapping):
        return None
    if data.get("__type__") in _SAMPLER_TYPES:
        return _sampler(data, path, options)
    results = data.get("results")
    if isinstance(results, list) and any(map(_is_circuit_result, results)):
        return [_circuit_result(one, f"{path}['results'][{i}]", options) for i, one in enumerate(results)]
    if _is_circuit_result(data):
        return [_circuit_result(data, path or "the result", options)]
    metadata = data.get("metadata")
    if isinstance(metadata, Mapping) and _EXPERIMENT_KEYS & metadata.keys():
        return experiments.read_circuit(data, path or "the data", notes)
    return None


def unpack_bits(packed: np.ndarray, width: int) -> np.ndarray:
    """The bytes (..., shots, bytes) of a `BitArray` as bits (..., shots, width), with bit 0 last."""
    if packed.dtype != np.uint8 or packed.ndim < 2 or not 0 < width <= 8 * packed.shape[-1] < width + 8:
        raise InputError(f"{packed.dtype} with shape {packed.shape} is not a BitArray of {width} bits")
    limits.check_memory("unpacking the bits", _UNPACKED * packed.size)
    return np.unpackbits(packed, axis=-1)[..., -width:]


def _is_circuit_result(data: Any) -> bool:
    return isinstance(data, Mapping) and {"data", "success", "shots"} <= data.keys()


def _circuit_result(result: Mapping[str, Any], place: str, options: Options) -> CircuitResult:
    header = result.get("header") or {}
    data = result["data"]
    if not result["success"]:
        raise InputError(f"{place}: the circuit failed, with status {result.get('status')!r:.100}")
    if "counts" in data:
        circuit = CircuitResult.from_counts(data["counts"], place, "qiskit")
    elif data.get("memory") and isinstance(data["memory"][0], str):
        circuit = CircuitResult.from_strings(data["memory"], place, "qiskit")
    else:
        raise InputError(f"{place}: has no counts; the circuit must end in measurements that give bits")
    circuit.fix_width(header.get("memory_slots"))
    if registers := header.get("creg_sizes"):
        # The last register is printed on the left.
        name, size = registers[-1]
        if name == REGISTER:
            circuit.stored = Outcomes(circuit.stored.values[:, : int(size)])
    return _identify(circuit, header.get("metadata"), header.get("name"), options)


def _identify(circuit: CircuitResult, metadata: Any, name: Any, options: Options) -> CircuitResult:
    """The circuit, with what its metadata and name say of its setting, qubits and conditions."""
    if not isinstance(metadata, Mapping):
        metadata = {}
    circuit.conditions = {
        str(key): str(value) for key, value in metadata.items() if isinstance(value, str | int | float)
    }
    if LAYOUT in metadata:
        circuit.qubits = f"the physical qubits {', '.join(map(str, reversed(metadata[LAYOUT])))}"
    circuit.coupling = metadata.get(COUPLING, ())
    if REGISTER in metadata:
        row, checksum = metadata[REGISTER]
        circuit.row = (int(row), int(checksum))
    else:
        circuit.label = _basis_label(metadata, name, circuit.place, options)
    return circuit


def _basis_label(metadata: Mapping[Any, Any], name: Any, place: str, options: Options) -> str | None:
    """Qiskit has no field for the basis, so look where people put it."""
    texts = [
        value for key, value in metadata.items() if any(word in str(key).lower() for word in _BASIS_WORDS)
    ]
    if not texts:
        texts = [metadata.get("label"), name]
    spelling_of = {}
    for text in texts:
        if label := find_label(text, options.letters):
            spelling_of[label.upper()] = label
    if len(spelling_of) > 1:
        raise InputError(f"{place}: is labelled both {' and '.join(spelling_of):.120}")
    if spelling_of:
        return next(iter(spelling_of.values()))
    return find_label(name, options.letters)


def _sampler(data: Any, path: str, options: Options, metadata: Any = None) -> list[CircuitResult]:
    """A `SamplerV2` result or a part of one, live or as `RuntimeEncoder` writes it."""
    saved = data["__value__"] if isinstance(data, dict) else None
    if saved:
        kind = data["__type__"]
    else:
        kind = next(name for name in _SAMPLER_TYPES if comes_from(data, "qiskit", name))
    if kind == "PrimitiveResult":
        pubs = saved["pub_results"] if saved else data
        return [circuit for i, pub in enumerate(pubs) for circuit in _sampler(pub, f"{path}[{i}]", options)]
    if kind.endswith("PubResult"):
        data_bin = saved["data"] if saved else data.data
        pub_metadata = saved["metadata"] if saved else data.metadata
        return _sampler(data_bin, path, options, pub_metadata.get("circuit_metadata"))

    place = path or "the result"
    registers = _registers(data, kind, saved)
    if not registers:
        raise InputError(f"{place}: has no classical register; the circuit must end in measurements")
    # Later registers hold the higher bits, which Qiskit prints on the left.
    bits = np.concatenate([_register_bits(register, place) for register in reversed(registers)], -1)
    parameter_sets = bits.reshape(-1, *bits.shape[-2:])
    circuits = [CircuitResult.from_array(outcomes, place, "qiskit") for outcomes in parameter_sets]
    # One label cannot describe several sets of parameters.
    if len(circuits) == 1:
        _identify(circuits[0], metadata, None, options)
    return circuits


def _registers(data: Any, kind: str, saved: Any) -> list[Any]:
    """The registers to read, in the circuit's order: the project's own if it is there, or else all."""
    if kind == "BitArray":
        return [data]
    by_name = saved["fields"] if saved else dict(data.items())
    if REGISTER in by_name:
        return [by_name[REGISTER]]
    # A file may have sorted its keys.
    names = saved.get("field_names", by_name) if saved and kind == "DataBin" else by_name
    return [by_name[name] for name in names]


def _register_bits(register: Any, place: str) -> np.ndarray:
    """The bits (..., shots, width) of a live or saved `BitArray`."""
    if comes_from(register, "qiskit", "BitArray"):
        return unpack_bits(register.array, register.num_bits)
    if not isinstance(register, dict) or register.get("__type__") != "BitArray":
        raise InputError(f"{place}: holds no bits; shots come from a sampler")
    saved = register["__value__"]
    compressed = base64.b64decode(saved["array"]["__value__"])
    _check_unpacked_size(compressed)
    packed = unpack_npy(zlib.decompress(compressed))
    return unpack_bits(packed, saved["num_bits"])


def _check_unpacked_size(compressed: bytes) -> None:
    """Find the size in a first pass that keeps nothing."""
    stream = zlib.decompressobj()
    size = 0
    for start in range(0, len(compressed), _BLOCK_BYTES):
        size += len(stream.decompress(compressed[start : start + _BLOCK_BYTES]))
        limits.check_range("the unpacked size in bytes", size, 0, limits.MAX_UNPACKED_BYTES)
        # Beside the bits, the bytes are held twice: as a file and as an array.
        limits.check_memory("unpacking it", (_UNPACKED + 2) * size)
