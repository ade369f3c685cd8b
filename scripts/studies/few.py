"""A few qubits in all Pauli bases, against a plain dense maximum-likelihood fit that shares no code."""

import itertools
from typing import Any

import numpy as np

import torchqst as qst
from studies.pool import Pool, Row, count, table

# Rows of the eigenvectors of X, Y and Z, then the six projectors (6, 2·2), conjugated to give Tr ρE.
ROWS = np.array([[1, 1], [1, -1], [1, -1j], [1, 1j], [2**0.5, 0], [0, 2**0.5]]) / 2**0.5
PROJECTORS = np.einsum("ms,mt->mst", ROWS, ROWS.conj()).reshape(6, 4)


def on_each_site(matrix: np.ndarray, vector: np.ndarray, sites: int) -> np.ndarray:
    for _ in range(sites):
        vector = (matrix @ vector.reshape(matrix.shape[1], -1)).T
    return vector.ravel()


def chances(rho: np.ndarray, sites: int) -> np.ndarray:
    """(6**sites,) with each site's basis and outcome as one digit."""
    paired = rho.reshape([2] * 2 * sites).transpose(np.arange(2 * sites).reshape(2, -1).T.ravel())
    return on_each_site(PROJECTORS, paired, sites).real


def dense_fit(counts: np.ndarray, sites: int) -> np.ndarray:
    """Accelerated projected gradient ascent, until a hundred steps gain less than 0.01 nats."""
    size, seen, total = 2**sites, counts > 0, counts.sum()

    def loss(rho: np.ndarray) -> tuple[float, np.ndarray]:
        p = chances(rho, sites)
        if p[seen].min() <= 0:
            return np.inf, rho
        slope = on_each_site(PROJECTORS.conj().T, counts / np.where(seen, p, 1) / total, sites)
        order = np.arange(2 * sites).reshape(-1, 2).T.ravel()
        return -counts[seen] @ np.log(p[seen]) / total, -slope.reshape([2] * 2 * sites).transpose(
            order
        ).reshape(size, -1)

    def nearest_state(matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        shift = ((np.cumsum(values[::-1]) - 1) / np.arange(1, size + 1)).max()
        return vectors * (values - shift).clip(0) @ vectors.conj().T

    rho = ahead = np.eye(size) / size + 0j
    rate, run, losses = 1 / size, 0, [loss(rho)[0]]
    while len(losses) < 100 or (losses[-100] - losses[-1]) * total > 0.01:
        value, slope = loss(ahead)
        step = nearest_state(ahead - rate * slope) - ahead
        new = loss(ahead + step)[0]
        if np.isfinite(value) and new > value + np.vdot(slope + step / rate / 2, step).real + 1e-15:
            rate /= 2
        elif not np.isfinite(value) or new > losses[-1]:
            ahead, run, losses = rho, 0, [*losses, losses[-1]]
        else:
            rho, ahead = ahead + step, ahead + step + run / (run + 3) * (ahead + step - rho)
            run, rate, losses = run + 1, rate * 1.05, [*losses, new]
    return rho


def measured(
    seed: int, sites: int, each: int, kind: str
) -> tuple[qst.Shots, np.ndarray, np.ndarray, np.ndarray]:
    """Shots, their counts in the order of `chances`, the state, and the pure state nearest to it.

    A `wishart` state is a random matrix of full rank, and a `laboratory` one has a tenth of that beside a
    random pure state.
    """
    rng, size = np.random.default_rng([seed, sites, each]), 2**sites
    root = rng.normal(size=(size, size + 1)) + 1j * rng.normal(size=(size, size + 1))
    noise, vector = root[:, 1:] @ root[:, 1:].conj().T, root[:, 0] / np.linalg.norm(root[:, 0])
    share = 1.0 if kind == "wishart" else 0.1
    rho = share * noise / noise.trace() + (1 - share) * np.outer(vector, vector.conj())
    order = np.arange(2 * sites).reshape(-1, 2).T.ravel()
    cells = chances(rho, sites).reshape([3, 2] * sites).transpose(order).reshape(3**sites, size)
    counts = rng.multinomial(each, cells / cells.sum(1, keepdims=True))
    bases = qst.Settings.from_bases(["".join(word) for word in itertools.product("XYZ", repeat=sites)])
    outcomes = np.tile(list(np.ndindex(*[2] * sites)), (len(bases), 1))
    shots = qst.Shots(outcomes, bases, setting=np.arange(len(bases)).repeat(size), counts=counts.ravel())
    digits = counts.reshape([3] * sites + [2] * sites).transpose(np.argsort(order)).ravel()
    return shots, digits, rho, np.linalg.eigh(rho)[1][:, -1]


def distance(first: np.ndarray, second: np.ndarray) -> float:
    """1 − F² in the Hilbert–Schmidt fidelity."""
    return float(
        np.linalg.norm(first - second) ** 2 / (np.linalg.norm(first) ** 2 + np.linalg.norm(second) ** 2)
    )


def trial(seed: int, sites: int, each: int, kind: str) -> Row:
    shots, counts, rho, vector = measured(seed, sites, each, kind)
    result = qst.fit(shots, target=vector)
    report, fitted = result.report, result.model.to_dense().numpy(force=True)
    fitted = fitted if fitted.ndim == 2 else np.outer(fitted, fitted.conj())
    error, square = distance(fitted, rho), np.vdot(vector, rho @ vector).real
    return {
        "error": error,
        "dense": distance(dense_fit(counts, sites), rho),
        "trusted": report.verdict == "trusted",
        "covered": bool(report.estimate and report.estimate.low**2 <= 1 - error <= report.estimate.high**2),
        "target": bool(report.target and report.target.low**2 <= square <= report.target.high**2),
        "claimed": report.estimate and 1 - report.estimate.fidelity_squared,
        "seconds": report.seconds,
        "parameters": report.parameters,
    }


def few(pool: Pool) -> None:
    """The error is the root mean square of the Hilbert–Schmidt distance, over both kinds of state."""

    def row(sites: int, each: int) -> list[Any]:
        seeds = 4 if sites < 5 else 2
        parts = [
            pool.repeat(trial, seeds, sites=sites, each=each, kind=kind) for kind in ("wishart", "laboratory")
        ]
        got = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        ratio = np.sqrt(np.mean(got["error"] / got["dense"]))
        flags = (count(got[key]) for key in ("trusted", "covered", "target"))
        return [sites, f"{each:,}", f"{ratio:.2f}", *flags, f"{np.median(got['seconds']):.1f}"]

    header = ["Qubits", "Shots a basis", "Error over the dense fit's", "Trusted", "`estimate` covers"]
    cases = itertools.product(range(2, 4 if pool.quick else 7), (10**3, 10**6))
    table([*header, "`target` covers", "Seconds"], itertools.starmap(row, cases))
