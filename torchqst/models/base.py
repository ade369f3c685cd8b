"""What the pure and the mixed model share: storage, loading, norm, probabilities and sampling."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain, sampling
from torchqst.models.batch import Batch, ProcessBatch, outcome_rows
from torchqst.models.forward import FusedLikelihood, Packed, batch_engine, fusable, traced
from torchqst.models.order import (
    DETOUR,
    PLAIN_BOND,
    Order,
    TooEntangledError,
    check_order,
    listed,
    places,
    reordered,
)

# Operator chains cost D⁴ and plain torch D³, with so much more overhead that it wins only past this bond.
_LARGEST_FUSED_MIXED_BOND = 12
_BYTES_PER_ENTRY = 48  # Three copies in double precision, while a model is built.


class ComplexModule(nn.Module):
    """A module whose `.double()` and `.to(dtype)` set the precision, and keep real and complex apart."""

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        # Stock `.double()` skips complex parameters, and `.to(torch.float64)` drops their imaginary part.
        def convert(tensor: torch.Tensor) -> torch.Tensor:
            converted = fn(torch.view_as_real(tensor) if tensor.is_complex() else tensor)
            if converted.is_complex():
                converted = converted.real.contiguous()
            return torch.view_as_complex(converted) if tensor.is_complex() else converted

        return super()._apply(convert, recurse)


class BornMachine(ComplexModule):
    """A chain of complex site tensors in any gauge, normalised wherever it is used.

    Attributes:
        order: None if `tensors[k]` is site k, and else the site of each tensor. Only the tensors and their
            bonds follow it: every method takes and gives the sites by their own numbers.
    """

    AXES: ClassVar[tuple[str, ...]]
    order: Order = None

    def __init__(self, arrays: Sequence[np.ndarray], dtype: torch.dtype, device: Any) -> None:
        super().__init__()
        if dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
        self.tensors = nn.ParameterList(
            nn.Parameter(torch.tensor(np.ascontiguousarray(a), dtype=dtype, device=device)) for a in arrays
        )

    @classmethod
    def from_tensors(cls, tensors: Sequence[torch.Tensor | ArrayLike], *, order: Any = None) -> Self:
        """A model holding copies of these site tensors, in single precision only if they all are."""
        arrays = [_to_numpy(tensor) for tensor in tensors]
        cls._check(arrays)
        if not np.isfinite(chain.log_inner(arrays, arrays)):
            raise InputError("the site tensors make a state of norm zero")
        single = all(a.dtype in (np.float32, np.complex64) for a in arrays)
        device = tensors[0].device if isinstance(tensors[0], torch.Tensor) else None
        model = cls.__new__(cls)
        BornMachine.__init__(model, arrays, torch.complex64 if single else torch.complex128, device)
        model.order = check_order(order, len(arrays))
        return model

    def reordered(self, order: Any = None, most: int = DETOUR) -> Self:
        """A copy of the same state with its tensors in another order, by default that of the sites' numbers.

        It is refused if a bond would pass `most`.
        """
        order = check_order(order, self.sites)
        model = copy.deepcopy(self)
        model.assign(reordered(self.arrays(), self.order, order, most))
        model.order = order
        return model

    @property
    def sites(self) -> int:
        """The number of sites."""
        return len(self.tensors)

    @property
    def dim(self) -> int:
        """The local dimension q."""
        return self.tensors[0].shape[1]

    @property
    def bond_dimensions(self) -> list[int]:
        """The sites − 1 inner bonds."""
        return [tensor.shape[-1] for tensor in self.tensors][:-1]

    def arrays(self) -> list[np.ndarray]:
        """Copies of the site tensors as complex128 arrays."""
        return [_to_numpy(tensor).astype(np.complex128) for tensor in self.tensors]

    def assign(self, tensors: Sequence[torch.Tensor | np.ndarray]) -> None:
        """Overwrite the site tensors, whose shapes may change. The parameters stay the same objects."""
        like = self.tensors[0].detach()
        fresh = [torch.from_numpy(_to_numpy(tensor).copy()).to(like) for tensor in tensors]
        if len(fresh) != self.sites:
            self.tensors = nn.ParameterList(map(nn.Parameter, fresh))
            return
        for parameter, new in zip(self.tensors, fresh, strict=True):
            if new.shape != parameter.shape:
                # Autograd forgets a parameter's old shape only when its type changes.
                parameter.grad = None
                parameter.data = like.real
                parameter.data = new
            parameter.detach().copy_(new)

    def canonicalize_(self, centre: int = 0) -> Self:
        """Normalise in place, with left isometries before site `centre` and right ones after it."""
        limits.check_range("centre", centre, -self.sites, self.sites - 1)
        self.assign(chain.canonical(self.arrays(), centre % self.sites))
        return self

    def sample(
        self,
        unitaries: torch.Tensor | ArrayLike,
        shots: int | None = None,
        *,
        seed: int | torch.Generator | np.random.Generator,
    ) -> torch.Tensor:
        """Exact, independent outcomes (shots, sites).

        Args:
            unitaries: (shots, sites, outcomes, q), or one setting (sites, outcomes, q) to repeat.
            shots: How often to repeat one setting.
            seed: A seed, or a generator to advance.
        """
        table = torch.as_tensor(unitaries).detach()
        if table.ndim == 3:
            table = table.expand(1 if shots is None else shots, *table.shape)
        expected = (len(table) if shots is None else shots, self.sites, self.dim)
        if table.ndim != 4 or (*table.shape[:2], table.shape[3]) != expected:
            raise InputError(
                f"unitaries must have shape ({expected[0]}, {self.sites}, outcomes, {self.dim}), "
                f"got {tuple(table.shape)}"
            )
        if isinstance(seed, torch.Generator):
            seed = int(torch.randint(2**62, (), generator=seed, device=seed.device))
        return self.sampler()(table.to(self.tensors[0].device), np.random.default_rng(seed)).long()

    def sampler(self) -> sampling.Sampler:
        """A snapshot of the state that draws many batches with one canonicalisation."""
        return sampling.Sampler(*self.purification(), self.order)

    def fidelity(self, other: "BornMachine") -> torch.Tensor:
        """The root fidelity F to another state, a differentiable scalar."""
        raise NotImplementedError

    def purification(self) -> tuple[list[np.ndarray], float]:
        """The state as (left, physical, kraus, right) arrays, and its share of white noise."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"sites={self.sites}, dim={self.dim}, largest_bond={max(self.bond_dimensions, default=1)}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def forward(self, batch: Batch | Packed) -> torch.Tensor:
        """Normalised log-probabilities (...) of a batch, differentiable in parameters and unitaries.

        On the CPU the fused kernels give them and their gradient. Plain torch serves other devices, higher
        derivatives, gradients in the unitaries, `vmap` and `torch.compile`. A fit passes shots that it has
        packed once.
        """
        if not isinstance(batch, Sequence):
            return self._forward_packed(batch)
        inputs = (self._white(), *self.tensors)
        mixed = "kraus" in self.AXES
        outcomes, unitaries = self._checked(batch)
        if self.order:
            outcomes = outcomes[..., list(self.order)]
            unitaries = unitaries[..., list(self.order), :, :]

        def plain(white: torch.Tensor, *tensors: torch.Tensor) -> torch.Tensor:
            rows = outcome_rows(outcomes, unitaries.to(tensors[0]))
            return self._reference(rows, scaled(tensors), white).flatten()

        learns_unitaries = unitaries.requires_grad and torch.is_grad_enabled()
        wide = mixed and max(self.bond_dimensions, default=1) > _LARGEST_FUSED_MIXED_BOND
        if traced() or learns_unitaries or wide or not fusable([outcomes, unitaries, *inputs]):
            logs = plain(*inputs)
        else:
            real = inputs[0].numpy(force=True).dtype
            engine = batch_engine(outcomes, unitaries, mixed, real)
            logs = FusedLikelihood.apply(engine, mixed, plain, *inputs)
        return logs.reshape(outcomes.shape[:-1])

    def _forward_packed(self, shots: Packed) -> torch.Tensor:
        """ln p (records,). Amplitudes serve only where both the state and the effects have rank one."""
        has_kraus = "kraus" in self.AXES and any(tensor.shape[2] > 1 for tensor in self.tensors)
        operators = has_kraus or not shots.sharp
        return FusedLikelihood.apply(shots.engine(operators), operators, None, self._white(), *self.tensors)

    def _reference(
        self, rows: torch.Tensor, tensors: list[torch.Tensor], white: torch.Tensor
    ) -> torch.Tensor:
        """ln p (...) in plain torch, from the outcomes' rows (..., sites, q) and `scaled` tensors."""
        raise NotImplementedError

    def _alike(self, other: "_Other") -> "tuple[Self, _Other]":
        """Both states in one order. The one that has to change loses its gradient."""
        check_same_system(self, other)
        if other.order == self.order:
            return self, other
        try:
            return self, other.reordered(self.order)
        except TooEntangledError:
            return self.reordered(other.order), other

    def _by_number(self, dense: torch.Tensor) -> torch.Tensor:
        """A dense vector or matrix over the chain, with site 0 as its most significant index."""
        if not self.order:
            return dense
        axes = places(self.order, self.sites) + self.sites * np.arange(dense.ndim)[:, None]
        return dense.reshape([self.dim] * axes.size).permute(axes.ravel().tolist()).reshape(dense.shape)

    def _white(self) -> torch.Tensor:
        """The white noise ε as a scalar in the model's precision."""
        return self.tensors[0].detach().real.new_zeros(())

    def _checked(self, batch: Sequence[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        outcomes, unitaries = batch[:2]
        if isinstance(batch, ProcessBatch):
            raise InputError("these are shots of a process, and need a `Process` in place of a state")
        if outcomes.shape[-1:] != (self.sites,) or unitaries.shape[-3::2] != (self.sites, self.dim):
            raise InputError(
                f"expected outcomes (..., {self.sites}) and unitaries (..., {self.sites}, outcomes, "
                f"{self.dim}), got {tuple(outcomes.shape)} and {tuple(unitaries.shape)}"
            )
        readable = not traced() and not outcomes.is_meta and outcomes.numel()
        if readable and not 0 <= int(outcomes.min()) <= int(outcomes.max()) < unitaries.shape[-2]:
            raise InputError(f"outcomes must lie between 0 and {unitaries.shape[-2] - 1}")
        return outcomes, unitaries

    @classmethod
    def _check(cls, arrays: Sequence[np.ndarray]) -> None:
        limits.check_range("the number of sites", len(arrays), 1, limits.MAX_SITES)
        left = 1
        for k, array in enumerate(arrays):
            if array.ndim != len(cls.AXES) or array.dtype.kind not in "iufc" or array.size == 0:
                raise InputError(
                    f"site {k} must be numbers with axes ({', '.join(cls.AXES)}), "
                    f"got {array.dtype} with shape {array.shape}"
                )
            if array.shape[:2] != (left, arrays[0].shape[1]):
                raise InputError(
                    f"site {k} has shape {array.shape}, but its left bond must be {left} "
                    f"and its physical dimension {arrays[0].shape[1]}"
                )
            if not np.isfinite(array).all():
                raise InputError(f"site {k} holds NaN or infinity")
            left = array.shape[-1]
            limits.check_range(f"the bond after site {k}", left, 1, limits.MAX_BOND)
        if left != 1:
            raise InputError(f"the last site's right bond must be 1, got {left}")
        limits.check_range("the local dimension", arrays[0].shape[1], 2, limits.MAX_DIM)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.order:
            destination[f"{prefix}order"] = torch.tensor(self.order)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        saved: list[torch.Tensor] = []
        while f"{prefix}tensors.{len(saved)}" in state_dict:
            saved.append(state_dict[f"{prefix}tensors.{len(saved)}"])
        if saved:
            self._check([_to_numpy(tensor) for tensor in saved])
            saved_order = state_dict.get(f"{prefix}order", range(len(saved)))
            order = check_order(_to_numpy(saved_order), len(saved))
            self.assign(saved)
            self.order = order
        others = {key: value for key, value in state_dict.items() if key != f"{prefix}order"}
        super()._load_from_state_dict(others, prefix, *args)


_Other = TypeVar("_Other", bound=BornMachine)


def plain_if_narrow(model: _Other, most: int = PLAIN_BOND) -> _Other:
    """The model with its tensors in the order of the sites' numbers, unless a bond would pass `most`."""
    try:
        return model.reordered(None, most) if model.order else model
    except TooEntangledError:
        return model


def along(model: _Other, order: Order) -> _Other:
    """The state with its sites numbered by their places in `order`, and its tensors so too if they can be."""
    if order:
        model = copy.deepcopy(model)
        renumbered = places(order, model.sites)[listed(model.order, model.sites)]
        model.order = check_order(renumbered, model.sites)
    return plain_if_narrow(model, max(PLAIN_BOND, *model.bond_dimensions, 1))


def check_size(sites: int, dim: int, bond: int, kraus: int = 1) -> None:
    """Refuse a model that is past the limits or would not fit in memory."""
    limits.check_range("the number of sites", sites, 1, limits.MAX_SITES)
    limits.check_range("the local dimension", dim, 2, limits.MAX_DIM)
    limits.check_range("the bond dimension", bond, 1, limits.MAX_BOND)
    limits.check_range("the Kraus dimension", kraus, 1, limits.MAX_BOND)
    entries = sites * dim * kraus * bond**2
    limits.check_memory(f"a state of {sites} sites with bond {bond}", _BYTES_PER_ENTRY * entries)


def check_same_system(first: BornMachine, second: BornMachine) -> None:
    """Refuse to compare states of different systems."""
    if (first.sites, first.dim) != (second.sites, second.dim):
        raise InputError(
            f"the states differ in size: {first.sites} sites of dimension {first.dim} against "
            f"{second.sites} of dimension {second.dim}"
        )


def scaled(tensors: Iterable[torch.Tensor]) -> list[torch.Tensor]:
    """Site tensors, each scaled so that the chain has norm 1 and no partial product overflows."""
    out = []
    env = None
    for raw in tensors:
        tensor = raw / raw.detach().abs().max()
        bra = tensor.flatten(1, -2)
        ket = bra if env is None else env @ bra.flatten(1)
        env = bra.flatten(0, 1).mH @ ket.reshape(-1, bra.shape[-1])
        trace = env.diagonal().real.sum()
        env = env / trace
        out.append(tensor * trace.rsqrt())
    return out


def _to_numpy(tensor: torch.Tensor | ArrayLike) -> np.ndarray:
    return tensor.numpy(force=True) if isinstance(tensor, torch.Tensor) else np.asarray(tensor)
