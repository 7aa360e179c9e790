"""Points as users give them, turned into tensors for the network."""

import itertools
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, suggestion
from ..problem import Problem
from ..problem.constants import like
from ..problem.system import for_each_component
from ..runtime.private import is_transformed


@dataclass(frozen=True)
class Query:
    t: Tensor
    x: Tensor
    """(B, d + p): the coordinates, and then the parameters."""
    given: Tensor
    as_tensor: bool
    components: int = 0
    """If all components of a system are asked for, each point has so many rows."""
    sizes: Tensor | None = None
    """For a system, the size of each row's component, in which the network gives it."""

    def of_u(self, result: Tensor) -> Any:
        """`answer`, for a `result` that is in the network's units of u."""
        if self.sizes is not None and result.is_floating_point():
            result = result * self.sizes.to(result).view(-1, *[1] * (result.ndim - 1))
        return self.answer(result)

    def answer(self, result: Tensor) -> Any:
        """`result` in the kind, the dtype and on the device of what the user gave."""
        result = result.unflatten(0, (-1, self.components)) if self.components else result
        if result.is_floating_point():
            result = result.to(self.given.dtype if self.given.is_floating_point() else self.x.dtype)
        return result.to(self.given.device) if self.as_tensor else result.detach().cpu().numpy()


def as_numbers(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        if (array := np.asarray(value)).dtype.kind in "mM":
            raise TypeError("dates and durations have no unit here, so convert them to the problem's own")
        return torch.from_numpy(array.astype(np.float32 if array.dtype == np.float32 else np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be a number or an array of numbers: {error}.") from error


def check_names(problem: Problem, names: Mapping[str, Any]) -> None:
    for name in names:
        if name not in problem.parameters:
            known = suggestion(name, problem.parameters) if problem.parameters else "Leave it out."
            raise InputError(f"This problem has no parameter `{name}`. {known}")


def _is_labelled(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # whoever holds a Series has imported it
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _in_order_of_coordinates(problem: Problem, x: Any) -> Any:
    """`x`, with coordinates named x1, x2, … in that order, as in a table. Other names say nothing about the order."""
    if not _is_labelled(x) or (x.ndim == 1 and problem.dim == 1):
        return x
    names = list(map(str, x.axes[-1]))
    if misplaced := [name for name in names if name == "t" or name in problem.parameters]:
        name = misplaced[0]
        raise InputError(f"`x` holds `{name}`, which is no coordinate. Drop it from `x`, and give it as {name}=….")
    numbers = [int(match[1]) for name in names if (match := re.fullmatch(r"[xX]_?(\d+)", name))]
    return x.take(np.argsort(numbers, kind="stable"), axis=x.ndim - 1) if len(numbers) == len(names) else x


def _matched_by_label(problem: Problem, x: Any, columns: dict[str, Any]) -> dict[str, Any]:
    """`columns`, which are t and the parameters, with each pandas object among them in the order of the rows of `x`."""
    labelled = {name: value for name, value in columns.items() if _is_labelled(value)}
    # A Series of several coordinates is one point, and one point may serve a whole strip of parameters.
    has_rows = _is_labelled(x) and (x.ndim == 2 or problem.dim == 1)
    if not has_rows or (len(x) == 1 and any(len(value) > 1 for value in labelled.values())):
        for (name, value), (other, following) in itertools.pairwise(labelled.items()):
            if not value.index.equals(following.index):
                raise InputError(
                    f"`{name}` and `{other}` have different indexes, and `x` has no labelled rows to match them to. "
                    f"Give them one order, as with {other}.reindex({name}.index)."
                )
        return columns
    return columns | {name: _reindexed(value, name, x.index) for name, value in labelled.items()}


def _reindexed(value: Any, name: str, index: Any) -> Any:
    if value.index.equals(index):
        return value
    remedy = f"Give both the same labels, or pass {name}.to_numpy() to match by position."
    if not (value.index.is_unique and index.is_unique):
        raise InputError(f"`{name}` and `x` have different indexes, in which labels are repeated. {remedy}")
    places = {label: place for place, label in enumerate(value.index)}
    if unmatched := set(index) ^ set(places):
        example = min(map(repr, unmatched))
        raise InputError(f"The indexes of `{name}` and `x` do not match: only one has the label {example}. {remedy}")
    return value.take([places[label] for label in index])


def read_query(problem: Problem, template: Tensor, t: Any, x: Any, parameters: Mapping[str, Any]) -> Query:
    if problem.horizon is None and (t is None or x is None):
        t, x = 0.0, t if x is None else x
    if t is None or x is None:
        raise InputError(f"This solution is called as solution({'t, ' * (problem.horizon is not None)}x).")
    check_names(problem, parameters)
    is_strip, components = bool(parameters), problem.system_size * (parameters.get("component") is None)
    parameters = {**parameters, "component": 0} if components else parameters
    for name in problem.parameters:
        if parameters.get(name) is None:
            raise InputError(
                f"The parameter `{name}` is missing. Give it by name, as in {name}={problem.usual_value(name):g}."
            )
    matched = _matched_by_label(problem, x, {"t": t} | {name: parameters[name] for name in problem.parameters})
    columns = {name: as_numbers(value, name) for name, value in matched.items()}
    as_tensor = isinstance(x, Tensor) or any(column.requires_grad for column in columns.values())
    given = as_numbers(_in_order_of_coordinates(problem, x), "x")
    x = given.reshape(-1, 1 if problem.dim == 1 else given.numel()) if given.ndim < 2 and given.numel() else given
    if x.ndim != 2 or x.shape[1] != problem.dim:
        raise InputError(f"`x` has shape {tuple(given.shape)}. Give one row a point: (B, {problem.dim}).")
    if len(x) == 1 and is_strip:  # one point, for a strip of parameters
        x = x.expand(max(columns[name].numel() for name in parameters), -1)
    for name, column in columns.items():
        if column.numel() != 1 and column.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"`{name}` has shape {tuple(column.shape)}. Give one number, or one for each of {len(x)} points."
            )
    t, *rest = (column.to(template).reshape(-1).expand(len(x)) for column in columns.values())
    for name, count in problem.labels.items():
        if (
            not is_transformed()
            and not torch.isin(columns[name].double(), torch.arange(count).to(columns[name].device)).all()
        ):
            raise InputError(f"`{name}` must hold whole numbers from 0 to {count - 1}.")
    x = torch.column_stack([x.to(template), *rest]) if rest else x.to(template)
    if components:
        t, x = for_each_component(t, x, components)
    return Query(t, x, given, as_tensor, components, component_sizes(problem, x))


def component_sizes(problem: Problem, x: Tensor) -> Tensor | None:
    """For a system, what the network's value at each row of the longer x is to be multiplied by."""
    return None if problem.system is None else like(problem.system.sizes, x)[x[:, -1].detach().round().long()]
