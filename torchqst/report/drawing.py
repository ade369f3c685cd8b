"""Drawings in SVG: a chip with a number on each qubit and coupler, and a matrix as squares."""

from collections.abc import Container, Mapping, Sequence
from html import escape

import numpy as np

from torchqst.models.graphs import Edges

# In the drawing's units.
_STEP = 40  # The length of a coupler.
_RADIUS = 11.5  # Of a qubit.
_WIDTH = 9  # Of a coupler.
_MARGIN = 1.5 * _RADIUS
_LEGEND = 150, 34  # The room for the scale of colours.

# From no loss to the largest. The colours get darker all the way, so they also read in grey.
_RAMP = np.array([(233, 238, 243), (253, 212, 158), (245, 130, 60), (179, 28, 24)])
_DARK = 0.7  # From this share of the largest loss on, a qubit's number is white.
_INK = "#1c2430"

_ROUNDS = 200  # Of moving all sites towards their distances along the graph.
_WORK = 2e7  # Rounds times pairs of sites, so that large graphs get fewer rounds.


def chip(
    qubits: Mapping[int, float],
    couplers: Mapping[tuple[int, int], float],
    named: Container[object],
    label: str,
) -> str:
    """A figure of qubits and couplers, coloured by their losses. Those that are `named` get an outline."""
    numbers = sorted({*qubits, *(qubit for pair in couplers for qubit in pair)})
    place = {qubit: k for k, qubit in enumerate(numbers)}
    edges = tuple((place[first], place[second]) for first, second in couplers)
    points = _STEP * _upright(_layout(edges, len(numbers)), edges)
    points -= points.min(0) - _MARGIN
    width, height = np.maximum(points.max(0) + _MARGIN, (_LEGEND[0] + 2 * _MARGIN, 0))
    most = max(*qubits.values(), *couplers.values(), 1e-9)

    shapes = []
    for pair, loss in sorted(couplers.items(), key=lambda entry: entry[1]):
        (x1, y1), (x2, y2) = (points[place[qubit]] for qubit in pair)
        line = f'<line x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}"'
        outline, margin = (_INK, 5) if pair in named else ("#b9c3cf", 1)
        shapes.append(
            f"<g><title>qubits {pair[0]} and {pair[1]}: {loss:.4f}</title>"
            f'{line} stroke="{outline}" stroke-width="{_WIDTH + margin}"/>'
            f'{line} stroke="{_colour(loss / most)}" stroke-width="{_WIDTH}"/></g>'
        )
    for qubit, (x, y) in zip(numbers, points, strict=True):
        loss = qubits.get(qubit, 0.0)
        outline, margin = (_INK, 3) if qubit in named else ("#8793a3", 1)
        shapes.append(
            f'<g transform="translate({x:.1f},{y:.1f})"><title>qubit {qubit}: {loss:.4f}</title>'
            f'<circle r="{_RADIUS}" fill="{_colour(loss / most)}" '
            f'stroke="{outline}" stroke-width="{margin}"/>'
            f'<text y="3.8" fill="{"#fff" if loss > _DARK * most else _INK}">{qubit}</text></g>'
        )
    shapes.append(
        f'<g transform="translate({(width - _LEGEND[0]) / 2:.0f},{height + 4:.0f})">{_scale(most)}</g>'
    )
    return (
        f'<figure style="text-align:center"><svg viewBox="0 0 {width:.0f} {height + _LEGEND[1]:.0f}" '
        f'font-size="11" text-anchor="middle" style="max-width:{1.4 * width:.0f}px" role="img" '
        f'aria-label="{escape(label)}">{"".join(shapes)}</svg><figcaption>{escape(label)}</figcaption></figure>'
    )


def _colour(share: float) -> str:
    stops = np.linspace(0, 1, len(_RAMP))
    return "#" + "".join(f"{round(np.interp(share, stops, part)):02x}" for part in _RAMP.T)


