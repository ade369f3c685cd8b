"""The likelihood of a process, which is conditional on its inputs.

With ρ the Choi state, E a record's effect and G the same with its outputs left unmeasured,

    p(outcome | input, setting) = Tr ρE / Tr ρG.

A process that preserves the trace has m = ln(q^N·Tr ρG) = 0 for every input. Each record is charged λ·m²,
which holds the fit to such processes and moves none of them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchqst.kernels.fused import Evaluation, FusedEngine
from torchqst.measurement.shots import Shots

# λ. Shot noise in the trace falls as 1/λ, and the passes of a fit grow as √λ.
_STIFFNESS = 2.0


class ConditionalEngine(FusedEngine):
    """An engine for a Choi state's records, from those that `build` makes for plain shots.

    Attributes:
        marginal: The engine for the same records with their outputs left unmeasured.
    """

    def __init__(self, shots: Shots, build: Callable[[Shots], FusedEngine]) -> None:
        inputs = np.broadcast_to(np.arange(shots.sites) % 2 == 0, shots.outcomes.shape)
        self._joint = build(shots)
        self.marginal = build(Shots(shots.outcomes, shots.settings, setting=shots.setting, measured=inputs))
        nothing = np.zeros((1, shots.sites), bool)
        self._trace = build(Shots(shots.outcomes[:1], shots.settings[0], measured=nothing))
        super().__init__(self._joint.effects)

    def evaluate(
        self, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float, blur: bool, exact: bool
    ) -> Evaluation:
        def run(engine: FusedEngine, weights: Any = None, blur: bool = False) -> Evaluation:
            return engine.evaluate(tensors, bonds, weights, floor, blur, exact)

        joint = run(self._joint, weights, blur)
        marginal = run(self.marginal)
        trace = run(self._trace)
        excess = marginal.logs - trace.logs  # This is m.
        logs = joint.logs - excess - _STIFFNESS * excess**2
        if weights is None:
            return Evaluation(logs, joint.gradient, joint.blurred)
        # The derivatives of Σ weights·logs in each m.
        pulls = -weights * (1 + 2 * _STIFFNESS * excess)
        by_marginal = run(self.marginal, pulls).gradient
        by_trace = run(self._trace, -pulls.sum(keepdims=True)).gradient
        floor_in_excess = np.exp(floor - marginal.logs) - np.exp(floor - trace.logs)
        blamed = float(weights @ np.exp(floor - joint.logs) + pulls @ floor_in_excess)
        return Evaluation(logs, joint.gradient + by_marginal + by_trace, joint.blurred, blamed)
