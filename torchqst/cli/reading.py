"""The arguments that say which shots to read, and how."""

import argparse
import warnings
from typing import TYPE_CHECKING

from torchqst.readers.options import ENDS, FORMATS, STORED_VALUES

if TYPE_CHECKING:
    from torchqst.measurement.shots import Shots

_OPTIONS = ("format", "qubit0", "label_qubit0", "outcome0", "bits", "letters", "settings")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SHOTS... and the reading options to a command."""
    parser.add_argument("shots", nargs="+", metavar="SHOTS", help="files of shots, all of one state")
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
        type=int,
        choices=STORED_VALUES,
        help="the stored value that means |0>, the +1 eigenvalue; 1 for RandomMeas.jl 0.3",
    )
    group.add_argument("--bits", metavar="LIST", help="the bits to keep, counted from qubit 0, such as 1-4,7")
    group.add_argument(
        "--letters",
        metavar="TEXT",
        help="your own basis letters, such as 'H=Z L=-Y A=1.571,0.785', or a .npz file of unitaries",
    )
    group.add_argument("--settings", metavar="FILE", help="what was measured, for results that do not say")


def read(args: argparse.Namespace) -> "Shots":
    """The shots that the arguments name."""
    from torchqst.readers.reader import read_shots

    # Every warning is among the notes too, which the command prints.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return read_shots(args.shots, **{name: getattr(args, name) for name in _OPTIONS})
