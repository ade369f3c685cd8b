"""The checks that stand between a fit and the verdict `trusted`, and what they tell the user."""

import math
from dataclasses import replace
from typing import NamedTuple

from torchqst.estimation.assessment import Assessment, Finding
from torchqst.estimation.design import Design
from torchqst.estimation.entanglement import Missing
from torchqst.estimation.misfit import NOISE_EVIDENCE
from torchqst.training.ansatz import Ansatz

# Past this −ln F² the likelihood is far from quadratic, and no interval was found to be calibrated.
TOO_UNCERTAIN = 0.35
_FLAT = 1e-3  # A valley with less stiffness is not measured at all, and explains any mirror image too.
_TIE, _DISTINCT = 0.5, 0.002  # States within so many nats tie, and matter from this −ln F² on.
_MOSTLY_WHITE = 0.7  # Noise is called white if that accounts for this share of the lost purity.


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
    if finding := too_few_shots(assessment):
        return replace(assessment, findings=(finding,))
    found = [
        misfit or missing_entanglement(assessment, allowed) or unexplained_noise(assessment, allowed),
        other_states_fit(assessment),
    ]
    # Settings that are blind to something are the first thing to mend, and make a fit look noisy.
    if assessment.design.blind_pair is not None:
        found = [*reversed(found), unmeasured_observables(assessment)]
    if not any(found) and assessment.quantiles[2] > TOO_UNCERTAIN:
        found = [_rival_finding("loose", assessment.quantiles[1], assessment.design)]
    return replace(assessment, findings=tuple(filter(None, found)))


def too_few_shots(assessment: Assessment) -> Finding | None:
    parameters, total = assessment.space.origin.parameters, assessment.space.shots.total
    if parameters / total <= TOO_UNCERTAIN / (3 if assessment.quantiles[2] > TOO_UNCERTAIN else 1):
        return None
    reason = (
        f"{total:,.0f} shots are too few to fix a state with at least {parameters:,.0f} "
        "parameters. Measure more; `torchqst plan` says how many."
    )
    return Finding("too_few_shots", reason)


def missing_entanglement(assessment: Assessment, allowed: Allowed) -> Finding | None:
    missing, space = assessment.missing, assessment.space
    share = max(assessment.white, assessment.local, key=lambda n: n.evidence).share
    if not space.origin.pure:
        # Noise of a slightly wrong family pulls too, so only a cap that binds is taken for the cause.
        if space.bonds.max() < (allowed.noisy_bond if space.operators else allowed.bond):
            return None
        share -= math.expm1(space.home.log_purity / 2)
    if missing.stands_out(share) and missing.weight > assessment.variance:
        return entanglement_finding(missing, space.origin, allowed)
    return None


def unexplained_noise(assessment: Assessment, allowed: Allowed) -> Finding | None:
    noise = max(assessment.white, assessment.local, key=lambda n: n.evidence)
    if noise.evidence <= NOISE_EVIDENCE:
        return None
    return _noise_finding(noise.share, noise is assessment.white, not allowed.mixed)


def other_states_fit(assessment: Assessment) -> Finding | None:
    # Where the likelihood is quite flat, a nearer state counts too: no number of shots will remove it.
    near, flat = max(_DISTINCT, assessment.unusual), assessment.valley.stiffness <= _FLAT
    for cause in ("loose", "mirror", "rival") if flat else ("mirror", "loose", "rival"):
        serious = [
            rival.distance
            for rival in assessment.others[cause]
            if rival.distance >= assessment.far or (abs(rival.loss) < _TIE and rival.distance > near)
        ]
        if serious:
            return _rival_finding(cause, max(serious), assessment.design)
    return None


def unmeasured_observables(assessment: Assessment) -> Finding | None:
    sites = assessment.design.blind_pair
    if assessment.space.origin.pure or sites is None:
        return None
    pair = "site 0" if assessment.space.shots.sites == 1 else "sites {} and {}".format(*sites)
    reason = (
        f"The state is mixed, and the settings leave some observables of {pair} "
        "unmeasured, so other mixed states explain the shots as well. Add settings in random bases."
    )
    return Finding("incomplete", reason)


