"""Recorded shots as a map-style dataset."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.utils.data import Dataset
from torch.utils.data._utils.collate import default_collate_fn_map

from torchqst import limits
from torchqst.errors import InputError
from torchqst.measurement.settings import Settings, as_array, row_keys
from torchqst.models.batch import Batch, ProcessBatch
from torchqst.models.graphs import Edges, check_edges

EXTRAS = ("measured", "calibration", "exposure", "accidentals")
_VARIED_BYTES = 100  # Records that compress to less may well repeat by chance.
_FIRST_BYTES = 48  # Random settings already differ in these, which spares sorting a large table.


class Shots(Dataset[Batch]):
    """Records of (setting, outcome, count). Indexing gives a `Batch` whose weights are the counts.

    Args:
        outcomes: (records, sites) integers, site 0 first; 0 is the highest spin projection.
        settings: The table of settings.
        setting: (records,) rows of the table. By default record i has row i.
        counts: (records,) how often each record occurred, 0 allowed. By default once.
        notes: Sentences on how the data was read, which reports repeat.
        measured: (records, sites) False where a site was lost or left out, whatever its state.
        calibration: (sites, read, prepared) counts of a readout calibration, which a fit then corrects for.
        exposure: (records,) how long each record was counted. Each is then a projector of its own, as behind
            a polariser, and outcomes that have no record were not measured.
        accidentals: (records,) how many of a projector's counts are expected to be background.
        coupling: The pairs of sites that the device couples, as a hint for their order along the chain.
        preparations: For a process, the kets (inputs, q) that can be put into a site.
        prepared: (records, sites) which of them each site got. The table of settings then gets one row for
            each pair of a setting and an input.

    >>> qst.Shots([[0, 0], [1, 1]], qst.Settings.from_bases(["ZZ"]), setting=[0, 0], counts=[51, 49]).total
    100
    """

    # Shots that an earlier release stored have none of these.
    measured: np.ndarray | None = None
    calibration: np.ndarray | None = None
    exposure: np.ndarray | None = None
    accidentals: np.ndarray | None = None
    coupling: Edges = ()

    def __init__(
        self,
        outcomes: ArrayLike,
        settings: Settings,
        *,
        setting: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        notes: Sequence[str] = (),
        measured: ArrayLike | None = None,
        calibration: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        accidentals: ArrayLike | None = None,
        coupling: Any = None,
        preparations: ArrayLike | None = None,
        prepared: ArrayLike | None = None,
    ) -> None:
        values = as_array(outcomes, "outcomes")
        if values.size == 0:
            raise InputError("there are no shots: outcomes is empty")
        if values.ndim != 2 or values.shape[1] != settings.sites:
            raise InputError(
                f"outcomes must have shape (records, {settings.sites}) to match the {settings.sites} sites "
                f"of the settings, got {values.shape}"
            )
        records = len(values)
        limits.check_range("the number of records", records, 1, limits.MAX_RECORDS)
        if setting is None and len(settings) != records:
            raise InputError(
                f"there are {records} records but {len(settings)} settings, and no `setting` array "
                "that says which record has which"
            )
        self.settings = settings
        if measured is not None:
            seen = _integers("measured", measured, values.shape, 1, bool)
            if not seen.all():
                self.measured = seen
                values = np.where(seen, values, 0)
        self.outcomes = _integers("outcomes", values, values.shape, settings.results - 1, np.uint8)
        rows = np.arange(records) if setting is None else setting
        self.setting = _integers("setting", rows, (records,), len(settings) - 1, np.int64)
        if preparations is not None or prepared is not None:
            self._set_inputs(preparations, prepared)
        weights = np.ones(records, np.int64) if counts is None else counts
        self.counts = _integers("counts", weights, (records,), limits.MAX_SHOTS, np.int64)
        self.notes = tuple(notes)
        self.coupling = check_edges(() if coupling is None else coupling, self.sites)
        if not self.counts.any():
            raise InputError("there are no shots: every count is 0")
        limits.check_range("the number of shots", self.counts.sum(dtype=float), 1, limits.MAX_SHOTS)
        if calibration is not None:
            self._set_calibration(calibration)
        if exposure is not None or accidentals is not None:
            self._set_projectors(exposure, accidentals)

    def _set_inputs(self, preparations: ArrayLike | None, prepared: ArrayLike | None) -> None:
        if preparations is None or prepared is None:
            raise InputError("the shots of a process need both `preparations` and `prepared`")
        kets = len(np.atleast_1d(preparations))
        index = _integers("prepared", prepared, self.outcomes.shape, kets - 1, np.int32)
        first, label = distinct_rows(np.column_stack([self.setting, index]))
        self.settings = self.settings[self.setting[first]].with_inputs(preparations, index[first])
        self.setting = label

    def _set_calibration(self, calibration: ArrayLike) -> None:
        shape = (self.sites, self.settings.results, self.settings.results)
        self.calibration = _integers("calibration", calibration, shape, limits.MAX_SHOTS, np.int64)
        missing = np.argwhere(self.calibration.sum(1) == 0)
        if missing.size:
            raise InputError(f"the calibration never prepared site {missing[0, 0]} in level {missing[0, 1]}")

    def _set_projectors(self, exposure: ArrayLike | None, accidentals: ArrayLike | None) -> None:
        self.exposure = _amounts("exposure", exposure, len(self), 1.0)
        self.accidentals = _amounts("accidentals", accidentals, len(self), 0.0)
        if not self.exposure.all() or self.accidentals.sum() >= self.total or self.measured is not None:
            raise InputError(
                "projectors need exposures above 0, more counts than accidentals, and no lost site"
            )
        if self.preparations is not None:
            raise InputError("a process needs shots in whole bases, and not counts of single projectors")

    @classmethod
    def concatenate(cls, parts: Sequence["Shots"]) -> "Shots":
        """All records of several datasets, in order."""
        if len(parts) == 1:
            return parts[0]
        settings = Settings.concatenate([part.settings for part in parts])
        starts = np.cumsum([0] + [len(part.settings) for part in parts[:-1]])
        if len({part.exposure is None for part in parts}) > 1:
            raise InputError("counts of single projectors cannot be joined with shots in whole bases")
        return cls(
            np.concatenate([part.outcomes for part in parts]),
            settings,
            setting=np.concatenate([p.setting + start for p, start in zip(parts, starts, strict=True)]),
            counts=np.concatenate([part.counts for part in parts]),
            notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
            coupling={edge for part in parts for edge in part.coupling},
            **_joined(parts),
        )

    @property
    def sites(self) -> int:
        """The number of sites."""
        return self.settings.sites

    @property
    def dim(self) -> int:
        """The local dimension q."""
        return self.settings.dim

    @property
    def preparations(self) -> np.ndarray | None:
        """The kets (inputs, q) of a process, or None for a state."""
        return self.settings.preparations

    @property
    def prepared(self) -> np.ndarray | None:
        """(records, sites) which of those kets each site got."""
        return None if self.settings.prepared is None else self.settings.prepared[self.setting]

    @property
    def total(self) -> int:
        """The number of shots, counts included; `len` gives the number of records."""
        return int(self.counts.sum())

    def select(self, records: slice | ArrayLike) -> "Shots":
        """The records picked by a slice, indices or a mask, with only the settings they use."""
        index: Any = records if isinstance(records, slice) else as_array(records, "records")
        used, setting = np.unique(self.setting[index], return_inverse=True)
        return Shots(
            self.outcomes[index],
            self.settings[used],
            setting=setting,
            counts=self.counts[index],
            notes=self.notes,
            coupling=self.coupling,
            **self.extras(index),
        )

    def on_sites(self, order: Sequence[int]) -> "Shots":
        """The same shots with their sites in another order, and numbered anew."""
        extras = self.extras()
        for name, site_axis in (("measured", 1), ("calibration", 0)):
            if name in extras:
                extras[name] = extras[name].take(order, site_axis)
        outcomes = self.outcomes.take(order, 1)
        return Shots(
            outcomes, self.settings.on_sites(order), setting=self.setting, counts=self.counts, **extras
        )

    def extras(self, records: Any = slice(None)) -> dict[str, Any]:
        """The keywords from `measured` on that these shots have, for some records."""
        found = {}
        for name in EXTRAS:
            value = getattr(self, name)
            if value is not None:
                found[name] = value if name == "calibration" else value[records]
        return found

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, index: Any) -> Any:
        """One record, or a whole batch for a slice or a list of indices."""
        if self.measured is not None or self.exposure is not None:
            raise InputError("a Batch cannot hold lost sites or single projectors; give these shots to `fit`")
        index = index.numpy(force=True) if isinstance(index, torch.Tensor) else index
        rows = np.asarray(self.setting[index])
        unitaries = self.settings[rows.reshape(-1)].unitaries()
        batch = Batch(
            torch.from_numpy(self.outcomes[index].astype(np.int64)),
            torch.from_numpy(unitaries.reshape(*rows.shape, *unitaries.shape[1:])),
            torch.tensor(self.counts[index], dtype=torch.get_default_dtype()),
        )
        if self.preparations is None or self.settings.prepared is None:
            return batch
        return ProcessBatch(*batch, torch.from_numpy(self.preparations[self.settings.prepared[rows]]))

    def __getitems__(self, indices: Sequence[int]) -> Sequence[Batch]:
        return _Fetched(self[list(indices)])

    def __repr__(self) -> str:
        return f"Shots({self.total:,} shots in {len(self):,} records, sites={self.sites}, dim={self.dim})"


def repeats(part: Shots, whole: Shots) -> bool:
    """Whether `whole` has the records of `part` in a row, and these vary too much for that to be chance."""
    if len(part) > len(whole) or part.settings.kind != whole.settings.kind:
        return False
    outcomes = part.outcomes.tobytes()
    offset = whole.outcomes.tobytes().find(outcomes)
    if offset < 0 or offset % part.sites:
        return False
    excerpt = outcomes[:10_000] + part.counts[:999].tobytes()
    if len(zlib.compress(excerpt)) < _VARIED_BYTES:
        return False
    first = offset // part.sites
    rows = slice(first, first + len(part))
    part_keys = row_keys(part.settings[part.setting])
    whole_keys = row_keys(whole.settings[whole.setting[rows]])
    return np.array_equal(part.counts, whole.counts[rows]) and np.array_equal(part_keys, whole_keys)


def merged(shots: Shots) -> Shots:
    """The same shots with equal settings and equal records joined, in order of first appearance."""
    # A projector with no count was measured all the same.
    if shots.exposure is not None:
        return shots
    if not shots.counts.all():
        shots = shots.select(shots.counts > 0)
    first, label = distinct_rows(row_keys(shots.settings))
    setting = label[shots.setting]
    if np.bincount(setting).max() == 1:
        return shots
    keys = np.concatenate([setting[:, None].view(np.uint8), shots.outcomes], 1)
    if shots.measured is not None:
        keys = np.hstack([keys, shots.measured])
    kept, record = distinct_rows(keys)
    counts = np.bincount(record, shots.counts)
    return Shots(
        shots.outcomes[kept],
        shots.settings[first],
        setting=setting[kept],
        counts=counts,
        **shots.extras(kept),
    )


def in_runs(settings: Settings) -> tuple[Settings, np.ndarray]:
    """The table with each run of equal rows as one row, and the runs' lengths."""
    flat = row_keys(settings)
    starts = np.flatnonzero(np.append(True, (flat[1:] != flat[:-1]).any(1)))
    return settings[starts], np.diff(starts, append=len(settings))


