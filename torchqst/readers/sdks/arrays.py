"""Shots held as arrays: the project's own, PennyLane's shadows and those of RandomMeas.jl."""

import io
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings, as_array
from torchqst.measurement.shots import EXTRAS
from torchqst.readers.common import native, notation, safe_io
from torchqst.readers.common.notation import Labels, Outcomes, as_text
from torchqst.readers.common.options import Options, option
from torchqst.readers.common.outcome_text import parse_outcomes
from torchqst.readers.common.raw_shots import RawShots

RANDOMMEAS_TABLES = ("measurement_settings", "local_unitaries", "basis_transformation", "local_unitary")


def unpack_npy(raw: bytes) -> np.ndarray:
    """The array in the bytes of a `.npy` file."""
    return safe_io.read_npy(io.BytesIO(raw), len(raw), "the array")


def wanted_keys(keys: Collection[Any]) -> list[str]:
    """Those of the keys that a format of named arrays has, or none if they are of no such format."""
    recipes = _recipe_keys(keys)
    known: Collection[str] = ()
    if "measurement_results" in keys:
        known = ("measurement_results", *RANDOMMEAS_TABLES, "N", "NU", "NM")
    elif recipes and "bits" in keys:
        known = ("bits", *recipes)
    elif not recipes and "outcomes" in keys:
        known = native.SHOT_KEYS
    return [key for key in known if key in keys]


def read_named(arrays: Mapping[str, Any], options: Options) -> RawShots | None:
    """The shots in named arrays, or None if they are not of a known format."""
    if "measurement_results" in arrays:
        return _read_randommeas(arrays)
    recipes = _recipe_keys(arrays)
    if options.format == "pennylane" or len(recipes) == 1:
        return _read_named_shadow(arrays, recipes)
    if "outcomes" in arrays and (options.settings is not None or native.has_table(arrays)):
        return _read_native(arrays, options)
    return None


def read_array(array: np.ndarray, options: Options) -> RawShots | Labels:
    """A PennyLane shadow (2, shots, qubits), or outcomes or bases that need their other half."""
    if array.ndim == 3 and options.settings is not None:
        raw = _grouped("counts", array, settings=None)
        raw.outcome0 = raw.stored.outcome0()
        return raw
    if _is_shadow(array):
        return read_shadow(array[0], array[1])
    if _is_text(array):
        starts_with_letters = re.search(r"[^\W\d_]", as_text(array[0]))
        if starts_with_letters:
            return labels_from_array(array)
    elif array.ndim != 2:
        raise InputError(
            f"an array of {array.dtype} with shape {array.shape} is neither a PennyLane shadow "
            "(2, shots, qubits) nor outcomes (shots, sites)"
        )
    stored = _stored(array, "outcomes")
    strings = array.dtype.kind in "US"
    return RawShots(
        "qucumber" if options.settings is None else "counts",
        stored,
        settings=None,
        outcome0=stored.outcome0(),
        qubit0=None if strings else "left",
        strings=strings,
        slots=len(array),
    )


