"""Approximators. Each is a module u(t, x) that meets the terminal condition by construction."""

from typing import Any

import torch
from torch import Tensor, nn

from ..problem import Problem
from .default import DefaultNetwork
from .paper import PaperNetwork


def restore_network(problem: Problem, spec: dict[str, Any], weights: dict[str, Tensor]) -> nn.Module:
    """A network on the CPU, from the `spec` attribute and the state of another."""
    kinds: dict[str, Any] = {"default": DefaultNetwork, "paper": PaperNetwork}
    with torch.random.fork_rng(devices=[]):  # building draws initial weights; leave the user's generator alone
        network = kinds[spec["kind"]](problem, **{key: value for key, value in spec.items() if key != "kind"})
    network.to(next(iter(weights.values())).dtype).load_state_dict(weights)
    return network
