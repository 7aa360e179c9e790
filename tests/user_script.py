"""A script as a user would write it: it calls solve() and knows nothing of ranks."""

import sys
from pathlib import Path

import torch
from helpers import quick, relative, small_problem

from ismart_dist import Jumps, Problem, domains, load


def stopped():
    jumps = Jumps(1.0, lambda x, generator: 0.3 * torch.randn(x.shape, generator=generator))
    return Problem(3, None, diffusion=1.0, domain=domains.Box(-1, 1), boundary=lambda x: x[:, 0].exp(), jumps=jumps)


def zero(stage, method):
    paper = {} if method == "auto" else {"batch.starts": 5, "batch.paths": 7, "scheme.nodes": 4, "memory_gb": 2e-4}
    return {"method": method, "parallel.engine": "deepspeed", "parallel.zero_stage": stage, **paper}


def zero_cases(*stages):
    cases = {f"{s}-{m}": (small_problem, zero(s, m), 1e-3) for s in stages for m in ("auto", "I", "II", "III")}
    return cases | {"stopped": (stopped, zero(stages[-1], "auto"), 1e-3)}


DOUBLE = {"dtype": "float64", "batch.starts": 5, "batch.paths": 7, "scheme.nodes": 4}
CASES = {
    "float64": {
        **{method: (small_problem, DOUBLE | {"method": method}, 1e-10) for method in ("auto", "I", "II", "III")},
        "stopped": (stopped, DOUBLE, 1e-10),
        "nodes": (small_problem, DOUBLE | {"method": "II", "scheme.regressed": 3, "batch.antithetic": True}, 1e-10),
        "idle-rank": (small_problem, DOUBLE | {"batch.starts": 2, "batch.paths": 1}, 1e-10),
    },
    "zero-0-1": zero_cases(0, 1),
    "zero-2-3": zero_cases(2, 3),
}


def difference(problem, settings, folder):
    x = problem().region.sample(50, 3, dtype=torch.float64)
    return relative(load(folder, problem())(0.1, x), quick(problem(), steps=20, settings=settings)(0.1, x))


if __name__ == "__main__":
    for name, (problem, settings, _) in CASES[sys.argv[1]].items():
        quick(problem(), steps=20, settings=settings).save(Path(sys.argv[2], name))
