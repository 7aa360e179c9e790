"""The settings that had an effect on a run."""

from typing import Any

from ..solution import Solution
from ..training.methods import why_unread


def applied_settings(solution: Solution) -> dict[str, Any]:
    """With the value that the run chose in place of `auto`, and for each size that was left to it."""
    summary = solution.summary
    given, network, plan = summary["settings"], summary["network"], summary["plan"]
    deepspeed, timed = given.get("parallel.engine") == "deepspeed", solution.problem.horizon is not None
    matters = {
        "tolerance_on": "tolerance" in given,
        "tf32": summary["device"] == "cuda"
        and given["method"] != "auto"
        and given.get("scheme.gradient") != "difference",
        "compile": bool(summary.get("compiled_graphs")),
        "network.gamma": timed,
        "scheme.uniform_from": timed,
        "parallel.engine": deepspeed or summary["ranks"] > 1,
        "parallel.zero_stage": deepspeed,
        "parallel.timeout": summary["ranks"] > 1,
    }
    applied = {
        key: value
        for key, value in given.items()
        if not why_unread(key, given) and matters.get(key, not key.startswith("output."))
    }
    chosen = {"device": summary["device"], "optimizer.name": summary.get("optimizer")}
    chosen |= {f"network.{size}": network.get(size) for size in ("width", "depth")}
    chosen |= {f"batch.{size}": plan["grid"][size] for size in ("starts", "paths")}
    if given["method"] == "auto":
        chosen["scheme.nodes"] = plan["stepping"]["nodes"]
    for key, value in chosen.items():
        if value is not None and applied.get(key, "auto") == "auto":
            applied[key] = f"{value} (chosen by the run)"
    if applied.get("network.symmetry") and "pooled" in network:
        applied["network.symmetry"] = f"True (the coordinates were {'' if network['pooled'] else 'not '}pooled)"
    return dict(sorted(applied.items(), key=lambda item: item[0] if "." in item[0] else ""))
