"""Every call into a private part of torch. If a new release of torch breaks the package, look here first."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, fx
from torch.distributions import Distribution
from torch.utils import _python_dispatch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

__all__ = ["tree_leaves", "tree_map", "tree_map_only"]

Operator = torch._ops.OpOverload
CHECK_OF_LINALG = torch.ops.aten._linalg_check_errors.default
"""With this, `linalg.solve`, `inv` and `cholesky` ask the device whether they have succeeded."""
COPY_TO = torch.ops.aten._to_copy.default
UNSAFE_VIEW = torch.ops.aten._unsafe_view.default
PUT = (torch.ops.aten.index_put_.default, torch.ops.aten._index_put_impl_.default)


class DispatchMode(_python_dispatch.TorchDispatchMode):
    """Inside one, `__torch_dispatch__` is shown every operator that runs, those of backward passes included."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # shielding a mode from torch.compile would import Dynamo, which takes seconds


def active_modes() -> list[Any]:
    """The dispatch modes in force, the innermost last. Unlike a ContextVar, they reach autograd's threads."""
    return _python_dispatch._get_current_dispatch_mode_stack()


def without_modes() -> AbstractContextManager[Any]:
    return _python_dispatch._disable_current_modes()


def below_autograd() -> AbstractContextManager[Any]:
    """As `inference_mode`, but autograd may later keep the results."""
    return torch._C._AutoDispatchBelowADInplaceOrView()


def is_transformed() -> bool:
    """Whether the call is within a transform of `torch.func`, under which nothing may branch on a value."""
    return torch._C._are_functorch_transforms_active()


@contextmanager
def unchecked_distributions() -> Iterator[None]:
    """Inside, torch.distributions does not check its arguments, which is a branch on their values."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def writes_to(tensor: Tensor) -> int:
    """How often it, or a view of it, has been changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def is_mutating(target: Any) -> bool:
    """Whether it is an operator that writes into one of its arguments."""
    return isinstance(target, Operator) and target._schema.is_mutable


def out_of_place(operator: Any) -> Any:
    """The operator that returns what this one writes into its first argument; None if there is none."""
    packet = getattr(torch.ops.aten, operator.overloadpacket.__name__.removesuffix("_"), operator.overloadpacket)
    names = [argument.name for argument in operator._schema.arguments]
    twins = (getattr(packet, name) for name in (operator._overloadname, *packet.overloads()) if hasattr(packet, name))
    return next((one for one in twins if not is_mutating(one) and list(named_arguments(one, (), {})) == names), None)


def named_arguments(operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """All those of a call, with the defaults."""
    named = {argument.name: argument.default_value for argument in operator._schema.arguments}
    return named | dict(zip(named, args)) | kwargs


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each dtype."""
    for dtype in dict.fromkeys(target.dtype for target in targets):
        pairs = [pair for pair in zip(targets, sources) if pair[0].dtype == dtype]
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])


def unflattened(flat: Tensor, models: Sequence[Tensor]) -> Sequence[Tensor]:
    """Views of its parts, with the shapes of the `models`."""
    return torch._utils._unflatten_dense_tensors(flat, models)


def add_to_all(tensors: Sequence[Tensor], number: float) -> None:
    torch._foreach_add_(list(tensors), number)


def decompositions_of(operators: Sequence[Any]) -> dict[Any, Any]:
    """Torch's formulas for these operators in terms of simpler ones."""
    from torch._decomp import get_decompositions

    return get_decompositions(operators)


def inductor(graph: fx.GraphModule, examples: list[Any], options: dict[str, Any]) -> Callable[..., Any]:
    """The back end of torch.compile, without its guards: they compile anew when the number of threads changes."""
    from torch import _inductor

    return _inductor.compile(graph, examples, options)


def clear_cublas_workspaces() -> None:
    torch._C._cuda_clearCublasWorkspaces()


def stop_allocating_to(pool: Any, device: torch.device) -> None:
    """A capture that fails may leave the allocator serving its pool. Raises a RuntimeError if it has not."""
    torch._C._cuda_endAllocateToPool(device.index or 0, pool)


def abort_process_group() -> None:
    torch.distributed.distributed_c10d._abort_process_group()
