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
from ..solution.slices import Cut, cut_of, draw_slices
from ..solution.verdict import describe_estimate, failure
from . import charts
from .points import Request, default_points, point_table
from .settings import applied_settings

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #d8dde6 } img { max-width: 100% }
table { border-collapse: collapse } th, td { text-align: left; padding: .2rem 1.5rem .2rem 0; overflow-wrap: anywhere }
td:first-child { white-space: nowrap }
tr + tr { border-top: 1px solid #eceff4 } pre { background: #f4f6f9; padding: .8rem; overflow-x: auto }
.verdict { border-left: 4px solid #2b6cb0; background: #f0f5fb; padding: .6rem 1rem; white-space: pre-line }
.failed { border-color: #c53030; background: #fdf1f1 }
.wide { overflow-x: auto } .wide td, .wide th { overflow-wrap: normal; min-width: 7rem; vertical-align: top }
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
    return known | facts


def _verdict(run: Shown, named: bool) -> str:
    text, failed = "\n".join(describe_estimate(run.solution.summary)), failure(run.solution.summary)
    if failed and "Do not use" not in text:
        text = f"{failed}\n{text}"
    name = f"<strong>{escape(run.name)}</strong>\n" * named
    return f'<p class="verdict{" failed" * bool(failed)}">{name}{escape(text)}</p>'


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


def _values(group: Sequence[Shown], request: Request, cut: Cut) -> list[str]:
    points = request.points or default_points(group[0].solution.problem, cut, request.t)
    if not points:
        return []
    parts = ["<h2>Values</h2>"]
    for run in group:
        parts += [f"<h3>{escape(run.name)}</h3>"] * (len(group) > 1)
        parts.append(f'<div class="wide">{_table(point_table(run.solution, points))}</div>')
    return [*parts, "<p>A corrected figure comes from fresh paths, and ± is one standard error.</p>"]


def _solution(group: Sequence[Shown], request: Request) -> list[str]:
    """The sections on runs of one problem."""
    first = group[0]
    cut, horizon = cut_of(first.solution, request.through, request.parameters), first.solution.problem.horizon
    times = None if request.t is None or horizon is None else [request.t]
    solutions, reference = {run.name: run.solution for run in group}, first.case.reference if first.case else None
    reference = None if first.solution.problem.ergodic else reference  # it has another constant
    return [
        f"<h2>Problem</h2><pre>{escape(repr(first.solution.problem))}</pre>",
        *_values(group, request, cut),
        "<h2>Solution</h2>" + _image(draw_slices(solutions, cut, times, True, reference), "The solution along slices"),
        f"<p>{escape(' '.join(cut.notes))} Bands hold the corrected value within two standard errors, from a few "
        "fresh paths a point.</p>",
        "<h2>Sample paths</h2>" + _image(charts.sample_paths(first.solution, cut.parameters), "Sample paths"),
    ]


def _convergence(runs: Sequence[Shown]) -> list[str]:
    metrics = {run.name: run.metrics for run in runs if run.metrics}
    if (figure := charts.convergence(metrics)) is None:
        return []
    note = "The loss includes the noise of the targets, so it may level off while the error still falls."
    if not charts.has_curve(metrics, "estimate"):
        note = f"The error was not estimated during training, so it has no curve. {note}"
    return ["<h2>Convergence</h2>", _image(figure, "Estimated error and loss over time"), f"<p>{note}</p>"]


def render(runs: Sequence[Shown], requests: Mapping[str, Request] | None = None) -> str:
    """`requests` say, by the name of a run, where to look at its solution."""
    title = escape(", ".join(run.name for run in runs))
    summaries = {run.name: run.solution.summary for run in runs}
    parts = [f"<h1>{title}</h1>", *(_verdict(run, len(runs) > 1) for run in runs)]
    parts.append(_table({run.name: _headline(run) for run in runs}))
    for group in _by_problem(runs):
        parts += _solution(group, (requests or {}).get(group[0].name, Request()))
    parts += _convergence(runs)
    parts += ["<h2>Where the time went</h2>", _image(charts.time_spent(summaries), "Seconds by task")]
    parts += ["<h2>Settings</h2>", _table({run.name: applied_settings(run.solution) for run in runs})]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    return (
        f'<!doctype html><html lang="en"><head>{head}<style>{STYLE}</style></head><body>{"".join(parts)}</body></html>'
    )
