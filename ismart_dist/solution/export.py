"""A solution as one file that needs neither this package nor the problem's code, checked before it is kept."""

import copy
import json
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, ProblemError
from ..files import write_atomically
from ..paths.field import value_and_gradient
from ..paths.policy import choose
from ..problem import Problem
from ..problem.functions import RAISED_IN
from ..problem.probing import scattered
from ..runtime.staging.inductor import quiet_torch
from ..runtime.staging.pointwise import ROWS, Pointwise, Untraceable, trace
from .containers import CONTAINERS, Container, Onnx
from .query import component_sizes
from .sizing import rows_at_once
from .value import Value

CHECKED_POINTS = 256
TOLERANCES = {"u": 1e-4, "du": 1e-3, "a": 1e-2}
"""Relative to the size of each output. A derivative magnifies rounding, and a search for a minimum takes its root."""
STRAY_SHARE = 0.02
"""The share of points at which a derivative or a control may differ by more: rounding puts a few beyond a kink."""
SUSPECTS = ("domain", "stopping", "terminal", "boundary", "events")
"""The parts of a problem that u calls, each before any that may call it."""
REWRITE = (
    "Write it with torch operations on whole batches, with torch.where for `if` and for masks, and without .item() or "
    "NumPy. Then export again."
)
Points = Mapping[str, Tensor]


def export(problem: Problem, network: nn.Module, path: Path, control: bool) -> None:
    if path.suffix.lower() not in CONTAINERS:
        raise InputError(f"Cannot tell the format of {path}. Name a file that ends in {' or '.join(CONTAINERS)}.")
    if control and problem.control is None:
        raise InputError("This problem has no control, so there is no feedback to export. Leave out `control`.")
    container, solved = CONTAINERS[path.suffix.lower()](), problem.solved
    if not next(network.parameters()).is_cpu:
        network = copy.deepcopy(network, {id(solved): solved}).cpu()
    points, outputs = _points(problem, network), ["u", "du", "a"][: 2 + control]
    facts = {"dim": problem.dim, "horizon": problem.horizon, "parameters": problem.parameters, "outputs": outputs}
    with torch.no_grad(), quiet_torch():
        try:
            data = _checked(
                container, partial(_evaluate, problem, network, control), points, outputs, json.dumps(facts)
            )
        except Exception as error:
            raise ProblemError(_explanation(error, container, network, points, control)) from error
    write_atomically(path, data)


def _evaluate(
    whole: Problem, network: nn.Module, control: bool, t: Tensor, x: Tensor, *parameters: Tensor
) -> tuple[Tensor, ...]:
    problem, x = whole.solved, torch.column_stack([x, *parameters]) if parameters else x
    u, du = value_and_gradient(Value(problem, network), t, x)
    size = 1.0 if (sizes := component_sizes(whole, x)) is None else sizes[:, None]
    results = (u[:, None] * size)[:, 0], (du[:, : problem.moving] * size).contiguous()
    if not control:
        return results
    going_on = (u, du) if problem.obstacle is None else value_and_gradient(network, t, x)
    return *results, choose(problem, network, t, x, *going_on).action


