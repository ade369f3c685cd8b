"""A state from whatever stands for one: a name, a file, an array or another library's object."""

import copy
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import comes_from
from torchqst.interop import conversions, processes
from torchqst.interop.circuits import read_qasm
from torchqst.measurement.apparatus import check_readout
from torchqst.measurement.settings import as_array
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.dense import from_dense
from torchqst.models.graphs import Edges, check_edges
from torchqst.models.order import PLAIN_BOND, check_order
from torchqst.models.process import Process
from torchqst.models.pure import MPSBornMachine
from torchqst.models.states import ALL_NAMES, NAMES, W_PHASE, is_name, named_state, own_sites
from torchqst.readers.common import packed_files, safe_io, text
from torchqst.readers.common.options import ENDS, option
from torchqst.storage import files

_SPELLINGS = {"ghz": "GHZ", "bell": "Bell", "aklt": "AKLT", "neel": "Néel"}


class Target(NamedTuple):
    """A state to compare with, and what the report calls it."""

    state: Any
    name: str | None


def load_target(source: Any, sites: int, dim: int, process: bool, **options: Any) -> Target | None:
    """A target as `load_state` or `load_process` takes it, with its name."""
    if source is None and options.get("qubit0"):
        raise InputError(f"{option('target_qubit0')} is given, but no target")
    if source is None:
        return None
    given, name = source if isinstance(source, Target) else (source, describe_state(source))
    options = {} if isinstance(source, Target) else options
    if process:
        return Target(load_process(given, sites, dim, options.get("qubit0")), name)
    if isinstance(state := load_state(given, sites, dim, **options), Process):
        raise InputError("the target is a process, but the shots have no inputs and so are those of a state")
    return Target(state, name)


def load_process(source: Any, sites: int | None, dim: int | None, qubit0: str | None = None) -> Process:
    """A process from a model, `identity`, a unitary or Kraus operators, OpenQASM, a file or Qiskit."""
    if qubit0 not in (None, *ENDS):
        raise InputError(f"{option('target_qubit0')} must be left or right, got {qubit0!r}")
    if isinstance(source, str) and source.lower() == "identity":
        source = Process(MPSBornMachine.from_tensors(processes.identity(sites or 1, dim or 2)))
    elif isinstance(source, str | os.PathLike):
        path = Path(source) / "model.npz" if os.path.isdir(source) else Path(source)
        with safe_io.naming(path), safe_io.open_input(path) as stream:
            read = {b"PK": files.load_model, b"\x93N": safe_io.read_array}.get(start := stream.read(2))
            found = read(path) if read else read_qasm(text.decode(packed_files.read_all(stream, start)))
            return load_process(found, sites, dim, qubit0)
    if isinstance(source, np.ndarray | torch.Tensor | list):
        source = processes.from_kraus(as_array(source, "the process"), dim or 2, qubit0 == "right")
    elif qubit0 == "right":
        raise InputError(f"the target numbers its own sites, so {option('target_qubit0')} does not apply")
    return _sized(source if isinstance(source, Process) else processes.from_qiskit(source), sites, dim)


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
    if qubit0 not in (None, *ENDS):
        raise InputError(f"{option('target_qubit0')} must be left or right, got {qubit0!r}")
    state, ordered = _state(source, sites, dim, bond, seed)
    if qubit0 == "right" and ordered:
        raise InputError(f"the target numbers its own sites, so {option('target_qubit0')} does not apply")
    state = _sized(state, sites, dim)
    if qubit0 == "right":
        state.assign(chain.mirrored(state.arrays()))
    return state


def describe_state(source: Any) -> str:
    """What a report calls a target."""
    if not isinstance(source, str | os.PathLike):
        dense = isinstance(source, np.ndarray | torch.Tensor | list)
        return f"the given {'array' if dense else type(source).__name__}"
    if str(source).lower() == "w":
        return f"the paper's W state, which has the phase {W_PHASE}·k on site k (the plain one is plain-w)"
    if not _is_named(source):
        return Path(source).name or str(source)
    name = str(source).lower()
    if name.startswith("graph:") and len(name) > 40:
        return f"the graph state with {name.count('-')} edges"
    return f"the {_SPELLINGS.get(name, name)} state" if name.isalpha() else f"the state {source}"


def _is_named(source: Any) -> bool:
    """A file wins over the names that came after the first release."""
    return str(source).lower() in NAMES or (is_name(str(source)) and not os.path.exists(source))


def _state(source: Any, sites: int | None, dim: int | None, bond: int, seed: int) -> tuple[Any, bool]:
    """The state, and whether its source says which site is which."""
    if isinstance(source, np.ndarray | torch.Tensor | list):
        return _from_dense(as_array(source, "the state"), sites, dim), False
    if not isinstance(source, str | os.PathLike):
        if comes_from(source, "qiskit", "QuantumCircuit"):
            return conversions.from_circuit(source, PLAIN_BOND), True
        return source if isinstance(source, BornMachine | Process) else conversions.from_foreign(source), True
    if _is_named(source):
        if (sites := own_sites(str(source)) if sites is None else sites) is None:
            raise InputError(f"the {source} state needs a number of sites: give --sites")
        return named_state(str(source), sites, bond=bond, dim=dim, seed=seed), str(source)[0].isalpha()
    path = Path(source) / "model.npz" if os.path.isdir(source) else Path(source)
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file, and not the name of a state ({ALL_NAMES})")
    with safe_io.naming(path), safe_io.open_input(path) as stream:
        if (start := stream.read(2)) == b"PK":
            return _sized(files.load_model(path), sites, dim), True
        if start == b"\x93N":
            return _sized(_from_dense(safe_io.read_array(path), sites, dim), sites, dim), False
        return _sized(_from_text(text.decode(packed_files.read_all(stream, start)), sites), sites, dim), True


