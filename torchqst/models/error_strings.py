"""Errors that strike a few chosen sites at once, however far apart those are."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from torchqst.models.channels import Channel
from torchqst.models.operators import hermitian_basis

# Sites in rising order, each with the number of its error in `unitary_errors`.
ErrorString = tuple[tuple[int, int], ...]

QUBIT_LETTERS = "IZXY"
_UNIT = 2.0  # About one setting in eight shows a given error.


@cache
def unitary_errors(dim: int) -> np.ndarray:
    """(q², q, q) orthogonal unitaries, the identity first. For qubits they are the `QUBIT_LETTERS`."""
    if dim == 2:
        return math.sqrt(2) * hermitian_basis(2)
    clock = np.exp(2j * np.pi * np.arange(dim) / dim)
    return np.array([np.roll(np.diag(clock**z), x, 0) for x in range(dim) for z in range(dim)])


@cache
def error_maps(dim: int) -> np.ndarray:
    """(q², q², q², q²) the map ρ → W_a·ρ·W_b† of `unitary_errors` at [a, b], in `hermitian_basis`."""
    errors = unitary_errors(dim)
    basis = hermitian_basis(dim)
    return np.einsum("xus,ast,ytv,buv->abxy", basis, errors, basis, errors.conj(), optimize=True)


def followed_by(first: ErrorString, second: ErrorString, dim: int) -> ErrorString:
    """The product of two strings, up to a phase."""
    errors = unitary_errors(dim)
    letters = dict(first)
    for site, letter in second:
        product = errors[letter] @ errors[letters.get(site, 0)]
        letters[site] = int(np.abs(np.einsum("ast,st->a", errors.conj(), product)).argmax())
    return tuple((site, letter) for site, letter in sorted(letters.items()) if letter)


@dataclass(frozen=True)
class ErrorStrings(Channel):
    """Each of some `strings` happens now and then. The square of its value is its odds.

    A string on several sites holds a state of the memory from its first site to its last. So strings that
    overlap exclude one another, and those that do not are independent.
    """

    strings: tuple[ErrorString, ...]
    sites: int

    key = "strings"

    @property
    def name(self) -> str:
        return "one particular error" if len(self.strings) == 1 else f"{len(self.strings)} particular errors"

    @property
    def memory(self) -> int:
        return 1 + max(self._memory_states())

    def chances(self) -> np.ndarray:
        """(strings,) how often each happens, where none excludes it."""
        odds = self.values**2
        return odds / (1 + odds)

    def kraus(self, values: torch.Tensor, dim: int) -> torch.Tensor:
        errors = unitary_errors(dim)
        shape = (self.sites, self.memory, self.memory, 1 + len(self.strings), dim, dim)
        fixed = np.zeros(shape, complex)
        fixed[:, 0, 0, 0] = errors[0]
        # Each value multiplies the operator on its string's first site.
        starts = np.zeros((len(self.strings), *shape), complex)
        for number, (string, state) in enumerate(zip(self.strings, self._memory_states(), strict=True)):
            letters = dict(string)
            first, last = min(letters), max(letters)
            starts[number, first, 0, state, 1 + number] = errors[letters[first]]
            for site in range(first + 1, last + 1):
                state_after = 0 if site == last else state
                fixed[site, state, state_after, 0] = errors[letters.get(site, 0)]
        return torch.from_numpy(fixed) + torch.tensordot(values + 0j, torch.from_numpy(starts), 1)

    def unit(self, sites: int, dim: int) -> float:
        return _UNIT

    def _memory_states(self) -> list[int]:
        """For each string, the lowest state of the memory that is free on its bonds; 0 if it needs none."""
        held: dict[int, set[int]] = {}
        states = []
        for string in self.strings:
            bonds = set(range(string[0][0], string[-1][0]))
            state = 1 if bonds else 0
            while bonds & held.setdefault(state, set()):
                state += 1
            held[state] |= bonds
            states.append(state)
        return states
