"""This package's own solver for a smooth f: explicit steps if they suit the problem, and otherwise implicit ones."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.adjoint import AdjointSolver
from ..implicit.arguments import check_times
from ..implicit.derivatives import gradients_only
from ..implicit.function import DIRECT
from .explicit import ExplicitAttempt
from .field import Field, Layout, State
from .integration import Integration
from .interpolant import Interpolant
from .moving_times import carried, clock_dtype, may_move
from .options import SolveSettings
from .structure import Function, as_times


@dataclass(frozen=True)
class SmoothSolver:
    """The choices of one call of `odeint`. It `needs_implicit` steps if they name something that only those have."""

    settings: SolveSettings
    needs_implicit: bool = False
    adjoint: AdjointSolver = DIRECT
    status: list[str] | None = None

    def __call__(self, f: Function, u0: State, t: Any) -> State:
        # Fixed steps end at the given times, so those are part of the scheme, and its own derivative is wanted.
        if self.settings.adaptive and may_move(as_times(t)):
            return with_moving_times(self._between_fixed_times, f, u0, t)
        return self._between_fixed_times(f, u0, t)

    def interpolant(self, f: Function, u0: State, t: Tensor) -> Interpolant:
        """The packed solution between the two times `t`, with the fixed ends of its steps."""
        layout = Layout(u0)
        start = layout.pack(u0)
        times, precision = _checked_times(t, layout, start.device)
        field = _field(f, layout, times, precision)
        if may_move(t):
            start, times = _at_fixed_start(field, start, times), times.detach()
        if self._tries_explicit(field, times):
            found = ExplicitAttempt(field, start, times[0], self.settings).interpolant()
            if found is not None:
                return found
        settings = replace(self.settings, is_dense=True)
        return Integration(field, times, precision, settings, self.adjoint, None).interpolant(start)

    def _tries_explicit(self, field: Field, times: Tensor) -> bool:
        is_implicit = self.needs_implicit or getattr(field.f, "prefers_implicit_steps", False)
        return not is_implicit and len(times) == 1 and gradients_only()

    def _between_fixed_times(self, f: Function, u0: State, t: Any) -> State:
        layout = Layout(u0)
        start = layout.pack(u0)
        times, precision = _checked_times(as_times(t), layout, start.device)
        if times.shape[1] == 1:
            check_times(times, precision)
            return layout.unpack(start[None].clone())
        field = _field(f, layout, times, precision)
        if self._tries_explicit(field, times):
            u = ExplicitAttempt(field, start, times[0], self.settings).solution()
            if u is not None:
                return layout.unpack(u)
        return layout.unpack(Integration(field, times, precision, self.settings, self.adjoint, self.status)(start))


def with_moving_times(solve: Function, f: Function, u0: State, t: Tensor) -> State:
    """`solve(f, u0, t)` of any adaptive solver, with the derivatives in `t` that `moving_times` gives."""
    layout = Layout(u0)
    start = layout.pack(u0)
    times, precision = _checked_times(t, layout, start.device)
    if times.shape[1] == 1:
        return solve(f, u0, t.detach())
    field = _field(f, layout, times, precision)
    if times.shape[1] > 2:
        field.check_vectorising(times[:, 0].detach(), start.detach())
    solution = solve(f, layout.unpack(_at_fixed_start(field, start, times)), t.detach())
    u = layout.pack_each(solution)
    return layout.unpack(torch.cat([start[None], _at_moving_times(field, u, times)]))


def _field(f: Function, layout: Layout, times: Tensor, precision: torch.dtype) -> Field:
    field = Field(f, layout, len(times) > 1)
    if gradients_only():  # Under other transforms, only the implicit solver gets to see the values.
        field.adopt_times(times, precision)
    return field


def _checked_times(t: Tensor, layout: Layout, device: torch.device) -> tuple[Tensor, torch.dtype]:
    """t as (batch or 1, T) in the dtype of the device's clock; and the dtype in which it was given."""
    per_sample = t.ndim == 2 and t.shape[1:] in ((1,), layout.lead[:1])
    if not (t.ndim == 1 or per_sample) or len(t) == 0 or t.is_complex():
        raise InputError(
            f"t has shape {tuple(t.shape)} and u0 has shape {tuple(layout.shapes[0])}. Pass real times of "
            "shape (T,), or (T, batch) with u0 of shape (batch, ...)."
        )
    clock = clock_dtype(device)
    precision = t.dtype if t.is_floating_point() and t.dtype.itemsize < clock.itemsize else clock
    return t.to(clock).to(device).reshape(len(t), -1).T, precision


def _at_fixed_start(field: Field, start: Tensor, times: Tensor) -> Tensor:
    """The state (size,) at the fixed first time, from that at the first time that may move."""
    fixed = times.detach()
    shift = (fixed - times)[:, :1].T
    return _carried(field, _just_inside(field, fixed[:, :1], fixed[:, 1:2]).T + (-shift), start[None], shift)[0]


def _at_moving_times(field: Field, u: Tensor, times: Tensor) -> Tensor:
    """The states (T - 1, size) at the later times, from the solution `u` (T, size) at their fixed values."""
    fixed, is_failed = times.detach(), u[1:].isnan()
    # The NaN of a failed sample must not reach the parameters that it shares with the others.
    states = torch.where(is_failed, u[:1].detach().nan_to_num(0), u[1:])
    moved = _carried(field, _just_inside(field, fixed[:, 1:], fixed[:, :-1]).T, states, (times - fixed)[:, 1:].T)
    return torch.where(is_failed, u[1:], moved)


def _just_inside(field: Field, times: Tensor, neighbours: Tensor) -> Tensor:
    """Where f jumps at one of the times, its value on the side of the solve is the one that counts."""
    return times.to(field.time_dtype).nextafter(neighbours.to(field.time_dtype)).to(times.dtype)


def _carried(field: Field, times: Tensor, states: Tensor, shifts: Tensor) -> Tensor:
    """For `times` and `shifts` (P, batch or 1), and packed `states` (P, size)."""

    def rate(t: Tensor, u: Tensor) -> Tensor:
        return field.at_points(t, u.flatten(1)).reshape(u.shape)

    return carried(rate, times, states.unflatten(1, (times.shape[1], -1)), shifts).flatten(1)
