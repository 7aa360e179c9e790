"""Pictures of how runs went."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure

from ..solution import Solution
from ..solution.trajectories import glimpse


def _panels(count: int, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, figure.subplots(1, count)


def series(lines: list[dict[str, Any]], key: str) -> list[tuple[float, float]]:
    """The seconds and the values of `key` that a logarithmic axis can show."""
    return [(line["seconds"], line[key]) for line in lines if 0 < (line.get(key) or 0) < math.inf]


def has_curve(metrics: Mapping[str, list[dict[str, Any]]], key: str) -> bool:
    return any(len(series(lines, key)) > 1 for lines in metrics.values())


def convergence(metrics: Mapping[str, list[dict[str, Any]]]) -> Figure | None:
    """A panel for each quantity of which a run has two values or more."""
    titles = {"estimate": "estimated relative error", "loss": "regression loss"}
    if not (keys := [key for key in titles if has_curve(metrics, key)]):
        return None
    figure = Figure(figsize=(10, 3.0), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(keys), sharex=True, squeeze=False)[0], keys):
        for index, (name, lines) in enumerate(metrics.items()):
            if found := series(lines, key):
                style = "-" if key == "loss" and len(found) > 1 else "o-"
                axes.semilogy(*zip(*found), style, color=f"C{index}", label=f" {name}")
        axes.set(xlabel="seconds", ylabel=titles[key])
        axes.grid(alpha=0.25, which="both")
    for text in axes.legend(fontsize=8).get_texts() if len(metrics) > 1 else ():
        text.set_parse_math(False)
    return figure


def sample_paths(solution: Solution, parameters: Mapping[str, float]) -> Figure:
    problem, count = solution.problem.solved, max(2, min(12, 2**20 // solution.problem.dim))
    x = problem.region.sample(count, problem.dim).to(next(solution.network.parameters()))
    x[:, problem.moving :] = x.new_tensor(list(parameters.values()))
    with torch.no_grad():
        times, seen = glimpse(problem, solution.network, solution.stepping, x)
    shown = {"first coordinate": seen.x[..., 0], "u along the path": seen.u}
    shown |= {"first control": seen.control[..., 0]} if problem.control else {}
    figure, panels = _panels(len(shown))
    for axes, (title, values) in zip(panels, shown.items()):
        axes.plot(times, values.where(x.new_tensor(times) <= seen.end_time[:, None], torch.nan).T.cpu(), lw=0.9)
        axes.set(xlabel="t", ylabel=title)
    return figure


def time_spent(summaries: Mapping[str, dict[str, Any]]) -> Figure:
    figure, axes = _panels(1, 1.2 + 0.4 * len(summaries))
    rows, left = range(len(summaries)), torch.zeros(len(summaries))
    for part in ("targets", "regression", "estimates", "checkpoints", "compiling", "set-up and other"):
        seconds = torch.tensor([float(summary["time"].get(part, 0.0)) for summary in summaries.values()])
        axes.barh(rows, seconds, left=left, label=part)
        left = left + seconds
    axes.set_yticks(rows, list(summaries), parse_math=False)
    axes.set_xlabel("seconds")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure
