"""Changes of variable. Each turns a statement into another that is solved by the same function in disguise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .dice import PLAIN, Dice
from .formulas import DU, A, Formula, T, Term, U, X, column, equals, put
from .parts import LARGEST_DENSE
from .statement import Domain, Equation, Mixing, Statement

VALUES = ("terminal", "boundary", "payoff", "event")
"""The parts of an equation that are values of u."""


@dataclass(frozen=True)
class Moved:
    """A statement in new coordinates."""

    statement: Statement
    back: Term = X
    """The core's coordinates, as a formula in the new ones."""
    is_positive: bool = False
    """Whether every coordinate must be positive."""
    unit: Term = 1.0


def _moved(old: Moved, equation: Equation, there: Term, back: Term, **others: Term) -> Moved:
    """`there` gives the new coordinates from the old ones, and `back` the old from the new."""
    before = old.statement
    statement = replace(
        before,
        equation=equation,
        solution=lambda t, x, level: before.solution(t, put(back, x=x), level),
        cloud=put(there, x=before.cloud),
        **others,
    )
    return replace(old, statement=statement, back=put(old.back, x=back))


def _entry_by_entry(old: Moved, equation: Equation, there: Term, back: Term) -> Moved:
    """For a map that increases in each coordinate."""
    box, domain = old.statement.box, old.statement.domain
    if domain is not None and domain.kind == "box":
        ends = (put(there, x=torch.as_tensor(end, dtype=torch.float64)) for end in (domain.low, domain.high))
        domain = Domain("box", *ends)
    return _moved(old, equation, there, back, box=box and tuple(put(there, x=end) for end in box), domain=domain)


def rotated(old: Moved, axes: Tensor) -> Moved:
    """x = axes·z, for a constant noise and no domain. The box stays as it is, since it has about the same spread."""
    before, dim = old.statement, len(axes)
    equation = before.equation.put(x=X @ axes, du=DU @ axes)

    def turned(vector: Term) -> Term:
        if not isinstance(vector, Formula):
            return 0.0 if equals(vector, 0) else axes @ (vector + axes.new_zeros(dim))
        return vector.expand(-1, dim) @ axes.T

    rows = torch.as_tensor(equation.noise, dtype=torch.float64).reshape(-1, 1)
    mixing = Mixing() if equals(rows, 0) else Mixing(None, axes @ (rows * before.mixing.matrix(dim)))
    equation = replace(equation.mapped(turned, "drift", "jump"), noise=float(rows.any()))
    return _moved(old, equation, X @ axes.T, X @ axes, mixing=mixing)


def exponential(old: Moved, volatility: Term) -> Moved:
    """x = exp(volatility·z), as for prices. By Itô's formula the drift gains half the variance."""
    back = X.clamp(1e-12).log() / volatility
    equation = old.statement.equation.put(x=back, du=DU * X * volatility)
    variances = (equation.noise * volatility) ** 2 * old.statement.mixing.variances
    equation = replace(
        equation.mapped(lambda jump: X * (jump * volatility).expm1(), "jump"),
        drift=X * (equation.drift * volatility + variances / 2),
        noise=X * (equation.noise * volatility),
    )
    return replace(_entry_by_entry(old, equation, (X * volatility).exp(), back), is_positive=True)


def in_units(old: Moved, unit: Term, offset: Term) -> Moved:
    """x = offset + unit·z. Only a box without flux, or a torus, takes a unit for each coordinate."""
    back, domain = (X - offset) / unit, old.statement.domain
    equation = old.statement.equation.put(x=back, du=DU * unit).mapped(lambda v: v * unit, "drift", "noise", "jump")
    if _has_flux(equation):
        equation = replace(equation, flux=equation.flux / unit, robin=equation.robin / unit)
    new = replace(_entry_by_entry(old, equation, X * unit + offset, back), unit=unit)
    if domain is None or domain.kind == "box":
        return new
    distance = None if domain.distance is None else put(domain.distance, x=back) * unit
    domain = Domain(domain.kind, domain.low * unit, domain.high * unit, domain.centre * unit + offset, distance)
    return replace(new, statement=replace(new.statement, domain=domain))


def _has_flux(equation: Equation) -> bool:
    return equation.flux is not None and not (equals(equation.flux, 0) and equation.robin == 0)


