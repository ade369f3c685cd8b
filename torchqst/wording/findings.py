"""The sentences on each cause: what was found, and what to do. Each function takes its finding's facts."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.goodness_of_fit import GoodnessOfFit
from torchqst.verdict.shadow_checks import Check
from torchqst.wording.subject import Subject

# The settings that are accused, by their numbers in the file, with their letters if they have any.
Accused = Mapping[int, str | None]

OBSERVE = (
    "Random settings still fix observables on a few sites, and `torchqst observe` gives them without a model."
)
_SPELT = 8  # The most qubits that are listed.


def reason(finding: Finding, subject: Subject) -> str:
    """The sentences on one finding."""
    return _REASONS[finding.cause](subject, **finding.facts)


def _entanglement(
    subject: Subject, bond: int, weight: float, capped_by_user: bool, capped_by_noise: bool
) -> str:
    if capped_by_user:
        advice = "Raise --max-bond, or leave it out."
    elif capped_by_noise:
        advice = "With this noise the fit can afford no larger bond, and simpler noise fits worse."
    else:
        advice = "Measure more, so that they can grow."
    return (
        f"The shots show more entanglement than bond dimension {bond} can hold: at least "
        f"{weight:.1%} of the {subject.noun} lies beyond the model's bonds. {advice}"
    )


def _no_order(subject: Subject, bond: int, parameters: int, of_target: bool = False, **hints: bool) -> str:
    if not of_target:
        return _missed_links(bond, parameters, **hints)
    return (
        f"No reconstruction was tried, since {beyond_a_chain(bond, parameters)} The model holds only "
        f"each site by itself; --max-bond makes the fit try anyway. {OBSERVE}"
    )


def beyond_a_chain(bond: int | None, parameters: int | None) -> str:
    """Why a target cannot be reconstructed, as a clause."""
    if bond is None:
        return "the circuit's state is too entangled for any chain."
    return f"the target needs a bond dimension of {bond:,} and some {parameters:,} parameters."


def _few_settings(subject: Subject, sites: int) -> str:
    return (
        f"No reconstruction was tried, since these settings cannot fix a state of {sites} sites. The model "
        "holds only each site by itself; --max-bond makes the fit try anyway."
    )


def _unrelated(subject: Subject) -> str:
    return (
        f"The shots show no trace of the target, so the {subject.noun} is no faulty copy of it. Check the "
        "target, the order of the qubits in the outcomes and in the settings, and --qubit0."
    )


def _coherent(subject: Subject, square: float) -> str:
    return (
        f"Beyond the faults that were fitted, the {subject.noun} differs from the target in a coherent way, "
        f"with an F² of about {square:.3f} between the two. `torchqst fit` can follow that, and narrows the "
        "interval."
    )


def _bounded(subject: Subject, least: float, most: float, independent: float | None) -> str:
    more = f" If the faults are independent, it is at least {independent:.3f}." if independent else ""
    return (
        f"These settings only bound the fidelity to the target: any F² from {least:.3f} to {most:.3f} could "
        f"have given these shots.{more} `torchqst plan --target` writes settings that close the bounds."
    )


def _unseen_faults(subject: Subject, qubits: Sequence[int]) -> str:
    where = ""
    if qubits:
        where = (
            f" on qubits {', '.join(map(str, qubits))}"
            if len(qubits) <= _SPELT
            else f" on {len(qubits)} qubits"
        )
    return (
        f"These settings would not show some errors{where}, so F² may be anything down to 0. "
        "`torchqst plan --target` writes settings that show them."
    )


def _missed_links(bond: int, parameters: int, order_given: bool, coupling_given: bool) -> str:
    if order_given:
        where = "In the order that was given"
        advice = "Try --order auto. "
    else:
        where = "In the best order of the sites that was found"
        advice = "" if coupling_given else "--coupling may help to find a better order. "
    return (
        f"The shots show strong correlations that the model lacks. {where}, they need a bond dimension of "
        f"about {bond:,}, which takes some {parameters:,} parameters and many times as many shots. {advice}"
        f"{OBSERVE}"
    )


def _noise(what: str, subject: Subject, share: float, mixed_allowed: bool) -> str:
    if share > 0.6:
        part = "most"
    elif share > 0.015:
        part = f"about {share:.0%}"
    else:
        part = "up to 1%"
    if mixed_allowed:
        advice = (
            "No noise model that was tried accounts for this. Look for drift or wrongly applied settings."
        )
    else:
        advice = (
            f"The {subject.noun} is mixed, and a pure model shows only its dominant part. Fit with --model "
            "auto or mixed, and give --readout if the errors arise in readout."
        )
    return f"The shots are noisier than the model predicts: {part} of them {what}. {advice}"


def _admixture(subject: Subject, share: float, mixed_allowed: bool) -> str:
    if mixed_allowed:
        advice = "The model cannot afford to take it in. If --max-bond is given, raise it."
    else:
        advice = f"So the {subject.noun} is mixed. Fit with --model auto or mixed."
    return (
        f"The shots are clearly likelier if another {subject.noun} is mixed in, with a share of about "
        f"{share:.1%}. {advice}"
    )


def _target_disagreement(subject: Subject, check: Check) -> str:
    return (
        f"Two estimates of F² to the target disagree. The one that assumes local errors gives "
        f"{check.model:.3f}, and the one that assumes nothing gives {check.value:.3f} ± {check.error:.3f}. "
        "So the noise is of a kind that the fit has not found, and the second estimate is the one reported."
    )


def _too_wide(subject: Subject, bond: int) -> str:
    return (
        f"At bond dimension {bond}, local noise needs more memory than the fit can have, so all noise is "
        "taken for white. The model's pure part holds, but its noise may be of another kind. Fit fewer sites "
        "at a time, or lower --max-bond."
    )


def _disagreement(subject: Subject, check: Check) -> str:
    return (
        f"The model gives the first {check.sites} sites a purity of {check.model:.3f}, but an estimate "
        f"that uses no model gives {check.value:.3f} ± {check.error:.3f}. Noise that the model lacks does "
        "this, and so do rotations that differ from the recorded ones. Check the calibration of the settings."
    )


def _unexplained(subject: Subject, test: GoodnessOfFit, size: float, projectors: bool) -> str:
    text = (
        f"No model that was tried explains these counts: their deviance is {test}, and the probabilities "
        f"are off by about {size:.1%} of themselves. Counts that call for a negative probability do this. "
        "Check for two bases that are swapped, or one with the wrong sign, on some of the sites."
    )
    if projectors:
        text += " For projectors, check too that each row's integration time and accidentals are given."
    return text


def _settings_disagree(test: GoodnessOfFit, size: float) -> str:
    return (
        f"No state explains these counts. Settings disagree on what they both measure by {size:.2g} in an "
        f"expectation value (root mean square), with χ² = {test.statistic:,.0f} where shot noise gives "
        f"{test.expected:,.0f}."
    )


def _named(settings: Accused) -> str:
    names = [f"{number} ({letters:.40})" if letters else str(number) for number, letters in settings.items()]
    return " and ".join(names)


def _reversed_labels(subject: Subject, test: GoodnessOfFit, size: float) -> str:
    return (
        f"{_settings_disagree(test, size)} They agree if the labels are read backwards, so the labels run "
        "against the outcomes. Read the file again with --label-qubit0, or reverse one of the two."
    )


def _bad_setting(subject: Subject, test: GoodnessOfFit, size: float, settings: Accused) -> str:
    return (
        f"{_settings_disagree(test, size)} They agree without setting {_named(settings)}, counted from 0 in "
        "the order of the file. Check its label and its rotations, and measure it again or leave it out."
    )


def _swapped_basis(subject: Subject, test: GoodnessOfFit, size: float, settings: Accused) -> str:
    return (
        f"{_settings_disagree(test, size)} They agree if settings {_named(settings)} exchange their labels. "
        "Check those two."
    )


def _trend(subject: Subject, test: GoodnessOfFit) -> str:
    return f"The {subject.noun} turns along the file, which looks like drift: χ² = {test}."


def _drift(subject: Subject, test: GoodnessOfFit, size: float | None = None) -> str:
    """Drift has a `size` if it was found as a disagreement between the settings."""
    if size is None:
        return (
            f"{_trend(subject, test)} The figures are those of the average {subject.noun}. Measure in "
            "shorter runs, or recalibrate."
        )
    return (
        f"{_settings_disagree(test, size)} They agree if the state changes smoothly along the file, so this "
        "looks like drift. Measure the settings in several short rounds and in random order, so that all see "
        "the same average."
    )


def _rotations(subject: Subject, variance: float, trend: GoodnessOfFit | None) -> str:
    text = (
        f"The applied rotations differ from the recorded ones, anew in each setting, by about "
        f"{math.sqrt(variance):.2g} rad about each axis. To the model this looks like depolarising noise of "
        f"{variance:.1%} on every site. Check that the pulses are stable."
    )
    return f"{text} {_trend(subject, trend)}" if trend else text


def _inconsistent(subject: Subject, test: GoodnessOfFit, size: float, deviance: bool = False) -> str:
    if deviance:
        return (
            f"No {subject.noun} explains these counts: their deviance from the likeliest of all is {test}, "
            f"and the probabilities are off by about {size:.1%} of themselves. Look for drift, for "
            "crosstalk, and for inputs or bases that differ from the recorded ones."
        )
    return (
        f"{_settings_disagree(test, size)} No one setting, no reversal of the labels and no smooth drift "
        "accounts for it. Look for crosstalk between the measurements of different sites, and for changes "
        "from one setting to the next."
    )


def _too_few_shots(subject: Subject, shots: float, parameters: float) -> str:
    return (
        f"{shots:,.0f} shots are too few to fix a {subject.noun} with at least {parameters:,.0f} "
        "parameters. Measure more; `torchqst plan` says how many."
    )


def _overlap(square: float) -> str:
    return f"F² = {math.floor(100 * square) / 100:.2f} to this one"


def _loose(subject: Subject, square: float, random_settings: bool) -> str:
    if random_settings:
        why = "Random local bases hardly see a relative phase between branches that differ on many sites."
    else:
        why = "These bases do not measure every phase."
    return (
        f"The shots leave a phase, or another direction of the {subject.noun}, unfixed: a {subject.noun} "
        f"with {_overlap(square)} explains them as well, and others further off may too. {why} "
        "`torchqst plan` writes settings that measure it."
    )


def _mirror(subject: Subject, square: float, random_settings: bool) -> str:
    return (
        f"The settings lie in one plane, such as X and Z, so they cannot tell the {subject.noun} from its "
        f"complex conjugate (its mirror image in that plane), which has {_overlap(square)}. Add settings out "
        "of the plane, such as Y."
    )


def _rival(subject: Subject, square: float, random_settings: bool) -> str:
    return (
        f"An independent search ended on another {subject.noun}, with {_overlap(square)}, that explains the "
        "shots as well. Add settings in other bases; `torchqst plan` writes some that tell the two apart."
    )


def _incomplete(subject: Subject, sites: Sequence[int]) -> str:
    where = f"site {sites[0]}" if len(sites) == 1 else f"sites {sites[0]} and {sites[1]}"
    return (
        f"The {subject.noun} is mixed, and the settings leave some observables of {where} unmeasured, so "
        "other mixed states explain the shots as well. Add settings in random bases."
    )


_REASONS: dict[Cause, Callable[..., str]] = {
    Cause.ENTANGLEMENT: _entanglement,
    Cause.NO_ORDER: _no_order,
    Cause.WHITE_NOISE: partial(_noise, "look uniformly random (white noise)"),
    Cause.LOCAL_NOISE: partial(_noise, "carry errors on single sites (local noise)"),
    Cause.ADMIXTURE: _admixture,
    Cause.TARGET_DISAGREEMENT: _target_disagreement,
    Cause.TOO_WIDE: _too_wide,
    Cause.DISAGREEMENT: _disagreement,
    Cause.UNEXPLAINED: _unexplained,
    Cause.REVERSED_LABELS: _reversed_labels,
    Cause.BAD_SETTING: _bad_setting,
    Cause.SWAPPED_BASIS: _swapped_basis,
    Cause.DRIFT: _drift,
    Cause.ROTATIONS: _rotations,
    Cause.INCONSISTENT: _inconsistent,
    Cause.TOO_FEW_SHOTS: _too_few_shots,
    Cause.LOOSE: _loose,
    Cause.MIRROR: _mirror,
    Cause.RIVAL: _rival,
    Cause.INCOMPLETE: _incomplete,
    Cause.UNRELATED: _unrelated,
    Cause.COHERENT: _coherent,
    Cause.FEW_SETTINGS: _few_settings,
    Cause.BOUNDED: _bounded,
    Cause.UNSEEN_FAULTS: _unseen_faults,
}
