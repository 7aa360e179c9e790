"""A step whose derivative is staged too: to autograd it is one operation, a function of the position alone.

The backward pass linearises the equation at that position again, takes the step again, and differentiates both. It
is handed the values and gradients that the network gave on the way forward, so only the products ∇²u·v are new work.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..problem import Problem
from ..runtime.staging.nests import mapped
from .jet import Jet
from .linearise import Local, linearise
from .step import Draws, State, Step, StepPlan
from .stepping import Stepping

Evaluations = list[tuple[Tensor, Tensor]]
"""u and ∇u, in the order in which a step has asked for them."""
Stage = Callable[[str, Callable[..., Any]], Callable[..., Any]]


class FollowedStep:
    """In place of `Step(problem, jet, stepping())`. Of the state that it returns, only x can be differentiated."""

    def __init__(self, problem: Problem, jet: Jet, stepping: Callable[[], Stepping], stage: Stage) -> None:
        self.problem, self.jet, self.stepping = problem, jet, stepping
        self.forward, self.backward = (
            stage("step of the paths", self._forward),
            stage("derivative of a step", self._back),
        )
        self._land = stage("equation at a point", partial(linearise, problem, jet))

    def __call__(
        self, state: State, draws: Draws, plan: StepPlan, weights: Tensor | None
    ) -> tuple[State, Tensor, Tensor]:
        given = mapped(Tensor, state._replace(here=state.here._replace(anchor=None)), Tensor.detach)
        with torch.no_grad():
            (after, delta, discount), seen = self.forward(given, draws, plan, weights)
        back = partial(self.backward, given, draws, plan, weights, seen)
        x, delta, discount = _Known.apply(state.here.x, back, (after.here.x, delta, discount))
        return after._replace(here=after.here._replace(x=x, anchor=x)), delta, discount

    def land(self, t: Tensor, x: Tensor, continuation: Tensor | None) -> Local:
        with torch.no_grad():
            return self._land(t, x.detach(), continuation)._replace(x=x, anchor=x)

    def _forward(self, *arguments: Any) -> tuple[tuple[State, Tensor, Tensor], Evaluations]:
        seen: Evaluations = []

        def noted(t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            seen.append(self.jet.evaluate(t, x))
            return seen[-1]

        return Step(self.problem, replace(self.jet, evaluate=noted), self.stepping())(*arguments), seen

    def _knowing(self, known: Evaluations) -> Jet:
        """Its first evaluations are the `known` ones."""
        known = list(known)

        def evaluate(t: Tensor, x: Tensor) -> Any:
            u, du = known.pop(0) if known else self.jet.evaluate(t, x)
            return u.detach(), du.detach()

        return replace(self.jet, evaluate=evaluate)

    @torch.enable_grad()
    def _back(
        self, state: State, draws: Draws, plan: StepPlan, weights: Tensor | None, seen: Evaluations, *on: Tensor
    ) -> Tensor:
        """The gradient at the step's start, given that in the position at its end, in δ and in the discount."""
        was, leaf = state.here, state.here.x.detach().requires_grad_()
        here = linearise(self.problem, self._knowing([(was.u, was.du)]), was.t, leaf, plan.continuation)
        here = here._replace(growth=was.growth + (here.growth - here.growth.detach()))  # a changing σ has added to it
        step = Step(self.problem, self._knowing(seen), self.stepping())
        after, delta, discount = step(state._replace(here=here), draws, plan, weights)
        outputs, factors = zip(*(pair for pair in zip((after.here.x, delta, discount), on) if pair[0].requires_grad))
        return torch.autograd.grad(outputs, leaf, factors)[0].nan_to_num(0, 0, 0)


class _Known(torch.autograd.Function):
    """Results that are already known, as a function of x whose backward pass is `back`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, back: Callable[..., Tensor], results: tuple[Tensor, ...]) -> Any:
        ctx.back = back
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, *on: Tensor) -> tuple[Tensor, None, None]:
        return ctx.back(*on), None, None
