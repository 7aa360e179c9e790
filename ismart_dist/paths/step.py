"""One step along paths of the linearised equation, and the network's martingale increment over it.

The error e = u − u_θ satisfies, to first order, e(X₀) = E[δ + discount·e(X₁)] over one step, where

    δ = u_θ(X₁) − u_θ(X₀) − ∫F dτ − (terms of mean zero that cancel most of the noise)

and the pseudo-source F holds whatever part of the equation the step itself does not simulate. The
integral is taken by the trapezoid rule, so that δ has a bias of third order in the step.

A step maps tensors to tensors, and its random numbers are among its inputs. So it can be compiled.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..problem.constants import GAP
from ..problem.diffusion import Action
from ..runtime.staging.nests import mapped
from .bend import bend_along_slope
from .conditions import Outcome, Segment, conditions_of
from .conditions.absorbing import clearance
from .conditions.condition import Pick
from .conditions.dates import exploring, greedy
from .conditions.exercise import time_to_boundary, waiting_cost
from .field import Field, dot, evened, scale_of, value_and_gradient
from .jumps import jump_term
from .keyed import KeyedStreams
from .linearise import Local, hamiltonian, has_free_drift, linearise
from .policy import Choice, trusted_share
from .stepping import Stepping
from .streams import Streams
from .tilt import Tilt, tilted

MOST_STIFFNESS = 30
"""A stiff feedback shortens a step by this factor at most."""
WALL_SHARE = 0.7
"""A step typically covers this share of the distance to a wall, so that it rarely overshoots by much."""
ABSORBING_GAP = 1 / 8
"""Of `wall_gap`. A step that crosses such a wall asks the network where nothing trains it, so it must be short.

With no noise across the wall, u has no layer there, and the network goes on smoothly."""
LEAST_SHARE = 1e-3
"""Of a step that is cut short at a state constraint."""
RESTING = 0.25
"""Of the continuation: so long paths keep to a chosen rest, and within as long again they go over to the feedback."""
FREE_BOUNDARY_STEPS = 16
"""At a free boundary a step is this many times shorter than the longest, and as much again as it is refined."""
CONTROL_REACH = 2.0
"""In sizes of the cloud: a control that would move a path further in one step is tamed."""
CONTROL_STEPS = 8
"""A held control takes at least so many steps to carry a path across the cloud, and one to spread it as far. The best
control is another by then, and the `_regret` of holding it would feed on the network's ripples."""
RETRY = 4
"""A step that was unstable is tried again at a length so many times shorter."""
PROBE_REACH = 0.3
"""The length of the difference that measures ∇²u for a changing σ, as a share of the step's own noise."""


class State(NamedTuple):
    """Where a batch of paths stands. Each tensor has one row a path."""

    here: Local
    alive: Tensor
    """The chance that the path has not left the domain."""
    longest: Tensor
    """Its longest step."""
    stiffness: Tensor
    """How fast the feedback changed on its last step."""
    shortened: Tensor
    """The inverse of its longest step, after one that was unstable."""
    curvature: tuple[Tensor, Tensor]
    """Fading sums of σΔB·∇²u·σΔB and of h·|Z|² over earlier steps."""
    last_exit: tuple[Tensor, Tensor, Tensor] | None
    """The time, the point and the weight of its likeliest exit so far."""
    tilt: Tilt | None = None
    likelihood: Tensor | None = None
    """If paths are tilted: the weight that makes their law that of plain ones."""
    arrival: Tensor | None = None
    """If dates move the state: where its last step ended, before they did."""
    waiting: Tensor | None = None
    """If the holder may stop at any time: the cost of waiting per unit time on its last step. It starts infinite."""


class Draws(NamedTuple):
    """The numbers that differ from step to step, for B paths or for a stencil of S copies of them, (S·B, ·)."""

    noises: list[Tensor]
    """ΔB/√h for each substep."""
    probe: Tensor | None
    """Independent normals, to measure a change in σ, or the curvature of a payoff."""
    moment: Tensor | None = None
    """A uniform share of the step, at which to look at the coefficients between its ends."""
    luck: Tensor | None = None
    """Uniform numbers, if paths now and then try another action than the best."""
    keys: Tensor | None = None
    """Of the `KeyedStreams` from which random jumps draw their displacements."""


