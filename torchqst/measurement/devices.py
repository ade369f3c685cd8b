"""Simulated sources of shots."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement import clifford_device
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.inputs import with_inputs
from torchqst.measurement.settings import Distribution, Settings
from torchqst.measurement.shots import Shots, grouped
from torchqst.models.base import BornMachine
from torchqst.models.batch import Batch
from torchqst.models.circuit import Circuit
from torchqst.models.process import Process

# Measures one shot in each setting and returns outcomes (settings, sites).
Device = Callable[[Settings], ArrayLike]


@runtime_checkable
class JobDevice(Protocol):
    """A device whose jobs wait in a queue. `run` keeps a record of each, and asks for few.

    Attributes:
        batch_size: The most settings in one job.
        job_shots: The most shots in one job, over all its settings.
    """

    batch_size: int
    job_shots: int

    def submit(self, settings: Settings | np.ndarray, shots: int, tag: str) -> str:
        """Start a job with so many shots in each setting, and give its id.

        For a readout calibration the settings are bits (states, sites), to prepare in place of the state.
        """

    def collect(self, job: str | None, tag: str) -> np.ndarray:
        """Wait for a job's outcomes (settings, shots, sites). Without its id, look for it by its tag.

        Raises:
            JobFailedError: If it has ended without a result.
            JobLostError: If it was never submitted, or cannot be found again.
        """


class JobFailedError(OSError):
    """A device's job has ended without a result."""


class JobLostError(OSError):
    """A device does not know a job."""


_BULK = 1024  # Single shots are drawn this many at a time, which hides the cost of a call.
_ENDLESS = 2**62  # More shots than any pass will draw.
_BOOKKEEPING_BYTES = 24  # The indices and the count of one shot.


def check_repeats(shots_per_setting: int) -> int:
    return limits.whole("the shots per setting", shots_per_setting, 1, limits.MAX_RECORDS)


def qubit_angles(settings: Settings, sites: int, process: bool = False) -> np.ndarray:
    """(θ, φ) as (settings, sites, 2). Rz(−φ) and then Ry(−θ) turn each direction onto z.

    For a process, the directions of the inputs follow as further sites.
    """
    if not isinstance(settings, Settings) or not len(settings):
        raise InputError(f"expected a table of Settings with at least one row, got {settings!r:.60}")
    if (settings.sites, settings.dim, settings.results) != (sites, 2, 2):
        raise InputError(
            f"the circuit has {sites} qubits with 2 outcomes each, but the settings have {settings.sites} "
            f"sites of dimension {settings.dim} with {settings.results} outcomes"
        )
    if process and settings.preparations is None:
        raise InputError("the device measures a process, but the settings are those of a state")
    if not process and settings.preparations is not None:
        raise InputError("the device measures a state, but the settings are those of a process")
    angles = settings.angles().astype(np.float64, copy=False)
    if settings.preparations is None:
        return angles
    up, down = settings.preparations[settings.prepared].transpose(2, 0, 1)
    theta = 2 * np.arctan2(abs(down), abs(up))
    phi = np.angle(down * up.conj())
    return np.hstack([angles, np.stack([theta, phi], 2)])


