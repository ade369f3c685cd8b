"""From recorded shots to a chosen model and the verdict on it."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from torchqst import limits
from torchqst.errors import InputError
from torchqst.estimation import shadows
from torchqst.estimation.assessment import Assessment, Finding, assess
from torchqst.estimation.certificate import certify
from torchqst.estimation.consistency import Inconsistency, compare_settings
from torchqst.estimation.design import Design, describe
from torchqst.estimation.entanglement import Missing, find_missing
from torchqst.estimation.goodness import listable
from torchqst.estimation.misfit import NOISE_EVIDENCE, Noise, own_noise
from torchqst.estimation.verdict import (
    TOO_UNCERTAIN,
    Allowed,
    entanglement_finding,
    judge,
    noise_finding,
    too_wide_finding,
)
from torchqst.estimation.virtual import BATCH_PRECISION
from torchqst.kernels.simd import announcing
from torchqst.likelihood.packed import Compute, PackedShots
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.shots import Shots, merged
from torchqst.models import chain
from torchqst.training import wide
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import PRECISION, Fit, polish
from torchqst.training.noise_search import affords_dense, fit_mixed, noisy_bond, simplest_noise, with_bursts
from torchqst.training.schedule import ROUGH_PASSES, SEARCH_BOND, Progress, Schedule, silent
from torchqst.training.tangent import TangentSpace
from torchqst.training.truncation import prune

MODELS = ("auto", "pure", "mixed")
_SHADOW_SHOTS = 500  # With fewer, the error bars of estimates that need no model cannot be believed.
_SMALL_DATA = 100_000  # Below so many records times sites, five more searches take about a second.
# The nats by which a mixed model must win, after its price: to overrule `pure`; usually; and where the
# settings could hide noise.
_OVERRULING, _MARGIN, _LENIENT_MARGIN = 6.0, 2.5, 1.0
_PLAIN_NOISE = 60  # Nats of evidence at which a pure model has no chance under `auto`.
# A purification of low rank can choose its own directions, and so gains by chance up to this many nats more
# for each parameter than its price.
_FREE_CHOICE = 0.7
_AGREEMENT = 0.1  # Nats a shot within which two searches have found one optimum. A wrong site costs more.
_GLANCE = 20_000  # So many records, or a third of them, show a missing bond beside plain noise.
_TILT = 0.25  # A tilt by the rate r costs r²/4 of F² on each site.
_HINT = 2.0  # Nats of evidence that are worth the time of a mixed fit.
_NOT_REJECTED = -15.0  # A richer model that loses less than this, after its price, could still be the truth.


@dataclass(frozen=True)
class Options:
    """What a user may say about a fit. `readout` is (sites, q, q)."""

    model: str = "auto"
    max_bond: int | None = None
    readout: np.ndarray | None = None
    seed: int = 0
    replicas: int = 0
    compute: Compute = field(default_factory=Compute)

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"unknown model {self.model!r}; choose {', '.join(MODELS)}")
        store = functools.partial(object.__setattr__, self)
        if self.max_bond is not None:
            store("max_bond", limits.whole("the largest bond", self.max_bond, 1, limits.MAX_BOND))
        store("seed", limits.whole("the seed", self.seed, 0, 2**63))
        store("replicas", limits.whole("the number of replicas", self.replicas, 0, 10_000))
        if self.replicas == 1:
            raise InputError("one replica has no spread; ask for none, or for at least 2")


@dataclass(frozen=True)
class Problem:
    """Shots made ready: the schedule that trains on them, and what needs them all in one place.

    Attributes:
        purities: Model-free purities of the first sites, with their errors.
        compared: The test of whether the settings agree with one another.
        mixed: Whether the model may be mixed.
        fair: Whether a classical shadow of all the sites can be useful.
        shots: The shots with equal records merged, if that shadow, a deviance or bounds may need them.
    """

    schedule: Schedule
    design: Design
    purities: list[tuple[float, float]]
    compared: Inconsistency | None
    mixed: bool
    fair: bool
    shots: Shots | None
    _noise: dict[Ansatz, Noise] = field(default_factory=dict)

    @classmethod
    def of(cls, shots: Shots, options: Options, progress: Progress = silent) -> "Problem":
        """Randomness depends only on the seed and the number of shots, so a resumed run repeats itself."""
        shots, apparatus = merged(shots), Apparatus.of(shots.settings, options.readout, shots.calibration)
        packed = PackedShots(shots, apparatus, options.compute)
        packed.stride(min(SEARCH_BOND, options.max_bond or SEARCH_BOND))
        rng = np.random.default_rng([options.seed, shots.total])
        design = describe(shots)
        # The checks that need no model take whole shots, whose sites are read one by one.
        plain: Shots | None = None if packed.listed else shots
        if shots.measured is not None:
            complete = shots.measured.all(1)
            plain = shots.select(complete) if 2 * shots.counts @ complete > shots.total else None
        own = design if plain is shots or plain is None else describe(plain)
        fair = plain is not None and own.isotropic and plain.total >= _SHADOW_SHOTS
        purities = shadows.block_purities(plain, own, apparatus, rng) if plain and fair else []
        fair = fair and shots.sites <= shadows.MOST_SITES and plain is shots
        blind = design.blind_pair is not None and plain is shots
        kept = shots if fair or listable(shots) or blind else None
        schedule = Schedule(packed, rng, options.max_bond or limits.MAX_BOND, progress)
        return cls(
            schedule,
            design,
            purities,
            compare_settings(plain, rng.spawn(1)[0]) if plain else None,
            options.model != "pure",
            fair,
            kept,
        )

    def noise(self, ansatz: Ansatz) -> Noise:
        """`own_noise` of a model, which several steps of a fit ask for."""
        if ansatz not in self._noise:
            self._noise[ansatz] = own_noise(ansatz, self.schedule.shots)
        return self._noise[ansatz]

    def after(self, trained: int) -> "Problem":
        """Converge well within what the shots past `trained` can gain, so that R_succ measures just that."""
        precision = min(
            PRECISION, max(PRECISION / 100, BATCH_PRECISION * (1 - trained / self.schedule.shots.total))
        )
        return replace(self, schedule=replace(self.schedule, precision=precision))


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


def search(problem: Problem, start: chain.Chain | None = None, fresh: bool = True) -> list[Fit]:
    """Pure fits, best first: one that goes on from `start`, and one from scratch if `fresh`.

    A local optimum looks like noise, and designed settings have many of them, so both earn more tries.
    """
    schedule, packed = problem.schedule, problem.schedule.shots

    if not packed.sharp and not packed.listed and problem.mixed and problem.design.random:
        # Readout error needs operators. It is only more noise to a search, which amplitudes make far cheaper.
        sharp = replace(problem, schedule=replace(schedule, shots=packed.sharpened()), _noise={})
        found = search(sharp, start, fresh)[0]
        if wide.too_wide(schedule, found.ansatz.core):
            return [found]
        start, fresh = found.ansatz.core, False
    # The dense fit needs no good start.
    dense = (problem.design.isotropic or packed.listed) and affords_dense(schedule)
    rough_will_do = problem.mixed and (problem.design.random or dense)

    def plain(core: chain.Chain) -> bool:
        return rough_will_do and problem.noise(Ansatz(core)).evidence > _PLAIN_NOISE

    def settled(core: chain.Chain) -> Fit:
        """A pure fit spends most of its time on imitating noise, so where that is plain it stays rough."""
        if plain(core := schedule.relax(core)):
            rough = polish(Ansatz(prune(core, packed.total)), packed, limit=ROUGH_PASSES)
            # With very many shots, a state that has yet to converge looks noisy too.
            if problem.noise(rough.ansatz).evidence > _PLAIN_NOISE:
                return rough
            core = rough.ansatz.core
        return schedule.settle(Ansatz(core))

    fits = [] if start is None else [settled(start)]
    if fresh or start is None:
        fits.append(settled(first := schedule.explore()))
        evidence = min(problem.noise(fit.ansatz).evidence for fit in fits)
        small = len(packed) * packed.sites < _SMALL_DATA
        noisy = rough_will_do and evidence > _PLAIN_NOISE and (dense or not small)
        for _ in range((5 if small else 2) * (evidence > NOISE_EVIDENCE or not problem.design.random)):
            other = schedule.explore()
            if noisy and abs(_nll(Ansatz(other), packed) - _nll(Ansatz(first), packed)) < _AGREEMENT:
                break
            fits.append(settled(other))

    def only_noise_is_left(ansatz: Ansatz) -> bool:
        noise = problem.noise(ansatz)
        if noise.evidence < 4 * NOISE_EVIDENCE:
            return False
        some = replace(schedule, shots=packed.sample(max(_GLANCE, len(packed) // 3), schedule.rng))
        return not _missing(ansatz, some).stands_out(noise.share)

    best = functools.reduce(schedule.better, fits)
    return [schedule.improve(best, only_noise_is_left), *(fit for fit in fits if fit is not best)]


def choose(problem: Problem, searched: list[Fit], model: str) -> Reconstruction:
    """Given the fits of `search`, choose between pure and mixed as `model` allows, and judge the result."""
    schedule, design, packed = problem.schedule, problem.design, problem.schedule.shots
    pure, *restarts = searched
    core = pure.ansatz.core
    if model != "pure" and design.random and pure.ansatz.parameters < TOO_UNCERTAIN * packed.total:
        noisy = model == "mixed" or not packed.sharp or problem.noise(pure.ansatz).evidence > _PLAIN_NOISE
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
    if (
        chosen.ansatz.kraus == 1
        and design.random
        and max(chain.bonds(chosen.ansatz.core), default=1) >= allowed.noisy_bond < allowed.bond
    ):
        other = _choose_wide(problem, chosen.ansatz.core)
        if schedule.gain(other.fit, chosen) > 0:
            return other
    chosen, bursty = (chosen, chosen) if choosy.lenient else _offer_bursts(schedule, chosen, fits)
    # Bursts hardly change the shot noise of the rest, and would make its refits four times as dear.
    assessment = assess(chosen.ansatz, schedule, design, (), bool(capped))
    for fit in fits:
        assessment = assessment.beside(chosen, fit) if fit.ansatz.dense else assessment
    assessment = judge(assessment, allowed, capped)
    likeliest = _likeliest([*fits, bursty])
    return Reconstruction(
        schedule.better(chosen, bursty), assessment, core, alternatives, likeliest, bursty.ansatz, why
    )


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
        fit, assessment = Fit(ansatz, _nll(ansatz, packed)), replace(assessment.widened(0, tilt), local=left)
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


def _nll(ansatz: Ansatz, shots: PackedShots) -> float:
    with torch.no_grad():
        return -shots.mean(ansatz.model(canonical=False)(shots).numpy())


def _likeliest(fits: Sequence[Fit]) -> Ansatz:
    return min(fits, key=lambda fit: fit.nll).ansatz


def _missing(pure: Ansatz, schedule: Schedule) -> Missing:
    return find_missing(TangentSpace(pure, schedule.shots.sharpened()), schedule.rng)


def _capped(pure: Fit, schedule: Schedule, noise_share: float, allowed: Allowed) -> Finding | None:
    """The finding that the largest bond allowed is too small, if it is."""
    if max(chain.bonds(pure.ansatz.core), default=0) < schedule.max_bond:
        return None
    missing = _missing(pure.ansatz, schedule)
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
