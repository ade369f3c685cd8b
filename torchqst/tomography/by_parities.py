"""The diagnosis of a stabilizer target: which faults are fitted, and which figure leads."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchqst import tuning
from torchqst.diagnosis.attribution import Rates
from torchqst.diagnosis.crosstalk import lacking_pairs
from torchqst.diagnosis.fault_list import FaultList, JointFault, Stage
from torchqst.diagnosis.parity_fit import MOST_SETTINGS, ParityFit, least_error
from torchqst.diagnosis.parity_model import ParityModel
from torchqst.diagnosis.probes import Prober
from torchqst.diagnosis.turns import Places
from torchqst.figures import bounds, parity_fidelity
from torchqst.figures.direct_fidelity import direct_fidelity
from torchqst.figures.figure import Assumption, Figure
from torchqst.figures.target import useless, with_failed_test
from torchqst.likelihood.parity_checks import Checks, measured_generators, readable, with_products
from torchqst.measurement.parities import Parities
from torchqst.models.circuit import Circuit
from torchqst.models.clifford import Clifford
from torchqst.models.graphs import Edges
from torchqst.tomography.comparison import Blame, Comparison, beside
from torchqst.training.schedule import Progress
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.goodness_of_fit import Tested
from torchqst.verdict.parity_tests import Failures
from torchqst.wording import remarks

_ROUNDS = 6  # Of fitting, and of taking in what the fit lacks.
_RELATED_ERRORS = 5  # The checks must differ from 0 by so many standard errors, or the state is unrelated.
_CLOSED = 0.01  # Bounds that are no further apart fix the fidelity.


class _Fitted(NamedTuple):
    fit: ParityFit
    tested: Tested
    bursts: bool


@dataclass(frozen=True)
class ParityProblem:
    """Shots of a stabilizer target.

    Attributes:
        circuit: What prepared it. Without one, faults are sought on the sites and on their `neighbours`.
        calibration: As for `ParityModel`.
        random: Whether these are a few qubits in random settings.
    """

    shots: Parities
    target: Clifford
    circuit: Circuit | None
    neighbours: Edges
    calibration: np.ndarray | None
    random: bool
    progress: Progress

    def compare(self) -> Comparison:
        self.progress("finding the parity checks")
        generators = measured_generators(self.shots, self.target)
        checks = Checks(self.shots, self.target, [readable(own, self.shots) for own in generators])
        if not len(checks):
            return Comparison(findings=(Finding.of(Cause.UNSEEN_FAULTS, qubits=()),))
        witness = None
        if len(generators) <= bounds.MOST_SETTINGS:
            witness = bounds.witness_bounds(self.shots, self.target, generators)
        if not _related(checks):
            return Comparison(_free(witness), _free(witness), findings=(Finding.of(Cause.UNRELATED),))

        fitted = self._fitted(checks)
        rates = functools.cache(functools.partial(self._rates, fitted.fit))

        def blame(figure: Figure) -> Blame:
            # A range has no one value to share out, so the fit's own stands in.
            square = fitted.fit.fidelity.square if figure.bounded else figure.value
            return Blame.of(rates(), square, self.circuit)

        return self._compared(fitted, witness)._replace(blame=functools.cache(blame))

    def _fitted(self, generators: Checks) -> _Fitted:
        """The circuit's faults, with crosstalk and then bursts where the shots show them."""
        crosstalk: list[JointFault] = []
        bursts = False
        for rounds_left in reversed(range(_ROUNDS)):
            self.progress("fitting the faults")
            faults = FaultList.of(
                self.target.sites, self.circuit, self.neighbours, crosstalk, spectators=True
            )
            model = ParityModel(self.target, faults, least_error(self.shots.total), self.calibration, bursts)
            fit, failures = _fit_checks(model, generators, bursts)
            if bursts:
                break
            found = [fault for fault in _crosstalk(fit, generators, failures) if fault not in crosstalk]
            if found and rounds_left > 1:
                crosstalk += found
            elif found or abs(failures.clustering) > tuning.BURST_ERRORS:
                bursts = True
            else:
                break
        return _Fitted(fit, failures.tested(_whitened_generators(fit, generators)), bursts)

    def _compared(self, fitted: _Fitted, witness: bounds.Bounds | None) -> Comparison:
        fit = fitted.fit
        errors = parity_fidelity.errors_of(fit)
        free = direct_fidelity(fit, self.random, self.calibration)
        unseen = parity_fidelity.unseen_cells(fit)
        if not (unseen.any() or parity_fidelity.left_open(fit, errors)):
            figure = parity_fidelity.from_faults(fit, errors)
            compared = beside(figure, free, self.target.sites) if free else Comparison(figure, _free(witness))
        elif free:
            compared = Comparison(free, free)
        else:
            by_rates = parity_fidelity.range_of(fit, errors)
            compared = _bounded(by_rates, witness, self._qubits(fit, unseen))
        if fitted.bursts:
            compared = compared._replace(sentences=(*compared.sentences, remarks.BURSTS))
        return _after_test(compared, fitted.tested)

    def _qubits(self, fit: ParityFit, cells: np.ndarray) -> list[int]:
        """The qubits that have a fault in some cells (cells,)."""
        unknowns = fit.model.unknowns
        wires = np.unique(unknowns.faults.wires[cells @ unknowns.members > 0]).tolist()
        return [self.circuit.qubits[wire] for wire in wires] if self.circuit else wires

    def _rates(self, fit: ParityFit) -> Rates:
        self.progress("looking for rotations")
        model = fit.model
        faults = model.unknowns.faults
        prober = Prober(model, fit.amounts, self.shots.log_squares)
        angles, precisions = prober.measure(self.shots, self.calibration)
        places = Places(faults, self.circuit, self.target.frames)
        turns = places.stand_out(sparse.diags_array(precisions), precisions * angles, prober.signals)

        # A rate counts in full only while it is small. At most, a cell spoils half of the shots.
        rates = model.rates(fit.amounts).clip(1e-9)
        of_cell = -np.log1p(np.expm1(-2 * rates) / 2) / rates
        harmful = model.unknowns.cell >= 0
        turned = turns.losses(harmful.astype(float), len(faults.sources))
        without_bursts = fit.amounts.copy()
        without_bursts[model.of_bursts] = 0
        ratio = (
            model.fidelity(without_bursts).square / fit.fidelity.square if fit.fidelity.square > 0 else 1.0
        )
        return Rates(
            unknowns=model.unknowns,
            posterior=fit.posterior,
            usual=fit.usual(fit.amounts),
            costs=of_cell[model.unknowns.cell] * harmful,
            slopes=(1 - np.tanh(rates))[model.unknowns.cell] * harmful,
            turns=turns,
            turned=turned,
            uncounted=np.zeros_like(turned),
            decay=self._decay(),
            bursts=math.log(max(ratio, 1.0)),
        )

    def _decay(self) -> np.ndarray:
        """(sites,) the −ln F² of each site's decay, which leaves its Z higher than its X and Y."""
        shots = self.shots
        sites = self.target.sites
        letters = shots.letters[:, :sites].repeat(np.diff(shots.starts), 0)
        values = np.exp(shots.log_sizes) * (1 - 2 * shots.negative.view(np.int8))
        counts = shots.counts.astype(np.float32)
        sides = letters == 3, (letters == 1) | (letters == 2)
        uses = np.array([counts @ side for side in sides]) + 1e-9
        along, across = np.array([counts @ (values * side) for side in sides]) / uses
        clear = along - across > tuning.BLAME_ERRORS * np.sqrt((1 / uses).sum(0))
        return np.where(clear & self.target.entangled, (along - across) / 2, 0.0)


