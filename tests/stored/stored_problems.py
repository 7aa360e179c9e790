"""The problems of the stored folders that are not built in. They stay as they were when those were written."""

import torch
from torch import nn

from ismart_dist import Control, Event, Problem, Stopping, domains, regions


def put(x):
    return (100 - x.mean(-1)).relu()


def market(terminal, dim=1, **more):
    dynamics = {"drift": lambda x: 0.05 * x, "diffusion": lambda x: 0.2 * x, "source": lambda u: 0.05 * u}
    return Problem(dim, 1.0, terminal, **dynamics, region=regions.Box(80, 120), **more)


def regulator(unit):
    control = Control(1, lambda a: (a[:, 0] / unit) ** 2 / 2)
    return Problem(1, 1.0, lambda x: x[:, 0] ** 2 / 2, drift=lambda a: a / unit, diffusion=0.5, control=control)


def masked(x):
    alive = (x > 85).all(-1) & ~(x[:, 0] > 130)
    return torch.where(alive, (x.max(-1).values - 100).clamp(min=0, max=20), (x[:, 1] - 90).abs() / 10)


def masked_in_place(x):
    alive = x[:, 0] > 90
    alive &= x[:, 1] > 90
    return alive * 10.0


def perceptron(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 6), nn.SiLU(), nn.Linear(6, outputs))


def family():
    payoff = lambda x, strike: (strike - x[:, 0]).relu()
    return market(payoff, stopping=Stopping(payoff, [0.5, 1.0]), parameters={"strike": (90, 110)})


def late_exercise():
    stopping = Stopping(lambda x: (x[:, 0] - 2).relu(), dates=[0.5, 1.0])
    return Problem(1, 1.0, 0.0, diffusion=10.0, region=regions.Point(0.0), stopping=stopping)


COUPON = Event([0.25, 0.5], lambda x, u: u + 2.0 * (x[:, 0] > 100))
PROBLEMS = {
    "dates": lambda: market(put, events=[COUPON], stopping=Stopping(put, [0.5, 0.75, 1.0])),
    "american": lambda: market(put, stopping=Stopping(put)),
    "exercise-at-end": lambda: market(0.0, stopping=Stopping(put, [0.5, 1.0])),
    "control": lambda: regulator(1.0),
    "own": lambda: market(put),
    "corner": lambda: Problem(
        2, 0.2, lambda x: 1 + x[:, 0].abs(), diffusion=1.0, domain=domains.Ball(1.0), boundary=0.0
    ),
    "stationary": lambda: Problem(2, None, diffusion=1.0, source=-1.0, domain=domains.Box(-1, 1), boundary=0.0),
    "family": family,
    "masks": lambda: market(masked, 2),
    "waves": lambda: Problem(2, 1.0, lambda x: (2 * x[:, 0]).sin() + x[:, 1].tanh().relu(), diffusion=0.5),
    "wrong-exercise": late_exercise,
    "wrong-control": lambda: regulator(1e8),
    "wrong-terminal": lambda: market(masked_in_place, 2),
    "wrong-coupon": lambda: market(100.0, events=[COUPON], stopping=Stopping(100.0, minimise=True)),
    "wrong-dates": lambda: market(put, events=[Event([0.25, 0.5, 0.5], lambda u: u + 1)]),
}
"""By the name of the folder, less "format-3-". The release that wrote a "wrong" one solved it wrongly."""
NETWORKS = {"own": perceptron}
