"""The gauntlet's references, against what each problem's own arguments say. Nothing here uses the solver."""

import inspect
from dataclasses import replace
from functools import cache
from unittest import mock

import pytest
import torch

from ismart_dist import Operator, Reflecting, domains
from ismart_dist.benchmarks.gauntlet import compose
from ismart_dist.benchmarks.gauntlet.changes import scaled
from ismart_dist.benchmarks.gauntlet.compose import CORES, core_and_dim, jet
from ismart_dist.benchmarks.gauntlet.dice import Dice

# Seeds by core and dimension. Between them, the quick ones have nearly every feature.
QUICK = {
    ("one dimension", 1): (32, 66, 128, 130, 193),
    ("index", 2): (52,),
    ("index", 7): (89, 183),
    ("radial", 7): (197,),
    ("sum", 5): (42, 106, 124, 127),
    ("product", 2): (65, 149),
    ("regulator", 4): (6, 10, 34),
    ("ridges", 4): (2, 11, 142),
    ("extreme", 4): (55, 185),
    ("mixture", 4): (16, 138),
    ("tree", 2): (198,),
    ("flow", 4): (13,),
    ("manufactured", 4): (0, 1),
}
MORE = [(seed, kind) for seed in range(60) if (kind := core_and_dim(seed))[1] <= 60]
LINEAR = [(185, ("extreme", 4)), (73, ("one dimension", 1)), (142, ("ridges", 4)), (2, ("ridges", 4))]
LINEAR += [(55, ("extreme", 4)), (149, ("product", 2)), (127, ("sum", 5)), (182, ("index", 7))]
draw = cache(compose.draw)


def cases(pairs, quick):
    """All but the first `quick` are long."""
    return pytest.mark.parametrize(
        ("seed", "kind"),
        [
            pytest.param(seed, kind, id=f"{kind[0]}-{kind[1]}-{seed}", marks=[pytest.mark.long] * (index >= quick))
            for index, (seed, kind) in enumerate(pairs)
        ],
    )


PAIRS = [(seed, kind) for kind, seeds in QUICK.items() for seed in seeds]
every_case = cases(PAIRS + [pair for pair in MORE if pair not in PAIRS], len(PAIRS))


def call(part, **known):
    if not callable(part):
        return torch.as_tensor(0.0 if part is None else part, dtype=torch.float64)
    return part(**{name: known[name] for name in inspect.signature(part).parameters})


def slope(output, leaf):
    if not output.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(output.sum(), leaf, create_graph=True, materialize_grads=True)[0]


def sigma(given, **known):
    """(B, d, q), from any of its forms."""
    rows, dim = known["x"].shape
    if isinstance(given, Operator):
        units = torch.eye(given.noise_dim, dtype=torch.float64)
        return torch.stack([call(given.apply, **known, dw=unit.expand(rows, -1)) for unit in units], -1)
    value = call(given, **known)
    if not callable(given) and value.ndim == 2:
        return value.expand(rows, -1, -1)
    return value.expand(rows, dim).diag_embed()


def best_control(control, objective, rows):
    """Every objective here is a sum of parabolas in one entry each."""
    sign, bounded = -1 if control.maximise else 1, control.low is not None
    start = (control.low + control.high) / 2 if bounded else 0.0
    a = torch.full((rows, control.size), start, dtype=torch.float64, requires_grad=True)
    first = slope(sign * objective(a), a)
    second = slope(first, a)
    if not bounded:
        assert (second > 0).all()
        return (a - first / second).detach()
    inner = (a - first / second).clamp(control.low, control.high)
    return inner.where(second > 0, torch.where(first > 0, control.low, control.high).to(a)).detach()


def dates_of(given):
    stopping = given.get("stopping")
    return [*(date for event in given.get("events", ()) for date in event.times), *(stopping and stopping.dates or ())]


def stratified(count, columns):
    """Normal numbers with one in each quantile of each column, whose means have hardly any noise."""
    ranks = torch.rand(count, columns, generator=torch.Generator().manual_seed(0)).argsort(0)
    return torch.special.ndtri((ranks.double() + 0.5) / count)


