"""A trained network, with all that is needed to query it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError, IsmartWarning
from ..parallel import is_leader, tensor_cores
from ..problem import Problem
from ..problem.functions import show_point
from ..problem.modes import plain_modes
from ..problem.snapshot import ANSATZ, Snapshot
from ..schemes.field import slopes, value_and_gradient
from ..schemes.stepping import Stepping
from ..schemes.streams import Purpose
from . import storage
from .curvature import hessian
from .sizing import rows_at_once
from .verdict import describe_estimate
from .verify import Tally, Verification, follow_until_clear

REASONS = {
    "outside_time": "lie outside [0, T]",
    "outside_domain": "lie outside the domain",
    "far": "lie far outside the trained region",
}


def _is_transformed() -> bool:
    """Whether the call is within a transform of `torch.func`, under which nothing may branch on a value."""
    return torch._C._are_functorch_transforms_active()


def _tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.from_numpy(array.astype(np.float32 if array.dtype == np.float32 else np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be a number or an array of numbers: {error}.") from error


class Solution:
    """u(t, x), or u(x) for a stationary problem. `t` is a number or (B,), and `x` is (B, d).

    A tensor in gives a tensor out, differentiable under autograd; anything else gives NumPy. `problem` is a copy
    of the one that was solved, so nothing that happens later to what its functions captured changes the solution.
    """

    def __init__(self, problem: Problem, network: nn.Module, stepping: Stepping, summary: dict[str, Any]) -> None:
        self._snapshot = Snapshot(problem)
        self.problem, self.network, self.stepping = self._snapshot.problem, network.requires_grad_(False), stepping
        vars(network).update(problem=self.problem, first_order=False)
        self.summary = summary
        """The facts of the run, as in summary.json."""

    @plain_modes()
    def __call__(self, t: Any = None, x: Any = None) -> Any:
        t, x, like_input = self._query(t, x)
        return like_input(self._in_batches(self.network, t, x))

    @plain_modes()
    def gradient(self, t: Any = None, x: Any = None) -> Any:
        """∇u in x, as (B, d)."""
        t, x, like_input = self._query(t, x)
        graph = torch.is_grad_enabled() and (t.requires_grad or x.requires_grad)

        def batch(t: Tensor, x: Tensor) -> Tensor:
            if _is_transformed():
                return torch.func.grad(lambda x: self.network(t, x).sum())(x)
            with torch.enable_grad():
                leaf = x if graph and x.requires_grad else x.detach().clone().requires_grad_()
                u = self.network(t.clone(), leaf)
                return torch.autograd.grad(u.sum(), leaf, create_graph=True)[0] if graph else slopes(u, leaf)[0]

        return like_input(self._in_batches(batch, t, x))

    @plain_modes()
    def hessian(self, t: Any = None, x: Any = None, *, diagonal: bool = False) -> Any:
        """∇²u in x, as (B, d, d), or its diagonal as (B, d). Either costs d gradients."""
        t, x, like_input = self._query(t, x)
        with tensor_cores(False):
            return like_input(hessian(self.problem, self.network, t, x, diagonal))

    @plain_modes()
    def time_derivative(self, t: Any = None, x: Any = None) -> Any:
        """∂t u, as (B,); zero for a stationary problem."""
        t, x, like_input = self._query(t, x)

        @torch.enable_grad()
        def batch(t: Tensor, x: Tensor) -> Tensor:
            leaf = t.detach().clone().requires_grad_()
            return slopes(self.network(leaf, x.detach().clone()), leaf)[0]

        return like_input(self._in_batches(batch, t, x))

    @plain_modes()
    def verify(
        self, t: Any = None, x: Any = None, *, paths: int | None = None, seed: int = 0, gradient: bool = False
    ) -> Verification:
        """Estimate the error at each point from fresh paths. Without `paths`, it takes as many as it needs.

        With `gradient`, it also corrects ∇u.
        """
        if paths is not None and (not isinstance(paths, int) or paths < 2):
            raise InputError(f"`paths` must be a whole number of 2 or more, not {paths!r}.")
        t, x, like_input = self._query(t, x)
        if not len(x):
            empty = like_input(t)
            return Verification(empty, empty, empty, empty, like_input(t > 0), 0, *[like_input(x)] * (2 * gradient))
        self._snapshot.check()
        with torch.no_grad(), tensor_cores(False):
            t, x = t.detach().clone(), x.detach().clone()
            tally = Tally(self.problem, self.network, self.stepping, t, x, self.problem.dim * gradient)
            follow_until_clear(tally, (seed, Purpose.VERIFY), paths)
            flags = self._flags(t, x)
            reliable = tally.reliable() & ~(flags["outside_time"] | flags["outside_domain"]).cpu()
            (error, stderr), u = tally.error(), self._in_batches(self.network, t, x).cpu()
            slope: list[Any] = []
            if gradient:
                du = self._in_batches(lambda t, x: value_and_gradient(self.network, t, x)[1], t, x).cpu()
                correction, noise = tally.gradient_error()
                slope = [like_input(du + correction), like_input(noise)]
        if not reliable.all():
            message = "The error estimate does not hold at some points (see `reliable`). Train for longer."
            warnings.warn(message, IsmartWarning, stacklevel=3)
        error, stderr, value, bias, reliable = map(like_input, (error, stderr, u + error, tally.bias()[0], reliable))
        return Verification(error, stderr, value, bias, reliable, tally.paths, *slope)

    @plain_modes()
    def flags(self, t: Any = None, x: Any = None) -> dict[str, Any]:
        """For each point, whether it is `outside_time`, `outside_domain`, or `far` from where training went."""
        t, x, like_input = self._query(t, x, warn=False)
        return {name: like_input(flag) for name, flag in self._flags(t, x).items()}

    @plain_modes()
    def save(self, folder: str | Path) -> None:
        """Write the solution into `folder`. Under a launcher, rank 0 does it."""
        self._snapshot.check()
        if is_leader():
            storage.save(Path(folder), self.problem, self.network, self.stepping, self.summary)

    @plain_modes()
    def plot(self, times: Any = None, *, verify: bool = False) -> Any:
        """A matplotlib figure of the solution along slices through its region."""
        from .slices import plot_slices

        return plot_slices(self, times, verify)

    @plain_modes()
    def to(self, device: str | torch.device) -> "Solution":
        self.network.to(device)
        return self

    def _in_batches(self, work: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        rows = rows_at_once(self.problem, self.network)
        with tensor_cores(False):
            return torch.cat([work(*batch) for batch in zip(t.split(rows), x.split(rows))])

    @torch.no_grad()
    def _flags(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        problem, never = self.problem, torch.zeros_like(t, dtype=torch.bool)
        flags = dict.fromkeys(REASONS, never)
        if problem.horizon is not None:
            flags["outside_time"] = (t < 0) | (t > problem.horizon * (1 + 1e-6))
        if problem.walls is not None:
            flags["outside_domain"] = problem.walls.distance(x) > 1e-5 * x.norm(dim=-1) + 1e-12
        if problem.region is not problem.domain:
            frame: Any = self.network.frame
            flags["far"] = self._in_batches(frame.far, problem.time_left(t), x) & ~flags["outside_time"]
        return flags

    def _query(self, t: Any, x: Any, warn: bool = True) -> tuple[Tensor, Tensor, Callable[[Tensor], Any]]:
        """Checked (B,) and (B, d) tensors beside the network, and a function that converts results back."""
        problem, template = self.problem, next(self.network.parameters())
        if problem.horizon is None and (t is None or x is None):
            t, x = 0.0, t if x is None else x
        if t is None or x is None:
            raise InputError(f"This solution is called as solution({'t, ' * (problem.horizon is not None)}x).")
        as_tensor = isinstance(x, Tensor) or (isinstance(t, Tensor) and t.requires_grad)
        t, given = _tensor(t, "t"), _tensor(x, "x")
        x = given.reshape(-1, 1 if problem.dim == 1 else given.numel()) if given.ndim < 2 and given.numel() else given
        if x.ndim != 2 or x.shape[1] != problem.dim:
            raise InputError(f"`x` has shape {tuple(given.shape)}. Give one row a point: (B, {problem.dim}).")
        if t.numel() != 1 and t.shape not in ((len(x),), (len(x), 1)):
            raise InputError(f"`t` has shape {tuple(t.shape)}. Give one number, or one for each of {len(x)} points.")
        t, x = t.to(template).reshape(-1).expand(len(x)), x.to(template)
        with tensor_cores(False):
            self._snapshot.check(ANSATZ)
        if not _is_transformed():
            self._check_points(t, x, warn)

        def like_input(result: Tensor) -> Any:
            if result.is_floating_point():
                result = result.to(given.dtype if given.is_floating_point() else template.dtype)
            return result.to(given.device) if as_tensor else result.detach().cpu().numpy()

        return t, x, like_input

    def _check_points(self, t: Tensor, x: Tensor, warn: bool) -> None:
        if not (t.isfinite().all() and x.isfinite().all()):
            row = int((~(t.isfinite() & x.isfinite().all(1))).nonzero()[0])
            raise InputError(f"Point {row} is not finite: {show_point({'t': t, 'x': x}, row)}. Remove or fill it.")
        for name, flag in self._flags(t, x).items() if warn else ():
            if flag.any():
                message = f"Some points {REASONS[name]}, so their values mean little. See solution.flags()."
                warnings.warn(message, IsmartWarning, stacklevel=5)

    def __repr__(self) -> str:
        summary, weights = self.summary, sum(parameter.numel() for parameter in self.network.parameters())
        head = f"Solution: {weights:,} weights, {summary['steps']:,} steps in {summary['seconds']:.0f} s"
        return "\n".join([head, f"  {describe_estimate(summary)}", repr(self.problem)])
