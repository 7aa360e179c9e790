"""Parameters. A family of problems is solved as one, in which each parameter is a coordinate that never moves.

A regime and the number of a component are such coordinates too, though they jump.
"""

import keyword
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..errors import ProblemError
from .constants import constant, like
from .constraint import Constrained
from .diffusion import Operator
from .domains import Bounded, Faces, Torus
from .events import Action, Decision, Event
from .functions import Coefficient, Composed
from .jumps import Jumps
from .reflection import Reflecting
from .regimes import Shift, Switch
from .regions import Region, uniform

if TYPE_CHECKING:
    from .problem import Problem

TAKEN = ("t", "x", "u", "du", "dw", "a", "generator")
QUERY_KEYWORDS = ("paths", "seed", "gradient", "diagonal", "verify", "times", "through", "steps", "within", "self")
MOST_PARAMETERS = 256
TORUS_MARGIN = 4
"""On a torus a parameter gets a period of this many times its range, so that its two ends are far from joined."""
Ranges = dict[str, tuple[float, float]]


def checked_ranges(given: Any) -> Ranges:
    if not isinstance(given, Mapping) or len(given) > MOST_PARAMETERS:
        raise ProblemError(
            f'`parameters` must map up to {MOST_PARAMETERS} names to ranges, as {{"strike": (80, 120)}}.'
        )
    ranges = {}
    for name, ends in given.items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ProblemError(f"The parameter {name!r} cannot be the name of an argument in Python. Rename it.")
        if name in TAKEN + QUERY_KEYWORDS:
            owner = "the problem's functions" if name in TAKEN else "a solution's methods"
            raise ProblemError(f"A parameter cannot be named `{name}`, which is an argument of {owner}. Rename it.")
        pair = constant(ends, f"parameters[{name!r}]")
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise ProblemError(
                f"The parameter `{name}` has the range {ends!r}. Give (low, high) with low below high; "
                "a value that is fixed belongs in the function."
            )
        ranges[name] = float(pair[0]), float(pair[1])
    return ranges


class _Lifted(Composed):
    """A function of x and of parameters, as one of the longer x that holds both."""

    def __init__(
        self,
        coefficient: Coefficient,
        dim: int,
        names: Sequence[str],
        labels: Mapping[str, int],
        finish: Callable[..., Tensor] | None,
    ) -> None:
        """`finish(value, x, parameters)` gives a vector's result entries for the parameters."""
        self.coefficient, self.dim, self.names, self.finish = coefficient, dim, names, finish
        self.labels = labels
        needs_x = (
            coefficient.uses(*names) or not coefficient.arguments or (finish is not None and not coefficient.uses("dw"))
        )
        self.asks_for(["x"] * needs_x + [name for name in coefficient.arguments if name not in names])

    def __call__(self, x: Tensor | None = None, **given: Any) -> Tensor:
        if x is None:  # only its length, dtype and device matter
            other = next(value for value in given.values() if isinstance(value, Tensor))
            x = other.new_zeros(1, 1).expand(len(other), self.dim + len(self.names))
        given |= self._parameters(x)
        if "du" in given:
            given["du"] = given["du"][:, : self.dim]
        value = self.coefficient.nested(x[:, : self.dim], **given)
        return value if self.finish is None else self.finish(value, x[:, : self.dim], x[:, self.dim :])

    def of_all(self, x: Tensor, **given: Any) -> Tensor:
        """For a function of a system, all its components at once."""
        of_one: Any = self.coefficient.function
        return of_one.of_all(x[:, : self.dim], **given | self._parameters(x))

    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        given = dict(zip(self.names, x[:, self.dim :].unbind(1)))
        # A probe may stray from the whole numbers that there are.
        return given | {name: given[name].clamp(0, count - 1) for name, count in self.labels.items()}


def _kept(value: Tensor, x: Tensor, parameters: Tensor) -> Tensor:
    """A new state, with the parameters as they were."""
    return torch.cat([value.reshape(x.shape), parameters], 1)


def _padded(value: Tensor, x: Tensor, parameters: Tensor) -> Tensor:
    count = parameters.shape[1]
    if value.ndim == 3:
        return pad(value, (0, 0, 0, count))
    return pad((value[:, None] if value.ndim == 1 else value).expand_as(x), (0, count))


class _Product(Region):
    """A region of x, times the uniform law on the parameters' ranges."""

    def __init__(self, region: Region, ranges: Ranges, labels: int) -> None:
        """So many of the last parameters are whole numbers."""
        self.region, self._ends = region, torch.tensor(list(ranges.values()), dtype=torch.float64).T
        self._first_label = len(ranges) - labels
        self._ends[1, self._first_label :] += 1 - 1e-5

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        low, high = like(self._ends, blank)
        x = self.region.draw(blank.new_empty(len(blank), blank.shape[1] - len(low)), generator)
        values = low + (high - low) * uniform(blank, len(low), generator)
        return torch.cat([x, values[:, : self._first_label], values[:, self._first_label :].floor()], 1)


