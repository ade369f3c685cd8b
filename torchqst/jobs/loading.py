"""A state from whatever stands for one: a name, a file, an array or another library's object."""

import copy
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchqst import limits
from torchqst.errors import InputError
from torchqst.interop import conversions, processes
from torchqst.interop.circuits import read_qasm
from torchqst.jobs import circuit_targets
from torchqst.measurement.apparatus import check_readout
from torchqst.measurement.settings import as_array
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.dense import from_dense
from torchqst.models.graphs import Edges, check_edges
from torchqst.models.order import check_order
from torchqst.models.process import Process
from torchqst.models.pure import MPSBornMachine
from torchqst.models.states import ALL_NAMES, NAMES, W_PHASE, is_name, named_state, own_sites
from torchqst.models.target import Target
from torchqst.readers.common import packed_files, safe_io, text
from torchqst.readers.common.options import ENDS, option
from torchqst.storage import files

_SPELLINGS = {"ghz": "GHZ", "bell": "Bell", "aklt": "AKLT", "neel": "Néel"}
# A report spells out the name of a graph state up to so many characters.
_LONGEST_GRAPH_NAME = 40
# No dense array of more sites would fit any memory.
_MOST_DENSE_SITES = 39

# The first two bytes of NumPy's files.
_NPZ_START = b"PK"
_NPY_START = b"\x93N"

_SITE_LIST = r"[0-9]{1,6}([,\s]+[0-9]{1,6})*"
_NUMBER = r"[0-9]*\.?[0-9]+([eE]-?[0-9]+)?"


def load_target(
    source: Any,
    sites: int | None,
    dim: int | None,
    process: bool,
    *,
    bond: int = 2,
    seed: int = 0,
    qubit0: str | None = None,
) -> Target | None:
    """A target as `load_state` or `load_process` takes it, with its name."""
    if source is None:
        if qubit0:
            raise InputError(f"{option('target_qubit0')} is given, but no target")
        return None

    name: str | None = describe_state(source)
    if isinstance(source, Target):
        # It was loaded before, and the options were applied then.
        name = source.name
        qubit0 = None
        if source.circuit and source.circuit.sites == (sites or source.circuit.sites) and not process:
            return source
        source = source.exact()

    if process:
        return Target(name, load_process(source, sites, dim, qubit0))
    state = load_source(source, sites, dim, bond=bond, seed=seed, qubit0=qubit0)
    if isinstance(state, Process):
        raise InputError("the target is a process, but the shots have no inputs and so are those of a state")
    return replace(state, name=name) if isinstance(state, Target) else Target(name, state)


def load_process(source: Any, sites: int | None, dim: int | None, qubit0: str | None = None) -> Process:
    """A process from a model, `identity`, a unitary or Kraus operators, OpenQASM, a file or Qiskit."""
    _check_end(qubit0)
    if isinstance(source, str) and source.lower() == "identity":
        source = Process(MPSBornMachine.from_tensors(processes.identity(sites or 1, dim or 2)))
    elif isinstance(source, str | os.PathLike):
        path = _file_of(source)
        with safe_io.naming(path):
            return load_process(_read_process(path), sites, dim, qubit0)

    if _is_dense(source):
        operators = as_array(source, "the process")
        source = processes.from_kraus(operators, dim or 2, mirrored=qubit0 == "right")
    else:
        _refuse_mirroring(qubit0)
    if not isinstance(source, Process):
        source = processes.from_qiskit(source)
    return _sized(source, sites, dim)


def load_state(
    source: Any,
    sites: int | None = None,
    dim: int | None = None,
    *,
    bond: int = 2,
    seed: int = 0,
    qubit0: str | None = None,
) -> Any:
    """The state, checked against `sites` and `dim` where given. `bond` and `seed` are for `random`.

    `qubit0` is the end at which a dense array or a string of bits has its site 0, by default the left.
    """
    state = load_source(source, sites, dim, bond=bond, seed=seed, qubit0=qubit0)
    return state.exact() if isinstance(state, Target) else state


