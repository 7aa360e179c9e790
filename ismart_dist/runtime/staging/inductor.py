"""A recording, fused into a few kernels for a GPU by Inductor, the back end of torch.compile, which caches them."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .. import private
from .agreement import check_agreement, jittered
from .recording import Flat, NotCompiled, Recording

_OPTIONS = {"size_asserts": False, "assert_indirect_indexing": False, "deterministic": True}
"""Without the last, kernels are chosen by timing them, and the order of a sum changes from run to run."""


def compiled(recording: Recording, inputs: Sequence[Tensor]) -> Flat:
    """Kernels for the recording's graph, which have given its results for `inputs`. It must write to nothing."""
    module, examples = recording.module(), [tensor.detach() for tensor in (*inputs, *recording.captured)]
    try:
        with quiet_torch(), torch.no_grad():
            # Copies, since a tensor that is given twice now may be two different ones later.
            kernels = private.inductor(module, [*map(torch.clone, inputs), *examples[len(inputs) :]], _OPTIONS)
            results = kernels(*examples), module(*examples), module(*map(jittered, examples))
    except Exception as error:
        raise NotCompiled(f"{type(error).__name__}: {error}".partition("\n")[0][:200]) from error
    check_agreement(*results)

    def compiled_kernels(*tensors: Tensor) -> Sequence[Tensor]:
        return kernels(*tensors)

    return compiled_kernels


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
