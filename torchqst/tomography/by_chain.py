"""The diagnosis of a target that is a narrow chain: the target under errors, with no reconstruction."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchqst.diagnosis.attribution import Rates
from torchqst.diagnosis.blame import decay_losses, find_budget, other_states_loss
from torchqst.diagnosis.budget import Budget, nothing_lost
from torchqst.diagnosis.circuit_fit import CircuitFit, levelled
from torchqst.diagnosis.faulty_target import FaultyTarget, as_it_is, with_errors, with_white_noise
from torchqst.diagnosis.rotations import Rotation
from torchqst.figures.evidence import calibrated, with_scattered_faults
from torchqst.figures.figure import Figure, Term
from torchqst.figures.linear_step import LinearStep
from torchqst.figures.model_free import model_free_fidelity
from torchqst.figures.target import from_target, useless, with_failed_test
from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.circuit import Circuit
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography.comparison import Blame, Comparison, beside
from torchqst.tomography.preparation import Prepared
from torchqst.training import wide
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Capabilities, Feature, Obstacle
from torchqst.training.problem import Problem
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.coherent_test import coherent_pull

_BONDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # To cut a target to, if it then loses...
_NEGLECTED = 0.2  # ...less F² than this over √V, which is a tenth of a usual standard error.
_UNRELATED = 0.995  # If this share of the shots is noise to the target, the state is no faulty copy of it.
_LEAST_SQUARE = 1e-3  # Nor is it below this F².
_SIGNIFICANT = 0.25  # A loss counts if the interval leaves at least this share of it.


class Explained(NamedTuple):
    """The shots as the target under errors.

    Attributes:
        compared: What follows from that alone. Its tests of fit and their allowances are yet to come.
        faulty: The fit, if the target could afford one and is at all like the state.
        of_gates: Whether the blame is that of a circuit's gates.
    """

    compared: Comparison
    faulty: FaultyTarget | None
    of_gates: bool


@dataclass(frozen=True)
class ChainProblem:
    """Shots, and a `target` with its sites numbered along their chain. The `circuit` keeps the user's."""

    problem: Prepared
    target: BornMachine
    circuit: Circuit | None = None

    @property
    def capabilities(self) -> Capabilities:
        """What can be said of this target."""
        facts = {
            Obstacle.MIXED_TARGET: not isinstance(self.target, MPSBornMachine),
            Obstacle.WIDE_TARGET: self.target.order,
            Obstacle.NO_CIRCUIT: self.circuit is None,
            Obstacle.SPARE_QUBITS: self.circuit and self.circuit.wires > self.circuit.sites,
        }
        return self.problem.capabilities.facing(facts)

    @functools.cached_property
    def narrow(self) -> chain.Chain | None:
        """A pure target without the Schmidt vectors that no figure would miss, unless it stays too wide."""
        pure = isinstance(self.target, MPSBornMachine) and not self.target.order
        return narrowed(self.target.arrays(), self.problem.schedule.shots) if pure else None

    @property
    def core(self) -> chain.Chain | None:
        """What the errors are fitted on, if the shots allow a step from there."""
        pure = isinstance(self.target, MPSBornMachine) and not self.target.order
        steppable = pure and self.problem.capabilities.has(Feature.CORRECTION)
        return (self.narrow or self.target.arrays()) if steppable else None

    def explained(self) -> Explained:
        problem = self.problem
        shots = problem.schedule.shots
        rates, whole, obstacle = self._of_circuit()
        core = self.core
        if core and rates and rates.turns.found:
            core = narrowed(whole, shots) or whole
        faulty = _under_errors(core, whole, problem) if core else None

        figure = step = None
        if faulty:
            # A generator of its own, so that a target cannot change what is measured next.
            step = linear_step(faulty.ansatz, problem, np.random.default_rng(0))
            figure = self._figure(step, rates)
        compared = self.beside_model_free(figure, step)

        if rates and faulty:
            by_site = np.argsort(problem.sites)
            others = other_states_loss(faulty.ansatz, self.target.arrays())
            rates = rates._replace(decay=decay_losses(faulty.ansatz)[by_site], other_states=others)
        blame = functools.cache(functools.partial(self._blame, rates, faulty))
        absent = (*compared.absent, (Feature.GATE_ERRORS, obstacle if self.circuit else None))
        return Explained(compared._replace(blame=blame, absent=absent), faulty, rates is not None)

    def tested(self, explained: Explained) -> Comparison:
        """The comparison after the tests that need no reconstruction."""
        compared, faulty, _ = explained
        problem = self.problem
        figure = compared.figure
        if figure is None:
            unrelated = self.core and self.narrow and faulty is None
            return compared._replace(findings=(Finding.of(Cause.UNRELATED),) if unrelated else ())
        if useless(figure):
            free = compared.model_free if compared.model_free and not useless(compared.model_free) else None
            unseen = () if free else (Finding.of(Cause.UNSEEN_FAULTS, qubits=()),)
            return compared._replace(figure=free, model_free=free, findings=unseen)

        figure = self.with_scattered_faults(figure, problem.leaves_the_chain())
        findings = compared.findings
        test = None
        if faulty and wide.fits_in_memory(faulty.ansatz):
            design = (
                problem.design
                if faulty.shots is problem.schedule.shots
                else replace(problem.design, groups=None)
            )
            test, distance = coherent_pull(faulty.ansatz, faulty.shots, design)
            if test.fails and distance * figure.value > figure.error:
                reach = -math.expm1(-distance)
                figure = figure.plus(Term.allowance("coherent errors", reach, reach))
                findings += (Finding.of(Cause.COHERENT, square=math.exp(-distance)),)
        if agreement := problem.agreement:
            figure = with_failed_test(figure, agreement)
            if agreement.finding:
                findings = (agreement.finding, *findings)
            test = agreement.test if agreement.finding or not findings else test
        free = compared.model_free
        free = free and (with_failed_test(free, agreement) if agreement else free).within(0, 1)
        return compared._replace(figure=figure.within(0, 1), model_free=free, findings=findings, test=test)

    def with_scattered_faults(self, figure: Figure, off_the_chain: bool) -> Figure:
        """A circuit's gates may join sites apart along the chain, even if the shots gave no sign of it."""
        of_circuit = self.circuit is not None and self.circuit.wires == self.circuit.sites
        if self.circuit and of_circuit:
            off_the_chain |= self.problem.leaves_the_chain(self.circuit.coupling)
        return with_scattered_faults(figure) if off_the_chain else figure

    def beside_model_free(self, figure: Figure | None, step: LinearStep | None) -> Comparison:
        """With the figure that assumes nothing. It leads where the other is missing or in doubt."""
        problem = self.problem
        obstacle = self.capabilities.why_not(Feature.TARGET_MODEL_FREE)
        free = None
        if obstacle is None:
            assert problem.shots
            problem.schedule.progress("estimating without a model")
            apparatus = problem.schedule.shots.apparatus
            free = model_free_fidelity(problem.shots, problem.design, apparatus, self.target.arrays(), step)
        if free is None:
            return Comparison(figure, absent=((Feature.TARGET_MODEL_FREE, obstacle or Obstacle.LARGE_ERROR),))
        free = calibrated(free, apparatus.scatter)
        return beside(figure, free, self.target.sites) if figure else Comparison(free, free)

    def without_a_search(self, figure: Figure) -> Blame | Obstacle | None:
        """The blame of the sites where it needs no fit, or the obstacle to it; and else None."""
        if obstacle := self.capabilities.why_not(Feature.BUDGET):
            return obstacle
        if figure.bounded or figure.value < _LEAST_SQUARE:
            return Obstacle.NO_FIDELITY
        low, high = np.clip(figure.interval(), 0, 1).tolist()
        if 1 - high <= _SIGNIFICANT * (1 - figure.value) + 1e-9:
            return Blame(nothing_lost(len(self.problem.sites), 1 - low))
        if self.narrow is None or not wide.fits_in_memory(Ansatz(self.narrow)):
            return Obstacle.WIDE_TARGET
        return None

    def of_sites(self, budget: Budget, of_pairs: list[Rotation], *sentences: str) -> Blame:
        """The blame of a budget and some rotations, whose sites are numbered along the chain."""
        sites = self.problem.sites
        budget = (budget.without_blame() if budget.even else budget).on_sites(sites)
        rotations = [*(one.on_sites(sites) for one in of_pairs), *budget.site_rotations()]
        return Blame(budget, tuple(sorted(rotations, key=lambda one: -abs(one.angle))), sentences=sentences)

    def _of_circuit(self) -> tuple[Rates | None, chain.Chain, Obstacle | None]:
        """The circuit's faults and its state with their rotations; or the target, and why it has none."""
        arrays = self.target.arrays()
        obstacle = self.capabilities.why_not(Feature.GATE_ERRORS)
        if obstacle or self.narrow is None:
            return None, arrays, obstacle or Obstacle.WIDE_TARGET
        assert self.circuit
        fit = CircuitFit(self.circuit, self.problem.order, int(chain.sizes(self.narrow).max()))
        if not fit.affordable:
            return None, arrays, Obstacle.DEEP_CIRCUIT
        rates, turned = fit.fit(self.problem.schedule.shots, self.problem.schedule.progress)
        return rates, turned if rates.turns.found else arrays, None

    def _figure(self, step: LinearStep, rates: Rates | None) -> Figure:
        assert self.core
        turns = rates.turns.found if rates else ()
        figure = from_target(step, self.core if turns else None, self.target.arrays())
        # The slope of F² in an angle is F²·tan(θ/2), and at most sin(θ)/2.
        slopes = (
            min(abs(figure.value * math.tan(one.angle / 2)), abs(math.sin(one.angle)) / 2) for one in turns
        )
        of_angles = math.hypot(*(slope * one.error for slope, one in zip(slopes, turns, strict=True)))
        figure = figure.plus(Term.error("the fitted rotations", of_angles))
        return calibrated(figure, self.problem.schedule.shots.apparatus.scatter)

    def _blame(self, rates: Rates | None, faulty: FaultyTarget | None, figure: Figure) -> Blame | Obstacle:
        if rates:
            return Blame.of(levelled(rates, max(figure.value, _LEAST_SQUARE)), figure.value, self.circuit)
        if settled := self.without_a_search(figure):
            return settled
        assert self.narrow
        self.problem.schedule.progress("looking for the faults")
        if faulty is None or not faulty.ansatz.channels:
            faulty = with_errors(self.problem, self.narrow, 1 - figure.value, admixtures=True)
        return self.of_sites(
            find_budget(faulty, self.narrow, figure.value, 0.0, np.random.default_rng(0)), []
        )


