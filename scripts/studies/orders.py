"""States whose columns are shuffled, so that the fit must find the order of the sites."""

import itertools
from typing import Any

import numpy as np
import scipy.stats

import torchqst as qst
from studies.pool import Pool, Row, count, table
from torchqst.models import chain, graphs

# The 27 qubits of IBM's Falcon chips.
HEAVY_HEX = [
    (0, 1), (1, 2), (1, 4), (2, 3), (3, 5), (4, 7), (5, 8), (6, 7), (7, 10), (8, 9), (8, 11), (10, 12),
    (11, 14), (12, 13), (12, 15), (13, 14), (14, 16), (15, 18), (16, 19), (17, 18), (18, 21), (19, 20),
    (19, 22), (21, 23), (22, 25), (23, 24), (24, 25), (25, 26),
]  # fmt: skip


def grid(rows, columns):
    sites = np.arange(rows * columns).reshape(columns, rows)
    pairs = (np.stack([part[:-1].ravel(), part[1:].ravel()], 1) for part in (sites, sites.T))
    return [tuple(pair) for part in pairs for pair in part.tolist()]


GRAPHS = {
    "ring": [(k, (k + 1) % 20) for k in range(20)],
    "ladder": grid(2, 10),
    "grid": grid(4, 4),
    "heavy-hex": HEAVY_HEX,
}
# Name, sites and shots. The graphs but for the ring are given as the coupling.
CASES = [
    *(
        (name, sites, 1250 * sites)
        for name in ("cluster", "dimer", "random2", "random3")
        for sites in (16, 40)
    ),
    ("ring", 20, 30_000),
    ("ladder", 20, 30_000),
    ("grid", 16, 100_000),
    ("heavy-hex", 27, 60_000),
]


def best_graph_state(edges, sites):
    """The graph state in the order of fewest parameters that several searches, which know it, could find."""
    links = dict.fromkeys(graphs.stars(edges), 1.0)
    orders = [None, *(graphs.arrange(links, sites, np.random.default_rng(seed)) for seed in range(4))]
    edges = graphs.check_edges(edges, sites)
    states = [(graphs.graph_state(edges, order, sites, 1024), order) for order in orders]
    arrays, order = min(states, key=lambda state: chain.parameter_count(state[0]))
    return qst.MPSBornMachine.from_tensors(arrays, order=order)


def prepared(name, sites, rng):
    if name in GRAPHS:
        return best_graph_state(GRAPHS[name], sites)
    if name.startswith("random"):
        return qst.named_state("random", sites, bond=int(name[-1]), seed=int(rng.integers(2**30)))
    turns = scipy.stats.unitary_group.rvs(2, sites, random_state=rng)
    return qst.MPSBornMachine.from_tensors(
        [u @ a for u, a in zip(turns, qst.named_state(name, sites).arrays(), strict=True)]
    )


def renumbered(state, numbers):
    """The state with its site k called `numbers[k]`."""
    return qst.MPSBornMachine.from_tensors(
        state.arrays(), order=numbers[list(state.order or range(state.sites))]
    )


def trial(seed: int, name: str, sites: int, shots: int) -> Row:
    rng = np.random.default_rng([seed, sites])
    state = renumbered(prepared(name, sites, rng), numbers := rng.permutation(sites))
    coupling = numbers[np.array(GRAPHS[name])] if name in GRAPHS and name != "ring" else None
    result = qst.fit(qst.simulate(state, shots, ("sphere", "pauli")[seed % 2], seed=rng), coupling=coupling)
    report, parameters = result.report, chain.parameter_count(state.arrays())
    try:
        square = result._checkpoint.model().fidelity(state).item() ** 2
    except qst.InputError:
        square = 0.0
    return {
        "ratio": (1 - square) * shots / parameters,
        "size": report.parameters / parameters,
        "trusted": report.verdict == "trusted",
        "covered": bool(report.estimate and report.estimate.low**2 <= square <= report.estimate.high**2),
        "seconds": report.seconds,
    }


