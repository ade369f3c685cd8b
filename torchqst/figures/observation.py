"""The observables that a user asks for, as questions that any state can answer."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.settings import as_array
from torchqst.measurement.shadow import Direct
from torchqst.models.base import BornMachine
from torchqst.models.observables import PAULI, Local, Observables, check_sites, parse_pauli
from torchqst.models.rotations import spin_operators


class Question(NamedTuple):
    """A function of a state.

    Attributes:
        shots: If a plain mean can answer it, how many shots bear on the term that has fewest.
        size: The most that it can be.
        variance: That of a single shot which measures just this, where it is known.
    """

    ask: Callable[[Local], Any]
    shots: Callable[[Direct], float] | None = None
    size: float = 1.0
    variance: Callable[[Local], float] = lambda _: 0.0


# Where an answer stands in the output, such as ("pauli", "X0 Z3") or ("entropy",).
Place = tuple[str, ...]
Questions = dict[Place, Question]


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
        out["pauli", text] = sum_of_products(parse_pauli(text, model.sites))
    for name, factors in operators.items():
        where = check_sites(list(factors), model.sites, f"the operator {name!r}")
        out["operators", name] = sum_of_products(
            [(1.0, {k: _matrix(factors[k], model.dim, name) for k in where})]
        )
    for letter in correlation:
        out["correlation", letter] = _method("correlations", axis_operator(letter, model.dim), spans=2)
    for label, chosen in _site_lists("reduced", reduced, model.sites):
        out["reduced", label] = _method("reduced", chosen)
    for label, chosen in _site_lists("purity", purity, model.sites):
        out["purity", label] = _method("purity", chosen, spans=len(chosen))
    for label, chosen in _site_lists("pairs", pairs, model.sites):
        if len(chosen) != 2:
            raise InputError(f"a pair is two sites, such as 0,1; got {label!r}")
        out |= pair_questions(label, chosen, model.dim)
    if entropy:
        out["renyi2",] = _method("entropies", 2)
        if Observables(*model.purification()).pure and not model.order:
            out["entropy",] = _method("entropies", 1)
            out["schmidt",] = _method("spectra", max(model.bond_dimensions, default=1))
    return out


def pair_questions(label: str, pair: Sequence[int], dim: int) -> Questions:
    """How entangled two sites are."""
    names = ("negativity", "concurrence") if dim == 2 else ("negativity",)
    return {(name, label): _method(name, pair) for name in names}


def axis_operator(letter: str, dim: int) -> np.ndarray:
    """The (q, q) Pauli matrix X, Y or Z of a qubit, or that spin component of a larger site."""
    if letter.upper() not in ("X", "Y", "Z"):
        raise InputError(f"a correlation needs the letter X, Y or Z, got {letter!r}")
    return PAULI[letter.upper()] if dim == 2 else spin_operators(dim)["XYZ".index(letter.upper())]


def sum_of_products(terms: Sequence[tuple[float, Mapping[int, np.ndarray]]]) -> Question:
    """The mean of a sum, each of whose terms is a number and a (q, q) operator on each of some sites."""
    hermitian = all(np.allclose(a, a.conj().T) for _, factors in terms for a in factors.values())

    def ask(state: Local) -> complex:
        value = sum(weight * state.product(factors) for weight, factors in terms)
        return value.real if hermitian else value

    def size(weight: float, factors: Mapping[int, np.ndarray]) -> float:
        return abs(weight) * math.prod(float(np.linalg.norm(factor, 2)) for factor in factors.values())

    def shots(direct: Direct) -> float:
        return min(direct.shots_of(factors) for _, factors in terms)

    def variance(state: Local) -> float:
        total = 0.0
        for weight, factors in terms:
            square = state.product({site: factor.conj().T @ factor for site, factor in factors.items()})
            total += weight**2 * max(0.0, square.real - abs(state.product(factors)) ** 2)
        return total

    return Question(ask, shots, sum(size(*term) for term in terms), variance)


def _method(name: str, argument: Any, spans: int | None = None) -> Question:
    """`spans` is the number of sites that it looks at together, if a plain mean can answer it."""
    return Question(
        lambda state: getattr(state, name)(argument),
        (lambda direct: direct.shots_on(spans)) if spans else None,
    )


def _site_lists(
    kind: str, lists: Iterable[str | Sequence[int]], sites: int
) -> Iterator[tuple[str, list[int]]]:
    """Each list of sites, with its label."""
    for one in lists:
        if not isinstance(one, Iterable):
            raise InputError(f"{kind} takes a list of lists of sites, such as [[0, 2]]; got {one!r} in it")
        label = one if isinstance(one, str) else ",".join(map(str, one))
        yield label, _site_list(label, sites)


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
