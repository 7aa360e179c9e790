"""The fingerprints of formats 1 to 3: values of each part at fixed points. No number here may change.

Format 3 added integrals along fixed lines, the dates and the control's bounds.
"""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..networks.stored.problem import as_released
from ..problem import Problem
from ..problem.functions import quietly
from ..problem.lines import NUMBERS, TOLERANCE, Lines
from ..problem.modes import plain_modes
from ..problem.probing import fixed_normals, scattered, signed_sum

Marks = dict[str, list[float]]
LINES = " on lines"
"""Ends the key of a part's integrals."""
SIZES = (0.03, 0.15, 0.7, 4.0, 40.0)


@plain_modes()
def changed_parts(stored: Marks, problem: Problem) -> list[str]:
    """The parts that differ by more than the rounding of another machine explains."""
    with quietly():
        given = _marks(as_released(problem))
    given |= {f"parameter {name}": list(ends) for name, ends in problem.parameters.items()}
    keys = [key for key in {**stored, **given} if not key.endswith(LINES) or (key in stored and key in given)]
    changed = [key for key in keys if not _close(stored.get(key), given.get(key), key.endswith(LINES))]
    return list(dict.fromkeys(key.removesuffix(LINES) for key in changed))


def _close(first: list[float] | None, second: list[float] | None, integrals: bool) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    if integrals:
        ours, theirs = np.reshape(first, (-1, 2)), np.reshape(second, (-1, 2))
        return bool((np.abs(ours - theirs) <= TOLERANCE * ours[:, 1:]).all())
    return bool(np.allclose(first, second, rtol=1e-5, atol=1e-6 * float(np.median(np.abs(first))) + 1e-30))


def _sample(problem: Problem, count: int) -> Tensor:
    return problem.region.sample(count, problem.dim, dtype=torch.float64)


def _marks(problem: Problem) -> Marks:
    x = _sample(problem, 5 if problem.dim == 3 else 3)
    t, u = torch.linspace(0.1, 0.9, len(x), dtype=x.dtype) * (problem.horizon or 0.0), problem.g(x)
    if problem.absorbing is not None and not problem.horizon:
        u = problem.b(t, problem.absorbing.project(x))
    u, du = u + 0.1 * (u == 0), torch.linspace(0.01, 0.1, x.numel(), dtype=x.dtype).view_as(x) / problem.dim**0.5
    region = signed_sum(_sample(problem, max(1, min(4096, NUMBERS // problem.dim))))
    marks = {"region" + LINES: [float(signed_sum(region[None])), float(region.abs().sum())]}
    for rule in [] if problem.calendar is None else problem.calendar.rules:
        marks[rule.value.name.partition(".")[0] + " dates"] = rule.times[rule.applies].tolist()
    if problem.control is not None:
        ends = torch.stack([problem.control.minimiser.low, problem.control.minimiser.high])
        marks["control bounds"] = [problem.control.size, *signed_sum(ends.atan()).tolist()]
    return _at_points(problem, t, x, u, du) | marks | _on_lines(problem, float(u.abs().mean()))


def _at_points(problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Marks:
    wave = torch.arange(1, x.numel() + 1, dtype=x.dtype).view_as(x).square().sin()
    scale = x.abs() + x.abs().mean() + (x == 0).all()
    beside = torch.cat([x + size * scale * wave for size in (0.0, 0.05, 0.4)] + [0.5 * x, 2 * x])
    parts = {name: part for name, part in problem.parts().items() if name != "jumps.displacement"}
    values = {name: part(t.repeat(5), beside, u.repeat(5), du.repeat(5, 1)) for name, part in parts.items()}
    values["region"] = x
    if problem.jumps is not None:
        values["jumps.displacement"] = problem.jumps.draw(t, x, torch.Generator().manual_seed(0))
    weights = torch.linspace(1, 2, problem.dim, dtype=x.dtype)
    rows = {k: (v * weights).mean(-1) if v.ndim == 2 else v for k, v in values.items()}
    marks = {name: row.nan_to_num(0.0, 0.0, 0.0).tolist() for name, row in rows.items()}
    return {"dim": [problem.dim], "horizon": [problem.horizon or 0.0], **marks}


def _on_lines(problem: Problem, typical_u: float) -> Marks:
    lines, parts = Lines(problem.diffusion.entries), problem.parts()
    x = _sample(problem, rows := 2 * lines.count)
    late, found = (torch.arange(rows) >= lines.count).double(), {name + LINES: list[float]() for name in parts}
    for seed, size in zip(range(0, 50, 10), SIZES):
        t = (late - (2 * late - 1) * (0.01 * fixed_normals(seed, rows).abs())) * (problem.horizon or 0.0)
        u = scattered(torch.full((rows, 1), typical_u, dtype=torch.float64), size, seed + 1)[:, 0]
        du = fixed_normals(seed + 2, *x.shape) * (size / problem.dim**0.5)
        ends = [part.unflatten(0, (2, -1)) for part in (t, scattered(x, size, seed + 3), u, du)]
        for name, part in parts.items():
            pair = [0.0, 0.0]
            with suppress(Exception):  # a function need not be defined where no path goes
                pair = lines.integrals(part, ends)
            found[name + LINES] += pair
    return found
