"""Calling a user's function whose captured tensors have another dtype or device than its input."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..runtime.private import tree_leaves, tree_map, tree_map_only
from .constants import like

Refusals = set[tuple[Any, ...]]
"""Operations, each with the kinds of its arguments, that torch has refused."""


def _destination(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The tensor that an operation writes into, if any."""
    name = getattr(func, "__name__", "")
    in_place = name in ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__")
    return args[0] if in_place or (name.endswith("_") and not name.endswith("__")) else kwargs.get("out")


class Harmonised(TorchFunctionMode):
    """Inside, an operation that torch would refuse for its mix of dtypes or devices is run in those of `template`.

    Every other operation keeps its dtypes, and one that writes into a tensor always writes into that tensor itself.
    So the function means what it means in plain torch. Captured tensors go to the template's device, once.
    """

    def __init__(self, template: Tensor, refusals: Refusals) -> None:
        super().__init__()
        self.template, self.refusals = template, refusals
        self._placed: dict[int, Tensor] = {}
        """Tensors that the function itself has put on another device, by their ids."""

    def _captured(self, leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            leaf = torch.from_numpy(leaf.copy())
        if isinstance(leaf, Tensor) and leaf.device != self.template.device and id(leaf) not in self._placed:
            return like(leaf, self.template, leaf.dtype)
        return leaf

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(self._captured, (args, kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        key = (getattr(func, "__name__", func), *((t.dtype, t.device, t.is_inference()) for t in tensors))
        if key not in self.refusals:
            try:
                return self._note(func(*args, **kwargs))
            except RuntimeError:
                pass  # An error of another kind recurs below.
        written = _destination(func, args, kwargs)
        model = written if isinstance(written, Tensor) and written.is_floating_point() else self.template
        args, kwargs = tree_map_only(Tensor, lambda t: t if t is written else like(t, model), (args, kwargs))
        result = func(*args, **kwargs)
        self.refusals.add(key)
        return self._note(result)

    def _note(self, result: Any) -> Any:
        parts: Iterable[Any] = result if isinstance(result, tuple | list) else [result]
        self._placed |= {id(t): t for t in parts if isinstance(t, Tensor) and t.device != self.template.device}
        return result
