"""Copies of users' functions that own what they captured: variables, globals, tensors and torch modules."""

import copy
import copyreg
import io
import pickle
import site
import sysconfig
import types
from typing import Any, Self

import torch
from torch import Tensor, nn

from .modes import plain_modes

_OWN_PACKAGES = ("ismart_dist", "cloudpickle", "torch", "numpy")
"""Never the user's, even if they are on PYTHONPATH and not installed."""
_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def is_users_file(module: str, file: str) -> bool:
    return module.partition(".")[0] not in _OWN_PACKAGES and not file.startswith((*_LIBRARIES, "<frozen"))


def is_users_function(function: types.FunctionType) -> bool:
    return is_users_file(function.__module__ or "", function.__code__.co_filename)


def _dumps(value: Any, kept: list[Any] | None = None) -> bytes:
    """A pickle that holds functions by value. With `kept`, it serves only this process.

    Classes, Python modules and code then go into that list as they are: a copy of a class would not be that class,
    and a copy of code may lose the name of its file.
    """
    import cloudpickle

    places: dict[int, int] = {}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if kept is None or not isinstance(item, type | types.ModuleType | types.CodeType | Tensor):
                return None
            if id(item) not in places:
                places[id(item)] = len(kept)
                kept.append(item)
            return places[id(item)]

        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, HoldsFunctions):
                return copyreg.__newobj__, (type(item),), vars(item)  # type: ignore[attr-defined]
            if kept is not None and isinstance(item, types.FunctionType) and is_users_function(item):
                return self._dynamic_function_reduce(item)  # even if it could be imported by its name
            return super().reducer_override(item)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _own(item: Any) -> Any:
    if not isinstance(item, Tensor):
        return item
    values = item.detach().clone()
    return nn.Parameter(values, requires_grad=False) if isinstance(item, nn.Parameter) else values


@plain_modes()
@torch.no_grad()
def detached_copy(value: Any) -> Any:
    """A deep copy that also copies functions, with their closures and the globals that they read."""
    kept: list[Any] = []
    data = _dumps(value, kept)
    copies = [_own(item) for item in kept]

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return copies[place]

    return Unpickler(io.BytesIO(data)).load()


class HoldsFunctions:
    """An object that the standard `pickle` can send to another process, though it holds lambdas."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pickle.loads, (_dumps(self),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
