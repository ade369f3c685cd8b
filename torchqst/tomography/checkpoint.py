"""All that a job knows besides its shots, and what it hands to the user."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.base import BornMachine, plain_if_narrow
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.order import PLAIN_BOND, Order, generic_bond
from torchqst.models.process import Process
from torchqst.models.pure import MPSBornMachine
from torchqst.planning.goal import Goal
from torchqst.tomography.report import Report
from torchqst.training.ansatz import Ansatz
from torchqst.training.problem import Options


@dataclass(frozen=True)
class Checkpoint:
    """A job between two steps. With the shots, it decides everything that follows.

    Attributes:
        goal: None for a fit of recorded shots.
        pure: The best pure state so far, from which training goes on.
        ansatz: The chosen model.
        report: On that model.
        pending: The settings of the batch that is being measured.
        searched: The number of shots at the last search from scratch.
        aiming: Whether settings are aimed at loose directions.
        order: The order of the sites in `pure` and `ansatz`.
    """

    options: Options
    goal: Goal | None = None
    pure: chain.Chain | None = None
    ansatz: Ansatz | None = None
    report: Report | None = None
    pending: Settings | None = None
    searched: int = 0
    aiming: bool = False
    order: Order = None

    def model(self) -> MPSBornMachine | MixedBornMachine:
        """The chosen model, with its tensors in the order of the fit."""
        if self.ansatz is None or self.report is None:
            raise InputError("there is no result yet: no batch of shots has been fitted")
        model = self.ansatz.model()
        model.order = self.order
        return model

    @property
    def trained(self) -> int:
        """The number of shots that the model has seen."""
        return self.report.shots if self.report else 0


@dataclass(frozen=True, repr=False)
class Result:
    """What `fit` and `run` return.

    Attributes:
        model: The reconstructed state or `Process`, a torch module in double precision.
        report: The verdict and the figures.
        shots: The shots it was fitted to. None after a fit that shared them among ranks.
        target: The state it was compared with, if any.
        folder: Where the files were written, if anywhere.

    >>> shots = qst.simulate(qst.named_state("bell", 2), 3000, "pauli")
    >>> result = qst.fit(shots)
    >>> result.model.bond_dimensions, result.shots.total
    ([2], 3000)
    """

    model: Any
    report: Report
    shots: Shots | None
    target: BornMachine | Process | None
    folder: Path | None
    _checkpoint: Checkpoint = field(compare=False)

    @classmethod
    def _of(cls, state: Checkpoint, shots: Shots | None, target: Any, folder: Path | None) -> "Result":
        model = state.model()
        assert state.report is not None
        if state.report.process:
            return cls(Process(model), state.report, shots, target, folder, state)
        if model.order and generic_bond(model.arrays(), model.order) <= PLAIN_BOND:
            model = plain_if_narrow(model).canonicalize_()
        return cls(model, state.report, shots, target, folder, state)

    def __repr__(self) -> str:
        return str(self.report)
