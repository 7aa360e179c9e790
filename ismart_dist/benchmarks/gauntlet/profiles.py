"""The core in one dimension: a mix of dynamics, nonlinearity, control, walls, dates, stopping and jumps.

Its terms act entry by entry, so they serve for the nodes of a grid, for an index (B,) and for all coordinates (B, d).
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..grids import End, GridEquation, JumpTerm, Timed
from .dice import PLAIN, Dice
from .formulas import DU, A, Formula, T, Term, U, X, put
from .parts import FASTEST, HALF_WIDTH, draw_horizon, is_long
from .statement import Equation

SQUARE: Term = Formula("square")
"""|∇u|²."""
D2U: Term = Formula("d2u")
KINDS = 3
"""Unlike coordinates share this many profiles, each with numbers of its own."""
TRUSTED = 6.0
"""How far from its centre a profile is a reference. Its grid reaches much further."""
ORIGIN = 1e-4
"""The least radius on a grid. An interval that begins there has no wall at that end."""
LARGEST_PERIODIC = 300
"""On a larger torus an index has so many periods that float32 loses its phase."""
FEW = 4
"""The most coordinates of a product that each lose paths. Of more, hardly a path would outlive them all."""


@dataclass(frozen=True)
class Use:
    """What a lift needs of its profile, to be exact."""

    dim: int
    additive: bool = False
    """u is a sum of profiles."""
    multiplicative: bool = False
    """u is a product of profiles."""
    radial: bool = False
    """The profile's variable is ‖x‖."""


@dataclass(frozen=True)
class Profile:
    equation: Equation
    """Its source may hold `SQUARE`, and lacks rate·u − running. Its `jump` is a normal law's mean and spread."""
    rate: Term
    running: Term
    best: Term
    """The best control, from `DU` and `D2U`."""
    walls: str
    interval: tuple[float, float]
    centre: float
    turns: int
    """d − 1 if the variable is a radius, for that term of the Laplacian; else zero."""
    steps: tuple[float, ...]
    """The times at which a coefficient steps."""
    grids: dict[int, GridEquation] = field(default_factory=dict)
    """By level, each of which keeps what it has solved."""

    @property
    def whole(self) -> Equation:
        return replace(self.equation, source=self.rate * U + self.equation.source - self.running)

    @property
    def span(self) -> tuple[float, float]:
        """The part of the interval that is of interest."""
        low, high = self.interval
        return low if math.isfinite(low) else -HALF_WIDTH, high if math.isfinite(high) else HALF_WIDTH

    def __call__(self, t: float, y: Tensor, level: int) -> Tensor:
        if level not in self.grids:
            self.grids[level] = self._on_grid(level)
        inside = (y >= self.interval[0] - 1e-6) & (y <= self.interval[1] + 1e-6) & ((y - self.centre).abs() <= TRUSTED)
        return self.grids[level](t, y).where(inside | (self.walls == "periodic"), torch.nan)

    def _on_grid(self, level: int) -> GridEquation:
        equation = self.equation
        reach = (40.0 if is_long(equation.horizon) else 12.0) * (1 + level / 4)
        ends = np.clip(np.subtract(self.interval, self.centre), -reach, reach)
        stretch = 20.0 if self.walls == "periodic" else 1.5  # cells are even within this distance, and then grow
        first, last = np.arcsinh(ends / stretch)
        grid = self.centre + stretch * np.sinh(np.linspace(first, last, 800 * 2**level + 1))
        drift = equation.drift + self.turns * equation.noise**2 / 2 / X
        terms = drift * DU + equation.noise**2 / 2 * D2U + equation.cost - equation.source - self.rate * U
        terms = put(terms, a=self.best, square=DU**2)
        wall = End(_timed(equation.boundary), equation.robin, _timed(equation.flux))
        low, high = (wall if math.isfinite(end) and end != ORIGIN else End() for end in self.interval)
        payoff = None if equation.payoff is None else lambda y: put(equation.payoff, x=y)
        dates: list[Any] = [(time, None) for time in self.steps]
        dates += [(date, lambda y, u: u.maximum(put(equation.payoff, x=y))) for date in equation.exercise_dates or ()]
        dates += [(date, lambda y, u: put(equation.event, x=y, u=u)) for date in equation.event_dates]
        return GridEquation(
            grid,
            equation.horizon,
            None if equation.horizon is None else lambda y: put(equation.terminal, x=y),
            lambda t, y, u, du, d2u: put(terms, t=y.new_tensor(t), x=y, u=u, du=du, d2u=d2u),
            None if self.walls == "periodic" else (low, high),
            payoff if equation.exercise_dates is None else None,
            dates,
            self._jump_term(level),
            lambda y: torch.zeros_like(y) + put(self.running, x=y),
            60 * 2**level,
        )

    def _jump_term(self, level: int) -> JumpTerm | None:
        if self.equation.jump is None or (rate := _timed(self.equation.jump_rate)) is None:
            return None
        (mean, spread), z = map(float, self.equation.jump), np.linspace(-5, 5, 30 * (level + 1) + 1)
        return JumpTerm(rate, mean + spread * z, np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum())


