"""What `ismart bench gpu` checks and measures. With device=cpu each check is rehearsed at a small size."""

import importlib.util
import json
import socket
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor

from ..api import load
from ..benchmarks.scoring import relative_error, score, score_gradient, score_shape, scoring_points
from ..paths import keyed
from ..paths.streams import Streams
from ..solution import Solution
from ..studies.costs import step_cost
from ..training import train
from .sources import Job, resolve

Row = dict[str, Any]
Outcome = tuple[str, str, dict[str, Any]]
"""A status, a sentence, and the figures behind it."""
Cases = dict[str, Callable[[], Outcome]]

FIRST_PRESET = "paper/hjb-2a"
PRESET_FACTOR = 3
"""A preset passes within this many times its published errors."""
SMALL = {"batch.starts": 32, "network.width": 16, "scheme.nodes": 4}
SHORT = 20
"""Steps for comparing two runs: from step 24 on, SOAP's eigenvectors magnify differences in rounding."""


@dataclass(frozen=True)
class Bench:
    keys: dict[str, Any]
    folder: Path
    preset: str = FIRST_PRESET

    @property
    def is_rehearsal(self) -> bool:
        return self.keys["device"] == "cpu"

    def job(self, what: str, keys: dict[str, Any]) -> Job:
        return resolve(what, {"output.progress": False} | self.keys | keys)

    def solve(self, what: str, keys: dict[str, Any]) -> Solution:
        job = self.job(what, keys)
        return train(job.case.problem, job.settings)

    def command(self, what: str, keys: dict[str, Any], out: str) -> list[str]:
        keys = {"output.progress": False} | self.keys | keys
        flags = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
        return [sys.executable, "-m", "ismart_dist", "solve", what, "--out", str(self.folder / out), *flags]


def _judged(passed: bool, text: str, **figures: Any) -> Outcome:
    return "ok" if passed else "FAILED", text, figures


def _difference(first: Solution, second: Solution) -> float:
    x = scoring_points(first.problem)
    with warnings.catch_warnings(action="ignore"):
        return relative_error(first(0.0, x), second(0.0, x))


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

    def compare(method: str) -> Outcome:
        keys = SMALL | {"problem.dim": 12, "method": method, "steps": SHORT, "dtype": "float64", "batch.paths": 1}
        with patch.object(keyed, "is_used_on", return_value=True):  # these numbers are the same on any device
            with _numbers_from_the_host():
                here = bench.solve("hjb-2a", keys | {"memory_gb": 5e-4})
            gap = _difference(here, bench.solve("hjb-2a", keys | {"device": "cpu"}))
        return _judged(gap < 1e-6, f"differs from the CPU by {gap:.1e}", difference=gap)

    return {f"method {method}": partial(compare, method) for method in ("auto", "I", "II", "III")}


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
            return _judged(False, "the run ended before it could be killed")
        subprocess.run(command, check=True)
        gap = _difference(load(bench.folder / "run").to(bench.keys["device"]), bench.solve("hjb-3a", keys))
        return _judged(gap == 0, f"differs from an unbroken run by {gap:g}", difference=gap)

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
            return _judged(False, f"the ranks ended with codes {codes}")
        gap = _difference(load(bench.folder / out), alone)
        return _judged(gap < 1e-3, f"differs from one process by {gap:.1e}", difference=gap)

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
        job = bench.job(what, keys | (SMALL | {"compile": "never"} if bench.is_rehearsal else {}))
        cost = step_cost(
            job.case.problem, job.settings, 22 if bench.is_rehearsal or what == FIRST_PRESET else 220, launches=True
        )
        text = f"{cost['ms per step']:.1f} ms and {cost['launches']:.0f} launches a step, {cost['paths']} paths"
        return "measured", text, cost

    cases: Cases = {f"default, d = {dim:,}": partial(measure, "hjb-2a", {"problem.dim": dim}) for dim in _dims(bench)}
    return cases | {FIRST_PRESET: partial(measure, FIRST_PRESET, {})}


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
        return _judged(all(e <= PRESET_FACTOR * p for e, p in zip(errors, published)), text, **figures)

    return {bench.preset: measure}


class Check(NamedTuple):
    cases: Callable[[Bench], Cases]
    seconds: float
    """After this long on a GPU, it counts as hung."""


CHECKS = {
    "agreement": Check(agreement, 60),
    "resume": Check(resume, 90),
    "ranks": Check(ranks, 120),
    "steps": Check(steps, 60),
    "convergence": Check(convergence, 150),
    "preset": Check(preset, 300),
}


def main(name: str, keys: dict[str, Any], folder: Path) -> None:
    """Append a row to folder/rows as each case ends, so that a crash loses none."""
    chosen = keys.pop("preset", FIRST_PRESET)
    for case, work in CHECKS[name].cases(Bench(keys, folder, chosen)).items():
        try:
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
