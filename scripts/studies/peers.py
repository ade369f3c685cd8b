"""Other ways to fit the same shots."""

import itertools
import time
from typing import Any

import numpy as np
import torch

import torchqst as qst
from studies.pool import Pool, Row, table
from studies.timing import apart
from studies.trials import fidelity
from torchqst.likelihood.packed import Compute
from torchqst.tomography.checkpoint import Checkpoint
from torchqst.tomography.recorded import fit_stages
from torchqst.tomography.threads import working
from torchqst.training.problem import Options
from torchqst.training.schedule import silent


def ours(seed: int, sites: int, fused: bool) -> Row:
    """The fit with its verdict and interval."""
    state = qst.named_state("cluster", sites)
    shots, start = (
        qst.simulate(state, 400 * sites, seed=seed),
        Checkpoint(Options("pure", compute=Compute(fused=fused))),
    )
    with working():
        *_, end = fit_stages(start, shots, None, silent)
    return {"stages": [(end.report.seconds, fidelity(end.ansatz.model(), state))]}


def autograd(seed: int, sites: int, rate: float, steps: int) -> Row:
    """Adam on batches of 512 with a cosine schedule, then L-BFGS on all shots, at the true bonds."""
    state = qst.named_state("cluster", sites)
    whole = qst.simulate(state, 400 * sites, seed=seed)[:]
    whole = whole._replace(unitaries=whole.unitaries.to(torch.complex64))
    model, generator = qst.MPSBornMachine(sites, bond=2, seed=seed), torch.Generator().manual_seed(seed)
    optimizer = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def loss(batch: qst.Batch) -> torch.Tensor:
        model.zero_grad()
        value = -model(batch).mean()
        value.backward()
        return value

    started = time.perf_counter()
    for _ in range(steps):
        rows = torch.randint(len(whole.weights), (512,), generator=generator)
        loss(qst.Batch(*(part[rows] for part in whole)))
        optimizer.step()
        schedule.step()
    stages = [(time.perf_counter() - started, fidelity(model, state))]
    torch.optim.LBFGS(model.parameters(), max_iter=20, line_search_fn="strong_wolfe").step(
        lambda: loss(whole)
    )
    return {"stages": [*stages, (time.perf_counter() - started, fidelity(model, state))]}


def adam(pool: Pool) -> None:
    """A cluster state, 400 shots a site, one thread. Adam gets the best of three rates."""
    case = {"seed": pool.first_seed, "sites": 8 if pool.quick else 30}
    got = {
        "This fit": apart(ours, 1, fused=True, **case),
        "Its torch path": apart(ours, 1, fused=False, **case),
    }
    for steps in (1500, 300):
        tries = {rate: apart(autograd, 1, rate=rate, steps=steps, **case) for rate in (0.01, 0.03, 0.1)}
        best = max(tries, key=lambda rate: tries[rate]["stages"][0][1])
        got[f"Adam, {steps:,} steps, rate {best}"] = tries[best]
    base = got["This fit"]["stages"][0][0]
    rows = [
        [
            label + ", then L-BFGS" * k,
            f"{seconds:.2f}",
            f"{seconds / base:.0f}×",
            f"{real:.4f}",
            f"{row['memory']:.2f}",
        ]
        for label, row in got.items()
        for k, (seconds, real) in enumerate(row["stages"])
    ]
    table(["Fitter", "Seconds", "Relative", "F", "Peak GB"], rows)


def on_all_paulis(seed: int, sites: int, theirs: bool) -> Row:
    """4,374 shots of a cluster state, spread over every Pauli basis."""
    state, bases = qst.named_state("cluster", sites), list(itertools.product("ZXY", repeat=sites))
    shots = qst.simulate(state, 4374, qst.Settings.from_bases(list(map("".join, bases))), seed=seed)
    if not theirs:
        result = qst.fit(shots)
        return {"seconds": result.report.seconds, "square": fidelity(result.model, state) ** 2}
    from qiskit_experiments.library.tomography import TomographyAnalysis, basis, fitters

    counts = np.zeros((1, len(bases), 2**sites))
    np.add.at(counts[0], (shots.setting, shots.outcomes @ (1 << np.arange(sites))), 1)
    measured = np.array(list(itertools.product(range(3), repeat=sites)))
    started = time.perf_counter()
    # Their default fitter and its default post-processing.
    raw, metadata = fitters.linear_inversion(
        counts, counts[0].sum(1), measured, np.zeros((len(bases), 0), int), basis.PauliMeasurementBasis()
    )
    options = TomographyAnalysis().options
    (rho,), _ = fitters.postprocess_fitter(
        raw, metadata, make_positive=options.rescale_positive, trace="auto"
    )
    seconds, truth = time.perf_counter() - started, qst.to_qiskit(state).data
    return {"seconds": seconds, "square": np.vdot(truth, rho.data @ truth).real}


def experiments(pool: Pool) -> None:
    """Against qiskit-experiments, which `make sdks` installs."""

    def row(sites: int) -> list[Any]:
        both = [
            apart(on_all_paulis, 1, seed=pool.first_seed, sites=sites, theirs=flag) for flag in (False, True)
        ]
        return [sites, *(f"{got[key]:.3g}" for got in both for key in ("square", "seconds", "memory"))]

    header = ["Qubits", "Our F²", "Seconds", "Peak GB", "qiskit-experiments' F²", "Seconds", "Peak GB"]
    table(header, map(row, (4,) if pool.quick else (4, 5, 6, 7)))
