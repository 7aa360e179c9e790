"""Pictures of how runs went."""

from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure

from ..paths.streams import Streams
from ..solution import Solution
from ..targets.newton import sweep


def _panels(count: int, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, figure.subplots(1, count)


def convergence(metrics: Mapping[str, list[dict[str, Any]]]) -> Figure:
    figure, panels = _panels(2)
    for axes, key, title in zip(panels, ("loss", "estimate"), ("regression loss", "estimated relative error")):
        for name, lines in metrics.items():
            lines = [line for line in lines if key in line]
            style = "-" if key == "loss" else "o-"
            axes.semilogy([line["seconds"] for line in lines], [line[key] for line in lines], style, label=f" {name}")
        axes.set(xlabel="seconds", ylabel=title)
    for text in panels[0].legend(fontsize=8).get_texts():
        text.set_parse_math(False)
    return figure


def sample_paths(solution: Solution) -> Figure:
    problem, count = solution.problem, max(2, min(12, 2**20 // solution.problem.dim))
    x = problem.region.sample(count, problem.dim).to(next(solution.network.parameters()))
    stepping = solution.stepping.refined(4 if problem.dim <= 10_000 else 1)
    paths = sweep(problem, solution.network, stepping, x.new_zeros(count), x, Streams((0,), [(0, count)], x))
    figure, panels = _panels(2)
    for axes, values, title in zip(panels, (paths.x[..., 0], paths.u), ("first coordinate", "u along the path")):
        axes.plot(paths.t, values.where(paths.alive > 0.05, torch.nan), lw=0.9)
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
