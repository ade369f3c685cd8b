"""The diagnosis of shots against a target: which engine takes them, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

from torchqst.diagnosis.correction import corrected
from torchqst.figures.direct_fidelity import planned_stabilizers
from torchqst.figures.entanglement import entanglement_threshold
from torchqst.figures.estimate import Estimate, GateEstimate
from torchqst.figures.figure import Figure
from torchqst.measurement.apparatus import Apparatus, calibrated
from torchqst.measurement.design import describe
from torchqst.measurement.parities import Parities, in_pauli_bases
from torchqst.measurement.shadow_estimates import MOST_SITES
from torchqst.measurement.shots import Shots, merged
from torchqst.models import chain, paulis
from torchqst.models.base import along
from torchqst.models.graphs import Edges
from torchqst.models.order import Order, check_order, listed
from torchqst.models.process import state_of
from torchqst.models.pure import MPSBornMachine
from torchqst.models.target import Target
from torchqst.tomography.by_chain import ChainProblem, Explained
from torchqst.tomography.by_parities import ParityProblem
from torchqst.tomography.comparison import Blame, Comparison
from torchqst.tomography.diagnosis import Diagnosis
from torchqst.tomography.preparation import Prepared, of_the_data
from torchqst.training.capabilities import Capabilities, Feature, Obstacle
from torchqst.training.order_search import first_order
from torchqst.training.problem import Options
from torchqst.training.schedule import Progress
from torchqst.training.sifting import sift
from torchqst.verdict.causes import verdict_of
from torchqst.wording import endings, findings, obstacles, remarks
from torchqst.wording.subject import Subject

_NARROW = 8  # A chain with larger bonds is slow, so parity checks or another order are tried first.


@dataclass
class Diagnoser:
    """Both engines, of which each runs once and only if it is asked.

    Attributes:
        prepare: Gives the shots as a problem in the order that is asked for, or in a better one.
    """

    shots: Shots
    target: Target
    options: Options
    progress: Progress
    prepare: Callable[[Order], Prepared]

    @cached_property
    def compared(self) -> Comparison:
        """What the shots say of the target with no reconstruction. It has no figure if neither engine can."""
        if self.parities_first and self.by_parities:
            return self.by_parities
        by_chain = self.chain.tested(self.explained) if self.chain and self.explained else Comparison()
        return by_chain if by_chain.figure else self.by_parities or by_chain

    @property
    def plain_qubits(self) -> bool:
        """Whether the shots are outcomes of a state's qubits, each read by itself."""
        return self._capabilities.has(Feature.PARITY_CHECKS)

    @cached_property
    def parities_first(self) -> bool:
        """The chain uses more of a shot in random settings, and knows more kinds of noise on single sites."""
        clifford = self.target.clifford
        if not (clifford and self.plain_qubits):
            return False
        pauli = in_pauli_bases(self.shots.settings)
        if pauli and self.target.circuit:
            return True
        order = self.target.circuit.site_order if self.target.circuit else self.target.state.order
        if max(clifford.bonds(order), default=1) > _NARROW:
            return True
        # On a few qubits, random settings measure the stabilizers of a plan too.
        large = clifford.sites > MOST_SITES
        return bool(large and pauli and self._parities and planned_stabilizers(self._parities, clifford))

    @cached_property
    def by_parities(self) -> Comparison | None:
        """None unless the target is a stabilizer state, and the shots have parity checks."""
        clifford = self.target.clifford
        if not (clifford and self._parities):
            return None
        shots = self.shots
        calibration = None
        if self.options.readout is None and shots.calibration is not None:
            _, calibration = calibrated(shots.calibration)
        few = shots.sites <= MOST_SITES and shots.measured is None and in_pauli_bases(shots.settings)
        random = few and describe(merged(shots)).isotropic
        return ParityProblem(
            self._parities,
            clifford,
            self.target.circuit,
            self._neighbours(),
            calibration,
            random,
            self.progress,
        ).compare()

    @cached_property
    def chain(self) -> ChainProblem | None:
        """None if the target is a circuit that is too entangled."""
        if self.target.state is None:
            return None
        problem = self.prepare(self._order())
        return ChainProblem(problem, along(state_of(self.target.state), problem.order), self.target.circuit)

    @cached_property
    def explained(self) -> Explained | None:
        return self.chain.explained() if self.chain else None

    def diagnosis(self) -> Diagnosis | None:
        """The report on `compared`, or None if neither engine can take the shots."""
        started = perf_counter()
        compared = self.compared
        if compared.figure is None and not compared.findings:
            return None
        subject = Subject.of(self.shots.preparations is not None)
        reasons = [findings.reason(finding, subject) for finding in compared.findings] or [
            remarks.FAULTS_TRUSTED
        ]
        values = self.reported(compared, finished=True)
        values["reasons"] = (*reasons, *values["reasons"], remarks.apparatus_counts(not self.apparatus.sharp))
        return Diagnosis(
            sites=self.shots.sites,
            shots=self.shots.total,
            seconds=perf_counter() - started,
            verdict=verdict_of(compared.findings),
            causes=tuple(finding.cause.value for finding in compared.findings),
            goodness_of_fit=compared.test,
            process=self.shots.preparations is not None,
            notes=self.shots.notes,
            **values,
        )

    def why_none(self) -> str:
        """Why there is no diagnosis, and what to do."""
        if self.chain is None or (self.chain.core and self.chain.narrow is None and self.target.circuit):
            return endings.NO_PARITIES if self.target.clifford else endings.NO_ENGINE
        capabilities = self.chain.capabilities
        obstacle = capabilities.why_not(Feature.CORRECTION) or capabilities.why_not(Feature.BUDGET)
        return endings.NEEDS_A_FIT.format(obstacles.words(obstacle or Obstacle.WIDE_TARGET))

    def reported(self, compared: Comparison, finished: bool) -> dict[str, Any]:
        """The fields that a diagnosis and a fit's report share. Only a `finished` job seeks the faults."""
        values: dict[str, Any] = {
            "target": self._stored(compared.figure),
            "target_name": self.target.name,
            "target_model_free": self._stored(compared.model_free),
            "checks": (compared.check,) if compared.check else (),
            "reasons": compared.sentences,
        }
        absent = {} if compared.model_free else {Feature.TARGET_MODEL_FREE: Obstacle.UNPLANNED}
        absent |= {feature: obstacle for feature, obstacle in compared.absent if obstacle}
        if compared.model_free:
            absent.pop(Feature.TARGET_MODEL_FREE, None)
        if finished:
            blame = (
                compared.blame(compared.figure)
                if compared.blame and compared.figure
                else Obstacle.NO_FIDELITY
            )
            if isinstance(blame, Blame):
                values |= self._blamed(blame, compared.sentences)
            else:
                absent[Feature.BUDGET] = self._about_the_target.why_not(Feature.BUDGET) or blame
            threshold = self._threshold
            if isinstance(threshold, Obstacle):
                absent[Feature.ENTANGLEMENT_THRESHOLD] = threshold
            else:
                values["entanglement_threshold"] = threshold
        return values | {"unavailable": obstacles.stored(absent)}

    def _blamed(self, blame: Blame, sentences: tuple[str, ...]) -> dict[str, Any]:
        circuit = self.target.circuit
        program = None
        rotations = blame.rotations
        if circuit and not blame.turns:
            rotations = tuple(one.on_sites(circuit.qubits) for one in rotations)
        if circuit and blame.turns:
            program, left = corrected(circuit, blame.turns, blame.gates)
            sentences += (remarks.correction(len(blame.turns), [turn.rotation(circuit) for turn in left]),)
        return {
            "budget": blame.budget,
            "site_errors": tuple(fault.loss for fault in blame.budget.sites),
            "gate_errors": blame.gates,
            "rotations": rotations,
            "qubits": circuit.qubits[: circuit.sites] if circuit else None,
            "corrected": program,
            "reasons": (*sentences, *blame.sentences),
        }

    def _stored(self, figure: Figure | None) -> Estimate | None:
        estimate = Estimate.of_square(figure) if figure else None
        if estimate and self.shots.preparations is not None and not self._mixed:
            return GateEstimate.of(estimate, self.shots.sites, self.shots.dim)
        return estimate

    @cached_property
    def _threshold(self) -> float | Obstacle:
        """The F² above which all sites are entangled, or why it is not known."""
        if obstacle := self._about_the_target.why_not(Feature.ENTANGLEMENT_THRESHOLD):
            return obstacle
        return entanglement_threshold(self.target) or Obstacle.UNKNOWN_THRESHOLD

    @property
    def _mixed(self) -> bool:
        return self.target.circuit is None and not isinstance(state_of(self.target.state), MPSBornMachine)

    @property
    def _about_the_target(self) -> Capabilities:
        return self._capabilities.facing({Obstacle.MIXED_TARGET: self._mixed})

    @cached_property
    def apparatus(self) -> Apparatus:
        return Apparatus.of(self.shots.settings, self.options.readout, self.shots.calibration)

    @cached_property
    def _capabilities(self) -> Capabilities:
        return of_the_data(self.shots, self.apparatus)

    @cached_property
    def _parities(self) -> Parities | None:
        clifford = self.target.clifford
        if clifford is None or not self.plain_qubits:
            return None
        return Parities.of(self.shots, self.apparatus, clifford.wires)

    def _neighbours(self) -> Edges:
        """For a target without a circuit: the coupling, or else the pairs that its stabilizers suggest."""
        clifford = self.target.clifford
        if self.target.circuit or not clifford:
            return ()
        if coupling := self.options.coupling or self.shots.coupling:
            return coupling
        return paulis.likely_coupling(
            clifford.site_generators, listed(self.target.state.order, clifford.sites)
        )

    def _order(self) -> Order:
        """The order in which a fit would start, or one in which a wide target has smaller bonds."""
        order = first_order(self.shots, self.options)
        state = self.target.state
        movable = self.options.order == "auto" and self._capabilities.has(Feature.ORDER_SEARCH)
        if not isinstance(state, MPSBornMachine) or not movable:
            return order
        core, _ = chain.schmidt_form(state.arrays(), cutoff=1 / self.shots.total**0.5)
        if chain.sizes(core).max() <= _NARROW:
            return state.order
        moved, _, before, after = sift(core, self.shots.total)
        return (
            check_order(listed(state.order, state.sites)[moved], state.sites)
            if after < before
            else state.order
        )
