"""Each cause has a verdict, a sentence and a row in the manual."""

import re
from pathlib import Path

import pytest

from torchqst.verdict.causes import Cause, Finding, verdict_of
from torchqst.verdict.goodness_of_fit import GoodnessOfFit
from torchqst.verdict.shadow_checks import Check
from torchqst.wording.findings import reason
from torchqst.wording.subject import Subject

MANUAL = Path(__file__).parents[2] / "docs/report.md"

NOISE = {"share": 0.1, "mixed_allowed": False}
COUNTS = {"test": GoodnessOfFit(900.0, 100.0, 0.0, "a test"), "size": 0.05}
RIVAL = {"square": 0.5, "random_settings": True}
FACTS = {
    Cause.ENTANGLEMENT: {"bond": 2, "weight": 0.1, "capped_by_user": True, "capped_by_noise": False},
    Cause.NO_ORDER: {"bond": 128, "parameters": 9000, "order_given": False, "coupling_given": False},
    Cause.WHITE_NOISE: NOISE,
    Cause.LOCAL_NOISE: NOISE,
    Cause.ADMIXTURE: NOISE,
    Cause.TARGET_DISAGREEMENT: {"check": Check("fidelity_squared", 3, 0.9, 0.7, 0.01, False)},
    Cause.TOO_WIDE: {"bond": 64},
    Cause.DISAGREEMENT: {"check": Check("purity", 3, 0.9, 0.7, 0.01, False)},
    Cause.UNEXPLAINED: COUNTS | {"projectors": False},
    Cause.REVERSED_LABELS: COUNTS,
    Cause.BAD_SETTING: COUNTS | {"settings": {4: "XYY"}},
    Cause.SWAPPED_BASIS: COUNTS | {"settings": {3: "XYX", 6: None}},
    Cause.DRIFT: COUNTS,
    Cause.ROTATIONS: {"variance": 0.01, "trend": None},
    Cause.INCONSISTENT: COUNTS,
    Cause.TOO_FEW_SHOTS: {"shots": 10, "parameters": 20},
    Cause.LOOSE: RIVAL,
    Cause.MIRROR: RIVAL,
    Cause.RIVAL: RIVAL,
    Cause.INCOMPLETE: {"sites": (0, 1)},
    Cause.UNRELATED: {},
    Cause.COHERENT: {"square": 0.95},
    Cause.FEW_SETTINGS: {"sites": 40},
    Cause.BOUNDED: {"least": 0.2, "most": 0.6, "independent": 0.4},
    Cause.UNSEEN_FAULTS: {"qubits": [3, 4]},
}


@pytest.mark.parametrize("process", [False, True])
def test_each_cause_has_a_sentence_of_its_own(process):
    sentences = {reason(Finding(cause, FACTS[cause]), Subject.of(process)) for cause in Cause}
    assert len(sentences) == len(Cause)
    assert all(sentence.endswith(".") for sentence in sentences)


def test_the_manual_lists_each_cause_under_its_verdict():
    tables = re.findall(r"`(\w+)`:\n\n\| Cause .*\n.*\n((?:\|.*\n)+)", MANUAL.read_text())
    listed = []
    for verdict, rows in tables:
        for row in rows.splitlines():
            first_cell = row.split("|")[1]
            listed += [(code, verdict) for code in re.findall(r"`(\w+)`", first_cell)]
    assert sorted(listed) == sorted((cause.value, cause.verdict) for cause in Cause)


def test_the_first_finding_decides():
    too_wide = Finding.of(Cause.TOO_WIDE)
    loose = Finding.of(Cause.LOOSE)
    assert verdict_of([]) == "trusted"
    assert verdict_of([too_wide, loose]) == "misfit"
    assert verdict_of([loose, too_wide]) == "undetermined"
