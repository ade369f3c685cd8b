"""What a model takes as input."""

from typing import NamedTuple

import torch


class Batch(NamedTuple):
    """Shots with their settings. The leading axes (...) are usually one batch axis.

    Attributes:
        outcomes: (..., sites) integers; each picks a row of its site's unitary.
        unitaries: (..., sites, outcomes, q) complex, or (sites, outcomes, q) for one shared setting.
        weights: (...) how often each record occurred.

    >>> batch = qst.Batch(torch.tensor([[0, 1], [1, 1]]), torch.eye(2).expand(2, 2, 2), torch.ones(2))
    >>> qst.named_state("01", 2)(batch).exp().round().tolist()
    [1.0, 0.0]
    """

    outcomes: torch.Tensor
    unitaries: torch.Tensor
    weights: torch.Tensor

    def to(self, device: torch.device | str) -> "Batch":
        """The same batch on another device."""
        return Batch(*(part.to(device) for part in self))


class ProcessBatch(NamedTuple):
    """A `Batch` of a process, with the kets `inputs` (..., sites, q) that were put in."""

    outcomes: torch.Tensor
    unitaries: torch.Tensor
    weights: torch.Tensor
    inputs: torch.Tensor

    def to(self, device: torch.device | str) -> "ProcessBatch":
        """The same batch on another device."""
        return ProcessBatch(*(part.to(device) for part in self))


def outcome_rows(outcomes: torch.Tensor, unitaries: torch.Tensor) -> torch.Tensor:
    """The rows (..., sites, q) that outcomes (..., sites) pick from unitaries (..., sites, outcomes, q)."""
    table = unitaries.expand(*outcomes.shape, *unitaries.shape[-2:])
    index = outcomes.to(table.device).long()[..., None, None].expand(*outcomes.shape, 1, table.shape[-1])
    return table.gather(-2, index).squeeze(-2)
