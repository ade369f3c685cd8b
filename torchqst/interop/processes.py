"""Processes from unitaries, Kraus operators and Qiskit's circuits and channels, and back to Qiskit."""

from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from, require
from torchqst.interop.circuits import plain_gates
from torchqst.measurement.settings import TYPED_ROUNDING
from torchqst.models import chain, graphs
from torchqst.models.dense import from_dense
from torchqst.models.gates import apply_gates
from torchqst.models.order import places
from torchqst.models.process import Process, doubled
from torchqst.models.pure import MPSBornMachine


def identity(sites: int, dim: int) -> chain.Chain:
    """The Choi state of doing nothing, with its centre on site 0."""
    return chain.canonical(
        [np.eye(dim, dtype=complex)[None], np.eye(dim, dtype=complex)[..., None]] * sites, 0
    )


def from_kraus(operators: np.ndarray, dim: int, mirrored: bool = False) -> Process:
    """From a unitary or Kraus operators (count, q**N, q**N). `mirrored` ones have site 0 last."""
    stack = operators[None] if operators.ndim == 2 else operators
    sites = round(np.log(max(stack.shape[-1:], default=1) or 1) / np.log(dim))
    if stack.shape[1:] != (dim**sites,) * 2 or not sites or stack.dtype.kind not in "iufc":
        raise InputError(
            f"a dense process is a unitary or a stack of Kraus operators whose size is a power of {dim}, got "
            f"{operators.dtype} with shape {operators.shape}"
        )
    if (
        not (error := np.abs(np.einsum("kji,kjl->il", stack.conj(), stack) - np.eye(dim**sites)).max())
        < TYPED_ROUNDING
    ):
        raise InputError(
            f"the process does not preserve the trace: Σ K†K differs from the identity by {error:.3g}"
        )
    numbers = range(sites)[:: -1 if mirrored else 1]
    axes = [1 + side * sites + site for site in numbers for side in (1, 0)]
    vectors = stack.reshape(-1, *[dim] * 2 * sites).transpose(0, *axes).reshape(len(stack), -1)
    if len(stack) > 1:
        limits.check_dense(f"the Choi matrix of {sites} sites", dim, 4 * sites)
    return Process(from_dense(vectors[0] if len(stack) == 1 else vectors.T @ vectors.conj(), dim, 2 * sites))


def from_qiskit(source: Any) -> Process:
    """From a circuit, which is simulated as a chain; or from a gate, an operator or a channel."""
    if comes_from(source, "qiskit", "QuantumCircuit"):
        (gates, _), sites = plain_gates(source, from_zeros=False), source.num_qubits
        order = graphs.order_for(
            graphs.check_edges([g.sites for g in gates if g.matrix is None], sites), sites
        )
        arrays = apply_gates(identity(sites, 2), gates, (2 * places(order, sites) + 1).tolist())
        return Process(MPSBornMachine.from_tensors(chain.schmidt_form(arrays)[0], order=doubled(order)))
    if not type(source).__module__.startswith("qiskit"):
        raise InputError(
            "a process is a unitary, Kraus operators, OpenQASM, or a circuit, operator or channel of "
            f"Qiskit; got {type(source).__name__}"
        )
    try:
        kraus = require("qiskit.quantum_info", "qiskit").Kraus(source)
    except require("qiskit", "qiskit").QiskitError as error:
        raise InputError(f"a {type(source).__name__} is no process: {error}") from error
    return from_kraus(np.array(kraus.data), kraus.input_dims()[0], mirrored=True)


def to_choi(process: Process) -> Any:
    """Qiskit's `Choi`."""
    dims, dense = (process.dim,) * process.sites, process.to_dense().numpy(force=True)
    axes = np.arange(4 * process.sites).reshape(4, -1)[:, ::-1].ravel()
    return require("qiskit.quantum_info", "qiskit").Choi(
        dense.reshape(dims * 4).transpose(axes).reshape(dense.shape), dims, dims
    )