def shuffled(pool: Pool) -> None:
    """Even seeds have random directions and odd ones Pauli bases. The ratio is against the best order."""

    def row(name: str, sites: int, shots: int) -> list[Any]:
        got = pool.repeat(trial, 10, name=name, sites=sites, shots=shots)
        medians = (f"{np.median(got[key]):.{digits}f}" for key, digits in (("ratio", 2), ("seconds", 0)))
        return [
            name,
            sites,
            f"{shots:,}",
            count(got["ratio"] <= 1.5),
            count(got["trusted"]),
            count(got["covered"]),
            *medians,
        ]

    header = [
        "State",
        "Sites",
        "Shots",
        "Ratio at most 1.5",
        "Trusted",
        "`estimate` covers",
        "Median ratio",
        "Seconds",
    ]
    table(header, itertools.starmap(row, CASES))


def syndromes(edges, sites, rate, shots, rng):
    """(shots, sites) the Z errors that are left if each CZ in turn is followed by depolarising noise."""
    x, z = np.zeros((2, sites, shots), bool)
    for a, b in edges:
        z[a], z[b] = z[a] ^ x[b], z[b] ^ x[a]
        hit = np.flatnonzero(rng.random(shots) < rate)
        for part, site in itertools.product((x, z), (a, b)):
            part[site, hit] ^= rng.random(len(hit)) < 0.5
    # On a graph state, X on a site acts as Z on its neighbours.
    for a, b in edges:
        z[a], z[b] = z[a] ^ x[b], z[b] ^ x[a]
    return z.T


def noisy_graph(seed: int, edges: list[Any], shots: int, rate: float = 0.01):
    """Shuffled Pauli shots of a graph state with noisy gates, its edges, and its F² to ±0.0004."""
    rng, sites = np.random.default_rng(seed), int(np.max(edges)) + 1
    numbers = rng.permutation(sites)
    clean = qst.simulate(renumbered(best_graph_state(edges, sites), numbers), shots, "pauli", seed=rng)
    edges = numbers[np.array(edges)].tolist()
    flips = syndromes(edges, sites, rate, shots, rng) & (clean.settings.table != 2)
    square = 1 - syndromes(edges, sites, rate, 10**6, rng).any(1).mean()
    return qst.Shots(clean.outcomes ^ flips, clean.settings), edges, square


def noisy_trial(seed: int, edges: list[Any], shots: int) -> Row:
    measured, edges, square = noisy_graph(seed, edges, shots)
    report = qst.fit(
        measured, coupling=edges, target="graph:" + ",".join(f"{a}-{b}" for a, b in edges)
    ).report
    found = report.target
    return {
        "true": square,
        "found": found and found.fidelity_squared,
        "width": found and found.high**2 - found.low**2,
        "covered": bool(found and found.low**2 <= square <= found.high**2),
        "verdict": ", ".join(report.causes) or report.verdict,
        "bond": max(report.bond_dimensions),
        "seconds": report.seconds,
    }


def chips(pool: Pool) -> None:
    """Shuffled graph states with their coupling, and 1% depolarising noise after each gate."""

    def row(label: str, edges: list[Any], shots: int, seeds: int) -> list[Any]:
        got = pool.repeat(noisy_trial, seeds, edges=edges, shots=shots)
        means = (f"{np.mean(got[key]):.3f}" for key in ("true", "found", "width"))
        ends = ", ".join(f"`{verdict}`" for verdict in np.unique(got["verdict"]))
        return [
            label,
            f"{shots:,}",
            ends,
            count(got["covered"]),
            *means,
            got["bond"].max(),
            f"{got['seconds'].max():.0f}",
        ]

    cases = [
        ("Heavy-hex, 27 qubits", HEAVY_HEX, 100_000, 8),
        ("Grid of 3 by 10", grid(3, 10), 100_000, 1),
        ("Grid of 7 by 7", grid(7, 7), 200_000, 1),
    ]
    header = ["Graph", "Shots", "Verdict or cause", "`target` covers", "True F²", "F² found", "Width", "Bond"]
    table([*header, "Most seconds"], itertools.starmap(row, cases))
