"""Jumps, switching times and steady states in plain torch, for any device and any derivative."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import InputError, NumericalError
from ..formulas.expression import RUN, evaluate
from ..integrate.timeline import dosed
from ..models.parts import Jump
from ..ode.odeint import odeint

if TYPE_CHECKING:
    from .module import Dynamics

# A time, its jump if it is no mere switch, and the values of the dose columns.
Break = tuple[Tensor, Jump | None, dict]


def in_stretches(
    model: "Dynamics",
    rate: Callable[..., Tensor],
    constants: Tensor | None,
    u0: Any,
    t: Any,
    integrate: Callable[..., Tensor],
) -> Tensor | None:
    """The solution (T, ..., U) from one break to the next, or None if there is no break among the times `t`.

    A break is an end of two stretches, and `integrate` is differentiable in those. That is the gradient in its time.
    """
    system = model.system
    if system.space or not (system.jumps or system.switching_times) or not isinstance(u0, Tensor):
        return None
    t = torch.as_tensor(t, dtype=None if isinstance(t, Tensor) else torch.float64, device=u0.device)
    first, last = t.detach().min().item(), t.detach().max().item()
    breaks = [b for b in _breaks(model, model.values(first, u0, constants), t) if first <= b[0] < last]
    if breaks and t.ndim == 1 and (t.diff() < 0).all() and not any(jump for _, jump, _ in breaks):
        return _stretched(
            model, lambda t, u: -rate(-t, u), constants, u0, -t, [(-b[0], *b[1:]) for b in breaks[::-1]], integrate
        )
    if not breaks or t.ndim != 1 or (t.diff() <= 0).any():
        if any(jump for _, jump, _ in breaks):
            raise InputError("A model that jumps needs one list of rising times. Pass t of shape (T,).")
        return None
    return _stretched(model, rate, constants, u0, t, breaks, integrate)


def _stretched(
    model: "Dynamics",
    rate: Callable[..., Tensor],
    constants: Tensor | None,
    u0: Tensor,
    t: Tensor,
    breaks: list[Break],
    integrate: Callable[..., Tensor],
) -> Tensor:
    tick = 64 * torch.finfo(u0.dtype).eps * t.detach().abs().max().item()
    parts, u, now, done = [u0[None]], u0, t[0], 1
    for until, jump, dose in (*breaks, (t[-1], None, {})):
        start, end = float(now.detach()), float(until.detach())
        inner, stop = (int((t <= end + side * tick).sum()) for side in (-1, 1))
        inner = max(inner, done)
        if end - start > tick:
            times = torch.cat([now[None], t[done:inner], until[None]])
            solution = integrate(partial(_within, rate, start + tick / 4, end - tick / 4), u, times)
            u = solution[-1]
            parts.append(solution[1:-1])
        parts.append(u.expand(max(stop - inner, 0), *u.shape))
        now, done = until, max(stop, done)
        u = _jumped(model, jump, model.values(now, u, constants) | dose) if jump else u
    return torch.cat(parts)


def at_rest(model: "Dynamics", u: Tensor, t: float) -> Tensor:
    """The steady state that `u` (..., U) leads to, as the model's `preequilibration` describes it."""
    rest, run = model.system.preequilibration, model.experiment.run if model.experiment else 0
    assert rest is not None
    if rest.under and rest.under[run] < 0:
        return u
    given: dict[str, Any] = {name: u.new_tensor(value) for name, value in rest.values}
    given |= {RUN: rest.under[run]} if rest.under else {}

    def rate(clock: Tensor, u: Tensor) -> Tensor:
        return model.rate(clock if rest.under else t, u, model.m, given=given)

    tolerance, now = torch.finfo(u.dtype).eps ** 0.5, 0.0
    for length in (10.0**power for power in range(2, 16, 2)):
        times = now + torch.tensor([0.0, length / 2, length], dtype=torch.float64)
        before, halfway, u = odeint(rate, u, times, method="radau9", max_steps=2000)
        if ((u - halfway).abs() <= tolerance * (u.abs() + tolerance * before.abs().max())).all():
            return _jumped(model, rest.then, model.values(t, u, model.constants)) if rest.then else u
        now += length
    raise NumericalError("The model reaches no steady state. Check that it can come to rest under these inputs.")


def _breaks(model: "Dynamics", values: dict[str, Any], t: Tensor) -> list[Break]:
    system, forcing = model.system, model.experiment
    listed: list[tuple[Any, int, dict]] = [(evaluate(time, values, torch), -1, {}) for time in system.switching_times]
    listed += [(evaluate(time, values, torch), i, {}) for i, jump in enumerate(system.jumps) for time in jump.times]
    if forcing and forcing.doses is not None:
        for row in forcing.doses:
            dose = dict(zip(system.dose_columns, values["t"].new_tensor(row[1:]), strict=True))
            listed += [(row[0], index, dose) for index in dosed(system, row[1:], forcing.run)]
    timed = [(torch.as_tensor(time, dtype=t.dtype, device=t.device), index, dose) for time, index, dose in listed]
    timed = sorted((each for each in timed if each[0].isfinite()), key=lambda each: (each[0].item(), each[1]))
    return [(time, system.jumps[index] if index >= 0 else None, dose) for time, index, dose in timed]


def _within(rate: Callable[..., Tensor], earliest: float, latest: float, t: Tensor, u: Tensor) -> Tensor:
    """At an end of its stretch, a switch must still be as it is inside."""
    return rate(t + (t.clamp(earliest, latest) - t).detach(), u)


def _jumped(model: "Dynamics", jump: Jump, values: dict[str, Any]) -> Tensor:
    after = {state: values[state] + evaluate(amount, values, torch) for state, amount in jump.changes}
    return torch.stack([after.get(state, values[state]) for state in model.system.states], -1)
