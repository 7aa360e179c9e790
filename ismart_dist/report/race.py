"""The picture of `ismart bench peers`."""

from typing import Any

from matplotlib.figure import Figure

_COLOURS = {"paper recipe": "#d95f02", "DeepMartNet": "#7570b3", "DRDM": "#e7298a"}


def race_figure(rows: list[dict[str, Any]]) -> Figure:
    """A panel for each problem, from rows that hold a peer's `curve` and `ours` as (seconds, error) pairs."""
    problems = list(dict.fromkeys(row["problem"] for row in rows))
    columns = min(3, len(problems))
    lines = -(-len(problems) // columns)
    figure = Figure(figsize=(3.6 * columns + 0.4, 3.0 * lines), layout="constrained")
    for index, problem in enumerate(problems):
        axes = figure.add_subplot(lines, columns, index + 1)
        own = [row for row in rows if row["problem"] == problem]
        axes.loglog(*zip(*sorted(own[0]["ours"])), "o-", color="#1b9e77", lw=2, label="ismart-dist")
        for row in own:
            style = "-" if row["peer"] == "DRDM" else "o-"  # one long run, or a whole run for each point
            axes.loglog(*zip(*row["curve"]), style, color=_COLOURS.get(row["peer"]), label=row["peer"])
        axes.set_ylim(top=min(axes.get_ylim()[1], 2.0))  # a peer that diverges leaves through the top
        axes.set_ylim(bottom=min(error for row in own for _, error in [*row["ours"], *row["curve"]]) / 2)
        axes.set_title(problem, fontsize=10, parse_math=False)
        axes.set(xlabel="wall time, s", ylabel="relative error at t = 0" * (index % columns == 0))
        axes.grid(alpha=0.25)
        axes.legend(fontsize=8, frameon=False)
    return figure
