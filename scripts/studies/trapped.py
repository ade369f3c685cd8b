"""Fits of ten trapped ions, and why their purities lie below the model-free ones."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import torchqst as qst
from studies.pool import table

TIMES, BLOCK = (0, 1, 3), 5


def fits(data: Path, out: Path) -> dict[int, qst.Result]:
    """Pure and default fits of four settings in five, scored on the fifth; then default fits of all."""
    rows, results = [], {}
    for time in TIMES:
        shots, ideal = qst.read_shots(data / f"t{time}ms.npz"), data / f"t{time}ms_ideal.npy"
        held = shots.select(shots.setting % 5 == 4)[:]
        for model, part in (("pure", "train"), ("auto", "train"), ("auto", "all")):
            chosen = shots if part == "all" else shots.select(shots.setting % 5 != 4)
            results[time] = qst.fit(
                chosen, model=model, target=ideal, out=out / f"{time}-{model}-{part}", resume=True
            )
            report = results[time].report
            with torch.no_grad():
                loss = -(held.weights @ results[time].model(held).float()) / held.weights.sum()
            kind = f"{report.noise_model or 'pure'}, bond {max(report.bond_dimensions)}"
            figures = [f"{report.target.fidelity_squared:.3f}", f"{report.purity:.2f}", report.verdict]
            rows.append(
                [
                    time,
                    f"{report.shots:,}",
                    kind,
                    "" if part == "all" else f"{loss:.4f}",
                    *figures,
                    f"{report.seconds:.0f}",
                ]
            )
    table(["ms", "Shots", "Model", "Held out", "F² to the ideal", "Purity", "Verdict", "Seconds"], rows)
    return results


def purities(results: dict[int, qst.Result], out: Path) -> None:
    """The model's purities, the model-free ones, and what the latter would be if the model were true."""
    figure, rows = Figure((10.5, 3.3), layout="constrained"), []
    for axes, (time, result) in zip(figure.subplots(1, 3, sharey=True), results.items(), strict=True):
        checks = [check for check in result.report.checks if check.quantity == "purity"]
        sites, unitaries = [c.sites for c in checks], torch.tensor(result.shots.settings.unitaries())
        expected = [_estimator(_chances(_reduced(result, k), unitaries[:, :k])) for k in range(1, 8)]
        axes.errorbar(
            sites, [c.value for c in checks], [c.error for c in checks], fmt="o", label="without a model"
        )
        axes.plot(sites, [c.model for c in checks], label="the model")
        axes.plot(sites[:7], expected, "--", label="the model, seen through the same 500 settings")
        axes.set(title=f"{time} ms", xlabel="first k ions")
        check, worst = checks[BLOCK - 1], max(abs(c.model - c.value) for c in checks[:BLOCK])
        rows.append(
            [
                time,
                f"{check.value:.3f} ± {check.error:.3f}",
                f"{check.model:.3f}",
                f"{expected[BLOCK - 1]:.3f}",
                f"{worst:.3f}",
            ]
        )
    figure.axes[0].set_ylabel("purity")
    figure.axes[0].legend(frameon=False, fontsize=8, loc="lower left")
    figure.savefig(out / "ion-purities.png", dpi=100)
    table(
        [
            "ms",
            "Five ions, without a model",
            "Model",
            "Model through the same settings",
            "Largest gap, k ≤ 5",
        ],
        rows,
    )


def rotations(results: dict[int, qst.Result]) -> None:
    """Free density matrices of five ions with learnable corrections, fitted to four shots in five."""
    rows = []
    for time, result in results.items():
        found = [_corrected(result, kind) for kind in ("none", "each ion", "each setting")]
        rows.append([time, *(f"{purity:.3f} ({found[0][1] - loss:+.0f})" for purity, loss in found)])
    table(["ms", "No correction", "One for each ion", "One for each ion and setting"], rows)


def _corrected(result: qst.Result, kind: str) -> tuple[float, float]:
    """The purity, and the summed −ln p of the shots that were held out."""
    shots = result.shots
    unitaries = torch.tensor(shots.settings.unitaries()[:, :BLOCK])
    counts = np.zeros((2, len(unitaries), 2**BLOCK))
    index = shots.outcomes[:, :BLOCK] @ (1 << np.arange(BLOCK)[::-1])
    np.add.at(counts, (1 * (np.arange(len(shots)) % 5 == 4), shots.setting, index), shots.counts)
    train, held = torch.tensor(counts)
    root = (
        torch.linalg.cholesky(_reduced(result, BLOCK) + 1e-5 * torch.eye(2**BLOCK))
        .contiguous()
        .requires_grad_()
    )
    # A rotation before every setting is part of the state. These follow it, and tilt the measured axis.
    zero = torch.zeros(len(unitaries) if kind == "each setting" else 1, BLOCK, 2, dtype=torch.float64)
    tilts = [qst.LocalUnitary(zero, learnable=kind != "none") for _ in range(2)]
    quarter = qst.LocalUnitary(zero + torch.tensor([0, np.pi / 2])).matrices()

    def evaluate() -> tuple[Any, Any]:
        rho = root @ root.mH / root.abs().square().sum()
        return rho, _chances(rho, tilts[0].matrices() @ quarter @ tilts[1].matrices() @ unitaries).log()

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        # Thousands of angles need a prior: 0.1 rad each.
        prior = sum(tilt.angles.square().sum() for tilt in tilts) / (2 * 0.1**2)
        value = (prior - (train * evaluate()[1]).sum()) / train.sum()
        value.backward()
        return value

    learnt = [root, *tilts[0].parameters(), *tilts[1].parameters()]
    optimizer = torch.optim.LBFGS(learnt, max_iter=150, line_search_fn="strong_wolfe")
    optimizer.step(loss)
    rho, logs = evaluate()
    return rho.abs().square().sum().item(), -(held * logs).sum().item()


def _reduced(result: qst.Result, sites: int) -> torch.Tensor:
    (entry,) = qst.observe(result.model, reduced=[range(sites)])["reduced"].values()
    return torch.tensor(entry["value"])


def _chances(rho: torch.Tensor, unitaries: torch.Tensor) -> torch.Tensor:
    """(settings, 2**k) for unitaries (settings, k, 2, 2)."""
    whole = unitaries[:, 0]
    for local in unitaries.unbind(1)[1:]:
        whole = torch.einsum("vab,vcd->vacbd", whole, local).flatten(1, 2).flatten(2)
    return ((whole @ rho) * whole.conj()).sum(2).real


def _estimator(chances: torch.Tensor) -> float:
    """Brydges et al.'s purity from the probabilities (settings, 2**k)."""
    kernel = torch.ones(1, 1, dtype=chances.dtype)
    while len(kernel) < chances.shape[1]:
        kernel = torch.kron(kernel, torch.tensor([[2.0, -1.0], [-1.0, 2.0]], dtype=chances.dtype))
    return ((chances @ kernel) * chances).sum(1).mean().item()
