"""A core module of the user's own, within the ansatz."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..problem import Problem
from .ansatz import CORE_GAIN, Ansatz, Inputs
from .evolved import Site

MakeCore = Callable[[int, int], nn.Module]
"""Given the numbers of inputs and outputs, a module from (B, inputs) to (B, outputs)."""
OWN_GAIN = 0.3


class OwnNetwork(Ansatz):
    """The core reads features of time, G, the normalised x and `Inputs.others`. All are of size one."""

    def __init__(
        self,
        problem: Problem,
        make_core: MakeCore,
        corner: bool,
        integrals: list[int] | None,
        sites: list[Site] | None,
        breaks: list[list[Site]] | None = None,
    ) -> None:
        super().__init__(problem, corner, integrals, sites, breaks, False, OWN_GAIN / problem.dim**0.25, coupled=False)
        self.spec = {"kind": "own"} | self.spec
        inputs, outputs = self.times + 1 + self.inputs + self.others, 2 + self.extra_outputs
        remedy = "Give network=lambda inputs, outputs: a module from (B, inputs) to (B, outputs)."
        try:
            self.core = make_core(inputs, outputs).float().eval()  # dropout would make noise of the targets
            shape = self.core(torch.zeros(3, inputs)).shape
        except (TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"`network` failed with {type(error).__name__}: {error}. {remedy}") from error
        if shape != (3, outputs):
            raise InputError(f"`network` returned shape {tuple(shape)} for B = 3 and {outputs} outputs. {remedy}")

    def correction(self, inputs: Inputs) -> tuple[Tensor, list[Tensor]]:
        _, spread, size = self.units.unbind()
        features = torch.cat([inputs.clock, (inputs.carried / spread)[:, None], inputs.z, *inputs.others], 1)
        a, b, *extra = self.core(features).unbind(1)
        return CORE_GAIN * (size * a + inputs.carried * b), extra
