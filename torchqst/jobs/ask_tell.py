"""`Tomography`: measure until a fidelity is reached, and lose no shot on the way."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.jobs import loading, output, resuming
from torchqst.jobs.truth import with_real_fidelity
from torchqst.likelihood.packed import Compute
from torchqst.likelihood.ranks import Ranks
from torchqst.measurement.settings import Distribution, Settings
from torchqst.measurement.shots import Shots, in_runs, repeats
from torchqst.models.base import BornMachine
from torchqst.models.circuit import Circuit
from torchqst.models.target import Target
from torchqst.planning.goal import Goal
from torchqst.readers.common.safe_io import PathLike
from torchqst.report import board
from torchqst.storage import checkpoints, files
from torchqst.storage.folder import EVENTS, Folder, read_checkpoint, read_measured, read_state, rescue
from torchqst.tomography import loop
from torchqst.tomography.checkpoint import Checkpoint, Result
from torchqst.tomography.threads import working
from torchqst.training.problem import Options
from torchqst.training.schedule import Progress, silent

DEFAULT_MAX_SHOTS = 200_000


class Tomography:
    """The loop for a laboratory whose own program stays in charge.

    Args:
        sites: The number of sites.
        dim: The local dimension q.
        fidelity: Stop once the result is trusted and the lower end of its interval reaches this F.
        max_shots: Stop here at the latest.
        bases: `sphere`, `pauli`, `adaptive`, `fixed`, `fixed-rotated`, or a function as for
            `Settings.random`.
        batch: A constant number of shots between fits. By default batches grow.
        shots_per_setting: How often each setting is measured. `ask` gives equal rows together.
        preparations: To measure a process, the set that its inputs are drawn from: `pauli`, `four` or `sic`.
            The settings that `ask` gives then say in `prepared` which of their `preparations` each site gets.
        replicas: Virtual replicas for the paper's estimate. With 0 it is left out.
        out: The run's folder, True for a new one under `runs/`, or False to write nothing.
        resume: Go on from what the folder holds. Only `fidelity`, `max_shots` and `replicas` may differ.

    The other arguments are those of `fit`. Under a `group`, every rank makes every call, and the
    outcomes of rank 0 count.

    >>> state, rng = qst.named_state("bell", 2), np.random.default_rng(0)
    >>> with qst.Tomography(2, fidelity=0.95, replicas=0) as job:
    ...     while not job.done:
    ...         job.tell(qst.simulate(state, bases=job.ask(), seed=rng).outcomes)
    >>> job.result().report.stopped
    'reached'
    """

    # Set by `run` for a simulation. Only the real fidelity and the simulated device may read it.
    _simulated: BornMachine | None = None
    # Set by `run` for a device whose every job is a wait in a queue.
    _eager = False
    # A job that an earlier release stored has neither.
    _told = False
    _target_name: str | None = None
    _circuit: Circuit | None = None

    def __init__(
        self,
        sites: int,
        dim: int = 2,
        *,
        fidelity: float = 0.995,
        max_shots: int = DEFAULT_MAX_SHOTS,
        bases: str | Distribution = "sphere",
        batch: int | None = None,
        model: str = "auto",
        target: Any = None,
        max_bond: int | None = None,
        readout: Any = None,
        replicas: int = 24,
        seed: int = 0,
        out: PathLike | bool | None = True,
        resume: bool = False,
        overwrite: bool = False,
        progress: Progress | None = None,
        torch_device: Any = "cpu",
        memory: float | None = None,
        group: Any = None,
        shots_per_setting: int = 1,
        target_qubit0: str | None = None,
        order: str | Sequence[int] = "auto",
        coupling: Any = None,
        preparations: str | None = None,
    ) -> None:
        self._ranks = Ranks(group)
        self._progress = progress or silent
        self._custom = bases if callable(bases) else None
        bases_name = bases if isinstance(bases, str) else "custom"
        self._goal = Goal(fidelity, max_shots, bases_name, batch, shots_per_setting, preparations)
        compute = Compute(str(torch_device), memory=memory, ranks=self._ranks)
        options = Options(model, max_bond, seed=seed, replicas=replicas, compute=compute)
        fresh = loop.begin(sites, dim, options, self._goal, self._custom, self._eager)
        options = replace(
            options,
            readout=loading.load_readout(readout, sites, _pending(fresh).results),
            order=loading.load_order(order, sites),
            coupling=loading.load_coupling(coupling, sites),
        )
        self._state = replace(fresh, options=options)
        loaded = loading.load_target(target, sites, dim, bool(preparations), seed=seed, qubit0=target_qubit0)
        loaded = loaded.simulated() if loaded else Target(None)
        self._target: BornMachine | None = loaded.state
        self._target_name = loaded.name
        self._circuit = loaded.circuit

        self._parts: list[Shots] = []
        self._asked: Settings | None = None
        self._unsaved = False
        self._closed = False
        # Whether `Shots` were told since the last fit, which `result` and `close` must then take in.
        self._told = False
        # A part can be appended alone only while the folder is known to have all before it.
        self._journal_ready = False
        # How many shots were last rescued from a folder that would not take them, and the note on where to.
        self._rescued = 0, ""
        self._folder = output.open_folder(out, "run", resume, overwrite) if self._ranks.rank == 0 else None
        try:
            self._start(resume, overwrite)
        except BaseException:
            if self._folder:
                self._folder.close()
            raise

    @property
    def done(self) -> bool:
        """Whether the loop has stopped. The report's `stopped` says why."""
        self._catch_up()
        return self._state.pending is None

    @property
    def folder(self) -> Path | None:
        """Where the run is written."""
        return self._folder.path if self._folder else None

    def ask(self, most: int | None = None) -> Settings:
        """The settings to measure next, one shot each: the rest of this batch, or at `most` so many."""
        if most is not None:
            most = limits.whole("most", most, 1, limits.MAX_RECORDS)
        if self.done:
            raise InputError("the run has stopped, and asks for nothing more")
        measured = self._total - self._state.trained
        remaining = _pending(self._state)[measured:]
        self._asked = remaining[:most]
        # A copy, since the caller may well convert the angles in place.
        return copy.deepcopy(self._asked)

    def tell(self, outcomes: Any) -> None:
        """Save outcomes (settings, sites) of the last `ask`, and train if they complete a batch.

        `Shots` are taken too, with whatever settings they have. They too wait for a whole batch, or for
        `result`, so that many small pieces cost no more than one large one.
        """
        if self._closed:
            raise InputError("this Tomography is closed; open its folder again with resume=True")
        has_settings = isinstance(outcomes, Shots)
        accepted = self._accept(outcomes) if self._ranks.rank == 0 else None
        part = output.spread_shots(self._ranks, accepted)
        if part is not None:
            self._unsaved = True
            self._parts.append(part)
            if not has_settings:
                self._asked = None
        ranks_told_shots = self._ranks.total(np.array([int(has_settings)]))[0]
        if ranks_told_shots:
            self._told = True
        # A run that has stopped has no batch to complete.
        due = self._complete and self._state.pending is not None
        self._save(whole=due)
        if due:
            self._catch_up()

    def result(self) -> Result:
        """The model and report after the last whole batch, or after the last `Shots` that were told."""
        if self._told:
            self._catch_up(force=True)
        shots = self._shots() if self._parts else None
        if shots is not None and 0 < self._state.trained < shots.total:
            shots = shots.select(np.cumsum(shots.counts) <= self._state.trained)
        return Result._of(self._state, shots, self._target, self.folder)

    def close(self) -> None:
        """Write what there is and release the folder. A run that is not done can be resumed."""
        try:
            if self._told:
                self._catch_up(force=True)
        finally:
            self._release()

    def _release(self) -> None:
        was_closed = self._closed
        self._closed = True
        if self._folder and not was_closed:
            try:
                self._save_as_one_file()
                if self._state.report and self._state.pending is not None:
                    output.publish(self._folder, self.result())
            finally:
                self._folder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        # An error or Ctrl-C must not wait for a fit.
        if any(error):
            self._told = False
        self.close()

    @property
    def _total(self) -> int:
        return sum(part.total for part in self._parts)

    @property
    def _complete(self) -> bool:
        """Whether the shots in hand call for training."""
        state = self._state
        if state.pending is None:
            return self._total > state.trained or state.goal != self._goal
        return self._total >= min(state.trained + len(state.pending), self._goal.max_shots)

    def _shots(self) -> Shots:
        """All shots so far, which from now on are one part."""
        self._parts = [Shots.concatenate(self._parts)]
        return self._parts[0]

    def _start(self, resume: bool, overwrite: bool) -> None:
        """Take over what the folder holds, on every rank, and bring the folder up to date."""
        stored, shots = None, None
        if self._folder:
            stored, shots = self._take_folder(self._folder, resume, overwrite)
        stored = output.spread_checkpoint(self._ranks, stored)
        shots = output.spread_shots(self._ranks, shots)
        self._parts = [shots] if shots else []
        if stored or shots:
            options = self._state.options
            self._state = loop.resumed(stored or Checkpoint(options), options, self._goal)

        if self._folder:
            self._folder.save_checkpoint(self._state)
            described = checkpoints.options_by_name(replace(self._state, goal=self._goal))
            board.write(self._folder.path / EVENTS, described, self._state.report)
            if self._state.pending is None and not self._complete:
                output.publish(self._folder, self.result())

    def _take_folder(
        self, folder: Folder, resume: bool, overwrite: bool
    ) -> tuple[Checkpoint | None, Shots | None]:
        """The checkpoint and the shots to go on from. If there are neither, make room for a new run."""
        stored = read_checkpoint(folder.path) if resume else None
        shots = read_measured(folder.path) if resume else None
        if stored or shots:
            self._check_same_run(folder, stored, shots)
            if not stored and self._target is not None:
                files.save_model(self._target, folder.path / "target.npz")
        else:
            folder.claim(overwrite, {"simulated": self._simulated, "target": self._target})
            folder.save_circuit(self._loaded)
        if self._simulated is not None:
            # A resumed run must sample from the very same numbers.
            self._simulated = read_state(folder.path, "simulated")
        return stored, shots

    @functools.cached_property
    def _loaded(self) -> Target | None:
        given = self._target is not None or self._circuit is not None
        return Target(self._target_name, self._target, self._circuit) if given else None

    def _check_same_run(self, folder: Folder, stored: Checkpoint | None, shots: Shots | None) -> None:
        if stored:
            resuming.check_same_job(folder, stored, self._state, self._loaded)
            resuming.check_shots_remain(folder, stored, shots)
        if shots:
            resuming.check_same_system(folder, shots.settings, _pending(self._state))
        if stored and stored.pending is not None:
            resuming.check_same_system(folder, stored.pending, _pending(self._state))
        resuming.check_same_source(folder, self._simulated)

    def _accept(self, outcomes: Any) -> Shots:
        """A checked copy, since the caller may fill the same buffers again."""
        settings = self._asked
        try:
            if isinstance(outcomes, Shots):
                return self._checked(copy.deepcopy(outcomes))
            if settings is None:
                raise InputError(
                    "no `ask` is open, so their settings are not known; tell Shots(outcomes, settings)"
                )
            values = Shots(outcomes, settings).outcomes.copy()
            if self._goal.shots_per_setting == 1:
                return Shots(values, settings)
            table, lengths = in_runs(settings)
            return Shots(values, table, setting=np.arange(len(table)).repeat(lengths))
        except InputError as error:
            kept = ""
            if self._folder and not isinstance(outcomes, Shots):
                kept = f". They are kept in {self._folder.save_rejected(settings, outcomes)}"
            raise InputError(f"the outcomes cannot be used: {error}{kept}") from error

    def _checked(self, shots: Shots) -> Shots:
        known = self._parts[0].settings if self._parts else _pending(self._state)
        # This refuses settings that cannot be joined to those of the run.
        Settings.concatenate([known[:1], shots.settings[:1]])
        if any(repeats(shots, part) for part in self._parts):
            raise InputError("these very shots were told before")
        return shots

    def _save(self, whole: bool) -> None:
        """Write all shots; or just the last part, if that will do and `whole` is not asked for."""
        can_append = self._journal_ready and not whole
        self._journal_ready = False
        if self._folder:
            try:
                if can_append:
                    last = self._parts[-1]
                    self._folder.append(last, before=self._total - last.total)
                else:
                    self._folder.save_shots(self._shots())
            except OSError as error:
                error.add_note(self._rescue())
                raise
        self._unsaved = False
        self._journal_ready = True

    def _save_as_one_file(self) -> None:
        if self._unsaved or len(self._parts) > 1:
            self._save(whole=True)

    def _rescue(self) -> str:
        """Write the shots elsewhere, unless these were already, and say where."""
        total, note = self._rescued
        if total != self._total:
            note = rescue(self._shots())
            self._rescued = self._total, note
        return note

    def _catch_up(self, force: bool = False) -> None:
        """Train on the shots in hand if they call for it, and write the outcome."""
        if self._closed or not (force or self._complete):
            return
        self._save_as_one_file()
        shots = self._shots()
        heading = f"{shots.total:,} shots"
        last = self._state.report
        if last and last.estimate:
            heading += f", {last.estimate.symbol} ≥ {last.estimate.low:.4f} at {last.shots:,}"

        def progress(message: str) -> None:
            self._progress(f"{heading}: {message}")

        with working():
            state = loop.update(
                self._state, self._goal, shots, self._custom, self._loaded, progress, self._eager
            )
        state = with_real_fidelity(state, self._simulated)
        self._told = False

        if self._folder and state.report:
            if self._state.trained < state.trained:
                board.append(self._folder.path / EVENTS, state.report)
            self._folder.save_checkpoint(state)
        self._state = state
        if self._folder and state.pending is None:
            output.publish(self._folder, self.result())


def _pending(state: Checkpoint) -> Settings:
    if state.pending is None:
        raise InputError("the run has stopped, and asks for nothing more")
    return state.pending
