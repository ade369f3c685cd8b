"""Processes from unitaries, Kraus operators and Qiskit's circuits and channels, and back to Qiskit."""

from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from, require
from torchqst.interop import circuits
from torchqst.measurement.settings import TYPED_ROUNDING
from torchqst.models import chain
from torchqst.models.dense import from_dense
from torchqst.models.gates import apply_gates
from torchqst.models.order import places
from torchqst.models.process import Process, doubled
from torchqst.models.pure import MPSBornMachine


def identity(sites: int, dim: int) -> chain.Chain:
    """The Choi state of doing nothing, with its centre on site 0."""
    input_tensor = np.eye(dim, dtype=complex).reshape(1, dim, dim)
    output_tensor = np.eye(dim, dtype=complex).reshape(dim, dim, 1)
    return chain.canonical([input_tensor, output_tensor] * sites, 0)


def from_kraus(operators: np.ndarray, dim: int, mirrored: bool = False) -> Process:
    """From a unitary or Kraus operators (count, q**N, q**N). `mirrored` ones have site 0 last."""
    stack, sites = _checked_kraus(operators, dim)

    # The Choi state's chain has each site's input, which is a column index, and then its output.
    along_chain = reversed(range(sites)) if mirrored else range(sites)
    axes = []
    for site in along_chain:
        output_axis = 1 + site
        input_axis = 1 + sites + site
        axes += [input_axis, output_axis]
    tensors = stack.reshape(len(stack), *[dim] * (2 * sites))
    vectors = tensors.transpose(0, *axes).reshape(len(stack), -1)

    if len(stack) == 1:
        choi = vectors[0]
    else:
        limits.check_dense(f"the Choi matrix of {sites} sites", dim, 4 * sites)
        choi = vectors.T @ vectors.conj()
    return Process(from_dense(choi, dim, 2 * sites))


def from_qiskit(source: Any) -> Process:
    """From a circuit, which is simulated as a chain; or from a gate, an operator or a channel."""
    if comes_from(source, "qiskit", "QuantumCircuit"):
        return _from_circuit(source)
    if not type(source).__module__.startswith("qiskit"):
        raise InputError(
            "a process is a unitary, Kraus operators, OpenQASM, or a circuit, operator or channel of "
            f"Qiskit; got {type(source).__name__}"
        )
    info = require("qiskit.quantum_info", "qiskit")
    qiskit = require("qiskit", "qiskit")
    try:
        kraus = info.Kraus(source)
    except qiskit.QiskitError as error:
        raise InputError(f"a {type(source).__name__} is no process: {error}") from error
    return from_kraus(np.array(kraus.data), kraus.input_dims()[0], mirrored=True)


def to_choi(process: Process) -> Any:
    """Qiskit's `Choi`."""
    dims = (process.dim,) * process.sites
    dense = process.to_dense().numpy(force=True)
    # Rows and columns each have an input and an output, and Qiskit has site 0 last in all four.
    axes = np.arange(4 * process.sites).reshape(4, process.sites)
    mirrored = dense.reshape(dims * 4).transpose(axes[:, ::-1].ravel())
    info = require("qiskit.quantum_info", "qiskit")
    return info.Choi(mirrored.reshape(dense.shape), dims, dims)


def _checked_kraus(operators: np.ndarray, dim: int) -> tuple[np.ndarray, int]:
    """Kraus operators (count, q**N, q**N) that preserve the trace, and N."""
    stack = operators[None] if operators.ndim == 2 else operators
    width = stack.shape[-1] if stack.ndim else 1
    sites = round(np.log(max(width, 1)) / np.log(dim))
    size = dim**sites
    if stack.shape[1:] != (size, size) or sites == 0 or stack.dtype.kind not in "iufc":
        raise InputError(
            f"a dense process is a unitary or a stack of Kraus operators whose size is a power of {dim}, got "
            f"{operators.dtype} with shape {operators.shape}"
        )
    total = np.einsum("kji,kjl->il", stack.conj(), stack)
    error = np.abs(total - np.eye(size)).max()
    if np.isnan(error) or error >= TYPED_ROUNDING:
        raise InputError(
            f"the process does not preserve the trace: Σ K†K differs from the identity by {error:.3g}"
        )
    return stack, sites


def _from_circuit(source: Any) -> Process:
    """The circuit's gates, applied to the outputs of the identity."""
    circuit, _ = circuits.from_qiskit(circuits.preparation(source), from_zeros=False)
    output_places = 2 * places(circuit.order, circuit.sites) + 1
    arrays = apply_gates(identity(circuit.sites, 2), circuit.gates, output_places.tolist())
    arrays = chain.schmidt_form(arrays)[0]
    return Process(MPSBornMachine.from_tensors(arrays, order=doubled(circuit.order)))
