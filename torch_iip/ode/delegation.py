"""The calls that are delegated to torchdiffeq: its methods and options, and its continuous adjoint.

Reference: Chen, Rubanova, Bettencourt and Duvenaud (2018), Neural ordinary differential equations, NeurIPS.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torchdiffeq
from torch import Tensor, nn

from .. import private_api
from ..implicit.arguments import outside_compiler
from ..implicit.errors import GradientWarning
from ..implicit.options import ROOTS
from ..implicit.tracing import Tracer
from .moving_times import may_move
from .solver import with_moving_times
from .structure import as_times, watching, with_rates_only

CALLBACKS = ("callback_step", "callback_accept_step", "callback_reject_step")
_ADAPTIVE_METHODS = (None, "dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")


def needs_torchdiffeq(f: Any, u0: Any, *tolerances: Any) -> bool:
    """Whether the call has callbacks, a complex or half-precision state, or a tolerance for each part or entry."""
    is_listed = any(x.numel() > 1 if isinstance(x, Tensor) else isinstance(x, tuple | list) for x in tolerances)
    return _is_unusual(u0) or is_listed or bool(_callbacks_of(f))


def _is_unusual(u0: Any) -> bool:
    if isinstance(u0, Tensor):
        return u0.is_complex() or u0.dtype in (torch.float16, torch.bfloat16)
    return isinstance(u0, tuple | list) and any(map(_is_unusual, u0))


def _has_moving_times(method: str | None, u0: Any, t: Any) -> bool:
    """torchdiffeq moves all of its adaptive steps with the first time, and so moves them across any switch of f."""
    return method in _ADAPTIVE_METHODS and may_move(as_times(t)) and not _is_unusual(u0)


def _callbacks_of(f: Any) -> dict[str, Any]:
    if not any(hasattr(f, name) for name in CALLBACKS):
        return {}
    with watching():  # Outside this package's solvers, a model with doses has a callback that warns of them.
        return {name: getattr(f, name) for name in CALLBACKS if hasattr(f, name)}


@dataclass(frozen=True)
class DelegatedSolver:
    """`torchdiffeq.odeint` with these `arguments`, and with the callbacks of the user's function `given`."""

    given: Callable[..., Any]
    arguments: dict[str, Any]

    def __call__(self, f: Callable[..., Any], u0: Any, t: Any, **more: Any) -> Any:
        def rate(t: Tensor, u: Any) -> Any:
            return _copied(f(t, u))

        vars(rate).update(_callbacks_of(self.given))
        method, options = self.arguments["method"], self.arguments["options"] or {}
        if method in _ADAPTIVE_METHODS:
            # With a graph, the norm would make the length of the first step, and so every step, part of the gradient.
            options = options | {"norm": torch.no_grad()(options.get("norm", _largest_rms))}
        solve = partial(
            torchdiffeq.odeint, **self.arguments | {"options": options or None, "method": method or "dopri5"}, **more
        )
        if not more and _has_moving_times(method, u0, t):
            return with_moving_times(solve, rate, u0, t)
        return solve(rate, u0, t)


def _largest_rms(state: Any) -> Tensor:
    """torchdiffeq's default norm."""
    return max(x.abs().pow(2).mean().sqrt() for x in (state if isinstance(state, tuple) else (state,)))


def event_span(t: Any, answer: tuple[Tensor, Any]) -> Tensor:
    """The first time, and that of the event in torchdiffeq's `answer`."""
    return torch.stack([as_times(t)[0].to(answer[0]), answer[0].reshape(())])


def _copied(value: Any) -> Any:
    """A function may return the same memory each time. torchdiffeq copies the parts of a tuple by itself."""
    return value.clone() if isinstance(value, Tensor) else value


@outside_compiler
def odeint_adjoint(
    func: Callable[..., Any],
    y0: Any,
    t: Tensor,
    *,
    rtol: Any = 1e-7,
    atol: Any = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: Callable[..., Tensor] | None = None,
    adjoint_rtol: Any = None,
    adjoint_atol: Any = None,
    adjoint_method: str | None = None,
    adjoint_options: dict[str, Any] | None = None,
    adjoint_params: Any = None,
) -> Any:
    """`torchdiffeq.odeint_adjoint`: it keeps nothing of the forward pass, and solves backward in time for the gradient.

    That calls `func` again, and reaches only `adjoint_params`, by default a module's parameters. A `GradientWarning`
    tells if `func` uses another tensor that needs a gradient, is random, or has changed by the backward pass.
    """
    is_default, traced = adjoint_params is None, _TracedFunction(func)
    if is_default and isinstance(func, nn.Module):
        adjoint_params = private_api.adjoint_parameters(func)
    if adjoint_params is not None:
        # torchdiffeq fails on an empty parameter, such as the `m` of a model that has no candidate terms.
        adjoint_params = tuple(x for x in adjoint_params if x.numel())
    solve = partial(
        torchdiffeq.odeint_adjoint, rtol=rtol, atol=atol, method=method, options=options, event_fn=event_fn,
        adjoint_rtol=adjoint_rtol, adjoint_atol=adjoint_atol, adjoint_method=adjoint_method,
        adjoint_options=adjoint_options, adjoint_params=adjoint_params,
    )  # fmt: skip

    def solved() -> Any:
        if not event_fn and _has_moving_times(method, y0, t):
            return with_moving_times(lambda _, y0, t: solve(traced, y0, t), func, y0, t)
        return solve(traced, y0, t)

    solution = with_rates_only(solved, func, y0, partial(event_span, t) if event_fn else lambda _: t)
    if torch.is_grad_enabled():
        traced.close(set(map(id, adjoint_params)) if is_default else None)
    return solution


