"""Drawings in SVG: a device's graph with a number on each site, and a matrix as squares."""

from collections.abc import Sequence
from html import escape

import numpy as np

from torchqst.models.graphs import Edges

# In the drawing's units.
_STEP = 40  # The length of an edge.
_RADIUS = 16  # Of the largest disc.
_MARGIN = 1.3 * _RADIUS

_ROUNDS = 200  # Of moving all sites towards their distances along the graph.
_WORK = 2e7  # Rounds times pairs of sites, so that large graphs get fewer rounds.


def graph(edges: Edges, values: Sequence[float], named: Sequence[bool], label: str) -> str:
    """A figure with one disc for each site, whose area is its value. Those that are `named` stand out."""
    points = _STEP * _layout(edges, len(values))
    points -= points.min(0) - _MARGIN
    width, height = points.max(0) + _MARGIN
    most = max(*values, 1e-9)
    shapes = []
    for first, second in edges:
        x1, y1 = points[first]
        x2, y2 = points[second]
        shapes.append(f'<line x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}" stroke="#8793a3"/>')
    for site, (value, marked) in enumerate(zip(values, named, strict=True)):
        x, y = points[site]
        radius = _RADIUS * (max(value, 0) / most) ** 0.5
        colour = "#f0a066" if marked else "#c9d3de"
        shapes.append(
            f'<g transform="translate({x:.1f},{y:.1f})"><title>site {site}: {value:.4f}</title>'
            f'<circle r="{_RADIUS / 2}" fill="#fff"/><circle r="{radius:.1f}" fill="{colour}"/>'
            f'<text y="4">{site}</text></g>'
        )
    return (
        f'<figure style="text-align:center"><svg viewBox="0 0 {width:.0f} {height:.0f}" font-size="11" '
        f'text-anchor="middle" style="max-width:{1.6 * width:.0f}px" role="img" aria-label="{escape(label)}">'
        f"{''.join(shapes)}</svg><figcaption>{escape(label)}</figcaption></figure>"
    )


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
