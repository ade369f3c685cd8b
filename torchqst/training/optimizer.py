"""The two-site sweep as a torch optimizer."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from torchqst import limits
from torchqst.errors import InputError
from torchqst.likelihood.packed import Compute, PackedShots
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.batch import Batch
from torchqst.models.pure import MPSBornMachine
from torchqst.models.rotations import LocalUnitary
from torchqst.training.minibatch import Pace, pace
from torchqst.training.sweep import Sweeper, heaviest
from torchqst.training.truncation import prune, with_spares

Data = Shots | Batch | PackedShots

_LARGEST_OPTION = 100  # A larger step size, smoothing or penalty is a mistake.
_SAME_LOSS = 1e-5  # Two losses within this share differ only by the rounding of single precision.


class TwoSiteSweep(torch.optim.Optimizer):
    """Minimises NLL + λ·S₂ bond by bond: merge two sites, step along the analytic gradient, split by SVD.

    S₂ is the Rényi-2 entropy across the bond. One `step` goes down the chain and back. The optimizer sweeps a
    copy with spare Schmidt vectors, and the model gets those that the shots support, so the shapes of its
    parameters change. While any site is frozen the bonds stay, and the other sites are stepped one by one.

    The options live in `param_groups[0]`. There `mixture` may be set to 2, to sweep a mixture of two states
    and give the model the heavier: that escapes the product states which trap a fit of a long W state.

    Args:
        model: An `MPSBornMachine`, alone or after `LocalUnitary` layers in `nn.Sequential`.
        data: The shots to use when `step` is given none.
        lr: The step size η. Near 1 it is close to a Newton step. A minibatch takes only its share of one.
        smoothing: δ, which tames the gradient's 1/ψ at the price of a bias. It must end small.
        penalty: λ.
        anneal: The factor on `smoothing` and `penalty` after each whole step.
        min_bond: Keep at least this many singular values, at every bond or in a list for each.
        max_bond: Keep at most this many, likewise.
        cutoff: Drop singular values below this share of the largest. By default, drop those that shot
            noise could give.

    >>> state, model = qst.named_state("cluster", 4), qst.MPSBornMachine(4)
    >>> optimizer = qst.TwoSiteSweep(model, qst.simulate(state, 2000))
    >>> losses = [optimizer.step() for _ in range(12)]
    >>> model.fidelity(state).item() > 0.98
    True
    """

    def __init__(
        self,
        model: nn.Module,
        data: Data | None = None,
        *,
        lr: float = 0.8,
        smoothing: float = 0.3,
        penalty: float = 0.02,
        anneal: float = 0.75,
        min_bond: int | list[int] = 2,
        max_bond: int | list[int] = 64,
        cutoff: float | None = None,
    ) -> None:
        _parts(model)  # Refuses any other module.
        options = {"lr": lr, "smoothing": smoothing, "penalty": penalty, "anneal": anneal}
        for name, value in options.items():
            limits.check_range(name, value, 0, 1 if name == "anneal" else _LARGEST_OPTION)
        bonds = {"min_bond": min_bond, "max_bond": max_bond}
        for name, given in bonds.items():
            for value in np.unique(given).tolist():
                limits.check_range(name, value, 1, limits.MAX_BOND)
        super().__init__(model.parameters(), {**options, **bonds, "cutoff": cutoff, "mixture": 1})
        self._model = model
        self._data = data

    # Caches, which a copy builds again: the last `Shots` and their packing; a chain and its environments.
    _packed: tuple[Shots, PackedShots] | None = None
    _swept: list[torch.Tensor] | None = None
    _sweeper: Sweeper

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, as in any torch optimizer."""
        if self.param_groups:
            super().add_param_group(param_group)
        else:
            # The model's own parameters need no checks, and torch's method imports its compiler: two seconds.
            self.param_groups.append(param_group | self.defaults)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_model": self._model, "_data": self._data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups[0].setdefault("mixture", 1)
        if not hasattr(self, "_model"):
            # An optimizer that was stored with only its parameters finds its model in them.
            self._data = None
            self._model = MPSBornMachine(1)
            self._model.tensors = nn.ParameterList(self.param_groups[0]["params"])

    def step(self, closure: Data | Callable[[], Any] | None = None) -> torch.Tensor:  # type: ignore[override]
        """Sweep over some shots, and return their mean −ln p afterwards.

        Args:
            closure: `Shots`, which are all the data; a `Batch`, which is one of many; or a closure. That
                returns either of these, or the mean or sum of −`model(batch)`, weighted or not, for one
                batch. A sweep can follow no other loss, and refuses it. `.grad` is not read.

        Raises:
            numpy.linalg.LinAlgError: If every SVD driver fails. The model is then unchanged.
        """
        layers, machine = _parts(self._model)
        group = self.param_groups[0]
        state = self.state[machine.tensors[0]]
        given = self._shots(closure, machine)
        share = pace(state, given) if isinstance(given, Batch) else Pace(1.0, 1.0, given.total)
        has_layers = len(layers) > 0
        sweepable = machine.sites > 1 and all(tensor.requires_grad for tensor in machine.tensors)
        if isinstance(given, Shots) and (has_layers or not sweepable):
            # Layers and autograd take a `Batch`.
            given = given[:]
        with torch.no_grad():
            shots = self._pack(layers(given), machine)

        if sweepable:
            self._sweep(machine, shots, state, share)
        if isinstance(given, Batch):
            self._descend(machine, given, share.step, sites=not sweepable)
        for option in ("smoothing", "penalty"):
            group[option] *= group["anneal"] ** share.annealing

        with torch.no_grad():
            logs = self._model(given if has_layers else shots)
        return logs.new_tensor(-shots.mean(logs.flatten().numpy(force=True)))

    def _shots(self, closure: Data | Callable[[], Any] | None, machine: MPSBornMachine) -> Data:
        """The shots for one step: those given to it, or else the optimizer's own."""
        given = self._called(closure) if callable(closure) else closure
        if given is None:
            given = self._data
        if not isinstance(given, Data):
            raise InputError("there are no shots: give `Shots` or a `Batch` to TwoSiteSweep, or to step")
        if isinstance(given, Batch):
            sites, dim = given.unitaries.shape[-3], given.unitaries.shape[-1]
        else:
            sites, dim = given.sites, given.dim
        if (sites, dim) != (machine.sites, machine.dim):
            raise InputError(f"the shots have {sites} sites of dimension {dim}, unlike {machine}")
        return given

    def _sweep(self, machine: MPSBornMachine, shots: PackedShots, state: Any, share: Pace) -> None:
        """Sweep the copy down the chain and back, and give the model what the shots support of it."""
        group = self.param_groups[0]
        core = machine.arrays()
        most = np.full(len(core) - 1, group["max_bond"])
        least = np.minimum(most, group["min_bond"])
        # Spare vectors need room to grow before they are judged, and a cutoff lets a bond double twice.
        room = with_spares(core) if group["cutoff"] is None else machine.dim**2 * np.array(chain.bonds(core))
        bonds = np.stack([least, np.clip(room, least, most)])

        # The copy goes on only if nothing else has changed the model.
        written = state.get("written")
        if written is None or not np.array_equal(written.numpy(force=True), _flat(core)):
            state["copy"] = [torch.from_numpy(array) for array in core]
        sweeper = self._sweeper_of(state["copy"], shots, int(bonds.max()))
        # A sweep that fails leaves its environments half way.
        self._swept = None
        rate = group["lr"] * share.step
        for _ in range(2):
            moved = sweeper.sweep(bonds, rate, group["smoothing"], group["penalty"], group["cutoff"])
        # The second sweep says how far the state still moves.
        state["moved"] = float(moved)

        core = heaviest(sweeper.state())
        if group["cutoff"] is None and (least < most).any():
            core = prune(core, share.shots, least)
        machine.assign(core)
        state["copy"] = [torch.from_numpy(array) for array in sweeper.state()]
        state["written"] = machine.tensors[0].new_tensor(_flat(core))
        self._swept = state["copy"]

    def _sweeper_of(self, copy: list[torch.Tensor], shots: PackedShots, bond: int) -> Sweeper:
        """The last sweeper if its environments still hold, or else a new one."""
        states = self.param_groups[0]["mixture"]
        still_holds = (
            self._swept is copy
            and self._sweeper.shots is shots
            and self._sweeper.bond >= bond
            and len(self._sweeper.centre) == states
        )
        if not still_holds:
            self._sweeper = Sweeper(shots, _mixture(copy, states), bond)
        return self._sweeper

    def _descend(self, machine: MPSBornMachine, batch: Batch, share: float, sites: bool) -> None:
        """Step in turn the free parameters that no sweep reaches: the layers', and the `sites` if need be."""
        places = {tensor: k for k, tensor in enumerate(machine.tensors)}
        for group in self.param_groups:
            for parameter in group["params"]:
                is_site = parameter in places
                if not parameter.requires_grad or (is_site and not sites):
                    continue
                step = self._ascent(batch, parameter, group["smoothing"])
                if is_site:
                    step, length = chain.natural_gradient(machine.arrays(), places[parameter], step)
                else:
                    length = float(np.linalg.norm(step))
                # One nearly forbidden outcome must not throw the state away.
                rate = group["lr"] * share / max(1.0, 2 * length)
                with torch.no_grad():
                    parameter += parameter.new_tensor(step) * rate

    def _ascent(self, batch: Batch, parameter: torch.Tensor, smoothing: float) -> np.ndarray:
        """Half the gradient of the batch's smoothed mean ln p, in the shape of the parameter."""
        with torch.enable_grad():
            logs = self._model(batch)
            weights = (batch.weights / batch.weights.sum()).to(logs)
            if smoothing:
                logs = logs.logaddexp(logs.detach().median() + math.log(smoothing))
            (slope,) = torch.autograd.grad((weights * logs).sum(), parameter)
        return slope.numpy(force=True) / 2

    def _called(self, closure: Callable[[], Any]) -> Data | None:
        """The shots that a closure returns, or those whose negative log-likelihood it returns."""
        calls: list[tuple[tuple[Any, ...], torch.Tensor]] = []

        def note_call(_: nn.Module, arguments: tuple[Any, ...], logs: torch.Tensor) -> None:
            calls.append((arguments, logs.detach()))

        with self._model.register_forward_hook(note_call), torch.enable_grad():
            returned = closure()
        if isinstance(returned, Data) or (returned is None and not calls):
            return returned
        if len(calls) == 1 and isinstance(returned, torch.Tensor | float):
            arguments, logs = calls[0]
            loss = float(torch.as_tensor(returned).detach().sum())
            batch = _batch_behind(loss, arguments[0], logs) if len(arguments) == 1 else None
            if batch is not None:
                return batch
        raise InputError(
            "TwoSiteSweep minimises the mean or sum of -model(batch) for one batch, and the closure returned "
            "something else. Return that loss or the batch itself, or train with another torch optimizer."
        )

    def _pack(self, data: Data, machine: MPSBornMachine) -> PackedShots:
        """The shots in the order, on the device and in the precision of the model."""
        if isinstance(data, PackedShots):
            return data
        like = machine.tensors[0]
        compute = Compute(str(like.device), double=like.dtype == torch.complex128)

        def in_order(shots: Shots) -> Shots:
            return shots.on_sites(machine.order) if machine.order else shots

        if isinstance(data, Batch):
            weights = data.weights.numpy(force=True).ravel()
            return PackedShots(in_order(_as_shots(data)), compute=compute, weights=weights)
        if self._packed is not None:
            last, packed = self._packed
            if last is data and packed.compute == compute:
                return packed
        packed = PackedShots(in_order(data), compute=compute)
        self._packed = (data, packed)
        return packed