class _Cylinder(Bounded):
    """A domain of x, for all values of the parameters."""

    def __init__(self, walls: Bounded, dim: int) -> None:
        self.walls, self.dim = walls, dim

    def _joined(self, moved: Tensor, x: Tensor) -> Tensor:
        return torch.cat([moved, x[:, self.dim :]], 1)

    def draw(self, blank: Tensor, generator: Generator | None) -> Tensor:
        raise TypeError("A cylinder is unbounded, so a family always has a region of its own.")

    def distance(self, x: Tensor) -> Tensor:
        return self.walls.distance(x[:, : self.dim])

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        distance, outward = self.walls.nearest(x[:, : self.dim])
        return distance, pad(outward, (0, x.shape[1] - self.dim))

    def project(self, x: Tensor) -> Tensor:
        return self._joined(self.walls.project(x[:, : self.dim]), x)

    def clamp(self, x: Tensor) -> Tensor:
        return self._joined(self.walls.clamp(x[:, : self.dim]), x)

    def mirror(self, x: Tensor) -> Tensor:
        return self._joined(self.walls.mirror(x[:, : self.dim]), x)

    def crossing(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        depth, point, by_face = self.walls.crossing(x[:, : self.dim])
        return depth, self._joined(point, x), by_face

    def sides(self, dim: int) -> tuple[Tensor, Tensor] | None:
        if (sides := self.walls.sides(self.dim)) is None:
            return None
        return pad(sides[0], (0, dim - self.dim), value=-torch.inf), pad(sides[1], (0, dim - self.dim), value=torch.inf)

    def bubble(self, x: Tensor, length: Tensor) -> Tensor:
        return self.walls.bubble(x[:, : self.dim], length[..., : self.dim])

    def depths(self, x: Tensor) -> Tensor:
        return self.walls.depths(x[:, : self.dim])

    def faces(self, x: Tensor) -> Faces:
        return [(weight, self._joined(point, x)) for weight, point in self.walls.faces(x[:, : self.dim])]


def extension(problem: "Problem") -> dict[str, Any]:
    """The arguments of the problem in d + p coordinates."""
    dim, names = problem.dim, list(problem.parameters)

    def lift(coefficient: Coefficient, finish: Callable[..., Tensor] | None = None) -> Any:
        value = coefficient.value
        if coefficient.function is not None:
            return _Lifted(coefficient, dim, names, problem.labels, finish)
        if finish is None:
            return value
        return pad(value, (0, 0, 0, len(names))) if value.ndim == 2 else pad(value.expand(dim), (0, len(names)))

    sigma = lift(problem.diffusion.coefficient, _padded)
    parts = {
        "dim": dim + len(names),
        "horizon": problem.horizon,
        "terminal": problem.horizon and lift(problem.given_terminal),
        "drift": lift(problem.drift, _padded),
        "diffusion": Operator(sigma, problem.diffusion.noise_dim) if problem.diffusion.form == "operator" else sigma,
        "source": lift(problem.source),
        "region": _Product(problem.region, problem.parameters, len(problem.labels)),
        "ergodic": problem.ergodic,
    }

    def data(given: Any) -> Any:
        if not isinstance(given, Reflecting):
            return lift(given)
        if (direction := given.direction) is not None:
            is_matrix = direction.value.ndim == 2
            direction = (
                torch.block_diag(direction.value, torch.eye(len(names))) if is_matrix else lift(direction, _padded)
            )
        return Reflecting(lift(given.flux), lift(given.rate), direction)

    def action(given: Any) -> Action:
        return Action(lift(given.value), given.move and lift(given.move, _kept))

    if problem.walls is not None:
        if problem.partition is not None:
            boundary: Any = [(part.mask and lift(part.mask), data(part.data)) for part in problem.partition.parts]
        elif (wall := problem.reflection) is not None:
            boundary = data(Reflecting(wall.flux, wall.rate, wall.oblique and wall.oblique.directions[0][1]))
        else:
            boundary = lift(problem.boundary) if problem.constraint is None else Constrained()
        parts |= {"domain": _Cylinder(problem.walls, dim), "boundary": boundary}
    elif isinstance(problem.domain, Torus):
        periods = [TORUS_MARGIN * (high - low) for low, high in problem.parameters.values()]
        parts["domain"] = Torus(problem.domain.period.expand(dim).tolist() + periods)
    own = [] if problem.jumps is None else problem.jumps.kinds
    kinds = [Jumps(lift(kind.intensity), lift(kind.displacement, _padded)) for kind in own]
    if (chain := problem.chain) is not None:
        for shift in range(1, chain.count):
            rate = Coefficient("regimes.generator", Switch(chain, shift), ["t", "x"], problem.drift.usual)
            kinds.append(Jumps(lift(rate), Shift(chain.count, shift, dim + names.index("regime"))))
    if kinds:
        parts["jumps"] = kinds if len(kinds) > 1 else kinds[0]
    if problem.calendar is not None:
        parts["events"] = [
            replace(event, actions=list(map(action, event.actions)))
            if isinstance(event, Decision)
            else Event(event.times, **vars(action(event)))
            for event in problem.calendar.given
        ]
    if problem.obstacle is not None:
        parts["stopping"] = replace(problem.obstacle.given, payoff=lift(problem.obstacle.coefficient))
    if (law := problem.control) is not None:
        low, high = (
            lift(one) if isinstance(one, Coefficient) else one for one in (law.admissible.low, law.admissible.high)
        )
        parts["control"] = replace(law.given, cost=lift(law.cost), low=low, high=high)
    return parts
