"""`odeint` for a small model made of formulas, as one pass of the compiled solver.

The sensitivities come along with the states. A failing problem is left to `odeint`'s usual way, which explains it
sample by sample. Derivatives beyond the first come from the implicit solver.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..formulas.forcing import Forcing
from ..formulas.solver import Accuracy, SimulationError
from ..implicit.function import solve_problem
from ..implicit.shortcut import Shortcut
from .system import System

# The sensitivities cost in proportion to their number. Past this many an adjoint solve is cheaper.
_MOST_SENSITIVITIES = 1_000
_BUDGET = 100_000
# The errors of the steps add up, so each gets this share of the tolerance.
_SHARE = 0.03


def flow(
    system: System,
    u0: object,
    t: object,
    parameters: Sequence[Tensor],
    forcing: Forcing | None,
    rtol: float,
    atol: float,
    general: Callable[..., Tensor],
) -> Tensor | None:
    """The solution (T, ..., U) from u0 (..., U), given m and any constants. None for anything unusual, mistakes too."""
    states = len(system.states)
    if not (isinstance(u0, Tensor) and isinstance(t, Tensor) and u0.is_cpu and parameters[0].is_cpu):
        return None
    if u0.shape[-1:] != (states,) or t.ndim != 1 or len(t) < 2 or not t.is_floating_point() or system.space:
        return None
    first, times = (np.asarray(x.numpy(force=True), np.float64) for x in (u0, t))
    p = np.concatenate([x.numpy(force=True).ravel() for x in parameters], dtype=np.float64)
    steps = np.diff(times) if times[-1] > times[0] else -np.diff(times)
    if not (steps > 4 * torch.finfo(t.dtype).eps * np.abs(times[1:])).all() or not np.isfinite(times[0] + first.sum()):
        return None
    wanted = torch.is_grad_enabled() and any(x.requires_grad for x in (u0, *parameters))
    used = np.arange(len(p)) if wanted else system.used(p)
    if states * (states + len(used)) > _MOST_SENSITIVITIES or (solver := system.solver(used)) is None:
        return None
    start = np.zeros((first.size // states, states, 1 + wanted * (states + len(p))))
    start[..., 0] = first.reshape(-1, states)
    if wanted:
        start[..., 1 : 1 + states] = np.eye(states)
    # Below the size at which the two tolerances meet, a state's error counts as absolute.
    size, accuracy = (
        np.full(states, max(atol / rtol, 1e-200)),
        Accuracy(_SHARE * rtol, 1.0, budget=_BUDGET, per_stop=20),
    )
    try:
        values = solver.solve(p[used], start, times, size, accuracy, forcing, np.ones(len(p)) if wanted else None)
    except SimulationError:
        return None
    u = torch.from_numpy(values[..., 0].swapaxes(0, 1).reshape(len(times), *u0.shape)).to(u0.dtype)
    return solve_problem(Flow(values[..., 1:], general), u, u0, *parameters)


class Flow(Shortcut):
    """The solution (T, ..., U), with its `sensitivities` (batch, T, U, U + P). The parameters are u0, m, constants."""

    def __init__(self, sensitivities: np.ndarray, general: Callable[..., Tensor]) -> None:
        super().__init__(general)
        self.sensitivities = sensitivities

    def pullback(
        self, adjoint: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        batch, times, states, _ = self.sensitivities.shape
        weights = adjoint.double().reshape(times, batch, states, 1).transpose(0, 1)
        gradients = (torch.from_numpy(self.sensitivities) * weights).sum((1, 2))
        parts = [gradients[:, :states], *gradients[:, states:].sum(0).split([x.numel() for x in params[1:]])]
        return [
            part.reshape(x.shape).to(x.dtype) if wanted else None
            for part, x, wanted in zip(parts, params, needed, strict=True)
        ]
