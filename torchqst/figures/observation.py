"""A list of wanted observables, evaluated on a model and on its resampled copies."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import as_array
from torchqst.models.base import BornMachine
from torchqst.models.observables import PAULI, Local, Observables, check_sites, parse_pauli
from torchqst.models.rotations import spin_operators

Question = Callable[[Local], Any]
# The place of each answer in the output, such as ("pauli", "X0 Z3") or ("entropy",).
Questions = dict[tuple[str, ...], Question]


def questions(
    model: BornMachine,
    pauli: Iterable[str],
    operators: Mapping[str, Mapping[int, Any]],
    correlation: Iterable[str],
    reduced: Iterable[str | Sequence[int]],
    purity: Iterable[str | Sequence[int]],
    entropy: bool,
    pairs: Iterable[str | Sequence[int]] = (),
) -> Questions:
    """The arguments of `observe`, checked against a model."""
    out: Questions = {}
    for text in pauli:
        if model.dim != 2:
            raise InputError(f"Pauli strings need qubits, but the sites have dimension {model.dim}")
        out["pauli", text] = _sum(parse_pauli(text, model.sites))
    for name, factors in operators.items():
        where = check_sites(list(factors), model.sites, f"the operator {name!r}")
        out["operators", name] = _sum([(1.0, {k: _matrix(factors[k], model.dim, name) for k in where})])
    for letter in correlation:
        out["correlation", letter] = _method("correlations", axis_operator(letter, model.dim))
    for kind, lists in (("reduced", reduced), ("purity", purity), ("pairs", pairs)):
        for sites in lists:
            if not isinstance(sites, Iterable):
                raise InputError(
                    f"{kind} takes a list of lists of sites, such as [[0, 2]]; got {sites!r} in it"
                )
            label = sites if isinstance(sites, str) else ",".join(map(str, sites))
            chosen = _site_list(label, model.sites)
            if kind == "pairs" and len(chosen) != 2:
                raise InputError(f"a pair is two sites, such as 0,1; got {label!r}")
            for name in ("negativity", "concurrence")[: 1 + (model.dim == 2)] if kind == "pairs" else (kind,):
                out[name, label] = _method(name, chosen)
    if entropy:
        out["renyi2",] = _method("entropies", 2)
        if Observables(*model.purification()).pure and not model.order:
            out["entropy",] = _method("entropies", 1)
            out["schmidt",] = _method("spectra", max(model.bond_dimensions, default=1))
    return out


def answers(wanted: Questions, state: Local, copies: Iterable[Local]) -> dict[str, Any]:
    """Each value, with its root-mean-square change over the copies as `error`, or None if there are none."""
    values = {place: question(state) for place, question in wanted.items()}
    squares, count = dict.fromkeys(wanted, 0.0), 0
    for other in copies:
        count += 1
        for place, question in wanted.items():
            squares[place] = squares[place] + abs(question(other) - values[place]) ** 2
    out: dict[str, Any] = {"pauli": {}, "purity": {}}
    for place, value in values.items():
        entry = {"value": value, "error": (squares[place] / count) ** 0.5 if count else None}
        if place[0] == "purity":
            entry["renyi2"] = -math.log2(max(value, 1e-300)) + 0.0
        (out.setdefault(place[0], {}) if len(place) == 2 else out)[place[-1]] = entry
    return out


def axis_operator(letter: str, dim: int) -> np.ndarray:
    """The (q, q) Pauli matrix X, Y or Z of a qubit, or that spin component of a larger site."""
    if letter.upper() not in ("X", "Y", "Z"):
        raise InputError(f"a correlation needs the letter X, Y or Z, got {letter!r}")
    return PAULI[letter.upper()] if dim == 2 else spin_operators(dim)["XYZ".index(letter.upper())]


def _method(name: str, argument: Any) -> Question:
    return lambda state: getattr(state, name)(argument)


def _sum(terms: Sequence[tuple[float, Mapping[int, np.ndarray]]]) -> Question:
    hermitian = all(np.allclose(a, a.conj().T) for _, factors in terms for a in factors.values())

    def question(state: Local) -> complex:
        value = sum(weight * state.product(factors) for weight, factors in terms)
        return value.real if hermitian else value

    return question


def _matrix(values: Any, dim: int, name: str) -> np.ndarray:
    matrix = as_array(values, name)
    if matrix.shape != (dim, dim) or matrix.dtype.kind not in "iufc" or not np.isfinite(matrix).all():
        raise InputError(
            f"the factors of {name!r} must be finite ({dim}, {dim}) matrices, got {matrix.shape}"
        )
    return matrix


def _site_list(text: str, sites: int) -> list[int]:
    chosen: list[int] = []
    for part in text.replace(",", " ").split():
        first, _, last = part.partition("-")
        if not (first.isdecimal() and (last or first).isdecimal() and len(part) < 16) or part.endswith("-"):
            raise InputError(f"cannot read the sites {text!r}; write them like 0,2 or 3-7")
        low, high = (check_sites([int(end)], sites, repr(text))[0] for end in (first, last or first))
        chosen += range(low, high + 1) if low <= high else range(low, high - 1, -1)
    return check_sites(chosen, sites, repr(text))
