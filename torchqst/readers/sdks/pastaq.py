"""The HDF5 files of PastaQ.jl."""

import math
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.readers.common import notation
from torchqst.readers.common.raw_shots import RawShots
from torchqst.readers.common.safe_io import PathLike
from torchqst.readers.sdks.arrays import labels_from_array

# Each string becomes a Python object, whose header takes about this many bytes.
_STRING_OVERHEAD = 64


def read_file(path: PathLike) -> RawShots:
    """The shots of a file that `writesamples` made."""
    h5py = require("h5py", "hdf5")
    with h5py.File(path, "r", locking=False) as file:
        if "outcomes" not in file:
            raise InputError(f"has no `outcomes`, as a PastaQ file does; found {list(file)!r:.200}")
        # Julia stores columns first, so its (shots, qubits) arrives as (qubits, shots).
        stored = notation.stored_numbers(_dataset(h5py, file, "outcomes").T, "outcomes")
        bases = _dataset(h5py, file, "bases").T if "bases" in file else None
        inputs = _dataset(h5py, file, "inputs").T if "inputs" in file else None
    shots, sites = stored.values.shape
    if not stored.values.size:
        raise InputError("there are no shots: outcomes is empty")
    raw = RawShots("pastaq", stored, settings=None, strings=False, table_order="paired")
    if bases is None:
        raw.settings = notation.parse_labels(["Z" * sites], str)
        raw.setting = np.zeros(shots, np.int64)
        raw.notes.append("There is no `bases`, so every qubit was measured in Z.")
    elif bases.shape != (shots, sites):
        raise InputError(f"`bases` has shape {bases.T.shape}, but `outcomes` has {(sites, shots)}")
    else:
        raw.settings = labels_from_array(bases)
    if inputs is not None:
        if inputs.shape != (shots, sites):
            raise InputError(f"`inputs` has shape {inputs.T.shape}, but `outcomes` has {(sites, shots)}")
        raw.columns["inputs"] = [" ".join(map(notation.as_text, row)) for row in inputs.tolist()]
    return raw


def _dataset(h5py: Any, file: Any, key: str) -> np.ndarray:
    if not isinstance(file.get(key, getlink=True), h5py.HardLink):
        raise InputError(f"`{key}` is a link, and links are not followed")
    data = file[key]
    if not isinstance(data, h5py.Dataset) or data.ndim != 2:
        raise InputError(f"`{key}` must be an array with shape (qubits, shots), as PastaQ writes it")
    if data.is_virtual or data.external:
        raise InputError(f"`{key}` keeps its data in other files, which are not opened")
    # A chunk is unpacked whole.
    entries = max(math.prod(data.shape), math.prod(data.chunks or ()))
    overhead = 0 if data.dtype.kind in "biuf" else _STRING_OVERHEAD
    size = entries * (data.dtype.itemsize + overhead)
    limits.check_range(f"the unpacked size of `{key}` in bytes", size, 0, limits.MAX_UNPACKED_BYTES)
    limits.check_memory(f"reading `{key}`", 2 * size)
    if data.size and not data.id.get_storage_size():
        raise InputError(f"`{key}` has shape {data.shape}, but nothing was written to it")
    return data[()]
