"""Every kind of region, each with points of its law that are drawn here, so that no release can move them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ismart_dist import regions

from .changes import Moved
from .dice import Dice
from .parts import HALF_WIDTH
from .statement import Statement

Place = tuple[Any, Tensor]
"""A region, or None for the whole domain; and (n, d) points of it."""
SHELLS = (0.1, 0.5, 1.0)
"""The spreads of the Gaussians of `Shells`, for a box of `HALF_WIDTH`."""


def _point(dice: Dice, statement: Statement) -> Place:
    x = statement.cloud[0]
    if statement.box is not None and statement.domain is None and dice.chance("centre", 0.4):
        x = (statement.box[0] + statement.box[1]) / 2
    return regions.Point(x), x[None]


def _line(dice: Dice, statement: Statement) -> Place:
    start, end = statement.cloud[:2]
    if statement.box is not None and (statement.dim == 1 or dice.chance("diagonal", 0.5)):
        start, end = statement.box
    count = len(statement.cloud)
    return regions.Line(start, end), start + (torch.arange(count).double()[:, None] + 0.5) / count * (end - start)


def _points(dice: Dice, statement: Statement) -> Place:
    x = statement.cloud[: dice.count("points", 5, 64)]
    return regions.Points(x), x


def _in_box(dice: Dice, statement: Statement, share: float = 1.0) -> Place:
    assert statement.box is not None
    low, high = statement.box
    low, high = (
        (low, high) if share == 1 else (low + (high - low) * side for side in (0.5 - share / 2, 0.5 + share / 2))
    )
    return regions.Box(low, high), low + (high - low) * dice.uniform("in box", 0, 1, *statement.cloud.shape)


def _box(dice: Dice, statement: Statement) -> Place:
    return _in_box(dice, statement, dice.uniform("share", 0.2, 0.9) if dice.chance("small box", 0.4) else 1.0)


def _gaussian(dice: Dice, statement: Statement) -> Place:
    assert statement.box is not None
    low, high = statement.box
    mean, spread = (low + high) / 2, (high - low) / (2 * HALF_WIDTH)
    return regions.Gaussian(mean, spread), mean + spread * dice.normal("normals", *statement.cloud.shape)


def _shells(dice: Dice, statement: Statement) -> Place:
    assert statement.box is not None
    radius, x = float(statement.box[1][0]), _in_box(dice, statement)[1]
    spreads = [radius / HALF_WIDTH * spread for spread in SHELLS]
    for index, spread in enumerate(spreads):
        part = x[index :: len(spreads) + 1]
        part[:] = spread * dice.normal(f"shell {index}", *part.shape)
    return regions.Shells(spreads, radius), x


def _mixture(dice: Dice, statement: Statement) -> Place:
    (wide, x), (line, on_line) = (_points if statement.box is None else _box)(dice, statement), _line(dice, statement)
    half = torch.arange(len(on_line) // 2)
    return regions.Mixture([wide, line]), torch.cat([x[half % len(x)], on_line[2 * half]])


def _domain(dice: Dice, statement: Statement) -> Place:
    return None, statement.cloud if statement.box is None else _in_box(dice, statement)[1]


PLACES: dict[str, Callable[[Dice, Statement], Place]] = {
    "Point": _point,
    "Line": _line,
    "Points": _points,
    "Box": _box,
    "Gaussian": _gaussian,
    "Shells": _shells,
    "Mixture": _mixture,
    "whole domain": _domain,
}


def ranked_places(dice: Dice, moved: Moved) -> list[str]:
    """The kinds of region that fit, in the order in which they are tried."""
    statement = moved.statement
    box = statement.box
    is_open = box is not None and statement.domain is None and not moved.is_positive
    is_centred = box is not None and bool((torch.cat([-box[0], box[1]]) == box[1][0]).all())
    weights = {"Point": 1.0, "Line": 1.0, "Points": 0.8, "Mixture": 0.7, "Box": 3.0 * (box is not None)}
    weights |= {"Gaussian": 3.0 * is_open, "Shells": 1.5 * (is_open and is_centred)}
    return dice.ranked("region", weights | {"whole domain": 6.0 * statement.fills_domain})
