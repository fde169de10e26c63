"""The equations of a `Dynamics` between two stops, where everything in them is smooth.

At a stop, a switch in the time, an input or a delayed value may jump. So each is read at a time that is held just
inside the segment, and keeps the side that it has there.
"""

import copy
import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..formulas.expression import RUN, Expr, evaluate
from ..formulas.times import without_delays
from .constraints import Constraints
from .history import PiecewiseHistory
from .tensors import held_within, named_delays

if TYPE_CHECKING:
    from .module import Dynamics


class Clock(Enum):
    """What is read at a time of its own. Each lag of a delay is such a clock too."""

    FORMULAS = auto()
    INPUTS = auto()


# The earliest and the latest time at which each clock may be read.
Limits = Callable[[Clock | Expr], tuple[float, float]]


@dataclass(frozen=True)
class Bound:
    """`model` with the coefficients `m` and these `constants`.

    Attributes:
        wrapper: what the rates come from, if not from the model's formulas alone: a function that calls `origin`, or
            `origin` itself with its hooks and overrides.
        origin: the model as the user holds it. `model` is a copy, which later changes to that do not reach.
    """

    model: "Dynamics"
    m: Tensor
    constants: Tensor | None
    wrapper: Callable[..., Tensor] | None = None
    origin: "Dynamics | None" = None

    def undelayed(self) -> "Bound":
        """With each delay set to zero, as suits states that have been the same for ever."""
        return self.rewritten(without_delays) if self.model.system.delays else self

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Bound":
        """With `change` applied to the rates and the algebraic equations."""
        model, system = copy.copy(self.model), self.model.system
        model.system = replace(
            system,
            terms=tuple(map(change, system.terms)),
            known=tuple(map(change, system.known)),
            algebraic=tuple(replace(state, residual=change(state.residual)) for state in system.algebraic),
            jumps=tuple(jump.mapped(change) for jump in system.jumps),
        )
        if self.wrapper is not None and self.wrapper is self.origin:
            return replace(self, model=model, wrapper=model, origin=model)
        return replace(self, model=model, wrapper=None)

    def with_inputs_held(self, values: Mapping[str, Any]) -> "Bound":
        """With each input at its value among the `values`, at all times."""
        if not self.model.system.inputs:
            return self
        model, columns = copy.copy(self.model), (values[name] for name in self.model.system.inputs)
        inputs = torch.stack(torch.broadcast_tensors(*columns), -1)
        model.inputs = lambda t: inputs
        return replace(self, model=model)

    @cached_property
    def constraints(self) -> Constraints | None:
        return Constraints(self.model.system) if self.model.system.algebraic else None

    def fixed(self, formula: Expr, like: Tensor, values: Mapping[str, Any] | None = None) -> Tensor:
        """A time or a lag, which has one value for the whole batch. It is in the dtype of the time `like`."""
        if formula.op == "number":
            return like.new_tensor(formula.value)
        known: dict[str, Any] = {RUN: self.model.run, **(values or {})}
        if self.constants is not None:
            known |= zip(self.model.system.constant_names, self.constants.to(like.dtype).unbind(), strict=True)
        value = torch.as_tensor(evaluate(named_delays(formula), known, torch), dtype=like.dtype, device=like.device)
        if value.numel() != 1:
            raise InputError(
                f"The time {formula} differs between the samples of a batch. Call odeint for each sample on its own."
            )
        return value.reshape(())


@dataclass(frozen=True)
class Past:
    """What delays need: the solution so far, and the value of each lag."""

    history: PiecewiseHistory
    lags: Mapping[Expr, Tensor]


class _Supply(NamedTuple):
    model: "Dynamics | None"
    t: Tensor
    signals: dict[str, Tensor]


_SUPPLY: ContextVar[_Supply | None] = ContextVar("supply", default=None)


def supplied_signals(model: "Dynamics", t: object) -> dict[str, Tensor] | None:
    """The inputs and delayed values, if a `Segment` is calling a wrapper of this model at this very time."""
    supply = _SUPPLY.get()
    return supply.signals if supply and supply.model is model and supply.t is t else None


