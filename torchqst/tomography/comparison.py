"""What every way of comparing the measured state with a target gives."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torchqst import tuning
from torchqst.diagnosis.attribution import Rates, attribute
from torchqst.diagnosis.budget import Budget
from torchqst.diagnosis.gate_errors import GateError
from torchqst.diagnosis.rotations import Rotation
from torchqst.diagnosis.turns import Turn
from torchqst.figures.figure import Figure, Term
from torchqst.figures.linear_step import UNRESOLVED
from torchqst.models.circuit import Circuit
from torchqst.training.capabilities import Feature, Obstacle
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.goodness_of_fit import GoodnessOfFit
from torchqst.verdict.shadow_checks import Check


class Blame(NamedTuple):
    """Where the fidelity was lost.

    Attributes:
        turns: The `rotations` by their places in the circuit, if the target is one.
        sentences: What must be said of it.
    """

    budget: Budget
    rotations: tuple[Rotation, ...] = ()
    gates: tuple[GateError, ...] = ()
    turns: tuple[Turn, ...] = ()
    sentences: tuple[str, ...] = ()

    @classmethod
    def of(cls, found: Rates, square: float, circuit: Circuit | None) -> "Blame":
        """From the rates of a list of faults, which together leave this F²."""
        qubits = circuit.qubits if circuit else range(len(found.decay))
        budget, gates = attribute(found, min(max(square, 0.0), 1.0), qubits)
        turns = found.turns.found
        return cls(budget, tuple(turn.rotation(circuit) for turn in turns), gates, turns)


class Comparison(NamedTuple):
    """The fidelity to the target.

    Attributes:
        figure: The estimate that leads.
        model_free: The one that assumes nothing, and `check` the same beside the other.
        findings: What stands in the way of trusting the figure, most serious first.
        test: The test of fit that failed, or else one that passed.
        blame: Finds the faults for a figure, or the obstacle to that. It can take as long as the figure did.
        absent: The obstacles to other features.
    """

    figure: Figure | None = None
    model_free: Figure | None = None
    check: Check | None = None
    findings: tuple[Finding, ...] = ()
    test: GoodnessOfFit | None = None
    sentences: tuple[str, ...] = ()
    other_convention: str | None = None
    blame: Callable[[Figure], Blame | Obstacle] | None = None
    absent: tuple[tuple[Feature, Obstacle | None], ...] = ()


def beside(figure: Figure, free: Figure, sites: int) -> Comparison:
    """A figure beside the one that assumes nothing, which leads if they disagree."""
    # To assume less cannot make an error smaller.
    free = free.plus(Term.error(UNRESOLVED, math.sqrt(max(0.0, figure.error**2 - free.error**2))))
    check = Check.of("fidelity_squared", sites, figure.value, free.value, free.error)
    check = replace(check, agrees=not figure.contradicts(free, tuning.CONTRADICTION_ERRORS))
    if check.agrees:
        return Comparison(figure, free, check)
    # The error of such a figure has long tails, so the other may yet be the right one.
    safer = free.reaching("the other estimate", figure.value).noting("since the other estimate disagrees")
    return Comparison(safer, free, check, (Finding.of(Cause.TARGET_DISAGREEMENT, check=check),))
