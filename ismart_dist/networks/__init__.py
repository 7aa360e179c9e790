"""Approximators. Each is a module u(t, x) that meets the terminal condition by construction."""

from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, ProblemError
from ..problem import Problem
from ..problem.modes import default_dtype
from .default import DefaultNetwork
from .own import ANOTHER_CORE, MakeCore, OwnNetwork
from .paper import PaperNetwork
from .stored import rebuild_as_released
from .stored.problem import as_released

__all__ = ["MakeCore", "build_network", "restore_network"]

ADDED_BUFFERS = ("normalisation.bounds", "emphasis")
"""Those that earlier formats lack. With their first values they change nothing."""


def build_network(problem: Problem, spec: dict[str, Any], core: MakeCore | None = None) -> Any:
    """A network with its first weights, which do not depend on the caller's default dtype."""
    arguments = {
        key: value for key, value in spec.items() if key not in ("kind", "released", "faces", "characteristics")
    }
    if released := spec.get("released"):
        problem = as_released(problem)
    problem = problem.frozen()  # before the default dtype is set aside, on which its functions may rely
    with default_dtype(torch.float32):
        if spec["kind"] != "own":
            network = {"default": DefaultNetwork, "paper": PaperNetwork}[spec["kind"]](problem, **arguments)
        elif core is None:
            raise InputError(
                "This solution has a core module of your own, and a stored run never imports code. "
                "Pass the same `network` again, as in load(folder, problem, network=make_module)."
            )
        else:
            network = OwnNetwork(problem, core, **arguments, keeps_all=not released)
        if steps := spec.get("characteristics"):
            network.follow_characteristics(steps)
    if released:
        rebuild_as_released(network)
        network.spec = spec
    return network


def restore_network(
    problem: Problem, spec: dict[str, Any], weights: dict[str, Tensor], core: MakeCore | None = None
) -> nn.Module:
    """A network on the CPU, from the `spec` attribute and the state of another."""
    with torch.random.fork_rng(devices=[]):  # building draws first weights, so leave the user's generator alone
        network = build_network(problem, spec, core)
    if "faces" in spec and spec["faces"] != network.spec.get("faces"):
        raise ProblemError(
            f"`domain` was the largest of {spec['faces']} distances when this solution was trained, and the network is "
            "built around those. Write it as it was."
        )
    weights = {name: first for name, first in network.named_buffers() if name in ADDED_BUFFERS} | weights
    try:
        network.to(weights["normalisation.center"].dtype).load_state_dict(weights)
    except RuntimeError as error:
        if spec["kind"] != "own":
            raise
        raise InputError(ANOTHER_CORE) from error
    if spec.get("core"):
        network.check_core(spec["core"])
    if problem.population is not None:
        network.problem = problem.following(network)
    return network
