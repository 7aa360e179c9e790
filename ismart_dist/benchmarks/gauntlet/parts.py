"""Draws that several cores share. A core works in units in which lengths, times and values are all about one."""

from typing import Any

import torch
from torch import Tensor

from .dice import PLAIN, Dice
from .formulas import GENERATOR, Term, X, apply
from .statement import Mixing

HALF_WIDTH = 1.7
"""A coordinate that is uniform within ± this has a variance of about one."""
LARGEST_DENSE = 400
"""The largest dimension in which a dense (d, d) matrix is drawn."""
FASTEST = 200.0
"""The largest rate of a stiff drift. The slowest is below one."""
HORIZONS = {"short horizon": (0.01, 0.05), PLAIN: (0.4, 1.5), "long horizon": (5.0, 30.0)}


def draw_horizon(dice: Dice, short: float = 1.0, long: float = 1.0, infinite: float = 0.0) -> float | None:
    weights = {PLAIN: 5.0, "short horizon": short, "long horizon": long, "infinite horizon": infinite}
    kind = dice.choose("horizon", weights)
    return dice.decades("T", *HORIZONS[kind]) if kind in HORIZONS else None


def is_long(horizon: float | None) -> bool:
    return horizon is None or horizon >= HORIZONS["long horizon"][0]


def point_count(dim: int, is_dear: bool = False) -> int:
    """How many points stand for a region. They are fewer in high dimension, and where each needs a long calculation."""
    return max(64, min(500, 2**15 // dim)) if is_dear else max(256, min(1000, 2**18 // dim))


def boxed(
    dice: Dice, dim: int, low: Any = -HALF_WIDTH, high: Any = HALF_WIDTH, is_dear: bool = False
) -> dict[str, Any]:
    """The `box` of a statement, and a `cloud` that is uniform in it."""
    low, high = (torch.zeros(dim, dtype=torch.float64) + end for end in (low, high))
    shares = dice.uniform("cloud", 0, 1, point_count(dim, is_dear), dim)
    return {"box": (low, high), "cloud": low + (high - low) * shares}


def draw_mixing(dice: Dice, dim: int) -> Mixing:
    """Independent, correlated or degenerate noise, with a variance of one in each coordinate."""
    weights = {PLAIN: 6.0, "common factors": 1.5, "dense noise": 1.0 * (dim <= LARGEST_DENSE), "degenerate noise": 1.0}
    kind = dice.choose("mixing", weights) if dim > 1 else PLAIN
    if kind == PLAIN:
        return Mixing()
    count = dim if kind == "dense noise" else dice.count("factors", 1, min(dim - 1, 5))
    shared = torch.nn.functional.normalize(dice.normal("loadings", dim, count))
    if kind != "common factors":
        return Mixing(None, shared)
    share = dice.uniform("shared variance", 0.1, 0.7, dim)
    return Mixing((1 - share).sqrt(), share.sqrt()[:, None] * shared)


def neighbours(dice: Dice, name: str, dim: int) -> Tensor:
    """For each coordinate another, along one random cycle through them all."""
    order = dice.uniform(name, 0, 1, dim).argsort()
    return order.roll(1)[order.argsort()]


def normals(columns: int) -> Term:
    """(B, columns) standard normal numbers, for the displacement of a jump."""
    return apply(lambda x, source: torch.randn(len(x), columns, generator=source, dtype=x.dtype), X, GENERATOR)


class Reverting:
    """Independent Ornstein–Uhlenbeck coordinates, each with a rate and a noise of its own."""

    def __init__(self, dice: Dice, dim: int, may_be_stiff: bool = True) -> None:
        kind = dice.choose("dynamics", {PLAIN: 2.0, "reverting": 3.0, "stiff": 1.0 * may_be_stiff, "unstable": 1.0})
        pull = dice.decades("pull", 0.2, FASTEST if kind == "stiff" else 1.0, dim)
        self.pull = pull * {PLAIN: 0, "unstable": -1}.get(kind, 1)
        self.noise = dice.uniform("noise", 0.5, 1.1, dim)
        self.drift: Term = X * -self.pull

    def after(self, span: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, (B, d), and the variance, (d,), of paths from x."""
        decay = 2 * self.pull * span
        share = torch.where(decay == 0, 1.0, -torch.expm1(-decay) / decay)
        return x * torch.exp(-self.pull * span), self.noise**2 * span * share
