"""One linear step that frees a fidelity or a purity from the noise family that was fitted.

A model of independent errors counts one faulty gate as several faults. So the true state is written as the
model plus small rates, of either sign, of every Pauli error on one or two neighbouring sites. With s a shot's
scores for those errors, I the mean of s·sᵀ under the model and c the slopes of the wanted number,

    correction = mean over the measured shots of s·(I + ridge)⁻¹c,

and its scatter over the shots is its error. Nothing is held positive, so nothing is biased towards mixture.
Maximising the likelihood over those rates would bring the bias back.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from torchqst import tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.likelihood.packing import pack
from torchqst.likelihood.scores import ERRORS_PER_SITE, Surroundings, error_slopes
from torchqst.measurement.design import Design
from torchqst.measurement.devices import measure
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.bursts import BURST_BOND, Bursts
from torchqst.models.channels import LocalChannel
from torchqst.models.network import Network
from torchqst.models.operators import hermitian_basis
from torchqst.models.pure import MPSBornMachine
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace

_SIMULATED, _PER_ERROR = 30_000, 25  # Shots for I: those measured up to so many, and so many an error.
_SPOILT = 0.6  # The share of them that get an error. The rest keep every weight below 2.5.
_AT_ONCE = 2e6  # Sites of all simulated shots that are held at once, which is about 100 MB.
_KEPT_SCORES = 1e8  # More scores than this are computed twice, to save memory.
# Up to so many sites I is solved whole. A longer chain is solved in stretches of so many, each with such a
# margin on either side, so that the cost stays linear in the sites.
_WHOLE, _STRETCH, _MARGIN = 128, 48, 10
# The measured shots' share of I, by the number of sites. It keeps one very unlikely shot from deciding the
# step, but shortens the step on every site alike: a share of 0.2 raises an F² of 0.91 by 0.004. On a long
# chain that bias adds up, while the noise averages.
_OBSERVED = ([50, 90], [0.05, 0.0])
_LOOSEST_RATE = 0.02  # The ridge is a prior of this width on each rate, far above any that a gate has.
_LEAST_RIDGE = 2e-3  # Below this the simulated I is noise.
_USUAL_RATE = 2e-3  # What a model misses of one rate at 1% gate error. It counts where the ridge hides it.
_HEDGE, _HEDGE_LIMITS = 0.12, (0.005, 0.1)  # Noise to add: this share of the model's, within these limits.
_STAY = (0.3, 0.95)  # Bursts that are shorter leave errors on two sites rare, and longer ones those on one.
GUIDE_BOND = 16  # A target that only gives directions is cut to this bond, since its operators cost D⁴.
_SMALL_STEP = 0.3  # Past this share of a number, as near an overlap of 0, the step goes on linearly.


class Corrected(NamedTuple):
    """A number about the measured state, the error that the noise rates give it, and what it may lack."""

    value: float
    error: float
    lacking: float = 0.0

    def off_the_chain(self) -> "Corrected":
        """The same for a state whose gates also join sites that are no neighbours along the chain."""
        return self._replace(lacking=tuning.SCATTERED_FAULTS * special.entr(min(max(self.value, 0.0), 1.0)))


class Stretch(NamedTuple):
    """The errors of some sites, and those with their neighbours', as rows of the scores."""

    own: slice
    wide: slice


def correct(
    ansatz: Ansatz,
    shots: PackedShots,
    design: Design,
    targets: Sequence[MPSBornMachine],
    rng: np.random.Generator,
) -> list[Corrected]:
    """The purity, then the F² with each target, starting from a mixed model of two or more qubits."""
    ansatz = _hedged(ansatz, TangentSpace(ansatz, shots).home.log_purity)
    state, model = TangentSpace(ansatz, shots).home, ansatz.model()
    guides, reach = [guide(target) for target in targets], _reach(shots)
    slopes = np.stack(
        [2 * error_slopes(state, state, reach), *(error_slopes(state, t, reach) for t in guides)], 1
    )

    stretches, effects, kept = _stretches(shots.sites), shots.engine(True).effects, {}
    records, counts = np.arange(len(shots.shots)), shots.counts[shots.mine]

    def observed(part: Surroundings) -> list[np.ndarray]:
        scores = part.error_scores(_reach(shots))
        if len(records) * len(slopes) < _KEPT_SCORES:
            kept[part.records[0]] = scores
        return _products(scores, counts[part.records] / shots.total, stretches)

    ridge, weights = max(_LEAST_RIDGE, 1 / (shots.total * _LOOSEST_RATE**2)), np.empty_like(slopes)
    share, simulated = np.interp(shots.sites, *_OBSERVED), _information(state, model, shots, stretches, rng)
    measured = _summed(Surroundings.each(state, effects, records, observed)) if share else simulated
    for (own, wide), first, second in zip(stretches, measured, simulated, strict=True):
        information = share * shots.ranks.total(first) + (1 - share) * second
        solved = np.linalg.solve(information + ridge * np.eye(len(first)), slopes[wide])
        weights[own] = solved[own.start - wide.start : own.stop - wide.start]
    scored = (
        map(kept.pop, sorted(kept))
        if kept
        else Surroundings.each(state, effects, records, lambda part: part.error_scores(reach))
    )
    each = shots.gather(
        np.concatenate([scores.T @ weights.astype(np.float32) for scores in scored]).astype(float)
    )
    shifts = shots.counts @ each / shots.total
    hidden = np.square(_USUAL_RATE * ridge * weights).sum(0) + np.square(tuning.CORRECTION_REMAINDER * shifts)
    errors = np.sqrt([design.variance(column, shots.counts) for column in each.T] + hidden)
    with torch.no_grad():
        values = np.array([np.exp(state.log_purity), *(float(model.fidelity(t)) ** 2 for t in targets)])
    # Errors on different sites multiply, so a small step is taken in the logarithm.
    factors = np.exp((shifts / (values + 1e-300)).clip(-_SMALL_STEP, _SMALL_STEP))
    values = values * factors + shifts - values * np.log(factors)
    return [Corrected(*pair) for pair in zip(values.tolist(), (errors * factors).tolist(), strict=True)]


