"""The pieces of a page that needs no other file, script or network. Every string given here is escaped."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from torchqst import __version__

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem;
  margin: 1.2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.05rem; margin: 0; color: #4d596a; font-weight: 500 }
h2 { font-size: 1.2rem; margin: 2rem 0 .5rem } h3 { font-size: 1rem; margin: 1.2rem 0 .3rem }
.lead { font-size: 2.3rem; font-weight: 650; margin: 0; line-height: 1.2 } p { margin: .5rem 0 }
.verdict { border-left: .4rem solid; padding: .5rem 1rem; border-radius: .3rem; margin: .8rem 0 }
.badge { font-size: 1rem; font-weight: 600; vertical-align: middle; border: 2px solid; border-radius: 1rem;
  padding: .1rem .7rem; white-space: nowrap }
.trusted { border-color: #8793a3; background: #f2f5f8 }
.undetermined { border-color: #b26a00; background: #fff5e2 }
.misfit { border-color: #b3261e; background: #fdecea }
ul { margin: .4rem 0; padding-left: 1.2rem } .scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem .7rem .3rem 0; border-top: 1px solid #dde3ea }
th { font-weight: 500; color: #4d596a }
.bars { display: grid; grid-template-columns: fit-content(45%) 1fr max-content; gap: .25rem .7rem;
  align-items: center; font-variant-numeric: tabular-nums }
.bars i { display: block; height: .9rem; background: #0072b2 }
.columns { display: flex; height: 9rem; border-bottom: 1px solid #8793a3; gap: 1px;
  border-top: 1px dotted #8793a3 }
.columns span { flex: 1; position: relative } .columns i, .columns b { position: absolute; bottom: 0 }
.columns i { left: 10%; width: 80%; background: #a9b7c6 } .columns .named { background: #d55e00 }
.columns b { left: 50%; border-left: 1px solid #1c2430 }
.ticks { display: flex; font-size: .8rem; color: #4d596a }
.ticks span { flex: 1; min-width: 0; display: flex; justify-content: center; white-space: nowrap }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: .8rem }
.cities { display: grid; grid-template-columns: 1fr 1fr; gap: .5rem; max-width: 46rem }
figure { margin: 0 } figcaption { text-align: center } img, svg { width: 100%; max-width: 36rem }
small, figcaption { color: #4d596a } summary { cursor: pointer; font-weight: 650; margin-top: 2rem }
"""
# The top, front and side of a bar.
_POSITIVE_FACES = ("#56a9dc", "#0072b2", "#005685")
_NEGATIVE_FACES = ("#f0a066", "#d55e00", "#a04600")
_TICKS = 12  # The most sites that are numbered under columns.
_ALL_LABELS = 4  # A larger matrix has room only for its first and last label.


def document(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>torchqst: {escape(title)}</title><style>{_STYLE}</style>\n"
        + "\n".join(part for part in parts if part)
        + f"\n<p><small>torchqst {__version__}</small></p></html>\n"
    )


def section(title: str, *parts: str, level: int = 2) -> str:
    """A heading and its parts, or nothing if they are all empty."""
    return f"<h{level}>{escape(title)}</h{level}>{''.join(parts)}" if any(parts) else ""


def text(sentence: str | None, small: bool = False) -> str:
    if not sentence:
        return ""
    if small:
        return f"<p><small>{escape(sentence)}</small></p>"
    return f"<p>{escape(sentence)}</p>"


def verdict(kind: str, title: str, reasons: Sequence[str]) -> str:
    return f'<div class="verdict {escape(kind)}"><b>{escape(title)}</b>{bullets(reasons)}</div>'


def bullets(items: Sequence[str]) -> str:
    return f"<ul>{_each_in('li', items)}</ul>" if items else ""


def _each_in(tag: str, items: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(item)}</{tag}>" for item in items)


def table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    """Each row's first cell is its label."""
    if not rows:
        return ""
    head = f"<tr>{_each_in('th', header)}</tr>" if header else ""
    body = "".join(f"<tr><th>{escape(label)}</th>{_each_in('td', cells)}</tr>" for label, *cells in rows)
    return f'<div class="scroll"><table>{head}{body}</table></div>'


def number(value: float, error: float | None = None) -> str:
    return f"{value:.3f}" if error is None else f"{value:.3f} ± {error:.3f}"


