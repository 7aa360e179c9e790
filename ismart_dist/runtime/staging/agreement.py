"""Whether compiled kernels give the results of their recording, as far as rounding lets one tell."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .recording import NotCompiled

SLACK = 0.02
"""The share by which an output may differ in any case."""
FLIPPED = 0.05
"""Of its entries, for which rounding may decide a comparison the other way."""


def jittered(tensor: Tensor) -> Tensor:
    """With each real number moved in its last bits."""
    if not tensor.is_floating_point() or tensor.layout != torch.strided:
        return tensor
    wave = torch.arange(1, tensor.numel() + 1, device=tensor.device).view(tensor.shape).sin()
    return tensor * (1 + 4 * torch.finfo(tensor.dtype).eps * wave.to(tensor.dtype))


def check_agreement(found: Sequence[Tensor], expected: Sequence[Tensor], rounded: Sequence[Tensor]) -> None:
    """Fusing changes the rounding, which differences of nearby values magnify. More than that is a fault.

    Each output is judged by its own size, and by how far `rounded`, the result of `jittered` inputs, has moved it.
    """

    def size(values: Tensor) -> float:
        return float(values.square().mean().sqrt())

    def trimmed(values: Tensor) -> Tensor:
        return values.abs().flatten().topk(values.numel() - int(FLIPPED * values.numel()), largest=False).values

    def finite(values: Tensor) -> Tensor:
        return values.double().nan_to_num(0, 0, 0)

    last_bit = max(size(finite(part)) * torch.finfo(part.dtype).eps for part in expected if part.is_floating_point())
    triples = (map(finite, triple) for triple in zip(found, expected, rounded, strict=True))
    if any(
        size(trimmed(ours - theirs)) > SLACK * size(theirs) + 10 * size(moved - theirs) + last_bit
        for ours, theirs, moved in triples
    ):
        raise NotCompiled("its compiled results differ from the plain ones")
