"""Default fits of ten trapped ions, beside the estimates that need no model."""

import re
from pathlib import Path

from matplotlib.figure import Figure

import torchqst as qst
from studies.pool import table

TIMES = (0, 1, 3, 4)


def fits(data: Path, out: Path) -> dict[int, qst.Result]:
    """The fidelities, and what the reports say of the rotations."""
    rows, results = [], {}
    for time in TIMES:
        shots, ideal = data / f"t{time}ms.npz", data / f"t{time}ms_ideal.npy"
        results[time] = qst.fit(shots, target=ideal, out=out / f"{time}ms", resume=True)
        report = results[time].report
        target, shadow, text = report.target, report.checks[-1], " ".join(report.reasons)
        said = [
            re.search(f"{words} about ([0-9]+.[0-9]+)", text)
            for words in ("setting, by", "it is", "would be")
        ]
        square = f"{target.fidelity_squared:.3f} ({target.low**2:.3f} to {target.high**2:.3f})"
        figures = [square, f"{shadow.value:.3f} ± {shadow.error:.3f}", f"{report.purity:.3f}"]
        rows.append(
            [time, *figures, ", ".join(report.causes), *(found[1] if found else "" for found in said)]
        )
    header = ["ms", "F² to the ideal", "Classical shadow", "Purity", "Causes", "Scatter, rad"]
    table([*header, "F² with exact rotations", "Purity with exact rotations"], rows)
    return results


def purities(results: dict[int, qst.Result], out: Path) -> None:
    """The purities of the first k ions, from the model with exact rotations and from no model."""
    figure, rows = Figure((12, 3.3), layout="constrained"), []
    for axes, (time, result) in zip(
        figure.subplots(1, len(results), sharey=True), results.items(), strict=True
    ):
        checks = [check for check in result.report.checks if check.quantity == "purity"]
        sites, values, errors, model = zip(
            *((c.sites, c.value, c.error, c.model) for c in checks), strict=True
        )
        axes.errorbar(sites, values, errors, fmt="o", label="without a model")
        axes.plot(sites, model, label="the model, with exact rotations")
        axes.set(title=f"{time} ms", xlabel="first k ions")
        rows.append([time, *(f"{(c.model - c.value) / c.error:+.1f}" for c in checks)])
    figure.axes[0].set_ylabel("purity")
    figure.axes[0].legend(frameon=False, fontsize=8, loc="lower left")
    figure.savefig(out / "ion-purities.png", dpi=100)
    table(["ms", *(f"k = {k}" for k in range(1, 11))], rows)
