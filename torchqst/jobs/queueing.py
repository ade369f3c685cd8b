"""Jobs on a device that queues them: each is on disk before it is submitted, and is paid for once."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.apparatus import tally_readout
from torchqst.measurement.devices import JobDevice, JobFailedError, JobLostError, job_shapes
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.readers.common import safe_io
from torchqst.storage import files
from torchqst.storage.folder import CALIBRATION, DEVICE, Folder
from torchqst.storage.tickets import Ticket, Tickets

_ATTEMPTS = 3  # A job that fails so often will not be mended by another try.
# Each level of each site is read about 5,000 times, which fixes an error of 2% to a tenth of itself.
CALIBRATION_STATES = 4
CALIBRATION_SHOTS = 2500
CALIBRATION_COST = CALIBRATION_STATES * CALIBRATION_SHOTS
_log = logging.getLogger("torchqst")


def calibration_states(sites: int) -> np.ndarray:
    """(4, sites) bits in which each site is 0 and 1 beside both levels of its neighbours."""
    alternating = np.arange(sites) % 2
    return np.array([np.zeros(sites), np.ones(sites), alternating, 1 - alternating], np.uint8)


class Calibration:
    """The counts (sites, read, prepared) of a run's readout calibration, kept in its folder."""

    def __init__(self, folder: Folder | None) -> None:
        self._path = folder.path / CALIBRATION if folder else None
        self.counts: np.ndarray | None = None
        if self._path and self._path.exists():
            self.counts = safe_io.read_archive(self._path).get("calibration")

    def store(self, prepared: np.ndarray, read: np.ndarray) -> None:
        """From bits (states, sites), and outcomes (states, shots, sites)."""
        shots, sites = read.shape[1], read.shape[2]
        counts = tally_readout(prepared.repeat(shots, axis=0), read.reshape(-1, sites))
        if self._path:
            files.write_archive(self._path, {"calibration": counts, "prepared": prepared, "read": read})
        self.counts = counts


def keep_device(device: Any, folder: Folder | None) -> None:
    """Hold a device to what it was when the run began, if it can say what that is."""
    if folder and hasattr(device, "pin"):
        path = folder.path / DEVICE
        with safe_io.naming(folder.path):
            stored = safe_io.read_archive(path) if path.exists() else None
            pinned = device.pin(stored)
        if not path.exists():
            files.write_archive(path, pinned)


class Queue:
    """Submits a run's settings, and hands on the shots.

    Args:
        total: Gives the number of shots that the run has stored.
        store: Puts more on disk.
    """

    def __init__(
        self,
        device: JobDevice,
        folder: Folder | None,
        calibration: Calibration,
        total: Callable[[], int],
        store: Callable[[Shots], None],
    ) -> None:
        self._device = device
        self._folder = folder
        self._calibration = calibration
        self._total = total
        self._store = store
        self._tickets = Tickets(folder.path if folder else None)

    def submit(self, settings: Settings | np.ndarray) -> None:
        """Start the jobs for one shot in each row of a table, or for a calibration with these bits."""
        if not isinstance(settings, Settings):
            self._start(Ticket(settings, CALIBRATION_SHOTS, number=len(self._tickets.open)))
            return
        for rows in job_shapes(settings, self._device.batch_size, self._device.job_shots):
            distinct = settings[rows[:, 0]]
            self._start(Ticket(distinct, shots=rows.shape[1], number=len(self._tickets.open)))

    def collect(self) -> None:
        """Wait for every open job, and store its shots. What went wrong is raised once the others are in."""
        errors: list[Exception] = []
        while self._tickets.open:
            ticket = self._next_ticket()
            try:
                self._finish(ticket)
            except JobLostError as error:
                if ticket.job:
                    self._tickets.close(ticket, keep_as="lost")
                    _log.warning("torchqst: %s. Its settings will be measured again.", error)
                else:
                    # It never reached the device.
                    self._tickets.close(ticket)
            except JobFailedError as error:
                self._tickets.close(ticket)
                failures = ticket.attempt + 1
                if failures < _ATTEMPTS:
                    _log.warning("torchqst: %s. It is submitted again.", error)
                    self._start(Ticket(ticket.settings, ticket.shots, ticket.number, attempt=failures))
                else:
                    errors.append(JobFailedError(f"{error}, at each of {_ATTEMPTS} attempts"))
            except InputError as error:
                self._tickets.close(ticket, keep_as="unusable")
                errors.append(error)
        if errors:
            raise errors[0]

    def _next_ticket(self) -> Ticket:
        # The calibration goes with the first shots, and so must be in before them.
        for ticket in self._tickets.open:
            if not isinstance(ticket.settings, Settings):
                return ticket
        return self._tickets.open[0]

    def _start(self, ticket: Ticket) -> None:
        self._tickets.save(ticket)
        ticket.job = self._device.submit(ticket.settings, ticket.shots, ticket.tag)
        self._tickets.save(ticket)

    def _finish(self, ticket: Ticket) -> None:
        # A run may have been killed after it stored a job's shots, and before it closed the ticket.
        already_stored = ticket.before is not None and ticket.before < self._total()
        if not already_stored:
            self._fetch_and_store(ticket)
        self._tickets.close(ticket)

    def _fetch_and_store(self, ticket: Ticket) -> None:
        outcomes = self._device.collect(ticket.job, ticket.tag)
        if not np.size(outcomes):
            raise JobFailedError(f"the job {ticket.job} returned no shots")
        with self._kept_if_wrong(ticket, outcomes):
            if np.ndim(outcomes) != 3 or len(outcomes) != len(ticket.settings):
                raise InputError(f"{len(ticket.settings)} settings gave the shape {np.shape(outcomes)}")
            if isinstance(ticket.settings, np.ndarray):
                self._calibration.store(ticket.settings, outcomes)
                return
            setting = np.arange(len(outcomes)).repeat(outcomes.shape[1])
            shots = Shots(outcomes.reshape(len(setting), -1), ticket.settings, setting=setting)
        ticket.before = self._total()
        self._tickets.save(ticket)
        self._store(shots)

    @contextlib.contextmanager
    def _kept_if_wrong(self, ticket: Ticket, outcomes: Any) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            settings = ticket.settings if isinstance(ticket.settings, Settings) else None
            kept = ""
            if self._folder:
                kept = f". They are kept in {self._folder.save_rejected(settings, outcomes)}"
            raise InputError(f"the outcomes of the job {ticket.job} cannot be used: {error}{kept}") from error
