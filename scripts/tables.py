"""Write docs/results.md from docs/results.json. Usage: python scripts/tables.py [FILE.json ...]

The files, from `ismart bench --json`, first replace the runs in docs/results.json. Edit its `method` to match.
"""

import json
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ismart_dist.benchmarks.gauntlet.tally import BOUNDS, MISLED, OVERRUN, TIGHT, TOLERANCES
from ismart_dist.benchmarks.suites import SUITES

Run = dict[str, Any]
DOCS = Path(__file__).parents[1] / "docs"
SECTIONS = {
    "The paper's ten": ["paper"],
    "The field's standard problems": ["standard"],
    "Equations without symmetry": ["unlike-all", "unseen"],
    "Coupled coordinates": ["coupled"],
    "Contracts": ["contracts"],
    "Control": ["control"],
    "Decisions, constraints, walls and averages": ["classes"],
    "Systems, regimes and mean fields": ["systems"],
    "Boundaries and jumps": ["boundaries", "jumps", "reflecting"],
    "Hard equations": ["hard", "textbook"],
    "Stubborn equations": ["stubborn"],
}
OTHERS = ("control", "statistics", "average", "worst", "∂u/∂", "mean error")
"""The beginnings of the names of the further errors that a table shows."""


def trimmed(run: Run) -> Run:
    estimate, errors = run["summary"]["estimate"], run["errors"]
    others = {name: value for name, value in run.get("features", {}).items() if name.startswith(OTHERS)}
    if run["published"]:
        others |= {"at T/2": errors["t=T/2"]} if "t=T/2" in errors else {}
    row = {name: run[name] for name in ("problem", "dim", "shape", "gradient", "published")}
    row |= {"u": errors.get("t=0"), "others": others, "seconds": run["summary"]["seconds"]}
    row |= {name: estimate[name] for name in (*BOUNDS.values(), "reliable")}
    return json.loads(json.dumps(row), parse_float=lambda text: float(f"{float(text):.3g}"))


def figure(value: float | None, most: float = float("inf")) -> str:
    if value is None:
        return ""
    text = f"{value:.1e}".replace("e-0", "e-") if value < 0.1 else f"{value:.2g}" if value < 100 else "over 100"
    return f"**{text}**" if value > most else text


def line(*cells: Any) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def table(runs: list[Run], budget: float) -> Iterator[str]:
    yield line("problem", "d", "u", "its bound", "shape", "∇u", "also")
    yield line(*["---"] * 7)
    for run in runs:
        notes = [f"{name} {figure(value)}" for name, value in run["others"].items()]
        notes += ["published " + " and ".join(map(figure, run["published"]))] * bool(run["published"])
        notes += ["not reliable"] * (not run["reliable"])
        notes += [f"took {run['seconds']:.0f} s"] * (run["seconds"] > OVERRUN * budget)
        u, slope = (figure(run[name], most) for name, most in TOLERANCES.items())
        yield line(
            run["problem"], f"{run['dim']:,}", u, figure(run["upper"]), figure(run["shape"]), slope, "; ".join(notes)
        )


def totals(runs: list[Run]) -> Iterator[str]:
    columns = []
    for name, bound in BOUNDS.items():
        own = [(run[name], run[bound], run["reliable"]) for run in runs if run[name] and run[bound] is not None]
        counts = (
            sum(error <= TOLERANCES[name] for error, _, _ in own),
            sum(error <= upper for error, upper, _ in own),
            sum(error <= upper <= TIGHT * error for error, upper, _ in own),
            sum(reliable and error > max(TOLERANCES[name], MISLED * upper) for error, upper, reliable in own),
        )
        columns.append([len(own), figure(statistics.median(error for error, _, _ in own)), *counts])
    yield from (line("", "u", "∇u"), line(*["---"] * 3))
    names = ("runs with a reference and a bound", "the median error", "the error is within the tolerance")
    claims = (
        "the bound is above the error",
        "and within three times it",
        "[wrong and called reliable](gauntlet.md#how-a-run-is-judged)",
    )
    yield from map(line, (*names, *claims), *columns)


def page(results: dict[str, Any]) -> str:
    runs = results["runs"]
    lines = ["# Results", "", results["method"], "", *totals(runs)]
    for title, suites in SECTIONS.items():
        names = list(dict.fromkeys(name for suite in suites for name, _ in SUITES[suite]))
        own = [run for name in names for run in runs if run["problem"].split()[0] == name]
        runs = [run for run in runs if run not in own]
        lines += ["", f"## {title}", "", f"`ismart bench {' '.join(suites)}`", "", *table(own, results["seconds"])]
    return "\n".join(lines) + "\n"


def main() -> None:
    results = json.loads((path := DOCS / "results.json").read_bytes())
    if files := sys.argv[1:]:
        runs = [trimmed(run) for file in files for run in json.loads(Path(file).read_bytes())["runs"]]
        results["runs"] = sorted(runs, key=lambda run: (run["problem"], run["dim"]))
        path.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    (DOCS / "results.md").write_text(page(results), encoding="utf-8")


if __name__ == "__main__":
    main()
