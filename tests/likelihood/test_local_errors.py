"""Local errors, error strings and other states, against dense algebra."""

import itertools

import dense
import numpy as np
import pytest

import torchqst as qst
from torchqst.likelihood.local_errors import LocalErrors, Overlap
from torchqst.likelihood.packed import Compute, PackedShots
from torchqst.likelihood.scores import Surroundings
from torchqst.models.bursts import Bursts
from torchqst.models.channels import LocalChannel
from torchqst.models.network import Network
from torchqst.models.unitary_errors import followed_by, unitary_errors
from torchqst.training.ansatz import Ansatz, OtherState
from torchqst.training.lbfgs import polish
from torchqst.training.missing_weight import find_missing
from torchqst.training.tangent import TangentSpace

SITES = 4


def random_shots(rng, dim):
    return qst.Shots(
        rng.integers(dim, size=(12, SITES)), qst.Settings.random("sphere", 12, SITES, dim, seed=rng)
    )


def chances(rho, shots):
    """For any matrix, positive or not."""
    pairs = zip(shots.settings.unitaries(), shots.outcomes, strict=True)
    rows = np.array([dense.kron(setting[np.arange(SITES), outcome]) for setting, outcome in pairs])
    return np.einsum("vs,st,vt->v", rows, rho, rows.conj()).real


def operator(string, dim):
    letters = dict(string)
    return dense.kron([unitary_errors(dim)[letters.get(site, 0)] for site in range(SITES)])


def changed_states(rho, site, reach, dim):
    """The matrices after each kind of change, in the package's order."""
    letters = range(1, dim**2)
    singles = [operator([(site, letter)], dim) for letter in range(dim**2)]
    changed = [error @ rho @ error.conj().T for error in singles[1:]]
    pairs = [operator([(site, a), (site + reach, b)], dim) for a in letters for b in letters]
    on_pairs = [error @ rho @ error.conj().T if site + reach < SITES else 0 * rho for error in pairs]
    changed += on_pairs if dim == 2 else [np.mean(on_pairs, 0)]
    products = [first @ rho @ second.conj().T for first, second in itertools.combinations(singles, 2)]
    changed += [product + product.conj().T for product in products]
    return changed + [-1j * (product - product.conj().T) for product in products]


def test_the_errors_of_a_qubit_are_paulis_and_multiply_as_such():
    assert np.allclose(unitary_errors(2), [dense.PAULI[letter] for letter in "IZXY"])
    assert followed_by(((0, 1), (2, 2)), ((0, 1), (2, 1), (3, 3)), 2) == ((2, 3), (3, 3))
    flat = unitary_errors(3).reshape(9, 9)
    assert np.allclose(flat @ flat.conj().T, 3 * np.eye(9))


