"""How near a step comes to the machine's limit: its counted work, at rates measured in the same run."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch

from ..paths.streams import Streams
from ..problem import Problem
from ..training import Settings
from ..training.process import prepared_process
from ..training.trainer import Trainer
from .runs import fresh_trainer
from .work import count_round

_KINDS = {
    "matrix products": ("aten::mm", "aten::addmm", "aten::bmm"),
    "eigenbases": ("eigh",),
    "scatter and gather": ("scatter", "gather", "index"),
    "elementwise": ("aten::", "CompiledFxGraph"),
}


def least_seconds(work: Callable[[], Any], repeats: int) -> float:
    """The fastest of `repeats` calls, since other work on a machine only ever adds time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def machine_rates(rows: int, dim: int) -> dict[str, float]:
    """Per second: flops of a large product, normals, and bytes of c = a + b on arrays of one chunk's size."""
    square, (a, b, c) = torch.ones(1024, 1024), torch.ones(3, rows, dim)
    streams = Streams((0,), [(0, rows)], a)
    return {
        "flops": 2 * 1024**3 / least_seconds(lambda: square @ square, 20),
        "normals": a.numel() / least_seconds(lambda: streams.normal(dim), 50),
        "bytes": 3 * a.nbytes / least_seconds(lambda: torch.add(a, b, out=c), 200),
    }


def _round(trainer: Trainer) -> None:
    for _ in range(trainer.recipe.period):
        trainer.step(0.0)


def step_seconds(trainer: Trainer, rounds: int) -> float:
    return least_seconds(lambda: _round(trainer), rounds) / trainer.recipe.period


def _profile(trainer: Trainer) -> dict[str, float]:
    """The share of a round's time by kind of operation. What no operation accounts for is Python's."""
    shares: Counter[str] = Counter()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        whole = least_seconds(lambda: _round(trainer), 1)
    for event in profile.key_averages():
        for kind in [kind for kind, signs in _KINDS.items() if any(sign in event.key for sign in signs)][:1]:
            shares[kind] += event.self_cpu_time_total / 1e6 / whole
    return {**shares, "Python and autograd": 1 - sum(shares.values())}


def roofline(problem: Problem, settings: Settings, rounds: int = 6) -> Iterator[dict[str, Any]]:
    """The bound is the sum of the three times. A compiled step is held to the traffic that fusing cannot save."""
    for compiled in (False, True)[: 1 + (settings.compile != "never")]:
        with prepared_process():
            trainer = fresh_trainer(problem, replace(settings, device="cpu", compile="always" if compiled else "never"))
            for _ in range(3):  # until SOAP has its first bases
                _round(trainer)
            if not compiled:
                work = count_round(trainer)
            rates = machine_rates(sum(block.rows for block in trainer.recipe.chunks[0]), problem.dim)
            step, profile = step_seconds(trainer, rounds), _profile(trainer)
        counts = work | {"bytes": work["unfusable bytes" if compiled else "bytes"]}
        times = {name: counts.get(name, 0.0) / rate for name, rate in rates.items()}
        yield {
            "d": problem.dim,
            "pooled": trainer.spec.get("pooled", False),
            "compiled": bool(trainer.stager.compiled),
            **{f"ms for {name}": 1e3 * seconds for name, seconds in times.items()},
            "ms per step": 1e3 * step,
            "share": sum(times.values()) / step,
            "counts": counts,
            "rates": rates,
            "profile": profile,
            "compiling": {"seconds": trainer.position.spent.get("compiling", 0.0)},
        }
