"""The pictures of a result."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from torchqst.figures.observation import axis_operator
from torchqst.models.observables import Observables
from torchqst.models.process import state_of
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.report import Report

_COLOURS = ("#0072b2", "#d55e00", "#009e73")
# A mixed state's entropies cost the sixth power of its bond.
_WIDEST_MIXED = 24
_VISIBLE = 0.05  # Smaller values would be drawn as a flat line.


def plot(result: Result) -> Figure:
    """Convergence, bonds and entropy, local observables against the target, and a correlation map.

    >>> shots = qst.simulate(qst.named_state("bell", 2), 3000, "pauli")
    >>> qst.plot(qst.fit(shots, target="bell")).savefig("bell.png")
    """
    figure = Figure((11, 7.5), layout="constrained")
    for axes, draw in zip(figure.subplots(2, 2).flat, panels(result).values(), strict=True):
        draw(axes)
    return figure


def panels(result: Result, telling: bool = False) -> dict[str, Callable[[Axes], None]]:
    """Each picture by its title, as a function that draws it. `telling` leaves out the empty ones."""
    report, model = result.report, result._checkpoint.model()
    state = Observables.of(model)
    goal = state_of(result.target)
    target = goal and Observables.of(goal)
    strongest = cache(partial(_strongest, state))
    drawings: dict[str, Callable[[Axes], None]] = {
        "Convergence": partial(_convergence, report),
        "Bonds and entropy": partial(_entanglement, report, state),
        "Local observables": partial(_local, state, target),
        "Correlations": lambda axes: _correlations(state, *strongest(), axes),
    }

    def titled(title: str, axes: Axes) -> None:
        drawings[title](axes)
        caveat = "" if report.verdict == "trusted" else f" (model not trusted: {report.verdict})"
        axes.set_title(title + caveat, loc="left", fontsize=11)

    spins = max(
        np.abs(one.single_sites() - np.eye(state.dim) / state.dim).max() for one in (state, target or state)
    )
    shown = {
        "Convergence": len(report.history) > 1
        and any(step.estimate or step.r_real for step in report.history),
        "Bonds and entropy": state.sites > 3 and max(report.bond_dimensions) > 1,
        "Local observables": state.sites > 3 and spins > _VISIBLE,
        "Correlations": state.sites > 3 and np.abs(strongest()[1]).max() > 2 * _VISIBLE,
    }
    shown |= dict.fromkeys(list(shown)[1:] if report.process else (), False)
    return {title: partial(titled, title) for title in drawings if shown[title] or not telling}


def _convergence(report: Report, axes: Axes) -> None:
    estimates = {step.shots: step.estimate for step in report.history} | {report.shots: report.estimate}
    known = {shots: estimate for shots, estimate in estimates.items() if estimate and report.estimate}
    if known:
        losses = np.array([[1 - e.fidelity, 1 - e.high, 1 - e.low] for e in known.values()]).T.clip(1e-12)
        bars = np.abs(losses[1:] - losses[0])
        axes.errorbar(
            list(known), losses[0], bars, fmt="o", capsize=3, color=_COLOURS[0], label="90% interval"
        )
        ahead = np.array([1, 4])
        axes.plot(
            report.shots * ahead, losses[0, -1] / ahead, ":", color=_COLOURS[0], label="with more shots"
        )
    curves = (("r_est", "the paper's estimate", "s--"), ("r_real", "real (simulation)", "x-"))
    for (field, label, style), colour in zip(curves, _COLOURS[1:], strict=True):
        points = [(step.shots, r) for step in report.history if (r := getattr(step, field))]
        if points and (report.estimate or field == "r_real"):
            lost = [1 - math.sqrt(max(0.0, 1 - 2 * r * r)) for _, r in points]
            axes.plot([shots for shots, _ in points], lost, style, color=colour, markersize=4, label=label)
    if not axes.has_data():
        axes.text(
            0.5, 0.5, "No honest fidelity exists for this model.", ha="center", transform=axes.transAxes
        )
        axes.set(xticks=[], yticks=[])
        return
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="shots",
        ylabel="1 − F" + " (Hilbert–Schmidt)" * (report.model == "mixed"),
    )
    low, high = axes.get_xlim()
    ticks = [m * 10**k for k in range(13) for m in ((1, 2, 5) if high < 100 * low else (1,))]
    axes.set_xticks([tick for tick in ticks if low <= tick <= high] or [report.shots])
    axes.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.divide(*axes.get_ylim()) > 0.01 else (1,)))
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    axes.legend(frameon=False)


def _entanglement(report: Report, state: Observables, axes: Axes) -> None:
    widest = max(report.bond_dimensions, default=1)
    axes.stairs(report.bond_dimensions, np.arange(state.sites) + 0.5, fill=True, color="#dde3ea")
    if state.order:
        # The bonds are those of the fit's own chain.
        axes.set_xticks(
            np.arange(state.sites) + 0.5, list(map(str, state.order)), fontsize=min(9, 170 / state.sites)
        )
    axes.set(
        xlabel="sites along the chain" if state.order else "sites before the bond",
        ylabel="bond dimension (shaded)",
        ylim=(0, 1.15 * widest),
    )
    for axis in (axes.yaxis,) if state.order else (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    if state.sites > 1 and (state.pure or widest <= _WIDEST_MIXED):
        entropies, twin = (
            Observables(state.arrays, state.noise).entropies(1 if state.pure else 2),
            axes.twinx(),
        )
        twin.plot(np.arange(1, state.sites), entropies, "o-", markersize=_dot(state), color=_COLOURS[0])
        twin.set_ylim(0, 1.15 * max(1, entropies.max()))
        twin.set_ylabel(f"{'von Neumann' if state.pure else 'Rényi-2'} entropy (bits)", color=_COLOURS[0])


def _local(state: Observables, target: Observables | None, axes: Axes) -> None:
    for letter, colour in zip("XYZ", _COLOURS, strict=True):
        operator = axis_operator(letter, state.dim)
        for source, style, label in ((state, "o", f"⟨{_name(letter, state)}⟩"), (target, "-", None)):
            if source is not None:
                values = [source.product({k: operator}).real for k in range(state.sites)]
                axes.plot(values, style, markersize=_dot(state), linewidth=1, color=colour, label=label)
    reach = 1.1 * max(1, (state.dim - 1) / 2)
    axes.set(xlabel="site", ylim=(-reach, 1.25 * reach))
    axes.set_ylabel("dots: model" + ("" if target is None else "; lines: target"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, ncols=3, loc="upper center")


def _strongest(state: Observables) -> tuple[str, np.ndarray]:
    """The axis with the strongest correlations, and their map (sites, sites)."""
    maps = {letter: state.correlations(axis_operator(letter, state.dim)) for letter in "ZXY"}
    for values in maps.values():
        np.fill_diagonal(values, 0)
    letter = max(maps, key=lambda letter: np.sum(maps[letter] ** 2))
    return letter, maps[letter]


def _correlations(state: Observables, letter: str, values: np.ndarray, axes: Axes) -> None:
    reach, name = max(0.1, np.abs(values).max()), _name(letter, state)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=f"⟨{name}ᵢ{name}ⱼ⟩ − ⟨{name}ᵢ⟩⟨{name}ⱼ⟩ for i ≠ j")
    axes.set(xlabel="site j", ylabel="site i")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def _name(letter: str, state: Observables) -> str:
    return letter if state.dim == 2 else f"S{letter.lower()}"


def _dot(state: Observables) -> float:
    return 4 if state.sites <= 60 else 1
