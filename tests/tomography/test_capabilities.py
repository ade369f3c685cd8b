"""Every feature against every kind of data. Each cell works, or the report says why not."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import dense
import numpy as np
import pytest

import torchqst as qst
from torchqst.figures.figure import Assumption
from torchqst.jobs import fitting
from torchqst.likelihood.ranks import Ranks
from torchqst.measurement.shots import merged
from torchqst.tomography.observing import without_a_model
from torchqst.training.capabilities import Feature, Obstacle
from torchqst.wording import obstacles

SITES = 4
BASES = qst.Settings.from_bases(["".join(word) for word in itertools.product("XYZ", repeat=SITES)])
SHOTS = 250 * len(BASES)
# A path that does not run along the sites' numbers, so that a search has a better order to find.
PATH = "graph:0-2,2-1,1-3"
# As a model, since a graph by its name is a circuit and takes the way of parity checks.
TARGET = qst.named_state(PATH, 4)
READOUT = np.array([[0.98, 0.04], [0.02, 0.96]])


class Experiment(NamedTuple):
    shots: qst.Shots
    target: object
    readout: object = None


def noisy_path():
    return qst.add_noise(TARGET, depolarising=0.04)


def qubits(bases=BASES):
    return Experiment(qst.simulate(noisy_path(), SHOTS, bases), TARGET)


def qutrits():
    chain = qst.named_state("random", SITES, dim=3).to_dense().numpy(force=True)
    target = qst.MPSBornMachine.from_dense(chain.reshape([3] * SITES).swapaxes(1, 2).ravel(), dim=3)
    return Experiment(qst.simulate(qst.add_noise(target, white=0.1), SHOTS), target)


def process():
    gate = dense.kron(dense.unitaries(np.random.default_rng(0), SITES))
    noisy = qst.add_noise(qst.from_foreign(gate, process=True), depolarising=0.04)
    return Experiment(qst.simulate(noisy, SHOTS // 4, "pauli", preparations="pauli"), gate)


def lost_sites(bases=BASES):
    shots = qubits(bases).shots
    measured = np.random.default_rng(1).random(shots.outcomes.shape) > 0.05
    lossy = qst.Shots(shots.outcomes, shots.settings, setting=shots.setting, measured=measured)
    return Experiment(lossy, TARGET)


def projectors(bases=BASES):
    rho = noisy_path().to_dense().numpy(force=True)
    chances = np.ravel([dense.probabilities(rho, setting) for setting in bases.unitaries()])
    counts = np.random.default_rng(0).poisson(SHOTS / len(bases) * chances.clip(0))
    outcomes = np.tile(dense.outcomes(SITES), (len(bases), 1))
    setting = np.arange(len(bases)).repeat(2**SITES)
    shots = qst.Shots(outcomes, bases, setting=setting, counts=counts, exposure=np.ones(len(counts)))
    return Experiment(shots, TARGET)


def joint_readout(bases=BASES):
    shots = qst.simulate(noisy_path(), SHOTS, bases, readout=np.tile(READOUT, (SITES, 1, 1)))
    joint = dense.kron([READOUT] * SITES).real
    # All four sites flip together now and then, which no matrices of single sites describe.
    joint[[0, -1], 0] += [-1e-3, 1e-3]
    return Experiment(shots, TARGET, joint)


KINDS = {kind.__name__: kind for kind in (qubits, qutrits, process, lost_sites, projectors, joint_readout)}

# How each feature shows.
SHOWN = {
    Feature.ORDER_SEARCH: lambda fit: "looking for links between the sites" in fit.steps,
    Feature.SHARED_WORK: lambda fit: fit.records in fit.ranks.shared,
    Feature.PAPER_ESTIMATE: lambda fit: fit.report.paper_estimate is not None,
    Feature.SETTINGS_AGREEMENT: lambda fit: "settings" in fit.report.goodness_of_fit.method,
    Feature.PURITY_CHECKS: lambda fit: has_check(fit.report, "purity"),
    Feature.ADMIXTURES: lambda fit: "looking for noise that the model lacks" in fit.steps,
    Feature.CORRECTION: lambda fit: fit.report.target.assumes == Assumption.LOCAL_ERRORS,
    Feature.TARGET_MODEL_FREE: lambda fit: fit.report.target_model_free is not None,
    Feature.BUDGET: lambda fit: fit.report.budget is not None,
    Feature.ENTANGLEMENT_THRESHOLD: lambda fit: fit.report.entanglement_threshold is not None,
}
# These only open a way inside other features, so that no report names them. Each has a test of its own.
GATES = {Feature.DEVIANCE, Feature.PLAIN_MEANS, Feature.PARITY_CHECKS}
# It concerns only a target that is a circuit, and `tests/diagnosis` tries it.
OF_CIRCUITS = {Feature.GATE_ERRORS}

# The cells that do not work. Without this table, a report could pass by excusing everything.
ABSENT = {
    "qubits": {},
    "qutrits": {
        Feature.SETTINGS_AGREEMENT: Obstacle.UNREPEATED_SETTINGS,
        Feature.PURITY_CHECKS: Obstacle.QUDITS,
        Feature.BUDGET: Obstacle.QUDITS,
    },
    "process": dict.fromkeys(
        SHOWN.keys() - {Feature.ADMIXTURES, Feature.CORRECTION, Feature.BUDGET}, Obstacle.PROCESS
    ),
    "lost_sites": dict.fromkeys(
        (Feature.SHARED_WORK, Feature.PAPER_ESTIMATE, Feature.TARGET_MODEL_FREE), Obstacle.LOST_SITES
    ),
    "projectors": dict.fromkeys(
        SHOWN.keys() - {Feature.BUDGET, Feature.ENTANGLEMENT_THRESHOLD}, Obstacle.PROJECTORS
    ),
    "joint_readout": dict.fromkeys(
        SHOWN.keys() - {Feature.PAPER_ESTIMATE, Feature.BUDGET, Feature.ENTANGLEMENT_THRESHOLD},
        Obstacle.JOINT_READOUT,
    ),
}


def has_check(report, quantity):
    return any(check.quantity == quantity for check in report.checks)


@dataclass(frozen=True)
class IdlePartner(Ranks):
    """Two ranks, of which the other one's share is always empty. It notes the counts that were shared out."""

    shared: list[int] = field(default_factory=list, compare=False)

    @property
    def size(self):
        return 2

    def share(self, count):
        self.shared.append(count)
        return slice(0, count)


