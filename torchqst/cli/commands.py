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
from torchqst.jobs.output import described
from torchqst.jobs.scanning import fit_each
from torchqst.measurement.shots import grouped
from torchqst.models.base import BornMachine
from torchqst.models.process import Process, state_of
from torchqst.models.states import NAMES, is_name, own_sites
from torchqst.report import scan
from torchqst.report.strict_json import of_report
from torchqst.storage import files, folder

Printed = tuple[dict[str, Any], str]
_FIT = ("model", "max_bond", "readout", "replicas", "seed", "torch_device", "memory", "order", "coupling")
_JOB = ("resume", "overwrite", "progress", "group")
_NOISE = ("noise", "depolarising", "dephasing", "damping")


def fit(args: Namespace) -> Printed:
    if args.each:
        return _scan(args)
    options, place = _options(args, "fit", _FIT)
    if not args.shots:
        if place is None:
            raise InputError("give the files of shots" + "; there is no fit to resume" * args.resume)
        args.shots = [str(place / "shots.npz")]
    own = os.path.realpath(Path(args.out, "shots.npz")) if args.out else None
    if len(args.shots) > 1 and own in map(os.path.realpath, args.shots):
        raise InputError(
            f"{args.out}: its shots.npz is an input, and would be replaced; choose another --out"
        )
    # A list that gives its shots away, so that a rank can drop all but its share.
    held = [reading.read(args)]
    if args.target or args.target_qubit0:
        options["target"] = _target(held[0], held[0].preparations is not None, args)
    return _result(qst.fit(held.pop, **options))


def run(args: Namespace) -> Printed:
    options, place = _options(
        args, "run", (*_FIT, "fidelity", "max_shots", "bases", "batch", "shots_per_setting", "preparations")
    )
    if options.get("bases") == "custom":
        raise InputError(f"{place}: has its own distribution of settings; resume it from Python")
    state = folder.read_state(place, "simulated") if place else None
    if state is None or _given(args, "state", "bond", *_NOISE) or args.sites not in (None, state.sites):
        state = _simulated(args, state)
    if args.target or args.target_qubit0:
        options["target"] = _target(state, isinstance(state, Process), args)
    return _result(qst.run(state, **options))


def simulate(args: Namespace) -> Printed:
    _check_free(args)
    table = qst.read_settings(args.settings) if args.settings else None
    if table is None and args.shots is None:
        raise InputError("give --shots, or --settings for one shot in each")
    state = _simulated(args, table)
    readout = loading.load_readout(args.readout, state.sites, state.dim if table is None else table.results)
    bases = (args.bases or "sphere") if table is None else table
    return _written(
        qst.simulate(
            state,
            args.shots,
            bases,
            readout=readout,
            **_given(args, "seed", "shots_per_setting", "preparations"),
        ),
        args,
    )


def convert(args: Namespace) -> Printed:
    _check_free(args)
    return _written(reading.read(args), args)


def plan(args: Namespace) -> Printed:
    _check_free(args)
    found = qst.plan(args.folder, args.fidelity, **_given(args, "bases", "seed", "shots_per_setting"))
    qst.write_shots(found.settings, args.out)
    different = len(grouped(found.settings)[0]) if len(found.settings) else 0
    values = {"shots_needed": found.shots_needed, "verdict": found.verdict, "reasons": found.reasons}
    text = "\n".join(
        [
            *found.reasons,
            f"Wrote {different:,} different settings for {len(found.settings):,} shots to {args.out}",
        ]
    )
    return values | {"fidelity": args.fidelity, "out": args.out}, text


def observe(args: Namespace) -> Printed:
    wanted = _given(args, "pauli", "purity", "reduced", "correlation", "entropy", "pairs")
    if not any(wanted.values()):
        raise InputError(
            "name something to observe: --pauli, --purity, --reduced, --correlation, --pair or --entropy"
        )
    values = qst.observe(_path(args.model), **wanted)
    return values, printing.observed(values, loading.load_state(_path(args.model)).dim if args.reduced else 2)


def export(args: Namespace) -> Printed:
    _check_free(args)
    model: Any = loading.load_state(_path(args.model))
    if args.to == "dominant":
        state = state_of(model)
        state = state.dominant_state() if isinstance(state, qst.MixedBornMachine) else state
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

    def one(shots: "qst.Shots", **options: Any) -> Any:
        return qst.fit(shots, target=_target(shots, shots.preparations is not None, args), **options)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = fit_each(one, args.shots, args.each, reading.options(args), options)
    place = next(iter(results.values())).folder
    text = (
        f"{printing.table(scan.rows(args.each, results))}\n\nReport: {place and place.parent / 'report.html'}"
    )
    return scan.summary(args.each, results), text


def _target(like: Any, process: bool, args: Namespace) -> loading.Target | None:
    return loading.load_target(
        args.target, like.sites, like.dim, process, qubit0=args.target_qubit0, **_given(args, "bond", "seed")
    )


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _options(args: Namespace, name: str, names: tuple[str, ...]) -> tuple[dict[str, Any], Path | None]:
    """A job's keywords, with those that a resumed one recalls, and the folder that it recalls them from."""
    options: dict[str, Any] = {"out": args.out or True, **_given(args, *names, *_JOB)}
    place = (Path(args.out) if args.out else folder.latest(name)) if args.resume else None
    if place is None or (stored := folder.read_checkpoint(place)) is None:
        return options, None
    recalled = {key: value for key, value in described(stored).items() if key in names}
    target, called = folder.read_state(place, "target"), stored.report.target_name if stored.report else None
    recalled |= {"readout": stored.options.readout, "target": target and loading.Target(target, called)}
    args.seed = (recalled | options)["seed"]
    return recalled | options, place


def _path(text: str) -> str:
    """A file or folder, even if it has the name of a state."""
    return os.path.join(".", text) if text.lower() in NAMES else text


def _load(name: str, sites: int | None, dim: int | None, args: Namespace) -> BornMachine:
    return loading.load_state(name, sites, dim, **_given(args, "bond", "seed"))


def _simulated(args: Namespace, like: Any) -> Any:
    """The state that the flags describe, by default with the size of `like`."""
    name, sites = "w" if args.state is None else args.state, args.sites
    process = (
        args.preparations or isinstance(like, Process) or getattr(like, "preparations", None) is not None
    )
    if process and args.state is None:
        raise InputError("give the process as --state")
    if sites is None:
        sites = like.sites if like is not None else 8 if is_name(name) and not own_sites(name) else None
    dim = None if like is None else like.dim
    state = loading.load_process(name, sites, dim) if process else _load(name, sites, dim, args)
    rates = {"white" if kind == "noise" else kind: rate for kind, rate in _given(args, *_NOISE).items()}
    return qst.add_noise(state, **rates) if any(rates.values()) else state


def _check_free(args: Namespace) -> None:
    if os.path.isdir(args.out) or not os.path.basename(args.out):
        raise InputError(f"{args.out}: is a folder; --out needs the name of a file")
    if os.path.exists(args.out) and os.path.getsize(args.out) and not args.overwrite:
        raise InputError(f"{args.out}: exists already. Choose another name, or replace it with --overwrite")


def _result(result: "qst.Result") -> Printed:
    lines = [*result.report.notes, *[""] * bool(result.report.notes), str(result.report)]
    lines.append(f"{'Report':<26}{result.folder and result.folder / 'report.html'}")
    return of_report(result.report), "\n".join(lines)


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
