"""A job's checkpoint as the arrays of `checkpoint.npz`."""

import itertools
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.models.bursts import Bursts
from torchqst.models.channels import LocalChannel
from torchqst.planning.goal import Goal
from torchqst.readers.common import native
from torchqst.readers.common.safe_io import check_version
from torchqst.storage import files
from torchqst.tomography.checkpoint import Checkpoint
from torchqst.tomography.report import Report
from torchqst.training.ansatz import Ansatz
from torchqst.training.problem import Options

# The noise families in the order in which they act, each with the first version that knows it.
_CHANNELS = {LocalChannel: 1, Bursts: 2}
# Options that version 1 lacks, with the values that it means.
_LATER = {"shots_per_setting": 1, "preparations": None, "order": "auto", "coupling": ()}
# The options that change a result, besides the readout matrices.
STORED_OPTIONS = ("model", "max_bond", "seed", "replicas", "order", "coupling")


def checkpoint_arrays(state: Checkpoint) -> dict[str, Any]:
    """Tensors as arrays, and the rest as the bytes of one JSON object."""
    ansatz, channels = state.ansatz, state.ansatz.channels if state.ansatz else ()
    # An earlier release would drop a family that it does not know, so it must refuse just those files.
    goal, readout = state.goal and asdict(state.goal), state.options.readout
    options = {name: getattr(state.options, name) for name in STORED_OPTIONS}
    newer = bool(state.order or (state.report and state.report.process))
    newer |= readout is not None and readout.ndim == 2
    for values, (name, usual) in itertools.product((options, goal or {}), _LATER.items()):
        if values.get(name, usual) == usual:
            values.pop(name, None)
        newer |= name in values
    version = max([1 + bool(newer), *(_CHANNELS[type(channel)] for channel in channels)])
    arrays: dict[str, Any] = {"format_version": version}
    plain = {
        "options": options,
        "goal": goal,
        "report": state.report and state.report.to_dict(),
        "noise": ansatz and {"kraus": ansatz.kraus, "white": ansatz.white},
        "searched": state.searched,
        "aiming": state.aiming,
        "order": state.order,
    }
    arrays["json"] = np.frombuffer(json.dumps(plain, default=np.generic.item).encode(), np.uint8)
    for name, tensors in (("pure", state.pure), ("core", ansatz and ansatz.core)):
        arrays |= {f"{name}_{k}": tensor for k, tensor in enumerate(tensors or ())}
    arrays |= {channel.key: channel.values for channel in channels}
    if state.options.readout is not None:
        arrays["readout"] = state.options.readout
    return arrays if state.pending is None else files.shot_arrays(state.pending) | arrays


def checkpoint_from_arrays(arrays: Mapping[str, Any]) -> Checkpoint:
    """The inverse of `checkpoint_arrays`."""
    check_version(arrays, native.FORMAT_VERSION)

    def tensors(name: str) -> list[np.ndarray]:
        return [arrays[f"{name}_{k}"] for k in range(sum(key.startswith(f"{name}_") for key in arrays))]

    channels = tuple(kind(arrays[kind.key]) for kind in _CHANNELS if kind.key in arrays)
    try:
        plain = json.loads(arrays["json"].tobytes())
        table = {key: arrays[key] for key in (*native.TABLES, *native.INPUTS, "dim") if key in arrays}
        return Checkpoint(
            Options(readout=arrays.get("readout"), **plain["options"]),
            plain["goal"] and Goal(**plain["goal"]),
            tensors("pure") or None,
            plain["noise"] and Ansatz(tensors("core"), channels=channels, **plain["noise"]),
            plain["report"] and Report.from_dict(plain["report"]),
            native.settings_from_arrays(table) if table else None,
            plain["searched"],
            plain["aiming"],
            tuple(plain.get("order") or ()) or None,
        )
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"is damaged, or is not a checkpoint ({error!r})") from error