def _from_text(content: str, sites: int | None) -> BornMachine:
    """An OpenQASM program, or a graph with two site numbers on each line."""
    if "OPENQASM" in content:
        return conversions.from_circuit(read_qasm(content), PLAIN_BOND)
    edges = _edges(content, ", and the file is not a model, a .npy array or OpenQASM")
    name = "graph:" + ",".join(f"{a}-{b}" for a, b in edges)
    return named_state(name, sites or (edges and own_sites(name)) or 1)


def _edges(content: str, otherwise: str = "") -> list[tuple[int, int]]:
    """Two site numbers on each line, or a JSON list of pairs."""
    if re.fullmatch(r"\s*\[(\s*\[\s*[0-9]{1,6}\s*,\s*[0-9]{1,6}\s*\]\s*,?)*\s*\]\s*", content):
        content = "\n".join(re.findall(r"[0-9]+\s*,\s*[0-9]+", " ".join(content.split())))
    edges = []
    for number, line in text.numbered_lines(content):
        if edge := re.fullmatch(r"([0-9]{1,6})[\s,;-]+([0-9]{1,6})", line.partition("#")[0].strip()):
            edges.append((int(edge[1]), int(edge[2])))
        elif not text.is_comment(line):
            raise InputError(f"line {number}: {line!r:.40} is not an edge such as '0 1'{otherwise}")
    return edges


def load_order(order: Any, sites: int) -> str | tuple[int, ...]:
    """`auto`, `given`, or a checked order from a list or from text such as `3,0,1,2`."""
    if isinstance(order, str) and order not in ("auto", "given"):
        if not re.fullmatch(r"[0-9]{1,6}([,\s]+[0-9]{1,6})*", order.strip()):
            raise InputError(
                f"{option('order')} must be auto, given or sites such as 3,0,1,2; got {order!r:.60}"
            )
        order = [int(site) for site in re.findall("[0-9]+", order)]
    return order if isinstance(order, str) else check_order(order, sites) or "given"


def load_coupling(source: Any, sites: int) -> Edges:
    """Checked edges, from pairs of sites, a file of them, or a graph of Qiskit, rustworkx or NetworkX."""
    if isinstance(source, str | os.PathLike):
        with safe_io.naming(source), safe_io.open_input(source) as stream:
            return check_edges(_edges(text.decode(packed_files.read_all(stream, b""))), sites)
    for name in ("get_edges", "edge_list", "edges"):
        if hasattr(source, name):
            return check_edges(getattr(source, name)(), sites)
    return check_edges(() if source is None else source, sites)


def load_readout(source: Any, sites: int, results: int) -> np.ndarray | None:
    """Checked confusion matrices, from arrays, a `.npy` file or a `.npz` file of groups."""
    if not isinstance(source, str | os.PathLike):
        return None if source is None else check_readout(source, sites, results)
    if source == "measure" and not os.path.exists(source):
        raise InputError("only `run` on a device can measure the readout; give its matrices here")
    with safe_io.naming(source), safe_io.open_input(source) as stream:
        read = safe_io.read_archive if stream.read(2) == b"PK" else safe_io.read_array
        return check_readout(read(source), sites, results)


def _sized(state: Any, sites: int | None, dim: int | None) -> Any:
    """A snapshot in double precision on the CPU."""
    needed = (state.sites if sites is None else sites, dim or state.dim)
    if needed != (state.sites, state.dim):
        raise InputError(
            f"the {'process' if isinstance(state, Process) else 'state'} has {state.sites} sites of "
            f"dimension {state.dim}, but {needed[0]} of dimension {needed[1]} are needed"
        )
    return copy.deepcopy(state).to("cpu", torch.float64)


def _from_dense(array: np.ndarray, sites: int | None, dim: int | None) -> BornMachine:
    """Without `sites` or `dim`, the sites are the smallest that the length allows."""
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim not in (1, 2) or len(set(array.shape)) != 1 or array.dtype.kind not in "iufc":
        raise InputError(f"a dense state is a vector or a square matrix, got {array.dtype} {array.shape}")
    dims = [dim] if dim else range(2, limits.MAX_DIM + 1)
    fits = [(n, q) for q in dims for n in range(1, 40) if q**n == len(array)]
    if not fits:
        raise InputError(
            f"a dense state's length must be a power of {dim or 'its local dimension'}, got {len(array)}"
        )
    sites, dim = next((pair for pair in fits if pair[0] == sites), fits[0])
    return from_dense(array, dim, sites)