def _timed(term: Term) -> Timed | None:
    return None if term is None else lambda t, y: torch.zeros_like(y) + put(term, t=y.new_tensor(t), x=y)


class _Drawing:
    """One profile, part by part. Choices are the same for every `kind`; numbers differ, unless they are `common`."""

    def __init__(self, dice: Dice, use: Use, kind: int | Tensor) -> None:
        self.dice, self.use, self.kind = dice, use, kind
        self.alone = not (use.additive or use.multiplicative)
        """Whether u is the profile itself, so that the equation may be nonlinear in u."""
        self.horizon = draw_horizon(dice, 1.0, 1.2 * (not use.multiplicative), 2.0 * (not use.multiplicative))
        self.pace = 1 / min(self.horizon or 1.0, 1.0)
        """The rate of something that should happen about once within a short horizon."""
        self.centre = use.dim**0.5 if use.radial else 0.0
        self.walls, self.interval = self._walls()
        self.y, self.gain = X, 1.0
        """The argument of the coefficients, and the factor on the drift. They make both smooth in the lifted space."""
        if self.walls == "periodic":
            self.y = HALF_WIDTH * X.sin()
        if use.radial:
            self.y, self.gain = (X**2 - use.dim) / (2 * self.centre), X / self.centre

    def number(self, name: str, low: float, high: float) -> Tensor:
        return self.dice.uniform(name, low, high, KINDS)[self.kind]

    def wave(self, name: str) -> Term:
        return (self.number(f"{name} number", 0.7, 2.0) * self.y + self.number(f"{name} phase", 0, math.tau)).sin()

    def _walls(self) -> tuple[str, tuple[float, float]]:
        dice, use = self.dice, self.use
        absorbs = self.alone or (use.multiplicative and use.dim <= FEW)
        weights = {"absorbing": 2.0 * absorbs, "reflecting": 1.5, "Robin": 1.0 * (not use.additive)}
        repeats = not use.radial and (use.dim <= LARGEST_PERIODIC or not self.alone)
        walls = dice.choose("walls", {PLAIN: 6.0, "periodic": 1.0 * repeats} | weights)
        if walls == "periodic":
            return walls, (-math.pi, math.pi)
        if walls == PLAIN:
            return walls, (ORIGIN if use.radial else -math.inf, math.inf)
        low, high = -dice.uniform("low wall", 0.7, 1.6), dice.uniform("high wall", 0.7, 1.6)
        if not use.radial:
            return walls, (low, math.inf if dice.chance("one wall", 0.3) else high)
        is_ball = use.dim <= 16 and dice.chance("ball", 0.6)  # the centre of a larger one is beyond `TRUSTED`
        return walls, (ORIGIN if is_ball else max(self.centre + low, 0.4), self.centre + high)

    def data(self, name: str, may_jump: bool, may_be_steep: bool) -> Term:
        """A function of size one that is bounded below."""
        dice, y = self.dice, self.y - self.number(f"{name} place", -0.6, 0.6)
        y = y * dice.signs(f"{name} side", 1)[0]
        width = self.number(f"{name} width", 0.4, 1.0)
        bowl = y**2 / 2 if may_be_steep else 2 * (y**2 / 4).tanh()
        shapes = {
            "smooth data": [self.wave(name), (y / width * 2).tanh(), 1.5 * (-((y / width) ** 2)).exp(), bowl],
            "kinked data": [y.relu(), y.abs(), (1 - y.abs() / (2 * width)).relu(), y.clamp(-0.5, 0.5) * 2],
            "discontinuous data": [y > 0, 1 - (y.abs() > width), (y > 0) * (0.5 + y / 2)],
        }
        weights = {"smooth data": 3.0, "kinked data": 2.5, "discontinuous data": 1.5 * may_jump}
        options = shapes[dice.choose(name, weights)]
        return options[int(dice.uniform(f"{name} shape", 0, len(options)))]

    def drift(self) -> tuple[str, Term]:
        closed = self.walls == "periodic"
        weights = {PLAIN: 3.0, "reverting": 3.0, "rough drift": 1.0, "stiff": 1.5, "unstable": 1.0 * (not closed)}
        kind = self.dice.choose("drift", weights)
        if kind == PLAIN:
            return kind, self.number("speed", -0.7, 0.7) if self.dice.chance("moves", 0.6) else 0.0
        if kind == "rough drift":
            return kind, self.number("force", 1, 3) * (self.number("ripples", 3, 8) * self.y).sin()
        if kind == "unstable":  # paths spread by up to e², or more slowly than the discount makes up for
            growth = self.number("growth", 0.5, 1) * (0.1 if self.horizon is None else 2 / self.horizon)
            # With the gain of a radius it must still grow linearly, or paths would reach infinity.
            return kind, growth * self.y / ((1 + self.gain**2) / 2)
        if kind == "reverting":
            return kind, -self.number("pull", 0.3, 1.5) * self.y
        if self.use.additive and self.use.dim > 1 and not closed and self.dice.chance("fast and slow", 0.5):
            return kind, -torch.tensor([0.5, FASTEST**0.5, FASTEST], dtype=torch.float64)[self.kind] * self.y
        return kind, self.number("depth", 2, 12) * self.y * (1 - self.y**2)

    def noise(self, may_use_u: bool) -> tuple[str, Term]:
        weights = {PLAIN: 5.0, "small noise": 1.0, "noise of x": 2.0, "degenerate noise": 0.7}
        kind = self.dice.choose("noise", weights | {"noise of u": 2.0 * (may_use_u and not self.use.radial)})
        factors = {
            "small noise": 0.15,
            "noise of x": 1 + 0.5 * self.wave("noise"),
            "degenerate noise": (self.y - self.number("still point", -0.5, 0.5)).tanh(),
            "noise of u": 1 + 0.5 * (2 * U - 0.5).tanh(),
        }
        return kind, self.number("noise size", 0.5, 1.1) * factors.get(kind, 1.0)

    def controlled(self, equation: Equation, kind: str) -> tuple[Equation, Term]:
        """With a control, and the best one."""
        equation = replace(equation, controls=1)
        if kind == "controlled noise":
            bounds = (self.dice.uniform("least noise", 0.3, 0.7), 1.0)
            return replace(equation, noise=equation.noise * A, bounds=bounds), 1 + (bounds[0] - 1) * (D2U > 0)
        low, high = -self.dice.uniform("low bound", 0.2, 1.0), self.dice.uniform("high bound", 0.2, 1.0)
        equation = replace(equation, drift=equation.drift + A * self.gain, bounds=(low, high))
        if kind == "bang-bang control":
            return equation, high + (low - high) * (DU * self.gain > 0)
        price = self.number("price", 0.2, 1.2)
        equation, best = replace(equation, cost=price / 2 * A**2), -DU * self.gain / price
        return (
            (equation, best.clamp(low, high)) if kind == "bounded control" else (replace(equation, bounds=None), best)
        )

    def reaction(self) -> Term:
        strength = self.dice.decades("reaction strength", 0.5, 6.0)
        if self.use.multiplicative:  # Gompertz's law is the one reaction that a product keeps
            return strength / 4 * U * U.clamp(1e-12).log()
        if self.horizon is None:  # one that grows with u, or the solution is not unique
            return strength * U**3
        laws = [U**3 - U, U * (U - 0.3) * (U - 1), (2 * U).sin() / 2, U * (1 - U).clamp(0, 1)]
        return strength * laws[int(self.dice.uniform("reaction law", 0, len(laws)))]

    def in_time(self) -> tuple[Term, tuple[float, ...]]:
        """A drift that varies in time, and the times at which it steps."""
        assert self.horizon is not None
        kind = self.dice.choose("time", {PLAIN: 8.0, "seasons": 1.0, "pulse": 0.7})
        if kind == "seasons":
            return (self.dice.uniform("cycles", 1, 4) * math.tau / self.horizon * T).cos(), ()
        if kind == "pulse":
            start, length = self.dice.uniform("start", 0.2, 0.8), self.dice.decades("length", 0.005, 0.1)
            start, end = start * self.horizon, (start + length) * self.horizon
            return 0.5 / (end - start) * ((T - start > 0) - (T - end > 0)), (start, end)
        return 0.0, ()

    def dates(self, name: str) -> tuple[float, ...]:
        assert self.horizon is not None
        count, shift = self.dice.count(f"{name} count", 1, 50), self.dice.uniform(f"{name} shift", 0.2, 0.8)
        return tuple(self.horizon * (index + shift) / count for index in range(count))

    def with_events(self, equation: Equation) -> Equation:
        dates, barrier = self.dates("events"), self.number("barrier", -1.6, -0.8)
        rules = {
            "coupon": U + (self.y > barrier + 1) / len(dates),
            "knock-out": U * (self.y > barrier),
            "autocall": U + (self.y > -barrier) * (0.8 - U),
        }
        weights = {"coupon": not self.use.multiplicative, "knock-out": not self.use.additive, "autocall": self.alone}
        return replace(equation, event=rules[self.dice.ranked("event", weights)[0]], event_dates=dates)

    def with_walls(self, equation: Equation) -> Equation:
        given = self.alone and self.dice.chance("data on walls", 0.6)
        data = 0.3 + 0.5 * self.wave("wall") if given else 0.0
        if given and self.horizon is not None and self.dice.chance("walls vary", 0.4):
            data = data * (0.5 + T / self.horizon)
        if self.walls == "absorbing":  # a holder would stop just inside a wall that paid less than the payoff
            return replace(equation, boundary=data if equation.payoff is None else equation.payoff)
        robin = self.dice.decades("robin", 0.3, 5.0) / (self.use.dim if self.use.multiplicative else 1)
        if self.walls in ("reflecting", "Robin"):
            return replace(equation, flux=data, robin=robin if self.walls == "Robin" else 0.0)
        return equation

    def profile(self) -> Profile:
        dice, use, horizon, alone = self.dice, self.use, self.horizon, self.alone
        steers = float(not use.multiplicative)
        weights = {PLAIN: 4.0, "Hamiltonian": 1.5 * steers, "reaction": 2.0 * (not use.additive)}
        weights |= {"drift of u": 1.2 * (alone and horizon is not None)}
        controls = {"free control": 1.0, "bounded control": 1.3, "bang-bang control": 0.6}
        controls = {name: weight * steers for name, weight in controls.items()}
        controls["controlled noise"] = 0.7 * steers * (not use.radial)
        nonlinear = dice.choose("nonlinearity", weights | controls)
        stops = alone and dice.chance("stops", 0.25)
        # Under a drift of u, a parabola would bring values in from infinity at once.
        data = self.data("data", may_jump=not stops, may_be_steep=nonlinear != "drift of u")
        if use.multiplicative:
            data = ((data - 0.5) / max(1.3, use.dim**0.5)).exp()

        drift_kind, drift = self.drift()
        noise_kind, noise = self.noise(alone and horizon is not None and nonlinear not in controls)
        varying, steps = (0.0, ()) if horizon is None else self.in_time()
        drift = (drift + varying - (U if nonlinear == "drift of u" else 0.0)) * self.gain
        if use.radial:  # this keeps ‖x‖ near √d
            drift = drift - noise**2 / 2 * X

        # Paths that leave soon need no discount. Over a long horizon u forgets g, so a running cost gives it a shape.
        leaves = self.walls in ("absorbing", "Robin") and math.isfinite(self.interval[1]) and not use.radial
        leaves = leaves and drift_kind == PLAIN and noise_kind in (PLAIN, "noise of x") and nonlinear == PLAIN
        rate: Term = 0.0
        if (horizon is None and not leaves) or dice.has("discount", 0.4):
            rate = dice.uniform("rate", 0.3, 1.0) / max(1.0, (horizon or 0.0) / 2)
            if not use.additive and dice.has("potential", 0.4):
                rate = rate * (1 + 0.7 * self.wave("potential"))
            rate = rate / use.dim if use.multiplicative else rate
        running: Term = 0.0
        if horizon is None:
            running = 0.2 * self.wave("cost") if stops else data
        elif not use.multiplicative and dice.has("running cost", 0.9 if is_long(horizon) else 0.25):
            running = self.wave("cost") * (0.2 if stops else 1.0)
        source = self.reaction() if nonlinear == "reaction" else 0.0
        if nonlinear == "Hamiltonian":
            law = SQUARE / 2 if dice.chance("quadratic", 0.7) else (SQUARE + 0.1).sqrt() / 2
            source = self.number("strength", 0.5, 3.0) * law

        equation, best = Equation(horizon, None if horizon is None else data, drift, noise, source), None
        if nonlinear in controls:
            equation, best = self.controlled(equation, nonlinear)
        if stops:
            on_dates = horizon is not None and dice.chance("on dates", 0.4)
            dice.note("stopping on dates" if on_dates else "stopping")
            equation = replace(equation, payoff=data, exercise_dates=self.dates("exercise") if on_dates else None)
        if horizon is not None and (steers or use.dim <= FEW) and dice.has("events", 0.18):
            equation = self.with_events(equation)
        # The manual does not say where a jump through a reflecting wall lands.
        if self.walls not in ("reflecting", "Robin") and steers and not use.radial and dice.has("jumps", 0.25):
            often = dice.decades("jump rate", 0.3, 3.0) * self.pace
            if alone and dice.chance("rate of x", 0.3):
                often = often * (1 + 0.8 * self.wave("jumps"))
            law = (self.number("jump mean", -0.4, 0.4), self.number("jump spread", 0.1, 0.6))
            equation = replace(equation, jump=law, jump_rate=often)
        turns = (use.dim - 1) * use.radial
        equation = self.with_walls(equation)
        return Profile(equation, rate, running, best, self.walls, self.interval, self.centre, turns, steps)


def draw_profile(dice: Dice, use: Use, kind: int | Tensor = 0) -> Profile:
    """`kind` is one of `KINDS` or, for a profile whose numbers are vectors, one for each coordinate."""
    return _Drawing(dice, use, kind).profile()
