"""The inputs of a process, and its shots as those of its Choi state.

To put |ψ⟩ into a site is to find the Choi state's input site in |ψ*⟩. So a shot of a process is one of that
state in which every input site had a given outcome.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots

_THIRD = np.exp(2j * np.pi / 3)
_UNSCALED: dict[str, list[complex]] = {
    "0": [1, 0], "1": [0, 1], "+": [1, 1], "-": [1, -1], "+i": [1, 1j], "-i": [1, -1j],
    "tetra1": [1, 0], "tetra2": [1, 2**0.5], "tetra3": [1, 2**0.5 * _THIRD], "tetra4": [1, 2**0.5 / _THIRD],
}  # fmt: skip
KETS = {name: np.array(ket, complex) / np.linalg.norm(ket) for name, ket in _UNSCALED.items()}
SETS = {"pauli": "0 1 + - +i -i", "four": "0 1 + +i", "sic": "tetra1 tetra2 tetra3 tetra4"}
_RIDGE = 0.05  # It keeps the filter of inputs that span less than a site's levels from dividing by 0.


def with_inputs(settings: Settings, preparations: Any, rng: np.random.Generator) -> Settings:
    """The settings, with an input for each site drawn from a named set or from kets (inputs, q)."""
    if settings.prepared is not None:
        return settings
    if isinstance(preparations, str):
        if preparations not in SETS or settings.dim != 2:
            raise InputError(
                f"preparations must be kets, or for qubits one of {', '.join(SETS)}; got {preparations!r}"
            )
        preparations = [KETS[name] for name in SETS[preparations].split()]
    return settings.with_inputs(preparations, rng.integers(len(preparations), size=settings.table.shape[:2]))


def choi_shots(shots: Shots) -> Shots:
    """The shots of a process on 2·N sites, each input before its output."""
    kets = shots.preparations
    prepared = shots.settings.prepared
    assert kets is not None and prepared is not None
    inputs, found = _finding(kets, shots.settings)
    outputs = replace(shots.settings, preparations=None, prepared=None)
    # Joining the two tables brings them to one kind.
    both = Settings.concatenate([inputs.on_sites([0] * shots.sites), outputs])
    grid = _woven(both.table[prepared, 0], both.table[len(kets) :])
    outcomes = _woven(found[prepared][shots.setting], shots.outcomes)
    measured = None if shots.measured is None else _woven(np.ones_like(shots.measured), shots.measured)
    return Shots(
        outcomes,
        Settings(both.kind, grid, shots.dim),
        setting=shots.setting,
        counts=shots.counts,
        measured=measured,
    )


def balanced(choi: Shots) -> tuple[Shots, np.ndarray]:
    """Shots that a plain fit takes for those of the Choi state with filters (sites, q, q) on it.

    Inputs that are used unequally would make the input sites look polarised. The filters take that on.
    """
    dim = choi.dim
    rows = choi.settings[choi.setting].unitaries(np.complex64).copy()
    kets = np.take_along_axis(rows[:, ::2], choi.outcomes[:, ::2, None, None], 2)[:, :, 0]
    gram = np.einsum("v,vks,vkt->kst", choi.counts * dim / choi.total, kets.conj(), kets)
    values, vectors = np.linalg.eigh(gram)
    filters = np.tile(np.eye(dim, dtype=complex), (choi.sites, 1, 1))
    filters[::2] = vectors * np.sqrt(values.clip(_RIDGE))[:, None] @ vectors.conj().swapaxes(1, 2)
    rows[:, ::2] = np.einsum("vkms,kst->vkmt", rows[:, ::2], np.linalg.inv(filters[::2]), optimize=True)
    return Shots(choi.outcomes, Settings("unitaries", rows, dim), counts=choi.counts), filters


def _finding(kets: np.ndarray, like: Settings) -> tuple[Settings, np.ndarray]:
    """For each ket a setting of one site, as simple as can be, and the outcome whose row is that ket."""
    paulis = Settings.from_bases(["X", "Y", "Z"], like.dim)
    overlaps = np.abs(kets.conj() @ paulis.unitaries().reshape(-1, like.dim).T)
    if like.results == like.dim and overlaps.max(1).min() > 1 - 1e-12:
        letters, outcomes = np.divmod(overlaps.argmax(1), like.dim)
        return paulis[letters], outcomes.astype(np.uint8)
    rows = np.zeros((len(kets), 1, like.results, like.dim), complex)
    for table, ket in zip(rows[:, 0], kets, strict=True):
        table[: like.dim] = np.vstack([ket, scipy.linalg.null_space(ket[None]).conj().T])
    general = Settings.from_unitaries(rows)
    outcomes = np.zeros(len(kets), np.uint8)
    if like.results == 2:
        return Settings.from_angles(general.angles()), outcomes
    return general, outcomes


def _woven(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """(rows, 2·sites, ...) from two arrays (rows, sites, ...), each input before its output."""
    return np.stack([inputs, outputs], 2).reshape(len(inputs), -1, *inputs.shape[2:])
