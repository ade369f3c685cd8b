"""The verdict on a fit, with its reasons and, where it is trusted, an interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from torchqst.estimation import rivals
from torchqst.estimation.design import Design
from torchqst.estimation.intervals import Estimate, distance_quantiles
from torchqst.estimation.jackknife import jackknife, scatter
from torchqst.estimation.misfit import NOISE_EVIDENCE, Missing, find_missing, find_noise
from torchqst.training.ansatz import Ansatz
from torchqst.training.chart import Chart
from torchqst.training.schedule import Schedule

Verdict = Literal["trusted", "undetermined", "misfit"]
# Past this −ln F² the likelihood is far from quadratic, and no interval was found to be calibrated.
TOO_UNCERTAIN = 0.35
MIXED_MEASURE = "between mixed states F² = 2·Tr ρσ / (Tr ρ² + Tr σ²)"
_MISFITS = ("white_noise", "local_noise", "entanglement", "disagreement")


class Finding(NamedTuple):
    """Something that stands in the way of trust: a code for programs and a sentence for people."""

    cause: str
    reason: str


@dataclass(frozen=True)
class Assessment:
    """All that the shots say about the quality of one fit.

    Attributes:
        refits: (folds, size) the jackknife's coordinates in `chart`.
        variance: The part of −ln F² to the truth that shot noise is expected to give.
        distances: The 5%, 50% and 95% points of that distance.
        unseen_noise: The fidelity F² that noise beyond the model's could cost without having shown.
        equals: States that explain the shots as well as the fit.
    """

    chart: Chart
    findings: tuple[Finding, ...]
    refits: np.ndarray
    variance: float
    distances: np.ndarray
    missing: Missing | None
    unseen_noise: float
    valley: rivals.Valley
    equals: list[rivals.Rival]

    @property
    def verdict(self) -> Verdict:
        if not self.findings:
            return "trusted"
        return "misfit" if self.findings[0].cause in _MISFITS else "undetermined"

    @property
    def explains(self) -> bool:
        """Whether the model explains the shots, be it the only one or not."""
        return not any(finding.cause in _MISFITS for finding in self.findings)

    @property
    def estimate(self) -> Estimate | None:
        """The model against the measured state, or None where no honest figure exists."""
        if self.findings:
            return None
        method = f"jackknife over {len(self.refits)} folds"
        if not self.chart.origin.pure:
            method += f"; {MIXED_MEASURE}"
        high, middle, low = np.exp(-self.distances)
        return Estimate.from_squares(middle, low, high, method)


def assess(
    ansatz: Ansatz,
    schedule: Schedule,
    design: Design,
    others: Sequence[Ansatz] = (),
    misfit: Finding | None = None,
) -> Assessment:
    """Judge a converged fit. `others` are the ends of independent searches; `misfit` is known already."""
    records, rng = schedule.records, schedule.rng
    chart = Chart(ansatz, records)
    # A distance that ordinary shot noise does not reach in any one direction.
    unusual = (3 * ansatz.parameters + 6 * rivals.AS_WELL) / records.total
    far = min(0.5, max(0.05, unusual))
    # With random settings, a wrong model's loose directions are its own and say nothing about the shots.
    skip = misfit is not None and design.random
    valley = rivals.Valley([], 1.0, []) if skip else rivals.walk_valley(chart, far, rng, schedule.progress)
    # Few parameters make a noisy scatter and cheap refits, so they get more folds.
    folds = 32 if ansatz.parameters < 12 else 16 if ansatz.parameters < 60 else 8
    refits = jackknife(chart, design, folds, valley.known, rng, schedule.progress)
    variance, freedom = scatter(chart, refits.points)
    plain = ansatz.pure and not chart.operators
    missing = find_missing(ansatz.core, records, rng) if plain else None
    distances = distance_quantiles(variance, freedom, folds, missing)

    # A fit flatters its own shots and looks noisy on new ones. Half of each leaves only its own error.
    ratios = np.concatenate([chart.noise_ratios(np.zeros(chart.size)), refits.ratios], 1)
    weights = np.append(records.counts, refits.weights) / 2
    white, local = (find_noise(row, weights, distances[1]) for row in ratios)
    beyond = [noise.upper - min(noise.share, distances[1]) for noise in (white, local)]
    unseen = max(beyond[0], (1 - records.dim**-2) * beyond[1])

    findings = []
    noisiest = max(white, local, key=lambda noise: noise.evidence)
    if misfit:
        findings.append(misfit)
    elif missing and missing.stands_out(noisiest.share) and missing.weight > variance:
        findings.append(entanglement_finding(missing, ansatz, schedule.max_bond))
    elif noisiest.evidence > NOISE_EVIDENCE:
        findings.append(_noise_finding(noisiest.share, noisiest is white, ansatz.pure))

    mirrors = rivals.compare(chart, rivals.mirror_images(chart.origin, design))
    found = {"loose": valley.states, "mirror": mirrors, "rival": rivals.compare(chart, others)}
    equals = [rival for group in found.values() for rival in group if rival.loss < rivals.AS_WELL]
    for cause in ("mirror", "loose", "rival") if valley.stiffness > 1e-3 else ("loose", "mirror", "rival"):
        # Where the likelihood is quite flat, a nearer rival counts too: no number of shots will remove it.
        serious = [
            rival
            for rival in found[cause]
            if rival.loss < rivals.AS_WELL
            and (rival.distance >= far or (abs(rival.loss) < 0.5 and rival.distance > max(0.002, unusual)))
        ]
        if serious:
            # Settings that are blind to something are the first thing to mend, and make a fit look noisy.
            place = len(findings) if design.blind_pair is None else 0
            findings.insert(place, _rival_finding(cause, max(rival.distance for rival in serious), design))
            break
    if not ansatz.pure and design.blind_pair is not None:
        reason = (
            f"The state is mixed, and the settings leave some observables of {_pair(design, records.sites)} "
            "unmeasured, so other mixed states explain the shots as well. Add settings in random bases."
        )
        findings.append(Finding("incomplete", reason))
    crowded = ansatz.parameters / records.total
    if crowded > TOO_UNCERTAIN or (distances[2] > TOO_UNCERTAIN and crowded > TOO_UNCERTAIN / 3):
        reason = (
            f"{records.total:,.0f} shots are too few to fix a state with at least {ansatz.parameters:,.0f} "
            "parameters. Measure more; `torchqst plan` says how many."
        )
        findings = [Finding("too_few_shots", reason)]
    elif distances[2] > TOO_UNCERTAIN and not findings:
        findings.append(_rival_finding("loose", distances[1], design))

    reach = max((rival.distance for rival in equals if rival.loss < 1.353), default=0.0)
    # Outcomes that never vary give no scatter; then the rule of three bounds what they could hide.
    distances[2] = max(distances[2], distances[1] + reach, 3 / records.total)
    distances[0] = max(0.0, distances[0] - 0.01 / records.total)
    return Assessment(
        chart, tuple(findings), refits.points, variance, distances, missing, unseen, valley, equals
    )


def noise_finding(mixed: Ansatz) -> Finding:
    """The noise that a mixed fit has found, as a finding against the pure model."""
    white = 1 - (1 - mixed.white_noise) ** 2
    purity = float(mixed.model().purity().detach())
    return _noise_finding(1 - math.sqrt(purity), white > 0.7 * (1 - purity), True)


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


def entanglement_finding(missing: Missing, ansatz: Ansatz, max_bond: int) -> Finding:
    """Weight that lies beyond the model's bonds."""
    largest = max(tensor.shape[-1] for tensor in ansatz.core)
    advice = (
        "Raise --max-bond, or leave it out."
        if largest >= max_bond
        else "Measure more, so that they can grow."
    )
    reason = (
        f"The shots show more entanglement than bond dimension {largest} can hold: at least "
        f"{-math.expm1(-missing.weight):.1%} of the state lies beyond the model's bonds. {advice}"
    )
    return Finding("entanglement", reason)


def _pair(design: Design, sites: int) -> str:
    return "site 0" if sites == 1 else f"sites {design.blind_pair} and {(design.blind_pair or 0) + 1}"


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
