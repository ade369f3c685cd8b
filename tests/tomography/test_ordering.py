"""Fits of shots whose columns do not run along the chain."""

import itertools
from pathlib import Path

import dense
import numpy as np
import pytest

import torchqst as qst


def graph_vector(edges, sites):
    bits = dense.outcomes(sites)
    return (-1.0) ** sum(bits[:, a] * bits[:, b] for a, b in edges) / 2 ** (sites / 2)


def name(edges):
    return "graph:" + ",".join(f"{a}-{b}" for a, b in edges)


def path(rng, sites):
    return list(itertools.pairwise(rng.permutation(sites).tolist()))


def shuffled_shots(state, numbers, count, bases="pauli", **options):
    """Shots of a chain whose site k is written in column `numbers[k]`."""
    shots = qst.simulate(state, count, bases, **options)
    columns = np.argsort(numbers)
    settings = qst.Settings(shots.settings.kind, shots.settings.table[:, columns], shots.dim)
    return qst.Shots(shots.outcomes[:, columns], settings, setting=shots.setting)


def in_random_frames(rng, state):
    """The state's tensors, with each site turned by a unitary of its own."""
    frames = dense.unitaries(rng, state.sites, dim=state.dim)
    return [frame @ tensor for frame, tensor in zip(frames, state.arrays(), strict=True)]


@pytest.mark.parametrize(("kind", "sites", "dim"), [("cluster", 10, 2), ("random", 10, 2), ("aklt", 7, 3)])
def test_a_shuffled_chain_is_found_and_given_back_in_the_users_order(rng, kind, sites, dim):
    arrays = in_random_frames(rng, qst.named_state(kind, sites))
    numbers = rng.permutation(sites)
    vector = dense.vector(arrays).reshape([dim] * sites).transpose(np.argsort(numbers)).ravel()
    shots = shuffled_shots(qst.MPSBornMachine.from_tensors(arrays), numbers, 12_000, "sphere")
    result = qst.fit(shots, target=vector, out="fit")
    assert (result.report.verdict, max(result.report.bond_dimensions)) == ("trusted", 2)
    stored = np.load("fit/model.npz")
    assert stored["format_version"] == 1
    assert "order" not in stored
    assert result.model.order is None
    loss = 1 - abs(np.vdot(vector, dense.vector([stored[f"site_{k}"] for k in range(sites)]))) ** 2
    assert loss < dense.shot_noise(result.report.parameters, 12_000)
    dense.assert_holds(result.report.target, 1)
    assert qst.load_result("fit").report.order == result.report.order != tuple(range(sites))


def test_weakly_linked_pieces_of_a_chain_are_joined(rng):
    state = qst.named_state("random", 16, seed=1)
    numbers = rng.permutation(16)
    result = qst.fit(shuffled_shots(state, numbers, 20_000))
    vector = dense.vector(state.arrays()).reshape([2] * 16).transpose(np.argsort(numbers)).ravel()
    assert (result.report.verdict, max(result.report.bond_dimensions)) == ("trusted", 2)
    loss = 1 - abs(np.vdot(vector, result.model.to_dense().numpy(force=True))) ** 2
    assert loss < dense.shot_noise(59, 20_000)


def test_shots_in_a_good_order_give_what_the_given_order_gives():
    shots = qst.simulate(qst.add_noise(qst.named_state("random", 8, bond=3), depolarising=0.03), 6000)
    auto = qst.fit(shots, order="auto").report
    given = qst.fit(shots, order="given").report
    assert (auto.order, auto.nll, auto.estimate) == (tuple(range(8)), given.nll, given.estimate)


def test_a_ring_is_folded():
    edges = [(k, (k + 1) % 12) for k in range(12)]
    vector = graph_vector(edges, 12)
    report = qst.fit(qst.simulate(qst.MPSBornMachine.from_dense(vector), 15_000), target=vector).report
    assert (report.verdict, max(report.bond_dimensions)) == ("trusted", 4)
    assert 1 - report.target.fidelity_squared < dense.shot_noise(report.parameters, 15_000)


