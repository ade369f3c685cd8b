"""`report.html`: one page that needs no other file, script or network."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchqst import __version__
from torchqst.report.plots import panels
from torchqst.tomography.checkpoint import Result

_HEADLINES = {
    "trusted": "Trusted: the shots fix the state",
    "undetermined": "Undetermined: the shots do not fix the state",
    "misfit": "Misfit: the model does not explain the shots",
}
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 64rem;
  margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
header { border-left: .5rem solid; padding: .6rem 1.2rem; border-radius: .3rem }
.trusted { border-color: #1a7f4b; background: #ebf7f0 }
.undetermined { border-color: #b26a00; background: #fff5e2 }
.misfit { border-color: #b3261e; background: #fdecea }
h1 { font-size: 1.45rem; margin: .3rem 0 } h2 { font-size: 1.1rem; margin: 1.6rem 0 .5rem }
ul { margin: .4rem 0; padding-left: 1.2rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0; border-top: 1px solid #dde3ea }
th { font-weight: 500; color: #4d596a; white-space: nowrap }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: .8rem }
img { width: 100% } small { color: #4d596a }
"""


def render(result: Result) -> str:
    """The page. Every string that a user could have written is escaped."""
    report = result.report
    figures = (("Model", report.estimate), ("Target", report.target), ("Paper", report.paper_estimate))
    methods = " ".join(f"{name}: {estimate.method}." for name, estimate in figures if estimate)
    checks = [
        (
            f"Purity of the first {check.sites}" if check.quantity == "purity" else "F² to the target",
            f"{check.value:.3f} ± {check.error:.3f} without a model, {check.model:.3f} in the model"
            + ("" if check.agrees else ": they disagree"),
        )
        for check in report.checks
    ]
    pictures = "".join(_picture(title, draw) for title, draw in panels(result).items())
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>torchqst: {escape(report.verdict)}</title><style>{_STYLE}</style>
<header class="{escape(report.verdict)}"><h1>{_HEADLINES[report.verdict]}</h1>{_list(report.reasons)}</header>
<h2>Figures</h2>{_table(report.rows())}
<p><small>F is the root fidelity |⟨a|b⟩|; most experiments quote F². {escape(methods)}</small></p>
<h2>The model</h2><div class="plots">{pictures}</div>
{f"<h2>Checks that need no model</h2>{_table(checks)}" if checks else ""}
<h2>How the data was read</h2>
{_list([*report.notes, "Site 0 comes first. Outcome 0 is the highest spin projection, +1 for X, Y or Z."])}
<p><small>torchqst {__version__}</small></p></html>
"""


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def _table(rows: Iterable[tuple[str, str]]) -> str:
    return f"<table>{''.join(f'<tr><th>{escape(a)}</th><td>{escape(b)}</td></tr>' for a, b in rows)}</table>"


def _picture(title: str, draw: Callable[[Axes], None]) -> str:
    figure, stream = Figure((5.6, 3.6)), io.BytesIO()
    # Fixed margins, since a layout engine would draw everything twice.
    draw(figure.add_axes((0.15, 0.14, 0.73, 0.77)))
    figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
    return f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
