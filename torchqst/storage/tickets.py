"""The record of each job that a device was given, from before it is submitted until its shots are stored."""

import json
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.common import native, safe_io
from torchqst.storage import files
from torchqst.storage.folder import TICKETS


@dataclass
class Ticket:
    """One job.

    Attributes:
        settings: What it measures; or for a readout calibration the bits (states, sites) that it prepares.
        shots: For each of them.
        number: Its place among the jobs that were submitted together.
        tag: A name that travels with the job, since its id may not get to the disk in time.
        job: Its id, once the device has given one.
        attempt: How many jobs with these settings have failed before it.
        before: The shots that the run had when this job's were about to be stored.
    """

    settings: Settings | np.ndarray
    shots: int
    number: int = 0
    tag: str = field(default_factory=lambda: f"torchqst-{uuid.uuid4().hex[:12]}")
    job: str | None = None
    attempt: int = 0
    before: int | None = None


class Tickets:
    """The open jobs of a run, each as a file in its folder if it has one."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        paths = folder.glob(TICKETS) if folder else ()
        tickets = [_read(path) for path in paths]
        self.open = sorted(tickets, key=lambda ticket: ticket.number)

    def save(self, ticket: Ticket) -> None:
        """Record a new job, or what has changed in an open one."""
        if not any(ticket is other for other in self.open):
            self.open.append(ticket)
        if self._folder:
            _write(self._folder / f"job-{ticket.tag}.npz", ticket)

    def close(self, ticket: Ticket, keep_as: str | None = None) -> None:
        """Forget a job, or keep its record under another name."""
        self.open = [other for other in self.open if other is not ticket]
        if not self._folder:
            return
        path = self._folder / f"job-{ticket.tag}.npz"
        if keep_as:
            path.rename(self._folder / f"{keep_as}-{ticket.tag}.npz")
        else:
            path.unlink()


def _write(path: Path, ticket: Ticket) -> None:
    if isinstance(ticket.settings, Settings):
        arrays = files.shot_arrays(ticket.settings)
    else:
        arrays = {"calibrating": ticket.settings}
    plain = {name: value for name, value in vars(ticket).items() if name != "settings"}
    arrays["json"] = np.array(json.dumps(plain))
    files.write_archive(path, arrays)


def _read(path: Path) -> Ticket:
    with safe_io.naming(path):
        arrays: Mapping[str, Any] = safe_io.read_archive(path)
        try:
            plain = json.loads(arrays["json"].item())
            if "calibrating" in arrays:
                return Ticket(arrays["calibrating"], **plain)
            return Ticket(native.settings_from_arrays(arrays), **plain)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"is damaged, or is not the record of a job ({error!r})") from error
