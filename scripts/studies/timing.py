"""Time and peak memory."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from studies.pool import Row


def fastest(jobs: dict[str, tuple[int, Callable[[], Any]]]) -> Row:
    """The best time of each (threads, work). They take turns, so that other load hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for turn in range(1, 6):
        for name, (threads, work) in jobs.items():
            torch.set_num_threads(threads)
            while len(times[name]) < turn or sum(times[name]) < 0.2 * turn:
                started = time.perf_counter()
                work()
                times[name].append(time.perf_counter() - started)
    return {name: min(values) for name, values in times.items()}


def peak_memory() -> int:
    """The most bytes that this process has had resident, on Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def apart(trial: Callable[..., Row], threads: int | None = None, **case: Any) -> Row:
    """A trial in a new process, with that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        return worker.submit(_measured, trial, threads, case).result()


def _measured(trial: Callable[..., Row], threads: int | None, case: dict[str, Any]) -> Row:
    if threads:
        torch.set_num_threads(threads)
    return trial(**case) | {"memory": peak_memory() / 1e9}
