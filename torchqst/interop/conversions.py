"""States to and from quimb, TeNPy and Qiskit. Site k is always their site or qubit k."""

import itertools
import math
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from, require
from torchqst.interop import circuits, processes
from torchqst.measurement.settings import as_array
from torchqst.models import chain
from torchqst.models.base import BornMachine, along, plain_if_narrow
from torchqst.models.dense import from_dense
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.process import Process
from torchqst.models.pure import MPSBornMachine


def to_quimb(model: BornMachine) -> Any:
    """A pure model as a normalised quimb `MatrixProductState`.

    If its bonds are too large in the order of the sites' numbers, it is a `TensorNetworkGenVector` with the
    same names for the sites' indices and tags.

    >>> round(float(qst.to_quimb(qst.named_state("ghz", 6)).entropy(3)), 6)
    1.0
    """
    quimb = require("quimb.tensor", "quimb")
    order = getattr(model, "order", None)
    if order:
        model = plain_if_narrow(model)
    if order and model.order:
        state = to_quimb(along(model, order))
        state.reindex_({f"k{place}": f"k{site}" for place, site in enumerate(order)})
        state.retag_({f"I{place}": f"I{site}" for place, site in enumerate(order)})
        return state.view_as_(quimb.TensorNetworkGenVector, sites=range(model.sites))

    arrays = _pure_arrays(model, "quimb")
    # With a third axis on its ends, quimb would take the chain for a ring.
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    return quimb.MatrixProductState(arrays, shape="lpr")


def to_tenpy(model: BornMachine) -> Any:
    """A pure model as a finite, canonical TeNPy `MPS` of spins without conserved charges.

    >>> qst.to_tenpy(qst.named_state("neel", 4)).expectation_value("Sigmaz").round().tolist()
    [1.0, -1.0, 1.0, -1.0]
    """
    arrays = _pure_arrays(model, "TeNPy")
    networks = require("tenpy.networks", "tenpy")
    if model.dim == 2:
        site = networks.site.SpinHalfSite(conserve=None)
    else:
        spin = (model.dim - 1) / 2
        site = networks.site.SpinSite(spin, conserve=None)
    our_levels = np.argsort(_tenpy_levels(site))
    physical_first = [array[:, our_levels].transpose(1, 0, 2) for array in arrays]
    state = networks.mps.MPS.from_Bflat(
        [site] * model.sites,
        physical_first,
        permute=False,
        form=None if model.sites > 1 else "B",
        unit_cell_width=model.sites,
    )
    if model.sites > 1:
        state.canonical_form()
    return state


def to_qiskit(model: BornMachine | Process) -> Any:
    """A `Statevector`, a `DensityMatrix` or for a process a `Choi`, refused past 2**26 entries.

    >>> qst.to_qiskit(qst.named_state("10", 2)).sample_memory(1).tolist()  # Qiskit writes qubit 0 last.
    ['01']
    """
    if isinstance(model, Process):
        return processes.to_choi(model)
    info = require("qiskit.quantum_info", "qiskit")
    if isinstance(model, MixedBornMachine):
        mixed = MixedBornMachine.from_tensors(model.arrays(), model.white_noise, order=model.order)
        density = mixed.to_dense().numpy(force=True)
        return info.DensityMatrix(density, (model.dim,) * model.sites).reverse_qargs()

    order = getattr(model, "order", None)
    arrays = _pure_arrays(along(model, order) if order else model, "Qiskit")
    pure = MPSBornMachine.from_tensors(arrays, order=order)
    vector = pure.to_dense().numpy(force=True)
    return info.Statevector(vector, (model.dim,) * model.sites).reverse_qargs()


def from_foreign(state: Any, *, process: bool = False) -> Any:
    """A model of a quimb or TeNPy MPS, or of a Qiskit circuit, `Statevector` or `DensityMatrix`.

    With `process`, the `Process` of a Qiskit circuit, gate or channel, or of a qubits' unitary or stack of
    Kraus operators with site 0 first.

    >>> from qiskit import QuantumCircuit
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> round(qst.from_foreign(circuit).fidelity(qst.named_state("10", 2)).item(), 6)
    1.0
    """
    if process:
        if isinstance(state, np.ndarray | list):
            return processes.from_kraus(as_array(state, "the process"), dim=2)
        return processes.from_qiskit(state)

    if comes_from(state, "quimb", "MatrixProductState"):
        return _model_of(_quimb_arrays(state))
    if comes_from(state, "tenpy", "MPS"):
        return _model_of(_tenpy_arrays(state))
    if comes_from(state, "qiskit", "QuantumCircuit"):
        circuit, _ = circuits.from_qiskit(state)
        return circuit.measuring(circuits.laid_out(state) or circuit.qubits).state(plain=limits.MAX_BOND)
    if comes_from(state, "qiskit", "Statevector") or comes_from(state, "qiskit", "DensityMatrix"):
        dims = state.dims()
        if len(set(dims)) != 1:
            raise InputError(f"all sites must have one dimension, got {dims}")
        return from_dense(state.reverse_qargs().data, dims[0], len(dims))
    raise InputError(
        "expected a quimb MatrixProductState, a TeNPy MPS, or a Qiskit QuantumCircuit, Statevector or "
        f"DensityMatrix, got {type(state).__name__}"
    )


