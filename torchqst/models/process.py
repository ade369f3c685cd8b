"""A quantum process, held as the chain of its Choi state."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain
from torchqst.models.base import BornMachine, scaled
from torchqst.models.batch import Batch, ProcessBatch, outcome_rows
from torchqst.models.mixed import MixedBornMachine, purified_log_probability
from torchqst.models.noise import apply_channel
from torchqst.models.observables import PAULI, Observables
from torchqst.models.order import Order, check_order, listed
from torchqst.models.pure import MPSBornMachine

_CHUNK = 2**22  # Numbers of all shots that are held at once while sampling.
_TINY = 1e-300  # White noise may pick a branch of weight 0, which must still be divided by.


class Process(nn.Module):
    """A channel Λ on N sites. Its parameters are those of its Choi state Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|) / q^N.

    Args:
        choi: That state on 2·N sites, of which site 2k is the input of site k and site 2k + 1 its output.

    >>> flip = qst.from_foreign(np.array([[0, 1], [1, 0]]), process=True)
    >>> flip.transfer_matrix().diagonal().round().tolist()
    [1.0, 1.0, -1.0, -1.0]
    """

    def __init__(self, choi: BornMachine) -> None:
        super().__init__()
        if not isinstance(choi, BornMachine) or choi.sites % 2:
            raise InputError(
                f"a Choi state is a model with two sites for each of the process's, got {choi!r:.80}"
            )
        self.choi = choi
        if choi.order != doubled(self.order):
            raise InputError("in a Choi state, each site's output must follow its input along the chain")

    @property
    def sites(self) -> int:
        """The number of sites that the process acts on."""
        return self.choi.sites // 2

    @property
    def dim(self) -> int:
        """The local dimension q."""
        return self.choi.dim

    @property
    def order(self) -> Order:
        """The order of the sites along the chain, as for a state."""
        return check_order(listed(self.choi.order, self.choi.sites)[::2] // 2, self.sites)

    def forward(self, batch: ProcessBatch) -> torch.Tensor:
        """ln p(outcome | input, setting) as (...). It is normalised even where the trace is not preserved."""
        if len(batch) != 4 or batch[3].shape[-2:] != (self.sites, self.dim):
            raise InputError(
                f"expected a batch with inputs (..., {self.sites}, {self.dim}), as shots of a process give"
            )
        outcomes, unitaries, weights, inputs = batch
        like = self.choi.tensors[0]
        kets = inputs.to(like).expand(*outcomes.shape, self.dim)
        measured = outcome_rows(outcomes, unitaries.to(like))
        # Each site of the Choi state gets a setting with a single row, and so the outcome 0.
        rows = torch.stack([kets, measured], -2).flatten(-3, -2).unsqueeze(-2)
        zeros = rows.new_zeros(rows.shape[:-2], dtype=torch.long)
        joint = self.choi(Batch(zeros, rows, weights))
        return joint - self._log_input_probability(kets)

    def _log_input_probability(self, kets: torch.Tensor) -> torch.Tensor:
        """ln p (...) of finding the Choi state's inputs in kets (..., sites, q), whatever the outputs."""
        tensors = [a.flatten(1, -2).unflatten(1, (self.dim, -1)) for a in scaled(self.choi.tensors)]
        # An output that is counted as a Kraus index is traced out.
        pairs = [
            torch.einsum("likm,mojr->likojr", a, b).flatten(2, 4)
            for a, b in zip(tensors[::2], tensors[1::2], strict=True)
        ]
        along_chain = kets[..., listed(self.order, self.sites), :]
        return purified_log_probability(along_chain, pairs, self.choi._white())

    def fidelity(self, other: "Process") -> torch.Tensor:
        """The root fidelity F of the two Choi states. Against a unitary, F² is the process fidelity."""
        return self.choi.fidelity(other.choi)

    def evolve(self, state: BornMachine) -> MPSBornMachine | MixedBornMachine:
        """The state that comes out for this input, normalised."""
        if (state.sites, state.dim) != (self.sites, self.dim):
            raise InputError(f"the process has {self.sites} sites of dimension {self.dim}, unlike {state}")
        arrays = _without_white_noise(state.reordered(self.order))
        pairs, white = self._pairs()
        out = [apply_channel(pair.transpose(0, 3, 2, 1, 4), a) for pair, a in zip(pairs, arrays, strict=True)]
        if white or any(a.shape[2] > 1 for a in out):
            return MixedBornMachine.from_tensors(out, white, order=self.order)
        return MPSBornMachine.from_tensors([a[:, :, 0] for a in out], order=self.order)

    def to_dense(self) -> torch.Tensor:
        """The Choi matrix Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|), with the inputs before the outputs, and site 0 first."""
        limits.check_dense(f"the Choi matrix of {self.sites} sites", self.dim, 4 * self.sites)
        dense = self.choi.to_dense()  # type: ignore[operator]
        rho = dense if dense.ndim == 2 else torch.outer(dense, dense.conj())
        axes = np.arange(4 * self.sites).reshape(2, -1, 2).swapaxes(1, 2).ravel().tolist()
        return rho.reshape([self.dim] * len(axes)).permute(axes).reshape(rho.shape) * self.dim**self.sites

    def transfer_matrix(self) -> np.ndarray:
        """The Pauli transfer matrix Tr[P·Λ(Q)]/2^N at [P, Q], in the order I, X, Y, Z with site 0 first."""
        if self.dim != 2:
            raise InputError(f"a Pauli transfer matrix needs qubits, but the sites have dimension {self.dim}")
        size = 2**self.sites
        choi = self.to_dense().numpy(force=True).reshape([size] * 4)
        paulis = np.ones((1, 1, 1))
        for _ in range(self.sites):
            paulis = np.array([np.kron(first, second) for first in paulis for second in PAULI.values()])
        return np.einsum("pba,qij,iajb->pq", paulis, paulis, choi, optimize=True).real / size

    def trace_error(self) -> float:
        """The root mean square of Tr Λ(|i⟩⟨i|) − 1 over the basis of inputs in which that is largest."""
        purity = Observables.of(self.choi).purity(range(0, 2 * self.sites, 2))
        # The mean square is q^N·purity − 1, taken in logarithms since q^N may overflow.
        log_ratio = math.log(purity + 1e-308) + self.sites * math.log(self.dim)
        return math.sqrt(max(0.0, math.expm1(log_ratio)))

    def sample(self, inputs: np.ndarray, unitaries: np.ndarray, *, seed: Any) -> np.ndarray:
        """Outcomes (shots, sites) for kets (shots, sites, q) and unitaries (shots, sites, outcomes, q)."""
        rng = np.random.default_rng(seed)
        pairs, white = self._pairs()
        sites = listed(self.order, self.sites)
        outcomes = np.empty(inputs.shape[:2], np.uint8)
        step = max(1, _CHUNK // sum(pair.size for pair in pairs))
        for start in range(0, len(inputs), step):
            rows = slice(start, start + step)
            outputs = [
                np.tensordot(inputs[rows, k], pair, (1, 1)) for k, pair in zip(sites, pairs, strict=True)
            ]
            settings = [unitaries[rows, k] for k in sites]
            outcomes[rows, sites] = _draw(outputs, settings, white, rng)
        return outcomes

    def _pairs(self) -> tuple[chain.Chain, float]:
        """(left, input, output, kraus, right) for each site along the chain, and the white noise."""
        arrays, white = self.choi.purification()
        arrays = chain.canonical(arrays, 0)
        pairs = [np.einsum("likm,mojr->liokjr", a, b) for a, b in zip(arrays[::2], arrays[1::2], strict=True)]
        return [pair.reshape(*pair.shape[:3], -1, pair.shape[-1]) for pair in pairs], white


def doubled(order: Order) -> Order:
    """The order of a Choi state's sites, from that of the process's."""
    if not order:
        return None
    return tuple(2 * site + side for site in order for side in (0, 1))


def state_of(model: Any) -> Any:
    """The Choi state of a process, and anything else as it is."""
    return model.choi if isinstance(model, Process) else model


def _draw(
    outputs: chain.Chain, settings: list[np.ndarray], white: float, rng: np.random.Generator
) -> np.ndarray:
    """Outcomes (shots, sites) along the chain, where each shot has a state of its own.

    Each site has its output (shots, left, q, kraus, right) and its unitaries (shots, outcomes, q).
    """
    count = len(outputs[0])
    shots = np.arange(count)
    is_white = rng.random((count, 1)) < white
    left = np.ones((count, 1, 1))
    drawn = []
    for output, unitaries, right in zip(outputs, settings, _right_environments(outputs), strict=True):
        _, left_bond, dim, kraus, right_bond = output.shape
        opened = (left @ output.reshape(count, left_bond, -1)).reshape(count, dim, -1)
        branches = (unitaries @ opened).reshape(
            count, -1, right_bond
        )  # One for each outcome and Kraus index.
        chances = np.sum((branches @ right) * branches.conj(), 2).real.clip(0)
        even = np.square(np.abs(unitaries)).sum(2).repeat(kraus, 1)
        weights = np.where(is_white, even, chances)
        # Of exponential clocks that run at these rates, the first to ring is a fair draw.
        choice = (weights / rng.exponential(size=weights.shape)).argmax(1)
        norm = np.sqrt(chances[shots, choice, None, None] + _TINY)
        left = branches[shots, choice, None] / norm
        drawn.append(choice // kraus)
    return np.stack(drawn, 1)


def _right_environments(outputs: chain.Chain) -> list[np.ndarray]:
    """(shots, bond, bond) to the right of each site, up to a factor. They depend on the inputs there."""
    count = len(outputs[0])
    rights = [np.ones((count, 1, 1))]
    for output in reversed(outputs[1:]):
        flat = output.reshape(count, output.shape[1], -1)
        half = output.reshape(count, -1, output.shape[-1]) @ rights[-1]
        right = half.reshape(flat.shape) @ flat.conj().swapaxes(1, 2)
        rights.append(right / np.abs(right).max((1, 2), keepdims=True))
    return rights[::-1]


def _without_white_noise(state: BornMachine) -> chain.Chain:
    """A purification that holds the white noise too, as a branch with Kraus indices of its own."""
    arrays, white = state.purification()
    if not white:
        return arrays
    out = [np.pad(a, [(0, 1), (0, 0), (0, state.dim), (0, 1)]) for a in chain.canonical(arrays, 0)]
    for array in out:
        array[-1, :, -state.dim :, -1] = np.eye(state.dim) / state.dim**0.5
    out[0] = np.tensordot(np.sqrt([1 - white, white]), out[0], 1)[None]
    return [*out[:-1], out[-1].sum(-1, keepdims=True)]
