"""Errors that strike a few chosen sites at once, however far apart those are."""

from dataclasses import dataclass

import numpy as np
import torch

from torchqst.models.channels import Channel
from torchqst.models.unitary_errors import ErrorString, unitary_errors

_UNIT = 2.0  # About one setting in eight shows a given error.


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