def test_a_noisy_ladder_with_its_coupling_and_readout(cli, rng):
    numbers = rng.permutation(10)
    rails = [(k, k + 2) for k in range(8)]
    rungs = [(k, k + 1) for k in range(0, 10, 2)]
    edges = numbers[np.array(rails + rungs)].tolist()
    # A phase on site 0 makes it no stabilizer state, which parity checks would take.
    ladder = graph_vector(edges, 10) * np.exp(0.5j * dense.outcomes(10)[:, 0])
    arrays = [a[:, :, None] for a in qst.MPSBornMachine.from_dense(ladder).arrays()]
    # Z on site 7 in a fifth of the shots leaves an F² of 0.8.
    arrays[7] = np.concatenate([0.8**0.5 * arrays[7], 0.2**0.5 * arrays[7] * [[[1]], [[-1]]]], 2)
    readout = np.tile(np.eye(2), (10, 1, 1))
    readout[2] = [[0.95, 0.2], [0.05, 0.8]]
    np.save("readout.npy", readout)
    shots = qst.simulate(qst.MixedBornMachine.from_tensors(arrays), 12_000, "pauli", readout=readout)
    qst.write_shots(shots, "shots.npz")
    Path("chip.txt").write_text("# couplings\n" + "".join(f"{a} {b}\n" for a, b in edges))
    np.save("ladder.npy", ladder)
    report = cli("fit shots.npz --coupling chip.txt --target ladder.npy --readout readout.npy --out fit")
    assert (report["verdict"], max(report["bond_dimensions"])) == ("trusted", 4)
    target = report["target"]
    assert abs(target["fidelity_squared"] - 0.8) < target["high_squared"] - target["low_squared"]
    # A ladder's gates leave the chain.
    assert target["terms"]["scattered faults"] > 0
    assert np.argmax(report["site_errors"]) == 7
    assert Path("fit/report.html").read_text().count("<title>qubits ") == len(edges)
    word = " ".join(["X7", *(f"Z{a + b - 7}" for a, b in edges if 7 in (a, b))])
    seen = cli("observe fit --pauli", word)["pauli"][word]
    assert abs(seen["value"] - 0.6) < 4 * seen["error"]


def test_a_long_shuffled_chain_carries_its_order(rng):
    numbers = rng.permutation(30)
    edges = list(itertools.pairwise(numbers.tolist()))
    shots = shuffled_shots(qst.named_state("cluster", 30), numbers, 12_000)
    report = qst.fit(shots, target=name(edges), out="fit").report
    assert 1 - report.target.fidelity_squared < dense.shot_noise(115, 12_000)
    assert np.load("fit/model.npz")["order"].tolist() == list(report.order)
    word = "Z{} X{} Z{}".format(*numbers[9:12])
    assert qst.observe("fit/model.npz", pauli=word)["pauli"][word]["value"] > 0.98
    assert qst.fit(shots, order=numbers).report.order == tuple(numbers)


def test_the_loop_finds_the_order_and_keeps_it_across_a_resume(cli, rng):
    vector = graph_vector(path(rng, 9), 9)
    np.save("state.npy", vector)
    line = "run --state state.npy --replicas 2 --out"
    first = cli(f"{line} run --fidelity 0.97")
    second = cli("run --resume --out run --fidelity 0.99")
    assert (second["stopped"], max(second["bond_dimensions"])) == ("reached", 2)
    assert first["order"] == second["order"] != list(range(9))
    found = abs(np.vdot(vector, dense.vector(qst.load_model("run/model.npz").arrays())))
    assert second["real_fidelity"] == pytest.approx(found)
    assert found > 0.99
    assert "begun with order" in cli("run --resume --out run --order given", status=2)


def test_aimed_settings_have_the_users_numbers(rng):
    # Random bases hardly see the phase of a GHZ state, and the frames make each site's best axis its own.
    state = qst.MPSBornMachine.from_tensors(in_random_frames(rng, qst.named_state("ghz", 14)))
    order = rng.permutation(14).tolist()
    report = qst.run(
        state,
        bases="adaptive",
        fidelity=0.97,
        order=order,
        model="pure",
        replicas=0,
        max_shots=6000,
        out=False,
    ).report
    assert report.stopped == "reached"
    assert report.real_fidelity > 0.97


