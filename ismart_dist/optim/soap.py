"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime import Stager, World, private

LONGEST_SIDE = 512
"""A longer side of a matrix is left unrotated, which keeps the cost linear in d."""
FIRST_REFRESH = 24
"""Eigenvectors of fewer gradients are ill-determined, and would magnify rounding differences between ranks."""
BETAS = (0.9, 0.95)
COVARIANCE_RATE = 0.08


class Soap(torch.optim.Optimizer):
    """A parameter with more than two axes is a stack of matrices.

    Eigenvectors magnify rounding, so ranks that each found their own would drift apart. With a `world`, all take
    those of rank 0.
    """

    def __init__(
        self, parameters: Iterable[nn.Parameter], world: World | None = None, stager: Stager | None = None
    ) -> None:
        super().__init__(parameters, {"lr": 0.0})
        self.world = world
        stager = stager or Stager(enabled=False)
        self._move = stager.stage("optimiser", self._move_all, compiles=False)
        self._note = stager.stage("optimiser", self._note_all, compiles=False)
        self._turn = stager.stage("change of basis", self._turn_all, compiles=False, fuses=False)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Torch's own version of this and of `zero_grad` imports Dynamo, which takes a second or two of each run."""
        self.param_groups.append(self.defaults | param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        for parameter in self.param_groups[0]["params"]:
            parameter.grad = None

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        gradients = [parameter.grad for parameter in group["params"]]
        moving = [parameter for parameter in group["params"] if parameter.grad is not None]
        for parameter in moving:
            if not self.state[parameter]:
                _start(self.state[parameter], parameter)
        states = [self.state[parameter] for parameter in moving]
        private.add_to_all([state["step"] for state in states], 1)
        step = int(states[0]["step"])
        rate = group["lr"] * (1 - BETAS[1] ** step) ** 0.5 / (1 - BETAS[0] ** step)
        self._move(moving[0].new_full((), rate), gradients)
        if step % 2 == 0:
            self._note(gradients)
        if step >= FIRST_REFRESH and step % (12 if step < 600 else 24) == 0:
            self._refresh()

    def _sides(self) -> list[tuple[dict[str, Tensor], str]]:
        states = [self.state.get(parameter, {}) for parameter in self.param_groups[0]["params"]]
        return [(state, side) for state in states for side in ("left", "right") if side in state]

    def _refresh(self) -> None:
        """Eigenvectors are found on the host: the matrices are small, and CUDA's solver can fail on one of low rank."""
        if not (sides := self._sides()):
            return
        matrices = [state[name] for state, side in sides for name in (side, f"{side}_basis")]
        packed = torch.cat([matrix.flatten() for matrix in matrices])  # so that the device is waited for once
        if self.world is None or self.world.rank == 0:
            host = _unpacked(packed.cpu(), matrices)
            bases = torch.cat([_eigenbasis(*pair).flatten() for pair in zip(host[::2], host[1::2])]).to(packed.device)
        else:
            bases = packed[: len(packed) // 2]
        if self.world is not None:
            self.world.take_leaders(bases)
        self._turn(bases)

    def _turn_all(self, bases: Tensor) -> None:
        """Go over to new eigenbases, with both moments."""
        sides = self._sides()
        for (state, side), basis in zip(sides, _unpacked(bases, [state[side] for state, side in sides])):
            turn = basis.mT @ state[f"{side}_basis"]
            for name, factor in (("mean", turn), ("square", turn.square())):
                state[name].copy_(factor @ state[name] if side == "left" else state[name] @ factor.mT)
            state[f"{side}_basis"].copy_(basis)

    def _move_all(self, rate: Tensor, gradients: list[Tensor | None]) -> None:
        """All tensors change in place, and no Python number enters, so that this can be replayed."""
        for parameter, gradient in zip(self.param_groups[0]["params"], gradients):
            if gradient is not None:
                _update(parameter, gradient, self.state[parameter], rate)

    def _note_all(self, gradients: list[Tensor | None]) -> None:
        """Bring the gradients' covariances up to date."""
        for parameter, gradient in zip(self.param_groups[0]["params"], gradients):
            state = self.state[parameter]
            if gradient is not None and "left" in state:
                state["left"].lerp_(gradient @ gradient.mT, COVARIANCE_RATE)
            if gradient is not None and "right" in state:
                state["right"].lerp_(gradient.mT @ gradient, COVARIANCE_RATE)


def _start(state: dict[str, Tensor], gradient: Tensor) -> None:
    state.update(
        step=torch.zeros((), dtype=torch.float32), mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient)
    )
    for side, size in zip(("left", "right"), gradient.shape[-2:] if gradient.ndim > 1 else ()):
        if 1 < size <= LONGEST_SIDE:
            state[side] = gradient.new_zeros(*gradient.shape[:-2], size, size)
            state[f"{side}_basis"] = state[side] + torch.eye(size, dtype=gradient.dtype, device=gradient.device)


def _rotate(state: dict[str, Tensor], matrix: Tensor, back: bool = False) -> Tensor:
    if "left" in state:
        matrix = (state["left_basis"] if back else state["left_basis"].mT) @ matrix
    if "right" in state:
        matrix = matrix @ (state["right_basis"].mT if back else state["right_basis"])
    return matrix


def _update(parameter: Tensor, gradient: Tensor, state: dict[str, Tensor], rate: Tensor) -> None:
    rotated = _rotate(state, gradient)
    state["mean"].lerp_(rotated, 1 - BETAS[0])
    state["square"].lerp_(rotated.square(), 1 - BETAS[1])
    size = state["square"].sqrt()
    # The floor is relative, so that a direction which holds only rounding error stays still.
    size.add_(size.mean().mul_(1e-3).add_(1e-12))
    # Nesterov's look ahead. Plain momentum overshoots wherever the misfit, and not the noise, makes the gradient.
    ahead = state["mean"].lerp(rotated, 1 - BETAS[0])
    parameter.addcmul_(_rotate(state, ahead / size, back=True), rate, value=-1)


def _eigenbasis(covariance: Tensor, before: Tensor) -> Tensor:
    covariance = covariance.nan_to_num(0, 0, 0)
    covariance = covariance / covariance.amax((-2, -1), keepdim=True).clamp(min=1e-30)
    covariance.diagonal(0, -2, -1).add_(torch.linspace(1e-7, 1e-6, covariance.shape[-1], dtype=torch.float32))
    with suppress(torch.linalg.LinAlgError):  # any orthonormal basis is valid, so the last one will do
        return torch.linalg.eigh(covariance).eigenvectors
    return before


def _unpacked(packed: Tensor, models: list[Tensor]) -> list[Tensor]:
    return [part.view_as(model) for part, model in zip(packed.split([model.numel() for model in models]), models)]