def _batch_behind(loss: float, batch: Batch, logs: torch.Tensor) -> Batch | None:
    """The batch with the weights under which a loss is the sum or the mean of −`logs`, if there are any."""
    outcomes, unitaries, own_weights = batch[:3]
    for weights in (own_weights.to(logs), torch.ones_like(logs)):
        total = -(weights * logs).sum()
        mean = total / weights.sum()
        if math.isclose(loss, total, rel_tol=_SAME_LOSS) or math.isclose(loss, mean, rel_tol=_SAME_LOSS):
            return Batch(outcomes, unitaries, weights)
    return None


def _as_shots(batch: Batch) -> Shots:
    """The records of a batch in one row each, without their weights."""
    outcomes = batch.outcomes.reshape(-1, batch.outcomes.shape[-1])
    table = batch.unitaries.reshape(-1, *batch.unitaries.shape[-3:])
    # The unitaries may be shared along some of the batch's axes.
    setting = torch.arange(len(table)).view(batch.unitaries.shape[:-3]).expand(batch.outcomes.shape[:-1])
    return Shots(outcomes, Settings.from_unitaries(table), setting=setting.flatten())


def _parts(model: nn.Module) -> tuple[nn.Sequential, MPSBornMachine]:
    """The layers in front of a model, and the model."""
    *layers, machine = _leaves(model) or [model]
    if not isinstance(machine, MPSBornMachine) or not all(isinstance(a, LocalUnitary) for a in layers):
        raise InputError(
            "TwoSiteSweep takes an MPSBornMachine, alone or after LocalUnitary layers in nn.Sequential; got "
            + ", ".join(type(part).__name__ for part in (*layers, machine))
        )
    return nn.Sequential(*layers), machine


def _leaves(model: nn.Module) -> list[nn.Module]:
    """The modules in an `nn.Sequential`, however deeply it is nested."""
    if not isinstance(model, nn.Sequential):
        return [model]
    return [leaf for part in model for leaf in _leaves(part)]


def _mixture(copy: list[torch.Tensor], states: int) -> chain.Chain:
    """The chain as a mixture of so many states. New ones differ at random on site 0."""
    tensors = [tensor.numpy(force=True) for tensor in copy]
    if len(tensors[0]) == states:
        return tensors
    first, *rest = chain.canonical(heaviest(tensors), 0)
    others = chain.gaussian((states - 1, *first.shape[1:]), np.random.default_rng(0)) / first.size**0.5
    return [np.concatenate([first, others]), *rest]


def _flat(arrays: chain.Chain) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays])
