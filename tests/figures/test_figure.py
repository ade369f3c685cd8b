"""From the terms of an error to an interval, against closed forms."""

import math

import pytest
import scipy.stats

from torchqst.figures.estimate import Estimate, GateEstimate
from torchqst.figures.figure import Assumption, Figure, Measure, Term


def figure(value, *terms):
    return Figure(value, terms, Assumption.NOTHING, "a method")


def test_a_figure_without_terms_is_exact():
    assert figure(0.5).interval() == (0.5, 0.5)


def test_standard_errors_give_the_normal_interval_of_their_sum():
    found = figure(0.5, Term.error("a", 0.03), Term.error("b", 0.04))
    assert found.interval() == pytest.approx(scipy.stats.norm.interval(0.9, 0.5, 0.05), abs=1e-4)


def test_each_side_adds_random_terms_in_quadrature_and_allowances_in_full():
    random = figure(0.5, Term("a", 0.03, 0.05, random=True), Term("b", 0.04, 0.12, random=True))
    found = random.plus(Term.allowance("c", 0.01, 0.02), Term.allowance("d", below=0.1))
    assert found.low == pytest.approx(0.5 - 0.05 - 0.11)
    assert found.high == pytest.approx(0.5 + 0.13 + 0.02)


def test_an_allowance_never_narrows():
    assert figure(0.5, Term.allowance("bias", -0.1, 0.1)).interval() == pytest.approx((0.5, 0.6))


@pytest.mark.parametrize(
    ("values", "ends"),
    [([0.55], (0.4, 0.6)), ([0.9], (0.4, 0.9)), ([0.1], (0.1, 0.6)), ([0.7, 0.2, 0.5], (0.2, 0.7))],
)
def test_reaching_widens_just_enough(values, ends):
    found = figure(0.5, Term("a", 0.1, 0.1, random=True)).reaching("b", *values)
    assert found.value == 0.5
    assert found.interval() == pytest.approx(ends)


def test_a_falling_map_swaps_the_ends_and_keeps_the_shares():
    distance = figure(0.5, Term("a", 0.1, 0.1, random=True), Term.allowance("b", above=0.3))
    found = distance.mapped(lambda x: math.exp(-x))
    assert found.value == pytest.approx(math.exp(-0.5))
    assert found.interval() == pytest.approx((math.exp(-0.9), math.exp(-0.4)))
    random, allowance = found.terms
    assert allowance.below == pytest.approx(3 * random.below)
    assert allowance.above == 0


def test_an_exact_figure_stays_exact_under_a_map():
    assert figure(0.25, Term.allowance("a")).mapped(lambda x: 1 - x).interval() == (0.75, 0.75)


def test_an_estimate_takes_roots_within_0_and_1_and_names_the_terms_that_count():
    square = figure(0.81, Term("a", 0.17, 0.3, random=True), Term.allowance("b"))
    found = Estimate.of_square(square.noting("with a remark"))
    assert (found.low, found.fidelity, found.high) == pytest.approx((0.8, 0.9, 1))
    assert (found.low_squared, found.fidelity_squared, found.high_squared) == pytest.approx((0.64, 0.81, 1))
    assert found.terms == {"a": 0.3}
    assert found.assumes == Assumption.NOTHING
    assert found.measure == Measure.UHLMANN
    assert found.method == "a method, with a remark"
    assert Estimate.of_square(figure(-0.1)).high == 0


def test_the_average_gate_fidelity_of_two_qubits():
    found = GateEstimate.of(Estimate.of_square(figure(0.5, Term.allowance("a", 0.25, 0.5))), 2, 2)
    assert found.average_gate_low == pytest.approx(0.4)
    assert found.average_gate_fidelity == pytest.approx(0.6)
    assert found.average_gate_high == pytest.approx(1)
