"""The paths that modules had in earlier releases.

Old programs import from them, and `torch.save` has written them into users' files. Importing an old path
gives a module that looks each name up in today's modules.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and the modules that now have its public names and the classes that were stored.
MOVED = {
    "estimation.budget": ["diagnosis.budget"],
    "estimation.intervals": ["figures.estimate", "verdict.goodness_of_fit"],
    "estimation.shadows": ["verdict.shadow_checks"],
    "formats.folder": ["storage.folder"],
    "formats.foreign": ["interop.conversions"],
    "formats.native": ["storage.files"],
    "formats.pennylane_device": ["interop.pennylane_device"],
    "formats.qiskit_device": ["interop.qiskit_device"],
    "formats.reader": ["readers.reader"],
    "interop.devices": ["interop.qiskit_device"],
    "interop.pennylane": ["interop.pennylane_device"],
    "interop.states": ["interop.conversions"],
    "jobs.asking": ["jobs.questions"],
    "jobs.inputs": ["jobs.loading"],
    "jobs.measuring": ["jobs.ask_tell", "jobs.running"],
    "measurement.readout": ["measurement.apparatus"],
    "tomography.findings": ["tomography.report"],
    "tomography.planning": ["tomography.followup"],
    "tomography.problem": ["training.problem"],
    "tomography.reconstruct": ["training.problem", "tomography.reconstruction"],
    "training.ranks": ["likelihood.ranks"],
    "training.records": ["likelihood.packed"],
}
# Packages that are gone, and hold nothing but old modules.
_EMPTY_PACKAGES = ("estimation", "formats")


class _OldPaths(MetaPathFinder, Loader):
    """Finds and loads the old modules, and leaves every other import alone."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "torchqst" or (old not in MOVED and old not in _EMPTY_PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=old in _EMPTY_PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        homes = [import_module(f"torchqst.{new}") for new in MOVED.get(old, ())]
        for home in reversed(homes):
            names = {name: value for name, value in vars(home).items() if not name.startswith("_")}
            vars(module).update(names)


def install() -> None:
    """Let Python find the old paths. It asks here last, after it has found no file."""
    sys.meta_path.append(_OldPaths())