def terms_of_the_equation(drawn, now, x):
    given, x = drawn.statement.arguments(), x.clone().requires_grad_()
    u = drawn.reference(now, x)
    du = slope(u, x)
    hessian = torch.stack([slope(column, x) for column in du.T], 1).detach()
    known = {"t": x.new_full((len(x),), now), "x": x.detach(), "u": u.detach(), "du": du.detach()}

    def steered(a):
        noise = sigma(given["diffusion"], **known, a=a)
        cost = call(given["control"].cost, **known, a=a) if "control" in given else 0.0
        moved = (call(given.get("drift"), **known, a=a) * known["du"]).sum(1)
        return [moved, (hessian @ noise * noise).sum((1, 2)) / 2, cost + 0 * moved]

    a = best_control(given["control"], lambda a: sum(steered(a)), len(x)) if "control" in given else None
    terms, x = [*steered(a), -call(given.get("source"), **known).expand(len(x))], x.detach()
    if (horizon := given["horizon"]) is not None:
        terms.append((drawn.reference(now + 1e-4 * horizon, x) - drawn.reference(now, x)) / (1e-4 * horizon))
    if jumps := given.get("jumps"):
        starts = x.repeat(4000, 1)
        with mock.patch("torch.randn", lambda _, columns, **__: stratified(4000, columns).repeat_interleave(len(x), 0)):
            ends = starts + call(jumps.displacement, x=starts, generator=None)
        landed = drawn.reference(now, ends)
        if "boundary" in given:
            outside = call(given["boundary"], t=ends.new_full((len(ends),), now), x=ends)
            landed = landed.where(distance(given["domain"], ends) < 0, outside)
        terms.append(call(jumps.rate, **known) * (landed.view(-1, len(x)).nanmean(0) - known["u"]))
    return torch.stack(terms), known


def distance(domain, x):
    return domain(x) if callable(domain) else domain.distance(x)


def a_quiet_time(given):
    """Early in the horizon, and between two dates."""
    horizon = given["horizon"] or 0.0
    return min([0.1 * horizon, *(date / 2 for date in dates_of(given))])


def check_the_equation(drawn):
    given = drawn.statement.arguments()
    terms, known = terms_of_the_equation(drawn, a_quiet_time(given), drawn.statement.cloud[:24])
    residual, size = terms.sum(0), terms.abs().sum(0)
    if (stopping := given.get("stopping")) and stopping.dates is None:
        sign = -1 if stopping.minimise else 1
        gap = sign * (known["u"] - call(stopping.payoff, **known)) / known["u"].std()
        assert gap.min() > -2e-3
        residual = residual.where(gap > 1e-3, (sign * residual).relu())
    # A spline's second derivative is poor beside a kink, so a few points may miss.
    assert (residual.abs() / (size + 0.1 * size.mean())).quantile(0.85) < 5e-3


@every_case
def test_the_reference_solves_the_stated_equation(seed, kind):
    check_the_equation(draw(seed, kind))


@cases([(193, ("one dimension", 1)), (128, ("one dimension", 1)), (34, ("regulator", 4))], 3)
def test_a_negative_unit_of_u_turns_the_control_and_the_stopping_round(seed, kind):
    drawn = draw(seed, kind)
    check_the_equation(replace(drawn, statement=scaled(drawn.statement, -2.0, 0.0)))