class Fit(NamedTuple):
    kind: str
    report: qst.Report
    result: qst.Result
    records: int
    ranks: IdlePartner
    steps: list[str]


@pytest.fixture(scope="module", params=KINDS)
def fit(request, tmp_path_factory):
    shots, target, readout = KINDS[request.param]()
    folder = tmp_path_factory.mktemp(request.param)
    ranks = IdlePartner()
    steps = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "Ranks", lambda group: ranks)
        report = qst.fit(
            shots, target=target, readout=readout, replicas=2, out=folder, progress=steps.append
        ).report
    return Fit(request.param, report, qst.load_result(folder), len(merged(shots)), ranks, steps)


def test_every_feature_is_tried():
    assert SHOWN.keys() | GATES | OF_CIRCUITS == set(Feature)


@pytest.mark.parametrize("feature", SHOWN)
def test_a_feature_works_or_the_report_says_why_not(fit, feature):
    obstacle = ABSENT[fit.kind].get(feature)
    if obstacle is None:
        assert feature not in fit.report.unavailable
        assert SHOWN[feature](fit)
        return
    assert not SHOWN[feature](fit)
    reason = fit.report.unavailable[feature]
    assert {feature: reason} == obstacles.stored({feature: obstacle})
    (sentence,) = obstacles.sentences({feature: reason})
    name = sentence.partition(": ")[2].rstrip(".")
    bullets = str(fit.report).partition("Left out")[2].split("\n  - ")
    unwrapped = [" ".join(bullet.split()) for bullet in bullets]
    assert any(reason in bullet and name in bullet for bullet in unwrapped)


def test_the_reasons_are_stored_with_the_report(fit):
    assert fit.result.report.unavailable == fit.report.unavailable


def test_the_deviance_stands_in_where_settings_cannot_be_compared(fit):
    # The others have a better test, or too many outcomes to list.
    assert fit.report.goodness_of_fit.cautious == (fit.kind in ("projectors", "joint_readout"))


def test_plain_means_need_plain_outcomes(fit):
    possible = without_a_model(fit.result) is not None
    assert possible == (fit.kind in ("qubits", "qutrits", "lost_sites"))


@pytest.mark.parametrize("kind", [qubits, lost_sites, projectors, joint_readout])
def test_two_colourings_bound_the_fidelity_or_the_report_has_none(kind):
    shots, target, readout = kind(qst.Settings.from_bases(["XXZZ", "ZZXX"]))
    report = qst.fit(shots, target=target, readout=readout).report
    assert report.verdict == "undetermined"
    assert bool(report.target and report.target.bounded) == (kind in (qubits, lost_sites))
    if report.target:
        truth = noisy_path().fidelity(TARGET).item() ** 2
        # The truth lies at the lower bound, whose error is 0.0035. The interval has 1.645 of the 3.9 needed.
        assert report.target.low_squared - 2.3 * 0.0035 <= truth <= report.target.high_squared
    else:
        assert "no fidelity to the target" in report.headline()


def test_every_feature_and_obstacle_has_words():
    for feature, obstacle in itertools.product(Feature, Obstacle):
        (sentence,) = obstacles.sentences(obstacles.stored({feature: obstacle}))
        assert not sentence.endswith(f": {feature.value}.")
