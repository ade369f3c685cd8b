"""Each command, from its arguments to what it prints: a JSON object, and the same as text."""

import os
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import torchqst as qst
from torchqst.cli import printing, reading
from torchqst.errors import InputError
from torchqst.jobs import loading
from torchqst.jobs.scanning import fit_each
from torchqst.jobs.simulating import needs_stim
from torchqst.measurement.clifford_device import with_site_errors
from torchqst.measurement.shots import grouped
from torchqst.models.process import Process, state_of
from torchqst.models.states import NAMES, is_name, own_sites
from torchqst.models.target import Target
from torchqst.report import scan
from torchqst.report.strict_json import of_report
from torchqst.storage import checkpoints, files, folder
from torchqst.tomography import report_text

Printed = tuple[dict[str, Any], str]
_FIT = ("model", "max_bond", "readout", "replicas", "seed", "torch_device", "memory", "order", "coupling")
_RUN = (*_FIT, "fidelity", "max_shots", "bases", "batch", "shots_per_setting", "preparations")
_JOB = ("resume", "overwrite", "progress", "group")
_NOISE = ("noise", "depolarising", "dephasing", "damping")
_DEFAULT_STATE = "w"
_DEFAULT_SITES = 8
# The width of the labels in a printed report.
_LABEL_WIDTH = 26


def fit(args: Namespace) -> Printed:
    if args.each:
        return _scan(args)
    options, resumed = _options(args, "fit", _FIT)
    if not args.shots:
        if resumed is not None:
            args.shots = [str(resumed / "shots.npz")]
        elif args.resume:
            raise InputError("give the files of shots; there is no fit to resume")
        else:
            raise InputError("give the files of shots")
    _check_inputs_survive(args)

    # A list that gives its shots away, so that a rank can drop all but its share.
    held = [reading.read(args)]
    if args.target or args.target_qubit0:
        options["target"] = _target(args, like=held[0])

    def print_first(diagnosis: "qst.Diagnosis") -> None:
        args.say("\n".join(["Before any reconstruction:", *report_text.lead(diagnosis), ""]))

    return _result(qst.fit(held.pop, diagnosed=print_first, **options))


def diagnose(args: Namespace) -> Printed:
    shots = reading.read(args)
    options = _given(args, "readout", "seed", "torch_device", "memory", "coupling", "overwrite", "progress")
    found = qst.diagnose(shots, _target(args, like=shots), out=args.out or True, **options)
    return _printed(found, found.folder)


def run(args: Namespace) -> Printed:
    options, resumed = _options(args, "run", _RUN)
    if options.get("bases") == "custom":
        raise InputError(f"{resumed}: has its own distribution of settings; resume it from Python")

    state = folder.read_state(resumed, "simulated") if resumed else None
    described_anew = bool(_given(args, "state", "bond", *_NOISE))
    if state is None or described_anew or args.sites not in (None, state.sites):
        state = _simulated(args, like=state)
    if args.target or args.target_qubit0:
        options["target"] = _target(args, like=state)
    return _result(qst.run(state, **options))


def simulate(args: Namespace) -> Printed:
    _check_free(args)
    table = qst.read_settings(args.settings) if args.settings else None
    if table is None and args.shots is None:
        raise InputError("give --shots, or --settings for one shot in each")
    state = _simulated(args, like=table)
    readout = loading.load_readout(args.readout, state.sites, state.dim if table is None else table.results)
    options = _given(args, "seed", "shots_per_setting", "preparations", "gate_error")
    bases = args.bases if table is None else table
    shots = qst.simulate(
        state, args.shots, bases, readout=readout, bad_gates=dict(args.bad_gates or ()), **options
    )
    return _written(shots, args)


def convert(args: Namespace) -> Printed:
    _check_free(args)
    return _written(reading.read(args), args)


def plan(args: Namespace) -> Printed:
    _check_free(args)
    flags = ("bases", "seed", "shots_per_setting", "target", "precision", "shots", "readout", "sites")
    found = qst.plan(args.folder, args.fidelity, **_given(args, *flags))
    qst.write_shots(found.settings, args.out)

    different = 0
    if len(found.settings):
        distinct, _ = grouped(found.settings)
        different = len(distinct)
    values = {
        "shots_needed": found.shots_needed,
        "verdict": found.verdict,
        "reasons": found.reasons,
        "fidelity": args.fidelity,
        "precision": found.precision,
        "reconstructable": found.reconstructable,
        "out": args.out,
    }
    line = f"Wrote {different:,} different settings for {len(found.settings):,} shots to {args.out}"
    return values, "\n".join([*found.reasons, line])


def observe(args: Namespace) -> Printed:
    wanted = _given(args, "pauli", "purity", "reduced", "correlation", "entropy", "pairs")
    if not any(wanted.values()):
        raise InputError(
            "name something to observe: --pauli, --purity, --reduced, --correlation, --pair or --entropy"
        )
    path = _path(args.model)
    values = qst.observe(path, **wanted)
    # Only the labels of a density matrix need the dimension, so the model is read again just for those.
    dim = loading.load_state(path).dim if args.reduced else 2
    return values, printing.observed(values, dim)


def export(args: Namespace) -> Printed:
    _check_free(args)
    model: Any = loading.load_state(_path(args.model))
    if args.to == "dominant":
        state = state_of(model)
        if isinstance(state, qst.MixedBornMachine):
            state = state.dominant_state()
        qst.save_model(Process(state) if isinstance(model, Process) else state, args.out)
        return {"out": args.out}, f"Wrote the dominant pure state to {args.out}"
    dense = model.to_dense().numpy(force=True)
    with files.atomic(args.out) as stream:
        np.save(stream, dense)
    text = f"Wrote an array of shape {dense.shape} to {args.out}; site 0 is the most significant index"
    return {"out": args.out, "shape": dense.shape}, text