def between(earliest: float, latest: float) -> Limits:
    """The same limits for every clock."""
    return lambda _: (earliest, latest)


_UNLIMITED = between(-math.inf, math.inf)


class Segment:
    """Within the `limits`, while the `inflow` (..., U) of any infusions lasts.

    Where a method takes `t` and `u` (..., U), that is one time, or else one for each entry on the first axis of `u`.
    """

    def __init__(
        self, bound: Bound, limits: Limits = _UNLIMITED, inflow: Tensor | None = None, past: Past | None = None
    ) -> None:
        self._bound, self._model, self._inflow = bound, bound.model, inflow
        self._lags = past.lags if past else {}
        clocks: list[Clock | Expr] = [*Clock, *self._lags]
        self._limits = {clock: limits(clock) for clock in clocks}
        self._readers: dict[Expr, Callable[[Tensor, bool], Tensor]] = {}
        for name, lag in (node.args for node in self._model.system.delays):
            if past and name.value in self._model.system.states and lag not in self._readers:
                (earliest, latest), value = self._limits[lag], past.lags[lag].item()
                self._readers[lag] = past.history.reader(earliest - value, latest - value)

    @property
    def uses_earlier_solutions(self) -> bool:
        """`odeint` asks for this."""
        return bool(self._readers)

    @property
    def prefers_implicit_steps(self) -> bool:
        """`odeint` asks for this too. Reading the past or a constraint is costly, and implicit steps share it."""
        return bool(self._model.system.delays or self._model.system.algebraic)

    def __call__(self, t: Tensor, u: Tensor) -> Tensor:
        """du/dt (..., U)."""
        bound, inside = self._bound, self._time(Clock.FORMULAS, t)
        signals = self._signals(t, u)
        if bound.wrapper is None:
            rate = self._model.rate(inside, u, bound.m, bound.constants, signals)
        else:
            token = _SUPPLY.set(_Supply(bound.origin, inside, signals))
            try:
                rate = bound.wrapper(inside, u)
            finally:
                _SUPPLY.reset(token)
        if self._inflow is not None:
            rate = rate + self._inflow
        if bound.constraints is None:
            return rate
        slopes = {"t": u.new_ones(())} | self._signals(t, u, slopes=True)
        return bound.constraints.completed(rate, self._model.values(inside, u, bound.constants, signals), slopes)

    def values(self, t: Tensor, u: Tensor) -> dict[str, Any]:
        """What the names stand for. The time itself is not held, so that a test of it turns where it should."""
        t = _broadcastable(t, u)
        return self._model.values(t, u, self._bound.constants, self._signals(t, u))

    def consistent(self, t: Tensor, u: Tensor) -> Tensor:
        """`u` with any algebraic states at their root."""
        if self._bound.constraints is None:
            return u
        inside = self._time(Clock.FORMULAS, _broadcastable(t, u)).to(u.dtype)
        return self._bound.constraints.consistent(u, self.values(t, u) | {"t": inside})

    def _time(self, clock: Clock | Expr, t: Tensor) -> Tensor:
        limits = self._limits[clock]
        return t if limits == (-math.inf, math.inf) else held_within(t, *limits)

    def _signals(self, t: Tensor, u: Tensor, slopes: bool = False) -> dict[str, Tensor]:
        """The inputs and the delayed values, or else their `slopes`."""
        system, past = self._model.system, {}
        signals = self._model.input_values(self._time(Clock.INPUTS, t), u, slopes) if system.inputs else {}
        for node in system.delays:
            name, lag = node.args[0].value, node.args[1]
            then = self._time(lag, t) - self._lags[lag]
            if name in system.inputs:
                signals[str(node)] = self._model.input_values(then, u, slopes)[name]
                continue
            if lag not in past:
                past[lag] = self._readers[lag](then, slopes)
            signals[str(node)] = past[lag][..., system.states.index(name)]
        return signals


def _broadcastable(t: Tensor, u: Tensor) -> Tensor:
    return t.reshape(-1, *[1] * (u.ndim - 2)) if t.ndim else t
