"""Approximators. Each is a module u(t, x) that meets the terminal condition by construction."""

from typing import Any

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.modes import default_dtype
from .default import DefaultNetwork
from .paper import PaperNetwork


def restore_network(problem: Problem, spec: dict[str, Any], weights: dict[str, Tensor]) -> nn.Module:
    """A network on the CPU, from the `spec` attribute and the state of another."""
    kinds: dict[str, Any] = {"default": DefaultNetwork, "paper": PaperNetwork}
    # Building draws initial weights, so leave the user's generator alone.
    with torch.random.fork_rng(devices=[]), default_dtype(torch.float32):
        network = kinds[spec["kind"]](problem, **{key: value for key, value in spec.items() if key != "kind"})
    weights = {"frame.bounds": network.frame.bounds} | weights  # formats 1 and 2 have none
    network.to(weights["frame.center"].dtype).load_state_dict(weights)
    return network
