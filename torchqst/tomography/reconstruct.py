"""From recorded shots to a chosen model and the verdict on it."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import ThreadpoolController

from torchqst import limits
from torchqst.errors import InputError
from torchqst.estimation import shadows
from torchqst.estimation.assessment import Assessment, Finding, assess
from torchqst.estimation.design import Design, describe
from torchqst.estimation.misfit import NOISE_EVIDENCE, Noise, find_missing, own_noise
from torchqst.estimation.verdict import TOO_UNCERTAIN, entanglement_finding, judge, noise_finding
from torchqst.estimation.virtual import BATCH_PRECISION
from torchqst.likelihood.packed import Compute, PackedShots
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.settings import Settings
from torchqst.measurement.shots import Shots, merged
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import PRECISION, Fit
from torchqst.training.noise_search import fit_mixed, simplest_noise
from torchqst.training.schedule import SEARCH_BOND, Progress, Schedule, silent

MODELS = ("auto", "pure", "mixed")
_SHADOW_SHOTS = 500  # With fewer, the error bars of estimates that need no model cannot be believed.
_SMALL_DATA = 100_000  # Below so many records times sites, five more searches take about a second.
# The nats by which a mixed model must win, after its price: to overrule `pure`; usually; and where the
# settings could hide noise.
_OVERRULING, _MARGIN, _LENIENT_MARGIN = 6.0, 2.5, 1.0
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
        shadow: The shots, if a classical shadow of all their sites can be useful.
    """

    schedule: Schedule
    design: Design
    purities: list[tuple[float, float]]
    shadow: Shots | None
    _noise: dict[Ansatz, Noise] = field(default_factory=dict)

    @classmethod
    def of(cls, shots: Shots, options: Options, progress: Progress = silent) -> "Problem":
        """Randomness depends only on the seed and the number of shots, so a resumed run repeats itself."""
        shots, apparatus = merged(shots), Apparatus.of(shots.settings, options.readout)
        packed = PackedShots(shots, apparatus, options.compute)
        packed.stride(min(SEARCH_BOND, options.max_bond or SEARCH_BOND))
        rng = np.random.default_rng([options.seed, shots.total])
        design = describe(shots)
        fair = design.isotropic and shots.total >= _SHADOW_SHOTS
        return cls(
            Schedule(packed, rng, options.max_bond or limits.MAX_BOND, progress),
            design,
            shadows.block_purities(shots, design, apparatus, rng) if fair else [],
            shots if fair and shots.sites <= shadows.MOST_SITES else None,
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
        why: A sentence on the choice between pure and mixed.
    """

    fit: Fit
    assessment: Assessment
    pure: chain.Chain
    alternatives: list[Ansatz]
    why: str


def search(problem: Problem, start: chain.Chain | None = None, fresh: bool = True) -> list[Fit]:
    """Pure fits, best first: one that goes on from `start`, and one from scratch if `fresh`.

    A local optimum looks like noise, and designed settings have many of them, so both earn more tries.
    """
    schedule, packed = problem.schedule, problem.schedule.shots
    fits = [] if start is None else [schedule.settle(Ansatz(schedule.relax(start)))]
    if fresh or start is None:
        fits.append(schedule.settle(Ansatz(schedule.explore())))
        if (
            not problem.design.random
            or min(problem.noise(fit.ansatz).evidence for fit in fits) > NOISE_EVIDENCE
        ):
            tries = 5 if len(packed) * packed.sites < _SMALL_DATA else 2
            fits += [schedule.settle(Ansatz(schedule.explore())) for _ in range(tries)]

    def only_noise_is_left(ansatz: Ansatz) -> bool:
        noise = problem.noise(ansatz)
        if noise.evidence < 4 * NOISE_EVIDENCE:
            return False
        return not find_missing(ansatz.core, packed, schedule.rng).stands_out(noise.share)

    best = functools.reduce(schedule.better, fits)
    return [schedule.improve(best, only_noise_is_left), *(fit for fit in fits if fit is not best)]


def choose(problem: Problem, searched: list[Fit], model: str) -> Reconstruction:
    """Given the fits of `search`, choose between pure and mixed as `model` allows, and judge the result."""
    schedule, design, packed = problem.schedule, problem.design, problem.schedule.shots
    pure, *restarts = searched
    core, noise = pure.ansatz.core, problem.noise(pure.ansatz)
    others, capped = [fit.ansatz for fit in restarts], _capped(pure, schedule, noise.share)

    def stay_pure(misfit: Finding | None, why: str = "", noisy: Sequence[Ansatz] = ()) -> Reconstruction:
        assessment = judge(assess(pure.ansatz, schedule, design, [*others, *noisy], bool(misfit)), misfit)
        return Reconstruction(pure, assessment, core, list(noisy), why)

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
            if found.assessment.verdict != "misfit" or model == "pure":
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
        return found or stay_pure(None, why, alternatives)
    if model == "pure":
        return stay_pure(noise_finding(chosen.ansatz))
    why = "A mixed model was asked for."
    if model == "auto":
        why = (
            f"A mixed model was chosen: it explains the shots better than the best pure one, by "
            f"{gain:,.0f} nats after the price of its parameters."
        )
    assessment = judge(assess(chosen.ansatz, schedule, design, (), bool(capped)), capped)
    return Reconstruction(chosen, assessment, core, alternatives, why)


def _capped(pure: Fit, schedule: Schedule, noise_share: float) -> Finding | None:
    """The finding that the largest bond allowed is too small, if it is."""
    if max(chain.bonds(pure.ansatz.core), default=0) < schedule.max_bond:
        return None
    missing = find_missing(pure.ansatz.core, schedule.shots, schedule.rng)
    if missing.stands_out(noise_share) and missing.weight * schedule.shots.total > pure.ansatz.parameters:
        return entanglement_finding(missing, pure.ansatz, schedule.max_bond)
    return None


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Load the compiled kernels, and hold BLAS to one thread until the job ends.

    Its matrices here are tiny, and its idle threads spin on the cores that the kernels need.
    """
    with _prepared().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _prepared() -> ThreadpoolController:
    rng = np.random.default_rng(0)
    shots = Shots(rng.integers(2, size=(8, 3)), Settings.random("pauli", 8, 3, seed=rng))
    schedule = Schedule(PackedShots(shots), rng)
    schedule.settle(Ansatz(schedule.relax(chain.random_chain([2, 2], 2, rng))))
    return ThreadpoolController()
