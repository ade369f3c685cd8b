"""Optional libraries, imported when first used."""

import importlib
from typing import Any

from torchqst.errors import InputError


def require(module: str, extra: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"this needs {package}, which cannot be imported ({error}); "
            f'install it with `pip install ".[{extra}]"` in a clone of torchqst'
        ) from error


def comes_from(value: object, package: str, name: str | None = None) -> bool:
    """Whether a value is of one of a package's classes, found out without importing the package."""
    for kind in type(value).__mro__:
        its_package = kind.__module__.partition(".")[0]
        if its_package == package and (name is None or name == kind.__name__):
            return True
    return False
