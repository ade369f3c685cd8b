"""`Process` against Kraus operators applied by hand, and against Qiskit."""

import dense
import numpy as np
import pytest
import torch

import torchqst as qst


def kraus_operators(rng, sites, count=3, dim=2):
    """A complex channel that is neither unital nor like its mirror image."""
    size = dim**sites
    return np.linalg.qr(dense.gaussian(rng, count * size, size))[0].reshape(count, size, size)


def applied(operators, rho):
    return sum(k @ rho @ k.conj().T for k in operators)


def output(operators, kets):
    vector = dense.kron(kets)
    return applied(operators, np.outer(vector, vector.conj()))


def random_kets(rng, *shape, dim=2):
    return dense.unitaries(rng, *shape, dim=dim)[..., 0]


def shots_of_every_outcome(kets, setting):
    sites, dim = kets.shape
    every = dense.outcomes(sites, dim)
    return qst.Shots(
        every,
        qst.Settings.from_unitaries(setting[None]),
        setting=np.zeros(len(every), int),
        preparations=kets,
        prepared=np.tile(np.arange(sites), (len(every), 1)),
    )


@pytest.mark.parametrize(("sites", "count", "white"), [(1, 2, 0), (2, 1, 0), (3, 2, 0), (2, 3, 0.3)])
def test_forward_is_the_probability_given_the_input(rng, sites, count, white):
    operators = kraus_operators(rng, sites, count)
    process = qst.from_foreign(operators, process=True)
    if white:
        process = qst.add_noise(process, white=white)
    kets = random_kets(rng, sites)
    setting = dense.unitaries(rng, sites)
    rho = (1 - white) * output(operators, kets) + white * np.eye(2**sites) / 2**sites
    found = process(shots_of_every_outcome(kets, setting)[:])
    assert found.exp().detach().numpy() == pytest.approx(dense.probabilities(rho, setting), abs=1e-8)
    found.sum().backward()
    assert all(torch.isfinite(p.grad).all() and p.grad.any() for p in process.choi.tensors)


def test_a_chain_that_loses_trace_says_so_and_is_still_normalised(rng):
    arrays = dense.tensors(rng, 4, kraus=2)
    process = qst.Process(qst.MixedBornMachine.from_tensors(arrays))
    marginal = 4 * dense.reduced(dense.density(arrays), [0, 2], 4)
    assert process.trace_error() == pytest.approx(np.linalg.norm(marginal - np.eye(4)) / 2)
    batch = shots_of_every_outcome(random_kets(rng, 2), dense.unitaries(rng, 2))[:]
    assert process(batch).exp().sum().item() == pytest.approx(1)
    assert qst.from_foreign(kraus_operators(rng, 2), process=True).trace_error() < 1e-6


@pytest.mark.parametrize("white", [0, 0.2])
def test_evolve(rng, white):
    operators = kraus_operators(rng, 3, 2)
    arrays = dense.tensors(rng, 3, kraus=2)
    process = qst.add_noise(qst.from_foreign(operators, process=True), white=white / 2)
    found = process.evolve(qst.MixedBornMachine.from_tensors(arrays, white)).to_dense().detach().numpy()
    expected = (1 - white / 2) * applied(operators, dense.density(arrays, white)) + white / 2 * np.eye(8) / 8
    assert found == pytest.approx(expected, abs=1e-7)


def test_local_noise_follows_the_gate(rng):
    (gate,) = kraus_operators(rng, 1, 1)
    kets = random_kets(rng, 2)
    decay = [np.diag([1, 0.7**0.5]), np.array([[0, 0.3**0.5], [0, 0]])]
    process = qst.add_noise(qst.from_foreign(gate, process=True), damping=0.3)
    found = process.evolve(qst.MPSBornMachine.from_dense(kets[0])).to_dense().detach().numpy()
    assert found == pytest.approx(output([k @ gate for k in decay], kets[:1]), abs=1e-8)


def test_samples_follow_the_output(rng):
    operators = kraus_operators(rng, 3, 2)
    process = qst.add_noise(qst.from_foreign(operators, process=True), white=0.2)
    kets = random_kets(rng, 3)
    setting = dense.unitaries(rng, 3)
    drawn = process.sample(np.tile(kets, (20_000, 1, 1)), np.tile(setting, (20_000, 1, 1, 1)), seed=1)
    dense.assert_drawn_from(drawn, 0.8 * dense.probabilities(output(operators, kets), setting) + 0.2 / 8)


def test_qiskit_has_the_same_matrices(rng):
    info = pytest.importorskip("qiskit.quantum_info")
    channel = info.Kraus(list(kraus_operators(rng, 2)))
    process = qst.from_foreign(channel, process=True)
    assert qst.to_qiskit(process).data == pytest.approx(info.Choi(channel).data, abs=1e-7)
    mirrored = info.PTM(channel).data.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
    assert process.transfer_matrix() == pytest.approx(mirrored.real, abs=1e-7)
    gate = info.random_unitary(4, seed=1)
    assert process.fidelity(qst.from_foreign(gate, process=True)).item() ** 2 == pytest.approx(
        info.process_fidelity(channel, gate)
    )


def test_a_circuit_with_distant_gates_keeps_its_site_numbers(rng):
    qiskit = pytest.importorskip("qiskit")
    circuit = qiskit.QuantumCircuit(14)
    for site in range(7):
        circuit.rx(0.3 + site, site)
        circuit.cx(site, site + 7)
    process = qst.from_foreign(circuit, process=True)
    start = qst.named_state("01" * 7, 14)
    assert process.order is not None
    expected = qiskit.quantum_info.Statevector.from_label("10" * 7).evolve(circuit)
    qst.save_model(process, "process.npz")
    found = qst.to_qiskit(qst.load_model("process.npz").evolve(start))
    assert abs(expected.inner(found)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: qst.from_foreign(np.diag([1, 0.5]), process=True), "does not preserve the trace"),
        (lambda: qst.from_foreign(np.ones((2, 3)), process=True), "unitary or a stack"),
        (lambda: qst.Process(qst.named_state("ghz", 3)), "two sites for each"),
        (lambda: qst.from_foreign(np.eye(2), process=True).evolve(qst.named_state("bell", 2)), "1 sites"),
        (
            lambda: qst.from_foreign(np.eye(4), process=True)(qst.simulate(qst.named_state("bell", 2), 5)[:]),
            "with inputs",
        ),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(qst.InputError, match=cause):
        make()
