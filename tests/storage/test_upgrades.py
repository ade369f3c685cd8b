"""Results that were stored before reports had fields for what their sentences say."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchqst as qst

STORED = Path(__file__).parents[1] / "stored/v2/torch/results.pt"
CASES = ("mixed", "bounded", "mirrored", "deviance", "process")


@pytest.fixture
def stored():
    """For each case the `Result`, its report's dict and its printed text; a plan; and a job under way."""
    return torch.load(STORED, weights_only=False)


@pytest.fixture(params=["pickle", "dict", "json"])
def reports(request, stored):
    """Each case's report, by each way that leads from the old release to this one."""
    if request.param == "pickle":
        return {case: result.report for case, result in stored["results"].items()}
    dicts = stored["reports"]
    if request.param == "json":
        dicts = json.loads(json.dumps(dicts))
    return {case: qst.Report.from_dict(values) for case, values in dicts.items()}


def assert_holds(new, old):
    """`new` has all that `old` has, and may have more keys at any depth."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, tuple):
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item)
    else:
        assert new == old


def assert_says_all(new, old):
    """The text `new` has every line of `old` from its verdict on, and the interval of its headline."""
    lead, _, rest = old.partition("Verdict:")
    assert all(ends in new for ends in re.findall(r"\d\.\d+ to \d\.\d+", lead))
    assert all(line in new for line in rest.splitlines())


def test_reports_load_whole_and_print_all_that_they_did(stored, reports):
    for case in CASES:
        report = reports[case]
        assert_holds(report.to_dict(), stored["reports"][case])
        assert report == stored["results"][case].report
        assert report == qst.Report.from_dict(report.to_dict())
        assert report.unavailable == {}
        assert_says_all(str(report), stored["printed"][case])


def test_fidelities_get_their_squares_and_claim_no_terms(reports):
    fidelities = [one for report in reports.values() for one in (report.estimate, report.target) if one]
    assert len(fidelities) == 8
    for fidelity in fidelities:
        assert fidelity.low_squared == fidelity.low**2
        assert fidelity.high_squared == fidelity.high**2
        assert fidelity.assumes is None
        assert fidelity.terms == {}


def test_only_a_mixed_models_own_fidelity_is_hilbert_schmidts(reports):
    assert {case: report.estimate.measure for case, report in reports.items() if report.estimate} == {
        "mixed": "hilbert_schmidt",
        "mirrored": "uhlmann",
        "deviance": "hilbert_schmidt",
        "process": "hilbert_schmidt",
    }
    assert {report.target.measure for report in reports.values() if report.target} == {"uhlmann"}


def test_bounds_are_recognised(reports):
    assert [case for case in CASES if reports[case].target and reports[case].target.bounded] == ["bounded"]


def test_a_deviance_is_recognised(reports):
    cautious = [case for case in CASES if reports[case].goodness_of_fit.cautious]
    assert cautious == ["bounded", "deviance", "process"]


def test_a_mirrored_target_is_recognised(reports):
    assert [case for case in CASES if reports[case].other_convention] == ["mirrored"]
    assert reports["mirrored"].other_convention == reports["mirrored"].reasons[-1]


def test_a_budget_and_a_gate_fidelity_keep_their_classes(reports):
    mixed = reports["mixed"]
    assert tuple(fault.loss for fault in mixed.budget.sites) == mixed.site_errors
    gate = reports["process"].target
    assert gate.average_gate_low == pytest.approx((2 * gate.low_squared + 1) / 3)


@pytest.mark.parametrize("case", CASES)
def test_a_result_keeps_its_model_and_can_be_planned_from(stored, case):
    result = stored["results"][case]
    assert_says_all(repr(result), stored["printed"][case])
    assert result.shots.total == result.report.shots
    if case != "deviance":  # The counts of projectors have a likelihood of their own.
        batch = result.shots[:]
        nll = -(batch.weights * result.model(batch)).sum() / batch.weights.sum()
        # A process preserves the trace only nearly.
        assert nll.item() == pytest.approx(result.report.nll, abs=1e-2 if case == "process" else 1e-5)
    assert qst.plan(result, 0.9995).shots_needed > 0


def test_a_plan_is_the_one_that_would_be_made_today(stored):
    plan = stored["plan"]
    today = qst.plan(stored["results"]["mirrored"], stored["planned_fidelity"])
    assert plan.shots_needed == today.shots_needed
    assert plan.verdict == today.verdict
    assert np.array_equal(plan.settings.table, today.settings.table)
    assert str(plan.shots_needed) in str(plan)


def test_a_job_under_way_goes_on_to_its_goal(stored):
    job = stored["job"]
    first = job.result().report
    assert not job.done
    assert f"{first.shots:,} shots" in str(first)
    rng = np.random.default_rng(1)
    while not job.done:
        job.tell(qst.simulate(qst.named_state("bell", 2), bases=job.ask(), seed=rng).outcomes)
    last = job.result().report
    assert last.stopped == "reached"
    assert last.history[0] == first.history[0]
    assert last.target.assumes is not None