@every_case
def test_the_reference_takes_the_stated_data(seed, kind):
    drawn = draw(seed, kind)
    given, x = drawn.statement.arguments(), drawn.statement.cloud[:24]
    horizon, spread = given["horizon"], drawn.reference(0.0, x).std()

    def agree(found, wanted):
        return (found - wanted).abs().quantile(0.75) < 5e-3 * (spread + wanted.expand(len(x)).std())

    if horizon is not None and "tree" not in drawn.features:  # whose quadrature does not reach T; see below
        assert agree(drawn.reference(horizon * (1 - 1e-9), x), call(given["terminal"], x=x))
    for event in given.get("events", ()):
        date = event.times[-1]
        wanted = call(event.value, x=x, u=drawn.reference(date, x))
        assert agree(drawn.reference(date - 1e-9 * horizon, x), wanted)
    if (stopping := given.get("stopping")) and stopping.dates:
        date, better = stopping.dates[-1], torch.minimum if stopping.minimise else torch.maximum
        wanted = better(drawn.reference(date, x), call(stopping.payoff, x=x))
        assert agree(drawn.reference(date - 1e-9 * horizon, x), wanted)
    now, domain = a_quiet_time(given), given.get("domain")
    if isinstance(domain, domains.Torus):
        assert agree(drawn.reference(now, x + domain.period), drawn.reference(now, x))
    elif domain is not None:
        depth = distance(domain, leaf := x.clone().requires_grad_())
        normal = slope(depth, leaf).detach()
        edge = (x - (1 - 1e-9) * depth.detach()[:, None] * normal).requires_grad_()
        u = drawn.statement.solution(now, edge, drawn.level + 1)  # a layer may be thin, and far from the region
        known = {"t": x.new_full((len(x),), now), "x": edge.detach()}
        if isinstance(wall := given["boundary"], Reflecting):
            miss = (slope(u, edge) * normal).sum(1) + wall.rate * u - call(wall.flux, **known)
            inside = slope(drawn.reference(now, leaf), leaf).norm(dim=1).mean()
            assert miss.abs().max() < 2e-2 * (inside + wall.rate * spread)
        else:
            assert agree(u, call(wall, **known))


@cases(PAIRS, 3)
def test_a_finer_grid_changes_the_reference_by_less_than_a_thousandth(seed, kind):
    drawn = draw(seed, kind)
    u, du = jet(drawn.statement.solution, drawn.x, drawn.level + 1)
    assert (u - drawn.u).norm() < 1e-3 * u.norm() and (du - drawn.du).norm() < 1e-3 * du.norm()


def monte_carlo(given, x, paths=20_000, steps=100):
    """g at the ends of Euler paths from the row x, and the weight and the payments that a linear source gives them."""
    x, h, generator = x.repeat(paths, 1), given["horizon"] / steps, torch.Generator().manual_seed(0)
    weight, paid = x.new_ones(paths), x.new_zeros(paths)
    for step in range(steps):
        known = {"t": x.new_full((paths,), (step + 0.5) * h), "x": x, "a": 0 * x, "du": 0 * x}
        free, with_one = (call(given.get("source"), **known, u=x.new_full((paths,), u)) for u in (0.0, 1.0))
        weight, paid = weight * torch.exp((free - with_one) * h), paid - weight * free * h
        noise = sigma(given["diffusion"], **known)
        moves = torch.randn(paths, noise.shape[2], 1, generator=generator, dtype=x.dtype)
        x = x + call(given.get("drift"), **known) * h + (noise @ moves)[..., 0] * h**0.5
        if jumps := given.get("jumps"):
            happens = torch.rand(paths, generator=generator) < call(jumps.rate, **known) * h
            x = x + happens[:, None] * call(jumps.displacement, x=x, generator=generator)
    return call(given["terminal"], x=x), weight, paid


@cases(LINEAR, 2)
def test_a_linear_problem_agrees_with_monte_carlo(seed, kind):
    drawn = draw(seed, kind)
    end, weight, paid = monte_carlo(drawn.statement.arguments(), drawn.x[0])
    values = weight * end + paid
    assert abs(values.mean() - drawn.u[0]) < 0.04 * values.std()  # about three standard errors, and Euler's bias


def test_a_tree_agrees_with_monte_carlo_through_cole_and_hopf():
    tree = CORES["tree"].make(Dice(1), 3)
    end, *_ = monte_carlo(tree.arguments(), tree.cloud[0])
    assert float(-(-end).exp().mean().log()) == pytest.approx(float(tree.solution(0.0, tree.cloud[:1], 1)), abs=0.04)


def test_the_quick_seeds_hold_every_core():
    assert {core for core, _ in QUICK} == set(CORES)
