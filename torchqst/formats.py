"""The names that modules had when `formats` was a package. Old programs and pickles still use them."""

import sys

from torchqst.interop import devices, states
from torchqst.readers import reader
from torchqst.storage import files, folder

_MOVED = {
    "folder": folder,
    "foreign": states,
    "native": files,
    "pennylane_device": devices,
    "qiskit_device": devices,
    "reader": reader,
}
globals().update(_MOVED)
# Python imports the parent first, and then looks here before it searches for a submodule.
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})
