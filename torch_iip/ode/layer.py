"""`odeint` as a module."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..errors import InputError
from .odeint import AnyState, odeint


class ODELayer(nn.Module):
    """Maps u0 to the solution of du/dt = f(t, u), of shape (T, *u0.shape). `options` go to `odeint`.

    A module `f` becomes a submodule. The times are given here, as a buffer (or a parameter), or in each call.
    """

    t: Tensor | None

    def __init__(self, f: Callable[..., Any], t: Tensor | None = None, **options: Any) -> None:
        super().__init__()
        self.f, self.options = f, options
        if isinstance(t, nn.Parameter):
            self.t = t
        else:
            self.register_buffer("t", t)

    def forward(self, u0: AnyState, t: Tensor | None = None) -> AnyState:
        times = self.t if t is None else t
        if times is None:
            raise InputError("ODELayer has no times. Pass t to the constructor or to the call.")
        return odeint(self.f, u0, times, **self.options)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())
