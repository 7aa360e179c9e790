"""Cores whose dynamics are nonlinear and coupled: a flow without noise, and a manufactured solution."""

import math

import torch
from torch import Tensor

from .dice import Dice
from .formulas import T, U, X, column, put
from .parts import boxed, draw_horizon, neighbours
from .statement import Equation, Statement


def flow(dice: Dice, dim: int) -> Statement:
    """Oscillators that are coupled along a graph, without noise. u is carried by the flow, and may react on its way."""
    dice.note("no noise")
    dice.note("graph")
    horizon = draw_horizon(dice, short=0.0, long=0.0)
    assert horizon is not None
    drift = dice.uniform("speeds", -1, 1, dim) - X * dice.uniform("pull", -0.3, 0.7, dim)
    for name in "ab":
        drift = drift + (X[:, neighbours(dice, name, dim)] - X).sin() * dice.uniform(f"{name} weights", -1, 1, dim)
    y = X * dice.uniform("numbers", 0.5, 1.5, dim) + dice.uniform("phases", -1, 1, dim)
    shape = y.cos() if dice.choose("data", {"smooth data": 3.0, "kinked data": 1.0}) == "smooth data" else y.abs()
    place = boxed(dice, dim, is_dear=True)
    terminal = (shape - put(shape, x=place["cloud"]).mean(0)) @ (dice.signs("signs", dim) / dim**0.5) + 0.3
    strength = dice.uniform("reaction strength", 0.3, 1.5) * dice.has("reaction", 0.5)

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        steps = 20 * 2**level
        h = (horizon - t) / steps
        for _ in range(steps):  # the classical Runge–Kutta rule
            stages = [put(drift, x=x)]
            for share in (0.5, 0.5, 1.0):
                stages.append(put(drift, x=x + share * h * stages[-1]))
            x = x + h / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
        g, growth = put(terminal, x=x), math.exp(strength * (horizon - t))
        return g * growth / (1 + g**2 * (growth**2 - 1)).sqrt()

    return Statement(Equation(horizon, terminal, drift, 0.0, strength * (U**3 - U)), solution, **place)


def manufactured(dice: Dice, dim: int) -> Statement:
    """Waves along the edges of a graph, under a drift and a noise that depend on u, and a source that makes up."""
    for feature in ("graph", "noise of u", "drift of u", "reaction"):
        dice.note(feature)
    horizon, other = draw_horizon(dice, long=0.0), neighbours(dice, "edges", dim)
    near, far = dice.uniform("numbers", 0.4, 1.2, 2, dim)
    speeds, heights = dice.uniform("speeds", -1, 1, dim), dice.signs("signs", dim) / dim**0.5
    angle = X * near + X[:, other] * far + column(T) * speeds + dice.uniform("phases", 0, math.tau, dim)
    exact, cosines = 0.5 + angle.sin() @ heights, angle.cos()
    push, noise = dice.uniform("push", -1, 1, dim), dice.uniform("noise", 0.3, 0.8, dim)
    factor, strength = 1 + 0.4 * U.tanh(), dice.uniform("reaction strength", 0.2, 1.0)
    left_side = (
        cosines @ (heights * speeds)
        + exact.tanh() * (cosines @ (heights * (near * push + far * push[other])))
        - put(factor, u=exact) ** 2 / 2 * (angle.sin() @ (heights * ((near * noise) ** 2 + (far * noise[other]) ** 2)))
    )

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        return put(exact, t=x.new_full((1,), t), x=x)

    terminal = put(exact, t=torch.tensor([horizon], dtype=torch.float64))
    source = left_side + strength * (U**3 - U - exact**3 + exact)
    equation = Equation(horizon, terminal, column(U.tanh()) * push, column(factor) * noise, source)
    return Statement(equation, solution, **boxed(dice, dim))