def grouped(settings: Settings) -> tuple[Settings, np.ndarray]:
    """The different rows of a table in order of first appearance, and which of them each row is."""
    first, label = distinct_rows(row_keys(settings))
    return settings[first], label


def _joined(parts: Sequence[Shots]) -> dict[str, Any]:
    """The extras of several datasets together. Calibrations add up, and one that is repeated counts once."""
    extras: dict[str, Any] = {}
    if any(part.measured is not None for part in parts):
        masks = [np.ones(p.outcomes.shape, bool) if p.measured is None else p.measured for p in parts]
        extras["measured"] = np.concatenate(masks)
    if parts[0].exposure is not None:
        for name in ("exposure", "accidentals"):
            extras[name] = np.concatenate([getattr(part, name) for part in parts])
    tallies = {p.calibration.tobytes(): p.calibration for p in parts if p.calibration is not None}
    if tallies:
        extras["calibration"] = sum(tallies.values())
    return extras


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first appears, and each row's number among them."""
    raw = np.ascontiguousarray(table).reshape(len(table), -1).view(np.uint8)
    for width in (_FIRST_BYTES, raw.shape[1]):
        part = np.ascontiguousarray(raw[:, :width])
        rows = part.view(f"V{part.shape[1]}")[:, 0]
        _, first, label = np.unique(rows, return_index=True, return_inverse=True)
        if len(first) == len(raw) or width >= raw.shape[1]:
            break
    order = np.argsort(first)
    return first[order], np.argsort(order)[label]


