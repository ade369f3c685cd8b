"""Stabilizers and parity checks, against dense algebra."""

import dense
import numpy as np
import pytest

import torchqst as qst
from torchqst.models.stabilizers import stabilizers

WIDE_GRAPH = "graph:0-3,1-4,2-5,0-1"  # Its bond of 8 takes the route for graph states.


@pytest.mark.parametrize("name", ["ghz", "cluster", "dimer", "01+-10", WIDE_GRAPH])
@pytest.mark.parametrize("order", [None, (3, 0, 4, 1, 5, 2)])
def test_the_generators_fix_the_state_and_nothing_else(name, order):
    state = qst.MPSBornMachine.from_tensors(qst.named_state(name, 6).arrays(), order=order)
    projector = np.eye(64)
    for sign, word in stabilizers(state.arrays(), state.order):
        string = dense.kron([dense.PAULI[word.get(site, "I")] for site in range(6)])
        projector = projector @ (np.eye(64) + sign * string) / 2
    vector = state.to_dense().numpy(force=True)
    assert np.allclose(projector, np.outer(vector, vector.conj()))


def test_other_states_have_none():
    assert stabilizers(qst.named_state("w", 4).arrays()) == []
    # Its Schmidt values are those of a Bell pair.
    turned = qst.MPSBornMachine.from_dense(np.array([1, 0, 0, np.exp(0.5j)]))
    assert stabilizers(turned.arrays()) == []