def test_where_no_order_will_do_the_shots_still_give_observables_and_the_fidelity(rng):
    # Seven Bell pairs, with the order fixed so that all cross the middle.
    edges = [(k, k + 7) for k in range(7)]
    state = qst.add_noise(qst.named_state(name(edges), 14), dephasing=0.02)
    result = qst.fit(qst.simulate(state, 20_000, "pauli"), order="given", target=name(edges), out="fit")
    assert result.report.causes == ("no_order",)
    assert "bond dimension of about 128" in result.report.reasons[0]
    dense.assert_holds(result.report.target, 0.99**14)
    assert result.report.target_verdict == "trusted"
    assert result.report.target.low_squared > 0.8
    seen = qst.observe(
        "fit", pauli=["X0 Z7", "X0 Z1"], purity=["0,7", "0,1"], reduced=[[3, 10]], correlation="Z"
    )
    rho = qst.observe(state, reduced=[[3, 10]])["reduced"]["3,10"]["value"]
    expected = {
        "pauli": [0.98, 0],
        "purity": [(0.99**2 + 0.01**2) ** 2, 0.25],
        "reduced": [rho],
        "correlation": [np.eye(14)],
    }
    for kind, values in expected.items():
        for entry, value in zip(seen[kind].values(), values, strict=True):
            assert np.all(np.abs(entry["value"] - value) < 5 * entry["error"] + 1e-3), kind
            assert np.max(entry["error"]) < 0.04


def test_correlations_that_no_search_found_do_not_lower_the_fidelity():
    # Every stabilizer has five sites, so that nothing shows without the coupling.
    edges = [(k, (k + step) % 13) for k in range(13) for step in (1, 5)]
    vector = graph_vector(edges, 13)
    shots = qst.simulate(qst.MPSBornMachine.from_dense(vector), 6000, "pauli")
    report = qst.fit(shots, target=vector, max_bond=2).report
    assert report.verdict != "trusted"
    assert report.target is None or report.target.high > 0.99


def test_qiskit_passes_on_the_pairs_that_it_couples():
    qiskit = pytest.importorskip("qiskit")
    primitives = pytest.importorskip("qiskit.primitives")
    settings = qst.Settings.from_bases(["XYZZ", "ZZXY"])
    circuit = qiskit.QuantumCircuit(4)
    circuit.cz([3, 0], [0, 2])
    circuits = qst.measurement_circuits(circuit, settings)
    results = primitives.StatevectorSampler(seed=0).run(circuits, shots=2).result()
    qst.write_shots(qst.read_shots(results, settings=settings), "shots.npz")
    assert qst.read_shots("shots.npz").coupling == ((0, 2), (0, 3))
    assert qst.read_shots("shots.npz", bits=[3, 1, 0]).coupling == ((0, 2),)
    device = qst.QiskitDevice(circuit, primitives.StatevectorSampler(seed=0))
    result = qst.run(device, max_shots=80, shots_per_setting=4, replicas=0, out=False)
    assert result.shots.coupling == ((0, 2), (0, 3))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--order 0,1,2", "each of the sites 0 to 3 once"),
        ("--order best", "must be auto, given or sites"),
        (
            "--coupling far.txt",
            "far.txt: the coupling must join different sites from 0 to 3, but joins 1 and 4",
        ),
        ("--coupling odd.txt", "odd.txt: line 2: '1 2 3' is not an edge"),
    ],
)
def test_bad_orders_and_couplings(cli, flags, message):
    qst.write_shots(qst.simulate(qst.named_state("ghz", 4), 10), "shots.npz")
    Path("far.txt").write_text("0 1\n1 4\n")
    Path("odd.txt").write_text("0 1\n1 2 3\n")
    assert message in cli(f"fit shots.npz {flags}", status=2)
