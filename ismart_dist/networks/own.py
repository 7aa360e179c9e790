"""A core module of the user's own, within the ansatz."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..problem import Problem
from ..problem.harmonise import Harmonised
from ..problem.marks import are_close
from ..problem.probing import PERIOD, fixed_normals, signed_sum
from ..problem.tracing.rows import check_values
from ..problem.tracing.watch import Watch
from .ansatz import CORE_GAIN, Ansatz, Inputs
from .evolved import Site

MakeCore = Callable[[int, int], nn.Module]
"""Given the numbers of inputs and outputs, a module from (B, inputs) to (B, outputs)."""
OWN_GAIN = 0.3
ANOTHER_CORE = "`network` makes another module than the one that was trained. Pass that one."
INPUT_SIZES = (0.3, 1.0, 4.0, 30.0)
"""Of the inputs at which a core is read: large ones show a cap on an activation."""


def _loose_tensors(core: nn.Module) -> Iterator[str]:
    """The names of the tensors that its modules hold as attributes or as buffers, and that `state_dict` lacks."""
    stored = core.state_dict().keys()
    for prefix, module in core.named_modules():
        for name, value in [*vars(module).items(), *module.named_buffers(recurse=False)]:
            path = f"{prefix}.{name}".lstrip(".")
            if isinstance(value, Tensor) and value.layout == torch.strided and not value.requires_grad:
                yield from [path] * (path not in stored)


def _unstored(core: nn.Module, again: nn.Module) -> list[str]:
    return [path for path in _loose_tensors(core) if not torch.equal(*map(attrgetter(path), (core, again)))]


def _keep_all(core: nn.Module) -> None:
    """Make each loose tensor a buffer, so that it is stored, and follows the network to its device and dtype."""
    for path in list(_loose_tensors(core)):
        prefix, _, name = path.rpartition(".")
        value = getattr(module := core.get_submodule(prefix), name)
        delattr(module, name)
        module.register_buffer(name, value.clone())


def _fixed(seed: int, shape: torch.Size) -> Tensor:
    normals = fixed_normals(seed, min(shape.numel(), PERIOD))
    return normals.repeat(-(-shape.numel() // max(1, len(normals))))[: shape.numel()].view(shape)


@contextmanager
def _holding(core: nn.Module, weights: dict[str, Tensor]) -> Iterator[None]:
    """Unlike torch's `functional_call`, this restores a layer that stands twice in `core`."""
    parts = {name: part for name, part in (*core.named_buffers(), *core.named_parameters()) if name in weights}
    before = {name: part.data for name, part in parts.items()}
    try:
        for name, part in parts.items():
            part.data = weights[name]
        yield
    finally:
        for name, part in parts.items():
            part.data = before[name]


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
        core: dict[str, Any] | None = None,
        keeps_all: bool = True,
    ) -> None:
        """`core` is what an earlier build noted of the module: the `seed` that it was made with, and its `readings`.

        Formats 1 to 3 did not keep all of its tensors.
        """
        super().__init__(problem, corner, integrals, sites, breaks, False, OWN_GAIN / problem.dim**0.25, coupled=False)
        self.spec = {"kind": "own"} | self.spec
        inputs, outputs = self.times + 1 + self.inputs + self.others, 2 + self.extra_outputs
        remedy = "Give network=lambda inputs, outputs: a module from (B, inputs) to (B, outputs)."
        seed = core["seed"] if core else int(torch.randint(2**62, ()))
        try:
            with torch.random.fork_rng(devices=[]):
                if keeps_all:  # so that a random tensor in a list or a closure is the same in every build
                    torch.default_generator.manual_seed(seed)
                self.core = make_core(inputs, outputs)
            with suppress(RuntimeError, TypeError):  # `make_core` may hand out one module again and again
                self.core = copy.deepcopy(self.core)
            if keeps_all:
                _keep_all(self.core)
            self.unstored = [] if keeps_all else _unstored(self.core, make_core(inputs, outputs))
            self.core = self.core.float().eval()  # dropout would make noise of the targets
            shape = self.core(torch.zeros(3, inputs)).shape
        except (TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"`network` failed with {type(error).__name__}: {error}. {remedy}") from error
        if shape != (3, outputs):
            raise InputError(f"`network` returned shape {tuple(shape)} for B = 3 and {outputs} outputs. {remedy}")
        self._inputs, self._watch = inputs, Watch(self.core, owns=True)
        if core is None and keeps_all:
            points, others = ({"x": _fixed(seed, torch.Size([4, inputs])).float()} for seed in (0, 1))
            with torch.no_grad():
                check_values("network", lambda given: self.core(given["x"]), points, others)
            core = {"seed": seed, "readings": self._readings()}
        self.spec["core"] = core

    @torch.no_grad()
    def _readings(self) -> list[list[float]]:
        """What the core makes of fixed inputs with fixed weights, in float64. That tells its structure."""
        weights = {name: part.double() for name, part in self.core.named_buffers() if part.is_floating_point()}
        for seed, (name, part) in enumerate(sorted(self.core.named_parameters())):
            weights[name] = _fixed(seed, part.shape) / (part[0].numel() if part.ndim > 1 else 1) ** 0.5
        x = _fixed(len(weights), torch.Size([max(2, min(16, 2**16 // self._inputs)), self._inputs]))
        with Harmonised(x, set()), _holding(self.core, weights):
            values = [self.core(size * x).double() for size in INPUT_SIZES]
        return [[float(signed_sum(part[None])), 3 * float(part.nan_to_num(0, 0, 0).norm())] for part in values]

    def check_core(self, noted: dict[str, Any]) -> None:
        """Once its stored tensors are loaded."""
        if not are_close(self._readings(), noted["readings"]):
            raise InputError(f"{ANOTHER_CORE} If it draws random numbers, take them from torch.")

    def check(self) -> None:
        super().check()
        if change := self._watch.change():
            raise InputError(f"`network` has changed since the solve began: it reads {change}. Restore that value.")

    def correction(self, inputs: Inputs) -> tuple[Tensor, list[Tensor]]:
        _, spread, size = self.units.unbind()
        features = torch.cat([inputs.clock, (inputs.carried / spread)[:, None], inputs.z, *inputs.others], 1)
        a, b, *extra = self.core(features).unbind(1)
        return CORE_GAIN * (size * a + inputs.carried * b), extra
