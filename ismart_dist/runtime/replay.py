"""Functions of fixed shapes, recorded once and then replayed: from a tape on a CPU, as a CUDA graph on a GPU."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..problem.functions import is_watching
from .tape import Flat, Tape

PATIENCE = 32
"""Plain calls before a function is recorded on a CPU. About as many replays win back what recording costs."""
WARM_UP = 2
"""Likewise on a GPU. The first calls move captured tensors there."""
MOST_NUMBERS = 2**21
"""On a CPU, operations on larger inputs take far longer than their dispatch, and replay gains nothing."""
ROUNDING = 1e-3
"""The relative difference that a replay may have where it need not be exact. Torch differentiates a few operations,
such as `prod`, by another formula while they are recorded."""
KEPT_SHAPES = 4
"""A graph holds the memory of its intermediates, so those of earlier batch sizes are dropped."""
Capture = Callable[[Callable[[], Sequence[Tensor]]], tuple[Callable[[], Any], Sequence[Tensor]]]
"""Takes work on fixed buffers, and gives a way to do it again, and the buffers of its results."""
_outer = ContextVar("outer", default=False)


def capture_cuda(work: Callable[[], Sequence[Tensor]]) -> tuple[Callable[[], Any], Sequence[Tensor]]:
    """Capturing runs no kernel. NCCL's watchdog thread may call CUDA meanwhile."""
    graph = torch.cuda.CUDAGraph()
    with torch.no_grad(), torch.cuda.graph(graph, capture_error_mode="thread_local"):
        outputs = work()
    return graph.replay, outputs


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each dtype."""
    for dtype in dict.fromkeys(target.dtype for target in targets):
        pairs = [pair for pair in zip(targets, sources) if pair[0].dtype == dtype]
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])


class Static:
    """A function as a graph on fixed buffers. A call copies in what has changed, replays, and copies out."""

    def __init__(self, function: Flat, inputs: Sequence[Tensor], capture: Capture) -> None:
        self._inputs = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in inputs]
        self._replay, self._outputs = capture(lambda: [part.contiguous() for part in function(self._inputs)])
        self._function = function  # keeps alive what the graph reads
        self._seen: list[tuple[Tensor | None, int]] = [(None, 0)] * len(inputs)

    @torch.no_grad()
    def __call__(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        new = [i for i, (old, version) in enumerate(self._seen) if inputs[i] is not old or old._version != version]
        copy_all([self._inputs[i] for i in new], [inputs[i] for i in new])
        self._seen = [(tensor, tensor._version) for tensor in inputs]
        self._replay()
        copy_all(results := [torch.empty_like(output) for output in self._outputs], self._outputs)
        return results


class Replayer:
    """Makes replayed functions. A function that cannot be recorded, or whose replay differs, stays as it is.

    If `exact`, a replay must give the same bits, so that a run does not depend on when its functions were recorded.
    `capture` takes the place of CUDA's, for a test.
    """

    def __init__(self, exact: bool, capture: Capture | None = None) -> None:
        self.exact, self.capture = exact, capture
        self.recorded: Counter[str] = Counter()
        self.refused: dict[str, str] = {}
        """The reason for each function that stays as it is."""

    def fuse(self, name: str, function: Callable[..., Any], writes: bool = False) -> Callable[..., Any]:
        """`function` takes and returns nests of tensors, and autograd does not follow it.

        Other tensors that it reads must change in place, if at all. It `writes` if it changes any itself.
        """
        calls: Counter[Any] = Counter()
        replays: dict[Any, tuple[Flat, Callable[[Sequence[Tensor]], Any]]] = {}

        def fused(*arguments: Any) -> Any:
            if name in self.refused or is_watching() or _outer.get():
                return function(*arguments)
            leaves = pytree.tree_leaves(arguments)
            tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
            key = tuple(leaf.shape if isinstance(leaf, Tensor) else leaf for leaf in leaves)
            calls[key] += 1
            if key in replays:
                replay, nested = replays[key]
                age = calls[key] - self._patience(tensors)
                # The first replay is checked, and ever fewer later ones: a function may read a number that changes.
                if writes or age & (age - 1) or age.bit_length() % 3 != 1:
                    return nested(replay(tensors))
                expected = _alone(function, *arguments)
                if not self._agree(replay(tensors), _tensors(expected)):
                    self.refused[name] = "its replay differs"
                return expected
            if calls[key] != self._patience(tensors):
                return function(*arguments)
            result, recorded = self._record(name, function, arguments, tensors)
            if recorded is not None:
                replays[key] = recorded, filled(result)
            if len(replays) > KEPT_SHAPES:
                del replays[oldest := next(iter(replays))], calls[oldest]
            return result

        return fused

    def _patience(self, tensors: list[Tensor]) -> int:
        """The call at which to record; zero for never."""
        if self.capture is not None or tensors[0].is_cuda:
            return WARM_UP + 1
        return PATIENCE * (tensors[0].is_cpu and max(tensor.numel() for tensor in tensors) <= MOST_NUMBERS)

    def _record(
        self, name: str, function: Callable[..., Any], arguments: Any, tensors: list[Tensor]
    ) -> tuple[Any, Flat | None]:
        results, tape, as_arguments = [], Tape(), filled(arguments)

        def flat(inputs: Sequence[Tensor]) -> Sequence[Tensor]:
            results.append(_alone(function, *as_arguments(inputs)))
            return _tensors(results[0])

        tape.record(flat, tensors)
        if tape.fault is not None:
            self.refused[name] = tape.fault
            return results[0], None
        capture = self.capture or (capture_cuda if tensors[0].is_cuda else None)
        try:
            if capture is None:
                replay = tape.interpreted(tensors)
            else:
                replay = Static(lambda inputs: tape.play([*inputs, *tape.captured]), tensors, capture)
        except RuntimeError as error:
            self.refused[name] = str(error).partition("\n")[0]
            return results[0], None
        self.recorded[name] += 1
        return results[0], replay

    def _agree(self, found: Sequence[Tensor], expected: Sequence[Tensor]) -> bool:
        for pair in zip(found, expected, strict=True):
            ours, theirs = (part.double().nan_to_num(0, 0, 0) for part in pair)
            if (ours - theirs).norm() > (0.0 if self.exact else ROUNDING) * theirs.norm():
                return False
        return True


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with no replay of the functions that it calls."""
    token = _outer.set(True)
    try:
        return function(*arguments)
    finally:
        _outer.reset(token)


def _tensors(nest: Any) -> list[Tensor]:
    return [leaf for leaf in pytree.tree_leaves(nest) if isinstance(leaf, Tensor)]


def filled(model: Any) -> Callable[[Any], Any]:
    """A function that puts tensors in the places of those of the nest `model`."""
    leaves, layout = pytree.tree_flatten(model)
    slots = [... if isinstance(leaf, Tensor) else leaf for leaf in leaves]

    def fill(tensors: Any) -> Any:
        supply = iter(tensors)
        return pytree.tree_unflatten([next(supply) if slot is ... else slot for slot in slots], layout)

    return fill
