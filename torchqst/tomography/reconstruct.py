"""From pure fits to a chosen model and the verdict on it."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from threadpoolctl import ThreadpoolController

from torchqst.estimation.assessment import Assessment, Finding, assess, overrules
from torchqst.estimation.certificate import certify
from torchqst.estimation.design import describe
from torchqst.estimation.entanglement import find_missing
from torchqst.estimation.misfit import NOISE_EVIDENCE, own_noise
from torchqst.estimation.verdict import (
    TOO_UNCERTAIN,
    Allowed,
    entanglement_finding,
    judge,
    noise_finding,
    too_wide_finding,
)
from torchqst.kernels.simd import announcing
from torchqst.models import chain
from torchqst.tomography.problem import Options as Options
from torchqst.tomography.problem import Problem
from torchqst.tomography.searching import PLAIN_NOISE, mean_nll, missing_weight
from torchqst.training import wide
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit
from torchqst.training.noise_search import fit_mixed, noisy_bond, simplest_noise, with_bursts
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace

# The nats by which a mixed model must win, after its price: to overrule `pure`; usually; and where the
# settings could hide noise.
_OVERRULING, _MARGIN, _LENIENT_MARGIN = 6.0, 2.5, 1.0
# A purification of low rank can choose its own directions, and so gains by chance up to this many nats more
# for each parameter than its price.
_FREE_CHOICE = 0.7
_TILT = 0.25  # A tilt by the rate r costs r²/4 of F² on each site.
_HINT = 2.0  # Nats of evidence that are worth the time of a mixed fit.
_NOT_REJECTED = -15.0  # A richer model that loses less than this, after its price, could still be the truth.


@dataclass(frozen=True)
class Reconstruction:
    """The chosen model.

    Attributes:
        pure: The best pure state, from which later fits go on.
        alternatives: Richer noise models that the shots do not clearly reject.
        likeliest: The model with the highest likelihood, whatever its price.
        smoothest: The chosen model with bursts if they were fitted, from which corrections start.
        why: A sentence on the choice between pure and mixed.
        wide: Whether the bonds were too wide to fit the noise together with the core.
    """

    fit: Fit
    assessment: Assessment
    pure: chain.Chain
    alternatives: list[Ansatz]
    likeliest: Ansatz
    smoothest: Ansatz
    why: str
    wide: bool = False


def choose(problem: Problem, searched: list[Fit], model: str) -> Reconstruction:
    """Given the fits of `search`, choose between pure and mixed as `model` allows, and judge the result."""
    schedule, design, packed = problem.schedule, problem.design, problem.schedule.shots
    pure, *restarts = searched
    core = pure.ansatz.core
    if problem.beyond:
        assessment = replace(assess(pure.ansatz, schedule, design, (), True), findings=(problem.beyond,))
        return Reconstruction(pure, assessment, core, [], pure.ansatz, pure.ansatz, "")
    if model != "pure" and design.random and pure.ansatz.parameters < TOO_UNCERTAIN * packed.total:
        noisy = model == "mixed" or not packed.sharp or problem.noise(pure.ansatz).evidence > PLAIN_NOISE
        if noisy and wide.too_wide(schedule, core):
            return _choose_wide(problem, core)
    noise = problem.noise(pure.ansatz)
    allowed, fits = Allowed(model != "pure", schedule.max_bond, noisy_bond(schedule)), [pure]
    others, capped = [fit.ansatz for fit in restarts], _capped(pure, schedule, noise.share, allowed)

    def stay_pure(misfit: Finding | None, why: str = "", noisy: Sequence[Ansatz] = ()) -> Reconstruction:
        fit = schedule.settle(pure.ansatz) if problem.mixed and noise.evidence > NOISE_EVIDENCE else pure
        assessment = judge(
            assess(fit.ansatz, schedule, design, [*others, *noisy], bool(misfit)), allowed, misfit
        )
        return Reconstruction(fit, assessment, core, list(noisy), _likeliest([fit, *fits]), fit.ansatz, why)

    found = None
    if model != "mixed":
        # A noise model would pass missing entanglement off as mixture.
        if capped or pure.ansatz.parameters > TOO_UNCERTAIN * packed.total:
            return stay_pure(capped)
        # Random settings show any noise to the quick tests. Designed ones may not, and small fits are cheap.
        quick = design.random and packed.sites > 4
        if quick and noise.evidence < NOISE_EVIDENCE:
            found = stay_pure(
                None, "A pure model explains the shots: neither white nor local noise predicts them better."
            )
            # Aimed settings can show errors about one axis long before the other tests do.
            hinted = design.aimed and problem.mixed and certify(found.assessment).evidence > _HINT
            if (found.assessment.verdict != "misfit" and not hinted) or model == "pure":
                return found
        elif quick and model == "pure":
            return stay_pure(
                noise_finding(min(simplest_noise(schedule, core), key=lambda fit: fit.nll).ansatz)
            )
    # Where some observables were never measured, the simpler model is no safer a guess than the richer.
    choosy = replace(schedule, lenient=design.blind_pair is not None)
    fits = fit_mixed(choosy, core)
    gain = choosy.gain(fits[0], pure)
    margin = _OVERRULING if model == "pure" else _LENIENT_MARGIN if choosy.lenient else _MARGIN
    chosen = fits[0] if model == "mixed" or gain > margin else pure
    alternatives = [
        fit.ansatz for fit in fits if fit.nll < chosen.nll and schedule.gain(fit, chosen) > _NOT_REJECTED
    ]
    if chosen is pure:
        why = "No mixed model explains the shots better, for its parameters, than this pure one."
        return replace(found, likeliest=_likeliest(fits)) if found else stay_pure(None, why, alternatives)
    if model == "pure":
        return stay_pure(noise_finding(chosen.ansatz))
    why = "A mixed model was asked for."
    if model == "auto":
        why = "A mixed model was chosen, since it explains the shots clearly better than any pure one found."
    if design.random and not problem.process and _held_back(chosen.ansatz, schedule, allowed):
        other = _choose_wide(problem, chosen.ansatz.core)
        if schedule.gain(other.fit, chosen) > 0:
            return other
    chosen, bursty = (chosen, chosen) if choosy.lenient else _offer_bursts(schedule, chosen, fits)
    dense = next((fit for fit in fits if fit.ansatz.dense), None)
    local = functools.reduce(schedule.better, (fit for fit in (*fits, bursty) if fit.ansatz.kraus == 1))
    if dense and overrules(dense, local, packed.total):
        chosen = bursty = dense
    # Bursts hardly change the shot noise of the rest, and would make its refits four times as dear.
    assessment = assess(chosen.ansatz, schedule, design, (), bool(capped))
    assessment = judge(assessment.beside(chosen, dense) if dense else assessment, allowed, capped)
    likeliest = _likeliest([*fits, bursty])
    return Reconstruction(
        schedule.better(chosen, bursty), assessment, core, alternatives, likeliest, bursty.ansatz, why
    )


def _held_back(noisy: Ansatz, schedule: Schedule, allowed: Allowed) -> bool:
    """Whether the cap on the bonds of operators may have cost a noisy fit something."""
    if noisy.kraus > 1 or not max(chain.bonds(noisy.core), default=1) >= allowed.noisy_bond < allowed.bond:
        return False
    # Where the cap is just enough, a wide fit would spend minutes on bonds that imitate the local noise.
    return not noisy.channels or find_missing(TangentSpace(noisy, schedule.shots), schedule.rng).stands_out(0)


def _choose_wide(problem: Problem, core: chain.Chain) -> Reconstruction:
    """A noisy state with wide bonds. Its shot noise is that of its core under white noise."""
    schedule, packed = problem.schedule, problem.schedule.shots
    fit = white = wide.fit_core(schedule, core)
    sharp = replace(schedule, shots=packed.sharpened())
    assessment = assess(
        white.ansatz,
        sharp,
        describe(sharp.shots.shots) if len(sharp.shots) != len(packed) else problem.design,
    )
    # Noise that the fit of the core took for white can tilt every site by up to its own rate.
    tilt = _TILT * math.log1p(-min(white.ansatz.white_noise, 0.9)) ** 2 / packed.sites
    limit = None if wide.fits_in_memory(white.ansatz) else too_wide_finding(assessment.space.bonds.max())
    if limit is None:
        ansatz = wide.with_local_noise(schedule, white.ansatz)
        left = own_noise(ansatz, wide.affordable(packed, ansatz, schedule.rng))
        fit, assessment = (
            Fit(ansatz, mean_nll(ansatz, packed)),
            replace(assessment.widened(0, tilt), local=left),
        )
    why = (
        "A mixed model was chosen. Its bonds are wide, so its noise was fitted last, to a part of the shots."
    )
    assessment = judge(assessment, Allowed(True, schedule.max_bond, noisy_bond(schedule)), limit)
    return Reconstruction(fit, assessment, white.ansatz.core, [], fit.ansatz, fit.ansatz, why, wide=True)


def _offer_bursts(schedule: Schedule, chosen: Fit, fits: Sequence[Fit]) -> tuple[Fit, Fit]:
    """The chosen fit and the same with bursts. Local noise with bursts may beat a general purification."""
    if chosen.ansatz.kraus == 1:
        return chosen, with_bursts(schedule, chosen) or chosen
    local = functools.reduce(schedule.better, (fit for fit in fits if fit.ansatz.channels))
    bursty = with_bursts(schedule, local, chosen)
    handicap = (
        0 if chosen.ansatz.dense else _FREE_CHOICE * (chosen.ansatz.parameters - local.ansatz.parameters)
    )
    return (local, bursty) if bursty and schedule.gain(bursty, chosen) > -handicap else (chosen, chosen)


def _likeliest(fits: Sequence[Fit]) -> Ansatz:
    return min(fits, key=lambda fit: fit.nll).ansatz


def _capped(pure: Fit, schedule: Schedule, noise_share: float, allowed: Allowed) -> Finding | None:
    """The finding that the largest bond allowed is too small, if it is."""
    if max(chain.bonds(pure.ansatz.core), default=0) < schedule.max_bond:
        return None
    missing = missing_weight(pure.ansatz, schedule)
    if missing.stands_out(noise_share) and missing.weight * schedule.shots.total > pure.ansatz.parameters:
        return entanglement_finding(missing, pure.ansatz, allowed)
    return None


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Announce any compiling, and hold BLAS to one thread until the job ends.

    Its matrices here are tiny, and its idle threads spin on the cores that the kernels need.
    """
    with _libraries().limit(limits=1, user_api="blas"), announcing():
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
