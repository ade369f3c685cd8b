"""The fit of a share of noise, against cases that can be solved by hand."""

import math

import numpy as np
import pytest

from torchqst.training.leftover_noise import ONE_SIDED, find_noise


@pytest.mark.parametrize("share", [1e-5, 0.01, 0.6])
def test_the_share_its_bound_and_its_evidence(share):
    # The model has the chances (1 − rare, rare), and the noise (½, ½). The counts follow the mixture exactly.
    rare = 1e-3
    model = np.array([1 - rare, rare])
    counts = 1e6 * ((1 - share) * model + share / 2)

    def log_likelihood(noise):
        return counts @ np.log((1 - noise) * model + noise / 2)

    found = find_noise(0.5 / model, counts)
    assert found.share == pytest.approx(share, rel=1e-3)
    assert found.evidence == pytest.approx(log_likelihood(share) - log_likelihood(0), rel=1e-3)
    assert found.upper > share
    assert log_likelihood(share) - log_likelihood(found.upper) == pytest.approx(ONE_SIDED, rel=1e-2)
    assert find_noise(0.5 / model, counts, expected=1.2 * share).evidence == 0


def test_shots_that_the_noise_forbids_bound_it():
    found = find_noise(np.zeros(1), np.array([1000.0]))
    assert (found.share, found.evidence) == (0, 0)
    assert found.upper == pytest.approx(-math.expm1(-ONE_SIDED / 1000), rel=1e-3)


@pytest.mark.parametrize(("ratio", "share"), [(1.0, 0.0), (2.0, 0.999)])
def test_shots_that_never_speak_against_the_noise_leave_it_open(ratio, share):
    found = find_noise(np.array([ratio]), np.array([1000.0]))
    assert (found.share, found.upper) == pytest.approx((share, 0.999))
