"""From profiles in one dimension to equations in many: along an index, along the radius, and as sums and products."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .dice import Dice
from .formulas import DU, A, T, Term, U, X, column, equals, put, symbols_of
from .parts import FASTEST, boxed, draw_mixing, normals, point_count
from .profiles import KINDS, ORIGIN, Profile, Use, draw_profile
from .statement import Domain, Equation, Mixing, Statement


def _box_domain(profile: Profile) -> Domain | None:
    if profile.walls == "periodic":
        return Domain("torus", high=math.tau)
    return Domain("box", *profile.interval) if math.isfinite(profile.interval[0]) else None


def _in_box(dice: Dice, dim: int, profile: Profile) -> dict[str, Term]:
    """The geometry of a statement in which every coordinate lies in the profile's interval."""
    ends = (0.0, math.tau) if profile.walls == "periodic" else profile.span
    return boxed(dice, dim, *ends) | {
        "domain": _box_domain(profile),
        "fills_domain": math.isfinite(profile.interval[1]),
    }


def _jump(profile: Profile, columns: int) -> Term:
    law = profile.equation.jump
    return None if law is None else law[0] + law[1] * normals(columns)


def _direction(dice: Dice, dim: int) -> Tensor:
    kind = dice.choose("direction", {"mean": 2.0, "dense direction": 3.0, "few coordinates": 1.0})
    sizes = dice.uniform("sizes", 0.5, 1.5, dim)
    if kind == "few coordinates":
        sizes = sizes * (dice.uniform("chosen", 0, 1, dim).argsort() < dice.count("how many", 1, min(3, dim - 1)))
    if kind == "mean" and dice.has("alike", 0.5):
        sizes = torch.ones_like(sizes)
    return torch.nn.functional.normalize(sizes * (1 if kind == "mean" else dice.signs("signs", dim)), dim=0)


def _across(dice: Dice, w: Tensor) -> Term:
    """A drift at right angles to w, which moves paths and leaves u as it is."""
    dim, rest = len(w), X - column(X @ w) * w
    kind = dice.ranked("across", {"none": 2.0, "pull": 2.0, "waves": 1.0, "stiff": 1.0})[0]
    if kind == "none" or "alike" in dice.features:
        return 0.0
    if kind == "stiff":
        dice.note(kind)
    pull = dice.decades("pulls", 0.3, FASTEST if kind == "stiff" else 1.5, dim)
    force = pull * ((2 * X.roll(1, 1)).sin() - rest if kind == "waves" else -rest)
    return force - column(force @ w) * w


def line(dice: Dice, dim: int) -> Statement:
    """The profile itself."""
    profile = draw_profile(dice, Use(1))
    equation = _along(profile, torch.ones(1, dtype=torch.float64), X[:, 0], many_controls=False)
    return Statement(equation, lambda t, x, level: profile(t, x[:, 0], level), **_in_box(dice, 1, profile))


def _along(profile: Profile, w: Tensor, y: Term, many_controls: bool) -> Equation:
    """The equation of u(x) = profile(y) for y = w·x with ‖w‖ = 1, if the noise of y has a variance of one.

    With a control for each coordinate, the i-th has the share w_i² in the drift of y and in the cost.
    """
    own = profile.equation
    many = many_controls and "a" in symbols_of(own.drift)
    equation = profile.whole.put(x=y, a=A[:, 0], square=(DU**2).sum(-1))
    drift, cost = column(equation.drift) * w, equation.cost
    if many:
        drift, cost = (column(put(own.drift, x=y, a=0.0)) + A) * w, 0.0 if equals(cost, 0) else own.cost @ w**2
    jump = None if own.jump is None else _jump(profile, 1) * w
    controls = len(w) if many else own.controls
    return replace(equation, drift=drift, noise=column(equation.noise), cost=cost, jump=jump, controls=controls)


def index(dice: Dice, dim: int) -> Statement:
    """u depends on w·x alone, while paths move in all directions. Walls are planes, and a torus has unlike periods."""
    profile, w, mixing = draw_profile(dice, Use(dim)), _direction(dice, dim), draw_mixing(dice, dim)
    size = float(mixing.variance_along(w)) ** 0.5
    if size < 0.3:  # the noise nearly misses w
        mixing, size = Mixing(), 1.0
    mixing = Mixing(*(None if part is None else part / size for part in (mixing.own, mixing.shared)))
    equation = _along(profile, w, y := X @ w, dice.chance("many controls", 0.5))

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        return profile(t, x @ w, level)

    if profile.walls == "periodic":
        period = math.tau / w.abs().where(w != 0, 1.0)
        torus, place = Domain("torus", high=period), boxed(dice, dim, 0.0, period)
        return Statement(equation, solution, mixing=mixing, domain=torus, fills_domain=True, **place)
    equation, place = replace(equation, drift=equation.drift + _across(dice, w)), boxed(dice, dim)
    low, high = profile.interval
    if math.isfinite(low):
        cloud, along = place["cloud"], dice.uniform("along", *profile.span, point_count(dim))
        distance = (low - y).maximum(y - high) if math.isfinite(high) else low - y
        place = {"cloud": cloud + (along - cloud @ w)[:, None] * w, "domain": Domain("distance", distance=distance)}
    return Statement(equation, solution, mixing=mixing, **place)


