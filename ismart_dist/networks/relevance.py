"""Learned gains that shrink the features which hold only noise: automatic relevance determination, in effect.

One gain multiplies many weights. Its gradient sums over them, so it has a clear signal where each of them has none.
As it falls, so do the steps that the optimiser takes in that feature, which would else stay the same size.
"""

from torch import Tensor

WIDEST = 5.0
"""The logarithm of a gain stays within this of zero, so that a feature can come back."""
OWN_PACE = 20.0
"""Of gains on the weights of independent coordinates. Under a common factor they share their noise, and a gain would
follow it, so the pace is divided by that factor's spread."""


def gain_of(relevance: Tensor, pace: float | Tensor) -> Tensor:
    """The gain's logarithm moves `pace` times as fast as the weight `relevance`."""
    return (WIDEST * (relevance * (pace / WIDEST)).tanh()).exp()
