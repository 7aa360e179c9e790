"""A batch of paths, with the random numbers and the jumps that move it."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..problem import Problem
from .field import Field
from .increment import MOST_STIFFNESS, Draws, Pace, State, Step
from .leaps import jump_term, leap
from .linearise import Local, linearise
from .stencil import spread_over_stencil
from .stepping import Stepping
from .streams import Streams

TakeStep = Callable[[State, Draws, Pace, Tensor | None], tuple[State, Tensor, Tensor]]


class Walker:
    """`advance` moves all paths by one step, each of its own length."""

    def __init__(
        self,
        problem: Problem,
        field: Field,
        stepping: Stepping,
        t: Tensor,
        x: Tensor,
        streams: Streams,
        merge: int = 1,
        step: TakeStep | None = None,
    ) -> None:
        """With `merge` = 2 the paths follow the Brownian motion of a walker with twice the steps.

        `step` is a compiled `Step` for the same problem, field and stepping.
        """
        self.problem, self.field, self.stepping, self.merge = problem, field, stepping, merge
        self.brownian, self.side = streams.fork(0), streams.fork(1)
        jumps = None if problem.jumps is None else partial(jump_term, problem, problem.jumps, field, streams=self.side)
        self._step = step or Step(problem, field, stepping, jumps)
        self._easing = t.new_full((), stepping.easing) if stepping.stiff or stepping.easing < 1 else None
        lookahead = stepping.span + 0 * t if problem.horizon is None else problem.horizon - t
        longest, zero = lookahead * ((1 if problem.horizon is None else 3) / stepping.count), torch.zeros_like(t)
        self.state = State(
            here=linearise(problem, field, t, x, self._easing),
            alive=torch.ones_like(t),
            longest=longest,
            stiffness=MOST_STIFFNESS / longest if stepping.stiff else zero,
            curvature=(zero, zero),
            last_exit=None if problem.walls is None else (t, x, zero),
        )
        self.steps = 0

    @property
    def here(self) -> Local:
        return self.state.here

    @property
    def running(self) -> Tensor:
        """The chance that each path has met neither the boundary nor T."""
        alive, horizon = self.state.alive, self.problem.horizon
        return alive if horizon is None else alive * (self.here.t < horizon)

    def advance(self) -> tuple[Tensor, Tensor]:
        """Take a step, and return δ and carry."""
        problem, stepping, before = self.problem, self.stepping, self.here.t
        noises, weights, copies = [self._normal() for _ in range(stepping.substeps)], None, 1
        if stepping.stencil:
            noises, weights = spread_over_stencil(noises, self.side)
            copies = len(weights)
        probe = None
        if not problem.diffusion.is_constant:
            probe = self.side.normal(copies * problem.diffusion.noise_dim)
            probe = probe.view(len(probe), copies, -1).transpose(0, 1).flatten(0, 1)
        share = stepping.share(self.steps)
        if problem.horizon is None:  # a short first step measures the curvature for the later ones
            share = 0.2 if self.steps < stepping.refinement else 1.0
        pace = Pace(before.new_full((), share), before.new_full((), stepping.refinement), self._easing)
        self.state, delta, carry = self._step(self.state, Draws(noises, probe), pace, weights)
        self.steps += 1
        return delta, carry if problem.jumps is None else carry * self._jump(self.here.t - before)

    def _normal(self) -> Tensor:
        noise = self.brownian.normal(self.problem.diffusion.noise_dim)
        for _ in range(self.merge - 1):
            noise = noise + self.brownian.normal(noise.shape[1])
        return noise if self.merge == 1 else noise / self.merge**0.5

    def _jump(self, h: Tensor) -> Tensor:
        """Move the paths by their jumps, and return which stay inside.

        The change in u_θ is left out of δ, which holds its mean instead: that drops the jump martingale.
        """
        problem, here = self.problem, self.here
        assert problem.jumps is not None
        x = leap(problem, problem.jumps, here.t, here.x, h, self.side)
        stays = torch.ones_like(h) if problem.walls is None else (problem.walls.distance(x) < 0).to(h.dtype)
        here = linearise(problem, self.field, here.t, x.where(stays[:, None] > 0, here.x), self._easing)
        self.state = self.state._replace(here=here, alive=self.state.alive * stays)
        return stays