def load_source(
    source: Any,
    sites: int | None,
    dim: int | None,
    *,
    bond: int = 2,
    seed: int = 0,
    qubit0: str | None = None,
) -> Any:
    """The same, except that a circuit comes as a `Target`, which is not simulated yet."""
    _check_end(qubit0)
    state, numbers_its_sites = _state(source, sites, dim, bond, seed)
    if numbers_its_sites:
        _refuse_mirroring(qubit0)
    state = _sized(state, sites, dim)
    if qubit0 == "right":
        state.assign(chain.mirrored(state.arrays()))
    return state


def describe_state(source: Any) -> str:
    """What a report calls a target."""
    if circuit_targets.looks_like_edges(source):
        return f"the graph state with {len(source)} edges"
    if _is_dense(source):
        return "the given array"
    if not isinstance(source, str | os.PathLike):
        return f"the given {type(source).__name__}"
    if str(source).lower() == "w":
        return f"the paper's W state, which has the phase {W_PHASE}·k on site k (the plain one is plain-w)"
    if not _is_named(source):
        return Path(source).name or str(source)
    name = str(source).lower()
    if name.startswith("graph:") and len(name) > _LONGEST_GRAPH_NAME:
        return f"the graph state with {name.count('-')} edges"
    if name.isalpha():
        return f"the {_SPELLINGS.get(name, name)} state"
    return f"the state {source}"


def _check_end(qubit0: str | None) -> None:
    if qubit0 not in (None, *ENDS):
        raise InputError(f"{option('target_qubit0')} must be left or right, got {qubit0!r}")


def _refuse_mirroring(qubit0: str | None) -> None:
    if qubit0 == "right":
        raise InputError(f"the target numbers its own sites, so {option('target_qubit0')} does not apply")


def _is_dense(source: Any) -> bool:
    return isinstance(source, np.ndarray | torch.Tensor | list)


def _file_of(source: str | os.PathLike[str]) -> Path:
    """The file itself, or the model in a job's folder."""
    return Path(source) / "model.npz" if os.path.isdir(source) else Path(source)


def _read_text(stream: IO[bytes], start: bytes = b"") -> str:
    """All the text of a stream, of which `start` was read already."""
    return text.decode(packed_files.read_all(stream, start))


def _read_process(path: Path) -> Any:
    """The model, the array or the OpenQASM circuit in a file."""
    with safe_io.open_input(path) as stream:
        start = stream.read(2)
        if start == _NPZ_START:
            return files.load_model(path)
        if start == _NPY_START:
            return safe_io.read_array(path)
        return read_qasm(_read_text(stream, start))


def _is_named(source: Any) -> bool:
    """A file wins over the names that came after the first release."""
    if str(source).lower() in NAMES:
        return True
    return is_name(str(source)) and not os.path.exists(source)


def _state(source: Any, sites: int | None, dim: int | None, bond: int, seed: int) -> tuple[Any, bool]:
    """The state, and whether its source says which site is which."""
    if circuit := circuit_targets.from_object(source, sites):
        return circuit, True
    if _is_dense(source):
        return _from_dense(as_array(source, "the state"), sites, dim), False
    if not isinstance(source, str | os.PathLike):
        return _from_object(source), True
    if not _is_named(source):
        return _from_file(_file_of(source), sites, dim)

    name = str(source)
    if name.lower().startswith("graph:"):
        ends = [int(site) for site in re.findall("[0-9]+", name)]
        return circuit_targets.from_edges(list(zip(ends[::2], ends[1::2], strict=True)), sites), True
    if sites is None:
        sites = own_sites(name)
    if sites is None:
        raise InputError(f"the {source} state needs a number of sites: give --sites")
    state = named_state(name, sites, bond=bond, dim=dim, seed=seed)
    # A string of bits could be read from either end.
    is_word = name[0].isalpha()
    return state, is_word


def _from_object(source: Any) -> Any:
    """A model as it is, or that of another library's object."""
    if isinstance(source, BornMachine | Process):
        return source
    return conversions.from_foreign(source)


def _from_file(path: Path, sites: int | None, dim: int | None) -> tuple[Any, bool]:
    """The state in a file, and whether the file says which site is which."""
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file, and not the name of a state ({ALL_NAMES})")
    with safe_io.naming(path), safe_io.open_input(path) as stream:
        start = stream.read(2)
        if start == _NPZ_START:
            state = files.load_model(path)
        elif start == _NPY_START:
            state = _from_dense(safe_io.read_array(path), sites, dim)
        else:
            state = circuit_targets.from_text(_read_text(stream, start), sites)
        numbers_its_sites = start != _NPY_START
        # The size is checked here, so that an error names the file.
        return _sized(state, sites, dim), numbers_its_sites


