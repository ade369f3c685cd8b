"""The settings and shots for a diagnosis, before any data."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchqst import limits, tuning
from torchqst.diagnosis.fault_list import FaultList
from torchqst.diagnosis.parity_fit import ParityFit, least_error
from torchqst.diagnosis.parity_model import ParityModel
from torchqst.diagnosis.probes import Prober
from torchqst.diagnosis.turns import Places
from torchqst.errors import InputError
from torchqst.figures.linear_step import LinearStep
from torchqst.figures.parity_fidelity import errors_of
from torchqst.figures.target import useless
from torchqst.likelihood.parity_checks import Checks, measured_generators, readable, with_products
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.devices import simulate
from torchqst.measurement.parities import Parities
from torchqst.measurement.settings import Settings
from torchqst.measurement.shadow_estimates import LARGEST_ERROR, MOST_SITES
from torchqst.models import paulis
from torchqst.models.clifford import Clifford
from torchqst.models.graphs import Edges
from torchqst.models.noise import add_noise
from torchqst.models.order import listed
from torchqst.models.pure import MPSBornMachine
from torchqst.models.target import Target
from torchqst.planning.feasibility import Needs
from torchqst.planning.for_target import settings_for
from torchqst.tomography.by_chain import narrowed
from torchqst.tomography.followup import Plan
from torchqst.tomography.preparation import prepare
from torchqst.training.ansatz import Ansatz
from torchqst.training.noise_search import depolarising
from torchqst.training.problem import Options
from torchqst.verdict.distance import NINETY
from torchqst.wording import endings, findings

_USUAL_SHOTS = 50_000
_LEAST_SHOTS = 1000
_STABILIZER_SETTINGS = 100  # More would hardly narrow the interval, and each costs a device time to load.
_RANDOM_SETTINGS = 500
_MOST_SETTINGS = 500  # Further settings repeat these.
_TRIAL_SHOTS = 4000  # Of a chain, from which the error at any number is extrapolated.
_ON_SITES = 0.1  # The share of the assumed errors that strikes single sites.
_SCALINGS = 6  # Rounds of scaling the shots to the precision...
_CLOSE = 0.03  # ...until the error is this near to it.
_GOOD_MODEL = 0.99  # The F of a reconstruction for which the shots are quoted.


class _Design(NamedTuple):
    """Settings; and for any number of shots, the error of F² and whether one can be had without a model."""

    settings: Settings
    error: Callable[[int], float]
    model_free: Callable[[int], bool]


def plan_for(
    target: Target,
    readout: np.ndarray | None,
    precision: float | None,
    shots: int | None,
    repeats: int | None,
    seed: int,
) -> Plan:
    """The plan for so many `shots`, or for a `precision`: half the width of the 90% interval of F²."""
    if precision is not None:
        limits.check_range("the precision", precision, 1e-4, 0.5)
    total = (
        _USUAL_SHOTS if shots is None else limits.whole("the number of shots", shots, 1, limits.MAX_RECORDS)
    )
    apparatus = Apparatus(readout)
    rng = np.random.default_rng(seed)

    def design_for(total: int) -> _Design:
        usual = _STABILIZER_SETTINGS if target.clifford else _RANDOM_SETTINGS
        count = math.ceil(total / repeats) if repeats else min(usual, total)
        if target.clifford:
            return _of_stabilizers(target, target.clifford, apparatus, min(count, _MOST_SETTINGS), rng)
        return _of_chain(target, apparatus, count, rng)

    design = design_for(total)
    if precision is not None:
        total = _enough(design, precision / NINETY)
        if repeats:
            design = design_for(total)
            total = _enough(design, precision / NINETY)

    distinct = len(design.settings)
    each = repeats or math.ceil(total / distinct)
    rows = np.arange(math.ceil(total / each) if repeats else distinct) % distinct
    total = each * len(rows)
    limits.check_memory(f"a plan of {total:,} shots", total * design.settings.sites)
    settings = replace(design.settings[rows].repeated(each), shots_per_setting=each)

    reached = NINETY * design.error(total)
    needs = Needs.of(target)
    feasible = needs is None or needs.feasible(noisy=True)
    reasons = [
        endings.for_target(len(rows), each, reached, tuning.ASSUMED_GATE_ERRORS, readout is not None),
        endings.what_a_plan_gives(target.circuit is not None, design.model_free(total)),
    ]
    if needs and feasible:
        reasons.append(endings.feasible(needs.bond, needs.shots(_GOOD_MODEL), _GOOD_MODEL))
    elif needs:
        reasons.append(endings.infeasible(findings.beyond_a_chain(*needs)))
    return Plan(total, settings, "undetermined", tuple(reasons), reached, feasible)


def _enough(design: _Design, wanted: float) -> int:
    """The shots that give this standard error."""
    total = _USUAL_SHOTS
    for _ in range(_SCALINGS):
        ratio = design.error(total) / wanted
        if 1 - _CLOSE < ratio <= 1 or (ratio < 1 and total == _LEAST_SHOTS):
            return total
        total = int(np.clip(total * (ratio * (1 + _CLOSE / 2)) ** 2, _LEAST_SHOTS, limits.MAX_RECORDS))
    if design.error(total) > wanted * (1 + _CLOSE):
        raise InputError(f"no practical number of shots gives F² to ± {NINETY * wanted:.2g}; ask for less")
    return total


def _of_stabilizers(
    target: Target, clifford: Clifford, apparatus: Apparatus, count: int, rng: np.random.Generator
) -> _Design:
    if apparatus.joint is not None:
        raise InputError("a plan takes one readout matrix for each site, and none for several together")
    sites = clifford.sites
    neighbours: Edges = ()
    if target.circuit is None:
        neighbours = paulis.likely_coupling(clifford.site_generators, listed(target.state.order, sites))
    faults = FaultList.of(sites, target.circuit, neighbours, spectators=True)
    model = ParityModel(clifford, faults, least_error(_USUAL_SHOTS))
    gates = max(len(faults.gates) + len(neighbours), 1)
    devices = [model.evenly(error * gates, _ON_SITES) for error in tuning.ASSUMED_GATE_ERRORS]

    blank = Parities.expected(np.zeros((1, clifford.wires), np.uint8), np.ones(1), apparatus, sites)
    prober = Prober(model, devices[0], blank.log_squares)
    places = Places(faults, target.circuit, clifford.frames)
    by_place = (prober.signals @ places.about_faults).power(2)
    usual = by_place @ np.exp([-place.price for place in places.places])
    letters = settings_for(clifford, prober, usual, count, rng)

    def error(total: int) -> float:
        shots = Parities.expected(letters, np.full(count, total / count), apparatus, sites)
        generators = Checks(
            shots, clifford, [readable(own, shots) for own in measured_generators(shots, clifford)]
        )
        checks = Checks(shots, clifford, with_products(generators, generators.neighbours(model.syndromes)))
        return max(
            errors_of(ParityFit.expected(model, checks, amounts), measured=False).whole for amounts in devices
        )

    def model_free(total: int) -> bool:
        # A random stabilizer acts on three sites in four.
        return bool(0.75 * blank.log_squares.sum() < math.log(LARGEST_ERROR**2 * total))

    return _Design(Settings("bases", letters[:, :sites] - 1, 2), error, model_free)


def _of_chain(target: Target, apparatus: Apparatus, count: int, rng: np.random.Generator) -> _Design:
    """Random Pauli settings, whose error is that of a simulated trial."""
    state = target.state
    if state is None:
        raise InputError(endings.NO_ENGINE)
    if not isinstance(state, MPSBornMachine) or state.dim != 2:
        raise InputError(
            "a plan needs a pure state of qubits as its target; for others, take random settings"
        )
    gates = sum(len(gate.wires) == 2 for gate in target.circuit.gates) if target.circuit else state.sites
    rate = tuning.ASSUMED_GATE_ERRORS[-1] * max(gates, 1)
    noisy = add_noise(state, depolarising=min(4 * rate / (3 * state.sites), 0.5))
    trial = simulate(noisy, _TRIAL_SHOTS, "pauli", readout=apparatus.readout, seed=rng)
    problem = prepare(trial, Options(readout=apparatus.readout), order=state.order, checks=False)
    shots = problem.schedule.shots
    core = narrowed(state.arrays(), shots)
    if core is None:
        raise InputError(endings.NO_ENGINE)
    step = LinearStep(Ansatz(core, channels=depolarising(shots, rate)), shots, problem.design, rng)
    figure = step.overlap(step.core)
    if useless(figure):
        raise InputError(endings.HIDDEN_PHASES)
    return _Design(
        Settings.random("pauli", count, state.sites, seed=rng),
        lambda total: figure.error * math.sqrt(_TRIAL_SHOTS / total),
        lambda _: state.sites <= MOST_SITES,
    )
