"""`odeint_dense`: a solution as a function of the time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torchdiffeq
from torch import Tensor

from ..errors import InputError
from ..implicit.arguments import outside_compiler
from ..implicit.derivatives import gradients_only
from .field import Layout, State
from .interpolant import Interpolant
from .moving_times import clock_dtype
from .odeint import is_delegated, solver_for
from .structure import as_times, with_rates_only

_METHODS = (None, "dopri5", "radau9", "radau5")


@outside_compiler
def odeint_dense(
    func: Callable[..., Any],
    y0: State,
    t0: Tensor | float,
    t1: Tensor | float,
    *,
    rtol: Any = None,
    atol: Any = None,
    method: str | None = None,
    options: dict[str, Any] | None = None,
) -> Callable[[Tensor | float], Any]:
    """Solve dy/dt = func(t, y) once from `t0` to `t1`, and return the solution as a function of the time.

    That function takes one time or a tensor of times between the two, and gives states of shape
    (*times.shape, *y0.shape). They are differentiable in the times, in `y0`, in `t0` and in every tensor that `func`
    uses. The arguments are those of `odeint`, but the `method` can only be "dopri5", "radau9" or "radau5".
    """
    if method not in _METHODS:
        raise InputError(f"odeint_dense does not support method={method!r}. Leave it out, or use radau9 or radau5.")
    ends = [as_times(end).cpu() for end in (t0, t1)]
    if any(end.numel() != 1 for end in ends):
        raise InputError("t0 and t1 must each be one time.")
    t = torch.cat([end.reshape(1) for end in ends])
    # Dormand and Prince's pair is what this package's solver starts with.
    own_method = None if method == "dopri5" else method
    if is_delegated(func, y0, own_method, options, rtol, atol):
        given = {name: value for name, value in (("rtol", rtol), ("atol", atol)) if value is not None}
        solve = partial(torchdiffeq.odeint_dense, func, y0, t[0], t[1], **given, method=method, options=options)
        return with_rates_only(solve, func, y0, lambda _: t)
    if not gradients_only():
        raise InputError("odeint_dense has no forward mode and no vmap. Use odeint at the times that you need.")
    solver = solver_for(y0, own_method, rtol, atol)
    interpolant = with_rates_only(partial(solver.interpolant, func, y0, t), func, y0, lambda _: t)
    return partial(_evaluated, interpolant, Layout(y0))


def _evaluated(interpolant: Interpolant, layout: Layout, t: Tensor | float) -> State:
    device, t = interpolant.starts.device, as_times(t)
    times, (first, last) = t.to(clock_dtype(device)).to(device), sorted(interpolant.mesh[[0, -1]])
    # An end that was rounded to another dtype still counts as that end.
    leeway = torch.finfo(torch.float32).eps * min(max(abs(first), abs(last)), 1e3 * (last - first))
    if not ((times >= first - leeway) & (times <= last + leeway)).all():
        raise InputError(f"The solution is known only from t = {first:g} to {last:g}. Solve over a longer span.")
    return layout.unpack(interpolant.at(times.reshape(-1)).reshape(*t.shape, interpolant.starts.shape[1]))
