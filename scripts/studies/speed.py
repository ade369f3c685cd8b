"""The speed of the kernels and of whole jobs."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import torchqst as qst
from studies.pool import Pool, Row, table
from studies.timing import apart, fastest
from studies.trials import fitted, looped
from torchqst.likelihood.packed import Compute, PackedShots
from torchqst.models import chain
from torchqst.tomography.threads import working
from torchqst.training.sweep import Sweeper


def noise_shots(count: int, sites: int, bases: str = "sphere") -> qst.Shots:
    """Timing does not depend on the outcomes."""
    outcomes = np.random.default_rng(0).integers(2, size=(count, sites), dtype=np.uint8)
    return qst.Shots(outcomes, qst.Settings.random(bases, count, sites, seed=0))


def sweeping(records: PackedShots, bond: int) -> Callable[[], Any]:
    start = chain.random_chain([bond] * (records.sites - 1), 2, np.random.default_rng(0))
    return partial(
        Sweeper(records, start, bond).sweep, np.full((2, records.sites - 1), bond), 0.1, 0.1, 0, None
    )


def one_bond(bond: int, count: int) -> Row:
    shots, rng = noise_shots(count, 20), np.random.default_rng(0)
    fused, plain = PackedShots(shots), PackedShots(shots, compute=Compute(fused=False))
    engine, square = fused.engine(False), torch.ones(512, 512, dtype=torch.complex64)
    env = engine.advance(engine.edge(), 0, chain.gaussian((1, 2, bond), rng))
    theta, weights = chain.gaussian((1, 2 * bond, 2 * bond), rng), engine.weigh(fused.counts)
    large = sweeping(PackedShots(noise_shots(5 * count, 20)), bond)
    jobs = {
        "product": (1, lambda: square @ square),
        "gradient": (1, lambda: engine.bond_gradient(env, env, (1, 2), theta, weights, 0.01)),
        "fused": (1, sweeping(fused, bond)),
        "torch": (1, sweeping(plain, bond)),
        "one": (1, large),
        "two": (2, large),
    }
    with working():
        row = fastest(jobs)
    return row | {
        "peak": 8 * 512**3 / row["product"] / 1e9,
        "rate": 16 * theta.size * count / row["gradient"] / 1e9,
    }


def kernels(pool: Pool) -> None:
    """20 sites and 100,000 shots on one thread, and 500,000 on two. A gradient is 16·(2D)² a shot."""

    def row(bond: int) -> list[Any]:
        got = apart(one_bond, bond=bond, count=10_000 if pool.quick else 100_000)
        rates = [f"{got['rate']:.0f}", f"{got['peak']:.0f}", f"{got['rate'] / got['peak']:.0%}"]
        ratios = [f"{got['torch'] / got['fused']:.1f}", f"{got['one'] / got['two']:.2f}"]
        return [bond, *rates, f"{1e3 * got['fused']:.0f}", *ratios]

    header = ["Bond", "Gradient, GFLOP/s", "Matrix-product peak", "Share", "Sweep, ms"]
    table([*header, "Times faster than torch", "Gain from two threads"], map(row, (2, 4, 8, 16)))


def one_batch(sites: int, bond: int, count: int) -> Row:
    model, batch = qst.MPSBornMachine(sites, bond=bond), noise_shots(count, sites)[:]
    # A gradient in the unitaries takes the plain path, but is not computed here.
    turned = batch._replace(unitaries=batch.unitaries.clone().requires_grad_())

    def work(given: qst.Batch) -> None:
        torch.autograd.grad(model(given).mean(), list(model.parameters()))

    return fastest({"fused": (2, partial(work, batch)), "plain": (2, partial(work, turned))})


def forward(pool: Pool) -> None:
    """`model(batch)` and its gradient, in single precision on two threads."""

    def row(sites: int, bond: int, count: int) -> list[Any]:
        got = apart(one_batch, sites=sites, bond=bond, count=count)
        return [sites, bond, f"{count:,}", f"{1e3 * got['fused']:.1f}", f"{got['plain'] / got['fused']:.1f}"]

    rows = (row(*size, count) for size in ((30, 2), (20, 8)) for count in (512, 12_000))
    table(["Sites", "Bond", "Batch", "Milliseconds", "Times faster than plain torch"], rows)


def one_size(count: int, sites: int) -> Row:
    with working():
        tracemalloc.start()
        records = PackedShots(noise_shots(count, sites, "pauli"))
        sweep = sweeping(records, 4)
        taken = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return fastest({"seconds": (1, sweep)}) | {"bytes": taken}


def scaling(pool: Pool) -> None:
    """A sweep at bond 4 on one thread. Memory is the peak of the arrays: shots, their packing and caches."""
    base = 5000 if pool.quick else 100_000
    cases = [(base, 40), (10 * base, 40), (base, 400)]
    got = [apart(one_size, 1, count=count, sites=sites) for count, sites in cases]
    rows = [
        [f"{count:,}", sites]
        + [
            f"{row[key] / unit:,.0f} ({row[key] / got[0][key]:.1f}×)"
            for key, unit in (("seconds", 1e-3), ("bytes", 1e6))
        ]
        for (count, sites), row in zip(cases, got, strict=True)
    ]
    table(["Pauli shots", "Sites", "Sweep, ms", "Memory, MB"], rows)


def loop(pool: Pool) -> None:
    """The whole loop to F = 0.995 on W, with 24 replicas after each batch."""
    case = {"seed": pool.first_seed, "name": "w", "sites": 8 if pool.quick else 30, "fidelity": 0.995}
    _jobs({f"`run` on W, {case['sites']} sites": (looped, case)})


def large(pool: Pool) -> None:
    """The largest fits, with default options. Memory includes the simulation."""
    shrink = 10 if pool.quick else 1
    cluster = {"name": "cluster", "sites": 1000 // shrink, "shots": 400_000 // shrink, "bases": "pauli"}
    wide = {"name": "random8" if pool.quick else "random16", "sites": 20, "shots": 1_000_000 // shrink}
    cases = {f"`fit` of {case['name']}, {case['sites']:,} sites": case for case in (cluster, wide)}
    _jobs({label: (fitted, case | {"seed": pool.first_seed}) for label, case in cases.items()})


def _jobs(cases: dict[str, Any]) -> None:
    def row(label: str) -> list[Any]:
        got = apart(cases[label][0], **cases[label][1])
        verdict = "trusted" if got["trusted"] else got["cause"]
        figures = [f"{got['seconds']:.1f}", f"{got['memory']:.1f}", f"{got['real']:.4f}"]
        return [label, f"{got['shots']:,}", *figures, verdict, "yes" if got["covered"] else "no"]

    table(["Job", "Shots", "Seconds", "Peak GB", "True F", "Verdict", "Interval covers"], map(row, cases))


JOBS = (forward, scaling, loop, large)
