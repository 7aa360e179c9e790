"""What several test files share. `problem` is also what the command line is pointed at."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from ismart_dist import Problem, Solution, load, regions, solve
from ismart_dist.paths.streams import Streams
from ismart_dist.problem.constants import like
from ismart_dist.runtime import connect
from ismart_dist.training import Settings
from ismart_dist.training.trainer import Trainer, first_checkpoint

ROOT = Path(__file__).parents[1]
WHAT = f"{Path(__file__)}:small_problem"
ISMART = [sys.executable, "-m", "ismart_dist"]
SLOPE = torch.tensor([0.5, -0.3, 0.8])


def small_problem(sigma=0.7):
    """A travelling wave under Burgers' drift, with a quadratic cost and a source that makes it exact."""

    def source(t, x, du):
        angle, square = x @ SLOPE + t, SLOPE.square().sum()
        rest = angle.cos() * (1 + angle.sin() * SLOPE.sum()) - sigma**2 / 2 * square * angle.sin()
        return rest + (du.square().sum(-1) - square * angle.cos().square()) / 4

    return Problem(
        3,
        0.5,
        lambda x: small_exact(0.5, x),
        drift=lambda u: u,
        diffusion=sigma,
        source=source,
        region=regions.Box(-1, 1),
    )


def small_exact(t, x):
    return torch.sin(x @ like(SLOPE, x) + t)


def quick(problem, **settings):
    small = {"batch.starts": 64, "network.width": 24, "output.progress": False}
    return solve(problem, settings=small | settings.pop("settings", {}), **settings)


def without_estimate(problem, steps, **settings):
    """A solution of so many steps. The estimate with which a solve ends would take far longer than they do."""
    keys = {"batch.starts": 128, "network.width": 24, "steps": steps} | settings
    settings, world = Settings.from_keys(keys), connect("cpu", 60.0, False)
    trainer = Trainer(problem, settings, world, first_checkpoint(problem, settings, world.device))
    for step in range(steps):
        trainer.step(step / steps)
        if trainer.position.step == trainer.position.round_end:
            trainer.end_round()
    trainer.freeze()
    return Solution(problem, trainer.frozen, trainer.plan.stepping, {"steps": steps, "seconds": 0.0, "estimate": None})


def long(*values):
    """A case of a parametrised test that only `-m long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def long_unless(cases, *usual):
    return [case if case in usual else long(case) for case in cases]


def streams(rows, seed=0, dtype=torch.float64):
    return Streams((seed,), [(0, rows)], torch.empty(0, dtype=dtype))


def relative(values, exact):
    return float((values - exact).norm() / exact.norm())


def flags(**keys):
    return [word for key, value in keys.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]


def solve_words(out, steps=20, **keys):
    small = {"device": "cpu", "batch__starts": 40, "network__width": 16, "output__progress": "false"}
    return ["solve", WHAT, "--out", str(out), "--steps", str(steps), *flags(**small | keys)]


def torchrun(ranks, *options):
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return [sys.executable, "-m", "torch.distributed.run", f"--nproc_per_node={ranks}", *loopback, *options]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def slurm_tasks(words, program=ISMART, own=({}, {}), **options):
    """Ranks as srun starts them, each with the variables of its entry in `own`."""
    env = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    env |= {"SLURM_NTASKS": str(len(own)), "SLURM_STEP_ID": "0"}
    places = [{"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)} | more for rank, more in enumerate(own)]
    return [subprocess.Popen([*program, *words], env=env | place, **options) for place in places]


def run(command, code=0, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def values_of(folder):
    return load(folder, small_problem())(0.1, small_problem().region.sample(50, 3, dtype=torch.float64))


def metrics_of(folder):
    lines = [json.loads(line) for line in (Path(folder) / "metrics.jsonl").read_text().splitlines()]
    return [{key: value for key, value in line.items() if key != "seconds"} for line in lines]


def summary_of(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def has_checkpoint(folder):
    return any((Path(folder) / "checkpoints").glob("*.safetensors"))