def bars(values: dict[str, float], most: float, errors: Mapping[str, float | None] | None = None) -> str:
    """One labelled bar on each line, which is full at `most`."""
    rows = (
        f'<span>{escape(name)}</span><span><i style="width:{min(max(value, 0) / most, 1):.1%}"></i></span>'
        f"<span>{number(value, errors[name] if errors else None)}</span>"
        for name, value in values.items()
    )
    return f'<div class="bars">{"".join(rows)}</div>' if values else ""


def columns(values: Sequence[float], errors: Sequence[float], named: Sequence[bool], label: str) -> str:
    """One column for each site, with its error bar. Those that are `named` stand out."""
    most = max(np.add(values, errors).max(), 1e-9)
    spans = []
    for site, (value, error, marked) in enumerate(zip(values, errors, named, strict=True)):
        style = "named" if marked else ""
        error_bottom = max(0, value - error)
        error_height = min(2 * error, value + error)
        spans.append(
            f'<span title="site {site}: {value:.4f} ± {error:.4f}">'
            f'<i class="{style}" style="height:{value / most:.1%}"></i>'
            f'<b style="bottom:{error_bottom / most:.1%};height:{error_height / most:.1%}"></b></span>'
        )
    step = math.ceil(len(values) / _TICKS)
    ticks = _each_in("span", (str(site) if site % step == 0 else "" for site in range(len(values))))
    return (
        f'<figure><small>{most:.2g}</small><div class="columns">{"".join(spans)}</div>'
        f'<div class="ticks">{ticks}</div><figcaption>{escape(label)}</figcaption></figure>'
    )


def city(matrix: np.ndarray, most: float, labels: Sequence[str], title: str) -> str:
    """A real square matrix as bars on a slanted plane. The tallest possible is `most`."""
    size = len(matrix)

    def point(row: float, column: float, height: float = 0.0) -> str:
        x = 75 + (150 * column - 62 * row) / size
        y = 105 + (24 * column + 78 * row) / size - 85 * height / most
        return f"{x:.1f},{y:.1f}"

    def polygon(corners: Iterable[Sequence[float]], colour: str) -> str:
        points = " ".join(point(*corner) for corner in corners)
        return f'<polygon points="{points}" fill="{colour}"/>'

    def caption(label: str, row: float, column: float, anchor: str) -> str:
        return (
            f'<text transform="translate({point(row, column)})" text-anchor="{anchor}">{escape(label)}</text>'
        )

    shapes = [polygon([(0, 0), (0, size), (size, size), (size, 0)], "#eef2f6")]
    least_visible = most / 200
    for row, column in np.ndindex(size, size):
        value = float(matrix[row, column])
        if abs(value) > least_visible:
            colours = _POSITIVE_FACES if value > 0 else _NEGATIVE_FACES
            shapes += map(polygon, _faces(row, column, value), colours)
    labelled = range(size) if size <= _ALL_LABELS else (0, size - 1)
    for k in labelled:
        shapes.append(caption(labels[k], k + 0.8, 1.06 * size, "start"))
        shapes.append(caption(labels[k], 1.2 * size, k + 0.5, "middle"))
    hangs_low = matrix.min() < -most / 3
    return (
        f'<figure><svg viewBox="0 10 270 {275 if hangs_low else 225}" '
        f'font-size="13" fill="#4d596a" role="img" aria-label="{escape(title)}">'
        f"{''.join(shapes)}</svg><figcaption>{escape(title)}</figcaption></figure>"
    )


def _faces(row: int, column: int, value: float) -> list[list[tuple[float, float, float]]]:
    """The corners (row, column, height) of a bar's top, front and side."""
    back, front = row + 0.12, row + 0.88
    left, right = column + 0.12, column + 0.88
    base, top = min(value, 0), max(value, 0)
    return [
        [(back, left, top), (back, right, top), (front, right, top), (front, left, top)],
        [(front, left, top), (front, right, top), (front, right, base), (front, left, base)],
        [(back, right, top), (front, right, top), (front, right, base), (back, right, base)],
    ]


def pictures(drawings: dict[str, Callable[[Any], None]]) -> str:
    """Plots by their titles, each drawn by a function of Matplotlib's axes."""
    if not drawings:
        return ""
    # Matplotlib takes a second to import, which a page without plots should not pay.
    from matplotlib.figure import Figure

    images = []
    for title, draw in drawings.items():
        figure = Figure((5.2, 3.4))
        stream = io.BytesIO()
        # Fixed margins, since a layout engine would draw everything twice.
        draw(figure.add_axes((0.16, 0.15, 0.71, 0.75)))
        figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
        encoded = base64.b64encode(stream.getvalue()).decode()
        images.append(f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}">')
    return f'<div class="plots">{"".join(images)}</div>'
