"""A problem as formats 1 to 3 understood it, which their networks and their fingerprints need.

They let the holder stop at T only if that paid near the region, and they let an event happen once on a date that was
listed twice. They called each function as it is, and took that of a domain for a distance.
"""

import copy

import torch
from torch import Tensor

from ...problem import Problem, freezing
from ...problem.domains import SignedDistance
from ...problem.functions import Coefficient, Composed, quietly
from ...problem.minimise import Minimiser
from ...problem.probing import scattered


class _BetterAtTheEnd(Composed):
    """Its calls to torch come in the order in which those formats numbered them."""

    def __init__(self, better: Coefficient, terminal: Coefficient, horizon: float) -> None:
        self.better, self.terminal, self.horizon = better, terminal, horizon
        self.asks_for(["x"])

    def __call__(self, x: Tensor) -> Tensor:
        g = self.terminal.nested(x).reshape(-1).expand(len(x))
        return self.better.nested(x, t=x.new_full((len(x),), self.horizon), u=g)


def as_released(problem: Problem) -> Problem:
    """A frozen copy of `problem.solved` without graphs."""
    problem = problem.solved
    if getattr(problem, "is_released", False):
        return problem
    twin = freezing.frozen(problem, [(problem.coefficients, problem.places())], trace=False)
    vars(twin).update(is_frozen=True, is_released=True, _watched=None)
    if isinstance(walls := getattr(twin.walls, "walls", twin.walls), SignedDistance):  # a family wraps them
        walls.take_as_distance()
    if twin.terminal is not twin.given_terminal:
        twin.terminal = _terminal(twin)
    if (calendar := twin.calendar) is not None:
        calendar.events = [rule for rule in calendar.events if not rule.repeats]
        calendar.rules = [rule for rule in calendar.rules if not rule.repeats]
    if twin.control is not None:
        twin.control = copy.copy(twin.control)
        twin.control.use(Minimiser(twin.control.minimiser.low, twin.control.minimiser.high))
    return twin


def _terminal(problem: Problem) -> Coefficient:
    obstacle, horizon, given = problem.obstacle, problem.horizon, problem.given_terminal
    assert obstacle is not None and horizon is not None
    x = problem.region.sample(max(2, min(128, 2**18 // problem.diffusion.entries)), problem.dim, dtype=torch.float64)
    x = torch.cat([x, scattered(x, 0.1, 0), scattered(x, 0.5, 1)])
    with quietly():
        g = given.per_row(x)
        pays = obstacle.gain(x.new_full((len(x),), horizon), x, g) > 1e-6 * g.nan_to_num(0, 0, 0).abs().mean()
    return Coefficient("terminal", _BetterAtTheEnd(obstacle.better, given, horizon), ["x"]) if pays.any() else given
