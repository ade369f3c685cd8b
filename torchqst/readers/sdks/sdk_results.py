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


def read_results(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult] | None:
    """The shots in a result of one of the SDKs, or None for other data."""
    if (circuits := _qiskit(data, path, options, notes)) is not None:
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
    if isinstance(results := data.get("results"), list) and any(map(_is_circuit_result, results)):
        return [_circuit_result(one, f"{path}['results'][{i}]", options) for i, one in enumerate(results)]
    if _is_circuit_result(data):
        return [_circuit_result(data, path or "the result", options)]
    if isinstance(metadata := data.get("metadata"), Mapping) and (
        {"m_idx", "p_idx", "composite_metadata", "state_label"} & metadata.keys()
    ):
        return experiments.read_circuit(data, path or "the data", notes)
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
    circuit.conditions = {str(k): str(v) for k, v in metadata.items() if isinstance(v, str | int | float)}
    if LAYOUT in metadata:
        circuit.qubits = f"the physical qubits {', '.join(map(str, reversed(metadata[LAYOUT])))}"
    circuit.coupling = metadata.get(COUPLING, ())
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
    # A file may have sorted its keys.
    order = saved.get("field_names", registers) if saved and kind == "DataBin" else registers
    chosen = [registers[REGISTER]] if REGISTER in registers else [registers[name] for name in order]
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
