"""`plan` and `observe`: questions to a result, or to the folder it was written to."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchqst.errors import InputError
from torchqst.figures.observation import questions
from torchqst.figures.observation_errors import answers, from_shots, nested
from torchqst.jobs.loading import load_readout, load_state, load_target
from torchqst.measurement.devices import check_repeats
from torchqst.models.observables import Observables
from torchqst.models.process import Process
from torchqst.readers.common.options import option
from torchqst.readers.common.safe_io import PathLike
from torchqst.storage.folder import load_result, read_measured, same_state
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.followup import Plan, make_plan
from torchqst.tomography.observing import with_errors, without_a_model
from torchqst.tomography.target_plan import plan_for
from torchqst.tomography.threads import working
from torchqst.verdict.causes import Cause


def plan(
    result: Result | PathLike | None = None,
    fidelity: float | None = None,
    *,
    bases: str | None = None,
    seed: int = 0,
    shots_per_setting: int | None = None,
    target: Any = None,
    precision: float | None = None,
    shots: int | None = None,
    readout: Any = None,
    sites: int | None = None,
) -> Plan:
    """What to measure: for the diagnosis of a `target` before any data, or to improve a `result`.

    Args:
        result: What `fit` or `run` returned, or its folder.
        fidelity: The F that the lower end of the result's interval should reach.
        bases: `sphere` or `pauli`. By default `pauli` if the shots so far are labelled so.
        shots_per_setting: How often to measure each setting. By default as the run did, or once. For a
            target, the default spreads the shots over 100 settings, or over 500 if they are random.
        target: A circuit or a state, as `diagnose` takes it.
        precision: Half the width that the 90% interval of its F² should have.
        shots: The number of shots, in place of a precision. By default 50,000.
        readout: The readout error that the device is expected to have, as for `fit`.
        sites: The size of a target whose name does not fix it.

    >>> shots = qst.simulate(qst.named_state("bell", 2), 3000, "pauli")
    >>> settings = qst.plan(qst.fit(shots), 0.9999).settings
    >>> settings.sites, len(settings) > 3000
    (2, True)
    """
    repeats = None if shots_per_setting is None else check_repeats(shots_per_setting)
    if target is not None:
        _refuse(
            "a plan for a target", result=result, fidelity=fidelity, bases=None if bases == "pauli" else bases
        )
        if precision is not None and shots is not None:
            raise InputError(f"give {option('precision')} or {option('shots')}, and not both")
        loaded = load_target(target, sites, None, process=False, seed=seed)
        assert loaded
        matrices = load_readout(readout, (loaded.circuit or loaded.state).sites, 2)
        with working():
            return plan_for(loaded, matrices, precision, shots, repeats, seed)

    _refuse("a plan without a target", precision=precision, shots=shots, readout=readout, sites=sites)
    if result is None or fidelity is None:
        raise InputError(f"give a result and {option('fidelity')}, or else {option('target')}")
    result = result if isinstance(result, Result) else load_result(result)
    if Cause.FEW_SETTINGS in result.report.causes and result.target:
        # The model is no guide, but the target's own settings measure what these shots lack.
        return plan(target=result.target, shots=result.report.shots, seed=seed, shots_per_setting=repeats)
    measured, goal = read_measured(result.folder) if result.folder else None, result._checkpoint.goal
    waiting = max(0, measured.total - result.report.shots) if measured and goal else 0
    repeats = repeats or (goal.shots_per_setting if goal else 1)
    with working():
        return make_plan(result, fidelity, bases, seed, repeats, waiting)


def _refuse(what: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise InputError(f"{what} takes no {'result' if name == 'result' else option(name)}")


def observe(
    source: Any,
    *,
    pauli: str | Iterable[str] = (),
    operators: Mapping[str, Mapping[int, Any]] | None = None,
    correlation: str | Iterable[str] = (),
    reduced: str | Iterable[str | Sequence[int]] = (),
    purity: str | Iterable[str | Sequence[int]] = (),
    entropy: bool = False,
    pairs: Iterable[str | Sequence[int]] = (),
) -> dict[str, Any]:
    """Observables, each as `{"value": ..., "error": ...}` under its kind and label.

    `error` is one standard error. It is None unless `source` is a trusted result with its shots, and the
    output's `verdict` and `note` say which is the case. A value with an error is the plain mean of the shots,
    unless the model's own value is clearly more precise.

    Args:
        source: A result, its folder or `model.npz` there, or any model or model file.
        pauli: Strings and sums such as `X0 Z3` or `Z0 Z1 - 0.5*X2`.
        operators: Named products of local operators, each as {site: (q, q) matrix}.
        correlation: Letters; each gives the (sites, sites) matrix of ⟨O_i O_j⟩ − ⟨O_i⟩⟨O_j⟩. O is the
            Pauli matrix of a qubit, or the spin component of a larger site.
        reduced: Lists of k sites, such as `[0, 2]` or `"3-5"`; each gives a (q**k, q**k) density matrix.
        purity: Lists of any number of sites; each gives Tr ρ², and `renyi2` in bits beside it.
        entropy: Adds `renyi2` (sites − 1,), in bits, of the sites before each bond. For a pure model also
            the von Neumann `entropy` (sites − 1,) and the `schmidt` values (sites − 1, bond).
        pairs: Lists of two sites; each gives its `negativity`, and for qubits its `concurrence`.

    >>> round(qst.observe(qst.named_state("bell", 2), pauli="Y0 Y1")["pauli"]["Y0 Y1"]["value"], 6)
    -1.0
    """
    result = source if isinstance(source, Result) else _result_behind(source)
    model = result.model if result else load_state(source)
    if isinstance(model, Process):
        raise InputError(
            "a process has no observables; observe what its `evolve` gives for a state, or its `choi`"
        )
    lists: list[Any] = [
        [v] if isinstance(v, str) else v for v in (pauli, correlation, reduced, purity, pairs)
    ]
    wanted = questions(model, lists[0], operators or {}, lists[1], lists[2], lists[3], entropy, lists[4])
    verdict = result.report.verdict if result else None
    fitted = result._checkpoint.model() if result and result._checkpoint.order else model
    state = Observables.of(fitted)
    unfit = result and result.shots and result.report.stands_in and not entropy
    if result and result.shots and verdict == "trusted":
        with working():
            out = with_errors(result, state, wanted)
        note = "Errors are one standard error, from shot noise and from noise that the shots do not resolve."
    elif result and unfit and (direct := without_a_model(result)):
        out = from_shots(wanted, *direct)
        note = "The model is not trusted, so these come straight from the shots, with one standard error."
    else:
        out = answers(wanted, state)
        note = "These are the model's values. Its shots are not at hand, so they have no error bars."
        if verdict not in (None, "trusted"):
            note = f"The model is not trusted ({verdict}): the measured state's values may be far from these."
    return {"verdict": verdict, "note": note, **nested(out)}


def _result_behind(source: Any) -> Result | None:
    """The result in a folder, or the one beside a model file if that is its model."""
    if not isinstance(source, str | os.PathLike):
        return None
    if os.path.isdir(source):
        return load_result(source)
    if not os.path.exists(Path(source).parent / "checkpoint.npz") or Path(source).name != "model.npz":
        return None
    model, result = load_state(source), load_result(Path(source).parent)
    same = (model.sites, model.dim) == (result.model.sites, result.model.dim)
    return result if same and same_state(model, result.model) else None
