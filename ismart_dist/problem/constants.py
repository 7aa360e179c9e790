"""Numbers and arrays given by the user, and their copies on other devices and in other dtypes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..errors import ProblemError
from ..runtime.private import is_transformed, writes_to

GAP = 4e-6
"""The least gap between two times that are told apart, as a share of the horizon: some sixty roundings in float32."""
_copies = WeakTensorKeyDictionary()


@torch.inference_mode(False)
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


def like(value: Tensor, other: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`value` on the device of `other` and, if it is real, in its dtype or in `dtype`. Copied once, then cached."""
    dtype = (dtype or other.dtype) if value.is_floating_point() else value.dtype
    if value.is_inference():  # autograd could not keep it
        return value.to(other.device, dtype, copy=True)
    if value.device == other.device and value.dtype == dtype:
        return value
    follows_input = value.requires_grad and not isinstance(value, torch.nn.Parameter)
    if follows_input or is_transformed():
        return value.to(other.device, dtype)
    copies = _copies.setdefault(value, {})
    version, copy = copies.get((other.device, dtype), (None, None))
    if version != writes_to(value):
        with torch.inference_mode(False):
            copy = value.detach().to(other.device, dtype)
        copies[other.device, dtype] = writes_to(value), copy
    return copy
