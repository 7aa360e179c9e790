"""A recording, fused into a few kernels by Inductor, the back end of torch.compile. It caches them on disk."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .. import private
from .recording import Flat, Recording

SLACK = 0.02
"""The share by which an output may differ in any case: rounding can put a few points beyond a kink."""
_OPTIONS = {"size_asserts": False, "assert_indirect_indexing": False}
_CPU_OPTIONS = {
    "cpp_wrapper": True,  # one C++ file for a graph compiles several times faster than one for each kernel
    "cpp.dynamic_threads": True,  # see threads.py
    "compile_threads": 1,  # there is only that one file
}
_GPU_OPTIONS = {"deterministic": True}
"""Else kernels are chosen by timing them, and the order of a sum changes from run to run."""


class NotCompiled(Exception):
    """Its text says why."""


def _roll(x: Tensor, shifts: list[int], dims: list[int] | None = None) -> Tensor:
    """As two copies. Inductor's own roll takes each index modulo the length, which is not vectorised."""
    if not dims:
        return _roll(x.flatten(), shifts, [0]).view_as(x)
    for shift, dim in zip(shifts, dims):
        cut = -shift % max(1, x.shape[dim])
        x = torch.cat([x.narrow(dim, cut, x.shape[dim] - cut), x.narrow(dim, 0, cut)], dim)
    return x


DECOMPOSITIONS = {torch.ops.aten.roll.default: _roll}


def compiled(recording: Recording, inputs: Sequence[Tensor]) -> Flat:
    """Kernels for the recording's graph, which have given its results for `inputs`. It must write to nothing."""
    module, examples = recording.module(), [tensor.detach() for tensor in (*inputs, *recording.captured)]
    options = _OPTIONS | (_CPU_OPTIONS if inputs[0].is_cpu else _GPU_OPTIONS)
    try:
        with quiet_torch(), torch.no_grad():
            # Copies, since a tensor that is given twice now may be two different ones later.
            kernels = private.inductor(module, [*map(torch.clone, inputs), *examples[len(inputs) :]], options)
            agrees = _agree(kernels(*examples), module(*examples), module(*map(_jittered, examples)))
    except Exception as error:
        text = f"{type(error).__name__}: {error}"
        reason = "there is no C++ compiler; install g++" if "InvalidCxxCompiler" in text else text.partition("\n")[0]
        raise NotCompiled(reason[:200]) from error
    if not agrees:
        raise NotCompiled("its compiled results differ from the plain ones")

    def compiled_kernels(*tensors: Tensor) -> Sequence[Tensor]:
        return kernels(*tensors)

    return compiled_kernels


def _jittered(tensor: Tensor) -> Tensor:
    """With each real number moved in its last bits."""
    if not tensor.is_floating_point() or tensor.layout != torch.strided:
        return tensor
    wave = torch.arange(1, tensor.numel() + 1, device=tensor.device).view(tensor.shape).sin()
    return tensor * (1 + 4 * torch.finfo(tensor.dtype).eps * wave.to(tensor.dtype))


def _agree(found: Sequence[Tensor], expected: Sequence[Tensor], jittered: Sequence[Tensor]) -> bool:
    """Fusing changes the rounding, which differences of nearby values magnify. More than that is a fault.

    Each output is judged by its own size, and by how far `jittered`, the result of rounded inputs, has moved it.
    """

    def size(values: Tensor) -> float:
        return float(values.square().mean().sqrt())

    def finite(values: Tensor) -> Tensor:
        return values.double().nan_to_num(0, 0, 0)

    last_bit = max(size(finite(part)) * torch.finfo(part.dtype).eps for part in expected if part.is_floating_point())
    triples = (map(finite, triple) for triple in zip(found, expected, jittered, strict=True))
    return not any(
        size(ours - theirs) > SLACK * size(theirs) + 10 * size(moved - theirs) + last_bit
        for ours, theirs, moved in triples
    )


@contextmanager
def quiet_torch() -> Iterator[None]:
    """torch logs a traceback for what is only a reason to fall back."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
