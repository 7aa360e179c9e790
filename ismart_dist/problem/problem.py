"""The equation."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from .calendar import Calendar, Event
from .capture import HoldsFunctions
from .constants import GAP, constant, like, positive
from .control import Control, ControlLaw, as_drift, make_minimiser
from .diffusion import Diffusion
from .domains import Bounded, Domain, Faces, SignedDistance, Torus
from .family import Ranges, checked_ranges, extension
from .functions import Coefficient, Context, quietly, show_point
from .identity import LINES, NUMBERS, Fingerprint, Lines, Part
from .jumps import JumpLaw, Jumps
from .modes import plain_modes
from .probing import scattered, signed_sum
from .reflection import Reflecting, Reflection
from .regions import Gaussian, Region
from .stopping import Obstacle, Stopping

MAX_DIM = 10_000_000


@dataclass(frozen=True)
class Origin:
    """How to build a problem again. It is written into run folders; the solver never reads it."""

    name: str
    parameters: dict[str, Any] = field(default_factory=dict)


def _listed(events: Any) -> list[Event]:
    listed = [] if events is None else list(events) if isinstance(events, Sequence) else [events]
    if not all(isinstance(event, Event) for event in listed):
        raise ProblemError(f"`events` must be a list of Event(times, value), not {events!r}.")
    return listed


class Problem(HoldsFunctions):
    """∂t u + μ·∇u + ½ Tr(σσᵀ∇²u) = f on [0, T) × R^d, with u(T, x) = g(x).

    `drift` (μ), `diffusion` (σ), `source` (f) and `boundary` say what they depend on by the names of
    their parameters: `t` (B,), `x` (B, d), `u` (B,) and `du` (B, d), which is ∇u. `region` is where
    the answer is wanted. With `horizon=None` the problem is stationary and has no ∂t u or `terminal`.

    `boundary` is Dirichlet data or `Reflecting`. `events`, `stopping` and `control` take `Event`s, a `Stopping` and
    a `Control`. `parameters` maps names to ranges (low, high); any function may ask for one, and gets it as (B,).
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
        region: Region | None = None,
        domain: Domain | Callable[[Tensor], Tensor] | None = None,
        boundary: Any = None,
        jumps: Jumps | None = None,
        events: Sequence[Event] | Event | None = None,
        stopping: Stopping | None = None,
        control: Control | None = None,
        parameters: Mapping[str, Sequence[float]] | None = None,
        _passive: int = 0,
    ) -> None:
        if not isinstance(dim, numbers.Integral) or isinstance(dim, bool) or not 1 <= int(dim) <= MAX_DIM:
            raise ProblemError(f"`dim` must be a whole number from 1 to {MAX_DIM:,}, not {dim!r}.")
        self.dim: int = int(dim)
        self.horizon: float | None = None if horizon is None else positive(horizon, "horizon")
        self.origin: Origin | None = None
        self.parameters: Ranges = {} if parameters is None else checked_ranges(parameters)
        self.passive: int = _passive
        """How many of the last coordinates stand for parameters; see `solved`."""
        if (terminal is None) != (horizon is None):
            raise ProblemError(
                "`horizon` and `terminal` go together: give both, or horizon=None and no terminal "
                "for a stationary problem."
            )
        self._set_geometry(region, domain, boundary)
        place = ["x"] if self.horizon is None else ["t", "x"]
        usual = {name: torch.tensor(ends, dtype=torch.float64).mean() for name, ends in self.parameters.items()}
        minimiser = None if control is None else make_minimiser(control)
        steered = usual if minimiser is None else usual | {"a": minimiser.centre}
        data = 0.0 if boundary is None or isinstance(boundary, Reflecting) else boundary
        self.terminal: Coefficient = Coefficient("terminal", 0.0 if terminal is None else terminal, ["x"], usual)
        self.boundary: Coefficient = Coefficient("boundary", data, place, usual)
        self.drift: Coefficient = Coefficient("drift", 0.0 if drift is None else drift, [*place, "u", "du"], steered)
        self.source: Coefficient = Coefficient("source", 0.0 if source is None else source, [*place, "u", "du"], usual)

        t, x, u, du = self._probe_data()
        self.drift.probe_vector(x, t=t, u=u, du=du)
        self.source.probe_number(x, t=t, u=u, du=du)
        for coefficient in (self.drift, self.source):
            coefficient.probe_gradient(["u", "du"], x, t=t, u=u, du=du)
        self.diffusion: Diffusion = Diffusion(diffusion, [*place, "u"], steered, x, t, u, _passive)
        self.jumps: JumpLaw | None = None if jumps is None else JumpLaw(jumps, place, usual, t, x)
        self.reflection: Reflection | None = None
        if isinstance(boundary, Reflecting) and self.walls is not None:
            self.reflection = Reflection(boundary, place, usual, t, self.walls.project(x))
        self.obstacle: Obstacle | None = None if stopping is None else Obstacle(stopping, place, usual, t, x)
        events = _listed(events)
        self.calendar: Calendar | None = self._calendar(events, usual, x, u)
        self.control: ControlLaw | None = None
        if control is not None and minimiser is not None:
            self.control = ControlLaw(control, minimiser, self.drift, self.diffusion, place, steered)
            self.control.probe(t, x)
        self._check_whole(t, x, u, du)
        given_terminal = self.terminal
        self._measure()
        self._extended: Problem | None = None
        if self.parameters:
            self._extended = Problem(**extension(self, given_terminal, events), _passive=len(self.parameters))

    def _calendar(self, events: list[Event], usual: Mapping[str, Tensor], x: Tensor, u: Tensor) -> Calendar | None:
        dated = None if self.obstacle is None or self.obstacle.always else self.obstacle
        if not events and dated is None:
            return None
        calendar = Calendar(events, dated, self.horizon, usual)
        calendar.probe(x, u)
        return calendar

    def _check_whole(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> None:
        """What no part can tell alone."""
        if isinstance(self.domain, Torus) and not self.passive:
            self._check_periodic(self.domain, t, x, u, du)
        leaks = self.absorbing is not None or (self.reflection is not None and not self.reflection.rate.is_zero)
        if self.horizon is None and not leaks and self.obstacle is None and not self.source.uses("u"):
            raise ProblemError(
                "A stationary problem needs an exit or a discount, or its solution is not unique. Give it "
                "a `domain` with `boundary` data, or a `source` that grows with u, such as 0.1 * u - cost."
            )
        for name in self.parameters:
            if not any(coefficient.uses(name) for coefficient in self.coefficients):
                raise ProblemError(
                    f"No function asks for the parameter `{name}`. Make it an argument, as in lambda x, {name}: ..., "
                    "or remove it from `parameters`."
                )

    def _measure(self) -> None:
        """What needs a look at many points: whether stopping at T pays, and how hard the best control is to find."""
        if self.obstacle is None and self.control is None:
            return
        x = self.region.sample(max(2, min(128, 2**18 // self.diffusion.entries)), self.dim, dtype=torch.float64)
        if self.obstacle is not None and self.horizon is not None:
            dates = self.obstacle.given.dates
            if dates is None or float(constant(dates, "stopping.dates").max()) >= self.horizon * (1 - GAP):
                with quietly():
                    cloud = torch.cat([x, scattered(x, 0.1, 0), scattered(x, 0.5, 1)])
                    self.terminal = self.obstacle.at_horizon(self.terminal, self.horizon, cloud)
        if self.control is not None:
            x = x if self.walls is not None else torch.stack([x, scattered(x, 0.1, 0)], 1).flatten(0, 1)
            with quietly(), torch.enable_grad():
                g = self.g(leaf := x.clone().requires_grad_())
                du = torch.autograd.grad(g.sum(), leaf, materialize_grads=True)[0] if g.requires_grad else 0 * x
            self.control.calibrate(torch.linspace(0, self.horizon or 0.0, len(x), dtype=x.dtype), x, du)

    @property
    def solved(self) -> "Problem":
        """What the solver works on: the problem itself, or one with a further coordinate for each parameter."""
        return self._extended or self

    @property
    def moving(self) -> int:
        """The number of coordinates that are not parameters. They come first."""
        return self.dim - self.passive

    @property
    def has_breaks(self) -> bool:
        """Whether a date or an obstacle changes u along a path."""
        return self.calendar is not None or self.obstacle is not None

    def exact_faces(self, x: Tensor) -> Faces:
        """The faces on which a network takes the boundary data by construction."""
        return [] if self.absorbing is None or self.has_breaks else self.absorbing.faces(x)

    def _set_geometry(self, region: Any, domain: Any, boundary: Any) -> None:
        if callable(domain):
            domain = SignedDistance(domain)
        if domain is not None and not isinstance(domain, Domain):
            given = "regions." * isinstance(domain, Region) + repr(domain)
            raise ProblemError(f"`domain` must come from ismart_dist.domains or be a signed distance, not {given}.")
        self.domain: Domain | None = domain
        self.walls: Bounded | None = domain if isinstance(domain, Bounded) else None
        """The domain, if it has a boundary."""
        self.absorbing: Bounded | None = None if isinstance(boundary, Reflecting) else self.walls
        """The domain, if it has Dirichlet data."""
        if self.walls is not None and boundary is None:
            raise ProblemError("`domain` has a boundary but no data on it. Add boundary=lambda x: ..., or a number.")
        if self.walls is None and boundary is not None:
            raise ProblemError("`boundary` needs a `domain` with a boundary, such as domains.Ball(1.0).")
        self.region: Region = region if region is not None else domain or Gaussian()
        if not isinstance(self.region, Region):
            raise ProblemError(f"`region` must come from ismart_dist.regions, as regions.Point(x), not {region!r}.")
        for shape in (domain, region):
            if shape is not None:
                shape.check(self.dim)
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
        )

    def _probe_data(self, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Probe g and the boundary data, and return plausible (t, x, u, ∇u) at B ≠ d points."""
        rows = 5 if self.dim == 3 else 3
        x = self.region.sample(rows, self.dim, dtype=torch.float64).to(dtype)
        t = torch.linspace(0.1, 0.9, rows, dtype=dtype) * (self.horizon or 0.0)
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

    def _check_periodic(self, torus: Torus, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> None:
        turns = torch.randint(-1, 3, x.shape, generator=torch.Generator().manual_seed(0))
        here = self._values(t, x, u, du)
        there = self._values(t, x + turns * like(torus.period, x), u, du)
        for name in here:
            if (here[name] - there[name]).norm() > 1e-3 * here[name].norm() + 1e-5:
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
                parts["boundary"] = lambda t, x, u, du: wall.flux.per_row(walls.project(x), t=t)
                parts["boundary.rate"] = lambda t, x, u, du: wall.rate.per_row(walls.project(x), t=t)
        if (calendar := self.calendar) is not None and calendar.events:
            parts["events"] = lambda t, x, u, du: calendar.before(
                calendar.period(t).clamp(max=len(calendar.dates) - 1), x, u, calendar.events[::-1]
            )
        if (obstacle := self.obstacle) is not None:
            parts["stopping"] = lambda t, x, u, du: obstacle.sign * obstacle.payoff(t, x)
        if (control := self.control) is not None:
            parts["control"] = lambda t, x, u, du: self.under_control(t, x, du, control.some_controls(x))
        if (jumps := self.jumps) is not None:
            parts["jumps.rate"] = lambda t, x, u, du: jumps.rate(t, x)
            parts["jumps.displacement"] = lambda t, x, u, du: jumps.draw(t, x, torch.Generator().manual_seed(0))
        return parts

    def under_control(self, t: Tensor, x: Tensor, du: Tensor, a: Tensor) -> Tensor:
        """One number for each row that changes with the drift, the diffusion or the cost under the control `a`."""
        assert self.control is not None
        spread = self.diffusion.variance_along(self.diffusion.at(t, x, None, a), du)
        return self.control.objective(t, x, du, None)(a) + spread

    def _values(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> dict[str, Tensor]:
        return {name: part(t, x, u, du) for name, part in self.parts().items() if name != "jumps.displacement"}

    @plain_modes()
    def fingerprint(self) -> Fingerprint:
        """Values of each part at fixed points, and its integrals along fixed lines."""
        if self._extended is not None:
            return self._extended.fingerprint() | {
                f"parameter {name}": list(ends) for name, ends in self.parameters.items()
            }
        with quietly():
            t, x, u, du = self._probe_data(torch.float64)
            sample = partial(self.region.sample, dim=self.dim, dtype=x.dtype)
            lines = Lines(sample, self.horizon or 0.0, float(u.abs().mean()), self.diffusion.entries)
            region = signed_sum(sample(max(1, min(4096, NUMBERS // self.dim))))
            marks = {"region" + LINES: [float(signed_sum(region[None])), float(region.abs().sum())]}
            for rule in [] if self.calendar is None else self.calendar.rules:
                marks[rule.value.name.partition(".")[0] + " dates"] = rule.times[rule.applies].tolist()
            if self.control is not None:
                ends = torch.stack([self.control.minimiser.low, self.control.minimiser.high])
                marks["control bounds"] = [self.control.size, *signed_sum(ends.atan()).tolist()]
            return self._marks_at_points(t, x, u, du) | marks | lines.marks(self.parts())

    def _marks_at_points(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Fingerprint:
        """The whole fingerprint of formats 1 and 2, so no number here may change."""
        # Points beside the region too, since a Point shows nothing of a function's shape.
        wave = torch.arange(1, x.numel() + 1, dtype=x.dtype).view_as(x).square().sin()
        scale = x.abs() + x.abs().mean() + (x == 0).all()
        beside = torch.cat([x + size * scale * wave for size in (0.0, 0.05, 0.4)] + [0.5 * x, 2 * x])
        values = self._values(t.repeat(5), beside, u.repeat(5), du.repeat(5, 1)) | {"region": x}
        if self.jumps is not None:
            values["jumps.displacement"] = self.jumps.draw(t, x, torch.Generator().manual_seed(0))
        weights = torch.linspace(1, 2, self.dim, dtype=x.dtype)
        rows = {k: (v * weights).mean(-1) if v.ndim == 2 else v for k, v in values.items()}
        marks = {name: row.nan_to_num(0.0, 0.0, 0.0).tolist() for name, row in rows.items()}
        return {"dim": [self.dim], "horizon": [self.horizon or 0.0], **marks}

    def captures_graph(self) -> bool:
        """Whether a function reads a tensor that autograd follows, such as the weights of a module."""
        point = [part.detach() for part in self._probe_data()]
        with torch.enable_grad():
            return any(value.requires_grad for value in self._values(*point).values())

    @property
    def _along_paths(self) -> list[Coefficient]:
        """The coefficients that act at all times."""
        found = [self.source, self.diffusion.coefficient, self.drift, self.boundary]
        found += [] if self.jumps is None else [self.jumps.intensity]
        found += [] if self.reflection is None else [self.reflection.flux, self.reflection.rate]
        return found + ([] if self.control is None else [self.control.cost])

    @property
    def coefficients(self) -> list[Coefficient]:
        found = [self.terminal, *self._along_paths] + ([] if self.jumps is None else [self.jumps.displacement])
        found += [] if self.calendar is None else [rule.value for rule in self.calendar.events]
        return found + ([] if self.obstacle is None else [self.obstacle.coefficient])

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

    def g(self, x: Tensor, within: Context = nullcontext) -> Tensor:
        """The terminal data, (B,)."""
        return self.terminal.per_row(x, within=within)

    def b(self, t: Tensor, x: Tensor) -> Tensor:
        """The boundary data, (B,)."""
        return self.boundary.per_row(x, t=t)

    def f(self, t: Tensor, x: Tensor, u: Tensor | None, du: Tensor | None) -> Tensor:
        """The source, (B,)."""
        return self.source.per_row(x, t=t, u=u, du=du)

    def net_source(self, t: Tensor, x: Tensor, u: Tensor | None, du: Tensor | None, a: Tensor | None = None) -> Tensor:
        """The source less the running cost of the control `a`, if there is a control."""
        source = self.f(t, x, u, du)
        return source if self.control is None else source - self.control.cost.per_row(x, t=t, a=a)

    def mu(
        self, t: Tensor, x: Tensor, u: Tensor | None = None, du: Tensor | None = None, a: Tensor | None = None
    ) -> Tensor:
        """The drift, as a (B, d) view. Without `a`, a control rests at the centre of its bounds."""
        return as_drift(self.drift, self.drift(x, t=t, u=u, du=du, a=a), x)

    def __repr__(self) -> str:
        time = "" if self.horizon is None else "∂t u + "
        span = "stationary" if self.horizon is None else f"T = {self.horizon:g}"
        rows: dict[str, Any] = {"drift μ": self.drift, "diffusion σ": self.diffusion, "source f": self.source}
        rows |= {
            "terminal g": self.horizon and self.terminal,
            "boundary": self.reflection or (self.walls and self.boundary),
        }
        rows |= {"domain": self.domain, "jumps": self.jumps, "dates": self.calendar, "stopping": self.obstacle}
        ranges = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in self.parameters.items())
        rows |= {"control": self.control, "parameters": ranges or None, "region": self.region}
        lines = [f"  {name:<12} {value}" for name, value in rows.items() if value is not None]
        return "\n".join([f"Problem: {time}μ·∇u + ½Tr(σσᵀ∇²u) = f, d = {self.dim}, {span}", *lines])
