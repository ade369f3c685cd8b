"""The sums over shots in plain torch: the reference for the fused kernels, and the way to other devices."""

from typing import Any

import numpy as np
import torch

from torchqst.kernels.effects import Effects
from torchqst.kernels.fused import Evaluation, FusedEngine
from torchqst.models.forward import contract

_GRAPH_SIZE = 2**25  # Numbers that autograd may hold for one chunk of records: some hundred megabytes.
_FEWEST_RECORDS = 64  # In a chunk however large the chain, to hide torch's overhead.
_TINY = 1e-24  # As in the kernels.


class TorchEngine(FusedEngine):
    """The same methods on any device. Environments are (bond, records), so that torch's loops are long."""

    def __init__(self, effects: Effects, device: torch.device | str = "cpu") -> None:
        super().__init__(effects)
        self._table = torch.as_tensor(effects.table, device=device)
        stored = torch.as_tensor(effects.values if len(effects.values) else effects.codes, device=device)
        # (sites, records) codes, or (sites, records, width) values.
        self._stored = stored.movedim(-1, 1).movedim(2, 0).contiguous().flatten(1, 2)[:, : self.records]

    def weigh(self, weights: np.ndarray) -> torch.Tensor:
        return self._table.new_tensor(weights)

    def edge(self) -> torch.Tensor:
        return self._tensor(np.ones((1, self.records), complex))

    def advance(self, env: torch.Tensor, site: int, tensor: np.ndarray) -> torch.Tensor:
        new = self._tensor(tensor).flatten(0, 1).T @ self._opened(env, site)
        return new * ((new * new.conj()).real.sum(0) + _TINY).rsqrt()

    def bond_gradient(
        self, left: Any, right: Any, sites: tuple[int, int], theta: np.ndarray, weights: Any, smoothing: float
    ) -> np.ndarray:
        before = self._opened(left, sites[0])
        after = self._opened(right, sites[1])
        psi = (self._tensor(theta) @ after * before).sum(1)
        probabilities = (psi * psi.conj()).real.sum(0)
        pull = psi.conj() * (weights / (probabilities + smoothing + _TINY))
        return (pull.unsqueeze(1) * before @ after.T).conj().numpy(force=True).astype(np.complex128)

    def evaluate(
        self, tensors: np.ndarray, bonds: np.ndarray, weights: Any, floor: float, blur: bool, exact: bool
    ) -> Evaluation:
        padded = self._tensor(tensors).requires_grad_(weights is not None)
        step = max(_FEWEST_RECORDS, _GRAPH_SIZE // tensors[..., 0].size)
        logs = []
        blurred = [np.empty(0)]
        for start in range(0, self.records, step):
            chunk = slice(start, start + step)
            with torch.enable_grad():
                rows = self._rows(slice(None), chunk, padded.dtype).transpose(0, 1).requires_grad_(blur)
                log = _log_values(padded, bonds, rows, floor, exact)
                if weights is not None:
                    log.backward(torch.as_tensor(weights[chunk], dtype=log.dtype))
                elif blur:
                    blurred.append(_blurred(log, rows))
            logs.append(log.numpy(force=True))
        gradient = np.empty(0) if padded.grad is None else padded.grad.numpy(force=True).astype(tensors.dtype)
        return Evaluation(np.concatenate(logs), gradient, np.concatenate(blurred))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        dtype = self._table.dtype.to_complex() if np.iscomplexobj(array) else self._table.dtype
        return self._table.new_tensor(np.ascontiguousarray(array), dtype=dtype)

    def _rows(self, sites: slice, records: slice, dtype: torch.dtype) -> torch.Tensor:
        """(sites, records, q) complex rows, or (sites, records, q²) real effects."""
        rows = self._stored[sites, records]
        if rows.ndim == 2:
            rows = self._table[torch.arange(len(self._table), device=rows.device)[sites, None], rows.long()]
        return rows.view(dtype)

    def _opened(self, env: torch.Tensor, site: int) -> torch.Tensor:
        """env ⊗ row, as (bond·q, records)."""
        (rows,) = self._rows(slice(site, site + 1), slice(None), env.dtype)
        return (env.unsqueeze(1) * rows.T.contiguous()).flatten(0, 1)


def _log_values(
    padded: torch.Tensor, bonds: np.ndarray, rows: torch.Tensor, floor: float, exact: bool
) -> torch.Tensor:
    """(records,) `Evaluation.logs` of a chain (sites, bond, width, bond) at rows (records, sites, width)."""
    tensors = [tensor[: bonds[k], :, : bonds[k + 1]] for k, tensor in enumerate(padded)]
    mantissa, exponent = contract(tensors, rows)
    size = mantissa.abs().cpu().double() + (0 if exact else _TINY**0.5)
    power = 2 if padded.is_complex() else 1  # An amplitude is squared.
    log = (size.log() + np.log(2) * exponent.cpu().double()) * power
    return torch.logaddexp(log, log.new_tensor(floor))


def _blurred(log: torch.Tensor, rows: torch.Tensor) -> np.ndarray:
    """(records,) `Evaluation.blurred`, from the derivatives of the logs in rows (records, sites, width)."""
    (slopes,) = torch.autograd.grad(log.sum(), rows)
    by_site = (slopes.abs() / 2).square().mean(2) if rows.is_complex() else (slopes * rows)[..., 0]
    return by_site.mean(1).numpy(force=True)
