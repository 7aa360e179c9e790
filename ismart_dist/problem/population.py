"""Mean field: coefficients that depend on statistics m(t) of a population which follows the solution's own feedback.

A round takes m as given, so that the equation is an ordinary one. A planner also counts what one agent does to all the
others. To first order that is a price λ(t) = E ∂H/∂m on its statistics, and λ_T = E ∂g/∂m at T (Carmona and Delarue).
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import ProblemError
from .functions import Coefficient, Composed, quietly
from .regions import Region, as_region

STEPS = 24
"""Between the even times at which m is kept. It is linear between them."""
MOST_STATISTICS = 4096
SAMPLED_NUMBERS, MOST_SAMPLED = 2**23, 2**18
"""For the mean of the statistics at t = 0."""


@dataclass(frozen=True)
class Population:
    """Agents who start in `initial_region`. Any function may ask for `m` (B, k), their mean `statistics` at that time.

    `statistics` returns (B, k), and may ask for `t`, `x`, `u`, `du` and `a`. With a control, each agent minimises its
    own cost; or, if they are `cooperative`, a planner minimises the mean cost of all.
    """

    initial_region: Any
    statistics: Any
    cooperative: bool = False


class Crowd:
    """A `Population` after its statistics have been probed."""

    def __init__(self, given: Population, dim: int, horizon: float, controls: int) -> None:
        """`controls` is the size of the control, if there is one."""
        control = {"a": torch.ones(controls, dtype=torch.float64)} if controls else {}
        self.region, self.horizon, self.cooperative = region_of(given, dim), horizon, given.cooperative
        if given.cooperative not in (True, False) or (given.cooperative and not control):
            raise ProblemError("`population.cooperative` must be True or False, and True needs a `control`.")
        if not callable(given.statistics):
            raise ProblemError("`population.statistics` must be a function that returns (B, k), such as lambda x: x.")
        self.statistics = Coefficient("population.statistics", given.statistics, ["t", "x", "u", "du"], control)
        if self.cooperative and self.statistics.uses("u", "du"):
            raise ProblemError("A planner's `population.statistics` may not ask for `u` or `du`. Ask for `x` and `a`.")
        x = self.region.sample(5 if dim == 3 else 3, dim)
        shape = self.statistics.probe(["B", "B,size"], x, t=0 * x[:, 0], u=0 * x[:, 0] + 0.1, du=0 * x + 0.1)
        self.count: int = shape[1] if len(shape) == 2 else 1
        if self.count > MOST_STATISTICS:
            raise ProblemError(
                f"`population.statistics` has {self.count:,} columns, and the most is {MOST_STATISTICS:,}."
            )
        self.dim = dim
        self.measure()

    def measure(self) -> None:
        rows = max(8, min(MOST_SAMPLED, SAMPLED_NUMBERS // max(self.dim, self.count)))
        with quietly():
            self.initial = self.plain(self.region.sample(rows, self.dim, dtype=torch.float64)).mean(0)
            """The mean of `plain` over the initial region."""

    def at(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor, a: Tensor | None) -> Tensor:
        return self.statistics(x, t=t, u=u, du=du, a=a).reshape(len(x), self.count)

    def plain(self, x: Tensor) -> Tensor:
        """The statistics at t = 0 with nothing of the solution in them."""
        return self.at(0 * x[:, 0], x, 0 * x[:, 0], 0 * x, None).nan_to_num(0, 0, 0)

    def __str__(self) -> str:
        return f"{self.count} statistics, {'cooperative, ' * self.cooperative}from {self.region}"


def region_of(given: Any, dim: int) -> Region:
    if not isinstance(given, Population) or not isinstance(region := as_region(given.initial_region), Region):
        raise ProblemError(
            "`population` must be Population(initial_region, statistics), with a region from ismart_dist.regions."
        )
    region.check(dim)
    return region


class Priced(Composed):
    """A source or terminal data, with `sign` times the price of the statistics added."""

    def __init__(self, own: Coefficient, crowd: Crowd, sign: int, at_end: bool) -> None:
        self.own, self.statistics, self.sign, self.end = own, crowd.statistics, sign, crowd.horizon if at_end else None
        others = [name for name in crowd.statistics.arguments if not at_end]
        self.asks_for(["x", "price", *own.arguments, *others])

    def __call__(self, x: Tensor, price: Tensor, **others: Any) -> Tensor:
        times = {} if self.end is None else {"t": x.new_full((len(x),), self.end)}
        priced = (price * self.statistics.nested(x, **others | times).reshape(price.shape)).sum(1)
        return self.own.nested(x, **others).reshape(-1) + self.sign * priced


class Flow(nn.Module):
    """m and its prices over time. A network keeps them with its weights, and the problem's functions read them."""

    table: Tensor
    """(2, STEPS + 2, k): m and λ at even times, and last what the terminal data see."""

    def __init__(self, crowd: Crowd) -> None:
        super().__init__()
        self.horizon = crowd.horizon
        self.register_buffer(
            "table", torch.stack([crowd.initial, 0 * crowd.initial]).float()[:, None].repeat(1, STEPS + 2, 1)
        )

    def forward(self, name: str, t: Tensor | None, x: Tensor) -> Tensor:
        """`m` or `price`, as (B, k). Without a time, it is for the terminal data."""
        table = self.table[int(name == "price")].to(x)
        if t is None:
            return table[-1].expand(len(x), -1)
        place = (t * (STEPS / self.horizon)).clamp(0, STEPS)
        index = place.detach().nan_to_num(0.0).long().clamp(max=STEPS - 1)
        return torch.lerp(table[index], table[index + 1], (place - index)[:, None].to(x))
