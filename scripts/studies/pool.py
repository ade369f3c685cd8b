"""Trials spread over processes. Each result is saved as it arrives, so a study resumes."""

import argparse
import contextlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

Row = dict[str, Any]


def main(description: str | None, studies: Sequence[Callable[["Pool"], None]], out: str) -> None:
    """The command line that all the scripts share."""
    names = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(names)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="few seeds and small systems")
    parser.add_argument("--out", type=Path, default=Path("runs", out), help="trials found here are not rerun")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--most-seeds", type=int, default=1000, help="run at most this many seeds of a case")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(names):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    with contextlib.closing(Pool(args)) as pool:
        for name in args.studies or names:
            names[name](pool)


class Pool:
    """Worker processes of one thread each, and the file of finished trials."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.out, self.quick, self.first_seed = args.out, args.quick, args.first_seed
        self._most = 2 if self.quick else args.most_seeds
        self.out.mkdir(parents=True, exist_ok=True)
        self._path, self._done = self.out / "trials.jsonl", {}
        for line in self._path.read_text().splitlines() if self._path.exists() else ():
            # A kill may have cut the last line short.
            if line.endswith("}]"):
                key, row = json.loads(line)
                self._done[key] = row
        context = multiprocessing.get_context("spawn")
        self._workers = ProcessPoolExecutor(args.processes, context, torch.set_num_threads, (1,))

    def close(self) -> None:
        self._workers.shutdown(cancel_futures=True)

    def seeds(self, count: int) -> range:
        """`count` seeds, unless fewer were asked for."""
        return range(self.first_seed, self.first_seed + min(count, self._most))

    def repeat(self, trial: Callable[..., Row], count: int, **case: Any) -> dict[str, Any]:
        """`trial(seed=..., **case)` over seeds, as one column of values for each key that it returns."""
        keys = {json.dumps([trial.__name__, seed, case], sort_keys=True): seed for seed in self.seeds(count)}
        missing = {key: seed for key, seed in keys.items() if key not in self._done}
        running = {self._workers.submit(trial, seed=seed, **case): key for key, seed in missing.items()}
        for future in tqdm(as_completed(running), trial.__name__, len(running), leave=False, disable=None):
            line = json.dumps([running[future], future.result()], default=np.generic.item)
            self._done[running[future]] = json.loads(line)[1]
            with self._path.open("a") as stream:
                stream.write(f"\n{line}")
        rows = [self._done[key] for key in keys]
        return {name: _column([row[name] for row in rows]) for name in rows[0]}


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def count(flags: Any) -> str:
    """Such as `23/24`."""
    return f"{int(np.sum(flags))}/{len(flags)}"


def _column(values: list[Any]) -> Any:
    if isinstance(values[0], list):
        return values
    return np.array([np.nan if value is None else value for value in values])
