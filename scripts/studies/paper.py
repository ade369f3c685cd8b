"""The paper's figures. The authors' numbers are means of the result files in their repository,
github.com/congzlwag/BornMachineTomo.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from studies.growth import curves, shots_until
from studies.pool import Pool, count, table

AUTHORS = {
    "w": {10: 3722, 20: 7840, 30: 12165},
    "cluster": {10: 4037, 20: 8448, 30: 12830},
    "dimer": {10: 4310, 20: 9778, 30: 15023},
}
AUTHORS_RANDOM = {
    14: {1: 1465, 2: 5533, 3: 13870, 4: 27425, 5: 42619, 6: 61124},
    30: {1: 3104, 2: 12378, 3: 32552},
}
_HEADER = ["Runs that got there", "Shots, mean ± s.d.", "Limit", "Authors", "Ours / authors"]


def sizes(pool: Pool) -> None:
    """Shots for F = 0.995 against the number of sites."""
    figure, (axes,) = _figure(("sites", "shots for F ≥ 0.995"))
    rows = []
    for name, theirs in AUTHORS.items():
        got = {n: pool.repeat(shots_until, 24, name=name, sites=n) for n in _some(pool, list(theirs))}
        rows += _series(axes, name, got, theirs)
    _finish(pool, figure, "sizes", ["State", "Sites", *_HEADER], rows)


def per_site(pool: Pool) -> None:
    """The same at the per-site fidelity that F = 0.995 means on 10 sites."""
    figure, (axes,) = _figure(("sites", "shots for F ≥ 0.9995 per site"))
    rows = []
    for name in list(AUTHORS)[-1 if pool.quick else 0 :]:
        lengths = _some(pool, [10, 20, 30])
        got = {n: pool.repeat(shots_until, 24, name=name, sites=n, wanted=0.995 ** (n / 10)) for n in lengths}
        rows += _series(axes, name, got, {})
    _finish(pool, figure, "per-site", ["State", "Sites", *_HEADER[:3]], [row[:5] for row in rows])


def random(pool: Pool) -> None:
    """Random targets with bonds from 2 to D_max, against the number of sites and against D_max."""
    figure, (left, right) = _figure(("sites", "shots for F ≥ 0.995"), ("D_max, on 14 sites", ""))

    def trials(bond: int, sites: int) -> dict[str, Any]:
        return pool.repeat(shots_until, 72, name=f"upto{bond}", sites=sites)

    rows = []
    for bond in (1, 2, 3):
        theirs = {sites: values[bond] for sites, values in AUTHORS_RANDOM.items()}
        rows += _series(
            left, f"D_max = {bond}", {n: trials(bond, n) for n in _some(pool, [6, 14, 30])}, theirs
        )
    by_bond = {bond: trials(bond, 14) for bond in range(1, 4 if pool.quick else 7)}
    wider = _series(right, "14 sites", by_bond, AUTHORS_RANDOM[14])[3:]
    rows += [[f"D_max = {row[1]}", 14, *row[2:]] for row in wider]
    right.set(xscale="log", yscale="log")
    _finish(pool, figure, "random", ["Targets", "Sites", *_HEADER], rows)
    means = {key: [np.nanmean(got[key]) for got in by_bond.values()] for key in ("shots", "limit")}
    means["authors"] = [AUTHORS_RANDOM[14][bond] for bond in by_bond]
    slopes = [_slope(list(by_bond), values) for values in means.values()]
    table(["Exponent of D_max", "of the limit", "of the authors' means"], [slopes])


def distances(pool: Pool) -> None:
    """The real and the virtual distances, and the estimate that they give at the end."""
    states = {"w": 30, "cluster": 30, "dimer": 30, "upto4": 10}
    figure, panels = _figure(*[("shots", "")] * 4)
    rows = []
    for axes, (name, sites) in zip(panels, states.items(), strict=True):
        case = {
            "name": name,
            "sites": 8 if pool.quick else sites,
            "batch": 400,
            "end": 10_000,
            "replicas": 24,
        }
        got, shown = pool.repeat(curves, 24, **case), pool.repeat(curves, 1, whole=True, **case)
        shots = shown["sizes"][0]
        for prefix, style in (("", "."), ("virtual_", "--")):
            real, successive = (np.array(shown[prefix + key][0]) for key in ("real", "successive"))
            lines = {"R_real": real, "R_succ": successive, "C": real**2 / successive}
            for k, (label, values) in enumerate(lines.items()):
                axes.loglog(shots, values, style, color=f"C{k}", label=prefix.replace("_", " ") + label)
        axes.set_title(f"{name}, {case['sites']} sites")
        slopes = [_slope(shots, np.exp(np.log(got[key]).mean(0))) for key in ("real", "successive")]
        rows.append([name, case["sites"], len(got["ratio"]), *slopes, f"{np.median(got['ratio']):.2f}"])
    header = ["State", "Sites", "Runs", "Exponent of R_real", "of R_succ", "Median R_est / R_real"]
    _finish(pool, figure, "distances", header, rows)


def white_noise(pool: Pool) -> None:
    """A pure model of noisy shots, as in the paper, against the noiseless state."""
    figure, (axes,) = _figure(("white noise ε, on 10 sites", "shots for F ≥ 0.995"))
    rows = []
    for name in AUTHORS:
        rates = _some(pool, [0.02, 0.05, 0.1, 0.2])
        got = {rate: pool.repeat(shots_until, 24, name=name, sites=10, white=rate) for rate in rates}
        rows += _series(axes, name, {0: pool.repeat(shots_until, 24, name=name, sites=10)} | got, {})[1:]
    _finish(pool, figure, "white-noise", ["State", "ε", *_HEADER[:2]], [row[:4] for row in rows])


def _some(pool: Pool, values: list[Any]) -> list[Any]:
    return values[:1] if pool.quick else values


def _figure(*labels: tuple[str, str]) -> tuple[Figure, list[Any]]:
    across, down = min(2, len(labels)), (len(labels) + 1) // 2
    figure = Figure((1 + 4.6 * across, 3.7 * down), layout="constrained")
    return figure, [
        figure.add_subplot(down, across, k, xlabel=x, ylabel=y) for k, (x, y) in enumerate(labels, 1)
    ]


def _series(axes: Any, label: str, got: dict[Any, Any], theirs: dict[Any, int]) -> list[list[Any]]:
    """Draw one curve with its limit and the authors' points, and return its rows of the table."""
    means, spreads = ([how(one["shots"]) for one in got.values()] for how in (np.nanmean, np.nanstd))
    limits, first = [one["limit"].mean() for one in got.values()], not axes.has_data()
    colour = axes.errorbar(list(got), means, spreads, fmt="o-", capsize=3, label=label)[0].get_color()
    axes.plot(list(got), limits, ":", color=colour, label="limit" if first else None)
    axes.plot(
        list(theirs), list(theirs.values()), "x", color=colour, label="authors" if first and theirs else None
    )
    rows = []
    for (x, one), mean, spread, limit in zip(got.items(), means, spreads, limits, strict=True):
        against = [f"{theirs[x]:,}", f"{mean / theirs[x]:.2f}"] if x in theirs else ["", ""]
        rows.append(
            [
                label,
                x,
                count(np.isfinite(one["shots"])),
                f"{mean:,.0f} ± {spread:,.0f}" if np.isfinite(mean) else "",
                f"{limit:,.0f}",
                *against,
            ]
        )
    return rows


def _slope(x: Any, y: Any) -> str:
    (slope, _), covariance = np.polyfit(np.log(x), np.log(y), 1, cov=True)
    return f"{slope:.2f} ± {covariance[0, 0] ** 0.5:.2f}"


def _finish(pool: Pool, figure: Figure, name: str, header: list[str], rows: list[list[Any]]) -> None:
    figure.axes[0].legend(frameon=False, fontsize=8, ncols=2)
    figure.savefig(pool.out / f"{name}.png", dpi=100)
    table(header, rows)


STUDIES = (sizes, per_site, random, distances, white_noise)