def load_order(order: Any, sites: int) -> str | tuple[int, ...]:
    """`auto`, `given`, or a checked order from a list or from text such as `3,0,1,2`."""
    if isinstance(order, str):
        if order in ("auto", "given"):
            return order
        if not re.fullmatch(_SITE_LIST, order.strip()):
            raise InputError(
                f"{option('order')} must be auto, given or sites such as 3,0,1,2; got {order!r:.60}"
            )
        order = [int(site) for site in re.findall("[0-9]+", order)]
    return check_order(order, sites) or "given"


def load_coupling(source: Any, sites: int) -> Edges:
    """Checked edges, from pairs of sites, a file of them, or a graph of Qiskit, rustworkx or NetworkX."""
    if source is None:
        return ()
    if isinstance(source, str | os.PathLike):
        with safe_io.naming(source), safe_io.open_input(source) as stream:
            return check_edges(circuit_targets.read_edges(_read_text(stream)), sites)
    edges = circuit_targets.edges_of(source)
    return check_edges(source if edges is None else edges, sites)


def load_readout(source: Any, sites: int, results: int) -> np.ndarray | None:
    """Checked confusion matrices, from arrays, a `.npy`, a `.npz` of groups, or the chance to misread."""
    if source is None:
        return None
    if isinstance(source, float | int) or (
        re.fullmatch(_NUMBER, str(source)[:99]) and not os.path.exists(source)
    ):
        chance = float(source)
        limits.check_range("the chance to misread", chance, 0, 0.49)
        others = (1 - np.eye(results)) / (results - 1)
        return np.tile((1 - chance) * np.eye(results) + chance * others, (sites, 1, 1))
    if not isinstance(source, str | os.PathLike):
        return check_readout(source, sites, results)
    if source == "measure" and not os.path.exists(source):
        raise InputError("only `run` on a device can measure the readout; give its matrices here")
    with safe_io.naming(source), safe_io.open_input(source) as stream:
        if stream.read(2) == _NPZ_START:
            return check_readout(safe_io.read_archive(source), sites, results)
        return check_readout(safe_io.read_array(source), sites, results)


def _sized(state: Any, sites: int | None, dim: int | None) -> Any:
    """A snapshot in double precision on the CPU, checked against `sites` and `dim` where given."""
    if isinstance(state, Target):
        if dim not in (None, 2):
            raise InputError(f"a circuit or graph state has local dimension 2, not {dim}")
        return state
    needed_sites = state.sites if sites is None else sites
    needed_dim = dim or state.dim
    if state.sites != needed_sites or state.dim != needed_dim:
        kind = "process" if isinstance(state, Process) else "state"
        raise InputError(
            f"the {kind} has {state.sites} sites of dimension {state.dim}, but {needed_sites} of dimension "
            f"{needed_dim} are needed"
        )
    return copy.deepcopy(state).to("cpu", torch.float64)


def _from_dense(array: np.ndarray, sites: int | None, dim: int | None) -> BornMachine:
    """The state of a vector (q**N,) or a density matrix (q**N, q**N)."""
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim not in (1, 2) or len(set(array.shape)) != 1 or array.dtype.kind not in "iufc":
        raise InputError(f"a dense state is a vector or a square matrix, got {array.dtype} {array.shape}")
    found_sites, found_dim = _dense_size(len(array), sites, dim)
    return from_dense(array, found_dim, found_sites)


def _dense_size(length: int, sites: int | None, dim: int | None) -> tuple[int, int]:
    """N and q with q**N = length. Unless `sites` or `dim` decide, q is the smallest that there is."""
    dims = [dim] if dim else range(2, limits.MAX_DIM + 1)
    dim_by_sites: dict[int, int] = {}
    for q in dims:
        for n in range(1, _MOST_DENSE_SITES + 1):
            if q**n == length:
                dim_by_sites[n] = q
    if not dim_by_sites:
        raise InputError(
            f"a dense state's length must be a power of {dim or 'its local dimension'}, got {length}"
        )
    if sites is None or sites not in dim_by_sites:
        sites = next(iter(dim_by_sites))
    return sites, dim_by_sites[sites]