def _free(witness: bounds.Bounds | None) -> Figure | None:
    """The bounds that assume nothing, if they tell anything."""
    figure = witness.figure(Assumption.NOTHING, remarks.BY_WITNESS) if witness else None
    return None if figure is None or useless(figure) else figure


def _bounded(by_rates: bounds.Bounds, witness: bounds.Bounds | None, unseen: list[int]) -> Comparison:
    """The bounds that assume nothing lead, unless the lower one is 0. Faults may hide on `unseen` qubits."""
    if witness and witness.low > 0:
        leading = witness
        figure = leading.figure(Assumption.NOTHING, remarks.BY_WITNESS)
    else:
        # The share of the shots that pass is the safer upper bound, and is hardly higher.
        leading = by_rates._replace(most=witness.most, high=witness.high) if witness else by_rates
        figure = leading.figure(Assumption.INDEPENDENT, remarks.BY_RATES)
    findings = []
    if unseen:
        findings.append(Finding.of(Cause.UNSEEN_FAULTS, qubits=unseen))
    elif leading.most - leading.least > _CLOSED:
        independent = by_rates.least if by_rates.least > leading.least + _CLOSED else None
        findings.append(
            Finding.of(Cause.BOUNDED, least=leading.least, most=leading.most, independent=independent)
        )
    return Comparison(figure, _free(witness), findings=tuple(findings))


