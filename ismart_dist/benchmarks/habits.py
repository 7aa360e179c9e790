"""Functions as users write them by habit, which a CUDA graph must hold; and one that it cannot."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import Problem

MATRIX = torch.eye(3) + 0.1


def with_source(source: Callable[[Tensor], Tensor]) -> Problem:
    return Problem(3, 1.0, lambda x: x.square().sum(-1), diffusion=lambda x: MATRIX.expand(len(x), 3, 3), source=source)


def by_habit(x: Tensor) -> Tensor:
    solved = torch.linalg.solve(MATRIX.to(x) + x.square().diag_embed(), x)
    return solved @ torch.tensor([0.1, 0.2, 0.3]).to(x)


def waiting(x: Tensor) -> Tensor:
    """Eigenvalues wait for a GPU. A branch stands for that in a rehearsal."""
    matrices = MATRIX + x.square().diag_embed()
    return torch.linalg.eigvalsh(matrices).sum(-1) * (1 if x.is_cuda or x.isfinite().all() else 0)
