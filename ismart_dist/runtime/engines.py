"""Synchronised regression steps."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .regression import Regression, Samples
from .staging import Stager
from .world import World

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]


class Engine(ABC):
    """Owns the trained network and its optimiser."""

    optimizer: torch.optim.Optimizer

    def __init__(self, network: nn.Module, world: World) -> None:
        self.network, self.world = network, world

    def step(self, chunks: Iterable[Samples], count: int, rate: float) -> Tensor:
        """One optimiser step on Σ weight·(u − target)² over `count` chunks. Returns this rank's part of it."""
        losses = [self._accumulate(samples, last=index == count - 1) for index, samples in enumerate(chunks)]
        self._update(rate)
        return sum(losses[1:], losses[0])

    @abstractmethod
    def _accumulate(self, samples: Samples, last: bool) -> Tensor:
        """Add to the gradients, and return the loss. Engines average over ranks, so scale by their number."""

    @abstractmethod
    def _update(self, rate: float) -> None: ...

    def align(self) -> None:
        """Take rank 0's weights. All ranks get the same gradients, but unlike processors round their updates apart."""
        for parameter in self.network.parameters():
            self.world.take_leaders(parameter.detach())

    def weights(self) -> dict[str, Tensor]:
        """The whole network's state. Every rank must call this."""
        return dict(self.network.state_dict())

    @torch.no_grad()
    def start_again(self, weights: dict[str, Tensor]) -> None:
        """From `weights`, with the optimiser's moments at zero. Tensors change in place, since graphs read them."""
        for entry in self.optimizer.state.values():
            for name, value in entry.items():
                if not name.endswith("_basis"):
                    value.zero_()
        for name, buffer in self.network.named_buffers():
            buffer.copy_(weights.get(name, buffer))
        for name, parameter in self.network.named_parameters():
            self._set_weight(parameter, weights[name])

    def _set_weight(self, parameter: nn.Parameter, value: Tensor) -> None:
        parameter.copy_(value)

    @abstractmethod
    def optimizer_state(self) -> dict[str, Tensor]:
        """Unsharded tensors named "parameter/quantity", the same under every engine."""

    @abstractmethod
    def load_optimizer_state(self, state: dict[str, Tensor], blank: Samples) -> None:
        """`blank` is a weightless sample, for an engine that must take a step before it has a state."""


def load_whole_state(optimizer: torch.optim.Optimizer, network: nn.Module, state: dict[str, Tensor]) -> None:
    parameters = dict(network.named_parameters())
    for key, value in state.items():
        name, quantity = key.split("/")
        parameter = parameters[name]
        optimizer.state[parameter][quantity] = value.to("cpu" if quantity == "step" else parameter.device, copy=True)


def whole_state(optimizer: torch.optim.Optimizer, network: nn.Module) -> dict[str, Tensor]:
    return {
        f"{name}/{quantity}": value
        for name, parameter in network.named_parameters()
        for quantity, value in optimizer.state.get(parameter, {}).items()
    }


class TorchEngine(Engine):
    """DistributedDataParallel on several ranks, and the bare network on one."""

    def __init__(self, network: nn.Module, world: World, make_optimizer: MakeOptimizer, stager: Stager) -> None:
        super().__init__(network, world)
        self.optimizer = make_optimizer(network.parameters())
        self.regression, self.parallel = Regression(network, stager), None
        if world.size > 1:
            renamed = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
            fixed_buffers: dict[str, Any] = {"forward_sync_buffers" if renamed else "broadcast_buffers": False}
            self.parallel = DistributedDataParallel(self.regression, **fixed_buffers)

    def _accumulate(self, samples: Samples, last: bool) -> Tensor:
        if self.parallel is None:  # no hook waits for autograd
            loss, gradients = self.regression.loss_and_gradients(samples.columns())
            for parameter, gradient in zip(self.optimizer.param_groups[0]["params"], gradients):
                if gradient is not None:
                    parameter.grad = gradient.contiguous() if parameter.grad is None else parameter.grad + gradient
            return loss
        with nullcontext() if last else self.parallel.no_sync():
            loss = self.parallel(*samples.columns())
            (loss * self.world.size).backward()
        return loss.detach()

    def _update(self, rate: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        self.optimizer.step()
        self.optimizer.zero_grad()

    def optimizer_state(self) -> dict[str, Tensor]:
        return whole_state(self.optimizer, self.network)

    def load_optimizer_state(self, state: dict[str, Tensor], blank: Samples) -> None:
        load_whole_state(self.optimizer, self.network, state)