def _model_of(arrays: chain.Chain) -> BornMachine:
    """A pure model of tensors (left, q, right), or a mixed one of tensors (left, q, Kraus, right)."""
    if arrays[0].ndim == 4:
        return MixedBornMachine.from_tensors(arrays)
    return MPSBornMachine.from_tensors(arrays)


def _pure_arrays(model: BornMachine, library: str) -> chain.Chain:
    """Normalised tensors (left, q, right), in the order of the sites' numbers."""
    if isinstance(model, MixedBornMachine):
        raise InputError(f"a mixed model has no MPS for {library}; export its dominant_state() instead")
    if not isinstance(model, MPSBornMachine):
        raise InputError(f"expected a model, such as the .model of a result, got {type(model).__name__}")
    plain = model.reordered() if model.order else model
    return chain.canonical(plain.arrays(), 0)


def _quimb_arrays(state: Any) -> chain.Chain:
    """The tensors (left, q, right) of a quimb MPS."""
    tensors = [state[state.site_tag(site)] for site in range(state.L)]
    if state.num_tensors != state.L:
        raise InputError("the quimb state must have one tensor on each site; contract its gates first")

    # Shared indices decide, since quimb's own axis order changes as it works.
    shared = [[index for index in a.inds if index in b.inds] for a, b in itertools.pairwise(tensors)]
    bonds = [[], *shared, []]
    arrays = []
    for site, tensor in enumerate(tensors):
        left, right = bonds[site], bonds[site + 1]
        axes = [*left, state.site_ind(site), *right]
        extra = [index for index in tensor.inds if index not in axes]
        if any(tensor.ind_size(index) > 1 for index in extra):
            raise InputError(f"the quimb state must be an open chain, but site {site} has a further index")
        data = tensor.transpose(*axes, *extra).data
        array = data.numpy(force=True) if hasattr(data, "numpy") else np.asarray(data)
        left_bond = math.prod(array.shape[: len(left)])
        dim = array.shape[len(left)]
        arrays.append(array.reshape(left_bond, dim, -1))
    return arrays


def _tenpy_levels(site: Any) -> np.ndarray:
    """TeNPy's index (q,) for each of ours: spins from the top projection down, others as first defined."""
    if comes_from(site, "tenpy", "GroupedSite"):
        return _grouped_levels(site)
    if "Sz" in site.opnames:
        projections = site.Sz.to_ndarray().diagonal().real
        if len(set(projections)) == site.dim:
            return np.argsort(-projections)
    return np.argsort(site.perm)


def _grouped_levels(group: Any) -> np.ndarray:
    """The same for a group of sites, whose levels have names such as `up_0 down_1`."""
    names_by_site = []
    for site, suffix in zip(group.sites, group.labels, strict=True):
        names_by_site.append([f"{_level_name(site, level)}_{suffix}" for level in _tenpy_levels(site)])
    return np.array([group.state_labels[" ".join(names)] for names in itertools.product(*names_by_site)])


def _level_name(site: Any, level: int) -> str:
    return str(next(name for name, index in site.state_labels.items() if index == level))


def _tenpy_arrays(state: Any) -> chain.Chain:
    """The tensors (left, q, right) of a TeNPy MPS, or (left, q, Kraus, right) of a purification."""
    if state.bc != "finite":
        raise InputError(f"the TeNPy state must have bc='finite', got {state.bc!r}")
    dims = {site.dim for site in state.sites}
    if state.grouped > 1 and len(dims) > 1:
        state = state.copy()
        state.group_split()

    # Without a canonical form the stored tensors are the state, and the singular values mean nothing.
    canonical = all(form is not None for form in state.form)
    arrays = []
    for k, site in enumerate(state.sites):
        tensor = state.get_B(k, "B" if canonical else None)
        axes = ["vL", "p", "q", "vR"] if tensor.has_label("q") else ["vL", "p", "vR"]
        array = tensor.transpose(axes).to_ndarray()
        arrays.append(array[:, _tenpy_levels(site)])
    return arrays
