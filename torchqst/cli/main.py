"""The entry point: exit statuses, printing and the progress bar."""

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
    again = " Go on with --resume." if args.command in ("fit", "run") else ""
    try:
        from torchqst.cli import commands
        from torchqst.report.strict_json import dumps

        with _ranks() as (args.group, rank), _progress(rank == 0) as args.progress:
            if rank > 0 and args.command not in ("fit", "run"):
                return 0
            values, text = getattr(commands, args.command)(args)
        if rank == 0:
            _say(dumps(values).rstrip() if args.json else text, sys.stdout)
        return 0
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except MemoryError as error:
        return _fail(f"error: this job needs more memory than it can have. {error}", 2)
    except (KeyboardInterrupt, SystemError) as error:
        # Ctrl-C inside a compiled call arrives as the cause of a SystemError.
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        if not isinstance(cause, KeyboardInterrupt):
            raise
        return _fail(f"interrupted.{again}", 130)
    except BrokenPipeError:
        return 1
    except OSError as error:
        wrong_path = isinstance(
            error, NotADirectoryError | IsADirectoryError | FileExistsError | PermissionError
        )
        notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
        place = error.filename2 or getattr(args, "out", None) or error.filename or "the output"
        message = f"error: {place}: {error.strerror or error}.{notes}"
        return _fail(message, 2) if wrong_path else _fail(message + again, 1)


def _fail(message: str, status: int) -> int:
    _say(f"torchqst: {message}", sys.stderr)
    return status


def _say(text: str, stream: TextIO) -> None:
    """Print whatever the terminal's encoding, and whatever bytes a file's name has."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextlib.contextmanager
def _progress(wanted: bool) -> Iterator[Callable[[str], None] | None]:
    if not (wanted and sys.stderr.isatty()):
        yield _now_and_then() if wanted else None
        return
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed}  step {n}  {desc}", leave=False, delay=0.2) as bar:

        def step(message: str) -> None:
            bar.set_description_str(message, refresh=False)
            bar.update()

        yield step


def _now_and_then() -> Callable[[str], None]:
    started = last = time.monotonic()

    def step(message: str) -> None:
        nonlocal last
        if (now := time.monotonic()) > last + _QUIET:
            last = now
            _say(f"torchqst: {now - started:.0f} s: {message}", sys.stderr)

    return step


@contextlib.contextmanager
def _ranks() -> Iterator[tuple[Any, int]]:
    """The process group and this rank, when `torchrun` started several."""
    if os.environ.get("WORLD_SIZE", "1") == "1" or not {"RANK", "MASTER_ADDR"} <= os.environ.keys():
        yield None, 0
        return
    from torch import distributed

    distributed.init_process_group("gloo")
    try:
        yield distributed.group.WORLD, distributed.get_rank()
    finally:
        distributed.destroy_process_group()
