"""The two-site sweep as a torch optimizer."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.batch import Batch
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.chart import Chart
from torchqst.training.records import Compute, Records
from torchqst.training.sweep import Sweeper
from torchqst.training.truncation import above_noise


class TwoSiteSweep(torch.optim.Optimizer):
    """Minimises NLL + λ·S₂ bond by bond: merge two sites, step along the analytic gradient, split by SVD.

    S₂ is the Rényi-2 entropy across the bond. One `step` goes down the chain and back, and may change
    the shapes of the model's parameters. Single precision on the CPU takes the fused kernels; any other
    precision or device takes the torch path. The options live in `param_groups[0]`.

    Args:
        model: The model to train in place.
        data: The shots to use when `step` is given none.
        lr: The step size η. Near 1 it is close to a Newton step; small batches need less.
        smoothing: δ, which tames the gradient's 1/ψ at the price of a bias. It must end small.
        penalty: λ.
        anneal: The factor on `smoothing` and `penalty` after each step.
        min_bond: Keep at least this many singular values. Below 2 a product state is hard to leave.
        max_bond: Keep at most this many.
        cutoff: Drop singular values below this share of the largest. By default, drop those that shot
            noise could give.
    """

    def __init__(
        self,
        model: MPSBornMachine,
        data: Shots | Batch | None = None,
        *,
        lr: float = 0.8,
        smoothing: float = 0.3,
        penalty: float = 0.02,
        anneal: float = 0.75,
        min_bond: int = 2,
        max_bond: int = 64,
        cutoff: float | None = None,
    ) -> None:
        if not isinstance(model, MPSBornMachine):
            raise InputError(f"TwoSiteSweep takes an MPSBornMachine itself, got {type(model).__name__}")
        options = {"lr": lr, "smoothing": smoothing, "penalty": penalty}
        for name, value in options.items():
            limits.check_range(name, value, 0, 100)
        limits.check_range("anneal", anneal, 0, 1)
        limits.check_range("min_bond", min_bond, 1, limits.MAX_BOND)
        limits.check_range("max_bond", max_bond, 1, limits.MAX_BOND)
        bonds = {"min_bond": min_bond, "max_bond": max_bond, "cutoff": cutoff}
        super().__init__(model.parameters(), {**options, "anneal": anneal, **bonds})
        self._model, self._data = model, data
        self._packed: tuple[Shots, Records] | None = None

    def step(self, closure: Shots | Batch | Callable[[], Any] | None = None) -> torch.Tensor:  # type: ignore[override]
        """Sweep over some shots, and return their mean −ln p afterwards.

        Args:
            closure: The shots for this step, or a closure. A closure is called once, and what it returns
                is used as the shots if it is a `Batch` or `Shots`.

        Raises:
            numpy.linalg.LinAlgError: If every SVD driver fails. The model is then unchanged.
        """
        given = closure() if callable(closure) else closure
        records = self._records(given if isinstance(given, Shots | Batch) else self._data)
        group, core = self.param_groups[0], self._model.arrays()

        def rule(bond: int, values: np.ndarray, shape: tuple[int, int]) -> int:
            if group["cutoff"] is None:
                # A channel that is new has grown to only η times its size.
                keep = above_noise(values / min(1.0, max(group["lr"], 0.3)), shape, records.total)
            else:
                keep = int(np.count_nonzero(values > group["cutoff"] * values[0]))
            return min(group["max_bond"], max(group["min_bond"], keep))

        if len(core) > 1:
            sweeper = Sweeper(records, core, 2 * max(chain.bonds(core)))
            for _ in range(2):
                sweeper.sweep(rule, group["lr"], group["smoothing"], group["penalty"])
            core = sweeper.state()
        chart = Chart(Ansatz(core), records)
        x = np.zeros(chart.size)
        if len(core) == 1:
            slope = chart.nll(records.counts)(x)[1] * group["lr"] / 2
            x -= slope / max(1.0, 2 * float(np.linalg.norm(slope)))
            core = chain.canonical(chart.ansatz(x).core, 0)
        nll = -(records.counts @ chart.log_probabilities(x)) / records.total
        self._model.assign(core)
        group["smoothing"] *= group["anneal"]
        group["penalty"] *= group["anneal"]
        return self._model.tensors[0].detach().real.new_tensor(nll)

    def _records(self, data: Shots | Batch | None) -> Records:
        if data is None:
            raise InputError("there are no shots: give them to TwoSiteSweep, or to step")
        like = self._model.tensors[0]
        compute = Compute(str(like.device), double=like.dtype == torch.complex128)
        if isinstance(data, Shots):
            if self._packed is None or self._packed[0] is not data or self._packed[1].compute != compute:
                self._packed = (data, Records(data, compute=compute))
            records = self._packed[1]
        else:
            outcomes = data.outcomes.reshape(-1, data.outcomes.shape[-1])
            table = data.unitaries.reshape(-1, *data.unitaries.shape[-3:])
            setting = np.zeros(len(outcomes), int) if len(table) == 1 else None
            shots = Shots(outcomes, Settings.from_unitaries(table), setting=setting)
            records = Records(shots, compute=compute, weights=data.weights.numpy(force=True).ravel())
        if (records.sites, records.dim) != (self._model.sites, self._model.dim):
            raise InputError(
                f"the shots have {records.sites} sites of dimension {records.dim}, unlike {self._model}"
            )
        return records