def radial(dice: Dice, dim: int) -> Statement:
    """u depends on ‖x‖ alone, in all of space, in a ball or in a shell."""
    profile, radius = draw_profile(dice, Use(dim, radial=True)), ((X**2).sum(-1) + ORIGIN**2).sqrt()
    equation = replace(profile.whole, drift=profile.equation.drift / X).put(x=radius, a=A[:, 0], square=(DU**2).sum(-1))
    equation = replace(equation, drift=column(equation.drift) * X, noise=column(equation.noise))

    def solution(t: float, x: Tensor, level: int) -> Tensor:
        return profile(t, put(radius, x=x), level)

    (inner, outer), count = profile.interval, point_count(dim)
    if math.isinf(outer):
        return Statement(equation, solution, **boxed(dice, dim))
    # As a region, a ball has half of its points at a uniform radius, and half uniform in its volume.
    inner, share = inner * (inner != ORIGIN), dice.uniform("radii", 0, 1, count)
    hollow = (inner / outer) ** dim
    radii = outer * (hollow + share * (1 - hollow)) ** (1 / dim)
    radii[::2] = inner + share[::2] * (outer - inner)
    cloud = radii[:, None] * torch.nn.functional.normalize(dice.normal("directions", count, dim))
    return Statement(equation, solution, cloud, domain=Domain("shell", inner, outer), fills_domain=True)


def _coordinates(dice: Dice, use: Use) -> tuple[Profile, Callable[[float, Tensor, int], Tensor]]:
    """The profile whose numbers are vectors, with t as a column; and the value of each coordinate's profile."""
    kinds = torch.arange(use.dim) % (1 if dice.has("alike", 0.3) else KINDS)
    profiles = [draw_profile(dice, use, kind) for kind in range(int(kinds.max()) + 1)]
    places = kinds.argsort(stable=True).argsort()

    def values(t: float, x: Tensor, level: int) -> Tensor:
        return torch.cat([own(t, x[:, kinds == kind], level) for kind, own in enumerate(profiles)], 1)[:, places]

    every = draw_profile(dice, use, kinds if len(profiles) > 1 else 0)
    return replace(every, equation=every.equation.put(t=T[:, None])), values


def summed(dice: Dice, dim: int) -> Statement:
    """u = Σ w_i v_i(x_i). Only the law of each coordinate matters, so noise may be correlated and jumps common."""
    profile, values = _coordinates(dice, Use(dim, additive=True))
    own, total = profile.equation, dim ** -float(dice.has("mean", 0.5))
    weights = total * (torch.ones(dim).double() if "alike" in dice.features else dice.uniform("weights", 0.4, 1.6, dim))

    def added(term: Term) -> Term:
        """Of what is left of a term without u."""
        term = put(term, u=0.0, square=(DU / weights) ** 2)
        return 0.0 if equals(term, 0) else term @ weights

    equation = replace(
        own.mapped(added, "terminal", "cost").mapped(lambda event: U + added(event), "event"),
        source=profile.rate * U + added(own.source - profile.running),
        jump=_jump(profile, dim),
        controls=own.controls * dim,
    )
    mixing, place = draw_mixing(dice, dim), _in_box(dice, dim, profile)
    return Statement(equation, lambda t, x, level: values(t, x, level) @ weights, mixing=mixing, **place)


def product(dice: Dice, dim: int) -> Statement:
    """u = Π v_i(x_i), for independent coordinates."""
    profile, values = _coordinates(dice, Use(dim, multiplicative=True))
    own, rate = profile.equation, profile.rate
    equation = replace(
        own.mapped(lambda factor: factor.prod(-1), "terminal"),
        event=None if own.event is None else U * put(own.event, u=1.0).prod(-1),
        source=U * (rate * dim if isinstance(rate, float) else rate.sum(-1)) + own.source,
    )
    return Statement(equation, lambda t, x, level: values(t, x, level).prod(-1), **_in_box(dice, dim, profile))
