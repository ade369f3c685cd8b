"""The unknown rates of a list of faults, and what may be expected of them.

There are more faults than the shots can tell apart, so the unknowns are amounts of **patterns**: all the
faults of one gate in equal parts, one kind of fault on all gates, or one **cell** alone. A cell holds the
faults that act alike on the target. Each amount is expected to be small beside the device's typical error,
which is itself unknown, and `diagnosis/posterior.py` lets any of them be large.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchqst import tuning
from torchqst.diagnosis.fault_list import FaultList, Stage

_MOST_UNKNOWNS = (
    4000  # With more, the finer patterns are left out. Single cells still count in the error of F².
)

_SUSPECT = 2.5  # A gate that is so many times worse than usual has the same claim on a cell as a site.
_LONE_FAULT = 4.0  # One fault of a gate is seldom more than this multiple of all the others.
_AT_START = 0.1  # The claim of a wire's preparation.
_Columns = tuple[sparse.csr_array, np.ndarray]


class Pattern(IntEnum):
    """What an unknown is an amount of."""

    SOURCE = 0  # All faults of one source. For a wire, those at its end.
    WIRE = 1  # All faults of one wire after each of its gates.
    DEPHASING = 2  # Only Z of those.
    ALL_PAIRS = 3  # All sources on two wires.
    ALL_SITES = 4  # All sites.
    KIND = 5  # One kind of fault, such as XZ, in all sources that have it.
    PHASES = 6  # Only Z on either wire of one gate, and on both.
    COUPLER = 7  # All faults of all gates on one pair of wires, if it has several.
    CELL = 8


class Expected(NamedTuple):
    """The usual variances (unknowns,) of the amounts, and those (faults,) of each fault by itself."""

    unknowns: np.ndarray
    faults: np.ndarray


class Unknowns:
    """Amounts (unknowns,), from which the rates of the cells are `to_cells @ amounts`.

    Args:
        cell: (faults,) the cell of each fault, or −1 if it does no harm.
        least: The lowest typical error that is assumed of a source.

    Attributes:
        pattern: (unknowns,) the `Pattern` of each. Those of single cells come last.
        owner: (unknowns,) the source that each belongs to, or −1.
        members: (cells, faults) 1 where a fault is in a cell.
    """

    def __init__(self, faults: FaultList, cell: np.ndarray, least: float) -> None:
        self.faults = faults
        self.cell = cell
        self._least = least
        harmful = np.flatnonzero(cell >= 0)
        self.members = _matrix(cell[harmful], harmful, 1.0, (cell.max() + 1, len(faults)))

        listed = ~faults.at(Stage.START, Stage.SPECTATORS)
        self._share = listed / np.bincount(faults.source, listed).clip(1)[faults.source]
        parts = self._patterns()
        if sum(len(owners) for _, _, owners in parts) > _MOST_UNKNOWNS:
            parts = [part for part in parts if part[0] not in (Pattern.PHASES, Pattern.WIRE)]
        self._to_faults = sparse.hstack([matrix for _, matrix, _ in parts], "csr")
        self.pattern = np.concatenate([np.full(len(owners), pattern) for pattern, _, owners in parts])
        self.owner = np.concatenate([owners for _, _, owners in parts])
        self.to_cells = self.members @ self._to_faults

        cells = self.members.shape[0]
        self.with_cells = len(self.pattern) + cells <= _MOST_UNKNOWNS
        if self.with_cells:
            self.to_cells = sparse.hstack([self.to_cells, sparse.eye_array(cells)], "csr")
            self.pattern = np.append(self.pattern, np.full(cells, Pattern.CELL))
            self.owner = np.append(self.owner, np.full(cells, -1))

    def __len__(self) -> int:
        return len(self.pattern)

    @property
    def rarity(self) -> np.ndarray:
        """(unknowns,) the chance that each amount is far larger than usual."""
        of_cells = tuning.RARE_CELL * (self.pattern == Pattern.CELL)
        broad = (self.owner >= 0) | np.isin(self.pattern, (Pattern.ALL_SITES, Pattern.COUPLER))
        return np.where(broad, tuning.RARE_SOURCE, of_cells)

    def evenly(self, total: float, on_sites: float = 0.5) -> np.ndarray:
        """The amounts that spread a total rate evenly, with a share on the sites and the rest on pairs."""
        amounts = np.zeros(len(self))
        for pattern, share in ((Pattern.ALL_SITES, on_sites), (Pattern.ALL_PAIRS, 1 - on_sites)):
            own = self.pattern == pattern
            amounts[own] = share * total / max((self.to_cells @ own).sum(), 1)
        return amounts

    def expected(self, amounts: np.ndarray) -> Expected:
        """What is usual on a device whose typical errors are as these amounts say."""
        faults = self.faults
        broad = self._to_faults.shape[1]
        on_pair = np.array([len(wires) == 2 for wires in faults.sources])
        coupled = np.bincount(faults.source, faults.at(Stage.GATE, Stage.NEIGHBOURS)) > 0
        whole = np.isin(self.pattern[:broad], (Pattern.SOURCE, Pattern.ALL_PAIRS, Pattern.ALL_SITES))
        # The gates' kinds of fault can stand in for the sites' own, which must not feed on that.
        of_sites, of_pairs = (
            np.bincount(faults.source, self._to_faults @ (amounts[:broad] * counted))
            for counted in (whole, ~np.isin(self.pattern[:broad], (Pattern.WIRE, Pattern.DEPHASING)))
        )
        rates = np.where(on_pair, of_pairs, of_sites)
        of_pair = max(float(np.median(rates[coupled])) if coupled.any() else 0.0, self._least)
        of_site = max(float(np.median(rates[~on_pair])), tuning.SITE_BESIDE_GATE * of_pair, self._least)
        typical = np.where(on_pair, of_pair, of_site)

        share = np.where(self._share > 0, self._share, tuning.SITE_BESIDE_GATE)
        by_fault = (tuning.LOPSIDED * share * np.maximum(rates, typical)[faults.source]) ** 2
        spreads = {
            Pattern.SOURCE: tuning.SOURCE_SPREAD * typical[self.owner],
            Pattern.COUPLER: tuning.SOURCE_SPREAD * of_pair / 2,
            Pattern.PHASES: tuning.SOURCE_SPREAD * of_pair / 2,
            Pattern.WIRE: tuning.SITE_BESIDE_GATE * of_pair,
            Pattern.DEPHASING: tuning.SITE_BESIDE_GATE * of_pair,
            Pattern.ALL_PAIRS: 1.0,
            Pattern.ALL_SITES: tuning.SITE_BESIDE_GATE * of_pair if faults.gates else 1.0,
        }
        variances = np.select([self.pattern == pattern for pattern in spreads], list(spreads.values())) ** 2
        kinds = np.flatnonzero(self.pattern == Pattern.KIND)
        of_kind = self._to_faults[:, kinds]
        usual = (share * typical[faults.source]) @ of_kind / of_kind.sum(0)
        variances[kinds] = (tuning.KIND_SPREAD * usual) ** 2
        if self.with_cells:
            variances[broad:] = self.members @ by_fault
        return Expected(variances, by_fault)

    def owners(self, expected: Expected, variances: np.ndarray) -> sparse.csr_array:
        """(faults, unknowns) each fault's part of a unit amount, once the amounts have these variances.

        A cell's amount is shared as its faults are expected to vary, and by their claims beyond that.
        """
        if not self.with_cells:
            return self._to_faults
        cells = self.pattern == Pattern.CELL
        usual = expected.faults * (self.cell >= 0)
        beyond = (variances[cells] - expected.unknowns[cells]).clip(0)
        claims = self._claims(usual, beyond[self.cell])
        parts = usual + claims * (beyond / (self.members @ claims))[self.cell]
        shares = parts / (self.members @ parts)[self.cell]
        return sparse.hstack([self._to_faults, self.members.multiply(shares).T], "csr")

    def _claims(self, usual: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        """(faults,) how likely each is behind its cell's excess, from their variances (faults,).

        A site's claim is 1. A gate seldom has just one fault, so its claim grows with its other faults, and
        falls once the excess is far larger than all of those.
        """
        faults = self.faults
        claims = np.where(faults.at(Stage.START), _AT_START, 1.0) * (self.cell >= 0)
        of_gate = faults.at(Stage.GATE, Stage.NEIGHBOURS) & (self.cell >= 0)
        if of_gate.any():
            own = usual[of_gate]
            worse = own / np.median(own) / _SUSPECT**2
            room = _LONE_FAULT**2 * own / self._share[of_gate] ** 2
            claims[of_gate] = worse**2 * room / (room + beyond[of_gate])
        return claims

    def blamed(self, parts: sparse.csr_array, costs: np.ndarray) -> sparse.csr_array:
        """(sources, unknowns) what a unit amount costs each source, from `owners` and the costs (faults,)."""
        entries = parts.multiply(costs[:, None]).tocoo()
        owner = self.owner[entries.col]
        sources = np.where(owner >= 0, owner, self.faults.source[entries.row])
        return _matrix(sources, entries.col, entries.data, (len(self.faults.sources), len(self)))

    def _patterns(self) -> list[tuple[Pattern, sparse.csr_array, np.ndarray]]:
        """Each `Pattern` but that of cells, with its rates (faults, count) and its owners (count,)."""
        faults = self.faults

        def grouped(chosen: np.ndarray, labels: np.ndarray, rates: np.ndarray | None) -> _Columns:
            """One unknown for each label among the chosen faults. By default their rates add up to 1."""
            names, column, sizes = np.unique(labels[chosen], return_inverse=True, return_counts=True)
            entries = 1 / sizes[column] if rates is None else rates[chosen]
            return _matrix(np.flatnonzero(chosen), column, entries, (len(faults), len(names))), names

        def shared(chosen: np.ndarray, labels: np.ndarray, rates: np.ndarray) -> _Columns:
            matrix, names = grouped(chosen, labels, rates)
            return matrix, np.full(len(names), -1)

        on_pairs = faults.at(Stage.GATE, Stage.NEIGHBOURS)
        on_sites = faults.at(Stage.END)
        along = faults.at(Stage.GATE) & (faults.lone_wire >= 0)
        phases = faults.at(Stage.GATE) & np.isin(faults.letters, (0, 3)).all(1)
        _, coupler = np.unique(np.sort(faults.wires), axis=0, return_inverse=True)
        repeated = faults.at(Stage.GATE) & (np.bincount(coupler, self._share * on_pairs) > 1.5)[coupler]
        nothing = np.zeros(len(faults), int)
        kinds = 16 * faults.stage + faults.letters @ [4, 1]
        return [
            (Pattern.SOURCE, *grouped(self._share > 0, faults.source, None)),
            (Pattern.PHASES, *grouped(phases, faults.source, None)),
            (Pattern.WIRE, *grouped(along, faults.lone_wire, None)),
            (Pattern.DEPHASING, *grouped(along & phases, faults.lone_wire, None)),
            (Pattern.COUPLER, *shared(repeated, coupler, self._share)),
            (Pattern.ALL_PAIRS, *shared(on_pairs, nothing, self._share)),
            (Pattern.ALL_SITES, *shared(on_sites, nothing, self._share)),
            (
                Pattern.KIND,
                *shared(on_pairs | faults.at(Stage.END, Stage.SPECTATORS), kinds, np.ones(len(faults))),
            ),
        ]


def _matrix(
    rows: np.ndarray, columns: np.ndarray, entries: np.ndarray | float, shape: tuple[int, int]
) -> sparse.csr_array:
    return sparse.csr_array((np.broadcast_to(entries, rows.shape), (rows, columns)), shape)
