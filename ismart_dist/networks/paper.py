"""The paper's network: a SiLU perceptron under an exponential blend with g."""

from typing import Any

import torch
from torch import Tensor, nn

from ..problem import Problem
from ..problem.domains import Torus
from .geometry import on_circles
from .normalisation import Normalisation


class PaperNetwork(nn.Module):
    """u = net·(1 − e^{−γ(T−t)}) + g·e^{−γ(T−t)}.

    If it is `scaled`, the perceptron sees t, x and u in units measured from the problem, and else as they are.
    """

    units: Tensor
    """The level and the spread of u."""

    def __init__(
        self, problem: Problem, width: int, depth: int, layer_norm: bool, gamma: float, scaled: bool = False
    ) -> None:
        super().__init__()
        self.spec = {"kind": "paper", "width": width, "depth": depth, "layer_norm": layer_norm, "gamma": gamma}
        self.problem, self.gamma, self.scaled = problem, gamma, scaled
        if scaled:
            self.spec["scaled"] = True
            self.register_buffer("units", torch.tensor([0.0, 1.0]))
        self.normalisation = Normalisation(problem.dim)
        """It also tells which queries are far from the region."""
        layers: list[nn.Module] = []
        inputs = 1 + problem.dim * (2 if isinstance(problem.domain, Torus) else 1)
        for size in [inputs] + [width] * (depth - 1):
            layers += [nn.Linear(size, width), *([nn.LayerNorm(width)] * layer_norm), nn.SiLU()]
        self.layers = nn.Sequential(*layers, nn.Linear(width, 1))

    @property
    def scale(self) -> Tensor:
        return self.normalisation.scale

    @torch.no_grad()
    def fit_values(self, values: Tensor, otherwise: float) -> float:
        """Take the units of u from `values`, and return their spread; or `otherwise`, if they are all alike."""
        level, spread = float(values.double().mean()), float(values.double().std())
        if not spread > torch.finfo(values.dtype).eps * abs(level):
            spread = otherwise
        self.units.copy_(values.new_tensor([level, spread]).nan_to_num(0.0))
        return spread

    @torch.no_grad()
    def spread_time(self, scale: float) -> None:
        """Draw the first layer's biases and its weights on t anew, uniform in ±`scale`.

        They start at ±1/√d like the weights on x. But along the diagonal all d of those act together, and Adam moves
        their sum d times as fast. The network would then be all but blind to t for thousands of steps.
        """
        first: Any = self.layers[0]
        first.weight[:, 0].uniform_(-scale, scale)
        first.bias.uniform_(-scale, scale)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        domain, horizon = self.problem.domain, self.problem.horizon
        time, place = t * (horizon is not None), x
        if self.scaled:
            left = time if horizon is None else 1 - t / horizon
            time, place = 1 - 2 * left, self.normalisation(left, x)
        if isinstance(domain, Torus):
            place = on_circles(domain, x)
        net = self.layers(torch.cat([time[:, None], place], 1))[:, 0]
        if self.scaled:
            net = torch.addcmul(self.units[0], net, self.units[1])
        if horizon is None:
            return net
        return torch.lerp(net, self.problem.g(x), torch.exp(-self.gamma * (horizon - t)))
