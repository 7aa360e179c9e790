"""Numbers and arrays given by the user, and their copies on other devices and in other dtypes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map
from torch.utils.weak import WeakTensorKeyDictionary

from ..errors import ProblemError

_copies = WeakTensorKeyDictionary()


def constant(value: Any, name: str) -> Tensor:
    """A finite float64 CPU copy of a number, list, array or tensor."""
    try:
        array = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value, float))
        array = array.to("cpu", torch.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"`{name}` must be a number or an array of numbers, not {value!r}.") from error
    if value is None or not array.isfinite().all():
        raise ProblemError(f"`{name}` holds a value that is not finite. Replace the NaN or infinity.")
    return array


def positive(value: Any, name: str) -> float:
    """One finite number above zero."""
    number = constant(value, name)
    if number.numel() != 1 or number <= 0:
        raise ProblemError(f"`{name}` must be one positive number, not {value!r}.")
    return float(number)


def check_vector(value: Tensor, name: str, dim: int) -> None:
    """Refuse anything but one number, or one number per coordinate."""
    if value.shape not in ((), (dim,)):
        raise ProblemError(
            f"`{name}` has shape {tuple(value.shape)}, but the problem has {dim} coordinates. "
            f"Give one number, or a vector of length {dim}."
        )


def like(value: Tensor, other: Tensor) -> Tensor:
    """`value` on the device of `other` and, if it is real, in its dtype. Copied once, then cached."""
    dtype = other.dtype if value.is_floating_point() else value.dtype
    if value.device == other.device and value.dtype == dtype:
        return value
    if value.grad_fn is not None or value.is_inference():
        return value.to(other.device, dtype)
    copies = _copies.setdefault(value, {})
    key = (other.device, dtype, value._version)
    if key not in copies:
        copies[key] = value.detach().to(other.device, dtype)
    return copies[key]


class Harmonised(TorchFunctionMode):
    """Moves the tensors that a user's function captured to the device and dtype of its input."""

    def __init__(self, template: Tensor) -> None:
        super().__init__()
        self.template = template

    def _move(self, leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            leaf = torch.from_numpy(leaf.copy())
        return like(leaf, self.template) if isinstance(leaf, Tensor) else leaf

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*tree_map(self._move, args), **tree_map(self._move, kwargs or {}))