def _scan(args: Namespace) -> Printed:
    if not args.shots:
        raise InputError("give the files of shots")
    options = {"out": args.out or True, **_given(args, *_FIT, *_JOB)}

    def fit_one(shots: "qst.Shots", **keywords: Any) -> Any:
        return qst.fit(shots, target=_target(args, like=shots), **keywords)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = fit_each(fit_one, args.shots, args.each, reading.options(args), options)

    first = next(iter(results.values()))
    page = first.folder.parent / "report.html" if first.folder else None
    table = printing.table(scan.rows(args.each, results))
    return scan.summary(args.each, results), f"{table}\n\nReport: {page}"


def _is_of_a_process(value: Any) -> bool:
    """Whether this is a process, or shots or settings that have inputs."""
    return isinstance(value, Process) or getattr(value, "preparations", None) is not None


def _target(args: Namespace, like: Any) -> Target | None:
    """The target that the flags describe, with the size and the kind of `like`."""
    process = _is_of_a_process(like)
    return loading.load_target(
        args.target, like.sites, like.dim, process, qubit0=args.target_qubit0, **_given(args, "bond", "seed")
    )


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _options(args: Namespace, command: str, flags: tuple[str, ...]) -> tuple[dict[str, Any], Path | None]:
    """A job's keywords, with those that a resumed one recalls, and the folder that it recalls them from."""
    given: dict[str, Any] = {"out": args.out or True, **_given(args, *flags, *_JOB)}
    if not args.resume:
        return given, None
    place = Path(args.out) if args.out else folder.latest(command)
    stored = folder.read_checkpoint(place) if place else None
    if place is None or stored is None:
        return given, None

    recalled = {name: value for name, value in checkpoints.options_by_name(stored).items() if name in flags}
    recalled["readout"] = stored.options.readout
    recalled["target"] = folder.read_target(place, stored.report.target_name if stored.report else None)

    options = recalled | given
    # A random state or target must be drawn from the job's own seed.
    args.seed = options["seed"]
    return options, place


def _path(text: str) -> str:
    """A file or folder, even if it has the name of a state."""
    return os.path.join(".", text) if text.lower() in NAMES else text


def _simulated(args: Namespace, like: Any) -> Any:
    """The state that the flags describe, by default with the size of `like`. It may be a `Circuit`."""
    process = bool(args.preparations) or _is_of_a_process(like)
    if process and args.state is None:
        raise InputError("give the process as --state")

    name = _DEFAULT_STATE if args.state is None else args.state
    sites = _default_sites(name, like) if args.sites is None else args.sites
    dim = None if like is None else like.dim
    rates = _given(args, *_NOISE)
    if process:
        state = loading.load_process(name, sites, dim)
    else:
        state = loading.load_source(name, sites, dim, **_given(args, "bond", "seed"))
    if isinstance(state, Target):
        if (
            args.command == "simulate"
            and state.circuit
            and needs_stim(state, bool(args.gate_error or args.bad_gates))
        ):
            if args.noise or args.damping:
                raise InputError(
                    "--noise and --damping apply only to a chain, and not to noisy gates or a wide circuit"
                )
            return with_site_errors(state.circuit, args.depolarising or 0.0, args.dephasing or 0.0)
        state = state.exact()

    if "noise" in rates:
        rates["white"] = rates.pop("noise")
    return qst.add_noise(state, **rates) if any(rates.values()) else state


def _default_sites(name: str, like: Any) -> int | None:
    """The number of sites without `--sites`. None leaves it to the state's file or name."""
    if like is not None:
        return like.sites
    if is_name(name) and not own_sites(name):
        return _DEFAULT_SITES
    return None


def _check_inputs_survive(args: Namespace) -> None:
    """Several files are joined into the folder's `shots.npz`, which therefore must not be one of them."""
    if not args.out or len(args.shots) < 2:
        return
    inputs = [os.path.realpath(path) for path in args.shots]
    if os.path.realpath(Path(args.out, "shots.npz")) in inputs:
        raise InputError(
            f"{args.out}: its shots.npz is an input, and would be replaced; choose another --out"
        )


def _check_free(args: Namespace) -> None:
    if os.path.isdir(args.out) or not os.path.basename(args.out):
        raise InputError(f"{args.out}: is a folder; --out needs the name of a file")
    if os.path.exists(args.out) and os.path.getsize(args.out) and not args.overwrite:
        raise InputError(f"{args.out}: exists already. Choose another name, or replace it with --overwrite")


def _result(result: "qst.Result") -> Printed:
    return _printed(result.report, result.folder)


def _printed(report: "qst.Report | qst.Diagnosis", place: Path | None) -> Printed:
    lines = list(report.notes)
    if lines:
        lines.append("")
    lines.append(str(report))
    page = place / "report.html" if place else None
    lines.append(f"{'Report':<{_LABEL_WIDTH}}{page}")
    return of_report(report), "\n".join(lines)


def _written(shots: "qst.Shots", args: Namespace) -> Printed:
    qst.write_shots(shots, args.out)
    values = {
        "out": args.out,
        "shots": shots.total,
        "sites": shots.sites,
        "dim": shots.dim,
        "notes": shots.notes,
    }
    line = f"Wrote {shots.total:,} shots of {shots.sites} sites, local dimension {shots.dim}, to {args.out}"
    return values, "\n".join([*shots.notes, line])
