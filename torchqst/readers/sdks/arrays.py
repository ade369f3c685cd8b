"""Shots held as arrays: the project's own, PennyLane's shadows and those of RandomMeas.jl."""

import io
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings, as_array
from torchqst.measurement.shots import EXTRAS
from torchqst.readers.common import native, notation, safe_io
from torchqst.readers.common.conventions import RawShots
from torchqst.readers.common.notation import Labels, Outcomes, as_text
from torchqst.readers.common.options import Options, option

RANDOMMEAS_TABLES = ("measurement_settings", "local_unitaries", "basis_transformation", "local_unitary")


def unpack_npy(raw: bytes) -> np.ndarray:
    """The array in the bytes of a `.npy` file."""
    return safe_io.read_npy(io.BytesIO(raw), len(raw), "the array")


def wanted_keys(keys: Collection[Any]) -> list[str]:
    """Those of the keys that a format of named arrays has, or none if they are of no such format."""
    if "measurement_results" in keys:
        known: Collection[str] = ("measurement_results", *RANDOMMEAS_TABLES, "N", "NU", "NM")
    elif recipes := _recipes(keys):
        known = ["bits", *recipes] if "bits" in keys else ()
    else:
        known = native.SHOT_KEYS if "outcomes" in keys else ()
    return [key for key in known if key in keys]


def read_named(arrays: Mapping[str, Any], options: Options) -> RawShots | None:
    """The shots in named arrays, or None if they are not of a known format."""
    if "measurement_results" in arrays:
        return _read_randommeas(arrays)
    recipes = _recipes(arrays)
    if options.format == "pennylane" or len(recipes) == 1:
        return _read_named_shadow(arrays, recipes)
    if "outcomes" in arrays and (options.settings is not None or native.has_table(arrays)):
        return _read_native(arrays, options)
    return None


def read_array(array: np.ndarray, options: Options) -> RawShots | Labels:
    """A PennyLane shadow (2, shots, qubits), or outcomes or bases that need their other half."""
    if array.ndim == 3 and options.settings is not None:
        return _grouped("counts", array, None, 0)
    if array.ndim == 3 and len(array) == 2:
        return read_shadow(array[0], array[1])
    if array.dtype.kind in "US" and array.ndim in (1, 2) and array.size:
        if re.search(r"[^\W\d_]", as_text(array[0])):
            return labels_from_array(array)
    elif array.ndim != 2:
        raise InputError(
            f"an array of {array.dtype} with shape {array.shape} is neither a PennyLane shadow "
            "(2, shots, qubits) nor outcomes (shots, sites)"
        )
    stored = _stored(array, "outcomes")
    return RawShots(
        "qucumber" if options.settings is None else "counts",
        stored,
        None,
        outcome0=stored.outcome0(),
        qubit0=None if array.dtype.kind in "US" else "left",
        strings=array.dtype.kind in "US",
        slots=len(array),
    )


def read_shadow(bits: np.ndarray, recipes: np.ndarray) -> RawShots:
    """PennyLane's bits and recipes, each (shots, qubits)."""
    stored = notation.stored_numbers(bits, "bits")
    if notation.stored_numbers(recipes, "recipes").values.shape != bits.shape or not bits.size:
        raise InputError(
            f"bits and recipes must have one shape and hold shots, got {bits.shape}, {recipes.shape}"
        )
    if not (valid := (recipes == 0) | (recipes == 1) | (recipes == 2)).all():
        shot, site = np.unravel_index(valid.argmin(), valid.shape)
        raise InputError(f"recipes[{shot}, {site}] is {recipes[shot, site]}; expected 0, 1 or 2")
    labels = Labels(recipes.astype(np.uint8) + ord("0"), "shot {}".format)
    return RawShots(
        "pennylane",
        stored,
        labels,
        outcome0=int(stored.signed),
        strings=False,
        table_order="paired",
        codes="XYZ",
    )


def labels_from_array(array: np.ndarray) -> Labels:
    """From strings (settings,) or letters (settings, sites)."""
    return notation.parse_label_rows([as_text(row) for row in array.tolist()], "bases[{}]".format)


def randommeas_settings(arrays: Mapping[str, Any]) -> Settings | None:
    """The unitaries among the arrays of a RandomMeas.jl file."""
    key = next((key for key in RANDOMMEAS_TABLES if key in arrays), None)
    if key is None:
        return None
    table = as_array(arrays[key], key)
    return Settings.from_unitaries(table[None] if table.ndim == 3 else table)


def _recipes(keys: Collection[Any]) -> list[str]:
    """The keys named as PennyLane names its bases. Beside a table of settings, they are unknown keys."""
    return [] if native.has_table(keys) else [key for key in keys if "recipe" in str(key).lower()]


def _stored(array: np.ndarray, name: str) -> Outcomes:
    if array.dtype.kind in "US" and array.ndim in (1, 2) and array.size:
        return notation.parse_outcomes([as_text(row) for row in array.tolist()], f"{name}[{{}}]".format)
    return notation.stored_numbers(array, name)


