"""TensorBoard events.

A `SummaryWriter` would start a new file at each resume and repeat steps. Here a run has one file, which is
brought up to date when the run opens or ends, and in between grows by whole batches. It only grows where it
can, since a running TensorBoard reads on from where it was.
"""

import io
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from torchqst.storage.files import atomic
from torchqst.tomography.report import Report, Step

# The layout's tags are regular expressions.
_LAYOUT = {
    "Real against estimated": {
        "Distance R": ["Multiline", ["^R_real$", "^R_est$"]],
        "Fidelity F": ["Multiline", ["^fidelity/"]],
    }
}
_LONGEST_TEXT = 200  # Of an option in the hyperparameter table.
# A record is its length, a checksum, the event and another checksum.
_LENGTH_BYTES = 8
_CHECKSUM_BYTES = 4


def write(path: Path, options: Mapping[str, Any], report: Report | None) -> None:
    """Make the file hold the options, the layout and the steps so far."""
    from tensorboard.compat.proto.event_pb2 import Event

    head = _head(options)
    steps = [_event(step) for step in _steps(report)]
    stored, end = _stored(path)
    stored_steps = [event.step for event in stored if event.step]
    can_grow = stored_steps == [event.step for event in steps[: len(stored_steps)]]
    if stored and can_grow:
        summaries = [event.summary for event in stored]
        new_head = [event for event in head if event.summary not in summaries]
        with open(path, "r+b") as stream:
            stream.seek(end)
            stream.truncate()
            _put(stream, new_head + steps[len(stored_steps) :])
        return
    with atomic(path) as stream:
        _put(stream, [Event(file_version="brain.Event:2"), *head, *steps])


def _head(options: Mapping[str, Any]) -> list[Any]:
    """The events that hold the options and the layout."""
    from tensorboard.compat.proto.event_pb2 import Event
    from torch.utils.tensorboard import summary

    values = {name: "none" if value is None else value for name, value in options.items()}
    # The hyperparameter table holds floats, which would round a large seed.
    values |= {name: str(values[name])[:_LONGEST_TEXT] for name in ("seed", "order", "coupling")}
    metrics = dict.fromkeys(("shots", "fidelity/low", "nll"), 0)
    experiment, start, _ = summary.hparams(values, metrics)
    return [Event(summary=part) for part in (experiment, start, summary.custom_scalars(_LAYOUT))]


def _stored(path: Path) -> tuple[list[Any], int]:
    """The whole records in a file, and where they end."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    raw = path.read_bytes() if path.exists() else b""
    events = []
    end = 0
    while end < len(raw):
        length = int.from_bytes(raw[end : end + _LENGTH_BYTES], "little")
        start = end + _LENGTH_BYTES + _CHECKSUM_BYTES
        event = raw[start : start + length]
        # A record is whole if writing its event again gives the same bytes.
        record = io.BytesIO()
        RecordWriter(record).write(event)
        if not raw.startswith(record.getvalue(), end):
            break
        events.append(Event.FromString(event))
        end += record.tell()
    return events, end


def append(path: Path, report: Report) -> None:
    """Add the last step. A record that a crash cuts short fails its checksum, and readers stop before it."""
    with open(path, "ab") as stream:
        _put(stream, [_event(report.history[-1])])


def _steps(report: Report | None) -> Sequence[Step]:
    """A run's history, or one step for a whole fit."""
    if report is None:
        return []
    if report.history:
        return report.history
    return [Step(report.shots, report.nll, max(report.bond_dimensions, default=1), None, report.estimate)]


def _event(step: Step) -> Any:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary

    scalars = {
        "R_real": step.r_real,
        "R_succ": step.r_succ,
        "C": step.c,
        "R_est": step.r_est,
        "fidelity/real": _fidelity(step.r_real),
        "fidelity/paper": _fidelity(step.r_est),
        "fidelity/estimate": step.estimate.fidelity if step.estimate else None,
        "fidelity/low": step.estimate.low if step.estimate else None,
        "nll": step.nll,
        "largest_bond": step.largest_bond,
        "shots": step.shots,
    }
    values = [
        Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items() if value is not None
    ]
    return Event(step=step.shots, summary=Summary(value=values))


def _fidelity(distance: float | None) -> float | None:
    return None if distance is None else math.sqrt(max(0.0, 1 - 2 * distance**2))


def _put(stream: IO[bytes], events: Iterable[Any]) -> None:
    from tensorboard.summary.writer.record_writer import RecordWriter

    writer = RecordWriter(stream)
    for event in events:
        event.wall_time = time.time()
        writer.write(event.SerializeToString())
