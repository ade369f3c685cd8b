"""The arguments that say which shots to read, and how."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from torchqst.readers.common.options import ENDS, FORMATS

if TYPE_CHECKING:
    from torchqst.measurement.shots import Shots

_OPTIONS = ("format", "qubit0", "label_qubit0", "outcome0", "bits", "letters", "settings", "where")


def add_arguments(parser: argparse.ArgumentParser, resumable: bool = False) -> None:
    """Add SHOTS... and the reading options to a command."""
    parser.add_argument(
        "shots", nargs="*" if resumable else "+", metavar="SHOTS", help="files of shots, all of one state"
    )
    group = parser.add_argument_group("reading the shots")
    group.add_argument(
        "--format",
        choices=FORMATS,
        metavar="NAME",
        help=f"one of {', '.join(FORMATS)} (default: recognised from the contents)",
    )
    group.add_argument(
        "--qubit0", choices=ENDS, help="where qubit 0 stands in labels and outcomes; right for Qiskit"
    )
    group.add_argument(
        "--label-qubit0", choices=ENDS, help="the same for labels alone, if they run against their outcomes"
    )
    group.add_argument(
        "--outcome0",
        type=_level,
        metavar="VALUE",
        help="the stored value that means |0>, the +1 eigenvalue: 0, 1, -1 or a name such as down",
    )
    group.add_argument("--bits", metavar="LIST", help="the bits to keep, counted from qubit 0, such as 1-4,7")
    group.add_argument(
        "--letters",
        metavar="TEXT",
        help="your own basis letters, such as 'H=Z A=1.571,0.785', or a .npz file of unitaries. For photons, "
        "R=Y says that R is (H + iV)/sqrt 2, and R=-Y that it is (H - iV)/sqrt 2",
    )
    group.add_argument("--settings", metavar="FILE", help="what was measured, for results that do not say")
    group.add_argument(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="keep only these rows; * pools a column; repeatable",
    )


def _level(text: str) -> int | str:
    return int(text) if text.lstrip("+-").isdecimal() else text


def options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_shots`."""
    return {name: getattr(args, name) for name in _OPTIONS}


def read(args: argparse.Namespace) -> "Shots":
    """The shots that the arguments name."""
    from torchqst.readers.reader import read_shots

    # Every warning is among the notes too, which the command prints.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return read_shots(args.shots, **options(args))
