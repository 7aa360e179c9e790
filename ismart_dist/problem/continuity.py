"""Whether the derivative of a path's payoff is an unbiased estimate of the derivative of its mean.

It is if the problem's functions are continuous and autograd sees their slopes. A kink does no harm, but a jump does.
Their graphs may prove it. A function that compares or rounds may be continuous all the same, and is then measured.
"""

import re
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .control import Stakes
from .functions import Coefficient, watch_values
from .probing import fixed_normals, signed_sum
from .problem import Part, Problem
from .tracing.algebra import is_continuous

SEGMENTS = 256
NUMBERS = 2**16
HALVINGS = 10
STRETCH = 3.0
"""Segments are also tried at this many times their length, for a jump that few paths reach."""


def _keeps_to_its_slopes(along: Callable[[Tensor], Tensor], rows: int) -> bool:
    """Halve each segment again and again, towards where the slopes explain least of the change in value.

    On the last piece a continuous function's difference quotient lies between its slopes at the two ends.
    """

    def look(share: Tensor) -> Tensor:
        values = along(leaf := share.clone().requires_grad_())
        slope = torch.autograd.grad(values.sum(), leaf)[0] if values.requires_grad else 0 * share
        return torch.stack([share, values.detach(), slope])

    def unexplained(low: Tensor, high: Tensor) -> Tensor:
        return (high[1] - low[1] - (high[0] - low[0]) * (high[2] + low[2]) / 2).abs()

    low, high = (look(torch.full((rows,), end, dtype=torch.float64)) for end in (0.0, 1.0))
    usual = (high[1] - low[1]).abs().nanmean()
    for _ in range(HALVINGS):
        middle = look((low[0] + high[0]) / 2)
        left = unexplained(low, middle) > unexplained(middle, high)
        low, high = low.where(left, middle), middle.where(left, high)
    quotient, rounding = (high[1] - low[1]) * 2**HALVINGS, 1e-6 * 2**HALVINGS * low[1].abs()
    return not ((quotient - (low[2] + high[2]) / 2).abs() > (high[2] - low[2]).abs() + 0.2 * usual + rounding).any()


def _is_proved(coefficient: Coefficient) -> bool:
    graph, names = coefficient.graphs.get(torch.float64), ("x", "u", "du")
    return not coefficient.uses(*names) or (graph is not None and is_continuous(graph, *names))


def unproved(problem: Problem) -> list[str]:
    """The names of the functions whose graphs do not show them to be continuous."""
    return list(dict.fromkeys(part.name for part in problem.coefficients if not _is_proved(part)))


def has_pathwise_gradient(
    problem: Problem, t: Tensor, starts: Tensor, ends: Tensor, rounded: Mapping[str, Part] | None = None
) -> bool:
    """If it is not proved, it is measured along the segments between the `starts` and the `ends` of some paths.

    Functions that are `rounded` take the place of g, or of all the values of events.
    """
    if problem.constraint is not None:  # the controls that are allowed change at once at the wall
        return False
    if not unproved(problem):
        return True
    ends = torch.cat([ends[:, : problem.moving], starts[:, problem.moving :]], 1)  # a regime is no point on a segment
    further = [] if problem.walls is not None else [starts.lerp(ends, STRETCH)]
    return all(_is_continuous_along(problem, t, starts, end, rounded or {}) for end in [ends, *further])


@torch.enable_grad()
def _is_continuous_along(
    problem: Problem, t: Tensor, starts: Tensor, ends: Tensor, rounded: Mapping[str, Part]
) -> bool:
    rows = max(2, min(SEGMENTS, NUMBERS // problem.dim))
    t, starts, ends = (part[:rows].detach().cpu().double() for part in (t, starts, ends))
    with torch.no_grad():
        u = [problem.g(x).nan_to_num(0, 0, 0) for x in (starts, ends)]
    size = (u[1] - u[0]).abs().mean() / (ends - starts).norm(dim=1).mean().clamp(min=1e-30) + 1e-3
    du = [size * fixed_normals(seed, *starts.shape) for seed in (0, 1)]
    parts = {name: part for name, part in problem.parts().items() if name != "domain"}
    if any(name.startswith("events") for name in rounded):
        del parts["events"]
    parts |= rounded
    if problem.drift.uses("u", "du"):  # only the Hamiltonian need be continuous, as under a bang-bang control
        parts["drift"] = lambda t, x, u, du: (problem.mu(t, x, u, du) * du).sum(-1)
    if problem.walls is not None:  # the nearest point of the wall jumps from face to face, and the data with it
        parts = {name: part for name, part in parts.items() if not name.startswith("boundary")}
    if (control := problem.control) is not None:
        parts["control"] = lambda t, x, u, du: control.objective(t, x, Stakes(du, u=u))(control.some_controls(x))
    if (jumps := problem.jumps) is not None:  # the choice among the kinds is no part of the equation
        parts["jumps.displacement"] = lambda t, x, u, du: torch.cat(
            [kind.draw(t, x, torch.Generator().manual_seed(0)) for kind in jumps.kinds], 1
        )
    # Halving cannot tell a root's infinite slope from a jump, so what is proved is not measured.
    doubted = {re.sub(r"\[\d+\]", "", name) for name in unproved(problem)}
    for name in {"terminal", "drift", "diffusion", "source", "jumps.rate"} - doubted:
        if not any(other.startswith(f"{name}.") for other in doubted):
            parts.pop(name, None)
    if not any(name.startswith(("control", "drift", "diffusion", "source", "jumps.rate")) for name in doubted):
        parts.pop("control", None)
    for part in parts.values():

        def along(share: Tensor, part: Callable[..., Tensor] = part) -> Tensor:
            return signed_sum(
                part(t, starts.lerp(ends, share[:, None]), u[0].lerp(u[1], share), du[0].lerp(du[1], share[:, None]))
            )

        try:
            with watch_values(False):
                if not _keeps_to_its_slopes(along, len(t)):
                    return False
        except Exception:  # as when the function leaves torch, which it may do in x
            return False
    return True
