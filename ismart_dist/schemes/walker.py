"""Paths of the linearised equation, and the network's martingale increments along them.

The error e = u − u_θ satisfies, to first order, e(X₀) = E[δ + carry·e(X₁)] over one step, where

    δ = u_θ(X₁) − u_θ(X₀) − ∫F dτ − (terms of mean zero that cancel most of the noise)

and the pseudo-source F holds whatever part of the equation the step itself does not simulate. The
integral is taken by the trapezoid rule, so that δ has a bias of third order in the step.
"""

import torch
from torch import Tensor

from ..problem import Problem
from .exits import clearance, exit_point, survival
from .field import Field, dot, value_and_gradient
from .leaps import jump_term, leap
from .linearise import Local, has_free_drift, linearise
from .stepping import Stepping
from .streams import Streams

MOST_STIFFNESS = 30
"""Stiff steering shortens a step by this factor at most."""


class Walker:
    """A batch of paths. `advance` moves them all by one step, each of its own length."""

    def __init__(
        self, problem: Problem, field: Field, stepping: Stepping, t: Tensor, x: Tensor, streams: Streams, merge: int = 1
    ) -> None:
        """With `merge` = 2 the paths follow the Brownian motion of a walker with twice the steps."""
        self.problem, self.field, self.stepping, self.merge = problem, field, stepping, merge
        self.brownian, self.side = streams.fork(0), streams.fork(1)
        self.tiny = torch.finfo(x.dtype).tiny ** 0.5
        self.here = linearise(problem, field, t, x, stepping.easing)
        self.steps = 0
        self.alive = torch.ones_like(t)
        self.last_exit = (t, x, torch.zeros_like(t))
        """The time, the point and the weight of each path's likeliest exit so far."""
        lookahead = stepping.span + 0 * t if problem.horizon is None else problem.horizon - t
        self._longest = lookahead * ((1 if problem.horizon is None else 3) / stepping.count)
        self._stiffness = MOST_STIFFNESS / self._longest if stepping.stiff else torch.zeros_like(t)
        self._curvature = (torch.zeros_like(t), torch.zeros_like(t))

    @property
    def running(self) -> Tensor:
        """The chance that each path has met neither the boundary nor T."""
        return self.alive if self.problem.horizon is None else self.alive * (self.here.t < self.problem.horizon)

    def advance(self) -> tuple[Tensor, Tensor]:
        """Take a step, and return δ and carry."""
        problem, walls, start = self.problem, self.problem.walls, self.here
        gap = None if walls is None else clearance(problem, walls, start.x, start.sigma)
        t = self._next_time(gap)
        h = t - start.t
        steering = self._tamed(start.steering, h)
        x, kick, noise = self._move(h, steering)
        end = linearise(problem, self.field, t, x, self.stepping.easing)

        first, last = self._source(start, steering), self._source(end, steering)
        if not problem.diffusion.is_constant:
            last = last - self._diffusion_change(end, h)
        along = dot(start.du, kick)
        delta = end.u - start.u - along - self._second_order_noise(end, kick, along, noise, h)
        if walls is not None:  # a step may end outside, where the equation need not be defined
            last = last.where(last.isfinite() | (walls.distance(x) < 0), first)
        delta = delta - h * (first + last) / 2

        rate = (h * start.growth).clamp(max=1.0)
        delta = delta * (torch.expm1(rate) / rate).where(rate.abs() > 1e-4, 1.0)
        carry = torch.exp((h * (start.growth + end.growth) / 2).clamp(max=1.0))
        self._measure_stiffness(end)
        self.here, self.steps = end, self.steps + 1
        if gap is not None:
            mismatch, stays = self._stop(start, gap[0], gap[1] * h)
            delta, carry = (delta + carry * mismatch).where(self.alive > 0, 0.0), carry * stays
            self.alive = self.alive * stays
        if problem.jumps is not None:
            carry = carry * self._jump(h)
        return delta, carry

    def _next_time(self, gap: tuple[Tensor, Tensor] | None) -> Tensor:
        problem, stepping, here = self.problem, self.stepping, self.here
        pace = torch.maximum(self._stiffness, here.growth.abs())
        if problem.jumps is not None:
            pace = torch.maximum(pace, problem.jumps.rate(here.t, here.x).nan_to_num(0.0))
        h = torch.minimum(self._longest, 1 / (stepping.refinement * pace))
        if gap is not None:  # solve a·√h + v·h = reach, so that a step rarely overshoots by much
            reach = 0.7 * gap[0].clamp(min=stepping.wall_gap)
            root = 2 * reach / (gap[1].sqrt() + (gap[1] + 4 * stepping.wall_speed * reach).sqrt() + self.tiny)
            h = torch.minimum(h, root.square() / stepping.refinement) * (self.alive > 0)
        if problem.horizon is None:  # a short first step measures the curvature for the later ones
            return here.t + h * (0.2 if self.steps < stepping.refinement else 1.0)
        left = problem.horizon - here.t
        return (problem.horizon - (left - torch.minimum(h, left * stepping.share(self.steps)))).clamp(min=here.t)

    def _tamed(self, steering: Tensor | None, h: Tensor) -> Tensor | None:
        if steering is None:
            return None
        move = steering.norm(dim=-1) * h + self.tiny
        return steering * (self.stepping.longest_move / move).clamp(max=1.0)[:, None]

    def _normal(self) -> Tensor:
        noise = self.brownian.normal(self.problem.diffusion.noise_dim)
        for _ in range(self.merge - 1):
            noise = noise + self.brownian.normal(noise.shape[1])
        return noise if self.merge == 1 else noise / self.merge**0.5

    def _move(self, h: Tensor, steering: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """dX = (free drift + steering)·dt + σ₀·dB. Returns X₁, σ₀·ΔB and ΔB/√h."""
        problem, here, count = self.problem, self.here, self.stepping.substeps
        x, t, dt = here.x, here.t, (h / count)[:, None]
        for step in range(count):
            noise = self._normal()
            kick = here.sigma(noise) * dt.sqrt()
            if step == 0:
                kicks, noises = kick, noise
            else:
                kicks, noises = kicks + kick, noises + noise
            moved = x + kick if steering is None else torch.addcmul(kick, steering, dt).add_(x)
            if has_free_drift(problem):
                mu = problem.mu(t, x)
                moved, t = moved.addcmul_(mu, dt), t + dt[:, 0]
                if problem.drift.function is not None:  # Heun's correction
                    change = problem.mu(t, moved) - mu
                    moved = torch.addcmul(moved, change if problem.walls is None else change.nan_to_num(0.0), dt / 2)
            x = moved
        return x, kicks, noises if count == 1 else noises / count**0.5

    def _source(self, at: Local, steering: Tensor | None) -> Tensor:
        """F = f − (μ − simulated drift)·∇u − jump term."""
        source = -at.hamiltonian if steering is None else dot(steering, at.du) - at.hamiltonian
        if self.problem.jumps is not None:
            source = source - jump_term(self.problem, self.problem.jumps, self.field, at, self.side)
        return source

    def _diffusion_change(self, end: Local, h: Tensor) -> Tensor:
        """An unbiased sample of ½Tr((σ₁σ₁ᵀ − σ₀σ₀ᵀ)∇²u) = E[((σ₁ − σ₀)Z)·∇²u·(σ₁ + σ₀)Z] / 2."""
        noise = self.side.normal(self.problem.diffusion.noise_dim)
        old, new = self.here.sigma(noise), end.sigma(noise)
        reach = (0.3 * h.sqrt()).clamp(min=self.tiny)
        bent = value_and_gradient(self.field, end.t, torch.addcmul(end.x, old + new, reach[:, None] / 2))[1] - end.du
        if self.problem.diffusion.uses("u"):  # errors in u change σ too: growth gains ½∂_u Tr(σσᵀ∇²u)
            nudge = 1e-2 * self.stepping.value_scale
            slope = (self.problem.diffusion.at(end.t, end.x, end.u + nudge)(noise) - new) / nudge
            end.growth = end.growth + (dot(slope, bent) / reach).nan_to_num(0, 0, 0) * (h > 0)
        return dot(new - old, bent) / reach

    def _second_order_noise(self, end: Local, kick: Tensor, along: Tensor, noise: Tensor, h: Tensor) -> Tensor:
        """½·c·h·(|Z|² − q), where c is the mean curvature seen on earlier steps, so that its mean is zero."""
        square, (bend, weight) = noise.square().sum(-1), self._curvature
        self._curvature = (bend / 2 + dot(end.du, kick) - along, weight / 2 + h * square)
        return bend / (weight + h * 0.3 + self.tiny) * h * (square - noise.shape[1]) / 2

    def _measure_stiffness(self, end: Local) -> None:
        """How fast the steering changed along the step; the next step is kept below its inverse."""
        if end.steering is not None and self.here.steering is not None:
            move = end.x - self.here.x
            self._stiffness = (dot(end.steering - self.here.steering, move) / (dot(move, move) + self.tiny)).abs()
            self._stiffness = self._stiffness.nan_to_num(0, 0, 0).minimum(MOST_STIFFNESS / self._longest)

    def _stop(self, start: Local, depth: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The network's error at the boundary times the chance of exit, and the chance of staying."""
        walls, end = self.problem.walls, self.here
        assert walls is not None
        stays = survival(walls, depth, variance, end.x) * (self.alive > 0)
        t, x = (start.t + end.t) / 2, exit_point(walls, start.x, end.x)
        weight, (old_t, old_x, old_weight) = self.alive * (1 - stays), self.last_exit
        likelier = weight > old_weight
        self.last_exit = (t.where(likelier, old_t), x.where(likelier[:, None], old_x), weight.maximum(old_weight))
        end.x = end.x.where(stays[:, None] > 0, start.x)  # a path that has left rests at its last inner point
        return (1 - stays) * (self.problem.b(t, x) - self.field(t, x)), stays

    def _jump(self, h: Tensor) -> Tensor:
        """Move the paths by their jumps, and return which stay inside.

        The change in u_θ is left out of δ, which holds its mean instead: that drops the jump martingale.
        """
        problem, here = self.problem, self.here
        assert problem.jumps is not None
        x = leap(problem, problem.jumps, here.t, here.x, h, self.side)
        stays = torch.ones_like(h) if problem.walls is None else (problem.walls.distance(x) < 0).to(h.dtype)
        self.here = linearise(problem, self.field, here.t, x.where(stays[:, None] > 0, here.x), self.stepping.easing)
        self.alive = self.alive * stays
        return stays
