"""Dense linear algebra in the project's conventions, written without the package."""

from functools import reduce

import numpy as np
import scipy.linalg
import scipy.stats

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
PAULI = {"I": np.eye(2), "X": X, "Y": Y, "Z": Z}


def kron(factors):
    return reduce(np.kron, factors)


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def tensors(rng, sites, dim=2, bond=2, kraus=None):
    """Site tensors in no particular gauge."""
    bonds, middle = [1, *[bond] * (sites - 1), 1], (dim,) if kraus is None else (dim, kraus)
    return [gaussian(rng, bonds[k], *middle, bonds[k + 1]) for k in range(sites)]


def vector(arrays):
    out = reduce(lambda a, b: np.tensordot(a, b, 1), arrays).ravel()
    return out / np.linalg.norm(out)


def density(arrays, white=0.0):
    """Of pure or purified site tensors."""
    arrays = [a if a.ndim == 4 else a[:, :, None] for a in arrays]
    whole = vector(arrays).reshape([n for a in arrays for n in a.shape[1:3]])
    size = arrays[0].shape[1] ** len(arrays)
    half = whole.transpose([*range(0, whole.ndim, 2), *range(1, whole.ndim, 2)]).reshape(size, -1)
    return (1 - white) * half @ half.conj().T + white * np.eye(size) / size


def unitaries(rng, *shape, dim=2):
    drawn = scipy.stats.unitary_group.rvs(dim, int(np.prod(shape)), random_state=rng)
    return drawn.reshape(*shape, dim, dim)


def outcomes(sites, results=2):
    """Every outcome, in the order of a dense vector."""
    return np.array(list(np.ndindex(*[results] * sites)))


def probabilities(rho, setting):
    rows = kron(setting)
    return np.einsum("ms,st,mt->m", rows, rho, rows.conj()).real.clip(0)


def draw(rng, rho, settings):
    """One outcome for each setting (settings, sites, results, q)."""
    every = outcomes(*settings.shape[1:3])
    running = np.array([probabilities(rho, setting) for setting in settings]).cumsum(1)
    return every[(running[:, :-1] < rng.random((len(settings), 1))).sum(1)]


def rotation(theta, phi, dim):
    """exp(iθ s_y) exp(iφ s_z), from the textbook matrix elements."""
    s = (dim - 1) / 2
    m = np.arange(s, -s - 1, -1)
    raising = np.array([[np.sqrt((s - b) * (s + b + 1)) * (a == b + 1) for b in m] for a in m])
    return scipy.linalg.expm(theta * (raising - raising.T) / 2) @ np.diag(np.exp(1j * phi * m))


def reduced(rho, keep, sites, dim=2):
    order = [*keep, *(k for k in range(sites) if k not in keep)]
    split = rho.reshape([dim] * 2 * sites).transpose(*order, *(k + sites for k in order))
    size = dim ** len(keep)
    return np.einsum("arbr->ab", split.reshape(size, len(rho) // size, size, -1))


def assert_drawn_from(drawn, expected, results=2):
    """Pearson's test of outcomes (shots, sites), which a right sampler fails once in a million."""
    seen = np.bincount(np.ravel_multi_index(drawn.T, [results] * drawn.shape[1]), minlength=len(expected))
    mean, common = expected * len(drawn), expected * len(drawn) > 5
    assert seen[expected < 1e-12].sum() == 0
    statistic = np.sum((seen - mean)[common] ** 2 / mean[common])
    assert statistic < scipy.stats.chi2.isf(1e-6, common.sum())


def shot_noise(parameters, shots):
    """The 1 − F² that a fit passes once in ten thousand: χ² in 2P directions, at 1.25 times the limit."""
    return 1.25 * scipy.stats.chi2.isf(1e-4, 2 * parameters) / (2 * shots)


def fewest(trials, rate):
    """The successes that a process with this rate falls short of once in a thousand."""
    return scipy.stats.binom.ppf(1e-3, trials, rate)


def assert_holds(estimate, square):
    """A true F² lies within 3.9 of an estimate's standard errors, as it does 9,999 times in 10,000."""
    value = estimate.fidelity_squared
    stretch = 3.9 / 1.645
    assert square >= value - stretch * (value - estimate.low_squared) - 1e-9
    assert square <= value + stretch * (estimate.high_squared - value) + 1e-9
