"""The threads that run kernels, as many as torch uses."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import torch

# Waking a thread costs about as much as this many operations.
WAKING_COST = 1e7

_Done = TypeVar("_Done")


def in_parallel(task: Callable[[int, int], None], count: int, flops: float) -> None:
    """Call `task(first, last)` on shares of range(count), on as many threads as torch uses."""
    threads = max(1, min(torch.get_num_threads(), count, int(flops / WAKING_COST)))
    cuts = [count * i // threads for i in range(threads + 1)]
    others = [_pool(os.getpid()).submit(task, cuts[i], cuts[i + 1]) for i in range(1, threads)]
    task(0, cuts[1])
    for other in others:
        other.result()


def each_in_parallel(task: Callable[[Any], _Done], items: Sequence[Any]) -> Iterator[_Done]:
    """`task(item)` for each item in order, with one in hand for each thread. Tasks must not nest."""
    threads = torch.get_num_threads()
    for start in range(0, len(items), threads):
        others = [_pool(os.getpid()).submit(task, item) for item in items[start + 1 : start + threads]]
        yield from [task(items[start]), *(other.result() for other in others)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"torchqst-{process}")
