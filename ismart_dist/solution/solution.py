"""A trained network, with all that is needed to query it."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..errors import InputError, IsmartWarning
from ..paths.field import slopes, value_and_gradient
from ..paths.policy import choose
from ..paths.stepping import Stepping
from ..paths.streams import Key, Purpose
from ..problem import Problem
from ..problem.functions import show_point
from ..problem.modes import plain_modes
from ..problem.snapshot import ANSATZ, Snapshot
from ..runtime import is_leader, tensor_cores
from ..runtime.private import is_transformed
from ..storage import solutions
from .bounds import Bounds, find_bounds
from .curvature import hessian
from .nesting import following_paths, is_nested
from .query import Query, as_numbers, check_names, read_query
from .simulation import Simulation, simulate
from .sizing import rows_at_once
from .trajectories import Trajectories, follow
from .value import Value, best_action, stopping_gain
from .verdict import describe_estimate
from .verify import Verification, verify

REASONS = {
    "outside_time": "lie outside [0, T]",
    "outside_domain": "lie outside the domain",
    "far": "lie far outside the trained region",
    "outside_parameters": "have a parameter outside its range",
}


Found = TypeVar("Found", Bounds, Simulation, Verification)
MOST_PATHS, MOST_STEPS, MOST_SEED = 10**8, 10**6, 2**62
"""More paths from a point, or more steps in a path, would take days."""


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def _paths(paths: Any) -> int | None:
    return None if paths is None else _whole("paths", paths, 2, MOST_PATHS)


def _key(seed: Any) -> Key:
    return _whole("seed", seed, 0, MOST_SEED), Purpose.VERIFY


class Solution:
    """u(t, x), or u(x) for a stationary problem. `t` is a number or (B,), and `x` is (B, d).

    Every query takes the problem's parameters by name, each a number or (B,).

    A tensor in gives a tensor out, differentiable under autograd; anything else gives NumPy. `problem` is a copy
    of the one that was solved, so nothing that happens later to what its functions captured changes the solution.
    """

    def __init__(self, problem: Problem, network: nn.Module, stepping: Stepping, summary: dict[str, Any]) -> None:
        search = (stepping.search, stepping.rest) if stepping else (None,)
        self._snapshot = Snapshot(problem.frozen().searching(*search), network)
        self.problem, self.network, self.stepping = self._snapshot.problem, network.requires_grad_(False), stepping
        vars(network).update(first_order=False)
        self.summary = summary
        """The facts of the run, as in summary.json."""

    @property
    def value(self) -> Value:
        """u as a plain function of tensors, with the parameters as the last columns of x, and with no checks."""
        return Value(self.problem.solved, self.network)

    @plain_modes()
    def __call__(self, t: Any = None, x: Any = None, **parameters: Any) -> Any:
        query = self._query(t, x, parameters)
        return query.of_u(self._in_batches(self.value, query.t, query.x))

    @plain_modes()
    def gradient(self, t: Any = None, x: Any = None, **parameters: Any) -> Any:
        """∇u in x, as (B, d)."""
        query = self._query(t, x, parameters)
        return query.of_u(self._slopes(query)[:, : self.problem.dim])

    @plain_modes()
    def sensitivity(self, name: str, /, t: Any = None, x: Any = None, **parameters: Any) -> Any:
        """The derivative of u in the parameter `name`, as (B,)."""
        check_names(self.problem, {name: None})
        if name in self.problem.labels:
            raise InputError(
                f"`{name}` is a whole number, in which u has no derivative. Take the difference of two values."
            )
        query = self._query(t, x, parameters)
        return query.of_u(self._slopes(query)[:, self.problem.dim + list(self.problem.parameters).index(name)])

    def _slopes(self, query: Query) -> Tensor:
        graph = torch.is_grad_enabled() and (query.t.requires_grad or query.x.requires_grad)

        def batch(t: Tensor, x: Tensor) -> Tensor:
            if is_transformed():
                return torch.func.grad(lambda x: self.value(t, x).sum())(x)
            with torch.enable_grad():
                leaf = x if graph and x.requires_grad else x.detach().clone().requires_grad_()
                u = self.value(t.clone(), leaf)
                return torch.autograd.grad(u.sum(), leaf, create_graph=True)[0] if graph else slopes(u, leaf)[0]

        return self._in_batches(batch, query.t, query.x)

    @plain_modes()
    def hessian(self, t: Any = None, x: Any = None, *, diagonal: bool = False, **parameters: Any) -> Any:
        """∇²u in x, as (B, d, d), or its diagonal as (B, d). Either costs d gradients."""
        query = self._query(t, x, parameters)
        with tensor_cores(False):
            return query.of_u(hessian(self.problem.solved, self.network, query.t, query.x, diagonal))

    @plain_modes()
    def time_derivative(self, t: Any = None, x: Any = None, **parameters: Any) -> Any:
        """∂t u, as (B,); zero for a stationary problem."""
        query = self._query(t, x, parameters)

        @torch.enable_grad()
        def batch(t: Tensor, x: Tensor) -> Tensor:
            leaf = t.detach().clone().requires_grad_()
            return slopes(self.value(leaf, x.detach().clone()), leaf)[0]

        return query.of_u(self._in_batches(batch, query.t, query.x))

    @plain_modes()
    @torch.no_grad()
    def should_stop(self, t: Any = None, x: Any = None, **parameters: Any) -> Any:
        """Whether the holder may stop at each point, and stopping beats going on."""
        if self.problem.obstacle is None:
            raise InputError("This problem has no early exercise. Give it stopping=Stopping(payoff).")
        query = self._query(t, x, parameters)

        def batch(t: Tensor, x: Tensor) -> Tensor:
            return stopping_gain(self.problem.solved, t, x, self.network(t, x)) > 0

        return query.answer(self._in_batches(batch, query.t, query.x))

    @plain_modes()
    @torch.no_grad()
    def control(self, t: Any = None, x: Any = None, **parameters: Any) -> Any:
        """The feedback, as (B, size)."""
        if self.problem.control is None:
            raise InputError("This problem has no control. Give it control=Control(size, cost).")
        query, thorough = self._query(t, x, parameters), self.problem.solved.searching(None)
        self._snapshot.check()

        def batch(t: Tensor, x: Tensor) -> Tensor:
            t, x = t.detach().clone(), x.detach().clone()
            return choose(thorough, self.network, t, x, *value_and_gradient(self.network, t, x)).action

        return query.answer(self._in_batches(batch, query.t, query.x))

    @plain_modes()
    @torch.no_grad()
    def decision(self, t: Any = None, x: Any = None, **parameters: Any) -> Any:
        """The index of the best action on the date `t`, as (B,), for the state `x` on which the decision is taken.

        If several decisions fall on that date, it is the first.
        """
        if not self.problem.decides:
            raise InputError("This problem has no decision. Give it events=[Decision(times, actions)].")
        query = self._query(t, x, parameters)
        return query.answer(self._in_batches(partial(best_action, self.problem.solved, self.network), query.t, query.x))

    @property
    def average(self) -> float:
        """Of an ergodic problem: the long-run average of cost − f, under the learned feedback."""
        return float(self._of_average("average", self.stepping.average))

    @property
    def average_stderr(self) -> float:
        """It holds the noise, the time step, and the regret of the feedback. It is infinite if none was measured."""
        return float(self._of_average("average_stderr", math.inf))

    def _of_average(self, key: str, otherwise: float) -> float:
        if not self.problem.ergodic:
            raise InputError("This problem has no long-run average. Give it horizon=None and ergodic=True.")
        found = (self.summary.get("estimate") or {}).get(key)
        return otherwise if found is None else found

    @plain_modes()
    def paths(
        self, t: Any = None, x: Any = None, times: Any = None, paths: int = 1000, seed: int = 0, **parameters: Any
    ) -> Trajectories:
        """So many `paths` from each point, under the feedback, the decisions and the stopping rule, seen at `times`."""
        if self.problem.horizon is None and times is None:
            t, x, times = None, t, x
        if self.problem.horizon is None and t is not None and as_numbers(t, "t").any():
            raise InputError("This problem is stationary. Call solution.paths(x, times), and give `paths` by name.")
        if times is None:
            raise InputError(f"This is called as solution.paths({'t, ' * (self.problem.horizon is not None)}x, times).")
        paths, key, query = (
            _whole("paths", paths, 1, MOST_PATHS),
            _key(seed),
            self._query(t, x, self._of_one_component(parameters)),
        )
        times = as_numbers(times, "times").flatten().double()
        with self._fresh_paths(query) as at:
            found = follow(*at, times.tolist(), paths, key)
            if query.sizes is not None and parameters.get("component") is not None:
                found = replace(found, u=found.u * query.sizes[:, None, None])
            elif self.problem.system_size:
                found = replace(found, u=self._all_components(query, found, times))
        if not found.reliable:
            message = f"These paths are not finite, or {found.steps:,} steps are too few. Ask for earlier times."
            warnings.warn(message, IsmartWarning, stacklevel=3)
        return replace(found, **{k: query.answer(v) for k, v in vars(found).items() if isinstance(v, Tensor)})

    def _of_one_component(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """For a query whose answer is the same for all components."""
        lacks_one = self.problem.system_size and parameters.get("component") is None
        return parameters | {"component": 0} if lacks_one else parameters

    def _all_components(self, query: Query, found: Trajectories, times: Tensor) -> Tensor:
        shape = found.x.shape[:3]
        given = {
            name: own[:, None, None].expand(shape)
            for name, own in zip(self.problem.ranges, query.x[:, self.problem.dim :].T)
        }
        given |= {} if found.regime is None else {"regime": found.regime}
        t = times.to(query.t).minimum(found.end_time[..., None]).flatten()
        return self(t, found.x.flatten(0, 2), **{name: own.flatten() for name, own in given.items()}).unflatten(
            0, shape
        )

    @plain_modes()
    def statistics(self, t: Any) -> Any:
        """The population's mean statistics m, as (k,) for one time and as (B, k) for several."""
        if self.problem.population is None:
            raise InputError(
                "This problem has no population. Give it population=Population(initial_region, statistics)."
            )
        given, table = as_numbers(t, "t"), self.problem.flow.table
        if given.ndim > 1 or not ((given >= 0) & (given <= self.problem.population.horizon * (1 + 1e-6))).all():
            raise InputError(f"`t` must be one time or several from 0 to {self.problem.horizon:g}.")
        times = given.reshape(-1).to(table)
        query = Query(times, times, given, isinstance(t, Tensor))
        return query.answer(self.problem.flow("m", times, times).reshape(*given.shape, -1))

    @plain_modes()
    def bounds(
        self, t: Any = None, x: Any = None, *, paths: int | None = None, seed: int = 0, **parameters: Any
    ) -> Bounds:
        """Bounds on the value of optimal stopping, from fresh paths. Without `paths`, it takes about a minute."""
        paths, key, query = _paths(paths), _key(seed), self._query(t, x, parameters)
        with self._fresh_paths(query) as at:
            found = find_bounds(*at, paths, key)
        return self._answered(
            query, found, "The bounds' standard errors do not hold", "Its paths need shorter steps, or end too slowly."
        )

    @plain_modes()
    def simulate(
        self,
        t: Any = None,
        x: Any = None,
        *,
        paths: int = 1000,
        steps: int | None = None,
        seed: int = 0,
        **parameters: Any,
    ) -> Simulation:
        """The cost of following the learned feedback and stopping rule, on fresh paths of `steps` to the horizon."""
        paths, key = _whole("paths", paths, 2, MOST_PATHS), _key(seed)
        steps = None if steps is None else _whole("steps", steps, 1, MOST_STEPS)
        query = self._query(t, x, parameters)
        with self._fresh_paths(query) as at:
            found = simulate(*at, paths, steps, key)
        remedy = "Train for longer if `regret` is large, and give more `steps` if `bias` is."
        return self._answered(query, found, "The closed loop's value is not known to be near u", remedy)

    @plain_modes()
    def verify(
        self,
        t: Any = None,
        x: Any = None,
        *,
        paths: int | None = None,
        seed: int = 0,
        gradient: bool = False,
        **parameters: Any,
    ) -> Verification:
        """Estimate the error at each point from fresh paths. Without `paths`, it takes as many as it needs.

        With `gradient`, it also corrects ∇u.
        """
        paths, key = _paths(paths), _key(seed)
        query = self._query(t, x, parameters)
        with self._fresh_paths(query) as at:
            found = verify(*at, paths, key, gradient)
        if (self.summary.get("estimate") or {}).get(
            "steep"
        ) or self.problem.is_loosely_coupled:  # the run saw what no single point shows
            found = replace(found, reliable=torch.zeros_like(found.reliable))
        remedy = "Train for longer, unless paths from there are too slow to end."
        return self._answered(query, found, "The error estimate does not hold", remedy)

    def _answered(self, query: Query, found: Found, doubt: str, remedy: str) -> Found:
        """`found` in the user's kind of array, with a warning unless it is reliable."""
        flags = self._flags(query.t.detach(), query.x.detach())
        stray = flags["outside_time"] | flags["outside_domain"]
        found = replace(found, reliable=found.reliable.cpu() & ~stray.cpu())
        if not found.reliable.all():
            warnings.warn(f"{doubt} at some points (see `reliable`). {remedy}", IsmartWarning, stacklevel=4)
        return replace(found, **{k: query.of_u(v) for k, v in vars(found).items() if isinstance(v, Tensor)})

    @contextmanager
    def _fresh_paths(self, query: Query) -> Iterator[tuple[Problem, nn.Module, Stepping, Tensor, Tensor]]:
        """What simulating from the points of `query` needs. It calls all of the problem's functions."""
        self._snapshot.check()
        with torch.no_grad(), tensor_cores(False), following_paths():
            yield self.problem.solved, self.network, self.stepping, query.t.detach().clone(), query.x.detach().clone()

    @plain_modes()
    def flags(self, t: Any = None, x: Any = None, **parameters: Any) -> dict[str, Any]:
        """For each point, whether it is `outside_time`, `outside_domain`, or `far` from where training went.

        A problem with parameters also has `outside_parameters`.
        """
        query = self._query(t, x, self._of_one_component(parameters), warn=False)
        return {name: query.answer(flag) for name, flag in self._flags(query.t, query.x).items()}

    @plain_modes()
    def save(self, folder: str | Path) -> None:
        """Write the solution into `folder`. Under a launcher, rank 0 does it."""
        self._snapshot.check()
        if is_leader():
            solutions.save(Path(folder), self.problem, self.network, self.stepping, self.summary)

    @plain_modes()
    def export(self, path: str | Path, *, control: bool = False) -> None:
        """Write a .pt2 or .onnx file that maps (t, x, *parameters) to (u, du), and with `control` to (u, du, a)."""
        from .export import export

        self._snapshot.check()
        if is_leader():
            export(self.problem, self.network, Path(path), control)

    @plain_modes()
    def plot(self, times: Any = None, *, verify: bool = False, through: Any = None, **parameters: Any) -> Any:
        """A matplotlib figure of the solution along slices through its region, or `through` a point.

        A parameter that is not given is at the middle of its range.
        """
        from .slices import plot_slices

        return plot_slices(self, times, verify, through, parameters)

    @plain_modes()
    def to(self, device: str | torch.device) -> "Solution":
        if str(device).startswith("cuda") and not torch.cuda.is_available():
            raise InputError("Torch sees no GPU here. Leave the solution on the CPU, or install a CUDA build of torch.")
        self.network.to(device)
        return self

    def _in_batches(self, work: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        rows = rows_at_once(self.problem.solved, self.network)
        with tensor_cores(False):
            return torch.cat([work(*batch) for batch in zip(t.split(rows), x.split(rows))])

    @torch.no_grad()
    def _flags(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        problem, never = self.problem.solved, torch.zeros_like(t, dtype=torch.bool)
        flags = dict.fromkeys(("outside_time", "outside_domain", "far"), never)
        if problem.horizon is not None:
            flags["outside_time"] = (t < 0) | (t > problem.horizon * (1 + 1e-6))
        if problem.walls is not None:
            flags["outside_domain"] = -problem.walls.depths(x).amin(1) > 1e-5 * x.norm(dim=-1) + 1e-12
        if problem.region is not problem.domain:
            normalisation: Any = self.network.normalisation
            flags["far"] = self._in_batches(normalisation.far, problem.time_left(t), x) & ~flags["outside_time"]
        if self.problem.parameters:
            (low, high), values = x.new_tensor(list(self.problem.parameters.values())).T, x[:, problem.moving :]
            flags["outside_parameters"] = ((values - (low + high) / 2).abs() > (high - low) * (0.5 + 1e-5)).any(1)
        return flags

    def _query(self, t: Any, x: Any, parameters: Mapping[str, Any], warn: bool = True) -> Query:
        query = read_query(self.problem, next(self.network.parameters()), t, x, parameters)
        if is_nested():
            return query
        with tensor_cores(False):
            self._snapshot.check(ANSATZ)
        if not is_transformed():
            self._check_points(query.t, query.x, warn)
        return query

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
        return "\n".join([head, *(f"  {line}" for line in describe_estimate(summary)), repr(self.problem)])
