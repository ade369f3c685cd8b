"""Files that the real tools wrote, against the states they are known to hold."""

import numpy as np
import pytest
from known import SHARED, invert, needs_shared

from torchqst.readers.reader import read_shots

pytestmark = needs_shared


@pytest.mark.parametrize(
    ("name", "qubit0", "expected"),
    [
        ("qiskit_experiments.json", None, 0.999),
        ("qiskit_experiments.json", "right", 0.999),
        ("qiskit_counts.json", "right", 1.006),
        ("qiskit_counts_two_registers.json", "right", 1.011),
        ("qiskit_result.json", None, 1.011),
        ("pennylane_shadow.npy", None, 1.026),
        ("pennylane_shadow.npz", None, 1.026),
        ("cirq_results.json", None, 1.005),
        ("braket_counts.json", "left", 1.006),
        ("lab_counts.csv", None, 1.005),
    ],
)
def test_linear_inversion_gives_the_recorded_fidelity(name, qubit0, expected):
    truth = np.load(SHARED / "formats/truth.npy")
    shots = read_shots(SHARED / "formats" / name, qubit0=qubit0)
    bases = shots.settings.bases()[shots.setting]
    rho = np.mean([invert(shots.select(bases == basis)) for basis in np.unique(bases)], 0)
    assert np.vdot(truth, rho @ truth).real == pytest.approx(expected, abs=6e-4)


def test_qucumber_tutorial_has_the_likelihood_of_its_state():
    folder = SHARED / "data/qucumber"
    shots = read_shots([folder / "qubits_train_bases.txt", folder / "qubits_train.txt"])
    state = (np.loadtxt(folder / "qubits_psi.txt") @ [1, 1j]).reshape(2, 2)
    unitaries = shots.settings.unitaries()[shots.setting]
    rows = np.take_along_axis(unitaries, shots.outcomes[..., None, None], 2)
    amplitudes = np.einsum("vs,vt,st->v", rows[:, 0, 0], rows[:, 1, 0], state)
    # The other sign of Y gives 1.65, and the other order 1.35.
    assert -np.log(np.abs(amplitudes) ** 2).mean() == pytest.approx(1.07, abs=0.005)


def test_huang_example_is_five_singlets():
    shots = read_shots(SHARED / "data/huang/measurement.txt")
    singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    assert (shots.total, shots.sites) == (20_000, 10)
    for site in range(0, 10, 2):
        # One shot's estimate has variance 9/8.
        fidelity = (singlet @ invert(shots, [site, site + 1]) @ singlet).real
        assert fidelity == pytest.approx(1, abs=5 * np.sqrt(9 / 8 / shots.total))
