"""How many shots the fit wastes, and whether its intervals, verdicts and stops can be believed."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

import torchqst as qst
from studies.pool import Pool, Row, count, table
from studies.trials import fitted, looped, state_of
from torchqst.verdict.causes import Cause, Fault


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
    """Where the loop stops with `--model pure`. Replicas do not enter the stop rule, and are left out."""
    cases = [(name, "sphere", 0.995, 200_000) for name in ("w", "cluster", "dimer")]
    cases += [(name, "adaptive", 0.99, 15_000) for name in ("ghz", "hidden-ghz")]

    def row(name: str, bases: str, wanted: float, most: int) -> list[Any]:
        options = {"bases": bases, "fidelity": wanted, "max_shots": most, "replicas": 0, "model": "pure"}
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


def purity(pool: Pool) -> None:
    """The default loop to F = 0.995, which may not assume a pure state."""
    cases: list[tuple[str, int, str, float]] = [
        (name, n, "white", 0.0) for n in (8, 30) for name in ("w", "cluster")
    ]
    cases += [("w", 8, kind, rate) for kind in ("white", "depolarising") for rate in (0.005, 0.01, 0.03)]
    cases += [("w", 8, "dephasing", 0.01), ("cluster", 8, "depolarising", 0.01)]
    cases += [(name, 8, "flip", 0.012) for name in ("w", "cluster")]

    def row(name: str, sites: int, kind: str, rate: float) -> list[Any]:
        # On W, dephasing of p on every site costs about 2·p of F² whatever the length.
        cost = {"dephasing": 2, "depolarising": 0.75 * sites}.get(kind, 1)
        noise = {kind: rate / cost} if rate else None
        case, seeds = {"name": name, "sites": sites, "fidelity": 0.995, "replicas": 0}, 6 if sites == 8 else 2
        got, assumed = (
            pool.repeat(looped, seeds, noise=noise, **case),
            pool.repeat(looped, seeds, model="pure", **case),
        )
        true = count((got["real"] >= 0.995)[got["reached"]])
        shots = [f"{got['shots'].mean():,.0f}", f"{got['shots'].mean() / assumed['shots'].mean():.1f}"]
        return [
            f"{name}, {sites}",
            f"{kind}, {rate:.1%}" if rate else "none",
            count(got["reached"]),
            true,
            count(got["pure"]),
            *shots,
        ]

    header = ["State, sites", "Noise, lost F²", "`reached`", "and true", "Pure chosen", "Mean shots"]
    table([*header, "Over `--model pure` without noise"], (row(*case) for case in cases))


def consistent(seed: int) -> Row:
    """A small noisy state in all Pauli bases, or a longer one in random settings that repeat or do not."""
    rng = np.random.default_rng([seed, 9])
    sites, name = int(rng.integers(2, 9)), str(rng.choice(["w", "cluster", "ghz", "random2"]))
    rates = 0.05 * rng.random(4) * (rng.random(4) < 0.5)
    state = qst.add_noise(
        state_of(name, sites, seed),
        **dict(zip(("white", "depolarising", "dephasing", "damping"), rates, strict=True)),
    )
    if sites <= 4:
        bases = qst.Settings.from_bases(["".join(word) for word in itertools.product("XYZ", repeat=sites)])
        shots = len(bases) * int(10 ** rng.uniform(1.5, 4))
    else:
        bases, shots = (
            qst.Settings.random(
                str(rng.choice(["pauli", "sphere"])), int(rng.choice([100, 400, 8000])), sites, seed=rng
            ),
            8000,
        )
    report = qst.fit(qst.simulate(state, shots, bases, seed=rng)).report
    accused = any(
        cause.fault is Fault.DATA or cause is Cause.UNEXPLAINED for cause in map(Cause, report.causes)
    )
    return {"accused": accused, "trusted": report.verdict == "trusted", "p": report.goodness_of_fit.p_value}


def accusations(pool: Pool) -> None:
    """The tests of fit on counts that a state does explain."""
    got = pool.repeat(consistent, 100)
    row = [count(got["accused"]), count(got["trusted"]), count(got["p"] < 0.01), count(got["p"] < 0.1)]
    table(["Accused", "Trusted", "p below 0.01", "p below 0.1"], [row])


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


STUDIES = (ratios, coverage, verdicts, stopping, purity, accusations, noise)
