"""A known three-qubit state, its shots and their linear inversion, all without the package."""

import itertools
import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data is not here")

ROWS = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
    "Z": np.eye(2),
}
BASES = ["".join(letters) for letters in itertools.product("XYZ", repeat=3)]
OUTCOMES = [f"{number:03b}" for number in range(8)]
# Complex and entangled, and far from both its mirror image and its conjugate.
STATE = np.array([0.1, 0.6, 0, 0.6j, 0.2j, 0, -0.3, 0.2 + 0.3j])
STATE /= np.linalg.norm(STATE)


def draw_counts(shots, seed=0):
    """{basis: {outcome: count}}, with qubit 0 leftmost."""
    rng, counts = np.random.default_rng(seed), {}
    for basis in BASES:
        drawn = rng.multinomial(shots, np.abs(reduce(np.kron, map(ROWS.get, basis)) @ STATE) ** 2)
        counts[basis] = {outcome: int(n) for outcome, n in zip(OUTCOMES, drawn, strict=True) if n}
    return counts


COUNTS = draw_counts(12)
RECORDS = [(basis, outcome, n) for basis, counts in COUNTS.items() for outcome, n in counts.items()]
SINGLES = [(basis, outcome) for basis, outcome, n in RECORDS for _ in range(n)]
BITS = np.array([list(map(int, outcome)) for _, outcome in SINGLES])
CSV = "basis,outcome,count\n" + "".join(f"{basis},{outcome},{n}\n" for basis, outcome, n in RECORDS)


def tally(shots):
    """The same mapping as `COUNTS`, from Pauli shots."""
    bases, counts = shots.settings.bases(), {}
    for setting, outcome, n in zip(shots.setting, shots.outcomes, shots.counts, strict=True):
        here, key = counts.setdefault(str(bases[setting]), {}), "".join(map(str, outcome))
        if n:
            here[key] = here.get(key, 0) + int(n)
    return counts


def rekey(label=str, outcome=str):
    """`COUNTS` with its labels and outcomes spelled another way."""
    return {label(b): {outcome(key): n for key, n in counts.items()} for b, counts in COUNTS.items()}


def backwards(text):
    return text[::-1]


def signs(outcome, separator=" "):
    return separator.join("-1" if bit == "1" else "1" for bit in outcome)


def save(folder, content, name="shots.dat"):
    """Write bytes, text or JSON under a name that gives nothing away."""
    if not isinstance(content, str | bytes):
        content = json.dumps(content)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def invert(shots, sites=None):
    """ρ by linear inversion, for settings that are spread evenly over the Paulis or the sphere."""
    sites = range(shots.sites) if sites is None else sites
    unitaries, rho = shots.settings.unitaries()[shots.setting], np.ones((len(shots), 1, 1))
    for site in sites:
        rows = unitaries[np.arange(len(shots)), site, shots.outcomes[:, site]]
        local = 3 * np.einsum("vs,vt->vst", rows.conj(), rows) - np.eye(2)
        rho = np.einsum("vab,vst->vasbt", rho, local).reshape(len(shots), 2 * rho.shape[1], -1)
    return np.tensordot(shots.counts / shots.total, rho, 1)


def assert_shots_of(shots, state=STATE):
    """F² is 1 within five standard errors. One shot's estimate has a variance below 4 on three qubits."""
    assert abs(np.vdot(state, invert(shots) @ state).real - 1) < 5 * np.sqrt(4 / shots.total)


def assert_same_state(vector, expected, tolerance=1e-9):
    vector = np.asarray(vector).ravel()
    assert abs(np.linalg.norm(vector) - 1) < tolerance
    assert abs(abs(np.vdot(expected, vector)) - 1) < tolerance