def _read_native(arrays: Mapping[str, Any], options: Options) -> RawShots:
    outcomes = as_array(arrays["outcomes"], "outcomes")
    if not outcomes.size:
        raise InputError("there are no shots: outcomes is empty")
    stored = _stored(outcomes, "outcomes")
    # Among zeros, a -1 is a fault and no eigenvalue.
    stored = stored._replace(signed=stored.signed and bool(stored.values.all()) and "measured" not in arrays)
    table: Settings | Labels | None = None
    bases = as_array(arrays.get("bases", ()), "bases")
    if bases.dtype.kind in "iu" and bases.shape == outcomes.shape:
        raise InputError(
            "`bases` holds numbers, and libraries number the Paulis differently; use letters, or give "
            f"{option('format', 'pennylane')} if 0, 1, 2 are X, Y, Z"
        )
    if (
        bases.dtype.kind in "USO"
        and bases.size
        and (options.letters or bases.ndim == 2 or bases.dtype == object)
    ):
        safe_io.check_version(arrays, native.FORMAT_VERSION)
        if "angles" in arrays or "unitaries" in arrays or np.any(arrays.get("dim", 2) != np.array(2)):
            raise InputError("`bases` with letters of your own cannot stand beside another table or a `dim`")
        table = labels_from_array(bases)
    elif native.has_table(arrays):
        table = native.settings_from_arrays(arrays)
    setting, counts = (as_array(arrays[key], key) if key in arrays else None for key in ("setting", "counts"))
    extras = {name: as_array(arrays[name], name) for name in (*EXTRAS, *native.INPUTS) if name in arrays}
    others = {
        str(key): np.asarray(value)
        for key, value in arrays.items()
        if key not in native.SHOT_KEYS and hasattr(value, "shape")
    }
    return RawShots(
        "native",
        stored,
        table,
        setting,
        counts,
        "outcomes[{}]".format,
        outcome0=int(stored.signed),
        strings=outcomes.dtype.kind in "US",
        slots=len(outcomes) if setting is None else 0,
        extras=extras,
        coupling=arrays.get("coupling", ()),
        columns={
            key: values.astype(str).tolist()
            for key, values in others.items()
            if values.shape == outcomes.shape[:1]
        },
    )


def _read_named_shadow(arrays: Mapping[str, Any], recipes: list[str]) -> RawShots:
    tables = {key: array for key, value in arrays.items() if (array := as_array(value, key)).ndim > 1}
    if len(tables) == 1 and (both := next(iter(tables.values()))).ndim == 3 and len(both) == 2:
        return read_shadow(both[0], both[1])
    if "bits" in tables and recipes:
        tables = {key: tables[key] for key in ("bits", recipes[0]) if key in tables}
    # Only a recipe can be 2.
    recipes = recipes or [key for key, array in tables.items() if (array == 2).any()]
    if len(tables) != 2 or len(recipes) != 1 or recipes[0] not in tables:
        raise InputError(
            f"a PennyLane shadow needs the arrays `bits` and `recipes`, found {list(arrays)!r:.200}"
        )
    bits = next(key for key in tables if key != recipes[0])
    raw = read_shadow(tables[bits], tables[recipes[0]])
    raw.notes.append(f"The bits are `{bits}` and the recipes `{recipes[0]}`.")
    return raw


def _read_randommeas(arrays: Mapping[str, Any]) -> RawShots:
    results = as_array(arrays["measurement_results"], "measurement_results")
    results = results[None] if results.ndim == 2 else results
    if results.ndim != 3 or results.dtype.kind not in "biuf" or not results.size:
        raise InputError(
            "measurement_results must be integers with shape (settings, shots, qubits) or (shots, qubits), "
            f"got {results.dtype} with shape {results.shape}"
        )
    for key, size in zip(("NU", "NM", "N"), results.shape, strict=True):
        if key in arrays and np.any(as_array(arrays[key], key) != size):
            raise InputError(f"{key} is {arrays[key]}, but measurement_results has shape {results.shape}")
    settings = randommeas_settings(arrays)
    if settings is not None and len(settings) != len(results):
        raise InputError(f"there are results for {len(results)} settings, but {len(settings)} settings")
    # Only the versions that store 1 and 2 show which value is which.
    return _grouped("randommeas", results, settings, 1 if results.max() == 2 or results.min() == -1 else None)


def _grouped(format: str, results: np.ndarray, settings: Settings | None, outcome0: int | None) -> RawShots:
    """From outcomes (settings, shots, sites)."""
    count, each, sites = results.shape
    stored = notation.stored_numbers(results.reshape(count * each, sites), "outcomes")
    return RawShots(
        format,
        stored,
        settings,
        np.arange(count).repeat(each),
        place=lambda i: f"setting {i // each}, shot {i % each}",
        outcome0=stored.outcome0() if outcome0 == 0 else outcome0,
        strings=False,
        table_order="paired",
        slots=count,
    )
