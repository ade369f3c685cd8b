"""Sizes past which input is refused, before any memory is taken for it."""

import numbers
from pathlib import Path
from typing import Any, cast

import psutil

from torchqst.errors import InputError

MAX_SITES = 100_000
MAX_DIM = 32
MAX_OUTCOMES = 255
MAX_BOND = 1024
MAX_RECORDS = 1_000_000_000
MAX_SHOTS = 10**12
MAX_DENSE_ENTRIES = 2**26
MAX_JSON_DEPTH = 64
MAX_UNPACKED_BYTES = 32 * 2**30

_COMPLEX_BYTES = 16
# A dense array is built with two more arrays of its size in hand, and a real one of half that.
_DENSE_COPIES = 3.5
# Past this exponent an array is too large for any dimension, and its size is not worked out.
_LARGEST_EXPONENT = 64
# Asking the system for its free memory costs more than arrays of fewer bytes do.
_SMALL_BYTES = 2**24


def check_range(what: str, value: float, low: float, high: float) -> None:
    """Refuse a value outside [low, high], NaN included."""
    if not low <= value <= high:
        raise InputError(f"{what} must be between {low:,} and {high:,}, got {value:,}")


def whole(what: str, value: Any, low: int, high: int) -> int:
    """A whole number of any type, such as `1e4`, as an int within [low, high]."""
    if not isinstance(value, numbers.Real) or value % 1:
        raise InputError(f"{what} must be a whole number, got {value!r:.40}")
    number = int(cast(float, value))
    check_range(what, number, low, high)
    return number


def check_dense(what: str, dim: int, exponent: int) -> None:
    """Refuse a dense array of dim**exponent complex entries that is past the limit."""
    if exponent > _LARGEST_EXPONENT or dim**exponent > MAX_DENSE_ENTRIES:
        size = ""
        if exponent <= _LARGEST_EXPONENT:
            size = f" ({format_bytes(_COMPLEX_BYTES * dim**exponent)})"
        raise InputError(
            f"{what} would have {dim}^{exponent} entries{size}; dense arrays are limited to "
            f"{MAX_DENSE_ENTRIES:,} entries ({format_bytes(_COMPLEX_BYTES * MAX_DENSE_ENTRIES)})"
        )
    check_memory(what, _DENSE_COPIES * _COMPLEX_BYTES * dim**exponent)


def check_memory(what: str, needed: float, budget: float | None = None) -> None:
    """Refuse work that needs more bytes than the budget, by default all that is free."""
    if budget is None and needed < _SMALL_BYTES:
        return
    for available, name in ((budget, "the budget"), (free_memory(), "free")):
        if available is not None and needed > available:
            raise InputError(
                f"{what} needs {format_bytes(needed)} of memory, but {format_bytes(available)} is {name}"
            )


def free_memory() -> int:
    """Bytes this process can still take, under the machine's, a container's or a ulimit's cap."""
    process = psutil.Process()
    used = process.memory_info()
    caps = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            soft_limit, _ = process.rlimit(kind)
            if soft_limit != psutil.RLIM_INFINITY:
                caps.append(soft_limit - taken)
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file():
        cap = container.read_text().strip()
        # A container without a cap has the word "max" here.
        if cap.isdigit():
            caps.append(int(cap) - used.rss)
    return max(0, min(caps))


def format_bytes(size: float) -> str:
    """A size such as `1.5 GB`."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
