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
_SHORTEST_CHAIN = 4  # Fewer sites make no picture along the chain.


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
    report = result.report
    state = Observables.of(result._checkpoint.model())
    goal = state_of(result.target)
    target = Observables.of(goal) if goal else None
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

    def tells(title: str) -> bool:
        if title == "Convergence":
            return len(report.history) > 1 and any(step.estimate or step.r_real for step in report.history)
        if report.process or state.sites < _SHORTEST_CHAIN:
            return False
        if title == "Bonds and entropy":
            return max(report.bond_dimensions) > 1
        if title == "Local observables":
            return any(_polarisation(one) > _VISIBLE for one in (state, target) if one is not None)
        _, correlations = strongest()
        return np.abs(correlations).max() > 2 * _VISIBLE

    return {title: partial(titled, title) for title in drawings if not telling or tells(title)}


def _polarisation(state: Observables) -> float:
    """How far any single site is from being fully mixed."""
    return np.abs(state.single_sites() - np.eye(state.dim) / state.dim).max()


def _convergence(report: Report, axes: Axes) -> None:
    blue, orange, green = _COLOURS
    if report.estimate:
        _intervals(report, blue, axes)
        paper = [(step.shots, step.r_est) for step in report.history if step.r_est]
        _distances(paper, "the paper's estimate", "s--", orange, axes)
    real = [(step.shots, step.r_real) for step in report.history if step.r_real]
    _distances(real, "real (simulation)", "x-", green, axes)
    if not axes.has_data():
        axes.text(
            0.5, 0.5, "No honest fidelity exists for this model.", ha="center", transform=axes.transAxes
        )
        axes.set(xticks=[], yticks=[])
        return
    ylabel = "1 − F (Hilbert–Schmidt)" if report.model == "mixed" else "1 − F"
    axes.set(xscale="log", yscale="log", xlabel="shots", ylabel=ylabel)
    _log_ticks(report.shots, axes)
    axes.legend(frameon=False)


def _intervals(report: Report, colour: str, axes: Axes) -> None:
    """Each step's 1 − F with its interval, and where more shots would take it."""
    estimates = {step.shots: step.estimate for step in report.history} | {report.shots: report.estimate}
    known = {shots: estimate for shots, estimate in estimates.items() if estimate}
    losses = np.array([[1 - e.fidelity, 1 - e.high, 1 - e.low] for e in known.values()]).T.clip(1e-12)
    bars = np.abs(losses[1:] - losses[0])
    axes.errorbar(list(known), losses[0], bars, fmt="o", capsize=3, color=colour, label="90% interval")
    ahead = np.array([1, 4])
    axes.plot(report.shots * ahead, losses[0, -1] / ahead, ":", color=colour, label="with more shots")


def _distances(points: list[tuple[int, float]], label: str, style: str, colour: str, axes: Axes) -> None:
    """Points (shots, the paper's distance R), drawn as 1 − F."""
    if points:
        losses = [1 - math.sqrt(max(0.0, 1 - 2 * r * r)) for _, r in points]
        axes.plot([shots for shots, _ in points], losses, style, color=colour, markersize=4, label=label)


def _log_ticks(shots: int, axes: Axes) -> None:
    """Plain numbers at each power of ten, and at 2 and 5 times it on an axis of under two decades."""
    low, high = axes.get_xlim()
    multiples = (1, 2, 5) if high < 100 * low else (1,)
    ticks = [multiple * 10**power for power in range(13) for multiple in multiples]
    axes.set_xticks([tick for tick in ticks if low <= tick <= high] or [shots])
    axes.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
    low, high = axes.get_ylim()
    multiples = (1, 2, 5) if high < 100 * low else (1,)
    axes.yaxis.set_major_locator(LogLocator(subs=multiples))
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())


def _entanglement(report: Report, state: Observables, axes: Axes) -> None:
    widest = max(report.bond_dimensions, default=1)
    edges = np.arange(state.sites) + 0.5
    axes.stairs(report.bond_dimensions, edges, fill=True, color="#dde3ea")
    if state.order:
        # The bonds are those of the fit's own chain.
        axes.set_xticks(edges, list(map(str, state.order)), fontsize=min(9, 170 / state.sites))
        axes.set_xlabel("sites along the chain")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("sites before the bond")
    axes.set(ylabel="bond dimension (shaded)", ylim=(0, 1.15 * widest))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if state.sites > 1 and (state.pure or widest <= _WIDEST_MIXED):
        entropies = Observables(state.arrays, state.noise).entropies(1 if state.pure else 2)
        kind = "von Neumann" if state.pure else "Rényi-2"
        twin = axes.twinx()
        twin.plot(np.arange(1, state.sites), entropies, "o-", markersize=_dot(state), color=_COLOURS[0])
        twin.set_ylim(0, 1.15 * max(1, entropies.max()))
        twin.set_ylabel(f"{kind} entropy (bits)", color=_COLOURS[0])


def _local(state: Observables, target: Observables | None, axes: Axes) -> None:
    for letter, colour in zip("XYZ", _COLOURS, strict=True):
        operator = axis_operator(letter, state.dim)
        for source, style, label in ((state, "o", f"⟨{_name(letter, state)}⟩"), (target, "-", None)):
            if source is not None:
                values = [source.product({k: operator}).real for k in range(state.sites)]
                axes.plot(values, style, markersize=_dot(state), linewidth=1, color=colour, label=label)
    reach = 1.1 * max(1, (state.dim - 1) / 2)
    axes.set(xlabel="site", ylim=(-reach, 1.25 * reach))
    axes.set_ylabel("dots: model" if target is None else "dots: model; lines: target")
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
    reach = max(0.1, np.abs(values).max())
    name = _name(letter, state)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=f"⟨{name}ᵢ{name}ⱼ⟩ − ⟨{name}ᵢ⟩⟨{name}ⱼ⟩ for i ≠ j")
    axes.set(xlabel="site j", ylabel="site i")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def _name(letter: str, state: Observables) -> str:
    return letter if state.dim == 2 else f"S{letter.lower()}"


def _dot(state: Observables) -> float:
    return 4 if state.sites <= 60 else 1
