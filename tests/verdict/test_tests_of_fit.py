"""Counts that no state explains, and counts that one does."""

import itertools

import dense
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from known import SHARED, needs_shared
from tomography.test_fit import counted

import torchqst as qst
from torchqst.measurement.shots import merged
from torchqst.verdict.settings_agreement import compare_settings

BASES = ["".join(letters) for letters in itertools.product("XYZ", repeat=3)]
VECTOR = dense.vector(dense.tensors(np.random.default_rng(3), 3))
RHO = 0.95 * np.outer(VECTOR, VECTOR.conj()) + 0.05 * np.eye(8) / 8


def turned(angle):
    turn = dense.kron([np.diag([1, np.exp(1j * angle)])] * 3)
    return turn @ RHO @ turn.conj().T


def relabelled(shots, bases):
    return qst.Shots(
        shots.outcomes, qst.Settings.from_bases(bases), setting=shots.setting, counts=shots.counts
    )


def in_turn(rng, states):
    return qst.Shots.concatenate([counted(rng, rho, 2000, [b]) for rho, b in zip(states, BASES, strict=True)])


STEADY = np.zeros(len(BASES))
# For each cause, the angle by which the state has turned in each setting, and the settings' labels.
FAULTS = {
    "drift": (np.linspace(-0.4, 0.4, len(BASES)), BASES),
    "bad_setting": (np.eye(len(BASES))[BASES.index("XYY")], BASES),
    "swapped_basis": (STEADY, [{"XYX": "XZX", "XZX": "XYX"}.get(b, b) for b in BASES]),
    "reversed_labels": (STEADY, [b[::-1] for b in BASES]),
    "unexplained": (STEADY, [b[0] + b[1].translate(str.maketrans("XY", "YX")) + b[2] for b in BASES]),
}
ACCUSED = {"bad_setting": "XYY", "swapped_basis": "XZX"}


@pytest.mark.parametrize("cause", FAULTS)
def test_each_fault_is_named_and_the_target_is_still_covered(rng, cause):
    angles, labels = FAULTS[cause]
    states = [turned(angle) for angle in angles]
    report = qst.fit(relabelled(in_turn(rng, states), labels), target=VECTOR).report
    assert (report.verdict, report.causes[0], report.estimate) == ("misfit", cause, None)
    assert report.goodness_of_fit.p_value < 1e-6
    # Only the deviance sees a fault on which all settings agree.
    assert report.goodness_of_fit.cautious == (cause == "unexplained")
    if cause != "unexplained":
        truth = np.mean([np.vdot(VECTOR, rho @ VECTOR).real for rho in states])
        assert report.target.low_squared <= truth <= report.target.high_squared
    if cause in ACCUSED:
        assert ACCUSED[cause] in report.reasons[0]


@pytest.mark.parametrize("each", [10, 100_000])
def test_p_values_of_consistent_counts_are_not_too_small(rng, each):
    ghz = np.zeros((8, 8))
    ghz[::7, ::7] = 0.5
    states = [RHO, ghz, 0.99 * ghz + 0.01 * np.eye(8) / 8] * 20
    values = [compare_settings(merged(counted(rng, rho, each, BASES)), rng).test.p_value for rho in states]
    assert scipy.stats.kstest(values, "uniform", alternative="greater").pvalue > 1e-3
    assert min(values) > 1e-3 / len(values)


def test_drift_shows_in_single_shots(rng):
    table = dense.unitaries(rng, 6000, 3)
    stretches = zip(np.linspace(-0.3, 0.3, 10), np.split(table, 10), strict=True)
    parts = [dense.draw(rng, turned(angle), settings) for angle, settings in stretches]
    shots = qst.Shots(np.concatenate(parts), qst.Settings.from_unitaries(table))
    assert qst.fit(shots).report.causes[0] == "drift"
    assert qst.fit(shots.select(rng.permutation(6000))).report.verdict == "trusted"


def test_rotations_that_scatter_are_measured(rng):
    table = dense.unitaries(rng, 300, 3)
    every = dense.outcomes(3)
    tilts = np.tensordot(0.15 * rng.standard_normal((300, 3, 3)), [dense.X, dense.Y, dense.Z], 1)
    applied = table @ scipy.linalg.expm(0.5j * tilts)
    counts = [rng.multinomial(200, dense.probabilities(RHO, setting)) for setting in applied]
    setting = np.arange(300).repeat(8)
    shots = qst.Shots(
        np.tile(every, (300, 1)), qst.Settings.from_unitaries(table), setting=setting, counts=np.ravel(counts)
    )
    report = qst.fit(shots, target=VECTOR).report
    assert report.causes == ("rotations",)
    # 1,800 tilts that show give their variance to 3%, and shot noise adds as much.
    size = float(report.reasons[0].partition("by about ")[2].split()[0])
    assert size == pytest.approx(0.15, rel=4 * 0.06 / 2)
    assert report.target.low_squared < np.vdot(VECTOR, RHO @ VECTOR).real < report.target.high_squared + 0.01


@needs_shared
@pytest.mark.parametrize(
    ("name", "cause"),
    [("data/transmon/choi.npz", "inconsistent"), ("lab_files/labels_reversed.csv", "reversed_labels")],
)
def test_files_that_no_state_explains(name, cause):
    report = qst.fit(SHARED / name).report
    assert (report.verdict, report.causes[0]) == ("misfit", cause)
    if cause == "inconsistent":
        # The dense fit's degrees of freedom, to the 0.5% that a hundred draws give, and its purity.
        assert report.goodness_of_fit.expected == pytest.approx(960, rel=0.02)
        assert report.purity == pytest.approx(0.3746, abs=0.005)
