"""The equation."""

import copy
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import ProblemError
from ..runtime.precision import tensor_cores
from . import freezing
from .admissible import Admissible, Control, size_of
from .boundary import Partition, points_on
from .calendar import Calendar
from .capture import HoldsFunctions
from .combinations import check_combination
from .constants import like, positive
from .constraint import Constrained, Constraint
from .control import ControlLaw, NetSource, Stakes, as_drift
from .diffusion import Diffusion
from .domains import Bounded, Domain, Faces, SignedDistance, Torus
from .events import Decision, Event, listed_events
from .family import Ranges, checked_ranges, extension
from .functions import Coefficient, quietly, show_point
from .identity import Fields, Fingerprint, declared_fields, identify
from .jumps import JumpLaw, Jumps
from .modes import plain_modes
from .population import Crowd, Population, Priced, region_of
from .probing import Places, fixed_normals, scattered
from .reflection import Reflecting, Reflection, read_direction
from .regimes import Chain, Regimes
from .regions import Gaussian, Region, as_region
from .stopping import Obstacle, Stopping
from .system import PEERS, System

MAX_DIM = 10_000_000
Part = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""A part of the equation at (t, x, u, ∇u)."""


@dataclass(frozen=True)
class Origin:
    """How to build a problem again. It is written into run folders; the solver never reads it."""

    name: str
    parameters: dict[str, Any] = field(default_factory=dict)


def _on_torus(torus: Torus, move: Coefficient, date: float, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
    angle = move(x, t=0 * t + date).reshape(x.shape) * (2 * torch.pi / like(torus.period, x))
    return torch.cat([angle.cos(), angle.sin()], 1)


class Problem(HoldsFunctions):
    """∂t u + μ·∇u + ½ Tr(σσᵀ∇²u) = f on [0, T) × R^d, with u(T, x) = g(x).

    `drift` (μ), `diffusion` (σ), `source` (f) and `boundary` say what they depend on by the names of
    their parameters: `t` (B,), `x` (B, d), `u` (B,) and `du` (B, d), which is ∇u. `region` is where
    the answer is wanted. With `horizon=None` the problem is stationary and has no ∂t u or `terminal`.
    With `ergodic`, it has μ·∇u + ½ Tr(σσᵀ∇²u) − f = a constant, the long-run average, which is found too.

    `boundary` is Dirichlet data, `Reflecting`, `Constrained`, or a list of pairs (mask, data) for parts of the wall.
    `events`, `stopping` and `control` take `Event`s and `Decision`s, a `Stopping` and a `Control`. `parameters` maps
    names to ranges (low, high); any function may ask for one, and gets it as (B,).

    With `components=m`, g, f and u are (B, m), and `du` is (B, m, d). `regimes` and `population` take `Regimes` and a
    `Population`.
    """

    @plain_modes()
    def __init__(
        self,
        dim: int,
        horizon: float | None,
        terminal: Callable[..., Any] | float | None = None,
        *,
        diffusion: Any,
        drift: Any = None,
        source: Any = None,
        region: Region | Distribution | None = None,
        domain: Domain | Callable[[Tensor], Tensor] | None = None,
        boundary: Any = None,
        jumps: Sequence[Jumps] | Jumps | None = None,
        events: Sequence[Event | Decision] | Event | Decision | None = None,
        stopping: Stopping | None = None,
        control: Control | None = None,
        parameters: Mapping[str, Sequence[float]] | None = None,
        ergodic: bool = False,
        components: int | None = None,
        regimes: Regimes | None = None,
        population: Population | None = None,
        _origin: "Problem | None" = None,
    ) -> None:
        declared = dict(locals())
        if not isinstance(dim, numbers.Integral) or isinstance(dim, bool) or not 1 <= int(dim) <= MAX_DIM:
            raise ProblemError(f"`dim` must be a whole number from 1 to {MAX_DIM:,}, not {dim!r}.")
        self.dim: int = int(dim)
        self.horizon: float | None = None if horizon is None else positive(horizon, "horizon")
        self.origin: Origin | None = None
        self.parameters: Ranges = {} if parameters is None else checked_ranges(parameters)
        self.passive: int = 0 if _origin is None else len(_origin.parameters)
        """How many of the last coordinates stand for parameters; see `solved`."""
        self.labels: dict[str, int] = {} if _origin is None else _origin.labels
        """The last of the parameters, which are whole numbers, each with its count: the regime and the component."""
        if (terminal is None) != (horizon is None):
            raise ProblemError(
                "`horizon` and `terminal` go together: give both, or horizon=None and no terminal "
                "for a stationary problem."
            )
        if ergodic not in (True, False):
            raise ProblemError(f"`ergodic` must be True or False, not {ergodic!r}.")
        self.ergodic: bool = bool(ergodic)
        if region is None and population is not None:
            region = region_of(population, self.dim)
        self._set_geometry(as_region(region), domain, boundary)
        place = ["x"] if self.horizon is None else ["t", "x"]
        usual = {name: torch.tensor(ends, dtype=torch.float64).mean() for name, ends in self.parameters.items()}
        self.chain: Chain | None = None if regimes is None else Chain(regimes, place, usual, *self._trial_points())
        if self.chain is not None:
            usual = usual | self._add_label("regime", self.chain.count)
        self.system: System | None = None
        self.is_loosely_coupled: bool = _origin is not None and _origin.is_loosely_coupled
        """Whether components are coupled in a way that errors along paths do not show: through σ, or gradients."""
        if components is not None:
            check_combination("components", declared)
            self.system = system = System(components, self.dim, place, usual, *self._trial_points())
            terminal, source = (
                system.by_component("terminal", terminal, []),
                system.by_component("source", source, ["u", "du"]),
            )
            drift, diffusion = (
                system.shared("drift", drift, ["u", "du"]),
                system.shared("diffusion", diffusion, ["u", "dw"]),
            )
            if boundary is not None and not isinstance(boundary, Reflecting):
                boundary = system.by_component("boundary", boundary, [])
            usual = usual | self._add_label("component", system.count) | system.usual(self.dim)
            self._measure_sizes()
        elif _origin is not None and _origin.system is not None:
            usual = usual | _origin.system.usual(_origin.dim)

        self.population: Crowd | None = None
        self.flow: Any = None
        """In a run with a population: the network's `Flow`, from which the functions get m. See `following`."""
        if population is not None:
            check_combination("population", declared)
            self.population = Crowd(
                population, self.dim, self.horizon or 0.0, 0 if control is None else size_of(control)
            )
            usual = usual | {"m": self.population.initial}
        self.terminal: Coefficient = Coefficient("terminal", 0.0 if terminal is None else terminal, ["x"], usual)
        self._set_boundary(boundary, place, usual)
        t, x, u, du = self._probe_data()

        steered, a, cost = usual, None, None
        if control is not None:
            admissible = Admissible(control, place, usual, *self._trial_points())
            minimiser = admissible.minimiser()
            steered, a = usual | {"a": minimiser.centre}, admissible.rest(minimiser, t, x)
            cost = Coefficient("control.cost", 0.0 if control.cost is None else control.cost, [*place, "u"], steered)
        self.drift: Coefficient = Coefficient("drift", 0.0 if drift is None else drift, [*place, "u", "du"], steered)
        self.source: Coefficient = Coefficient(
            "source", 0.0 if source is None else source, [*place, "u", "du"], steered
        )
        self.drift.probe_vector(x, t=t, u=u, du=du, a=a)
        self.source.probe_number(x, t=t, u=u, du=du, a=a)
        if cost is not None and cost.uses("u"):
            cost.probe_number(x, t=t, u=u, a=a)
            self.source = Coefficient("source", NetSource(self.source, cost), [*place, "u", "du"], steered)
            self.source.probe_number(x, t=t, u=u, du=du, a=a)
            cost = Coefficient("control.other cost", 0.0, place)
        if self.population is not None and self.population.cooperative:
            price = {"price": 0 * self.population.initial}
            self.source = Coefficient(
                "source", Priced(self.source, self.population, -1, False), [*place, "u", "du"], steered | price
            )
            self.terminal = Coefficient(
                "terminal", Priced(self.terminal, self.population, 1, True), ["x"], usual | price
            )
            for coefficient in (self.source, self.terminal):
                coefficient.probe_number(x, t=t, u=u, du=du, a=a)
        for coefficient in (self.drift, self.source):
            coefficient.probe_gradient(["u", "du"], x, t=t, u=u, du=du, a=a)
        self.diffusion: Diffusion = Diffusion(diffusion, [*place, "u"], steered, x, t, u, self.passive)
        self.jumps: JumpLaw | None = None if jumps is None else JumpLaw(jumps, place, steered, t, x, a)
        self.obstacle: Obstacle | None = None if stopping is None else Obstacle(stopping, place, usual, t, x)
        self.calendar: Calendar | None = self._calendar(listed_events(events), usual, x, u)
        self.control: ControlLaw | None = None
        if control is not None and cost is not None:
            dynamics = self.drift, self.diffusion, self.source, self.jumps, self.constraint
            self.control = ControlLaw(control, admissible, minimiser, cost, *dynamics)
            self.control.probe(t, x, u, du)
        self.given_terminal: Coefficient = self.terminal
        """`terminal` is the better of this and stopping, if the holder may stop at T."""
        if self.obstacle is not None and self.horizon is not None and self.obstacle.may_stop_at(self.horizon):
            self.terminal = self.obstacle.at_horizon(self.terminal, self.horizon, x)
        if self.system is not None:
            self.is_loosely_coupled = (
                self.drift.uses("du") or self.diffusion.uses("u") or self.system.couples_gradients()
            )
        self.is_frozen: bool = False
        self._extended: Problem | None = None
        self._fingerprint: Fingerprint | None = None
        self._check_whole(u)
        self._watched: list[Coefficient] | None = None
        self._fields: Fields = {} if self.passive else declared_fields(Problem, declared | self._normalised(), self.dim)
        if self.parameters:
            self._extended = Problem(**extension(self), _origin=self)
        self._measure()
        if self.constraint is not None and self.control is not None:
            edge = self.constraint.with_corners(self._on_wall(self.constraint.walls, self.control.trial_rows // 2))
            self.control.check_constraint(torch.linspace(0, self.horizon or 0.0, len(edge)).to(edge), edge, self.jumps)

    def _add_label(self, name: str, count: int) -> dict[str, Tensor]:
        if taken := self.parameters.keys() & {name, *PEERS.values()}:
            raise ProblemError(f"A parameter of this problem cannot be named `{taken.pop()}`. Rename it.")
        self.parameters, self.labels = self.parameters | {name: (0.0, count - 1.0)}, self.labels | {name: count}
        return {name: torch.tensor(0)}

    def _measure_sizes(self) -> None:
        if self.system is not None:
            t, x = self._trial_points()
            self.system.measure(t, x, None if self.walls is None else self.walls.project(x), self.horizon)

    def _normalised(self) -> dict[str, Any]:
        """Arguments that can be spelt in several ways, in one of them."""
        found: dict[str, Any] = {"region": self.region, "domain": self.domain, "parameters": self.ranges or None}
        if self.population is not None:
            found["population"] = Population(
                self.population.region, self.population.statistics, self.population.cooperative
            )
        found |= {"events": self.calendar and self.calendar.given or None}
        if self.diffusion.form == "operator":
            found["diffusion"] = {"noise_dim": self.diffusion.noise_dim}
        if self.obstacle is not None and not self.obstacle.always:
            found["stopping"] = replace(self.obstacle.given, dates=self.obstacle.dates)
        if self.control is not None:
            allowed = self.control.admissible
            found["control"] = replace(self.control.given, low=allowed.low, high=allowed.high, choices=allowed.choices)
        if self.partition is not None:
            found["boundary"] = self.partition.parts
        return found

    def _calendar(
        self, events: list[Event | Decision], usual: Mapping[str, Tensor], x: Tensor, u: Tensor
    ) -> Calendar | None:
        dated = None if self.obstacle is None or self.obstacle.always else self.obstacle
        if not events and dated is None:
            return None
        calendar = Calendar(events, dated, self.horizon, usual)
        calendar.probe(x, u)
        return calendar

    def _check_whole(self, u: Tensor) -> None:
        """What no part can tell alone."""
        if not self.passive:
            freezing.check_rows(self.coefficients, self.places())
            self.diffusion.check_linear(self.places())
        if isinstance(self.domain, Torus) and (self.labels or not self.passive):
            self._check_periodic(self.domain, u)
        leaks = self.absorbing is not None or (self.reflection is not None and not self.reflection.rate.is_zero)
        if self.constraint is not None and self.control is None:
            raise ProblemError("Constrained() needs a `control` that keeps the state inside. Else use Reflecting().")
        if self.ergodic:
            self._check_ergodic(leaks)
        elif self.horizon is None and not leaks and self.obstacle is None and not self.source.uses("u"):
            raise ProblemError(
                "A stationary problem needs an exit or a discount, or its solution is not unique. Give it a `domain` "
                "with `boundary` data, `stopping`, or a `source` that grows with u, such as 0.1 * u - cost. For a "
                "long-run average, give ergodic=True."
            )
        if self.population is not None:
            self._check_population(self.population)
        for name in self.ranges:
            if not any(coefficient.uses(name) for coefficient in self.coefficients):
                raise ProblemError(
                    f"No function asks for the parameter `{name}`. Make it an argument, as in lambda x, {name}: ..., "
                    "or remove it from `parameters`."
                )

    def _check_population(self, crowd: Crowd) -> None:
        if self.absorbing is not None:
            raise ProblemError("A `population` needs a wall that keeps its agents. Use Reflecting() or Constrained().")
        if (
            self.walls is not None
            and (self.walls.distance(crowd.region.sample(256, self.dim, dtype=torch.float64)) > 1e-6).any()
        ):
            raise ProblemError("`population.initial_region` reaches outside `domain`. Shrink it.")
        for part in self.coefficients if crowd.cooperative else ():
            if part.uses("m") and part.name not in ("terminal", "source", "drift", "control.cost"):
                raise ProblemError(
                    f"`{part.name}` asks for `m`. For a planner only the drift, the source and the costs may. Leave it "
                    "out there, or leave out `cooperative`."
                )

    def _check_ergodic(self, leaks: bool) -> None:
        causes = {
            "a `horizon`": self.horizon is not None,
            "a wall at which paths end, or one with a `rate`": leaks,
            "`stopping`": self.obstacle is not None,
            "a function of `u`, which is known only up to a constant": any(
                part.uses("u") for part in (self.source, self.drift, self.diffusion)
            ),
            "`parameters`, since its average is one number": bool(self.ranges),
        }
        for cause in (cause for cause, holds in causes.items() if holds):
            raise ProblemError(f"An ergodic problem cannot have {cause}. Leave that out, or leave out `ergodic`.")

    def _trial_points(self, count: int = 0) -> tuple[Tensor, Tensor]:
        x = self.region.sample(count or max(8, min(1024, 2**18 // self.dim)), self.dim, dtype=torch.float64)
        return torch.linspace(0, self.horizon or 0.0, len(x), dtype=x.dtype), x

    def _on_wall(self, walls: Bounded, most: int) -> Tensor:
        points = points_on(walls, self.region, self.dim)[0]
        return points[:, : max(1, most // len(points))].flatten(0, 1)

    def _measure(self) -> None:
        """Fit the search for the best control to the problem's functions as they are now."""
        if self.control is None:
            return
        t, x = self._trial_points(max(2, min(128, 2**18 // self.diffusion.entries)))
        if self.walls is None:  # every other point goes about as far as the noise would take it
            with quietly():
                kicks = self.diffusion.at(t, x, None)(fixed_normals(0, len(x), self.diffusion.noise_dim))
            moved = scattered(x, 0.1, 0) + (0.5 * (self.horizon or 0.0) ** 0.5 * kicks).nan_to_num(0, 0, 0)
            t, x = t.repeat_interleave(2), torch.stack([x, moved], 1).flatten(0, 1)
        with quietly(), torch.enable_grad():
            guess = self.g(leaf := x.clone().requires_grad_())
            with suppress(Exception):  # the source and the cost need no slope in x
                guess = guess - (self.horizon or 1.0) * self.net_source(t, leaf, guess.detach(), 0 * x)
            du = torch.autograd.grad(guess.sum(), leaf, materialize_grads=True)[0] if guess.requires_grad else 0 * x
        self.control.calibrate(t, x, guess.detach(), du)

    def frozen(self) -> Self:
        """The problem as a value: a copy whose functions stay as they are now, whatever happens to what they read.

        Each is traced to a graph. One that cannot be traced is copied with what it captured, and `check` watches it.
        """
        if self.is_frozen:
            return self
        with plain_modes(), tensor_cores(False):
            self._measure_sizes()
            parts: list[Problem] = [self] if self._extended is None else [self, self._extended]
            twin = freezing.frozen(self, [(part.coefficients, part.places()) for part in parts])
            copies: list[Problem] = [twin, twin.solved]
            for part in copies[: len(parts)]:
                part.is_frozen, part._watched = True, None
                part._measure()
            if twin.population is not None:
                twin.population.measure()
        return twin

    def following(self, network: Any) -> Self:
        """If it has a population: a frozen copy whose functions get the statistics that `network` holds."""
        if self.population is None or self.flow is network.flow:
            return self
        twin = freezing.copied(self.frozen())
        twin.flow, twin._watched = network.flow, None
        for coefficient in twin.coefficients:
            coefficient.flow = network.flow
        return twin

    def check(self, names: Collection[str] | None = None) -> None:
        """Raise if a function of a frozen problem, or one of those `names`, is no longer what it was."""
        if self._watched is None:
            self._watched = [coefficient for coefficient in self.coefficients if coefficient.watch is not None]
        freezing.check_unchanged(self._watched, names)

    def searching(self, level: int | None, rest: Sequence[float] = ()) -> Self:
        """A copy whose search for the best control is of this level or more; see `ControlLaw.search`."""
        if self.control is None:
            return self
        twin = copy.copy(self)
        twin.control = self.control.search(level, rest)
        twin._extended = self._extended and self._extended.searching(level, rest)
        return twin

    def places(self) -> Places:
        ranges: dict[str, Any] = {"t": (0.0, self.horizon or 0.0), **self.parameters}
        if self.control is not None:
            ranges["a"] = self.control.minimiser.low, self.control.minimiser.high
        return Places(cache(partial(self.region.sample, dim=self.dim, dtype=torch.float64)), ranges)

    @property
    def has_feedback(self) -> bool:
        """Whether ∇u steers the paths."""
        return self.control is not None or self.uses_gradient

    def nonlinear_part(self) -> str | None:
        """The first of the source and the events that no graph proves linear in u, with the reason."""
        problem = self.frozen().solved
        rules = [] if problem.calendar is None else problem.calendar.events
        events = [action.value for rule in rules for action in rule.actions]
        for coefficient in [problem.source, *events]:
            if coefficient.degree("u", "peers") > 1:
                why = (
                    "is not written so" if coefficient.graphs else f"could not be traced, since {coefficient.untraced}"
                )
                return f"`{coefficient.name}` to be linear in u, and it {why}"
        return None

    @property
    def solved(self) -> "Problem":
        """What the solver works on: the problem itself, or one with a further coordinate for each parameter."""
        return self._extended or self

    @property
    def ranges(self) -> Ranges:
        """The `parameters` that the user declared."""
        return {name: ends for name, ends in self.parameters.items() if name not in self.labels}

    def usual_value(self, name: str) -> float:
        """Of a parameter: the middle of its range, or the first regime or component."""
        return 0.0 if name in self.labels else sum(self.parameters[name]) / 2

    @property
    def system_size(self) -> int:
        """The number of components of a system, and else zero."""
        return self.labels.get("component", 0)

    @property
    def moving(self) -> int:
        """The number of coordinates that are not parameters. They come first."""
        return self.dim - self.passive

    @property
    def stops_at_any_time(self) -> bool:
        return self.obstacle is not None and self.obstacle.always

    @property
    def has_breaks(self) -> bool:
        """Whether a date or an obstacle changes u along a path."""
        return self.calendar is not None or self.obstacle is not None

    @property
    def decides(self) -> bool:
        return self.calendar is not None and self.calendar.decides

    @property
    def has_policy(self) -> bool:
        """Whether u is the value of the best of several ways to act."""
        return self.control is not None or self.obstacle is not None or self.decides

    def exact_faces(self, x: Tensor) -> Faces:
        """The faces on which a network takes the boundary data by construction."""
        return [] if self.absorbing is None or self.has_breaks or self.partition else self.absorbing.faces(x)

    def has_left(self, x: Tensor) -> Tensor:
        """Which points lie on or beyond a part of the wall that absorbs."""
        assert self.absorbing is not None
        outside = self.absorbing.distance(x) >= 0
        if self.partition is None or self.partition.absorbs is None:
            return outside
        return outside & (self.partition.absorbs.per_row(self.absorbing.project(x.detach())) > 0)

    def _set_boundary(self, given: Any, place: list[str], usual: Mapping[str, Tensor]) -> None:
        walls, directions = self.walls, []
        self.absorbing: Bounded | None = None
        """The walls that have Dirichlet data."""
        self.partition: Partition | None = None
        self.reflection: Reflection | None = None
        self.constraint: Constraint | None = None
        data, reflecting, mirrors = 0.0, None, walls
        if walls is not None and isinstance(given, list | tuple):
            self.partition = partition = Partition(given, walls, self.region, self.dim, place, usual)
            data, self.absorbing, mirrors = partition.dirichlet(), partition.absorbing, partition.reflecting
            reflecting, directions = partition.reflection(), partition.directions()
        elif walls is not None and isinstance(given, Constrained):
            self.constraint = Constraint(walls, self.region, self.dim)
        elif isinstance(given, Reflecting):
            reflecting, directions = (
                given,
                [(None, read_direction("boundary.direction", given.direction, usual, self.dim))],
            )
        elif walls is not None:
            data, self.absorbing = given, walls
        self.boundary: Coefficient = Coefficient("boundary", data, place, usual)
        if reflecting is None or mirrors is None:
            return
        t, x = self._few_points()
        self.reflection = Reflection(reflecting, mirrors, directions, place, usual, t, x := mirrors.project(x))
        if (oblique := self.reflection.oblique) is not None:
            if self.partition is None and (direction := directions[0][1]) is not None:
                direction.probe(["B,d"], x)
            points = self._on_wall(mirrors, 4096)
            oblique.check(points if self.absorbing is None else points[~self.has_left(points)])

    def _set_geometry(self, region: Any, domain: Any, boundary: Any) -> None:
        if callable(domain):
            domain = SignedDistance(domain)
        if domain is not None and not isinstance(domain, Domain):
            given = "regions." * isinstance(domain, Region) + repr(domain)
            raise ProblemError(f"`domain` must come from ismart_dist.domains or be a signed distance, not {given}.")
        self.domain: Domain | None = domain
        self.walls: Bounded | None = domain if isinstance(domain, Bounded) else None
        """The domain, if it has a boundary."""
        if self.walls is not None and boundary is None:
            raise ProblemError("`domain` has a boundary but no data on it. Add boundary=lambda x: ..., or a number.")
        if self.walls is None and boundary is not None:
            raise ProblemError("`boundary` needs a `domain` with a boundary, such as domains.Ball(1.0).")
        self.region: Region = region if region is not None else domain or Gaussian()
        if not isinstance(self.region, Region):
            raise ProblemError(
                f"`region` must come from ismart_dist.regions, as regions.Point(x), or be a torch distribution, not "
                f"{region!r}."
            )
        for shape in (domain, region):
            if shape is not None:
                shape.check(self.dim)
        if isinstance(domain, SignedDistance) and self.region is not domain:
            self.domain = self.walls = domain.seen_from(self.region, self.dim)
        if self.walls is not None:
            self._check_inside(self.walls)

    def _check_inside(self, walls: Bounded) -> None:
        x = self.region.sample(max(4, min(512, 2**20 // self.dim)), self.dim, dtype=torch.float64)
        excess = walls.distance(x).nan_to_num(torch.inf) - 1e-6 * x.norm(dim=-1).nan_to_num()
        if x.isfinite().all() and not (excess > 0).any() and (excess < 0).any():
            return
        if self.region is walls:
            raise ProblemError(
                "This `domain` cannot serve as the region: it is unbounded, or its `center` is not inside. "
                "Give a `region` inside it. (A signed distance must be negative inside.)"
            )
        raise ProblemError(
            f"`region` reaches outside `domain`, for example at {show_point({'x': x}, int(excess.argmax()))}. "
            "Shrink the region, or leave it out to use the whole domain."
            + " (A signed distance must be negative inside.)"
            * isinstance(walls, SignedDistance)
        )

    def _few_points(self, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
        """B ≠ d of them, so that a wrong shape shows."""
        rows = 5 if self.dim == 3 else 3
        x = self.region.sample(rows, self.dim, dtype=torch.float64).to(dtype)
        return torch.linspace(0.1, 0.9, rows, dtype=dtype) * (self.horizon or 0.0), x

    def _probe_data(self, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Probe g and the boundary data, and return plausible (t, x, u, ∇u)."""
        t, x = self._few_points(dtype)
        self.terminal.probe_number(x)
        self.terminal.probe_gradient(["x"], x)
        u = self.g(x)
        if self.absorbing is not None:
            edge = self.absorbing.project(x)
            self.boundary.probe_number(edge, t=t)
            self.boundary.probe_gradient(["x"], edge, t=t)
            u = u if self.horizon else self.b(t, edge)
        du = torch.linspace(0.01, 0.1, x.numel(), dtype=dtype).view_as(x) / self.dim**0.5
        return t, x, u + 0.1 * (u == 0), du

    def _check_periodic(self, torus: Torus, u: Tensor) -> None:
        """All over the torus and at all times, wherever the region is."""
        x = torus.sample(max(3, min(1024, 2**16 // self.diffusion.entries)), self.dim, dtype=torch.float64)
        turns = torch.randint(-1, 3, x.shape, generator=torch.Generator().manual_seed(0))
        if self.passive:  # each regime and component, at the values that there are
            x[:, self.moving :], turns[:, self.moving :] = self._trial_points(len(x))[1][:, self.moving :], 0
        t, u = torch.linspace(0, self.horizon or 0.0, len(x), dtype=x.dtype), u.double()[torch.arange(len(x)) % len(u)]
        du = 0.1 * fixed_normals(0, *x.shape) / self.dim**0.5
        parts = {name: part for name, part in self.parts().items() if name not in ("jumps.displacement", "events.move")}
        for rule in () if self.calendar is None else self.calendar.events:
            for move in (action.move for action in rule.actions if action.move is not None):
                parts[move.name] = partial(_on_torus, torus, move, float(rule.times[0]))
        if (crowd := self.population) is not None:
            parts[crowd.statistics.name] = lambda t, x, u, du: crowd.at(t, x, u, du, None)
        for name, part in parts.items():
            with quietly():
                here, there = (part(t, y, u, du).nan_to_num(0, 0, 0) for y in (x, x + turns * like(torus.period, x)))
            if (here - there).norm() > 1e-3 * here.norm() + 1e-12:
                raise ProblemError(f"`{name}` does not repeat with the Torus's period. Correct one of the two.")

    def parts(self) -> dict[str, Part]:
        """Each function of the equation under one signature, by the name that the user gave it."""

        def diffusion(t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
            noise = torch.linspace(0.5, 1.5, self.diffusion.noise_dim, dtype=x.dtype).expand(len(x), -1)
            return self.diffusion.at(t, x, u)(noise)

        parts: dict[str, Part] = {"terminal": lambda t, x, u, du: self.g(x), "drift": self.mu}
        parts |= {"diffusion": diffusion, "source": self.f}
        if (walls := self.walls) is not None:
            parts["boundary"] = lambda t, x, u, du: self.b(t, walls.project(x))
            parts["domain"] = lambda t, x, u, du: walls.distance(x)
            if (wall := self.reflection) is not None:
                flux = "boundary" if self.absorbing is None else "boundary.flux"
                parts[flux] = lambda t, x, u, du: wall.flux.per_row(walls.project(x), t=t)
                parts["boundary.rate"] = lambda t, x, u, du: wall.rate.per_row(walls.project(x), t=t)
        if (calendar := self.calendar) is not None and calendar.events:

            def period(t: Tensor) -> Tensor:
                return calendar.period(t).clamp(max=len(calendar.dates) - 1)

            parts["events"] = lambda t, x, u, du: calendar.before(period(t), x, u, calendar.events[::-1])
            if calendar.moves:
                parts["events.move"] = lambda t, x, u, du: torch.stack(
                    [after for rule in calendar.events for after in rule.moved(period(t), x)]
                ).mean(0)
        if (obstacle := self.obstacle) is not None:
            parts["stopping"] = lambda t, x, u, du: obstacle.sign * obstacle.payoff(t, x)
        if (control := self.control) is not None:
            parts["control"] = lambda t, x, u, du: self.under_control(t, x, du, control.some_controls(x))
            if control.admissible.varies:
                parts["control.bounds"] = lambda t, x, u, du: torch.cat(control.admissible.limits(t, x) or [], 1)
        if (jumps := self.jumps) is not None:
            parts["jumps.rate"] = lambda t, x, u, du: jumps.rate(t, x)
            parts["jumps.displacement"] = lambda t, x, u, du: jumps.draw(t, x, torch.Generator().manual_seed(0))
        return parts

    def under_control(self, t: Tensor, x: Tensor, du: Tensor, a: Tensor) -> Tensor:
        """One number for each row that changes with the drift, the diffusion or the cost under the control `a`."""
        assert self.control is not None
        spread = self.diffusion.variance_along(self.diffusion.at(t, x, None, a), du)
        return self.control.objective(t, x, Stakes(du))(a) + spread

    @plain_modes()
    def fingerprint(self) -> Fingerprint:
        """What tells it from another problem: see identity.py. That of a frozen problem is worked out once."""
        problem = self.frozen()
        if problem._fingerprint is None:
            with tensor_cores(False):
                problem._fingerprint = identify(problem._fields, problem.coefficients, problem.places())
        return problem._fingerprint

    @property
    def _along_paths(self) -> list[Coefficient]:
        """The coefficients that act at all times."""
        found = [self.source, self.diffusion.coefficient, self.drift, self.boundary]
        found += [] if self.jumps is None else [kind.intensity for kind in self.jumps.kinds]
        found += [] if self.reflection is None else [self.reflection.flux, self.reflection.rate]
        if (law := self.control) is not None:
            found += [
                law.cost,
                *(one for one in (law.admissible.low, law.admissible.high) if isinstance(one, Coefficient)),
            ]
        return found

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that any part of it holds or is composed of, but not those of `solved`."""
        parts = [part for name, part in vars(self).items() if not name.startswith("_")]
        return [part for part in freezing.leaves(parts) if isinstance(part, Coefficient)]

    @property
    def timed_coefficients(self) -> list[Coefficient]:
        """Those that act at all times, and depend on t."""
        payoffs = [self.obstacle.coefficient] if self.obstacle is not None and self.obstacle.always else []
        return [coefficient for coefficient in (*self._along_paths, *payoffs) if coefficient.uses("t")]

    @property
    def uses_gradient(self) -> bool:
        """Whether the drift or the source asks for `du`."""
        return self.drift.uses("du") or self.source.uses("du")

    def time_left(self, t: Tensor) -> Tensor:
        """The share of the horizon that is left; zero for a stationary problem."""
        return torch.zeros_like(t) if self.horizon is None else ((self.horizon - t) / self.horizon).clamp(min=0)

    def g(self, x: Tensor) -> Tensor:
        """The terminal data, (B,)."""
        return self.terminal.per_row(x)

    def b(self, t: Tensor, x: Tensor) -> Tensor:
        """The boundary data, (B,)."""
        return self.boundary.per_row(x, t=t)

    def f(
        self, t: Tensor, x: Tensor, u: Tensor | None, du: Tensor | None, a: Tensor | None = None, **peers: Tensor
    ) -> Tensor:
        """The source, (B,)."""
        return self.source.per_row(x, t=t, u=u, du=du, a=self._or_rest(self.source, t, x, a), **peers)

    def all_sources(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """A source that is free of ∇u, for every component at once. It and `u` are (B, m); one equation has m = 1."""
        if not self.system_size:
            return self.f(t, x, u[:, 0], None)[:, None]
        lifted: Any = self.source.function
        return lifted.of_all(x, t=t, u=u)

    def net_source(self, t: Tensor, x: Tensor, u: Tensor | None, du: Tensor | None, a: Tensor | None = None) -> Tensor:
        """The source less the running cost of the control `a`, if there is a control."""
        source = self.f(t, x, u, du, a)
        if self.control is None:
            return source
        return source - self.control.cost.per_row(x, t=t, a=self._or_rest(self.control.cost, t, x, a))

    def mu(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor | None = None,
        du: Tensor | None = None,
        a: Tensor | None = None,
        **others: Tensor,
    ) -> Tensor:
        """The drift, as a (B, d) view. Without `a`, a control rests at the centre of its bounds."""
        return as_drift(self.drift, self.drift(x, t=t, u=u, du=du, a=self._or_rest(self.drift, t, x, a), **others), x)

    def _or_rest(self, coefficient: Coefficient, t: Tensor, x: Tensor, a: Tensor | None) -> Tensor | None:
        return self.control.rest(t, x) if a is None and self.control is not None and coefficient.uses("a") else a

    def __repr__(self) -> str:
        time = "" if self.horizon is None else "∂t u + "
        span = "ergodic" if self.ergodic else "stationary" if self.horizon is None else f"T = {self.horizon:g}"
        rows: dict[str, Any] = {"drift μ": self.drift, "diffusion σ": self.diffusion, "source f": self.source}
        rows |= {
            "terminal g": self.horizon and self.terminal,
            "boundary": self.partition
            or self.reflection
            or (self.constraint and "constrained")
            or (self.walls and self.boundary),
        }
        rows |= {"domain": self.domain, "jumps": self.jumps, "dates": self.calendar, "stopping": self.obstacle}
        ranges = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in self.ranges.items())
        rows |= {"control": self.control, "parameters": ranges or None}
        rows |= {f"{name}s": count for name, count in self.labels.items()} | {"population": self.population}
        rows |= {"region": self.region}
        lines = [f"  {name:<12} {value}" for name, value in rows.items() if value is not None]
        operator = "μ·∇u + ½Tr(σσᵀ∇²u)"
        if self.control is not None:
            best, running = ("min", "cost") if self.control.sign > 0 else ("max", "reward")
            operator = f"{best} over a of {{{operator} + {running}}}"
        return "\n".join(
            [f"Problem: {time}{operator} = f{' + average' * self.ergodic}, d = {self.dim}, {span}", *lines]
        )
