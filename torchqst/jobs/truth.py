"""The real fidelity of a simulated run, which is put into its report after the fit and the verdict."""

import math
from dataclasses import replace

from torchqst.models.base import BornMachine, along
from torchqst.models.dense import uhlmann
from torchqst.models.process import state_of
from torchqst.models.pure import MPSBornMachine
from torchqst.tomography.checkpoint import Checkpoint


def with_real_fidelity(state: Checkpoint, simulated: BornMachine | None) -> Checkpoint:
    """The checkpoint with the fidelity between its model and the simulated state, if there are both."""
    if simulated is None or state.ansatz is None or state.report is None:
        return state
    model = state.ansatz.model()
    truth = along(state_of(simulated), state.order)
    if truth.order:
        # The fit has yet to find an order in which the two can be compared.
        return state

    fidelity = min(1.0, model.fidelity(truth).item())
    uhlmann_fidelity = uhlmann(model, truth)
    if uhlmann_fidelity is None and isinstance(truth, MPSBornMachine) and not state.ansatz.pure:
        # The two are the same where one state is pure.
        uhlmann_fidelity = fidelity

    *earlier, last = state.report.history
    last = replace(last, r_real=math.sqrt((1 - fidelity**2) / 2))
    report = replace(
        state.report, real_fidelity=fidelity, real_uhlmann_fidelity=uhlmann_fidelity, history=(*earlier, last)
    )
    return replace(state, report=report)
