"""From shots, through the apparatus, to the effects that the engines contract."""

from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.kernels.effects import Effects
from torchqst.kernels.simd import WIDTH
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots


def pack(shots: Shots, apparatus: Apparatus, operators: bool, real: Any) -> Effects:
    """The effects of every record, for a chain of operators or of amplitudes, as numbers of type `real`."""
    width = shots.dim**2 if operators else 2 * shots.dim
    if shots.settings.kind == "bases":
        packed = _as_letters(shots, apparatus, operators, real, width)
    else:
        packed = _as_vectors(shots, apparatus, operators, real, width)
    if np.isinf(packed.offsets.min()):
        impossible = packed.vectors(packed.offsets.argmin(0, keepdims=True))
        site = np.abs(impossible).sum(1).argmin()
        raise InputError(f"site {site} has an outcome that its measurement can never give")
    return packed


def _as_letters(shots: Shots, apparatus: Apparatus, operators: bool, real: Any, width: int) -> Effects:
    """Pauli bases have few effects, so a record needs one byte for each site: its letter in their table."""
    sites = shots.sites
    limits.check_memory("packing the shots", len(shots) * sites)
    paulis = Settings("bases", np.arange(3, dtype=np.uint8).repeat(sites).reshape(3, sites), shots.dim)
    table = apparatus.effects(paulis, operators, np.float64).swapaxes(0, 1).reshape(sites, -1, width)
    if shots.measured is not None:
        table = np.concatenate([table, np.tile(_identity(shots.dim, width), (sites, 1, 1))], 1)
    letters = table.shape[1]
    traces = table[..., :1] * shots.dim**0.5 if operators else np.ones((sites, letters, 1))
    packed = Effects.empty(len(shots), sites, width, real, letters)
    packed.table[:] = table / np.where(traces > 0, traces, 1)
    for rows in shots.settings.chunks(len(shots)):
        codes = shots.settings.table[shots.setting[rows]] * np.uint8(shots.dim) + shots.outcomes[rows]
        if shots.measured is not None:
            codes = np.where(shots.measured[rows], codes, letters - 1)
        blocks = np.pad(codes, [(0, -len(codes) % WIDTH), (0, 0)], "edge").reshape(-1, WIDTH, sites)
        packed.codes[rows.start // WIDTH : rows.stop // WIDTH] = blocks.swapaxes(1, 2)
        if shots.measured is not None or not apparatus.sharp:
            with np.errstate(divide="ignore"):
                packed.offsets[rows] = np.log(traces)[np.arange(sites), codes, 0].sum(1)
    return packed


def _as_vectors(shots: Shots, apparatus: Apparatus, operators: bool, real: Any, width: int) -> Effects:
    """Any other settings: each record holds its effect on each site in full."""
    limits.check_memory("packing the shots", len(shots) * shots.sites * width * real().itemsize)
    packed = Effects.empty(len(shots), shots.sites, width, real, 0)
    for rows in shots.settings.chunks(len(shots)):
        used, setting = np.unique(shots.setting[rows], return_inverse=True)
        vectors = apparatus.effects(shots.settings[used], operators, real)
        outcomes = shots.outcomes[rows]
        if shots.measured is not None:
            identities = np.tile(_identity(shots.dim, width).astype(real), (len(used), shots.sites, 1, 1))
            vectors = np.concatenate([vectors, identities], 2)
            outcomes = np.where(shots.measured[rows], outcomes, shots.settings.results)
        packed.fill(rows.start, vectors, setting, outcomes, operators)
    return packed


def _identity(dim: int, width: int) -> np.ndarray:
    """(1, width) the effect of a site that was not measured. It counts as one more letter or outcome."""
    return np.eye(1, width) * dim**0.5
