"""Sums over the processes of a `torch.distributed` group. With no group they cost nothing."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import distributed


@dataclass(frozen=True)
class Ranks:
    """The processes that share a job. All run the same steps, each on its own share of the shots."""

    group: Any = None

    @property
    def rank(self) -> int:
        return 0 if self.group is None else distributed.get_rank(self.group)

    @property
    def size(self) -> int:
        return 1 if self.group is None else distributed.get_world_size(self.group)

    def share(self, count: int) -> slice:
        """This rank's part of range(count)."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def total(self, array: np.ndarray) -> np.ndarray:
        """The sum over ranks of an array of any shape."""
        if self.group is None:
            return array
        out = np.array(array, order="C")
        try:
            distributed.all_reduce(torch.from_numpy(out.view(out.real.dtype)), group=self.group)
        except RuntimeError as error:
            raise ConnectionError(f"rank {self.rank} has lost another rank of the job") from error
        return out

    def gather(self, part: np.ndarray, place: slice | np.ndarray, count: int) -> np.ndarray:
        """The array (count, ...) of which this rank holds the rows `place`, and others the rest."""
        if self.group is None:
            return part
        whole = np.zeros((count, *part.shape[1:]), part.dtype)
        whole[place] = part
        return self.total(whole)

    def spread(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Rank 0's arrays on every rank. Torch's own way to send a dict would unpickle it."""
        if self.group is None:
            return arrays
        stream = io.BytesIO()
        if self.rank == 0:
            np.savez(stream, **arrays)
        mine = np.frombuffer(stream.getvalue(), np.uint8)
        length = int(self.total(np.array([len(mine)]))[0])
        raw = self.gather(mine, slice(len(mine)), length)
        return dict(np.load(io.BytesIO(raw.tobytes()), allow_pickle=False))
