"""How paths are stepped for a problem: their nodes, substeps, span and variance reduction, from the trial paths."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import ProblemError
from ..networks.ansatz import Ansatz
from ..networks.normalisation import Normalisation
from ..paths.conditions.absorbing import clearance
from ..paths.field import dot
from ..paths.linearise import has_free_drift
from ..paths.mixing import residual_rate, walk_until_mixed
from ..paths.stepping import MOST_SUBSTEPS, NODES, Stepping
from ..paths.walker import Walker
from ..problem import Problem
from ..problem.domains import Bounded
from ..problem.functions import watch_values
from ..targets.newton import Sweep, sweep
from .controllers.batch import FEW_SOURCES
from .controllers.variance import DIRECTIONAL_GAIN
from .pilot import Pilot, typical
from .time_scales import drift_rate, feedback_rate

WALL_GAP = 0.3
"""Steps stop shrinking at this share of the usual distance from a wall."""
NEAR, FAR, WILD_DERIVATIVE = 1e-3, 0.3, 20.0
"""Shares of the way to another path; and the ratio of the two quotients beyond which differences are the quieter."""
DIFFUSION_CHANGE = 0.15
"""Relative to σ. Up to this, the trapezoid rule makes up for holding σ fixed over a step."""
TILT_GAIN, FEWEST_FOR_TILT = 6.0, 64
"""Paths are tilted if that divides the variance by this much, as this many trial paths or more can tell."""
HEUN_STEP = 0.5
"""In units of the drift's time scale. Over longer steps Heun's rule loses variance and feeds oscillations. The
classical rule then takes its place, with steps of twice this length at the same cost."""
MOST_FOLLOWING = 1024
"""Nodes that follow the drift. With more, news from T would take too many rounds to reach the start."""
MOST_STIFF_NODES = 128
DRIFT_STEP = 0.5
"""In units of the drift's time scale: the longest step of a stationary problem over which the trapezoid rule holds."""
CROSSINGS, LONGER_LOOK = 2.0, 64.0
"""A first lookahead, in times that it takes to cross the region; and the factor on it with
which ergodic paths get a second chance to mix, since the region may be far smaller than their stationary law."""
FEWEST_TO_MIX = 64
"""Trial paths, to tell that their law has settled."""
LIFETIMES = 2.5
"""Of a long-lived path, in the lookahead of a stationary problem."""
LIFETIME_SHARE, FEW_LEFT = 0.5, 0.05
"""Paths span this share of the lifetime in a well, unless fewer than this share of them stay there."""


@torch.no_grad()
def choose_stepping(pilot: Pilot, normalisation: Normalisation, nodes: int | None) -> tuple[Stepping, Sweep]:
    """Fit `normalisation` to paths that the solution does not steer, and choose the steps."""
    problem = pilot.problem
    stepping = Stepping(nodes or NODES, longest_move=0.0, knots=pilot.timeline.knots)
    if problem.walls is not None:
        stepping = _near_walls(pilot, problem.absorbing or problem.walls, stepping)
    if problem.absorbing is not None and problem.reflection is not None:
        mirrors = _near_walls(pilot, problem.reflection.walls, stepping, False)
        gap, speed = min(stepping.wall_gap, mirrors.wall_gap), max(stepping.wall_speed, mirrors.wall_speed)
        stepping = replace(stepping, wall_gap=gap, wall_speed=speed)
    lipschitz = drift_rate(pilot, pilot.t, pilot.x)
    if problem.horizon is None:
        stepping = (_ergodic_span if problem.ergodic else _span)(pilot, stepping, lipschitz)
        if problem.obstacle is not None and problem.control is None:
            stepping = _until_stopped(pilot, stepping, lipschitz)
    pilot.narrow(_resolving(pilot, stepping, lipschitz, nodes))
    paths, first = pilot.run_through(_resolving(pilot, stepping, lipschitz, nodes)), stepping
    early, longest = len(paths.t) // 4, min(problem.horizon or stepping.span, 1 / max(lipschitz, 1e-30))
    steered = feedback_rate(pilot, paths.t[early], paths.x[early], longest)
    if problem.horizon is None and steered:
        stepping = replace(stepping, span=min(stepping.span, stepping.nodes * DRIFT_STEP / steered))
    stepping = replace(stepping, substeps=_diffusion_substeps(pilot, paths))
    if stepping != first:
        paths = pilot.run_through(_resolving(pilot, stepping, lipschitz, nodes))
    if pilot.stop_before_runaway(paths, steered):
        paths = pilot.run(_resolving(pilot, stepping, lipschitz, nodes))
    lipschitz = max(lipschitz, drift_rate(pilot, paths.walker.here.t, paths.walker.here.x))
    pilot.rate = max(lipschitz, steered)
    normalisation.fit(problem.time_left(paths.t), paths.x, paths.walker.here.x, paths.fading)
    scale = typical(paths.u if problem.horizon else paths.u + paths.error) or typical(paths.error) or 1.0
    stepping = replace(stepping, longest_move=float(normalisation.scale.norm()), value_scale=scale)
    stepping = _resolving(pilot, stepping, lipschitz, nodes)
    return stepping, paths