class StepPlan(NamedTuple):
    """All that a step needs of `Stepping` and that changes in a run."""

    share: Tensor
    """Of the time left to T; or, for a stationary problem, of the step that is allowed."""
    refinement: Tensor
    continuation: Tensor | None
    knot: Tensor | None = None
    """Each path's next knot."""
    directional: bool = False
    """Whether to take the control variate of bend.py."""


def _tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.5


def _time_to_cover(reach: Tensor, variance: Tensor, speed: Tensor | float) -> Tensor:
    """The h with √(variance·h) + speed·h = reach."""
    return (2 * reach / (variance.sqrt() + (variance + 4 * speed * reach).sqrt() + _tiny(variance))).square()


@dataclass(frozen=True)
class Step:
    problem: Problem
    field: Field
    stepping: Stepping
    streams: Streams | None = None
    """For the displacements of random jumps, if the draws hold no keys for them."""

    def __call__(
        self, state: State, draws: Draws, plan: StepPlan, weights: Tensor | None
    ) -> tuple[State, Tensor, Tensor]:
        """The next state, δ and discount. With `weights` (S·B,), δ sums over a stencil, whose first copy goes on."""
        if draws.keys is not None:
            keyed = replace(self, streams=KeyedStreams(draws.keys, state.alive))
            return keyed(state, draws._replace(keys=None), plan, weights)
        if weights is None:
            return self._take(state, draws, plan)
        rows = len(state.alive)
        copies = len(weights) // rows

        def repeated(part: Tensor) -> Tensor:
            return part.repeat(copies, *[1] * (part.ndim - 1)) if part.ndim else part

        state, plan = mapped(Tensor, (state._replace(here=state.here._replace(anchor=None)), plan), repeated)
        whole, delta, discount = self._take(state, draws, plan)
        after, discount = mapped(Tensor, (whole, discount), lambda part: part[:rows])
        after = after._replace(here=after.here._replace(anchor=whole.here.anchor))
        return after, (delta * weights).view(copies, rows).sum(0), discount

    def land(self, t: Tensor, x: Tensor, continuation: Tensor | None) -> Local:
        """The equation where paths start, or stand after a jump."""
        return linearise(self.problem, self.field, t, x, continuation)

    def _take(self, state: State, draws: Draws, plan: StepPlan) -> tuple[State, Tensor, Tensor]:
        problem, walls, start = self.problem, self.problem.walls, state.here
        conditions, action = conditions_of(problem), start.action
        sigma = problem.diffusion.at(start.t, start.x, start.u, action, **start.peers or {})
        gap = None if walls is None else clearance(problem, problem.absorbing or walls, start.x, sigma)
        t = self._next_time(state, gap, sigma, plan)
        h = t - start.t
        drift, action = self._tamed(start.linear_drift, h), self._held(start, h, plan.continuation)
        if problem.diffusion.uses("a"):
            sigma = problem.diffusion.at(start.t, start.x, start.u, action)
        noises, ratio = draws.noises, None
        if state.tilt is not None and state.likelihood is not None:
            noises, ratio, tilt = tilted(noises, self._towards_event(start, sigma), h, state.tilt)
            state = state._replace(tilt=tilt, likelihood=state.likelihood * ratio)
        way, sigma_db, noise, thrown = self._move(start, sigma, h, drift, action, noises)
        free_x = way[-1]
        if thrown is not None:  # such a step is not taken, and the next is shorter
            state = state._replace(shortened=(RETRY / h).where(thrown, state.shortened / 2))
            t, h, stays = start.t.where(thrown, t), h * ~thrown, thrown[:, None]
            free_x, sigma_db = start.x.where(stays, free_x), sigma_db.where(~stays, 0.0)
        dated = None if problem.calendar is None else problem.calendar.period(t) > problem.calendar.period(start.t)
        segment = Segment(start.t, start.x, t, free_x, conditions.place(free_x), gap, dated)
        segment = conditions.routed(segment, self.field, self._pick(draws))
        end = linearise(problem, self.field, t, segment.after, plan.continuation)

        first, last = (self._source(at, drift, action, plan.continuation) for at in (start, end))
        if action is not None:
            last = last + self._regret(start, end, action, h, plan.continuation)
        if draws.probe is not None and not problem.diffusion.is_constant:
            change, growth = self._diffusion_change(sigma, end, action, h, draws.probe)
            change = change / len(noises) if self._follows_diffusion else change  # each substep misses its share
            last, end = last - change, end._replace(growth=growth)
        if problem.control is not None and problem.control.is_restricted:  # the held control may have no cost there
            last = last.where(last.isfinite(), first)
        if walls is not None:  # a step may end outside, where the equation need not be defined
            last = last.where(last.isfinite() | (walls.distance(end.x) < 0), first)
        if dated is not None:  # `end` lies after the date, and says nothing of the step before it
            last = first.where(dated, last)

        along, square, (bend, weight) = dot(start.du, sigma_db), dot(noise, noise), state.curvature
        sources, first_order, covered = noise.shape[1], along, torch.zeros_like(h)
        if plan.directional:
            variate, covered, own = bend_along_slope(problem, self.field, start, sigma, h, noise)
            sources, first_order, square = sources - 1, along + variate, (square - own).clamp(min=0)
        # ∇u·σΔB + ½·c·(|ΔB|² − q·h) has mean zero, since c is the mean curvature seen on earlier steps.
        control_variate = first_order + bend / (weight + h * 0.3 + _tiny(h)) * (h * (square - sources)) / 2
        delta = end.u - start.u - control_variate - h * (first + last) / 2
        is_mirrored = problem.reflection is not None and problem.reflection.oblique is None
        if is_mirrored and (drift is not None or has_free_drift(problem)):
            delta = delta - self._mirrored_drift(start, end, free_x, sigma_db, h) / 2
        if len(way) > 2:
            delta = delta + h * self._along_substeps(start, way, action, plan.continuation)
        if draws.moment is not None:
            delta = delta + h * self._between_nodes(start, t, draws.moment, len(draws.noises))

        # These factors make the recursion Newton's step for the trapezoid rule itself. With exponentials in their
        # place it would miss by h³ a step, which a growing equation magnifies until the iteration diverges.
        early, late = ((h * at.growth / 2).clamp(-0.9, 0.5) for at in (start, end))
        discount = (1 + (late if dated is None else early.where(dated, late))) / (1 - early)
        delta = delta / (1 - early.detach()) if dated is None else delta * discount.where(dated, 1 / (1 - early))
        bend = bend / 2 + dot(end.du.detach(), sigma_db.detach()) - along.detach() - covered
        curvature = (bend if dated is None else bend * ~dated, weight / 2 + h * square)
        after = state._replace(here=end, stiffness=self._stiffness(state, end), curvature=curvature)
        if state.arrival is not None:
            after = after._replace(arrival=segment.x.detach())
        if ratio is not None:
            delta, discount = delta * ratio, discount * ratio
        if not conditions:
            return after, delta, discount
        segment = segment._replace(slope=end.du)
        if problem.obstacle is not None and state.waiting is not None and draws.probe is not None:
            moves = free_x - start.x - sigma_db, sigma(draws.probe) * h.sqrt()[:, None]
            waiting = waiting_cost(problem.obstacle, segment, *moves, h * (first + last) / 2)
            segment, after = segment._replace(waiting=waiting), after._replace(waiting=waiting / (h + _tiny(h)))
        outcome = conditions.apply(segment, end.u, self.field)
        delta, running = delta + discount * outcome.change, state.alive > 0
        return _after_exits(start, after, outcome), delta.where(running, 0.0), discount * outcome.weight * running

    def _pick(self, draws: Draws) -> Pick:
        if draws.luck is None or self.problem.calendar is None:
            return greedy
        return exploring(draws.luck, self.stepping.value_scale, len(self.problem.calendar.dates))

    @property
    def _follows_diffusion(self) -> bool:
        """Whether substeps take σ afresh. One that depends on u would need the network."""
        return not (self.problem.diffusion.is_constant or self.problem.diffusion.uses("u"))

    @torch.no_grad()
    def _towards_event(self, start: Local, sigma: Action) -> Tensor:
        """The noise that leads to the nearest wall; or without one, that which raises u."""
        walls = self.problem.absorbing
        return self.problem.diffusion.transposed(sigma, start.du if walls is None else walls.nearest(start.x)[1])

    @torch.no_grad()
    def _next_time(self, state: State, gap: tuple[Tensor, Tensor] | None, sigma: Action, plan: StepPlan) -> Tensor:
        problem, here = self.problem, state.here
        speed = state.stiffness.maximum(state.shortened).maximum(here.growth.abs())
        if here.coupling is not None:
            speed = speed.maximum(here.coupling.abs().sum(1))
        if problem.jumps is not None:
            speed = torch.maximum(speed, problem.jumps.rate(here.t, here.x, here.action).nan_to_num(0.0))
        h = torch.minimum(state.longest, 1 / (plan.refinement * speed))
        if gap is not None:
            absorbs = problem.absorbing is not None
            h = torch.minimum(h, self._step_near_wall(*gap, plan.refinement, absorbs)) * (state.alive > 0)
            if problem.partition is not None and problem.partition.absorbs is not None:
                rim = problem.partition.distance_to_rim(here.x, 2 * (gap[1] * h).sqrt())
                h = torch.minimum(
                    h, (WALL_SHARE * gap[0].maximum(rim / 2)).square() / (gap[1] + _tiny(h)) / plan.refinement
                )
            if absorbs and problem.reflection is not None:
                gap = clearance(problem, problem.reflection.walls, here.x, sigma)
                h = torch.minimum(h, self._step_near_wall(*gap, plan.refinement, False))
        if state.waiting is not None and self.stepping.longest_move:  # unsteered trial paths know no free boundary
            near = time_to_boundary(problem, here.t, here.x, here.u, here.du, sigma, state.waiting)
            h = h.minimum(
                (near / plan.refinement.sqrt()).maximum(state.longest / (FREE_BOUNDARY_STEPS * plan.refinement))
            )
        if problem.constraint is not None:  # a held control must not spend what the state does not have
            reach = problem.constraint.time_to_wall(here.x, problem.mu(here.t, here.x, a=here.action))
            h = reach.clamp(LEAST_SHARE * h, h)
        if (choice := here.choice) is not None and self.stepping.longest_move:  # unsteered trial paths hold no control
            root = plan.refinement.sqrt()
            reach = self.stepping.longest_move / (CONTROL_REACH * root)
            held = _time_to_cover(reach, choice.spread.square(), CONTROL_STEPS * root * choice.speed).nan_to_num(0.0)
            h = held.clamp(h / MOST_STIFFNESS, h).where(choice.reach == 1, h)
        if problem.horizon is None:
            return here.t + h * plan.share
        left = problem.horizon - here.t
        t = (problem.horizon - (left - torch.minimum(h, left * plan.share))).clamp(min=here.t)
        # A path that rounding leaves just short of a knot lands on it.
        return t if plan.knot is None else t.where(t + GAP / 4 * problem.horizon < plan.knot, plan.knot)

    def _step_near_wall(self, depth: Tensor, variance: Tensor, refinement: Tensor, absorbs: bool) -> Tensor:
        """At an absorbing wall the error comes from the last step, where layers and corners lie.

        So refinement goes mostly to the least reach, which costs only its logarithm in steps.
        """
        least, divisor = self.stepping.wall_gap, refinement
        if not absorbs:
            reach = WALL_SHARE * depth.clamp(min=least)
        else:
            gap = torch.where(variance > 0, ABSORBING_GAP, 1.0).to(depth) * least / refinement
            reach, divisor = WALL_SHARE * depth.maximum(gap), refinement.sqrt()
        return _time_to_cover(reach, variance, self.stepping.wall_speed) / divisor

    def _tamed(self, drift: Tensor | None, h: Tensor) -> Tensor | None:
        """The linearised drift, shortened where a wild ∇u would throw the path. The pseudo-source makes up for it."""
        if drift is None:
            return None
        move = evened(self.field, drift.detach()).norm(dim=-1) * h + _tiny(h)
        return drift * (self.stepping.longest_move / move).clamp(max=1.0)[:, None]

    def _trust(self, choice: Choice, h: Tensor, continuation: Tensor | None) -> Tensor:
        """The share of the way from the rest to the best control that a path takes.

        A rest that was chosen for its cost is a better policy than the first network has, so that is valued first.
        """
        share = trusted_share(choice, h, self.stepping.longest_move)
        if continuation is None or not self.stepping.rest:
            return share
        return share * (continuation / RESTING - 1).clamp(0, 1)

    def _held(self, start: Local, h: Tensor, continuation: Tensor | None) -> Tensor | None:
        """The control that is held over the step, tamed likewise. Nothing makes up for that: it is the policy."""
        if start.choice is None or self.problem.control is None:
            return None
        share = self._trust(start.choice, h, continuation)
        return self.problem.control.tamed(start.t, start.x, start.choice.action, share)

    def _regret(self, start: Local, end: Local, action: Tensor, h: Tensor, continuation: Tensor | None) -> Tensor:
        """By how much the held control falls short of the best one at the end of the step.

        Without this term, δ evaluates a policy that can really be run, so u cannot fall below the optimum; but that
        policy is worse than the optimum by order h. So the term comes in as the run goes on, where nothing is tamed.
        """
        law = self.problem.control
        assert law is not None and start.choice is not None and end.choice is not None
        chosen = end.choice.action if law.is_restricted else end.choice.action.detach()
        held, best = law.objective(end.t, end.x, end.stakes)(torch.cat([action, chosen])).chunk(2)
        shares = [self._trust(choice, h, continuation) for choice in (start.choice, end.choice)]
        weight = (shares[0] * shares[1]).square() * (1.0 if continuation is None else continuation)
        regret = (held - best).nan_to_num(0, 0, 0)  # the held control does better only if it is no longer allowed
        return law.sign * weight * (regret if law.is_restricted else regret.clamp(min=0))

    def _move(
        self, start: Local, sigma: Action, h: Tensor, drift: Tensor | None, action: Tensor | None, noises: list[Tensor]
    ) -> tuple[list[Tensor], Tensor, Tensor, Tensor | None]:
        """dX = (free drift + linearised drift)·dt + σ·dB. Returns each X, Σσ·ΔB, ΔB/√h, and the paths thrown.

        The substeps suit the drift where the trial paths went, and it may be far stiffer at another x or t. A path
        is thrown if Heun's correction exceeds Euler's move by the size of the whole cloud.
        """
        problem, count = self.problem, len(noises)
        x, t, dt = start.x, start.t, (h / count)[:, None]
        way, kicks = [x], list[Tensor]()
        varies = problem.drift.degree("x") > (0 if problem.drift.uses("t") else 1)
        watched = getattr(self.field, "scale", None) is not None and has_free_drift(problem) and varies
        thrown = torch.zeros_like(h, dtype=torch.bool) if watched else None
        for noise in noises:
            if kicks and self._follows_diffusion:
                sigma = problem.diffusion.at(t, x, None, action)
            sigma_db = sigma(noise) * dt.sqrt()
            if kicks and problem.walls is not None:  # σ need not be defined outside
                sigma_db = sigma_db.nan_to_num(0.0)
            kicks.append(sigma_db)
            moved = x + sigma_db if drift is None else torch.addcmul(sigma_db, drift, dt).add_(x)
            if has_free_drift(problem):
                mu = problem.mu(t, x, a=action)
                if problem.drift.function is None:
                    moved = moved.addcmul_(mu, dt)
                else:
                    moved, change = self._runge_kutta(t, x, moved, mu, dt, drift, action)
                    if thrown is not None:
                        excess = torch.add(change.detach().abs(), mu.detach().abs(), alpha=-2) * dt
                        thrown = thrown | (excess > 2 * scale_of(self.field, x)).any(1)
            t = t + dt[:, 0]
            way.append(x := moved)
        if count == 1:
            return way, sigma_db, noise, thrown
        return way, sum(kicks[1:], kicks[0]), sum(noises[1:], noises[0]) / count**0.5, thrown

    def _runge_kutta(
        self, t: Tensor, x: Tensor, kicked: Tensor, mu: Tensor, dt: Tensor, drift: Tensor | None, action: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The end of a substep, and a first estimate of how much the free drift `mu` changes over it.

        `kicked` is x moved by the noise and the linearised `drift`. Of the classical rule's four stages, the last two
        see all of that noise and the first two none, which makes its weak order two.
        """

        def change_at(share: float, y: Tensor) -> Tensor:
            change = self.problem.mu(t + share * dt[:, 0], y, a=action) - mu
            return change if self.problem.walls is None else change.nan_to_num(0.0)

        euler = torch.addcmul(kicked, mu, dt)
        if not self.stepping.four_stages:
            change = change_at(1.0, euler)
            return torch.addcmul(euler, change, dt / 2), change
        whole = mu if drift is None else mu + drift
        second = change_at(0.5, torch.addcmul(x, whole, dt / 2))
        third = change_at(0.5, torch.addcmul(euler, second - whole, dt / 2))
        last = change_at(1.0, torch.addcmul(euler, third, dt))
        return torch.addcmul(euler, 2 * (second + third) + last, dt / 6), 2 * second

    def _source(self, at: Local, drift: Tensor | None, action: Tensor | None, continuation: Tensor | None) -> Tensor:
        """F = f − (μ − simulated drift)·∇u − running cost − jump term, under the held `action`."""
        problem, value = self.problem, at.hamiltonian
        if problem.source.uses("a"):
            value = hamiltonian(
                problem, at.t, at.x, at.u, at.du if continuation is None else continuation * at.du, action
            )
        source = -value if drift is None else dot(drift, at.du) - value
        if problem.control is not None:
            source = source - problem.control.cost.per_row(at.x, t=at.t, a=action)
        if problem.jumps is None:
            return source
        return source - jump_term(problem, self.field, self.streams, at.t, at.x, at.u, at.du, action)

    def _mirrored_drift(self, start: Local, end: Local, free_x: Tensor, sigma_db: Tensor, h: Tensor) -> Tensor:
        """h times the pseudo-source at the end of a step that a wall reflects.

        Beyond the wall, the step's drift should have been its mirror image. That changes u by the drift across the
        wall times ∂u/∂n − flux, which grows with the depth: an error of first order, if it were left out.
        """
        mirror, shift = conditions_of(self.problem).walls[-1], free_x - start.x - sigma_db
        worths = []
        for free in (free_x + shift / 2, free_x - shift / 2):
            segment = Segment(start.t, start.x, end.t, free, mirror.place(free), None)
            worths.append(dot(segment.x - free, end.du) + mirror.apply(segment, end.u, None).change)
        return (worths[0] - worths[1]).nan_to_num(0, 0, 0)

    def _along_substeps(
        self, start: Local, way: list[Tensor], action: Tensor | None, continuation: Tensor | None
    ) -> Tensor | float:
        """What the trapezoid rule misses of how the source and the cost depend on x, at the start's t, u and ∇u.

        A stiff drift leaves the start at once, so that the rule would give it far too much weight.
        """
        problem = self.problem
        cost = None if problem.control is None else problem.control.cost
        is_pulled = has_free_drift(problem) and problem.drift.uses("x")  # else the substeps are for σ
        if not (is_pulled and (problem.source.uses("x") or (cost is not None and cost.uses("x")))):
            return 0.0
        du = start.du if continuation is None else continuation * start.du

        def at(x: Tensor) -> Tensor:
            value = hamiltonian(problem, start.t, x, start.u, du, action, start.peers)
            return value if cost is None else value + cost.per_row(x, t=start.t, a=action)

        first, *inner, last = map(at, way)
        missed = (sum(inner[1:], inner[0]) - len(inner) * (first + last) / 2) / (len(inner) + 1)
        return missed.nan_to_num(0, 0, 0)  # the source need not be defined beyond a wall

    def _between_nodes(self, start: Local, end: Tensor, moment: Tensor, substeps: int) -> Tensor:
        """An unbiased sample of what the trapezoid rule misses of how μ·∇u − f depends on t, at the start's x and u."""
        problem, action = self.problem, start.action

        def at(t: Tensor) -> Tensor:
            value = hamiltonian(problem, t, start.x, start.u, start.du, action, start.peers)
            if problem.control is not None:
                value = value + problem.control.cost.per_row(start.x, t=t, a=action)
            if has_free_drift(problem) and substeps == 1 and not self.stepping.four_stages:
                value = value + dot(problem.mu(t, start.x, a=action), start.du)
            return value

        return at(torch.lerp(start.t, end, moment)) - torch.lerp(at(start.t), at(end), moment)

    def _diffusion_change(
        self, sigma: Action, end: Local, action: Tensor | None, h: Tensor, probe: Tensor
    ) -> tuple[Tensor, Tensor]:
        """An unbiased sample of ½Tr((σ₁σ₁ᵀ − σ₀σ₀ᵀ)∇²u) = E[((σ₁ − σ₀)Z)·∇²u·(σ₁ + σ₀)Z] / 2, and the growth."""
        diffusion, growth = self.problem.diffusion, end.growth
        old, new = sigma(probe), diffusion.at(end.t, end.x, end.u, action, **end.peers or {})(probe)
        reach = (PROBE_REACH * h.sqrt()).clamp(min=_tiny(h))
        bent = value_and_gradient(self.field, end.t, torch.addcmul(end.x, old + new, reach[:, None] / 2))[1] - end.du
        if diffusion.uses("u"):  # errors in u change σ too: growth gains ½∂_u Tr(σσᵀ∇²u)
            nudge = 1e-2 * self.stepping.value_scale
            slope = (diffusion.at(end.t, end.x, end.u + nudge, None, **end.peers or {})(probe) - new) / nudge
            growth = growth + (dot(slope, bent) / reach).detach().nan_to_num(0, 0, 0) * (h > 0)
        return dot(new - old, bent) / reach, growth

    @torch.no_grad()
    def _stiffness(self, state: State, end: Local) -> Tensor:
        """How fast the feedback changed along the step; the next step is kept below its inverse."""
        before, after = state.here.feedback, end.feedback
        if before is None or after is None:
            return state.stiffness
        move, change = evened(self.field, end.x - state.here.x), evened(self.field, after - before)
        stiffness = (dot(change, move) / (dot(move, move) + _tiny(move))).abs()
        return stiffness.nan_to_num(0, 0, 0).minimum(MOST_STIFFNESS / state.longest)


def _after_exits(start: Local, state: State, outcome: Outcome) -> State:
    """Lower each path's chance of being inside, and keep its likeliest exit."""
    if outcome.stays is None or outcome.exit is None or state.last_exit is None:
        return state
    (t, x), stays, end = outcome.exit, outcome.stays.detach() * (state.alive > 0), state.here
    weight, (old_t, old_x, old_weight) = state.alive * (1 - stays), state.last_exit
    likelier = weight > old_weight
    last_exit = (t.where(likelier, old_t), x.detach().where(likelier[:, None], old_x), weight.maximum(old_weight))
    end = end._replace(x=end.x.where(stays[:, None] > 0, start.x))  # a path that has left rests inside
    return state._replace(here=end, alive=state.alive * stays, last_exit=last_exit)
