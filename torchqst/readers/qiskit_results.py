"""Results of Qiskit backends, samplers and qiskit-experiments, live or saved. Qiskit is not imported."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from
from torchqst.readers.arrays import unpack_npy
from torchqst.readers.circuit_results import CircuitResult
from torchqst.readers.notation import Outcomes, find_label, whole_numbers
from torchqst.readers.options import Options, option

# What `measurement_circuits` calls its classical register, and its key in a circuit's metadata.
REGISTER = "torchqst"
_SAMPLER_TYPES = ("PrimitiveResult", "SamplerPubResult", "PubResult", "DataBin", "BitArray")


def read_results(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult] | None:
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
    limits.check_memory("unpacking the bits", 16 * packed.size)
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
        limits.check_memory("unpacking it", 18 * size)
    return unpack_bits(unpack_npy(zlib.decompress(compressed)), register["__value__"]["num_bits"])


def _experiment(data: Any, path: str, options: Options, notes: list[str]) -> list[CircuitResult]:
    basis = getattr(data.experiment, "_meas_circ_basis", None)
    if basis is not None and type(basis).__name__ != "PauliMeasurementBasis" and not options.letters:
        raise InputError(
            f"the experiment has its own measurement basis; define its indices with {option('letters')}"
        )
    circuits = data.block_for_results().data()
    return [e for i, one in enumerate(circuits) for e in _tomography_circuit(one, f"{path}[{i}]", notes)]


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
