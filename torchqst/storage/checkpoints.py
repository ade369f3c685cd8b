"""A job's checkpoint as the arrays of `checkpoint.npz`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.models.bursts import Bursts
from torchqst.models.channels import LocalChannel
from torchqst.models.error_strings import ErrorStrings
from torchqst.planning.goal import Goal
from torchqst.readers.common import native
from torchqst.readers.common.safe_io import check_version
from torchqst.storage import files
from torchqst.tomography.checkpoint import Checkpoint
from torchqst.tomography.report import Report
from torchqst.training.ansatz import Ansatz, OtherState
from torchqst.training.problem import Options

# The noise families in the order in which they act, each with the first version that knows it.
_CHANNELS = {LocalChannel: 1, Bursts: 2}
_ADMIXTURES_VERSION = 3  # The first that knows error strings and other states, and the latest of all.
# Options that version 1 lacks, with the values that it means.
_LATER_OPTIONS = {"shots_per_setting": 1, "preparations": None, "order": "auto", "coupling": ()}
# The options that change a result, besides the readout matrices.
STORED_OPTIONS = ("model", "max_bond", "seed", "replicas", "order", "coupling")


def options_by_name(state: Checkpoint) -> dict[str, Any]:
    """A job's stored options, with those of its goal."""
    options = {name: getattr(state.options, name) for name in STORED_OPTIONS}
    if state.goal:
        options |= asdict(state.goal)
    return options


def checkpoint_arrays(state: Checkpoint) -> dict[str, Any]:
    """Tensors as arrays, and the rest as the bytes of one JSON object."""
    ansatz = state.ansatz
    plain = {
        "options": _without_defaults({name: getattr(state.options, name) for name in STORED_OPTIONS}),
        "goal": _without_defaults(asdict(state.goal)) if state.goal else None,
        "report": state.report.to_dict() if state.report else None,
        "noise": {"kraus": ansatz.kraus, "white": ansatz.white} if ansatz else None,
        "strings": list(ansatz.strings) if ansatz else [],
        "other_odds": [other.odds for other in ansatz.others] if ansatz else [],
        "searched": state.searched,
        "aiming": state.aiming,
        "order": state.order,
    }
    text = json.dumps(plain, default=np.generic.item)

    arrays = {} if state.pending is None else files.shot_arrays(state.pending)
    arrays["format_version"] = _version(state)
    arrays["json"] = np.frombuffer(text.encode(), np.uint8)
    if state.pure:
        arrays |= _numbered("pure", state.pure)
    if ansatz:
        arrays |= _numbered("core", ansatz.core)
        arrays |= {channel.key: channel.values for channel in ansatz.channels}
        for number, other in enumerate(ansatz.others):
            arrays |= _numbered(f"other{number}", other.core)
    if state.options.readout is not None:
        arrays["readout"] = state.options.readout
    return arrays


def checkpoint_from_arrays(arrays: Mapping[str, Any]) -> Checkpoint:
    """The inverse of `checkpoint_arrays`."""
    check_version(arrays, _ADMIXTURES_VERSION)
    try:
        plain = json.loads(arrays["json"].tobytes())
        options = Options(readout=arrays.get("readout"), **plain["options"])
        return Checkpoint(
            options=options,
            goal=Goal(**plain["goal"]) if plain["goal"] else None,
            pure=_tensors("pure", arrays) or None,
            ansatz=_ansatz(plain, arrays) if plain["noise"] else None,
            report=Report.from_dict(plain["report"]) if plain["report"] else None,
            pending=_pending(arrays),
            searched=plain["searched"],
            aiming=plain["aiming"],
            order=tuple(plain["order"]) if plain.get("order") else None,
        )
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"is damaged, or is not a checkpoint ({error!r})") from error


def _ansatz(plain: Mapping[str, Any], arrays: Mapping[str, Any]) -> Ansatz:
    core = _tensors("core", arrays)
    channels = [kind(arrays[kind.key]) for kind in _CHANNELS if kind.key in arrays]
    if strings := tuple(tuple(map(tuple, string)) for string in plain.get("strings", ())):
        channels.append(ErrorStrings(arrays[ErrorStrings.key], strings, len(core)))
    all_odds = enumerate(plain.get("other_odds", ()))
    others = tuple(OtherState(_tensors(f"other{number}", arrays), odds) for number, odds in all_odds)
    return Ansatz(core, channels=tuple(channels), others=others, **plain["noise"])


def _without_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """The options, less those that version 1 lacks wherever they have the value that it means."""
    kept = dict(options)
    for name, default in _LATER_OPTIONS.items():
        if name in kept and kept[name] == default:
            del kept[name]
    return kept


def _version(state: Checkpoint) -> int:
    """The first version that knows all that is in this checkpoint.

    An earlier release would drop what it does not know, so it must refuse just those files.
    """
    if state.ansatz and state.ansatz.admixed:
        return _ADMIXTURES_VERSION
    options = _without_defaults(options_by_name(state))
    readout = state.options.readout
    later_option = any(name in options for name in _LATER_OPTIONS)
    joint_readout = readout is not None and readout.ndim == 2
    process = state.report is not None and state.report.process

    version = 1
    if later_option or joint_readout or process or state.order:
        version = 2
    if state.ansatz:
        for channel in state.ansatz.channels:
            version = max(version, _CHANNELS[type(channel)])
    return version


def _numbered(name: str, tensors: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """A chain's tensors under the keys `<name>_0`, `<name>_1`, ..."""
    return {f"{name}_{k}": tensor for k, tensor in enumerate(tensors)}


def _tensors(name: str, arrays: Mapping[str, Any]) -> list[np.ndarray]:
    """The inverse of `_numbered`."""
    keys = [key for key in arrays if key.startswith(f"{name}_")]
    return [arrays[f"{name}_{k}"] for k in range(len(keys))]


def _pending(arrays: Mapping[str, Any]) -> Settings | None:
    """The settings of the batch that was being measured, if there was one."""
    table = {key: arrays[key] for key in (*native.TABLES, *native.INPUTS, "dim") if key in arrays}
    return native.settings_from_arrays(table) if table else None
