"""From the rates of a circuit's faults to the loss of each gate and site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchqst import tuning
from torchqst.diagnosis.budget import KINDS, Budget, JointError, SiteFault
from torchqst.diagnosis.fault_list import Stage
from torchqst.diagnosis.gate_errors import GateError
from torchqst.diagnosis.posterior import Posterior
from torchqst.diagnosis.turns import Turns
from torchqst.diagnosis.unknowns import Pattern, Unknowns
from torchqst.models.paulis import LETTERS

_CLEAR_ERRORS = 2.0  # A source stands out if it does so by this many standard errors.
_CORRELATED = 0.5  # Sources whose signals have a lower squared correlation are never called alike.
_SHARING = 0.2  # Nor are those with a lower share than this of the cell that they stand out in.
_EXCEPTIONAL = 9  # A cell whose variance is so many times the usual one stands out.


class Rates(NamedTuple):
    """What an engine has found. The posterior's first amounts are those of the `unknowns`.

    Attributes:
        usual: The variances of the posterior's prior without its tails.
        costs: (faults,) the −ln F² that a unit rate of each costs, and `slopes` what a little more would.
        turns: The rotations that stand out.
        turned: (sources,) the −ln F² that those cost, and `uncounted` (sources,) what the rates lack of it.
        decay: (sites,) the −ln F² that a separate look at each site puts down to decay.
        bursts: The −ln F² of errors that strike many sites at once.
        other_states: That of states that are made in place of the target.
    """

    unknowns: Unknowns
    posterior: Posterior
    usual: np.ndarray
    costs: np.ndarray
    slopes: np.ndarray
    turns: Turns
    turned: np.ndarray
    uncounted: np.ndarray
    decay: np.ndarray
    bursts: float = 0.0
    other_states: float = 0.0


def attribute(found: Rates, square: float, qubits: Sequence[int]) -> tuple[Budget, tuple[GateError, ...]]:
    """Errors multiply, so each source has that share of the lost F² which it has of −ln F²."""
    unknowns = found.unknowns
    faults = unknowns.faults
    sites = len(found.decay)
    blamed, rates, errors = _by_source(found)
    scale = (1 - square) / max(rates.sum() + found.bursts + found.other_states, 1e-12)
    alike = _alike(found, blamed)

    gates = np.array(list(faults.gates), int)
    stands_out = np.zeros(len(rates), bool)
    for group, factor in ((gates, tuning.BAD_GATE), (np.arange(sites), tuning.BAD_SITE)):
        stands_out[group] = _stand_out(rates[group], errors[group], factor)
    stands_out &= scale * rates > tuning.BLAME_LOSS

    gate_errors = []
    for source in gates[np.argsort(-rates[gates], kind="stable")].tolist():
        gate = faults.gates[source]
        gate_errors.append(
            GateError(
                gate=gate.name,
                qubits=tuple(qubits[wire] for wire in gate.wires),
                index=gate.index,
                loss=float(scale * rates[source]),
                error=float(scale * errors[source]),
                alike=tuple(faults.gates[other].index for other in alike[source] if other in faults.gates),
                rate=float(-np.expm1(-rates[source])),
                stands_out=bool(stands_out[source]),
            )
        )

    kinds = _kinds(found, blamed, rates[:sites])
    site_faults = []
    for site in range(sites):
        rotation, rotation_error = found.turns.at_end(site)
        site_faults.append(
            SiteFault(
                site,
                float(scale * rates[site]),
                float(scale * errors[site]),
                KINDS[kinds[site].argmax()] if stands_out[site] else None,
                rotation,
                rotation_error,
                alike=tuple(other for other in alike[site] if other < sites and stands_out[site]),
            )
        )

    joint_errors = []
    clear = (rates > tuning.BLAME_ERRORS * errors)[faults.source]
    for fault in np.flatnonzero(faults.at(Stage.SPECTATORS, Stage.CROSSTALK) & clear):
        rate = rates[faults.source[fault]]
        letters = "".join(LETTERS[letter] for letter in faults.letters[fault])
        pair = tuple(qubits[wire] for wire in faults.wires[fault])
        joint_errors.append(JointError(pair, letters, float(-np.expm1(-2 * rate) / 2), float(scale * rate)))

    rotation_loss, dephasing, decay, depolarising = (scale * kinds.sum(0)).tolist()
    coherent = np.minimum(found.turned, rates)[gates].sum()
    elsewhere = rates[sites:].sum() - rates[gates].sum()
    budget = Budget(
        rotation=rotation_loss,
        dephasing=dephasing,
        decay=decay,
        depolarising=depolarising,
        correlated=float(scale * (elsewhere + found.bursts)),
        white=0.0,
        sites=tuple(site_faults),
        coherent=float(scale * coherent),
        other_states=float(scale * found.other_states),
        joint_errors=tuple(error for error in joint_errors if error.loss > tuning.BLAME_LOSS),
        gates=float(scale * (rates[gates].sum() - coherent)),
    )
    return budget, tuple(gate_errors)


def source_rates(found: Rates) -> np.ndarray:
    """(sources,) the −ln F² of each."""
    return _by_source(found)[1]


def _by_source(found: Rates) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """What a unit amount costs each source (sources, unknowns), their −ln F² (sources,), and its errors."""
    unknowns = found.unknowns
    own = slice(len(unknowns))
    amounts = found.posterior.amounts[own]
    variances = found.posterior.variances[own]
    expected = unknowns.expected(amounts)
    owners = unknowns.owners(expected, variances)
    blamed = unknowns.blamed(owners, found.costs)
    rates = (blamed @ amounts).clip(0) + found.uncounted

    known = np.square(unknowns.blamed(owners, found.slopes) @ found.posterior.root[:, own].T).sum(1)
    # No shot can tell how a cell's amount is divided among its sources.
    cells = unknowns.pattern == Pattern.CELL
    parts = blamed[:, cells]
    divided = (parts.multiply(parts.sum(0)) - parts.power(2)) @ (amounts**2 + expected.unknowns)[cells]
    return blamed, np.maximum(rates, found.turned), np.sqrt(known + divided.clip(0))


def _stand_out(rates: np.ndarray, errors: np.ndarray, factor: float) -> np.ndarray:
    """Whether each of some rates is clearly more than this multiple of the typical one."""
    if not len(rates):
        return np.empty(0, bool)
    typical = np.quantile(rates, 0.5, method="lower")
    return (rates - _CLEAR_ERRORS * errors > factor * typical) & (rates > tuning.BLAME_ERRORS * errors)


def _alike(found: Rates, blamed: sparse.csr_array) -> list[list[int]]:
    """For each source, the others that could have caused what is put down to it, likeliest first."""
    unknowns = found.unknowns
    whole = np.flatnonzero(unknowns.pattern == Pattern.SOURCE)
    owner = unknowns.owner[whole]

    # What the shots say of an excess on each source, where all else is as usual.
    usual = Posterior(found.posterior.information, found.usual)
    columns = usual.information.matrix[:, whole]
    explained = usual.root @ columns
    precision = columns[whole] - explained.T @ explained
    pull = usual.information.pull[whole] - usual.amounts @ columns
    sizes = np.sqrt(precision.diagonal().clip(1e-12))
    correlations = (precision / sizes / sizes[:, None]).clip(0) ** 2
    signals = (pull / sizes).clip(0) ** 2
    # A source's faults are seldom even, and then another's may fit nearly as well by chance.
    nearly = signals > tuning.ALIKE_SHARE * signals[:, None] - 2 * tuning.ALIKE_NATS
    likeness = np.zeros((len(unknowns.faults.sources),) * 2)
    likeness[np.ix_(owner, owner)] = correlations * (correlations > _CORRELATED) * nearly

    own = slice(len(unknowns))
    exceptional = found.posterior.variances[own] > _EXCEPTIONAL * found.usual[own]
    exceptional &= (unknowns.pattern == Pattern.CELL) & (found.posterior.amounts[own] > 0)
    parts = blamed[:, exceptional].toarray()
    sharing = parts > _SHARING * parts.max(0, initial=0)
    for group in sharing.T:
        likeness[np.ix_(group, group)] += 1

    np.fill_diagonal(likeness, 0)
    return [np.argsort(-row, kind="stable")[: np.count_nonzero(row)].tolist() for row in likeness]


def _kinds(found: Rates, blamed: sparse.csr_array, rates: np.ndarray) -> np.ndarray:
    """(sites, 4) the −ln F² (sites,) of each by `KINDS`. Errors about one axis count as dephasing."""
    unknowns = found.unknowns
    sites = len(rates)
    rotation = np.minimum(found.turned[:sites], rates)
    decay = np.minimum(found.decay * (found.decay > tuning.BLAME_LOSS), rates - rotation)
    left = rates - rotation - decay
    isotropic = np.isin(unknowns.pattern, (Pattern.SOURCE, Pattern.WIRE, Pattern.ALL_SITES))
    depolarising = (blamed[:sites] @ (found.posterior.amounts[: len(unknowns)] * isotropic)).clip(0, left)
    return np.column_stack([rotation, left - depolarising, decay, depolarising])
