"""Points as users give them, turned into tensors for the network."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, suggestion
from ..problem import Problem


@dataclass(frozen=True)
class Query:
    t: Tensor
    x: Tensor
    """(B, d + p): the coordinates, and then the parameters."""
    given: Tensor
    as_tensor: bool

    def answer(self, result: Tensor) -> Any:
        """`result` in the kind, the dtype and on the device of what the user gave."""
        if result.is_floating_point():
            result = result.to(self.given.dtype if self.given.is_floating_point() else self.x.dtype)
        return result.to(self.given.device) if self.as_tensor else result.detach().cpu().numpy()


def _tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.from_numpy(array.astype(np.float32 if array.dtype == np.float32 else np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be a number or an array of numbers: {error}.") from error


def check_names(problem: Problem, names: Mapping[str, Any]) -> None:
    for name in names:
        if name not in problem.parameters:
            known = suggestion(name, problem.parameters) if problem.parameters else "Leave it out."
            raise InputError(f"This problem has no parameter `{name}`. {known}")


def read_query(problem: Problem, template: Tensor, t: Any, x: Any, parameters: Mapping[str, Any]) -> Query:
    if problem.horizon is None and (t is None or x is None):
        t, x = 0.0, t if x is None else x
    if t is None or x is None:
        raise InputError(f"This solution is called as solution({'t, ' * (problem.horizon is not None)}x).")
    check_names(problem, parameters)
    for name, (low, high) in problem.parameters.items():
        if parameters.get(name) is None:
            raise InputError(f"The parameter `{name}` is missing. Give it by name, as in {name}={(low + high) / 2:g}.")
    columns = {
        name: _tensor(value, name) for name, value in [("t", t), *((n, parameters[n]) for n in problem.parameters)]
    }
    as_tensor = isinstance(x, Tensor) or any(column.requires_grad for column in columns.values())
    given = _tensor(x, "x")
    x = given.reshape(-1, 1 if problem.dim == 1 else given.numel()) if given.ndim < 2 and given.numel() else given
    if x.ndim != 2 or x.shape[1] != problem.dim:
        raise InputError(f"`x` has shape {tuple(given.shape)}. Give one row a point: (B, {problem.dim}).")
    if len(x) == 1 and parameters:  # one point, for a strip of parameters
        x = x.expand(max(columns[name].numel() for name in parameters), -1)
    for name, column in columns.items():
        if column.numel() != 1 and column.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"`{name}` has shape {tuple(column.shape)}. Give one number, or one for each of {len(x)} points."
            )
    t, *rest = (column.to(template).reshape(-1).expand(len(x)) for column in columns.values())
    return Query(t, torch.column_stack([x.to(template), *rest]) if rest else x.to(template), given, as_tensor)
