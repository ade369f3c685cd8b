"""Where the verdict is decided: the checks between a fit and `trusted`, and the order of their findings.

`judge` runs the checks on the refits of a model. `after_tests` then adds what the tests of fit have found.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from torchqst import tuning
from torchqst.training.ansatz import Ansatz
from torchqst.training.missing_weight import Missing
from torchqst.training.problem import MissedLinks
from torchqst.verdict.assessment import Assessment
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.rival_states import Rival

_FLAT = 1e-3  # A valley with less stiffness is not measured at all, and explains any mirror image too.
_TIE = 0.5  # States within so many nats tie...
_DISTINCT = 0.002  # ...and matter from this −ln F² on.
_MOSTLY_WHITE = 0.7  # Noise is called white if that accounts for this share of the lost purity.
_DOUBTFUL_SHOTS = 3  # A fit whose refits scatter widely needs this many times the usual least shots.


class Allowed(NamedTuple):
    """What the fit was free to try, so that no advice names what was just done.

    Attributes:
        mixed: Whether mixed models were allowed.
        bond: The user's cap on the bonds.
        noisy_bond: The cap for models with local noise, which may be lower.
    """

    mixed: bool
    bond: int
    noisy_bond: int


def judge(assessment: Assessment, allowed: Allowed, misfit: Finding | None = None) -> Assessment:
    """The assessment with all that stands in the way of trust, most serious first; a `misfit` is known."""
    if too_few := too_few_shots(assessment):
        return replace(assessment, findings=(too_few,))
    misfit = misfit or missing_entanglement(assessment, allowed) or unexplained_noise(assessment, allowed)
    rival = other_states_fit(assessment)
    if assessment.design.blind_pair is None:
        found = [misfit, rival]
    else:
        # Settings that are blind to something are the first thing to mend, and make a fit look noisy.
        found = [rival, misfit, unmeasured_observables(assessment)]
    if not any(found) and assessment.quantiles.high > tuning.TOO_UNCERTAIN:
        found = [_rival_finding(Cause.LOOSE, assessment.quantiles.middle, assessment)]
    return replace(assessment, findings=tuple(filter(None, found)))


def after_tests(
    assessment: Assessment, failed_test: Finding | None, failed_check: Finding | None
) -> Assessment:
    """The assessment with a failed test of fit, or a failed check against an estimate without a model."""
    if failed_test:
        # Counts that disagree make any model look noisy or entangled, so their cause comes first.
        return replace(assessment, findings=(failed_test, *assessment.findings))
    if failed_check and not assessment.findings:
        return replace(assessment, findings=(failed_check,))
    return assessment


def with_missed_links(assessment: Assessment, missed: MissedLinks | None) -> Assessment:
    """The assessment with the strong correlations that the model lacks, unless a cap explains that."""
    if missed is None or assessment.has(Cause.ENTANGLEMENT):
        return assessment
    return replace(assessment, findings=(no_order_finding(missed), *assessment.findings))


def with_hidden_phase(assessment: Assessment, distance: float | None) -> Assessment:
    """The assessment of a mixed model whose pure part could change so far without the settings seeing it."""
    if distance is None:
        return assessment
    return replace(
        assessment, findings=(*assessment.findings, _rival_finding(Cause.LOOSE, distance, assessment))
    )


def with_clean_shots(assessment: Assessment, excess: float, error: float, mixed_allowed: bool) -> Assessment:
    """The assessment, given how much more of its own pure part the shots have than a noisy model does.

    Its errors strike shots independently. Real ones may come in crowds, or exclude one another.
    """
    if abs(excess) < tuning.CONTRADICTION_ERRORS * error:
        return assessment
    purity = math.exp(assessment.space.home.log_purity)
    distance = excess**2 / purity
    assessment = assessment.widened(
        "errors that are not independent", distance, 2 * abs(excess) * error / purity
    )
    if assessment.findings or distance < assessment.far:
        return assessment
    cause = Cause.ADMIXTURE if excess > 0 else Cause.LOCAL_NOISE
    return replace(assessment, findings=(Finding.of(cause, share=abs(excess), mixed_allowed=mixed_allowed),))


def too_few_shots(assessment: Assessment) -> Finding | None:
    parameters = assessment.space.origin.parameters
    shots = assessment.space.shots.total
    most = tuning.TOO_UNCERTAIN
    if assessment.quantiles.high > tuning.TOO_UNCERTAIN:
        most /= _DOUBTFUL_SHOTS
    if parameters / shots <= most:
        return None
    return Finding.of(Cause.TOO_FEW_SHOTS, shots=shots, parameters=parameters)


def missing_entanglement(assessment: Assessment, allowed: Allowed) -> Finding | None:
    space = assessment.space
    noise_share = assessment.clearest_noise.share
    if not space.origin.pure:
        # Noise of a slightly wrong family pulls too, so only a cap that binds is taken for the cause.
        cap = allowed.noisy_bond if space.operators else allowed.bond
        if space.bonds.max() < cap:
            return None
        noise_share -= math.expm1(space.home.log_purity / 2)
    missing = assessment.missing
    if missing.stands_out(noise_share) and missing.weight > assessment.variance:
        return entanglement_finding(missing, space.origin, allowed)
    return None


def unexplained_noise(assessment: Assessment, allowed: Allowed) -> Finding | None:
    noise = assessment.clearest_noise
    if noise.evidence <= tuning.NOISE_EVIDENCE:
        return None
    cause = Cause.WHITE_NOISE if noise is assessment.white else Cause.LOCAL_NOISE
    return Finding.of(cause, share=noise.share, mixed_allowed=allowed.mixed)


def other_states_fit(assessment: Assessment) -> Finding | None:
    if assessment.valley.stiffness <= _FLAT:
        causes = Cause.LOOSE, Cause.MIRROR, Cause.RIVAL
    else:
        causes = Cause.MIRROR, Cause.LOOSE, Cause.RIVAL
    for cause in causes:
        serious = [rival.distance for rival in assessment.others[cause] if _is_serious(rival, assessment)]
        if serious:
            return _rival_finding(cause, max(serious), assessment)
    return None


def unmeasured_observables(assessment: Assessment) -> Finding | None:
    sites = assessment.design.blind_pair
    if assessment.space.origin.pure or sites is None:
        return None
    return Finding.of(Cause.INCOMPLETE, sites=sites)


def noise_finding(mixed: Ansatz) -> Finding:
    """The noise that a mixed fit has found, as a finding against the pure model that was asked for."""
    purity = float(mixed.model().purity().detach())
    lost_to_white = 1 - (1 - mixed.white_noise) ** 2
    cause = Cause.WHITE_NOISE if lost_to_white > _MOSTLY_WHITE * (1 - purity) else Cause.LOCAL_NOISE
    return Finding.of(cause, share=1 - math.sqrt(purity), mixed_allowed=False)


def admixture_finding(share: float, allowed: Allowed) -> Finding:
    """That the shots show an admixture which the model lacks."""
    return Finding.of(Cause.ADMIXTURE, share=share, mixed_allowed=allowed.mixed)


def entanglement_finding(missing: Missing, ansatz: Ansatz, allowed: Allowed) -> Finding:
    """Weight that lies beyond the model's bonds."""
    bond = max(tensor.shape[-1] for tensor in ansatz.core)
    return Finding.of(
        Cause.ENTANGLEMENT,
        bond=bond,
        weight=-math.expm1(-missing.weight),
        capped_by_user=bond >= allowed.bond,
        capped_by_noise=bond >= allowed.noisy_bond and not ansatz.pure,
    )


def no_order_finding(missed: MissedLinks) -> Finding:
    """That strong correlations between the sites call for a bond which the fit cannot reach."""
    return Finding(Cause.NO_ORDER, missed._asdict())


def _is_serious(rival: Rival, assessment: Assessment) -> bool:
    """Whether a state that explains the shots as well lies further off than shot noise would put it."""
    # Settings that are blind to something can hide a mixture from any number of shots, so all of it counts.
    apart = rival.separation if assessment.design.blind_pair is None else rival.distance
    # Where the likelihood is quite flat, a nearer state counts too: no number of shots will remove it.
    near = max(_DISTINCT, assessment.unusual)
    return apart >= assessment.far or (abs(rival.loss) < _TIE and apart > near)


def _rival_finding(cause: Cause, distance: float, assessment: Assessment) -> Finding:
    return Finding.of(cause, square=math.exp(-distance), random_settings=assessment.design.random)
