"""The sums over shots that training needs, and their reference implementation in torch."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from torchqst.training.features import Features


class Evaluation(NamedTuple):
    """What one pass over the whole chain gives.

    Attributes:
        logs: (records,) ln(p + floor), where p is |chain|² for amplitudes and the chain for operators.
        gradient: Of Σ weights·logs in the padded tensors, as ∂/∂Re + i·∂/∂Im; empty unless asked for.
        blurred: (records,) the factor by which p changes when one site is depolarised, averaged over
            the sites; empty unless asked for.
    """

    logs: np.ndarray
    gradient: np.ndarray
    blurred: np.ndarray


class Engine(Protocol):
    """Contracts every record with a chain at once. Environments are the engine's own affair."""

    def weigh(self, weights: np.ndarray) -> Any:
        """Weights (records,) in the form that the other methods take."""

    def edge(self) -> Any:
        """The environment beyond either end of the chain."""

    def advance(self, env: Any, site: int, tensor: np.ndarray) -> Any:
        """The environment past a site whose tensor is (near, q, far), normalised per record."""

    def bond_gradient(
        self, left: Any, right: Any, sites: tuple[int, int], theta: np.ndarray, weights: Any, smoothing: float
    ) -> np.ndarray:
        """Σ w·conj(a bᵀ)·ψ/(|ψ|² + smoothing) for theta (states, left·q, right·q), in that shape.

        Here a = left ⊗ row, b = right ⊗ row and ψ = aᵀ θ b; |ψ|² is summed over the states.
        """

    def evaluate(
        self,
        tensors: np.ndarray,
        bonds: np.ndarray,
        weights: Any = None,
        log_floor: float = -np.inf,
        blur: bool = False,
    ) -> Evaluation:
        """Contract padded tensors (sites, bond, q, bond) whose true bonds are `bonds` (sites + 1,).

        Complex tensors are amplitudes and real ones operators. Weights ask for the gradient.
        """


class TorchEngine:
    """The engine for any device and precision, which the fused kernels are tested against."""

    def __init__(self, features: Features, *, operators: bool, device: torch.device | str = "cpu") -> None:
        self.records, self.operators = len(features.offsets), operators
        self.table = torch.as_tensor(features.table, device=device)
        self.coded = self.table.shape[1] > 0
        stored = torch.as_tensor(features.codes if self.coded else features.values, device=device)
        self.stored = stored.movedim(0, -2).flatten(-2)[..., : self.records]
        self.dtype = self.table.dtype if operators else self.table.dtype.to_complex()
        if not (self.coded or operators):
            self.stored = torch.complex(self.stored[:, 0::2], self.stored[:, 1::2])

    def weigh(self, weights: np.ndarray) -> torch.Tensor:
        return self.table.new_tensor(weights)

    def edge(self) -> torch.Tensor:
        return self.table.new_ones(1, self.records, dtype=self.dtype)

    def advance(self, env: torch.Tensor, site: int, tensor: np.ndarray) -> torch.Tensor:
        new = self._tensor(tensor).flatten(0, 1).T @ _outer(env, self._rows(site))
        return new * _square(new).rsqrt()

    def bond_gradient(
        self, left: Any, right: Any, sites: tuple[int, int], theta: np.ndarray, weights: Any, smoothing: float
    ) -> np.ndarray:
        a, b = _outer(left, self._rows(sites[0])), _outer(right, self._rows(sites[1]))
        psi = ((self._tensor(theta).flatten(0, 1) @ b).unflatten(0, (-1, len(a))) * a).sum(1)
        pull = psi.conj() * (weights / (_square(psi) + smoothing))
        return (_outer(pull, a) @ b.T).conj().numpy(force=True).astype(np.complex128).reshape(theta.shape)

    def evaluate(
        self,
        tensors: np.ndarray,
        bonds: np.ndarray,
        weights: Any = None,
        log_floor: float = -np.inf,
        blur: bool = False,
    ) -> Evaluation:
        padded = self._tensor(tensors).requires_grad_(weights is not None)
        step = max(64, 2**25 // (len(tensors) * tensors.shape[1] * tensors.shape[2]))
        logs, blurred = [], []
        with torch.enable_grad():
            for start in range(0, self.records, step):
                part = slice(start, start + step)
                rows = [self._rows(k, part).detach().requires_grad_(blur) for k in range(len(tensors))]
                env, exponent = self.edge()[:, part], torch.zeros((), device=padded.device)
                for k, (tensor, row) in enumerate(zip(padded.unbind(), rows, strict=True)):
                    env = tensor[: bonds[k], :, : bonds[k + 1]].flatten(0, 1).T @ _outer(env, row)
                    # Powers of two rescale without rounding, and their sum is exact.
                    power = (_square(env.detach()).log2() / 2).round()
                    env, exponent = env * torch.exp2(-power), exponent + power
                parts = 1 if self.operators else 2
                log = parts * (_square(env).log().cpu().double() / 2 + np.log(2) * exponent.cpu().double())
                log = torch.logaddexp(log, log.new_tensor(log_floor))
                if weights is not None:
                    (weights[part].cpu() * log).sum().backward()
                elif blur:
                    slopes = torch.stack(torch.autograd.grad(log.sum(), rows))
                    factor = (
                        slopes[:, 0] * rows[0][0] if self.operators else (slopes.abs() / 2).square().mean(1)
                    )
                    blurred.append(factor.mean(0).numpy(force=True))
                logs.append(log.numpy(force=True))
        gradient = np.empty(0) if padded.grad is None else padded.grad.numpy(force=True).astype(tensors.dtype)
        return Evaluation(np.concatenate(logs), gradient, np.concatenate(blurred or [np.empty(0)]))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return self.table.new_tensor(np.ascontiguousarray(array), dtype=self.dtype)

    def _rows(self, site: int, part: slice = slice(None)) -> torch.Tensor:
        """(q, records) complex rows, or (q², records) real effects."""
        if not self.coded:
            return self.stored[site][:, part]
        table = self.table[site] if self.operators else self.table[site].view(self.dtype)
        return table.T[:, self.stored[site, part].long()]


def _outer(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    return (first[:, None] * second).flatten(0, 1)


def _square(vectors: torch.Tensor) -> torch.Tensor:
    squares = vectors.real.square() + vectors.imag.square() if vectors.is_complex() else vectors.square()
    return squares.sum(0) + 1e-24