def narrowed(target: chain.Chain, shots: PackedShots) -> chain.Chain | None:
    """The target without the Schmidt vectors that no figure would miss, or None if it is still too wide."""
    for bond in _BONDS:
        cut, _ = chain.schmidt_form(target, [bond] * len(target))
        if -chain.log_fidelity_squared(cut, target) < _NEGLECTED / math.sqrt(shots.total):
            return cut
    return None


def linear_step(centre: Ansatz, problem: Problem, rng: np.random.Generator, *towards: Ansatz) -> LinearStep:
    problem.schedule.progress("correcting for errors that the fit lacks")
    return LinearStep(centre, problem.schedule.shots, problem.design, rng, towards)


def _under_errors(core: chain.Chain, whole: chain.Chain, problem: Problem) -> FaultyTarget | None:
    """A core with the errors that the shots show, if it can afford them and is at all like the state."""
    shots = problem.schedule.shots
    affordable = max(chain.bonds(core)) <= _BONDS[-1] and wide.fits_in_memory(Ansatz(core))
    if not (shots.sharp or affordable):
        return None
    faulty, loss, noisy = as_it_is(core, shots)
    if noisy and loss > _UNRELATED:
        return None
    if noisy:
        faulty = (
            with_errors(problem, core, loss, admixtures=True)
            if affordable
            else with_white_noise(faulty, loss)
        )
    return faulty._replace(cut_off=-chain.log_fidelity_squared(core, whole))
