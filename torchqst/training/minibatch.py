"""How far one batch may move a model, and how many different shots stand behind it.

A sweep is close to a Newton step, so a whole one lands on the best state for that batch alone. Steps that
shrink as 1/(shots so far) average the batches instead, and come near the statistical limit of them all.
"""

import zlib
from typing import Any, NamedTuple

from torchqst.models.batch import Batch

# Late steps are this multiple of batch/(shots so far). Two sweeps double it, and twice it must pass 1 for
# the model to forget its start.
_FORGETTING = 0.6
_INEFFICIENCY = 2  # Streams of W, cluster and random states then take about twice the limit's shots.
_LEAST_SHOTS = 40  # A whole step takes this many for each site and level above 0; fewer find no state.
_BURN_IN = 8  # Whole steps before they start to shrink.
_ANNEALING = 4  # Whole steps for each factor `anneal`.
_CHECKSUMS = 2**32  # The values that a CRC can take.
_SKETCH = 512  # Checksums to keep. They count the different records to 4%.


class Pace(NamedTuple):
    """A batch's share of a whole step and of a whole annealing, and the shots that support the bonds."""

    step: float
    annealing: float
    shots: float


def pace(state: dict[str, Any], batch: Batch) -> Pace:
    """Note a batch in an optimizer's state, and say how to treat it.

    Records that come round again, as in a second epoch, count once. A batch that comes every time is all
    the data.
    """
    keys = _checksums(batch)
    weights = batch.weights.flatten().tolist()
    # Weights that were normalised still stand for a shot each.
    size = max(sum(weights), sum(weight > 0 for weight in weights))
    always_the_same = _note(state, keys, size)
    if always_the_same:
        return Pace(1.0, 1.0, size)

    sites, dim = batch.unitaries.shape[-3], batch.unitaries.shape[-1]
    least = _LEAST_SHOTS * sites * (dim - 1)
    after_burn_in = state["seen"] - _BURN_IN * max(size, least)
    step = size / max(size, least, after_burn_in / _FORGETTING)
    annealing = min(1.0, size / (_ANNEALING * least))
    remembered = max(size, state["seen"] / _INEFFICIENCY)
    return Pace(step, annealing, min(_different_shots(state, keys, weights), remembered))


def _checksums(batch: Batch) -> list[int]:
    """One for each record, of its outcomes and its unitaries."""
    sites = batch.unitaries.shape[-3]
    outcomes = batch.outcomes.reshape(-1, sites).numpy(force=True)
    unitaries = batch.unitaries.expand(*batch.outcomes.shape, -1, -1)
    settings = unitaries.reshape(len(outcomes), -1).numpy(force=True)
    return [
        zlib.crc32(outcome.tobytes(), zlib.crc32(setting.tobytes()))
        for outcome, setting in zip(outcomes, settings, strict=True)
    ]


def _note(state: dict[str, Any], keys: list[int], size: float) -> bool:
    """Add a batch to the running totals, and say whether every earlier batch was this very one."""
    checksum = sum(keys)
    first = "seen" not in state
    again = state.get("checksum") == checksum
    state["checksum"] = checksum if first or again else None
    state["seen"] = state.get("seen", 0) + size
    state["pairs"] = state.get("pairs", 0) + len(keys) * (len(keys) - 1) / 2
    state["twins"] = state.get("twins", 0) + len(keys) - len(set(keys))
    return again


def _different_shots(state: dict[str, Any], keys: list[int], weights: list[float]) -> float:
    """Add a batch to the sketch of the records, and estimate the shots so far without those that recurred."""
    # The smallest checksums are a fair sample of the different records.
    new = {key: max(weight, 1.0) for key, weight in zip(keys, weights, strict=True) if weight}
    merged = state.get("sketch", {}) | new
    sketch = dict(sorted(merged.items())[:_SKETCH])
    state["sketch"] = sketch
    different = sum(sketch.values())
    if len(sketch) == _SKETCH:
        different *= _CHECKSUMS / max(sketch)
    # On a few sites in Pauli bases, fresh shots repeat by chance, as twins within a batch show.
    if state["twins"] * different > state["pairs"] / 4:
        return state["seen"]
    return different