def _points(problem: Problem, network: nn.Module) -> Points:
    """In and around the region, and over all times: 0, T and the dates among them."""
    solved, dtype = problem.solved, next(network.parameters()).dtype
    count = max(2 * ROWS, min(CHECKED_POINTS, rows_at_once(solved, network)))
    sample = solved.region.sample(count, solved.dim, dtype=torch.float64)
    x = sample[:, : problem.dim]
    around = torch.lerp(x, scattered(x, 0.5, 0), torch.linspace(0.1, 1, count, dtype=x.dtype)[:, None])
    x = around if problem.walls is None else around.where(problem.walls.distance(around)[:, None] < 0, x)
    t = torch.linspace(0, problem.horizon or 0.0, count, dtype=x.dtype)
    if problem.calendar is not None:
        dates = problem.calendar.edges[1:-1][: count // 4]
        t[1 : 2 * len(dates) : 2] = dates
    points = {"t": t, "x": x, **dict(zip(problem.parameters, sample[:, problem.dim :].T))}
    return {name: part.to(dtype).contiguous() for name, part in points.items()}


def _checked(container: Container, function: Pointwise, points: Points, outputs: list[str], facts: str) -> bytes:
    """The contents of a file that has been read back, and agrees with `function` in a batch and point by point."""
    graph = trace(function, points, container.decompositions)
    data = container.write(graph, {name: part[:ROWS].clone() for name, part in points.items()}, outputs, facts)
    run, expected = container.read(data), function(*points.values())
    together = run(*points.values())
    alone = zip(*(run(*(part[row : row + 1] for part in points.values())) for row in range(ROWS)))
    for name, ours, batch, singles in zip(outputs, expected, together, alone, strict=True):
        _compare(name, torch.cat([ours, ours[:ROWS]]), torch.cat([batch, *singles]))
    return data


def _compare(name: str, expected: Tensor, found: Tensor) -> None:
    if found.shape != expected.shape or (expected.isfinite() & ~found.isfinite()).any():
        raise Untraceable(f"the file's {name} is not finite or has the wrong shape")
    expected, found = (part.double().nan_to_num(0, 0, 0).reshape(len(part), -1) for part in (expected, found))
    sizes = expected.norm(dim=1)
    errors = (found - expected).norm(dim=1) / (sizes + sizes.mean() + 1e-300)
    if (errors > TOLERANCES[name]).double().mean() > STRAY_SHARE * (name != "u"):
        raise Untraceable(f"the file's {name} is off by up to {errors.max():.1e} of its size")


def _explanation(error: Exception, container: Container, network: Any, points: Points, control: bool) -> str:
    """Blames the first of the user's functions that cannot be exported alone."""
    for name, function in _suspects(network.problem, control, "characteristics" in network.spec):
        try:
            _checked(container, function, points, ["u", "du"], "")
        except Exception as own:
            notes = [note for note in getattr(own, "__notes__", ()) if note.startswith(RAISED_IN)]
            culprit = notes[-1].split("`")[1] if notes else name
            remedy = "Export to .pt2, or write it without that operator." if _lacking(own) else REWRITE
            return f"`{culprit}` cannot be exported: {_reason(own)}. {remedy}"
    return f"This solution cannot be exported: {_reason(error)}. {_remedy(container, points, control)}"


def _suspects(problem: Problem, control: bool, characteristics: bool) -> Iterator[tuple[str, Pointwise]]:
    parts = problem.parts()
    if (law := problem.control) is not None:
        parts["control"] = lambda t, x, u, du: problem.under_control(t, x, du, law.centre(x))

    def alone(name: str, t: Tensor, *columns: Tensor) -> tuple[Tensor, ...]:
        def part(t: Tensor, x: Tensor) -> Tensor:
            return parts[name](t, x, torch.ones_like(t), torch.ones_like(x)).reshape(len(x), -1).sum(1) + 0 * x[:, 0]

        return value_and_gradient(part, t, torch.column_stack(columns))

    called = {"boundary": problem.absorbing, "domain": problem.absorbing, "terminal": problem.terminal.function}
    for name in (*SUSPECTS, *["drift", "source"] * characteristics, *["control"] * control):
        if name in parts and called.get(name, True) is not None:
            yield name, partial(alone, name)


def _root(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _root(error.__cause__)


def _lacking(error: BaseException) -> str | None:
    """The operator that ONNX or onnxruntime does not have, if that is the cause."""
    found = re.search(r"No ONNX function found for \S+op='\w+\.(\w+)|an implementation for (\w+)", str(_root(error)))
    return None if found is None else found[1] or found[2]


def _reason(error: BaseException) -> str:
    if operator := _lacking(error):
        return f"ONNX lacks the operator {operator}"
    error = _root(error)
    text = f"{type(error).__name__}: {error}"
    return (str(error) if isinstance(error, Untraceable) else text).partition("\n")[0][:300].rstrip(".")


def _remedy(container: Container, points: Points, control: bool) -> str:
    if isinstance(container, Onnx):
        narrow = ", or solve in float32, for which ONNX has more operators" * (points["x"].dtype == torch.float64)
        return f"Export to .pt2{narrow}."
    return "Export it without `control`." if control else "If it has a `network` of your own, look there."