def guide(target: MPSBornMachine) -> Network:
    """A target as a chain of operators, with its bonds cut if they are large."""
    return Network.of(chain.schmidt_form(target.arrays(), [GUIDE_BOND] * target.sites)[0], True)


def _reach(shots: PackedShots) -> int:
    """How far apart two sites are that one gate spoils. In a process they are two inputs or two outputs."""
    return 2 if shots.apparatus.process and shots.sites > 2 else 1


def _hedged(ansatz: Ansatz, log_purity: float) -> Ansatz:
    """The state with a little more noise, which the step takes out again.

    Scores have heavy tails wherever a model makes an error much rarer than it is.
    """
    rate = np.clip(-_HEDGE * log_purity / 2, *_HEDGE_LIMITS) / len(ansatz.core)
    if ansatz.channels and isinstance(ansatz.channels[-1], Bursts):
        start, stay = np.sin(ansatz.channels[-1].values) ** 2
        ansatz, rate = replace(ansatz, channels=ansatz.channels[:-1]), rate + start
        return replace(ansatz, channels=(*ansatz.channels, Bursts.of(rate, np.clip(stay, *_STAY))))
    narrow = max(chain.bonds(ansatz.core)) <= BURST_BOND
    extra = Bursts.of(rate, 0.5) if narrow else LocalChannel(np.full((1, 1), rate**0.5))
    return replace(ansatz, channels=(*ansatz.channels, extra))


def _stretches(sites: int) -> list[Stretch]:
    parts = 1 if sites <= _WHOLE else math.ceil(sites / _STRETCH)
    ends, margin = (
        [ERRORS_PER_SITE * (sites * k // parts) for k in range(parts + 1)],
        ERRORS_PER_SITE * _MARGIN,
    )
    return [Stretch(slice(a, b), slice(max(0, a - margin), b + margin)) for a, b in itertools.pairwise(ends)]


def _products(scores: np.ndarray, weights: np.ndarray, stretches: Sequence[Stretch]) -> list[np.ndarray]:
    """Σ weights·s·sᵀ on each stretch, for scores (errors, records)."""
    scaled = scores * np.sqrt(weights, dtype=np.float32)
    return [scaled[wide] @ scaled[wide].T for _, wide in stretches]


def _summed(chunks: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    totals: list[np.ndarray] = []
    for parts in chunks:
        totals = totals or [np.zeros(part.shape) for part in parts]
        for total, part in zip(totals, parts, strict=True):
            total += part
    return totals


def _information(
    state: Network,
    model: BornMachine,
    shots: PackedShots,
    stretches: Sequence[Stretch],
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """I, from shots of the model in settings that are drawn from the measured ones.

    Rare errors weigh most in it. So most shots are given one error on purpose, and weighted to undo that.
    """
    errors, paulis = ERRORS_PER_SITE * shots.sites - 9, (2**0.5 * hermitian_basis(2)).astype(np.complex64)
    count = int(np.clip(_PER_ERROR * errors, min(_SIMULATED, shots.total), max(_SIMULATED, shots.total)))
    some = shots.sample(count, rng, everywhere=True)

    def weighted(part: Surroundings) -> list[np.ndarray]:
        scores = part.error_scores(_reach(shots))
        return _products(scores, 1 / (count * (1 + _SPOILT * scores.mean(0).clip(-1))), stretches)

    def simulated(size: int) -> list[np.ndarray]:
        drawn = rng.choice(len(some), size, p=some.counts / some.total)
        settings, measured = (
            some.shots.settings[some.shots.setting[drawn]],
            some.shots.extras(drawn).get("measured"),
        )
        # Of each twelve errors, three are on a site alone and nine on it and the next.
        spoilt, rows = settings.unitaries(np.complex64).copy(), np.flatnonzero(rng.random(size) < _SPOILT)
        site, kind = np.divmod(rng.integers(errors, size=len(rows)), ERRORS_PER_SITE)
        partner = site + _reach(shots)
        exists = (kind < 3) | (partner < shots.sites)
        spoilt[rows, site] @= paulis[exists * (1 + kind % 3)]
        spoilt[rows, np.minimum(partner, shots.sites - 1)] @= paulis[exists * (kind // 3)]
        outcomes = measure(model, Settings("unitaries", spoilt, 2), shots.apparatus, rng)
        effects = pack(Shots(outcomes, settings, measured=measured), shots.apparatus, True, np.float32)
        return _summed(Surroundings.each(state, effects, np.arange(size), weighted))

    batches = np.array_split(np.arange(count), math.ceil(count * shots.sites / _AT_ONCE))
    return _summed(simulated(len(batch)) for batch in batches)
