"""The entry point: exit statuses, printing and the progress bar."""

import argparse
import contextlib
import gc
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

from torchqst.cli.arguments import parser
from torchqst.errors import InputError

_QUIET = 15  # Seconds between lines of progress, where they go to a file.
_YOUNG_OBJECTS = 200_000  # Imports make a million objects that all stay, so garbage is collected less often.
# The commands that can be resumed, and that all ranks share.
_JOBS = ("fit", "run")

# Exit statuses.
_RAN = 0
_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130


def program() -> int:
    """`main` as a process of its own, which can spare the garbage collector a second's work."""
    gc.set_threshold(_YOUNG_OBJECTS)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. 0: it ran; 2: bad input; 1: the machine failed it; 130: interrupted."""
    args = parser().parse_args(arguments)
    advice = " Go on with --resume." if args.command in _JOBS else ""
    try:
        _execute(args)
        return _RAN
    except InputError as error:
        return _fail(f"error: {error}", _BAD_INPUT)
    except MemoryError as error:
        return _fail(f"error: this job needs more memory than it can have. {error}", _BAD_INPUT)
    except (KeyboardInterrupt, SystemError) as error:
        # Ctrl-C inside a compiled call arrives as the cause of a SystemError.
        if not isinstance(_first_cause(error), KeyboardInterrupt):
            raise
        return _fail(f"interrupted.{advice}", _INTERRUPTED)
    except BrokenPipeError:
        return _FAILED
    except OSError as error:
        message = _describe(error, args)
        if isinstance(error, NotADirectoryError | IsADirectoryError | FileExistsError | PermissionError):
            return _fail(message, _BAD_INPUT)
        return _fail(message + advice, _FAILED)


def _execute(args: argparse.Namespace) -> None:
    """Run the command, and print what it found on rank 0."""
    # Imported only now, so that `--help` does not wait for torch.
    from torchqst.cli import commands
    from torchqst.report.strict_json import dumps

    with _ranks() as (group, rank), _progress(wanted=rank == 0) as progress:
        if rank > 0 and args.command not in _JOBS:
            return
        args.group = group
        args.progress = progress
        # With --json, the standard output holds one object and nothing else.
        args.say = lambda text: _say(text, sys.stderr if args.json else sys.stdout)
        command = getattr(commands, args.command)
        values, text = command(args)
    if rank == 0:
        _say(dumps(values).rstrip() if args.json else text, sys.stdout)


def _first_cause(error: BaseException) -> BaseException:
    while error.__cause__:
        error = error.__cause__
    return error


def _describe(error: OSError, args: argparse.Namespace) -> str:
    """The error, with the path that the user knows in place of that of a temporary file."""
    place = error.filename2 or getattr(args, "out", None) or error.filename or "the output"
    notes = getattr(error, "__notes__", ())
    return " ".join([f"error: {place}: {error.strerror or error}.", *notes])


def _fail(message: str, status: int) -> int:
    _say(f"torchqst: {message}", sys.stderr)
    return status


def _say(text: str, stream: TextIO) -> None:
    """Print whatever the terminal's encoding, and whatever bytes a file's name has."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextlib.contextmanager
def _progress(wanted: bool) -> Iterator[Callable[[str], None] | None]:
    """What a job calls at each step: a bar on a terminal, and elsewhere a line now and then."""
    if not wanted:
        yield None
        return
    if not sys.stderr.isatty():
        yield _now_and_then()
        return
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed}  step {n}  {desc}", leave=False, delay=0.2) as bar:

        def step(message: str) -> None:
            bar.set_description_str(message, refresh=False)
            bar.update()

        yield step


def _now_and_then() -> Callable[[str], None]:
    started = time.monotonic()
    last = started

    def step(message: str) -> None:
        nonlocal last
        now = time.monotonic()
        if now > last + _QUIET:
            last = now
            _say(f"torchqst: {now - started:.0f} s: {message}", sys.stderr)

    return step


@contextlib.contextmanager
def _ranks() -> Iterator[tuple[Any, int]]:
    """The process group and this rank, when `torchrun` started several."""
    several = os.environ.get("WORLD_SIZE", "1") != "1"
    launched = "RANK" in os.environ and "MASTER_ADDR" in os.environ
    if not (several and launched):
        yield None, 0
        return
    from torch import distributed

    distributed.init_process_group("gloo")
    try:
        yield distributed.group.WORLD, distributed.get_rank()
    finally:
        distributed.destroy_process_group()
