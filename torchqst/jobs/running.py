"""`run`: the loop, joined to a simulated state, a function or a device that queues jobs."""

import logging
import math
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.jobs import loading, output, queueing
from torchqst.jobs.ask_tell import DEFAULT_MAX_SHOTS, Tomography
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.devices import Device, JobDevice, JobFailedError, check_repeats, measure
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine
from torchqst.models.process import Process
from torchqst.planning.batches import expected_shots
from torchqst.tomography.checkpoint import Result

_CALL = 1024  # Settings in one call of a function, so that little is lost if it fails.
_EMPTY_ROUNDS = 3  # Of submitting and getting nothing back, after which the device is given up.
_SHOT_STREAM = 3  # Sets the random numbers of simulated shots apart from the run's others.
# What a user is told to expect of a device with a queue, and is advised to ask of it.
_USUAL_JOBS = "two to five"
_USUAL_REPEATS = 32


def run(
    device: BornMachine | Process | Device, sites: int | None = None, dim: int | None = None, **options: Any
) -> Result:
    """Measure, train and estimate until the wanted fidelity holds, or the cap on shots is reached.

    Args:
        device: A state or process to simulate; a `QiskitDevice` or another device that queues jobs; or a
            function from `Settings` to outcomes (settings, sites), one shot for each row. A function gets at
            most 1,024 different settings a call, or its own `batch_size`. A simulation suffers the readout
            error that `readout` corrects.
        sites: The number of sites, unless the device has an attribute of that name.
        dim: Likewise the local dimension, by default 2.
        **options: The keywords of `Tomography`. With `readout="measure"` the device first calibrates its
            readout, within `max_shots`.

    >>> qst.run(qst.named_state("bell", 2), fidelity=0.95, replicas=0).report.stopped
    'reached'
    """
    if sites is None:
        sites = getattr(device, "sites", None)
    if dim is None:
        dim = getattr(device, "dim", 2)
    if not callable(device) and not isinstance(device, JobDevice):
        raise InputError(f"the device must be a model or a function of settings, got {type(device).__name__}")
    if sites is None:
        raise InputError("give the number of sites that the device measures, as sites=")
    if isinstance(device, Process) or getattr(device, "process", False):
        options["preparations"] = options.get("preparations") or "pauli"

    kind: Any
    if isinstance(device, JobDevice):
        kind = _Queued
    elif isinstance(device, BornMachine | Process):
        kind = _Simulation
    else:
        kind = _Called
    with kind(device, sites, dim, **options) as job:
        job.measure()
    return job.result()


class _Called(Tomography):
    """A run that calls a function."""

    def __init__(self, device: Any, sites: int, dim: int, **options: Any) -> None:
        self._device = device
        readout = options.get("readout")
        self._calibrating = isinstance(readout, str) and readout == "measure"
        if self._calibrating:
            if not (hasattr(device, "calibrate") or isinstance(device, JobDevice)):
                raise InputError(
                    'readout="measure" needs a device that can prepare 0 and 1, such as QiskitDevice'
                )
            spent = queueing.CALIBRATION_COST
            left = options.get("max_shots", DEFAULT_MAX_SHOTS) - spent
            if left < 1:
                raise InputError(
                    f"the readout calibration takes {spent:,} shots, so max_shots must be above that"
                )
            options |= {"readout": None, "max_shots": left}
        super().__init__(sites, dim, **options)
        self._sites = sites

    def measure(self) -> None:
        """Go on until the run stops."""
        self._prepare()
        if self._uncalibrated:
            prepared = queueing.calibration_states(self._sites)
            read = self._device.calibrate(prepared, queueing.CALIBRATION_SHOTS)
            self._calibration.store(prepared, np.asarray(read))
        most = getattr(self._device, "batch_size", _CALL) * self._goal.shots_per_setting
        while not self.done:
            settings = self.ask(most)
            outcomes = self._device(settings) if self._ranks.rank == 0 else None
            self.tell(outcomes)

    @property
    def _uncalibrated(self) -> bool:
        return self._calibrating and self._ranks.rank == 0 and self._calibration.counts is None

    def _prepare(self) -> None:
        queueing.keep_device(self._device, self._folder)
        self._calibration = queueing.Calibration(self._folder)

    def _accept(self, outcomes: Any) -> Shots:
        return self._calibrated(super()._accept(outcomes))

    def _calibrated(self, shots: Shots) -> Shots:
        """With what the device knows besides the outcomes."""
        if not shots.coupling:
            coupling = getattr(self._device, "coupling", None)
            shots.coupling = loading.load_coupling(coupling, shots.sites)
        # Only one part carries the calibration, or it would count several times.
        attached = any(part.calibration is not None for part in self._parts)
        if self._calibration.counts is not None and not attached:
            shots.calibration = self._calibration.counts.astype(np.int64)
        return shots


