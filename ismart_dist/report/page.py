"""The page: text, tables and inline pictures, with no script and nothing to fetch."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from matplotlib.figure import Figure

from ..benchmarks import Case
from ..benchmarks.scoring import score
from ..problem.identity import changed_parts
from ..solution import Solution
from ..solution.slices import draw_slices
from ..solution.verdict import describe_estimate
from ..training.settings import flatten
from . import charts

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #d8dde6 } img { max-width: 100% }
table { border-collapse: collapse } th, td { text-align: left; padding: .2rem 1.5rem .2rem 0; overflow-wrap: anywhere }
td:first-child { white-space: nowrap }
tr + tr { border-top: 1px solid #eceff4 } pre { background: #f4f6f9; padding: .8rem; overflow-x: auto }
"""


@dataclass(frozen=True)
class Shown:
    name: str
    solution: Solution
    metrics: list[dict[str, Any]]
    case: Case | None


def _image(figure: Figure, about: str) -> str:
    figure.savefig(data := io.BytesIO(), format="svg", metadata={"Date": None})
    return f'<img alt="{escape(about)}" src="data:image/svg+xml;base64,{base64.b64encode(data.getvalue()).decode()}">'


def _table(columns: Mapping[str, Mapping[str, Any]]) -> str:
    def row(cell: str, values: Sequence[Any]) -> str:
        shown = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in values)
        return "<tr>" + "".join(f"<{cell}>{escape(text)}</{cell}>" for text in shown) + "</tr>"

    keys = dict.fromkeys(key for column in columns.values() for key in column)
    rows = [row("td", [key, *(column.get(key, "") for column in columns.values())]) for key in keys]
    return f"<table>{row('th', ['', *columns])}{''.join(rows)}</table>"


def _headline(run: Shown) -> dict[str, Any]:
    summary, errors = run.solution.summary, score(run.case, run.solution) if run.case else {}
    facts = {key: summary[key] for key in ("status", "steps", "seconds", "ranks", "device")}
    known = {f"error against the reference, {time}": f"{error:.2e}" for time, error in errors.items()}
    return {"accuracy": describe_estimate(summary), **known, **facts}


def _by_problem(runs: Sequence[Shown]) -> list[list[Shown]]:
    groups: list[list[Shown]] = []
    for run in runs:
        marks = run.solution.problem.fingerprint()
        same = [group for group in groups if not changed_parts(group[0].solution.problem.fingerprint(), marks)]
        if same:
            same[0].append(run)
        else:
            groups.append([run])
    return groups


def render(runs: Sequence[Shown]) -> str:
    title = escape(", ".join(run.name for run in runs))
    summaries = {run.name: run.solution.summary for run in runs}
    parts = [f"<h1>{title}</h1>", _table({run.name: _headline(run) for run in runs})]
    for group in _by_problem(runs):
        first = group[0]
        slices = draw_slices(
            {run.name: run.solution for run in group}, None, True, first.case.reference if first.case else None
        )
        parts += [
            f"<h2>Solution</h2><pre>{escape(repr(first.solution.problem))}</pre>",
            _image(slices, "The solution along slices"),
            "<p>Bands hold the corrected value within two standard errors, from a few fresh paths a point.</p>",
            "<h2>Sample paths</h2>" + _image(charts.sample_paths(first.solution), "Sample paths"),
        ]
    if metrics := {run.name: run.metrics for run in runs if run.metrics}:
        parts += ["<h2>Convergence</h2>", _image(charts.convergence(metrics), "Loss and estimated error over time")]
    settings = {
        name: s["settings"] | flatten({"measured": s["plan"], "network": s["network"]}) for name, s in summaries.items()
    }
    parts += ["<h2>Where the time went</h2>", _image(charts.time_spent(summaries), "Seconds by task")]
    parts += ["<h2>Settings</h2>", _table(settings)]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    return (
        f'<!doctype html><html lang="en"><head>{head}<style>{STYLE}</style></head><body>{"".join(parts)}</body></html>'
    )
