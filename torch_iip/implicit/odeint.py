"""`odeint`: the layer for ordinary differential equations, called like torchdiffeq's."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..errors import InputError
from .adjoint import AdjointSolver
from .arguments import check_adjoint, check_times, outside_compiler
from .collocation import trajectory
from .errors import IntegrationError, name_samples
from .field import Field, Layout, State
from .function import DIRECT, solve_problem
from .march import Control, Failure, masked
from .mesh import times_at
from .schemes import SCHEMES
from .solved import Solved
from .survey import Survey

AnyState = TypeVar("AnyState", bound=State)

DEFAULT_METHOD = "radau9"
DEFAULT_MAX_STEPS = 100_000
DEFAULT_TOLERANCES = {torch.float64: (1e-7, 1e-9), torch.float32: (1e-5, 1e-7)}
FINEST_RTOL = 50  # In roundings of the dtype.
ALTERNATIVES = {
    "options": "Use max_steps to limit the work, or adaptive=False to step on t itself",
    "event_fn": "Use torchdiffeq.odeint_event for events",
    "adjoint_params": "Leave it out: every tensor that f uses gets its gradient",
}


@outside_compiler
def odeint(
    f: Callable[..., Any],
    u0: AnyState,
    t: Tensor,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: str | None = None,
    adjoint: AdjointSolver = DIRECT,
    adaptive: bool = True,
    max_steps: int = DEFAULT_MAX_STEPS,
    status: list[str] | None = None,
    **unsupported: Any,
) -> AnyState:
    """Solve du/dt = f(t, u) from u(t[0]) = u0, and return u at the times t, with shape (T, *u0.shape).

    The result is differentiable in u0, in t and in every tensor that f uses.

    Args:
        f: Any deterministic callable or module. It gets a scalar t and a state shaped like u0.
        u0: A float32 or float64 tensor of any shape, or a tuple of them, which gives a tuple.
        t: Strictly monotonic times, (T,). Or (T, batch) for u0 of shape (batch, ...), in which case f gets
            times of shape (batch, 1, ...) that broadcast against u.
        rtol, atol: The error allowed in a step is atol + rtol * |u|. The defaults are 1e-7 and 1e-9 in
            float64, 1e-5 and 1e-7 in float32. rtol is raised to 50 roundings if it is less.
        method: "radau9" (the default) or "radau5", both L-stable; "hermite-simpson" or "trapezoid".
        adjoint: How the backward pass solves for the adjoint.
        adaptive: If false, take one step from each time to the next, with no control of the error.
        max_steps: How many steps may be added to those between the output times.
        status: If a list is given, it is filled with "ok" or the cause of failure for each sample, and the
            samples that fail come back as NaN instead of raising `IntegrationError`.
    """
    _check_options(f, unsupported)
    check_adjoint(adjoint)
    layout = Layout(u0)
    control = _control(layout.dtype, method, rtol, atol, adaptive, max_steps)
    ordinary = method is None and adaptive and max_steps >= DEFAULT_MAX_STEPS and status is None and adjoint == DIRECT
    # A model that knows its own formulas may have a quicker way to the same answer.
    if (
        ordinary
        and hasattr(f, "compiled_flow")
        and (u := f.compiled_flow(u0, t, control.rtol, control.atol)) is not None
    ):
        return u
    start = layout.pack(u0)
    times, precision = _times(t, layout, start.device)
    if times.shape[1] == 1:
        check_times(times, precision)
        return cast(AnyState, layout.unpack(start[None].clone()))

    field = Field(f, layout, times[:, 0], start)
    survey = Survey(field, control, precision, layout.batch_sizes() if len(times) == 1 else [len(times)])
    stages, positions = field.closure.apply(lambda captured: survey.trace(start, times, captured))
    start = start.reshape(len(stages), -1)
    rows = _output_rows(positions, times.shape[1])

    def sampled(stages: Tensor) -> Tensor:
        return trajectory(stages, start)[:, rows].transpose(0, 1)

    if status is not None and survey.mapped:
        raise InputError("status cannot be filled under torch.vmap. Put the samples on the first axis of u0.")
    if status is not None:
        status[:] = [_describe(survey.failures[i]) if i in survey.failures else "ok" for i in range(len(start))]
    elif survey.failures:
        raise _error(survey, layout, sampled(stages).detach())

    def solve(slopes: Callable[..., Tensor], *rest: Tensor) -> Tensor:
        params = start, times_at(times, positions), *rest, *field.closure.captured
        return sampled(solve_problem(Solved(slopes, control), stages, *params, adjoint=adjoint))

    if survey.failures:
        alive = torch.tensor([i not in survey.failures for i in range(len(start))], device=start.device)
        u = solve(masked(field), alive).masked_fill(~alive[:, None], torch.nan)
    else:
        u = solve(field)
    return cast(AnyState, layout.unpack(u.flatten(1).contiguous()))


def _check_options(f: Any, unsupported: dict[str, Any]) -> None:
    if not callable(f):
        raise InputError(f"f must be callable as f(t, u), but it is a {type(f).__name__}.")
    for name, value in unsupported.items():
        if name not in ALTERNATIVES or value not in (None, {}):
            raise InputError(f"odeint does not support `{name}`. {ALTERNATIVES.get(name, 'Leave it out')}.")


def _control(dtype: torch.dtype, method: str | None, rtol: Any, atol: Any, adaptive: bool, max_steps: int) -> Control:
    scheme = SCHEMES.get(DEFAULT_METHOD if method is None else method)
    if scheme is None:
        raise InputError(f"odeint does not support method={method!r}. Leave it out, or use {', '.join(SCHEMES)}.")
    tolerances = []
    for name, given, default in zip(("rtol", "atol"), (rtol, atol), DEFAULT_TOLERANCES[dtype], strict=True):
        value = torch.as_tensor(default if given is None else given, dtype=torch.float64)
        if value.numel() != 1 or not 0 <= value.item() < torch.inf:
            raise InputError(f"{name} must be one finite number, zero or more, not {given!r}.")
        tolerances.append(value.item())
    if max_steps < 0:
        raise InputError(f"max_steps must be zero or more, not {max_steps}.")
    limits = torch.finfo(dtype)
    return Control(
        scheme,
        max(tolerances[0], FINEST_RTOL * limits.eps),
        max(tolerances[1], limits.tiny),
        adaptive,
        max_steps,
    )


def _times(t: Any, layout: Layout, device: torch.device) -> tuple[Tensor, torch.dtype]:
    """t as (batch or 1, T) in float64, which resolves very short steps; and the dtype that it had."""
    t = t if isinstance(t, Tensor) else torch.as_tensor(t, dtype=torch.float64)
    per_sample = t.ndim == 2 and t.shape[1:] in ((1,), layout.lead[:1])
    if not (t.ndim == 1 or per_sample) or len(t) == 0 or t.is_complex():
        raise InputError(
            f"t has shape {tuple(t.shape)} and u0 has shape {tuple(layout.shapes[0])}. Pass real times of "
            "shape (T,), or (T, batch) with u0 of shape (batch, ...)."
        )
    return t.to(device, torch.float64).reshape(len(t), -1).T, t.dtype if t.is_floating_point() else torch.float64


def _output_rows(positions: Tensor, outputs: int) -> Tensor:
    """The first index at which `positions` reaches each whole number: a search that `vmap` can batch."""
    whole = positions.floor().long()
    counts = whole.new_zeros(outputs).scatter_add(0, whole, torch.ones_like(whole))
    return counts.cumsum(0) - counts


def _describe(failure: Failure) -> str:
    return f"at t = {failure.time:.6g}, {failure.cause}."


def _error(survey: Survey, layout: Layout, u: Tensor) -> IntegrationError:
    """`u` is (T, batch, U)."""
    samples = tuple(sorted(survey.failures))
    first = min(survey.failures.values(), key=lambda failure: failure.outputs)
    failed = torch.tensor([i in samples for i in range(u.shape[1])])
    message = f"odeint failed{name_samples(failed)}: {_describe(first)}"
    if survey.mapped:
        return IntegrationError(message, first.time)
    for sample, failure in survey.failures.items():
        u[failure.outputs :, sample] = torch.nan
    if not failed.all():
        message += " Pass status=[] to keep the other samples."
    return IntegrationError(message, first.time, samples, layout.unpack(u.flatten(1)))
