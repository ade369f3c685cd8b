"""`diagnose` on Clifford circuits, against Stim's own noise."""

import functools

import chips
import dense
import numpy as np
import pytest
import stim

import torchqst as qst

EDGES = chips.grid(4, 5)
GRID = chips.graph_circuit(EDGES)
READOUT = chips.readout(20, 0.015)
COLOURINGS = ["".join("XZ"[(k // 5 + k % 5 + first) % 2] for k in range(20)) for first in (0, 1)]
CIRCUITS = {
    "graph": GRID,
    "ghz": chips.ghz_circuit(20),
    "deep": chips.scrambled(EDGES, 6, np.random.default_rng(1)),
}


@functools.cache
def plan(name):
    return chips.planned(CIRCUITS[name], readout=READOUT)


def diagnosed(spoilt, rng, name="graph", bases=None, each=500):
    shots = chips.measure(spoilt, plan(name) if bases is None else bases, each, rng, misread=0.015)
    return qst.diagnose(shots, CIRCUITS[name], readout=READOUT)


def test_intervals_cover_and_are_no_wider_than_they_need_be(rng):
    """Intervals of half the right width would cover 59%, and pass here once in 300 times."""
    errors = []
    widths = []
    accused = 0
    for name in 20 * list(CIRCUITS):
        spoilt = chips.noisy(CIRCUITS[name], rng)
        found = diagnosed(spoilt, rng, name, each=100)
        widths.append((found.target.high_squared - found.target.low_squared) / 3.29)
        errors.append((found.target.fidelity_squared - chips.fidelity(spoilt)) / widths[-1])
        accused += any(gate.stands_out for gate in found.gate_errors) or bool(found.rotations)
    assert np.sum(np.abs(errors) < 1.645) >= dense.fewest(60, 0.9)
    # Sixty runs give the scatter to 9%.
    assert np.std(errors) > 1 - 3.3 * 0.09
    assert accused <= 60 - dense.fewest(60, 0.97)


@pytest.mark.parametrize(("name", "pair"), [("graph", (7, 12)), ("ghz", (3, 8))])
def test_a_bad_gate_comes_first_with_its_cost(rng, name, pair):
    spoilt = chips.noisy(CIRCUITS[name], rng, bad={pair: 0.1})
    found = diagnosed(spoilt, rng, name)
    worst = found.gate_errors[0]
    assert (worst.qubits, worst.stands_out, found.verdict) == (pair, True, "trusted")
    assert not any(gate.stands_out for gate in found.gate_errors[1:])
    # At most a fifth of its errors leave the target as it is.
    assert 0.08 - 4 * 0.006 < worst.rate < 0.1 + 4 * 0.006
    assert sum(found.budget.kinds().values()) == pytest.approx(1 - found.target.fidelity_squared)
    dense.assert_holds(found.target, chips.fidelity(spoilt))
    dense.assert_holds(found.target_model_free, chips.fidelity(spoilt))


def test_gates_that_act_alike_are_named_as_a_group(rng):
    circuit = stim.Circuit("H 0 1 2 3\nCZ 0 1 2 3 1 2\nS 1\nCZ 1 2\nH 1\nCZ 1 2")
    spoilt = chips.noisy(circuit, rng, error=0.002, end="DEPOLARIZE2(0.15) 1 2")
    found = qst.diagnose(chips.measure(spoilt, chips.planned(circuit), 500, rng), circuit)
    worst = found.gate_errors[0]
    assert {worst.index, *worst.alike} == {gate.index for gate in found.gate_errors if gate.qubits == (1, 2)}


@pytest.mark.parametrize("chance", [0.33, 0.5, 1.0])
def test_a_bad_qubit_is_named_however_bad(rng, chance):
    spoilt = chips.noisy(GRID, rng, end=f"Z_ERROR({chance}) 12")
    found = diagnosed(spoilt, rng)
    assert [fault.site for fault in found.budget.sites if fault.kind] == [12]
    assert not any(gate.stands_out for gate in found.gate_errors)
    dense.assert_holds(found.target, chips.fidelity(spoilt))


def test_far_crosstalk_is_named_and_counted_once(rng):
    spoilt = chips.noisy(GRID, rng, end="E(0.08) Z1 Z18")
    found = diagnosed(spoilt, rng)
    assert [error.qubits for error in found.budget.joint_errors] == [(1, 18)]
    # The error of its rate is 0.003.
    assert found.budget.joint_errors[0].rate == pytest.approx(0.08, abs=4 * 0.003)
    dense.assert_holds(found.target, chips.fidelity(spoilt))


def test_faint_crosstalk_of_all_spectators_is_counted_once(rng):
    near = [(a, a + step) for a in range(20) for step in (2, 4, 6, 10) if a + step < 20]
    pairs = [(a, b) for a, b in near if abs(a // 5 - b // 5) + abs(a % 5 - b % 5) == 2]
    spoilt = chips.noisy(GRID, rng, end="\n".join(f"E(0.005) Z{a} Z{b}" for a, b in pairs))
    found = diagnosed(spoilt, rng)
    assert found.budget.correlated > 0.05
    dense.assert_holds(found.target, chips.fidelity(spoilt))


@pytest.mark.parametrize("change", ["dead qubit", "dead coupler", "uneven readout"])
def test_what_feigns_a_rotation_is_given_none(rng, change):
    circuit = chips.graph_circuit([edge for edge in EDGES if edge != (1, 2) or change != "dead coupler"])
    spoilt = chips.noisy(circuit, rng, end="R 7" if change == "dead qubit" else "")
    found = qst.diagnose(
        chips.measure(spoilt, plan("graph"), 500, rng, 0.04 * (change == "uneven readout")), GRID
    )
    assert (found.rotations, found.corrected) == ((), None)
    if change == "dead coupler":
        assert "the cz on 1 and 2" in str(found)


def test_bursts_are_counted_once(rng):
    calm = chips.noisy(GRID, rng)
    stormy = calm + stim.Circuit(f"DEPOLARIZE1(0.25) {' '.join(map(str, range(20)))}")
    parts = [chips.measure(one, plan("graph"), each, rng, 0.015) for one, each in ((calm, 450), (stormy, 50))]
    found = qst.diagnose(qst.Shots.concatenate(parts), GRID, readout=READOUT)
    assert any("bursts" in reason for reason in found.reasons)
    dense.assert_holds(found.target, 0.9 * chips.fidelity(calm) + 0.1 * chips.fidelity(stormy))


def test_drift_is_refused(rng):
    early, late = (chips.noisy(GRID, rng, error) for error in (0.004, 0.012))
    found = diagnosed(lambda setting: early if setting < 50 else late, rng)
    assert (found.verdict, found.causes) == ("misfit", ("drift",))
    dense.assert_holds(found.target, (chips.fidelity(early) + chips.fidelity(late)) / 2)


@pytest.mark.parametrize("end", ["Z_ERROR(0.02) 0 1 2 3 4 5 6 7 8 9", "E(0.1) Z0 Z1\nE(0.1) Z7 Z8"])
def test_two_colourings_give_a_range_and_still_find_the_gate(rng, end):
    """The two kinds of error lie at opposite ends of the range."""
    spoilt = chips.noisy(GRID, rng, error=0.002, bad={(12, 13): 0.1}, end=end)
    found = diagnosed(spoilt, rng, bases=COLOURINGS, each=25_000)
    assert (found.verdict, found.causes, found.target.bounded) == ("undetermined", ("bounded",), True)
    assert found.target.low_squared < chips.fidelity(spoilt) < found.target.high_squared
    assert (12, 13) in [gate.qubits for gate in found.gate_errors if gate.stands_out]


def test_random_settings_do_not_see_the_phase_of_a_ghz_state(rng):
    bases = qst.Settings.random("pauli", 300, 20, seed=rng).bases()
    found = diagnosed(chips.noisy(CIRCUITS["ghz"], rng, end="Z_ERROR(0.5) 0"), rng, "ghz", bases, each=100)
    assert (found.causes, found.target.low) == (("unseen_faults",), 0)


@pytest.mark.parametrize(("bases", "each"), [("pauli", 1), ("pauli", 40), ("sphere", 1)])
def test_random_settings_give_the_fidelity(bases, each):
    edges = chips.grid(4, 4)
    state = qst.add_noise(
        qst.named_state("graph:" + ",".join(f"{a}-{b}" for a, b in edges), 16), dephasing=0.04
    )
    found = qst.diagnose(qst.simulate(state, 20_000, bases, shots_per_setting=each), edges)
    assert found.target.method.startswith(("parity", "bounds"))
    dense.assert_holds(found.target, 0.98**16)


def test_the_noise_of_a_calibration_is_in_the_interval_and_blames_no_site(rng):
    spoilt = chips.noisy(GRID, rng)
    wrong = rng.binomial(100, READOUT[:, [1, 0], [0, 1]])
    calibration = np.stack(
        [
            np.column_stack([100 - wrong[:, 0], wrong[:, 1]]),
            np.column_stack([wrong[:, 0], 100 - wrong[:, 1]]),
        ],
        1,
    )
    found = qst.diagnose(chips.measure(spoilt, plan("graph"), 500, rng, 0.015, calibration=calibration), GRID)
    assert found.target.terms["readout calibration"] > 0.005
    assert not any(fault.kind for fault in found.budget.sites)
    dense.assert_holds(found.target, chips.fidelity(spoilt))


def test_lost_sites_cost_only_their_checks(rng):
    spoilt = chips.noisy(GRID, rng)
    measured = rng.random((100 * 100, 20)) > 0.02
    found = qst.diagnose(chips.measure(spoilt, plan("graph"), 100, rng, measured=measured), GRID)
    dense.assert_holds(found.target, chips.fidelity(spoilt))


def test_a_faultless_chip_is_near_1_and_not_exactly(rng):
    found = qst.diagnose(chips.measure(GRID, plan("graph"), 100, rng), GRID)
    assert found.verdict == "trusted"
    assert 0.99 < found.target.low_squared < 1 - 2 / 10_000


def test_outcomes_in_the_wrong_order_are_no_faulty_target(rng):
    shots = chips.measure(CIRCUITS["deep"], plan("deep"), 100, rng)
    shuffled = qst.Shots(shots.outcomes[:, np.roll(np.arange(20), 7)], shots.settings, setting=shots.setting)
    found = qst.diagnose(shuffled, CIRCUITS["deep"])
    assert found.verdict != "trusted" or found.target.high_squared < 0.01


def test_a_plan_delivers_its_precision(rng):
    wanted = 0.02
    settings = qst.plan(target=GRID, precision=wanted, readout=READOUT).settings
    each = settings.shots_per_setting
    found = diagnosed(chips.noisy(GRID, rng), rng, bases=settings[::each].bases(), each=each).target
    assert 0.7 * wanted < (found.high_squared - found.low_squared) / 2 < 1.1 * wanted


def test_simulated_gate_errors_are_stims_own(rng):
    spoilt = stim.Circuit(
        "\n".join(
            [
                "H 0 1 2\nCZ 0 1\nDEPOLARIZE2(0.2) 0 1\nS 1\nX_ERROR(0.1) 1\nH 1",
                "CX 1 2\nDEPOLARIZE2(0.05) 1 2",
            ]
        )
    )
    own = stim.Circuit("H 0 1 2\nCZ 0 1\nS 1\nX_ERROR(0.1) 1\nH 1\nCX 1 2")
    bases = ["XXX", "ZYZ", "YYY", "XXZ", "ZZX", "YZX"]
    table = qst.Settings.from_bases(bases)
    ours = qst.simulate(own, bases=table, shots_per_setting=20_000, gate_error=0.05, bad_gates={(1, 0): 0.2})
    theirs = chips.measure(spoilt, bases, 20_000, rng)
    first, second = (
        np.bincount(8 * one.setting + one.outcomes @ [4, 2, 1], minlength=48) for one in (ours, theirs)
    )
    # χ² with 42 degrees of freedom passes 85 once in 10,000 times.
    assert np.sum((first - second) ** 2 / (first + second + 1e-9)) < 85