class _Fetched(Sequence[Batch]):
    """A batch that is already whole, and still a list of records to a custom `collate_fn`."""

    def __init__(self, whole: Batch) -> None:
        self.whole = whole

    def __len__(self) -> int:
        return len(self.whole.weights)

    def __getitem__(self, index: Any) -> Any:
        return type(self.whole)(*(part[index] for part in self.whole))


def _collate(records: Sequence[Batch], **_: Any) -> Batch:
    if isinstance(records, _Fetched):
        return records.whole
    return type(records[0])(*(torch.stack(parts) for parts in zip(*records, strict=True)))


# Torch's documented hook for a package's own types. Without it a DataLoader restacks shot by shot.
default_collate_fn_map[Batch] = default_collate_fn_map[ProcessBatch] = _collate


def _amounts(name: str, values: Any, records: int, default: float) -> np.ndarray:
    array = np.full(records, default) if values is None else as_array(values, name)
    numbers = array.shape == (records,) and array.dtype.kind in "iuf"
    if not numbers or not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"{name} must be {records} finite numbers that are not negative")
    return array.astype(float)


def _integers(name: str, values: Any, shape: tuple[int, ...], high: int, dtype: type) -> np.ndarray:
    array = as_array(values, name)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be integers with shape {shape}, got {array.dtype} with shape {array.shape}"
        )
    whole = array.dtype.kind != "f" or np.array_equal(array, np.floor(array))
    if not (whole and array.min().item() >= 0 and array.max().item() <= high):
        wide = array.astype(np.float64)
        place = np.argwhere(~((wide >= 0) & (wide <= high) & (wide == np.floor(wide))))[0]
        value = array[tuple(place)].item()
        shown = "NaN" if np.isnan(value) else value
        raise InputError(
            f"{name}[{', '.join(map(str, place))}] is {shown}, out of range: "
            f"expected a whole number from 0 to {high:,}"
        )
    return array.astype(dtype, copy=False)
