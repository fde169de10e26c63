"""`odeint`: the layer for ordinary differential equations, called like torchdiffeq's."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.adjoint import AdjointSolver
from ..implicit.arguments import check_adjoint, check_times, outside_compiler
from ..implicit.derivatives import reverse_mode_only
from ..implicit.function import DIRECT, solve_problem
from .explicit import explicit_steps
from .explicit_adjoint import Stepped
from .field import Field, Layout, State
from .integration import Integration
from .march import Control
from .schemes import SCHEMES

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
        method: "radau9" or "radau5", both L-stable; "hermite-simpson" or "trapezoid". By default explicit
            steps are tried first, and "radau9" takes over if the problem is stiff or long.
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
    # Each of these options names something that only the implicit way has.
    free = method is None and adaptive and max_steps >= DEFAULT_MAX_STEPS and status is None and adjoint == DIRECT
    free = free and reverse_mode_only() and not (isinstance(t, Tensor) and t.requires_grad)
    # A model that knows its own formulas may have a quicker way still.
    if free and hasattr(f, "compiled_flow") and (u := f.compiled_flow(u0, t, control.rtol, control.atol)) is not None:
        return u
    if hasattr(f, "in_stretches"):
        again = partial(odeint, rtol=rtol, atol=atol, method=method, adjoint=adjoint, adaptive=adaptive)
        if (u := f.in_stretches(u0, t, partial(again, max_steps=max_steps, status=status))) is not None:
            return u
    start = layout.pack(u0)
    times, precision = _times(t, layout, start.device)
    if times.shape[1] == 1:
        check_times(times, precision)
        return cast(AnyState, layout.unpack(start[None].clone()))

    field = Field(f, layout, times[:, 0], start)
    implicitly = Integration(field, times, precision, control, adjoint, status)
    if free and len(times) == 1:
        field.adopt_times(times, precision)
        outputs = times[0].numpy(force=True).copy()
        if steps := explicit_steps(field, start.detach(), outputs, control):
            problem = Stepped(field, steps, outputs, control, implicitly)
            u = solve_problem(problem, steps.at(steps.locate(outputs)), start, *field.closure.captured)
            return cast(AnyState, layout.unpack(u))
    return cast(AnyState, layout.unpack(implicitly(start)))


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
        tolerances.append(default if given is None else _tolerance(name, given))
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


def _tolerance(name: str, given: Any) -> float:
    value = given if isinstance(given, float) else torch.as_tensor(given, dtype=torch.float64).squeeze().tolist()
    if isinstance(value, list) or not 0 <= value < torch.inf:
        raise InputError(f"{name} must be one finite number, zero or more, not {given!r}.")
    return value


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
