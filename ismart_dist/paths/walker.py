"""A batch of paths, with the random numbers and the jumps that move it."""

from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from ..problem import Problem
from ..runtime.staging.nests import mapped
from .field import Field
from .jumps import favouring_jumps, take_jumps
from .keyed import KeyedStreams, keys_from, serves_jumps
from .linearise import Local
from .stencil import spread_over_stencil
from .step import MOST_STIFFNESS, Draws, State, Step, StepPlan
from .stepping import Stepping
from .streams import Narrowed, Streams
from .tilt import Tilt

FIRST_SHARE = 0.2
"""A stationary problem's first step is short. It measures the curvature for the control variate of the later ones."""


class TakeStep(Protocol):
    """A `Step`, or the same staged."""

    def __call__(
        self, state: State, draws: Draws, plan: StepPlan, weights: Tensor | None, /
    ) -> tuple[State, Tensor, Tensor]: ...
    def land(self, t: Tensor, x: Tensor, continuation: Tensor | None, /) -> Local: ...


@lru_cache(maxsize=8)
def _knots_on(knots: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """With an infinite one at the end, so that every time has a next knot."""
    return torch.tensor([*knots, torch.inf], dtype=dtype, device=device)


def _timed_hamiltonian(problem: Problem) -> bool:
    costs = [] if problem.control is None else [problem.control.cost]
    return any(part.uses("t") for part in (problem.source, problem.drift, *costs))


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
        jitter: bool = False,
        continuation: Tensor | None = None,
        average: Tensor | None = None,
        explores: bool = False,
    ) -> None:
        """With `merge` = 2 the paths follow the Brownian motion of a walker with twice the steps.

        `step` is a compiled `Step` for the same problem, field and stepping. With `jitter`, each path has
        random times of its own, so that whatever a coefficient does between two nodes shows as noise and not as bias.
        `continuation` takes the place of the stepping's, where that is below one, and so does `average`. Paths that
        explore sometimes take another action than the best, and then count no further for their earlier nodes.
        """
        self.problem, self.field, self.stepping, self.merge = problem, field, stepping, merge
        self.brownian, self.side = streams.fork(0), streams.fork(1)
        self._step: TakeStep = step or Step(problem, field, stepping, self.side)
        self._average = stepping.average if average is None else average
        self._explores = explores and problem.decides
        self._is_keyed = problem.jumps is not None and serves_jumps(problem)
        self._continuation = None
        if stepping.stiff or stepping.continuation < 1 or problem.control is not None:  # so one graph serves a run
            self._continuation = t.new_full((), stepping.continuation) if continuation is None else continuation
        lookahead = stepping.span + 0 * t if problem.horizon is None else problem.horizon - t
        longest, zero = lookahead * ((1 if problem.horizon is None else 3) / stepping.graded), torch.zeros_like(t)
        self.state = State(
            here=self._step.land(t, x, self._continuation),
            alive=torch.ones_like(t),
            longest=longest,
            stiffness=MOST_STIFFNESS / longest if stepping.stiff else zero,
            shortened=zero,
            curvature=(zero, zero),
            last_exit=None if problem.absorbing is None else (t, x, zero),
            tilt=Tilt.first(lookahead) if stepping.tilted else None,
            likelihood=zero + 1 if stepping.tilted else None,
            arrival=x.detach() if problem.calendar is not None and problem.calendar.moves else None,
            waiting=zero + torch.inf if problem.stops_at_any_time else None,
        )
        self.steps = 0
        self._knots = _knots_on(stepping.knots, t.dtype, t.device) if stepping.knots else t[:0]
        self._moments = streams.fork(3) if jitter and _timed_hamiltonian(problem) else None
        self._shares: Tensor | None = None
        if problem.horizon is not None and (jitter or stepping.knots):
            shift = 2 * streams.fork(2).uniform(1)[:, 0] - 1 if jitter else zero
            self._shares = stepping.shares(problem.horizon, t, self._knots[:-1], shift)

    @property
    def here(self) -> Local:
        return self.state.here

    @property
    def running(self) -> Tensor:
        """The chance that each path has met neither the boundary nor T."""
        alive, horizon = self.state.alive, self.problem.horizon
        return alive if horizon is None else alive * (self.here.t < horizon)

    def advance(self) -> tuple[Tensor, Tensor]:
        """Take a step, and return δ and discount."""
        problem, stepping, before = self.problem, self.stepping, self.here.t
        noises, weights, copies = [self._normal() for _ in range(stepping.substeps)], None, 1
        if stepping.stencil:
            noises, weights = spread_over_stencil(noises, self.side)
            copies, weights = len(weights), weights.flatten()
        probe = None
        if not problem.diffusion.is_constant or problem.stops_at_any_time:
            probe = self.side.normal(copies * problem.diffusion.noise_dim)
            probe = probe.view(len(probe), copies, -1).transpose(0, 1).flatten(0, 1)
        moment = self._moments.uniform(1)[:, 0].repeat(copies) if self._moments is not None else None
        luck = self.side.uniform(1)[:, 0].repeat(copies) if self._explores else None
        draws = Draws(noises, probe, moment, luck, keys_from(self.side) if self._is_keyed else None)
        self.state, delta, discount = self._step(self.state, draws, self._step_plan(), weights)
        self.steps += 1
        if problem.ergodic:
            delta = delta - self._average * (self.here.t - before)
        if self.here.coupling is not None:
            discount = discount * self._switch(self.here.coupling * (self.here.t - before)[:, None])
        return delta, discount if problem.jumps is None else discount * self._jump(self.here.t - before)

    def keep(self, rows: Tensor) -> None:
        """Go on with these paths alone. Each keeps its own random numbers."""
        self.state = mapped(Tensor, self.state, lambda part: part[rows])
        self.brownian, self.side = Narrowed(self.brownian, rows), Narrowed(self.side, rows)
        self._moments = self._moments and Narrowed(self._moments, rows)
        self._shares = None if self._shares is None else self._shares[:, rows]
        if isinstance(self._step, Step):
            self._step = Step(self.problem, self.field, self.stepping, self.side)

    def terminal_mismatch(self) -> Tensor:
        """g − u_θ where a path has reached T. An ansatz should make it zero, but a target must not rely on that."""
        problem, here = self.problem, self.here
        if problem.horizon is None:
            return torch.zeros_like(here.u)
        arrived = (here.t >= problem.horizon) & (self.state.alive > 0)
        return (problem.g(here.x.detach()) - here.u.detach()).nan_to_num(0, 0, 0) * arrived

    def _step_plan(self) -> StepPlan:
        stepping, t = self.stepping, self.here.t
        if self.problem.horizon is None:
            share = t.new_full((), FIRST_SHARE if self.steps < stepping.refinement else 1.0)
        elif self._shares is None:
            share = t.new_full((), stepping.share(self.steps))
        else:
            share = self._shares[self.steps] if self.steps < stepping.count else torch.ones_like(t)
        knot = None
        if stepping.knots:  # a time that is NaN sorts after the last
            knot = self._knots[torch.searchsorted(self._knots[:-1], t.contiguous(), right=True)]
        directional = stepping.directional and not stepping.stencil
        return StepPlan(share, t.new_full((), stepping.refinement), self._continuation, knot, directional)

    def _normal(self) -> Tensor:
        noise = self.brownian.normal(self.problem.diffusion.noise_dim)
        for _ in range(self.merge - 1):
            noise = noise + self.brownian.normal(noise.shape[1])
        return noise if self.merge == 1 else noise / self.merge**0.5

    def _switch(self, weights: Tensor) -> Tensor:
        """In a system, an error also gains `weights` (B, m) times the errors of the other components.

        So a path goes on as one of them with a chance in proportion to its weight, and returns the factor that makes
        up for that chance. The weights are those of the end of the step, which is of first order in the error alone.
        """
        here, sums = self.here, weights.abs().cumsum(1)
        total = 1 + sums[:, -1]
        level = self.side.uniform(1) * total[:, None]
        chosen = (sums <= level).sum(1, keepdim=True)
        stays, chosen = chosen == weights.shape[1], chosen.clamp(max=weights.shape[1] - 1)
        x = torch.cat([here.x[:, :-1], here.x[:, -1:].where(stays, chosen.to(total))], 1)
        self.state = self.state._replace(here=self._step.land(here.t, x, self._continuation))
        signs = weights.gather(1, chosen).sign().where(~stays, 1.0)[:, 0]
        return total * signs

    def _jump(self, h: Tensor) -> Tensor:
        """Move the paths by their jumps, and return their weights: zero for one that leaves.

        The change in u_θ is left out of δ, which holds its mean instead: that drops the jump martingale.
        """
        problem, here = self.problem, self.here
        assert problem.jumps is not None
        mean = problem.jumps.rate(here.t, here.x, here.action) * h
        uniform, ratio = favouring_jumps(problem, mean, h, self.side.uniform(1)[:, 0])
        keyed = KeyedStreams(keys_from(self.side), h) if self._is_keyed else None
        x = take_jumps(problem, problem.jumps, here.t, here.x, h, self.side, uniform, here.action, keyed)
        stays = torch.ones_like(h) if problem.absorbing is None else (~problem.has_left(x)).to(h.dtype)
        here = self._step.land(here.t, x.where(stays[:, None] > 0, here.x), self._continuation)
        self.state = self.state._replace(here=here, alive=self.state.alive * stays)
        return stays * ratio
