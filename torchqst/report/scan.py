"""The files that compare the fits of a scan: a page, a table and JSON."""

import csv
import io
import math
from collections.abc import Mapping
from functools import partial
from html import escape
from typing import Any, NamedTuple

from torchqst.report import markup, strict_json
from torchqst.tomography.checkpoint import Result
from torchqst.tomography.report import Report

_COLUMNS = (
    "fidelity_squared",
    "fidelity_squared_low",
    "fidelity_squared_high",
    "purity",
    "purity_low",
    "purity_high",
)
_FIDELITY = "F² to the target"
_PURITY = "Purity"


class _Point(NamedTuple):
    """A figure of one fit with its 90% interval. What is not known is NaN."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan


def files(column: str, results: Mapping[str, Result]) -> dict[str, str]:
    """Each file's text by its name. The JSON comes last, so that where it is, all are."""
    return {
        "report.html": _page(column, results),
        "scan.csv": _csv(column, results),
        "report.json": strict_json.dumps(summary(column, results)),
    }


def _csv(column: str, results: Mapping[str, Result]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([_as_text(column), "shots", "verdict", *_COLUMNS])
    for value, result in results.items():
        figures = _figures(result.report)
        numbers = [*figures[_FIDELITY], *figures[_PURITY]]
        cells = ["" if math.isnan(number) else f"{number:.6g}" for number in numbers]
        writer.writerow([_as_text(value), result.report.shots, result.report.verdict, *cells])
    return stream.getvalue()


def summary(column: str, results: Mapping[str, Result]) -> dict[str, Any]:
    """The contents of a scan's `report.json`."""
    fits = [{"value": value, **strict_json.of_report(result.report)} for value, result in results.items()]
    return {"format_version": strict_json.FORMAT_VERSION, "each": column, "fits": fits}


def rows(column: str, results: Mapping[str, Result]) -> list[list[str]]:
    """A header, and a row of text for each value."""
    names = _names(results)
    table = [[column, *(f"{name} (90% interval)" for name in names), "Verdict"]]
    for value, result in results.items():
        figures = _figures(result.report)
        cells = [_cell(figures[name]) for name in names]
        table.append([value, *cells, result.report.verdict])
    return table


def _cell(point: _Point) -> str:
    if math.isnan(point.value):
        return "–"
    if math.isnan(point.low):
        return f"{point.value:.3f}"
    return f"{point.value:.3f} ({point.low:.3f} to {point.high:.3f})"


def _names(results: Mapping[str, Result]) -> list[str]:
    if any(result.report.target for result in results.values()):
        return [_FIDELITY, _PURITY]
    return [_PURITY]


def _figures(report: Report) -> dict[str, _Point]:
    target = report.target
    fidelity = _Point(target.fidelity_squared, target.low**2, target.high**2) if target else _Point()
    purity = (
        _Point(report.purity, *report.purity_interval) if report.purity_interval else _Point(report.purity)
    )
    return {_FIDELITY: fidelity, _PURITY: purity}


def _as_text(cell: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    try:
        float(cell)
    except ValueError:
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{cell}"
    return cell


def _page(column: str, results: Mapping[str, Result]) -> str:
    header, *body = rows(column, results)
    target_name = next(iter(results.values())).report.target_name
    links = ", ".join(
        f'<a href="./{escape(result.folder.name)}/report.html">{escape(value)}</a>'
        for value, result in results.items()
        if result.folder
    )
    return markup.document(
        f"a scan of {column}",
        [
            f'<h1>How does your state change?</h1><p class="lead">A scan of {escape(column)}</p>',
            markup.text(f"The target is {target_name}." if target_name else None),
            markup.pictures({title: partial(_draw, column, results, title) for title in _names(results)}),
            markup.text(
                "Bars are 90% intervals. An open point is of a model that is not trusted.", small=True
            ),
            markup.table(body, header),
            f"<p>Each value has a report of its own: {links}.</p>",
        ],
    )


def _draw(column: str, results: Mapping[str, Result], title: str, axes: Any) -> None:
    try:
        places = [float(value) for value in results]
    except ValueError:
        places = list(map(float, range(len(results))))
        axes.set_xticks(places, [value[:12] for value in results], parse_math=False)
    for place, result in zip(places, results.values(), strict=True):
        value, low, high = _figures(result.report)[title]
        trusted = result.report.verdict == "trusted"
        axes.plot([place, place], [low, high], color="#0072b2")
        axes.plot(place, value, "o", color="#0072b2", markerfacecolor="#0072b2" if trusted else "white")
    axes.set_xlabel(column, parse_math=False)
    axes.set_title(title, loc="left", fontsize=11)
