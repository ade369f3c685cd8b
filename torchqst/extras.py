"""Optional libraries, imported when first used."""

import importlib
from typing import Any

from torchqst.errors import InputError


def require(module: str, extra: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which cannot be imported ({error}); "
            f'install it with `pip install ".[{extra}]"` in a clone of torchqst'
        ) from error


def comes_from(value: object, package: str, name: str | None = None) -> bool:
    """Whether a value is of one of a package's classes, found out without importing the package."""
    return any(
        kind.__module__.partition(".")[0] == package and name in (None, kind.__name__)
        for kind in type(value).__mro__
    )
