"""The tests of fit, in the order in which they are believed.

A test is a function from `Trial` to `Tested`, or to None where it has nothing to say. A new one goes into
`_TESTS`, with a `Cause` for its finding and a sentence for that in `wording/findings.py`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from torchqst.measurement.shots import Shots
from torchqst.training.ansatz import Ansatz
from torchqst.verdict.assessment import Assessment
from torchqst.verdict.causes import Cause, Finding
from torchqst.verdict.deviance import deviance
from torchqst.verdict.goodness_of_fit import GoodnessOfFit, Tested
from torchqst.verdict.turns import Turns

UNTESTED = Tested(
    GoodnessOfFit(0.0, 0.0, 1.0, "none: the settings and shots are too few to check one another")
)


@dataclass(frozen=True)
class Trial:
    """What the tests look at.

    Attributes:
        agreement: The test of the settings against one another, which was made before any model.
        counts: The shots, if every outcome of theirs can be listed.
        likeliest: The likeliest model that was fitted, so that a simple one's small faults accuse no one.
    """

    assessment: Assessment
    agreement: Tested | None
    counts: Shots | None
    likeliest: Ansatz

    @cached_property
    def turns(self) -> Turns | None:
        """None for a designed set, in whose order a model's faults would look like drift."""
        space = self.assessment.space
        design = self.assessment.design
        single_shots = space.shots.total < 2 * design.settings
        if space.shots.listed or not (design.random or single_shots):
            return None
        return Turns(space, design)

    @cached_property
    def trend(self) -> GoodnessOfFit | None:
        return self.turns.drift() if self.turns else None


def examine(trial: Trial) -> Tested:
    """The first test that fails, or else the most telling of those that pass."""
    passed = {}
    for test in _TESTS:
        tested = test(trial)
        if tested and tested.finding:
            return tested
        passed[test] = tested
    return next(filter(None, map(passed.get, (*_MOST_TELLING, *_TESTS))), UNTESTED)


def _named_disagreement(trial: Trial) -> Tested | None:
    """A disagreement between the settings that has one of the usual causes."""
    agreement = trial.agreement
    if agreement and agreement.finding and agreement.finding.cause is not Cause.INCONSISTENT:
        return agreement
    return None


def _jitter(trial: Trial) -> Tested | None:
    """Rotations that err anew in each setting, unless drift accounts for most of that."""
    if trial.turns is None or trial.assessment.design.groups is None:
        return None
    jitter = trial.turns.jitter()
    trend = trial.trend if trial.trend and trial.trend.fails else None
    if jitter is None or (trend and jitter.mostly(trend)):
        return None
    finding = Finding.of(Cause.ROTATIONS, variance=jitter.variance, trend=trend)
    return Tested(jitter.test, finding, jitter=jitter.variance)


def _drift(trial: Trial) -> Tested | None:
    if trial.trend is None:
        return None
    if not trial.trend.fails:
        return Tested(trial.trend)
    size = trial.agreement.size if trial.agreement else 0.0
    return Tested(trial.trend, Finding.of(Cause.DRIFT, test=trial.trend), size)


def _any_disagreement(trial: Trial) -> Tested | None:
    return trial.agreement


def _deviance(trial: Trial) -> Tested | None:
    if trial.counts is None:
        return None
    assessment = trial.assessment
    shots = assessment.space.shots
    test = deviance(trial.likeliest, trial.counts, shots)
    if not test.fails:
        return Tested(test)
    size = math.sqrt((test.statistic - test.expected) / shots.total)
    if shots.apparatus.process and trial.likeliest.dense:
        # No process at all is likelier than this one, so the fault is in the counts.
        return Tested(test, Finding.of(Cause.INCONSISTENT, test=test, size=size, deviance=True), size)
    if not assessment.explains or assessment.has(Cause.TOO_FEW_SHOTS):
        # The model's own fault is known already, and is the likelier cause.
        return Tested(test, None, size)
    projectors = trial.counts.exposure is not None
    return Tested(test, Finding.of(Cause.UNEXPLAINED, test=test, size=size, projectors=projectors), size)


_TESTS = (_named_disagreement, _jitter, _drift, _any_disagreement, _deviance)
# Where all pass, the report shows one of these if it can, since they would notice any kind of fault.
_MOST_TELLING = (_any_disagreement, _deviance)
