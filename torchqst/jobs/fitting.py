"""`fit`: a state and a verdict from recorded shots."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torchqst.errors import InputError
from torchqst.jobs import loading, output, resuming, scanning
from torchqst.likelihood.packed import Compute
from torchqst.likelihood.ranks import Ranks
from torchqst.measurement.shots import Shots
from torchqst.models.target import Target
from torchqst.readers.common.safe_io import PathLike
from torchqst.readers.reader import read_shots
from torchqst.storage.folder import Folder, read_checkpoint
from torchqst.tomography.checkpoint import Checkpoint, Result
from torchqst.tomography.diagnosis import Diagnosis
from torchqst.tomography.recorded import fit_stages
from torchqst.tomography.threads import working
from torchqst.training.problem import Options
from torchqst.training.schedule import Progress, silent


def fit(
    shots: Shots | Any,
    *,
    model: str = "auto",
    target: Any = None,
    max_bond: int | None = None,
    readout: Any = None,
    replicas: int = 0,
    seed: int = 0,
    out: PathLike | bool | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    torch_device: Any = "cpu",
    memory: float | None = None,
    group: Any = None,
    target_qubit0: str | None = None,
    where: Any = None,
    each: str | None = None,
    order: str | Sequence[int] = "auto",
    coupling: Any = None,
    diagnosed: Callable[[Diagnosis], None] | None = None,
) -> Any:
    """Reconstruct the state or process behind recorded shots, and judge how well they fix it.

    Args:
        shots: `Shots`, or anything that `read_shots` reads without options. Under a `group`, give a
            function that returns them, so that each rank can free all but its share.
        model: `pure`, `mixed`, or `auto` for the simplest that explains the shots.
        target: A state to report the fidelity to: a model, a name, a file, a dense array, or a state of
            Qiskit, quimb or TeNPy, or a circuit as `diagnose` takes it. For a process: a unitary, Kraus
            operators, `identity`, OpenQASM, or a circuit or channel of Qiskit. It has no effect on the model,
            except that the fit ends at once if the target shows it to be hopeless.
        max_bond: A cap on the bonds, which otherwise follow from the shots. With it, the fit is always tried.
        readout: (sites, q, q) holding P(read i | prepared j) at [site, i, j], a `.npy` file of that, or the
            chance to misread any one outcome.
        replicas: Virtual replicas for the paper's estimate; the paper has 24. With 0 it is left out.
        seed: The same seed gives the same result.
        out: A folder for the model, shots and reports, or True for a new one under `runs/`.
        resume: Go on from what `out` holds.
        overwrite: Replace what `out` holds.
        progress: Called with a few words at each small step.
        torch_device: Where the sums over shots run.
        memory: The bytes that cached environments may take. By default a quarter of what is free.
        group: A gloo process group, all of whose ranks make this call with the same shots.
        target_qubit0: `right` for a dense target in Qiskit's order.
        where: The rows to keep, as for `read_shots`.
        each: A column of the shots. Each of its values is fitted by itself, and one page compares them.
        order: The order of the sites along the chain: `auto` to find one if the given one does poorly,
            `given`, or the sites in their order.
        coupling: The device's graph as a hint for that: pairs of sites, or a file with one on each line.
        diagnosed: Called with the target's `Diagnosis`, before the reconstruction begins.

    Returns:
        A `Result`; or with `each`, a dict of them by value.

    >>> state = qst.named_state("cluster", 6)
    >>> result = qst.fit(qst.simulate(state, 3000))
    >>> result.report.verdict, result.model.fidelity(state).item() > 0.98
    ('trusted', True)
    """
    if each is not None:
        arguments = dict(locals())
        passed = {name: value for name, value in arguments.items() if name not in ("shots", "where", "each")}
        return scanning.fit_each(fit, shots, each, {"where": where}, passed)

    if callable(shots):
        shots = shots()
    shots = read_shots(shots, where=where)
    ranks = Ranks(group)
    options = Options(
        model=model,
        max_bond=max_bond,
        readout=loading.load_readout(readout, shots.sites, shots.settings.results),
        seed=seed,
        replicas=replicas,
        compute=Compute(str(torch_device), memory=memory, ranks=ranks),
        order=loading.load_order(order, shots.sites),
        coupling=loading.load_coupling(coupling, shots.sites),
    )
    state = Checkpoint(options)
    process = shots.preparations is not None
    loaded = loading.load_target(target, shots.sites, shots.dim, process, seed=seed, qubit0=target_qubit0)
    if loaded and max_bond:
        loaded = loaded.simulated()
    coupling = options.coupling or shots.coupling

    def announce(diagnosis: Diagnosis, goes_on: bool) -> None:
        if folder:
            output.publish_diagnosis(folder, diagnosis, "diagnosis", coupling)
        if diagnosed and goes_on and ranks.rank == 0:
            diagnosed(diagnosis)

    with contextlib.ExitStack() as stack:
        folder = output.open_folder(out, "fit", resume, overwrite) if ranks.rank == 0 else None
        stored = None
        if folder:
            stack.callback(folder.close)
            stored = _prepare(folder, state, shots, loaded, resume, overwrite)
        stored = output.spread_checkpoint(ranks, stored)
        if stored:
            state = replace(stored, options=options)

        kept = shots if ranks.size == 1 else None
        if state.report is None:
            stages = fit_stages(state, shots, loaded, progress or silent, announce)
            # The stages keep only this rank's share, and the rest can be freed.
            del shots
            with working():
                for state in stages:
                    if folder:
                        folder.save_checkpoint(state)
        result = Result._of(state, kept, loaded and loaded.state, folder.path if folder else None)
        if folder:
            output.publish(folder, result)
    return result


def _prepare(
    folder: Folder, state: Checkpoint, shots: Shots, target: Target | None, resume: bool, overwrite: bool
) -> Checkpoint | None:
    """Put the shots into the folder, or return the checkpoint of an earlier fit of them."""
    stored = read_checkpoint(folder.path) if resume else None
    if stored is None:
        folder.claim(overwrite, {"target": target and target.state}, shots)
        folder.save_circuit(target)
        folder.save_checkpoint(state)
        return None
    if stored.goal:
        raise InputError(f"{folder.path}: holds a run")
    if not folder.holds(shots):
        raise InputError(f"{folder.path}: holds a fit of other shots")
    resuming.check_same_job(folder, stored, state, target)
    if stored.report and stored.options.replicas != state.options.replicas:
        return replace(stored, report=None)
    return stored