def is_tame(pilot: Pilot, stepping: Stepping, paths: Sweep, scale: Tensor) -> bool:
    """Whether the derivative of a path is about as large as its difference quotient over a good distance.

    It is not if paths linger at the root of a volatility. It then has no finite variance, though it has no bias.
    """
    if pilot.problem.diffusion.coefficient.degree("x") <= 1:
        return True
    few = pilot.few()
    t, x = paths.t[1, : len(few.t)], paths.x[1, : len(few.t)]
    with watch_values(False):
        end, near, far = (
            sweep(pilot.problem, pilot.guess, stepping, t, x.lerp(x.roll(1, 0), share), few.streams).walker.here.x
            for share in (0.0, NEAR, FAR)
        )
    derivative, quotient = (typical(((other - end) / scale).norm(dim=1), 0.9) for other in (near, far))
    return derivative / NEAR <= WILD_DERIVATIVE * quotient / FAR


def _time_scales(problem: Problem, stepping: Stepping, lipschitz: float) -> float:
    """The steps with which none is longer than the drift's time scale."""
    return stepping.longest_share * lipschitz * (problem.horizon or stepping.span)


def _resolving(pilot: Pilot, stepping: Stepping, lipschitz: float, nodes: int | None) -> Stepping:
    """Enough substeps, and if need be nodes, for the drift's time scale."""
    if pilot.problem.horizon is not None:
        stepping = stepping.through_layer(lipschitz * pilot.problem.horizon)
    needed = _time_scales(pilot.problem, stepping, lipschitz)
    count = nodes or min(MOST_STIFF_NODES, max(stepping.nodes, math.ceil(needed / MOST_SUBSTEPS)))
    substeps = min(1024, max(stepping.substeps, math.ceil(needed / count)))
    return replace(stepping, nodes=count, substeps=substeps, four_stages=needed > HEUN_STEP * count * substeps)


