"""A script as a user would write it: it calls solve() and knows nothing of ranks."""

import sys
from pathlib import Path

import torch
from helpers import quick, relative, small_problem

from ismart_dist import Control, Event, Jumps, Problem, Reflecting, Stopping, domains, load


def stopped():
    jumps = Jumps(1.0, lambda x, generator: 0.3 * torch.randn(x.shape, generator=generator))
    return Problem(3, None, diffusion=1.0, domain=domains.Box(-1, 1), boundary=lambda x: x[:, 0].exp(), jumps=jumps)


def contract():
    def payoff(x, strike):
        return (strike - x.mean(-1)).relu()

    dates = {"events": [Event(0.3, lambda u: u + 0.1)], "stopping": Stopping(payoff, [0.6])}
    return Problem(3, 1.0, payoff, diffusion=0.5, parameters={"strike": (0, 1)}, **dates)


def steered():
    walls = {"domain": domains.Ball(1.0), "boundary": Reflecting(rate=0.5)}
    control = Control(3, lambda x, a: a.square().sum(-1) + x[:, 0], -1, 1)
    return Problem(3, None, drift=lambda a: a, diffusion=1.0, source=lambda u: u, control=control, **walls)


def zero(stage, method):
    paper = {} if method == "auto" else {"batch.starts": 5, "batch.paths": 7, "scheme.nodes": 4, "memory_gb": 2e-4}
    return {"method": method, "parallel.engine": "deepspeed", "parallel.zero_stage": stage, **paper}


def zero_cases(*pairs):
    return {f"{stage}-{method}": (small_problem, zero(stage, method), 1e-3) for stage, method in pairs}


DOUBLE = {"dtype": "float64", "batch.starts": 5, "batch.paths": 7, "scheme.nodes": 4}
CASES = {
    "float64": {
        **{method: (small_problem, DOUBLE | {"method": method}, 1e-10) for method in ("auto", "III")},
        "contract": (contract, DOUBLE, 1e-9),
        "idle-rank": (small_problem, DOUBLE | {"batch.starts": 2, "batch.paths": 1}, 1e-10),
    },
    "more-float64": {
        **{method: (small_problem, DOUBLE | {"method": method}, 1e-10) for method in ("I", "II")},
        "stopped": (stopped, DOUBLE, 1e-10),
        "steered": (steered, DOUBLE, 1e-9),
        "nodes": (small_problem, DOUBLE | {"method": "II", "scheme.regressed": 3, "batch.antithetic": True}, 1e-10),
    },
    "zero": zero_cases((1, "auto"), (3, "III")),  # Method III keeps a copy that stage 3 must gather
    "more-zero": {
        **zero_cases((0, "auto"), (0, "I"), (1, "II"), (2, "auto"), (2, "I"), (3, "auto")),
        "stopped": (stopped, zero(3, "auto"), 1e-3),
        "steered": (steered, zero(1, "auto") | {"scheme.nodes": 4}, 1e-3),
    },
}


def difference(problem, settings, folder):
    x = problem().region.sample(50, 3, dtype=torch.float64)
    solutions = load(folder, problem()), quick(problem(), steps=20, settings=settings)
    return relative(*(solution(0.1, x, **dict.fromkeys(problem().parameters, 0.5)) for solution in solutions))


if __name__ == "__main__":
    for name, (problem, settings, _) in CASES[sys.argv[1]].items():
        quick(problem(), steps=20, settings=settings).save(Path(sys.argv[2], name))
