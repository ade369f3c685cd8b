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
    settings, sites, dim, records = shots.settings, shots.sites, shots.dim, len(shots)
    width, letters = dim**2 if operators else 2 * dim, 3 * dim * (settings.kind == "bases")
    # A site that was not measured has the identity for its effect, as one more letter or outcome.
    lost, identity = shots.measured is not None, np.eye(1, width) * dim**0.5
    letters += lost and letters > 0
    limits.check_memory("packing the shots", records * sites * (1 if letters else width * real().itemsize))
    packed = Effects.empty(records, sites, width, real, letters)
    if letters:
        every = Settings("bases", np.arange(3, dtype=np.uint8).repeat(sites).reshape(3, sites), dim)
        table = apparatus.effects(every, operators, np.float64).swapaxes(0, 1).reshape(sites, -1, width)
        table = np.concatenate([table, np.tile(identity, (sites, int(lost), 1))], 1)
        traces = table[..., :1] * dim**0.5 if operators else np.ones((sites, letters, 1))
        packed.table[:] = table / np.where(traces > 0, traces, 1)
    for rows in settings.chunks(records):
        outcomes, seen = shots.outcomes[rows], True if shots.measured is None else shots.measured[rows]
        if not letters:
            used, setting = np.unique(shots.setting[rows], return_inverse=True)
            vectors = apparatus.effects(settings[used], operators, real)
            if lost:
                vectors = np.concatenate(
                    [vectors, np.tile(identity.astype(real), (len(used), sites, 1, 1))], 2
                )
                outcomes = np.where(seen, outcomes, settings.results)
            packed.fill(rows.start, vectors, setting, outcomes, operators)
            continue
        codes = settings.table[shots.setting[rows]] * np.uint8(dim) + outcomes
        codes = np.where(seen, codes, letters - 1) if lost else codes
        blocks = np.pad(codes, [(0, -len(codes) % WIDTH), (0, 0)], "edge").reshape(-1, WIDTH, sites)
        packed.codes[rows.start // WIDTH : rows.stop // WIDTH] = blocks.swapaxes(1, 2)
        if lost or not apparatus.sharp:
            with np.errstate(divide="ignore"):
                packed.offsets[rows] = np.log(traces)[np.arange(sites), codes, 0].sum(1)
    if np.isinf(packed.offsets.min()):
        site = np.abs(packed.vectors(packed.offsets.argmin(0, keepdims=True))).sum(1).argmin()
        raise InputError(f"site {site} has an outcome that its measurement can never give")
    return packed