def read_shadow(bits: np.ndarray, recipes: np.ndarray) -> RawShots:
    """PennyLane's bits and recipes, each (shots, qubits)."""
    stored = notation.stored_numbers(bits, "bits")
    if notation.stored_numbers(recipes, "recipes").values.shape != bits.shape or not bits.size:
        raise InputError(
            f"bits and recipes must have one shape and hold shots, got {bits.shape}, {recipes.shape}"
        )
    valid = (recipes == 0) | (recipes == 1) | (recipes == 2)
    if not valid.all():
        shot, site = np.unravel_index(valid.argmin(), valid.shape)
        raise InputError(f"recipes[{shot}, {site}] is {recipes[shot, site]}; expected 0, 1 or 2")
    labels = Labels(recipes.astype(np.uint8) + ord("0"), "shot {}".format)
    return RawShots(
        "pennylane",
        stored,
        labels,
        outcome0=1 if stored.signed else 0,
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


def _recipe_keys(keys: Collection[Any]) -> list[str]:
    """The keys named as PennyLane names its bases. Beside a table of settings, they are unknown keys."""
    if native.has_table(keys):
        return []
    return [key for key in keys if "recipe" in str(key).lower()]


def _is_shadow(array: np.ndarray) -> bool:
    """Whether an array has the shape of bits and recipes together, (2, shots, qubits)."""
    return array.ndim == 3 and len(array) == 2


def _is_text(array: np.ndarray) -> bool:
    """Whether an array holds strings (rows,) or characters (rows, sites)."""
    return array.dtype.kind in "US" and array.ndim in (1, 2) and array.size > 0


def _stored(array: np.ndarray, name: str) -> Outcomes:
    if _is_text(array):
        return parse_outcomes([as_text(row) for row in array.tolist()], lambda row: f"{name}[{row}]")
    return notation.stored_numbers(array, name)


def _read_native(arrays: Mapping[str, Any], options: Options) -> RawShots:
    outcomes = as_array(arrays["outcomes"], "outcomes")
    if not outcomes.size:
        raise InputError("there are no shots: outcomes is empty")
    stored = _stored(outcomes, "outcomes")
    # Among zeros, a -1 is a fault and no eigenvalue.
    if stored.signed and ("measured" in arrays or not stored.values.all()):
        stored = stored._replace(signed=False)
    table = _native_table(arrays, outcomes.shape, options)
    setting = as_array(arrays["setting"], "setting") if "setting" in arrays else None
    counts = as_array(arrays["counts"], "counts") if "counts" in arrays else None
    return RawShots(
        "native",
        stored,
        table,
        setting,
        counts,
        place="outcomes[{}]".format,
        outcome0=1 if stored.signed else 0,
        strings=outcomes.dtype.kind in "US",
        slots=len(outcomes) if setting is None else 0,
        extras={name: as_array(arrays[name], name) for name in (*EXTRAS, *native.INPUTS) if name in arrays},
        coupling=arrays.get("coupling", ()),
        columns=_other_columns(arrays, records=len(outcomes)),
    )


def _native_table(
    arrays: Mapping[str, Any], outcomes_shape: tuple[int, ...], options: Options
) -> Settings | Labels | None:
    """The table of settings, if there is one. It stays as labels where its letters need interpreting."""
    bases = as_array(arrays.get("bases", ()), "bases")
    if bases.dtype.kind in "iu" and bases.shape == outcomes_shape:
        raise InputError(
            "`bases` holds numbers, and libraries number the Paulis differently; use letters, or give "
            f"{option('format', 'pennylane')} if 0, 1, 2 are X, Y, Z"
        )
    has_letters = bases.dtype.kind in "USO" and bases.size > 0
    if has_letters and (options.letters or bases.ndim == 2 or bases.dtype == object):
        safe_io.check_version(arrays, native.FORMAT_VERSION)
        if "angles" in arrays or "unitaries" in arrays or np.any(arrays.get("dim", 2) != np.array(2)):
            raise InputError("`bases` with letters of your own cannot stand beside another table or a `dim`")
        return labels_from_array(bases)
    return native.settings_from_arrays(arrays) if native.has_table(arrays) else None


def _other_columns(arrays: Mapping[str, Any], records: int) -> dict[str, Sequence[str]]:
    """As text, the arrays (records,) that are no part of the format."""
    columns: dict[str, Sequence[str]] = {}
    for key, value in arrays.items():
        if key not in native.SHOT_KEYS and hasattr(value, "shape"):
            array = np.asarray(value)
            if array.shape == (records,):
                columns[str(key)] = array.astype(str).tolist()
    return columns


def _read_named_shadow(arrays: Mapping[str, Any], recipe_keys: list[str]) -> RawShots:
    converted = {key: as_array(value, key) for key, value in arrays.items()}
    tables = {key: array for key, array in converted.items() if array.ndim > 1}
    if len(tables) == 1:
        (only,) = tables.values()
        if _is_shadow(only):
            return read_shadow(only[0], only[1])
    if not recipe_keys:
        # Only a recipe can be 2.
        recipe_keys = [key for key, array in tables.items() if (array == 2).any()]
    elif "bits" in tables:
        tables = {key: tables[key] for key in ("bits", recipe_keys[0]) if key in tables}
    if len(tables) != 2 or len(recipe_keys) != 1 or recipe_keys[0] not in tables:
        raise InputError(
            f"a PennyLane shadow needs the arrays `bits` and `recipes`, found {list(arrays)!r:.200}"
        )
    (recipes_key,) = recipe_keys
    (bits_key,) = tables.keys() - {recipes_key}
    raw = read_shadow(tables[bits_key], tables[recipes_key])
    raw.notes.append(f"The bits are `{bits_key}` and the recipes `{recipes_key}`.")
    return raw


def _read_randommeas(arrays: Mapping[str, Any]) -> RawShots:
    results = as_array(arrays["measurement_results"], "measurement_results")
    if results.ndim == 2:
        results = results[None]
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
    raw = _grouped("randommeas", results, settings)
    # Only the versions that store 1 and 2, or ±1, show which value is which.
    if results.max() == 2 or results.min() == -1:
        raw.outcome0 = 1
    return raw


def _grouped(format: str, results: np.ndarray, settings: Settings | None) -> RawShots:
    """From outcomes (settings, shots, sites). Which value means outcome 0 is left open."""
    rows, shots_each, sites = results.shape
    return RawShots(
        format,
        notation.stored_numbers(results.reshape(rows * shots_each, sites), "outcomes"),
        settings,
        setting=np.arange(rows).repeat(shots_each),
        place=lambda i: f"setting {i // shots_each}, shot {i % shots_each}",
        outcome0=None,
        strings=False,
        table_order="paired",
        slots=rows,
    )
