"""The compiled overlap, as chains and networks use it, against dense algebra."""

import dense
import numpy as np
import pytest

from torchqst.models import chain
from torchqst.models.network import Network


def test_overlaps_in_any_gauge(rng):
    first, second = dense.tensors(rng, 5, 2, 3), dense.tensors(rng, 5, 2, 7)
    expected = abs(np.vdot(dense.vector(first), dense.vector(second))) ** 2
    assert chain.log_fidelity_squared(first, second) == pytest.approx(np.log(expected))
    assert chain.log_inner([np.eye(2)[0].reshape(1, 2, 1)], [np.eye(2)[1].reshape(1, 2, 1)]) == -np.inf


@pytest.mark.parametrize(("kraus", "white"), [(None, 0), (None, 0.3), (2, 0.3)])
def test_separation_and_its_gradient(rng, kraus, white):
    first, second, step = (dense.tensors(rng, 4, 2, 3, kraus) for _ in range(3))
    rho, sigma = dense.density(first, white), dense.density(second, white / 2)
    other = Network.of(second, bool(kraus), white / 2)

    def at(size):
        return Network.of([a + size * b for a, b in zip(first, step, strict=True)], bool(kraus), white)

    value, gradient = at(0).separation(other, slope=True)
    expected = 2 * np.trace(rho @ sigma) / np.trace(rho @ rho + sigma @ sigma)
    assert np.exp(-value) == pytest.approx(expected.real)
    slope = np.vdot(at(0).pull_back(gradient.tensors)[0], chain.padded(step)).real
    assert slope == pytest.approx((at(1e-6).separation(other)[0] - at(-1e-6).separation(other)[0]) / 2e-6)
