"""`odeint`: the layer for ordinary differential equations, called like torchdiffeq's."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import private_api
from ..errors import InputError
from ..implicit.adjoint import AdjointSolver
from ..implicit.arguments import Arguments, Returned, check_adjoint, outside_compiler
from ..implicit.function import DIRECT
from .delegation import DelegatedSolver, event_span, needs_torchdiffeq
from .field import State, state_dtype
from .options import SolveSettings
from .schemes import SCHEMES
from .solver import SmoothSolver
from .structure import Route, with_rates_only

AnyState = TypeVar("AnyState", bound=State)

DEFAULT_METHOD = "radau9"
DEFAULT_MAX_STEPS = 100_000
DEFAULT_TOLERANCES = {torch.float64: (1e-7, 1e-9), torch.float32: (1e-5, 1e-7)}
FINEST_RTOL = 50  # In roundings of the dtype.


def _with_torchdiffeq_names(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """torchdiffeq calls the first two arguments `func` and `y0`."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        for theirs, ours in (("func", "f"), ("y0", "u0")):
            if theirs in kwargs and ours not in kwargs:
                kwargs[ours] = kwargs.pop(theirs)
        return function(*args, **kwargs)

    return wrapper


@outside_compiler
@_with_torchdiffeq_names
def odeint(
    f: Callable[..., Any],
    u0: State,
    t: Tensor,
    *,
    rtol: Any = None,
    atol: Any = None,
    method: str | None = None,
    adjoint: AdjointSolver = DIRECT,
    adaptive: bool = True,
    max_steps: int = DEFAULT_MAX_STEPS,
    status: list[str] | None = None,
    preconditioner: Callable[..., Tensor] | None = None,
    options: dict[str, Any] | None = None,
    event_fn: Callable[..., Tensor] | None = None,
    **unsupported: Any,
) -> Any:
    """Solve du/dt = f(t, u) from u(t[0]) = u0, and return u at the times t, with shape (T, *u0.shape).

    The result is differentiable in u0, in t and in every tensor that f uses. A call with one of torchdiffeq's methods,
    `options`, `event_fn`, callbacks, lists of tolerances, or a complex or half-precision state is passed to it.

    Args:
        f: Any callable or module, also named `func`. It gets a scalar t and a state shaped like u0.
        u0: A float32 or float64 tensor of any shape, or a tuple of them, which gives a tuple. Also named `y0`.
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
        preconditioner: For a stiff problem with many coupled states, a function (t, u, gamma, v) that returns
            about (I - gamma df/du)^-1 v.
    """
    _check_options(f, preconditioner, unsupported)
    check_adjoint(adjoint)
    # Each of these options names something that only the implicit solver has.
    needs_implicit = (
        method in SCHEMES
        or not adaptive
        or max_steps < DEFAULT_MAX_STEPS
        or status is not None
        or adjoint != DIRECT
        or preconditioner is not None
    )
    if is_delegated(f, u0, method, options or event_fn, rtol, atol, needs_implicit):
        given = {name: value for name, value in (("rtol", rtol), ("atol", atol)) if value is not None}
        delegated = DelegatedSolver(f, given | {"method": method, "options": options})
        if event_fn:
            return with_rates_only(partial(delegated, f, u0, t, event_fn=event_fn), f, u0, partial(event_span, t))
        return Route(delegated, *_strictest_tolerances(u0, rtol, atol))(f, u0, t)
    if max_steps < 0:
        raise InputError(f"max_steps must be zero or more, not {max_steps}.")
    rtol, atol = tolerances(state_dtype(u0), rtol, atol)
    settings = SolveSettings(SCHEMES[method or DEFAULT_METHOD], rtol, atol, adaptive, max_steps, preconditioner)
    solver = SmoothSolver(settings, needs_implicit, adjoint, status)
    return Route(solver, rtol, atol, is_open=not needs_implicit, stops_at_outputs=adaptive)(f, u0, t)


def is_delegated(
    f: Any, u0: Any, method: str | None, options: Any, rtol: Any, atol: Any, needs_implicit: bool = False
) -> bool:
    """Whether the call asks for something that only torchdiffeq has. It is an error if it also `needs_implicit`."""
    is_theirs = method is not None and method not in SCHEMES
    if is_theirs and method not in private_api.TORCHDIFFEQ_METHODS:
        names = [*SCHEMES, *private_api.TORCHDIFFEQ_METHODS]
        raise InputError(f"odeint does not support method={method!r}. Leave it out, or use {', '.join(names)}.")
    if not (needs_implicit or method in SCHEMES):
        return is_theirs or bool(options) or needs_torchdiffeq(f, u0, rtol, atol)
    if is_theirs or options:
        raise InputError(
            "torchdiffeq's methods, `options` and `event_fn` do not go with an implicit method, adjoint, adaptive, "
            "max_steps, status or preconditioner. Leave out one kind."
        )
    return False


def solver_for(u0: State, method: str | None, rtol: Any, atol: Any, max_steps: int | None = None) -> SmoothSolver:
    """This package's solver, as `odeint` would choose it from these arguments alone."""
    scheme, (rtol, atol) = SCHEMES[method or DEFAULT_METHOD], tolerances(state_dtype(u0), rtol, atol)
    settings = SolveSettings(scheme, rtol, atol, True, max_steps or DEFAULT_MAX_STEPS)
    return SmoothSolver(settings, needs_implicit=method is not None)


def _check_options(f: Any, preconditioner: Any, unsupported: dict[str, Any]) -> None:
    if not callable(f):
        raise InputError(f"f must be callable as f(t, u), but it is a {type(f).__name__}.")
    if not (preconditioner is None or callable(preconditioner)):
        raise InputError("preconditioner must be callable as (t, u, gamma, v). Wrap it in a function.")
    for name, value in unsupported.items():
        if not (name == "adjoint_params" and value is None):
            remedy = "Use odeint_adjoint, or leave it out" if name.startswith("adjoint_") else "Leave it out"
            raise InputError(f"odeint does not support `{name}`. {remedy}.")


def tolerances(dtype: torch.dtype, rtol: Any, atol: Any) -> tuple[float, float]:
    """Those given, or the defaults, within what the dtype can do."""
    limits, (default_rtol, default_atol) = torch.finfo(dtype), DEFAULT_TOLERANCES[dtype]
    rtol = default_rtol if rtol is None else _tolerance("rtol", rtol)
    atol = default_atol if atol is None else _tolerance("atol", atol)
    return max(rtol, FINEST_RTOL * limits.eps), max(atol, limits.tiny)


def _tolerance(name: str, given: Any) -> float:
    value = given if isinstance(given, float) else torch.as_tensor(given, dtype=torch.float64).squeeze().tolist()
    if isinstance(value, list) or not 0 <= value < torch.inf:
        raise InputError(f"{name} must be one finite number, zero or more, not {given!r}.")
    return value


def _strictest_tolerances(u0: Any, rtol: Any, atol: Any) -> tuple[float, float]:
    """One pair for a model's own use, where torchdiffeq may have been given one for each part or entry."""

    def least(given: Any) -> float | None:
        if isinstance(given, tuple | list):
            return min(float(torch.as_tensor(each).min()) for each in given)
        return float(given.min()) if isinstance(given, Tensor) else given

    is_double = getattr(u0, "dtype", None) == torch.float64
    return tolerances(torch.float64 if is_double else torch.float32, least(rtol), least(atol))
