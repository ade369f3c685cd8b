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
_BURN_IN, _ANNEALING = 8, 4  # Such steps before they start to shrink, and for each factor `anneal`.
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
    sites, dim = batch.unitaries.shape[-3::2]
    outcomes, weights = batch.outcomes.reshape(-1, sites).numpy(force=True), batch.weights.flatten().tolist()
    table = batch.unitaries.expand(*batch.outcomes.shape, -1, -1).reshape(len(outcomes), -1).numpy(force=True)
    keys = [zlib.crc32(a.tobytes(), zlib.crc32(b.tobytes())) for a, b in zip(outcomes, table, strict=True)]
    # Weights that were normalised still stand for a shot each.
    size, checksum = max(sum(weights), sum(weight > 0 for weight in weights)), sum(keys)
    again = state.get("checksum") == checksum
    state["checksum"] = checksum if again or "seen" not in state else None
    added = {"seen": size, "pairs": len(keys) * (len(keys) - 1) / 2, "twins": len(keys) - len(set(keys))}
    state.update({name: state.get(name, 0) + value for name, value in added.items()})
    if again:
        return Pace(1.0, 1.0, size)
    # The smallest checksums are a fair sample of the different records.
    merged = state.get("sketch", {}) | {key: max(w, 1.0) for key, w in zip(keys, weights, strict=True) if w}
    sketch = state["sketch"] = dict(sorted(merged.items())[:_SKETCH])
    different = sum(sketch.values()) * (2**32 / max(sketch) if len(sketch) == _SKETCH else 1)
    # On a few sites in Pauli bases, fresh shots repeat by chance, as twins within a batch show.
    if state["twins"] * different > state["pairs"] / 4:
        different = state["seen"]
    least = _LEAST_SHOTS * sites * (dim - 1)
    share = size / max(size, least, (state["seen"] - _BURN_IN * max(size, least)) / _FORGETTING)
    return Pace(
        share, min(1.0, size / (_ANNEALING * least)), min(different, max(size, state["seen"] / _INEFFICIENCY))
    )
