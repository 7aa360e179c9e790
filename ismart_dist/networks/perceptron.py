"""The general part of the default network: a gated perceptron, and the extensions by which it grows during a run."""

import torch
from torch import Tensor, nn

from .features import project

MOST_DIRECTION_WEIGHTS = 2**21
"""Of one extension. In very high dimension this limits its directions, of which it else has half its width."""


def affine(inputs: int, outputs: int, gain: float = 1.0) -> Tensor:
    """Weights with the bias as their last row, so that the optimiser preconditions both together."""
    return torch.cat([torch.randn(inputs, outputs) * (gain / inputs**0.5), torch.randn(1, outputs) * gain / 2])


def apply(weight: Tensor, inputs: Tensor) -> Tensor:
    matrix, bias = weight.split([len(weight) - 1, 1])
    return torch.addmm(bias, inputs, matrix)


def hidden_layers(width: int, depth: int, outputs: int) -> list[nn.Parameter]:
    """The weights of `perceptron`. Its outputs start at zero."""
    opening = torch.stack([affine(width, 2 * width) for _ in range(depth)])
    closing = torch.randn(depth, width, width) * (0.3 / width**0.5)
    return [nn.Parameter(weight) for weight in (opening, closing, torch.zeros(width + 1, outputs))]


def perceptron(hidden: Tensor, openings: Tensor, closings: Tensor, head: Tensor) -> Tensor:
    # A soft cap on the size keeps the products below from growing fast outside the training data.
    hidden = hidden * ((hidden * hidden).mean(1, keepdim=True) / 9 + 1).rsqrt()
    for opening, closing in zip(openings.unbind(), closings.unbind()):
        gate, value = apply(opening, hidden).chunk(2, 1)
        hidden = torch.addmm(hidden, gate.sigmoid() * value, closing, alpha=2)
    return project(hidden, head[:-1]) + head[-1]


class Extension(nn.Module):
    """A further perceptron, whose outputs are added to the first one's. It starts at zero, so nothing is lost.

    It reads the network's features, and projections of z on directions of its own.
    """

    def __init__(self, features: int, inputs: int, width: int, depth: int, outputs: int) -> None:
        """`inputs` counts the coordinates of z. It is zero for a network that must not tell them apart."""
        super().__init__()
        count = min(2 * inputs, width // 2, MOST_DIRECTION_WEIGHTS // max(1, inputs))
        self.directions = nn.Parameter(torch.randn(inputs, count) / 8) if count else None
        self.entry = nn.Parameter(affine(features + count, width))
        self.opening, self.closing, self.head = hidden_layers(width, depth, outputs)

    def forward(self, features: Tensor, z: Tensor) -> Tensor:
        if self.directions is not None:  # the more coordinates, the less signal each weight sees, and the slower it is
            features = torch.cat([features, project(z, self.directions) * (8 / max(64, z.shape[1]) ** 0.5)], 1)
        return perceptron(apply(self.entry, features), self.opening, self.closing, self.head)