class _Simulation(_Called):
    """A run that measures a known state."""

    _simulated: BornMachine

    def __init__(self, state: BornMachine, sites: int, dim: int, **options: Any) -> None:
        self._simulated = loading.load_state(state, sites, dim)
        super().__init__(state, sites, dim, **options)

    def measure(self) -> None:
        self._prepare()
        options = self._state.options
        while not self.done:
            settings = self.ask()
            rng = np.random.default_rng([options.seed, self._total, _SHOT_STREAM])
            self.tell(measure(self._simulated, settings, Apparatus(options.readout), rng))


class _Queued(_Called):
    """A run on a device that queues jobs."""

    _eager = True

    def __init__(self, device: JobDevice, sites: int, dim: int, **options: Any) -> None:
        repeats = int(check_repeats(options.get("shots_per_setting", 1)))
        # A device that would return more shots than asked is asked for those, so that the cap holds.
        if hasattr(device, "shots_for"):
            repeats = device.shots_for(repeats)
        options["shots_per_setting"] = repeats
        super().__init__(device, sites, dim, **options)

    def measure(self) -> None:
        self._prepare()
        queue = queueing.Queue(
            self._device, self._folder, self._calibration, lambda: self._total, self._store
        )
        # A resumed run may have jobs that are still open.
        self._round(queue, None)
        empty_rounds = 0
        while not self.done:
            if self._total == 0 and empty_rounds == 0:
                self._announce()
            got_shots = self._round(queue, self.ask())
            empty_rounds = 0 if got_shots else empty_rounds + 1
            if empty_rounds == _EMPTY_ROUNDS:
                raise JobFailedError(f"the device has lost every job, {empty_rounds} times in a row")

    def _round(self, queue: queueing.Queue, settings: Settings | None) -> bool:
        """Submit these settings, collect all open jobs and fit what came. Say whether anything did."""
        before = self._total
        if self._ranks.rank == 0:
            if settings is not None:
                self._progress(f"{before:,} shots: waiting for {len(settings):,} more")
                if self._uncalibrated:
                    queue.submit(queueing.calibration_states(self._sites))
                queue.submit(settings)
            queue.collect()
        if self._ranks.size > 1:
            self._share_shots(before)
        got_shots = self._total > before
        # Jobs that return a few shots too few are not worth another for the rest.
        if settings is not None and got_shots:
            self._catch_up(force=True)
        return got_shots

    def _share_shots(self, before: int) -> None:
        """Give every rank the shots of rank 0, if they have become more than `before`."""
        has_new_shots = self._ranks.rank == 0 and self._total > before
        shots = output.spread_shots(self._ranks, self._shots() if has_new_shots else None)
        if shots:
            self._parts = [shots]

    def _store(self, shots: Shots) -> None:
        self._unsaved = True
        self._parts.append(self._calibrated(shots))
        self._save(whole=False)

    def _announce(self) -> None:
        """Say what the run will cost, before anything is submitted."""
        goal = self._goal
        first_shots = len(self.ask())
        first_settings = math.ceil(first_shots / goal.shots_per_setting)
        expected = max(first_shots, expected_shots(self._sites, 2, goal))
        text = (
            f"The first job takes {first_shots:,} shots in {first_settings:,} settings. A weakly entangled "
            f"state needs about {expected:,} shots in all, in {_USUAL_JOBS} jobs, and the run "
            f"never takes more than {goal.max_shots:,}."
        )
        if self._calibrating:
            text += f" One more job takes {queueing.CALIBRATION_COST:,} shots to calibrate the readout."
        if goal.shots_per_setting == 1:
            text += f" With shots_per_setting={_USUAL_REPEATS} it would take far fewer settings."
        self._progress(text)
        if self._ranks.rank == 0:
            logging.getLogger("torchqst").warning("torchqst: %s", text)
