"""One step along paths of the linearised equation, and the network's martingale increment over it.

The error e = u − u_θ satisfies, to first order, e(X₀) = E[δ + carry·e(X₁)] over one step, where

    δ = u_θ(X₁) − u_θ(X₀) − ∫F dτ − (terms of mean zero that cancel most of the noise)

and the pseudo-source F holds whatever part of the equation the step itself does not simulate. The
integral is taken by the trapezoid rule, so that δ has a bias of third order in the step.

A step maps tensors to tensors, and its random numbers are among its inputs. So it can be compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..problem import Problem
from ..problem.diffusion import Action
from ..problem.timeline import GAP
from .exits import clearance, exit_point, survival
from .field import Field, dot, value_and_gradient
from .linearise import Local, hamiltonian, has_free_drift, linearise
from .stepping import Stepping

MOST_STIFFNESS = 30
"""Stiff steering shortens a step by this factor at most."""


class State(NamedTuple):
    """Where a batch of paths stands. Each tensor has one row a path."""

    here: Local
    alive: Tensor
    """The chance that the path has not left the domain."""
    longest: Tensor
    """Its longest step."""
    stiffness: Tensor
    curvature: tuple[Tensor, Tensor]
    """Fading sums of kick·∇²u·kick and of h·|Z|² over earlier steps."""
    last_exit: tuple[Tensor, Tensor, Tensor] | None
    """The time, the point and the weight of its likeliest exit so far."""


class Draws(NamedTuple):
    """The numbers that differ from step to step, for B paths or for a stencil of S copies of them, (S·B, ·)."""

    noises: list[Tensor]
    """ΔB/√h for each substep."""
    probe: Tensor | None
    """Independent normals, to measure a change in σ."""
    moment: Tensor | None = None
    """A uniform share of the step, at which to look at the coefficients between its ends."""


class Pace(NamedTuple):
    """All that a step needs of `Stepping` and that changes in a run."""

    share: Tensor
    """Of the time left to T; or, for a stationary problem, of the step that is allowed."""
    refinement: Tensor
    easing: Tensor | None
    knot: Tensor | None = None
    """Each path's next knot."""


def _tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.5


