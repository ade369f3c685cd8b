"""The commands and their flags. Nothing here may import torch, so that `--help` is instant."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from torchqst import __version__
from torchqst.cli import reading
from torchqst.readers.common.options import ENDS

_STATE = (
    "ghz, bell, cluster, plain-w, w (the paper's, with phases), dicke:K, dimer, aklt, neel, random, bits "
    "such as 0110, graph:0-1,1-2, or a file: a model, a dense .npy, OpenQASM, Stim or a graph's edges"
)
_RANDOM_BASES = ("sphere", "pauli")
_BASES = (*_RANDOM_BASES, "fixed", "fixed-rotated")
_READOUT = (
    "P(read i | prepared j): a .npy with [site, i, j] or one joint [i, j], or a .npz with keys such as 0,1; "
    "or the chance to misread any outcome, such as 0.015"
)
_OR_TABLE = "a name that ends in .csv gets a table"
_UNIT_BYTES = {"K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}


def parser() -> argparse.ArgumentParser:
    """The whole command line. Flags that a resumed run can recall are None when they are not given."""
    top = argparse.ArgumentParser(
        "torchqst", description="Quantum state tomography with matrix product states.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"torchqst {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_fit(commands)
    _add_diagnose(commands)
    _add_run(commands)
    _add_simulate(commands)
    _add_plan(commands)
    _add_observe(commands)
    _add_export(commands)
    _add_convert(commands)
    return top


def _add_fit(commands: Any) -> None:
    fit = _command(commands, "fit", "reconstruct a state or a process from recorded shots")
    _out_folder(fit)
    reading.add_arguments(fit, resumable=True)
    _fitting(fit, replicas=0)
    fit.add_argument(
        "--each", metavar="COLUMN", help="fit each value of this column, and compare them on one page"
    )
    fit.add_argument("--bond", type=int, metavar="D", help="the bond of a random target (default: 2)")


def _add_diagnose(commands: Any) -> None:
    diagnose = _command(commands, "diagnose", "give the fidelity to a circuit or state, and its faulty gates")
    _out_folder(diagnose, resumable=False)
    reading.add_arguments(diagnose)
    _seed(diagnose)
    add = diagnose.add_argument_group("the diagnosis").add_argument
    _target(add, required=True)
    _apparatus(add)
    add("--bond", type=int, metavar="D", help="the bond of a random target (default: 2)")


def _add_run(commands: Any) -> None:
    run = _command(commands, "run", "measure a simulated state until a fidelity is reached")
    _out_folder(run)
    run.add_argument(
        "--fidelity",
        type=float,
        metavar="F",
        help="the F between the model and the measured state at which to stop (default: 0.995)",
    )
    run.add_argument("--max-shots", type=int, metavar="V", help="stop here at the latest (default: 200000)")
    run.add_argument("--bases", choices=(*_BASES, "adaptive"), help="what to measure (default: sphere)")
    run.add_argument("--batch", type=int, metavar="V", help="constant batches (default: they grow)")
    _state(run, default="w on 8 sites")
    _fitting(run, replicas=24)
    _shots_per_setting(run)


def _add_simulate(commands: Any) -> None:
    simulate = _command(commands, "simulate", "write shots of a simulated state")
    _out_file(simulate, f"the shot file to write; {_OR_TABLE}")
    simulate.add_argument("--shots", type=int, metavar="V", help="how many (default: one for each setting)")
    choice = simulate.add_mutually_exclusive_group()
    choice.add_argument("--bases", choices=_BASES, help="what to measure (default: sphere)")
    choice.add_argument("--settings", metavar="FILE", help="measure these settings in turn")
    simulate.add_argument("--readout", metavar="FILE", help=_READOUT)
    simulate.add_argument(
        "--gate-error",
        type=float,
        metavar="P",
        help="the chance of an error after each two-qubit Clifford gate",
    )
    simulate.add_argument(
        "--bad-gate",
        dest="bad_gates",
        type=_bad_gate,
        action="append",
        metavar="A,B=P",
        help="another chance for the gates on two qubits; repeatable",
    )
    _seed(simulate)
    _state(simulate, default=None)
    _shots_per_setting(simulate)


def _add_plan(commands: Any) -> None:
    plan = _command(commands, "plan", "choose the settings and shots for a target, or for a better fit")
    _out_file(plan, f"the settings file to write; {_OR_TABLE}")
    plan.add_argument("folder", nargs="?", metavar="DIR", help="what fit or run wrote")
    plan.add_argument(
        "--fidelity",
        type=float,
        metavar="F",
        help="with DIR, the F between the model and the measured state to reach",
    )
    plan.add_argument(
        "--bases",
        choices=_RANDOM_BASES,
        help="what to measure (default: pauli if the shots so far are in Pauli bases)",
    )
    _seed(plan)
    _shots_per_setting(plan, "1, or for a target a hundredth of the shots")
    group = plan.add_argument_group("before any data")
    group.add_argument("--target", metavar="STATE", help=f"plan the diagnosis of {_STATE}")
    size = group.add_mutually_exclusive_group()
    size.add_argument(
        "--precision", type=float, metavar="E", help="half the width of the 90%% interval of F^2"
    )
    size.add_argument("--shots", type=int, metavar="V", help="how many shots to plan (default: 50000)")
    group.add_argument("--readout", metavar="FILE", help=_READOUT)
    group.add_argument("--sites", type=int, metavar="N", help="the length of a named target")


def _add_observe(commands: Any) -> None:
    observe = _command(
        commands, "observe", "give observables of a model, with error bars if its shots are beside it"
    )
    observe.add_argument("model", metavar="MODEL", help="a model file, or the folder of a fit or run")
    for flag, metavar, text in (
        ("--pauli", "TEXT", "a string or sum, such as 'X0 Z3' or 'Z0 Z1 - 0.5*X2'"),
        ("--purity", "SITES", "the purity of sites such as 0,2 or 3-7"),
        ("--reduced", "SITES", "the density matrix of a few sites"),
        ("--correlation", "LETTER", "the matrix of connected correlations in X, Y or Z"),
    ):
        observe.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{text}; repeatable")
    observe.add_argument(
        "--pair",
        dest="pairs",
        action="append",
        default=[],
        metavar="I,J",
        help="the negativity and concurrence of two sites; repeatable",
    )
    observe.add_argument("--entropy", action="store_true", help="entropies and Schmidt values at each bond")


def _add_export(commands: Any) -> None:
    export = _command(commands, "export", "write a model as a dense array, or as its dominant pure state")
    _out_file(export, "the file to write")
    export.add_argument("model", metavar="MODEL", help="a model file, or the folder of a fit or run")
    export.add_argument(
        "--to", choices=("dense", "dominant"), required=True, help="a .npy array, or a pure model file"
    )


def _add_convert(commands: Any) -> None:
    convert = _command(commands, "convert", "join and convert shots to the project's format")
    _out_file(convert, f"the shot file to write; {_OR_TABLE}")
    reading.add_arguments(convert)


def _command(commands: Any, name: str, text: str) -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    command = commands.add_parser(name, help=text, description=f"{text.capitalize()}.", allow_abbrev=False)
    command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return command


def _out_folder(parser: argparse.ArgumentParser, resumable: bool = True) -> None:
    parser.add_argument("--out", metavar="DIR", help="the folder to write (default: a new one in runs/)")
    if resumable:
        parser.add_argument(
            "--resume", action="store_true", help="go on from that folder, or from the newest"
        )
    _overwrite(parser)


def _out_file(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--out", metavar="FILE", required=True, help=text)
    _overwrite(parser)


def _overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace what is there")


def _shots_per_setting(parser: argparse.ArgumentParser, default: str = "1") -> None:
    parser.add_argument(
        "--shots-per-setting",
        type=int,
        metavar="K",
        help=f"how often each setting is measured (default: {default})",
    )


def _seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=_whole, metavar="S", help="fixes all randomness (default: 0)")


def _fitting(parser: argparse.ArgumentParser, replicas: int) -> None:
    _seed(parser)
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--model",
        choices=("auto", "pure", "mixed"),
        help="the kind of state to fit (default: auto, the simplest that explains the shots)",
    )
    _target(add, required=False)
    add("--max-bond", type=int, metavar="D", help="a cap on the bonds (default: the shots decide)")
    add(
        "--order",
        metavar="ORDER",
        help="the order of the sites along the chain: auto, given, or a list such as 3,0,1,2 (default: auto)",
    )
    add(
        "--replicas",
        type=int,
        metavar="K",
        help=f"simulated repetitions, for a second estimate of the error; 0 skips it (default: {replicas})",
    )
    _apparatus(add)


def _target(add: Callable[..., Any], required: bool) -> None:
    add("--target", metavar="STATE", required=required, help=f"report the fidelity to {_STATE}")
    add(
        "--target-qubit0",
        choices=ENDS,
        help="where a dense target has qubit 0; right for Qiskit (default: left)",
    )


def _apparatus(add: Callable[..., Any]) -> None:
    """The flags on the device that measured, and on the one that computes."""
    add("--readout", metavar="FILE", help=_READOUT)
    add(
        "--coupling",
        metavar="FILE",
        help="the device's couplings, two site numbers a line, as a hint for the order",
    )
    add("--torch-device", metavar="NAME", help="where the sums over shots run (default: cpu)")
    add(
        "--memory",
        type=_size,
        metavar="SIZE",
        help="the memory for caches, such as 4GB (default: a quarter of what is free)",
    )


def _state(parser: argparse.ArgumentParser, default: str | None) -> None:
    add = parser.add_argument_group("the simulated state").add_argument
    if default:
        add("--state", help=f"{_STATE} (default: {default})")
    else:
        add("--state", required=True, help=_STATE)
    add(
        "--preparations",
        choices=("pauli", "four", "sic"),
        help="measure a process with these inputs; --state is then OpenQASM, a .npy unitary or identity",
    )
    add("--sites", type=int, metavar="N", help="the length of a named state (default: 8)")
    add("--bond", type=int, metavar="D", help="the bond of the random state (default: 2)")
    add("--noise", type=float, metavar="EPS", help="the share of white noise")
    add("--depolarising", type=float, metavar="P", help="on every site, (1 - P) rho + P I/q")
    add("--dephasing", type=float, metavar="P", help="on every site, coherences shrink by 1 - P")
    add("--damping", type=float, metavar="P", help="on every site, decay to level 0 with probability P")


def _whole(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 to 10^18, got {text!r}")
    return int(text)


def _bad_gate(text: str) -> tuple[tuple[int, int], float]:
    match = re.fullmatch(r"([0-9]{1,6})[,-]([0-9]{1,6})=([0-9]*\.?[0-9]+)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"expected two qubits and a chance, such as 3,4=0.05; got {text!r}")
    return (int(match[1]), int(match[2])), float(match[3])


def _size(text: str) -> float:
    match = re.fullmatch(r"([0-9]+\.?[0-9]*) ?([KMGT])B?", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"expected a size such as 500MB or 4GB, got {text!r}")
    amount, unit = match.groups()
    return float(amount) * _UNIT_BYTES[unit]