def _fit_checks(model: ParityModel, generators: Checks, bursts: bool) -> tuple[ParityFit, Failures]:
    """The fit to the generators and their products, and what it leaves of the generators."""
    neighbours = generators.neighbours(model.syndromes)
    checks = generators
    if len(generators.sizes) <= MOST_SETTINGS or bursts:
        rng = np.random.default_rng(0) if bursts else None
        checks = Checks(generators.shots, model.target, with_products(generators, neighbours, rng))
    fit = ParityFit.measured(model, checks)
    strings = checks.string[_first_checks(checks, generators)]
    return fit, Failures(generators, fit.predicted[strings], fit.variances[strings], neighbours)


def _crosstalk(fit: ParityFit, generators: Checks, failures: Failures) -> list[JointFault]:
    """The faults on two sites that the shots call for."""
    model = fit.model
    on_sites = model.images.syndromes[model.unknowns.faults.at(Stage.END)]
    pairs = lacking_pairs(fit, fit.checks.flips(on_sites))
    if not pairs:
        pairs = failures.crosstalk(generators.flips(on_sites))
    found = []
    for pair in pairs:
        (first, first_letter), (second, second_letter) = (divmod(fault, 3) for fault in pair)
        if first != second:
            found.append(((first, second), (1 + first_letter, 1 + second_letter)))
    return found


def _first_checks(checks: Checks, generators: Checks) -> np.ndarray:
    """(generators,) their numbers among the checks, where they come first in each setting."""
    skipped = (checks.sizes - generators.sizes).cumsum() - (checks.sizes - generators.sizes)
    return np.arange(len(generators)) + skipped[generators.setting]


def _whitened_generators(fit: ParityFit, generators: Checks) -> np.ndarray:
    return fit.whitened()[np.unique(fit.pool[_first_checks(fit.checks, generators)])]


def _related(checks: Checks) -> bool:
    """Whether the checks pass, or fail, more often than random outcomes would."""
    squares = np.exp(checks.supports @ checks.shots.log_squares)
    precisions = np.bincount(checks.string, checks.uses) / squares
    sums = np.bincount(checks.string, checks.uses * checks.means) / squares
    signed = abs(sums.sum()) / math.sqrt(precisions.sum())
    squared = (np.sum(sums**2 / precisions) - len(sums)) / math.sqrt(2 * len(sums))
    return max(signed, squared) > _RELATED_ERRORS


def _after_test(compared: Comparison, tested: Tested) -> Comparison:
    figure, free = (one and with_failed_test(one, tested) for one in (compared.figure, compared.model_free))
    findings = (tested.finding, *compared.findings) if tested.finding else compared.findings
    return compared._replace(figure=figure, model_free=free, findings=findings, test=tested.test)
