"""Approximators. Each is a module u(t, x) that meets the terminal condition by construction."""

from typing import Any

from torch import nn

from ..problem import Problem
from .default import DefaultNetwork
from .paper import PaperNetwork


def build_network(problem: Problem, spec: dict[str, Any]) -> nn.Module:
    """An untrained network from the `spec` attribute of another."""
    kinds: dict[str, Any] = {"default": DefaultNetwork, "paper": PaperNetwork}
    return kinds[spec["kind"]](problem, **{key: value for key, value in spec.items() if key != "kind"})
