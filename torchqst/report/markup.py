"""The pieces of a page that needs no other file, script or network. Every string given here is escaped."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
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
# The faces of a bar, from the top, for positive and for negative values.
_FACES = {True: ("#56a9dc", "#0072b2", "#005685"), False: ("#f0a066", "#d55e00", "#a04600")}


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
    return (
        ""
        if not sentence
        else f"<p><small>{escape(sentence)}</small></p>"
        if small
        else f"<p>{escape(sentence)}</p>"
    )


def bullets(items: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>" if items else ""


def table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    """Each row's first cell is its label."""
    head = f"<tr>{''.join(f'<th>{escape(cell)}</th>' for cell in header)}</tr>" if header else ""
    body = "".join(
        f"<tr><th>{escape(first)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f'<div class="scroll"><table>{head}{body}</table></div>' if rows else ""


def bars(values: dict[str, float], most: float) -> str:
    """One labelled bar on each line, which is full at `most`."""
    rows = (
        f'<span>{escape(name)}</span><span><i style="width:{max(value, 0) / most:.1%}"></i></span>'
        f"<span>{value:.3f}</span>"
        for name, value in values.items()
    )
    return f'<div class="bars">{"".join(rows)}</div>' if values else ""


def columns(values: Sequence[float], errors: Sequence[float], named: Sequence[bool], label: str) -> str:
    """One column for each site, with its error bar. Those that are `named` stand out."""
    most, step = max(np.add(values, errors).max(), 1e-9), -(-len(values) // 12)
    spans = (
        f'<span title="site {k}: {value:.4f} ± {error:.4f}">'
        f'<i class="{"named" * mark}" style="height:{value / most:.1%}"></i>'
        f'<b style="bottom:{max(0, value - error) / most:.1%};'
        f'height:{min(2 * error, value + error) / most:.1%}"></b></span>'
        for k, (value, error, mark) in enumerate(zip(values, errors, named, strict=True))
    )
    ticks = "".join(f"<span>{'' if k % step else k}</span>" for k in range(len(values)))
    return (
        f'<figure><small>{most:.2g}</small><div class="columns">{"".join(spans)}</div>'
        f'<div class="ticks">{ticks}</div><figcaption>{escape(label)}</figcaption></figure>'
    )


def city(matrix: np.ndarray, most: float, labels: Sequence[str], title: str) -> str:
    """A real square matrix as bars on a slanted plane. The tallest possible is `most`."""
    size = len(matrix)

    def point(row: float, column: float, height: float = 0.0) -> str:
        x, y = 75 + (150 * column - 62 * row) / size, 105 + (24 * column + 78 * row) / size
        return f"{x:.1f},{y - 85 * height / most:.1f}"

    floor = f"{point(0, 0)} {point(0, size)} {point(size, size)} {point(size, 0)}"
    shapes = [f'<polygon points="{floor}" fill="#eef2f6"/>']
    for i, j in np.ndindex(size, size):
        if abs(value := float(matrix[i, j])) > most / 200:
            a, b, c, d, top, base = i + 0.12, i + 0.88, j + 0.12, j + 0.88, max(value, 0), min(value, 0)
            faces = (
                ((a, c, top), (a, d, top), (b, d, top), (b, c, top)),
                ((b, c, top), (b, d, top), (b, d, base), (b, c, base)),
                ((a, d, top), (b, d, top), (b, d, base), (a, d, base)),
            )
            for face, colour in zip(faces, _FACES[bool(value > 0)], strict=True):
                shapes.append(
                    f'<polygon points="{" ".join(point(*corner) for corner in face)}" fill="{colour}"/>'
                )
    for k in range(size) if size <= 4 else (0, size - 1):
        for place, anchor in ((point(k + 0.8, 1.06 * size), "start"), (point(1.2 * size, k + 0.5), "middle")):
            shapes.append(
                f'<text transform="translate({place})" text-anchor="{anchor}">{escape(labels[k])}</text>'
            )
    return (
        f'<figure><svg viewBox="0 10 270 {275 if matrix.min() < -most / 3 else 225}" '
        f'font-size="13" fill="#4d596a" role="img" aria-label="{escape(title)}">'
        f"{''.join(shapes)}</svg><figcaption>{escape(title)}</figcaption></figure>"
    )


def pictures(drawings: dict[str, Callable[[Any], None]]) -> str:
    """Plots by their titles, each drawn by a function of Matplotlib's axes."""
    if not drawings:
        return ""
    # Matplotlib takes a second to import, which a page without plots should not pay.
    from matplotlib.figure import Figure

    images = []
    for title, draw in drawings.items():
        figure, stream = Figure((5.2, 3.4)), io.BytesIO()
        # Fixed margins, since a layout engine would draw everything twice.
        draw(figure.add_axes((0.16, 0.15, 0.71, 0.75)))
        figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
        encoded = base64.b64encode(stream.getvalue()).decode()
        images.append(f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}">')
    return f'<div class="plots">{"".join(images)}</div>'