def job_shapes(settings: Settings, most_settings: int, most_shots: int) -> Iterator[np.ndarray]:
    """The rows (settings, shots) of a table that each job measures.

    Hardware takes one number of shots for a whole job. It is the largest that divides every setting's.
    """
    _, label = grouped(settings)
    common = int(np.gcd.reduce(np.bincount(label)))
    shots = next(n for n in range(min(common, most_shots), 0, -1) if common % n == 0)
    rows = np.argsort(label, kind="stable").reshape(-1, shots)
    per_job = min(most_settings, most_shots // shots)
    return (rows[start : start + per_job] for start in range(0, len(rows), per_job))


def measure(
    state: BornMachine | Process | Circuit, settings: Settings, apparatus: Apparatus, rng: np.random.Generator
) -> np.ndarray:
    """One outcome for each setting, as (settings, sites) bytes. Every simulated shot comes this way."""
    if isinstance(state, Circuit):
        return apparatus.record(clifford_device.sample(state, settings, rng), rng)
    if isinstance(state, Process):
        if settings.preparations is None or (settings.sites, settings.dim) != (state.sites, state.dim):
            raise InputError(
                f"the process needs settings with inputs for {state.sites} sites, got {settings}"
            )
        drawn = []
        for rows in settings.chunks():
            part = settings[rows]
            drawn.append(state.sample(settings.preparations[part.prepared], part.unitaries(), seed=rng))
        return apparatus.record(np.concatenate(drawn), rng)
    stream = ShotStream(state, settings, batch_size=settings.chunks()[0].stop, seed=rng)
    # Without a generator of its own, a loader would draw from torch's global one.
    loader = DataLoader(stream, batch_size=None, generator=torch.Generator())
    return np.concatenate([apparatus.record(batch.outcomes.byte().numpy(), rng) for batch in loader])


def simulate(
    state: BornMachine | Process | Circuit,
    shots: int | None = None,
    bases: str | Distribution | Settings = "sphere",
    *,
    readout: ArrayLike | None = None,
    seed: int | np.random.Generator = 0,
    shots_per_setting: int = 1,
    preparations: str | ArrayLike | None = None,
) -> Shots:
    """Measure copies of a state. `jobs/simulating.py` explains the arguments."""
    rng = np.random.default_rng(seed)
    repeats = check_repeats(shots_per_setting)
    count = _number_of_shots(shots, bases, repeats)
    if preparations is not None and not isinstance(state, Process):
        raise InputError("preparations are given, but a state has no inputs")

    def completed(table: Settings) -> Settings:
        kets = "pauli" if preparations is None else preparations
        return with_inputs(table, kets, rng) if isinstance(state, Process) else table

    if isinstance(bases, Settings):
        _check_room(count, bases)
        table = completed(bases)
        setting = np.arange(count) // repeats % len(bases)
        each_shot = table[setting]
    else:
        table = completed(
            Settings.random(bases, math.ceil(count / repeats), state.sites, state.dim, seed=rng)
        )
        _check_room(count, table)
        setting = np.arange(count) // repeats
        each_shot = table if repeats == 1 else table[setting]
    outcomes = measure(state, each_shot, Apparatus.of(table, readout), rng)
    return Shots(outcomes, table, setting=setting)


def _number_of_shots(shots: int | None, bases: str | Distribution | Settings, repeats: int) -> int:
    if isinstance(bases, Settings):
        if not len(bases):
            raise InputError("there are no settings: the table is empty")
        if shots is None:
            shots = repeats * len(bases)
    elif shots is None:
        raise InputError("give the number of shots")
    return limits.whole("the number of shots", shots or 0, 1, limits.MAX_RECORDS)


def _check_room(count: int, settings: Settings) -> None:
    one_shot = settings.table[:1].nbytes + settings.sites + _BOOKKEEPING_BYTES
    limits.check_memory(f"{count:,} shots", count * one_shot)


class ShotStream(IterableDataset[Batch]):
    """Fresh shots of a simulated state. Each worker, and each new pass, gets another stream.

    Args:
        state: A pure or mixed state.
        bases: As for `simulate`. A table's rows are measured in turn, and come in single precision.
        batch_size: Yield whole batches, for `DataLoader(stream, batch_size=None)`. By default single
            shots are yielded, drawn in bulk, and the loader batches them.
        shots: How many shots a pass holds, over all workers. By default a table's, or no end of them.
        seed: A seed, or a generator to advance in this process.

    >>> stream = qst.ShotStream(qst.named_state("cluster", 4), shots=300)
    >>> [len(batch.outcomes) for batch in torch.utils.data.DataLoader(stream, batch_size=200)]
    [200, 100]
    """

    def __init__(
        self,
        state: BornMachine,
        bases: str | Distribution | Settings = "sphere",
        *,
        batch_size: int | None = None,
        shots: int | None = None,
        seed: int | np.random.Generator = 0,
    ) -> None:
        if isinstance(state, Process) or getattr(bases, "prepared", None) is not None:
            raise InputError("inputs need a process, and its shots come from `simulate`")
        if batch_size is not None:
            limits.check_range("batch_size", batch_size, 1, limits.MAX_RECORDS)
        if isinstance(bases, Settings):
            if (bases.sites, bases.dim) != (state.sites, state.dim):
                raise InputError(
                    f"the state has {state.sites} sites of dimension {state.dim}, but the settings have "
                    f"{bases.sites} of dimension {bases.dim}"
                )
            shots = len(bases) if shots is None else shots
        self._sampler = state.sampler()
        self._size = (state.sites, state.dim)
        self._bases = bases
        self._batch_size = batch_size
        self._shots = shots
        self._seed = seed
        self._passes = 0

    def __iter__(self) -> Iterator[Batch]:
        rng = self._generator_for_pass()
        self._passes += 1
        numbers = range(_ENDLESS if self._shots is None else self._shots)
        if worker := get_worker_info():
            numbers = numbers[worker.id :: worker.num_workers]
        size = self._batch_size or _BULK
        for start in range(0, len(numbers), size):
            batch = self._draw(numbers[start : start + size], rng)
            if self._batch_size:
                yield batch
            else:
                yield from map(Batch, *batch)

    def _generator_for_pass(self) -> np.random.Generator:
        worker = get_worker_info()
        seed = self._seed
        if isinstance(seed, np.random.Generator):
            if worker is None:
                return seed
            seed = int(seed.integers(2**62))
        # A worker's copy forgets the count of passes, but the loader gives it a new seed for each.
        return np.random.default_rng([seed, self._passes, worker.seed if worker else 0])

    def _draw(self, numbers: range, rng: np.random.Generator) -> Batch:
        """The shots that have these numbers within the pass."""
        if isinstance(self._bases, Settings):
            rows = np.arange(numbers.start, numbers.stop, numbers.step) % len(self._bases)
            table = self._bases[rows].unitaries(np.complex64)
        else:
            table = Settings.random(self._bases, len(numbers), *self._size, seed=rng).unitaries()
        unitaries = torch.from_numpy(table)
        return Batch(self._sampler(unitaries, rng).long(), unitaries, torch.ones(len(numbers)))
