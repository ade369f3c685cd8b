"""Single experiments on simulated states. Only the scoring here sees the state; the jobs get shots."""

import math
from typing import Any

import numpy as np
import torch
from scipy.stats import unitary_group

import torchqst as qst
from studies.faults import spoilt, with_paulis
from studies.pool import Row
from torchqst.models import chain


def state_of(name: str, sites: int, seed: int) -> qst.MPSBornMachine:
    """A named state; `random4` has bond 4, `upto4` bonds from 2 to 4, and `hidden-ghz` random rotations."""
    rng = np.random.default_rng([seed, 7])
    if name.startswith("random"):
        return qst.named_state("random", sites, bond=int(name[6:]), seed=int(rng.integers(2**31)))
    if name.startswith("upto"):
        bonds = rng.integers(min(2, int(name[4:])), int(name[4:]) + 1, sites - 1)
        return qst.MPSBornMachine.from_tensors(chain.random_chain(bonds.tolist(), 2, rng))
    if name == "hidden-ghz":
        arrays = qst.named_state("ghz", sites).arrays()
        return qst.MPSBornMachine.from_tensors([unitary_group.rvs(2, random_state=rng) @ a for a in arrays])
    return qst.named_state(name, sites)


def parameters(state: qst.MPSBornMachine) -> int:
    """P, the state's own number of complex parameters."""
    return chain.parameter_count(state.arrays())


def fidelity(first: Any, second: Any) -> float:
    with torch.no_grad():
        return float(first.fidelity(second))


def settings_of(bases: str, shots: int, sites: int, seed: int) -> Any:
    """Also some letters only, such as `XZ`, and the `parity` experiment: half in Z, half on the equator."""
    if bases.isupper():
        letters = np.random.default_rng([seed, 8]).choice(list(bases), (shots, sites))
        return qst.Settings.from_bases(["".join(row) for row in letters])
    if bases == "parity":
        phases = np.arange(sites + 1) * math.pi / (sites + 1)
        directions = [(0.0, 0.0)] * len(phases) + [(math.pi / 2, phase) for phase in phases]
        return qst.Settings.from_angles(np.array(directions)[:, None].repeat(sites, 1))
    return bases


def fitted(
    seed: int,
    name: str,
    sites: int,
    shots: int | None = None,
    aim: float | None = None,
    bases: str = "sphere",
    noise: dict[str, float] | None = None,
    misread: tuple[float, float] | None = None,
    compare: bool = False,
    **options: Any,
) -> Row:
    """Simulate and fit. `aim` gives the limit's shots for that fidelity; `misread` is P(1|0), P(0|1)."""
    ideal = state_of(name, sites, seed)
    state = qst.add_noise(ideal, **noise) if noise else ideal
    shots = shots or round(parameters(ideal) / (1 - (aim or 0) ** 2))
    readout = misread and np.tile([[1 - misread[0], misread[1]], [misread[0], 1 - misread[1]]], (sites, 1, 1))
    data = qst.simulate(state, shots, settings_of(bases, shots, sites, seed), readout=readout, seed=seed)
    result = qst.fit(data, readout=readout, target=ideal if compare else None, **options)
    row = _score(result, state, ideal)
    row["ratio"] = (1 - row["real"] ** 2) * shots / parameters(ideal)
    return row


def noisy(ideal: qst.MPSBornMachine, noise: dict[str, float] | None, seed: int) -> Any:
    """The noise of `add_noise`, or under the key `flip` the F² lost to one drawn Pauli error of one site."""
    if not noise or "flip" not in noise:
        return qst.add_noise(ideal, **noise) if noise else ideal
    rng = np.random.default_rng([seed, 10])
    site, axis = rng.integers(ideal.sites), rng.integers(3)
    word = f"{'XYZ'[axis]}{site}"
    harmless = qst.observe(ideal, pauli=word)["pauli"][word]["value"] ** 2
    return spoilt(ideal, {site: with_paulis(*np.eye(3)[axis] * noise["flip"] / (1 - harmless))})


def looped(seed: int, name: str, sites: int, noise: dict[str, float] | None = None, **options: Any) -> Row:
    """Run the loop on a simulated state."""
    ideal = state_of(name, sites, seed)
    state = noisy(ideal, noise, seed)
    result = qst.run(state, seed=seed, out=False, **options)
    row = _score(result, state, ideal)
    row["over_limit"] = result.report.shots * (1 - options["fidelity"] ** 2) / parameters(ideal)
    return row | {"reached": result.report.stopped == "reached"}


def _score(result: qst.Result, state: Any, ideal: qst.MPSBornMachine) -> Row:
    report, model = result.report, result.model
    real, exact = fidelity(model, state), fidelity(state, ideal)
    dominant = model.dominant_state() if isinstance(model, qst.MixedBornMachine) else model
    estimate, target, r_est = report.estimate, report.target, report.history and report.history[-1].r_est
    purity = report.purity_interval
    return {
        "real": real,
        "dominant": fidelity(dominant, ideal),
        "shots": report.shots,
        "seconds": report.seconds,
        "pure": report.model == "pure",
        "trusted": report.verdict == "trusted",
        "cause": report.causes[0] if report.causes else "",
        "covered": bool(estimate and estimate.low <= real <= estimate.high),
        "span": estimate and math.log(estimate.low) / math.log(min(estimate.high, 1 - 1e-12)),
        "overclaimed": bool(estimate and real < estimate.low),
        "target_error": target and target.fidelity_squared - exact**2,
        "target_covered": bool(target and target.low <= exact + 1e-12 and exact - 1e-12 <= target.high),
        "purity_covered": bool(purity and purity[0] <= state.purity().item() <= purity[1]),
        "white_noise": report.white_noise,
        "paper_ratio": r_est / math.sqrt((1 - real**2) / 2) if r_est else None,
    }
