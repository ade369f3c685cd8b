"""The stop rule under `auto`, which may not assume a pure state."""

import dense
import numpy as np
import pytest
from studies.trials import looped

import torchqst as qst
from torchqst.planning.forbidden_outcomes import aim
from torchqst.training.ansatz import Ansatz


@pytest.mark.parametrize(("name", "bases"), [("w", "sphere"), ("cluster", "pauli")])
def test_aimed_settings_show_each_error_in_outcomes_that_the_state_forbids(rng, name, bases):
    arrays = qst.named_state(name, 6).arrays()
    vector = dense.vector(arrays)
    found = aim(Ansatz(arrays), bases, rng)
    for letter in "XYZ":
        errors = [
            dense.kron([dense.PAULI[letter if k == site else "I"] for k in range(6)]) @ vector
            for site in range(6)
        ]
        errors = np.array([error - np.vdot(vector, error) * vector for error in errors])
        sigma = errors.T @ errors.conj() / np.sum(np.abs(errors) ** 2)
        shown = 0
        for share, setting in zip(found.shares, found.settings.unitaries(), strict=True):
            clean = dense.probabilities(np.outer(vector, vector.conj()), setting)
            faulty = dense.probabilities(sigma, setting)
            shown += share * np.sum(faulty**2 / (faulty + clean / 0.01 + 1e-30))
        # The search judges its settings by 200 outcomes, and so flatters the best of them.
        assert shown > 0.7 * found.detection > 0.1


@pytest.mark.parametrize("noise", [{"white": 0.012}, {"dephasing": 0.008}, {"flip": 0.012}])
def test_weak_noise_is_not_passed_off_as_a_pure_state(noise):
    """Each costs just over the 1% of F² that the goal allows, so no pure model can reach it."""
    rows = [looped(seed, "w", 6, noise, fidelity=0.995, replicas=0) for seed in range(4)]
    assert all(row["reached"] for row in rows)
    assert sum(row["real"] >= 0.995 for row in rows) >= 3


def test_the_ending_says_what_it_assumes():
    def custom(count, sites, rng):
        return qst.Settings.random("sphere", count, sites, seed=rng)

    state = qst.named_state("cluster", 6)
    options = {"replicas": 0, "out": False, "max_shots": 20_000}
    assert "assumes that the state is pure" in qst.run(state, model="pure", **options).report.reasons[-1]
    assert "does not assume" in qst.run(state, **options).report.reasons[-1]
    # Random settings would take some 20,000 shots.
    unaimed = qst.run(state, bases=custom, **options | {"max_shots": 6000}).report
    assert unaimed.stopped == "reached_if_pure"
    assert "holds with" not in unaimed.reasons[-1]
    assert unaimed.shots < 6000
