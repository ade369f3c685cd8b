"""The threads that a job works with."""

import contextlib
import functools
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

from torchqst.kernels.simd import announcing


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Announce any compiling, and hold BLAS to one thread until the job ends.

    Its matrices here are tiny, and its idle threads spin on the cores that the kernels need.
    """
    with _libraries().limit(limits=1, user_api="blas"), announcing():
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
