"""The loop on other libraries' simulators, judged by their own state vectors."""

import dense
import numpy as np
import pytest

import torchqst as qst


def test_through_aer_mps():
    pytest.importorskip("qiskit_aer")
    from studies.hardware import aer_loop

    row = aer_loop(seed=0, sites=6, fidelity=0.98)
    assert row["reached"]
    # The limit follows from the true state, with bond 2. The fit may drop Schmidt vectors, at their cost.
    assert 1 - row["real"] ** 2 < dense.shot_noise(19, row["shots"])


def test_through_pennylane():
    qml = pytest.importorskip("pennylane")

    def prepare():
        qml.RY(1.0, 0)
        qml.CNOT([0, 1])
        qml.RX(0.7, 1)
        qml.S(0)

    def state():
        prepare()
        return qml.state()

    device = qml.device("default.qubit", wires=2, seed=1)
    truth = qml.QNode(state, device)()
    result = qst.run(
        qst.PennyLaneDevice(prepare, device), fidelity=0.98, bases="pauli", model="pure", out=False
    )
    overlap = abs(np.vdot(truth, dense.vector(result.model.arrays())))
    assert 1 - overlap**2 < dense.shot_noise(3, result.report.shots)