def noise_finding(mixed: Ansatz) -> Finding:
    """The noise that a mixed fit has found, as a finding against the pure model."""
    white = 1 - (1 - mixed.white_noise) ** 2
    purity = float(mixed.model().purity().detach())
    return _noise_finding(1 - math.sqrt(purity), white > _MOSTLY_WHITE * (1 - purity), True)


def _noise_finding(share: float, white: bool, pure: bool) -> Finding:
    part = "most" if share > 0.6 else f"about {share:.0%}" if share > 0.015 else "up to 1%"
    what = "look uniformly random (white noise)" if white else "carry errors on single sites (local noise)"
    advice = (
        "The state is mixed, and a pure model shows only its dominant part. Fit with --model auto or mixed, "
        "and give --readout if the errors arise in readout."
        if pure
        else "No noise model that was tried accounts for this. Look for drift or wrongly applied settings."
    )
    reason = f"The shots are noisier than the model predicts: {part} of them {what}. {advice}"
    return Finding("white_noise" if white else "local_noise", reason)


def entanglement_finding(missing: Missing, ansatz: Ansatz, allowed: Allowed) -> Finding:
    """Weight that lies beyond the model's bonds."""
    largest = max(tensor.shape[-1] for tensor in ansatz.core)
    advice = "Measure more, so that they can grow."
    if largest >= allowed.bond:
        advice = "Raise --max-bond, or leave it out."
    elif largest >= allowed.noisy_bond and not ansatz.pure:
        advice = "With this noise the fit can afford no larger bond, and simpler noise fits worse."
    reason = (
        f"The shots show more entanglement than bond dimension {largest} can hold: at least "
        f"{-math.expm1(-missing.weight):.1%} of the state lies beyond the model's bonds. {advice}"
    )
    return Finding("entanglement", reason)


def no_order_finding(bond: int, parameters: int, fixed: bool, hinted: bool) -> Finding:
    """That strong correlations between the sites call for a bond which the fit cannot reach."""
    where = "In the order that was given" if fixed else "In the best order of the sites that was found"
    advice = (
        "Try --order auto. " if fixed else "" if hinted else "--coupling may help to find a better order. "
    )
    reason = (
        f"The shots show strong correlations that the model lacks. {where}, they need a bond dimension of "
        f"about {bond:,}, which takes some {parameters:,} parameters and many times as many shots. {advice}"
        "The shots still fix observables on a few sites, and `torchqst observe` gives them without a model."
    )
    return Finding("no_order", reason)


def too_wide_finding(bond: int) -> Finding:
    """That only white noise could be fitted."""
    reason = (
        f"At bond dimension {bond}, local noise needs more memory than the fit can have, so all noise is "
        "taken for white. The model's pure part holds, but its noise may be of another kind. Fit fewer sites "
        "at a time, or lower --max-bond."
    )
    return Finding("too_wide", reason)


def _rival_finding(cause: str, distance: float, design: Design) -> Finding:
    overlap = f"F² = {math.floor(100 * math.exp(-distance)) / 100:.2f} to this one"
    if cause == "mirror":
        reason = (
            "The settings lie in one plane, such as X and Z, so they cannot tell the state from its complex "
            f"conjugate (its mirror image in that plane), which has {overlap}. Add settings out of the "
            "plane, such as Y."
        )
    elif cause == "loose":
        why = (
            "Random local bases hardly see a relative phase between branches that differ on many sites."
            if design.random
            else "These bases do not measure every phase."
        )
        reason = (
            f"The shots leave a phase, or another direction of the state, unfixed: a state with {overlap} "
            f"explains them as well, and states further off may too. {why} `torchqst plan` writes settings "
            "that measure it."
        )
    else:
        reason = (
            f"An independent search ended on another state, with {overlap}, that explains the shots as well. "
            "Add settings in other bases; `torchqst plan` writes some that tell the two apart."
        )
    return Finding(cause, reason)
