"""A state from whatever stands for one: a name, a file, an array or another library's object."""

import copy
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchqst import limits
from torchqst.errors import InputError
from torchqst.interop import states
from torchqst.measurement.apparatus import check_readout
from torchqst.measurement.settings import as_array
from torchqst.models.base import BornMachine
from torchqst.models.states import NAMES, named_state
from torchqst.readers import safe_io
from torchqst.storage import files


def load_state(
    source: Any, sites: int | None = None, dim: int | None = None, *, bond: int = 2, seed: int = 0
) -> BornMachine:
    """The state, checked against `sites` and `dim` where given. `bond` and `seed` are for `random`."""
    if not isinstance(source, str | os.PathLike):
        if isinstance(source, np.ndarray | torch.Tensor | list):
            source = _from_dense(as_array(source, "the state"), sites, dim)
        return _sized(source if isinstance(source, BornMachine) else states.from_foreign(source), sites, dim)
    if str(source).lower() in NAMES:
        if sites is None:
            raise InputError(f"the {source} state needs a number of sites: give --sites")
        return named_state(str(source), sites, bond=bond, dim=dim, seed=seed)
    path = Path(source) / "model.npz" if os.path.isdir(source) else Path(source)
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file, and not the name of a state ({', '.join(NAMES)})")
    with safe_io.naming(path), safe_io.open_input(path) as stream:
        if stream.read(2) == b"PK":
            return _sized(files.load_model(path), sites, dim)
        return _sized(_from_dense(safe_io.read_array(path), sites, dim), sites, dim)


def load_readout(source: Any, sites: int, results: int) -> np.ndarray | None:
    """Checked confusion matrices, from arrays, a `.npy` file or a `.npz` file of groups."""
    if not isinstance(source, str | os.PathLike):
        return None if source is None else check_readout(source, sites, results)
    if source == "measure" and not os.path.exists(source):
        raise InputError("only `run` on a device can measure the readout; give its matrices here")
    with safe_io.naming(source), safe_io.open_input(source) as stream:
        read = safe_io.read_archive if stream.read(2) == b"PK" else safe_io.read_array
        return check_readout(read(source), sites, results)


def _sized(state: BornMachine, sites: int | None, dim: int | None) -> BornMachine:
    """A snapshot in double precision on the CPU."""
    needed = (state.sites if sites is None else sites, dim or state.dim)
    if needed != (state.sites, state.dim):
        raise InputError(
            f"the state has {state.sites} sites of dimension {state.dim}, but {needed[0]} of "
            f"dimension {needed[1]} are needed"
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
    return states.from_dense(array, dim, sites)
