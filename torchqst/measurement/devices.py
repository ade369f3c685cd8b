"""Simulated sources of shots."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.utils.data import IterableDataset, get_worker_info

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.readout import check_readout, misread
from torchqst.measurement.settings import Distribution, Settings
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine
from torchqst.models.batch import Batch
from torchqst.models.sampling import Sampler

# Measures one shot in each setting and returns outcomes (settings, sites).
Device = Callable[[Settings], ArrayLike]


def measure(
    sampler: Sampler, settings: Settings, rng: np.random.Generator, readout: np.ndarray | None = None
) -> np.ndarray:
    """One outcome per setting, as (settings, sites) bytes."""
    size = (len(sampler.arrays), sampler.arrays[0].shape[1])
    if (settings.sites, settings.dim) != size:
        raise InputError(
            f"the state has {size[0]} sites of dimension {size[1]}, but the settings have "
            f"{settings.sites} of dimension {settings.dim}"
        )
    outcomes = np.empty((len(settings), settings.sites), np.uint8)
    for rows in settings.chunks():
        drawn = sampler(torch.from_numpy(settings[rows].unitaries(np.complex64)), rng).numpy()
        outcomes[rows] = drawn if readout is None else misread(drawn, readout, rng)
    return outcomes


def simulate(
    state: BornMachine,
    shots: int | None = None,
    bases: str | Distribution | Settings = "sphere",
    *,
    readout: ArrayLike | None = None,
    seed: int | np.random.Generator = 0,
) -> Shots:
    """Measure copies of a state.

    Args:
        state: A pure or mixed state.
        shots: How many copies. For a table of settings, by default one for each row.
        bases: Anything `Settings.random` takes, or a table whose rows are measured in turn.
        readout: (sites, q, q) holding P(read i | prepared j) at [site, i, j].
    """
    rng = np.random.default_rng(seed)
    if shots is None and not isinstance(bases, Settings):
        raise InputError("give the number of shots")
    if isinstance(bases, Settings) and not len(bases):
        raise InputError("there are no settings: the table is empty")
    count = len(bases) if shots is None and isinstance(bases, Settings) else shots or 0
    count = limits.whole("the number of shots", count, 1, limits.MAX_RECORDS)
    if isinstance(bases, Settings):
        limits.check_memory(f"{count:,} shots", count * (bases.table[:1].nbytes + bases.sites + 24))
        table, setting = bases, np.arange(count) % len(bases)
        each = table[setting]
    else:
        table = each = Settings.random(bases, count, state.sites, state.dim, seed=rng)
        setting = np.arange(count)
    matrices = None if readout is None else check_readout(readout, state.sites, table.results)
    return Shots(measure(state.sampler(), each, rng, matrices), table, setting=setting)


class ShotStream(IterableDataset[Batch]):
    """Fresh shots of a simulated state. Each worker, and each new pass, gets another stream.

    Args:
        state: A pure or mixed state.
        bases: As for `simulate`.
        batch_size: Yield whole batches, for `DataLoader(stream, batch_size=None)`. By default single
            shots are yielded, drawn in bulk, and the loader batches them.
        shots: How many shots a pass holds, over all workers. By default it never ends.
    """

    def __init__(
        self,
        state: BornMachine,
        bases: str | Distribution = "sphere",
        *,
        batch_size: int | None = None,
        shots: int | None = None,
        seed: int = 0,
    ) -> None:
        if batch_size is not None:
            limits.check_range("batch_size", batch_size, 1, limits.MAX_RECORDS)
        self._sampler, self._size = state.sampler(), (state.sites, state.dim)
        self._bases, self._batch_size, self._shots, self._seed = bases, batch_size, shots, seed
        self._passes = 0

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        # A worker's copy forgets the count of passes, but the loader gives it a new seed for each.
        rng = np.random.default_rng([self._seed, self._passes, worker.seed if worker else 0])
        self._passes += 1
        share = (worker.id, worker.num_workers) if worker else (0, 1)
        left = 2**62 if self._shots is None else len(range(share[0], self._shots, share[1]))
        while left > 0:
            count = min(left, self._batch_size or 1024)
            settings = Settings.random(self._bases, count, *self._size, seed=rng)
            batch = Shots(measure(self._sampler, settings, rng), settings)[:]
            left -= count
            if self._batch_size:
                yield batch
            else:
                yield from map(Batch, *batch)
