"""What can happen on a date: a change of value, a move of the state, or a choice between several of those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import ProblemError
from .constants import like
from .functions import Coefficient, Composed, is_watching, show_point


@dataclass(frozen=True)
class Event:
    """Just before each of `times`, u is `value(t, x, u)`, where the argument `u` is the value just after.

    With `move(t, x)`, the state goes there on the date, and that is where the argument `u` is taken. A coupon is
    `value=lambda u: u + 2.5`, and a dividend `move=lambda x: x - 2`. On a date that is listed twice, it happens twice.
    """

    times: Any
    value: Any = None
    move: Any = None


@dataclass(frozen=True)
class Action:
    """One choice of a `Decision`, with a `value` and a `move` as an `Event` has. With neither, it does nothing.

    Where it is not allowed, its value is −∞; or +∞, if the decision minimises.
    """

    value: Any = None
    move: Any = None


@dataclass(frozen=True)
class Decision:
    """On each of `times`, the holder takes that of the `actions` which is worth most; or least, with `minimise`."""

    times: Any
    actions: Sequence[Action]
    minimise: bool = False


class _Unchanged(Composed):
    def __init__(self) -> None:
        self.asks_for(["u"])

    def __call__(self, u: Tensor) -> Tensor:
        return u + 0


def listed_events(events: Any) -> list[Event | Decision]:
    listed = [] if events is None else list(events) if isinstance(events, Sequence) else [events]
    if not all(isinstance(event, Event | Decision) for event in listed):
        raise ProblemError(
            f"`events` must be a list of Event(times, value) or Decision(times, actions), not {events!r}."
        )
    return listed


def read_actions(name: str, event: Event | Decision, usual: Mapping[str, Tensor]) -> tuple[Action, ...]:
    """With a `Coefficient` for each value, and for each move that there is. An `Event` has one action."""
    if isinstance(event, Event):
        if event.value is None and event.move is None:
            raise ProblemError(f"`{name}` does nothing. Give it a `value`, a `move` or both.")
        return (_read_action(name, Action(event.value, event.move), usual),)
    actions = event.actions
    if not isinstance(actions, Sequence) or len(actions) < 2 or not all(isinstance(one, Action) for one in actions):
        raise ProblemError(f"`{name}.actions` must list two or more Action(value, move). Action() does nothing.")
    if event.minimise not in (True, False):
        raise ProblemError(f"`{name}.minimise` must be True or False, not {event.minimise!r}.")
    found = tuple(_read_action(f"{name}.actions[{index}]", one, usual) for index, one in enumerate(actions))
    for action in found:
        action.value.may_be_infinite = True
    return found


def _read_action(name: str, action: Action, usual: Mapping[str, Tensor]) -> Action:
    if action.move is not None and not callable(action.move):
        raise ProblemError(f"`{name}.move` must be a function that gives the new state, as in lambda x: x - 2.")
    value = Coefficient(f"{name}.value", _Unchanged() if action.value is None else action.value, ["t", "x", "u"], usual)
    return Action(value, None if action.move is None else Coefficient(f"{name}.move", action.move, ["t", "x"], usual))


class Rule(NamedTuple):
    """What happens on some of a calendar's dates. The tables have an entry for each period."""

    actions: tuple[Action, ...]
    applies: Tensor
    """Whether it happens at the end of that period."""
    times: Tensor
    """The end of that period if so, and else another of its own dates: it is never asked about a foreign one."""
    repeats: bool = False
    """Whether the rule before it is the same event, which lists these dates once more."""
    sign: int = 1
    """−1 if the least of its actions is taken."""

    @property
    def value(self) -> Coefficient:
        """Of a rule with one action."""
        (action,) = self.actions
        return action.value

    @property
    def decides(self) -> bool:
        return len(self.actions) > 1

    def acts(self, period: Tensor) -> Tensor:
        return like(self.applies, period)[period]

    def date(self, period: Tensor, x: Tensor) -> Tensor:
        return like(self.times, x)[period]

    def moved(self, period: Tensor, x: Tensor) -> list[Tensor]:
        """The state after each action; x itself in the rows where the rule does not act."""
        t, acts = self.date(period, x), self.acts(period)[:, None]
        return [x if one.move is None else one.move(x, t=t).reshape(x.shape).where(acts, x) for one in self.actions]

    def values(self, period: Tensor, x: Tensor, after: Sequence[Tensor]) -> Tensor:
        """(actions, B): the worth of each action, from u `after` each. One that is undefined is not allowed."""
        t = self.date(period, x)
        values = torch.stack([action.value.per_row(x, t=t, u=u) for action, u in zip(self.actions, after)])
        if not self.decides:
            return values
        values = values.where(~values.isnan() | after[0].isnan() & after[-1].isnan(), -self.sign * torch.inf)
        if is_watching() and (stuck := self.best(values).isinf() & self.acts(period) & after[0].isfinite()).any():
            raise ProblemError(
                f"The best action of `{self.actions[0].value.name.partition('.')[0]}` has an infinite value at "
                f"{show_point({'t': t, 'x': x}, int(stuck.nonzero()[0]))}. Allow one action everywhere, such as "
                f"Action(), and give one that is not allowed the value {-self.sign * torch.inf}."
            )
        return values

    def best(self, values: Tensor) -> Tensor:
        return self.sign * (self.sign * values).amax(0) if self.decides else values[0]
