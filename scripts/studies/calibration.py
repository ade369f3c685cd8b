"""How many shots the fit wastes, and whether its intervals, verdicts and stops can be believed."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from studies.pool import Pool, count, table
from studies.trials import fitted, looped


def ratios(pool: Pool) -> None:
    """The shot ratio r = (1 − F²)·V/P."""
    cases = [(name, 30, 12_000, bases, 24) for name in ("w", "cluster") for bases in ("sphere", "pauli")]
    cases += [("dimer", 30, 5000, "sphere", 24), ("aklt", 30, 25_000, "sphere", 24)]
    cases += [("random4", 14, 30_000, "sphere", 24), ("w", 100, 40_000, "sphere", 4)]
    cases += [(name, 30, 1500, "sphere", 24) for name in ("w", "cluster")]

    def row(name: str, sites: int, shots: int, bases: str, seeds: int) -> list[Any]:
        got = pool.repeat(fitted, seeds, name=name, sites=sites, shots=shots, bases=bases)
        figures = [f"{got['ratio'].mean():.2f}", f"{got['ratio'].max():.2f}", f"{got['real'].min():.3f}"]
        return [name, sites, f"{shots:,}", bases, *figures, count(got["pure"])]

    header = ["State", "Sites", "Shots", "Bases", "Mean r", "Largest r", "Lowest F", "Pure chosen"]
    table(header, (row(*case) for case in cases))


def coverage(pool: Pool) -> None:
    """The 90% interval against the true fidelity."""
    sizes = ((8, 0.999), (8, 0.98), (14, 0.997), (20, 0.99), (30, 0.96), (40, 0.98))
    everything = []

    def row(label: str, parts: list[dict[str, Any]]) -> list[Any]:
        got = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        shares = [f"{got[key][got['trusted']].mean():.0%}" for key in ("covered", "overclaimed")]
        span = f"{got['real'].min():.3f} to {got['real'].max():.4f}"
        return [label, span, count(got["trusted"]), count(got["pure"]), *shares]

    def rows() -> Iterator[list[Any]]:
        for name in ("w", "cluster", "dimer", "aklt", "random2", "random3"):
            kinds = ("sphere",) if name == "aklt" else ("sphere", "pauli")
            parts = [
                pool.repeat(fitted, 12 // len(kinds), name=name, sites=sites, aim=aim, bases=bases)
                for sites, aim in sizes
                for bases in kinds
            ]
            everything.extend(parts)
            yield row(name, parts)
        yield row("all", everything)

    table(["State", "True F", "Trusted", "Pure chosen", "Interval covers", "Truth below it"], rows())


def verdicts(pool: Pool) -> None:
    """Shots on which no pure model should be trusted, unless its interval covers the truth."""
    cases: dict[str, dict[str, Any]] = {
        "GHZ, 30 sites": {"name": "ghz", "sites": 30},
        "GHZ, 20 sites": {"name": "ghz", "sites": 20},
        "Random, 10 sites, only Z": {"name": "random2", "sites": 10, "bases": "Z"},
        "Cluster, 10 sites, only Z": {"name": "cluster", "sites": 10, "bases": "Z"},
        "Random, 10 sites, only X and Z": {"name": "random2", "sites": 10, "bases": "XZ"},
        "Bond 4, 12 sites, capped at 2": {"name": "random4", "sites": 12, "max_bond": 2},
        "W, 20 sites, white noise 0.1": {"name": "w", "sites": 20, "noise": {"white": 0.1}},
        "Cluster, 30 sites, 2% depolarising": {
            "name": "cluster",
            "sites": 30,
            "noise": {"depolarising": 0.02},
        },
    }

    def row(label: str) -> list[Any]:
        got = pool.repeat(fitted, 24, shots=10_000, model="pure", **cases[label])
        causes = ", ".join(f"`{cause}` {n}" for cause, n in Counter(got["cause"]).most_common() if cause)
        return [label, count(got["trusted"]), int(np.sum(got["trusted"] & ~got["covered"])), causes]

    table(["10,000 shots, pure model", "Trusted", "and not covered", "First cause"], map(row, cases))


def stopping(pool: Pool) -> None:
    """Where the loop stops. Replicas do not enter the stop rule, and are left out."""
    cases = [(name, "sphere", 0.995, 200_000) for name in ("w", "cluster", "dimer")]
    cases += [(name, "adaptive", 0.99, 15_000) for name in ("ghz", "hidden-ghz")]

    def row(name: str, bases: str, wanted: float, most: int) -> list[Any]:
        options = {"bases": bases, "fidelity": wanted, "max_shots": most, "replicas": 0}
        got = pool.repeat(looped, 24, name=name, sites=30, **options)
        shots = [f"{got['shots'].mean():,.0f}", f"{got['over_limit'].mean():.2f}"]
        return [
            name,
            bases,
            wanted,
            count(got["reached"]),
            count(got["trusted"] & (got["real"] >= wanted)),
            *shots,
        ]

    header = ["State, 30 sites", "Bases", "Wanted F", "Stopped by itself", "Trusted and truly there"]
    table([*header, "Mean shots", "Over the limit"], (row(*case) for case in cases))


def noise(pool: Pool) -> None:
    """Mixed states, with the default options."""
    local = {"white": 0.05, "dephasing": 0.01, "depolarising": 0.005}
    cases: dict[str, dict[str, Any]] = {
        "Cluster, 30 sites, 2% depolarising": {
            "name": "cluster",
            "sites": 30,
            "shots": 50_000,
            "noise": {"depolarising": 0.02},
        },
        "W, 10 sites, white noise 0.2": {"name": "w", "sites": 10, "shots": 20_000, "noise": {"white": 0.2}},
        "Random, 8 sites, 5% damping": {
            "name": "random2",
            "sites": 8,
            "shots": 20_000,
            "noise": {"damping": 0.05},
        },
        "W, 12 sites, readout error": {"name": "w", "sites": 12, "shots": 30_000, "misread": (0.02, 0.08)},
        "Noisy GHZ, 24 sites, parity scan": {
            "name": "ghz",
            "sites": 24,
            "shots": 3000,
            "noise": local,
            "bases": "parity",
        },
    }

    def row(label: str) -> list[Any]:
        got = pool.repeat(fitted, 10 if cases[label]["sites"] == 30 else 24, compare=True, **cases[label])
        errors = np.abs(got["target_error"])
        counts = [count(got[key]) for key in ("trusted", "covered", "target_covered", "purity_covered")]
        white = f"{got['white_noise'].min():.3f} to {got['white_noise'].max():.3f}"
        figures = [f"{errors.mean():.3f}, {errors.max():.3f}", f"{got['dominant'].min():.4f}", white]
        return [label, f"{cases[label]['shots']:,}", *counts, *figures]

    header = ["Case", "Shots", "Trusted", "`estimate` covers", "`target` covers", "Purity covered"]
    table(
        [*header, "Error of F² to the ideal: mean, largest", "Lowest F of the dominant state", "ε"],
        map(row, cases),
    )


STUDIES = (ratios, coverage, verdicts, stopping, noise)
