"""What each shot measured at each site, laid out in blocks of shots for the contraction engines."""

from dataclasses import dataclass

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models.operators import effects
from torchqst.models.simd import WIDTH, aligned


@dataclass(frozen=True)
class Features:
    """One real vector per record and site, scaled to stand for an effect of trace 1.

    For amplitudes it is the outcome's row as (Re, Im) pairs. For operators it is the effect's q²
    coordinates, readout error included. Pauli shots are kept as a byte per site and a lookup table.

    Attributes:
        values: (blocks, sites, width, WIDTH), or empty when there are codes.
        codes: (blocks, sites, WIDTH) rows of `table`, or empty.
        table: (sites, letters, width), with no letters when there are values.
        offsets: (records,) what the scaling took out of each log-probability.
    """

    values: np.ndarray
    codes: np.ndarray
    table: np.ndarray
    offsets: np.ndarray


def pack(
    shots: Shots, *, operators: bool, readout: np.ndarray | None = None, double: bool = False
) -> Features:
    """The features of every record; the last block is filled up with repeats of the last record."""
    settings, sites, records = shots.settings, shots.sites, len(shots)
    blocks, width = -(-records // WIDTH), shots.dim**2 if operators else 2 * shots.dim
    real = np.float64 if double else np.float32
    coded = settings.kind == "bases"
    limits.check_memory("packing the shots", records * sites * (1 if coded else width * real().itemsize))
    offsets = np.zeros(blocks * WIDTH)
    codes = np.empty((blocks if coded else 0, sites, WIDTH), np.uint8)
    shape = (0 if coded else blocks, sites, width, WIDTH)
    values = np.empty(shape) if double else aligned(*shape)
    table = np.zeros((sites, 0, width))
    if coded:
        letters = Settings("bases", np.arange(3, dtype=np.uint8).repeat(sites).reshape(3, sites), shots.dim)
        table, traces = (a.swapaxes(0, 1) for a in _vectors(letters.unitaries(), operators, readout))
        table, traces = table.reshape(sites, -1, width), traces.reshape(sites, -1)
    for rows in settings.chunks(blocks * WIDTH):
        index = np.arange(rows.start, min(rows.stop, blocks * WIDTH)).clip(max=records - 1)
        part, outcomes = settings[shots.setting[index]], shots.outcomes[index]
        place = slice(rows.start // WIDTH, rows.stop // WIDTH)
        if coded:
            letter = part.table * np.uint8(shots.dim) + outcomes
            codes[place] = letter.reshape(-1, WIDTH, sites).swapaxes(1, 2)
            trace = traces[np.arange(sites), letter] if readout is not None else None
        else:
            unitaries = part.unitaries(np.result_type(real, 1j))
            pick = np.arange(outcomes.size) * settings.results + outcomes.ravel()
            if readout is None:
                unitaries, pick = unitaries.reshape(-1, shots.dim).take(pick, 0), np.arange(outcomes.size)
            exact = settings.kind == "angles" and readout is None
            vectors, trace = _vectors(unitaries, operators, readout, normalised=exact)
            if readout is not None:
                vectors, trace = vectors.reshape(-1, width).take(pick, 0), trace.take(pick)
            values[place] = vectors.reshape(-1, WIDTH, sites, width).transpose(0, 2, 3, 1)
            trace = None if exact else trace.reshape(-1, sites)
        if trace is not None:
            if not trace.all():
                raise InputError(
                    f"site {np.argwhere(trace == 0)[0, 1]} has an outcome that its measurement can never give"
                )
            offsets[rows] = np.log(trace).sum(1, dtype=np.float64)
    return Features(values, codes, np.ascontiguousarray(table, dtype=real), offsets[:records])


def _vectors(
    rows: np.ndarray, operators: bool, readout: np.ndarray | None, normalised: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Scaled vectors (..., width) and traces (...); with readout, rows are (..., sites, outcomes, q)."""
    rows = np.ascontiguousarray(rows)
    vectors = effects(rows) if operators else rows.view(rows.real.dtype)
    if normalised:
        return vectors, np.ones(())
    if readout is not None:
        vectors = readout @ vectors
    traces = (
        vectors[..., 0] * rows.shape[-1] ** 0.5 if operators else np.einsum("...i,...i", vectors, vectors)
    )
    divisor = np.where(traces > 0, traces if operators else np.sqrt(traces), 1)
    return vectors / divisor[..., None], traces
