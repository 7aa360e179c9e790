"""Problems with a feature that no change of variable here can carry: benchmarks with a seed."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ismart_dist import Problem

from .. import dated, ergodic, fields, posed, switching, systems, walled
from ..case import Case
from .dice import Dice

SHARE = 0.2
"""Of all seeds."""
POINTS = 512
CLASSES: dict[str, tuple[int, int, Callable[[int, int], Case]]] = {
    "moves on dates": (2, 24, lambda size, seed: dated.fixings(size, 0.15 + seed % 7 / 20)),
    "swing": (1, 40, lambda size, seed: dated.swing(size, 4 + seed % 13, 1 + seed % 4, seed)),
    "storage": (1, 40, lambda size, seed: dated.storage(size, 4 + seed % 13, 1 + seed % 4, seed)),
    "moving bounds": (1, 40, posed.moving_bounds),
    "finite choices": (1, 40, posed.gears),
    "controlled discount": (1, 40, posed.repair),
    "controlled jumps": (1, 3, lambda size, seed: posed.market_making(size, 2 + seed % 7, seed)),
    "state constraint": (1, 3, posed.ramsey),
    "mixed walls": (2, 12, walled.mixed_box),
    "oblique reflection": (2, 20, walled.oblique_orthant),
    "ergodic control": (1, 40, ergodic.ergodic_lq),
    "eigenvalue": (1, 40, ergodic.eigenvalue),
    "reacting components": (1, 50, systems.lambda_omega),
    "advected components": (2, 10, systems.vector_burgers),
    "regimes": (1, 50, lambda size, seed: switching.three_regimes(size, 4.0 ** (seed % 4 - 1), seed)),
    "mean field": (1, 50, fields.mckean_vlasov),
    "game or planner": (1, 50, lambda size, seed: fields.lq_game(size, seed % 2, seed)),
}
"""By the name of the feature: the least and the most of a size, and the problem of a size and a seed."""


@dataclass(frozen=True)
class DrawnClass:
    """As `Drawn`. `du` lacks the coordinates that are whole numbers."""

    seed: int
    features: tuple[str, ...]
    case: Case
    x: Tensor
    u: Tensor
    du: Tensor
    labels: dict[str, Tensor]
    """The regime or the component at each point."""

    def problem(self) -> Problem:
        return self.case.problem


def draw_class(seed: int, name: str | None = None) -> DrawnClass | None:
    """None, unless the seed is among the `SHARE` or a class is named."""
    dice = Dice(seed, "class")
    if name is None and not dice.chance("is one", SHARE):
        return None
    least, most, make = CLASSES[name := name or dice.ranked("class", dict.fromkeys(CLASSES, 1.0))[0]]
    case = make(dice.count("size", least, most), seed)
    assert case.reference is not None
    x = case.problem.region.sample(POINTS, case.problem.dim, seed + 1, torch.float64)
    labels = {label: torch.arange(POINTS) % count for label, count in case.problem.labels.items()}
    with torch.enable_grad():
        u = case.reference(0.0, leaf := x.clone().requires_grad_(), **labels)
        du = torch.autograd.grad(u.sum(), leaf)[0] if u.requires_grad else 0 * x
    return DrawnClass(seed, (name,), case, x, u.detach(), du[:, : case.problem.dim - case.whole_numbers], labels)
