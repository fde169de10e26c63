"""`odeint_event`: solving until a function of the state changes sign, for a whole state or for each sample of a batch.

The event is found without a graph, and one ordinary solve up to that fixed time gives the derivatives of the state.
The time T then moves so that g(T, u(T)) stays zero, by the implicit function theorem. Each step of the chord method
from T makes one more order of its derivatives right, and `moving_times` carries the state along.

Reference: Chen, Amos and Nickel (2021), Learning neural event functions for ordinary differential equations, ICLR.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.arguments import check_real, outside_compiler
from ..implicit.derivatives import gradients_only, vjp
from ..implicit.errors import GradientWarning
from ..linalg.operator import per_sample
from .event_search import EventSearch
from .moving_times import carried, clock_dtype, may_move
from .odeint import is_delegated, odeint, solver_for
from .options import EXPLICIT
from .structure import as_times, with_rates_only

Event = Callable[[Tensor, Any], Tensor]


@outside_compiler
def odeint_event(
    func: Callable[..., Any],
    y0: Any,
    t0: Tensor,
    *,
    event_fn: Event,
    reverse_time: bool = False,
    odeint_interface: Callable[..., Any] = odeint,
    batched: bool = False,
    **kwargs: Any,
) -> tuple[Tensor, Any]:
    """The time at which `event_fn(t, y)` first changes sign, and the states (2, ...) at `t0` and then.

    Both are differentiable, also in the tensors that `event_fn` uses. Other arguments go to `odeint_interface`.
    If `event_fn` is zero at the start, the event is its next zero, or the start itself if there is no other.

    Args:
        batched: Whether each sample along the first axis of the tensor `y0` stops at its own event. Then `event_fn`
            returns (batch,), the times are (batch,) too, and both functions get times of shape (batch, 1, ...).
            Otherwise the first change of any entry stops the whole state.
    """
    if not gradients_only():
        raise InputError("odeint_event has no forward mode and no vmap. Use batched=True, and backward passes.")
    t0, direction = as_times(t0), -1.0 if reverse_time else 1.0
    problem = (_EachSample if batched else _WholeState)(func, event_fn, y0, t0)
    method, options, rtol, atol = map(kwargs.get, ("method", "options", "rtol", "atol"))
    if isinstance(problem, _WholeState) and is_delegated(func, y0, method, options, rtol, atol):
        end, last = problem.found_by(odeint_interface, direction, kwargs)
    else:
        end, found = problem.found(direction, kwargs)
        solved = problem.solved_until(end, odeint_interface, kwargs) if torch.is_grad_enabled() else found
        # The search's state is the one that lies on the event's surface, so the solve lends it only its derivatives.
        last = found + (solved - solved.detach())
    delay = _delay(problem, end, last)
    if delay is not None:
        end, last = end + delay, carried(problem.rate, end, last, delay)
    return problem.answer(end, last)


class _EventProblem(ABC):
    """The user's problem, seen as a batch. Its times are (batch,), and its states (batch, size) begin at `start`."""

    def __init__(self, func: Callable[..., Any], event_fn: Event, y0: Any, t0: Tensor, start: Tensor) -> None:
        self.func, self.event_fn, self.y0, self.t0, self.start = func, event_fn, y0, t0, start
        self.first_time = t0.to(clock_dtype(start.device)).to(start.device).reshape(-1).expand(len(start))

    def at_fixed_start(self) -> Tensor:
        """The states at the fixed value of the first time, with their derivatives in that time."""
        if not may_move(self.first_time):
            return self.start
        return carried(self.rate, self.first_time, self.start, self.first_time.detach() - self.first_time)

    @abstractmethod
    def rate(self, t: Tensor, y: Tensor) -> Tensor: ...

    @abstractmethod
    def levels(self, t: Tensor, y: Tensor) -> Tensor:
        """(batch, K) the values of the event function."""

    @abstractmethod
    def solved_until(self, end: Tensor, solve: Callable[..., Any], options: dict[str, Any]) -> Tensor:
        """The differentiable states at these fixed times."""

    @abstractmethod
    def answer(self, end: Tensor, last: Tensor) -> tuple[Tensor, Any]:
        """The times and the states of the events in the user's shapes."""

    def found(self, direction: float, options: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """The time and the state of each event, with no graph."""
        solver = solver_for(self.start, None, options.get("rtol"), options.get("atol"), options.get("max_steps"))
        first, start = self.first_time.detach(), self.start.detach()

        def search() -> EventSearch:
            return EventSearch(self.rate, self.levels, first, start, direction, solver).finished()

        with torch.no_grad():
            done = with_rates_only(search, self.func, self.y0, lambda done: torch.stack([first, done.times]))
        if done.failure:
            raise done.failure
        return done.times, done.states


class _WholeState(_EventProblem):
    """A batch of one, whose state may be a tuple."""

    def __init__(self, func: Callable[..., Any], event_fn: Event, y0: Any, t0: Tensor) -> None:
        if t0.numel() != 1:
            raise InputError("t0 must be one time. For a time for each sample, pass batched=True.")
        self._is_tuple = isinstance(y0, tuple | list)
        self._parts = tuple(y0) if self._is_tuple else (y0,)
        if not (self._parts and all(isinstance(part, Tensor) for part in self._parts)):
            raise InputError("y0 must be a tensor, or a tuple of them. Wrap it in torch.as_tensor.")
        super().__init__(func, event_fn, y0, t0, self._packed(y0))

    def as_given(self, t: Tensor, y: Tensor) -> tuple[Tensor, Any]:
        return t.to(y.real.dtype).reshape(()), self._unpacked(y)

    def rate(self, t: Tensor, y: Tensor) -> Tensor:
        return self._packed(self.func(*self.as_given(t, y)))

    def levels(self, t: Tensor, y: Tensor) -> Tensor:
        return self.event_fn(*self.as_given(t, y)).reshape(1, -1)

    def found_by(self, solve: Callable[..., Any], direction: float, options: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """The event as one of torchdiffeq's own methods finds it. The state has the derivatives of a fixed time."""
        t = self.t0.detach().reshape(1) + self.t0.new_tensor([0, direction])
        end, states = solve(self.func, self._unpacked(self.at_fixed_start()), t, event_fn=self.event_fn, **options)
        return end.detach().to(self.first_time).reshape(1), self._last(states)

    def solved_until(self, end: Tensor, solve: Callable[..., Any], options: dict[str, Any]) -> Tensor:
        start, t = self.at_fixed_start(), torch.cat([self.first_time.detach(), end])
        return start if t[0] == t[1] else self._last(solve(self.func, self._unpacked(start), t, **options))

    def answer(self, end: Tensor, last: Tensor) -> tuple[Tensor, Any]:
        ends = self._unpacked(last)
        pairs = tuple(map(torch.stack, zip(self._parts, ends if self._is_tuple else [ends], strict=True)))
        dtype = self.t0.dtype if self.t0.is_floating_point() else last.real.dtype
        return end.reshape(()).to(dtype), pairs if self._is_tuple else pairs[0]

    def _last(self, states: Any) -> Tensor:
        return self._packed(tuple(x[-1] for x in states) if self._is_tuple else states[-1])

    def _packed(self, state: Any) -> Tensor:
        """A copy, since func may return the same memory each time."""
        if not self._is_tuple:
            return _shaped_like(state, self._parts[0]).reshape(1, -1).clone()
        return torch.cat([_shaped_like(x, part).reshape(1, -1) for x, part in zip(state, self._parts, strict=True)], 1)

    def _unpacked(self, y: Tensor) -> Any:
        if not self._is_tuple:
            return y.reshape(self.y0.shape)
        pieces = y.split([part.numel() for part in self._parts], 1)
        return tuple(x.reshape(part.shape).to(part.dtype) for x, part in zip(pieces, self._parts, strict=True))


class _EachSample(_EventProblem):
    def __init__(self, func: Callable[..., Any], event_fn: Event, y0: Tensor, t0: Tensor) -> None:
        check_real("y0", y0)
        if not y0.ndim or t0.numel() not in (1, len(y0)):
            raise InputError(
                f"batched=True needs y0 of shape (batch, ...) and one t0, or one for each; got {y0.shape}."
            )
        super().__init__(func, event_fn, y0, t0, y0.reshape(len(y0), -1))

    def as_given(self, t: Tensor, y: Tensor) -> tuple[Tensor, Any]:
        return per_sample(t.to(y.dtype), self.y0), y.reshape(self.y0.shape)

    def rate(self, t: Tensor, y: Tensor) -> Tensor:
        return _shaped_like(self.func(*self.as_given(t, y)), self.y0).reshape(y.shape).clone()

    def levels(self, t: Tensor, y: Tensor) -> Tensor:
        if (value := self.event_fn(*self.as_given(t, y))).numel() != len(y):
            raise InputError(f"With batched=True, event_fn must return one value for each sample, not {value.shape}.")
        return value.reshape(len(y), 1)

    def solved_until(self, end: Tensor, solve: Callable[..., Any], options: dict[str, Any]) -> Tensor:
        """Each sample's time is stretched to [0, 1], for one ordinary solve."""
        first, start = self.first_time.detach(), self.at_fixed_start()
        if solve is not odeint and isinstance(self.func, torch.nn.Module):
            options = {"adjoint_params": tuple(self.func.parameters())} | options
        origin, length = (per_sample(x.to(start.dtype), self.y0) for x in (first, end - first))

        def stretched(s: Tensor, y: Tensor) -> Tensor:
            return length * self.func(origin + s * length, y)

        return solve(stretched, start.reshape(self.y0.shape), start.new_tensor([0, 1]), **options)[-1].view_as(start)

    def answer(self, end: Tensor, last: Tensor) -> tuple[Tensor, Any]:
        return end.to(last.dtype), torch.stack([self.y0, last.reshape(self.y0.shape)])


def _shaped_like(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, Tensor) and (value.shape, value.dtype) == (like.shape, like.dtype):
        return value
    try:
        return (value.reshape(like.shape) if value.numel() == like.numel() == 1 else value.expand(like.shape)).to(like)
    except (AttributeError, RuntimeError):
        raise InputError(f"func(t, y) must return tensors shaped like y, {tuple(like.shape)}.") from None


def _delay(problem: _EventProblem, t: Tensor, y: Tensor) -> Tensor | None:
    """Zeros (batch,) with the derivatives of the event's time, or None if nothing moves it."""
    levels = problem.levels(t, y)
    if not (torch.is_grad_enabled() and levels.requires_grad):
        return None
    nearest, fixed = levels.detach().abs().argmin(1, keepdim=True), y.detach()

    def level_after(delay: Tensor, y: Tensor) -> Tensor:
        return problem.levels(t + delay, y).gather(1, nearest)[:, 0]

    with torch.no_grad():
        velocity, delay = problem.rate(t, fixed), torch.zeros_like(t)
        ones = torch.ones_like(levels[:, 0])
        (speed,) = vjp(lambda ahead: level_after(ahead, fixed + ahead[:, None].to(y.dtype) * velocity), [delay], ones)
    if (is_flat := speed == 0).any():
        message = "event_fn has no slope at the event, so the gradient leaves out how its time moves. Make it smooth."
        warnings.warn(message, GradientWarning, stacklevel=2)
        speed = speed.masked_fill(is_flat, torch.inf)
    level = levels.gather(1, nearest)[:, 0]
    for order in range(EXPLICIT.event_chord_steps):
        if order:
            level = level_after(delay, carried(problem.rate, t, y, delay))
        delay = delay - (level - level.detach()) / speed
    return delay
