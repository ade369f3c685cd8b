"""The elimination over GF(2), against lists of every sum."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchqst.models import gf2

# Short vectors are often dependent, and long ones do not fit a machine word.
VECTORS = st.lists(st.integers(0, 2**5 - 1) | st.integers(0, 2**70), max_size=8)


def span(vectors):
    sums = {0}
    for vector in vectors:
        sums |= {total ^ vector for total in sums}
    return sums


@pytest.mark.parametrize(("pivot", "pick"), [(gf2.highest_bit, max), (gf2.lowest_bit, min)])
@given(vectors=VECTORS)
def test_an_echelon_basis_keeps_the_span_and_repeats_no_pivot(pivot, pick, vectors):
    basis = gf2.echelon(vectors, pivot)
    assert span(basis) == span(vectors)
    pivots = {pick(k for k in range(71) if (vector >> k) & 1) for vector in basis}
    assert len(pivots) == len(basis)
    assert 2 ** gf2.rank(vectors) == len(span(vectors))


@given(VECTORS)
def test_the_reduced_basis_is_the_smallest_sum_of_each_length(vectors):
    sums = sorted(span(vectors) - {0})
    smallest = [min(group) for _, group in itertools.groupby(sums, int.bit_length)]
    assert gf2.reduced_basis(vectors) == smallest


@given(VECTORS)
def test_coordinates_name_the_terms_of_a_sum(vectors):
    basis = gf2.reduced_basis(vectors)
    for chosen in range(2 ** len(basis)):
        total = 0
        for k, member in enumerate(basis):
            if (chosen >> k) & 1:
                total ^= member
        assert gf2.coordinates(total, basis) == chosen
