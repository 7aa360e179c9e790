"""The checks of `ismart bench gpu` on CUDA graphs: their lifetime, their devices, and the user's functions in them."""

import gc
import warnings
from typing import Any

import torch

from ..benchmarks import habits
from ..problem import Problem
from .gpu_bench import SHORT, SMALL, Bench, Cases, Outcome, difference, judged

KEYS = SMALL | {"steps": SHORT}


def graphs(bench: Bench) -> Cases:
    def against_plain(what: str | Problem, keys: dict[str, Any], tolerance: float) -> Outcome:
        staged = bench.solve(what, KEYS | keys)
        gap = difference(staged, bench.solve(what, KEYS | keys | {"compile": "never"}))
        lost = bench.lost_graphs(staged.summary["replayed"])
        lost = lost or "nothing was compiled" * (
            keys.get("compile") == "always" and not staged.summary["compiled_graphs"]
        )
        return judged(gap < tolerance and not lost, lost or f"differs from plain code by {gap:.1e}", difference=gap)

    def held() -> int:
        if not bench.has_graphs:
            return 0
        torch.cuda.empty_cache()
        return torch.cuda.memory_reserved(bench.keys["device"])

    def twice() -> Outcome:
        """With no garbage collection, so that only graphs which a solve closes itself give their memory back."""
        gc.disable()
        try:
            first, before = bench.solve("unlike-lq", KEYS | {"problem.dim": 12}), held()
            second, grown = bench.solve("unlike-lq", KEYS | {"problem.dim": 12}), held() - before
        finally:
            gc.enable()
        gap, lost = difference(first, second), bench.lost_graphs(second.summary["replayed"])
        text = f"the second differs by {gap:g}, and leaves {grown / 2**20:.1f} MiB more"
        return judged(gap == 0 and grown <= 2**21 and not lost, lost or text, difference=gap, grown=grown)

    def second_device() -> Outcome:
        if bench.is_rehearsal or torch.cuda.device_count() < 2:
            return "skipped", "it needs two GPUs", {}
        bench.solve("hjb-2a", KEYS | {"problem.dim": 12, "device": "cuda:0"})
        return against_plain("hjb-2a", {"problem.dim": 12, "device": "cuda:1"}, 1e-4)

    def uncapturable() -> Outcome:
        with warnings.catch_warnings(record=True, action="always") as said:
            tried = bench.solve(habits.with_source(habits.waiting), KEYS)
        told = [text for one in said or () if "the run is slower" in (text := str(one.message))]
        gap = difference(tried, bench.solve(habits.with_source(habits.waiting), KEYS | {"compile": "never"}))
        passed = gap < 1e-4 and len(told) == 1 and f"{habits.__file__}:" in told[0]
        return judged(passed, f"differs from plain code by {gap:.1e}; warnings: {told}", difference=gap)

    return {
        "two solves": twice,
        "a second device": second_device,
        "habits": lambda: against_plain(habits.with_source(habits.by_habit), {}, 1e-4),
        "a function that waits": uncapturable,
        "compiled and captured": lambda: against_plain("hjb-2a", {"problem.dim": 12, "compile": "always"}, 1e-2),
    }