@pytest.mark.parametrize("reach", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("operators", [False, True])
def test_each_change_does_to_probabilities_and_overlaps_what_its_matrix_does(rng, operators, dim, reach):
    channels = (LocalChannel(0.2 * rng.random((SITES, 1))), Bursts.of(0.1, 0.5)) if operators else ()
    ansatz = Ansatz(dense.tensors(rng, SITES, dim), white=0.4, channels=channels)
    whole = dense.density(ansatz.purification(), ansatz.white_noise)
    without_white = dense.density(ansatz.purification())
    signal = (1 - ansatz.white_noise) * without_white
    changed = np.array([changed_states(signal, site, reach, dim) for site in range(SITES)])

    shots = random_shots(rng, dim)
    space = TangentSpace(ansatz, PackedShots(shots))
    errors = LocalErrors(SITES, dim, reach, coherent=True)
    part = Surroundings(space.home, space.shots.engine(operators).effects, np.arange(len(shots)))
    expected = [[chances(rho, shots) / chances(whole, shots) for rho in row] for row in changed]
    assert np.allclose(errors.values(part), expected, atol=1e-3)

    target = dense.tensors(rng, SITES, dim)
    overlap = Overlap(space.home, Network.of(target, operators))
    assert overlap.signal == pytest.approx(np.trace(signal @ dense.density(target)).real, abs=1e-6)
    expected = np.einsum("nkst,ts->nk", changed, dense.density(target)).real
    assert np.allclose(errors.values(overlap)[..., 0], expected, atol=1e-5)

    reduced = np.array([dense.reduced(without_white, [site], SITES, dim) for site in range(SITES)])
    assert np.allclose(errors.traces(reduced), np.einsum("nkss->nk", changed).real / (1 - ansatz.white_noise))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kraus", [1, 2])
def test_strings_and_other_states_are_the_mixtures_that_they_name(rng, dim, kraus):
    purified = dense.tensors(rng, SITES, dim, kraus=kraus)
    others = (
        OtherState(dense.tensors(rng, SITES, dim, bond=1), 0.3),
        OtherState(dense.tensors(rng, SITES, dim, 3), 0.1),
    )
    # The first two overlap, and so exclude each other. The last comes after the second has ended.
    far, near, single = ((0, 1), (3, 2)), ((1, 3), (2, 1)), ((3, 3),)
    core = [tensor.reshape(len(tensor), dim * kraus, -1) for tensor in purified]
    ansatz = Ansatz(core, kraus, 0.3, others=others).with_strings({far: 0.2, near: 0.4, single: 0.5})

    mixed = dense.density(purified) + sum(odds * dense.density(state) for state, odds in others)
    events = {(): 1, far: 0.2, near: 0.4, single: 0.5, (*near, *single): 0.4 * 0.5}
    rho = sum(
        odds * operator(string, dim) @ mixed @ operator(string, dim).conj().T
        for string, odds in events.items()
    )
    rho = (1 - ansatz.white_noise) * rho / np.trace(rho) + ansatz.white_noise * np.eye(len(rho)) / len(rho)
    assert np.allclose(ansatz.model().to_dense().detach(), rho)

    shots = random_shots(rng, dim)
    space = TangentSpace(ansatz, PackedShots(shots, compute=Compute(double=True)))
    nll = space.nll(space.shots.counts)
    assert nll(np.zeros(space.size))[0] == pytest.approx(-np.log(chances(rho, shots)).mean())
    x, direction = 0.02 * rng.standard_normal((2, space.size))
    value, gradient = nll(x)
    moved = space.ansatz(x).model().to_dense().numpy(force=True)
    assert value == pytest.approx(-np.log(chances(moved, shots)).mean())
    slope = (nll(x + 1e-5 * direction)[0] - nll(x - 1e-5 * direction)[0]) / 2e-5
    assert gradient @ direction == pytest.approx(slope, rel=1e-4)


def test_weight_beyond_the_bonds_is_measured_beside_admixtures(rng):
    state = np.kron([0.98**0.5, 0, 0, 0.02**0.5], [0.6, 0.8])
    flipped = dense.kron([dense.X, np.eye(2), dense.Z]) @ state
    other = np.eye(8)[2]
    parts = [np.sqrt(share) * vector for share, vector in ((0.8, state), (0.1, flipped), (0.1, other))]
    shots = [
        qst.simulate(qst.MPSBornMachine.from_dense(part), round(40_000 * part @ part), seed=rng)
        for part in parts
    ]
    packed = PackedShots(qst.Shots.concatenate(shots))

    def product(*kets):
        return [np.array(ket, complex).reshape(1, 2, 1) for ket in kets]

    start = Ansatz(
        product([1, 0], [1, 0], [0.6, 0.8]), others=(OtherState(product([1, 0], [0, 1], [1, 0]), 0.1),)
    )
    fitted = polish(start.with_strings({((0, 2), (2, 1)): 0.1}), packed).ansatz
    # The tolerance is that of the same test without admixtures.
    assert 0.02 / 2.5 < find_missing(TangentSpace(fitted, packed), rng).weight < 0.02 * 2.5