class _TracedFunction:
    """A function whose last call of the forward pass is made again as the backward pass starts, and compared."""

    def __init__(self, func: Callable[..., Any]) -> None:
        self._func = func
        self._first: Tracer | None = None
        self._latest: tuple[Tensor, Any] | None = None
        self._sample: _Sample | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._func, name)

    def __call__(self, t: Tensor, y: Any) -> Any:
        if self._sample is not None:
            sample, self._sample = self._sample, None
            if not sample.is_repeated_by(self._func):
                _warn("func has changed since the forward pass, so this gradient is that of another equation")
        if self._first is not None:
            value = self._func(t, y)
        else:
            tracer, value = _traced(self._func, t, y)
            self._first = tracer
        self._latest = t, y
        return _copied(value)

    def close(self, parameters: set[int] | None) -> None:
        """End the forward pass. `parameters` are the ids of all that should need a gradient, unless the user chose."""
        if (first := self._first) is None or self._latest is None:
            return
        if not (first.is_random or first.mutates):
            self._sample = _Sample(self._func, *self._latest)
        if first.is_random:
            _warn("func draws random numbers, so the backward pass solves another equation")
        if parameters is None:
            return
        # Without grad mode, a view of a parameter claims to need a gradient, and TorchScript hands such views out.
        outside = (x for key, x in first.foreign.items() if key not in parameters)
        if any(x.requires_grad and (x.grad_fn or private_api.view_base(x) is None) for x in outside):
            _warn("func uses a tensor that needs a gradient and is not among its parameters, so that gets none")


class _Sample:
    """One call of a function: its torch calls, the tensors that it used, and its value."""

    def __init__(self, func: Callable[..., Any], t: Tensor, y: Any) -> None:
        self._t, self._y = t.detach(), tuple(x.detach() for x in y) if isinstance(y, tuple) else y.detach()
        self._signature, self._tensors = self._observed(func)
        self._versions = self._versions_of(self._tensors)

    def is_repeated_by(self, func: Callable[..., Any]) -> bool:
        signature, tensors = self._observed(func)
        if signature != self._signature or len(tensors) != len(self._tensors):
            return False
        pairs = zip(self._tensors, tensors, strict=True)
        return self._versions == self._versions_of(self._tensors) and all(_is_same(*pair) for pair in pairs)

    @torch.no_grad()
    def _observed(self, func: Callable[..., Any]) -> tuple[list[object], list[Tensor]]:
        y = tuple(x.clone() for x in self._y) if isinstance(self._y, tuple) else self._y.clone()
        tracer, value = _traced(func, self._t, y)
        values = [x.clone() for x in (value if isinstance(value, tuple | list) else [value]) if isinstance(x, Tensor)]
        return tracer.signature, [*tracer.foreign.values(), *values]

    @staticmethod
    def _versions_of(tensors: list[Tensor]) -> list[int]:
        return [private_api.tensor_version(x) for x in tensors if not x.is_inference()]


def _is_same(first: Tensor, second: Tensor) -> bool:
    """Up to rounding, since some kernels add in an order that varies."""
    if first is second:
        return True
    if (first.shape, first.dtype, first.layout) != (second.shape, second.dtype, second.layout):
        return False
    return torch.allclose(first.to_dense(), second.to_dense(), atol=ROOTS.repeat_atol, equal_nan=True)


def _traced(func: Callable[..., Any], t: Tensor, y: Any) -> tuple[Tracer, Any]:
    with Tracer(t, y if isinstance(y, tuple) else [y]) as tracer:
        value = func(t, y)
    return tracer, value


def _warn(cause: str) -> None:
    warnings.warn(f"{cause}. Use odeint, which records the forward pass.", GradientWarning, stacklevel=2)