def change_space(dice: Dice, statement: Statement) -> Moved:
    moved, dim, domain, equation = Moved(statement), statement.dim, statement.domain, statement.equation
    kind, alike = None if domain is None else domain.kind, "alike" in dice.features
    is_constant = not isinstance(equation.noise, Formula)
    if {"sum", "extreme", "tree"} & {*dice.features} and kind is None and is_constant and 1 < dim <= LARGEST_DENSE:
        moved = rotated(moved, dice.orthogonal("rotation", dim)) if dice.has("rotated", 0.3) else moved
    is_free = kind in (None, "box") and not _has_flux(equation)
    stays_near = not {"unstable", "long horizon"} & {*dice.features}  # else exp(z) leaves the range of float32
    if is_free and stays_near and dice.has("exponential coordinates", 0.2):
        moved = exponential(moved, dice.uniform("volatility", 0.1, 0.4, *[dim] * (not alike)))

    may_differ = dim > 1 and not alike and (is_free or kind == "torus")
    units = dice.choose("units", {PLAIN: 5.0, "units of x": 3.0, "unlike units": 1.5 * may_differ})
    unit = 1.0 if units == PLAIN else dice.decades("unit", 1e-4, 1e4)
    if units == "unlike units":
        unit = unit * dice.decades("units", 1e-2, 1e2, dim)
    elif may_differ and dice.chance("stretched", 0.6):
        unit = unit * dice.decades("stretch", 0.5, 2.0, dim)
    offset: Term = 0.0
    if kind != "torus" and not moved.is_positive and dice.has("offset of x", 0.2):
        offset = unit * dice.decades("offset", 3, 1e5) * dice.uniform("offsets", 0.5, 1.5, *[dim] * (not alike))
    return in_units(moved, unit, offset)


def _revalued(old: Statement, equation: Equation, there: Callable[[Term], Term]) -> Statement:
    return replace(
        old, equation=equation.mapped(there, *VALUES), solution=lambda t, x, level: there(old.solution(t, x, level))
    )


def bent(old: Statement, centre: float, width: float, bend: float) -> Statement:
    """The old u is ψ(u) = centre + width·(u + bend·√(1 + u²)), with |bend| < 1. The source gains ½|σᵀ∇u|²·ψ''/ψ'."""
    root = (1 + U**2).sqrt()
    slope = 1 + bend * U / root
    equation = old.equation.put(u=centre + width * (U + bend * root), du=DU * column(width * slope))
    variance = old.mixing.variance_along(DU * equation.noise) if not equals(equation.noise, 0) else 0.0
    source = (equation.source / width - variance * (bend / 2) / root**3) / slope

    def there(value: Term) -> Term:
        scaled = (value - centre) / width
        return (scaled - bend * (scaled**2 + 1 - bend**2) ** 0.5) / (1 - bend**2)

    return _revalued(old, replace(equation, source=source), there)


def scaled(old: Statement, unit: float, offset: float) -> Statement:
    """offset + unit·u. A negative unit turns costs into rewards."""
    equation = old.equation.put(u=(U - offset) / unit, du=DU / unit).mapped(lambda v: v * unit, "source", "cost")
    equation = equation.mapped(lambda flux: flux * unit + old.equation.robin * offset, "flux")
    return _revalued(
        old, replace(equation, flipped=equation.flipped != (unit < 0)), lambda value: value * unit + offset
    )


def change_values(dice: Dice, statement: Statement, values: Tensor) -> Statement:
    """`values` are those of u over the cloud, at t = 0."""
    equation, size = statement.equation, float(values.square().mean().sqrt())
    # Jumps, a cost and a flux would each come to depend on u, which the interface has no place for.
    if equation.jump is None and not equation.controls and not _has_flux(equation) and dice.has("map of u", 0.15):
        bend = float(dice.signs("bend side", 1)) * dice.uniform("bend", 0.3, 0.7)
        statement, size = bent(statement, float(values.mean()), float(values.std()), bend), 1.0
    unit = dice.decades("unit of u", 1e-6, 1e6) if dice.has("units of u", 0.35) else 1.0
    unit = -unit if dice.chance("sign of u", 0.25) else unit
    return scaled(
        statement, unit, unit * size * dice.decades("offset", 3, 1e3) if dice.has("offset of u", 0.1) else 0.0
    )


def timed(old: Statement, unit: float) -> Statement:
    """The old time 1 is now `unit`."""
    equation = old.equation.put(t=T / unit).mapped(lambda rate: rate / unit, "drift", "source", "cost", "jump_rate")
    equation = equation.mapped(lambda noise: noise / math.sqrt(unit), "noise").mapped(lambda t: t * unit, "horizon")
    equation = equation.mapped(lambda dates: tuple(date * unit for date in dates), "event_dates", "exercise_dates")
    return replace(old, equation=equation, solution=lambda t, x, level: old.solution(t / unit, x, level))


def change_time_and_control(dice: Dice, statement: Statement) -> Statement:
    if statement.equation.controls and dice.has("units of a", 0.25):
        unit = dice.decades("unit of a", 1e-4, 1e4)
        equation = statement.equation.put(a=A / unit).mapped(lambda ends: (ends[0] * unit, ends[1] * unit), "bounds")
        statement = replace(statement, equation=equation)
    return timed(statement, dice.decades("unit of t", 1e-4, 1e4)) if dice.has("units of t", 0.35) else statement
