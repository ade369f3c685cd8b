"""Tables of measurement settings, and the usual ways to draw them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models.rotations import rotation

LETTERS = "XYZ"
PAULI_ANGLES = np.array([[math.pi / 2, 0.0], [math.pi / 2, math.pi / 2], [0.0, 0.0]])
TYPED_ROUNDING = 1e-3  # How far matrices typed with four decimals may be from unitary or stochastic.
_KINDS = ("bases", "angles", "unitaries")  # Each can hold those before it.
_NO_LETTER = len(LETTERS)  # The code of a character that names no basis.


@dataclass(frozen=True, eq=False, repr=False)
class Settings:
    """A table of settings: one local measurement for each site. Build it with a class method.

    Attributes:
        kind: Which table this is, named as in a shot file.
        table: For `bases`, (settings, sites) bytes with 0, 1, 2 for X, Y, Z. For `angles`,
            (settings, sites, 2) holding (θ, φ). For `unitaries`, (settings, sites, outcomes, q).
        dim: The local dimension q.
        preparations: For a process, the kets (inputs, q) that can be put into a site.
        prepared: (settings, sites) which of them each site gets.
        shots_per_setting: In a plan, how many equal rows stand together. They need only one circuit.

    >>> settings = qst.Settings.from_bases(["XZ", "YY", "ZZ"])
    >>> settings.unitaries().shape
    (3, 2, 2, 2)
    """

    kind: Literal["bases", "angles", "unitaries"]
    table: np.ndarray
    dim: int
    preparations: np.ndarray | None = None
    prepared: np.ndarray | None = None
    shots_per_setting: int = 1

    def __post_init__(self) -> None:
        limits.check_range("the number of sites", self.sites, 1, limits.MAX_SITES)
        limits.check_range("the local dimension", self.dim, 2, limits.MAX_DIM)
        limits.check_range("the number of outcomes per site", self.results, self.dim, limits.MAX_OUTCOMES)

    @classmethod
    def from_bases(cls, bases: Sequence[str] | np.ndarray, dim: int = 2) -> "Settings":
        """From strings such as `XYZZ`, site 0 first, in either case."""
        text = np.ascontiguousarray(bases)
        if text.shape == (0,) and text.dtype.kind in "US":
            raise InputError("there are no settings: bases is empty")
        if text.ndim != 1 or text.dtype.kind not in "US" or isinstance(bases, str):
            raise InputError(f"bases must be a list of strings such as 'XYZZ', got {_describe(text)}")
        lengths = np.strings.str_len(text)
        wrong = np.flatnonzero(lengths != lengths[0])
        if wrong.size:
            row = wrong[0]
            raise InputError(f"bases[{row}] has {lengths[row]} letters, but bases[0] has {lengths[0]}")
        return cls("bases", _letter_codes(text, lengths[0]), dim)

    @classmethod
    def from_angles(cls, angles: ArrayLike, dim: int = 2) -> "Settings":
        """From directions (settings, sites, 2) holding (θ, φ) in radians."""
        table = as_array(angles, "angles")
        if table.ndim != 3 or table.shape[2] != 2 or table.dtype.kind not in "iuf":
            raise InputError(f"angles must be real with shape (settings, sites, 2), got {_describe(table)}")
        _check_finite("angles", table)
        return cls("angles", table.astype(np.float64, copy=False), dim)

    @classmethod
    def from_unitaries(cls, unitaries: ArrayLike) -> "Settings":
        """From (settings, sites, outcomes, q). More outcomes than q make a rank-one POVM."""
        table = as_array(unitaries, "unitaries")
        if table.ndim != 4 or table.dtype.kind not in "iufc":
            raise InputError(
                f"unitaries must have shape (settings, sites, outcomes, q), got {_describe(table)}"
            )
        _check_finite("unitaries", table)
        table = table if table.dtype == np.complex64 else table.astype(np.complex128, copy=False)
        settings = cls("unitaries", table, table.shape[3])
        for rows in settings.chunks():
            part = table[rows]
            with np.errstate(all="ignore"):
                gram = np.einsum("vnms,vnmt->vnst", part.conj(), part)
                error = np.nan_to_num(np.abs(gram - np.eye(settings.dim)), nan=np.inf).max((2, 3))
            if error.max() > TYPED_ROUNDING:
                row, site = np.unravel_index(error.argmax(), error.shape)
                fault = "are not orthonormal" if settings.results == settings.dim else "do not form a POVM"
                raise InputError(
                    f"the rows of unitaries[{rows.start + row}, {site}] {fault}: "
                    f"U†U differs from the identity by {error.max():.3g}"
                )
        return settings

    @classmethod
    def random(
        cls,
        bases: "str | Distribution",
        count: int,
        sites: int,
        dim: int = 2,
        *,
        seed: int | np.random.Generator,
    ) -> "Settings":
        """Draw `count` settings.

        Args:
            bases: `sphere`, `pauli`, `fixed` (the paper's 2N + 1 set, taken in turn), `fixed-rotated`
                (with its two globally rotated copies), or a function (count, sites, rng) that returns
                `Settings`, angles or unitaries.
        """
        count = limits.whole("the number of settings", count, 1, limits.MAX_RECORDS)
        sites = limits.whole("the number of sites", sites, 1, limits.MAX_SITES)
        bytes_per_site = 40 if bases == "sphere" else 3
        limits.check_memory(f"{count:,} settings on {sites} sites", count * sites * bytes_per_site)
        rng = np.random.default_rng(seed)
        if callable(bases):
            return _from_user(bases(count, sites, rng), count, sites, dim)
        if bases == "sphere":
            angles = rng.random((count, sites, 2))
            angles[..., 0] = np.arccos(1 - 2 * angles[..., 0])
            angles[..., 1] *= 2 * math.pi
            return cls("angles", angles, dim)
        if bases == "pauli":
            return cls("bases", rng.integers(3, size=(count, sites), dtype=np.uint8), dim)
        if bases in ("fixed", "fixed-rotated"):
            copies = 1 if bases == "fixed" else 3
            return cls("bases", _fixed_codes(count, sites, copies, rng), dim)
        raise InputError(f"unknown bases {bases!r}; choose sphere, pauli, fixed or fixed-rotated")

    @classmethod
    def concatenate(cls, parts: Sequence["Settings"]) -> "Settings":
        """One table after another, in the simplest kind that holds them all."""
        shapes = sorted({(part.sites, part.dim, part.results) for part in parts})
        if len(shapes) != 1:
            raise InputError(f"settings differ in (sites, local dimension, outcomes per site): {shapes}")
        kind = max((part.kind for part in parts), key=_KINDS.index)
        convert = {"bases": lambda s: s.table, "angles": Settings.angles, "unitaries": Settings.unitaries}
        joined = cls(kind, np.concatenate([convert[kind](part) for part in parts]), parts[0].dim)
        kets = [part.preparations for part in parts if part.preparations is not None]
        if not kets:
            return joined
        if len(kets) < len(parts):
            raise InputError("the settings of a process cannot be joined with those of a state")
        starts = np.cumsum([0, *map(len, kets[:-1])])
        prepared = [part.prepared + start for part, start in zip(parts, starts, strict=True)]
        return joined.with_inputs(np.concatenate(kets), np.concatenate(prepared))

    def with_inputs(self, preparations: ArrayLike, prepared: ArrayLike) -> "Settings":
        """The settings of a process. Row i puts the ket `preparations[prepared[i, k]]` into site k."""
        kets = as_array(preparations, "preparations")
        index = as_array(prepared, "prepared")
        if kets.shape[1:] != (self.dim,) or kets.dtype.kind not in "iufc" or not len(kets):
            raise InputError(
                f"preparations must be kets with shape (inputs, {self.dim}), got {_describe(kets)}"
            )
        norms = np.linalg.norm(kets, axis=1)
        wrong = np.flatnonzero(~(np.abs(norms - 1) < TYPED_ROUNDING))
        if wrong.size:
            raise InputError(f"preparations[{wrong[0]}] has the norm {norms[wrong[0]]:.4g}, and must have 1")
        if index.shape != self.table.shape[:2] or index.dtype.kind not in "iu":
            raise InputError(
                f"prepared must be integers with shape {self.table.shape[:2]}, got {_describe(index)}"
            )
        places = np.argwhere((index < 0) | (index >= len(kets)))
        if places.size:
            raise InputError(
                f"prepared{places[0].tolist()} is {index[tuple(places[0])]}, but there are {len(kets)} "
                "preparations"
            )
        normalised = np.abs(norms - 1).max() < 1e-12
        kets = kets.astype(complex) if normalised else kets / norms[:, None] + 0j
        # Equal kets get one number, in order of first appearance, so that equal rows have equal keys.
        _, first, label = np.unique(kets, axis=0, return_index=True, return_inverse=True)
        rank = np.argsort(np.argsort(first)).astype(np.min_scalar_type(len(first)))
        numbers = rank[label.ravel()]
        return replace(self, preparations=kets[np.sort(first)], prepared=numbers[index])

    def _picked(self, pick: Callable[[np.ndarray], np.ndarray]) -> "Settings":
        prepared = None if self.prepared is None else pick(self.prepared)
        return replace(self, table=pick(self.table), prepared=prepared, shots_per_setting=1)

    @property
    def sites(self) -> int:
        """The number of sites."""
        return self.table.shape[1]

    @property
    def results(self) -> int:
        """The number of possible outcomes on one site."""
        return self.table.shape[2] if self.kind == "unitaries" else self.dim

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: int | slice | ArrayLike) -> "Settings":
        """Some rows, as a table."""
        index: Any = [rows] if isinstance(rows, int | np.integer) else rows
        return self._picked(lambda array: array[index])

    def repeated(self, times: int | np.ndarray) -> "Settings":
        """Each row so many times, with equal rows together."""
        return self._picked(lambda array: array.repeat(times, 0))

    def on_sites(self, sites: slice | Sequence[int] | np.ndarray) -> "Settings":
        """The same settings for part of the chain, or for its sites in another order."""
        if isinstance(sites, slice):
            return self._picked(lambda array: array[:, sites])
        return self._picked(lambda array: array.take(sites, 1))

    def __repr__(self) -> str:
        return f"Settings({len(self)} rows of {self.kind}, sites={self.sites}, dim={self.dim})"

    def bases(self) -> np.ndarray:
        """The strings (settings,) of a table of Pauli bases."""
        if self.kind != "bases":
            raise InputError(f"these settings are {self.kind}, which have no letters")
        return np.ascontiguousarray(self.table + ord("X")).view(f"S{self.sites}")[:, 0].astype(str)

    def angles(self) -> np.ndarray:
        """(θ, φ) as (settings, sites, 2). For qubit unitaries, the direction of outcome 0."""
        if self.kind == "angles":
            return self.table
        if self.kind == "bases":
            return PAULI_ANGLES[self.table]
        if self.results != 2:
            raise InputError("these settings are general unitaries or POVMs, which have no angles")
        up, down = self.table[:, :, 0, 0], self.table[:, :, 0, 1]
        return np.stack([2 * np.arctan2(np.abs(down), np.abs(up)), np.angle(up * down.conj())], -1)

    def unitaries(self, dtype: Any = np.complex128) -> np.ndarray:
        """The matrices (settings, sites, outcomes, q) applied before the measurement."""
        if self.kind == "unitaries":
            return self.table.astype(dtype, copy=False)
        if self.kind == "bases":
            letters = rotation(torch.from_numpy(PAULI_ANGLES), self.dim).numpy()
            # Exact zeros keep forbidden outcomes impossible.
            return np.take(letters.round(15).astype(dtype), self.table, axis=0)
        return rotation(torch.from_numpy(self.table.astype(np.finfo(dtype).dtype)), self.dim).numpy()

    def chunks(self, count: int | None = None) -> list[slice]:
        """Slices of `count` rows, by default the table's, whose unitaries take a few megabytes each."""
        rows = len(self) if count is None else count
        entries_per_row = self.sites * self.dim * self.results
        # A multiple of 64 rows fills the kernels' blocks.
        step = 64 * max(1, 2**13 // entries_per_row)
        return [slice(start, start + step) for start in range(0, rows, step)]


Distribution = Callable[[int, int, np.random.Generator], "Settings | ArrayLike"]


def row_keys(settings: Settings) -> np.ndarray:
    """(settings, bytes) that are equal just where the rows are."""
    if settings.prepared is None:
        return _row_bytes(settings.table)
    return np.hstack([_row_bytes(settings.table), _row_bytes(settings.prepared)])


def _row_bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(len(array), math.prod(array.shape[1:])).view(np.uint8)


def as_array(values: Any, name: str) -> np.ndarray:
    """A tensor, array or nested list as an array."""
    try:
        return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths") from error


def _letter_codes(text: np.ndarray, sites: int) -> np.ndarray:
    """(settings, sites) with 0, 1, 2 for X, Y, Z, from strings (settings,) of that length."""
    if not text.dtype.isnative:
        text = text.astype(text.dtype.newbyteorder())
    characters = text.view(np.uint32 if text.dtype.kind == "U" else np.uint8).reshape(len(text), -1)
    codes = np.full((len(text), sites), _NO_LETTER, np.uint8)
    for code, letter in enumerate(LETTERS):
        for spelling in (letter, letter.lower()):
            codes[characters[:, :sites] == ord(spelling)] = code
    if codes.size and codes.max() == _NO_LETTER:
        row, site = np.unravel_index(codes.argmax(), codes.shape)
        raise InputError(
            f"bases[{row}] has {chr(characters[row, site])!r} at site {site}; expected X, Y or Z"
        )
    return codes


def _fixed_codes(count: int, sites: int, copies: int, rng: np.random.Generator) -> np.ndarray:
    """(count, sites) the paper's set in turn, from a random place: all Z, or X or Y on one site.

    Each further copy of the set has every letter moved on by one.
    """
    size = 2 * sites + 1
    place = (rng.integers(copies * size) + np.arange(count)) % (copies * size)
    copy, member = np.divmod(place, size)
    codes = np.full((count, sites), LETTERS.index("Z"), np.uint8)
    turned = np.flatnonzero(member)
    site, letter = np.divmod(member[turned] - 1, 2)
    codes[turned, site] = letter
    return (codes + copy[:, None].astype(np.uint8)) % 3


def _from_user(drawn: Any, count: int, sites: int, dim: int) -> Settings:
    if not isinstance(drawn, Settings):
        table = as_array(drawn, "the drawn settings")
        drawn = Settings.from_angles(table, dim) if table.ndim == 3 else Settings.from_unitaries(table)
    if (len(drawn), drawn.sites, drawn.dim) != (count, sites, dim):
        raise InputError(f"asked for {count} settings on {sites} sites of dimension {dim}, got {drawn}")
    return drawn


def _describe(array: np.ndarray) -> str:
    return f"{array.dtype} with shape {array.shape}"


def _check_finite(name: str, table: np.ndarray) -> None:
    if not np.isfinite(table).all():
        row, site = np.argwhere(~np.isfinite(table))[0][:2]
        raise InputError(f"{name}[{row}, {site}] holds NaN or infinity")
