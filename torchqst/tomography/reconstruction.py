"""From pure fits to a chosen model and the verdict on it: the order in which models are tried."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchqst import tuning
from torchqst.figures.noise_bound import certify
from torchqst.measurement.design import describe
from torchqst.models import chain
from torchqst.training import selection, wide
from torchqst.training.admixtures import Grown
from torchqst.training.ansatz import Ansatz
from torchqst.training.dense_fit import beyond_chance, held_at_zero
from torchqst.training.lbfgs import Fit, polish
from torchqst.training.leftover_noise import own_noise
from torchqst.training.noise_search import noisy_bond, simplest_noise
from torchqst.training.problem import Problem
from torchqst.training.pure_search import mean_nll, missing_weight
from torchqst.training.selection import Contest
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.assessment import Assessment, assess
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.decision import (
    Allowed,
    admixture_finding,
    entanglement_finding,
    judge,
    no_order_finding,
    noise_finding,
    with_hidden_phase,
)
from torchqst.verdict.hidden_phases import hidden_phase, superpositions
from torchqst.wording.remarks import Choice

_ALIKE = 0.02  # A model without bursts may stand in for one with them up to this −ln F² between the two.
_FEW_FOR_QUICK_TESTS = 4  # Up to so many sites, mixed fits are so cheap that they are always tried.


@dataclass(frozen=True)
class Reconstruction:
    """The chosen model.

    Attributes:
        pure: The best pure state, from which later fits go on.
        likeliest: The model with the highest likelihood, whatever its price.
        smoothest: The chosen model with bursts if they were fitted, from which corrections start.
        choice: Why it is pure or mixed, if there was a choice.
        alternatives: Richer noise models that the shots do not clearly reject.
    """

    fit: Fit
    assessment: Assessment
    pure: chain.Chain
    likeliest: Ansatz
    smoothest: Ansatz
    choice: Choice | None = None
    alternatives: Sequence[Ansatz] = ()

    @property
    def wide(self) -> bool:
        """Whether the bonds were too wide to fit the noise together with the core."""
        return self.choice is Choice.WIDE


def choose(problem: Problem, searched: list[Fit]) -> Reconstruction:
    """Given the fits of `search`, choose between pure and mixed as the options allow, and judge it."""
    pure = searched[0]
    if problem.beyond:
        assessment = assess(pure.ansatz, problem.schedule, problem.design, wrong=True)
        assessment = replace(assessment, findings=(no_order_finding(problem.beyond),))
        return Reconstruction(pure, assessment, pure.ansatz.core, pure.ansatz, pure.ansatz)
    if selection.too_wide_for_noise(problem, pure.ansatz):
        return _wide(problem, pure.ansatz.core)

    capped = _capped(problem, pure.ansatz)
    quick, settled = _without_a_contest(problem, searched, capped)
    if quick and settled:
        return quick
    found = _by_contest(problem, searched, quick, capped)
    if quick and quick.fit.ansatz.admixed and problem.schedule.gain(quick.fit, found.fit) > 0:
        return quick
    return found


def _by_contest(
    problem: Problem, searched: list[Fit], quick: Reconstruction | None, capped: Finding | None
) -> Reconstruction:
    """The winner among the families of noise, with its admixtures. `quick` stands if the pure model wins."""
    pure = searched[0]
    contest = selection.hold_contest(problem, pure)
    likeliest = selection.likeliest([pure, *contest.fits])
    if contest.winner is pure:
        found = quick or _admixed_pure(problem, searched)
        found = found or _pure(problem, searched, None, Choice.NO_BETTER_MIXED, contest.alternatives)
        return found if found.fit.ansatz.admixed else replace(found, likeliest=likeliest)
    if not problem.mixed:
        found = _pure(problem, searched, noise_finding(contest.winner.ansatz))
        return replace(found, likeliest=likeliest)
    if selection.held_back(problem, contest.winner.ansatz):
        found = _wide(problem, contest.winner.ansatz.core)
        if problem.schedule.gain(found.fit, contest.winner) > 0:
            return found
    return _mixed(problem, pure, contest, capped)


def _without_a_contest(
    problem: Problem, searched: list[Fit], capped: Finding | None
) -> tuple[Reconstruction | None, bool]:
    """The pure model with any admixtures where quick tests speak for it, and whether they settle it."""
    pure = searched[0].ansatz
    shots = problem.schedule.shots
    if problem.options.model == "mixed":
        return None, False
    # A noise model would pass missing entanglement off as mixture.
    if capped or pure.parameters > tuning.TOO_UNCERTAIN * shots.total:
        return _pure(problem, searched, capped), True
    # Random settings show any noise to the quick tests. Designed ones may not.
    if not problem.design.random or shots.sites <= _FEW_FOR_QUICK_TESTS:
        return None, False
    if problem.noise(pure).evidence >= tuning.NOISE_EVIDENCE:
        if problem.mixed:
            return None, False
        noisy = selection.likeliest(simplest_noise(problem.schedule, pure.core))
        return _pure(problem, searched, noise_finding(noisy)), True

    if admixed := _admixed_pure(problem, searched):
        # Several admixtures may stand in for one family, and other noise may show beside a single one.
        model = admixed.fit.ansatz
        single = len(model.strings) + len(model.others) == 1 and admixed.assessment.verdict != "misfit"
        return admixed, single or not problem.mixed
    found = _pure(problem, searched, None, Choice.NO_NOISE_SEEN)
    if not problem.mixed:
        return found, True
    # Aimed settings can show errors about one axis long before the other tests do.
    hinted = problem.design.aimed and certify(found.assessment).evidence > tuning.HINTED_NOISE_EVIDENCE
    return found, found.assessment.verdict != "misfit" and not hinted


def _admixed_pure(problem: Problem, searched: list[Fit]) -> Reconstruction | None:
    """The pure fit with its admixtures, or the finding that it lacks them; None if the shots show none."""
    pure = searched[0]
    grown = selection.with_admixtures(problem, pure)
    fit = grown.fit
    if fit is pure:
        if grown.left_out is None:
            return None
        return _pure(problem, searched, admixture_finding(grown.left_out.share, _allowed(problem)))
    if not problem.mixed:
        share = 1 - math.exp(TangentSpace(fit.ansatz, problem.schedule.shots).home.log_purity / 2)
        found = _pure(problem, searched, admixture_finding(share, _allowed(problem)))
        return replace(found, likeliest=fit.ansatz)
    return _judged(problem, pure, Contest(fit, [fit], []), grown, fit, None)


def _pure(
    problem: Problem,
    searched: list[Fit],
    misfit: Finding | None,
    choice: Choice | None = None,
    alternatives: Sequence[Ansatz] = (),
) -> Reconstruction:
    best, *restarts = searched
    fit = best
    if problem.mixed and problem.noise(best.ansatz).evidence > tuning.NOISE_EVIDENCE:
        # The search left it rough, since a mixed fit was to follow.
        fit = problem.schedule.settle(best.ansatz)
    rivals = [*(other.ansatz for other in restarts), *alternatives]
    assessment = assess(fit.ansatz, problem.schedule, problem.design, rivals, wrong=bool(misfit))
    assessment = judge(assessment, _allowed(problem), misfit)
    likeliest = selection.likeliest([fit, best])
    return Reconstruction(fit, assessment, best.ansatz.core, likeliest, fit.ansatz, choice, alternatives)


def _mixed(problem: Problem, pure: Fit, contest: Contest, capped: Finding | None) -> Reconstruction:
    plain, bursty = selection.finalists(problem, contest)
    chosen = problem.schedule.better(plain, bursty)
    contest = contest._replace(fits=[*contest.fits, bursty])
    grown = selection.best_admixed(problem, chosen, contest.fits)
    if grown.fit is not chosen:
        contest = contest._replace(alternatives=[])
        plain = bursty = grown.fit
        if len((without_bursts := plain.ansatz.without_bursts()).channels) < len(plain.ansatz.channels):
            plain = polish(without_bursts, problem.schedule.shots)
    # Bursts seldom change the shot noise of the rest, and would make its refits four times as dear.
    alike = plain is grown.fit or _distance(plain, grown.fit, problem) < _ALIKE
    found = _judged(problem, pure, contest, grown, plain if alike else grown.fit, capped)
    return replace(found, smoothest=bursty.ansatz)


def _distance(first: Fit, second: Fit, problem: Problem) -> float:
    """−ln F² between two mixed fits."""
    ours, theirs = (
        TangentSpace(fit.ansatz, problem.schedule.shots, operators=True) for fit in (first, second)
    )
    return ours.home.separation(theirs.home)[0]


def _judged(
    problem: Problem, pure: Fit, contest: Contest, grown: Grown, plain: Fit, capped: Finding | None
) -> Reconstruction:
    """A mixed model with its verdict. `plain` stands in for it in the refits."""
    rivals = superpositions(plain.ansatz)
    assessment = assess(plain.ansatz, problem.schedule, problem.design, rivals, wrong=bool(capped))
    if contest.dense:
        assessment = _beside_dense(assessment, plain, contest.dense)
    misfit = capped
    if grown.left_out:
        # Mixing in a share ε of another state moves a model by about ε².
        distance = grown.left_out.share**2
        assessment = assessment.widened("an admixture left out", distance, distance)
        if distance > assessment.variance:
            misfit = misfit or admixture_finding(grown.left_out.share, _allowed(problem))
    assessment = judge(assessment, _allowed(problem), misfit)
    # White noise alone dephases nothing, and leaves a loose phase for the refits to find.
    if not assessment.findings and (plain.ansatz.channels or plain.ansatz.kraus > 1):
        core = plain.ansatz.core if plain.ansatz.kraus == 1 else pure.ansatz.core
        unseen = hidden_phase(core, problem.schedule.shots, np.random.default_rng(0))
        assessment = with_hidden_phase(assessment, unseen)
    return Reconstruction(
        fit=grown.fit,
        assessment=assessment,
        pure=pure.ansatz.core,
        likeliest=selection.likeliest([*contest.fits, grown.fit]),
        smoothest=grown.fit.ansatz,
        choice=Choice.MIXED_WON if problem.options.model == "auto" else Choice.MIXED_ASKED_FOR,
        alternatives=contest.alternatives,
    )


def _wide(problem: Problem, core: chain.Chain) -> Reconstruction:
    """A noisy state with wide bonds. Its shot noise is that of its core under white noise."""
    schedule = problem.schedule
    shots = schedule.shots
    white = wide.fit_core(schedule, core)
    sharp = shots.sharpened()
    design = problem.design if len(sharp) == len(shots) else describe(sharp.shots)
    assessment = assess(white.ansatz, replace(schedule, shots=sharp), design)

    if wide.fits_in_memory(white.ansatz):
        ansatz = wide.with_local_noise(schedule, white.ansatz)
        left_over = own_noise(ansatz, wide.affordable(shots, ansatz, schedule.rng))
        # Noise that the fit of the core took for white can tilt every site by up to its own rate.
        tilt = tuning.TILT_COST * math.log1p(-min(white.ansatz.white_noise, 0.9)) ** 2 / shots.sites
        assessment = replace(assessment.widened("noise taken for white", 0, tilt), local=left_over)
        fit = Fit(ansatz, mean_nll(ansatz, shots))
        misfit = None
    else:
        fit = white
        misfit = Finding.of(Cause.TOO_WIDE, bond=int(assessment.space.bonds.max()))
    assessment = judge(assessment, _allowed(problem), misfit)
    return Reconstruction(fit, assessment, white.ansatz.core, fit.ansatz, fit.ansatz, Choice.WIDE)


def _beside_dense(assessment: Assessment, own: Fit, dense: Fit) -> Assessment:
    """Widened by what the likeliest of all mixed states gains on this fit, or by that state's bias."""
    shots = assessment.space.shots.total
    if own is dense:
        # Eigenvalues that are held at 0 push the others away from the truth, alike in every refit.
        bias = assessment.variance * held_at_zero(dense, shots).mean()
        return assessment.widened("eigenvalues held at 0", bias, bias / 2)
    nats, error = beyond_chance(dense, own, shots)
    per_nat = assessment.variance / own.ansatz.parameters
    return assessment.widened("what the dense fit gains", per_nat * nats, per_nat * error)


def _allowed(problem: Problem) -> Allowed:
    return Allowed(problem.mixed, problem.schedule.max_bond, noisy_bond(problem.schedule))


def _capped(problem: Problem, pure: Ansatz) -> Finding | None:
    """The finding that the largest bond allowed is too small, if it is."""
    schedule = problem.schedule
    if max(chain.bonds(pure.core), default=0) < schedule.max_bond:
        return None
    missing = missing_weight(pure, schedule)
    above_shot_noise = missing.weight * schedule.shots.total > pure.parameters
    if above_shot_noise and missing.stands_out(problem.noise(pure).share):
        return entanglement_finding(missing, pure, _allowed(problem))
    return None
