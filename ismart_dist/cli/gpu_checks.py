"""What `ismart bench gpu` checks and measures. With device=cpu each check is rehearsed at a small size."""

import importlib.util
import json
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor

from ..api import load
from ..benchmarks.scoring import score, score_gradient, score_shape
from ..paths import keyed
from ..paths.streams import Streams
from ..studies.costs import step_cost
from ..training import train, trainer
from .gpu_bench import FIRST_PRESET, SHORT, SMALL, Bench, Cases, Outcome, difference, judged
from .gpu_graphs import graphs

PRESET_FACTOR = 3
"""A preset passes within this many times its published errors."""
FORECAST_SLACK = 0.3
"""The share by which the predicted memory may differ from the peak."""


@contextmanager
def _numbers_from_the_host() -> Iterator[None]:
    """A CPU and a GPU have different generators. Inside, a GPU is handed the CPU's numbers."""

    def on_host(draw: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def drawn(streams: Streams, *arguments: Any) -> Tensor:
            template = streams.template
            with patch.object(streams, "template", template.cpu()):
                return draw(streams, *(a.cpu() if isinstance(a, Tensor) else a for a in arguments)).to(template.device)

        return drawn

    with patch.object(Streams, "each", on_host(Streams.each)), patch.object(Streams, "normal", on_host(Streams.normal)):
        yield


def agreement(bench: Bench) -> Cases:
    """The same steps on the same numbers in float64. The device also cuts the batch into other chunks."""

    def compare(what: str, method: str) -> Outcome:
        keys = SMALL | {"problem.dim": 12, "method": method, "steps": SHORT, "dtype": "float64", "batch.paths": 1}
        with patch.object(keyed, "is_used_on", return_value=True):  # these numbers are the same on any device
            with _numbers_from_the_host():
                here = bench.solve(what, keys | {"memory_gb": 2e-3})
            gap = difference(here, bench.solve(what, keys | {"device": "cpu", "compile": "never"}))
        lost = bench.lost_graphs(here.summary["replayed"], method == "auto")
        return judged(gap < 1e-6 and not lost, lost or f"differs from the CPU by {gap:.1e}", difference=gap)

    cases: Cases = {f"method {method}": partial(compare, "hjb-2a", method) for method in ("auto", "I", "II", "III")}
    return cases | {
        "targets for ∇u": partial(compare, "unlike-lq", "auto"),
        "jumps": partial(compare, "merton", "auto"),
    }


def resume(bench: Bench) -> Cases:
    """On a pooled network, whose histogram is where a GPU's order of summation would show."""

    def kill_and_resume() -> Outcome:
        keys = {"problem.dim": 200, "steps": 120, "output.checkpoint_steps": 7} | (SMALL if bench.is_rehearsal else {})
        command = bench.command("hjb-3a", keys, "run")
        with subprocess.Popen(command) as process:
            while process.poll() is None and not any(bench.folder.glob("run/checkpoints/*.safetensors")):
                time.sleep(0.005)
            process.kill()
        if (bench.folder / "run" / "summary.json").exists():
            return judged(False, "the run ended before it could be killed")
        subprocess.run(command, check=True)
        gap = difference(load(bench.folder / "run").to(bench.keys["device"]), bench.solve("hjb-3a", keys))
        return judged(gap == 0, f"differs from an unbroken run by {gap:g}", difference=gap)

    return {"SIGKILL": kill_and_resume}


def ranks(bench: Bench) -> Cases:
    """Ranks started as srun starts them, against one process. NCCL needs a GPU for each rank."""
    gpus = 0 if bench.is_rehearsal else torch.cuda.device_count()

    def compare(size: int, engine: dict[str, Any]) -> Outcome:
        if engine and importlib.util.find_spec("deepspeed") is None:
            return "skipped", "DeepSpeed is not installed", {}
        keys = SMALL | {"problem.dim": 12, "steps": SHORT, "optimizer.name": "adam" if engine else "soap"}
        out = "-".join(map(str, [size, *engine.values()]))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            meeting = ["MASTER_ADDR=127.0.0.1", f"MASTER_PORT={probe.getsockname()[1]}", f"WORLD_SIZE={size}"]
        command = bench.command("hjb-2a", keys | engine | {"device": bench.keys["device"].partition(":")[0]}, out)
        tasks = [subprocess.Popen(["env", *meeting, f"RANK={r}", f"LOCAL_RANK={r}", *command]) for r in range(size)]
        alone = bench.solve("hjb-2a", keys)
        if any(codes := [task.wait() for task in tasks]):
            return judged(False, f"the ranks ended with codes {codes}")
        gap = difference(load(bench.folder / out), alone)
        return judged(gap < 1e-3, f"differs from one process by {gap:.1e}", difference=gap)

    size = 1 if gpus == 1 else 2
    cases: Cases = {f"DDP, 2 ranks, {'NCCL' if gpus > 1 else 'gloo'}": partial(compare, 2, {})}
    if gpus == 1:
        cases["DDP, 2 ranks, NCCL"] = lambda: ("skipped", "it needs two GPUs", {})
    place = f"{size} rank{'s' * (size > 1)}, {'NCCL' if gpus else 'gloo'}"
    return cases | {
        f"ZeRO 3, {place}": partial(compare, size, {"parallel.engine": "deepspeed", "parallel.zero_stage": 3})
    }


def steps(bench: Bench) -> Cases:
    def measure(what: str, keys: dict[str, Any]) -> Outcome:
        job = bench.job(what, keys | (SMALL | {"steps": SHORT} if bench.is_rehearsal else {}))
        count = 22 if bench.is_rehearsal or what == FIRST_PRESET else 220
        cost = step_cost(job.case.problem, job.settings, count, launches=True)
        text = f"{cost['ms per step']:.1f} ms and {cost['launches']:.0f} launches a step, {cost['paths']} paths"
        lost = bench.lost_graphs(cost["replayed"], what != FIRST_PRESET)
        return judged(not lost, lost or f"{text}, after {cost['seconds to record']:.1f} s to record", **cost)

    small, large = _dims(bench)
    runs = [("hjb-2a", small), ("unlike-lq", small), ("hjb-2a", large)]
    cases: Cases = {f"{what}, d = {dim:,}": partial(measure, what, {"problem.dim": dim}) for what, dim in runs}
    return cases | {FIRST_PRESET: partial(measure, FIRST_PRESET, {})}


def memory(bench: Bench) -> Cases:
    """The prediction of `ismart check` against a run, each in a process of its own. Both count the graphs' pools."""

    def compare(dim: int) -> Outcome:
        keys = {"problem.dim": dim, "steps": 2 * SHORT, "memory_gb": 12}  # as on a card of 24 GB
        solve = bench.command("hjb-2a", keys, "memory")
        check = [*solve[:3], "check", solve[4], *solve[7:]]
        told = subprocess.run(check, check=True, capture_output=True, text=True).stdout
        subprocess.run(solve, check=True)
        predicted = float(told.partition("\nmemory")[2].split()[1])
        peak = json.loads((bench.folder / "memory" / "summary.json").read_text())["peak_memory_gb"]
        passed = abs(predicted - peak) < FORECAST_SLACK * peak and peak < 24e9 / 2**30
        return judged(passed, f"{peak:.3g} GiB, and {predicted:.3g} were predicted", peak=peak, predicted=predicted)

    dim = 1000 if bench.is_rehearsal else 1_000_000
    return {f"d = {dim:,}": partial(compare, dim)}


def _dims(bench: Bench) -> tuple[int, int]:
    return (10, 100) if bench.is_rehearsal else (1000, 100_000)


def convergence(bench: Bench) -> Cases:
    """Whole solves of hjb-2a with the defaults, each with its set-up and its closing estimate on the clock."""

    def measure(dim: int, seconds: float) -> Outcome:
        job = bench.job("hjb-2a", {"problem.dim": dim, "seconds": seconds})
        solution = train(job.case.problem, job.settings)
        figures = {key: solution.summary[key] for key in ("steps", "seconds", "peak_memory_gb", "estimate", "time")}
        u, shape = score(job.case, solution)["t=0"], score_shape(job.case, solution)
        slope = score_gradient(job.case, solution)
        text = f"u {u:.1e}, shape {shape:.1e}, ∇u {slope:.1e}; {figures['steps']} steps, {figures['seconds']:.0f} s"
        return "measured", text, figures | {"u": u, "shape": shape, "gradient": slope}

    budgets = ((0.5, 1), (1,)) if bench.is_rehearsal else ((5, 10, 20), (15, 45))
    runs = [(dim, seconds) for dim, own in zip(_dims(bench), budgets) for seconds in own]
    return {f"d = {dim:,}, {seconds} s": partial(measure, dim, seconds) for dim, seconds in runs}


def preset(bench: Bench) -> Cases:
    def measure() -> Outcome:
        job = bench.job(bench.preset, {"batch.starts": 16, "steps": SHORT} if bench.is_rehearsal else {})
        solution = train(job.case.problem, job.settings)
        errors, published = list(score(job.case, solution).values()), job.published
        text = "{:.2e} and {:.2e} at t = 0 and T/2; published: {:.2e} and {:.2e}".format(*errors, *published)
        text += f"; {solution.summary['seconds']:.0f} s"
        figures = {"errors": errors, "published": published, "summary": solution.summary}
        if bench.is_rehearsal:
            return "measured", text, figures
        return judged(all(e <= PRESET_FACTOR * p for e, p in zip(errors, published)), text, **figures)

    return {bench.preset: measure}


class Check(NamedTuple):
    cases: Callable[[Bench], Cases]
    seconds: float
    """After this long on a GPU, it counts as hung."""


CHECKS = {
    "agreement": Check(agreement, 90),
    "graphs": Check(graphs, 150),
    "steps": Check(steps, 90),
    "resume": Check(resume, 90),
    "ranks": Check(ranks, 120),
    "memory": Check(memory, 150),
    "convergence": Check(convergence, 150),
    "preset": Check(preset, 300),
}


def main(name: str, keys: dict[str, Any], folder: Path) -> None:
    """Append a row to folder/rows as each case ends, so that a crash loses none."""
    chosen = keys.pop("preset", FIRST_PRESET)
    for case, work in CHECKS[name].cases(Bench(keys, folder, chosen)).items():
        try:
            with patch.object(trainer, "FEWEST_REPLAYED", 0):  # a rehearsal's few steps are staged, as a GPU's are
                status, text, figures = work()
        except Exception as error:
            text = f"{type(error).__name__}: {error}".partition("\n")[0]
            status, figures = "FAILED", {"traceback": traceback.format_exc()}
        row = {"check": name, "case": case, "status": status, "result": text, "figures": figures}
        if status == "FAILED":
            row["log"] = (folder / "log").read_text(errors="replace").splitlines()[-40:]
        with open(folder / "rows", "a") as file:
            print(json.dumps(row), file=file)


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]), Path(sys.argv[3]))