def following_drift(pilot: Pilot, stepping: Stepping, nodes: int | None) -> Stepping:
    """For training: with nodes in place of substeps, if those would miss a source or a feedback.

    A feedback that is held while the drift turns the state makes a stable system unstable.
    """
    problem = pilot.problem
    needed = math.ceil(_time_scales(problem, stepping, pilot.rate))
    if nodes or not (problem.has_feedback or problem.source.uses("x")) or not stepping.nodes < needed <= MOST_FOLLOWING:
        return stepping
    return replace(stepping, nodes=needed, substeps=max(1, stepping.substeps * stepping.nodes // needed))


def _diffusion_substeps(pilot: Pilot, paths: Sweep) -> int:
    """Enough that σ changes by at most DIFFUSION_CHANGE within one. Its change grows as the root of the step."""
    diffusion = pilot.problem.diffusion
    if not diffusion.uses("x") or diffusion.uses("u"):
        return 1
    noise, middle = pilot.streams.fork(8).normal(diffusion.noise_dim), max(1, len(paths.t) // 2)
    with watch_values(False):
        before, after = (
            diffusion.at(paths.t[k], paths.x[k], None)(noise).nan_to_num(0, 0, 0) for k in (middle - 1, middle)
        )
    change = float((after - before).square().sum() / (before.square().sum() + 1e-30))
    return min(MOST_SUBSTEPS, int(change / DIFFUSION_CHANGE**2) + 1)


def _near_walls(pilot: Pilot, walls: Bounded, stepping: Stepping, may_absorb: bool = True) -> Stepping:
    problem, t, x = pilot.problem, pilot.t, pilot.x
    absorbs = may_absorb and problem.absorbing is not None
    sigma = problem.diffusion.at(t, x, pilot.guess(t, x))
    depth, variance = clearance(problem, walls, x, sigma)
    reach = typical(depth, 0.9)
    if not absorbs:  # a mirror needs no short steps near it, only ones that the domain can hold
        reach = max(reach, float(-walls.distance(x.mean(0, keepdim=True))))
        if (sides := walls.sides(problem.dim)) is not None:  # among many coordinates, one is always near its wall
            depths = torch.minimum(x - sides[0].to(x), sides[1].to(x) - x)
            reach = max(reach, float(depths[depths.isfinite()].mean()))
    edge = torch.lerp(x, walls.project(x), 0.7)
    sigma_db = sigma(pilot.streams.normal(problem.diffusion.noise_dim))
    h = (0.1 * reach / max(typical(sigma_db.norm(dim=-1)), 1e-12)) ** 2
    ahead, here, behind = (walls.distance(edge + sign * h**0.5 * sigma_db) for sign in (1, 0, -1))
    speed = typical(ahead - 2 * here + behind, 0.5) / (2 * h)
    if has_free_drift(problem):
        speed += typical(dot(problem.mu(t, edge), walls.nearest(edge)[1]))
    crossing = reach**2 / (typical(variance) + speed * reach + 1e-30)
    if absorbs and problem.horizon is not None:  # a distant boundary sets no scale
        reach *= min(1.0, (problem.horizon / crossing) ** 0.5)
    return replace(stepping, wall_speed=speed, wall_gap=WALL_GAP * reach, span=min(crossing, 1e12))


def _span(pilot: Pilot, stepping: Stepping, lipschitz: float) -> Stepping:
    """A lookahead over which most paths of a stationary problem leave or are discounted away.

    Where walls or the drift allow only shorter steps, it is what those cover: paths then go on from round to round.
    """
    trial, span, problem = stepping.span or 1e-3, 0.0, pilot.problem
    few = pilot.few(len(pilot.t))
    for _ in range(16):
        paths = few.run(_resolving(pilot, replace(stepping, nodes=32, span=trial), lipschitz, None))
        weight, covered = paths.discount.cumprod(0), typical(paths.walker.here.t)
        lived, left, midway = paths.t.diff(dim=0) * weight[:-1], weight[-1].mean(), weight[len(weight) // 2].mean()
        if left < 0.9 and not span:
            span = LIFETIMES * typical(lived.sum(0) / (1 - left), 0.9) or trial
        if span and (left < FEW_LEFT or not lipschitz):
            return _spanning(pilot, stepping, span, 0.0, lipschitz)
        if span and left < 0.9 * midway:
            lifetime = float(lived[len(weight) // 2 :].sum(0).mean() / (midway - left))
            return _spanning(pilot, stepping, span, lifetime, lipschitz)
        if trial * lipschitz > 3000 or covered < trial / 16:
            break
        trial *= 4
    if problem.obstacle is not None:  # only stopping ends these paths, and the guess never stops
        return _spanning(pilot, stepping, _crossing_span(few, lipschitz), 0.0, lipschitz)
    if problem.source.degree("u", "peers") > 1:  # the guess does not tell this discount
        return _spanning(pilot, stepping, covered, 0.0, lipschitz)
    steered = problem.absorbing is not None and problem.has_feedback
    if steered:  # the feedback may find a wall that these paths never reach
        return _spanning(pilot, stepping, stepping.span, 0.0, lipschitz)
    if (paths.walker.here.growth < 0).any() or (problem.absorbing is None and left < 1):
        return _spanning(pilot, stepping, covered, 0.0, lipschitz)
    raise ProblemError(_why_paths_do_not_end(pilot, paths))


def _until_stopped(pilot: Pilot, stepping: Stepping, lipschitz: float) -> Stepping:
    """With the span cut to the lifetime of paths that are stopped with hindsight, once its steps resolve that."""
    for _ in range(4):
        paths = pilot.few().run(_resolving(pilot, stepping, lipschitz, None))
        span = LIFETIMES * typical((paths.t.diff(dim=0) * paths.alive[1:]).sum(0), 0.9)
        if not 0 < span < stepping.span:
            break
        stepping = replace(stepping, span=span)
    return stepping


def _crossing_span(few: Pilot, lipschitz: float) -> float:
    """A lookahead for paths that show no lifetime, from the time in which they cross the region."""
    problem = few.problem
    kicks = problem.diffusion.at(few.t, few.x, None)(few.streams.normal(problem.diffusion.noise_dim))
    spread, noise, speed = (
        float(part.square().mean())
        for part in (few.x - few.x.mean(0), kicks, problem.mu(few.t, few.x, 0 * few.t, 0 * few.x))
    )
    times = [
        spread / noise if noise else (spread / speed) ** 0.5 if speed else 0.0,
        1 / lipschitz if lipschitz else 0.0,
    ]
    return CROSSINGS * (min(filter(None, times), default=0.0) or 1.0)


def _ergodic_span(pilot: Pilot, stepping: Stepping, lipschitz: float) -> Stepping:
    """A lookahead over which paths forget their start, and a first average.

    Paths that are not yet steered need not ever do so. The time in which they cross the region then stands in.
    """
    problem, few = pilot.problem, pilot.few(len(pilot.t), FEWEST_TO_MIX)
    span = _crossing_span(few, lipschitz)

    def walker(span: float) -> Walker:
        trial = _resolving(pilot, _spanning(pilot, stepping, span, 0.0, lipschitz), lipschitz, None)
        return Walker(problem, pilot.guess, trial, few.t, few.x, few.streams)

    if not problem.has_feedback:
        with watch_values(False):  # paths may run off to infinity
            mixed = walk_until_mixed(walker(span)) or walk_until_mixed(walker(LONGER_LOOK * span))
        if mixed is None:
            raise ProblemError(
                "Trial paths of this ergodic problem never forgot where they started, so it has no one long-run "
                "average. Give every coordinate a drift that pulls it back, or a Torus or reflecting walls that hold "
                "it."
            )
        span = mixed.time / 2
    stepping = _spanning(pilot, stepping, span, 0.0, lipschitz)
    return replace(stepping, average=residual_rate(walker(span), NODES)[0])


def _why_paths_do_not_end(pilot: Pilot, paths: Sweep) -> str:
    """Of the ways in which a path can end, only those that the problem has are blamed."""
    problem, here, causes = pilot.problem, paths.walker.here, []
    if problem.absorbing is not None:
        causes.append("they reach the boundary too rarely, as over a high barrier or with too little noise")
    if problem.source.uses("u"):
        causes.append("`source` does not grow with u (mind the sign: f stands on the right)")
    if problem.reflection is not None and not problem.reflection.rate.is_zero:
        causes.append("the `rate` of the boundary takes too little of them")
    return (
        f"Trial paths of this stationary problem did not end by t = {float(here.t.mean()):.3g}: "
        f"{'; and '.join(causes)}. If they never do, its solution is not unique. If they do, give it a `horizon`."
    )


def _spanning(pilot: Pilot, stepping: Stepping, span: float, lifetime: float, lipschitz: float) -> Stepping:
    """`span` is cut to what NODES steps can resolve, unless the drift holds paths in a well for a long `lifetime`.

    A round corrects u only by the share of that lifetime which it looks ahead, and the fit's own errors add up
    as often. So such paths get more nodes. Their steps can be long if there is no source to be seen between them.
    """
    if not lipschitz:
        return replace(stepping, span=span)
    span, long = min(span, NODES * DRIFT_STEP / lipschitz), LIFETIME_SHARE * lifetime
    if long <= span or (pilot.problem.source.function is None and pilot.problem.control is None):
        return replace(stepping, span=max(span, long))
    nodes = max(stepping.nodes, min(MOST_STIFF_NODES, math.ceil(long * lipschitz / DRIFT_STEP)))
    return replace(stepping, nodes=nodes, span=min(long, nodes * DRIFT_STEP / lipschitz))


@torch.no_grad()
def bends_along_slope(pilot: Pilot, network: Ansatz, stepping: Stepping) -> bool:
    """Whether `Stepping.directional` pays. A kink in the data is what makes u bend in one direction."""
    if network.breaks is None and all(kind == "wave" for _, kind, _ in network.spec["sites"] or ()):
        return False
    if pilot.problem.diffusion.coefficient.is_zero:
        return False
    if pilot.problem.diffusion.noise_dim <= FEW_SOURCES and pilot.problem.obstacle is None:
        return False
    few, plain = pilot.few(), replace(stepping, knots=(), nodes=NODES)
    both = [few.run(replace(plain, directional=on), network).delta for on in (False, True)]
    # Differences between neighbouring steps leave out the network's own error, which varies slowly.
    before, after = (delta.diff(dim=0).nan_to_num(0, 0, 0).square().mean() for delta in both)
    return bool(after < DIRECTIONAL_GAIN * before)


@torch.no_grad()
def has_rare_event(pilot: Pilot, stepping: Stepping) -> bool:
    """Whether `Stepping.tilted` pays. Tilted paths tell the variance of the value both with and without it."""
    problem = pilot.problem
    if (
        len(pilot.t) < FEWEST_FOR_TILT
        or problem.horizon is None
        or problem.uses_gradient
        or problem.control is not None
        or problem.decides
    ):
        return False
    paths = sweep(problem, pilot.guess, replace(stepping, tilted=True), 0 * pilot.t, pilot.x, pilot.streams)
    assert paths.likelihood is not None
    # The weighted δ of a step is that of the plain step times the weight of its end.
    ends = torch.cat([paths.likelihood[1:], paths.likelihood[-1:]])
    squares = (paths.likelihood * paths.delta * paths.alive).double().nan_to_num(0, 0, 0).square()
    return bool((squares / ends.clamp(min=1e-30)).sum() > TILT_GAIN * squares.sum())