def _scale(most: float, steps: int = 15) -> str:
    length, _ = _LEGEND
    cells = (
        f'<rect x="{k * length / steps}" width="{length / steps + 0.5}" height="9" '
        f'fill="{_colour(k / (steps - 1))}"/>'
        for k in range(steps)
    )
    return f'{"".join(cells)}<text y="23">0</text><text x="{length}" y="23">{most:.2g}</text>'


def _upright(points: np.ndarray, edges: Edges) -> np.ndarray:
    """Points (sites, 2) turned so that edges run across and down where they can, and the numbers across."""
    plane = points @ [1, 1j]
    directions = np.array([np.exp(4j * np.angle(plane[first] - plane[second])) for first, second in edges])
    if len(edges) and abs(directions.mean()) > 0.5:
        plane *= np.exp(-0.25j * np.angle(directions.mean()))
    points = np.column_stack([plane.real, plane.imag])
    across, down = np.median(np.abs(np.diff(points, axis=0, append=0)), 0)
    if down > across:
        points = points[:, ::-1]
    # Site 0 goes to the top left.
    return points * np.where(points[0] > points.mean(0), -1, 1)


def squares(matrix: np.ndarray, labels: Sequence[str], title: str) -> str:
    """A real matrix with entries from −1 to 1, each as a square of that area."""
    size = len(matrix)
    shapes = []
    for (i, j), value in np.ndenumerate(matrix):
        side = min(1.0, abs(value)) ** 0.5
        colour = "#0072b2" if value > 0 else "#d55e00"
        x, y = j + (1 - side) / 2, i + (1 - side) / 2
        shapes.append(
            f'<rect x="{x:.3f}" y="{y:.3f}" width="{side:.3f}" height="{side:.3f}" fill="{colour}">'
            f"<title>{labels[j]} to {labels[i]}: {value:.3f}</title></rect>"
        )
    for k, label in enumerate(labels):
        shapes.append(f'<text x="{-size / 20}" y="{k + 0.7}">{label}</text>')
        shapes.append(f'<text x="{k + 0.5}" y="{-size / 40}">{label}</text>')
    return (
        f'<figure><svg viewBox="{-size / 10} {-size / 10} {1.1 * size} {1.1 * size}" text-anchor="middle" '
        f'font-size="{0.14 * size**0.5:.2f}" fill="#4d596a" role="img" aria-label="{escape(title)}">'
        f'<rect width="{size}" height="{size}" fill="#eef2f6"/>{"".join(shapes)}</svg>'
        f"<figcaption>{escape(title)}</figcaption></figure>"
    )


def _layout(edges: Edges, sites: int) -> np.ndarray:
    """Points (sites, 2) whose distances are near those along the graph, by stress majorisation."""
    from scipy.sparse.csgraph import shortest_path

    joined = np.zeros((sites, sites))
    joined[tuple(np.transpose(edges))] = 1
    wanted = shortest_path(joined, directed=False, unweighted=True)
    # Parts that are not connected stand a little apart.
    wanted[np.isinf(wanted)] = max(2, wanted[np.isfinite(wanted)].max() / 2, sites**0.5 / 2)
    # Classical scaling gives the start: the two longest axes that those distances imply.
    centring = np.eye(sites) - 1 / sites
    sizes, axes = np.linalg.eigh(-centring @ wanted**2 @ centring / 2)
    points = axes[:, :-3:-1] * np.sqrt(sizes[:-3:-1].clip(0))
    # Sites that the graph treats alike would stay on one point.
    points = points + 0.01 * np.random.default_rng(0).random((sites, 2))
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(1)) - weights, hermitian=True)
    for _ in range(int(np.clip(_WORK / sites**2, 1, _ROUNDS))):
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        pulls = weights * wanted / (distances + 1e-9)
        points = inverse @ (pulls.sum(1, keepdims=True) * points - pulls @ points)
    return points
