"""Whether a report finds the faults that were put into a state, and accuses no sound site."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.stats

import torchqst as qst
from studies.pool import Pool, Row, count, table

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def two_layers(sites: int, rng: np.random.Generator) -> qst.MPSBornMachine:
    """Random two-qubit gates on the even bonds, and then on the odd ones."""
    vector = np.eye(1, 2**sites, dtype=complex)
    for site in (*range(0, sites - 1, 2), *range(1, sites - 1, 2)):
        vector = scipy.stats.unitary_group.rvs(4, random_state=rng) @ vector.reshape(2**site, 4, -1)
    return qst.MPSBornMachine.from_dense(vector.ravel())


def turned(angle: float, axis: Any) -> list[np.ndarray]:
    return [scipy.linalg.expm(-0.5j * angle * np.tensordot(axis / np.linalg.norm(axis), PAULIS, 1))]


def with_paulis(*chances: float) -> list[np.ndarray]:
    return [math.sqrt(1 - sum(chances)) * np.eye(2), *(np.sqrt(chances)[:, None, None] * PAULIS)]


def spoilt(state: qst.MPSBornMachine, faults: dict[int, list[np.ndarray]]) -> qst.MixedBornMachine:
    """The state after Kraus operators on some sites."""
    arrays = (np.einsum("kst,ltr->lskr", faults.get(k, [np.eye(2)]), a) for k, a in enumerate(state.arrays()))
    return qst.MixedBornMachine.from_tensors(list(arrays))


def trial(seed: int, faulty: bool, sites: int = 14, shots: int = 30_000) -> Row:
    """One site turned by 0.6 rad about a random axis, and another depolarised by 12%."""
    rng = np.random.default_rng(seed)
    ideal, (first, second) = two_layers(sites, rng), rng.choice(sites, 2, replace=False).tolist()
    faults = {first: turned(0.6, rng.normal(size=3)), second: with_paulis(0.03, 0.03, 0.03)} if faulty else {}
    report = qst.fit(qst.simulate(spoilt(ideal, faults), shots, "pauli", seed=rng), target=ideal).report
    found = report.budget.sites
    return {
        "largest": set(np.argsort(report.site_errors)[-2:]) == {first, second},
        "kinds": (found[first].kind, found[second].kind) == ("rotation", "depolarising"),
        "angle": abs(math.hypot(*found[first].rotation) - 0.6),
        "accused": sum(bool(fault.kind) for fault in found if fault.site not in faults),
    }


def faults(pool: Pool) -> None:
    """14 qubits after two layers of random gates, and 30,000 shots in random Pauli bases."""
    got, sound = (pool.repeat(trial, 10, faulty=faulty) for faulty in (True, False))
    row = [
        count(got["largest"]),
        count(got["kinds"]),
        count(got["angle"] < 0.05),
        got["accused"].sum(),
        sound["accused"].sum(),
    ]
    header = ["The two largest `site_errors`", "Both kinds right", "Angle within 0.05", "Sound sites accused"]
    table([*header, "Sites accused in faultless states"], [row])