@dataclass(frozen=True)
class Step:
    problem: Problem
    field: Field
    stepping: Stepping
    jump_term: Callable[[Local], Tensor] | None = None

    def __call__(self, state: State, draws: Draws, pace: Pace, weights: Tensor | None) -> tuple[State, Tensor, Tensor]:
        """The next state, δ and carry. With `weights` (S, B), δ is summed over a stencil, whose first copy goes on."""
        if weights is None:
            return self._take(state, draws, pace)
        copies, rows = weights.shape

        def repeated(part: Tensor) -> Tensor:
            return part.repeat(copies, *[1] * (part.ndim - 1)) if part.ndim else part

        state, pace = tree_map_only(Tensor, repeated, (state, pace))
        after, delta, carry = self._take(state, draws, pace)
        after, carry = tree_map_only(Tensor, lambda part: part[:rows], (after, carry))
        return after, (delta.view_as(weights) * weights).sum(0), carry

    def _take(self, state: State, draws: Draws, pace: Pace) -> tuple[State, Tensor, Tensor]:
        problem, walls, start = self.problem, self.problem.walls, state.here
        sigma = problem.diffusion.at(start.t, start.x, start.u)
        gap = None if walls is None else clearance(problem, walls, start.x, sigma)
        t = self._next_time(state, gap, pace)
        h = t - start.t
        steering = self._tamed(start.steering, h)
        x, kick, noise = self._move(start, sigma, h, steering, draws.noises)
        end = linearise(problem, self.field, t, x, pace.easing)

        first, last = self._source(start, steering), self._source(end, steering)
        if draws.probe is not None:
            change, growth = self._diffusion_change(sigma, end, h, draws.probe)
            last, end = last - change, end._replace(growth=growth)
        if walls is not None:  # a step may end outside, where the equation need not be defined
            last = last.where(last.isfinite() | (walls.distance(x) < 0), first)

        along, square, (bend, weight) = dot(start.du, kick), dot(noise, noise), state.curvature
        control = self.control(along, bend / (weight + h * 0.3 + _tiny(h)), h * (square - noise.shape[1]))
        delta = end.u - start.u - control - h * (first + last) / 2
        if draws.moment is not None:
            delta = delta + h * self._between_nodes(start, t, draws.moment, len(draws.noises))

        rate = (h * start.growth.detach()).clamp(max=1.0)
        delta = delta * (torch.expm1(rate) / rate).where(rate.abs() > 1e-4, 1.0)
        carry = torch.exp((h * (start.growth + end.growth) / 2).clamp(max=1.0))
        curvature = (bend / 2 + dot(end.du.detach(), kick.detach()) - along.detach(), weight / 2 + h * square)
        after = state._replace(here=end, stiffness=self._stiffness(state, end), curvature=curvature)
        if gap is not None:
            after, mismatch, stays = self._stop(start, after, gap[0], gap[1] * h)
            delta, carry = (delta + carry * mismatch).where(state.alive > 0, 0.0), carry * stays
        return after, delta, carry

    def control(self, along: Tensor, curvature: Tensor, excess: Tensor) -> Tensor:
        """∇u·σΔB + ½·c·(|ΔB|² − q·h). Its mean is zero, since c is the mean curvature seen on earlier steps."""
        return along + curvature * excess / 2

    @torch.no_grad()
    def _next_time(self, state: State, gap: tuple[Tensor, Tensor] | None, pace: Pace) -> Tensor:
        problem, stepping, here = self.problem, self.stepping, state.here
        speed = torch.maximum(state.stiffness, here.growth.abs())
        if problem.jumps is not None:
            speed = torch.maximum(speed, problem.jumps.rate(here.t, here.x).nan_to_num(0.0))
        h = torch.minimum(state.longest, 1 / (pace.refinement * speed))
        if gap is not None:  # solve a·√h + v·h = reach, so that a step rarely overshoots by much
            reach = 0.7 * gap[0].clamp(min=stepping.wall_gap)
            root = 2 * reach / (gap[1].sqrt() + (gap[1] + 4 * stepping.wall_speed * reach).sqrt() + _tiny(h))
            h = torch.minimum(h, root.square() / pace.refinement) * (state.alive > 0)
        if problem.horizon is None:
            return here.t + h * pace.share
        left = problem.horizon - here.t
        t = (problem.horizon - (left - torch.minimum(h, left * pace.share))).clamp(min=here.t)
        # A path that rounding leaves just short of a knot lands on it.
        return t if pace.knot is None else t.where(t + GAP / 4 * problem.horizon < pace.knot, pace.knot)

    def _tamed(self, steering: Tensor | None, h: Tensor) -> Tensor | None:
        if steering is None:
            return None
        move = steering.detach().norm(dim=-1) * h + _tiny(h)
        return steering * (self.stepping.longest_move / move).clamp(max=1.0)[:, None]

    def _move(
        self, start: Local, sigma: Action, h: Tensor, steering: Tensor | None, noises: list[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """dX = (free drift + steering)·dt + σ₀·dB. Returns X₁, σ₀·ΔB and ΔB/√h."""
        problem, count = self.problem, len(noises)
        x, t, dt = start.x, start.t, (h / count)[:, None]
        for noise in noises:
            kick = sigma(noise) * dt.sqrt()
            moved = x + kick if steering is None else torch.addcmul(kick, steering, dt).add_(x)
            if has_free_drift(problem):
                mu = problem.mu(t, x)
                moved, t = moved.addcmul_(mu, dt), t + dt[:, 0]
                if problem.drift.function is not None:  # Heun's correction
                    change = problem.mu(t, moved) - mu
                    moved = torch.addcmul(moved, change if problem.walls is None else change.nan_to_num(0.0), dt / 2)
            x = moved
        if count == 1:
            return x, kick, noise
        noise = sum(noises[1:], noises[0]) / count**0.5
        return x, sigma(noise) * h.sqrt()[:, None], noise

    def _source(self, at: Local, steering: Tensor | None) -> Tensor:
        """F = f − (μ − simulated drift)·∇u − jump term."""
        source = -at.hamiltonian if steering is None else dot(steering, at.du) - at.hamiltonian
        return source if self.jump_term is None else source - self.jump_term(at)

    def _between_nodes(self, start: Local, end: Tensor, moment: Tensor, substeps: int) -> Tensor:
        """An unbiased sample of what the trapezoid rule misses of how μ·∇u − f depends on t, at the start's x and u."""
        problem = self.problem

        def at(t: Tensor) -> Tensor:
            value = hamiltonian(problem, t, start.x, start.u, start.du)
            return value + dot(problem.mu(t, start.x), start.du) if has_free_drift(problem) and substeps == 1 else value

        return at(torch.lerp(start.t, end, moment)) - torch.lerp(at(start.t), at(end), moment)

    def _diffusion_change(self, sigma: Action, end: Local, h: Tensor, probe: Tensor) -> tuple[Tensor, Tensor]:
        """An unbiased sample of ½Tr((σ₁σ₁ᵀ − σ₀σ₀ᵀ)∇²u) = E[((σ₁ − σ₀)Z)·∇²u·(σ₁ + σ₀)Z] / 2, and the growth."""
        diffusion, growth = self.problem.diffusion, end.growth
        old, new = sigma(probe), diffusion.at(end.t, end.x, end.u)(probe)
        reach = (0.3 * h.sqrt()).clamp(min=_tiny(h))
        bent = value_and_gradient(self.field, end.t, torch.addcmul(end.x, old + new, reach[:, None] / 2))[1] - end.du
        if diffusion.uses("u"):  # errors in u change σ too: growth gains ½∂_u Tr(σσᵀ∇²u)
            nudge = 1e-2 * self.stepping.value_scale
            slope = (diffusion.at(end.t, end.x, end.u + nudge)(probe) - new) / nudge
            growth = growth + (dot(slope, bent) / reach).detach().nan_to_num(0, 0, 0) * (h > 0)
        return dot(new - old, bent) / reach, growth

    @torch.no_grad()
    def _stiffness(self, state: State, end: Local) -> Tensor:
        """How fast the steering changed along the step; the next step is kept below its inverse."""
        if end.steering is None or state.here.steering is None:
            return state.stiffness
        move = end.x - state.here.x
        stiffness = (dot(end.steering - state.here.steering, move) / (dot(move, move) + _tiny(move))).abs()
        return stiffness.nan_to_num(0, 0, 0).minimum(MOST_STIFFNESS / state.longest)

    def _stop(self, start: Local, state: State, depth: Tensor, variance: Tensor) -> tuple[State, Tensor, Tensor]:
        """Also the network's error at the boundary times the chance of exit, and the chance of staying."""
        walls, end = self.problem.walls, state.here
        assert walls is not None and state.last_exit is not None
        stays = survival(walls, depth, variance, end.x) * (state.alive > 0)
        t, x = (start.t + end.t) / 2, exit_point(walls, start.x, end.x)
        weight, (old_t, old_x, old_weight) = state.alive * (1 - stays.detach()), state.last_exit
        likelier = weight > old_weight
        last_exit = (t.where(likelier, old_t), x.detach().where(likelier[:, None], old_x), weight.maximum(old_weight))
        end = end._replace(x=end.x.where(stays[:, None] > 0, start.x))  # a path that has left rests inside
        state = state._replace(here=end, alive=state.alive * stays.detach(), last_exit=last_exit)
        return state, (1 - stays) * (self.problem.b(t, x) - self.field(t, x)), stays
