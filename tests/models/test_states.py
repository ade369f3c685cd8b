"""Named states, noise and observables, against their definitions."""

import dense
import numpy as np
import pytest
from dense import PAULI, X, Y, Z, kron

import torchqst as qst


def vector(name, sites):
    return qst.named_state(name, sites).to_dense().detach().numpy()


def test_qubit_states():
    bits = dense.outcomes(4)
    singlet = np.array([0, 1, -1, 0])
    expected = {
        "w": (bits.sum(1) == 1) * np.exp(0.1j * bits.argmax(1)),
        "cluster": (-1.0) ** (bits[:, 1:] * bits[:, :-1]).sum(1),
        "dimer": np.kron(singlet, singlet),
        "ghz": 1.0 * (bits.sum(1) % 4 == 0),
        "neel": np.eye(16)[0b0101],
    }
    for name, amplitudes in expected.items():
        assert abs(np.vdot(amplitudes, vector(name, 4))) == pytest.approx(np.linalg.norm(amplitudes)), name


def test_aklt_has_no_spin_2_on_any_pair():
    raising = np.diag([2**0.5] * 2, 1)
    spins = [(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag([1, 0, -1])]
    dot = sum(np.kron(s, s) for s in spins)
    state = vector("aklt", 4)
    for k in range(3):
        pair = dense.reduced(np.outer(state, state.conj()), [k, k + 1], 4, 3)
        assert np.trace(pair @ (dot + dot @ dot / 3)) == pytest.approx(-2 / 3)


@pytest.mark.parametrize(
    ("name", "operators"),
    [
        ("depolarising", [0.775**0.5 * np.eye(2), *(0.075**0.5 * pauli for pauli in (X, Y, Z))]),
        ("dephasing", [0.85**0.5 * np.eye(2), 0.15**0.5 * Z]),
        ("damping", [np.diag([1, 0.7**0.5]), np.diag([0.3**0.5], 1)]),
    ],
)
def test_noise_channels(rng, name, operators):
    arrays = dense.tensors(rng, 2)
    rho = dense.density(arrays)
    rho = sum(kron([a, b]) @ rho @ kron([a, b]).conj().T for a in operators for b in operators)
    noisy = qst.add_noise(qst.MPSBornMachine.from_tensors(arrays), white=0.1, **{name: 0.3})
    assert np.allclose(noisy.to_dense().detach(), 0.9 * rho + 0.1 * np.eye(4) / 4)


@pytest.mark.parametrize("kraus", [None, 2])
def test_observables(rng, kraus):
    arrays = dense.tensors(rng, 5, 2, 3, kraus)
    rho = dense.density(arrays, 0.1 if kraus else 0)
    if kraus:
        model = qst.MixedBornMachine.from_tensors(arrays, 0.1)
    else:
        model = qst.MPSBornMachine.from_tensors(arrays)
    matrix = dense.gaussian(rng, 2, 2)
    subsets = {"3,0": [3, 0], "1-3": [1, 2, 3], "0-1": [0, 1], "4": [4]}
    found = qst.observe(
        model,
        pauli=["X0 Y3 - 0.5*Z4 + 2", "IYZXI"],
        operators={"own": {1: matrix, 2: Y}},
        correlation="Y",
        reduced=subsets,
        purity=subsets,
        entropy=True,
    )

    def mean(factors):
        return np.trace(rho @ kron([factors.get(k, np.eye(2)) for k in range(5)]))

    assert found["pauli"]["X0 Y3 - 0.5*Z4 + 2"] == {
        "value": pytest.approx(mean({0: X, 3: Y}) - mean({4: Z}) / 2 + 2),
        "error": None,
    }
    assert found["pauli"]["IYZXI"]["value"] == pytest.approx(mean(dict(enumerate(map(PAULI.get, "IYZXI")))))
    assert found["operators"]["own"]["value"] == pytest.approx(mean({1: matrix, 2: Y}))
    pairs = [[mean({i: Y, j: Y}) if i != j else 1 for j in range(5)] for i in range(5)]
    means = [mean({k: Y}) for k in range(5)]
    assert np.allclose(found["correlation"]["Y"]["value"], pairs - np.outer(means, means))
    for label, sites in subsets.items():
        part = dense.reduced(rho, sites, 5)
        assert np.allclose(found["reduced"][label]["value"], part)
        assert found["purity"][label]["value"] == pytest.approx(np.trace(part @ part))
    spectra = [np.linalg.eigvalsh(dense.reduced(rho, range(k), 5)).clip(1e-300) for k in range(1, 5)]
    assert np.allclose(found["renyi2"]["value"], [-np.log2(w @ w) for w in spectra])
    if not kraus:
        assert np.allclose(found["entropy"]["value"], [-w @ np.log2(w) for w in spectra])
        assert np.allclose(found["schmidt"]["value"][1] ** 2, spectra[1][::-1][:3])


@pytest.mark.parametrize(
    "wanted",
    [{"pauli": text} for text in ("X9", "X0 X0", "Q1", "", "XX", "X0 +")]
    + [{"purity": text} for text in ("0,0", "a", "1-", "-1", "", "0-99999999999")]
    + [{"correlation": "W"}, {"operators": {"a": {0: np.eye(3)}}}],
)
def test_bad_observables_are_refused(wanted):
    with pytest.raises(qst.InputError):
        qst.observe(qst.named_state("w", 3), **wanted)
