"""The files that compare the fits of a scan: a page, a table and JSON."""

import csv
import io
import math
from collections.abc import Mapping
from functools import partial
from html import escape
from typing import Any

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
Figures = tuple[float, float, float]


def files(column: str, results: Mapping[str, Result]) -> dict[str, str]:
    """Each file's text by its name. The JSON comes last, so that where it is, all are."""
    writer = csv.writer(stream := io.StringIO(), lineterminator="\n")
    writer.writerow([_as_text(column), "shots", "verdict", *_COLUMNS])
    for value, result in results.items():
        numbers = [
            "" if math.isnan(n) else f"{n:.6g}" for part in _figures(result.report).values() for n in part
        ]
        writer.writerow([_as_text(value), result.report.shots, result.report.verdict, *numbers])
    return {
        "report.html": _page(column, results),
        "scan.csv": stream.getvalue(),
        "report.json": strict_json.dumps(summary(column, results)),
    }


def summary(column: str, results: Mapping[str, Result]) -> dict[str, Any]:
    """The contents of a scan's `report.json`."""
    fits = [{"value": value, **strict_json.of_report(result.report)} for value, result in results.items()]
    return {"format_version": strict_json.FORMAT_VERSION, "each": column, "fits": fits}


def rows(column: str, results: Mapping[str, Result]) -> list[list[str]]:
    """A header, and a row of text for each value."""
    names = _names(results)
    out = [[column, *(f"{name} (90% interval)" for name in names), "Verdict"]]
    for value, result in results.items():
        cells = [
            "–" if math.isnan(n) else f"{n:.3f}" + f" ({low:.3f} to {high:.3f})" * (not math.isnan(low))
            for n, low, high in map(_figures(result.report).__getitem__, names)
        ]
        out.append([value, *cells, result.report.verdict])
    return out


def _names(results: Mapping[str, Result]) -> list[str]:
    return ["F² to the target"] * any(result.report.target for result in results.values()) + ["Purity"]


def _figures(report: Report) -> dict[str, Figures]:
    target, unknown = report.target, (math.nan, math.nan)
    return {
        "F² to the target": (target.fidelity_squared, target.low**2, target.high**2)
        if target
        else (math.nan, *unknown),
        "Purity": (report.purity, *(report.purity_interval or unknown)),
    }


def _as_text(cell: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    try:
        float(cell)
    except ValueError:
        return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell
    return cell


def _page(column: str, results: Mapping[str, Result]) -> str:
    (header, *body), name = rows(column, results), next(iter(results.values())).report.target_name
    links = ", ".join(
        f'<a href="./{escape(result.folder.name)}/report.html">{escape(value)}</a>'
        for value, result in results.items()
        if result.folder
    )
    return markup.document(
        f"a scan of {column}",
        [
            f'<h1>How does your state change?</h1><p class="lead">A scan of {escape(column)}</p>',
            markup.text(name and f"The target is {name}."),
            markup.pictures({title: partial(_draw, column, results, title) for title in _names(results)}),
            markup.text("Bars are 90% intervals. An open point is of a model that is not trusted.", True),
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
        (value, low, high), trusted = _figures(result.report)[title], result.report.verdict == "trusted"
        axes.plot([place, place], [low, high], color="#0072b2")
        axes.plot(place, value, "o", color="#0072b2", markerfacecolor="#0072b2" if trusted else "white")
    axes.set_xlabel(column, parse_math=False)
    axes.set_title(title, loc="left", fontsize=11)
